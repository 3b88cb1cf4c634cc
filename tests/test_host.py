"""Which CPU backend "auto" takes, BLAS's threads, no Numba, and forking after FAISS has run."""

import os
import signal
import subprocess
import sys
from collections import defaultdict
from contextlib import suppress
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cpu_fallback.compiled import cache
from gpu_dbscanpp import DBSCAN
from gpu_dbscanpp._algorithm import threads
from gpu_dbscanpp._engine import host
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.data import Data
from tests import oracle

X = np.random.default_rng(0).random((12_000, 3))


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch, request):
    if "empty_cache" not in request.fixturenames:  # the real one remembers earlier runs
        monkeypatch.setattr(cache, "seconds_without", lambda kind: 0.0)
        monkeypatch.setattr(cache, "record_seconds_without", lambda kind, seconds: None)
    monkeypatch.setattr(host, "_compile_faults", [])
    monkeypatch.setattr(host, "_loaded", set())
    monkeypatch.setattr(host, "_numpy_seconds", defaultdict(float))
    monkeypatch.setattr("gpu_dbscanpp.cuda._runtime.has_device", lambda: False)


def backend_for(rows, **params):
    return DBSCAN(0.02, **params).fit(rows).backend_


def test_auto_compiles_once_its_jobs_together_repay_it(monkeypatch):
    monkeypatch.setattr(cache, "is_warm", lambda *_: False)
    assert host._prefers_compiled(np.empty((2_000_000, 3)), 0)
    assert host._prefers_compiled(np.empty((50_000, 64)), 0)
    host._numpy_seconds.clear()
    monkeypatch.setattr(host, "_COMPILE_SECONDS", 0.7)
    assert [backend_for(X) for _ in range(3)] == ["numpy", "numpy", "cpu"]
    assert backend_for(X.astype(np.float32)) == "numpy"  # other kernels


@pytest.fixture
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "loaded", set())
    monkeypatch.setattr(host, "_hints", list(host._hints))
    return tmp_path


def exact(n, width):
    return host._prefers_compiled(np.empty((n, width), np.float32), 0)


def in_cells(n, width):
    return host._prefers_compiled_cells(Data(np.empty((n, width), np.float32)), n)


def in_a_new_process(choose, *shape):
    host._numpy_seconds.clear()
    return choose(*shape)


@pytest.mark.parametrize("shape", [(117_000, 256), (50_000, 768)])
def test_a_long_fit_in_cells_compiles_at_once(empty_cache, shape):
    assert in_cells(*shape)


@pytest.mark.parametrize(("choose", "shape"), [(in_cells, (30_000, 256)), (exact, (250_000, 3))])
def test_a_script_that_is_run_again_and_again_compiles(empty_cache, choose, shape):
    assert [in_a_new_process(choose, *shape) for _ in range(4)] == [False, False, True, True]


