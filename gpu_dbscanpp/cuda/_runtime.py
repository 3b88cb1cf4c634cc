"""Finding a device, and compiling and launching kernels.

Everything runs on CuPy's current device and stream.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cache, cached_property
from importlib.resources import files
from types import ModuleType
from typing import NamedTuple, dataclass_transform

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy, device_number

NONE = 2**31 - 1
"""The kernels' marker for no slot, row or cluster."""

LEAF = 32
THREADS = 128
"""In a block of the kernels that declare launch bounds: `THREADS` in the CUDA source."""

_NO_DEVICE = 100  # cudaErrorNoDevice
_OLD_DRIVER = (34, 35)  # cudaErrorStubLibrary, cudaErrorInsufficientDriver
_WORDS: dict[object, str] = {int: "i8", bool: "i8", float: "f8"}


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


def require_support() -> None:
    """Raise an error that says what to install, if this CuPy cannot be trusted with this GPU."""
    cp = cupy()
    if tuple(map(int, cp.__version__.split(".")[:2])) < (14, 1):
        raise RuntimeError(
            f"The CUDA backend needs CuPy 14.1 or later, not {cp.__version__}, whose sort gives "
            "wrong results when memory runs out. Upgrade CuPy, or use backend='cpu'."
        )
    architecture = int(cp.cuda.Device().compute_capability)
    if architecture < 75 and cp.cuda.runtime.runtimeGetVersion() >= 13000:
        raise RuntimeError(
            f"CUDA 13 cannot compile for this GPU (sm_{architecture}), whatever `nvidia-smi` "
            'shows. Uninstall cupy-cuda13x and run `pip install ".[cuda12]"` in a clone of '
            "gpu-dbscanpp, or use backend='cpu'."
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


class Card(NamedTuple):
    """What the size of a launch depends on."""

    multiprocessors: int
    has_tensor_cores: bool
    """For int8."""

    @staticmethod
    def of() -> "Card":
        """Of the current device."""
        return _card(cupy(), device_number())


@cache
def _card(cp: ModuleType, device: int) -> Card:
    found = cp.cuda.Device()
    return Card(found.attributes["MultiProcessorCount"], int(found.compute_capability) >= 75)


def wait() -> None:
    """Block until the current stream is idle."""
    cupy().cuda.get_current_stream().synchronize()


@dataclass(frozen=True, eq=False)
@dataclass_transform(frozen_default=True)
class Struct:
    """A subclass is a frozen dataclass that mirrors a struct of the kernels, word for word.

    An int or a bool is a long long, a float a double, and any other field a pointer or a struct.
    """

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    @cached_property
    def _words(self) -> tuple[float, ...]:
        words: list[float] = []
        for name in self.__dataclass_fields__:
            value = getattr(self, name)
            if isinstance(value, Struct):
                words += value._words
            else:
                words.append(value if isinstance(value, int | float) else _address(value))
        return tuple(words)

    @cached_property
    def packed(self) -> np.ndarray:
        """CuPy passes a NumPy array of one element by value. The fields keep its memory alive."""
        return np.array([self._words], _layout(type(self)))


def _address(array: Array | None) -> int:
    return 0 if array is None else int(array.data.ptr)


def _flatten(kind: type[Struct], prefix: str = "") -> Iterator[tuple[str, str]]:
    for field in fields(kind):
        if isinstance(field.type, type) and issubclass(field.type, Struct):
            yield from _flatten(field.type, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, _WORDS.get(field.type, "u8")


_layout: Callable[[type], np.dtype] = cache(lambda kind: np.dtype(list(_flatten(kind))))


class Points(Struct):
    f32: Array | None
    f64: Array | None
    width: int

    @classmethod
    def of(cls, array: Array) -> "Points":
        width = array.shape[1]
        return cls(array, None, width) if array.dtype == np.float32 else cls(None, array, width)

    @property
    def array(self) -> Array:
        return self.f64 if self.f32 is None else self.f32


class Module(NamedTuple):
    """Files of `kernels/` that are compiled as one, and the DIMS to compile them for."""

    names: tuple[str, ...]
    dims: int = 0
    timed: bool = False
    """Whether searches test a radius in time. Fits without one never compile that."""

    @property
    def source(self) -> str:
        # Joined here because CuPy's disk cache would not notice a change in an #include.
        folder = files(__package__) / "kernels"
        parts = [f'#line 1 "{name}"\n{(folder / name).read_text("ascii")}' for name in self.names]
        high_dim = int("codes.cuh" in self.names)
        macros = {"DIMS": self.dims, "HIGH_DIM": high_dim, "TIMED": int(self.timed)}
        return "".join([*(f"#define {name} {value}\n" for name, value in macros.items()), *parts])

    def launch(self, kernel: str, items: int, *args: object, threads: int = 256) -> None:
        """Start at least `items` threads.

        A Python int is passed as a long long, a float as a double and None as a null pointer.
        """
        if items > 0:  # CuPy would launch an empty grid as one block
            function = _compiled(cupy(), device_number(), self, kernel)
            packed = tuple(arg.packed if isinstance(arg, Struct) else arg for arg in args)
            function((-(-items // threads),), (threads,), packed)


_TREE = ("common.cuh", "window.cuh", "point_set.cuh", "tree.cuh")
_SEARCH = ("sweep.cuh", "traversal.cuh", "survivors.cuh")
_STAGES = (*_SEARCH, "stages.cu", "kcenter.cu")
_PROJECTED = (*_TREE, "projection.cu", "codes.cuh", "high_dim.cuh")
POINTS = Module(("common.cuh", "arrays.cu", "points.cu", "order.cu", "subsets.cu", "components.cu"))
LOW_DIM = {dims: Module((*_TREE, "low_dim.cuh", *_STAGES), dims) for dims in (2, 3, 5, 8)}
HIGH_DIM = Module((*_PROJECTED, *_STAGES), 8)
CELLS = Module((*_PROJECTED, *_SEARCH, "cells.cu"), 8)
HIERARCHY = {
    module: Module((*module.names[: -len(_STAGES)], *_SEARCH, "hierarchy.cu"), module.dims)
    for module in (*LOW_DIM.values(), HIGH_DIM)
}
"""HDBSCAN's kernels, for the points of each of these modules. Other fits never compile them."""
WALKS = Module(("common.cuh", "walks.cu"))
PRODUCT = Module((*_TREE, "codes.cuh", "sweep.cuh", "product.cu"), 8)


def padded_width(width: int) -> int | None:
    """The DIMS of the module for points of this width; None if they are high-dimensional."""
    return min((dims for dims in LOW_DIM if dims >= width), default=None)


def start_compiling(*modules: Module) -> None:
    """Each takes a second or so the first time, and NVRTC can compile several at once."""
    for module in modules:
        _loading(cupy(), device_number(), module)


@cache
def _loading(cp: ModuleType, device: int, module: Module) -> threading.Thread:
    def compile_quietly() -> None:
        with suppress(Exception), cp.cuda.Device(device):  # the first launch raises it again
            cp.RawModule(code=module.source).compile()

    thread = threading.Thread(target=compile_quietly)
    thread.start()
    return thread


@cache
def _compiled(cp: ModuleType, device: int, module: Module, kernel: str) -> Callable[..., None]:
    _loading(cp, device, module).join()  # CuPy then finds the module in its cache
    return cp.RawModule(code=module.source).get_function(kernel)
