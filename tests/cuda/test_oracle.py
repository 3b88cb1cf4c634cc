"""The CUDA backend against the brute-force oracle, in the harness and on hardware."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics.pairwise import cosine_distances, haversine_distances

from gpu_dbscanpp import DBSCAN, DBSCANPP, k_center, sweep
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Resources
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp.cuda import _traversal
from gpu_dbscanpp.cuda._index import CudaIndex
from gpu_dbscanpp.cuda._point_set import Layout
from gpu_dbscanpp.cuda._projection import ProjectedLayout
from tests import oracle, problems
from tests import test_definition as definition
from tests.cuda.tiers import cases, seeds

pytestmark = [
    pytest.mark.filterwarnings("ignore:The sample of", "ignore:X is stored too"),
    pytest.mark.usefixtures("cupy"),
]


@seeds(0, 216, always=24)
def test_dbscanpp_equals_the_oracle(seed):
    definition.test_dbscanpp_equals_the_oracle("cuda", seed)


@seeds(300, 372, always=12)
def test_dbscan_equals_the_oracle_and_lemma_1_holds(seed):
    definition.test_dbscan_equals_the_oracle_and_lemma_1_holds("cuda", seed)


@seeds(0, 24, always=3)
def test_deep_trees_equal_the_oracle(seed):
    definition.test_deep_trees_equal_the_oracle("cuda", seed)


@seeds(400, 436, always=9)
def test_new_rows_take_their_nearest_core(seed):
    definition.test_new_rows_take_their_nearest_core("cuda", seed)


@seeds(500, 536, always=2)
def test_k_center_equals_the_oracle(seed):
    definition.test_k_center_equals_the_oracle("cuda", seed)


@seeds(540, 558, always=3)
def test_k_center_starts_anywhere_and_gives_its_distances(seed):
    definition.test_k_center_starts_anywhere_and_gives_its_distances("cuda", seed)


@seeds(600, 672, always=6)
def test_grown_clusters_equal_the_oracle(seed):
    definition.test_grown_clusters_equal_the_oracle("cuda", seed)


@pytest.mark.parametrize("width", [2, 20])
def test_stages_may_come_in_any_order_and_change_no_argument(width):
    definition.test_stages_may_come_in_any_order_and_change_no_argument("cuda", 300, width)


@pytest.mark.parametrize("width", [2, 20])
def test_a_sweep_gives_the_labels_of_separate_fits(cupy, width):
    rng = np.random.default_rng(width)
    X = problems.points(rng, "blobs", 200, width)
    values = problems.measured_eps(rng, X) * np.array([0.8, 1, 1.2])
    for result in sweep(cupy.asarray(X), values, m="cover", backend="cuda"):
        assert_array_equal(result.labels.get(), oracle.cluster(X, result.eps, 5, "cover").labels)


@pytest.mark.parametrize("case", definition.CASES, ids=lambda case: case["name"])
@pytest.mark.parametrize("padding", [0, 30])
@pytest.mark.parametrize("estimator", [DBSCAN, DBSCANPP])
def test_inputs_that_broke_other_libraries(estimator, padding, case):
    definition.test_inputs_that_broke_other_libraries("cuda", estimator, padding, case)


def check_every_stage(rng, X):
    eps, n = problems.measured_eps(rng, X), len(X)
    weights = problems.weights(rng, n)
    # 4 kB is a batch of about 20 to 40 new rows.
    params = {"m": max(1, n // 2), "linkage": "ball", "max_mbytes_per_batch": 0.004}
    model = DBSCANPP(eps, min_samples=4, **params, backend="cuda").fit(X, sample_weight=weights)
    problems.assert_matches_oracle(model, X, weights)
    assert_array_equal(model.predict(X[:100]), model.labels_[:100])
    exact = DBSCAN(eps, min_samples=6, backend="cuda").fit(X)
    assert_array_equal(exact.labels_, oracle.cluster(X, eps, 6, lowest=True).labels)


@pytest.mark.parametrize("width", [3, 17])
@cases("n", [1, 2, 31, 32, 128, 257], extra=[63, 64, 65, 127, 255, 256], quick=[33, 129])
def test_sizes_across_warp_and_block_edges(n, width):
    rng = np.random.default_rng(n)
    check_every_stage(rng, problems.points(rng, "blobs", n, width, np.float32))


@cases("width", [4, 6, 8, 9, 16, 32, 33, 49], extra=[15, 31, 48, 129])
def test_widths_across_the_edges_of_a_tile(width):
    rng = np.random.default_rng(width)
    check_every_stage(rng, problems.points(rng, "lattice", 90, width))


@cases(
    ("kind", "width"),
    [("blobs", 18), ("lattice", 2), ("duplicates", 18), ("line", 2)],
    extra=[("blobs", 2), ("lattice", 18), ("duplicates", 2), ("line", 18)],
)
def test_work_split_over_launches_as_for_large_data(monkeypatch, kind, width):
    monkeypatch.setattr(_traversal, "_LAUNCH_WORK", 0)
    monkeypatch.setattr(_traversal, "_RESUMED_VISITS", 3)
    monkeypatch.setattr(_traversal, "_LAUNCH_WARPS", 24)  # some rounds are divided, and some not
    for layout in (Layout, ProjectedLayout):
        monkeypatch.setattr(layout, "visit_limits", lambda self, leaves: [1, 3])
    rng = np.random.default_rng(width)
    check_every_stage(rng, problems.points(rng, kind, 390, width))


@pytest.mark.parametrize("width", [2, 17])
def test_the_schedule_changes_nothing(width):
    """On a grid at the threshold of percolation, threads race for roots and few edges are spare."""
    cells = np.argwhere(np.random.default_rng(0).random((25, 25)) < 0.58)
    X = np.pad(cells.astype(np.float32), [(0, 0), (0, width - 2)])
    expected = oracle.cluster(X, 1, 2).labels
    for _ in range(4):  # each launch draws a new schedule
        assert_array_equal(DBSCAN(1, min_samples=2, backend="cuda").fit_predict(X), expected)


def test_clusters_that_span_every_pass_of_linking():
    rng = np.random.default_rng(0)
    steps = np.where(rng.random(34_000) < 0.01, 2.0, 1.0)  # three levels of the tree
    X = rng.permutation(np.cumsum(steps))[:, None]
    line = np.sort(X[:, 0])
    chain = np.cumsum(np.diff(line, prepend=0) > 1)[np.searchsorted(line, X[:, 0])]
    _, first, chain = np.unique(chain, return_index=True, return_inverse=True)
    labels = DBSCAN(1, min_samples=1, backend="cuda").fit_predict(X)
    assert_array_equal(labels, first.argsort().argsort()[chain])


@pytest.mark.parametrize("width", [3, 20])
@pytest.mark.parametrize("kind", ["lattice", "offset", "outliers", "scaled"])
@pytest.mark.parametrize("dtypes", [(np.float32, np.float64), (np.float64, np.float32)])
def test_the_index_counts_and_finds_for_points_of_the_other_type(kind, width, dtypes):
    rng = np.random.default_rng(width)
    points = problems.points(rng, kind, 150, width, np.float32).astype(np.float64)
    points *= 1 + 2.0**-30 * rng.integers(2, size=(150, 1))  # digits that float32 lacks
    X, queries = points[:100].astype(dtypes[0]), points[50:].astype(dtypes[1])
    squared = oracle.squared(queries, X)
    radius_sq = float(np.sort(squared[70])[8])
    near = squared <= radius_sq
    index = CudaIndex(X, Resources(batch_bytes=10_000))
    weights = rng.integers(-3, 9, size=100) << 40
    for given, min_weight, expected in [
        (None, 5, np.minimum(near.sum(axis=1), 5)),
        (abs(weights), 9 << 40, np.minimum(near @ abs(weights), 9 << 40)),
        (weights, 1, near @ weights),
    ]:
        density = Density(min_weight, given, signed=given is weights)
        assert_array_equal(to_host(index.count(queries, radius_sq, density)), expected)
    found, measured = map(to_host, index.nearest(queries, radius_sq))
    assert_array_equal(found, np.where(near.any(axis=1), squared.argmin(axis=1), -1))
    assert_array_equal(measured, np.where(near.any(axis=1), squared.min(axis=1), np.inf))


@pytest.mark.parametrize("width", [3, 20])
def test_the_index_takes_empty_lists_and_extreme_radii(width):
    X = np.pad(np.array([[0.0], [1], [5], [6], [20]]), [(0, 0), (0, width - 1)])
    index, nothing, rows = CudaIndex(X, Resources()), np.empty(0, np.int64), np.arange(5)
    for result, expected in [
        (index.cores(nothing, 1.0, Density(1)).rows, []),
        (index.count(X[:0], 1.0, Density(1)), []),
        (index.nearest(X[:0], 1.0)[0], []),
        (index.assign(Clusters(Cores(nothing), nothing, 0), 1.0, False), [-1] * 5),
        (
            index.assign(Clusters(Cores(rows[1:3]), rows[:2], 2), 1.0, True, rows[[0, 2, 4]]),
            [0, 1, -1],
        ),
        (index.link(Cores(rows), 1.0).numbers, [0, 0, 1, 1, 2]),
        (index.link(Cores(rows), np.inf).numbers, [0] * 5),
        (index.count(X, 0.0, Density(9)), [1] * 5),
    ]:
        assert to_host(result).tolist() == expected


@pytest.mark.parametrize(("n", "width", "eps"), [(4_194_241, 3, 0.1), (200_000, 128, 14)])
def test_large_data_gets_the_cpu_backends_labels(request, capsys, n, width, eps):
    """Large on hardware. The harness takes a thousandth, to keep the test itself in order."""
    pytest.importorskip("numba", reason="the CPU backend needs Numba", exc_type=ImportError)
    if request.node.callspec.params["cupy"] == "harness":
        n, eps = n // 1000, max(eps, 0.5)
    X = problems.points(np.random.default_rng(0), "blobs", n, width, np.float32)
    for m in (1.0, 0.01):
        ours = DBSCANPP(eps, m=m, backend="cuda", verbose=True).fit(X)
        theirs = DBSCANPP(eps, m=m, backend="cpu").fit(X)
        assert_array_equal(ours.sample_indices_, theirs.sample_indices_)
        assert_array_equal(ours.labels_, theirs.labels_)
        assert ours.n_clusters_ > 1 or m < 1
    assert "assign 100%" in capsys.readouterr().err


@pytest.mark.parametrize("width", [3, 20])
def test_k_center_takes_copies_last_and_in_order(width):
    X = np.repeat(np.random.default_rng(0).normal(size=(5, width)), 30, axis=0)
    assert_array_equal(k_center(X, 70, backend="cuda"), oracle.k_center(X, 70))


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize(
    ("metric", "width", "eps"), [("cosine", 4, 0.02), ("cosine", 24, 0.1), ("haversine", 2, 0.04)]
)
def test_cosine_and_haversine_equal_the_oracle(cupy, metric, width, eps, on_device):
    X = problems.points(np.random.default_rng(1), "blobs", 300, width) / 9
    distance = {"cosine": cosine_distances, "haversine": haversine_distances}[metric](X)
    assert np.abs(distance - eps).min() > 1e-9  # so rounding cannot decide a pair
    given = cupy.asarray(X) if on_device else X
    model = DBSCANPP(eps, m=120, metric=metric, backend="cuda").fit(given)
    expected = oracle.cluster(X, eps, 5, 120, distance=distance)
    assert len(set(expected.labels)) > 2
    scores = distance[:, expected.cores].min(axis=1) / eps
    for found, wanted in [
        (model.sample_indices_, expected.sample),
        (model.components_, X[expected.cores]),
        (model.labels_, expected.labels),
        (model.predict(given), expected.labels),
        (model.outlier_scores(given), scores),
    ]:
        np.testing.assert_allclose(found.get() if on_device else found, wanted, atol=1e-9)
