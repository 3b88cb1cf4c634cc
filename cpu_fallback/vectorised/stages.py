"""The stages of the NumPy backend, written once for every `Searcher`."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpu_fallback.vectorised import hierarchy
from cpu_fallback.vectorised.search import NONE, DistanceTable, RadiusSearch, Searcher, nearest_of
from cpu_fallback.vectorised.union_find import UnionFind
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Picks, Tick, silent
from gpu_dbscanpp._inputs.rows import Matrix

_CANDIDATES = 512


class _Selection(NamedTuple):
    """Some rows, of which identical ones are searched only once: k copies would make k² pairs."""

    prepared: object
    """What `Searcher.select` made of the representatives."""
    representatives: np.ndarray
    """For each of the rows, the lowest of them that is identical to it."""


class NumpyIndex:
    """Implements the backend protocol, where each method is specified."""

    name = "numpy"

    def __init__(self, searcher: Searcher, tick: Tick) -> None:
        self._searcher = searcher
        self._tick = tick
        self.n: int = searcher.points.shape[0]
        self.cheap_cores = searcher.cheap_cores

    def k_center(self, m: int, radius_sq: float, start: Sequence[int] = (0,)) -> Picks:
        # To the nearest pick; -1 once picked. A copy loses every tie to its representative.
        min_dist_sq = np.zeros(self.n)
        min_dist_sq[self._all_rows.representatives] = np.inf
        picks: dict[int, float] = {}
        while len(picks) < m and (not picks or min_dist_sq.max() > radius_sq):
            self._tick(len(picks), m)
            left = m - len(picks)
            if min_dist_sq.max() == 0:  # only copies of picks are left
                picks |= dict.fromkeys(np.flatnonzero(min_dist_sq == 0)[:left].tolist(), 0.0)
                break
            new = (
                self._pick_round(min_dist_sq, left, radius_sq)
                if picks
                else dict.fromkeys(start, np.inf)
            )
            picks |= new
            min_dist_sq[list(new)] = -1
            targets = self._searcher.select(np.array(sorted(new)))
            search = RadiusSearch(self._all_rows.prepared, targets, min_dist_sq, silent)
            for i, _, d in self._searcher.closest(search):
                np.minimum.at(min_dist_sq, i, d)
        return Picks(np.array(list(picks), np.int64), np.array(list(picks.values())))

    def _pick_round(self, min_dist_sq: np.ndarray, m: int, radius_sq: float) -> dict[int, float]:
        """Pick greedily among the farthest rows, for as long as no other row could be next."""
        keep = min(self.n, _CANDIDATES)
        cutoff = np.partition(min_dist_sq, -keep)[-keep]
        above = np.flatnonzero(min_dist_sq > cutoff)
        tied = np.flatnonzero(min_dist_sq == cutoff)[: keep - len(above)]
        rows = np.sort(np.concatenate([above, tied]))
        d2 = min_dist_sq[rows]
        picks: dict[int, float] = {}
        while len(picks) < m:
            best = int(d2.argmax())
            if d2[best] <= max(radius_sq, 0) or (d2[best], -rows[best]) < (cutoff, -tied[-1]):
                break
            row = int(rows[best])
            picks[row] = float(d2[best])
            d2[best] = -1
            if len(live := np.flatnonzero(d2 >= max(cutoff, 0))):
                d2[live] = np.minimum(d2[live], self._searcher.distances_from(row, rows[live]))
        return picks

    def cores(
        self, rows: np.ndarray | None, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> Cores:
        rows = np.arange(self.n) if rows is None else np.sort(rows)
        if len(rows) == 0:
            return Cores(rows)
        return Cores(rows[self.count_rows(rows, radius_sq, min_weight, weights) >= min_weight])

    def count_rows(
        self, rows: np.ndarray, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> np.ndarray:
        queries = self._select(rows)
        search = self._search(queries, self._all_rows, radius_sq)
        return self._count(search, min_weight, weights)[queries.representatives]

    def count(
        self, queries: Matrix, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> np.ndarray:
        if queries.shape[0] == 0:
            return np.zeros(0, np.int64)
        return self._count(self._search_for(queries, radius_sq), min_weight, weights)

    def _count(
        self, search: RadiusSearch, min_weight: int, weights: np.ndarray | None
    ) -> np.ndarray:
        stops_early = weights is None or weights.min() >= 0
        if self._duplicates is not None:  # a representative weighs as much as all its copies
            each, weights = 1 if weights is None else weights, np.zeros(self.n, np.int64)
            np.add.at(weights, self._all_rows.representatives, each)
        totals = np.zeros(len(search.radii_sq), np.int64)
        for rows, targets, near in self._searcher.near(search):
            if weights is None:
                found = np.bitwise_count(np.packbits(near, axis=1)).sum(axis=1, dtype=np.int64)
            else:
                found = np.einsum("ij,ij->i", near, weights[targets])
            np.add.at(totals, rows, found)
            if stops_early:
                search.radii_sq[rows[totals[rows] >= min_weight]] = -1
        return np.minimum(totals, min_weight) if stops_early else totals

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        selection = self._select_cores(cores)
        return self._connect(selection, Cores(cores.rows, selection), radius_sq, start)

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        others = np.flatnonzero(~self._mask(clusters.cores.rows))
        if len(others) == 0:
            return clusters
        return self._connect(self._select(others), clusters.cores, radius_sq, clusters)

    def _connect(
        self, queries: _Selection, cores: Cores, radius_sq: float, known: Clusters | None
    ) -> Clusters:
        """The components of `cores`, once each of `queries` is joined to the cores near it."""
        sets, targets = UnionFind(self.n), self._select_cores(cores)
        sets.parent[cores.rows] = targets.representatives
        if known is not None:
            sets.union_by_label(known.cores.rows, known.numbers)
        search = self._search(queries, targets, radius_sq)
        for block in self._searcher.near(search._replace(sets=sets, symmetric=queries is targets)):
            if block.near.shape[1] > 32:
                # In a large block, one edge for each row makes most of the others redundant.
                sides = block.queries, block.targets[0]
                for near, (ours, theirs) in ((block.near, sides), (block.near.T, sides[::-1])):
                    first = near.argmax(axis=1)
                    hit = near[np.arange(len(near)), first]
                    sets.union(ours[hit], theirs[first[hit]])
            apart = sets.find(block.queries)[:, None] != sets.find(block.targets)
            sets.union(*block.pairs(block.near & apart))
        return Clusters.of(cores, sets.labels(cores.rows))

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        cores, labels = clusters.cores.rows, np.full(self.n, -1)
        labels[cores] = clusters.numbers
        others = np.flatnonzero(labels < 0) if rows is None else rows[labels[rows] < 0]
        if len(cores) and len(others):
            queries, targets = self._select(others), self._select_cores(clusters.cores)
            search = self._search(queries, targets, radius_sq)
            if lowest:
                offered, found = labels.copy(), np.full(self.n, NONE)
                np.minimum.at(offered, targets.representatives, clusters.numbers)
                for i, j, near in self._searcher.near(search):
                    np.minimum.at(found, i, np.where(near, offered[j], NONE).min(axis=1))
                found[found == NONE] = -1
            else:
                found = nearest_of(self._searcher.closest(search), search.radii_sq)[0]
                found = np.where(found < 0, -1, labels[found])
            labels[others] = found[queries.representatives]
        return labels if rows is None else labels[rows]

    def nearest(self, queries: Matrix, radius_sq: float) -> tuple[np.ndarray, np.ndarray]:
        if queries.shape[0] == 0:
            return np.zeros(0, np.int64), np.zeros(0)
        search = self._search_for(queries, radius_sq)
        return nearest_of(self._searcher.closest(search), search.radii_sq)

    def core_distances(self, min_weight: int, weights: np.ndarray | None) -> np.ndarray:
        return hierarchy.core_distances(self._tables(), self.n, min_weight, weights, self._tick)

    def forest(self, core_dist_sq: np.ndarray) -> hierarchy.NumpyForest:
        return hierarchy.NumpyForest(self._tables(), core_dist_sq)

    def _tables(self) -> hierarchy.Tables:
        searcher, every = self._searcher, self._searcher.select(np.arange(self.n))

        def tables(
            rows: np.ndarray, radii_sq: np.ndarray, sets: UnionFind | None
        ) -> Iterator[DistanceTable]:
            queries = every if len(rows) == self.n else searcher.select(rows)
            return searcher.tables(RadiusSearch(queries, every, radii_sq, silent, sets))

        return tables

    def take(self, rows: np.ndarray) -> Matrix:
        return self._searcher.points[rows]

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def _search(self, queries: _Selection, targets: _Selection, radius_sq: float) -> RadiusSearch:
        radii_sq = np.full(self.n, radius_sq, np.float64)
        return RadiusSearch(queries.prepared, targets.prepared, radii_sq, self._tick)

    def _search_for(self, points: Matrix, radius_sq: float) -> RadiusSearch:
        """A search for other points among all rows."""
        radii_sq = np.full(points.shape[0], radius_sq, np.float64)
        queries = self._searcher.select(np.arange(len(radii_sq)), points)
        return RadiusSearch(queries, self._all_rows.prepared, radii_sq, self._tick)

    @cached_property
    def _duplicates(self) -> np.ndarray | None:
        return self._searcher.duplicates()

    @cached_property
    def _all_rows(self) -> _Selection:
        return self._deduplicate(np.arange(self.n))

    def _select(self, rows: np.ndarray) -> _Selection:
        return self._all_rows if len(rows) == self.n else self._deduplicate(rows)

    def _select_cores(self, cores: Cores) -> _Selection:
        prepared = cores.prepared
        return prepared if isinstance(prepared, _Selection) else self._select(cores.rows)

    def _deduplicate(self, rows: np.ndarray) -> _Selection:
        if self._duplicates is None:
            return _Selection(self._searcher.select(rows), rows)
        lowest = np.full(self.n, NONE)
        np.minimum.at(lowest, self._duplicates[rows], rows)
        representatives = lowest[self._duplicates[rows]]
        return _Selection(self._searcher.select(rows[representatives == rows]), representatives)

    def _mask(self, rows: np.ndarray) -> np.ndarray:
        mask = np.zeros(self.n, bool)
        mask[rows] = True
        return mask
