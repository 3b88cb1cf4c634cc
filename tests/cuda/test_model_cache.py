"""An index that a model keeps on the GPU."""

import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp.cuda._index import needed_bytes
from tests import problems
from tests import test_model_cache as checks

pytestmark = checks.pytestmark


@problems.vary(range(600, 636), [600, 601, 604], dtype=problems.FLOATS)
def test_every_call_gives_the_lowest_cluster_within_eps(cupy, seed, dtype):
    checks.test_every_call_gives_the_lowest_cluster_within_eps("cuda", seed, dtype)


@pytest.mark.parametrize("kind", checks.MODELS)
def test_one_index_serves_every_call_and_goes_with_the_model(cupy, monkeypatch, kind):
    checks.test_one_index_serves_every_call_and_goes_with_the_model("cuda", monkeypatch, kind)


def test_an_embedding_packs_its_codes_once_for_each_fit(cupy, monkeypatch):
    checks.test_an_embedding_packs_its_codes_once_for_each_fit("cuda", monkeypatch)


@pytest.fixture
def kept(gpu, monkeypatch):
    """A model that has its index on the GPU, its rows, and the indexes that were opened."""
    model = DBSCAN(0.8, backend="numpy").fit(X := checks.rows(600))
    opened = checks.record_indexes(monkeypatch)
    model.set_params(backend="cuda").predict(X[:10])
    assert gpu.used > 0 and opened[0]() is not None
    return model, X, opened


def test_a_later_call_moves_only_its_own_rows(gpu, kept):
    model, X, _ = kept
    gpu.uploaded = gpu.downloaded = 0
    assert_array_equal(model.predict(X[:10]), model.labels_[:10])
    assert gpu.uploaded + gpu.downloaded < 1000


@pytest.mark.parametrize("shortage", [None, "foreseen", "sudden"])
def test_it_gives_way_to_a_fit_that_needs_the_memory(gpu, kept, shortage):
    model, X, opened = kept
    if shortage == "foreseen":
        gpu.capacity = gpu.used + needed_bytes(*X.shape, X.itemsize) - 1
    elif shortage == "sudden":
        gpu.refuse = gpu.allocations + 1
    assert_array_equal(DBSCAN(0.8, backend="cuda").fit_predict(X), model.labels_)
    assert (opened[0]() is None) == bool(shortage)
    assert_array_equal(model.predict(X[:10]), model.labels_[:10])


def test_it_is_not_kept_on_a_nearly_full_gpu(gpu, kept):
    model, X, _ = kept
    gpu.capacity = gpu.used + needed_bytes(*model.components_.shape, X.itemsize) - 1
    assert_array_equal(model.set_params(n_jobs=1).predict(X[:10]), model.labels_[:10])
    assert gpu.used == 0


def test_a_kept_index_that_runs_out_of_memory_is_opened_again(gpu, kept):
    model, X, opened = kept
    gpu.refuse = gpu.allocations + 1
    assert_array_equal(model.predict(X[:10]), model.labels_[:10])
    assert gpu.refusals == 1 and len(opened) == 2


def test_another_device_gets_its_own(gpu, kept):
    model, X, _ = kept
    gpu.launches.clear()
    with gpu.cupy.cuda.Device(1):
        assert_array_equal(to_host(model.predict(X[:10])), model.labels_[:10])
    assert {launch[3] for launch in gpu.launches} == {1}
