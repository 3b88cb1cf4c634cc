"""Where all near pairs fit in one batch, find them once and answer every stage from the list."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from scipy.spatial import KDTree

from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.geometry import NONE
from cpu_fallback.vectorised.index import open_points
from cpu_fallback.vectorised.small import SmallIndex
from cpu_fallback.vectorised.tiles import ProductGeometry
from gpu_dbscanpp._algorithm.distance import paired_distances
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index, Tick
from gpu_dbscanpp._algorithm.threads import Threads

Links: TypeAlias = tuple[np.ndarray, np.ndarray]
"""The two rows of each of some pairs."""
Lister: TypeAlias = Callable[[float], list[Links] | None]
"""Each pair of two rows within a bound, once; None if they are too many."""

_PAIR_BYTES = 32
"""Each is held twice for a moment."""
_PAIRS_A_ROW = 48
"""Beyond this, a search that prunes does better to stop counting early and to skip joined rows."""
_PROBE = 16
_STEP = 1 << 17


def room(n: int, batch_bytes: int, prunes: bool) -> int:
    """How many pairs may be listed."""
    return min(batch_bytes // _PAIR_BYTES, _PAIRS_A_ROW * n if prunes else n * n)


def collect(found: Iterator[tuple[Links, float]], most: int) -> list[Links] | None:
    """The pairs of a search that also tells what share of the rows it has begun.

    Gives up as soon as they come faster than there is room for.
    """
    batches, count = [], 0
    for links, share in found:
        count += len(links[0])
        if count > most * min(1, 0.1 + 2 * share):
            return None
        if len(links[0]):
            batches.append(links)
    runs = (zip(*batches[at : at + 64], strict=True) for at in range(0, len(batches), 64))
    return [(np.concatenate(i), np.concatenate(j)) for i, j in runs]


def tree_pairs(
    keys: np.ndarray,
    power: float,
    reach: float,
    near: Callable[[np.ndarray, np.ndarray], np.ndarray],
    most: int,
    threads: Threads,
) -> list[Links] | None:
    """The pairs in few dimensions. SciPy's tree only proposes them, and `near` settles each.

    No near pair's `keys` may be farther apart than `reach`, in the Minkowski norm of `power`.
    """
    n = len(keys)
    reach = max(reach * (1 + 1e-9), 1e-150)  # for the tree's own rounding and underflow
    # The tree cannot be stopped, so a sample says beforehand whether the pairs would fit. That
    # sample is searched by the same tree, so smaller ones speak for it first.
    probe = keys[np.random.default_rng(0).choice(n, n // _PROBE + 1, replace=False)]
    size = 128
    while True:
        tree = KDTree(probe[: (size := 4 * size)], 16, balanced_tree=False)
        pairs, last = tree.count_neighbors(tree, reach, power) - tree.n, size >= len(probe)
        if (last or pairs > 32) and (pairs + 1) * (n / tree.n) ** 2 > 2 * most:
            return None
        if last:
            break

    # A slab for each thread. A pair belongs to the slab that holds its lower end.
    axis = np.ptp(probe.astype(np.float64), axis=0).argmax()
    along = keys[:, axis].astype(np.float64)
    slabs = max(min(threads.threads, n >> 13), n >> 17, 1)
    edges = [-np.inf, *np.sort(probe[:, axis])[np.arange(1, slabs) * tree.n // slabs], np.inf]
    batches: list[Links] = []

    def search(slab: slice) -> None:
        low, high = edges[slab.start], edges[slab.stop]
        rows = np.flatnonzero((along >= low) & (along - high <= reach))
        found = KDTree(keys[rows], 16, balanced_tree=False).query_pairs(reach, power, 0, "ndarray")
        for start in range(0, len(found), _STEP):
            i, j = rows[found[start : start + _STEP].T]
            keep = near(i, j) & (np.minimum(along[i], along[j]) < high)
            batches.append((i[keep], j[keep]))

    threads.run(search, slabs, 1)
    return batches


class _Listed(NamedTuple):
    batches: list[Links]
    radius_sq: float


class ListedIndex:
    """Another index, but for the stages of a fit that asks about every row and has few pairs."""

    def __init__(self, index: Index, lister: Lister) -> None:
        self._index, self._lister = index, lister

    def __getattr__(self, name: str) -> Any:
        return getattr(self._index, name)

    def cores(
        self, rows: np.ndarray | None, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> Cores:
        if rows is not None or (batches := self._lister(radius_sq)) is None:
            return self._index.cores(rows, radius_sq, min_weight, weights)
        totals = np.ones(self.n, np.int64) if weights is None else weights.copy()
        for i, j in batches:
            for ours, theirs in ((i, j), (j, i)):
                np.add.at(totals, ours, 1 if weights is None else weights[theirs])
        return Cores(np.flatnonzero(totals >= min_weight), _Listed(batches, radius_sq))

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        if (batches := _known(cores, radius_sq)) is None:
            return self._index.link(_bare(cores), radius_sq, start)
        is_core, forest = np.zeros(self.n, bool), Forest(self.n)
        is_core[cores.rows] = True
        for i, j in batches:
            both = is_core[i] & is_core[j]
            forest.union(i[both], j[both])
        return Clusters.of(cores, forest.numbers(cores.rows))

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        return self._index.bridge(clusters._replace(cores=_bare(clusters.cores)), radius_sq)

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        bare = clusters._replace(cores=_bare(clusters.cores))
        if (batches := _known(clusters.cores, radius_sq)) is None:
            return self._index.assign(bare, radius_sq, lowest, rows)
        labels = np.full(self.n, -1)
        labels[clusters.cores.rows] = clusters.numbers
        is_core, highest, least = labels >= 0, labels.copy(), np.where(labels < 0, NONE, labels)
        for i, j in batches:
            rim = np.flatnonzero(is_core[i] != is_core[j])
            i, j = i[rim], j[rim]
            border, offered = np.where(is_core[i], j, i), np.maximum(labels[i], labels[j])
            np.minimum.at(least, border, offered)
            np.maximum.at(highest, border, offered)
        labels = np.minimum(least, highest)
        # Which core is nearest matters only to a row that two clusters reach.
        if not lowest and len(torn := np.flatnonzero(least < highest)):
            labels[torn] = self._index.assign(bare, radius_sq, False, torn)
        return labels if rows is None else labels[rows]


def _known(cores: Cores, radius_sq: float) -> list[Links] | None:
    listed = cores.prepared
    return listed.batches if isinstance(listed, _Listed) and listed.radius_sq == radius_sq else None


def _bare(cores: Cores) -> Cores:
    """`cores` without the list, of which the other index knows nothing."""
    return Cores(cores.rows) if isinstance(cores.prepared, _Listed) else cores


def open_listed(points: Any, batch_bytes: int, threads: Threads, tick: Tick) -> Index:
    """The Euclidean NumPy index of `points`, with a way to list its pairs."""
    index = open_points(points, batch_bytes, tick)
    if isinstance(index, SmallIndex):  # which keeps a table of them
        return index
    n, most = index.n, room(index.n, batch_bytes, index.cheap_cores)

    def by_tree(radius_sq: float) -> list[Links] | None:
        def near(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            return paired_distances(points, i, points, j) <= radius_sq

        return tree_pairs(points, 2, math.sqrt(radius_sq), near, most, threads)

    def tiles(radius_sq: float) -> Iterator[tuple[Links, float]]:
        geometry = ProductGeometry(points, batch_bytes)
        every = geometry.select(np.arange(n))
        # With a forest, even one that joins nothing, a tile meets no earlier one.
        for block in geometry.near(every, every, np.full(n, radius_sq), tick, Forest(n)):
            i, j = block.pairs(block.near)
            if len(i):
                yield (i[i < j], j[i < j]), (i.max() + 1) / n

    lister = by_tree if index.cheap_cores else lambda radius_sq: collect(tiles(radius_sq), most)
    return cast(Index, ListedIndex(index, lister))
