"""Where all near pairs fit in one batch, find them once and answer every stage from the list."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cpu_fallback.vectorised.search import NONE, Edges
from cpu_fallback.vectorised.stages import NumpyIndex
from cpu_fallback.vectorised.union_find import UnionFind
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.weights import Density

_PAIR_BYTES = 32
"""Two int64 rows, held twice for a moment."""
_PAIRS_PER_ROW = 48
"""Beyond this, a search that prunes does better to stop counting early and to skip joined rows."""
_RECHECK_PAIRS = 1 << 17


def max_pairs(n: int, batch_bytes: int, prunes: bool) -> int:
    """How many pairs may be listed."""
    return min(batch_bytes // _PAIR_BYTES, _PAIRS_PER_ROW * n if prunes else n * n)


def kdtree_pairs(
    keys: np.ndarray,
    p: float,
    radius: float,
    is_near: Callable[[np.ndarray, np.ndarray], np.ndarray],
    limit: int,
    threads: Threads,
) -> list[Edges] | None:
    """The near pairs in few dimensions: SciPy's KD-tree finds candidates, and `is_near` decides.

    The `keys` of a near pair must be within `radius` in the p-norm.
    """
    n = len(keys)
    radius = max(radius * (1 + 1e-9), 1e-150)  # for the tree's own rounding and underflow
    # SciPy's search cannot be interrupted, so a sample first estimates the number of pairs. It
    # grows in steps, since on dense data even the whole sample would take too long.
    sample = keys[np.random.default_rng(0).choice(n, n // 16 + 1, replace=False)]
    size = 128
    while True:
        tree = KDTree(sample[: (size := 4 * size)], 16, balanced_tree=False)
        pairs, last = tree.count_neighbors(tree, radius, p) - tree.n, size >= len(sample)
        if (last or pairs > 32) and (pairs + 1) * (n / tree.n) ** 2 > 2 * limit:
            return None
        if last:
            break

    # Threads take slabs along the widest column. A pair belongs to the slab of its lower end.
    axis = np.ptp(sample.astype(np.float64), axis=0).argmax()
    along = keys[:, axis].astype(np.float64)
    slabs = max(min(threads.threads, n >> 13), n >> 17, 1)
    cuts = [-np.inf, *np.sort(sample[:, axis])[np.arange(1, slabs) * tree.n // slabs], np.inf]
    batches: list[Edges] = []

    def search(slab: slice) -> None:
        low, high = cuts[slab.start], cuts[slab.stop]
        rows = np.flatnonzero((along >= low) & (along - high <= radius))
        found = KDTree(keys[rows], 16, balanced_tree=False).query_pairs(radius, p, 0, "ndarray")
        for start in range(0, len(found), _RECHECK_PAIRS):
            i, j = rows[found[start : start + _RECHECK_PAIRS].T]
            keep = is_near(i, j) & (np.minimum(along[i], along[j]) < high)
            batches.append((i[keep], j[keep]))

    threads.run(search, slabs, 1)
    return batches


class Neighbours(NamedTuple):
    """The near pairs at one radius. They travel between the stages as `Cores.prepared`."""

    radius_sq: float
    edges: list[Edges] | None = None
    bits: np.ndarray | None = None

    @classmethod
    def of(cls, cores: Cores, radius_sq: float) -> "Neighbours":
        kept = cores.prepared
        return kept if isinstance(kept, cls) and kept.radius_sq == radius_sq else cls(radius_sq)


class PairListIndex(NumpyIndex):
    """Lists the pairs when every row is tested and they are few; else searches as its base does."""

    def cores(self, rows: np.ndarray | None, radius_sq: float, density: Density) -> Cores:
        batches = self._searcher.list_pairs(radius_sq, self._tick) if rows is None else None
        if batches is None:
            return super().cores(rows, radius_sq, density)
        min_weight, weights, _ = density
        totals = np.ones(self.n, np.int64) if weights is None else weights.copy()
        for i, j in batches:
            for ours, theirs in ((i, j), (j, i)):
                np.add.at(totals, ours, 1 if weights is None else weights[theirs])
        return Cores(np.flatnonzero(totals >= min_weight), Neighbours(radius_sq, batches))

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        if (batches := Neighbours.of(cores, radius_sq).edges) is None:
            return super().link(cores, radius_sq, start)
        is_core, sets = self._mask(cores.rows), UnionFind(self.n)
        for i, j in batches:
            both = is_core[i] & is_core[j]
            sets.union(i[both], j[both])
        return Clusters.of(cores, sets.labels(cores.rows))

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        if (batches := Neighbours.of(clusters.cores, radius_sq).edges) is None:
            return super().assign(clusters, radius_sq, lowest, rows)
        labels = np.full(self.n, -1)
        labels[clusters.cores.rows] = clusters.numbers
        is_core, highest, least = labels >= 0, labels.copy(), np.where(labels < 0, NONE, labels)
        for i, j in batches:
            mixed = np.flatnonzero(is_core[i] != is_core[j])
            i, j = i[mixed], j[mixed]
            border, offered = np.where(is_core[i], j, i), np.maximum(labels[i], labels[j])
            np.minimum.at(least, border, offered)
            np.maximum.at(highest, border, offered)
        labels = np.minimum(least, highest)
        # Which core is nearest matters only to a border row of two clusters.
        if not lowest and len(contested := np.flatnonzero(least < highest)):
            labels[contested] = super().assign(clusters, radius_sq, False, contested)
        return labels if rows is None else labels[rows]
