"""`edges="faiss"` on the CPU: FAISS's range search finds candidate pairs of cores to link.

Its float32 distances decide a pair only outside their error bound; the exact distance decides the
rest, so the clusters are those of the backend's own search.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from cpu_fallback.vectorised.search import BATCH_BYTES
from cpu_fallback.vectorised.union_find import UnionFind
from gpu_dbscanpp._algorithm.distance import paired_distances
from gpu_dbscanpp._algorithm.faiss_filter import Filter, library
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index, Resources
from gpu_dbscanpp._algorithm.threads import usable_threads
from gpu_dbscanpp._inputs.device import to_host

_PAIR_BYTES = 64
_MAX_BATCH_ROWS = 2048
_RECHECK_PAIRS = 1 << 14


class FaissEdges:
    """Wraps an index, and replaces its `link`."""

    def __init__(self, index: Index, resources: Resources) -> None:
        self._index, self._resources = index, resources

    def __getattr__(self, name: str) -> Any:
        return getattr(self._index, name)

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        points = to_host(self._index.take(cores.rows))
        # GNU OpenMP keeps a pool for each thread that calls it. A forked child inherits the pool
        # without its threads and waits for them forever, so FAISS gets a short-lived thread.
        with ThreadPoolExecutor(1, "gpu-dbscanpp") as thread:
            return Clusters.of(cores, _components(points, radius_sq, self._resources, thread))


def _components(
    points: np.ndarray, radius_sq: float, resources: Resources, thread: ThreadPoolExecutor
) -> np.ndarray:
    """The connected component of each point, numbered by lowest row.

    Batch is searched against batch, so that the result fits the budget even if every pair is near.
    Batches are sorted along the widest column: each is then compact, which keeps norms and so
    errors small, and is compared only with those within the radius along that column.
    """
    faiss, (n, width) = library(), points.shape
    axis = int(np.ptp(points[:: max(1, n // 255)].astype(np.float64), axis=0).argmax())
    order, sets = np.argsort(points[:, axis], kind="stable"), UnionFind(n)
    budget = resources.batch_bytes or BATCH_BYTES
    side = max(2, min(_MAX_BATCH_ROWS, math.isqrt(budget // _PAIR_BYTES), budget // (32 * width)))
    bounds = Filter.at(radius_sq, width)
    threads = min(resources.threads, usable_threads())  # OpenMP's spin, as BLAS's do

    def search(queries: np.ndarray, targets: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
        faiss.omp_set_num_threads(threads)  # for this thread only
        flat = faiss.IndexFlatL2(width)
        flat.add(targets)
        return flat.range_search(queries, radius)

    for start in range(0, n, side):
        resources.tick(start, n)
        ours = order[start : start + side]
        centre = points[ours[len(ours) // 2]]
        queries = bounds.to_float32(points[ours], centre)
        error = bounds.per_norm * np.einsum("ij,ij->i", queries, queries, dtype=np.float64)
        # FAISS rounds the radius to float32 and leaves out what is exactly at it.
        radius = float(np.nextafter(np.float32(bounds.outer + error.max()), np.float32(np.inf)))
        for first in range(start, n, side):
            theirs = order[first : first + side]
            gap = float(points[theirs[0], axis]) - float(points[ours[-1], axis])
            if gap > 0 and gap * gap > radius_sq:
                break
            if np.ptp(sets.find(np.concatenate([ours, theirs]))) == 0:
                continue
            targets = bounds.to_float32(points[theirs], centre)
            ends, estimates, j = thread.submit(search, queries, targets, radius).result()
            i = np.repeat(np.arange(len(ours)), np.diff(ends).astype(np.int64))
            near = estimates <= (bounds.inner - error)[i]
            sets.union(ours[i[near]], theirs[j[near]])
            undecided = ~near & (estimates <= (bounds.outer + error)[i])
            _recheck(points, ours[i[undecided]], theirs[j[undecided]], radius_sq, sets)
    return sets.labels(np.arange(n))


def _recheck(
    points: np.ndarray, a: np.ndarray, b: np.ndarray, radius_sq: float, sets: UnionFind
) -> None:
    """Join the pairs that are near by exact distance, in batches: each spares later ones work."""
    for start in range(0, len(a), _RECHECK_PAIRS):
        i, j = a[start : start + _RECHECK_PAIRS], b[start : start + _RECHECK_PAIRS]
        apart = sets.find(i) != sets.find(j)
        i, j = i[apart], j[apart]
        near = paired_distances(points, i, points, j) <= radius_sq
        sets.union(i[near], j[near])
