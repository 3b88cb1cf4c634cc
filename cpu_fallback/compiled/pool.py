"""Run a kernel on several threads, with progress and a prompt Ctrl-C.

The threads share the work out among themselves through an atomic counter, without the GIL.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cpu_fallback.compiled.jit import Args, inline
from cpu_fallback.compiled.simd import atomic_load, fetch_add, pointer
from cpu_fallback.compiled.structs import Struct
from gpu_dbscanpp._algorithm.protocol import Tick, silent
from gpu_dbscanpp._algorithm.threads import Threads

_BATCHES_PER_THREAD = 64
_CANCELLED = 16
"""Where the flag is in `Job.state`: on another cache line than the busy counter."""


class Job(Struct):
    """The items of range(total), which threads take a `batch` at a time."""

    state: np.ndarray
    """The first item that no thread has taken; a count of threads; and, at `_CANCELLED`, a flag."""
    total: int
    batch: int

    def cancel(self) -> None:
        self.state[0], self.state[_CANCELLED] = self.total, 1


@inline
def items(job: Job) -> Iterator[int]:
    """The items that fall to this thread."""
    while True:
        first = fetch_add(job.state, job.batch)
        for item in range(first, first + job.batch):
            if item >= job.total:
                return
            yield item


@inline
def thread_number(job: Job) -> int:
    """From 0. Each thread may ask once."""
    return fetch_add(pointer(job.state, 1), 1)


@inline
def cancelled(job: Job) -> bool:
    """Whether the caller was interrupted. Results no longer matter then."""
    return atomic_load(job.state, _CANCELLED) != 0


class Pool(Threads):
    """The threads of one index."""

    def __init__(self, threads: int, tick: Tick) -> None:
        super().__init__(threads)
        self.tick = tick

    def launch(
        self,
        kernel: Callable[[Job, *Args], None],
        total: int,
        *args: *Args,
        grain: int = 1,
        together: int = 1,
        is_brief: bool = False,
        tick: Tick = silent,
    ) -> None:
        """Call `kernel(job, *args)` on each thread.

        `grain` items are worth waking a thread for. Each run of `together` items goes to
        one thread, in order. Work that `is_brief` runs on the caller's thread: it must end too
        soon to hold up a Ctrl-C.
        """
        batch = max(grain, total // (_BATCHES_PER_THREAD * self.threads))
        job = Job(np.zeros(_CANCELLED + 1, np.int64), total, -(-batch // together) * together)

        def report() -> None:
            tick(int(job.state[0]), total)

        if is_brief or (grain > 1 and total <= grain):
            kernel(job, *args)
        else:
            self._on_threads(lambda: kernel(job, *args), -(-total // job.batch), job.cancel, report)
