"""Arrays that live on a GPU: recognising them and moving them. CuPy loads only if there is one."""

import warnings
from typing import Any

import numpy as np

from gpu_dbscanpp._host import on_host
from gpu_dbscanpp._protocol import Array, Index
from gpu_dbscanpp.cuda import _runtime

_DLPACK_CUDA = (2, 13)  # device memory, managed memory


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
    cp = _runtime.cupy()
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
    """A device array as NumPy's; anything else as it is."""
    return on_host(as_cupy(X))


def like(array: Array, other: Any) -> Array:
    """`array` on the current GPU if `other` is a device array, else on the host."""
    return _runtime.upload(array) if is_device(other) else to_host(array)


def take(array: Array, rows: Array) -> Array:
    """`array[rows]`, on the host or the current GPU as `array` is."""
    array, rows = like(array, array), like(rows, array)
    return array.take(rows, axis=0) if isinstance(array, np.ndarray) else array[rows]


def hand_to(index: Index, array: Array) -> Array:
    """`array`, where `index` can read it."""
    return array if index.name == "cuda" else to_host(array)


def take_from(index: Index, array: Array, device: bool) -> Array:
    """A result of `index`: on the host, unless the caller's data is on the `device`."""
    return array if device else index.to_host(array)


def to_device(results: dict[str, Any]) -> dict[str, Any]:
    """`results` with each dense array as CuPy's, if there is room for all."""
    try:
        return {
            name: _runtime.upload(value) if isinstance(value, np.ndarray) else value
            for name, value in results.items()
        }
    except MemoryError:
        warnings.warn(
            "The GPU has no room for the results, so they are NumPy arrays. Free some of its "
            "memory to get CuPy arrays.",
            RuntimeWarning,
            stacklevel=3,
        )
        return {name: to_host(value) for name, value in results.items()}
