"""How many rows fit on a worker: in a DBSCAN++ sample, or in one task of `DBSCAN`."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from distributed.system import MEMORY_LIMIT

from gpu_dbscanpp._fit.in_cells import ROW_BYTES
from gpu_dbscanpp.cuda import _index as cuda_index
from gpu_dbscanpp.cuda import _memory, _runtime
from gpu_dbscanpp.distributed._cache import TREE_BYTES
from gpu_dbscanpp.distributed._dispatch import Dispatcher

_SHARE = 1 / 4
"""Of a worker's limit, for running tasks. Dask fills 60% with results, and kills it at 95%."""
_LIBRARIES = 450e6
"""Bytes that Dask, Numba, pandas and Arrow take in a worker that has shuffled, before any data."""
_SAMPLE_BYTES = 48
"""With each copy of a sampled point: its index, its distance or cluster, its share of a tree."""
_PARTITION_BYTES = 56
"""Per row, besides four copies of its point: received, concatenated, indexed, and as a core."""
_MANY = 1 << 20


class Capacity(NamedTuple):
    max_rows: int
    memory: int
    """Bytes of the worker or GPU that sets the limit."""

    def error(self, sample: str, remedy: str) -> ValueError:
        return ValueError(
            f"{sample} would outgrow a worker with {self.memory / 1e6:,.0f} MB of memory: at most "
            f"m={self.max_rows} would fit. {remedy}, or give each worker more memory."
        )


def for_sample(dispatcher: Dispatcher, empty_points: np.ndarray, backend: str) -> Capacity:
    def rows(point: int, memory: int, threads: int) -> float:
        # The sample and its next version, and in each running task a copy and an index.
        return memory * _SHARE / ((2 + 2 * threads) * (point + _SAMPLE_BYTES))

    # Under "auto", a task that outgrows its GPU moves to the CPU.
    return _least(dispatcher, empty_points, rows, backend if backend == "cuda" else "cpu")


def for_partition(dispatcher: Dispatcher, empty_points: np.ndarray, backend: str) -> Capacity:
    def rows(point: int, memory: int, threads: int) -> float:
        return _for_tasks(memory) / (threads * (4 * point + _PARTITION_BYTES))

    return _least(dispatcher, empty_points, rows, backend)


def for_cells(dispatcher: Dispatcher, empty_rows: np.ndarray, backend: str) -> Capacity:
    def rows(row: int, memory: int, threads: int) -> float:
        # As received and concatenated; or as searched, with its code and perhaps a unit vector.
        return _for_tasks(memory) / (threads * (2 * row + empty_rows.shape[1] + ROW_BYTES))

    return _least(dispatcher, empty_rows, rows, backend)


def _for_tasks(memory: int) -> float:
    return min(memory * _SHARE, max((memory - _LIBRARIES) / 2, memory / 16))


def trees_fit(dispatcher: Dispatcher, empty_points: np.ndarray, n: int) -> bool:
    """Whether `n` rows and their trees take under half of the workers' memory."""
    row_bytes = 2 * empty_points.shape[1] * empty_points.itemsize + TREE_BYTES
    return 2 * n * row_bytes <= sum(memory for memory, _ in _resources(dispatcher))


def _resources(dispatcher: Dispatcher) -> list[tuple[int, int]]:
    """Each worker's (memory, threads). Those with no limit split their machine's by threads."""
    workers, threads = dispatcher.workers(), Counter[str]()
    machines = {}
    if unlimited := [address for address, worker in workers.items() if not worker["memory_limit"]]:
        machines = dispatcher.client.run(_machine_memory, workers=unlimited, on_error="ignore")
    for worker in workers.values():
        threads[worker["host"]] += worker["nthreads"]
    resources = []
    for address, worker in workers.items():
        share = machines.get(address, MEMORY_LIMIT) * worker["nthreads"] // threads[worker["host"]]
        resources.append((worker["memory_limit"] or share, worker["nthreads"]))
    return resources


def _least(
    dispatcher: Dispatcher, points: np.ndarray, rows: Callable[[int, int, int], float], backend: str
) -> Capacity:
    """The least `rows(bytes of a point, memory, threads)` of any worker, or a GPU's if less."""
    width, itemsize = points.shape[1], points.itemsize
    limits = [
        Capacity(max(1, int(rows(width * itemsize, memory, threads))), memory)
        for memory, threads in _resources(dispatcher)
    ]
    if backend in ("cuda", "auto"):
        limits += dispatcher.gather(dispatcher.submit(_gpu_capacity, width, itemsize, backend))
    return min(limits)


def _machine_memory() -> int:
    return MEMORY_LIMIT


def _gpu_capacity(width: int, itemsize: int, backend: str) -> list[Capacity]:
    """Half of the GPU, if there is one. The rest is for queries."""
    if backend == "cuda":
        _runtime.require_device()
    elif not _runtime.has_device():
        return []
    memory = _memory.device_memory().total
    rows = _MANY * memory // (2 * cuda_index.needed_bytes(_MANY, width, itemsize))
    return [Capacity(max(1, rows), memory)]
