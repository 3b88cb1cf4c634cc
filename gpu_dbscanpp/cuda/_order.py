"""Sorts rows into spatial order, so that each leaf is a compact cell. See order.cu."""

from dataclasses import replace

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy
from gpu_dbscanpp.cuda._runtime import LEAF, POINTS, Points, Struct

_LEAF_SHIFT, _CELL_SHIFT, _CELL_THREADS = 5, 10, 256


class Keys(Struct):
    values: Array | None
    n: int
    bits: int
    identity: bool


def spatial_order(array: Array) -> tuple[Array, Array]:
    """The row of each slot and the slot of each row, as in a balanced KD-tree.

    Unlike a Morton order, this does not degrade with outliers, uneven density or more columns.
    """
    cp, points, n = cupy(), Points.of(array), len(array)
    shift = (n - 1).bit_length()
    keys = Keys(cp.empty(n, np.uint64) if shift > _CELL_SHIFT else None, n, shift, True)
    columns = points.width
    while keys.values is not None and shift > _CELL_SHIFT:
        cells = -(-n >> shift)
        axes = cp.empty(2 * cells, np.int32)
        POINTS.launch("choose_axes", cells * LEAF, points, keys, shift, axes)
        POINTS.launch("make_keys", n, points, keys, shift, axes)
        keys.values.sort()
        keys = replace(keys, identity=False)
        # One sort makes all the splits along one column: an even share of those that are left.
        shift -= -(-(shift - _LEAF_SHIFT) // columns)
        columns -= 1
    rows, slots = cp.empty(n, np.int32), cp.empty(n, np.int32)
    threads = -(-n >> _CELL_SHIFT) * _CELL_THREADS
    POINTS.launch("finish_order", threads, points, keys, rows, slots, threads=_CELL_THREADS)
    return rows, slots
