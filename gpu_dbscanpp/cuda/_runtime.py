"""Finding a device, and compiling and launching kernels.

Everything runs on CuPy's current device and stream.
"""

import ctypes
import sys
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._inputs.device import cupy, device_number

NONE = 2**31 - 1
"""The kernels' marker for no slot, row or cluster."""

_NO_DEVICE = 100  # cudaErrorNoDevice
_OLD_DRIVER = (34, 35)  # cudaErrorStubLibrary, cudaErrorInsufficientDriver
_WORDS = {int: "i8", bool: "i8", float: "f8"}


def has_driver() -> bool:
    """Whether NVIDIA's driver library loads: much quicker to learn than importing CuPy."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def require_device() -> None:
    """Raise an error that names what is missing: CuPy, a driver or a device."""
    runtime = cupy().cuda.runtime
    try:
        if runtime.getDeviceCount() > 0:
            return
    except runtime.CUDARuntimeError as error:
        if error.status in _OLD_DRIVER:
            problem = "is too old for this CuPy" if has_driver() else "is not installed"
            raise RuntimeError(
                f"The CUDA backend needs an NVIDIA driver, which {problem}. Install a current one "
                "(in Docker, pass `--gpus all`) and check it with `nvidia-smi`, or use "
                "backend='cpu'."
            ) from error
        if error.status != _NO_DEVICE:
            raise RuntimeError(
                f"CUDA failed to start ({error}). Check the driver with `nvidia-smi`, or use "
                "backend='cpu'."
            ) from error
    raise RuntimeError(
        "The CUDA backend found a driver but no device. Check `nvidia-smi` and "
        "CUDA_VISIBLE_DEVICES, or use backend='cpu'."
    )


def has_device() -> bool:
    """Whether there is a GPU to try."""
    if not has_driver():
        return False
    try:
        require_device()
    except (ImportError, OSError, RuntimeError):
        return False
    return True


def wait() -> None:
    """Block until the current stream is idle."""
    cupy().cuda.get_current_stream().synchronize()


class Module(NamedTuple):
    """Files of `kernels/` that are compiled as one, and the WIDTH to compile them for."""

    names: tuple[str, ...]
    width: int | None = None

    @property
    def source(self) -> str:
        # Joined here because CuPy's disk cache would not notice a change in an #include.
        folder = files(__package__) / "kernels"
        parts = [f'#line 1 "{name}"\n{(folder / name).read_text("ascii")}' for name in self.names]
        return "".join(parts if self.width is None else [f"#define WIDTH {self.width}\n", *parts])

    def launch(self, kernel: str, items: int, *args: Any, threads: int = 256) -> None:
        """Start at least `items` threads.

        A Python int is passed as a long long, a float as a double, None as a null pointer and a
        named tuple as a struct of those.
        """
        if items > 0:  # CuPy would launch an empty grid as one block
            function = _compiled(cupy(), device_number(), self, kernel)
            function((-(-items // threads),), (threads,), tuple(map(_argument, args)))


POINTS = Module(("common.cuh", "points.cu"))
FOREST = Module(("common.cuh", "forest.cu"))
TILES = Module(("common.cuh", "probe.cuh", "tiles.cu", "stages.cu"))
TREES = {
    width: Module(("common.cuh", "probe.cuh", "tree.cu", "stages.cu"), width)
    for width in (2, 3, 4, 8, 16)
}


@cache
def _loaded(cp: Any, device: int, module: Module) -> Any:
    return cp.RawModule(code=module.source)


@cache
def _compiled(cp: Any, device: int, module: Module, kernel: str) -> Any:
    return _loaded(cp, device, module).get_function(kernel)


def _argument(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    # CuPy passes a NumPy array of one element by value.
    fields, words = zip(*_words(value, ""), strict=True)
    return np.array([words], list(fields))


def _words(record: Any, prefix: str) -> Iterator[tuple[tuple[str, str], Any]]:
    for name, value in zip(record._fields, record, strict=True):
        if isinstance(value, tuple):
            yield from _words(value, f"{prefix}{name}.")
        elif type(value) in _WORDS:
            yield (prefix + name, _WORDS[type(value)]), value
        else:
            yield (prefix + name, "u8"), 0 if value is None else value.data.ptr
