"""The doubles promise nothing that the installed CuPy, FAISS and NVML lack.

The library's code can reach only what a double has, so this covers every name and keyword in it.
"""

import ast
import inspect
import re
from importlib.resources import files
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import gpu_dbscanpp
from gpu_dbscanpp.cuda import _faiss
from tests.cuda.harness.gpu import Gpu
from tests.cuda.harness.library import make_cupy, make_faiss

SOURCES = [path.read_text() for path in Path(gpu_dbscanpp.__file__).parent.rglob("*.py")]


def parameters(function):
    """Compiled functions state theirs in the first line of the docstring."""
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:
        listed = re.match(r"\s*[\w.]+\((.*)\)", function.__doc__)[1]
        return re.findall(r"(\w+)(?:\s*[=:][^,]*)?(?:,|$)", listed)


def compare(double, real, path):
    checked = []
    for name, ours in vars(double).items():
        if name.startswith("_") and name not in ("__dlpack__", "__dlpack_device__", "__enter__"):
            continue
        assert hasattr(real, name), f"{path}.{name}"
        theirs = getattr(real, name)
        checked.append(f"{path}.{name}")
        if isinstance(ours, type | ModuleType):
            checked += compare(ours, theirs, f"{path}.{name}")
        if inspect.isfunction(ours) or name in ("RawModule", "Device", "Stream", "Event"):
            wanted = [p for p in inspect.signature(ours).parameters.values() if p.name != "self"]
            if not wanted:
                continue
            offered = [name for name in parameters(theirs) if name != "self"]
            in_order = [p.name for p in wanted if p.kind != p.KEYWORD_ONLY]
            assert offered[: len(in_order)] == in_order, f"{path}.{name}"
            assert {p.name for p in wanted} <= set(offered), f"{path}.{name}"
    return checked


def used(prefix):
    """Every chain of attributes on `prefix` in the library."""
    return {
        chain
        for source in SOURCES
        for chain in re.findall(rf"(?<![\w.]){prefix}((?:\.\w+)+)", source)
    }


@pytest.mark.quick
def test_cupy():
    cupy = pytest.importorskip("cupy")
    checked = compare(make_cupy(Gpu(0)), cupy, "")
    assert {".ndarray.set", ".cuda.Device.pci_bus_id", ".MemoryPool"} & set(checked)
    chains = used(r"(?:cp|cupy\(\)|device\.cupy\(\))")
    assert len(chains) > 15 and chains - {".__version__", ".__version__.split"} <= set(checked)
    assert cupy.__version__.split(".")[1].isdigit()
    assert cupy.cuda.runtime.CUDARuntimeError(35).status == 35
    assert hasattr(cupy.cuda.MemoryPointer, "ptr") and hasattr(cupy.cuda.Stream.null, "ptr")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert hasattr(cupy.cuda.runtime, "cudaDevAttrMultiProcessorCount")


def test_nvml():
    pynvml = pytest.importorskip("pynvml")
    assert len(used("pynvml")) == 4
    for chain in used("pynvml"):
        assert hasattr(pynvml, chain[1:])
    assert hasattr(pynvml.c_nvmlMemory_t, "free")


def test_faiss_by_the_declarations_that_every_build_ships():
    faiss = pytest.importorskip("faiss")
    stub = files("faiss") / "__init__.pyi"
    if not stub.is_file():
        pytest.skip("this FAISS has no type stubs")

    def declared(body):
        return {
            getattr(node, "name", None) or node.target.id: node
            for node in body
            if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AnnAssign)
        }

    names, double = declared(ast.parse(stub.read_text()).body), make_faiss(Gpu(0))
    unlisted = {"cast_integer_to_cudastream_t"}  # checked on a GPU build, below
    for chain in used(r"(?:faiss|faiss_filter\.library\(\))"):
        assert hasattr(faiss, chain[1:]) or chain[1:] in names.keys() | unlisted
    for kind in (double.StandardGpuResources, double.GpuDistanceParams):
        members = {name for name in vars(kind) if not name.startswith("_")}
        assert members and members <= declared(names[kind.__name__].body).keys()


def test_a_gpu_build_of_faiss_accepts_the_request(gpu):
    """Such a build imports and takes its settings without a GPU."""
    faiss = pytest.importorskip("faiss")
    if not hasattr(faiss, "StandardGpuResources"):
        pytest.skip("this FAISS is the CPU build")
    queries, targets, out = (
        gpu.cupy.empty(shape, np.float32) for shape in [(2, 5), (3, 5), (2, 3)]
    )
    request = _faiss._request(queries, targets, out)
    assert (request.numQueries, request.numVectors, request.dims, request.k) == (2, 3, 5, -1)
    assert (int(request.queries), int(request.outDistances)) == (queries.address, out.address)
    assert set(vars(request)) == {"this"}  # a misspelt field would have been added here
    assert isinstance(_faiss._open_resources(), faiss.StandardGpuResources)
