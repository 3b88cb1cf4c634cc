"""How many rows the workers can hold: as a sample, or in a meeting of parts."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from distributed.system import MEMORY_LIMIT

from gpu_dbscanpp.cuda import _index as cuda_index
from gpu_dbscanpp.cuda import _memory, _runtime
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._memo import TREE_BYTES

_SHARE = 1 / 4
"""Of a worker's limit. Dask fills 60% with results, and kills the worker at 95%."""
_LIBRARIES = 450e6
"""Bytes that Dask, Numba, pandas and Arrow take in a worker that has shuffled, before any data."""
_BOOKKEEPING = 48
"""Bytes beside each copy of a point: its row number, its reach or cluster, its share of a tree."""
_MEETING_BYTES = 56
"""A row, beside four copies of its point: as it came, joined, in the index and among the cores."""
_MANY = 1 << 20


class Room(NamedTuple):
    rows: int
    """The most that fit."""
    memory: int
    """Bytes, of the worker or the GPU that sets it."""

    def require(self, m: int) -> None:
        if m > self.rows:
            raise self.error(f"A sample of {m:,} rows", "Lower m")

    def error(self, sample: str, remedy: str) -> ValueError:
        return ValueError(
            f"{sample} would outgrow a worker with {self.memory / 1e6:,.0f} MB of memory: at most "
            f"m={self.rows} would fit. {remedy}, or give each worker more memory."
        )


class Share(NamedTuple):
    """What one worker has."""

    memory: int
    threads: int


def shares(dispatcher: Dispatcher) -> list[Share]:
    """A worker with no limit has as much of its machine's memory as it has of the threads there."""
    workers, threads = dispatcher.workers(), Counter[str]()
    unlimited = [address for address, worker in workers.items() if not worker["memory_limit"]]
    machines = {}
    if unlimited:
        machines = dispatcher.client.run(_machine_memory, workers=unlimited, on_error="ignore")
    for worker in workers.values():
        threads[worker["host"]] += worker["nthreads"]
    return [
        Share(
            worker["memory_limit"]
            or machines.get(address, MEMORY_LIMIT) * worker["nthreads"] // threads[worker["host"]],
            worker["nthreads"],
        )
        for address, worker in workers.items()
    ]


def for_sample(dispatcher: Dispatcher, no_points: np.ndarray, backend: str) -> Room:
    def rows(point: int, memory: int, threads: int) -> float:
        # The sample and its next version, and in each running task a copy and an index.
        return memory * _SHARE / ((2 + 2 * threads) * (point + _BOOKKEEPING))

    # Under "auto", a task that outgrows its GPU moves to the CPU.
    return _least(dispatcher, no_points, rows, backend if backend == "cuda" else None)


def for_meeting(dispatcher: Dispatcher, no_points: np.ndarray, backend: str) -> Room:
    def rows(point: int, memory: int, threads: int) -> float:
        spare = max((memory - _LIBRARIES) / 2, memory / 16)
        return min(memory * _SHARE, spare) / (threads * (4 * point + _MEETING_BYTES))

    return _least(dispatcher, no_points, rows, backend if backend in ("cuda", "auto") else None)


def has_room_for_trees(dispatcher: Dispatcher, no_points: np.ndarray, n: int) -> bool:
    """Whether `n` rows and their trees take under half of the workers' memory."""
    row_bytes = 2 * no_points.shape[1] * no_points.itemsize + TREE_BYTES
    return 2 * n * row_bytes <= sum(share.memory for share in shares(dispatcher))


def _least(
    dispatcher: Dispatcher,
    no_points: np.ndarray,
    rows: Callable[[int, int, int], float],
    on_gpu: str | None,
) -> Room:
    """The least `rows(bytes of a point, *share)` of a worker; and with `on_gpu` of a GPU."""
    width, itemsize = no_points.shape[1], no_points.itemsize
    rooms = [
        Room(max(1, int(rows(width * itemsize, memory, threads))), memory)
        for memory, threads in shares(dispatcher)
    ]
    if on_gpu:
        rooms += dispatcher.gather(dispatcher.submit(_device_room, width, itemsize, on_gpu))
    return min(rooms)


def _machine_memory() -> int:
    return MEMORY_LIMIT


def _device_room(width: int, itemsize: int, backend: str) -> list[Room]:
    """Half of the GPU, if there is one. The rest is for the rows that are looked up."""
    if backend == "cuda":
        _runtime.require_device()
    elif not _runtime.has_device():
        return []
    memory = _memory.device_memory().total
    rows = _MANY * memory // (2 * cuda_index.needed_bytes(_MANY, width, itemsize))
    return [Room(max(1, rows), memory)]
