"""Choose a backend, check it, and open it for some work."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Final, Literal, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.faiss_filter import library as faiss_library
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Index, Resources
from gpu_dbscanpp._algorithm.threads import Threads, blas_limit, usable_threads
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.protocol import CodedRows
from gpu_dbscanpp._engine import host, periodic
from gpu_dbscanpp._engine.faiss_edges import FaissEdges
from gpu_dbscanpp._engine.parity import (
    HIGH_DIM_WIDTH,
    find_difference,
    find_difference_in_cells,
    find_difference_in_hierarchy,
    find_difference_with_times,
)
from gpu_dbscanpp._inputs import conflicts
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, device_number, is_device, to_host
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp.cuda import _cells as cuda_cells
from gpu_dbscanpp.cuda import _faiss as cuda_faiss
from gpu_dbscanpp.cuda import _index as cuda_index
from gpu_dbscanpp.cuda import _runtime, _transfers
from gpu_dbscanpp.cuda._memory import DeviceMemoryError

T = TypeVar("T")

CELLS: Final = "cells"
HIERARCHY: Final = "hierarchy"
Kernels: TypeAlias = Literal["dbscan", "times", "hierarchy", "cells"]
"""The sets of kernels that are checked apart, since a fit compiles only those that it uses."""

_verdicts: dict[tuple[object, int, int, Kernels], bool] = {}


@dataclass(frozen=True)
class Backend:
    """Implements `sources.Backend`, for batches of `total_rows` in all."""

    name: str
    """The estimator's `backend`, but here "auto" never takes the GPU."""
    resources: Resources
    quantiser: Quantiser
    total_rows: int

    def with_codes(self, data: Data, work: Callable[[CodedRows], T]) -> T:
        if self.name == "cuda":
            return cuda_cells.run(data, self.quantiser, self.resources, work)
        return host.run_coded(
            data, self.name, self.quantiser, self.resources, self.total_rows, work
        )

    def with_index(self, data: Data, work: Callable[[Index], T]) -> T:
        if self.name == "cuda":
            return cuda_index.run(data, self.resources, "native", work)
        return host.run(data, self.name, self.resources, 0, work)


@dataclass(frozen=True)
class Engine:
    """The parameters that say where and how work runs. None of them changes a result."""

    backend: str = "auto"
    edges: str = "auto"
    max_mbytes_per_batch: float | None = None
    n_jobs: int | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Engine":
        """From those of an estimator's parameters that are its fields."""
        return cls(**{name: settings[name] for name in cls.__annotations__ if name in settings})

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

    def run(
        self,
        data: Data,
        work: Callable[[Index], T],
        progress: Progress | None = None,
        n_queries: int = 0,
        kernels: Kernels = "dbscan",
    ) -> T:
        """`work(index)` on an index of `data`; `n_queries` other points will be looked up in it.

        `work` must be safe to start again, on another backend. In a box, it gets a `PeriodicIndex`.
        """
        on_gpu = partial(self.run_on_gpu, data, work, progress or Progress())
        on_host = partial(self.run_on_host, data, work, progress or Progress(), n_queries)
        return self.dispatch(data, on_gpu, on_host, kernels, n_queries)

    def run_on_gpu(self, data: Data, work: Callable[[Index], T], progress: Progress) -> T:
        resources, threads = self.resources(progress), self.threads()

        def open_index(data: Data, work: Callable[[Index], T]) -> T:
            if self.edges == "faiss" and cuda_faiss.works_on_device():
                return cuda_index.run(data, resources, "faiss", work)
            return cuda_index.run(data, resources, "native", self._with_edges(work, resources))

        def in_box() -> T:
            uploaded = replace(data, rows=_transfers.upload(data.rows, threads))
            return periodic.run(open_index, uploaded, work, threads)

        if data.neighbourhood.box:
            return cuda_index.explain_memory_errors(data, in_box)
        return open_index(data, work)

    def run_on_host(
        self, data: Data, work: Callable[[Index], T], progress: Progress, n_queries: int = 0
    ) -> T:
        resources = self.resources(progress)

        def open_index(data: Data, work: Callable[[Index], T]) -> T:
            work = self._with_edges(work, resources)
            return host.run(data, self.backend, resources, n_queries, work)

        return periodic.run(
            open_index, replace(data, rows=to_host(data.rows)), work, self.threads()
        )

    def _with_edges(self, work: Callable[..., T], resources: Resources) -> Callable[[Index], T]:
        return (lambda index: work(FaissEdges(index, resources))) if self.edges == "faiss" else work

    def dispatch(
        self,
        data: Data,
        on_gpu: Callable[[], T],
        on_host: Callable[[], T],
        kernels: Kernels = "dbscan",
        n_queries: int = 0,
    ) -> T:
        """One of the two, as `backend` and `data` suggest. "auto" checks a GPU's `kernels`."""
        facts = {"euclidean": data.metric.euclidean, "sparse": sparse.issparse(data.rows)}
        conflicts.refuse(backend=self.backend, edges=self.edges, **facts)
        if self.edges == "faiss":
            faiss_library()  # fail now, not after the first two stages
        if self._takes_gpu(data, n_queries, kernels):
            try:
                return on_gpu()
            except DeviceMemoryError as error:
                if self.backend == "cuda":
                    raise
                warn(f"Using the CPU instead. {error}", RuntimeWarning)
        with nullcontext() if self.n_jobs is None else blas_limit(self.threads().threads):
            return on_host()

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
            backend = Backend(self.backend, Resources(), quantiser, data.n)
            return backend.with_codes(data, work)

        def run(points: np.ndarray, work: Callable[[Index], T], window: Window | None) -> T:
            return self.run(Data(points, Neighbourhood(window=window)), work)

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
        near = data.neighbourhood
        columns = data.metric.point_width(rows.shape[1]) + (near.groups is not None)
        width = _runtime.padded_width(columns) or HIGH_DIM_WIDTH
        exact: Kernels = HIERARCHY if kernels == HIERARCHY else "times" if near.window else "dbscan"
        needed = [exact, CELLS] if kernels == CELLS else [exact]  # the merged cell has an index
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
