"""`DBSCAN.save`, format 3, and the flags of the command that go with --exact."""

import io
import json
import zipfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal
from scipy import sparse
from sklearn.base import clone

from gpu_dbscanpp import DBSCAN, load

FORMAT_3 = Path(__file__).parent / "data" / "format-3-dbscan.model"
"""Never write it again: it stands for the files that users have."""

RNG = np.random.default_rng(0)
X, NEW = RNG.integers(20, size=(120, 2)), RNG.uniform(-5, 25, (200, 2))
STEPS = RNG.integers(4, size=len(X))


def reloaded(model, folder):
    model.save(folder / "model")
    return load(folder / "model")


@pytest.mark.parametrize(
    ("params", "rows"),
    [
        ({}, X),
        ({}, X.astype(np.float16)),
        ({}, sparse.csr_array(X)),
        ({"min_samples": 99}, X),
        ({"min_cluster_size": 6}, X),
        ({"boxsize": 20}, X),
        ({"boxsize": np.array([20, 0]), "min_cluster_size": 6}, X),
        ({"boxsize": (20, 20), "metric": "manhattan"}, X),
        ({"metric": "minkowski", "p": 3}, X),
        ({"metric": "minkowski", "p": np.inf}, X),
        ({"metric": "minkowski", "metric_params": {"p": 1, "w": [1, 0.5]}}, X),
        ({"metric": "seuclidean", "eps": 0.3}, X),
        ({"metric": "nan_euclidean", "metric_params": {"missing_values": np.nan}}, X),
        ({"metric": "hamming", "eps": 0.1}, X > 9),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else str(value.dtype),
)
def test_a_model_comes_back_whole(params, rows, tmp_path):
    model = DBSCAN(**{"eps": 1.5, "min_samples": 3, "n_jobs": 1} | params).fit(rows)
    loaded = reloaded(model, tmp_path)
    assert type(loaded) is DBSCAN
    assert_equal(loaded.get_params(), model.get_params() | {"n_jobs": None})
    for name in ("labels_", "core_sample_indices_", "sample_indices_", "components_"):
        ours, theirs = getattr(loaded, name), getattr(model, name)
        assert ours.dtype == theirs.dtype and (ours != theirs).sum() == 0
    assert_array_equal(loaded.predict(NEW), model.predict(NEW))
    assert_array_equal(loaded.predict(rows), model.labels_)
    assert_array_equal(clone(loaded).fit_predict(rows), model.labels_)


@pytest.mark.parametrize(
    ("time_eps", "more"),
    [
        (None, {"groups": STEPS}),
        (1, {"times": STEPS}),
        (timedelta(seconds=1), {"times": STEPS.astype("datetime64[s]")}),
        (pd.Timedelta(1, "ns"), {"times": STEPS.astype("datetime64[ns]")}),
        (np.timedelta64(1, "D"), {"times": STEPS.astype("datetime64[D]")}),
    ],
    ids=["groups", "a number", "timedelta", "pandas", "NumPy"],
)
def test_a_fit_with_groups_or_times_is_saved_but_cannot_predict(time_eps, more, tmp_path):
    model = DBSCAN(2, min_samples=3, time_eps=time_eps).fit(X, **more)
    loaded = reloaded(model, tmp_path)
    assert loaded.time_eps == time_eps
    assert_array_equal(clone(loaded).fit_predict(X, **more), loaded.labels_)
    with pytest.raises(ValueError, match=f"predict does not work with {next(iter(more))}"):
        loaded.predict(X)


def test_a_callable_is_refused_and_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="save does not work with a callable metric"):
        DBSCAN(metric=lambda a, b: abs(a - b).sum()).fit(X[:9]).save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_the_first_file_of_format_3():
    """Its rows were 0, 1, 9, 5, 6, 5.5, 4.5 and 7.5."""
    model = load(FORMAT_3)
    assert (model.eps, model.boxsize, model.min_cluster_size) == (1, [10], 4)
    assert model.labels_.tolist() == [-1, -1, -1, 0, 0, 0, 0, -1]
    assert model.predict([[16.5], [0], [7.5]]).tolist() == [0, -1, -1]


def test_older_releases_refuse_it_and_so_does_this_one_if_it_has_an_unknown_option(tmp_path):
    DBSCAN().fit(X).save(path := tmp_path / "model")
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        header = json.loads(old.read("model.json"))
        assert header["format"] == 3  # they read up to 2
        header["params"]["curvature"] = 1
        new.writestr("model.json", json.dumps(header))
        for name in header["members"]:
            new.writestr(name, old.read(name))
    with pytest.raises(ValueError, match="curvature"):
        load(path)


@pytest.mark.parametrize(
    ("flags", "params", "more"),
    [
        ("--exact", {}, {}),
        ("--boxsize 20", {"boxsize": 20}, {}),
        ("--group-by step", {}, {"groups": STEPS}),
        ("--time step --time-eps 1", {"time_eps": 1}, {"times": STEPS}),
    ],
    ids=["--exact", "--boxsize", "--group-by", "--time"],
)
def test_the_flags_of_every_fit(run, refused, flags, params, more):
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "step": STEPS}).to_csv("in.csv", index=False)
    common = "--eps 2 --min-samples 3 --verbose --max-mbytes-per-batch 0.01 --save-model model"
    outcome = run(f"cluster in.csv --columns x,y {flags} {common}")
    expected = DBSCAN(2, min_samples=3, **params).fit_predict(X, **more).tolist()
    assert outcome.labels == load("model").labels_.tolist() == expected
    assert "link   100%" in outcome.err
    if more:
        assert "predict does not work with" in refused("predict model in.csv")
    else:
        assert run("predict model in.csv --max-mbytes-per-batch 1").labels == expected
