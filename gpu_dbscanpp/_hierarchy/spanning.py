"""The minimum spanning tree under the mutual reachability distance, by Borůvka's rounds."""

import math
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array, Index
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells.codes import zero_vectors
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import like, to_host
from gpu_dbscanpp._inputs.metrics import Metric

_DEVICE_ROWS = 1 << 18


class SpanningTree(NamedTuple):
    """Levels are what the index measures, so that ties are exact. `distances` converts them."""

    core_levels: Array
    first: Array
    second: Array
    levels: Array
    """Of the edges, in any order. There are fewer than n - 1 if some rows are infinitely far."""
    backend: str


def spanning_tree(
    index: Index, data: Data, density: Density, alpha: float, progress: Progress
) -> SpanningTree:
    """`index` is of `data`. Distances between rows count as `alpha` times shorter than they are."""
    with progress.stage("cores"):
        cores = index.core_distances(density)
        zero = zero_vectors(data)
        if alpha != 1 or zero.any():  # longer core distances give the same tree
            cores = np.where(zero, np.inf, data.metric.stretched(to_host(cores), alpha))
    with progress.stage("tree"):
        forest, components = index.forest(cores), index.n
        while components > 1 and (added := forest.add_shortest_edges()):
            components -= added
            # Each round divides the components by a like factor.
            progress.tick(
                round(100 * math.log(index.n / components)), round(100 * math.log(index.n))
            )
    first, second, levels = forest.edges()
    if not suits_device(index.name, index.n) or not data.metric.takes_device_rows:
        first, second, levels = map(to_host, (first, second, levels))
    return SpanningTree(like(cores, levels), first, second, levels, index.name)


def suits_device(backend: str, n: int) -> bool:
    """Whether array work on n rows goes to the GPU. CuPy first compiles each operation, once."""
    return backend == "cuda" and n >= _DEVICE_ROWS


def distances(levels: Array, metric: Metric, alpha: float) -> Array:
    """Mutual reachability distances in the metric's unit. Each way stays within its range."""
    if alpha > 1:
        return metric.distance(metric.stretched(levels, 1 / alpha))
    return metric.distance(levels) / alpha
