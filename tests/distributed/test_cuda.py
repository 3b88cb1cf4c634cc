"""Workers that run the CUDA backend, through the harness that stands in for a GPU."""

import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp.distributed import DBSCAN, DBSCANPP
from tests.cuda import harness
from tests.distributed.support import assert_matches_one_machine, blobs, cut

pytestmark = [
    pytest.mark.skipif(not harness.SUPPORTED, reason="the CUDA harness does not run here"),
    pytest.mark.filterwarnings("ignore:The sample of"),
]


def plug_in(dask_worker):
    dask_worker.patches = pytest.MonkeyPatch()
    dask_worker.gpu = harness.install(patch=dask_worker.patches.setattr)


def unplug(dask_worker):
    dask_worker.patches.undo()


def launches(dask_worker):
    return len(dask_worker.gpu.launches)


def to_device(block):
    from distributed import get_worker

    return get_worker().gpu.cupy.asarray(block)


def test_device_chunks_on_cuda_workers_equal_one_machine(client, small_rounds, monkeypatch):
    monkeypatch.setattr("gpu_dbscanpp.distributed._exact._MIN_PARTITION", 100)
    X, weights = blobs(900), blobs(900, 1, seed=1)[:, 0] % 3 - 0.25
    chunks = cut(X, 300, 300, 520)
    model = DBSCANPP(0.4, m=70, linkage="ball", backend="cuda")
    client.run(plug_in)
    try:
        model.fit(chunks.map_blocks(to_device, meta=X[:0]), sample_weight=weights)
        assert_array_equal(model.predict(chunks), model.labels_)
        exact = DBSCAN(0.3, backend="cuda").fit(chunks, sample_weight=weights)
        assert sum(client.run(launches).values()) > 0
    finally:
        client.run(unplug)
    assert model.backend_ == exact.backend_ == "cuda"
    assert assert_matches_one_machine(exact, X, weights).n_clusters_ > 1
    expected = assert_matches_one_machine(model, X, weights)
    assert expected.n_clusters_ > 1
    assert_array_equal(model.predict(chunks), expected.labels_)  # with the GPUs gone
