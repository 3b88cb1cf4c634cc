"""Euclidean search among high-dimensional or sparse rows: all pairs, by tiled matrix products."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from cpu_fallback.vectorised.pair_list import max_pairs
from cpu_fallback.vectorised.projection import EXACT_COST, Filter, Projection, Rows
from cpu_fallback.vectorised.search import (
    BATCH_BYTES,
    Block,
    DistanceTable,
    Edges,
    Pairs,
    RadiusSearch,
    Searcher,
)
from gpu_dbscanpp._algorithm import axes
from gpu_dbscanpp._algorithm.distance import paired_distances, sparse_norms
from gpu_dbscanpp._algorithm.protocol import Resources
from gpu_dbscanpp._inputs.rows import Matrix, dense

_PROJECTION_PAIRS = 1 << 23
"""Fewer pairs do not repay finding the principal axes."""


class TileSearcher(Searcher[Rows]):
    """A matrix product estimates d², and the exact distance decides within its error bound.

    With query q and target t centred, v = |q|² + |t|² - 2 q·t is within c·(|q| + |t|)² of the
    exact d², where c is half of `product_error`. Since |t| <= |q| + d, that is at most
    c·(8|q|² + 2d²), which needs only the query: a far outlier widens no other row's error bound.
    """

    def __init__(self, points: Matrix, resources: Resources) -> None:
        (n, width), self.points = points.shape, points
        self.batch_bytes = resources.batch_bytes or BATCH_BYTES
        self.max_pairs = max_pairs(n, self.batch_bytes, prunes=False)
        side = 256 if n <= 2048 else 512 if n <= 8192 else 1024
        self._side = max(2, min(side, math.isqrt(self.batch_bytes // 32)))
        self._error = axes.product_error(width, 2.0**-53) / 2
        self._dense = not sparse.issparse(points)

    def select(self, rows: np.ndarray, points: Matrix | None = None) -> Rows:
        return Rows(self.points if points is None else points, rows)

    def distances_from(self, row: int, rows: np.ndarray) -> np.ndarray:
        return self._exact(self.points, np.full(len(rows), row), rows)

    def near(self, search: RadiusSearch[Rows]) -> Iterator[Block]:
        points, radii_sq = search.queries.points, search.radii_sq
        for ours, theirs, paired in self._candidates(search, False):
            limit = radii_sq[ours][:, None]
            if paired:
                near = self._exact(points, ours, theirs)[:, None] <= limit
                yield Block(ours, theirs[:, None], near)
                continue
            estimate, slack = self._estimate(points[ours], self.points[theirs])
            block = Block(ours, theirs[None], estimate <= self._at_most(limit, slack))
            undecided = estimate > limit * (1 - 2 * self._error) - slack
            undecided &= block.near
            if undecided.any():
                i, j = block.pairs(undecided)
                block.near[undecided] = self._exact(points, i, j) <= radii_sq[i]
            yield block

    def closest(self, search: RadiusSearch[Rows]) -> Iterator[Pairs]:
        (points, rows), targets, radii_sq = search.queries, search.targets.rows, search.radii_sq
        if self._may_split(search) and len(i := rows[np.isinf(radii_sq[rows])]):
            # `_split` needs finite radii: try the nearest target along a random direction first.
            direction = np.random.default_rng(0).standard_normal(points.shape[1:], np.float32)
            with np.errstate(over="ignore", invalid="ignore"):
                along = (self.points @ direction)[targets]
                order = along.argsort()
                midpoints = along[order[:-1]] / 2 + along[order[1:]] / 2
                j = targets[order[midpoints.searchsorted((points @ direction)[i])]]
            yield i, j, self._exact(points, i, j)
        for i, j, paired in self._candidates(search, True):
            if not paired:
                estimate, slack = self._estimate(points[i], self.points[j])
                best = (estimate.min(axis=1, keepdims=True) + slack) / (1 - 2 * self._error)
                limit = np.minimum(radii_sq[i][:, None], best)
                block = Block(i, j[None], estimate <= self._at_most(limit, slack))
                i, j = block.pairs(block.near)
            d2 = self._exact(points, i, j)
            keep = d2 <= radii_sq[i]
            yield i[keep], j[keep], d2[keep]

    def tables(self, search: RadiusSearch[Rows]) -> Iterator[DistanceTable]:
        for ours, theirs in self._tiles(search):
            search.tick(int(search.queries.rows.searchsorted(ours[0])), len(search.queries.rows))
            estimate, slack = self._estimate(self.points[ours], self.points[theirs])
            estimate -= slack
            estimate *= 1 - 2 * self._error
            yield DistanceTable(ours, theirs[None], estimate, partial(self._exact, self.points))

    def _candidates(
        self, whole: RadiusSearch[Rows], closest: bool
    ) -> Iterator[tuple[*Edges, bool]]:
        """What the projection leaves of each tile: a smaller tile or, with True, single pairs."""
        begun, total = 0, len(whole.queries.rows)
        for search in self._split(whole):
            rows, test = search.queries.rows, self._filter(search, closest, search is not whole)
            for ours, theirs in self._tiles(search):
                whole.tick(min(begun + int(rows.searchsorted(ours[0])), total), total)
                if test is None:
                    yield ours, theirs, False
                    continue
                maybe = test(ours, search.radii_sq[ours], theirs)
                if np.count_nonzero(maybe) * EXACT_COST > maybe.size:
                    yield ours[maybe.any(axis=1)], theirs, False
                else:
                    yield *Block(ours, theirs[None], maybe).pairs(maybe), True
            begun += len(rows)

    def _may_split(self, search: RadiusSearch[Rows]) -> bool:
        return self._dense and min(len(search.queries.rows), len(search.targets.rows)) >= 16

    def _split(self, search: RadiusSearch[Rows], levels: int = 4) -> Iterator[RadiusSearch[Rows]]:
        """Cut the targets at gaps in their widest column, and search each group on its own.

        Groups that lie far apart have no centre in common, and the error bound of a product grows
        with the distance from the centre until it decides nothing. Ordinary data has no gaps.
        """
        (points, rows), targets, cuts = search.queries, search.targets.rows, np.zeros(0, int)
        if levels and self._may_split(search):
            sample = self.points[np.random.default_rng(levels).choice(targets, 128)]
            column = np.ptp(sample.astype(np.float64), axis=0).argmax()
            order = self.points[targets, column].argsort()
            along = self.points[targets[order], column].astype(np.float64)
            cuts = 1 + np.flatnonzero(np.diff(along) ** 2 > _typical_radius_sq(search))
        if len(cuts) == 0:
            yield search
            return
        # Tiny groups cost more in calls than they save, so only one cut in each stretch is kept.
        cuts = cuts[np.unique(cuts // min(64, len(along) // 32 + 1), return_index=True)[1]]
        values = points[rows, column].astype(np.float64)
        for start, stop in pairwise([0, *cuts, len(along)]):
            group = self.select(np.sort(targets[order[start:stop]]))
            # One term of the exact d² is a lower bound on it, rounding included.
            gaps = values - values.clip(along[start], along[stop - 1])
            in_range = Rows(points, rows[gaps * gaps <= search.radii_sq[rows]])
            queries = group if search.symmetric else in_range  # the same rows, if symmetric
            if len(queries.rows):
                yield from self._split(search._replace(queries=queries, targets=group), levels - 1)

    def _filter(self, search: RadiusSearch[Rows], closest: bool, is_part: bool) -> Filter | None:
        size = len(search.targets.rows)
        if not self._dense or len(search.queries.rows) * size < _PROJECTION_PAIRS:
            return None
        arguments = search.queries, _typical_radius_sq(search), size if closest else None
        test = self._projection.filter(*arguments)
        return Projection(search.targets).filter(*arguments) if is_part and not test else test

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.select(np.arange(len(self.points))))

    def _tiles(self, search: RadiusSearch[Rows]) -> Iterator[Edges]:
        """The query rows and the target rows of each tile that may still matter."""
        queries, targets, sets = search.queries.rows, search.targets.rows, search.sets
        for start in range(0, len(queries), self._side):
            ours = queries[start : start + self._side]
            for first in range(start if search.symmetric else 0, len(targets), self._side):
                theirs = targets[first : first + self._side]
                live = ours = ours[search.radii_sq[ours] >= 0]
                if len(ours) == 0:
                    break
                if sets is not None and np.ptp(roots := sets.find(theirs)) == 0:
                    live = ours[sets.find(ours) != roots[0]]
                if len(live):
                    yield live, theirs

    def _at_most(self, d2: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """The largest estimate that a pair at this d² can have."""
        with np.errstate(over="ignore"):
            return d2 * (1 + 2 * self._error) + slack

    def _estimate(self, ours: Matrix, theirs: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """About the d² of each pair, and the part of the error bound that depends on the query."""
        if self._dense:
            sample = ours[:: len(ours) // 15 + 1]
            centre = np.sort(sample, axis=0)[len(sample) // 2]
            # Two more columns make the one product add both norms.
            left, right = _centred(ours, centre), _centred(theirs, centre)
            norms = left[:, -1].copy()
            left[:, :-2] *= -2
            left[:, -2], left[:, -1] = norms, 1
            estimate = left @ right.T
        else:
            norms = sparse_norms(ours)
            estimate = dense(ours.astype(np.float64) @ theirs.astype(np.float64).T)
            estimate *= -2
            estimate += norms[:, None]
            estimate += sparse_norms(theirs)
        underflow = 1e-300
        return estimate, (8 * self._error * norms + underflow)[:, None]

    def _exact(self, queries: Matrix, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        if self._dense:
            return paired_distances(queries, i, self.points, j)
        out = np.empty(len(i))
        for start in range(0, len(i), 4096):
            batch = slice(start, start + 4096)
            ours, theirs = queries[i[batch]], self.points[j[batch]]
            out[batch] = sparse_norms(ours.astype(np.float64) - theirs.astype(np.float64))
        return out


def _centred(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Rows of (x - centre, 1, |x - centre|²)."""
    out = np.empty((len(points), points.shape[1] + 2))
    centred = np.subtract(points, centre, out=out[:, :-2], dtype=np.float64)
    out[:, -2], out[:, -1] = 1, np.einsum("ij,ij->i", centred, centred)
    return out


def _typical_radius_sq(search: RadiusSearch[Rows]) -> float:
    radii_sq = np.sort(search.radii_sq[search.queries.rows[::16]])
    return max(0.0, float(radii_sq[len(radii_sq) // 2]))
