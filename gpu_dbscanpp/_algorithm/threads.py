"""Threads: how many there are, spreading NumPy work over them, and holding BLAS to a number."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Any

import numpy as np
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_outermost: Any = None


def usable_threads() -> int:
    """The CPUs that this process may use, after affinity masks and container quotas."""
    return int(cpu_count())


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # scans every loaded library, which takes milliseconds


@contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """Limit BLAS, a process-wide setting. The last holder to leave restores the original.

    BLAS's threads wait for each other by spinning, so one more than there are free CPUs can make
    it a hundred times slower. It therefore never gets more than it has, nor than `usable_threads`.
    """
    global _holders, _outermost
    with _lock:
        blas = _controller().select(user_api="blas")
        current = max((library.num_threads or 1 for library in blas.lib_controllers), default=1)
        wanted = min(threads, current)
        limiter = blas.limit(limits=min(wanted, usable_threads()) if wanted > 1 else 1)
        _holders += 1
        if _holders == 1:
            _outermost = limiter
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            (limiter if _holders else _outermost).restore_original_limits()


class Threads:
    """Threads for one job. The caller only waits, so it is always free to handle Ctrl-C."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._executor = ThreadPoolExecutor(threads, "gpu-dbscanpp")

    def run(self, task: Callable[[slice], object], total: int, step: int) -> None:
        """Call `task(part)` for each `step` of range(total): short NumPy work."""
        starts, halted = count(0, step), threading.Event()

        def work() -> None:
            while (start := next(starts)) < total and not halted.is_set():
                task(slice(start, min(start + step, total)))

        if total <= step or self.threads == 1:
            work()
        else:
            self._on_threads(work, -(-total // step), halted.set)

    def _on_threads(
        self,
        work: Callable[[], object],
        parts: int,
        halt: Callable[[], object],
        report: Callable[[], object] = lambda: None,
    ) -> None:
        try:
            running = {self._executor.submit(work) for _ in range(min(self.threads, parts))}
            while running:
                finished, running = wait(running, 0.1, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                report()
        except BaseException:
            halt()  # the threads hold their own references to what they are working on
            raise

    def elementwise(self, task: Callable[[slice], object], total: int, width: int = 1) -> None:
        """`run`, for work of a few nanoseconds on each of `width` values an item."""
        self.run(task, total, self._stride(total, width))

    def _stride(self, total: int, width: int) -> int:
        values = min(max(-(-total * width // (2 * self.threads)), 1 << 16), 1 << 21)
        return max(1, values // width)

    def full(self, size: int, value: int) -> np.ndarray:
        """np.full. Fresh pages cost more than the writing, and threads can share that too."""
        return self.copy(np.broadcast_to(value, size), np.empty(size, np.int64))

    def copy(self, array: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Into `out` if it is given, whose type may be wider."""
        copy = np.empty_like(array) if out is None else out
        self.elementwise(lambda part: np.copyto(copy[part], array[part]), len(array))
        return copy

    def arange(self, size: int, dtype: type) -> np.ndarray:
        out: np.ndarray = np.empty(size, dtype)
        start: np.ndarray = np.arange(min(size, 1 << 16), dtype=dtype)
        self.run(lambda p: np.add(start[: p.stop - p.start], p.start, out=out[p]), size, 1 << 16)
        return out

    def take(self, array: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """array[rows]."""
        out = np.empty((len(rows), *array.shape[1:]), array.dtype)
        # "clip" only spares NumPy a buffer for errors that cannot occur.
        self.elementwise(
            lambda p: array.take(rows[p], 0, out[p], "clip"), len(rows), array[:1].size
        )
        return out

    def put(self, array: np.ndarray, rows: np.ndarray, values: np.ndarray | float) -> None:
        """array[rows] = values."""
        spread = np.broadcast_to(values, rows.shape)

        def task(part: slice) -> None:
            array[rows[part]] = spread[part]

        self.elementwise(task, len(rows))

    def nonzero(self, flags: np.ndarray) -> np.ndarray:
        """np.flatnonzero(flags)."""
        step = min(self._stride(len(flags), 1), 1 << 18)
        starts = range(0, len(flags), step)
        ends = np.cumsum([np.count_nonzero(flags[start : start + step]) for start in starts])
        out = np.empty(ends[-1], np.int64)

        def task(part: slice) -> None:
            found, end = np.flatnonzero(flags[part]), ends[part.start // step]
            np.add(found, part.start, out=out[end - len(found) : end])

        self.run(task, len(flags), step)
        return out
