"""`gpu_dbscanpp.compat.hdbscan` beside the hdbscan package itself."""

import importlib
import inspect
import pickle
import sys
import tomllib
from functools import partial
from importlib import metadata
from pathlib import Path

import hdbscan as package
import numpy as np
import pandas as pd
import pytest
from hdbscan._hdbscan_tree import compute_stability, get_clusters
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.cluster.hierarchy import cophenet
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

from gpu_dbscanpp.compat import _package, hdbscan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, NEW = np.split(make_blobs(200, centers=7, cluster_std=0.9, random_state=3)[0], [180])
DISTANCES = cdist(X, X)
NEIGHBOURS = kneighbors_graph(X, 70, mode="distance")
GRAPH = NEIGHBOURS.maximum(NEIGHBOURS.T)
WITH_NAN = np.insert(X, [0, 40, 180], [[np.nan, 1], [2, np.inf], [np.nan, np.nan]], axis=0)
LAZY = {"_condensed_tree", "_single_linkage_tree", "_min_spanning_tree", "_prediction_data"}


def both(rows, **options):
    """Our fit and the package's exact one."""
    ours = hdbscan.HDBSCAN(**options).fit(rows)
    assert ours.backend_ != "hdbscan"
    return ours, package.HDBSCAN(approx_min_span_tree=False, **options).fit(rows)


def their_numbers(ours, theirs):
    """For each of our labels, and lastly -1, theirs. The clusters must be the same."""
    numbers = np.full(ours.labels_.max() + 2, -1)
    numbers[ours.labels_] = theirs.labels_
    assert_array_equal(numbers[ours.labels_], theirs.labels_)
    assert sorted(numbers) == list(range(-1, theirs.labels_.max() + 1)) and numbers[-1] == -1
    return numbers


def levels(model):
    """The level at which each pair of rows is joined, which no order among ties changes."""
    linkage = model.single_linkage_tree_.to_numpy()
    linkage[:, 2] = np.minimum(linkage[:, 2], 1e300)
    return cophenet(linkage)


def full_of_ties(seed):
    """Squares of lattice points that part at one level, with copies of some of the points."""
    rng = np.random.default_rng(seed)
    corners = rng.choice(5, (9, 1, 2)) * 6
    rows = (corners + rng.integers(3, size=(9, 14, 2))).reshape(-1, 2)
    return rng.permutation(np.vstack([rows, rows[:1].repeat(8, axis=0)])).astype(float)


