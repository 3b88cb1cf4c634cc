"""The stages of a fit in cells: each part searches its own, and the results are combined here."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_dbscanpp._algorithm.graph import components, number_by_lowest_row
from gpu_dbscanpp._algorithm.protocol import Array, Clusters, Cores
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells.protocol import MERGED, Part, Parts, Source

_SAMPLED_ROWS = 1 << 14
_FILL = 0.9
"""The share of `max_rows` that a part may take, as estimated on a sample."""

_Rows: TypeAlias = np.ndarray
"""The numbers that the rows of a part have in the whole data, ascending."""


class _Isolated(NamedTuple):
    """What is prepared for `Cores`: flags the rows that were counted and have no neighbour."""

    radius_sq: float
    flags: np.ndarray


class CellIndex:
    """Implements `RadiusIndex`. Results are NumPy arrays.

    Only rows that share a cell of `table` are neighbours.
    """

    cheap_cores = True  # a search for a few rows visits their cells in every part

    def __init__(self, source: Source, table: Array) -> None:
        self.n, self._source = source.n, source
        self._whole: Part | None = None
        """If all rows are open: every cell but the merged one. Its results need no combining."""
        # The merged cell goes first: its rows are mostly cores, which other cells then skip.
        rounds = [[MERGED]] if (table == MERGED[0]).any() else []
        if source.resident is None:
            rounds.append(divide(table, source))
        elif cells := range(MERGED.stop, int(table.max()) + 1):
            self._whole = source.resident.in_cells(table, cells)
        self._rounds: list[Parts] = [source.split(table, ranges) for ranges in rounds if ranges]

    @property
    def name(self) -> str:
        return self._source.name

    def cores(
        self, rows: np.ndarray | None, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> Cores:
        asked, own = self._flags(rows), 1 if weights is None else weights
        totals = np.where(asked, np.minimum(own, min_weight), np.int64(min_weight))
        for parts in self._rounds:
            for some, added in parts(_count, radius_sq, min_weight, weights, totals.copy()):
                totals[some] += np.minimum(added, min_weight - totals[some])
        if self._whole:
            totals = self._whole.count(radius_sq, Density(min_weight, weights), totals)
        is_core = totals >= min_weight
        isolated = (totals == own) & ~is_core & (weights is None or weights.min() > 0)
        return Cores(np.flatnonzero(asked & is_core), _Isolated(radius_sq, isolated))

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        is_core = self._flags(cores.rows)
        # For each core, the key of its component so far.
        keys = self._whole.link(radius_sq, is_core) if self._whole else np.arange(self.n)
        for edges in self._each_part(_link, radius_sq, is_core):
            keys = components(self.n, *(keys[rows] for rows in edges))[keys]
        numbers = number_by_lowest_row(keys := keys[cores.rows], self.n)
        return Clusters(cores, numbers[keys], int(numbers.max()) + 1)

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        labels, isolated = np.full(self.n, -1), clusters.cores.prepared
        labels[clusters.cores.rows] = clusters.numbers
        asked = self._flags(rows) & (labels < 0)
        if isolated is not None and isolated.radius_sq == radius_sq:
            asked &= ~isolated.flags
        if clusters.size and asked.any():
            best, best_dist_sq = (
                self._whole.assign(radius_sq, asked, labels, lowest)
                if self._whole
                else (np.full(self.n, -1), np.full(self.n, np.inf))
            )
            for some, found, dist_sq in self._each_part(_assign, radius_sq, asked, labels, lowest):
                old = best_dist_sq[some]
                wins = np.where(dist_sq == old, found < best[some], dist_sq < old)
                best[some[wins]], best_dist_sq[some[wins]] = found[wins], dist_sq[wins]
            border = np.flatnonzero(best >= 0)
            labels[border] = best[border] if lowest else labels[best[border]]
        return labels if rows is None else labels[rows]

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def _each_part(
        self, task: Callable[..., tuple], *args: object
    ) -> Iterator[tuple[np.ndarray, ...]]:
        for parts in self._rounds:
            yield from parts(task, *args)

    def _flags(self, rows: np.ndarray | None) -> np.ndarray:
        flags = np.zeros(self.n, bool)
        flags[slice(None) if rows is None else rows] = True
        return flags


def divide(table: np.ndarray, source: Source) -> list[range]:
    """All cells but the merged one, in ranges whose rows fit in a part, and of about equal work.

    Cells with close numbers have close centres, and so have many of their rows in common.
    """
    n, stop = len(table), int(table.max()) + 1
    if stop <= MERGED.stop:
        return []
    sample, count = table[:: max(1, n // _SAMPLED_ROWS)], source.workers
    members = np.sort(sample[sample >= MERGED.stop])
    while len(members) and (count > 1 or n > source.max_rows):
        # Each range has one of these members, so no part is empty.
        starts = np.unique(members[np.arange(count) * len(members) // count])
        cuts = np.array([MERGED.stop, *starts[1:], stop])
        parts = np.sort(cuts.searchsorted(sample, "right"), axis=1)
        distinct = parts[(np.diff(parts, axis=1, prepend=0) > 0)]
        sizes = np.bincount(distinct, minlength=1)
        if sizes.max() * n <= _FILL * source.max_rows * len(sample) or count >= stop:
            return list(map(range, cuts[:-1], cuts[1:]))
        count += source.workers * -(-count // (4 * source.workers))
    return [range(MERGED.stop, stop)]


def _count(
    part: Part,
    rows: _Rows,
    radius_sq: float,
    min_weight: int,
    weights: np.ndarray | None,
    totals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose totals this part adds to, and what it adds."""
    density, before = Density(min_weight, None if weights is None else weights[rows]), totals[rows]
    added = part.count(radius_sq, density, before) - before
    changed = np.flatnonzero((added > 0) & (before < min_weight))
    return rows[changed], added[changed]


def _link(
    part: Part, rows: _Rows, radius_sq: float, is_core: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Edges that join the same cores as this part's pairs do."""
    cores = np.flatnonzero(flags := is_core[rows])
    roots = part.link(radius_sq, flags)[cores] if len(cores) else cores
    return rows[cores[roots != cores]], rows[roots[roots != cores]]


def _assign(
    part: Part, rows: _Rows, radius_sq: float, asked: np.ndarray, labels: np.ndarray, lowest: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that have a core near them in this part; its row or label; and its d²."""
    asked, labels = asked[rows], labels[rows]
    if not asked.any() or labels.max() < 0:
        return rows[:0], rows[:0], np.empty(0)
    found, dist_sq = part.assign(radius_sq, asked, labels, lowest)
    hits = np.flatnonzero(found >= 0)
    return rows[hits], found[hits] if lowest else rows[found[hits]], dist_sq[hits]
