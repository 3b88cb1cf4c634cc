"""Split space into partitions of equal size with a KD-tree that is built on a sample.

The splits decide only where work is done, never a result.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

MAX_PAIRS = 250_000
"""Pairs of neighbouring partitions. More would cost more to schedule than a fit is worth."""
_COLUMN_PROBE = 2048
"""Rows on which the column of a split is chosen."""
_BLOCK = 8000
"""Rows at a time, so that every temporary array stays in the cache and on the heap."""


@dataclass(frozen=True)
class HaloBox:
    """A neighbour's box, widened by eps. It selects a partition's rows in that neighbour's halo."""

    sides: tuple[tuple[int, float, float, float], ...]
    """(column, low, high, period), only for columns on which the partition extends beyond the box.

    The period of an open column is NaN. Along any other, the box wraps round.
    """


def inside(points: np.ndarray, boxes: Sequence[HaloBox]) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block of `points`, with a (boxes, rows) mask of which row is in which box."""
    used = sorted({column for box in boxes for column, *_ in box.sides})
    for start in range(0, len(points), _BLOCK):
        block = points[start : start + _BLOCK]
        columns = {column: block[:, column].astype(np.float64) for column in used}
        masks = np.ones((len(boxes), len(block)), bool)
        for mask, box in zip(masks, boxes, strict=True):
            for column, *side in box.sides:
                mask &= _meets(columns[column], columns[column], *side)
        yield slice(start, start + len(block)), masks


def _meets(first: Any, last: Any, low: Any, high: Any, period: Any) -> np.ndarray:
    """Whether the span `first` to `last` meets the span `low` to `high`, or an image of that."""
    meets = (last >= low) & (first <= high)
    if not np.isnan(period).all():
        meets |= (last >= low + period) | (first <= high - period)
    return meets


@dataclass(frozen=True, eq=False)
class PartitionTree:
    """Partitions `first` to `last` - 1 are halved by the split stored at `(first + last) // 2`.

    A row goes to the upper half if its (value, row index) is at least the split's, so duplicates
    are divided evenly too.
    """

    columns: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    radius: float
    """No coordinate of two neighbouring rows differs by more."""
    periods: dict[int, float] = field(default_factory=dict)
    """By column, in a periodic box. The points are then within it."""

    @classmethod
    def build(
        cls, sample: np.ndarray, indices: np.ndarray, count: int, radius_sq: float
    ) -> tuple["PartitionTree", list[np.ndarray]]:
        """A tree of `count` <= len(sample) partitions, and the positions of each one's sample."""
        # The exact distance rounds a difference and its square, which can also underflow to 0.
        radius = math.sqrt(radius_sq) * (1 + 1e-12) + 1e-150
        columns, rows = np.zeros((2, count), int)
        values, members = np.zeros(count, sample.dtype), {(0, count): np.arange(len(sample))}
        for first, middle, last in _splits(count):
            some = members.pop((first, last))
            probe = sample[some[:: -(-len(some) // _COLUMN_PROBE)]]
            column = _split_column(probe, (middle - first) / (last - first), radius)
            some = some[np.lexsort((some, sample[some, column]))]
            rank = len(some) * (middle - first) // (last - first)
            columns[middle], values[middle] = column, sample[some[rank], column]
            rows[middle] = indices[some[rank]]
            members[first, middle], members[middle, last] = some[:rank], some[rank:]
        return cls(columns, values, rows, radius), [members[p, p + 1] for p in range(count)]

    def __len__(self) -> int:
        return len(self.columns)

    def route(self, points: np.ndarray, start: int) -> tuple[np.ndarray, dict[int, slice]]:
        """The order that sorts rows `start` onwards stably by partition, and each one's slice."""
        count, targets = len(self), np.empty(len(points), np.min_scalar_type(len(self)))
        # Partition p is node count + p, which is its own child.
        child, nodes = np.arange(2 * count).repeat(2), {(p, p + 1): count + p for p in range(count)}
        for first, middle, last in reversed(list(_splits(count))):
            nodes[first, last] = middle
            child[2 * middle : 2 * middle + 2] = nodes[first, middle], nodes[middle, last]
        for at in range(0, len(points), _BLOCK):
            block = points[at : at + _BLOCK]
            node = np.full(len(block), nodes[0, count])
            offsets = np.arange(0, block.size, block.shape[1])
            for _ in range((count - 1).bit_length()):
                values = block.take(offsets + self.columns.take(node, mode="clip"))
                split = self.values.take(node, mode="clip")
                up, tied = values > split, np.flatnonzero(values == split)
                up[tied] = start + at + tied >= self.rows.take(node[tied], mode="clip")
                node = child.take(2 * node + up)
            targets[at : at + _BLOCK] = node - count
        order = np.argsort(targets, kind="stable")
        edges = np.searchsorted(targets, np.arange(count + 1, dtype=targets.dtype), sorter=order)
        found = np.flatnonzero(np.diff(edges)).tolist()
        return order, {p: slice(edges[p], edges[p + 1]) for p in found}

    def halo_boxes(self) -> list[dict[int, HaloBox]] | None:
        """For each partition, the box of each neighbour. None if there are over `MAX_PAIRS`."""
        columns, places = np.unique(self.columns, return_inverse=True)
        periods = np.array([self.periods.get(column, np.nan) for column in columns])
        high = np.tile(np.nan_to_num(periods, nan=np.inf), (len(self), 1))
        low = np.where(np.isfinite(high), 0, -np.inf)
        for first, middle, last in _splits(len(self)):
            high[first:middle, places[middle]] = self.values[middle]
            low[middle:last, places[middle]] = self.values[middle]
        radii = self.radius + 4 * np.spacing(np.nan_to_num(periods))  # images are rounded
        halo_low = np.nextafter(low - radii, -np.inf)
        halo_high = np.nextafter(high + radii, np.inf)
        neighbours, pairs = [], 0
        for p in range(len(self)):
            touching: Any = _meets(low[p], high[p], halo_low, halo_high, periods).all(axis=1)
            touching[p] = False
            neighbours.append(np.flatnonzero(touching))
            if (pairs := pairs + len(neighbours[-1])) > MAX_PAIRS:
                return None

        def box(p: int, q: int) -> HaloBox:
            needed = (halo_low[q] > low[p]) | (halo_high[q] < high[p])
            sides = (columns, halo_low[q], halo_high[q], periods)
            return HaloBox(tuple(zip(*(values[needed].tolist() for values in sides), strict=True)))

        return [{q: box(p, q) for q in others.tolist()} for p, others in enumerate(neighbours)]


def _splits(last: int, first: int = 0) -> Iterator[tuple[int, int, int]]:
    """(first, middle, last) of each split, parents before children."""
    if last - first > 1:
        middle = (first + last) // 2
        yield first, middle, last
        yield from _splits(middle, first)
        yield from _splits(last, middle)


def _split_column(points: np.ndarray, quantile: float, radius: float) -> int:
    """The column with the fewest rows within `radius` of a split; of equals, the most spread."""
    ranked, size = np.sort(points, axis=0).astype(np.float64), len(points)
    crossing = (np.abs(ranked - ranked[int(quantile * size)]) <= radius).sum(axis=0)
    return int(np.lexsort((ranked[size // 4] - ranked[3 * size // 4], crossing))[0])
