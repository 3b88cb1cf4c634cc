"""High-dimensional rows for an out-of-core fit: projected and ordered once, and kept on the host.

Each partition is indexed many times there, with one neighbour after another. Preparing its rows
again each time would cost more than the searches.
"""

from dataclasses import replace

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import to_host, upload
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._point_set import CODE_PLACES, PointSet, Projection
from gpu_dbscanpp.cuda._projection import ProjectedLayout, scaled
from gpu_dbscanpp.cuda._runtime import HIGH_DIM, LEAF


class PreparedLayout(ProjectedLayout):
    """`build` takes *references*: an array whose last column holds row numbers of `points`."""

    def __init__(self, points: np.ndarray, radius_sq: float) -> None:
        super().__init__(points)
        n, self._points = len(points), points
        self.code_chunks = super().chunks(radius_sq, n)
        self._leading = np.empty((n, HIGH_DIM.dims), np.float32)
        self._norms, self._errors = np.empty((n, 2), np.float32), np.empty(n, np.float32)
        self._codes = np.empty((n, self.code_chunks, 8), np.int32)
        self._offsets = np.empty(n, np.int32)
        self._ranks, self._next_rank = np.empty(n, np.int64), 0
        """Any rows, sorted by these, are in spatial order within each partition."""

    def add(self, rows: np.ndarray) -> None:
        """Prepare the rows of one partition."""
        _memory.in_batches(len(rows), len(rows), lambda start, stop: self._add(rows[start:stop]))

    def _add(self, rows: np.ndarray) -> None:
        batch, size = super().build(self._points[rows])[0], len(rows)
        coded = super().with_codes(batch, self.code_chunks).projection
        self._norms[rows] = to_host(coded.norms).reshape(-1, 2)
        rows, codes = rows[to_host(batch.rows)], to_host(coded.codes)  # from here on, by slot
        coords = to_host(batch.coords).reshape(-1, HIGH_DIM.dims, LEAF).swapaxes(1, 2)
        self._leading[rows] = coords.reshape(-1, HIGH_DIM.dims)[:size]
        self._ranks[rows] = self._next_rank + np.arange(size)
        self._next_rank += size
        by_slot = codes.reshape(-1, self.code_chunks, LEAF, 8).swapaxes(1, 2)[:, CODE_PLACES]
        self._codes[rows] = by_slot.reshape(-1, self.code_chunks, 8)[:size]
        self._offsets[rows] = to_host(coded.code_offsets)[:size]
        self._errors[rows] = to_host(coded.code_errors)[:size]

    def build(self, array: Array) -> tuple[PointSet, Array]:
        rows = array[:, -1].astype(np.int64)
        points, leading = upload(self._points[rows]), upload(self._leading[rows])
        scaling = self._scaling.applied_to(points)
        order = self._ranks[rows].argsort()
        orders = upload(order, np.int32), upload(order.argsort(), np.int32)
        full_set, slots = self._build(points, leading, None, scaling, Projection(), orders)
        by_slot = np.resize(rows[order], (full_set.leaves, LEAF))
        errors = self._errors[by_slot.ravel()]
        projection = Projection(
            scaled(points, scaling),
            upload(self._norms[rows].ravel()),
            upload(self._codes[by_slot[:, CODE_PLACES]].swapaxes(1, 2).ravel()),
            upload(self._offsets[by_slot.ravel()]),
            upload(errors),
            upload(errors.max(keepdims=True).view(np.int32)),
            self.code_chunks,
            self._scale,
            self._code_step,
            self._rotation_error(self.code_chunks),
        )
        return replace(full_set, projection=projection), slots

    def itemsize(self, array: Array) -> int:
        return self._points.itemsize

    def with_codes(self, full_set: PointSet, chunks: int) -> PointSet:
        return full_set
