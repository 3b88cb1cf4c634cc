"""Spread a range of work over threads, with progress and a prompt Ctrl-C."""

from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from itertools import count

import numpy as np

_TASKS_PER_THREAD = 16
_ROWS_PER_TASK = 1 << 16


class Pool:
    """Threads for one index. The caller only waits, so it is always free to hear a signal."""

    def __init__(self, threads: int, tick: Callable[[int, int], None]) -> None:
        self.threads = threads
        self.tick = tick
        self.halt = np.zeros(1, np.int64)
        """Set on an interrupt. Kernels that can run long look at it, and return early."""
        self._executor = ThreadPoolExecutor(threads, "gpu-dbscanpp")

    def share(self, total: int, least: int = 1) -> int:
        """A task size that leaves enough tasks to even out the threads."""
        return max(least, total // (_TASKS_PER_THREAD * self.threads))

    def run(
        self, task: Callable[[int, int], object], total: int, step: int, *, ticks: bool = False
    ) -> None:
        """Call `task(start, stop)` for each `step` of range(total)."""
        starts = count(0, step)
        done = 0

        def work() -> None:
            nonlocal done
            while (start := next(starts)) < total and not self.halt[0]:
                task(start, min(start + step, total))
                done = start

        try:
            workers = min(self.threads, -(-total // step))
            running = {self._executor.submit(work) for _ in range(workers)}
            while running:
                finished, running = wait(running, 0.1, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if ticks:
                    self.tick(done, total)
        except BaseException:
            self.halt[0] = 1
            raise

    def sweep(self, task: Callable[[slice], object], total: int) -> None:
        """Call `task(part)` over range(total), for NumPy work of a few nanoseconds an item."""
        if total <= _ROWS_PER_TASK:
            task(slice(0, total))
        else:
            self.run(lambda start, stop: task(slice(start, stop)), total, _ROWS_PER_TASK)

    def take(self, array: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """array[rows]."""
        out = np.empty((len(rows), *array.shape[1:]), array.dtype)
        step = max(1, 4 * _ROWS_PER_TASK // max(4, array[:1].size))
        # "clip" only spares NumPy a buffer for errors that cannot occur.
        self.run(lambda a, b: array.take(rows[a:b], 0, out[a:b], "clip"), len(rows), step)
        return out

    def nonzero(self, flags: np.ndarray) -> np.ndarray:
        """np.flatnonzero(flags)."""
        starts = range(0, len(flags), _ROWS_PER_TASK)
        ends = np.cumsum([np.count_nonzero(flags[a : a + _ROWS_PER_TASK]) for a in starts])
        out = np.empty(ends[-1], np.int64)

        def task(part: slice) -> None:
            found, end = np.flatnonzero(flags[part]), ends[part.start // _ROWS_PER_TASK]
            np.add(found, part.start, out=out[end - len(found) : end])

        self.sweep(task, len(flags))
        return out
