"""The NumPy backend's shortcuts (pivots, pair lists, products of bits) change no result."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from cpu_fallback.vectorised import lower_bound, pair_list
from gpu_dbscanpp import DBSCAN, DBSCANPP, suggest_eps
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._engine import host
from gpu_dbscanpp._inputs.metrics.formulas import FORMULAS
from tests import oracle, problems

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:The metric .* gives NaN")

BOOLEAN = ("dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule")
CASES = [
    *[(name, {}) for name in FORMULAS if name not in ("minkowski", "l1", "cityblock")],
    *[("minkowski", {"p": p}) for p in (0.5, 1.5, 3, np.inf)],
    ("minkowski", {"p": 3, "w": 0.01}),
]


def distances_of(model, A, B):
    distances = model._metric.pairwise(A.astype(float), B.astype(float))
    if A is B:
        np.fill_diagonal(distances, 0)
    return np.where(np.isnan(distances), np.inf, distances)


@pytest.mark.parametrize(("width", "rank"), [(3, 4), (3, 150), (7, 4), (20, 30)])
@pytest.mark.parametrize(("name", "options"), CASES)
def test_pruning_loses_no_pair(name, options, width, rank):
    """Few neighbours are listed and many are not. Where the metric is exact, eps is a distance."""
    rng = np.random.default_rng(width + rank)
    X = problems.points(rng, "blobs", 300, width).round(1)
    if name in BOOLEAN:
        X = np.hstack([X > 0, X > 2, X > -3])
    options = {k: np.full(width, v) if k == "w" else v for k, v in options.items()}
    model = DBSCAN(1e-9, min_samples=rank, metric=name, metric_params=options)
    distance = distances_of(model.fit(X), X, X)
    eps = max(np.sort(distance, axis=1)[:, rank - 1].take(7), 1e-9)
    eps *= 1 + 1e-9 * (name in ("nan_euclidean", "sqeuclidean"))
    expected = oracle.cluster(None, eps, rank, lowest=True, distance=distance)
    model.set_params(eps=eps).fit(X)
    assert_array_equal(model.core_sample_indices_, expected.cores)
    assert_array_equal(model.labels_, expected.labels)


@pytest.mark.quick
@problems.vary(
    range(4),
    kind=("blobs", "duplicates"),
    m=("cover", 40, 300, 300),
    linkage=("core", "ball"),
    assign_all=(False, False, True, False),
    grow=(False, True, False, False),
    batch=(0.02, 0.02, 0.02, 9),
)
@pytest.mark.parametrize("name", ["manhattan", "canberra", "mahalanobis", "correlation"])
def test_samples_weights_and_new_rows_over_many_leaves(
    name, seed, kind, m, linkage, assign_all, grow, batch
):
    rng = np.random.default_rng(seed)
    X = problems.points(rng, kind, 300, 4)
    new, weights = X[:150] + rng.normal(size=(150, 4)), rng.integers(-1, 4, size=300)
    new[5] = 1  # for correlation, NaN from every row
    model = DBSCANPP(metric=name, min_samples=4, max_mbytes_per_batch=batch)
    distance = distances_of(model.fit(X), X, X)
    model.set_params(
        eps=np.median(np.sort(distance, axis=1)[:, 12]) * 1.001 + 1e-9,
        m=m,
        linkage=linkage,
        assign_all=assign_all,
        grow=grow,
    )
    problems.assert_matches_oracle(
        model.fit(X, sample_weight=weights), X, weights, distance=distance
    )
    nearest = distances_of(model, new, model.components_).min(axis=1, initial=np.inf)
    assert_array_equal(model.outlier_scores(new), nearest / model.eps)


def test_the_allowance_for_rounding_in_keys_is_needed(monkeypatch):
    """Far from every pivot but on a line with them, a float32 callable breaks the inequality."""
    X = np.concatenate([np.arange(10) * 1e5, 5e4 + np.arange(200) * 2.0**-10])[:, None]
    model = DBSCAN(
        2.0**-10,
        min_samples=3,
        algorithm="ball_tree",
        metric=lambda a, b: np.float32(abs(a[0] - b[0])),
    )
    monkeypatch.setattr(lower_bound.LowerBound, "_breaks_triangle", lambda *_: False)
    assert model.fit(X).n_clusters_ == 1
    monkeypatch.setattr(lower_bound, "_ROUNDING", 0)
    assert model.fit(X).n_clusters_ != 1


@pytest.mark.quick
@problems.vary(range(6), width=(1, 2, 3, 5, 8, 2), scale=(1.0, 0.1, 1e-140, 1e120, 0.3, 0.7))
def test_the_listed_pairs_are_those_within_the_exact_distance(seed, width, scale):
    """With pairs at exactly eps, on scales far apart."""
    rng = np.random.default_rng(seed)
    X = rng.integers(round(9000 ** (1 / width)), size=(1600, width)) * scale
    X[:3] += 1e15 * scale
    d2 = oracle.squared(X, X)
    radius_sq = np.median(np.sort(d2, axis=1)[:, 3])
    arguments = (X, 2, radius_sq**0.5, lambda i, j: d2[i, j] <= radius_sq)
    i, j = map(
        np.concatenate, zip(*pair_list.kdtree_pairs(*arguments, 10**5, Threads(1)), strict=True)
    )
    assert_array_equal(np.sort(i * 1600 + j), np.flatnonzero(np.triu(d2 <= radius_sq, 1)))
    assert pair_list.kdtree_pairs(*arguments, 100, Threads(1)) is None


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("width", [3, 11])
def test_a_fit_from_listed_pairs_follows_the_definition(monkeypatch, form, width):
    rng, lists = np.random.default_rng(width), []
    X = rng.integers(11 if width == 3 else 2, size=(500, width)).astype(np.float32)
    weights, known = rng.integers(-1, 4, size=500), pair_list.Neighbours.of
    monkeypatch.setattr(pair_list.Neighbours, "of", lambda *a: lists.append(known(*a)) or lists[-1])
    monkeypatch.setattr(host, "_TREE_ROWS", 0)
    for more in ({}, {"linkage": "ball"}, {"link_eps": 2}, {"assign_all": True}):
        model = DBSCANPP(1, min_samples=6, m=500, backend="numpy", max_mbytes_per_batch=1, **more)
        problems.assert_matches_oracle(model.fit(form(X), sample_weight=weights), X, weights)
    assert lists[0].edges and lists[1].edges


def test_slabs_list_each_pair_once():
    X = np.random.default_rng(0).integers(150, size=(33_000, 2)).astype(float)
    fits = [DBSCAN(1, min_samples=8, backend="numpy", n_jobs=jobs).fit(X) for jobs in (1, 4)]
    assert_array_equal(fits[0].core_sample_indices_, fits[1].core_sample_indices_)
    assert_array_equal(fits[0].labels_, fits[1].labels_)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", BOOLEAN)
def test_products_give_scipys_boolean_distances_to_the_bit(name, form):
    X = np.random.default_rng(0).integers(-1, 2, size=(40, 11)) * np.arange(40)[:, None] / 3
    X[1] = 1
    expected = cdist(X != 0, X != 0, name)
    assert_array_equal(FORMULAS[name].pairwise(form(X), form(X)), expected)


def test_sparse_jaccard_never_makes_rows_dense():
    words = np.random.default_rng(0).integers(10**7, size=(100, 10)).repeat(2, axis=0)
    words[::2, 0] += 1  # 9 words of 11 in common
    X = sparse.csr_array((np.ones(2000), words.ravel(), np.arange(0, 2001, 10)), (200, 10**7 + 1))
    model = DBSCAN(2 / 11, min_samples=2, metric="jaccard")
    assert_array_equal(model.fit_predict(X), np.arange(200) // 2)


@pytest.mark.parametrize("width", [3, 10, 49])
def test_hamming_of_bits_runs_on_the_euclidean_engine(backend, width):
    rng = np.random.default_rng(width)
    X = (rng.random((8, width)) < 0.5)[rng.integers(8, size=120)] ^ (
        rng.random((120, width)) < 0.04
    )
    distance = cdist(X, X, "hamming")
    for eps in (1 / width, np.nextafter(3 / width, 0), 3 / width, 1, 7):
        model = DBSCANPP(eps, m="cover", metric="hamming", backend=backend).fit(X)
        problems.assert_matches_oracle(model, X, distance=distance)
        assert model.backend_ == backend
    for new in (~X, X * 3):  # the second is not bits
        nearest = cdist(new * 1.0, model.components_, "hamming").min(axis=1)
        assert_array_equal(model.outlier_scores(new), nearest / 7)
    nearest = cdist(X * 1.0, model.fit(X * 3).components_, "hamming").min(axis=1)
    assert_array_equal(model.outlier_scores(X), nearest / 7)
    if width > 3:
        assert suggest_eps(X, 9, metric="hamming") == suggest_eps(X * 3, 9, metric="hamming")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_one_way_graph_joins_a_core_to_the_lowest_that_leads_to_it(form):
    matrix = np.full((6, 6), 9.0)
    matrix[[1, 5, 2, 4, 3], [5, 3, 3, 0, 1]] = 1
    labels = DBSCAN(1, min_samples=1, metric="precomputed").fit_predict(form(matrix))
    assert labels.tolist() == [0, 1, 2, 1, 3, 1]
