"""Search under any other metric: distance matrices between the leaves of a KD-tree of keys.

The keys are those of `lower_bound`. Distances and radii are not squared here. A row is at distance
0 from itself, and infinitely far from the rows of other groups.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from cpu_fallback.vectorised.lower_bound import LowerBound, self_distances
from cpu_fallback.vectorised.pair_list import kdtree_pairs, max_pairs
from cpu_fallback.vectorised.search import (
    BATCH_BYTES,
    Block,
    DistanceTable,
    Edges,
    RadiusSearch,
    Searcher,
)
from gpu_dbscanpp._algorithm.protocol import Resources, Tick
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.metrics import Pairwise
from gpu_dbscanpp._inputs.rows import Matrix

_BRANCH = 32
"""Leaves of queries that look for their target leaves together."""
_THREAD_WORK = 1 << 20
"""Pairs times columns that repay handing them to a thread."""
_KDTREE_COLUMNS = 5
"""Up to here SciPy's KD-tree lists pairs faster than distance matrices do."""
_FEW_QUERIES = 128
"""Fewer do not repay computing keys and sorting the rows."""
_GROUP_KEY = 1e100
_POWERS = {"cityblock": 1, "euclidean": 2, "chebyshev": math.inf}


class Leaves(NamedTuple):
    """Some rows in KD-tree order: each run of a leaf's length has close keys."""

    points: Matrix
    rows: np.ndarray
    keys: np.ndarray
    slack: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """The corners of each leaf's box of keys; NaN where one of its keys is."""


