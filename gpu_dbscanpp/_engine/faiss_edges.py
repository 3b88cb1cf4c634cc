"""FAISS edges: its range search proposes pairs of cores, and the distance rule settles them."""

import math
from typing import Any

import numpy as np

from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.index import BATCH_BYTES
from gpu_dbscanpp._algorithm.distance import paired_distances
from gpu_dbscanpp._algorithm.faiss_filter import Filter, library
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index, Resources

_PAIR_BYTES = 64
_LONGEST_SIDE = 2048
_DOUBTS_AT_ONCE = 1 << 14


class FaissEdges:
    """An index whose cores FAISS links on the host."""

    def __init__(self, index: Index, resources: Resources) -> None:
        self._index, self._resources = index, resources

    def __getattr__(self, name: str) -> Any:
        return getattr(self._index, name)

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        points = self._index.to_host(self._index.take(cores.rows))
        return Clusters.of(cores, components(points, radius_sq, self._resources))


def components(points: np.ndarray, radius_sq: float, resources: Resources) -> np.ndarray:
    """The component of each point, numbered by lowest row."""
    faiss, rows = library(), np.arange(len(points))
    forest = Forest(len(points))
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(resources.threads)
    try:
        _sweep(points, radius_sq, forest, resources)
    finally:
        faiss.omp_set_num_threads(threads)
    return forest.numbers(rows)


def _sweep(points: np.ndarray, radius_sq: float, forest: Forest, resources: Resources) -> None:
    """Search batch against batch, so that even a result of every pair fits the budget.

    Batches follow the widest column: each is then compact, which keeps norms and so errors small,
    and meets only those within the radius along that column.
    """
    faiss, (n, width) = library(), points.shape
    axis = int(np.ptp(points[:: max(1, n // 255)].astype(np.float64), axis=0).argmax())
    order = np.argsort(points[:, axis], kind="stable")
    budget = resources.batch_bytes or BATCH_BYTES
    side = max(2, min(_LONGEST_SIDE, math.isqrt(budget // _PAIR_BYTES), budget // (32 * width)))
    screen, flat = Filter.at(radius_sq, width), faiss.IndexFlatL2(width)
    for start in range(0, n, side):
        resources.tick(start, n)
        ours = order[start : start + side]
        centre = points[ours[len(ours) // 2]]
        queries = screen.shadows(points[ours], centre)
        slack = screen.per_norm * np.einsum("ij,ij->i", queries, queries, dtype=np.float64)
        # FAISS rounds the radius to float32 and leaves out what is exactly at it.
        radius = float(np.nextafter(np.float32(screen.outer + slack.max()), np.float32(np.inf)))
        for first in range(start, n, side):
            theirs = order[first : first + side]
            gap = float(points[theirs[0], axis]) - float(points[ours[-1], axis])
            if gap > 0 and gap * gap > radius_sq:
                break
            if np.ptp(forest.find(np.concatenate([ours, theirs]))) == 0:
                continue
            flat.reset()
            flat.add(screen.shadows(points[theirs], centre))
            ends, estimates, across = flat.range_search(queries, radius)
            down = np.repeat(np.arange(len(ours)), np.diff(ends.astype(np.int64)))
            sure = estimates <= (screen.inner - slack)[down]
            forest.union(ours[down[sure]], theirs[across[sure]])
            doubtful = ~sure & (estimates <= (screen.outer + slack)[down])
            _confirm(points, ours[down[doubtful]], theirs[across[doubtful]], radius_sq, forest)


def _confirm(
    points: np.ndarray, a: np.ndarray, b: np.ndarray, radius_sq: float, forest: Forest
) -> None:
    """Join the pairs that the rule finds near, a few at a time: each join spares later ones."""
    for start in range(0, len(a), _DOUBTS_AT_ONCE):
        i, j = a[start : start + _DOUBTS_AT_ONCE], b[start : start + _DOUBTS_AT_ONCE]
        apart = forest.find(i) != forest.find(j)
        i, j = i[apart], j[apart]
        near = paired_distances(points, i, points, j) <= radius_sq
        forest.union(i[near], j[near])
