"""Inputs aimed at the float32 and int8 filters, and proof that each error bound is needed."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN, DBSCANPP
from gpu_dbscanpp._algorithm.axes import Axes
from gpu_dbscanpp.cuda import _projection
from gpu_dbscanpp.cuda._point_set import Scaling
from gpu_dbscanpp.cuda._projection import ProjectedLayout
from tests import oracle, problems

pytestmark = [pytest.mark.filterwarnings("ignore:The sample of"), pytest.mark.usefixtures("cupy")]


def rounding_apart(monkeypatch):
    """Lone pairs at eps. On every axis one row is rounded down and the other up, by nearly half."""

    def plain_axes(probe):
        axes = Axes(probe)
        axes.basis, axes.centre, axes.scale = np.eye(32), np.zeros(32), 1.0
        axes.code_step = lambda: 1.0
        return axes

    monkeypatch.setattr(_projection, "Axes", plain_axes)
    corners = np.random.default_rng(0).integers(-99, 99, size=(40, 32))
    return np.float32([*(corners + 31 / 64), *(corners + 97 / 64)]), 32**0.5 * 66 / 64, 2


def far_chains(monkeypatch):
    """Rows at eps from the next along the first axis, so that their boxes only just touch."""
    steps = np.arange(500) + 3_000_000 * (np.arange(500) > 260)
    return np.outer(steps, np.ones(17)).astype(np.float32), 17**0.5, 2


OWN = {"rounding apart": rounding_apart, "far chains": far_chains}


def check(kind, monkeypatch):
    size = 120 if kind == "4096 columns" else 200
    X, eps, min_samples = OWN[kind](monkeypatch) if kind in OWN else problems.aimed(kind, n=size)
    labels = DBSCAN(eps, min_samples=min_samples, backend="cuda").fit_predict(X)
    assert_array_equal(labels, oracle.cluster(X, eps, min_samples, lowest=True).labels)


@pytest.mark.parametrize("kind", [*problems.AIMED, *OWN])
def test_aimed_inputs_equal_the_oracle(kind, monkeypatch):
    check(kind, monkeypatch)


@pytest.mark.parametrize("kind", ["ties on a line", "ties 1e6 apart", "one huge outlier"])
def test_k_center_and_the_later_stages_on_aimed_inputs(kind):
    X, eps, min_samples = problems.aimed(kind, n=100)
    model = DBSCANPP(eps, min_samples=min_samples, m=40, linkage="ball", backend="cuda").fit(X)
    problems.assert_matches_oracle(model, X)
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize(
    ("bound", "kind"),
    [
        ("rel_error", "ties in every column"),
        ("rounding_error", "ties 1e13 apart"),
        ("abs_error", "ties that underflow"),
        ("rotation_error", "far chains"),
        ("code_errors", "rounding apart"),
        ("max_code_error", "rounding apart"),
    ],
)
def test_each_error_bound_is_needed(monkeypatch, bound, kind):
    applied_to, with_codes = Scaling.applied_to, ProjectedLayout.with_codes

    def spoil(layout, full_set, chunks):
        coded = with_codes(layout, full_set, chunks)
        if bound == "rotation_error":
            return replace(coded, projection=replace(coded.projection, rotation_error=0.0))
        getattr(coded.projection, bound).fill(0)
        return coded

    if bound in Scaling.__dataclass_fields__:
        monkeypatch.setattr(
            Scaling, "applied_to", lambda *args: replace(applied_to(*args), **{bound: 0.0})
        )
    else:
        monkeypatch.setattr(ProjectedLayout, "with_codes", spoil)
    with pytest.raises(AssertionError, match="Arrays are not equal"):
        check(kind, monkeypatch)
