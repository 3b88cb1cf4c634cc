"""Points on the device, stored leaf by leaf. point_set.cuh describes the fields of each struct."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gpu_dbscanpp._algorithm import window as on_host
from gpu_dbscanpp._algorithm.axes import rounding_error, sum_error
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda._arrays import gather
from gpu_dbscanpp.cuda._memory import likely_free_bytes
from gpu_dbscanpp.cuda._order import spatial_order
from gpu_dbscanpp.cuda._points import with_columns
from gpu_dbscanpp.cuda._runtime import (
    LEAF,
    LOW_DIM,
    POINTS,
    Points,
    Struct,
    padded_width,
    start_compiling,
)

UNIT = 2.0**-24
"""The unit roundoff of float32."""
_LANES = np.arange(LEAF)
_FLOAT_MAX = np.finfo(np.float32).max


@dataclass(frozen=True, eq=False)
class Scaling(Struct):
    centre: Array | None
    scale: float
    rel_error: float
    rounding_error: float
    abs_error: float

    @classmethod
    def fit(cls, array: Array) -> "Scaling":
        """Float32 points are used as they are; float64 ones are centred and scaled by medians."""
        n, width = array.shape
        centre, scale = None, 1.0
        if array.dtype != np.float32:
            sample = to_host(array[:: max(1, n // 63)])
            middle = np.median(sample, axis=0)
            spread = np.abs(sample - middle).max(axis=1)
            exponent = math.frexp(np.median(spread[spread > 0]))[1] if spread.any() else 0
            centre, scale = upload(middle), math.ldexp(1.0, -max(exponent, -1000))
        # Underflow: in float32, and in the squares of the exact distance.
        abs_error = width * 2.0**-60 + math.sqrt(width) * 2.0**-536 * scale
        return cls(centre, scale, sum_error(width, UNIT), 0.0, abs_error)

    def on_host(self, rows: np.ndarray) -> np.ndarray:
        """About what the device makes of these fitted rows."""
        if self.centre is None:
            return rows
        with np.errstate(over="ignore"):
            return ((rows - to_host(self.centre)) * self.scale).clip(-_FLOAT_MAX, _FLOAT_MAX)

    def applied_to(self, array: Array) -> "Scaling":
        """This scaling for `array`, whose float type may differ from that of the fitted points."""
        if self.centre is None and array.dtype == np.float32:
            return self
        centre = cupy().zeros(array.shape[1], np.float64) if self.centre is None else self.centre
        return replace(self, centre=centre, rounding_error=2 * rounding_error(UNIT))


@dataclass(frozen=True, eq=False)
class Projection(Struct):
    floats: Array | None = None
    norms: Array | None = None
    codes: Array | None = None
    code_offsets: Array | None = None
    code_errors: Array | None = None
    max_code_error: Array | None = None
    chunks: int = 0
    scale: float = 0.0
    code_step: float = 0.0
    rotation_error: float = 0.0

    def with_empty_codes(self, leaves: int, chunks: int) -> "Projection":
        codes, offsets = (cupy().empty(leaves * LEAF * size, np.int32) for size in (8 * chunks, 1))
        return replace(self, codes=codes, code_offsets=offsets, chunks=chunks)


@dataclass(frozen=True, eq=False)
class Window(Struct):
    times: Array | None = None
    reach: float = 0.0


_NO_WINDOW = Window()


@dataclass(frozen=True, eq=False)
class PointSet(Struct):
    points: Points
    rows: Array
    slots: Array | None
    members: Array
    coords: Array
    size: int
    scaling: Scaling
    projection: Projection
    window: Window = _NO_WINDOW

    @property
    def leaves(self) -> int:
        return len(self.members)


class Layout:
    """How the points of one index, and the queries to it, are stored and searched.

    This class is for low-dimensional data, which needs no projection. `ProjectedLayout` extends it.
    """

    pack_below = 1 / 4
    """A subset of less than this share of the points is searched faster in leaves of its own."""
    has_codes = False
    leaf_cost = 20
    """The most that comparing two leaves costs, in box tests."""

    def __init__(self, array: Array, window: on_host.Window | None = None) -> None:
        """With a `window`, only the points of `array` can be built."""
        module, self._window = LOW_DIM[cast(int, padded_width(array.shape[1]))], window
        self.module = module._replace(timed=window is not None)
        start_compiling(POINTS, self.module)
        self._scaling = Scaling.fit(array)

    def build(self, array: Array) -> tuple[PointSet, Array]:
        """The set of all these points, which may be on the host, and the slot of each row."""
        scaling = self._scaling.applied_to(array := upload(array))
        return self._build(array, array, scaling.centre, scaling, Projection())

    def pack(self, full_set: PointSet, slots: Array) -> PointSet:
        """Some `slots` of a set, in leaves of their own. NONE leaves a position empty."""
        n, projection = len(slots), full_set.projection
        coords, members = self._empty_leaves(n)
        if projection.chunks:
            projection = projection.with_empty_codes(len(members), projection.chunks)
        outputs = (coords, members, projection.codes, projection.code_offsets)
        self.module.launch("pack_leaves", n, full_set, slots, n, *outputs)
        packed = replace(full_set, slots=slots, members=members, coords=coords, size=n)
        return replace(packed, projection=projection)

    def visit_limits(self, leaves: int) -> list[int]:
        """The most nodes that a first traversal visits, and any others that precede a sweep."""
        return [1 << 11]

    def nearest_dist_sq(self, targets: int) -> float:
        """The typical d² from a row to the nearest of this many, if `chunks` depends on it."""
        return 0.0

    def chunks(self, radius_sq: float, targets: int, compared: int | None = None) -> int:
        """How many chunks of 32 axes the int8 codes should have, for such a search.

        A query is `compared` with so many of the targets, the nearest among them; None is all.
        """
        return 0

    def for_search(
        self, full_set: PointSet, radius_sq: float, targets: int, compared: int | None = None
    ) -> PointSet:
        """`full_set` with longer codes, if that suits such a search. They affect only speed."""
        chunks = self.chunks(radius_sq, targets, compared)
        if chunks > max(1, full_set.projection.chunks):  # leave memory for packed copies of them
            chunks = max(1, min(chunks, likely_free_bytes() // (4 * 32 * full_set.size)))
        return self.with_codes(full_set, chunks)

    def with_codes(self, full_set: PointSet, chunks: int) -> PointSet:
        """`full_set`, with codes of at least that many chunks."""
        return full_set

    def _build(
        self, array: Array, source: Array, centre: Array | None, scaling: Scaling, more: Projection
    ) -> tuple[PointSet, Array]:
        """`build`, with `coords` from `source`, which is scaled if given `centre`."""
        ordered = source
        if window := self._window:  # the tree is split in time too
            keys = window.keys(scaling.scale * more.scale if self.has_codes else 1.0)
            ordered = with_columns(source, keys.astype(source.dtype)[:, None])
        (rows, slots), n = spatial_order(ordered), len(array)
        times = Window(gather(upload(window.times), rows), window.reach) if window else _NO_WINDOW
        coords, members = self._empty_leaves(n)
        arguments = (Points.of(source), rows, n, centre, scaling.scale, coords, members)
        self.module.launch("fill_leaves", n, *arguments)
        return PointSet(
            Points.of(array), rows, None, members, coords, n, scaling, more, times
        ), slots

    def _empty_leaves(self, n: int) -> tuple[Array, Array]:
        cp, leaves = cupy(), -(-n // LEAF)
        return cp.empty(leaves * LEAF * self.module.dims, np.float32), cp.empty(leaves, np.uint32)


def to_float32(
    points: Points, rows: Array | None, centre: Array, scale: float, limit: np.float32 = _FLOAT_MAX
) -> Array:
    """(x - centre)·scale for `rows` (None: all), clipped at ±`limit`."""
    out = cupy().empty((len(points.array if rows is None else rows), points.width), np.float32)
    POINTS.launch("cast_floats", out.size, points, rows, len(out), centre, scale, limit, out)
    return out
