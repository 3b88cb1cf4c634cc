"""Which index serves some data on the CPU."""

from typing import Any

from scipy import sparse

from cpu_fallback.vectorised.index import BATCH_BYTES, NumpyIndex, open_points
from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from cpu_fallback.vectorised.tables import MetricGeometry
from gpu_dbscanpp._algorithm.protocol import Index, Resources
from gpu_dbscanpp._inputs.metrics import Metric, Precomputed, Tabled

_SMALL_WORK = 8 * 10_000**2
"""Pairs times columns (at least 8) that NumPy finishes in well under a second."""


def is_small(shape: tuple[int, int], n_queries: int) -> bool:
    """Whether NumPy is done before another backend has started."""
    n, width = shape
    return bool(n * (n_queries or n) * max(width, 8) <= _SMALL_WORK and n_queries <= 100_000)


def open_index(
    points: Any, metric: Metric, backend: str, resources: Resources, n_queries: int
) -> Index:
    """An index of host `points`, in which `n_queries` other points will be looked up."""
    batch_bytes, tick = resources.batch_bytes, resources.tick
    if isinstance(metric, Precomputed):
        return PrecomputedIndex(points, batch_bytes, tick)
    if isinstance(metric, Tabled):
        return NumpyIndex(MetricGeometry(points, batch_bytes or BATCH_BYTES, metric.table), tick)
    small = is_small(points.shape, n_queries)
    if sparse.issparse(points) or backend == "numpy" or (backend == "auto" and small):
        return open_points(points, batch_bytes, tick)

    from cpu_fallback.compiled.index import CompiledIndex

    return CompiledIndex(points, resources.threads, tick)
