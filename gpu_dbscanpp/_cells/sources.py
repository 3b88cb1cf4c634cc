"""The rows of one machine as a `Source`: all on the backend at once, or a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Index, Tick
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._cells.merged import MergedCell
from gpu_dbscanpp._cells.protocol import MERGED, CodedRows, Part, Parts
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host

T = TypeVar("T")


class Backend(Protocol):
    """Opens rows for as long as some `work` takes."""

    def with_codes(self, data: Data, work: Callable[[CodedRows], T]) -> T: ...

    def with_index(self, data: Data, work: Callable[[Index], T]) -> T: ...


def members(table: Array, cells: range) -> np.ndarray:
    """The rows that are in any of `cells`."""
    return to_host(np.flatnonzero(((table >= cells.start) & (table < cells.stop)).any(axis=1)))


def with_part(
    backend: Backend, data: Data, table: np.ndarray, cells: range, work: Callable[[Part], T]
) -> T:
    """`work(part)`, where `data` and `table` have the `members` of `cells`."""
    if cells == MERGED:
        return backend.with_index(data, lambda index: work(MergedCell(index)))
    return backend.with_codes(data, lambda coded: work(coded.in_cells(table, cells)))


class Resident:
    """All rows are open on the backend for the whole fit. Implements `Source`."""

    workers = 1

    def __init__(self, coded: CodedRows, backend: Backend, threads: Threads) -> None:
        self.resident, self._backend, self._threads = coded, backend, threads
        self.n = self.max_rows = coded.data.n
        self.name = coded.name

    def take(self, rows: np.ndarray) -> Data:
        return self.resident.data.select(rows, self._threads)

    def run(self, task: Callable[..., T], /, *args: object) -> T:
        return task(self.resident, *args)

    def scan(self, task: Callable[..., T], /, *args: object) -> list[T]:
        return [task(self.resident, 0, *args)]

    def split(self, table: Array, ranges: Sequence[range]) -> Parts:
        # The index stays open too. If it fails later, the whole fit starts again.
        rows = members(table, MERGED)
        part = self._backend.with_index(self.take(rows), lambda index: MergedCell(index))
        return lambda task, *args: [task(part, rows, *args)]


class Batched:
    """At most about `max_rows` are open at once, and are read again for each task.

    Implements `Source`, for data that is larger than the GPU or a file that is larger than memory.
    """

    workers = 1
    resident: CodedRows | None = None

    def __init__(
        self, data: Data, max_rows: int, backend: Backend, threads: Threads, tick: Tick
    ) -> None:
        self._data, self._backend, self._threads, self._tick = data, backend, threads, tick
        self.n, self.max_rows = data.n, max_rows
        self.name = self.run(lambda coded: coded.name)

    def take(self, rows: np.ndarray) -> Data:
        return self._data.select(rows, self._threads)

    def run(self, task: Callable[..., T], /, *args: object) -> T:
        return self._on_rows(slice(1), task, *args)

    def scan(self, task: Callable[..., T], /, *args: object) -> Iterator[T]:
        for start in range(0, self.n, self.max_rows):
            self._tick(start, self.n)
            yield self._on_rows(slice(start, start + self.max_rows), task, start, *args)

    def split(self, table: np.ndarray, ranges: Sequence[range]) -> Parts:
        def one_part(cells: range, task: Callable[..., T], args: tuple) -> T:
            rows = members(table, cells)
            arguments = self._backend, self.take(rows), table[rows], cells
            return with_part(*arguments, lambda part: task(part, rows, *args))

        def each_part(task: Callable[..., T], /, *args: object) -> Iterator[T]:
            for done, cells in enumerate(ranges):
                self._tick(done, len(ranges))
                yield one_part(cells, task, args)

        return each_part

    def _on_rows(self, rows: slice, task: Callable[..., T], *args: object) -> T:
        return self._backend.with_codes(self._data.select(rows), lambda coded: task(coded, *args))
