"""High-dimensional data: projection onto principal axes, and int8 codes. See projection.cu."""

from dataclasses import replace

import numpy as np

from gpu_dbscanpp._algorithm.axes import CLAMP, Axes, probe_rows
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._inputs.device import cupy, take, to_host, upload
from gpu_dbscanpp.cuda._point_set import UNIT, Layout, PointSet, Projection, Scaling, to_float32
from gpu_dbscanpp.cuda._runtime import (
    HIGH_DIM,
    LEAF,
    POINTS,
    PRODUCT,
    THREADS,
    Card,
    Points,
    Struct,
    start_compiling,
)

_CHUNK = 32
"""Axes in one product of the tensor cores."""
_LAUNCH_PRODUCTS = 1 << 32
"""Float32 multiply-adds for each multiprocessor in one launch: 50 ms at an A100's rate."""


class Rotation(Struct):
    centre: Array
    basis: Array
    width: int
    scale: float
    limit: float = CLAMP


class ProjectedLayout(Layout):
    """Boxes are on the first 8 principal axes, and int8 codes on as many axes as pay."""

    pack_below = 0.9
    has_codes = True

    def __init__(self, array: Array, window: Window | None = None) -> None:
        n, self._width = array.shape
        self.module, self._window = HIGH_DIM._replace(timed=window is not None), window
        self.leaf_cost = 4 + 2 * self._width
        start_compiling(self.module, POINTS)
        if window is None:
            start_compiling(PRODUCT)
        self._scaling = Scaling.fit(array)
        rows = probe_rows(n)
        parts = np.array_split(rows, -(-8 * len(rows) // n))  # none is over an eighth of the data
        sample = np.concatenate([to_host(take(array, part)) for part in parts])
        self._axes = axes = Axes(self._scaling.on_host(sample))
        self._scale = min(max(axes.scale, 2.0**-100), 2.0**100)  # so that float32 can hold it
        self._code_step = axes.code_step()

    def build(self, array: Array) -> tuple[PointSet, Array]:
        scaling = self._scaling.applied_to(array := upload(array))
        cp, n, floats = cupy(), len(array), array
        if scaling.centre is not None:
            floats = to_float32(Points.of(array), None, scaling.centre, scaling.scale)
        leading, norms = cp.empty((n, HIGH_DIM.dims), np.float32), cp.empty(2 * n, np.float32)
        arguments = (floats, n, self._rotation(1), leading, norms)
        self.module.launch("rotate_rows", n, *arguments, threads=THREADS)
        projection = Projection(floats, norms, scale=self._scale, code_step=self._code_step)
        return self._build(array, leading, None, scaling, projection)

    def visit_limits(self, leaves: int) -> list[int]:
        """Where boxes prune nothing these are wasted, so each is a small fraction of the tree."""
        first, second = min(24, max(8, leaves // 8)), leaves // 256
        return [first, second] if second > 48 else [first]

    def nearest_dist_sq(self, targets: int) -> float:
        scale = self._scaling.scale
        return self._axes.spacing(targets) / scale / scale if self._width > _CHUNK else 0.0

    def chunks(self, radius_sq: float, targets: int, compared: int | None = None) -> int:
        if self._width <= _CHUNK:
            return 1
        radius_sq = radius_sq * self._scaling.scale * self._scaling.scale
        # The cost of a pair that the codes let through, in multiply-adds of the tensor cores. As
        # counted, it takes about 120 instructions and one read of its row, while projecting a row
        # onto one more axis takes 22 for each column.
        cost = (60_000 + 800 * self._width) * targets / ((compared or targets) + 22 * self._width)
        return self._axes.depth(radius_sq, _CHUNK, cost, self._code_step) // _CHUNK

    def with_codes(self, full_set: PointSet, chunks: int) -> PointSet:
        if chunks <= full_set.projection.chunks:
            return full_set
        cp, size = cupy(), full_set.leaves * LEAF
        new = replace(
            full_set.projection.with_empty_codes(full_set.leaves, chunks),
            code_errors=cp.empty(size, np.float32),
            max_code_error=cp.zeros(1, np.int32),
            rotation_error=self._axes.rotation_error(min(chunks * _CHUNK, self._width), UNIT),
        )
        full_set, rotation = replace(full_set, projection=new), self._rotation(chunks)
        blocks = _LAUNCH_PRODUCTS // (THREADS * self._width * chunks * _CHUNK) + 1
        for first in range(0, size, step := blocks * Card.of().multiprocessors * THREADS):
            count = min(step, size - first)
            self.module.launch("encode_leaves", count, full_set, rotation, first, threads=THREADS)
        return full_set

    def _rotation(self, chunks: int) -> Rotation:
        basis = np.zeros((chunks * _CHUNK, self._width), np.float32)
        axes = self._axes.basis[:, : len(basis)].T
        basis[: len(axes)] = axes
        centre = upload(self._axes.centre, np.float32)
        return Rotation(centre, upload(basis), self._width, self._scale)
