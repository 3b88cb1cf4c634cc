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

from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._cells import planning
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.protocol import MERGED, CodedRows, Part, Parts
from gpu_dbscanpp._cells.sources import members, with_part
from gpu_dbscanpp._engine.engine import CELLS, Backend
from gpu_dbscanpp._fit import in_cells
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp._partitions.searches import aligned
from gpu_dbscanpp.distributed import _adaptive, _capacity
from gpu_dbscanpp.distributed._cell_parts import PartRows, distribute
from gpu_dbscanpp.distributed._chunks import fetch_rows, in_chunk
from gpu_dbscanpp.distributed._columns import shared_by_chunk
from gpu_dbscanpp.distributed._context import DaskFit, TaskContext, first_backend
from gpu_dbscanpp.distributed._dispatch import Dispatcher

T = TypeVar("T")


def cluster(fit: DaskFit) -> Result | None:
    """What `_exact.cluster` gives; None unless cells are the cheaper way."""
    dispatcher, context, chunks, plan, density, progress = fit
    shape, near = (chunks.n, chunks.empty_rows.shape[1]), context.neighbourhood
    may_cover = in_cells.suits_exact(shape, near, bool(density.weights and density.weights.signed))
    if not (may_cover or in_cells.suits_recall(shape, near, plan.recall)):
        return None
    if near.group_step:
        near = replace(near, groups=_gathered(dispatcher, [c.groups for c in chunks.nonempty]))
    if density.weights:
        density = density._replace(weights=_gathered(dispatcher, density.weights.blocks))
    source, found = _OnWorkers(fit, near), None
    cell_fit = in_cells.CellFit(source, source.quantiser, plan, density, progress)
    if in_cells.suits_recall(shape, near, plan.recall):
        found = cell_fit.with_recall(near.share_of_pairs())
    if found is None and may_cover:
        threads = sum(worker["nthreads"] for worker in dispatcher.workers().values())
        found = cell_fit.exact(_adaptive.task_count(dispatcher.client, chunks.n, threads))
    if found is None:
        return None
    labels = shared_by_chunk(dispatcher, found.labels, chunks)
    by_chunk = [found.cores[in_chunk(found.cores, c.start, c.size)] for c in chunks.nonempty]
    cores, sizes = list(map(dispatcher.share, by_chunk)), list(map(len, by_chunk))
    dispatcher.wait(labels + cores)
    return found._replace(labels=chunks.to_dask(labels), cores=chunks.to_dask(cores, sizes=sizes))


def _gathered(dispatcher: Dispatcher, blocks: Sequence[object]) -> np.ndarray:
    return np.concatenate(dispatcher.gather(blocks))


@dataclass(frozen=True)
class _Call:
    """A task and its arguments, as they travel to the workers: once, however many run it."""

    context: TaskContext
    quantiser: Quantiser
    total_rows: int
    task: Callable
    args: list[object]
    """`...` stands for an array, which travels apart and is not copied for each task."""

    def on(
        self, rows: np.ndarray, groups: np.ndarray | None, work: Callable[[Backend, Data], T]
    ) -> T:
        """`work` on the backend that this worker has for these rows."""
        engine = self.context.worker_engine()
        data = Data(aligned(rows), replace(self.context.neighbourhood, groups=groups))

        def on(name: str) -> T:
            resources = engine.resources(Progress())
            return work(Backend(name, resources, self.quantiser, self.total_rows), data)

        choices = partial(on, "cuda"), partial(on, engine.backend)
        return engine.dispatch(data, *choices, CELLS, self.context.chunk_rows)

    def __call__(self, arrays: Sequence[np.ndarray], *first: object) -> Any:
        left = iter(arrays)
        return self.task(*first, *(next(left) if arg is ... else arg for arg in self.args))


class _OnWorkers:
    """Implements `Source`, where each method is specified."""

    resident: CodedRows | None = None

    def __init__(self, fit: DaskFit, near: Neighbourhood) -> None:
        """`near` has the groups of all rows."""
        dispatcher, context, chunks, *_ = fit
        self._dispatcher, self._context, self._chunks = dispatcher, context, chunks
        self._near, self._tick = near, fit.progress.tick
        self.n, self.name = chunks.n, "numpy"
        self.workers = _adaptive.task_count(dispatcher.client, self.n, len(dispatcher.workers()))
        self._capacity = _capacity.for_cells(dispatcher, chunks.empty_rows, context.engine.backend)
        self.max_rows = self._capacity.max_rows
        self.quantiser = planning.fit_quantiser(self.n, self.take)

    def take(self, rows: np.ndarray) -> Data:
        values = fetch_rows(self._dispatcher, self._chunks, rows, original=True)
        return Data(values, self._near.of_rows(rows))

    def run(self, task: Callable[..., T], /, *args: object) -> T:
        call, first = self._send(self._context.alone(), task, args), self._chunks.nonempty[0]
        (result,) = self._results([self._dispatcher.submit(_on_chunk, *call, first.rows, None)])
        return result

    def scan(self, task: Callable[..., T], /, *args: object) -> Iterator[T]:
        call = self._send(self._context, task, args)
        calls = [(*call, chunk.rows, chunk.groups, chunk.start) for chunk in self._chunks.nonempty]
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
        for done in range(total := len(futures)):
            self._tick(done, total)
            backend, result = self._dispatcher.gather(futures.pop())
            self.name = first_backend({self.name, backend or self.name})
            yield result


def _on_chunk(
    pickled: np.ndarray,
    arrays: list[np.ndarray],
    rows: np.ndarray,
    groups: np.ndarray | None,
    *start: int,
) -> tuple[str, object]:
    call: _Call = pickle.loads(pickled.data)

    def work(coded: CodedRows) -> tuple[str, object]:
        return coded.name, call(arrays, coded, *start)

    return call.on(rows, groups, lambda backend, data: backend.with_codes(data, work))


def _on_part(pickled: np.ndarray, arrays: list[np.ndarray], rows: PartRows) -> tuple[None, object]:
    call: _Call = pickle.loads(pickled.data)
    if rows.opened is not None:
        return None, call(arrays, rows.opened, rows.indices)

    def work(backend: Backend, data: Data) -> object:
        def search(part: Part) -> object:
            result = call(arrays, part, rows.indices)
            # A GPU is left free for other parts, and an exact index is too large to keep.
            rows.opened = None if backend.name == "cuda" or rows.cells == MERGED else part
            return result

        return with_part(backend, data, aligned(rows.table), rows.cells, search)

    return None, call.on(rows.values, rows.groups, work)
