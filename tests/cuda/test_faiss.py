"""FAISS edges on every backend, with the real FAISS."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCANPP
from gpu_dbscanpp._algorithm import faiss_filter
from gpu_dbscanpp._algorithm.protocol import Cores
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp.cuda import _faiss as cuda_faiss
from tests import oracle, problems
from tests.cuda.harness.library import make_faiss

faiss = pytest.importorskip("faiss")
pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:X is stored too")


@pytest.fixture
def gpu_faiss(gpu, monkeypatch):
    """The simulated GPU, with a FAISS that can use it."""
    double = make_faiss(gpu)
    monkeypatch.setattr(faiss_filter, "library", lambda: double)
    monkeypatch.setattr(cuda_faiss, "_survives_trial", lambda device: True)
    return gpu


def tables(gpu):
    return [launch[1:3] for launch in gpu.launches if launch[0] == "bfKnn"]


def check_problem(backend, seed, largest, batch):
    X, params, weights = problems.problem(seed, largest)
    model = DBSCANPP(**params, backend=backend, edges="faiss", max_mbytes_per_batch=batch)
    problems.assert_matches_oracle(model.fit(X, sample_weight=weights), X, weights)
    assert model.backend_ == backend
    return model


@problems.vary(
    range(72), range(36), batch=problems.runs((None, 0.05), 8), by_product=(False, True, True)
)
def test_the_cpu_backends_equal_the_oracle(backend, seed, monkeypatch, batch, by_product):
    if by_product:  # sends even these small batches through norms minus dot product
        monkeypatch.setattr(faiss.cvar, "distance_compute_blas_threshold", 0)
    check_problem(backend, seed, 300, batch)


@problems.vary(range(72), range(4), batch=problems.runs((None, 0.05), 8))
def test_cuda_equals_the_oracle_with_the_faiss_that_is_installed(cupy, seed, batch):
    check_problem("cuda", seed, 200, batch)


@problems.vary(range(24), range(12), batch=problems.runs((None, 0.05), 8))
def test_cuda_equals_the_oracle_with_faiss_on_the_gpu(gpu_faiss, seed, batch):
    model = check_problem("cuda", seed, 200, batch)
    assert tables(gpu_faiss) or len(model.core_sample_indices_) < 2


def hard_case(name, n=2100):
    """Chains of rows exactly eps apart, with gaps just above it, in 128 columns."""
    rng = np.random.default_rng(0)
    X = np.tile(rng.integers(-9, 9, size=128).astype(float), (n, 1))
    X[:, 0] = np.cumsum(np.where(rng.random(n) < 0.01, 1 + 2.0**-20, 1.0))
    if name == "offset":
        X += 1e6
    else:
        X[:, 0] -= X[n // 2, 0] * (np.arange(n) >= n // 2)
        X[n // 2 :, 1:] += 1e6
    order = rng.permutation(n)
    chain = np.cumsum(np.linalg.norm(np.diff(X, axis=0, prepend=X[:1]), axis=1) > 1)[order]
    return X[order], oracle.components(chain[:, None] == chain)


@pytest.mark.parametrize("name", ["offset", "two groups"])
def test_the_blas_path_loses_nothing_far_from_the_origin(backend, name, monkeypatch):
    X, expected = hard_case(name)
    sizes, search = [], faiss.IndexFlatL2.range_search

    def spy(index, queries, radius):
        sizes.append(queries.size)
        return search(index, queries, radius)

    monkeypatch.setattr(faiss.IndexFlatL2, "range_search", spy)
    model = DBSCANPP(1, min_samples=1, m=1.0, backend=backend, edges="faiss")
    assert_array_equal(model.fit_predict(X), expected)
    assert max(sizes) >= faiss.cvar.distance_compute_blas_threshold


def link(X, radius_sq, edges="faiss", megabytes=None):
    def work(index):
        return to_host(index.link(Cores(np.arange(len(X))), radius_sq).numbers)

    return Engine("cuda", edges, megabytes).run(Data(X), work)


@pytest.mark.parametrize("name", ["offset", "two groups"])
def test_cuda_loses_nothing_far_from_the_origin(cupy, name):
    X, expected = hard_case(name)
    assert_array_equal(link(X, 1.0), expected)


@pytest.mark.parametrize("name", ["offset", "two groups"])
def test_tables_lose_nothing_far_from_the_origin(gpu_faiss, name):
    X, expected = hard_case(name, 300)
    assert_array_equal(link(X, 1.0), expected)
    assert tables(gpu_faiss) and expected.max() > 1


def crowd():
    """Row 0 has 2,100 neighbours. The farthest, exactly at eps, is near no other."""
    X = np.zeros((2101, 2))
    X[1:-1, 0] = -np.linspace(0.01, 0.02, 2099)
    X[-1, 0] = 1
    return X


def test_a_core_may_have_more_than_2048_neighbours(backend):
    model = DBSCANPP(1, min_samples=1, m=1.0, backend=backend, edges="faiss")
    assert not model.fit_predict(crowd()).any()


def test_a_core_may_have_more_than_2048_neighbours_on_cuda(cupy):
    assert not link(crowd(), 1.0).any()


def test_a_core_may_have_more_than_2048_neighbours_in_a_table(gpu_faiss):
    assert not link(crowd(), 1.0).any()
    assert tables(gpu_faiss) == [(2101, 2101)]


def test_tables_keep_to_the_budget_and_shrink_when_memory_runs_out(gpu_faiss):
    X = problems.points(np.random.default_rng(0), "blobs", 300, 3)
    expected = oracle.components(oracle.squared(X, X) <= 0.5)
    assert_array_equal(link(X, 0.5, megabytes=0.04), expected)
    assert max(tables(gpu_faiss)) == (97, 97) and gpu_faiss.refusals == 0
    gpu_faiss.launches.clear()
    gpu_faiss.largest_allocation = 30_000
    assert_array_equal(link(X, 0.5), expected)
    assert max(tables(gpu_faiss)) == (75, 75) and gpu_faiss.refusals == 2


def test_faiss_runs_on_the_gpu_only_when_asked(gpu_faiss):
    for n, width, edges, used in [
        (50, 64, "faiss", True),
        (50, 64, "native", False),
        (50, 768, "auto", False),
    ]:
        gpu_faiss.launches.clear()
        with gpu_faiss.cupy.cuda.Device(1), gpu_faiss.cupy.cuda.Stream():
            assert_array_equal(link(np.eye(n, width), 1.0, edges), np.arange(n))
        assert bool(tables(gpu_faiss)) == used


def test_auto_does_not_leave_the_gpu_for_a_faiss_that_cannot_use_it(gpu, monkeypatch):
    monkeypatch.delattr(faiss, "StandardGpuResources", raising=False)
    monkeypatch.delattr(faiss, "IndexFlatL2")
    assert_array_equal(link(np.eye(50, 768), 1.0, "auto"), np.arange(50))
    monkeypatch.setitem(sys.modules, "faiss", None)
    assert_array_equal(link(np.eye(50, 768), 1.0, "auto"), np.arange(50))


def test_a_faiss_that_fails_its_trial_is_reported_and_not_used():
    with pytest.warns(RuntimeWarning, match="(?s)FAISS cannot use GPU 9999.*Error"):
        assert not cuda_faiss._survives_trial.__wrapped__(9999)


def test_the_trial_notices_reduced_precision(gpu_faiss, monkeypatch):
    cuda_faiss.trial(1)
    exact = faiss.pairwise_distances
    monkeypatch.setattr(
        faiss,
        "pairwise_distances",
        lambda *sides: exact(*(x.astype("f2").astype("f4") for x in sides)),
    )
    with pytest.raises(RuntimeError, match="less precise"):
        cuda_faiss.trial(1)


def test_without_faiss_a_fit_says_how_to_get_it_and_predict_works(monkeypatch):
    model = DBSCANPP(min_samples=1, edges="faiss").fit([[0.0], [9.0]])
    monkeypatch.setitem(sys.modules, "faiss", None)
    assert model.predict([[9.0]]).tolist() == [1]
    with pytest.raises(ImportError, match=r"\[faiss\]"):
        model.fit([[0.0]])


def test_a_fit_on_the_host_loads_neither_cupy_nor_faiss():
    code = (
        "import sys; from gpu_dbscanpp import DBSCANPP; DBSCANPP().fit([[0.0]]).predict([[0.0]]);"
        "assert not {'cupy', 'faiss', 'pynvml'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
