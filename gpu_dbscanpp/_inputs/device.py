"""Arrays that live on a GPU: recognising them and moving them. CuPy loads only if there is one."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from gpu_dbscanpp._algorithm.protocol import Array

T = TypeVar("T")

_ALLOCATION_FAILED = 2  # the status in both the runtime and the driver
_FULL = ("out of memory", "memory allocation error")
_DLPACK_CUDA = (2, 13)  # device memory, managed memory
_INSTALL = (
    'Run `pip install ".[cuda13]"` in a clone of gpu-dbscanpp, or ".[cuda12]" if `nvidia-smi` '
    "shows CUDA 12 or the GPU is older than Turing (V100, P100, GTX 10xx)."
)


def cupy() -> Any:
    """The CuPy module."""
    try:
        return _import_cupy()
    except ImportError as error:
        state = "is not installed" if error.name == "cupy" else f"fails to load ({error})"
        raise ImportError(f"The CUDA backend needs CuPy, which {state}. {_INSTALL}") from error


def _import_cupy() -> Any:
    import cupy

    return cupy


def device_number() -> int:
    return int(cupy().cuda.Device().id)


def is_out_of_memory(error: BaseException) -> bool:
    """CuPy, Thrust, the CUDA runtime, PyTorch, FAISS and cuVS each report it in their own way."""
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError)
        and (
            getattr(error, "status", None) == _ALLOCATION_FAILED
            or any(words in str(error).lower() for words in _FULL)
        )
    )


def or_else(on_device: Callable[[], T], on_host: Callable[[], T]) -> T:
    """The result of `on_device` or, if that runs out of GPU memory, of `on_host`."""
    try:
        return on_device()
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
    return on_host()  # out here the traceback is gone, and with it the arrays of the attempt


def where_it_fits(function: Callable[..., T], *arrays: Array) -> T:
    """`function(*arrays)`: on the current GPU if the first is on one and memory allows."""

    def on_host() -> T:
        return function(*map(to_host, arrays))

    if not is_device(arrays[0]):
        return on_host()
    return or_else(lambda: function(*map(upload, arrays)), on_host)


def is_device_frame(X: object) -> bool:
    """Whether `X` is a cuDF frame."""
    return hasattr(type(X), "to_cupy") and hasattr(X, "columns")


def is_device(X: Any) -> bool:
    """Whether `X` is in CUDA memory, by DLPack or by the CUDA array interface."""
    if hasattr(X, "columns"):  # a frame would look the names up among its columns
        return False
    if hasattr(X, "__dlpack_device__"):
        try:
            return X.__dlpack_device__()[0] in _DLPACK_CUDA
        except (BufferError, TypeError):  # a type that DLPack lacks
            pass
    return hasattr(X, "__cuda_array_interface__")


def as_cupy(X: Any) -> Array:
    """A CuPy view of a device array, on the device where that is. Anything else as it is."""
    if not is_device(X):
        return X
    cp, X = cupy(), _without_bfloat16(X)
    if isinstance(X, cp.ndarray):
        return X
    if getattr(X, "requires_grad", False):  # PyTorch exports no such tensor
        X = X.detach()
    if not hasattr(X, "__dlpack__"):
        return cp.asarray(X)
    # DLPack comes first because it always orders the producer's stream before ours.
    with cp.cuda.Device(X.__dlpack_device__()[1]):
        return cp.from_dlpack(X)


def _without_bfloat16(X: Any) -> Any:
    """Neither NumPy nor CuPy has that type of its own, and float32 holds each of its values."""
    if hasattr(X, "columns") or not str(getattr(X, "dtype", "")).endswith("bfloat16"):
        return X
    return X.float() if hasattr(X, "float") else X.astype(np.float32)


def to_host(X: Any) -> Any:
    """Copy GPU data to NumPy, SciPy or pandas, and make bfloat16 float32. Leave all else as is."""
    if type(X).__module__.startswith("cupyx.scipy.sparse"):
        return X.get()
    if is_device_frame(X):
        return X.to_pandas()
    if not is_device(X):
        return _without_bfloat16(X)
    if hasattr(X, "cpu"):  # PyTorch, which then converts on the host and needs no GPU memory
        return np.asarray(_without_bfloat16(X.detach().cpu()))
    return _download(X if hasattr(X, "get") else as_cupy(X))


def _download(array: Array) -> np.ndarray:
    def in_halves() -> np.ndarray:
        if len(array) < 2:
            raise MemoryError(
                "The GPU is too full even to copy out one row of an array that is not contiguous. "
                "Free some of its memory."
            )
        middle = len(array) // 2
        return np.concatenate([_download(array[:middle]), _download(array[middle:])])

    # `get` takes the current device's stream, which another device's work is not ordered with.
    with getattr(array, "device", nullcontext()):
        return _without_bfloat16(or_else(array.get, in_halves))  # strides cost a copy on the GPU


def upload(array: Array, dtype: DTypeLike | None = None) -> Array:
    """A NumPy or CuPy array, C-contiguous on the current device. It may share memory."""
    cp = cupy()
    if isinstance(array, cp.ndarray) and array.device.id == device_number():
        return cp.ascontiguousarray(array, dtype)
    host = np.ascontiguousarray(to_host(array), dtype)
    out = cp.empty(host.shape, host.dtype)
    if host.size:
        out.set(host)  # cupy.asarray would first copy all of it to pinned host memory
    return out


def like(array: Array, other: object) -> Array:
    """`array` on the current GPU if `other` is a device array, else on the host."""
    return upload(array) if is_device(other) else to_host(array)


def arange_like(size: int, other: Array) -> Array:
    """The int64 numbers below `size`, where `other` is if they fit there."""
    on_host = partial(np.arange, size, dtype=np.int64)
    if not is_device(other):
        return on_host()
    with other.device:
        return or_else(lambda: cupy().arange(size, dtype=np.int64), on_host)


def take(array: Array, rows: Array) -> Array:
    """`array[rows]`, on the current GPU if `array` is on one and memory allows."""
    return where_it_fits(lambda whole, some: whole[some], array, rows)
