"""What a worker does in the stages after the sample.

Each function is a pure task: it reads only its arguments and changes none but a `Memo`, so Dask may
run it again anywhere. A chunk is its `points` and the number of its first row, `start`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.vectorised.forest import Forest
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index
from gpu_dbscanpp._inputs.metrics import Pairwise
from gpu_dbscanpp._parts.searches import lowest_clusters, nearest
from gpu_dbscanpp.distributed._chunks import span
from gpu_dbscanpp.distributed._job import Job, aligned
from gpu_dbscanpp.distributed._memo import Memo

_SELF_TILE = 16


class Rows(NamedTuple):
    """Some rows of the whole data: arrays, or futures of them on the way to a task."""

    numbers: Any
    points: Any

    def ascending(self) -> "Rows":
        order = np.argsort(self.numbers, kind="stable")
        return Rows(self.numbers[order], self.points[order])


def count_neighbours(
    job: Job,
    memo: Memo,
    points: np.ndarray,
    start: int,
    weights: np.ndarray | None,
    queries: Rows,
    radius_sq: float,
    min_weight: int,
) -> tuple[np.ndarray, set[str]]:
    """The weight that a chunk has near each query, and the backend that found it."""

    def work(index: Index) -> tuple[np.ndarray, set[str]]:
        return index.to_host(
            index.count(aligned(queries.points), radius_sq, min_weight, weights)
        ), {index.name}

    totals, names = memo.run(job, points, work)
    if isinstance(job.metric, Pairwise):
        # A row is its own neighbour even where the metric's formula says otherwise.
        own = np.arange(len(queries.numbers))[span(queries.numbers, start, len(points))]
        for at in range(0, len(own), _SELF_TILE):
            tile = own[at : at + _SELF_TILE]
            table = job.metric.pairwise(queries.points[tile], queries.points[tile])
            missed = tile[~(table.diagonal() <= radius_sq)]
            totals[missed] += 1 if weights is None else weights[queries.numbers[missed] - start]
    return totals, names


def add_counts(parts: list[tuple[np.ndarray, set[str]]]) -> tuple[np.ndarray, set[str]]:
    totals, names = zip(*parts, strict=True)
    return sum(totals[1:], totals[0]), set().union(*names)


def bridge_clusters(
    job: Job, points: np.ndarray, cores: np.ndarray, clusters: np.ndarray, radius_sq: float
) -> np.ndarray:
    """A new number for each cluster, shared by those that a row of the chunk joins.

    A core of this chunk is in the index twice. Its copy joins only what `link` has joined.
    """
    leading = Clusters.of(Cores(np.arange(len(clusters))), aligned(clusters))
    joined = job.run(
        np.concatenate([cores, points]),
        lambda index: index.to_host(index.bridge(leading, radius_sq).numbers),
    )
    numbers = np.empty(clusters.max() + 1, np.int64)
    numbers[clusters] = joined
    return numbers


def merge_clusters(numberings: list[np.ndarray]) -> np.ndarray:
    """One numbering of the clusters, which joins whatever any of `numberings` does."""
    clusters = np.arange(len(numberings[0]))
    forest = Forest(len(clusters))
    for numbers in numberings:
        forest.join_alike(clusters, numbers)
    return forest.numbers(clusters)


def nearest_rows(
    job: Job, points: np.ndarray, start: int, queries: np.ndarray, radius_sq: float
) -> tuple[np.ndarray, np.ndarray]:
    found, measured = nearest(job.run, points, queries, radius_sq)
    return np.where(found < 0, -1, start + found), measured


def keep_nearest(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """`parts` are in row order, so the first of equals is the lowest row."""
    found, measured = map(np.stack, zip(*parts, strict=True))
    best = measured.argmin(axis=0), np.arange(measured.shape[1])
    return found[best], measured[best]


def label_points(
    job: Job,
    points: np.ndarray,
    cores: np.ndarray,
    clusters: np.ndarray,
    radius_sq: float,
    lowest: bool,
) -> np.ndarray:
    """The cluster of each point's nearest core or, with `lowest`, the lowest in reach; else -1."""
    if not lowest or len(cores) == 0:
        return np.append(clusters, -1)[nearest(job.run, cores, points, radius_sq)[0]]
    return lowest_clusters(job.run, cores, aligned(clusters), points, radius_sq)


def label_chunk(
    job: Job,
    points: np.ndarray,
    start: int,
    cores: Rows,
    clusters: np.ndarray,
    radius_sq: float,
    lowest: bool,
) -> np.ndarray:
    """`label_points` for fitted rows, among which a core keeps its own cluster."""
    labels = label_points(job, points, cores.points, clusters, radius_sq, lowest)
    own = span(cores.numbers, start, len(points))
    labels[cores.numbers[own] - start] = clusters[own]
    return labels


def score_points(job: Job, points: np.ndarray, cores: np.ndarray, eps: float) -> np.ndarray:
    return job.metric.score(nearest(job.run, cores, points, math.inf)[1], eps)
