"""Choose a backend and run work on it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

from scipy import sparse

from cpu_fallback.threads import blas_limit, usable_threads
from cpu_fallback.vectorised.index import BATCH_BYTES, NumpyIndex, open_points
from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from cpu_fallback.vectorised.tiles import MetricGeometry
from gpu_dbscanpp._metrics import Metric, Precomputed, Tabled
from gpu_dbscanpp._progress import Progress
from gpu_dbscanpp._protocol import Index, Resources

T = TypeVar("T")

_SMALL_WORK = 8 * 10_000**2
"""Pairs times columns (at least 8) that NumPy finishes in well under a second."""


@dataclass(frozen=True)
class Engine:
    """The parameters that say where and how work runs. None of them changes a result."""

    backend: str = "auto"
    edges: str = "auto"
    max_mbytes_per_batch: float | None = None
    n_jobs: int | None = None

    def resources(self, progress: Progress) -> Resources:
        threads = usable_threads()
        if self.n_jobs is not None:
            threads = self.n_jobs if self.n_jobs > 0 else max(1, threads + 1 + self.n_jobs)
        batch = self.max_mbytes_per_batch
        batch_bytes = None if batch is None else max(1, int(batch * 1e6))
        return Resources(int(threads), batch_bytes, progress.tick)

    def run(
        self,
        points: Any,
        metric: Metric,
        work: Callable[[Index], T],
        progress: Progress | None = None,
        n_queries: int = 0,
    ) -> T:
        """`work(index)` on an index of `points`; `n_queries` other points will be looked up in it.

        `work` must be safe to start again, on another backend.
        """
        resources = self.resources(progress or Progress())
        limit: AbstractContextManager[Any] = (
            nullcontext() if self.n_jobs is None else blas_limit(resources.threads)
        )
        with limit:
            return work(self._open(points, metric, resources, n_queries))

    def _open(self, points: Any, metric: Metric, resources: Resources, n_queries: int) -> Index:
        batch_bytes, tick = resources.batch_bytes, resources.tick
        if isinstance(metric, Precomputed):
            return PrecomputedIndex(points, batch_bytes, tick)
        if isinstance(metric, Tabled):
            geometry = MetricGeometry(points, batch_bytes or BATCH_BYTES, metric.table)
            return NumpyIndex(geometry, tick)
        n, width = points.shape
        small = n * (n_queries or n) * max(width, 8) <= _SMALL_WORK and n_queries <= 100_000
        if sparse.issparse(points) or self.backend == "numpy" or (self.backend == "auto" and small):
            return open_points(points, batch_bytes, tick)

        from cpu_fallback.compiled.index import CompiledIndex

        return CompiledIndex(points, resources.threads, tick)
