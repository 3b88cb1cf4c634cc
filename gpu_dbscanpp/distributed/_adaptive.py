"""Leave an adaptive cluster room to grow.

Such a cluster adds workers only for tasks that wait, so a search that is divided among the present
workers keeps it as it is. On a fixed cluster, more tasks would only copy more rows. Dask does not
tell a client which kind it has, but whatever scales a cluster keeps asking the scheduler for its
`adaptive_target`, and that can be seen.
"""

import asyncio
import math
import time
from collections.abc import Callable
from functools import update_wrapper
from typing import Any

from distributed import Client

_TASK_ROWS = 100_000
"""Fewer are not worth another task."""
_MOST_TASKS, _MOST_GROWTH = 16, 4
"""The larger applies: a count, or a multiple of what can run now."""
_PATIENCE = 1.25
"""Seconds to watch a scheduler before calling it fixed. By default it is asked once a second."""
_RECENT = 60.0


def watch(client: Client) -> None:
    """Call this early, so that `task_count` seldom has to wait."""
    _ask(client, _install)


def task_count(client: Client, n: int, present: int) -> int:
    """Into how many tasks to divide a search of `n` rows, if `present` can run at once now."""
    wanted = min(n // _TASK_ROWS, max(_MOST_TASKS, _MOST_GROWTH * present))
    return wanted if wanted > present and _ask(client, _is_adaptive) else present


def _ask(client: Client, question: Callable[..., object]) -> object:
    """None if the scheduler will not run it. That costs only growth, so the fit goes on."""
    try:
        return client.run_on_scheduler(question)
    except Exception:  # whatever was raised there, such as for a part of Dask that has changed
        return None


class _Watched:
    """A scheduler's `adaptive_target`, which also notes when it was last called."""

    def __init__(self, target: Callable[..., int]) -> None:
        update_wrapper(self, target)  # the scheduler reads a handler's name and signature
        self._target, self.since, self.asked = target, time.monotonic(), -math.inf

    def __call__(self, *args: object, **kwargs: object) -> int:
        self.asked = time.monotonic()
        return self._target(*args, **kwargs)


def _install(dask_scheduler: Any) -> None:
    if not isinstance(dask_scheduler.adaptive_target, _Watched):
        watched = _Watched(dask_scheduler.adaptive_target)
        dask_scheduler.adaptive_target = dask_scheduler.handlers["adaptive_target"] = watched


async def _is_adaptive(dask_scheduler: Any) -> bool:
    watched = dask_scheduler.adaptive_target
    deadline = watched.since + _PATIENCE
    while watched.asked < watched.since and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
    return time.monotonic() - watched.asked < _RECENT
