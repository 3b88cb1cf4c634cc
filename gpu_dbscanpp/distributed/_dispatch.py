"""Submit tasks to the current Dask client."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import cycle
from typing import Any, Self, TypeVar
from weakref import WeakSet

import numpy as np
from dask.delayed import Delayed, delayed
from distributed import Client, Future, as_completed, get_client, get_worker, worker_client

from gpu_dbscanpp._algorithm.protocol import Tick, silent
from gpu_dbscanpp._algorithm.warn import warn

T = TypeVar("T")

_FAN_IN = 8
_MESSAGE_BYTES = 4 << 20
_TOPIC = "gpu-dbscanpp warnings"


def forward_warning(call_id: str, message: str) -> None:
    """Send a task's warning to its `Dispatcher`. It arrives before word that the task is done."""
    get_worker().log_event(_TOPIC, [call_id, message])


class Dispatcher:
    """Submits the tasks of one fit or prediction. If that fails, they are all dropped.

    Every input reaches a task through the graph, never by `Client.scatter`: the scheduler then
    knows how to recompute whatever a lost worker held.
    """

    def __init__(self) -> None:
        try:
            self.client: Client = get_client()
        except ValueError:
            raise RuntimeError(
                "There is no Dask client. Create one first: distributed.Client() for this machine, "
                "or distributed.Client(ADDRESS) for a running scheduler."
            ) from None
        if self.client.asynchronous:
            raise RuntimeError(
                "The Dask client is asynchronous, and this call would block its event loop for "
                "ever. Make the call in a thread: await asyncio.to_thread(model.fit, X)."
            )
        self._stack = ExitStack()
        self._live: WeakSet[Future] = WeakSet()
        self.call_id = uuid.uuid4().hex

    def __enter__(self) -> Self:
        try:
            get_worker()
        except ValueError:
            return self
        # The caller is itself a task. It gives up its thread, which those that it waits for need.
        self._stack.enter_context(worker_client())
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        with self._stack:
            if failure is not None:  # a traceback would keep them running, and hold their results
                for future in list(self._live):
                    future.release()
                return
        events = (event for _, event in self.client.get_events(_TOPIC))
        for message in sorted({message for call, message in events if call == self.call_id}):
            warn(message, RuntimeWarning)

    def workers(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker. Waits until there is one."""
        while not (workers := self.client.scheduler_info(n_workers=-1)["workers"]):
            self.gather(self.submit(bool, 0))  # an adaptive cluster starts one only for a task
        return workers

    def compute(self, task: Callable, blocks: Iterable[Delayed], *shared: object) -> list[Future]:
        """`task(*shared, block)` for each delayed block of a collection."""
        return self._watch(self.client.compute([delayed(task)(*shared, block) for block in blocks]))

    def map(self, task: Callable, calls: Iterable[tuple], priority: int = 0) -> list[Future]:
        """`task(*call)` for each call, in which a future stands for its result."""
        columns = list(zip(*calls, strict=True))
        if not columns:
            return []
        # A group of its own: Dask ignores where the data is for a large group with few inputs.
        name = f"{task.__name__.strip('_')}-{uuid.uuid4().hex}"
        keys = [(name, number) for number in range(len(columns[0]))]
        return self._watch(self.client.map(task, *columns, key=keys, pure=False, priority=priority))

    def submit(self, task: Callable, *arguments: object) -> Future:
        return self.map(task, [arguments])[0]

    def spread(self, task: Callable, arguments: Sequence[object]) -> list[Future]:
        """`task(argument)` for each, on the workers in turn, so that large results lie evenly."""
        submit = partial(self.client.submit, task, pure=False, priority=1, allow_other_workers=True)
        pairs = zip(arguments, cycle(self.workers()), strict=False)
        return self._watch([submit(argument, workers=[worker]) for argument, worker in pairs])

    def reduce(self, task: Callable[..., T], calls: list[tuple], combine: Callable[[list], T]) -> T:
        """A tree reduction of the results of `task`. It has priority, so they never pile up."""
        results = self.map(task, calls)
        while len(results) > 1:
            groups = [(results[at : at + _FAN_IN],) for at in range(0, len(results), _FAN_IN)]
            results = self.map(combine, groups, priority=1)
        return self.gather(results[0])

    def share(self, array: np.ndarray, after: Future | None = None) -> Future:
        """`array` on the cluster, appended to the array `after`. It travels in small messages."""
        count = max(1, min(len(array), -(-array.nbytes // _MESSAGE_BYTES)))
        *pieces, last = np.array_split(array, count)
        head = [] if after is None else [after]
        head += [self.submit(np.concatenate, [piece]) for piece in pieces]
        return self.submit(np.concatenate, [*head, last])

    def gather(self, futures: object) -> Any:
        return self.client.gather(futures)

    def wait(self, futures: Sequence[Future], tick: Tick = silent) -> None:
        """Wait for `futures`, leaving their results where they are. Raises the first failure."""
        for done, future in enumerate(as_completed(futures, loop=self.client.loop), 1):
            if future.status in ("error", "cancelled"):
                future.result()
            tick(done, len(futures))

    def _watch(self, futures: list[Future]) -> list[Future]:
        self._live.update(futures)
        return futures
