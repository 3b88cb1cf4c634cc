"""The compile cache, and what happens when Numba cannot be used."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cpu_fallback.compiled.jit import kernel
from gpu_dbscanpp import DBSCAN


def halve(x):
    return x[0] / 2


FLOATS, INTS = np.array([3.0]), np.array([5])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    return tmp_path


def fresh():
    """The kernel as a new process would have it."""
    return kernel(type(halve)(halve.__code__, globals()))


def files(folder):
    return {path for path in folder.rglob("*") if path.is_file()}


def compiles(argument):
    from numba.core import event

    with event.install_recorder("numba:compile") as seen:
        assert fresh()(argument) == argument[0] / 2
    return len(seen.buffer) > 0


def python(script):
    return subprocess.check_output([sys.executable, "-c", script], text=True)


def test_an_entry_under_the_name_of_another_is_not_used(folder):
    """What two processes that save at once could bring about."""
    assert compiles(FLOATS)
    first = files(folder)
    assert compiles(INTS)
    (second,) = files(folder) - first
    shutil.copy(second, max(first, key=lambda path: path.stat().st_size))
    assert fresh()(FLOATS) == 1.5
    assert not compiles(FLOATS)
    assert not compiles(INTS)


@pytest.mark.parametrize("damage", ["empty", "cut", "changed"])
def test_a_damaged_entry_is_a_miss_and_is_replaced(folder, damage):
    assert compiles(FLOATS)
    for path in files(folder):
        whole = path.read_bytes()
        changed = whole.replace(b"halve", b"hAlve")
        path.write_bytes({"empty": b"", "cut": whole[:-9], "changed": changed}[damage])
    assert compiles(FLOATS)
    assert not compiles(FLOATS)


def test_a_failed_write_is_ignored_and_leaves_nothing(folder, monkeypatch):
    def full(*args):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert compiles(FLOATS)
    assert files(folder) == set()


def test_kernels_work_where_no_cache_can_be_written(folder, monkeypatch):
    (folder / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder / "file" / "below"))
    assert fresh()(INTS) == 2.5


def test_listeners_hear_of_a_compile_but_not_of_a_load(folder, monkeypatch):
    heard = []
    monkeypatch.setattr("cpu_fallback.compiled.cache.on_compile", [lambda: heard.append(1)])
    assert [compiles(FLOATS), compiles(FLOATS)] == [True, False]
    assert heard == [1]


def test_a_later_process_compiles_nothing_and_knows_so_without_numba():
    script = (
        "import sys, numpy as np, gpu_dbscanpp\n"
        "from cpu_fallback.compiled.cache import is_warm\n"
        "print(is_warm('f8', 3), is_warm('f2', 3), 'numba' in sys.modules)\n"
        "from numba.core import event\n"
        "X = np.random.default_rng(0).random((99, 2))\n"
        "with event.install_recorder('numba:compile') as seen:\n"
        "    gpu_dbscanpp.DBSCAN(0.1, backend='cpu').fit(X)\n"
        "    gpu_dbscanpp.k_center(X, 9, backend='cpu')\n"
        "print(len(seen.buffer))"
    )
    python(script)
    assert python(script) == "True False False\n0\n"


def test_kernels_can_take_nothing_from_a_file_outside_the_digest():
    from cpu_fallback.compiled.cache import SOURCES

    assert Path(kernel.__code__.co_filename) in SOURCES
    for path in SOURCES:
        module = ast.parse(path.read_text())
        foreign = {
            name.asname or name.name
            for node in module.body
            if isinstance(node, ast.ImportFrom)
            and node.module.startswith(("gpu_dbscanpp", "cpu_fallback.vectorised"))
            for name in node.names
        }
        for node in module.body:
            # Constants, and decorated functions: kernels, what they inline, and intrinsics.
            compiled = isinstance(node, ast.FunctionDef) and node.decorator_list
            if isinstance(node, ast.ClassDef):  # the methods of these are compiled too
                compiled = {"Stage", "Visitor"} & set(map(ast.unparse, node.bases))
            if compiled or isinstance(node, ast.Assign) or path.name == "distances.py":
                used = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
                assert not used & foreign, path


@pytest.fixture
def plain_njit(monkeypatch):
    """Only that compiles a `raise`."""
    monkeypatch.setattr("cpu_fallback.compiled.jit._internals_fault", RuntimeError())
    monkeypatch.setattr("cpu_fallback.compiled.jit._warned", True)


def test_what_a_kernel_raises_reaches_the_caller(plain_njit):
    @kernel
    def refuse(x):
        if x[0] > 0:
            raise IndexError("the real cause")

    with pytest.raises(IndexError, match="the real cause"):
        refuse(FLOATS)
    with pytest.raises(TypeError, match="too many positional arguments"):
        refuse(FLOATS, INTS)


def test_a_fit_reports_a_kernels_exception_and_does_not_blame_numba(monkeypatch, request):
    @kernel
    def refuse(job, schedule, Q, T, stage):
        raise IndexError("the real cause")

    X = np.random.default_rng(0).random((99, 2))
    DBSCAN(0.1, backend="cpu").fit(X)
    request.getfixturevalue("plain_njit")
    monkeypatch.setattr("cpu_fallback.compiled.counting._Count._kernel", staticmethod(refuse))
    monkeypatch.setattr("gpu_dbscanpp._engine.host._prefers_compiled", lambda *_: True)
    for backend in ("cpu", "auto"):
        with pytest.raises(IndexError, match="the real cause"):
            DBSCAN(0.1, backend=backend).fit(X)


_BROKEN = """
import warnings, numpy as np, numba.core.caching, numba.core.compiler, numba.extending
from gpu_dbscanpp import DBSCAN
from gpu_dbscanpp._engine import host
host._prefers_compiled = lambda *args: not host._compile_faults
{}
X = np.arange(150.0)[:, None] + np.arange(150)[:, None] // 50
with warnings.catch_warnings(record=True) as heard:
    model = DBSCAN(1, min_samples=2).fit(X)
print(model.backend_, (model.labels_ == np.arange(150) // 50).all(), *(w.message for w in heard))
try:
    print(DBSCAN(1, backend="cpu").fit(X).backend_)
except RuntimeError as error:
    print(error)
"""


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._reduce",
        pytest.param("del numba.core.caching.NullCache", marks=pytest.mark.thorough),
    ],
    ids=["at compile time", "at import"],
)
def test_plain_njit_takes_over_if_a_private_part_of_numba_has_changed(folder, change):
    automatic, asked_for = python(_BROKEN.format(change)).splitlines()
    assert automatic.startswith("cpu True CPU kernels cannot be cached with the installed Numba")
    assert asked_for == "cpu"


@pytest.mark.parametrize(
    "change",
    ["del numba.extending.unbox", "numba.core.base.BaseContext.make_helper = None"],
    ids=["at import", "at compile time"],
)
def test_auto_warns_and_takes_numpy_if_no_kernel_compiles(folder, change):
    automatic, asked_for = python(_BROKEN.format(change)).splitlines()
    assert automatic.startswith("numpy True Using NumPy, which is slower.")
    assert asked_for.endswith("Install another version of Numba, or set backend='numpy'.")
