"""Few dimensions: two KD-trees walked against each other, many pairs of nodes at a time."""

from collections.abc import Iterator

import numpy as np

from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.geometry import Block, Pairs
from gpu_dbscanpp._algorithm.distance import squared_distances
from gpu_dbscanpp._algorithm.protocol import Tick

LEAF_ROWS = 16


class Tree:
    """A complete binary tree with equal leaves. Node i has children 2i and 2i+1; the root is 1."""

    def __init__(self, points: np.ndarray, rows: np.ndarray) -> None:
        self.depth = ((len(rows) - 1) // LEAF_ROWS).bit_length()
        self.leaves = 1 << self.depth
        size = -(-len(rows) // self.leaves)
        # Copies of real rows fill the leaves up, so that each level is one rectangular array.
        filler = np.linspace(0, len(rows) - 1, size * self.leaves - len(rows)).astype(np.int64)
        padded = np.concatenate([rows, rows[filler]])
        order = np.arange(len(padded))
        columns = np.ascontiguousarray(points.take(padded, axis=0).T)
        for level in range(self.depth):
            nodes = columns.reshape(len(columns), 1 << level, -1)
            span = nodes.shape[2]
            probe = np.moveaxis(nodes[:, :, :: max(1, span // 12)], 2, 0).astype(float, order="C")
            widest = np.ptp(probe, axis=0).argmax(axis=0)
            moves = np.argpartition(nodes[widest, np.arange(1 << level)], span // 2, axis=1)
            moves += np.arange(0, len(order), span)[:, None]
            order = order[moves.ravel()]
            columns = columns.take(moves.ravel(), axis=1)

        self.columns = columns.reshape(len(columns), self.leaves, size)
        self.rows = padded[order].reshape(self.leaves, size)
        self.real = (order < len(rows)).reshape(self.leaves, size)
        self.low = self._fold(np.minimum)
        self.high = self._fold(np.maximum)

    def _fold(self, pick: np.ufunc) -> np.ndarray:
        corner = np.zeros((len(self.columns), 2 * self.leaves))
        corner[:, self.leaves :] = pick.reduce(self.columns, axis=2)
        for first in (1 << level for level in reversed(range(self.depth))):
            below = corner[:, 2 * first : 4 * first]
            corner[:, first : 2 * first] = pick(below[:, ::2], below[:, 1::2])
        return corner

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

    def homes(self, spots: np.ndarray) -> np.ndarray:
        """A leaf node close to each of `spots`, which are given by column."""
        nodes = np.ones(spots.shape[1], np.int64)
        for _ in range(self.depth):
            nodes *= 2
            nodes += self.gaps(nodes + 1, spots, spots) < self.gaps(nodes, spots, spots)
        return nodes

    def sole_sets(self, forest: Forest) -> np.ndarray:
        """For each node, the root of the one set that holds all its rows, else -1."""
        roots = forest.find(self.rows)
        sole = np.full(2 * self.leaves, -1)
        sole[self.leaves :] = np.where((roots == roots[:, :1]).all(axis=1), roots[:, 0], -1)
        for first in (1 << level for level in reversed(range(self.depth))):
            left, right = sole[2 * first : 4 * first].reshape(-1, 2).T
            sole[first : 2 * first] = np.where(left == right, left, -1)
        return sole


class TreeGeometry:
    """A `Geometry` whose boxes and leaves both follow the distance rule exactly."""

    cheap_cores = True

    def __init__(self, points: np.ndarray, batch_bytes: int) -> None:
        self.points = points
        self._leaf_pairs = max(4, min(batch_bytes, 1 << 24) // (32 * LEAF_ROWS**2))

    def select(self, rows: np.ndarray, points: np.ndarray | None = None) -> Tree:
        return Tree(self.points if points is None else points, rows)

    def between(self, row: int, rows: np.ndarray) -> np.ndarray:
        return squared_distances(self.points[row], self.points.take(rows, axis=0))

    def near(
        self, queries: Tree, targets: Tree, bounds: np.ndarray, tick: Tick, forest: Forest | None
    ) -> Iterator[Block]:
        return (block for block, _ in self._walk(queries, targets, bounds, tick, forest))

    def closest(
        self, queries: Tree, targets: Tree, bounds: np.ndarray, tick: Tick
    ) -> Iterator[Pairs]:
        for block, d2 in self._walk(queries, targets, bounds, tick, None):
            best = block.near & (d2 == d2.min(axis=1, keepdims=True))
            yield *block.pairs(best), d2[best]

    def _walk(
        self, queries: Tree, targets: Tree, bounds: np.ndarray, tick: Tick, forest: Forest | None
    ) -> Iterator[tuple[Block, np.ndarray]]:
        """Meet each query leaf with its home leaf, then with the sibling of each ancestor of that.

        Close pairs come first, so that bounds drop and sets merge before far pairs are opened.
        """
        every = np.arange(queries.leaves)
        low, high = queries.low[:, queries.leaves :], queries.high[:, queries.leaves :]
        same = queries is targets
        homes = every + queries.leaves if same else targets.homes((low + high) / 2)
        reach = bounds[queries.rows].max(axis=1)
        for ring in range(targets.depth + 1):
            tick(ring, targets.depth + 1)
            starts = (homes >> (ring - 1)) ^ 1 if ring else homes
            wanted = reach >= 0
            if forest is not None:
                target_sets = targets.sole_sets(forest)
                query_sets = (target_sets if same else queries.sole_sets(forest))[queries.leaves :]
                if same and ring:
                    wanted &= starts % 2 == 1  # joining is symmetric
            stack = [(every[wanted], starts[wanted])]
            while stack:
                leaves, nodes = stack.pop()
                keep = targets.gaps(nodes, low[:, leaves], high[:, leaves]) <= reach[leaves]
                if forest is not None:
                    ours, theirs = query_sets[leaves], target_sets[nodes]
                    known = np.flatnonzero(keep & (ours >= 0) & (theirs >= 0))
                    keep[known] = forest.find(ours[known]) != forest.find(theirs[known])
                leaves, nodes = leaves[keep], nodes[keep]
                if len(nodes) == 0:
                    continue
                if nodes[0] >= targets.leaves:
                    for start in range(0, len(nodes), self._leaf_pairs):
                        part = slice(start, start + self._leaf_pairs)
                        yield _meet(queries, leaves[part], targets, nodes[part], bounds)
                    if forest is None:
                        reach[leaves] = bounds[queries.rows[leaves]].max(axis=1)
                elif len(nodes) > self._leaf_pairs:
                    stack += [(leaves, 2 * nodes + 1), (leaves, 2 * nodes)]
                else:
                    stack.append((np.tile(leaves, 2), np.concatenate([2 * nodes, 2 * nodes + 1])))


def _meet(
    queries: Tree, leaves: np.ndarray, targets: Tree, nodes: np.ndarray, bounds: np.ndarray
) -> tuple[Block, np.ndarray]:
    """Measure the rows of `leaves` that reach the box of their target leaf against that leaf."""
    spots, rows = queries.columns[:, leaves], queries.rows[leaves]
    close = targets.gaps(nodes[:, None], spots, spots) <= bounds[rows]
    close &= queries.real[leaves]
    met = np.repeat(nodes - targets.leaves, close.sum(axis=1))
    rows = rows[close]
    d2 = np.zeros((len(rows), targets.rows.shape[1]))
    for ours, theirs in zip(spots, targets.columns, strict=True):
        step = theirs.take(met, axis=0).astype(np.float64, copy=False)
        step -= ours[close][:, None]
        step *= step
        d2 += step
    real = targets.real.take(met, axis=0)
    d2[~real] = np.inf
    return Block(rows, targets.rows.take(met, axis=0), (d2 <= bounds[rows][:, None]) & real), d2