# With min_samples=1 the spanning tree's lengths are plain distances, so none are tied.
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.quick),
        {"min_cluster_size": 12},
        {"cluster_selection_method": "leaf"},
        {"cluster_selection_epsilon": 1.3},
        {"cluster_selection_epsilon": 0.9, "cluster_selection_method": "leaf"},
        {"cluster_selection_epsilon": 0.7, "max_cluster_size": 15},
        {"max_cluster_size": 20},
        {"max_cluster_size": -1},
        {"cluster_selection_epsilon_max": 0.9},
        pytest.param({"cluster_selection_persistence": 0.8}, marks=pytest.mark.quick),
        {"cluster_selection_persistence": 0.3, "cluster_selection_method": "leaf"},
        {"match_reference_implementation": True, "min_samples": 2},
        {"metric": "manhattan", "algorithm": "prims_balltree"},
    ],
    ids=str,
)
def test_without_ties_all_results_are_the_packages(options):
    common = {"min_samples": 1, "prediction_data": True, "gen_min_span_tree": True}
    ours, theirs = both(X, **common | options)
    numbers = their_numbers(ours, theirs)
    columns = numbers[:-1]
    assert len(columns) > 1
    for name in ("probabilities_", "outlier_scores_", "relative_validity_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12, err_msg=name)
    assert_allclose(ours.cluster_persistence_, theirs.cluster_persistence_[columns], rtol=1e-6)
    for exemplars, column in zip(ours.exemplars_, columns, strict=True):
        assert sorted(exemplars.tolist()) == sorted(theirs.exemplars_[column].tolist())

    labels, strengths = hdbscan.approximate_predict(ours, NEW)
    expected = package.approximate_predict(theirs, NEW)
    assert_array_equal(numbers[labels], expected[0])
    assert_allclose(strengths, expected[1])
    # The package scales a vector by the lowest-numbered of the row's equally near clusters.
    of_new_rows = partial(hdbscan.membership_vector, points_to_predict=NEW)
    for soft in (of_new_rows, hdbscan.all_points_membership_vectors):
        found, expected = (normalize(soft(fit), "l1") for fit in (ours, theirs))
        assert_allclose(found, expected[:, columns], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"allow_single_cluster": True},
        {"allow_single_cluster": True, "cluster_selection_epsilon": 0.5},
        {"allow_single_cluster": True, "cluster_selection_epsilon_max": 50.0},
        {"allow_single_cluster": True, "cluster_selection_method": "leaf"},
        {"min_cluster_size": 500},
    ],
    ids=str,
)
def test_one_cluster_or_none(options):
    rows = np.random.default_rng(0).normal(size=(120, 2))
    rows[7] = np.nan
    ours, theirs = both(rows, **{"min_cluster_size": 40, "min_samples": 1} | options)
    assert_array_equal(ours.labels_, theirs.labels_)
    assert_allclose(ours.probabilities_, theirs.probabilities_)
    assert_allclose(ours.cluster_persistence_, theirs.cluster_persistence_)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        pytest.param(X, {}, marks=pytest.mark.quick),
        (X, {"min_cluster_size": 9}),
        (X, {"min_samples": 1000}),
        (X, {"match_reference_implementation": True}),
        (X, {"leaf_size": 7, "core_dist_n_jobs": 1, "algorithm": "boruvka_balltree"}),
        (X, {"alpha": 0.6, "algorithm": "prims_kdtree"}),
        (np.tile(X, 31), {"alpha": 0.6}),
        (X, {"metric": "minkowski", "p": 3, "algorithm": "generic"}),
        (X, {"metric": "arccos", "algorithm": "generic"}),
        (X, {"metric": "braycurtis", "algorithm": "prims_balltree"}),
        (X, {"metric": "seuclidean", "V": np.array([1.0, 9.0])}),
        (X / 20, {"metric": "haversine"}),
        (X[:40], {"metric": lambda a, b, scale: scale * abs(a - b).max(), "scale": 3}),
        (X.astype(np.float32), {}),
        (pd.DataFrame(X, columns=["x", "y"]), {}),
        (X.tolist(), {}),
        (sparse.csr_matrix(X), {}),
        (WITH_NAN, {}),
        (WITH_NAN, {"metric": "nan_euclidean"}),
        (full_of_ties(0), {}),
        (DISTANCES, {"metric": "precomputed", "alpha": 1.5}),
        (GRAPH, {"metric": "precomputed"}),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else type(value).__name__,
)
def test_the_hierarchy_is_the_packages(rows, options):
    ours, theirs = both(rows, **options)
    assert_allclose(levels(ours), levels(theirs), atol=1e-12)


@pytest.mark.parametrize("options", [{"alpha": 0.5}, {"p": 1, "metric": "minkowski"}], ids=str)
def test_what_the_package_ignores_is_ignored_with_a_warning(options):
    with pytest.warns(UserWarning, match=f"^{next(iter(options))}=.* is ignored"):
        ours, theirs = both(X, **options)
    assert_allclose(levels(ours), levels(theirs))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the package's, of infinite λ
def test_the_package_reads_a_tree_with_ties_as_we_do(seed):
    rows, options = full_of_ties(seed), {"min_cluster_size": 4, "min_samples": 2 + seed}
    model = hdbscan.HDBSCAN(**options, prediction_data=True, backend="numpy").fit(rows)
    assert np.bincount(model._arrays["tree_parents"][1:]).max() > 2
    tree = model.condensed_tree_.to_numpy()
    for split in tree[tree["child_size"] > 1]:
        below = tree[tree["parent"] == split["child"]]
        assert below["child_size"].sum() == split["child_size"]
        assert np.count_nonzero(below["child_size"] > 1) in (0, 2)
    labels, probabilities, persistence = get_clusters(tree, compute_stability(tree))
    assert_array_equal(model.labels_, labels)
    assert_allclose(model.probabilities_, probabilities)
    assert_allclose(model.cluster_persistence_, persistence)
    for label, exemplars in enumerate(model.exemplars_):
        assert set(hdbscan.approximate_predict(model, exemplars)[0]) == {label}


@pytest.mark.parametrize("seed", range(3))
def test_the_backend_changes_no_label(seed):
    rows = np.vstack([full_of_ties(seed), X + 50])
    first, second = (hdbscan.HDBSCAN(backend=name).fit(rows) for name in ("numpy", "cpu"))
    assert (first.backend_, second.backend_) == ("numpy", "cpu")
    assert_array_equal(first.labels_, second.labels_)
    assert_array_equal(first.condensed_tree_.to_numpy(), second.condensed_tree_.to_numpy())
    assert_array_equal(first.dbscan_clustering(1.5), second.dbscan_clustering(1.5))


