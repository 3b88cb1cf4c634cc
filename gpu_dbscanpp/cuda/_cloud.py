"""Points on the device, laid out in leaves. The structs mirror those of cloud.cuh."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gpu_dbscanpp._algorithm.axes import rounding_error, sum_error
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda._order import spatial_order
from gpu_dbscanpp.cuda._runtime import LEAF, NARROW, POINTS, Module, Points, Struct

UNIT = 2.0**-24
"""The unit roundoff of float32."""
_FLOAT_MAX = np.finfo(np.float32).max


@dataclass(frozen=True, eq=False)
class Frame(Struct):
    centre: Array | None
    scale: float
    relative: float
    rounding: float
    floor: float

    @classmethod
    def fitting(cls, array: Array) -> "Frame":
        """Float32 points are their own floats; others are centred and scaled by medians."""
        n, width = array.shape
        centre, scale = None, 1.0
        if array.dtype != np.float32:
            probe = to_host(array[:: max(1, n // 63)])
            middle = np.median(probe, axis=0)
            spread = np.abs(probe - middle).max(axis=1)
            exponent = math.frexp(np.median(spread[spread > 0]))[1] if spread.any() else 0
            centre, scale = upload(middle), math.ldexp(1.0, -max(exponent, -1000))
        # Underflow: in float32, and in the rule's own squares.
        floor = width * 2.0**-60 + math.sqrt(width) * 2.0**-536 * scale
        return cls(centre, scale, sum_error(width, UNIT), 0.0, floor)

    def of(self, array: Array) -> "Frame":
        """The frame for these points, which may be of another type than those that it fits."""
        if self.centre is None and array.dtype == np.float32:
            return self
        centre = cupy().zeros(array.shape[1], np.float64) if self.centre is None else self.centre
        return replace(self, centre=centre, rounding=2 * rounding_error(UNIT))


@dataclass(frozen=True, eq=False)
class Sketch(Struct):
    floats: Array | None = None
    lengths: Array | None = None
    codes: Array | None = None
    halves: Array | None = None
    errors: Array | None = None
    worst: Array | None = None
    chunks: int = 0
    units: float = 0.0
    step: float = 0.0
    turn: float = 0.0


@dataclass(frozen=True, eq=False)
class Cloud(Struct):
    points: Points
    rows: Array
    slots: Array | None
    members: Array
    shadows: Array
    size: int
    frame: Frame
    sketch: Sketch

    @property
    def leaves(self) -> int:
        return len(self.members)


class Layout(Protocol):
    """How the points of one index, and any that are looked up in it, are made into clouds."""

    module: Module
    packing: float
    """Below this share of a cloud's slots, a subset is searched faster in leaves of its own."""
    leaf_cost: int
    """The most that meeting one leaf costs, in box tests."""

    def lay(self, array: Array) -> tuple[Cloud, Array]:
        """The cloud of all these points, and the slot of each row."""

    def visits(self, leaves: int) -> list[int]:
        """The lengths of walk, rising, to try in a tree of this size before all its leaves are."""

    def spacing(self, targets: int) -> float:
        """About the d² from a row to the nearest of this many, if `chunks` depends on it."""

    def chunks(self, radius_sq: float, targets: int) -> int:
        """The length of code that suits a search within `radius_sq` among this many targets."""

    def encoded(self, whole: Cloud, chunks: int) -> Cloud:
        """`whole`, with codes at least that long."""


class Narrow:
    """A `Layout` for few columns: shadows are whole points, and there are no codes."""

    packing = 1 / 4
    leaf_cost = 20

    def __init__(self, array: Array) -> None:
        self.module = NARROW[min(width for width in NARROW if width >= array.shape[1])]
        self._frame = Frame.fitting(array)

    def lay(self, array: Array) -> tuple[Cloud, Array]:
        frame = self._frame.of(array)
        return lay_out(self.module, array, array, frame.centre, frame, Sketch())

    def visits(self, leaves: int) -> list[int]:
        return [1 << 11, 1 << 15]

    def spacing(self, targets: int) -> float:
        return 0.0

    def chunks(self, radius_sq: float, targets: int) -> int:
        return 0

    def encoded(self, whole: Cloud, chunks: int) -> Cloud:
        return whole


def lay_out(
    module: Module, array: Array, source: Array, centre: Array | None, frame: Frame, sketch: Sketch
) -> tuple[Cloud, Array]:
    """`Layout.lay`, with the order and the shadows from `source`: as it is, or around `centre`."""
    (rows, slots), n = spatial_order(source), len(array)
    shadows, members = _room(module, n)
    arguments = (Points.of(source), rows, n, centre, frame.scale, shadows, members)
    module.launch("cast_shadows", n, *arguments)
    return Cloud(Points.of(array), rows, None, members, shadows, n, frame, sketch), slots


def pack(module: Module, whole: Cloud, slots: Array) -> Cloud:
    """Some `slots` of a whole cloud, in leaves of their own. NONE leaves a hole."""
    n, sketch = len(slots), whole.sketch
    shadows, members = _room(module, n)
    if sketch.chunks:
        sketch = with_room_for_codes(sketch, len(members), sketch.chunks)
    module.launch("pack_leaves", n, whole, slots, n, shadows, members, sketch.codes, sketch.halves)
    return replace(whole, slots=slots, members=members, shadows=shadows, size=n, sketch=sketch)


def with_room_for_codes(sketch: Sketch, leaves: int, chunks: int) -> Sketch:
    codes, halves = (cupy().empty(leaves * LEAF * words, np.int32) for words in (8 * chunks, 1))
    return replace(sketch, codes=codes, halves=halves, chunks=chunks)


def _room(module: Module, n: int) -> tuple[Array, Array]:
    cp, leaves = cupy(), -(-n // LEAF)
    return cp.empty(leaves * LEAF * module.width, np.float32), cp.empty(leaves, np.uint32)


def cast_floats(
    points: Points,
    rows: Array | None,
    centre: Array,
    scale: float,
    out: Array,
    limit: np.float32 = _FLOAT_MAX,
) -> None:
    """Fill `out` with (x - centre)·scale for `rows` (None: all), clipped at ±`limit`."""
    POINTS.launch("cast_floats", out.size, points, rows, len(out), centre, scale, limit, out)
