"""Arrays that live on a GPU: recognising them and moving them. CuPy loads only if there is one."""

from typing import Any

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array

_DLPACK_CUDA = (2, 13)  # device memory, managed memory
_INSTALL = (
    'Run `pip install ".[cuda13]"` in a clone of gpu-dbscanpp, or ".[cuda12]" if `nvidia-smi` '
    "shows CUDA 12."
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
    cp = cupy()
    if isinstance(X, cp.ndarray):
        return X
    if getattr(X, "requires_grad", False):  # PyTorch exports no such tensor
        X = X.detach()
    if not hasattr(X, "__dlpack__"):
        return cp.asarray(X)
    # DLPack comes first because it always orders the producer's stream before ours.
    with cp.cuda.Device(X.__dlpack_device__()[1]):
        return cp.from_dlpack(X)


def to_host(X: Any) -> Any:
    """A device array or sparse matrix as NumPy's or SciPy's; anything else as it is."""
    if is_device(X):
        return (X if hasattr(X, "get") else as_cupy(X)).get()
    return X.get() if type(X).__module__.startswith("cupyx.scipy.sparse") else X


def upload(array: Array, dtype: Any = None) -> Array:
    """A NumPy or CuPy array, C-contiguous on the current device. It may share memory."""
    cp = cupy()
    if isinstance(array, cp.ndarray) and array.device.id == device_number():
        return cp.ascontiguousarray(array, dtype)
    host = np.ascontiguousarray(to_host(array), dtype)
    out = cp.empty(host.shape, host.dtype)
    if host.size:
        out.set(host)  # cupy.asarray would first copy all of it to pinned host memory
    return out


def like(array: Array, other: Any) -> Array:
    """`array` on the current GPU if `other` is a device array, else on the host."""
    return upload(array) if is_device(other) else to_host(array)


def take(array: Array, rows: Array) -> Array:
    """`array[rows]`, on the host or the current GPU as `array` is."""
    return like(array, array)[like(rows, array)]
