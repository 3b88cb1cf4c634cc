"""The filters for high-dimensional data equal the oracle, and need each of their error bounds."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import pdist

from cpu_fallback.compiled.tree import ProjectedTree
from cpu_fallback.vectorised.tiles import TileSearcher
from gpu_dbscanpp import DBSCAN, DBSCANPP
from gpu_dbscanpp._algorithm import axes
from tests import oracle, problems

pytestmark = pytest.mark.filterwarnings("ignore:The sample of")


@pytest.fixture(params=["cpu", "projection", "tiles", "split", "bit matrix"])
def path(request, monkeypatch):
    """Estimator arguments that take small inputs down each path, with several blocks and steps."""
    monkeypatch.setattr("cpu_fallback.compiled.traversal._BLOCK_BYTES", 1 << 14)
    if request.param in ("projection", "split"):
        monkeypatch.setattr("cpu_fallback.vectorised.tiles._PROJECTION_PAIRS", 0)
    if request.param in ("projection", "tiles"):  # as if rows filled the gaps between groups
        monkeypatch.setattr(TileSearcher, "_may_split", lambda *_: False)
    if request.param in ("projection", "tiles", "split"):
        monkeypatch.setattr("gpu_dbscanpp._engine.host._TREE_ROWS", 0)
    return {"backend": "cpu" if request.param == "cpu" else "numpy", "n_jobs": 1}


@cache
def solved(kind):
    X, eps, min_samples = problems.aimed(kind)
    return X, eps, min_samples, oracle.cluster(X, eps, min_samples, lowest=True)


@cache
def solved_with_a_sample(kind):
    X, eps, min_samples, _ = solved(kind)
    return oracle.cluster(X, eps, min_samples, len(X) // 2, linkage="ball")


def is_right(kind, path):
    X, eps, min_samples, expected = solved(kind)
    model = DBSCAN(eps, min_samples=min_samples, **path).fit(X)
    return np.array_equal(model.labels_, expected.labels) and np.array_equal(
        model.core_sample_indices_, expected.cores
    )


@pytest.mark.parametrize("kind", problems.AIMED)
def test_aimed_inputs_equal_the_oracle(path, kind):
    X, eps, min_samples, expected = solved(kind)
    assert len(expected.cores) > 0
    assert is_right(kind, path)
    model = DBSCANPP(eps, min_samples=min_samples, m=len(X) // 2, linkage="ball", **path).fit(X)
    found = model.sample_indices_, model.core_sample_indices_, model.labels_
    for ours, theirs in zip(found, solved_with_a_sample(kind), strict=True):
        assert_array_equal(ours, theirs)
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize(
    ("path", "owner", "bound", "kind"),
    [
        ("cpu", axes, "product_error", "ties on a line"),
        ("cpu", axes, "rounding_error", "ties on a line"),
        ("cpu", axes, "sum_error", "ties round the centre"),
        ("cpu", axes.Axes, "rotation_error", "ties 1e13 apart"),
        ("cpu", axes.Axes, "underflow", "ties that underflow"),
        ("projection", axes, "product_error", "ties on a line"),
        ("projection", axes.Axes, "underflow", "ties that underflow"),
        ("tiles", axes, "product_error", "ties 1e6 apart"),
        ("bit matrix", axes, "product_error", "ties in a subspace"),
    ],
    indirect=["path"],
)
def test_an_error_bound_of_zero_gives_wrong_labels(monkeypatch, path, owner, bound, kind):
    monkeypatch.setattr(owner, bound, lambda *_: 0.0)
    assert not is_right(kind, path)


def test_a_product_taken_for_exact_gives_wrong_labels(monkeypatch):
    tuned = ProjectedTree.for_radius
    monkeypatch.setattr(ProjectedTree, "for_radius", lambda *a: tuned(*a).replace(shortfall=0.0))
    assert not is_right("ties in a subspace", {"backend": "cpu"})


@pytest.mark.parametrize("path", ["cpu", "split"], indirect=True)
@problems.vary(
    range(16),
    (0, 3, 5, 10, 12, 15),
    kind=problems.KINDS,
    width=(10, 37),
    dtype=problems.runs(problems.FLOATS, 8),
    rows_per_pick=problems.runs((1, 2, 1, 4), 2),
    n_jobs=(1, 1, 2),
    grow=problems.one_in(5),
)
def test_traversals_in_many_steps_equal_the_oracle(
    path, seed, kind, width, dtype, rows_per_pick, n_jobs, grow
):
    """Enough rows for several blocks of leaves, some of which stop counting early."""
    rng = np.random.default_rng(seed)
    _, params, _ = problems.problem(seed)
    n = int(rng.integers(1100, 1500))
    X = problems.points(rng, kind, n, width, dtype)
    params |= {"eps": problems.measured_eps(rng, X), "m": n // rows_per_pick}
    params.pop("link_eps", None)
    weights = problems.weights(rng, n)
    model = DBSCANPP(**params, **path | {"n_jobs": n_jobs}, grow=grow)
    problems.assert_matches_oracle(model.fit(X, sample_weight=weights), X, weights)
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize("leading", [None, 160])
def test_survivors_are_estimated_for_rows_that_the_axes_were_not_fitted_to(leading):
    """On the fitted rows themselves the estimate was over ten times too low."""
    X = np.random.default_rng(0).normal(size=(6000, 384)) * np.arange(1, 385) ** -0.25
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    probe = axes.probe_rows(len(X))
    found, others = axes.Axes(X[probe], leading), np.delete(X, probe, axis=0)[:600]
    distances = pdist(others @ found.basis[:, :64], "sqeuclidean")
    radius_sq = np.quantile(distances, 0.01)
    assert 0.005 < found.survivors(radius_sq, 64) < 0.02
