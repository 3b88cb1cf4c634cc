"""Running short of device memory."""

import copy
import re
import sys
import warnings
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN, DBSCANPP
from gpu_dbscanpp._inputs.device import is_out_of_memory, to_host
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._index import needed_bytes
from tests import oracle, problems
from tests.cuda.tiers import cases

pytestmark = pytest.mark.filterwarnings("ignore:The sample of")


def blobs(n, width, dtype=np.float64):
    return problems.points(np.random.default_rng(0), "blobs", n, width, dtype)


def batches(gpu):
    return sum(launch[0] == "fill_leaves" for launch in gpu.launches) - 1  # less the cores'


@pytest.mark.parametrize(("width", "eps"), [(3, 1), (20, 5)])
@pytest.mark.parametrize("limit", ["max_mbytes_per_batch", "capacity", "pool_limit", "refusal"])
def test_batches_shrink_to_what_there_is(gpu, width, eps, limit):
    X = blobs(1500, width)
    model = DBSCANPP(eps, min_samples=3, m=60, backend="numpy").fit(X[:60])
    expected = model.predict(X)
    if limit == "max_mbytes_per_batch":
        model.max_mbytes_per_batch = 0.04
    elif limit == "refusal":
        gpu.largest_allocation = 16_000  # which no query for free memory foretells
    else:
        setattr(gpu, limit, 120_000)
    assert_array_equal(model.set_params(backend="cuda").predict(X), expected)
    assert batches(gpu) > 2 and len(set(expected)) > 2
    assert (gpu.refusals > 0) == (limit == "refusal")
    assert gpu.peak <= 120_000 or limit == "refusal"
    del model  # and with it the index that it keeps
    assert gpu.used == 0


@pytest.mark.parametrize(
    ("params", "free"),
    [
        ({"m": 100}, 1.5),
        ({"linkage": "ball"}, 1.5),
        ({"link_eps": 1}, 1.5),
        ({"assign_all": True}, 1.5),
        ({}, 0.02),
    ],
)
def test_data_that_cannot_fit_or_run_out_of_core_is_refused_with_both_figures(gpu, params, free):
    gpu.capacity = int(free * 1e6)
    left = r"1\.5 MB" if free > 1 else "20,000 bytes"
    with pytest.raises(
        MemoryError, match=rf"50,000 rows .* need about 5\.\d MB, and {left} are free"
    ):
        DBSCANPP(**params, backend="cuda").fit(blobs(50_000, 3))
    assert gpu.used == 0


def test_auto_takes_the_cpu_at_whatever_stage_memory_runs_out(gpu):
    X = blobs(3000, 2, np.float32)
    fresh = partial(DBSCANPP, 0.3, link_eps=0.31)  # which cannot run out-of-core
    expected = fresh(backend="numpy").fit_predict(X)
    given = gpu.cupy.asarray(X)
    for _ in range(2):  # the first peak is the self-check's
        gpu.peak = 0
        assert fresh().fit(given).backend_ == "cuda"
    peak, stages = gpu.peak, set()
    for share in (0.7, 0.85, 0.99):
        gpu.capacity = int(share * peak)
        with pytest.warns(RuntimeWarning, match="Using the CPU instead. The GPU ran out of memory"):
            model = fresh().fit(given)
        stages.add(gpu.launches[-1][0])
        assert model.backend_ != "cuda"
        assert_array_equal(model.labels_.get(), expected)
        del model
    assert len(stages) > 1


def test_results_stay_on_the_host_if_the_gpu_has_no_memory_for_them(gpu):
    X = blobs(500, 2)
    given = gpu.cupy.asarray(X)
    gpu.capacity = gpu.used + 6000
    with pytest.warns(RuntimeWarning, match="no room for the results"):
        labels = DBSCAN(backend="numpy").fit_predict(given)
    assert_array_equal(labels, oracle.cluster(X, 0.5, 5, lowest=True).labels, strict=True)


@pytest.mark.parametrize(
    ("n", "width", "dtype", "params"),
    [
        (8000, 3, np.float32, {"eps": 0.5, "m": 1.0}),
        (4100, 2, np.float64, {"eps": 0.1, "m": 100, "linkage": "ball"}),
        (2000, 24, np.float64, {"eps": 7, "m": 20, "max_mbytes_per_batch": 0.01}),
    ],
)
def test_the_estimate_of_memory_is_close(gpu, n, width, dtype, params):
    X = blobs(n, width, dtype)
    DBSCANPP(**params, backend="cuda").fit(X)
    assert 0.6 < gpu.peak / needed_bytes(n, width, X.itemsize) <= 1.02


def test_other_errors_and_a_batch_of_one_are_not_retried():
    def fail(error):
        def work(start, stop):
            calls.append(stop - start)
            raise error

        calls = []
        with pytest.raises(type(error)):
            _memory.in_batches(10, 8, work)
        return calls

    assert (
        fail(MemoryError()) == fail(RuntimeError("cudaMalloc error out of memory")) == [8, 4, 2, 1]
    )
    assert fail(RuntimeError("an illegal memory access")) == [8]


