"""Choose a backend and run work on it."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Final, Literal, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from scipy import sparse

from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from gpu_dbscanpp._algorithm import periodic, pipeline
from gpu_dbscanpp._algorithm.diagnosis import sparse_sample_advice
from gpu_dbscanpp._algorithm.faiss_filter import library as faiss_library
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array, Index, Resources
from gpu_dbscanpp._algorithm.threads import Threads, blas_limit, usable_threads
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.planning import may_help
from gpu_dbscanpp._cells.protocol import CodedRows
from gpu_dbscanpp._engine import host, in_cells, out_of_core
from gpu_dbscanpp._engine.faiss_edges import FaissEdges
from gpu_dbscanpp._engine.parity import (
    HIGH_DIM_WIDTH,
    find_difference,
    find_difference_in_cells,
    find_difference_in_hierarchy,
    find_difference_with_times,
)
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, device_number, is_device, to_host
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp._inputs.rows import Matrix
from gpu_dbscanpp._partitions.searches import lowest_clusters
from gpu_dbscanpp.cuda import _faiss as cuda_faiss
from gpu_dbscanpp.cuda import _index as cuda_index
from gpu_dbscanpp.cuda import _runtime, _transfers
from gpu_dbscanpp.cuda._memory import DeviceMemoryError
from gpu_dbscanpp.cuda._point_set import Layout
from gpu_dbscanpp.cuda._points import points_of

T = TypeVar("T")

CELLS: Final = "cells"
HIERARCHY: Final = "hierarchy"
Kernels: TypeAlias = Literal["dbscan", "times", "hierarchy", "cells"]
"""The sets of kernels that are checked apart, since a fit compiles only those that it uses."""

_QUERY_VALUES = 1 << 24

_verdicts: dict[tuple[object, int, int, Kernels], bool] = {}


class Result(NamedTuple):
    """A clustering, with nothing left of the index that made it."""

    labels: Array
    cores: Array
    sample: Array | None
    size: int
    backend: str
    advice: str | None
    recall: float

    @classmethod
    def of(
        cls,
        found: pipeline.Clustering,
        backend: str,
        advice: str | None = None,
        recall: float = 1.0,
    ) -> "Result":
        cores, _, size, _ = found.clusters
        return cls(found.labels, cores.rows, found.sample, size, backend, advice, recall)

    def on_host(self, threads: Threads) -> "Result":
        labels = _transfers.download_labels(self.labels, threads)
        cores = _transfers.download_rows(self.cores, len(labels), threads)
        return self._replace(labels=labels, cores=cores, sample=to_host(self.sample))


@dataclass(frozen=True)
class Engine:
    """The parameters that say where and how work runs. None of them changes a result."""

    backend: str = "auto"
    edges: str = "auto"
    max_mbytes_per_batch: float | None = None
    n_jobs: int | None = None

    def threads(self) -> Threads:
        """For work on the host before and after `run`."""
        return Threads(self.resources(Progress()).threads)

    def resources(self, progress: Progress) -> Resources:
        threads = usable_threads()
        if self.n_jobs is not None:
            threads = self.n_jobs if self.n_jobs > 0 else max(1, threads + 1 + int(self.n_jobs))
        batch = self.max_mbytes_per_batch
        batch_bytes = None if batch is None else max(1, int(min(float(batch), 1e12) * 1e6))
        return Resources(int(threads), batch_bytes, progress.tick)

    def cluster_in_cells(
        self, data: Data, plan: pipeline.Plan, density: Density, progress: Progress
    ) -> Result | None:
        """None unless `plan.recall` allows cells, and they are cheaper than an exact search."""
        width = data.ungrouped().metric.point_width(data.rows.shape[1])
        if plan.recall == 1 or not may_help(data.n, width, in_cells.same_group_share(data)):
            return None
        fit = in_cells.LocalFit(data, plan, density, self.resources(progress), progress)
        found = self.dispatch(data, fit.on_gpu, partial(fit.on_host, self.backend), CELLS)
        return found and Result.of(*found)

    def cluster(
        self, data: Data, plan: pipeline.Plan, density: Density, progress: Progress
    ) -> Result:
        if result := self.cluster_in_cells(data, plan, density, progress):
            return result

        def work(index: Index) -> Result:
            if data.origins is not None:
                found = periodic.run(index, data.origins, plan, density, progress)
                return Result.of(found, index.name)
            found = pipeline.run(index, plan, density, progress)
            return Result.of(found, index.name, sparse_sample_advice(index, plan, density, found))

        def on_gpu(points: np.ndarray, work: Callable[[Index], T], layout: Layout | None) -> T:
            return replace(self, backend="cuda").run(Data(points, Metric()), work, layout=layout)

        def partitioned() -> Result | None:
            points = data.points(threads := self.threads())
            found = out_of_core.cluster(on_gpu, points, plan, density, threads, progress)
            return found and Result.of(found, "cuda")

        is_plain = data.window is None and data.origins is None and plan.is_exact(data.n)
        in_parts = partitioned if is_plain and not sparse.issparse(data.rows) else None
        kernels: Kernels = "times" if data.window else "dbscan"
        result = self.run(data, work, progress, partitioned=in_parts, kernels=kernels)
        stays = data.on_device or result.backend != "cuda"
        return result if stays else result.on_host(self.threads())

    def run(
        self,
        data: Data,
        work: Callable[[Index], T],
        progress: Progress | None = None,
        n_queries: int = 0,
        partitioned: Callable[[], T | None] | None = None,
        layout: Layout | None = None,
        kernels: Kernels = "dbscan",
    ) -> T:
        """`work(index)` on an index of `data`; `n_queries` other points will be looked up in it.

        `work` must be safe to start again, on another backend. `partitioned` gives the same result
        on a GPU that cannot hold the data, or None. `layout` is for an index on the GPU.
        """
        self._check_supported(data)
        resources = self.resources(progress or Progress())

        def with_host_edges(index: Index) -> T:
            edges = FaissEdges(index, resources) if self.edges == "faiss" else index
            return work(cast(Index, edges))

        def whole() -> T:
            if self.edges == "faiss" and cuda_faiss.works_on_device():
                return cuda_index.run(data, resources, "faiss", work, layout)
            return cuda_index.run(data, resources, "native", with_host_edges, layout)

        def on_gpu() -> T:
            if partitioned is None:
                return whole()
            return out_of_core.run_or_partition(whole, partitioned, data.rows)

        on_host = partial(host.run, data, self.backend, resources, n_queries, with_host_edges)
        return self.dispatch(data, on_gpu, on_host, kernels, n_queries)

    def dispatch(
        self,
        data: Data,
        on_gpu: Callable[[], T],
        on_host: Callable[[], T],
        kernels: Kernels,
        n_queries: int = 0,
    ) -> T:
        """One of the two, as `backend` and `data` suggest. "auto" checks a GPU's `kernels`."""
        if self._takes_gpu(data, n_queries, kernels):
            try:
                return on_gpu()
            except DeviceMemoryError as error:
                if self.backend == "cuda":
                    raise
                warn(f"Using the CPU instead. {error}", RuntimeWarning)
        with nullcontext() if self.n_jobs is None else blas_limit(self.threads().threads):
            return on_host()

    def nearest_cores(
        self, rows: Array, components: Matrix, queries: Data, radius_sq: float
    ) -> tuple[Array, Array]:
        """`Index.nearest` among a model's cores: their numbers `rows` and values `components`."""
        metric = queries.metric
        if len(rows) == 0:
            return np.full(queries.n, -1), np.full(queries.n, np.inf)
        if metric.precomputed:
            matrix = PrecomputedIndex(queries.rows, None, Progress().tick)
            return matrix.nearest_columns(to_host(rows), radius_sq)
        cores, threads = Data(components, metric), self.threads()
        if sparse.issparse(components) != sparse.issparse(queries.rows):
            cores, queries = (
                Data.of_points(sparse.csr_array(side.points(threads)), metric)
                for side in (cores, queries)
            )

        def work(index: Index) -> tuple[Array, Array]:
            on_gpu = index.name == "cuda"
            return index.nearest(
                points_of(queries, threads) if on_gpu else queries.points(threads), radius_sq
            )

        return self.for_queries().run(cores, work, n_queries=queries.n)

    def lowest_clusters(
        self,
        rows: np.ndarray,
        numbers: np.ndarray,
        components: Matrix,
        queries: Data,
        radius_sq: float,
    ) -> np.ndarray:
        """For each query, the lowest of the cores' `numbers` within the radius, or -1."""
        metric, threads = queries.metric, self.threads()
        if len(rows) == 0:
            return np.full(queries.n, -1)
        if metric.precomputed:
            matrix = PrecomputedIndex(queries.rows, None, Progress().tick)
            return matrix.lowest_of_columns(rows, numbers, radius_sq)

        def run(points: np.ndarray, work: Callable[[Index], T]) -> T:
            return self.for_queries().run(Data.of_points(points, metric), work)

        # Each batch is indexed together with the cores, so it should be no smaller than they are.
        cores, points = Data(components, metric).points(threads), queries.points(threads)
        step = max(len(rows), _QUERY_VALUES // points.shape[1])
        batches = (points[start : start + step] for start in range(0, queries.n, step))
        return np.concatenate([lowest_clusters(run, cores, numbers, b, radius_sq) for b in batches])

    def for_queries(self) -> "Engine":
        """The engine for a fitted model, which may have moved to a machine with less installed."""
        no_gpu = self.backend == "cuda" and not _runtime.has_device()
        return replace(self, backend="auto" if no_gpu else self.backend, edges="native")

    def find_fault(
        self,
        widths: Sequence[int] = (3, HIGH_DIM_WIDTH),
        kernels: Sequence[Kernels] = ("dbscan", "times", HIERARCHY, CELLS),
    ) -> str | None:
        """How this engine fails on small problems, in words; None if it gives NumPy's results."""

        def run_coded(data: Data, quantiser: Quantiser, work: Callable[[CodedRows], T]) -> T:
            backend = in_cells.Backend(self.backend, Resources(), quantiser, data.n)
            return backend.with_codes(data, work)

        def run(points: np.ndarray, work: Callable[[Index], T], window: Window | None) -> T:
            return self.run(Data(points, Metric(), window=window), work)

        checks = {
            "dbscan": partial(find_difference, run, widths),
            "times": partial(find_difference_with_times, run, widths),
            HIERARCHY: partial(find_difference_in_hierarchy, run, widths),
            CELLS: partial(find_difference_in_cells, run_coded),
        }
        try:
            used = ["dbscan"] if self.edges == "faiss" else kernels
            return next(filter(None, (checks[name]() for name in used)), None)
        except Exception as error:  # drivers and compilers raise all kinds
            return f"{type(error).__name__}: {error}"

    def _check_supported(self, data: Data) -> None:
        for name, value in [("backend", "cuda"), ("edges", "faiss")]:
            if getattr(self, name) != value:
                continue
            if not data.metric.euclidean:
                raise ValueError(
                    f"{name}={value!r} takes only the metrics 'euclidean', 'cosine' and "
                    "'haversine', and 'sqeuclidean' and 'hamming' (of 0 and 1) on one machine. Use "
                    f"one of those, or {name}='auto'."
                )
            if sparse.issparse(data.rows):
                raise ValueError(
                    f"{name}={value!r} does not take a sparse matrix. Pass X.toarray(), or use "
                    f"{name}='auto'."
                )
        if self.edges == "faiss":
            faiss_library()  # fail now, not after the first two stages

    def _takes_gpu(self, data: Data, n_queries: int, kernels: Kernels) -> bool:
        if self.backend == "cuda":
            _runtime.require_device()
            return True
        if self.backend != "auto" or not data.metric.euclidean:
            return False
        rows = data.rows
        if sparse.issparse(rows) or (host.is_small(rows.shape, n_queries) and not is_device(rows)):
            return False
        # The kernels are compiled for each of a few widths, and only this fit's are checked.
        width = _runtime.padded_width(data.metric.point_width(rows.shape[1])) or HIGH_DIM_WIDTH
        needed: list[Kernels] = ["dbscan", CELLS] if kernels == CELLS else [kernels]
        return _runtime.has_device() and all(
            _passes_self_check(cupy(), device_number(), width, some) for some in needed
        )


def _passes_self_check(cupy: object, device: int, width: int, kernels: Kernels) -> bool:
    """Checked once for each device, unless it was full then, which may not last."""
    if (cupy, device, width, kernels) not in _verdicts:
        fault = Engine("cuda", "native").find_fault([width], [kernels])
        if fault is not None:
            warn(
                f"Using the CPU, because GPU {device} failed a self-check ({fault}). Run "
                "`gpu-dbscanpp doctor` for a report, or set backend='cpu'.",
                RuntimeWarning,
            )
            if fault.startswith(DeviceMemoryError.__name__):
                return False
        _verdicts[cupy, device, width, kernels] = fault is None
    return _verdicts[cupy, device, width, kernels]
