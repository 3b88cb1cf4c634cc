"""Choosing a backend, and the doctor's report."""

import re
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from gpu_dbscanpp import DBSCAN, DBSCANPP, k_center
from gpu_dbscanpp._algorithm.protocol import Resources
from gpu_dbscanpp._cli import main
from gpu_dbscanpp._engine import host, parity
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp.cuda import _runtime
from gpu_dbscanpp.cuda._sweep import Sweeper
from tests import oracle, problems
from tests.cuda.harness.library import CUDARuntimeError
from tests.cuda.harness.program import signatures

X = problems.points(np.random.default_rng(0), "blobs", 150, 3)
LABELS = oracle.cluster(X, 1, 5, lowest=True).labels


@pytest.fixture(autouse=True)
def warmings(monkeypatch):
    """Counts the doctor's calls to fill the cache, in place of minutes of compiling."""
    calls = []
    monkeypatch.setattr(host, "warm_cache", lambda: calls.append(1))
    return calls


@pytest.fixture
def large(monkeypatch):
    """Makes `X` count as too large for NumPy."""
    monkeypatch.setattr(host, "_SMALL_WORK", 0)


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    for call in (DBSCAN(backend="cuda").fit, lambda X: k_center(X, 2, backend="cuda")):
        with pytest.raises(ImportError, match=r"CuPy, which is not installed.*\[cuda13\]"):
            call(X)


@pytest.mark.skipif(_runtime.has_driver(), reason="there is a driver")
def test_real_cupy_without_a_driver():
    pytest.importorskip("cupy")
    with pytest.raises(RuntimeError, match=r"driver, which is not installed.*--gpus all"):
        DBSCAN(backend="cuda").fit(X)


@pytest.mark.parametrize(
    ("status", "message"), [(35, "too old"), (100, "no device"), (999, "failed to start.*999")]
)
@pytest.mark.filterwarnings("error")
def test_without_a_working_driver_or_a_device(gpu, status, message):
    def fail():
        raise CUDARuntimeError(status)

    gpu.cupy.cuda.runtime.getDeviceCount = fail
    with pytest.raises(RuntimeError, match=message):
        DBSCAN(backend="cuda").fit(X)
    assert not _runtime.has_device()


@pytest.mark.parametrize("option", [{"backend": "cuda"}, {"edges": "faiss"}], ids=str)
def test_what_only_the_cpu_does_is_refused(option):
    for metric, rows, message in [
        ("manhattan", X, "only the metrics"),
        ("precomputed", np.zeros((3, 3)), "only the metrics"),
        ("cosine", sparse.csr_array(X), r"sparse matrix. Pass X.toarray\(\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            DBSCANPP(metric=metric, **option).fit(rows)


@pytest.mark.filterwarnings("error")
def test_auto_checks_the_gpu_once_and_then_uses_it(gpu, large):
    counts = []
    for _ in range(3):
        gpu.launches.clear()
        model = DBSCAN(1).fit(X)
        counts.append(len(gpu.launches))
        assert model.backend_ == "cuda"
        assert_array_equal(model.labels_, LABELS)
    assert counts[0] > counts[1] == counts[2]


def test_auto_leaves_small_host_data_and_other_metrics_on_the_cpu(gpu, monkeypatch):
    assert DBSCAN(1).fit(X).backend_ == "numpy"
    monkeypatch.setattr(host, "_SMALL_WORK", 0)
    assert DBSCAN(1, metric="chebyshev").fit(X).backend_ == "numpy"
    assert DBSCAN(1).fit(sparse.csr_array(X)).backend_ == "numpy"
    assert not gpu.launches


def miscompute(gpu):
    gpu.edit = lambda source: source.replace("first + step * thread_number()", "first")
    _runtime._compiled.cache_clear()


def miscompile(gpu):
    def fail(source):
        raise OSError("libnvrtc.so cannot be opened")

    gpu.edit = fail


@pytest.mark.parametrize(
    ("damage", "message"), [(miscompute, "core linkage differs"), (miscompile, "OSError: libnvrtc")]
)
def test_auto_warns_once_and_leaves_a_faulty_gpu(gpu, recwarn, damage, message):
    damage(gpu)
    for _ in range(2):
        model = DBSCAN(1).fit(gpu.cupy.asarray(X))
        assert model.backend_ == "numpy"
        assert_array_equal(model.labels_.get(), LABELS)
    (warning,) = recwarn
    assert re.search(f"GPU 0 failed a self-check .{message}", str(warning.message))


def test_auto_tries_again_a_gpu_that_was_full(gpu):
    given = gpu.cupy.asarray(X)
    gpu.capacity = 20_000
    with pytest.warns(RuntimeWarning, match="ran out of memory"):
        assert DBSCAN(1).fit(given).backend_ == "numpy"
    gpu.capacity = 1 << 30
    assert DBSCAN(1).fit(given).backend_ == "cuda"


def test_doctor_reports_a_machine_without_a_gpu(capsys, monkeypatch, warmings):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert re.search(rf"^numpy +{np.__version__}$", report, re.MULTILINE)
    assert re.search(r"^GPU +not usable. The CUDA backend needs CuPy", report, re.MULTILINE)
    backend = "cpu" if find_spec("numba") else "numpy"
    assert re.search(rf"^{backend}, native edges +ok$", report, re.MULTILINE)
    assert "cuda, " not in report and bool(warmings) == (backend == "cpu")


def test_doctor_reports_devices_and_faults(gpu, capsys):
    gpu.capacity = 24 * 10**9
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert "driver 13.1, runtime 13.0" in report
    assert re.search(r"^GPU 0 +Simulated GPU, sm_80, 24.0 GB, [\d.]+ GB free", report, re.MULTILINE)
    assert re.search(r"^cuda, native edges +ok$", report, re.MULTILINE)
    miscompute(gpu)
    assert main(["doctor"]) == 1
    assert re.search(r"cuda, native edges +FAILED: core linkage", capsys.readouterr().out)


@pytest.mark.parametrize("backend", ["cuda", "cpu", "numpy"])
def test_doctor_checks_only_the_backend_that_is_asked_for(gpu, capsys, warmings, backend):
    if backend == "cpu":
        pytest.importorskip("numba")
    assert main(["doctor", "--backend", backend]) == 0
    assert re.findall(r"(\w+), \w+ edges +(.*)", capsys.readouterr().out) == [(backend, "ok")]
    assert bool(gpu.launches) == (backend == "cuda") and bool(warmings) == (backend == "cpu")


def unplug(gpu):
    gpu.devices = 0


@pytest.mark.quick
@pytest.mark.parametrize(
    ("damage", "message"),
    [(unplug, "not usable.*no device"), (miscompute, "FAILED: core"), (miscompile, "libnvrtc")],
)
def test_doctor_fails_if_cuda_is_asked_for_and_does_not_work(gpu, capsys, damage, message):
    damage(gpu)
    assert main(["doctor", "--backend", "cuda"]) == 1
    assert re.search(message, capsys.readouterr().out)


def test_doctor_without_numba_fails_only_if_the_compiled_backend_is_asked_for():
    code = (
        "import sys; sys.modules.update(numba=None, cupy=None, faiss=None)\n"
        "from gpu_dbscanpp._cli import main\n"
        "print(main(['doctor']), main(['doctor', '--backend', 'cpu']))"
    )
    report = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert re.findall(r"(\w+), native edges +(\w+)", report) == [("numpy", "ok"), ("cpu", "FAILED")]
    assert report.endswith("\n0 1\n")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("own.load(codes + chunk * CHUNK_WORDS), ", "own.load(codes), "),
        ("own[k].load(codes + lesser(chunk + k, chunks - 1) * CHUNK_WORDS)", "own[k].load(codes)"),
    ],
    ids=["later chunks in a traversal", "chunks that the product kernel does not keep"],
)
def test_the_self_check_covers_the_products_of_codes(gpu, old, new):
    gpu.edit = lambda source: source.replace(old, new)
    fault = Engine("cuda").find_fault([parity.HIGH_DIM_WIDTH])
    assert re.search("differs from NumPy's in 160 dimensions", fault)


