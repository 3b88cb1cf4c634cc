"""HDBSCAN's `predict` of its own rows, its centres, rounding in a matrix, and extreme arguments."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics.pairwise import cosine_similarity, haversine_distances
from sklearn.neighbors import kneighbors_graph

import gpu_dbscanpp
from gpu_dbscanpp import DBSCAN, DBSCANPP, HDBSCAN, summarize
from gpu_dbscanpp._hierarchy import centres, fitted_rows
from gpu_dbscanpp._inputs import metrics
from gpu_dbscanpp._inputs.metrics.formulas import FORMULAS

pytestmark = pytest.mark.filterwarnings("ignore:The metric .* gives NaN", "ignore:The sample of")

X = make_blobs(200, centers=5, cluster_std=1.6, random_state=3)[0]
TABLE = cdist(X, X)
SOME = np.random.default_rng(0).permutation(200)[:70]


def with_diagonal(value):
    return np.where(np.eye(len(X), dtype=bool), value, TABLE)


def graph():
    neighbours = kneighbors_graph(X, 60, mode="distance")
    return sparse.csr_array(neighbours.maximum(neighbours.T))


MATRICES = {
    "sparse": graph,
    "sparse float32": lambda: graph().astype(np.float32),
    "infinite diagonal": lambda: with_diagonal(np.inf),
    "large diagonal": lambda: with_diagonal(99),
    "zeros between other rows": lambda: np.floor(TABLE * 2),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("weights", [None, np.arange(200) % 4], ids=["plain", "weighted"])
def test_the_rows_of_a_fitted_matrix_get_their_labels(name, weights, tmp_path):
    matrix = MATRICES[name]()
    model = HDBSCAN(metric="precomputed").fit(matrix, sample_weight=weights)
    assert model.n_clusters_ > 1
    model.save(tmp_path / "model")
    for copy in (model, pickle.loads(pickle.dumps(model)), gpu_dbscanpp.load(tmp_path / "model")):
        assert_array_equal(copy.predict(matrix), model.labels_)
        assert_array_equal(copy.predict(matrix[SOME]), model.labels_[SOME])
        assert_array_equal(copy.predict(matrix[::-1].astype(np.float64)), model.labels_[::-1])


@pytest.mark.parametrize("release_0_3", [False, True])
def test_a_square_matrix_of_other_rows_is_not_taken_for_the_fitted_one(release_0_3):
    model = HDBSCAN(metric="precomputed").fit(graph())
    if release_0_3:
        del model._arrays[fitted_rows.HASHES]
    assert_array_equal(model.predict(graph()), model.labels_)
    assert_array_equal(model.predict(cdist(X[::-1], X)), model.labels_[::-1])
    for far in (np.full((200, 200), 1e9), sparse.csr_array((200, 200))):
        assert set(model.predict(far)) == {-1}


def test_the_hashes_in_model_files_never_change():
    """Worked out with Python's integers from the definition in docs/file-format.md."""

    def mixed(x):
        for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
            x = (x ^ x >> shift) * factor % 2**64
        return x ^ x >> 31

    matrix = with_diagonal(np.inf)
    bits = matrix[0].view(np.uint64).tolist()
    expected = sum(mixed(bits[j] ^ mixed(j + 1)) for j in range(1, 200)) % 2**64
    for rows in (matrix, sparse.csr_array(TABLE)):
        assert int(HDBSCAN(metric="precomputed").fit(rows)._arrays["hashes"][0]) == expected


def sets(n=200, width=14):
    rng = np.random.default_rng(1)
    rows = (rng.random((5, width)) < 0.5)[rng.integers(5, size=n)] ^ (rng.random((n, width)) < 0.08)
    rows[:7] = False
    return rows


@pytest.mark.parametrize("metric", [*FORMULAS, "euclidean", "cosine", lambda a, b: 9 - a @ b / 2])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_fitted_rows_get_their_labels_under_every_metric(metric, form):
    rows = sets(80 if callable(metric) else 200).astype(np.float32)
    if metric == "nan_euclidean":
        rows[np.random.default_rng(0).random(rows.shape) < 0.5] = np.nan
    if callable(metric):
        form = np.asarray
    model = HDBSCAN(3, metric=metric, cluster_selection_method="leaf").fit(form(rows))
    assert_array_equal(model.predict(form(rows)), model.labels_)
    assert_array_equal(model.predict(rows[::-3].astype(np.float64)), model.labels_[::-3])


def test_copies_of_unequal_weight_keep_their_own_labels():
    rows = np.insert(sets().astype(float), 3, np.nan, axis=0)
    weights = np.random.default_rng(0).choice([0, 1, 6], len(rows))
    model = HDBSCAN(metric="russellrao").fit(rows, sample_weight=weights)
    assert len(set(model.labels_[(rows == 0).all(axis=1)])) > 1
    assert_array_equal(model.predict(rows), model.labels_)


