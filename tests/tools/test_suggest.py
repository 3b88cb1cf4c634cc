import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_digits, make_blobs, make_moons
from sklearn.metrics import adjusted_rand_score, pairwise_distances

from gpu_dbscanpp import DBSCAN, suggest_eps
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs import metrics
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._tools import k_distance
from tests import hierarchy, oracle, problems

X = problems.points(np.random.default_rng(0), "blobs", 150, 2) / 10


def k_distances(rows, min_samples, metric):
    return k_distance.k_distances(Data.given(rows, metrics.resolve(metric)), min_samples)


def kth(distance, k):
    return np.sort(np.sort(distance, axis=1)[:, k - 1])


@pytest.fixture
def each_backend(backend, monkeypatch):
    monkeypatch.setattr(k_distance, "Engine", lambda: Engine(backend))


@pytest.mark.parametrize("kind", ["blobs", "lattice", "duplicates", "offset", "far groups"])
@pytest.mark.parametrize(("width", "dtype"), [(1, np.float64), (3, np.float32), (33, np.float64)])
def test_the_curve_equals_brute_force(each_backend, kind, width, dtype):
    points = problems.points(np.random.default_rng(width), kind, 150, width, dtype)
    expected = kth(np.sqrt(oracle.squared(points, points)), 14)
    np.testing.assert_array_equal(k_distances(points, 14, "euclidean"), expected)


@pytest.mark.parametrize("metric", ["cosine", "haversine", "cityblock", "seuclidean", "euclidean"])
def test_other_metrics_and_sparse_rows(each_backend, metric):
    expected = kth(pairwise_distances(X, metric=metric), 6)
    for rows in (X, sparse.csr_array(X)):
        np.testing.assert_allclose(k_distances(rows, 6, metric), expected, 1e-6)


def test_precomputed(each_backend):
    distance = np.sqrt(oracle.squared(X, X))
    expected = kth(distance, 6)
    np.testing.assert_array_equal(k_distances(distance, 6, "precomputed"), expected)
    near = sparse.csr_array(distance * (distance < 0.08))
    np.testing.assert_array_equal(k_distances(near, 6, "precomputed"), expected[expected < 0.08])


def test_it_is_deterministic_and_scales_with_the_data():
    points = make_blobs(5000, 3, random_state=0)[0]
    eps = suggest_eps(points, 10)
    assert suggest_eps(points, 10) == eps
    assert suggest_eps(points * 1e-6, 10) == pytest.approx(eps * 1e-6)
    assert suggest_eps(points * 1000 + 1e8, 10) == pytest.approx(eps * 1000)


@pytest.mark.parametrize(
    "data", [make_moons(3000, noise=0.05, random_state=1), make_blobs(3000, 24, random_state=2)]
)
def test_it_finds_plain_clusters_in_noise(data):
    points, truth = data
    noise = np.random.default_rng(0).uniform(points.min(0), points.max(0), (150, points.shape[1]))
    points = np.vstack([points, noise])
    labels = DBSCAN(suggest_eps(points, 10), min_samples=10, backend="numpy").fit_predict(points)
    assert adjusted_rand_score(truth, labels[:3000]) > 0.97
    assert (labels[3000:] < 0).mean() > 0.5


def test_remote_rows_do_not_move_it():
    assert suggest_eps(np.vstack([X, [[1e9, 0], [0, 1e4]]]), 5) == suggest_eps(X, 5)


def test_curves_without_a_knee():
    line = np.arange(50.0)[:, None]
    assert suggest_eps(line, 1) == suggest_eps(line, 2) == 1
    assert suggest_eps(np.vstack([np.zeros((99, 1)), [[3]]]), 5) == 3


@pytest.mark.parametrize(
    ("rows", "min_samples", "metric", "message"),
    [
        (X, 151, "euclidean", "too few"),
        (X, 0, "euclidean", "min_samples=0"),
        (X, 5, "crow", "not known"),
        (X * np.nan, 5, "euclidean", "NaN"),
        (np.ones((9, 2)), 5, "euclidean", "exact copies"),
        (np.zeros((9, 2)), 5, "cosine", "finite distance"),
    ],
)
def test_refusals(rows, min_samples, metric, message):
    with pytest.raises(ValueError, match=message):
        suggest_eps(rows, min_samples, metric=metric)


def test_it_looks_below_a_knee_that_merges_everything():
    points, truth = load_digits(return_X_y=True)
    curve = k_distances(points, 5, "euclidean")
    at_knee, suggested = (
        DBSCAN(eps).fit_predict(points)
        for eps in (curve[k_distance.knee(curve)], suggest_eps(points, 5))
    )
    assert adjusted_rand_score(truth, at_knee) < 0.05
    assert adjusted_rand_score(truth, suggested) > 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("width", [1, 2, 3, 12])
@pytest.mark.parametrize("min_samples", [2, 5, 20])
def test_chance_clumps_of_one_cluster_do_not_move_it(width, min_samples):
    rng = np.random.default_rng(width + min_samples)
    for points in (rng.random((2000, width)), rng.normal(size=(2000, width))):
        curve = k_distances(points, min_samples, "euclidean")
        assert suggest_eps(points, min_samples) == curve[k_distance.knee(curve)]


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_it_names_hdbscan_where_no_eps_serves(run, metric):
    centres = [[0, 0], [0.3, 0], [10, 10], [30, 0]]
    points = make_blobs(1200, centers=centres, cluster_std=[0.02, 0.02, 2, 3], random_state=0)[0]
    with pytest.warns(UserWarning, match="use HDBSCAN"):
        suggest_eps(points, 10, metric=metric)
    np.save("X.npy", points)
    with warnings.catch_warnings(action="always"):
        assert "cluster --hdbscan" in run(f"suggest-eps X.npy --metric {metric}").err


@pytest.mark.parametrize("width", [3, 40])
def test_only_some_rows_are_searched_for(backend, width):
    hierarchy.check_some_core_distances(backend, width)
