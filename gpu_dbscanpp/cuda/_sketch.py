"""Wide data: the host side of sketch.cu."""

from dataclasses import dataclass, replace

import numpy as np

from gpu_dbscanpp._algorithm.axes import CLAMP, Axes, probe_rows
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda._cloud import (
    UNIT,
    Cloud,
    Frame,
    Sketch,
    cast_floats,
    lay_out,
    with_room_for_codes,
)
from gpu_dbscanpp.cuda._runtime import LEAF, WALK_THREADS, WIDE, Points, Struct

_CHUNK = 32
"""Axes in one product of the tensor cores."""


@dataclass(frozen=True, eq=False)
class Turn(Struct):
    centre: Array
    basis: Array
    width: int
    units: float
    limit: float = CLAMP


class Wide:
    """A `Layout` for many columns: shadows are the first principal axes, and codes the next too."""

    module = WIDE
    packing = 0.9

    def __init__(self, array: Array) -> None:
        n, self._width = array.shape
        self._frame = Frame.fitting(array)
        self.leaf_cost = 4 + 2 * self._width
        rows, frame = probe_rows(n), self._frame.of(array)
        parts = np.array_split(rows, -(-8 * len(rows) // n))  # none is over an eighth of the data
        probe = [to_host(_floats(array[upload(part)], frame)) for part in parts if len(part)]
        self._axes = axes = Axes(np.concatenate(probe))
        self._units = min(max(axes.scale, 2.0**-100), 2.0**100)  # as float32 can hold it
        self._step = axes.code_step()

    def lay(self, array: Array) -> tuple[Cloud, Array]:
        cp, n, frame = cupy(), len(array), self._frame.of(array)
        floats, lengths = _floats(array, frame), cp.empty(2 * n, np.float32)
        leading = cp.empty((n, WIDE.width), np.float32)
        arguments = (floats, n, self._turn(1), leading, lengths)
        WIDE.launch("turn_rows", n, *arguments, threads=WALK_THREADS)
        sketch = Sketch(floats, lengths, units=self._units, step=self._step)
        return lay_out(WIDE, array, leading, None, frame, sketch)

    def visits(self, leaves: int) -> list[int]:
        """Where boxes prune nothing these walks are wasted, so each is a small part of the tree."""
        return [
            visits for visits, part in [(24, 5), (512, 32), (8192, 64)] if visits * part < leaves
        ]

    def spacing(self, targets: int) -> float:
        scale = self._frame.scale
        return self._axes.spacing(targets) / scale / scale if self._width > _CHUNK else 0.0

    def chunks(self, radius_sq: float, targets: int) -> int:
        if self._width <= _CHUNK:
            return 1
        radius_sq = radius_sq * self._frame.scale * self._frame.scale
        # In pair-axes of the tensor cores, from counted work: a survivor takes about 120
        # instructions and one read of its row, and a row's axis takes 22 for each column.
        survivor = (60_000 + 800 * self._width) * targets / (targets + 22 * self._width)
        return self._axes.depth(radius_sq, _CHUNK, survivor, self._step) // _CHUNK

    def encoded(self, whole: Cloud, chunks: int) -> Cloud:
        if chunks <= whole.sketch.chunks:
            return whole
        cp, size = cupy(), whole.leaves * LEAF
        sketch = replace(
            with_room_for_codes(whole.sketch, whole.leaves, chunks),
            errors=cp.empty(size, np.float32),
            worst=cp.zeros(1, np.int32),
            turn=self._axes.rotation_error(min(chunks * _CHUNK, self._width), UNIT),
        )
        whole = replace(whole, sketch=sketch)
        outputs = (sketch.codes, sketch.halves, sketch.errors, sketch.worst)
        WIDE.launch(
            "encode_leaves", size, whole, self._turn(chunks), *outputs, threads=WALK_THREADS
        )
        return whole

    def _turn(self, chunks: int) -> Turn:
        basis = np.zeros((chunks * _CHUNK, self._width), np.float32)
        axes = self._axes.basis[:, : len(basis)].T
        basis[: len(axes)] = axes
        return Turn(upload(self._axes.centre, np.float32), upload(basis), self._width, self._units)


def _floats(array: Array, frame: Frame) -> Array:
    if frame.centre is None:
        return array
    out = cupy().empty(array.shape, np.float32)
    cast_floats(Points.of(array), None, frame.centre, frame.scale, out)
    return out
