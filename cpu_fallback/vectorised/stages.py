"""The stages of the NumPy backend, written once for every geometry."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.geometry import NONE, Geometry, least
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Picks, Tick

_CANDIDATES = 512


class NumpyIndex:
    """Implements the backend protocol, where each method is specified."""

    name = "numpy"

    def __init__(self, geometry: Geometry, tick: Tick) -> None:
        self._geometry = geometry
        self._tick = tick
        self.n: int = geometry.points.shape[0]
        self.cheap_cores = geometry.cheap_cores

    def k_center(self, m: int, radius_sq: float, start: int = 0) -> Picks:
        everything = self._everything
        reach = np.full(self.n, np.inf)  # to the nearest pick; -1 once picked
        picks: dict[int, float] = {}
        while len(picks) < m and (not picks or reach.max() > radius_sq):
            self._tick(len(picks), m)
            if reach.max() == 0:  # only copies of picks are left
                picks |= dict.fromkeys(np.flatnonzero(reach == 0)[: m - len(picks)].tolist(), 0.0)
                break
            fresh = self._pick_round(reach, m - len(picks), radius_sq) if picks else {start: np.inf}
            picks |= fresh
            reach[list(fresh)] = -1
            chosen = self._geometry.select(np.array(sorted(fresh)))
            for i, _, d in self._geometry.closest(everything, chosen, reach, lambda *_: None):
                np.minimum.at(reach, i, d)
        return Picks(np.array(list(picks), np.int64), np.array(list(picks.values())))

    def _pick_round(self, reach: np.ndarray, most: int, radius_sq: float) -> dict[int, float]:
        """Run the greedy rule among the farthest rows while no other row could be the next pick."""
        keep = min(self.n, _CANDIDATES)
        edge = np.partition(reach, -keep)[-keep]
        above = np.flatnonzero(reach > edge)
        level = np.flatnonzero(reach == edge)[: keep - len(above)]
        rows = np.sort(np.concatenate([above, level]))
        left = reach[rows]
        picks: dict[int, float] = {}
        while len(picks) < most:
            best = int(left.argmax())
            if left[best] <= max(radius_sq, 0) or (left[best], -rows[best]) < (edge, -level[-1]):
                break
            row = int(rows[best])
            picks[row] = float(left[best])
            left[best] = -1
            live = np.flatnonzero(left >= max(edge, 0))
            if len(live):
                left[live] = np.minimum(left[live], self._geometry.between(row, rows[live]))
        return picks

    def cores(
        self, rows: np.ndarray | None, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> Cores:
        rows = np.arange(self.n) if rows is None else np.sort(rows)
        if len(rows) == 0:
            return Cores(rows)
        totals = self._weigh(self._select(rows), self.n, radius_sq, min_weight, weights)
        return Cores(rows[totals[rows] >= min_weight])

    def count(
        self, queries: Any, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> np.ndarray:
        size = queries.shape[0]
        if size == 0:
            return np.zeros(0, np.int64)
        selection = self._geometry.select(np.arange(size), queries)
        return self._weigh(selection, size, radius_sq, min_weight, weights)

    def _weigh(
        self, queries: Any, size: int, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> np.ndarray:
        stops = weights is None or weights.min() >= 0
        totals = np.zeros(size, np.int64)
        bounds = np.full(size, radius_sq, dtype=np.float64)
        everything = self._everything
        for rows, targets, near in self._geometry.near(
            queries, everything, bounds, self._tick, None
        ):
            if weights is None:
                found = np.bitwise_count(np.packbits(near, axis=1)).sum(axis=1, dtype=np.int64)
            else:
                found = (near * weights[targets]).sum(axis=1)
            np.add.at(totals, rows, found)
            if stops:
                bounds[rows[totals[rows] >= min_weight]] = -1
        return np.minimum(totals, min_weight) if stops else totals

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        cores = self._prepare(cores)
        return self._join(cores.prepared, cores, radius_sq, start)

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        others = self._without(np.arange(self.n), clusters.cores.rows)
        if len(others) == 0:
            return clusters
        return self._join(self._select(others), self._prepare(clusters.cores), radius_sq, clusters)

    def _join(
        self, queries: Any, cores: Cores, radius_sq: float, known: Clusters | None
    ) -> Clusters:
        """The cores' components, once each of `queries` is joined to the cores near it."""
        forest = Forest(self.n)
        if known is not None:
            forest.join_alike(known.cores.rows, known.numbers)
        bounds = np.full(self.n, radius_sq, dtype=np.float64)
        for block in self._geometry.near(queries, cores.prepared, bounds, self._tick, forest):
            near = block.near
            if near.shape[1] > 32:
                # In a wide block, one edge for each row makes most of the others redundant.
                sides = block.queries, block.targets[0]
                for table, (ours, theirs) in ((near, sides), (near.T, sides[::-1])):
                    first = table.argmax(axis=1)
                    hit = table[np.arange(len(table)), first]
                    forest.union(ours[hit], theirs[first[hit]])
            near = near & (forest.find(block.queries)[:, None] != forest.find(block.targets))
            forest.union(*block.pairs(near))
        return Clusters.of(cores, forest.numbers(cores.rows))

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        cores, labels = clusters.cores.rows, np.full(self.n, -1)
        labels[cores] = clusters.numbers
        others = self._without(np.arange(self.n) if rows is None else rows, cores)
        if len(cores) and len(others):
            queries = self._geometry.select(others)
            if lowest:
                found = np.full(self.n, NONE)
                bounds = np.full(self.n, radius_sq, dtype=np.float64)
                targets = self._prepare(clusters.cores).prepared
                for block in self._geometry.near(queries, targets, bounds, self._tick, None):
                    offered = np.where(block.near, labels[block.targets], NONE)
                    np.minimum.at(found, block.queries, offered.min(axis=1))
                labels[others] = np.where(found[others] == NONE, -1, found[others])
            else:
                found = self._nearest(queries, self.n, clusters.cores, radius_sq)[0][others]
                labels[others] = np.where(found < 0, -1, labels[found])
        return labels if rows is None else labels[rows]

    def nearest(self, queries: Any, radius_sq: float) -> tuple[np.ndarray, np.ndarray]:
        size = queries.shape[0]
        if size == 0:
            return np.zeros(0, np.int64), np.zeros(0)
        selection = self._geometry.select(np.arange(size), queries)
        return self._nearest(selection, size, Cores(np.arange(self.n)), radius_sq)

    def _nearest(
        self, queries: Any, size: int, targets: Cores, radius_sq: float
    ) -> tuple[np.ndarray, np.ndarray]:
        bounds = np.full(size, radius_sq, dtype=np.float64)
        distinct = self._distinct(targets.rows)
        if len(distinct) < len(targets.rows):
            targets = Cores(distinct)
        selection = self._prepare(targets).prepared
        return least(self._geometry.closest(queries, selection, bounds, self._tick), bounds)

    def take(self, rows: np.ndarray) -> Any:
        return self._geometry.points[rows]

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    @cached_property
    def _everything(self) -> Any:
        return self._geometry.select(np.arange(self.n))

    def _select(self, rows: np.ndarray) -> Any:
        return self._everything if len(rows) == self.n else self._geometry.select(rows)

    def _prepare(self, cores: Cores) -> Cores:
        """`cores` with their selection."""
        return Cores(cores.rows, self._select(cores.rows)) if cores.prepared is None else cores

    def _without(self, rows: np.ndarray, cores: np.ndarray) -> np.ndarray:
        return rows[~self._flags(cores)[rows]]

    def _flags(self, rows: np.ndarray) -> np.ndarray:
        flags = np.zeros(self.n, bool)
        flags[rows] = True
        return flags

    def _distinct(self, rows: np.ndarray) -> np.ndarray:
        """`rows` less most repeats of a lower row, each of which is one more tie to settle."""
        points = self._geometry.points
        if sparse.issparse(points) or len(rows) < 1024:
            return rows
        mix = np.random.default_rng(0).random(points.shape[1])
        parts = np.array_split(rows, -(-len(rows) * points.shape[1] // (1 << 20)))
        keys = np.concatenate([points[part] @ mix for part in parts])
        order = np.argsort(keys, kind="stable")
        twins = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
        repeat = np.zeros(len(rows), bool)
        for part in np.array_split(twins, len(parts)):
            before, after = order[part], order[part + 1]
            repeat[after] = (points[rows[before]] == points[rows[after]]).all(axis=1)
        return rows[~repeat]
