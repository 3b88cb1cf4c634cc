"""Euclidean search in few dimensions: a dual KD-tree traversal, many pairs of nodes at a time."""

import math
from collections.abc import Iterator

import numpy as np

from cpu_fallback.vectorised.pair_list import kdtree_pairs, max_pairs
from cpu_fallback.vectorised.search import (
    BATCH_BYTES,
    FINITE,
    Block,
    DistanceTable,
    Edges,
    RadiusSearch,
    Searcher,
)
from cpu_fallback.vectorised.union_find import UnionFind
from gpu_dbscanpp._algorithm.distance import paired_distances, squared_distances
from gpu_dbscanpp._algorithm.protocol import Resources, Tick
from gpu_dbscanpp._algorithm.threads import Threads

LEAF_ROWS = 16


class Tree:
    """A complete binary tree with equal leaves. Node i has children 2i and 2i+1; the root is 1."""

    def __init__(self, points: np.ndarray, rows: np.ndarray) -> None:
        self.depth = ((len(rows) - 1) // LEAF_ROWS).bit_length()
        self.leaves = 1 << self.depth
        size = -(-len(rows) // self.leaves)
        # Copies of real rows fill the leaves up, so that each level is one rectangular array.
        padding = np.linspace(0, len(rows) - 1, size * self.leaves - len(rows)).astype(np.int64)
        padded = np.concatenate([rows, rows[padding]])
        order = np.arange(len(padded))
        columns = np.ascontiguousarray(points.take(padded, axis=0).T)
        for level in range(self.depth):
            nodes = columns.reshape(len(columns), 1 << level, -1)
            span = nodes.shape[2]
            sample = np.moveaxis(nodes[:, :, :: max(1, span // 12)], 2, 0).astype(float, order="C")
            widest = np.ptp(sample, axis=0).argmax(axis=0)
            moves = np.argpartition(nodes[widest, np.arange(1 << level)], span // 2, axis=1)
            moves += np.arange(0, len(order), span)[:, None]
            order = order[moves.ravel()]
            columns = columns.take(moves.ravel(), axis=1)

        self.columns = columns.reshape(len(columns), self.leaves, size)
        self.rows = padded[order].reshape(self.leaves, size)
        self.real = (order < len(rows)).reshape(self.leaves, size)
        self.low = self._by_node(self.columns, np.minimum, np.float64)
        self.high = self._by_node(self.columns, np.maximum, np.float64)

    def _by_node(self, values: np.ndarray, pick: np.ufunc, dtype: type) -> np.ndarray:
        """The value that `pick` prefers in each node, given them by (..., leaf, row)."""
        out: np.ndarray = np.zeros((*values.shape[:-2], 2 * self.leaves), dtype)
        out[..., self.leaves :] = pick.reduce(values, axis=-1)
        for first in (1 << level for level in reversed(range(self.depth))):
            below = out[..., 2 * first : 4 * first]
            out[..., first : 2 * first] = pick(below[..., ::2], below[..., 1::2])
        return out

    def gaps(self, nodes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A lower bound on d² from the boxes (low, high), given by column, to `nodes`."""
        total = np.zeros(low.shape[1:])
        for column in range(len(low)):
            gap = self.low[column][nodes] - high[column]
            np.maximum(gap, low[column] - self.high[column][nodes], out=gap)
            np.maximum(gap, 0, out=gap)
            gap *= gap
            total += gap
        return total

    def descend(self, points: np.ndarray) -> np.ndarray:
        """A leaf node close to each of `points`, which are given by column."""
        nodes = np.ones(points.shape[1], np.int64)
        for _ in range(self.depth):
            nodes *= 2
            nodes += self.gaps(nodes + 1, points, points) < self.gaps(nodes, points, points)
        return nodes

    def common_roots(self, sets: UnionFind) -> np.ndarray:
        """For each node, the root of the one set that holds all its rows, else -1."""
        roots = sets.find(self.rows)
        low, high = (self._by_node(roots, pick, np.int64) for pick in (np.minimum, np.maximum))
        return np.where(low == high, low, -1)


class TreeSearcher(Searcher[Tree]):
    """Boxes and rows are both measured by the exact distance, so it needs no error bound."""

    cheap_cores = True

    def __init__(self, points: np.ndarray, resources: Resources) -> None:
        self.points, self._threads = points, Threads(resources.threads)
        batch_bytes = resources.batch_bytes or BATCH_BYTES
        self.max_pairs = max_pairs(len(points), batch_bytes, prunes=True)
        self._leaf_pairs = max(4, min(batch_bytes, 1 << 24) // (32 * LEAF_ROWS**2))

    def select(self, rows: np.ndarray, points: np.ndarray | None = None) -> Tree:
        return Tree(self.points if points is None else points, rows)

    def distances_from(self, row: int, rows: np.ndarray) -> np.ndarray:
        return squared_distances(self.points[row], self.points.take(rows, axis=0))

    def near(self, search: RadiusSearch[Tree]) -> Iterator[Block]:
        for rows, targets, d2, _ in self.tables(search):
            yield Block(rows, targets, d2 <= np.minimum(search.radii_sq[rows], FINITE)[:, None])

    def list_pairs(self, radius_sq: float, tick: Tick) -> list[Edges] | None:
        def is_near(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return paired_distances(self.points, i, self.points, j) <= radius_sq

        radius = math.sqrt(radius_sq)
        return kdtree_pairs(self.points, 2, radius, is_near, self.max_pairs, self._threads)

    def tables(self, search: RadiusSearch[Tree]) -> Iterator[DistanceTable]:
        """Bottom-up: each query leaf visits a close target leaf, then each ancestor's sibling.

        Close pairs come first, so that radii shrink and sets merge before far nodes are opened.
        """
        queries, targets, radii_sq, tick, sets, symmetric = search
        every = np.arange(queries.leaves)
        low, high = queries.low[:, queries.leaves :], queries.high[:, queries.leaves :]
        same = queries is targets
        closest = every + queries.leaves if same else targets.descend((low + high) / 2)
        leaf_radii_sq = radii_sq[queries.rows].max(axis=1)
        for height in range(targets.depth + 1):
            tick(height, targets.depth + 1)
            starts = (closest >> (height - 1)) ^ 1 if height else closest
            active = leaf_radii_sq >= 0
            if sets is not None:
                target_sets = targets.common_roots(sets)
                query_sets = (target_sets if same else queries.common_roots(sets))[queries.leaves :]
                if symmetric and height:
                    active &= starts % 2 == 1
            stack = [(every[active], starts[active])]
            while stack:
                leaves, nodes = stack.pop()
                keep = targets.gaps(nodes, low[:, leaves], high[:, leaves]) <= leaf_radii_sq[leaves]
                if sets is not None:
                    ours, theirs = query_sets[leaves], target_sets[nodes]
                    known = np.flatnonzero(keep & (ours >= 0) & (theirs >= 0))
                    keep[known] = sets.find(ours[known]) != sets.find(theirs[known])
                leaves, nodes = leaves[keep], nodes[keep]
                if len(nodes) == 0:
                    continue
                if nodes[0] >= targets.leaves:
                    for start in range(0, len(nodes), self._leaf_pairs):
                        batch = slice(start, start + self._leaf_pairs)
                        yield _measure(search, leaves[batch], nodes[batch])
                    if not (symmetric and sets):  # whose radii stay fixed
                        leaf_radii_sq[leaves] = radii_sq[queries.rows[leaves]].max(axis=1)
                elif len(nodes) > self._leaf_pairs:
                    stack += [(leaves, 2 * nodes + 1), (leaves, 2 * nodes)]
                else:
                    stack.append((np.tile(leaves, 2), np.concatenate([2 * nodes, 2 * nodes + 1])))


def _measure(search: RadiusSearch, leaves: np.ndarray, nodes: np.ndarray) -> DistanceTable:
    """Measure the rows of `leaves` against their target leaf, if its box is in range."""
    queries, targets, radii_sq = search[:3]
    points, rows = queries.columns[:, leaves], queries.rows[leaves]
    close = targets.gaps(nodes[:, None], points, points) <= radii_sq[rows]
    close &= queries.real[leaves]
    visited = np.repeat(nodes - targets.leaves, close.sum(axis=1))
    rows = rows[close]
    d2 = np.zeros((len(rows), targets.rows.shape[1]))
    for ours, theirs in zip(points, targets.columns, strict=True):
        step = theirs.take(visited, axis=0).astype(np.float64, copy=False)
        step -= ours[close][:, None]
        step *= step
        d2 += step
    d2[~targets.real.take(visited, axis=0)] = np.inf
    return DistanceTable(rows, targets.rows.take(visited, axis=0), d2)