def test_a_damaged_or_unwritable_record_leaves_the_count_of_this_process(empty_cache, monkeypatch):
    assert not in_cells(30_000, 256)
    (record,) = empty_cache.rglob("*.seconds")
    record.write_bytes(b"\xff")
    assert [in_a_new_process(in_cells, 30_000, 256) for _ in range(3)] == [False, False, True]
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(record))  # a file, so no folder can be made in it
    host._numpy_seconds.clear()
    assert [in_cells(30_000, 256) for _ in range(3)] == [False, False, True]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_once_why_numpy_runs(empty_cache, monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert not exact(12_000, 3) and capsys.readouterr().err == ""  # too short a job to matter
    assert not in_cells(30_000, 256) and not in_cells(30_000, 256)
    assert capsys.readouterr().err.count("gpu-dbscanpp doctor") == terminal


@pytest.mark.parametrize(
    ("n_jobs", "cpus", "before", "expected"),
    [(16, 2, 4, 2), (None, 2, 4, 2), (10**30, 2, 4, 2), (1, 2, 4, 1), (-1, 4, 1, 1), (3, 8, 4, 3)],
)
def test_blas_gets_no_more_threads_than_it_had_or_than_there_are_cpus(
    monkeypatch, n_jobs, cpus, before, expected
):
    def threads_of_blas(*_):
        return max(each["num_threads"] for each in blas.info())

    monkeypatch.setattr(threads, "cpu_count", lambda: cpus)
    monkeypatch.setattr(host, "is_small", lambda *_: False)  # or BLAS would be left as it is
    blas = threads._controller().select(user_api="blas")
    if not blas.info():
        pytest.skip("this BLAS has no setting for its threads")
    with blas.limit(limits=before):
        engine = Engine("numpy", n_jobs=n_jobs)
        assert engine.run(Data(X[:9]), threads_of_blas) == expected
        assert threads_of_blas() == before


def test_auto_gives_a_small_fit_to_kernels_only_if_they_are_loaded():
    assert backend_for(X[:10_000]) == "numpy"
    backend_for(X[:100], backend="cpu")
    sizes = (1500, 1501, 10_000, 10_001)
    assert [backend_for(X[:n]) for n in sizes] == ["numpy", "cpu", "cpu", "cpu"]
    assert backend_for(X[:10_000].astype(np.float32)) == "numpy"


@pytest.mark.quick
@pytest.mark.filterwarnings("error")
def test_without_numba_auto_takes_numpy_quietly_and_cpu_says_why(monkeypatch):
    for name in list(sys.modules):
        if name.startswith(("numba.", "cpu_fallback.compiled.")) and name != cache.__name__:
            monkeypatch.delitem(sys.modules, name)
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    monkeypatch.setattr(sys, "meta_path", [NoNumba, *sys.meta_path])
    monkeypatch.setattr(host, "_SMALL_WORK", 0)
    monkeypatch.setattr(host, "_COMPILE_SECONDS", 0)
    monkeypatch.setattr(host, "_LOAD_SECONDS", 0)
    model = DBSCAN(0.12).fit(X[:400])
    assert model.backend_ == "numpy" and len(host._compile_faults) == 1
    assert_array_equal(model.labels_, oracle.cluster(X[:400], 0.12, 5, lowest=True).labels)
    with pytest.raises(RuntimeError, match="needs Numba, which is not installed"):
        backend_for(X, backend="cpu")


class NoNumba:
    """Fails as an import does where neither Numba nor its dependency is installed."""

    @staticmethod
    def find_spec(name, path, target=None):
        if name in ("numba", "llvmlite"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


FORKS = """
import multiprocessing, os, faiss, numpy as np
from gpu_dbscanpp import DBSCANPP

X = np.random.default_rng(0).normal(size=(1200, 12))
def fit(edges):
    return DBSCANPP(2.5, edges=edges, backend="numpy", n_jobs=2).fit_predict(X).tolist()
def own_search():
    faiss.omp_set_num_threads(2)
    return faiss.knn(X.astype("float32"), X.astype("float32"), 1)[1].ravel().tolist()

expected = fit("faiss")
if os.fork() == 0:  # the fit has left nothing behind, not even for the caller's own use of FAISS
    same = fit("faiss") == fit("native") == expected and own_search() == list(range(len(X)))
    os._exit(not same)
assert os.wait()[1] == 0
own_search()  # and a pool that the caller has left behind does not stop a fit
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map(fit, ["faiss", "native"]) == [expected] * 2
"""


@pytest.mark.skipif(sys.platform != "linux" or not find_spec("faiss"), reason="needs fork, FAISS")
def test_a_forked_child_can_fit_after_faiss_has_run():
    with subprocess.Popen([sys.executable, "-c", FORKS], start_new_session=True) as process:
        try:
            assert process.wait(timeout=120) == 0
        finally:
            with suppress(ProcessLookupError):  # a hung child too
                os.killpg(process.pid, signal.SIGKILL)
