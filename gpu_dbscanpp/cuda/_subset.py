"""Subsets of the points, as one bit mask for each leaf. See subsets.cu."""

from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda._arrays import sort
from gpu_dbscanpp.cuda._point_set import PointSet
from gpu_dbscanpp.cuda._runtime import LEAF, POINTS


class Subset(NamedTuple):
    masks: Array
    size: int

    @classmethod
    def all(cls, full_set: PointSet) -> "Subset":
        return cls(full_set.members, full_set.size)

    @classmethod
    def first(cls, size: int, leaves: int) -> "Subset":
        """The first `size` positions of so many leaves."""
        members = (size - LEAF * np.arange(leaves)).clip(0, LEAF)
        return cls(upload((1 << members) - 1, np.uint32), size)

    @classmethod
    def of_rows(cls, rows: Array, slots: Array) -> "Subset":
        """`rows` are distinct, and `slots` has the slot of every row."""
        masks = cupy().zeros(-(-len(slots) // LEAF), np.uint32)
        POINTS.launch("mark_rows", len(rows), upload(rows, np.int64), len(rows), slots, masks)
        return cls(masks, len(rows))

    def by_total(self, totals: Array, min_weight: int) -> "Subset":
        """The members whose total is at least `min_weight`."""
        leaves = len(self.masks)
        return self._derive("mark_totals", leaves * LEAF, leaves, totals, min_weight)

    def without(self, other: "Subset") -> "Subset":
        return self._derive("subtract_masks", len(self.masks), other.masks, len(self.masks))

    def ascending(self, values: Array | None = None) -> Array:
        """The slots, or their int32 `values`, sorted."""
        cp, leaves = cupy(), len(self.masks)
        out, size = cp.empty(self.size, np.int32), cp.zeros(1, np.int32)
        if self.size:
            POINTS.launch("list_members", leaves * LEAF, self.masks, leaves, values, out, size)
        return sort(out)

    def _derive(self, kernel: str, threads: int, *args: object) -> "Subset":
        masks, size = cupy().empty(len(self.masks), np.uint32), cupy().zeros(1, np.int32)
        POINTS.launch(kernel, threads, self.masks, *args, masks, size)
        return Subset(masks, to_host(size).item())
