"""A dense or CSR matrix of distances, given by the caller.

Entry (i, j) is how far row i reaches to row j. A matrix that is not symmetric, such as a
k-nearest-neighbour graph, is followed from the core outwards, as scikit-learn follows it. An entry
that a sparse matrix does not store is infinitely far; a stored zero is a distance of zero.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.geometry import Pairs, least
from cpu_fallback.vectorised.index import BATCH_BYTES
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Picks, Tick


class PrecomputedIndex:
    """Implements the backend protocol for the rows of the matrix. Bounds are plain distances."""

    name = "numpy"
    quick = True

    def __init__(self, matrix: Any, batch_bytes: int | None, tick: Tick) -> None:
        self._matrix = matrix
        self._tick = tick
        self.n: int = matrix.shape[0]
        widest = np.diff(matrix.indptr).max() if sparse.issparse(matrix) else matrix.shape[1]
        self._step = max(1, (batch_bytes or BATCH_BYTES) // (48 * max(1, int(widest))))

    def _entries(self, rows: np.ndarray, bound: float) -> Iterator[Pairs]:
        """The entries of `rows` that are within `bound`, in batches that hold whole rows."""
        limit = np.float64(bound)  # whether it is rounded to float32 is for the metric to say
        for start in range(0, len(rows), self._step):
            some = rows[start : start + self._step]
            part = self._matrix[some]
            if sparse.issparse(part):
                down = np.repeat(np.arange(len(some)), np.diff(part.indptr))
                keep = part.data <= limit
                yield some[down[keep]], part.indices[keep].astype(np.int64), part.data[keep]
            else:
                down, across = np.nonzero(part <= limit)
                yield some[down], across, part[down, across]

    def _reach(self, rows: np.ndarray, bound: float) -> Iterator[Pairs]:
        """As `_entries`, with each row at distance 0 from itself whatever the diagonal says."""
        yield rows, rows, np.zeros(len(rows))
        for i, j, d in self._entries(rows, bound):
            keep = i != j
            yield i[keep], j[keep], d[keep].astype(np.float64)

    def k_center(self, m: int, bound: float, start: int = 0) -> Picks:
        reach = np.full(self.n, np.inf)
        picks: list[int] = []
        gaps = []
        while len(picks) < m and (not picks or reach.max() > bound):
            self._tick(len(picks), m)
            picks.append(int(reach.argmax()) if picks else start)
            gaps.append(reach[picks[-1]])
            for _, j, d in self._reach(np.array(picks[-1:]), np.inf):
                np.minimum.at(reach, j, d)
            reach[picks[-1]] = -1
        return Picks(np.array(picks, dtype=np.int64), np.array(gaps))

    def cores(
        self, rows: np.ndarray | None, bound: float, need: int, weights: np.ndarray | None
    ) -> Cores:
        rows = np.arange(self.n) if rows is None else np.sort(rows)
        totals = np.zeros(self.n, np.int64)
        for i, j, _ in self._reach(rows, bound):
            np.add.at(totals, i, 1 if weights is None else weights[j])
        return Cores(rows[totals[rows] >= need])

    def link(self, cores: Cores, bound: float, start: Clusters | None = None) -> Clusters:
        """Flood from each core that no lower core has reached."""
        clusters = np.zeros(self.n, np.int64)
        clusters[cores.rows] = -1
        count = 0
        for done, seed in enumerate(cores.rows):
            if clusters[seed] >= 0:
                continue
            self._tick(done, len(cores.rows))
            front = np.array([seed])
            while len(front):
                reached = []
                for _, j, _ in self._reach(front, bound):
                    reached.append(np.unique(j[clusters[j] < 0]))
                    clusters[reached[-1]] = count
                front = np.setdiff1d(np.concatenate(reached), front, assume_unique=True)
            count += 1
        return Clusters(cores, clusters[cores.rows], count)

    def bridge(self, clusters: Clusters, bound: float) -> Clusters:
        cores, forest = clusters.cores.rows, Forest(self.n)
        forest.join_alike(cores, clusters.numbers)
        for i, j, _ in self._reach(cores, bound):
            forest.union(i, j)
        return Clusters.of(clusters.cores, forest.numbers(cores))

    def assign(
        self, clusters: Clusters, bound: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        cores = clusters.cores.rows
        labels = np.full(self.n + 1, -1)  # the last entry answers for "no core"
        labels[cores] = clusters.numbers
        pairs = self._reach(cores, bound)
        offers = ((j, i, labels[i].astype(float) if lowest else d) for i, j, d in pairs)
        labels[:-1] = labels[least(offers, np.full(self.n, np.inf))[0]]
        labels[cores] = clusters.numbers
        return labels[:-1] if rows is None else labels[rows]

    def nearest_columns(self, columns: np.ndarray, bound: float) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the position in `columns` of its least entry there, and that entry."""
        position = np.full(self._matrix.shape[1], -1)
        position[columns] = np.arange(len(columns))

        def pairs() -> Iterator[Pairs]:
            for i, j, d in self._entries(np.arange(self.n), bound):
                keep = position[j] >= 0
                yield i[keep], position[j[keep]], d[keep].astype(np.float64)

        return least(pairs(), np.full(self.n, np.inf))

    def count(
        self, queries: Any, bound: float, need: int, weights: np.ndarray | None
    ) -> np.ndarray:
        raise TypeError("A matrix of distances has no points to count around.")

    def nearest(self, queries: Any, bound: float) -> tuple[np.ndarray, np.ndarray]:
        raise TypeError("A matrix of distances has no points to search; use nearest_columns.")

    def take(self, rows: np.ndarray) -> Any:
        return self._matrix[rows]

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array
