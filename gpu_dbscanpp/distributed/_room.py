"""How large a sample the workers can hold."""

from typing import NamedTuple

import numpy as np
from distributed.system import MEMORY_LIMIT

from gpu_dbscanpp.cuda import _index as cuda_index
from gpu_dbscanpp.cuda import _memory, _runtime
from gpu_dbscanpp.distributed._dispatch import Dispatcher

_SAMPLE_SHARE = 1 / 4
"""Of a worker's limit. Dask fills 60% with chunks, and kills the worker at 95%."""
_BOOKKEEPING = 48
"""Bytes beside each copy of a point: its row number, its reach or cluster, its share of a tree."""
_MANY = 1 << 20


class Room(NamedTuple):
    rows: int
    """The largest sample that fits."""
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


def measure(dispatcher: Dispatcher, no_points: np.ndarray, backend: str) -> Room:
    """The room of the smallest worker, for points of this width and type."""
    width, itemsize = no_points.shape[1], no_points.itemsize
    workers = dispatcher.workers()
    unlimited = [address for address, worker in workers.items() if not worker["memory_limit"]]
    machines = {}
    if unlimited:
        machines = dispatcher.client.run(_machine_memory, workers=unlimited, on_error="ignore")
    rooms = []
    for address, worker in workers.items():
        memory = worker["memory_limit"] or machines.get(address, MEMORY_LIMIT)
        # The sample and its next version, and in each running task a copy and an index.
        copies = 2 + 2 * worker["nthreads"]
        rows = int(memory * _SAMPLE_SHARE) // (copies * (width * itemsize + _BOOKKEEPING))
        rooms.append(Room(max(1, rows), memory))
    if backend == "cuda":  # under "auto", a task that outgrows its GPU moves to the CPU
        rooms.append(dispatcher.gather(dispatcher.submit(_device_room, width, itemsize)))
    return min(rooms)


def _machine_memory() -> int:
    return MEMORY_LIMIT


def _device_room(width: int, itemsize: int) -> Room:
    """Half of the GPU is for the sample, and half for a chunk."""
    _runtime.require_device()
    memory = _memory.device_memory().total
    return Room(
        max(1, _MANY * memory // (2 * cuda_index.needed_bytes(_MANY, width, itemsize))), memory
    )
