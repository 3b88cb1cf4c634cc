"""Spread a kernel's work over threads, with progress and a prompt Ctrl-C."""

from typing import Any

from cpu_fallback.compiled.jobs import Job
from gpu_dbscanpp._algorithm.protocol import Tick, silent
from gpu_dbscanpp._algorithm.threads import Threads

_CLAIMS_PER_THREAD = 64


class Pool(Threads):
    """The threads of one index."""

    def __init__(self, threads: int, tick: Tick) -> None:
        super().__init__(threads)
        self.tick = tick

    def launch(
        self, kernel: Any, total: int, *args: Any, least: int = 1, run: int = 1, tick: Tick = silent
    ) -> None:
        """Call `kernel(job, *args)` on each thread.

        `least` items are worth waking a thread for. One thread takes each `run` of items, in order.
        """
        step = max(least, total // (_CLAIMS_PER_THREAD * self.threads))
        job = Job.over(total, -(-step // run) * run)

        def report() -> None:
            tick(int(job.taken[0]), total)

        if least > 1 and total <= least:
            kernel(job, *args)
        else:
            self._on_threads(lambda: kernel(job, *args), -(-total // job.step), job.halt, report)
