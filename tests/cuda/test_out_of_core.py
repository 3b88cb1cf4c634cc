"""Host data that is too large for the GPU, and goes through it one partition at a time."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from gpu_dbscanpp import DBSCAN, DBSCANPP
from gpu_dbscanpp._cells import covering
from gpu_dbscanpp.cuda._index import needed_bytes
from tests import oracle, problems
from tests.cuda.tiers import cases


def blobs(n, width, dtype=np.float32):
    return problems.points(np.random.default_rng(0), "blobs", n, width, dtype)


def in_a_quarter(gpu, model, X, **more):
    """Fits whole, then in a quarter of that memory. Returns the ratio of their distances."""
    whole = clone(model).set_params(backend="cuda").fit(X, **more)
    distances, gpu.capacity, gpu.distances = gpu.distances, gpu.peak // 4, 0
    X.flags.writeable = False
    with warnings.catch_warnings(action="error"):
        model.fit(X, **more)
    assert model.backend_ == "cuda" and gpu.used == 0
    for name in ("labels_", "core_sample_indices_", "components_", "sample_indices_"):
        assert_array_equal(getattr(model, name), getattr(whole, name), name, strict=True)
    assert model.n_clusters_ == whole.n_clusters_ > 1
    return gpu.distances / distances


@cases("kind", ["blobs"], extra=["uniform"])
def test_a_quarter_of_the_memory_costs_at_most_twice_the_distances(gpu, kind):
    X = blobs(20_000, 3) if kind == "blobs" else np.random.default_rng(0).random((20_000, 3)) * 9
    model = DBSCAN(0.35, min_samples=6, backend="cuda")
    ratio = in_a_quarter(gpu, model, X)
    print(f"\n{kind}: {ratio:.2f} times the distances")
    assert ratio <= 2 and gpu.refusals == 0
    assert_array_equal(model.labels_, clone(model).set_params(backend="numpy").fit_predict(X))


@pytest.mark.parametrize(
    ("model", "width"),
    [
        (DBSCANPP(0.25, backend="cuda"), 2),
        (DBSCAN(0.0005, metric="cosine", backend="cuda"), 3),
        (DBSCAN(3.2, backend="cuda"), 12),
    ],
    ids=["nearest core", "cosine", "high_dim"],
)
def test_signed_weights_and_other_kinds_of_fit(gpu, model, width):
    X = blobs(1200, width)
    X[[3, 900]] = 0
    in_a_quarter(gpu, model, X, sample_weight=np.arange(1200) % 5 - 0.5)


@pytest.mark.parametrize("least_for_cells", [0, 1000], ids=["in cells", "in partitions"])
@cases(("width", "dtype"), [(40, np.float64)], extra=[(32, np.float32), (100, np.float32)])
def test_high_dimensional_rows(gpu, monkeypatch, width, dtype, least_for_cells):
    X = np.random.default_rng(0).normal(size=(900, width))
    X = (X / np.arange(2, width + 2) ** 0.3).astype(dtype)
    eps = np.sqrt(np.quantile(oracle.squared(X, X), 0.004))
    monkeypatch.setattr(covering, "MIN_ROWS", least_for_cells)
    gpu.capacity = needed_bytes(900, width, X.itemsize) * 2 // 5
    model = DBSCANPP(eps, min_samples=4, m=900, backend="cuda").fit(X)
    problems.assert_matches_oracle(model, X)
    assert any(launch[0] == "fill_lists" for launch in gpu.launches) == (least_for_cells == 0)
    assert model.recall_ == 1 and gpu.used == 0


def test_a_box(gpu):
    X = np.random.default_rng(0).uniform(-3, 30, (2500, 2)).astype(np.float32)
    model = DBSCAN(0.5, min_samples=4, boxsize=[24, 30], backend="cuda")
    in_a_quarter(gpu, model, X)
    assert_array_equal(model.labels_, clone(model).set_params(backend="numpy").fit_predict(X))


@pytest.fixture
def pool(cupy, monkeypatch):
    """An empty pool as the default one, since what earlier tests left would count to a limit."""
    if hasattr(cupy.cuda, "using_allocator"):
        own = cupy.cuda.MemoryPool()
        monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: own)
        with cupy.cuda.using_allocator(own.malloc):
            yield own
    else:  # the double's is empty
        yield cupy.get_default_memory_pool()
        cupy.get_default_memory_pool().set_limit(size=0)


@cases(("n", "width", "eps"), [(900, 40, 7.5)], extra=[(2000, 3, 0.5), (3000, 2, 0.15)])
def test_rows_that_exceed_the_limit_of_cupys_pool(cupy, pool, n, width, eps):
    X = blobs(n, width, np.float64)
    pool.set_limit(size=X.nbytes * 9 // 10)
    with pytest.raises(MemoryError):
        cupy.empty(X.shape, X.dtype)
    model, expected = DBSCAN(eps, backend="cuda").fit(X), oracle.cluster(X, eps, 5, lowest=True)
    assert_array_equal(model.core_sample_indices_, expected.cores)
    assert_array_equal(model.labels_, expected.labels)
    assert model.n_clusters_ > 1 and 0 < len(expected.cores) < n


def test_device_input_whose_index_does_not_fit(gpu):
    X = blobs(2000, 2)
    given, gpu.capacity = gpu.cupy.asarray(X), 110_000
    labels = DBSCAN(0.2, backend="cuda").fit_predict(given)
    assert_array_equal(labels.get(), oracle.cluster(X, 0.2, 5, lowest=True).labels)


@pytest.mark.parametrize("release", ["6.1.0-28-amd64", "5.15.167.4-microsoft-standard-WSL2"])
def test_a_driver_that_spills_to_the_host_is_not_left_to_refuse(gpu, monkeypatch, release):
    """Here every allocation succeeds, as it would under WSL."""
    X, free = blobs(2000, 2), needed_bytes(2000, 2, 4) * 2 // 3
    monkeypatch.setattr("platform.release", lambda: release)
    gpu.cupy.cuda.Device.mem_info = property(lambda _: (max(0, free - gpu.used), free))
    DBSCAN(0.2, backend="cuda").fit(X)
    assert (gpu.peak <= free) == ("WSL" in release)


def test_groups(gpu):
    in_a_quarter(gpu, DBSCAN(0.4, backend="cuda"), blobs(1500, 2), groups=np.arange(1500) % 3)


def test_auto_stays_on_the_gpu(gpu):
    DBSCAN().fit(gpu.cupy.asarray(blobs(1, 1)))  # the self-check, whose memory is not the fit's
    gpu.peak = 0
    in_a_quarter(gpu, DBSCAN(0.08), blobs(10_500, 2))


def test_partitions_shrink_when_free_memory_promised_too_much(gpu):
    X, gpu.largest_allocation = blobs(2000, 2), 4000
    labels = DBSCAN(0.2, backend="cuda").fit_predict(X)
    assert_array_equal(labels, oracle.cluster(X, 0.2, 5, lowest=True).labels)
    assert gpu.refusals > 1 and gpu.used == 0


def test_auto_takes_the_cpu_if_no_partition_fits(gpu):
    DBSCAN().fit(gpu.cupy.asarray(blobs(1, 1)))
    gpu.capacity = 3000
    with pytest.warns(RuntimeWarning, match="Using the CPU instead"):
        assert DBSCAN(0.08).fit(blobs(10_500, 2)).backend_ != "cuda"
