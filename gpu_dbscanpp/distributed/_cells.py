"""DBSCAN of wide rows on Dask, exact or with `recall` below 1: ranges of cells are the parts.

The client plans the fit and combines the parts' results. It holds each row's cells and a few more
numbers, but never the rows.
"""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from distributed import Future

from gpu_dbscanpp._algorithm.memory import usable_bytes
from gpu_dbscanpp._algorithm.pipeline import Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells import covering, planning
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.protocol import MERGED, CodedRows, Part, Parts
from gpu_dbscanpp._cells.sources import members, with_part
from gpu_dbscanpp._engine import in_cells
from gpu_dbscanpp._engine.engine import CELLS
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._partitions.searches import aligned
from gpu_dbscanpp.distributed import _adaptive, _capacity
from gpu_dbscanpp.distributed._cell_parts import PartRows, distribute
from gpu_dbscanpp.distributed._chunks import Chunks, fetch_rows, in_chunk
from gpu_dbscanpp.distributed._context import TaskContext, first_backend
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._exact import Result

T = TypeVar("T")


def cluster(
    dispatcher: Dispatcher,
    context: TaskContext,
    chunks: Chunks,
    plan: Plan,
    density: Density,
    dtype: np.dtype,
) -> Result | None:
    """What `_exact.cluster` gives; None unless cells are the cheaper way."""
    n, width = chunks.n, context.metric.point_width(chunks.empty_rows.shape[1])
    may_miss = plan.recall < 1 and planning.may_help(n, width)
    signed = density.weights is not None and density.weights.signed
    # For an exact fit, a quarter of the client's memory may hold the cells and the results.
    spare = usable_bytes() // 4 - n * in_cells.ROW_BYTES
    may_cover = (
        planning.can_encode(n, width) and n >= covering.MIN_ROWS and spare > 0 and not signed
    )
    if not (may_miss or may_cover):
        return None
    source = _OnWorkers(dispatcher, context, chunks)
    if density.weights is not None:
        density = density._replace(
            weights=np.concatenate(dispatcher.gather(density.weights.blocks))
        )

    def with_recall() -> planning.Cells | None:
        return planning.choose_cells(source, source.quantiser, plan.radius_sq, plan.recall, density)

    def exact() -> planning.Cells | None:
        threads = sum(worker["nthreads"] for worker in dispatcher.workers().values())
        threads = _adaptive.task_count(dispatcher.client, n, threads)
        return covering.covering_cells(source, source.quantiser, plan.radius_sq, threads, spare)

    found = None
    if may_miss:
        found = in_cells.cluster(source, with_recall, plan, density, Progress())
    if found is None and may_cover:
        found = in_cells.cluster(source, exact, plan, density, Progress())
    if found is None:
        return None
    _, clusters, labels = found.clustering
    rows, size = clusters.cores.rows, clusters.size
    spans = [(chunk.start, chunk.size) for chunk in chunks.nonempty]
    labels = [dispatcher.share(labels[start : start + length]) for start, length in spans]
    by_chunk = [rows[in_chunk(rows, *span)] for span in spans]
    cores = list(map(dispatcher.share, by_chunk))
    dispatcher.wait(labels + cores)
    sizes = list(map(len, by_chunk))
    return Result.of(chunks, labels, cores, sizes, dtype, size, found.backend, found.recall)


@dataclass(frozen=True)
class _Call:
    """A task and its arguments, as they travel to the workers: once, however many run it."""

    context: TaskContext
    quantiser: Quantiser
    total_rows: int
    task: Callable
    args: list[object]
    """`...` stands for an array, which travels apart and is not copied for each task."""

    def on(self, rows: np.ndarray, work: Callable[[in_cells.Backend, Data], T]) -> T:
        """`work` on the backend that this worker has for these rows."""
        engine, data = self.context.worker_engine(), Data(aligned(rows), self.context.metric)

        def on(name: str) -> T:
            resources = engine.resources(Progress())
            return work(in_cells.Backend(name, resources, self.quantiser, self.total_rows), data)

        choices = partial(on, "cuda"), partial(on, engine.backend)
        return engine.dispatch(data, *choices, CELLS, self.context.chunk_rows)

    def __call__(self, arrays: Sequence[np.ndarray], *first: object) -> Any:
        left = iter(arrays)
        return self.task(*first, *(next(left) if arg is ... else arg for arg in self.args))


