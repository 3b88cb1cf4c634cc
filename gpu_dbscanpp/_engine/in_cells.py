"""A fit with `recall` below 1 on one machine: all rows at once if they fit, else in batches."""

import mmap
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from gpu_dbscanpp._algorithm import pipeline
from gpu_dbscanpp._algorithm.diagnosis import sparse_sample_advice
from gpu_dbscanpp._algorithm.memory import usable_bytes
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Index, Resources
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells import planning, splits
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.index import CellIndex
from gpu_dbscanpp._cells.protocol import CodedRows, Source
from gpu_dbscanpp._cells.sources import Batched, Resident
from gpu_dbscanpp._engine import host
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp.cuda import _cells as cuda_cells
from gpu_dbscanpp.cuda import _index as cuda_index
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._memory import DeviceMemoryError

T = TypeVar("T")

ROW_BYTES = 160
"""On the host, besides a row and its code: its cells, their lists, and the results of a stage."""
_MAX_BATCHES = 256
"""With more, reading the rows again for each batch takes longer than the host's own search."""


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


class Found(NamedTuple):
    clustering: pipeline.Clustering
    backend: str
    advice: str | None
    recall: float


def cluster(
    source: Source,
    choose: Callable[[], planning.Cells | None],
    plan: pipeline.Plan,
    density: Density,
    progress: Progress,
) -> Found | None:
    """In the cells that `choose` gives, and again in wider ones while clusters may be split.

    None if, then or later, an exact search is the cheaper way.
    """
    before = None
    while True:
        with progress.stage("cells"):
            if (cells := choose()) is None:
                return None
        index = cast(Index, CellIndex(source, cells.table))
        found = pipeline.run(index, plan, density, progress)
        if cells.neighbours is None or not splits.may_be_split(
            found.clusters, cells.neighbours, source.n, plan.recall, before
        ):
            break
        if cells.wider is None:
            warn(
                f"With recall={plan.recall:g}, clusters may be split: they hang together by few "
                "links, and even the most cells miss some. Use recall=1, or a larger eps."
            )
            break
        choose, before = cells.wider, splits.pairs_within(found.clusters)
        del cells, index, found  # before their successors take memory
    return Found(found, index.name, sparse_sample_advice(index, plan, density, found), cells.recall)


@dataclass(frozen=True)
class LocalFit:
    """Each method gives the clustering in cells, or None if an exact search is the cheaper way."""

    data: Data
    plan: pipeline.Plan
    density: Density
    resources: Resources
    progress: Progress

    def on_host(self, backend: str) -> Found | None:
        data = Data(to_host(self.data.rows), self.data.metric)
        return replace(self, data=data)._run(backend, _host_rows(data))

    def on_gpu(self) -> Found | None:
        n, max_rows = self.data.n, cuda_cells.max_rows(self.data)
        # As for an exact fit: within twice the estimate, trying is the better test.
        if n <= 2 * max_rows and not _memory.spills_to_host():
            max_rows = n
        while True:
            try:
                return self._run("cuda", max_rows := max(max_rows, n // _MAX_BATCHES + 1))
            except DeviceMemoryError:
                if (max_rows := min(n, max_rows) // 2) <= n // _MAX_BATCHES:
                    raise

    def _run(self, name: str, max_rows: int) -> Found | None:
        data, threads = self.data, Threads(self.resources.threads)
        quantiser = planning.fit_quantiser(data.n, data.select)
        backend, share = Backend(name, self.resources, quantiser, data.n), same_group_share(data)

        def work(source: Source) -> Found | None:
            wanted = self.plan.radius_sq, self.plan.recall, self.density, share
            choose = partial(planning.choose_cells, source, quantiser, *wanted)
            return cluster(source, choose, self.plan, self.density, self.progress)

        if data.n <= max_rows:
            return backend.with_codes(data, lambda coded: work(Resident(coded, backend, threads)))
        # A batch's own progress would start again with each.
        backend = replace(backend, resources=replace(self.resources, tick=Resources().tick))
        return work(Batched(data, max_rows, backend, threads, self.resources.tick))


def same_group_share(data: Data) -> float:
    """The share of all pairs whose rows are of one group."""
    if data.metric.extends is None:
        return 1.0
    sizes = np.unique(data.metric.extends[1], return_counts=True)[1]
    return int(sizes @ sizes) / data.n / data.n


def _host_rows(data: Data) -> int:
    """How many rows may be open at once. Codes are read at random, and so are some of the rows."""
    rows, usable = data.rows, usable_bytes()
    row_bytes = rows.shape[1] * rows.itemsize
    is_copied = data.ungrouped().metric.normalises and rows.dtype == np.float64
    more = rows.shape[1] + ROW_BYTES + row_bytes * is_copied
    if data.n * (more + row_bytes * _is_mapped(rows)) <= usable:
        return data.n
    return max(data.n // _MAX_BATCHES + 1, usable // 3 // (row_bytes + more))


def _is_mapped(array: object) -> bool:
    """Whether an array's memory is a file's, and so counts as free until it is read."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)
