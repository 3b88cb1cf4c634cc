"""DBSCAN with `recall` below 1 on Dask: ranges of cells are the parts.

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

from gpu_dbscanpp._algorithm.pipeline import Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells import planning
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.protocol import MERGED, CodedRows, Parts
from gpu_dbscanpp._cells.sources import members, with_part
from gpu_dbscanpp._engine import in_cells
from gpu_dbscanpp._engine.engine import CELLS
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._partitions.rows import Rows, concatenate
from gpu_dbscanpp._partitions.searches import aligned
from gpu_dbscanpp.distributed import _capacity
from gpu_dbscanpp.distributed._chunks import Chunks, fetch_rows, in_chunk
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._exact import Result
from gpu_dbscanpp.distributed._job import Job, first_backend
from gpu_dbscanpp.distributed._shuffle import shuffle

T = TypeVar("T")


def cluster(
    dispatcher: Dispatcher, job: Job, chunks: Chunks, plan: Plan, density: Density, dtype: np.dtype
) -> Result | None:
    """What `_exact.cluster` gives; None unless `plan.recall` allows cells and they are cheaper."""
    width = job.metric.point_width(chunks.empty_rows.shape[1])
    if plan.recall == 1 or not planning.may_help(chunks.n, width):
        return None
    if density.weights is not None:
        density = density._replace(
            weights=np.concatenate(dispatcher.gather(density.weights.blocks))
        )
    source = _OnWorkers(dispatcher, job, chunks)
    if (found := in_cells.cluster(source, source.quantiser, plan, density, Progress())) is None:
        return None
    _, (cores, _, size, _), labels = found.clustering
    spans = [(chunk.start, chunk.size) for chunk in chunks.nonempty]
    labels = [dispatcher.share(labels[start : start + length]) for start, length in spans]
    by_chunk = [cores.rows[in_chunk(cores.rows, *span)] for span in spans]
    cores = list(map(dispatcher.share, by_chunk))
    dispatcher.wait(labels + cores)
    sizes = list(map(len, by_chunk))
    return Result.of(chunks, labels, cores, sizes, dtype, size, found.backend, found.recall)


@dataclass(frozen=True)
class _Call:
    """A task and its arguments, as they travel to the workers: once, however many run it."""

    job: Job
    quantiser: Quantiser
    total_rows: int
    task: Callable
    args: list[object]
    """`...` stands for an array, which travels apart and is not copied for each task."""

    def on(self, rows: np.ndarray, work: Callable[[in_cells.Backend, Data], T]) -> T:
        """`work` on the backend that this worker has for these rows."""
        engine, data = self.job.worker_engine(), Data(aligned(rows), self.job.metric)

        def on(name: str) -> T:
            resources = engine.resources(Progress())
            return work(in_cells.Backend(name, resources, self.quantiser, self.total_rows), data)

        choices = partial(on, "cuda"), partial(on, engine.backend)
        return engine.dispatch(data, *choices, CELLS, self.job.chunk_rows)

    def __call__(self, arrays: Sequence[np.ndarray], *first: object) -> Any:
        left = iter(arrays)
        return self.task(*first, *(next(left) if arg is ... else arg for arg in self.args))


class _OnWorkers:
    """Implements `Source`, where each method is specified."""

    def __init__(self, dispatcher: Dispatcher, job: Job, chunks: Chunks) -> None:
        self._dispatcher, self._job, self._chunks = dispatcher, job, chunks
        self.n, self.name, self.workers = chunks.n, "numpy", len(dispatcher.workers())
        self._capacity = _capacity.for_cells(dispatcher, chunks.empty_rows, job.engine.backend)
        self.max_rows = self._capacity.max_rows
        self.quantiser = planning.fit_quantiser(self.n, self.take)

    def take(self, rows: np.ndarray) -> Data:
        return Data(
            fetch_rows(self._dispatcher, self._chunks, rows, original=True), self._job.metric
        )

    def run(self, task: Callable[..., T], /, *args: object) -> T:
        call = self._send(self._job.alone(), task, args)
        (result,) = self._results(
            [self._dispatcher.submit(_on_chunk, *call, self._chunks.nonempty[0].rows)]
        )
        return result

    def scan(self, task: Callable[..., T], /, *args: object) -> Iterator[T]:
        call = self._send(self._job, task, args)
        calls = [(*call, chunk.rows, chunk.start) for chunk in self._chunks.nonempty]
        return self._results(self._dispatcher.map(_on_chunk, calls))

    def split(self, table: np.ndarray, ranges: Sequence[range]) -> Parts:
        dispatcher = self._dispatcher
        if ranges[0] == MERGED and (size := len(members(table, MERGED))) > self.max_rows:
            raise ValueError(
                f"{size:,} rows of X are copies or lie in large tight clusters. With recall below 1 "
                f"one worker searches them all, and one with {self._capacity.memory / 1e6:,.0f} MB "
                f"takes {self.max_rows:,}. Replace copies by a sample_weight, give each worker "
                "more memory, or set recall=1."
            )
        # A task sends each of its rows to several parts, so it takes only so many.
        step = max(1, self.max_rows // min(len(ranges), table.shape[1]))
        cuts = dispatcher.share(np.array([*(cells.start for cells in ranges), ranges[-1].stop]))
        calls = [
            (cuts, chunk.rows, first, start, dispatcher.share(table[start : start + length]))
            for chunk in self._chunks.nonempty
            for first in range(0, chunk.size, step)
            for start, length in [(chunk.start + first, min(step, chunk.size - first))]
        ]
        parts = shuffle(dispatcher, _send_rows, calls, concatenate, len(ranges))
        job = replace(self._job, tasks_per_worker=math.ceil(len(ranges) / self.workers))

        def each_part(task: Callable[..., T], /, *args: object) -> Iterator[T]:
            call = self._send(job, task, args)
            spans = [(cells.start, cells.stop) for cells in ranges]
            calls = [(*call, part, *span) for part, span in zip(parts, spans, strict=True)]
            return self._results(dispatcher.map(_on_part, calls))

        return each_part

    def _send(self, job: Job, task: Callable, args: tuple) -> tuple[Future, list[Future]]:
        arrays = [self._dispatcher.share(arg) for arg in args if isinstance(arg, np.ndarray)]
        rest = [... if isinstance(arg, np.ndarray) else arg for arg in args]
        call = pickle.dumps(_Call(job, self.quantiser, self.n, task, rest))
        return self._dispatcher.share(np.frombuffer(call, np.uint8)), arrays

    def _results(self, futures: list[Future]) -> Iterator[Any]:
        """One at a time, so that the client never holds those of all parts."""
        futures.reverse()
        while futures:
            backend, result = self._dispatcher.gather(futures.pop())
            self.name = first_backend({self.name, backend})
            yield result


def _on_chunk(
    pickled: np.ndarray, arrays: list[np.ndarray], rows: np.ndarray, *start: int
) -> tuple[str, object]:
    call: _Call = pickle.loads(pickled)

    def work(coded: CodedRows) -> tuple[str, object]:
        return coded.name, call(arrays, coded, *start)

    return call.on(rows, lambda backend, data: backend.with_codes(data, work))


def _on_part(
    pickled: np.ndarray, arrays: list[np.ndarray], rows: Rows, start: int, stop: int
) -> tuple[str, object]:
    """Its backend is that of the chunks, so it reports the last in order."""
    call: _Call = pickle.loads(pickled)

    def work(backend: in_cells.Backend, data: Data) -> object:
        arguments = backend, data, aligned(rows.values), range(start, stop)
        return with_part(*arguments, lambda part: call(arrays, part, rows.indices))

    return "numpy", call.on(rows.points, work)


def _send_rows(
    cuts: np.ndarray, chunk: np.ndarray, first: int, start: int, table: np.ndarray
) -> Iterator[tuple[int, Rows]]:
    """The rows of a chunk from `first` on, which is row `start` of X, to each part they are in."""
    flags = np.zeros((len(cuts) + 1, len(table)), bool)
    flags[cuts.searchsorted(table, "right"), np.arange(len(table))[:, None]] = True
    for part, inside in enumerate(flags[1:-1]):
        if len(rows := np.flatnonzero(inside)):
            yield part, Rows(start + rows, chunk.take(first + rows, axis=0), table[rows])