def test_the_self_check_runs_every_main_kernel_and_sweeps_in_every_stage(gpu, monkeypatch):
    swept, compare = set(), Sweeper.compare

    def watched(sweeper, *args):
        swept.add((sweeper._stage.kernel, sweeper._stage.symmetric))
        return compare(sweeper, *args)

    monkeypatch.setattr(Sweeper, "compare", watched)
    assert Engine("cuda").find_fault() is None
    modules = (_runtime.POINTS, _runtime.HIGH_DIM, _runtime.PRODUCT)
    unused = {name for module in modules for name in signatures(module.source)}
    unused -= {launch[0] for launch in gpu.launches}
    optional = {"normalise", "append_columns", "mark_rows"}  # for cosine, groups, a sample
    assert unused <= optional | {"find_roots", "join_table"}  # and FAISS
    assert swept == {
        *(("count_near", True), ("join_near", True), ("join_near", False)),
        *(("find_nearest", False), ("find_lowest", False), ("list_near", False)),
        *(("find_core_distances", False), ("find_shortest_edges", False)),
    }


@pytest.mark.parametrize("width", [2, 3, 5, 8, parity.HIGH_DIM_WIDTH])
def test_the_problems_of_the_self_check_have_cores_borders_and_several_clusters(width):
    points = parity._points(width)
    results = parity._results(
        points, *parity._radii_sq(points), host.open_numpy(points, Resources())
    )
    labels, cores = results["lowest-cluster assignment"], results["the list of cores"]
    assert 0.4 < len(cores) / len(points) < 0.8 and 20 < labels.max() < 0.9 * len(cores)
    assert len(cores) < np.count_nonzero(labels >= 0) < len(points)


@pytest.mark.parametrize(
    ("version", "architecture", "advice"),
    [("14.0.1", 80, "CuPy 14.1 or later, not 14.0.1"), ("14.2.0", 70, r"sm_70.*\[cuda12\]")],
)
def test_a_cupy_that_does_not_suit_is_named(gpu, large, capsys, version, architecture, advice):
    gpu.cupy.__version__, gpu.architecture = version, architecture
    with pytest.raises(RuntimeError, match=advice):
        DBSCAN(backend="cuda").fit(X)
    with pytest.warns(RuntimeWarning, match=advice):
        assert_array_equal(DBSCAN(1).fit_predict(X), LABELS)
    assert main(["doctor"]) == 1 and re.search(advice, capsys.readouterr().out)
    assert not gpu.launches


def test_an_older_gpu_runs_with_cuda_12(gpu):
    gpu.architecture, gpu.cupy.cuda.runtime.runtimeGetVersion = 70, lambda: 12090
    assert_array_equal(DBSCAN(1, backend="cuda").fit_predict(X), LABELS)