def test_plots_of_a_tree_with_ties():
    model = hdbscan.HDBSCAN(gen_min_span_tree=True).fit(np.unique(full_of_ties(1), axis=0))
    assert np.bincount(model._arrays["tree_parents"][1:]).max() > 2
    assert model.condensed_tree_.plot(select_clusters=True).patches
    assert model.single_linkage_tree_.plot(truncate_mode="lastp", p=9).lines
    assert model.minimum_spanning_tree_.plot().collections
    pyplot.close("all")


@pytest.mark.quick
def test_rows_that_are_not_finite_are_noise():
    model, clean = (hdbscan.HDBSCAN(gen_min_span_tree=True).fit(rows) for rows in (WITH_NAN, X))
    finite = np.isfinite(WITH_NAN).all(axis=1)
    for name, blank in [("labels_", -1), ("probabilities_", 0), ("outlier_scores_", 1)]:
        assert_array_equal(getattr(model, name)[finite], getattr(clean, name))
        assert_array_equal(getattr(model, name)[~finite], blank)
    ends = [fit.minimum_spanning_tree_.to_numpy()[:, :2].astype(int) for fit in (model, clean)]
    assert_array_equal(WITH_NAN[ends[0]], X[ends[1]])
    assert model.relative_validity_ == pytest.approx(clean.relative_validity_ * finite.mean())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # the package's use of NumPy
@pytest.mark.parametrize("rows", [X, WITH_NAN], ids=["finite", "NaN"])
def test_branches(rows):
    options = {"min_samples": 1, "min_cluster_size": 15, "core_dist_n_jobs": 1}
    ours, theirs = both(rows, **options, branch_detection_data=True)
    their_numbers(*(hdbscan.BranchDetector(min_cluster_size=4).fit(fit) for fit in (ours, theirs)))


def test_a_flat_clustering_from_our_fit():
    models = hdbscan.HDBSCAN(min_samples=1), package.HDBSCAN(min_samples=1, algorithm="generic")
    ours, theirs = (hdbscan.flat.HDBSCAN_flat(X, 3, clusterer=model) for model in models)
    numbers = their_numbers(ours, theirs)
    labels, expected = (hdbscan.approximate_predict(fit, NEW)[0] for fit in (ours, theirs))
    assert len(numbers) == 4
    assert_array_equal(numbers[labels], expected)


def test_rows_at_an_infinite_distance():
    apart = np.where((X[:, 0] > 0)[:, None] == (X[:, 0] > 0), DISTANCES, np.inf)
    with pytest.warns(UserWarning, match="infinity"):
        model = hdbscan.HDBSCAN(metric="precomputed").fit(apart)
    assert_array_equal(model.dbscan_clustering(1e9), np.isinf(apart[0]))


@pytest.mark.parametrize(
    ("rows", "options", "named"),
    [
        (GRAPH, {"metric": "precomputed", "max_dist": 9.0}, "max_dist"),
        (NEIGHBOURS, {"metric": "precomputed"}, "precomputed"),
        (GRAPH + sparse.eye(len(X)), {"metric": "precomputed"}, "precomputed"),
        (DISTANCES + 99 * np.eye(len(X)), {"metric": "precomputed"}, "precomputed"),
        (X, {"metric": "braycurtis", "algorithm": "generic"}, "braycurtis"),
        (X * 5, {"metric": "haversine", "prediction_data": True}, "haversine"),
    ],
    ids=["max_dist", "asymmetric", "sparse diagonal", "diagonal", "braycurtis", "degrees"],
)
def test_what_our_fit_cannot_serve_goes_to_the_package(rows, options, named):
    with pytest.warns(UserWarning, match=f"left to the hdbscan package.*{named}") as caught:
        model = hdbscan.HDBSCAN(**options).fit(rows)
    assert model.backend_ == "hdbscan" and caught[0].filename == __file__
    theirs = package.HDBSCAN(**options).fit(rows)
    assert_array_equal(model.condensed_tree_.to_numpy(), theirs.condensed_tree_.to_numpy())
    assert_array_equal(model.labels_, theirs.labels_)
    with pytest.raises(ValueError, match=named):
        hdbscan.HDBSCAN(**options, backend="numpy").fit(rows)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (X, {"backend": "gpu"}, "backend='gpu' is not valid"),
        (X, {"min_cluster_size": 1}, "cluster size"),
        (X, {"metric": "cosine", "algorithm": "prims_kdtree"}, "KDTree"),
        (WITH_NAN, {"prediction_data": True}, "prediction_data=True needs"),
        (sparse.csr_matrix(X), {"prediction_data": True}, "prediction_data=True needs"),
    ],
    ids=["backend", "size", "algorithm", "NaN", "sparse"],
)
def test_a_refusal_leaves_the_last_fit(rows, options, message):
    model = hdbscan.HDBSCAN().fit(NEW)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(rows)
    assert len(model.labels_) == len(model.outlier_scores_) == len(NEW)