class _OnWorkers:
    """Implements `Source`, where each method is specified."""

    resident: CodedRows | None = None

    def __init__(self, dispatcher: Dispatcher, context: TaskContext, chunks: Chunks) -> None:
        self._dispatcher, self._context, self._chunks = dispatcher, context, chunks
        self.n, self.name = chunks.n, "numpy"
        self.workers = _adaptive.task_count(dispatcher.client, self.n, len(dispatcher.workers()))
        self._capacity = _capacity.for_cells(dispatcher, chunks.empty_rows, context.engine.backend)
        self.max_rows = self._capacity.max_rows
        self.quantiser = planning.fit_quantiser(self.n, self.take)

    def take(self, rows: np.ndarray) -> Data:
        return Data(
            fetch_rows(self._dispatcher, self._chunks, rows, original=True), self._context.metric
        )

    def run(self, task: Callable[..., T], /, *args: object) -> T:
        call = self._send(self._context.alone(), task, args)
        (result,) = self._results(
            [self._dispatcher.submit(_on_chunk, *call, self._chunks.nonempty[0].rows)]
        )
        return result

    def scan(self, task: Callable[..., T], /, *args: object) -> Iterator[T]:
        call = self._send(self._context, task, args)
        calls = [(*call, chunk.rows, chunk.start) for chunk in self._chunks.nonempty]
        return self._results(self._dispatcher.map(_on_chunk, calls))

    def split(self, table: np.ndarray, ranges: Sequence[range]) -> Parts:
        dispatcher = self._dispatcher
        if ranges[0] == MERGED and (size := len(members(table, MERGED))) > self.max_rows:
            raise ValueError(
                f"{size:,} rows of X are copies or lie in large tight clusters. With recall "
                "below 1, one worker searches them all, and one with "
                f"{self._capacity.memory / 1e6:,.0f} MB takes {self.max_rows:,}. Replace "
                "copies by a sample_weight, give each worker more memory, or set recall=1."
            )
        parts = distribute(dispatcher, self._chunks, table, ranges)
        tasks_per_worker = math.ceil(len(ranges) / len(dispatcher.workers()))
        context = replace(self._context, tasks_per_worker=tasks_per_worker)

        def each_part(task: Callable[..., T], /, *args: object) -> Iterator[T]:
            call = self._send(context, task, args)
            return self._results(dispatcher.map(_on_part, [(*call, part) for part in parts]))

        return each_part

    def _send(
        self, context: TaskContext, task: Callable, args: tuple
    ) -> tuple[Future, list[Future]]:
        arrays = [self._dispatcher.share(arg) for arg in args if isinstance(arg, np.ndarray)]
        rest = [... if isinstance(arg, np.ndarray) else arg for arg in args]
        call = pickle.dumps(_Call(context, self.quantiser, self.n, task, rest))
        return self._dispatcher.share(np.frombuffer(call, np.uint8)), arrays

    def _results(self, futures: list[Future]) -> Iterator[Any]:
        """One at a time, so that the client never holds all. Each may name its backend."""
        futures.reverse()
        while futures:
            backend, result = self._dispatcher.gather(futures.pop())
            self.name = first_backend({self.name, backend or self.name})
            yield result


def _on_chunk(
    pickled: np.ndarray, arrays: list[np.ndarray], rows: np.ndarray, *start: int
) -> tuple[str, object]:
    call: _Call = pickle.loads(pickled.data)

    def work(coded: CodedRows) -> tuple[str, object]:
        return coded.name, call(arrays, coded, *start)

    return call.on(rows, lambda backend, data: backend.with_codes(data, work))


def _on_part(pickled: np.ndarray, arrays: list[np.ndarray], rows: PartRows) -> tuple[None, object]:
    call: _Call = pickle.loads(pickled.data)
    if rows.opened is not None:
        return None, call(arrays, rows.opened, rows.indices)

    def work(backend: in_cells.Backend, data: Data) -> object:
        def search(part: Part) -> object:
            result = call(arrays, part, rows.indices)
            # A GPU is left free for other parts, and an exact index is too large to keep.
            rows.opened = None if backend.name == "cuda" or rows.cells == MERGED else part
            return result

        return with_part(backend, data, aligned(rows.table), rows.cells, search)

    return None, call.on(rows.values, work)
