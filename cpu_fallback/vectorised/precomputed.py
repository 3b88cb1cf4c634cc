"""A dense or CSR matrix of distances, given by the caller.

Entry (i, j) is the distance from row i to row j. A matrix that is not symmetric, such as a
k-nearest-neighbour graph, is followed from the core outwards, as scikit-learn follows it. An entry
that a sparse matrix does not store is infinitely far; a stored zero is a distance of zero.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cpu_fallback.vectorised import hierarchy
from cpu_fallback.vectorised.search import BATCH_BYTES, NONE, DistanceTable, Pairs, nearest_of
from cpu_fallback.vectorised.union_find import UnionFind
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Picks, Tick
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp._inputs.rows import Matrix


class PrecomputedIndex:
    """Implements `SamplingIndex` and `HierarchyIndex`. Distances are not squared."""

    name = "numpy"
    cheap_cores = True

    def __init__(
        self, matrix: Matrix, batch_bytes: int | None, tick: Tick, near: Neighbourhood | None = None
    ) -> None:
        self._matrix = matrix
        self._groups, self._window = (near.groups, near.window) if near else (None, None)
        self._tick = tick
        self.n: int = matrix.shape[0]
        widest = matrix.shape[1] if isinstance(matrix, np.ndarray) else np.diff(matrix.indptr).max()
        self._step = max(1, (batch_bytes or BATCH_BYTES) // (48 * max(1, int(widest))))

    def _entries(self, rows: np.ndarray, radius_sq: float) -> Iterator[Pairs]:
        """The entries of `rows` that are within `radius_sq`, in batches that hold whole rows."""
        limit = np.float64(radius_sq)  # whether it is rounded to float32 is for the metric to say
        for start in range(0, len(rows), self._step):
            some = rows[start : start + self._step]
            batch = self._matrix[some]
            if sparse.issparse(batch):
                cells = np.flatnonzero(batch.data <= limit)
                i = np.repeat(some, np.diff(batch.indptr))[cells]
                j, d = batch.indices[cells].astype(np.int64), batch.data[cells]
            else:
                cells = np.flatnonzero(batch <= limit)
                down, j = np.divmod(cells, batch.shape[1])
                i, d = some[down], batch.ravel()[cells]
            keep = self._may_be_near(i, j)
            yield i[keep], j[keep], d[keep]

    def _may_be_near(self, i: np.ndarray | int, j: np.ndarray) -> np.ndarray | slice:
        """Selects the pairs that are of one group, and near in time."""
        tests = [] if self._groups is None else [self._groups[i] == self._groups[j]]
        tests += [self._window.holds(i, j)] if self._window else []
        return np.logical_and.reduce(tests) if tests else slice(None)

    def _neighbours(self, rows: np.ndarray, radius_sq: float) -> Iterator[Pairs]:
        """As `_entries`, with each row at distance 0 from itself whatever the diagonal says."""
        yield rows, rows, np.zeros(len(rows))
        for i, j, d in self._entries(rows, radius_sq):
            keep = i != j
            yield i[keep], j[keep], d[keep].astype(np.float64)

    def k_center(self, m: int, radius_sq: float, start: Sequence[int] = (0,)) -> Picks:
        min_dist = np.full(self.n, np.inf)
        picks: list[int] = []
        distances = []
        while len(picks) < m and (len(picks) < len(start) or min_dist.max() > radius_sq):
            self._tick(len(picks), m)
            is_given = len(picks) < len(start)
            picks.append(start[len(picks)] if is_given else int(min_dist.argmax()))
            distances.append(np.inf if is_given else min_dist[picks[-1]])
            for _, j, d in self._neighbours(np.array(picks[-1:]), np.inf):
                np.minimum.at(min_dist, j, d)
            min_dist[picks[-1]] = -1
        return Picks(np.array(picks, dtype=np.int64), np.array(distances))

    def cores(self, rows: np.ndarray | None, radius_sq: float, density: Density) -> Cores:
        rows = np.arange(self.n) if rows is None else np.sort(rows)
        totals = np.zeros(self.n, np.int64)
        for i, j, _ in self._neighbours(rows, radius_sq):
            np.add.at(totals, i, 1 if density.weights is None else density.weights[j])
        return Cores(rows[totals[rows] >= density.min_weight])

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        """A core belongs with the lowest core from which a path leads to it."""
        find = self._sources if sparse.issparse(self._matrix) else self._flood
        return Clusters.of(cores, np.unique(find(cores.rows, radius_sq), return_inverse=True)[1])

    def _sources(self, cores: np.ndarray, radius_sq: float) -> np.ndarray:
        """That lowest core, by Dijkstra: edges cost 0, and a start at a core its row number."""
        is_core = np.isin(np.arange(self.n), cores, kind="table")
        index_type = np.int32 if self.n < 1 << 31 else np.int64
        sizes, ends = np.zeros(self.n + 1, np.int64), []
        for i, j, _ in self._entries(cores, radius_sq):
            keep = is_core[j]
            np.add.at(sizes, i[keep], 1)
            ends.append(j[keep].astype(index_type))
        sizes[-1] = len(cores)
        indices = np.concatenate([*ends, cores], dtype=index_type)
        costs = np.zeros(len(indices))
        costs[-len(cores) :] = cores
        graph = sparse.csr_matrix((costs, indices, np.r_[0, sizes.cumsum()]), (self.n + 1,) * 2)
        return dijkstra(graph, indices=self.n)[cores]

    def _flood(self, cores: np.ndarray, radius_sq: float) -> np.ndarray:
        """The same by flood fill, which copies nothing of a dense matrix."""
        sources, left = np.empty(self.n, np.int64), np.isin(np.arange(self.n), cores, kind="table")
        for done, seed in enumerate(cores.tolist()):
            self._tick(done, len(cores))
            frontier = [seed] if left[seed] else []
            left[seed] = False
            while frontier:
                row = frontier.pop()
                sources[row] = seed
                reached = np.flatnonzero((self._matrix[row] <= np.float64(radius_sq)) & left)
                reached = reached[self._may_be_near(row, reached)]
                left[reached] = False
                frontier += reached.tolist()
        return sources[cores]

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        cores, sets = clusters.cores.rows, UnionFind(self.n)
        sets.union_by_label(cores, clusters.numbers)
        for i, j, _ in self._neighbours(cores, radius_sq):
            sets.union(i, j)
        return Clusters.of(clusters.cores, sets.labels(cores))

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        cores = clusters.cores.rows
        labels = np.full(self.n + 1, -1)  # the last entry answers for "no core"
        labels[cores] = clusters.numbers
        pairs = self._neighbours(cores, radius_sq)
        offers = ((j, i, labels[i].astype(float) if lowest else d) for i, j, d in pairs)
        labels[:-1] = labels[nearest_of(offers, np.full(self.n, np.inf))[0]]
        labels[cores] = clusters.numbers
        return labels[:-1] if rows is None else labels[rows]

    def nearest_columns(
        self, columns: np.ndarray, radius_sq: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the position in `columns` of its least entry there, and that entry."""
        position = np.full(self._matrix.shape[1], -1)
        position[columns] = np.arange(len(columns))

        def pairs() -> Iterator[Pairs]:
            for i, j, d in self._entries(np.arange(self.n), radius_sq):
                keep = position[j] >= 0
                yield i[keep], position[j[keep]], d[keep].astype(np.float64)

        return nearest_of(pairs(), np.full(self.n, np.inf))

    def lowest_of_columns(
        self, columns: np.ndarray, numbers: np.ndarray, radius_sq: float
    ) -> np.ndarray:
        """For each row, the lowest of the `numbers` of the `columns` within the radius, or -1."""
        offered, lowest = np.full(self._matrix.shape[1], NONE), np.full(self.n, NONE)
        offered[columns] = numbers
        for i, j, _ in self._entries(np.arange(self.n), radius_sq):
            np.minimum.at(lowest, i, offered[j])
        return np.where(lowest == NONE, -1, lowest)

    def core_distances(self, density: Density, rows: np.ndarray | None = None) -> np.ndarray:
        return hierarchy.core_distances(self._tables, self.n, density, rows, self._tick)

    def forest(self, core_dist_sq: np.ndarray) -> hierarchy.NumpyForest:
        return hierarchy.NumpyForest(self._tables, core_dist_sq)

    def _tables(self, rows: np.ndarray, *_: object) -> Iterator[DistanceTable]:
        """Of two entries that differ by rounding, both directions get the larger."""
        matrix = self._matrix
        if sparse.issparse(matrix):
            for i, j, d in self._neighbours(rows, np.inf):
                if len(i):
                    d = np.where(i == j, 0, np.maximum(d, matrix[j, i]))
                    yield DistanceTable(i, j[:, None], d[:, None])
            return
        for start in range(0, len(rows), self._step):
            some = rows[start : start + self._step]
            distances = np.maximum(matrix[some], matrix[:, some].T, dtype=np.float64)
            distances[np.arange(len(some)), some] = 0
            yield DistanceTable(some, np.arange(self.n)[None], distances)