def test_64_bit_integers_are_told_apart():
    def differing_bits(a, b):
        return 1 + int(np.bitwise_count(a ^ b).sum())

    rows = np.array([0, 1, 2, 252, 253, 254], np.uint64)[:, None] + np.uint64(2**63)
    model = HDBSCAN(3, 2, metric=differing_bits).fit(rows)
    assert model.predict(rows[::-1]).tolist() == [1, 1, 1, 0, 0, 0]


@pytest.mark.parametrize(
    ("place", "wrap"),
    [
        ((10, 180), lambda east: (east + 180) % 360 - 180),
        ((51, 0), lambda east: east % 360),
        ((-30, 250), lambda east: east),
    ],
)
def test_a_centroid_on_the_sphere(place, wrap):
    degrees = np.random.default_rng(0).normal(size=(400, 2)) / 5 + np.repeat(
        [place, (0, 90)], 200, 0
    )
    rows = np.radians(np.c_[degrees[:, 0], wrap(degrees[:, 1])])
    model = HDBSCAN(50, metric="haversine", store_centers="centroid").fit(rows)
    summary = summarize(rows, model.labels_, metric="haversine")
    unweighted = np.c_[summary["centre_1"], summary["centre_2"]]
    kilometres = 6371 * haversine_distances(
        model.centroids_[:1], [np.radians(place), unweighted[0]]
    )
    assert kilometres.max() < 3 and abs(model.centroids_[:, 1]).max() <= np.pi


def test_the_centroid_of_a_ring_round_the_pole_is_the_pole():
    ring = np.c_[np.full(36, 1.5), np.radians(np.arange(0, 360, 10))]
    found = centres.centroids(ring, np.ones(36), np.zeros(36, int), 1, metrics.Haversine())
    assert_allclose(found[0, 0], np.pi / 2)


def medoid(rows, weights, metric):
    return centres.medoids(rows, weights, np.zeros(len(weights), int), 1, metric)[0]


@pytest.mark.parametrize("metric", ["euclidean", "haversine", "cosine", "cityblock"])
@pytest.mark.parametrize("size", [2, 9, 500])
def test_the_medoids_of_many_small_clusters_or_none(metric, size):
    rows = shapes("continent", 600)
    model = HDBSCAN(size, 3, metric=metric, store_centers="both").fit(rows)
    assert model.centroids_.shape == model.medoids_.shape == (model.n_clusters_, 2)
    assert (model.n_clusters_ == 0) == (size == 500)
    table = haversine_distances(rows) if metric == "haversine" else cdist(rows, rows, metric)
    for label, found in enumerate(model.medoids_):
        inside = model.labels_ == label
        sums = table[inside] @ (model.probabilities_ * inside)
        assert sums[(rows[inside] == found).all(axis=1)].min() <= sums.min() * (1 + 1e-7) + 1e-14


def shapes(name, n):
    """Two columns, which also serve as latitude and longitude."""
    rng = np.random.default_rng(n)
    normal, angles = rng.normal(size=(n, 2)), rng.uniform(-np.pi, np.pi, n)
    return {
        "town on the date line": normal / 1000 + [0.7, np.pi],
        "continent": normal.clip(-4, 4) * [0.3, 1],
        "globe": np.c_[np.arcsin(rng.uniform(-1, 1, n)), angles],
        "antipodes": np.repeat([[0.5, 1], [-0.5, 1 - np.pi]], n // 2, 0) + normal.round() / 100,
        "ring": np.c_[np.cos(angles), np.sin(angles)] + normal / 50,
        "copies": normal[rng.integers(4, size=n)] / 4,
    }[name]


@pytest.mark.parametrize(
    "shape", ["town on the date line", "continent", "globe", "antipodes", "ring", "copies"]
)
@pytest.mark.parametrize(
    "metric", ["haversine", "euclidean", "cosine", "cityblock", "chebyshev", "braycurtis"]
)
@pytest.mark.parametrize("n", [40, 900])
def test_a_medoid_has_the_least_sum(shape, metric, n):
    rows, weights = shapes(shape, n), np.random.default_rng(0).integers(5, size=n) / 4
    measure = metrics.resolve(metric)
    if metric == "braycurtis":
        rows = abs(rows)
    table = haversine_distances(rows) if metric == "haversine" else cdist(rows, rows, metric)
    sums = table @ weights
    for form in [np.asarray] + [sparse.csr_array] * (metric != "haversine"):
        found = medoid(form(rows), weights, measure)
        assert sums[(rows == found).all(axis=1)].min() <= sums.min() * (1 + 1e-7)


@pytest.mark.parametrize("metric", ["russellrao", "jaccard", "hamming", "euclidean"])
def test_a_medoid_among_copies_of_sets(metric):
    rows, weights = sets(600)[7:].astype(float), np.random.default_rng(0).uniform(0.1, 9, 593)
    table = cdist(rows, rows, metric)
    np.fill_diagonal(table, 0)
    found = medoid(rows, weights, metrics.resolve(metric))
    assert_array_equal(found, rows[(table @ weights).argmin()])


@pytest.mark.parametrize(
    ("shape", "metric", "most"),
    [
        ("town on the date line", "haversine", 100),
        ("continent", "haversine", 200),
        ("ring", "euclidean", 100),
        ("copies", "euclidean", 1),
        ("copies", "haversine", 1),
        ("copies", "braycurtis", 1),
        ("continent", "cityblock", 1000),
    ],
)
def test_a_medoid_is_found_from_few_rows_distances(monkeypatch, shape, metric, most):
    rows, measure, sizes = shapes(shape, 10_000), metrics.resolve(metric), []
    name = "distance" if measure.euclidean else "pairwise"
    original = getattr(measure, name)

    def counted(*arguments):
        sizes.append((distances := original(*arguments)).size)
        return distances

    monkeypatch.setattr(measure, name, counted)
    medoid(rows, np.ones(len(rows)), measure)
    assert 0 < sum(sizes) < most * len(rows)


EMBEDDINGS = make_blobs(150, 30, centers=3, random_state=0)[0].repeat(2, axis=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: 1 - cosine_similarity(EMBEDDINGS),
        lambda: 1 - cosine_similarity(EMBEDDINGS.astype(np.float32)),
        lambda: 100 - 100 * cosine_similarity(EMBEDDINGS.astype(np.float32)).astype(np.float64),
        lambda: sparse.csr_array(1 - cosine_similarity(EMBEDDINGS)),
    ],
)
def test_a_rounding_error_below_zero_is_zero(make):
    matrix = make()
    before, clipped = matrix.copy(), matrix.copy()
    values = clipped.data if sparse.issparse(matrix) else clipped
    assert values.min() < 0
    values[values < 0] = 0
    for model in (
        HDBSCAN(2, metric="precomputed"),
        DBSCAN(1e-4, min_samples=2, metric="precomputed"),
    ):
        expected = model.fit_predict(clipped)
        assert_array_equal(model.fit_predict(matrix), expected)
        assert_array_equal(model.predict(matrix), expected)
        assert expected.max() > 1
    assert (matrix != before).sum() == 0


