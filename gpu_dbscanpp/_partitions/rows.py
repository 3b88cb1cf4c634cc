"""Subsets of the data's rows, and which of them are in the halos of other partitions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._partitions.kdtree import HaloBox, inside


class Rows(NamedTuple):
    indices: np.ndarray
    """In the whole data. Ascending, unless rows of several partitions were concatenated."""
    points: np.ndarray
    values: Any = None
    """One for each row, by stage: its weight (if any), its cluster id, or a query's result."""

    @property
    def size(self) -> int:
        return len(self.indices)

    def take(self, rows: np.ndarray) -> "Rows":
        values = None if self.values is None else self.values[rows]
        return Rows(self.indices[rows], self.points.take(rows, axis=0), values)

    def ascending(self) -> "Rows":
        return self.take(np.argsort(self.indices, kind="stable"))


def concatenate(subsets: Sequence[Rows]) -> Rows:
    if len(subsets) == 1:
        return subsets[0]
    indices, points, values = zip(*subsets, strict=True)
    whole = None if values[0] is None else np.concatenate(values)
    return Rows(np.concatenate(indices), np.concatenate(points), whole)


def in_any(points: np.ndarray, boxes: Sequence[HaloBox]) -> np.ndarray:
    blocks = [masks.any(axis=0) for _, masks in inside(points, boxes)]
    return np.concatenate(blocks) if blocks else np.zeros(0, bool)


def select(rows: Rows, boxes: Sequence[HaloBox], share: float = 1.0) -> Rows:
    """The rows in any of `boxes`. If those are at least this `share`, all rows, to save a copy."""
    found = np.flatnonzero(in_any(rows.points, boxes))
    return rows if len(found) >= share * rows.size else rows.take(found)


class HaloCounts(NamedTuple):
    size: int
    by_neighbour: dict[int, int]
    """How many of the rows are in each neighbour's halo. Zeros are left out."""
    only_id: dict[int, int]
    """By neighbour, the cluster id of those rows, if they are all cores of one cluster."""


def count_halos(rows: Rows, boxes: dict[int, HaloBox], cores_only: bool = False) -> HaloCounts:
    sizes = np.zeros(len(boxes), np.int64)
    low, high = np.full(len(boxes), np.iinfo(np.int64).max), np.full(len(boxes), -1)
    for block, masks in inside(rows.points, list(boxes.values())):
        if cores_only:
            masks &= (ids := rows.values[block]) >= 0
            for at in np.flatnonzero(low >= high):
                some = ids[masks[at]]
                low[at], high[at] = some.min(initial=low[at]), some.max(initial=high[at])
        sizes += np.fromiter(map(np.count_nonzero, masks), np.int64)
    return HaloCounts(
        rows.size,
        {other: int(size) for other, size in zip(boxes, sizes, strict=True) if size},
        {other: int(a) for other, a, b in zip(boxes, low, high, strict=True) if a == b},
    )
