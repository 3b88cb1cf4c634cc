"""Where all near pairs fit in one batch, find them once and answer every stage from the list."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from scipy.spatial import KDTree

from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.geometry import Pairs, least
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index
from gpu_dbscanpp._algorithm.rule import paired_distances
from gpu_dbscanpp._algorithm.threads import Threads

Lister: TypeAlias = Callable[[float], list[Pairs] | None]
"""Each pair of two rows within a bound, once; None if they are too many."""

_PAIR_BYTES = 24
_PAIRS_A_ROW = 48
"""Beyond this, a search that prunes does better to stop counting early and to skip joined rows."""
_PROBE = 16
_STEP = 1 << 17


def room(n: int, batch_bytes: int, prunes: bool) -> int:
    """How many pairs may be listed."""
    return min(batch_bytes // _PAIR_BYTES, _PAIRS_A_ROW * n if prunes else n * n)


def tree_pairs(
    keys: np.ndarray,
    power: float,
    reach: float,
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray],
    bound: float,
    most: int,
    threads: Threads,
) -> list[Pairs] | None:
    """A `Lister` for few dimensions. SciPy's tree only proposes: `measure` settles each pair.

    No near pair's `keys` may be farther apart than `reach`, in the Minkowski norm of `power`.
    """
    n = len(keys)
    reach = max(reach * (1 + 1e-9), 1e-150)  # for the tree's own rounding and underflow
    # The tree cannot be stopped, so a sample says beforehand whether the pairs would fit.
    probe = keys[np.random.default_rng(0).choice(n, n // _PROBE + 1, replace=False, shuffle=False)]
    tree = KDTree(probe, 16, balanced_tree=False)
    if (tree.count_neighbors(tree, reach, power) - tree.n + 1) * _PROBE**2 > 2 * most:
        return None

    # A slab for each thread. A pair belongs to the slab that holds its lower end.
    axis = np.ptp(probe.astype(np.float64), axis=0).argmax()
    along = keys[:, axis].astype(np.float64)
    slabs = max(min(threads.threads, n >> 13), n >> 17, 1)
    edges = [-np.inf, *np.sort(probe[:, axis])[np.arange(1, slabs) * tree.n // slabs], np.inf]
    batches: list[Pairs] = []

    def search(slab: slice) -> None:
        low, high = edges[slab.start], edges[slab.stop]
        rows = np.flatnonzero((along >= low) & (along - high <= reach))
        found = KDTree(keys[rows], 16, balanced_tree=False).query_pairs(reach, power, 0, "ndarray")
        for start in range(0, len(found), _STEP):
            i, j = rows[found[start : start + _STEP].T]
            d = measure(i, j)
            keep = (d <= bound) & (np.minimum(along[i], along[j]) < high)
            batches.append((i[keep], j[keep], d[keep]))

    threads.run(search, slabs, 1)
    return batches


class _Listed(NamedTuple):
    batches: list[Pairs]
    bound: float


class ListedIndex:
    """Another index, but for the stages of a fit that asks about every row and has few pairs."""

    def __init__(self, index: Index, lister: Lister) -> None:
        self._index, self._lister = index, lister

    def __getattr__(self, name: str) -> Any:
        return getattr(self._index, name)

    def cores(
        self, rows: np.ndarray | None, bound: float, need: int, weights: np.ndarray | None
    ) -> Cores:
        if rows is not None or (batches := self._lister(bound)) is None:
            return self._index.cores(rows, bound, need, weights)
        totals = np.ones(self.n, np.int64) if weights is None else weights.copy()
        for i, j, _ in batches:
            for ours, theirs in ((i, j), (j, i)):
                np.add.at(totals, ours, 1 if weights is None else weights[theirs])
        return Cores(np.flatnonzero(totals >= need), _Listed(batches, bound))

    def link(self, cores: Cores, bound: float, start: Clusters | None = None) -> Clusters:
        if (batches := _known(cores, bound)) is None:
            return self._index.link(_bare(cores), bound, start)
        is_core, forest = np.zeros(self.n, bool), Forest(self.n)
        is_core[cores.rows] = True
        for i, j, _ in batches:
            both = is_core[i] & is_core[j]
            forest.union(i[both], j[both])
        return Clusters.of(cores, forest.numbers(cores.rows))

    def bridge(self, clusters: Clusters, bound: float) -> Clusters:
        return self._index.bridge(clusters._replace(cores=_bare(clusters.cores)), bound)

    def assign(
        self, clusters: Clusters, bound: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        if (batches := _known(clusters.cores, bound)) is None:
            clusters = clusters._replace(cores=_bare(clusters.cores))
            return self._index.assign(clusters, bound, lowest, rows)
        cores, labels = clusters.cores.rows, np.full(self.n + 1, -1)  # the last is "no core"
        labels[cores] = clusters.numbers
        is_core = labels >= 0

        def offers(i: np.ndarray, j: np.ndarray, d: np.ndarray) -> Pairs:
            rim = np.flatnonzero(is_core[i] != is_core[j])
            i, j = i[rim], j[rim]
            core = np.where(is_core[i], i, j)
            return i + j - core, core, labels[core].astype(float) if lowest else d[rim]

        found = least((offers(*pairs) for pairs in batches), np.full(self.n, np.inf))[0]
        found[cores] = cores
        return labels[found if rows is None else found[rows]]


def _known(cores: Cores, bound: float) -> list[Pairs] | None:
    listed = cores.prepared
    return listed.batches if isinstance(listed, _Listed) and listed.bound == bound else None


def _bare(cores: Cores) -> Cores:
    """`cores` without the list, of which the other index knows nothing."""
    return Cores(cores.rows) if isinstance(cores.prepared, _Listed) else cores


def open_listed(index: Index, points: np.ndarray, batch_bytes: int, threads: Threads) -> Index:
    """`index`, of Euclidean `points` in few dimensions, with SciPy's tree to list its pairs."""
    most = room(len(points), batch_bytes, True)

    def measure(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return paired_distances(points, i, points, j)

    def lister(bound: float) -> list[Pairs] | None:
        return tree_pairs(points, 2, math.sqrt(bound), measure, bound, most, threads)

    return cast(Index, ListedIndex(index, lister))
