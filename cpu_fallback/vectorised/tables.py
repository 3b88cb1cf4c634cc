"""Any other metric: tables of distances between leaves of rows whose keys are close."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.geometry import Block, Pairs
from cpu_fallback.vectorised.index import BATCH_BYTES
from cpu_fallback.vectorised.listed import Links, ListedIndex, collect, room, tree_pairs
from cpu_fallback.vectorised.outline import Outline
from cpu_fallback.vectorised.stages import NumpyIndex
from gpu_dbscanpp._algorithm.protocol import Index, Resources, Tick
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.metrics import Pairwise

_BRANCH = 32
"""Leaves of queries that look for their targets together."""
_THREAD_WORK = 1 << 20
"""Pairs times columns that repay handing them to a thread."""
_TREE_COLUMNS = 5
"""Up to here SciPy's tree lists pairs faster than tables do."""
_FEW_QUERIES = 128
"""Fewer do not repay putting the rows in order."""
_GROUP_KEY = 1e100
_POWERS = {"cityblock": 1, "euclidean": 2, "chebyshev": math.inf}


class Leaves(NamedTuple):
    """Some rows, ordered so that each run of a leaf's length has close keys."""

    points: Any
    rows: np.ndarray
    keys: np.ndarray
    slack: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """The corners of each leaf's box of keys."""


class _Tile(NamedTuple):
    ours: np.ndarray
    theirs: np.ndarray
    table: np.ndarray
    """Exact where it is within the query's bound."""
    shared: np.ndarray
    """Which of `theirs` are among `ours`."""

    def within(self, bounds: Any) -> Links:
        """The line and the column of each entry that is within `bounds`."""
        return np.divmod(np.flatnonzero(self.table <= bounds), len(self.theirs))


