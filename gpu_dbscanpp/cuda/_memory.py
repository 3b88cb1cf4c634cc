"""How much device memory there is, and batches that fit in it."""

import os
import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any, Generic, NamedTuple, TypeVar
from weakref import WeakSet

from gpu_dbscanpp._inputs.device import cupy, is_out_of_memory

T = TypeVar("T")

_LARGEST_BATCH = 1 << 31


class DeviceMemoryError(MemoryError):
    """The data does not fit on the GPU."""


class Memory(NamedTuple):
    free: int
    total: int
    source: str


def device_memory() -> Memory:
    """The current device's memory, in bytes, as the driver sees it."""
    device = cupy().cuda.Device()
    free, total = device.mem_info
    # NVML also counts other processes where CUDA does not (Windows). Under MIG it reports the
    # whole card, so it may only lower the figure.
    seen = _nvml_free(device.pci_bus_id)
    return Memory(free, total, "CUDA") if seen is None else Memory(min(free, seen), total, "NVML")


def _nvml_free(pci_bus_id: str) -> int | None:
    """Asked by bus id, since CUDA_VISIBLE_DEVICES renumbers devices for CUDA alone."""
    if (pynvml := _nvml(os.getpid())) is None:
        return None
    try:
        handle = pynvml.nvmlDeviceGetHandleByPciBusId(pci_bus_id)
        return int(pynvml.nvmlDeviceGetMemoryInfo(handle).free)
    except pynvml.NVMLError:
        return None


@cache
def _nvml(process_id: int) -> ModuleType | None:
    """Started once in each process, and left on. NVML counts its users, so no other can stop it."""
    try:
        import pynvml
    except ImportError:
        return None
    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError:
        return None
    return pynvml


def spills_to_host() -> bool:
    """Whether the driver may serve an allocation from host memory: on Windows, and under WSL."""
    return sys.platform == "win32" or "microsoft" in platform.release().lower()


def _own_pool() -> Any:
    """CuPy's pool, unless another allocator is in its place, as RMM's is once cuDF is imported."""
    cp = cupy()
    pool = cp.get_default_memory_pool()
    return pool if getattr(cp.cuda.get_allocator(), "__self__", None) is pool else None


def free_bytes() -> int:
    """What CuPy can surely allocate, counting its pool's idle blocks and its pool's limit."""
    if (pool := _own_pool()) is None:
        return device_memory().free
    free = device_memory().free + pool.free_bytes()
    limit = pool.get_limit()
    return int(max(0, min(free, limit - pool.used_bytes())) if limit else free)


def likely_free_bytes() -> int:
    """`free_bytes`, for sizing work that can shrink if it proves too large.

    Another library's pool may hold nearly the whole device, and does not say how much is idle.
    """
    return free_bytes() if _own_pool() else max(free_bytes(), device_memory().total // 4)


class Evictable(Generic[T]):
    """Holds a value that can be made again, for as long as no other work needs its memory."""

    value: T | None = None

    def keep(self, value: T, device_bytes: int) -> None:
        """A value on the GPU is kept only if it leaves as much free as it takes."""
        if device_bytes == 0:
            self.value = value
            _on_device.discard(self)
        elif device_bytes <= likely_free_bytes():
            self.value = value
            _on_device.add(self)


_on_device: WeakSet[Evictable] = WeakSet()


def evict() -> bool:
    """Drop every `Evictable` value that is on a GPU. Returns whether there was one."""
    evicted = False
    with suppress(KeyError):  # another thread may add to the set, so it cannot be iterated over
        while True:
            _on_device.pop().value, evicted = None, True
    return evicted


def make_room(size: int) -> None:
    """Evict now if `size` bytes are not free, or work would be divided to suit what is left."""
    if _on_device and likely_free_bytes() < size:
        evict()


def format_bytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB" if size >= 1e5 else f"{size:,} bytes"


def batch_budget(cap: int | None) -> int:
    """Bytes of scratch for one batch: half of what is free, and at most `cap`."""
    return min(likely_free_bytes() // 2, cap or _LARGEST_BATCH)


def in_batches(total: int, size: int, work: Callable[[int, int], None]) -> None:
    """Call `work(start, stop)` over range(total), halving `size` whenever memory runs out.

    `work` must be safe to start again after it has failed.
    """
    start = 0
    while start < total:
        stop = min(total, start + max(1, size))
        try:
            work(start, stop)
        except (MemoryError, RuntimeError) as error:
            if stop - start == 1 or not is_out_of_memory(error):
                raise
            size = (stop - start) // 2
        else:
            start = stop
