"""HDBSCAN's two primitives on NumPy, over tables of distances from any searcher or matrix."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from cpu_fallback.vectorised.search import DistanceTable, Pairs, places
from cpu_fallback.vectorised.union_find import UnionFind
from gpu_dbscanpp._algorithm.protocol import Tick, likely_largest
from gpu_dbscanpp._algorithm.weights import Density

Tables: TypeAlias = Callable[[np.ndarray, np.ndarray, UnionFind | None], Iterator[DistanceTable]]
"""From ascending query rows to all rows, with the `radii_sq` and the `sets` of a `RadiusSearch`."""

_KEPT_PAIRS = 1 << 19
"""About how many neighbours are held at once."""


def _below(values: np.ndarray) -> np.ndarray:
    """Radii that leave out ties."""
    return np.where(values == np.inf, values, np.nextafter(values, -1))


def core_distances(
    tables: Tables, n: int, density: Density, asked: np.ndarray | None, tick: Tick
) -> np.ndarray:
    """Each row has a distance known to be enough, and keeps the neighbours nearer than it."""
    count, best, radii_sq = density.most_neighbours(n), *np.full((2, n), np.inf)

    def tighten(batches: list[Pairs]) -> Pairs:
        i, j, d = map(np.concatenate, zip(*batches, strict=True))
        order = d.argsort()
        order = order[i[order].argsort(kind="stable")]
        i, j, d = i[order], j[order], d[order]
        each = np.ones(len(i), np.int64) if density.weights is None else density.weights[j]
        sums = each.cumsum()  # it may wrap round, which leaves its differences right
        enough = sums - (sums - each)[i.searchsorted(i)] >= density.min_weight
        np.minimum.at(best, i[enough], d[enough])
        radii_sq[i] = _below(best[i])
        return i[~enough], j[~enough], d[~enough]

    asked = np.arange(n) if asked is None else asked
    for start in range(0, len(asked), step := max(1, _KEPT_PAIRS // count)):
        tick(start, len(asked))
        rows = asked[start : start + step]
        batches, new = [(rows[:0], rows[:0], np.empty(0))], 0
        for table in tables(rows, radii_sq, None):
            ours, values = table.queries, table.distances
            nearer = values < best[ours][:, None]
            if np.count_nonzero(nearer) > 1.5 * count * len(ours):
                across = values.argpartition(count - 1, axis=1)[:, :count].ravel()
                found = table.pairs(np.arange(len(ours)).repeat(count), across)[2]
                np.minimum.at(best, ours, found.reshape(-1, count).max(axis=1))
                radii_sq[ours], nearer = _below(best[ours]), values < best[ours][:, None]
            batches.append(table.pairs(*places(nearer)))
            if 2 * (new := new + len(batches[-1][0])) > len(batches[0][0]):
                batches, new = [tighten(batches)], 0
        tighten(batches)
    return best[asked]


class NumpyForest:
    """Implements `Forest`, where each method is specified. A component is named by its root."""

    def __init__(self, tables: Tables, core_dist_sq: np.ndarray) -> None:
        self._tables, self._cores, self._sets = tables, core_dist_sq, UnionFind(len(core_dist_sq))
        self._edges: list[Pairs] = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]

    def edges(self) -> Pairs:
        first, second, lengths = map(np.concatenate, zip(*self._edges, strict=True))
        return first, second, lengths

    def add_shortest_edges(self) -> int:
        n, cores = len(self._cores), self._cores
        roots = self._sets.find(np.arange(n))
        self._lengths, self._ends = np.full(n, np.inf), np.full((2, n), -1)
        rows = np.flatnonzero(roots != likely_largest(roots[:: n // 256 + 1]))
        if 32 * np.count_nonzero(roots == np.arange(n)) < n:
            # The densest row of each component gives a first bound, which most others are above.
            by_core = rows[cores[rows].argsort()]
            self._search(np.sort(by_core[np.unique(roots[by_core], return_index=True)[1]]), roots)
        self._search(rows, roots)

        chosen = np.flatnonzero(self._ends[0] >= 0)
        # Ties can close a cycle. A spanning forest drops one of its edges, each named by its cost.
        graph = sparse.csr_matrix((n - chosen, (chosen, roots[self._ends[1, chosen]])), (n, n))
        chosen = n - minimum_spanning_tree(graph).data.astype(np.int64)
        first, second = self._ends[:, chosen]
        self._edges.append((first, second, self._lengths[chosen]))
        self._sets.union(first, second)
        return len(chosen)

    def _search(self, rows: np.ndarray, roots: np.ndarray) -> None:
        """Lower each component's length to that of the shortest edge out of these rows."""
        cores, lengths, radii_sq, seen = self._cores, self._lengths, np.full(len(roots), -1.0), 0

        def refresh(some: np.ndarray) -> None:
            bounds = lengths[roots[some]]
            radii_sq[some] = np.where(cores[some] < bounds, _below(bounds), -1)

        def offer(i: np.ndarray, j: np.ndarray, d: np.ndarray) -> None:
            d = np.maximum(d, np.maximum(cores[i], cores[j]))
            better = (d < lengths[roots[i]]) & (roots[i] != roots[j])
            i, j, d = i[better], j[better], d[better]
            np.minimum.at(lengths, roots[i], d)
            best = np.flatnonzero(d == lengths[roots[i]])
            best = best[np.unique(roots[i[best]], return_index=True)[1]]
            self._ends[:, roots[i[best]]] = i[best], j[best]

        refresh(rows)
        if len(rows := rows[radii_sq[rows] >= 0]) == 0:
            return
        for table in self._tables(rows, radii_sq, self._sets):
            ours, theirs = table.queries, table.targets
            values = np.maximum(table.distances, cores[theirs])
            np.putmask(values, roots[ours][:, None] == roots[theirs], np.inf)
            down, across = np.arange(len(ours)), values.argmin(axis=1)
            some = values[down, across] < lengths[roots[ours]]
            offer(*table.pairs(down[some], across[some]))
            if table.measure is not None:  # the least lower bound need not be the least distance
                down = down[some & (cores[ours] < lengths[roots[ours]])]
                more, across = places(values[down] < lengths[roots[ours[down]]][:, None])
                offer(*table.pairs(down[more], across))
            seen += values.size
            if seen > 8 * len(rows):  # enough work since the last time to repay refreshing all
                refresh(rows)
                seen = 0
            else:
                refresh(ours)
