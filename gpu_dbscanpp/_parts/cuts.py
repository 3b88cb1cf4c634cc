"""Cut space into parts of equal size, and tell which rows of one may be near another.

The cuts are a KD-tree on a sample. They decide only where work is done, never a result.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

MOST_PAIRS = 250_000
"""Of neighbouring parts. Beyond it, the pairs cost more to arrange than a fit is worth."""
_JUDGED = 2048
"""Rows on which the column of a cut is chosen."""
_BLOCK = 8000
"""Rows at a time, so that every temporary array stays in the cache and on the heap."""


@dataclass(frozen=True)
class Window:
    """Holds every row of one part that is near any row of another."""

    sides: tuple[tuple[int, float, float], ...]
    """(column, low, high), where the first part reaches beyond the window."""


def inside(points: np.ndarray, windows: Sequence[Window]) -> Iterator[tuple[slice, np.ndarray]]:
    """For each block of `points`, flags by window and row."""
    used = sorted({column for window in windows for column, _, _ in window.sides})
    for start in range(0, len(points), _BLOCK):
        block = points[start : start + _BLOCK]
        columns = {column: block[:, column].astype(np.float64) for column in used}
        flags = np.ones((len(windows), len(block)), bool)
        for row, window in zip(flags, windows, strict=True):
            for column, low, high in window.sides:
                row &= (columns[column] >= low) & (columns[column] <= high)
        yield slice(start, start + len(block)), flags


@dataclass(frozen=True, eq=False)
class Cuts:
    """Parts `first` to `last` - 1 are halved by the cut at `(first + last) // 2`.

    A row goes up if its (value, row number) is at least the cut's, so copies are divided too.
    """

    columns: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    reach: float
    """No coordinates of a near pair differ by more."""

    @classmethod
    def of(
        cls, sample: np.ndarray, numbers: np.ndarray, count: int, radius_sq: float
    ) -> tuple["Cuts", list[np.ndarray]]:
        """Cuts for `count` parts, from at least as many rows; and each part's share of those."""
        # The rule rounds a difference and its square, which can also underflow to 0.
        reach = math.sqrt(radius_sq) * (1 + 1e-12) + 1e-150
        cuts = cls(np.zeros(count, int), np.zeros(count, sample.dtype), np.zeros(count, int), reach)

        members = {(0, count): np.arange(len(sample))}
        for first, middle, last in _halvings(count):
            some = members.pop((first, last))
            judged = sample[some[:: -(-len(some) // _JUDGED)]]
            column = _thinnest(judged, (middle - first) / (last - first), reach)
            some = some[np.lexsort((some, sample[some, column]))]
            rank = len(some) * (middle - first) // (last - first)
            cuts.columns[middle], cuts.values[middle] = column, sample[some[rank], column]
            cuts.rows[middle] = numbers[some[rank]]
            members[first, middle], members[middle, last] = some[:rank], some[rank:]
        return cuts, [members[part, part + 1] for part in range(count)]

    def __len__(self) -> int:
        return len(self.columns)

    def route(self, points: np.ndarray, start: int) -> tuple[np.ndarray, dict[int, slice]]:
        """The positions of the rows from `start` on, stably by part; and where each part's lie."""
        count, parts = len(self), np.empty(len(points), np.min_scalar_type(len(self)))
        # Part p is node count + p, which leads to itself.
        below, nodes = np.arange(2 * count).repeat(2), {(p, p + 1): count + p for p in range(count)}
        for first, middle, last in reversed(list(_halvings(count))):
            nodes[first, last] = middle
            below[2 * middle : 2 * middle + 2] = nodes[first, middle], nodes[middle, last]
        for at in range(0, len(points), _BLOCK):
            block = points[at : at + _BLOCK]
            node, cells = (
                np.full(len(block), nodes[0, count]),
                np.arange(0, block.size, block.shape[1]),
            )
            for _ in range((count - 1).bit_length()):
                values = block.take(cells + self.columns.take(node, mode="clip"))
                cut = self.values.take(node, mode="clip")
                up, tied = values > cut, np.flatnonzero(values == cut)
                up[tied] = start + at + tied >= self.rows.take(node[tied], mode="clip")
                node = below.take(2 * node + up)
            parts[at : at + _BLOCK] = node - count
        order = np.argsort(parts, kind="stable")
        edges = np.searchsorted(parts, np.arange(count + 1, dtype=parts.dtype), sorter=order)
        found = np.flatnonzero(np.diff(edges)).tolist()
        return order, {part: slice(edges[part], edges[part + 1]) for part in found}

    def windows(self) -> list[dict[int, Window]] | None:
        """For each part, its window on each neighbour. None if they are over `MOST_PAIRS`."""
        columns, low, high = self._cells()
        wide_low = np.nextafter(low - self.reach, -np.inf)
        wide_high = np.nextafter(high + self.reach, np.inf)
        neighbours, pairs = [], 0
        for part in range(len(self)):
            touching = ((wide_low <= high[part]) & (wide_high >= low[part])).all(axis=1)
            touching[part] = False
            neighbours.append(np.flatnonzero(touching))
            if (pairs := pairs + len(neighbours[-1])) > MOST_PAIRS:
                return None

        def window(part: int, other: int) -> Window:
            cut = (wide_low[other] > low[part]) | (wide_high[other] < high[part])
            sides = (
                values[cut].tolist() for values in (columns, wide_low[other], wide_high[other])
            )
            return Window(tuple(zip(*sides, strict=True)))

        return [
            {other: window(part, other) for other in others.tolist()}
            for part, others in enumerate(neighbours)
        ]

    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns that are cut, and on those the closed box of each part."""
        columns, places = np.unique(self.columns, return_inverse=True)
        high = np.full((len(self), len(columns)), np.inf)
        low = -high
        for first, middle, last in _halvings(len(self)):
            high[first:middle, places[middle]] = self.values[middle]
            low[middle:last, places[middle]] = self.values[middle]
        return columns, low, high


def _halvings(count: int) -> Iterator[tuple[int, int, int]]:
    """(first, middle, last) of each cut, after those above it."""
    todo = [(0, count)]
    while todo:
        first, last = todo.pop()
        if last - first > 1:
            middle = (first + last) // 2
            yield first, middle, last
            todo += [(first, middle), (middle, last)]


def _thinnest(points: np.ndarray, share: float, reach: float) -> int:
    """The column whose cut at `share` has the fewest rows in reach; of equals, the most spread."""
    ranked, size = np.sort(points, axis=0).astype(np.float64), len(points)
    crossing = (np.abs(ranked - ranked[int(share * size)]) <= reach).sum(axis=0)
    return int(np.lexsort((ranked[size // 4] - ranked[3 * size // 4], crossing))[0])
