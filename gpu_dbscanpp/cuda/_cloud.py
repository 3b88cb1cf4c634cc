"""Points on the device, put in spatial order. The tuples mirror the structs in common.cuh."""

import math
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda._runtime import POINTS

LEAF_SHIFT = 5
"""A leaf of the tree holds 2**LEAF_SHIFT slots."""

_FLOAT_MAX = np.finfo(np.float32).max
_COARSE_SHIFT = 10


class Points(NamedTuple):
    narrow: Array | None
    wide: Array | None
    width: int

    @classmethod
    def of(cls, array: Array) -> "Points":
        width = array.shape[1]
        return cls(array, None, width) if array.dtype == np.float32 else cls(None, array, width)


class Cloud(NamedTuple):
    points: Points
    rows: Array
    shadows: Array
    scale: float
    rounded: bool


class Queries(NamedTuple):
    cloud: Cloud
    slots: Array | None
    first: int
    last: int

    @classmethod
    def of(cls, cloud: Cloud, slots: Array | None = None) -> "Queries":
        return cls(cloud, slots, 0, len(cloud.rows if slots is None else slots))


class Frame(NamedTuple):
    """The origin and unit of the float32 shadows. They decide how much a filter settles."""

    centre: Array
    scale: float
    identity: bool

    @classmethod
    def fitting(cls, array: Array) -> "Frame":
        """Float32 points are their own shadows; others are centred and scaled by medians."""
        n, width = array.shape
        if array.dtype == np.float32:
            return cls(cupy().zeros(width, np.float64), 1.0, True)
        probe = to_host(array[:: max(1, n // 63)])
        centre = np.median(probe, axis=0)
        spread = np.abs(probe - centre).max(axis=1)
        exponent = math.frexp(np.median(spread[spread > 0]))[1] if spread.any() else 0
        return cls(upload(centre), math.ldexp(1.0, -max(exponent, -1000)), False)


def make_cloud(array: Array, frame: Frame, stride: int | None) -> Cloud:
    """Order `array`. Shadows go by slot in `stride` columns or, if that is None, by row."""
    points, rows = Points.of(array), spatial_order(array)
    rounded = not (frame.identity and array.dtype == np.float32)
    shadows = array
    if stride or rounded:
        shadows = cupy().empty((len(array), stride or points.width), np.float32)
        cast_shadows(points, rows if stride else None, frame.centre, frame.scale, shadows)
    return Cloud(points, rows, shadows, frame.scale, rounded)


def cast_shadows(
    points: Points,
    rows: Array | None,
    centre: Array,
    scale: float,
    out: Array,
    limit: np.float32 = _FLOAT_MAX,
) -> None:
    """Fill `out` with (x - centre)·scale for `rows` (None: all), clipped at ±`limit`."""
    POINTS.launch("cast_shadows", out.size, points, rows, *out.shape, centre, scale, limit, out)


def spatial_order(array: Array) -> Array:
    """The row of each slot, such that every aligned run of 2**k slots is a node of a KD-tree.

    One sort splits all the nodes of a level. Unlike a Morton order, this does not degrade with
    outliers, uneven density or more than a few columns.
    """
    cp = cupy()
    points, n = Points.of(array), len(array)
    rows = cp.arange(n, dtype=np.int32)
    shift = bits = (n - 1).bit_length()
    while shift > LEAF_SHIFT:
        nodes = -(-n >> shift)
        widest, keys = cp.zeros(nodes, np.uint64), cp.empty(n, np.uint64)
        POINTS.launch("choose_axes", nodes * points.width, points, rows, n, shift, widest)
        POINTS.launch("make_keys", n, points, rows, n, shift, bits, widest, keys)
        keys.sort()
        unsorted, rows = rows, cp.empty(n, np.int32)
        POINTS.launch("follow_keys", n, keys, unsorted, n, shift, rows)
        del keys, unsorted
        # In few columns a large node is cut in four at once; later cuts mend the shape.
        shift -= 2 if shift > _COARSE_SHIFT and points.width <= 4 else 1
    return rows


def slots_of_rows(cloud: Cloud) -> Array:
    """The inverse of `cloud.rows`."""
    cp = cupy()
    slots = cp.empty(len(cloud.rows), np.int32)
    slots[cloud.rows] = cp.arange(len(slots), dtype=np.int32)
    return slots
