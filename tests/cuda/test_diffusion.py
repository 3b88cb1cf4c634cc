"""DiffusionEmbedding on CUDA."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

from gpu_dbscanpp import HDBSCAN, DiffusionEmbedding
from gpu_dbscanpp._engine import engine
from gpu_dbscanpp._inputs.device import is_device, to_host
from tests import diffusion
from tests.cuda.test_mutations import mutate
from tests.cuda.tiers import seeds

X = diffusion.topics(150, 32, 3)[0].astype(np.float32)


@seeds(0, 36, always=6)
def test_it_equals_the_definition(cupy, seed, monkeypatch):
    convert = np.asarray if seed % 3 == 1 else cupy.asarray
    diffusion.check_problem("cuda", seed, monkeypatch, 130, convert)


def test_a_pipeline_stays_on_the_device(cupy):
    def pipeline(backend):
        steps = DiffusionEmbedding(backend=backend), HDBSCAN(30, assign_all=True, backend=backend)
        return make_pipeline(*steps)

    ours, plain = pipeline("cuda").fit(cupy.asarray(X)), pipeline("numpy").fit(X)
    coarse = ours[-1].reselect(min_cluster_size=50)
    assert all(map(is_device, [ours[0].embedding_, ours[-1].labels_, coarse.labels_]))
    assert_array_equal(to_host(ours[-1].labels_), plain[-1].labels_)
    assert_array_equal(to_host(coarse.labels_), plain[-1].reselect(min_cluster_size=50).labels_)
    on_host = pickle.loads(pickle.dumps(ours[0])).set_params(backend="numpy")
    assert_array_equal(on_host.transform(X + 0.1), plain[0].transform(X + 0.1))
    moved = ours[0].set_params(backend="numpy").transform(X + 0.1)
    assert_array_equal(moved, plain[0].transform(X + 0.1))


def test_few_bytes_of_a_row_cross_the_bus(gpu, monkeypatch):
    monkeypatch.setattr(diffusion.neighbours.recall, "PROBES", 4)
    monkeypatch.setattr(diffusion.neighbours, "quantiser_for", _of_first_rows)
    rows, moved = diffusion.topics(400, 64, 3)[0].astype(np.float32), []
    for n in (200, 400):
        on_device, gpu.uploaded, gpu.downloaded = gpu.cupy.asarray(rows[:n]), 0, 0
        DiffusionEmbedding(n_neighbors=5, backend="cuda").fit(on_device)
        moved.append(np.array([gpu.uploaded, gpu.downloaded]))
    assert ((moved[1] - moved[0]) / 200 <= 60).all()


def _of_first_rows(data, fit=diffusion.neighbours.quantiser_for):
    """Like the probes, the sample has a fixed size, which here would be all rows."""
    return fit(data, np.arange(50))


def test_the_self_check_notices_a_wrong_walk(gpu):
    mutate(gpu, '"walks.cu"', "edge < degree", "edge + 1 < degree")
    assert "walk" in engine.Engine("cuda").find_fault(kernels=[engine.WALKS])


def test_a_full_gpu_leaves_the_work_to_the_cpu(gpu):
    model = DiffusionEmbedding()
    on_device = gpu.cupy.asarray(X)
    model.fit(on_device)
    expected, gpu.capacity = to_host(model.embedding_), gpu.used + 2 * X.nbytes
    assert model.backend_ == "cuda"
    with pytest.warns(RuntimeWarning, match="Using the CPU"):
        assert_array_equal(to_host(DiffusionEmbedding().fit_transform(on_device)), expected)
