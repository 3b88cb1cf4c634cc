"""Large copies between NumPy arrays and the device.

From pageable memory the driver stages a copy through a pinned buffer of its own, on one thread.
Here the threads fill or empty one pinned buffer while another is on the bus. Results cross in
their narrowest form, and the threads widen them, which also shares out the cost of fresh pages.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs import device
from gpu_dbscanpp._inputs.device import cupy, is_device, or_else, to_host
from gpu_dbscanpp.cuda._arrays import gather
from gpu_dbscanpp.cuda._runtime import LEAF, POINTS, wait

_CHUNK_BYTES = 1 << 25
"""About a millisecond on the bus. An array of fewer than two chunks is copied in one call."""


class _Buffer(NamedTuple):
    values: np.ndarray
    copied: Array
    """An event that follows the last copy between `values` and the device."""

    def holding(self, part: slice) -> np.ndarray:
        return self.values[: part.stop - part.start]


def upload(array: Array, threads: Threads) -> Array:
    """What `device.upload` gives."""
    is_plain = isinstance(array, np.ndarray) and array.flags.c_contiguous
    if not is_plain or not (buffers := _buffers(array)):
        return device.upload(array)
    source, out = array.reshape(-1), cupy().empty(array.size, array.dtype)

    def send(buffer: _Buffer, part: slice) -> None:
        buffer.copied.synchronize()
        out[part].set(threads.copy(source[part], buffer.holding(part)))
        buffer.copied.record()

    _by_chunks(send, buffers, len(source))
    return out.reshape(array.shape)


def download_labels(labels: Array, threads: Threads) -> np.ndarray:
    """As int64 on the host. They cross as int32."""
    if not is_device(labels):
        return labels
    out = np.empty(len(labels), np.int64)
    narrow = or_else(lambda: gather(labels, dtype=np.int32), lambda: labels)
    if not (buffers := _buffers(narrow)):
        return threads.copy(to_host(narrow), out)
    arriving: list[tuple[_Buffer, slice]] = []

    def widen(buffer: _Buffer, part: slice) -> None:
        buffer.copied.synchronize()
        threads.copy(buffer.holding(part), out[part])

    def fetch(buffer: _Buffer, part: slice) -> None:
        narrow[part].get(out=buffer.holding(part), blocking=False)
        buffer.copied.record()
        if arriving:
            widen(*arriving.pop())
        arriving.append((buffer, part))

    _by_chunks(fetch, buffers, len(out))
    widen(*arriving.pop())
    return out


def download_rows(rows: Array, n: int, threads: Threads) -> np.ndarray:
    """An ascending list of some of n rows. It crosses as one bit for each of the n."""

    def by_bits() -> np.ndarray:
        masks = cupy().zeros(-(-n // LEAF), np.uint32)
        POINTS.launch("mark_rows", len(rows), rows, len(rows), None, masks)
        flags = np.unpackbits(to_host(masks).view(np.uint8), bitorder="little")
        return threads.nonzero(flags.view(bool))

    is_long = is_device(rows) and 64 * len(rows) > n
    return or_else(by_bits, lambda: to_host(rows)) if is_long else to_host(rows)


def _buffers(array: Array) -> list[_Buffer]:
    """Two, from CuPy's pool of pinned memory; none if `array` is small or no more can be pinned."""

    def allocate() -> _Buffer:
        memory = cupy().cuda.alloc_pinned_memory(_CHUNK_BYTES)
        values = np.frombuffer(memory, array.dtype, _CHUNK_BYTES // array.dtype.itemsize)
        return _Buffer(values, cupy().cuda.Event(disable_timing=True))

    return (
        [] if array.nbytes < 2 * _CHUNK_BYTES else or_else(lambda: [allocate(), allocate()], list)
    )


def _by_chunks(step: Callable[[_Buffer, slice], None], buffers: list[_Buffer], size: int) -> None:
    """`step` for each chunk of `size` values, with each buffer in turn."""
    length = len(buffers[0].values)
    try:
        for start in range(0, size, length):
            step(buffers[start // length % 2], slice(start, min(start + length, size)))
    finally:
        wait()  # or the pool could hand out a buffer that is still on the bus
