"""HDBSCAN on the CPU backends: against its definition, and then against scikit-learn."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import cluster
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpu_dbscanpp import DBSCAN, HDBSCAN
from gpu_dbscanpp._algorithm.progress import Progress
from tests import hierarchy, oracle, problems
from tests.cuda.tiers import cases

X, TRUTH = make_blobs(
    300, centers=[[0, 0], [9, 0], [0, 14]], cluster_std=[0.3, 1, 2], random_state=0
)


@cases("seed", range(4, 40), range(40, 300), quick=range(4), ids=problems.SHAPES.id)
def test_it_equals_the_definition(backend, seed):
    hierarchy.check_problem(backend, seed)


@pytest.mark.parametrize("metric", ["cosine", "haversine"])
def test_on_the_sphere(backend, metric):
    hierarchy.check_sphere(backend, metric)


@pytest.mark.parametrize("kind", ["blobs", "lattice", "duplicates", "far groups"])
@pytest.mark.parametrize(("width", "min_samples"), [(2, 4), (3, 70), (20, 5), (70, 40)])
def test_a_deep_tree_has_the_lengths_of_prims(backend, kind, width, min_samples):
    points = problems.points(np.random.default_rng(width), kind, 2100, width, np.float32)
    model = HDBSCAN(9, min_samples, backend=backend, n_jobs=3).fit(points)
    hierarchy.assert_tree(model, oracle.squared(points, points))


@pytest.mark.parametrize("metric", ["cityblock", "chebyshev", "sqeuclidean", "hamming"])
def test_other_metrics(metric):
    rng = np.random.default_rng(0)
    points = rng.integers(2, size=(150, 12)) if metric == "hamming" else np.rint(X[:150] * 4)
    hierarchy.assert_matches(
        HDBSCAN(metric=metric).fit(points), cdist(points, points, metric), float
    )


def test_matrices_and_callables():
    table = cdist(X[:120], X[:120], "cityblock")
    for rows in (table, sparse.csr_array(table)):
        model = HDBSCAN(metric="precomputed").fit(rows)
        hierarchy.assert_matches(model, table, float)
        assert_array_equal(model.predict(table), model.labels_)
    called = HDBSCAN(metric=lambda a, b: abs(a - b).sum()).fit(X[:120])
    assert_array_equal(called.labels_, model.labels_)
    hierarchy.assert_matches(HDBSCAN().fit(sparse.csr_array(X)), oracle.squared(X, X))


@pytest.mark.parametrize("kind", ["lattice", "duplicates", "blobs"])
def test_the_order_of_the_rows_changes_only_the_numbers(backend, kind):
    rng = np.random.default_rng(1)
    points, order = problems.points(rng, kind, 2500, 3), rng.permutation(2500)
    one, other = (HDBSCAN(backend=backend).fit(rows) for rows in (points, points[order]))
    assert_array_equal(hierarchy.by_lowest_row(one.labels_[order]), other.labels_)
    assert_array_equal(one.probabilities_[order], other.probabilities_)
    assert_array_equal(one.outlier_scores_[order], other.outlier_scores_)


def test_a_weight_is_a_number_of_copies(backend):
    weights = np.random.default_rng(0).integers(4, size=len(X))
    weighted = HDBSCAN(12, backend=backend, store_centers="both").fit(X, sample_weight=weights)
    copied = clone(weighted).fit(X.repeat(weights, axis=0))
    assert_array_equal(hierarchy.by_lowest_row(weighted.labels_.repeat(weights)), copied.labels_)
    assert_allclose(weighted.probabilities_.repeat(weights), copied.probabilities_)
    assert_allclose(np.sort(weighted.centroids_, 0), np.sort(copied.centroids_, 0))
    assert_array_equal(weighted.labels_[weights == 0], weighted.predict(X[weights == 0]))


@pytest.mark.parametrize("alpha", [1.0, 0.7, 1.6])
@pytest.mark.parametrize("method", ["eom", "leaf"])
def test_scikit_learn_agrees_but_for_ties(alpha, method):
    params = {"min_cluster_size": 20, "min_samples": 5, "alpha": alpha, "copy": True}
    ours, theirs = (
        kind(**params, cluster_selection_method=method).fit(X)
        for kind in (HDBSCAN, cluster.HDBSCAN)
    )
    lengths = theirs._single_linkage_tree_["value"]
    assert_allclose(np.sort(ours._arrays["lengths"]), lengths, 1e-9)
    assert adjusted_rand_score(ours.labels_, theirs.labels_) > 0.98
    assert np.isclose(ours.probabilities_, theirs.probabilities_).mean() > 0.97


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "cityblock"])
def test_centres(metric):
    points = make_blobs(900, 3, center_box=(5, 40), random_state=1)[0]
    model = HDBSCAN(50, metric=metric, store_centers="both").fit(points)
    assert model.n_clusters_ == 3
    for label, (centroid, medoid) in enumerate(zip(model.centroids_, model.medoids_, strict=True)):
        rows, weights = points[model.labels_ == label], model.probabilities_[model.labels_ == label]
        assert_allclose(centroid, np.average(rows, 0, weights))
        assert_array_equal(medoid, rows[(cdist(rows, rows, metric) @ weights).argmin()])
    assert not hasattr(model.set_params(store_centers=None).fit(points), "medoids_")


def test_a_cut_is_dbscan_without_its_border_rows():
    model, plain = HDBSCAN(5).fit(X), DBSCAN(0.6, min_samples=5).fit(X)
    cores = np.full(len(X), -1)
    cores[plain.core_sample_indices_] = plain.labels_[plain.core_sample_indices_]
    cores[np.bincount(cores + 1)[cores + 1] < 2] = -1
    assert_array_equal(model.dbscan_clustering(0.6, 2), hierarchy.by_lowest_row(cores))
    assert cores.max() > 2


def test_predict(backend):
    model = HDBSCAN(15, backend=backend).fit(X)
    assert_array_equal(model.predict(X), model.labels_)
    centres = [model.labels_[blob == TRUTH].max() for blob in range(3)]
    new = [[0, 0], [9, 0], [0, 14], [90, 90], [np.inf, 0], [np.nan, np.inf]]
    assert model.predict(new).tolist() == [*centres, -1, -2, -3]
    with pytest.raises(ValueError, match="3 features"):
        model.predict([[0, 0, 0]])


def test_rows_that_are_not_finite_take_no_part():
    given = np.insert(X, [0, 7, 7], [[np.nan, 0], [0, -np.inf], [np.inf, np.nan]], axis=0)
    before, unfit = given.copy(), [0, 8, 9]
    model, plain = HDBSCAN(15).fit(given), HDBSCAN(15).fit(X)
    assert (
        model.labels_[unfit].tolist() == model.dbscan_clustering(1)[unfit].tolist() == [-3, -2, -3]
    )
    assert_array_equal(model.probabilities_[unfit], [np.nan, 0, np.nan])
    assert_array_equal(np.delete(model.labels_, unfit), plain.labels_)
    assert_array_equal(np.delete(model.dbscan_clustering(1), unfit), plain.dbscan_clustering(1))
    assert_array_equal(model.predict(given), model.labels_)
    assert_array_equal(given, before)


def test_the_model_keeps_its_own_rows_and_pickles():
    frame = pd.DataFrame(X.copy(), columns=["x", "y"])
    model = pickle.loads(pickle.dumps(HDBSCAN(15).fit(frame)))
    assert_array_equal(model.predict(frame), model.labels_)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[["y", "x"]])
    model = HDBSCAN(15).fit(rows := X.copy())
    rows[:] = 0
    assert_array_equal(model.predict(X), model.labels_)


def test_memory_does_not_grow_with_min_samples(backend, monkeypatch):
    monkeypatch.setattr("cpu_fallback.vectorised.hierarchy._KEPT_PAIRS", 1 << 14)
    points, peaks = np.random.default_rng(0).normal(size=(3000, 2)), []
    for min_samples in (5, 5, 400):
        tracemalloc.start()
        HDBSCAN(min_samples=min_samples, backend=backend, n_jobs=2).fit(points)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + len(points) * 400 * 8 / 4


def test_progress_and_ctrl_c(backend, capsys, monkeypatch):
    model = HDBSCAN(15, backend=backend, verbose=True).fit(X)
    shown, labels = capsys.readouterr().err, model.labels_
    assert all(stage in shown for stage in ("cores", "tree", "condense"))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "tick", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:100])
    assert model.labels_ is labels


@pytest.mark.parametrize(
    ("params", "rows", "weights", "message"),
    [
        ({"min_cluster_size": 1}, X, None, "min_cluster_size=1 is not valid"),
        ({"min_samples": 301}, X, None, "must be at most the number of samples"),
        ({"alpha": 0}, X, None, "alpha=0 is not valid"),
        ({"cluster_selection_method": "best"}, X, None, "'eom' or 'leaf'"),
        ({"metric": "cityblock", "backend": "cuda"}, X, None, "takes only the metrics"),
        ({"metric": "precomputed"}, np.triu(np.ones((9, 9))), None, "symmetric"),
        ({}, X, -np.ones(300), "at least 0"),
        ({}, X, np.zeros(300), "Every sample_weight is zero"),
        ({}, X * np.nan, None, "must be at most the number of samples"),
        ({}, [["a"]] * 9, None, "numbers"),
    ],
)
def test_refusals(params, rows, weights, message):
    with pytest.raises(ValueError, match=message):
        HDBSCAN(**params).fit(rows, sample_weight=weights)


def test_latitudes_beyond_the_pole():
    with pytest.warns(UserWarning, match="over the pole"):
        model = HDBSCAN(15, metric="haversine").fit(X[:, ::-1] / 8)
    theirs = cluster.HDBSCAN(15, metric="haversine", copy=True).fit(X[:, ::-1] / 8)
    assert_allclose(np.sort(model._arrays["lengths"]), theirs._single_linkage_tree_["value"])
    with pytest.raises(ValueError, match="Row 299 has latitude 50"):
        model.fit(np.vstack([X[1:] / 100, [[50, 0]]]))


SHUFFLING = {
    f"check_sample_weight_equivalence_on_{kind}_data": "it shuffles rows, which renumbers clusters"
    for kind in ("dense", "sparse")
}


@parametrize_with_checks([HDBSCAN()], expected_failed_checks=lambda _: SHUFFLING)
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", ["copies", "weight", "cosine", "precomputed"])
def test_a_pile_of_copies_does_not_make_outliers_of_its_neighbours(form):
    X = np.random.default_rng(0).normal(size=(120, 3)) + np.array([9, 0, 0])
    X[-1], X[1:5], weights = (0, 60, 0), X[0], None
    if form == "weight":
        X, weights = X[4:], np.append(5, np.ones(115))
    metric = form if form in ("cosine", "precomputed") else "euclidean"
    rows = np.sqrt(oracle.squared(X, X)) if form == "precomputed" else X
    scores = HDBSCAN(metric=metric).fit(rows, sample_weight=weights).outlier_scores_
    assert scores[0] == 0 and scores[:-1].max() < scores[-1] < 1
    assert np.median(scores) < 0.9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_loop_equals_the_definition(monkeypatch, seed):
    pytest.importorskip("numba")
    monkeypatch.setattr("gpu_dbscanpp._engine.host._STEP_SECONDS", 9.0)
    monkeypatch.setattr("gpu_dbscanpp._hierarchy.fitting.interpreted", None)
    hierarchy.check_problem("cpu", seed, 600)