class MetricGeometry:
    """A `Geometry` for a metric that gives the distances between two batches of points.

    Bounds are plain distances here, not squares. A row is at distance 0 from itself, and infinitely
    far from the rows of other `groups`.
    """

    cheap_cores = False

    def __init__(
        self,
        points: Any,
        metric: Pairwise,
        outline: Outline,
        groups: np.ndarray | None,
        batch_bytes: int,
        threads: int,
    ) -> None:
        self.points, self._metric, self._outline, self._groups = points, metric, outline, groups
        self.prunes = outline.prunes or groups is not None
        # A leaf is as long as it must be to hide the cost of NumPy's calls.
        leaf = 32 if not metric.name else 128 if self.prunes else 512
        self._leaf = max(2, min(leaf, math.isqrt(batch_bytes // 64)))
        self._span = max(2, min(1 << 18, batch_bytes // 64) // self._leaf)
        self._threads = Threads(threads if metric.name and not sparse.issparse(points) else 1)

    def select(self, rows: np.ndarray, points: Any = None) -> Leaves:
        keys = self._outline.keys if points is None else self._outline.place(points)
        keys = keys[rows].astype(np.float64, copy=False)
        slack = self._outline.slack(keys)
        lost = ~np.isfinite(slack)
        keys[lost], slack[lost] = 0, np.inf
        keys = self._with_groups(keys, rows)
        if self.prunes:
            order = _cut(keys, self._leaf)
            rows, keys, slack = rows[order], keys.take(order, axis=0), slack[order]
        starts = np.arange(0, len(rows), self._leaf)
        box = (pick.reduceat(keys, starts) for pick in (np.minimum, np.maximum))
        # A view marks the caller's own rows as new ones, none of which is at 0 from itself.
        return Leaves(self.points if points is None else points[:], rows, keys, slack, *box)

    def between(self, row: int, rows: np.ndarray) -> np.ndarray:
        table = self._metric.pairwise(self.points[rows], self.points[[row]])[:, 0]
        table[rows == row] = 0
        self._metric.replace_nan(table)
        return table

    def near(
        self,
        queries: Leaves,
        targets: Leaves,
        bounds: np.ndarray,
        tick: Tick,
        forest: Forest | None,
    ) -> Iterator[Block]:
        once = forest is not None and queries is targets
        first = self._leaf if self._metric.name else 8
        for tile in self._tiles(queries, targets, bounds, tick, forest, once, first):
            yield Block(tile.ours, tile.theirs[None], tile.table <= bounds[tile.ours][:, None])

    def closest(
        self, queries: Leaves, targets: Leaves, bounds: np.ndarray, tick: Tick
    ) -> Iterator[Pairs]:
        for tile in self._tiles(queries, targets, bounds, tick, None, False, self._leaf):
            best = np.minimum(tile.table.min(axis=1), bounds[tile.ours])
            down, across = tile.within(np.minimum(best, np.finfo(float).max)[:, None])
            yield tile.ours[down], tile.theirs[across], tile.table[down, across]

    def pairs(self, radius_sq: float, most: int, tick: Tick) -> list[Links] | None:
        """As a `Lister` gives them."""
        points, groups, (n, width) = self.points, self._groups, self.points.shape

        def near(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            within = self._metric.paired(points, i, points, j) <= radius_sq
            return within if groups is None else within & (groups[i] == groups[j])

        def tiles() -> Iterator[tuple[Links, float]]:
            leaves, met = self.select(np.arange(n)), 0
            for tile in self._tiles(
                leaves, leaves, np.full(n, radius_sq), tick, None, True, self._span
            ):
                down, across = tile.within(radius_sq)
                i, j, met = tile.ours[down], tile.theirs[across], met + int(tile.shared.sum())
                keep = (i < j) | ~tile.shared[across]
                yield (i[keep], j[keep]), met / n

        if not self._outline.is_points or width > _TREE_COLUMNS:
            return collect(tiles(), most)
        keys, reach = (
            self._with_groups(points, slice(None)),
            self._outline.reach(np.array(radius_sq)),
        )
        return tree_pairs(
            keys, _POWERS[self._outline.norm], float(reach), near, most, self._threads
        )

    def _with_groups(self, keys: np.ndarray, rows: Any) -> np.ndarray:
        if self._groups is None:
            return keys
        return np.column_stack([keys, self._groups[rows] * _GROUP_KEY])

    def _tiles(
        self,
        queries: Leaves,
        targets: Leaves,
        bounds: np.ndarray,
        tick: Tick,
        forest: Forest | None,
        once: bool,
        first: int,
    ) -> Iterator[_Tile]:
        """Meet each leaf of `queries` with `first` of the nearest targets, then with ever more.

        With `once`, `queries` are `targets`, `bounds` are fixed, and a leaf meets no earlier one.
        """
        size, lanes = self._leaf, np.arange(self._leaf)
        lines = np.full(self.points.shape[0], -1)
        for leaf, radii, nearby, gaps in self._neighbours(queries, targets, bounds, once):
            tick(leaf, len(queries.low))
            ours, done, step = leaf * size + lanes[: len(radii)], 0, first
            while done < len(nearby) * size and gaps[done // size] <= radii.max():
                some = nearby[done // size : -(-(done + step) // size)]
                theirs = (some[:, None] * size + lanes).ravel()[done % size :][:step]
                done, step = done + step, min(4 * step, self._span)
                theirs = theirs[theirs < len(targets.rows)]
                if self.prunes:
                    keys = targets.keys.take(theirs, axis=0)
                    keys -= keys.clip(queries.low[leaf], queries.high[leaf])
                    theirs = theirs[self._lengths(keys) <= radii.max()]
                ours, radii = ours[radii >= 0], radii[radii >= 0]
                if forest is not None:
                    roots = forest.find(queries.rows[ours])
                    if (roots == roots[0]).all():
                        theirs = theirs[forest.find(targets.rows[theirs]) != roots[0]]
                if len(theirs):
                    yield self._measure(queries, ours, targets, theirs, radii, once, lines)
                    radii = radii if once else self._reach(queries, ours, bounds)

    def _neighbours(
        self, queries: Leaves, targets: Leaves, bounds: np.ndarray, once: bool
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Each leaf, its rows' reach, and the leaves within that with their gaps, nearest first."""
        size = self._leaf
        for start in range(0, len(queries.low), _BRANCH):
            low, high = (side[start : start + _BRANCH] for side in (queries.low, queries.high))
            reach = self._reach(queries, slice(start * size, (start + _BRANCH) * size), bounds)
            spans = self._gaps(low.min(axis=0), high.max(axis=0), targets.low, targets.high)
            nearby = np.flatnonzero(spans <= reach.max())
            table = self._gaps(
                low[:, None], high[:, None], targets.low[nearby], targets.high[nearby]
            )
            for leaf, gaps in enumerate(table, start):
                radii = reach[(leaf - start) * size :][:size]
                met = np.flatnonzero((gaps <= radii.max()) & (nearby >= leaf * once))
                met = met[np.lexsort([abs(nearby[met] - leaf), gaps[met]])]
                yield leaf, radii, nearby[met], gaps[met]

    def _reach(self, queries: Leaves, places: Any, bounds: np.ndarray) -> np.ndarray:
        """How far from the keys of these queries those of a neighbour can be; -1 if retired."""
        ours = bounds[queries.rows[places]]
        return np.where(ours < 0, -1, self._outline.reach(abs(ours)) + queries.slack[places])

    def _gaps(self, low: Any, high: Any, other_low: Any, other_high: Any) -> np.ndarray:
        """The least distance between the keys in two boxes, for arrays of boxes that broadcast."""
        steps = np.maximum(np.maximum(other_low - high, low - other_high), 0)
        return self._lengths(steps.reshape(-1, steps.shape[-1])).reshape(steps.shape[:-1])

    def _lengths(self, steps: np.ndarray) -> np.ndarray:
        return cdist(np.zeros((1, steps.shape[1])), steps, self._outline.norm)[0]

    def _measure(
        self,
        queries: Leaves,
        ours: np.ndarray,
        targets: Leaves,
        theirs: np.ndarray,
        radii: np.ndarray,
        once: bool,
        lines: np.ndarray,
    ) -> _Tile:
        """The tile of these places of `queries` and `targets`. `lines` is scratch, and stays -1."""
        i, j = queries.rows[ours], targets.rows[theirs]
        line = np.full(len(j), -1)  # the line of the table where each target meets itself
        if queries.points is self.points:
            lines[i] = np.arange(len(i))
            line, lines[i] = lines[j], -1
        shared = line >= 0

        skip = None if self._groups is None else self._groups[i][:, None] != self._groups[j]
        if self._metric.is_costly(self.points.shape[1]):
            floors = cdist(queries.keys[ours], targets.keys[theirs], self._outline.norm)
            skip = (floors > radii[:, None]) | (False if skip is None else skip)
            skip[:, shared] |= (np.greater_equal if once else np.equal)(i[:, None], j[shared])

        a, b = queries.points[i], self.points[j]
        share = max(-(-len(j) // self._threads.threads), _THREAD_WORK // (len(i) * a.shape[1]))
        if share >= len(j):
            table = self._metric.pairwise(a, b, skip)
        else:
            table = np.empty((len(i), len(j)))

            def fill(part: slice) -> None:
                table[:, part] = self._metric.pairwise(
                    a, b[part], None if skip is None else skip[:, part]
                )

            self._threads.run(fill, len(j), share)
        table[line[shared], shared] = 0
        self._metric.replace_nan(table)
        return _Tile(i, j, table, shared)


def open_table(
    points: Any, metric: Pairwise, groups: np.ndarray | None, resources: Resources, n_queries: int
) -> Index:
    """An index under `metric`, in which `n_queries` other points will be looked up."""
    batch_bytes, tick = resources.batch_bytes or BATCH_BYTES, resources.tick
    outline = Outline(metric, points, worthwhile=not 0 < n_queries < _FEW_QUERIES)
    geometry = MetricGeometry(points, metric, outline, groups, batch_bytes, resources.threads)
    most = room(points.shape[0], batch_bytes, geometry.prunes)
    index = NumpyIndex(geometry, tick)
    return cast(Index, ListedIndex(index, lambda radius_sq: geometry.pairs(radius_sq, most, tick)))


def _cut(keys: np.ndarray, size: int) -> np.ndarray:
    """The order of a KD-tree whose leaves, but for the last, have `size` rows."""
    order = np.arange(len(keys))
    todo = [order]
    while todo:
        part = todo.pop()
        if len(part) > size:
            widest = np.ptp(keys[part[:: len(part) // 32 + 1]], axis=0).argmax()
            half = -(-len(part) // size) // 2 * size
            part[:] = part[np.argpartition(keys[:, widest][part], half)]
            todo += [part[:half], part[half:]]
    return order
