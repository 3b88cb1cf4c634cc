"""All pairs, one rectangular tile at a time: the path for many dimensions and for other metrics."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.geometry import Block, Pairs
from cpu_fallback.vectorised.prefix import RULE_COST, Prefix
from gpu_dbscanpp._algorithm import axes
from gpu_dbscanpp._algorithm.distance import paired_distances, sparse_norms
from gpu_dbscanpp._algorithm.protocol import Tick

_PREFIX_PAIRS = 1 << 23
"""Fewer pairs do not repay finding the principal axes."""


class Rows(NamedTuple):
    points: Any
    rows: np.ndarray
    foreign: bool = False


class Tiled:
    cheap_cores = False

    def __init__(self, points: Any, batch_bytes: int, side: int) -> None:
        self.points = points
        self._side = max(2, min(side, math.isqrt(batch_bytes // 32)))

    def select(self, rows: np.ndarray, points: Any = None) -> Rows:
        return Rows(self.points, rows) if points is None else Rows(points, rows, True)

    def _tiles(
        self, queries: Rows, targets: Rows, bounds: np.ndarray, tick: Tick, forest: Forest | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, len(queries.rows), self._side):
            tick(start, len(queries.rows))
            ours = queries.rows[start : start + self._side]
            first = start if forest is not None and queries is targets else 0
            for other in range(first, len(targets.rows), self._side):
                theirs = targets.rows[other : other + self._side]
                live = ours = ours[bounds[ours] >= 0]
                if len(ours) == 0:
                    break
                if forest is not None:
                    roots = forest.find(theirs)
                    if (roots == roots[0]).all():
                        live = ours[forest.find(ours) != roots[0]]
                if len(live):
                    yield live, theirs


class ProductGeometry(Tiled):
    """Euclidean distance for dense or CSR points. A matrix product filters, the rule settles.

    With q and t centred, the product v = |q|² + |t|² - 2 q·t is within c·(|q| + |t|)² of the
    rule's d², where c is half of `product_error`. Since |t| <= |q| + d, that is at
    most c·(8|q|² + 2d²), which needs only the query: a far outlier blunts no other row's filter.
    A large search among dense rows goes through a `Prefix` first.
    """

    def __init__(self, points: Any, batch_bytes: int) -> None:
        n, width = points.shape
        super().__init__(points, batch_bytes, 256 if n <= 2048 else 512 if n <= 8192 else 1024)
        self._error = axes.product_error(width, 2.0**-53) / 2
        if not sparse.issparse(points):
            probe = points[:: max(1, n // 31)]
            self._centre = np.partition(probe, len(probe) // 2, axis=0)[len(probe) // 2]

    def between(self, row: int, rows: np.ndarray) -> np.ndarray:
        return self._exact(self.points, np.full(len(rows), row), rows)

    def near(
        self, queries: Rows, targets: Rows, bounds: np.ndarray, tick: Tick, forest: Forest | None
    ) -> Iterator[Block]:
        for ours, theirs, paired in self._screened(queries, targets, bounds, tick, forest, False):
            if paired:
                near = self._exact(queries.points, ours, theirs) <= bounds[ours]
                yield Block(ours, theirs[:, None], near[:, None])
                continue
            estimate, slack = self._estimate(queries.points[ours], self.points[theirs])
            limit = bounds[ours][:, None]
            block = Block(ours, theirs[None], estimate <= self._at_most(limit, slack))
            doubtful = estimate > limit * (1 - 2 * self._error) - slack
            doubtful &= block.near
            if doubtful.any():
                i, j = block.pairs(doubtful)
                block.near[doubtful] = self._exact(queries.points, i, j) <= bounds[i]
            yield block

    def closest(
        self, queries: Rows, targets: Rows, bounds: np.ndarray, tick: Tick
    ) -> Iterator[Pairs]:
        for i, j, paired in self._screened(queries, targets, bounds, tick, None, True):
            if not paired:
                estimate, slack = self._estimate(queries.points[i], self.points[j])
                best = (estimate.min(axis=1, keepdims=True) + slack) / (1 - 2 * self._error)
                limit = np.minimum(bounds[i][:, None], best)
                block = Block(i, j[None], estimate <= self._at_most(limit, slack))
                i, j = block.pairs(block.near)
            d2 = self._exact(queries.points, i, j)
            keep = d2 <= bounds[i]
            yield i[keep], j[keep], d2[keep]

    def _screened(
        self,
        queries: Rows,
        targets: Rows,
        bounds: np.ndarray,
        tick: Tick,
        forest: Forest | None,
        closest: bool,
    ) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
        """What the prefix leaves of each tile: a smaller tile or, flagged, a list of pairs."""
        screen, size = None, len(targets.rows)
        if len(queries.rows) * size >= _PREFIX_PAIRS and not sparse.issparse(self.points):
            usual = max(0.0, float(np.median(bounds[queries.rows[::16]])))
            screen = self._prefix.screen(queries.points, usual, size if closest else None)
        for ours, theirs in self._tiles(queries, targets, bounds, tick, forest):
            if screen is None:
                yield ours, theirs, False
                continue
            maybe = screen(ours, bounds[ours], theirs)
            if np.count_nonzero(maybe) * RULE_COST > maybe.size:
                yield ours[maybe.any(axis=1)], theirs, False
            else:
                yield *Block(ours, theirs[None], maybe).pairs(maybe), True

    @cached_property
    def _prefix(self) -> Prefix:
        return Prefix(self.points)

    def _at_most(self, d2: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """The largest estimate that a pair at this d² can have."""
        with np.errstate(over="ignore"):
            return d2 * (1 + 2 * self._error) + slack

    def _estimate(self, ours: Any, theirs: Any) -> tuple[np.ndarray, np.ndarray]:
        if sparse.issparse(ours):
            norms = sparse_norms(ours)
            estimate = (ours.astype(np.float64) @ theirs.astype(np.float64).T).toarray()
            estimate *= -2
            estimate += norms[:, None]
            estimate += sparse_norms(theirs)
        else:
            # Two more columns make the one product add both norms.
            left, right = self._centred(ours), self._centred(theirs)
            norms = left[:, -1].copy()
            left[:, :-2] *= -2
            left[:, -2], left[:, -1] = norms, 1
            estimate = left @ right.T
        underflow = 1e-300
        return estimate, (8 * self._error * norms + underflow)[:, None]

    def _centred(self, points: np.ndarray) -> np.ndarray:
        """Rows of (x - centre, 1, |x - centre|²)."""
        out = np.empty((len(points), points.shape[1] + 2))
        centred = np.subtract(points, self._centre, out=out[:, :-2], dtype=np.float64)
        out[:, -2], out[:, -1] = 1, np.einsum("ij,ij->i", centred, centred)
        return out

    def _exact(self, queries: Any, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        if not sparse.issparse(queries):
            return paired_distances(queries, i, self.points, j)
        out = np.empty(len(i))
        for start in range(0, len(i), 4096):
            part = slice(start, start + 4096)
            ours, theirs = queries[i[part]], self.points[j[part]]
            out[part] = sparse_norms(ours.astype(np.float64) - theirs.astype(np.float64))
        return out
