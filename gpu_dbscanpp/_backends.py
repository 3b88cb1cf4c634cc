"""Choose a backend and run work on it."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

from scipy import sparse

from cpu_fallback.threads import blas_limit, usable_threads
from cpu_fallback.vectorised.index import BATCH_BYTES, NumpyIndex, open_points
from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from cpu_fallback.vectorised.tiles import MetricGeometry
from gpu_dbscanpp._device import is_device, to_host
from gpu_dbscanpp._faiss import FaissEdges
from gpu_dbscanpp._faiss import library as faiss_library
from gpu_dbscanpp._metrics import Metric, Precomputed, Tabled
from gpu_dbscanpp._parity import find_difference
from gpu_dbscanpp._progress import Progress
from gpu_dbscanpp._protocol import Index, Resources
from gpu_dbscanpp.cuda import _index as cuda_index
from gpu_dbscanpp.cuda import _runtime
from gpu_dbscanpp.cuda._memory import DeviceMemoryError

T = TypeVar("T")

_SMALL_WORK = 8 * 10_000**2
"""Pairs times columns (at least 8) that NumPy finishes in well under a second."""

_verdicts: dict[tuple[Any, int], bool] = {}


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

        `points` may be on the host or on the GPU. `work` must be safe to start again, on another
        backend.
        """
        self._check_supported(points, metric)
        resources = self.resources(progress or Progress())
        if self._takes_gpu(points, metric, n_queries):
            try:
                return cuda_index.run(points, resources, self.edges, work)
            except DeviceMemoryError as error:
                if self.backend == "cuda":
                    raise
                warnings.warn(f"Using the CPU instead. {error}", RuntimeWarning, stacklevel=3)
        limit: AbstractContextManager[Any] = (
            nullcontext() if self.n_jobs is None else blas_limit(resources.threads)
        )
        with limit:
            index = self._open(to_host(points), metric, resources, n_queries)
            return work(
                cast(Index, FaissEdges(index, resources)) if self.edges == "faiss" else index
            )

    def for_queries(self) -> "Engine":
        """The engine for a fitted model, which may have moved to a machine with less installed."""
        stranded = self.backend == "cuda" and not _runtime.has_device()
        return replace(self, backend="auto" if stranded else self.backend, edges="native")

    def find_fault(self) -> str | None:
        """How this engine fails on small problems, in words; None if it gives NumPy's results."""
        try:
            return find_difference(lambda points, work: self.run(points, Metric(), work))
        except Exception as error:  # drivers and compilers raise all kinds
            return f"{type(error).__name__}: {error}"

    def _check_supported(self, points: Any, metric: Metric) -> None:
        for name, value in [("backend", "cuda"), ("edges", "faiss")]:
            if getattr(self, name) != value:
                continue
            if isinstance(metric, Precomputed | Tabled):
                raise ValueError(
                    f"{name}={value!r} takes only the metrics 'euclidean', 'cosine' and "
                    f"'haversine'. Use one of those, or {name}='auto'."
                )
            if sparse.issparse(points):
                raise ValueError(
                    f"{name}={value!r} does not take a sparse matrix. Pass X.toarray(), or use "
                    f"{name}='auto'."
                )
        if self.edges == "faiss":
            faiss_library()  # fail now, not after the first two stages

    def _takes_gpu(self, points: Any, metric: Metric, n_queries: int) -> bool:
        if self.backend == "cuda":
            _runtime.require_device()
            return True
        if self.backend != "auto" or isinstance(metric, Precomputed | Tabled):
            return False
        if sparse.issparse(points) or (_is_small(points, n_queries) and not is_device(points)):
            return False
        return _runtime.has_device() and _gpu_is_sound(_runtime.cupy(), _runtime.device_number())

    def _open(self, points: Any, metric: Metric, resources: Resources, n_queries: int) -> Index:
        batch_bytes, tick = resources.batch_bytes, resources.tick
        if isinstance(metric, Precomputed):
            return PrecomputedIndex(points, batch_bytes, tick)
        if isinstance(metric, Tabled):
            geometry = MetricGeometry(points, batch_bytes or BATCH_BYTES, metric.table)
            return NumpyIndex(geometry, tick)
        small = _is_small(points, n_queries)
        if sparse.issparse(points) or self.backend == "numpy" or (self.backend == "auto" and small):
            return open_points(points, batch_bytes, tick)

        from cpu_fallback.compiled.index import CompiledIndex

        return CompiledIndex(points, resources.threads, tick)


def _is_small(points: Any, n_queries: int) -> bool:
    n, width = points.shape
    return bool(n * (n_queries or n) * max(width, 8) <= _SMALL_WORK and n_queries <= 100_000)


def _gpu_is_sound(cupy: Any, device: int) -> bool:
    """Checked once for each device, unless the check found it full: that may pass."""
    if (cupy, device) not in _verdicts:
        fault = Engine("cuda", "native").find_fault()
        if fault is not None:
            warnings.warn(
                f"Using the CPU, because GPU {device} failed a self-check ({fault}). Run "
                "`gpu-dbscanpp doctor` for a report, or set backend='cpu'.",
                RuntimeWarning,
                stacklevel=5,
            )
            if fault.startswith(DeviceMemoryError.__name__):
                return False
        _verdicts[cupy, device] = fault is None
    return _verdicts[cupy, device]
