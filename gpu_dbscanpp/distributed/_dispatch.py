"""Hand tasks to the current Dask client."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any, Self
from weakref import WeakSet

import numpy as np
from dask import delayed
from distributed import Client, Future, as_completed, get_client, get_worker, worker_client

from gpu_dbscanpp._algorithm.protocol import Tick
from gpu_dbscanpp._algorithm.warn import warn

_FAN_IN = 8
_PIECE_BYTES = 4 << 20
_TOPIC = "gpu-dbscanpp warnings"


class Herald:
    """Carries a task's warnings to the `Dispatcher` of a call, each once.

    An event leaves the worker on the same stream as the news that the task is done, and before it.
    """

    def __init__(self, call: str) -> None:
        self._call = call
        self._told: set[str] = set()

    def __call__(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            get_worker().log_event(_TOPIC, [self._call, message])


class Dispatcher:
    """Submits the tasks of one call. If that call fails, they are all dropped.

    Every input reaches a task through the graph, never by `Client.scatter`: the scheduler then
    knows how to make again whatever a lost worker held.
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
        self.call = uuid.uuid4().hex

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
        for message in sorted({message for call, message in events if call == self.call}):
            warn(message, RuntimeWarning)

    def workers(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker. Waits until there is one."""
        while not (workers := self.client.scheduler_info(n_workers=-1)["workers"]):
            self.client.wait_for_workers(1)
        return workers

    def compute(
        self, task: Callable[..., Any], blocks: Iterable[Any], *shared: Any
    ) -> list[Future]:
        """`task(*shared, block)` for each delayed block of a collection."""
        return self._watch(self.client.compute([delayed(task)(*shared, block) for block in blocks]))

    def map(
        self, task: Callable[..., Any], calls: Iterable[tuple], priority: int = 0
    ) -> list[Future]:
        """`task(*call)` for each call, in which a future stands for its result."""
        columns = list(zip(*calls, strict=True))
        if not columns:
            return []
        # A group of its own: Dask ignores where the data is for a large group with few inputs.
        name = f"{task.__name__.strip('_')}-{uuid.uuid4().hex}"
        keys = [(name, number) for number in range(len(columns[0]))]
        return self._watch(self.client.map(task, *columns, key=keys, pure=False, priority=priority))

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future:
        return self.map(task, [arguments])[0]

    def fold(
        self, task: Callable[..., Any], calls: list[tuple], combine: Callable[[list], Any]
    ) -> Any:
        """The results of `task`, combined a few at a time and first, so that they never pile up."""
        parts = self.map(task, calls)
        while len(parts) > 1:
            starts = range(0, len(parts), _FAN_IN)
            parts = self.map(combine, [(parts[at : at + _FAN_IN],) for at in starts], priority=1)
        return self.gather(parts[0])

    def share(self, array: np.ndarray, after: Future | None = None) -> Future:
        """`array` on the cluster, appended to the array `after`. It travels in small messages."""
        count = max(1, min(len(array), -(-array.nbytes // _PIECE_BYTES)))
        *pieces, last = np.array_split(array, count)
        head = [] if after is None else [after]
        return self.submit(_join, [*head, *(self.submit(_join, [piece]) for piece in pieces), last])

    def gather(self, futures: Any) -> Any:
        return self.client.gather(futures)

    def finish(self, futures: Sequence[Future], tick: Tick) -> None:
        """Wait for `futures`, leaving their results where they are. Raises the first failure."""
        for done, future in enumerate(as_completed(futures, loop=self.client.loop), 1):
            if future.status in ("error", "cancelled"):
                future.result()
            tick(done, len(futures))

    def _watch(self, futures: list[Future]) -> list[Future]:
        self._live.update(futures)
        return futures


def _join(pieces: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(pieces)