@pytest.mark.parametrize(("scale", "entry"), [(1, -1e-3), (1e9, -1), (1e-9, -1e-10), (1, -np.inf)])
def test_a_negative_distance_is_still_refused(scale, entry):
    matrix = TABLE * scale
    matrix[0, 0], matrix[[5, 9], [9, 5]] = -1e-16 * scale, entry
    with pytest.raises(ValueError, match="row 5 of the precomputed matrix holds a negative"):
        HDBSCAN(metric="precomputed").fit(matrix)


@pytest.mark.parametrize(
    ("alpha", "scale"), [(1e200, 1), (1e-200, 1), (5e-324, 1), (1e140, 1e30), (1e-140, 1e-30)]
)
def test_an_alpha_that_float64_cannot_serve_is_refused(alpha, scale):
    with pytest.raises(ValueError, match="alpha"):
        HDBSCAN(alpha=alpha).fit(X * scale)


@pytest.mark.parametrize("alpha", [1e-100, 0.5, 3, 40, 1e100])
@pytest.mark.parametrize("metric", ["haversine", "cosine", "euclidean"])
def test_alpha_leaves_core_distances_as_they_are(backend, metric, alpha):
    rows = shapes("globe", 150)
    table = haversine_distances(rows) if metric == "haversine" else cdist(rows, rows, metric)
    model = HDBSCAN(30, metric=metric, alpha=alpha, backend=backend).fit(rows)
    cores = np.sort(table)[:, 29]
    reach = np.maximum(table / alpha, np.maximum(cores, cores[:, None]))
    assert_allclose(model._arrays["core_distances"], cores, 1e-9)
    tree = sparse.csgraph.minimum_spanning_tree(sparse.csr_array(reach))
    assert_allclose(np.sort(model._arrays["lengths"]), np.sort(tree.data), 1e-6)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("alpha", lambda: HDBSCAN(alpha=10**400).fit(X)),
        ("max_cluster_size", lambda: HDBSCAN(max_cluster_size=10**400).fit(X)),
        ("cut_distance", lambda: HDBSCAN().fit(X).dbscan_clustering(10**400)),
        ("eps", lambda: DBSCAN(10**400).fit(X)),
        ("p", lambda: DBSCAN(metric="minkowski", p=Fraction(1, 10**400)).fit(X)),
        ("boxsize", lambda: DBSCAN(boxsize=[10**400, 0]).fit(X)),
        ("p", lambda: gpu_dbscanpp.sample_size(100, 2, 1e308)),
        ("level", lambda: gpu_dbscanpp.level_set_eps(5e-324, 100, 1, 5)),
    ],
)
def test_an_argument_beyond_float64_is_named(name, call):
    with pytest.raises(ValueError, match=f"^{name}.* beyond the range of float64"):
        call()


def test_a_long_seed_and_a_vast_batch_are_fine():
    model = DBSCANPP(m=0.9, init="uniform", random_state=10**400, max_mbytes_per_batch=1e308)
    assert model.fit(X).m_ == 180