def test_what_was_not_asked_for_is_missing_as_in_the_package():
    assert not hasattr(hdbscan.HDBSCAN(), "condensed_tree_")
    model = hdbscan.HDBSCAN().fit(X)
    for name in ("prediction_data_", "minimum_spanning_tree_", "relative_validity_"):
        assert not hasattr(model, name)
    assert len(model.exemplars_) == model.labels_.max() + 1
    model = hdbscan.HDBSCAN(metric="precomputed", prediction_data=True).fit(DISTANCES)
    with pytest.warns(UserWarning, match="prediction data"):
        assert not hasattr(model, "prediction_data_")


def test_nothing_is_built_until_read_and_then_from_the_fit_as_it_was():
    rows, options = X.copy(), {"prediction_data": True, "gen_min_span_tree": True}
    model, untouched = hdbscan.HDBSCAN(**options).fit(rows), hdbscan.HDBSCAN(**options).fit(X)
    assert_array_equal(rows, X)
    assert not LAZY & vars(model).keys()
    rows[:], model.labels_[:] = 0, 0
    model.set_params(metric="manhattan", cluster_selection_persistence=5.0)
    found, expected = (hdbscan.approximate_predict(fit, NEW) for fit in (model, untouched))
    assert_array_equal(found, expected)
    assert LAZY & vars(model).keys() == {"_condensed_tree", "_prediction_data"}


def test_a_second_fit_forgets_the_first():
    options = {"prediction_data": True, "gen_min_span_tree": True}
    model, fresh = hdbscan.HDBSCAN(**options), hdbscan.HDBSCAN(**options).fit(X)
    for rows in (X[:90], X):
        model.fit(rows)
        found = model.outlier_scores_, model.relative_validity_, model.exemplars_, levels(model)
    expected = fresh.outlier_scores_, fresh.relative_validity_, fresh.exemplars_, levels(fresh)
    np.testing.assert_equal(found, expected)


@pytest.mark.quick
def test_pickles_before_and_after_reading():
    model = hdbscan.HDBSCAN(prediction_data=True).fit(X)
    unread = pickle.dumps(model)
    expected = hdbscan.membership_vector(model, NEW)
    for stored in (unread, pickle.dumps(model)):
        assert_array_equal(hdbscan.membership_vector(pickle.loads(stored), NEW), expected)
        assert b"gpu_dbscanpp._" not in stored and b"compat._" not in stored


@pytest.mark.quick
def test_parameters_and_clones():
    expected = package.HDBSCAN(7, 3).get_params() | {"backend": "auto"}
    assert hdbscan.HDBSCAN(7, 3).get_params() == expected
    assert repr(hdbscan.HDBSCAN(7, backend="cpu")) == "HDBSCAN(backend='cpu', min_cluster_size=7)"
    model = hdbscan.HDBSCAN(8, metric="seuclidean", V=np.array([1.0, 9.0]), backend="numpy")
    assert clone(model).backend == "numpy"
    assert_array_equal(levels(clone(model).fit(X)), levels(model.fit(X)))


def test_all_other_names_are_the_packages():
    names = {}
    exec("from gpu_dbscanpp.compat.hdbscan import *", names)
    assert inspect.getmro(names["HDBSCAN"])[1] is package.HDBSCAN
    for name in ("approximate_predict", "validity_index", "hdbscan", "prediction", "flat"):
        assert names[name] is getattr(package, name)


def test_the_import_says_what_to_install(monkeypatch):
    monkeypatch.delitem(sys.modules, _package.__name__)
    monkeypatch.setattr(metadata, "version", lambda name: "0.8.40")
    with pytest.raises(ImportError, match=r'not 0\.8\.40.*pip install "\.\[hdbscan\]"'):
        importlib.import_module(_package.__name__)
    monkeypatch.setitem(sys.modules, "hdbscan", None)
    with pytest.raises(ImportError, match=r'needs hdbscan \(.*pip install "\.\[hdbscan\]"'):
        importlib.import_module(_package.__name__)


def test_the_extra_installs_a_tested_release():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    lowest, *_, highest = _package.TESTED
    assert project["optional-dependencies"]["hdbscan"] == [f"hdbscan>={lowest},<={highest}"]
