"""Look up new rows among those that a fitted model has kept."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import sparse

from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from gpu_dbscanpp._algorithm.protocol import Array, Index, silent
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.rows import Matrix
from gpu_dbscanpp._partitions import searches
from gpu_dbscanpp.cuda._points import points_of

T = TypeVar("T")

_QUERY_VALUES = 1 << 24


def nearest_cores(
    engine: Engine, rows: Array, components: Matrix, queries: Data, radius_sq: float
) -> tuple[Array, Array]:
    """`Index.nearest` among a model's cores: their numbers `rows` and values `components`."""
    near = queries.neighbourhood
    if len(rows) == 0:
        return np.full(queries.n, -1), np.full(queries.n, np.inf)
    if near.metric.precomputed:
        matrix = PrecomputedIndex(queries.rows, None, silent)
        return matrix.nearest_columns(to_host(rows), radius_sq)
    cores, threads = Data(components, near), engine.threads()
    if sparse.issparse(components) != sparse.issparse(queries.rows):
        cores, queries = (
            Data(sparse.csr_array(side.points(threads)), near.of_points())
            for side in (cores, queries)
        )

    def work(index: Index) -> tuple[Array, Array]:
        on_gpu = index.name == "cuda"
        return index.nearest(
            points_of(queries, threads) if on_gpu else queries.points(threads), radius_sq
        )

    return engine.for_queries().run(cores, work, n_queries=queries.n)


def lowest_clusters(
    engine: Engine,
    rows: np.ndarray,
    numbers: np.ndarray,
    components: Matrix,
    queries: Data,
    radius_sq: float,
) -> np.ndarray:
    """For each query, the lowest of the cores' `numbers` within the radius, or -1."""
    near, threads = queries.neighbourhood, engine.threads()
    if len(rows) == 0:
        return np.full(queries.n, -1)
    if near.metric.precomputed:
        matrix = PrecomputedIndex(queries.rows, None, silent)
        return matrix.lowest_of_columns(rows, numbers, radius_sq)

    def run(points: np.ndarray, work: Callable[[Index], T]) -> T:
        return engine.for_queries().run(Data(points, near.of_points()), work)

    # Each batch is indexed together with the cores, so it should be no smaller than they are.
    cores, points = Data(components, near).points(threads), queries.points(threads)
    step = max(len(rows), _QUERY_VALUES // points.shape[1])
    batches = (points[start : start + step] for start in range(0, queries.n, step))
    return np.concatenate(
        [searches.lowest_clusters(run, cores, numbers, b, radius_sq) for b in batches]
    )
