"""Cut space into parts of equal size, and tell which rows of one may be near another.

The cuts are a KD-tree on a sample. They decide only where work is done, never a result.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

MOST_PAIRS = 1_000_000
"""Of neighbouring parts. Beyond it, the pairs cost more to arrange than a fit is worth."""
_SAMPLED = 512
"""Rows for each part, whose size then varies by about 4%."""
FILL = 0.42
"""Of the room, for one part. Two must fit together, even if both turn out large."""
_JUDGED = 2048
"""Rows on which the column of a cut is chosen."""


def part_count(n: int, room: int) -> int:
    """How many parts `n` rows make, if a task may hold `room` rows."""
    return min(n, math.ceil(n / (FILL * room)))


@dataclass(frozen=True)
class Window:
    """Holds every row of one part that is near any row of another."""

    sides: tuple[tuple[int, float, float], ...]
    """(column, low, high), where the first part reaches beyond the window."""

    def rows(self, points: np.ndarray) -> np.ndarray:
        """The ascending positions of the `points` inside."""
        rows = None
        for column, low, high in self.sides:
            values = points[:, column] if rows is None else points[:, column][rows]
            inside = np.flatnonzero((values >= np.float64(low)) & (values <= np.float64(high)))
            rows = inside if rows is None else rows[inside]
        return np.arange(len(points)) if rows is None else rows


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
        cls, n: int, count: int, bound: float, take: Callable[[np.ndarray], np.ndarray]
    ) -> "Cuts":
        """Cuts for `count` <= `n` parts. `take` gives the points of some ascending rows."""
        size = min(n, _SAMPLED * count)
        edges = np.arange(size + 1) * n // size
        numbers = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        sample = take(numbers)
        # The rule rounds a difference and its square, which can also underflow to 0.
        reach = math.sqrt(bound) * (1 + 1e-12) + 1e-150
        cuts = cls(np.zeros(count, int), np.zeros(count, sample.dtype), np.zeros(count, int), reach)

        todo = [(0, count, np.arange(size))]
        while todo:
            first, last, some = todo.pop()
            if last - first == 1:
                continue
            middle = (first + last) // 2
            judged = sample[some[:: -(-len(some) // _JUDGED)]]
            column = _thinnest(judged, (middle - first) / (last - first), reach)
            some = some[np.lexsort((some, sample[some, column]))]
            rank = len(some) * (middle - first) // (last - first)
            cuts.columns[middle], cuts.values[middle] = column, sample[some[rank], column]
            cuts.rows[middle] = numbers[some[rank]]
            todo += [(first, middle, some[:rank]), (middle, last, some[rank:])]
        return cuts

    def __len__(self) -> int:
        return len(self.columns)

    def route(self, points: np.ndarray, start: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each part that has any of the rows from `start` on, and their ascending positions."""
        todo = [(0, len(self), np.arange(len(points)))]
        while todo:
            first, last, rows = todo.pop()
            if len(rows) == 0:
                continue
            if last - first == 1:
                yield first, rows
                continue
            middle = (first + last) // 2
            values, cut = points[:, self.columns[middle]][rows], self.values[middle]
            tie = np.searchsorted(rows, self.rows[middle] - start)
            up = np.concatenate([values[:tie] > cut, values[tie:] >= cut])
            todo += [(middle, last, rows.compress(up)), (first, middle, rows.compress(~up))]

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
        low, todo = -high, [(0, len(self))]
        while todo:
            first, last = todo.pop()
            if last - first > 1:
                middle = (first + last) // 2
                high[first:middle, places[middle]] = self.values[middle]
                low[middle:last, places[middle]] = self.values[middle]
                todo += [(first, middle), (middle, last)]
        return columns, low, high


def _thinnest(points: np.ndarray, share: float, reach: float) -> int:
    """The column whose cut at `share` has the fewest rows in reach; of equals, the most spread."""
    ranked, size = np.sort(points, axis=0).astype(np.float64), len(points)
    crossing = (np.abs(ranked - ranked[int(share * size)]) <= reach).sum(axis=0)
    return int(np.lexsort((ranked[size // 4] - ranked[3 * size // 4], crossing))[0])
