"""HDBSCAN's model file, its picture, and `cluster --hdbscan`."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from gpu_dbscanpp import DBSCAN, HDBSCAN, load, plot
from tests.test_hdbscan import X

SAVED = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    ("rows", "params"),
    [
        (X, {"store_centers": "both", "alpha": 1.5, "cluster_selection_epsilon": 0.4}),
        (np.vstack([X.round(), [[np.nan, 0]]]).astype(np.float32), {}),
        (sparse.csr_array(X), {"metric": "cosine"}),
        (X, {"metric": "minkowski", "metric_params": {"p": 3}}),
        (X, {"metric": "mahalanobis"}),
        (cdist(X, X), {"metric": "precomputed"}),
        (pd.DataFrame(X, columns=["x", "y"]), {}),
    ],
)
def test_a_saved_model_is_whole(tmp_path, rows, params):
    model = HDBSCAN(15, **params).fit(rows)
    model.save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert type(loaded) is HDBSCAN
    for name in (name for name in vars(model) if name.endswith("_")):
        assert_array_equal(getattr(loaded, name), getattr(model, name))
    assert_array_equal(loaded.predict(rows), model.labels_)
    assert_array_equal(loaded.dbscan_clustering(1), model.dbscan_clustering(1))
    loaded.save(tmp_path / "again")
    assert_array_equal(load(tmp_path / "again").fit_predict(rows), model.labels_)
    assert json.loads(zipfile.ZipFile(tmp_path / "m").read("model.json"))["format"] == 2


def test_a_file_of_format_2_opens():
    model = load(SAVED / "format-2-hdbscan.model")
    assert model.labels_.tolist() == [0, 0, 0, 1, 1, 1, -1, -3]
    assert model.predict([[0.15], [13], [99]]).tolist() == [0, 1, -1]
    assert model.dbscan_clustering(1, 2).tolist() == [0, 0, 0, -1, -1, -1, -1, -3]
    assert model.medoids_.tolist() == [[0.25], [12]]


@pytest.mark.parametrize("name", ["hierarchy_first", "hierarchy_tree_parents", "labels"])
def test_a_damaged_file_is_refused(tmp_path, name):
    with (
        zipfile.ZipFile(SAVED / "format-2-hdbscan.model") as whole,
        zipfile.ZipFile(tmp_path / "m", "w") as damaged,
    ):
        for member in set(whole.namelist()) - {f"{name}.npy"}:
            damaged.writestr(member, whole.read(member))
        with damaged.open(f"{name}.npy", "w") as member:
            np.save(member, np.full(3, 99))
    with pytest.raises(ValueError, match="is damaged"):
        load(tmp_path / "m")


def test_each_shape_of_the_tree_is_as_wide_as_its_cluster():
    model = HDBSCAN(15).fit(X, sample_weight=np.full(len(X), 2))
    axes = plot.condensed_tree(model, ax=Figure().subplots())
    (shapes,) = axes.collections
    widths = [np.ptp(path.vertices[:, 0]) for path in shapes.get_paths()]
    assert_allclose(widths, model._arrays["tree_sizes"] / model._arrays["unit"])
    assert widths[0] == 2 * len(X)
    assert len(np.unique(shapes.get_facecolors(), axis=0)) == model.n_clusters_ + 1
    with pytest.raises(ValueError, match="no condensed tree"):
        plot.condensed_tree(DBSCAN().fit(X))


@pytest.mark.parametrize("rows", [np.zeros((9, 1)), np.repeat([[0], [1]], 6, 0), np.eye(6)])
def test_degenerate_trees_are_drawn(rows):
    axes = plot.condensed_tree(HDBSCAN().fit(rows), ax=Figure().subplots())
    assert 0 < axes.get_ylim()[0] < axes.get_ylim()[1] < np.inf


def test_the_command(run):
    pd.DataFrame(X, columns=["x", "y"]).to_csv("X.csv", index=False)
    assert run("cluster X.csv --hdbscan").labels == HDBSCAN().fit_predict(X).tolist()
    outputs = "--save-model m --summary s.csv --plot p.png --annotate"
    outcome = run(f"cluster X.csv --hdbscan --min-cluster-size 30 {outputs}")
    assert outcome.labels == HDBSCAN(30).fit_predict(X).tolist() == run("predict m X.csv").labels
    assert "clusters: 3" in outcome.err and "eps" not in outcome.err
    assert len(pd.read_csv("s.csv")) == 3 and Path("p.png").stat().st_size
    outcome = run("cluster X.csv --hdbscan --min-cluster-size 30 --min-samples 2 --metric cosine")
    assert outcome.labels == HDBSCAN(30, 2, metric="cosine").fit_predict(X).tolist()
    assert "Lower --min-cluster-size" in run("cluster X.csv --hdbscan --min-cluster-size 200").err


@pytest.mark.parametrize(
    "flag", ["--eps 1", "--m 9", "--exact", "--recall 0.9", "--group-by 1", "--scheduler x"]
)
def test_flags_of_other_estimators_are_refused(refused, flag):
    np.save("X.npy", X)
    message = refused(f"cluster X.npy --hdbscan {flag}")
    assert flag.split()[0] in message and "--hdbscan" in message and "Drop one" in message
