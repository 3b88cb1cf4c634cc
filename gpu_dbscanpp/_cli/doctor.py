"""`gpu-dbscanpp doctor`: what is installed and what works, in a form for a bug report."""

import platform
from argparse import Namespace
from collections.abc import Iterator
from importlib import metadata
from importlib.util import find_spec

import psutil

from gpu_dbscanpp._algorithm.threads import usable_threads
from gpu_dbscanpp._engine import host
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.device import cupy, device_number
from gpu_dbscanpp.cuda import _faiss, _memory, _runtime

_ALWAYS = ("gpu-dbscanpp", "numpy", "scipy", "scikit-learn", "numba")
_IF_PRESENT = ("cupy", "faiss", "dask", "nvidia-ml-py", "nvidia-cuda-nvrtc", "nvidia-cuda-runtime")


def run(args: Namespace) -> int:
    """Print the report. The status is 1 if a backend that is present, or was asked for, fails."""
    _show("Python", f"{platform.python_version()} on {platform.platform()}")
    _show("CPU", f"{usable_threads()} threads, {_gigabytes(psutil.virtual_memory().total)}")
    for name, version in _versions():
        _show(name, version)

    has_gpu = args.backend in (None, "cuda") and _show_devices()
    if args.backend == "cuda" and not has_gpu:
        return 1
    if args.backend:
        checks = [(args.backend, "native")]
    else:
        backends = ["cpu"] if find_spec("numba") else []
        if has_gpu:
            backends.append("cuda")
        checks = [(backend, "native") for backend in backends]
        if find_spec("faiss"):
            checks += [(backend, "faiss") for backend in ["numpy", *backends]]

    print("\nSmall problems, against the NumPy backend:")
    failed = False
    for backend, edges in checks or [("numpy", "native")]:
        fault = Engine(backend, edges).find_fault()
        failed |= fault is not None
        verdict = "ok" if fault is None else f"FAILED: {fault}"
        if (backend, edges, fault) == ("cuda", "faiss", None):
            verdict += f" (FAISS on the {'GPU' if _faiss.works_on_device() else 'CPU'})"
        _show(f"{backend}, {edges} edges", verdict)
    if not failed and ("cpu", "native") in checks:
        _show("compiled kernels", "filling the cache, which takes a minute or two the first time")
        host.warm_cache()
    return int(failed)


def _show_devices() -> bool:
    """List the GPUs, or say why there is none to use. Returns whether there is one."""
    try:
        _runtime.require_device()
        for name, facts in _devices():
            _show(name, facts)
    except (ImportError, OSError, RuntimeError) as error:
        _show("GPU", f"not usable. {error}")
        return False
    return True


def _show(name: str, text: str) -> None:
    print(f"{name:<25} {text}", flush=True)  # a crash in a driver must not take the report with it


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:.1f} GB"


def _versions() -> list[tuple[str, str]]:
    """Every build of CuPy and FAISS is listed, since two of either overwrite one another."""
    found = {(d.name or "").lower().replace("_", "-"): d.version for d in metadata.distributions()}
    extras = sorted(name for name in found if name.startswith(_IF_PRESENT))
    return [(name, found.get(name, "not installed")) for name in (*_ALWAYS, *extras)]


def _devices() -> Iterator[tuple[str, str]]:
    cuda = cupy().cuda
    driver, runtime = (
        f"{version // 1000}.{version % 1000 // 10}"
        for version in (cuda.runtime.driverGetVersion(), cuda.runtime.runtimeGetVersion())
    )
    yield "CUDA", f"driver {driver}, runtime {runtime}"
    current = device_number()
    for number in range(cuda.runtime.getDeviceCount()):
        facts = cuda.runtime.getDeviceProperties(number)
        text = f"{facts['name'].decode()}, sm_{facts['major']}{facts['minor']}"
        text += f", {_gigabytes(facts['totalGlobalMem'])}"
        if number == current:  # asking another device would start a context on it
            memory = _memory.device_memory()
            text += f", {_gigabytes(memory.free)} free by {memory.source} (checked below)"
        yield f"GPU {number}", text
