"""The tasks of DBSCAN++ after sampling: count neighbours, link, and label each chunk.

Each is pure: it changes no argument but a `ChunkCache`, so Dask may run it again anywhere. A chunk
is given as its `points` and the index of its first row, `start`.
"""

import math
from typing import cast

import numpy as np

from cpu_fallback.vectorised.union_find import UnionFind
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index
from gpu_dbscanpp._inputs.metrics import Pairwise
from gpu_dbscanpp._partitions.searches import aligned, lowest_clusters, nearest
from gpu_dbscanpp.distributed._cache import ChunkCache
from gpu_dbscanpp.distributed._chunks import in_chunk
from gpu_dbscanpp.distributed._context import TaskContext

_SELF_TILE = 16


def count_neighbours(
    context: TaskContext,
    cache: ChunkCache,
    points: np.ndarray,
    start: int,
    weights: np.ndarray | None,
    indices: np.ndarray,
    queries: np.ndarray,
    radius_sq: float,
    min_weight: int,
) -> tuple[np.ndarray, set[str]]:
    """The chunk's weight near each of the rows `indices`, and the backend that counted it."""

    def work(index: Index) -> tuple[np.ndarray, set[str]]:
        totals = index.count(aligned(queries), radius_sq, min_weight, weights)
        return index.to_host(totals), {index.name}

    totals, backends = cache.run(context, points, work)
    if not context.metric.euclidean:
        # A row is its own neighbour even where the metric's formula says otherwise.
        own = np.arange(len(indices))[in_chunk(indices, start, len(points))]
        for at in range(0, len(own), _SELF_TILE):
            tile = own[at : at + _SELF_TILE]
            distances = cast(Pairwise, context.metric).pairwise(queries[tile], queries[tile])
            missed = tile[~(distances.diagonal() <= radius_sq)]
            totals[missed] += 1 if weights is None else weights[indices[missed] - start]
    return totals, backends


def add_counts(counts: list[tuple[np.ndarray, set[str]]]) -> tuple[np.ndarray, set[str]]:
    totals, backends = zip(*counts, strict=True)
    return sum(totals[1:], totals[0]), set().union(*backends)


def bridge_clusters(
    context: TaskContext,
    points: np.ndarray,
    cores: np.ndarray,
    clusters: np.ndarray,
    radius_sq: float,
) -> np.ndarray:
    """A new number for each cluster, shared by those that a row of the chunk is within eps of.

    A core of this chunk is in the index twice. Its copy joins only what `link` has joined.
    """
    linked = Clusters.of(Cores(np.arange(len(clusters))), aligned(clusters))
    both, numbers = np.concatenate([cores, points]), np.empty(linked.size, np.int64)
    numbers[clusters] = context.run(
        both, lambda index: index.to_host(index.bridge(linked, radius_sq).numbers)
    )
    return numbers


def merge_clusters(numberings: list[np.ndarray]) -> np.ndarray:
    """One numbering of the clusters, which joins whatever any of `numberings` joins."""
    clusters = np.arange(len(numberings[0]))
    forest = UnionFind(len(clusters))
    for numbers in numberings:
        forest.union_by_label(clusters, numbers)
    return forest.labels(clusters)


def label_points(
    context: TaskContext,
    points: np.ndarray,
    cores: np.ndarray,
    clusters: np.ndarray,
    radius_sq: float,
    lowest: bool,
    own: np.ndarray | None = None,
    start: int = 0,
) -> np.ndarray:
    """The cluster of each point's nearest core or, with `lowest`, the lowest within eps; else -1.

    For a fitted chunk, `own` has the row index of each core, which then keeps its own cluster.
    """
    if lowest and len(cores):
        labels = lowest_clusters(context.run, cores, aligned(clusters), points, radius_sq)
    else:
        labels = np.append(clusters, -1)[nearest(context.run, cores, points, radius_sq)[0]]
    if own is not None:
        here = in_chunk(own, start, len(points))
        labels[own[here] - start] = clusters[here]
    return labels


def predict_points(
    context: TaskContext, points: np.ndarray, cores: np.ndarray, clusters: np.ndarray, radius: float
) -> np.ndarray:
    return label_points(context, points, cores, clusters, context.metric.threshold(radius), False)


def score_points(
    context: TaskContext, points: np.ndarray, cores: np.ndarray, eps: float
) -> np.ndarray:
    return context.metric.score(nearest(context.run, cores, points, math.inf)[1], eps)
