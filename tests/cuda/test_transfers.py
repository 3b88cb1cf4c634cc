"""NumPy input and its results, on their way over the bus."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN, DBSCANPP, load
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.device import is_device, to_host
from gpu_dbscanpp.cuda import _transfers
from tests import oracle, problems


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(_transfers, "_CHUNK_BYTES", 256)


def blobs(n, width=3):
    return problems.points(np.random.default_rng(0), "blobs", n, width, np.float32)


@pytest.mark.parametrize("n", [1, 127, 128, 129, 192, 1000])
def test_arrays_cross_whole_at_the_edges_of_a_chunk(cupy, small_chunks, n):
    rng, threads = np.random.default_rng(n), Threads(2)
    for X in (rng.random((n, 1), np.float32), rng.random((n, 3)), rng.random((n, 4))[:, ::2]):
        assert_array_equal(_transfers.upload(X, threads).get(), X, strict=True)
    labels = rng.integers(-1, 2**31 - 1, n)
    found = _transfers.download_labels(cupy.asarray(labels), threads)
    assert_array_equal(found, labels, strict=True)
    for share in (0, 0.01, 0.5, 1):
        rows = np.flatnonzero(rng.random(n) < share)
        found = _transfers.download_rows(cupy.asarray(rows), n, threads)
        assert_array_equal(found, rows, strict=True)


def test_arrays_of_many_real_chunks_cross_whole(cupy):
    labels, threads = np.arange(-1, 20_000_000), Threads(4)
    on_device = _transfers.upload(labels, threads)
    assert_array_equal(on_device[-3:].get(), labels[-3:])
    if not hasattr(on_device, "block"):  # the harness would take minutes to narrow them
        assert_array_equal(_transfers.download_labels(on_device, threads), labels)


def test_the_harness_notices_a_buffer_that_is_reused_too_soon(gpu, small_chunks):
    gpu.cupy.cuda.Event.synchronize = lambda self: None
    values, threads = np.arange(1000), Threads(1)
    assert (_transfers.upload(values, threads).get() != values).any()
    assert (_transfers.download_labels(gpu.cupy.asarray(values), threads) != values).any()


@pytest.mark.parametrize("can_pin", [True, False])
def test_a_fit_with_pinned_memory_or_without(gpu, small_chunks, can_pin):
    gpu.can_pin, X = can_pin, blobs(400)
    eps = problems.measured_eps(np.random.default_rng(0), X)
    model, expected = DBSCAN(eps, backend="cuda").fit(X), oracle.cluster(X, eps, 5, lowest=True)
    assert_array_equal(model.labels_, expected.labels)
    assert_array_equal(model.core_sample_indices_, expected.cores)
    assert_array_equal(model.components_, X[expected.cores])


def test_results_take_under_five_bytes_a_row(gpu):
    X = np.random.default_rng(0).random((4000, 3), np.float32)
    assert len(DBSCAN(0.1, backend="cuda").fit(X).core_sample_indices_) > 3000
    assert gpu.downloaded < 5 * len(X)


@pytest.mark.parametrize("on_device", [False, True])
def test_a_sample_of_every_row_is_made_when_it_is_read(cupy, tmp_path, on_device):
    X = cupy.asarray(blobs(50)) if on_device else blobs(50)
    model = DBSCANPP(50, m=9, backend="cuda")
    assert not hasattr(model, "sample_indices_")
    assert len(model.fit(X).sample_indices_) == 9
    model.set_params(m=1.0).fit(X).save(tmp_path / "model")
    copies = pickle.loads(pickle.dumps(model)), load(tmp_path / "model")
    assert "sample_indices_" not in vars(model) and "sample_indices_" in vars(copies[0])
    for fitted in (model, *copies):
        assert_array_equal(to_host(fitted.sample_indices_), np.arange(50), strict=True)
    assert is_device(model.sample_indices_) == on_device
    assert len(model.fit(X[:20]).sample_indices_) == 20