class PairwiseSearcher(Searcher[Leaves]):
    """`n_queries` is how many other points will be looked up, or 0 in a fit."""

    def __init__(
        self,
        points: Matrix,
        metric: Pairwise,
        groups: np.ndarray | None,
        resources: Resources,
        n_queries: int,
    ) -> None:
        self.points, self._metric, self._groups = points, metric, groups
        self._bound = LowerBound(metric, points, worthwhile=not 0 < n_queries < _FEW_QUERIES)
        self._prunes = self._bound.prunes or groups is not None
        batch_bytes = resources.batch_bytes or BATCH_BYTES
        self.max_pairs = max_pairs(points.shape[0], batch_bytes, self._prunes)
        # A leaf is as long as it must be to hide the cost of NumPy's calls.
        leaf = 32 if not metric.name else 128 if self._prunes else 512
        self._leaf = max(2, min(leaf, math.isqrt(batch_bytes // 64)))
        self._max_targets = max(2, min(1 << 18, batch_bytes // 64) // self._leaf)
        releases_gil = metric.name and not sparse.issparse(points)
        self._threads = Threads(resources.threads if releases_gil else 1)

    def select(self, rows: np.ndarray, points: Matrix | None = None) -> Leaves:
        keys = self._bound.keys if points is None else self._bound.keys_of(points)
        keys = keys[rows].astype(np.float64, copy=False)
        keys, slack = self._with_groups(keys, rows), self._bound.slack(keys)
        if self._prunes:
            order = _kdtree_order(keys, self._leaf)
            rows, keys, slack = rows[order], keys.take(order, axis=0), slack[order]
        starts = np.arange(0, len(rows), self._leaf)
        box = (pick.reduceat(keys, starts) for pick in (np.minimum, np.maximum))
        # The view makes other points distinct from the indexed ones, even if they are one array.
        return Leaves(self.points if points is None else points[:], rows, keys, slack, *box)

    def distances_from(self, row: int, rows: np.ndarray) -> np.ndarray:
        distances = self._metric.pairwise(self.points[rows], self.points[[row]])[:, 0]
        distances[rows == row] = 0
        self._metric.replace_nan(distances)
        return distances

    def duplicates(self) -> np.ndarray | None:
        """Only those that the metric puts at distance 0, as a row is from itself."""
        if self._groups is not None or (first := super().duplicates()) is None:
            return None
        repeated, apart = np.flatnonzero(np.bincount(first) > 1), np.zeros(len(first), bool)
        apart[repeated] = self_distances(self._metric, self.points, repeated) != 0
        return np.where(apart[first], np.arange(len(first)), first)

    def near(self, search: RadiusSearch[Leaves]) -> Iterator[Block]:
        # Small first tiles pay only where a query can stop early, or its set can grow.
        exhaustive = search.symmetric and search.sets is None
        first = self._max_targets if exhaustive else self._leaf if self._metric.name else 8
        for ours, theirs, distances, _ in self._tiles(search, first):
            yield Block(ours, theirs, distances <= search.radii_sq[ours][:, None])

    def tables(self, search: RadiusSearch[Leaves]) -> Iterator[DistanceTable]:
        return self._tiles(search, self._leaf)

    def list_pairs(self, radius: float, tick: Tick) -> list[Edges] | None:
        points, groups = self.points, self._groups
        if not self._bound.uses_coordinates or points.shape[1] > _KDTREE_COLUMNS:
            return super().list_pairs(radius, tick)

        def is_near(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            within = self._metric.paired(points, i, points, j) <= radius
            return within if groups is None else within & (groups[i] == groups[j])

        keys, p = self._with_groups(points, slice(None)), _POWERS[self._bound.norm]
        key_radius = float(self._bound.key_radii(np.array(radius)))
        return kdtree_pairs(keys, p, key_radius, is_near, self.max_pairs, self._threads)

    def _with_groups(self, keys: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        if self._groups is None:
            return keys
        return np.column_stack([keys, self._groups[rows] * _GROUP_KEY])

    def _tiles(self, search: RadiusSearch[Leaves], first: int) -> Iterator[DistanceTable]:
        """Compare each query leaf with its `first` nearest targets, then with ever more of them.

        In a symmetric search a leaf skips the leaves before it.
        """
        queries, targets, _, tick, sets, symmetric = search
        size, offsets = self._leaf, np.arange(self._leaf)
        scratch = np.full(self.points.shape[0], -1)
        for leaf, radii, nearby, gaps in self._nearby_leaves(search):
            tick(leaf, len(queries.low))
            ours, done, step = leaf * size + offsets[: len(radii)], 0, first
            while done < len(nearby) * size and gaps[done // size] <= radii.max():
                some = nearby[done // size : -(-(done + step) // size)]
                theirs = (some[:, None] * size + offsets).ravel()[done % size :][:step]
                done, step = done + step, min(4 * step, self._max_targets)
                theirs = theirs[theirs < len(targets.rows)]
                if self._prunes:
                    keys = targets.keys.take(theirs, axis=0)
                    keys -= keys.clip(queries.low[leaf], queries.high[leaf])
                    theirs = theirs[~(self._norms(keys) > radii.max())]
                ours, radii = ours[radii >= 0], radii[radii >= 0]
                if sets is not None and np.ptp(roots := sets.find(queries.rows[ours])) == 0:
                    theirs = theirs[sets.find(targets.rows[theirs]) != roots[0]]
                if len(theirs):
                    yield self._measure(search, ours, theirs, radii, scratch)
                    radii = radii if symmetric else self._key_radii(search, ours)

    def _nearby_leaves(
        self, search: RadiusSearch[Leaves]
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Each query leaf, its key radii, and the target leaves in range and their gaps, sorted."""
        queries, targets, size = search.queries, search.targets, self._leaf
        for start in range(0, len(queries.low), _BRANCH):
            low, high = (side[start : start + _BRANCH] for side in (queries.low, queries.high))
            radii = self._key_radii(search, slice(start * size, (start + _BRANCH) * size))
            gaps = self._gaps(low.min(axis=0), high.max(axis=0), targets, slice(None))
            nearby = np.flatnonzero(gaps <= radii.max())
            by_leaf = self._gaps(low[:, None], high[:, None], targets, nearby)
            for leaf, gaps in enumerate(by_leaf, start):
                own = radii[(leaf - start) * size :][:size]
                lowest = leaf if search.symmetric else 0
                kept = np.flatnonzero((gaps <= own.max()) & (nearby >= lowest))
                kept = kept[np.lexsort([abs(nearby[kept] - leaf), gaps[kept]])]
                yield leaf, own, nearby[kept], gaps[kept]

    def _key_radii(self, search: RadiusSearch[Leaves], positions: np.ndarray | slice) -> np.ndarray:
        """How far from the keys of these queries those of a neighbour can be; -1 if done."""
        radii = search.radii_sq[search.queries.rows[positions]]
        widened = self._bound.key_radii(abs(radii)) + search.queries.slack[positions]
        return np.where(radii < 0, -1, widened)

    def _gaps(
        self, low: np.ndarray, high: np.ndarray, targets: Leaves, leaves: np.ndarray | slice
    ) -> np.ndarray:
        """The least distance between the keys in some boxes and in `leaves`, which broadcast."""
        steps = np.fmax(np.maximum(targets.low[leaves] - high, low - targets.high[leaves]), 0)
        return self._norms(steps.reshape(-1, steps.shape[-1])).reshape(steps.shape[:-1])

    def _norms(self, steps: np.ndarray) -> np.ndarray:
        return cdist(np.zeros((1, steps.shape[1])), steps, self._bound.norm)[0]

    def _measure(
        self,
        search: RadiusSearch[Leaves],
        ours: np.ndarray,
        theirs: np.ndarray,
        radii: np.ndarray,
        scratch: np.ndarray,
    ) -> DistanceTable:
        """The tile of these positions among the queries and the targets. `scratch` stays all -1."""
        queries, targets = search.queries, search.targets
        i, j = queries.rows[ours], targets.rows[theirs]
        in_ours = np.full(len(j), -1)  # where in `i` each target is, if it is also a query
        if queries.points is self.points:
            scratch[i] = np.arange(len(i))
            in_ours, scratch[i] = scratch[j], -1
        shared = in_ours >= 0

        skip = None if self._groups is None else self._groups[i][:, None] != self._groups[j]
        if self._metric.is_costly(self.points.shape[1]):
            at_least = cdist(queries.keys[ours], targets.keys[theirs], self._bound.norm)
            skip = (at_least > radii[:, None]) | (False if skip is None else skip)
            redundant = np.greater_equal if search.symmetric else np.equal
            skip[:, shared] |= redundant(i[:, None], j[shared])

        a, b = queries.points[i], self.points[j]
        step = max(-(-len(j) // self._threads.threads), _THREAD_WORK // (len(i) * a.shape[1]))
        if step >= len(j):
            out = self._metric.pairwise(a, b, skip)
        else:
            out = np.empty((len(i), len(j)))

            def fill(s: slice) -> None:
                out[:, s] = self._metric.pairwise(a, b[s], None if skip is None else skip[:, s])

            self._threads.run(fill, len(j), step)
        out[in_ours[shared], shared] = 0
        self._metric.replace_nan(out)
        return DistanceTable(i, j[None], out)


def _kdtree_order(keys: np.ndarray, size: int) -> np.ndarray:
    """The order of a KD-tree whose leaves, but for the last, have `size` rows. NaN goes last."""
    order = np.arange(len(keys))
    todo = [order]
    while todo:
        node = todo.pop()
        if len(node) > size:
            sample = keys[node[:: len(node) // 32 + 1]]
            widest = (np.fmax.reduce(sample) - np.fmin.reduce(sample)).argmax()
            half = -(-len(node) // size) // 2 * size
            node[:] = node[np.argpartition(keys[:, widest][node], half)]
            todo += [node[:half], node[half:]]
    return order
