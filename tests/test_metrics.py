"""Every metric against its textbook formula, then against scikit-learn."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn import cluster
from sklearn.metrics.pairwise import nan_euclidean_distances
from sklearn.neighbors import kneighbors_graph, radius_neighbors_graph

from gpu_dbscanpp import DBSCAN, DBSCANPP, suggest_eps, sweep
from gpu_dbscanpp._inputs.metrics.formulas import FORMULAS
from tests import oracle, problems

pytestmark = pytest.mark.filterwarnings(
    "ignore:The sample of", "ignore:X is stored too coarsely", "ignore:Data was converted"
)

EARTH = 6_371_000


def between_distances(distance, rank):
    """An eps in the gap between two distances that occur, so that rounding decides no pair."""
    values = np.unique(distance[np.isfinite(distance)].round(9))
    at = np.searchsorted(values, np.median(np.sort(distance, axis=1)[:, rank]))
    at = min(max(at, 1), len(values) - 1)
    return float(values[at - 1] * 0.37 + values[at] * 0.63)


def angles(A, B):
    (lat, lon), (other_lat, other_lon) = A.T[:, :, None], B.T[:, None, :]
    across = np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * np.arcsin(np.sqrt(np.minimum(1, np.sin((lat - other_lat) / 2) ** 2 + across)))


def check_against(distance, X, m="all", **params):
    params |= {"min_samples": 4, "m": len(distance) if m == "all" else m}
    model = DBSCANPP(between_distances(distance, 5), **params)
    problems.assert_matches_oracle(model.fit(X), X, distance=distance)
    return model


@problems.vary(
    range(6), width=problems.runs((2, 3, 40), 2), m=("all", 60, "cover"), linkage=("core", "ball")
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_cosine(backend, form, seed, width, m, linkage):
    rng = np.random.default_rng(seed)
    X = problems.points(rng, "blobs", 200, width)
    distance = cdist(X, X, "cosine") * (1 - np.eye(len(X)))
    X = form(X * 10.0 ** rng.integers(-200, 100, size=(len(X), 1)))
    model = check_against(distance, X, m, linkage=linkage, metric="cosine", backend=backend)
    assert_array_equal(model.predict(X), model.labels_)
    nearest = distance[:, model.core_sample_indices_].min(axis=1)
    assert_allclose(model.outlier_scores(X), nearest / model.eps, atol=1e-6)


@pytest.mark.parametrize("form", [np.float32, np.float64, sparse.csr_array])
@pytest.mark.parametrize("width", [1, 2, 12])
def test_a_zero_vector_is_near_only_itself(backend, form, width):
    X = form(np.outer([0, 1, 0, 2, -1, 0], np.ones(width)))
    model = DBSCANPP(2, min_samples=1, metric="cosine", backend=backend).fit(X)
    assert model.labels_.tolist() == [0, 1, 2, 1, 1, 3]
    assert model.predict(X).tolist() == [-1, 1, -1, 1, 1, -1]
    assert model.outlier_scores(X)[:2].tolist() == [math.inf, 0]
    assert model.set_params(min_samples=2).fit_predict(X).tolist() == [-1, 0, -1, 0, 0, -1]


@problems.vary(range(6), m=("all", 60, "cover"), linkage=("core", "ball"))
def test_haversine(backend, seed, m, linkage):
    rng = np.random.default_rng(seed)
    spots = np.array([[0.3, math.pi], [1.55, 0], [-1.55, 2], [0.9, -1]])
    X = spots[rng.integers(4, size=240)] + rng.normal(size=(240, 2)) * 0.02
    X[:, 0] = math.pi / 2 - abs(math.pi / 2 - X[:, 0])  # over a pole and down again
    X[:, 0] = abs(X[:, 0] + math.pi / 2) - math.pi / 2
    X[:, 1] = (X[:, 1] + math.pi) % (2 * math.pi) - math.pi
    distance = angles(X, X)
    model = check_against(distance, X, m, linkage=linkage, metric="haversine", backend=backend)
    nearest = distance[:, model.core_sample_indices_].min(axis=1)
    assert_allclose(model.outlier_scores(X), nearest / model.eps, atol=1e-9)


@pytest.mark.parametrize(
    ("degrees", "metres", "labels"),
    [
        ([[48, 11], [48.000001, 11], [48.000003, 11]], 0.12, [0, 0, -1]),
        ([[0, 179.999999], [0, -179.999999], [0, 179.99999]], 0.3, [0, 0, -1]),
        ([[90, 0], [90, 120], [89.999999, -70], [-90, 0]], 0.2, [0, 0, 0, -1]),
        ([[0, 0], [0, 180]], 4 * EARTH, [0, 0]),
    ],
)
def test_haversine_at_the_edges(backend, degrees, metres, labels):
    model = DBSCAN(metres / EARTH, min_samples=2, metric="haversine", backend=backend)
    assert model.fit_predict(np.radians(degrees)).tolist() == labels


def test_the_pole_in_float32_is_accepted():
    X = np.radians(np.float32([[90, 0], [90, 1]]))
    assert DBSCAN(1e-6, min_samples=2, metric="haversine").fit_predict(X).tolist() == [0, 0]


@problems.vary(
    range(6), kind=("lattice", "blobs"), m=("all", 60, "cover"), linkage=("core", "ball")
)
@pytest.mark.parametrize("metric", ["chebyshev", "manhattan", "precomputed", "callable", "graph"])
def test_metrics_that_are_not_euclidean(metric, seed, kind, m, linkage):
    X = problems.points(np.random.default_rng(seed), kind, 90, 3)
    distance = cdist(X, X, "chebyshev" if metric == "chebyshev" else "cityblock")
    if metric == "callable":
        metric = lambda a, b: abs(a - b).sum()  # noqa: E731
    elif metric == "graph":
        distance[distance > 6] = np.inf
        X = sparse.coo_array((distance[distance <= 6], np.nonzero(distance <= 6)), (90, 90))
        metric = "precomputed"
    elif metric == "precomputed":
        X = distance
    model = check_against(distance, X, m, linkage=linkage, metric=metric, max_mbytes_per_batch=0.02)
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize("seed", range(800, 816))
def test_sparse_features_get_the_exact_distance(seed):
    X, params, weights = problems.problem(seed, largest=90)
    X[:, 1::2] *= np.random.default_rng(seed).random(X[:, 1::2].shape) < 0.5
    model = DBSCANPP(**params).fit(sparse.csr_array(X), sample_weight=weights)
    problems.assert_matches_oracle(model, X, weights)
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.quick
@pytest.mark.parametrize("metric", FORMULAS)
def test_every_other_metric_gives_scikit_learns_labels(metric):
    rng = np.random.default_rng(0)
    X = problems.points(rng, "blobs", 150, 12)
    options = {
        "minkowski": {"p": 3},
        "seuclidean": {"metric_params": {"V": X.var(axis=0)}},
        "mahalanobis": {"metric_params": {"VI": np.linalg.inv(np.cov(X.T))}},
    }.get(metric, {})
    if metric[:4] in ("dice", "hamm", "jacc", "roge", "russ", "soka", "yule"):
        X = (X > 0).astype(float)
    if metric == "nan_euclidean":
        X[::7, 2] = np.nan
    fitted = DBSCAN(metric=metric, **options).fit(X)
    eps = between_distances(fitted._metric.pairwise(X, X), 25)
    options |= {"eps": eps, "min_samples": 25, "metric": metric}
    if metric == "nan_euclidean":  # scikit-learn's DBSCAN lists it, but refuses NaN
        reference = cluster.DBSCAN(**options | {"metric": "precomputed"})
        expected = reference.fit_predict(nan_euclidean_distances(X))
    else:
        expected = cluster.DBSCAN(**options).fit_predict(X)
    assert len(set(expected)) > 1
    assert_array_equal(DBSCAN(**options).fit_predict(X), expected)


@pytest.mark.parametrize("metric", ["seuclidean", "mahalanobis"])
def test_a_metrics_own_estimates_come_from_all_the_data(metric):
    X = problems.points(np.random.default_rng(0), "blobs", 100, 3)
    check_against(squareform(pdist(X, metric)), X, metric=metric, max_mbytes_per_batch=0.01)


@pytest.mark.filterwarnings("ignore:Precomputed sparse input was not sorted")
@problems.vary(range(4), kind=("blobs", "duplicates"))
def test_neighbour_graphs_give_scikit_learns_labels(seed, kind):
    """A graph of k neighbours is not symmetric; one of duplicates stores zeros."""
    X = problems.points(np.random.default_rng(seed), kind, 300, 2)
    for graph in (
        kneighbors_graph(X, 4, mode="distance"),
        radius_neighbors_graph(X, 1, mode="distance"),
    ):
        options = {"eps": 0.5, "min_samples": 4, "metric": "precomputed"}
        expected = cluster.DBSCAN(**options).fit_predict(graph.copy())
        assert_array_equal(DBSCAN(**options).fit_predict(graph), expected)


def test_eps_is_not_narrowed_to_a_float64_matrix():
    matrix = np.float32([[0, 0.1], [0.1, 0]]).astype(float)  # a little above 0.1
    assert DBSCAN(0.1, min_samples=2, metric="precomputed").fit_predict(matrix).tolist() == [-1, -1]
    assert oracle.cluster(None, 0.1, 2, distance=matrix).labels.tolist() == [-1, -1]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize("eps", [0.3, 0.7])  # float32 rounds one up and one down
def test_a_float32_matrix_holds_its_pairs_at_eps(form, eps):
    matrix = form(np.float32([[0, eps], [eps, 0]]))
    params = {"min_samples": 2, "metric": "precomputed"}
    assert DBSCAN(eps, **params).fit_predict(matrix).tolist() == [0, 0]
    assert DBSCAN(eps - 1e-7, **params).fit_predict(matrix).tolist() == [-1, -1]
    assert DBSCANPP(2 * eps, m="cover", **params).fit(matrix).m_ == 1
    assert DBSCANPP(0.01, link_eps=eps, **params | {"min_samples": 1}).fit(matrix).n_clusters_ == 1
    assert [one.n_clusters for one in sweep(matrix, [eps - 1e-7, eps], **params)] == [0, 1]
    # A cover of one row, so that the other is not a core.
    cover = sweep(matrix, [0.01, 2 * eps], m="cover", link_eps=0.01, **params)[1]
    assert cover.labels.tolist() == [0, 0]

    # What counts is the type of the matrix at hand, not of the fitted one.
    model = DBSCANPP(eps, **params).fit(np.array([[0, eps], [eps, 0]]))
    queries = form(np.float32([[eps, 9], [eps + 1e-7, 9]]))
    assert model.predict(queries).tolist() == [0, -1]
    assert model.outlier_scores(queries)[0] == 1 < model.outlier_scores(queries)[1]
    assert model.fit(matrix).predict([[eps + 1e-12, 9]]).tolist() == [-1]


def test_a_float32_hamming_matrix_gives_scikit_learns_labels():
    bits = np.random.default_rng(0).random((300, 20)) < 0.5
    matrix = squareform(pdist(bits, "hamming")).astype(np.float32)
    params = {"eps": 0.2, "min_samples": 3, "metric": "precomputed"}
    expected = cluster.DBSCAN(**params).fit_predict(matrix)
    assert_array_equal(DBSCAN(**params).fit_predict(matrix), expected)


def test_an_eps_beyond_float32_is_not_rounded_to_zero_or_infinity():
    model = DBSCANPP(1e50, min_samples=1, metric="precomputed")
    matrix = np.float32([[0, np.inf], [np.inf, 0]])
    assert model.fit_predict(matrix).tolist() == [0, 1]
    assert model.set_params(eps=1e-50).outlier_scores(matrix).tolist() == [0, 0]


@pytest.mark.parametrize("form", [np.uint8, np.int16, np.float16, sparse.csr_array, pd.DataFrame])
def test_eps_is_not_rounded_for_a_matrix_that_only_we_made_float32(form):
    matrix = form(np.uint8([[0, 3], [3, 0]]))
    model = DBSCANPP(math.nextafter(3, 0), min_samples=1, metric="precomputed").fit(matrix)
    assert model.labels_.tolist() == [0, 1]
    assert model.predict(form(np.uint8([[3, 9]]))).tolist() == [-1]
    assert model.set_params(eps=3).fit_predict(matrix).tolist() == [0, 0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("constant", [1, 0.1])
def test_seuclidean_leaves_a_constant_column_unscaled(constant):
    X = np.c_[[0, 0.1, 0.2, 5, 5.1, 5.2], np.full(6, constant)]
    model = DBSCANPP(0.5, min_samples=2, metric="seuclidean").fit(X)
    assert model.labels_.tolist() == [0, 0, 0, 1, 1, 1]
    assert model.predict([[5, constant + 0.4], [5, constant + 0.6]]).tolist() == [1, -1]
    assert suggest_eps(X, 2, metric="seuclidean") == pytest.approx(0.1 / X[:, 0].std(ddof=1))
    assert model.fit(X[:1]).labels_.tolist() == [-1]


@pytest.mark.parametrize(
    ("metric", "odd"),
    [
        ("correlation", [1, 1, 1]),
        ("dice", [0, 0, 0]),
        ("nan_euclidean", [np.nan] * 3),
        (lambda a, b: abs(a - b).sum() if a.any() or b.any() else np.nan, [0, 0, 0]),
    ],
)
def test_a_metrics_nan_gets_a_warning(metric, odd):
    plain = np.array([[1, 0, 2], [1, 0, 2.1], [1, 0.1, 2]])
    X, model = np.vstack([plain, odd, odd]), DBSCANPP(0.5, min_samples=2, metric=metric)
    with warnings.catch_warnings(action="error"):
        model.fit(plain)
    with pytest.warns(RuntimeWarning, match="gives NaN"):
        assert model.fit_predict(X).tolist() == [0, 0, 0, -1, -1]
    with pytest.warns(RuntimeWarning, match="gives NaN"):
        model.set_params(min_samples=1).fit(X)
    for call in (
        model.predict,
        model.outlier_scores,
        lambda X: suggest_eps(X, 2, metric=metric),
        lambda X: sweep(X, [0.5], metric=metric),
    ):
        with pytest.warns(RuntimeWarning, match="gives NaN"):
            call(X)


@pytest.mark.parametrize(
    ("X", "params", "message"),
    [
        ([[0, 0], [48.1, 11.5]], {"metric": "haversine"}, "Row 1 .* radians, not degrees"),
        ([[0, 0, 0]], {"metric": "haversine"}, "needs 2 columns"),
        ([[0, 1, 2]], {"metric": "precomputed"}, "square matrix"),
        ([[0, 1], [-1, 0]], {"metric": "precomputed"}, "row 1 .* negative"),
        ([[0, 1], [0, 2]], {"metric": "mahalanobis"}, "constant"),
        ([[0, 1]], {"metric": "seuclidean", "metric_params": {"V": [1, 0]}}, "0 for column 1"),
        ([[0, 1]], {"metric_params": {"w": [1, 2]}}, "no metric_params"),
    ],
)
def test_bad_input(X, params, message):
    with pytest.raises(ValueError, match=message):
        DBSCAN(**params).fit(X)
