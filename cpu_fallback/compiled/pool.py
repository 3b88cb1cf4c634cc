"""Spread a range of work over threads, with progress and a prompt Ctrl-C."""

from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from itertools import count
from typing import Any

import numpy as np

from cpu_fallback.compiled.jobs import Job

_CLAIMS_PER_THREAD = 64


class Pool:
    """Threads for one index. The caller only waits, so it is always free to hear a signal."""

    def __init__(self, threads: int, tick: Callable[[int, int], None]) -> None:
        self.threads = threads
        self.tick = tick
        self._executor = ThreadPoolExecutor(threads, "gpu-dbscanpp")

    def launch(
        self, kernel: Any, total: int, *args: Any, least: int = 1, ticks: bool = False
    ) -> None:
        """Call `kernel(job, *args)` on each thread. `least` items are worth waking a thread for."""
        job = Job.over(total, max(least, total // (_CLAIMS_PER_THREAD * self.threads)))
        if least > 1 and total <= least:
            kernel(job, *args)
        else:
            self._on_threads(lambda: kernel(job, *args), job, ticks)

    def run(self, task: Callable[[slice], object], total: int, step: int) -> None:
        """Call `task(part)` for each `step` of range(total): short NumPy work."""
        job, starts = Job.over(total, step), count(0, step)

        def work() -> None:
            while (start := next(starts)) < total and job.taken[0] < total:
                task(slice(start, min(start + step, total)))

        if total <= step or self.threads == 1:
            work()
        else:
            self._on_threads(work, job, False)

    def _on_threads(self, work: Callable[[], object], job: Job, ticks: bool) -> None:
        try:
            workers = min(self.threads, -(-job.total // job.step))
            running = {self._executor.submit(work) for _ in range(workers)}
            while running:
                finished, running = wait(running, 0.1, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if ticks:
                    self.tick(int(job.taken[0]), job.total)
        except BaseException:
            job.halt()  # the threads hold their own references to what they are working on
            raise

    def sweep(self, task: Callable[[slice], object], total: int, width: int = 1) -> None:
        """`run`, for work of a few nanoseconds on each of `width` values an item."""
        self.run(task, total, self._stride(total, width))

    def _stride(self, total: int, width: int) -> int:
        values = min(max(-(-total * width // (2 * self.threads)), 1 << 16), 1 << 21)
        return max(1, values // width)

    def full(self, size: int, value: int) -> np.ndarray:
        """np.full. Fresh pages cost more than the writing, and threads can share that too."""
        out = np.empty(size, np.int64)
        self.sweep(lambda part: out[part].fill(value), size)
        return out

    def arange(self, size: int, dtype: type) -> np.ndarray:
        out: np.ndarray = np.empty(size, dtype)
        start: np.ndarray = np.arange(min(size, 1 << 16), dtype=dtype)
        self.run(lambda p: np.add(start[: p.stop - p.start], p.start, out=out[p]), size, 1 << 16)
        return out

    def take(self, array: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """array[rows]."""
        out = np.empty((len(rows), *array.shape[1:]), array.dtype)
        # "clip" only spares NumPy a buffer for errors that cannot occur.
        self.sweep(lambda p: array.take(rows[p], 0, out[p], "clip"), len(rows), array[:1].size)
        return out

    def put(self, array: np.ndarray, rows: np.ndarray, values: np.ndarray | bool) -> None:
        """array[rows] = values."""
        spread = np.broadcast_to(values, rows.shape)

        def task(part: slice) -> None:
            array[rows[part]] = spread[part]

        self.sweep(task, len(rows))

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