def test_free_memory_is_nvmls_for_the_devices_bus_id(gpu, monkeypatch):
    pynvml = pytest.importorskip("pynvml")
    free = {"0000:41:00.0": 9000, "0000:42:00.0": 700}
    calls = []
    monkeypatch.setattr(pynvml, "nvmlInit", lambda: calls.append("init"))
    monkeypatch.setattr(_memory, "_nvml", cache(_memory._nvml.__wrapped__))
    monkeypatch.setattr(pynvml, "nvmlDeviceGetHandleByPciBusId", free.get)
    monkeypatch.setattr(pynvml, "nvmlDeviceGetMemoryInfo", lambda size: SimpleNamespace(free=size))
    gpu.capacity = 5000
    assert _memory.free_bytes() == 5000  # a slice of a larger card
    with gpu.cupy.cuda.Device(1):
        assert _memory.device_memory() == (700, 5000, "NVML")

    def refuse(handle):
        raise pynvml.NVMLError(pynvml.NVML_ERROR_NO_PERMISSION)

    monkeypatch.setattr(pynvml, "nvmlDeviceGetMemoryInfo", refuse)
    assert _memory.device_memory() == (5000, 5000, "CUDA")
    assert calls == ["init"]
    _memory._nvml.cache_clear()
    monkeypatch.setitem(sys.modules, "pynvml", None)
    assert _memory.device_memory() == (5000, 5000, "CUDA")


def test_batches_do_not_starve_beside_another_librarys_pool(gpu):
    X = blobs(1500, 3)
    model = DBSCANPP(1, min_samples=3, m=60, backend="numpy").fit(X[:60])
    expected = model.predict(X)
    gpu.allocator = lambda size: None
    gpu.cupy.cuda.Device.mem_info = (2000, 4_000_000)  # the pool holds the rest
    assert_array_equal(model.set_params(backend="cuda").predict(X), expected)
    assert batches(gpu) == 1
    gpu.largest_allocation = 16_000
    assert_array_equal(model.predict(X), expected)


def test_cuvs_reports_a_full_device_in_its_own_words():
    assert is_out_of_memory(RuntimeError("Error: CUDA memory allocation error at rmm"))


def test_a_finished_fit_outlives_a_gpu_with_no_memory_for_its_components(gpu):
    X = np.repeat(blobs(4, 200, np.float32), 200, axis=0)
    given = gpu.cupy.asarray(X)
    gpu.capacity = int(1.7 * X.nbytes)
    with pytest.warns(RuntimeWarning, match="no room for the results"):
        model = DBSCAN(backend="cuda").fit(given)
    assert model.backend_ == "cuda"
    assert_array_equal(model.labels_, np.arange(800) // 200)
    assert_array_equal(model.components_, X)


SAMPLED = (2, np.float64, {"backend": "cuda", "eps": 1, "m": 3, "linkage": "ball"})
AUTO = (2, np.float16, {"backend": "auto", "eps": 0.01, "metric": "cosine"})
HIGH_DIM = (12, np.int16, {"backend": "cuda", "eps": 0.1, "metric": "cosine"})
ON_HOST = (3, np.int64, {"backend": "numpy", "eps": 0.01, "metric": "cosine"})


@cases(
    ("width", "dtype", "params", "fits"),
    [(*SAMPLED, True), (*AUTO, False), (*HIGH_DIM, True), (*ON_HOST, True), (*ON_HOST, False)],
    extra=[(*SAMPLED, False), (*AUTO, True), (*HIGH_DIM, False)],
)
def test_memory_may_run_out_at_any_allocation(gpu, width, dtype, params, fits):
    X = blobs(64, width).astype(dtype)
    given = gpu.cupy.asarray(X)[::2]

    def answers(model, rows):
        if fits:
            return [to_host(model.fit(rows).labels_), to_host(model.components_)]
        model = copy.copy(model)  # which has no index yet
        return [to_host(model.predict(rows)), to_host(model.outlier_scores(rows))]

    expected = answers(DBSCANPP(min_samples=2, **params | {"backend": "numpy"}).fit(X[::2]), X[::2])
    model = DBSCANPP(min_samples=2, **params).fit(given)
    gpu.allocations, refused = 0, 0
    answers(model, given)
    for number in range(1, gpu.allocations + 1):
        gpu.refuse, gpu.allocations, gpu.refusals = number, 0, 0
        with warnings.catch_warnings(action="ignore"):
            try:
                for found, wanted in zip(answers(model, given), expected, strict=True):
                    assert_array_equal(found, wanted, strict=True)
            except _memory.DeviceMemoryError as error:
                assert params["backend"] == "cuda"
                assert re.search(r"need about (?!0\.0 MB).* are free", str(error))
                refused += 1
        assert gpu.refusals == 1
    assert len(set(expected[0])) > 1 and refused < gpu.refuse
