"""The few operations on 1-D device arrays that a fit needs.

CuPy has them all, but compiles a kernel for each operation and type on its first use, and those
compiles together take longer than ours. Types are of 4 or 8 bytes, and only integers are converted.
"""

import numpy as np
from numpy.typing import DTypeLike

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy
from gpu_dbscanpp.cuda._runtime import POINTS, Struct


class Words(Struct):
    values: Array | None
    wide: bool

    @classmethod
    def of(cls, array: Array | None) -> "Words":
        if array is None:
            return cls(None, False)
        return cls(array.view(np.int32), array.dtype.itemsize == 8)


def fill(array: Array, value: float, step: int = 0) -> Array:
    """`value`, and for integers `step` more in each next place."""
    bits = np.array(value, array.dtype).view(f"i{array.dtype.itemsize}").item()
    POINTS.launch("fill_words", len(array), Words.of(array), len(array), bits, step)
    return array


def full(size: int, value: float, dtype: DTypeLike) -> Array:
    return fill(cupy().empty(size, dtype), value)


def arange(size: int) -> Array:
    return fill(cupy().empty(size, np.int32), 0, 1)


def gather(
    source: Array, index: Array | None = None, dtype: DTypeLike | None = None, stride: int = 1
) -> Array:
    """A copy of `source[::stride][index]`, or with no index of all of that."""
    size = -(-len(source) // stride) if index is None else len(index)
    out = cupy().empty(size, source.dtype if dtype is None else dtype)
    POINTS.launch("move_words", size, *map(Words.of, (out, None, source, index)), stride, size)
    return out


def scatter(out: Array, places: Array | None, source: Array) -> None:
    """`out[places] = source`, for distinct places. None is all of `out`."""
    size = len(source)
    POINTS.launch("move_words", size, *map(Words.of, (out, places, source, None)), 1, size)


def concatenate(arrays: list[Array]) -> Array:
    out, start = cupy().empty(sum(map(len, arrays)), arrays[0].dtype), 0
    for array in arrays:
        scatter(out[start : (start := start + len(array))], None, array)
    return out


def sort(array: Array) -> Array:
    """Sorts in place."""
    if len(array) > 1:
        array.sort()
    return array
