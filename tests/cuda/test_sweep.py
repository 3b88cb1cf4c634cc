"""The product kernel and its queue, on inputs that are made to take the path of large ones."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN, DBSCANPP
from gpu_dbscanpp._algorithm.protocol import Resources
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp.cuda import _sweep, _traversal
from gpu_dbscanpp.cuda._index import CudaIndex
from gpu_dbscanpp.cuda._projection import ProjectedLayout
from gpu_dbscanpp.cuda._stage import Stage
from gpu_dbscanpp.cuda._subset import Subset
from gpu_dbscanpp.cuda._sweep import Rectangle, Sweeper
from tests import oracle, problems
from tests.cuda.test_oracle import check_every_stage
from tests.cuda.tiers import cases

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:X is stored too")


def sweep_everything(monkeypatch, buckets=None, visits=(2,), band=None, chunks=None):
    """Hardly any traversal first; a queue of so many `buckets`; short spans; fixed bands, codes."""
    monkeypatch.setattr(ProjectedLayout, "visit_limits", lambda self, leaves: list(visits))
    if buckets:
        monkeypatch.setattr(_traversal.StageRunner, "_queue_buckets", buckets)
    if band:
        monkeypatch.setattr("gpu_dbscanpp.cuda._projection._LAUNCH_PRODUCTS", 0)
        monkeypatch.setattr(_sweep, "next_band", lambda card, chunks, height, left: min(band, left))
        monkeypatch.setattr(_sweep, "_MIN_SPAN", 4)
        monkeypatch.setattr(_sweep, "_MAX_SPAN", 4)
    if chunks:
        monkeypatch.setattr(ProjectedLayout, "chunks", lambda *_: chunks)


@pytest.fixture
def resumed(monkeypatch):
    """For each launch of the product kernel, whether it went on after a full queue."""
    seen, launch = [], _sweep.PRODUCT.launch

    class Watched:
        def launch(kernel, items, *args, threads):
            seen.append(args[3].resumes)
            launch(kernel, items, *args, threads=threads)

    monkeypatch.setattr(_sweep, "PRODUCT", Watched)
    return seen


@problems.vary(
    range(48),
    range(8),
    kind=problems.KINDS,
    width=problems.runs((10, 40, 17, 70), 2),
    dtype=problems.runs(problems.FLOATS, 3),
    buckets=(2, 3, 1),
    band=problems.runs((None, 6, 3), 2),
)
def test_every_stage_equals_the_oracle_with_a_queue_that_overflows(
    cupy, monkeypatch, resumed, seed, kind, width, dtype, buckets, band
):
    rng = np.random.default_rng(seed)
    sweep_everything(monkeypatch, buckets, band=band)
    n = int(rng.integers(200, 330))
    check_every_stage(rng, problems.points(rng, kind, n, width, dtype))
    assert any(resumed)


@cases("chunks", [1, 2, 3, 4, 7], extra=[6, 8, 9], quick=[5])
def test_codes_of_any_length(cupy, monkeypatch, resumed, chunks):
    """Each column has the same variance, so a chunk that is lost or repeated loses pairs."""
    sweep_everything(monkeypatch, chunks=chunks)
    X = np.random.default_rng(chunks).normal(size=(300, 32 * chunks)).astype(np.float32)
    eps = np.sqrt(np.quantile(oracle.squared(X, X), 0.012))
    expected = oracle.cluster(X, eps, 4, lowest=True)
    model = DBSCAN(eps, min_samples=4, backend="cuda").fit(X)
    assert_array_equal(model.core_sample_indices_, expected.cores)
    assert_array_equal(model.labels_, expected.labels)
    assert resumed and 50 < len(expected.cores) < 250


@pytest.mark.parametrize("buckets", [None, 5])
@pytest.mark.parametrize("min_weight", [3, 12, 10**6])
def test_each_pair_is_counted_once_while_finished_rows_are_packed_away(
    cupy, monkeypatch, min_weight, buckets
):
    sweep_everything(monkeypatch, buckets, band=2)
    rng = np.random.default_rng(min_weight)
    X = rng.normal(size=(700, 12)) * rng.uniform(0.6, 1.4, (700, 1))
    index, weights = CudaIndex(X, Resources()), rng.integers(1, 4, 700)
    index._prepare(9.0, 700)
    totals = index._count(index._all, index._subset(None), 9.0, Density(min_weight, weights))
    expected = (oracle.squared(X, X) <= 9.0) @ weights
    found = to_host(totals[index._slots])
    assert_array_equal(np.minimum(found, min_weight), np.minimum(expected, min_weight))
    assert (found <= expected).all() and expected.min() < 3 < 12 < expected.max()


@pytest.mark.parametrize("symmetric", [False, True])
def test_one_launch_takes_a_list_of_ranges(cupy, monkeypatch, resumed, symmetric):
    sweep_everything(monkeypatch, band=1)
    X = np.random.default_rng(0).normal(size=(750, 20)).astype(np.float32)
    index, totals = CudaIndex(X, Resources()), cupy.zeros(750, np.int64)
    index._prepare(20.0, 750)
    points, stage = index._all, Stage("count_near", (20.0, 0, False, None, totals), symmetric)
    ranges = [Rectangle(0, 5, 0, 5), Rectangle(5, 6, 5, 6), Rectangle(13, 24, 2, 11)]
    tree = index._search.tree(points)
    Sweeper(index._layout, stage, points, points, Subset.all(points), tree, 999, 999).compare(
        ranges
    )

    by_slot, listed = X[to_host(points.rows)], np.zeros((750, 750), bool)
    for a, b, c, d in ranges:
        listed[32 * a : 32 * b, 32 * c : 32 * d] = True
    near = (oracle.squared(by_slot, by_slot) <= 20.0) & (listed | (listed.T & symmetric))
    assert_array_equal(to_host(totals), near.sum(axis=1))
    assert resumed == [False]


@pytest.mark.parametrize("kind", ["identical", "all within eps"])
def test_dense_data_stays_near_linear_and_never_fills_the_queue(gpu, resumed, kind):
    counts = []
    for n in (1200, 4800):
        rng, gpu.distances = np.random.default_rng(0), 0
        X = rng.normal(size=(n, 12)).astype(np.float32) * (kind != "identical")
        assert (DBSCAN(20, backend="cuda").fit_predict(X) == 0).all()
        counts.append(gpu.distances)
    assert counts[1] <= 5.5 * counts[0] and not any(resumed)


def test_few_dense_buckets_are_taken_at_a_time(cupy, monkeypatch, resumed):
    """Each may need 1,024 exact distances. A negative weight keeps every count going."""
    sweep_everything(monkeypatch)
    monkeypatch.setattr(_traversal, "_FLOAT64_COST", 1 << 40)
    X, weights = np.random.default_rng(0).normal(size=(150, 12)), np.resize([2, -1, 1], 150)
    model = DBSCANPP(5, min_samples=55, m=150, backend="cuda").fit(X, sample_weight=weights)
    problems.assert_matches_oracle(model, X, weights)
    assert sum(resumed) >= 14 and 0 < len(model.core_sample_indices_) < 150


def test_a_queue_that_cannot_be_allocated_is_halved(gpu):
    X, gpu.largest_allocation = np.random.default_rng(0).normal(size=(400, 9)), 30_000
    model = DBSCANPP(2, min_samples=4, m=400, link_eps=2.1, backend="cuda").fit(X)
    problems.assert_matches_oracle(model, X)
    assert gpu.refusals > 0


def test_dense_groups_are_linked_without_filling_the_queue(cupy, resumed):
    X, groups = np.random.default_rng(0).normal(size=(4000, 12)), np.arange(4000) % 10
    X[:, 0] += 100 * groups
    assert_array_equal(DBSCAN(20, backend="cuda").fit_predict(X), groups)
    assert not any(resumed)


def test_updates_of_k_center_and_predictions_take_the_product_kernel(cupy, monkeypatch, resumed):
    sweep_everything(monkeypatch, 4)
    X = np.random.default_rng(0).normal(size=(500, 40)).astype(np.float32)
    model = DBSCANPP(7.2, min_samples=3, m=330, assign_all=True, backend="cuda").fit(X)
    problems.assert_matches_oracle(model, X)
    resumed.clear()
    distances = oracle.squared(X[:150] + 0.5, X[model.core_sample_indices_])
    np.testing.assert_allclose(model.outlier_scores(X[:150] + 0.5), distances.min(1) ** 0.5 / 7.2)
    assert any(resumed)
