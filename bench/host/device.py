"""A stand-in for CuPy whose kernels do nothing, and whose own work is kept off the clock.

Arrays take memory only where they are written, so they may be larger than the machine's. A copy
from or to pageable memory costs the host one `memcpy`, as it does in the CUDA driver. A copy from
or to pinned memory costs it nothing.
"""

import mmap
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_NO_RESERVE = 0x4000  # Linux's MAP_NORESERVE
_MEMORY = 141 * 10**9
_STAGING = np.zeros(1 << 22, np.uint8)
_TOO_LARGE = 3 << 29
"""Bytes. Such an array is never read or written: its rows are made up when they are asked for."""


class Meter:
    """The wall and CPU seconds outside `paused`, and the bytes that cross the bus."""

    def __init__(self) -> None:
        self.uploaded = self.downloaded = self._pauses = 0
        self._excluded = np.zeros(2)

    def seconds(self) -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time()]) - self._excluded

    @contextmanager
    def paused(self) -> Iterator[None]:
        before, self._pauses = self.seconds(), self._pauses + 1
        try:
            yield
        finally:
            self._pauses -= 1
            if not self._pauses:
                self._excluded += self.seconds() - before


meter = Meter()
_pinned: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def _is_pinned(array: Any) -> bool:
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap) and array in _pinned


def _values(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_values, value))
    return value.values if isinstance(value, ndarray) else value


def _on_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy's `function`, for device arrays."""

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with meter.paused(), np.errstate(all="ignore"):
            result = function(*_values(args), **{k: _values(v) for k, v in kwargs.items()})
            is_array = isinstance(result, np.ndarray | np.generic)
            return ndarray(np.asarray(result)) if is_array else result

    return call


class ndarray(NDArrayOperatorsMixin):
    device = type("Device", (nullcontext,), {"id": 0})()
    data = SimpleNamespace(ptr=1)

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.values, name)
        return _on_device(found) if callable(found) else found

    def __dlpack_device__(self) -> tuple[int, int]:
        return 2, 0

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        return _on_device(getattr(ufunc, method))(*args, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _on_device(function)(*args, **kwargs)

    def __len__(self) -> int:
        return len(self.values)

    def __bool__(self) -> bool:
        return bool(self.values)

    def __float__(self) -> float:
        return float(self.values)

    def __int__(self) -> int:
        return int(self.values)

    def __getitem__(self, key: Any) -> "ndarray":
        if self.values.nbytes < _TOO_LARGE or isinstance(key, slice):
            return _on_device(self.values.__getitem__)(key)
        shape = (len(self),) if isinstance(key, tuple) else (len(key), self.values.shape[1])
        return _on_device(np.random.default_rng(0).standard_normal)(shape, self.values.dtype)

    def __setitem__(self, key: Any, value: Any) -> None:
        _on_device(self.values.__setitem__)(key, value)

    def min(self) -> "ndarray":
        return _on_device(np.min)(self if self.values.nbytes < _TOO_LARGE else self[:1])

    def max(self) -> "ndarray":
        return _on_device(np.max)(self if self.values.nbytes < _TOO_LARGE else self[:1])

    def sort(self) -> None:
        """Only kernels read what is sorted in place."""

    def get(self, out: np.ndarray | None = None, blocking: bool = True) -> np.ndarray:
        meter.downloaded += self.values.nbytes
        with meter.paused():
            values = self.values.copy()  # so that its pages exist
        out = np.empty_like(values) if out is None else out
        with meter.paused() if _is_pinned(out) else nullcontext():
            out[...] = values
        with meter.paused():
            del values
        return out

    def set(self, array: np.ndarray) -> None:
        meter.uploaded += array.nbytes
        source = array.reshape(-1).view(np.uint8)
        for start in range(0, 0 if _is_pinned(array) else len(source), len(_STAGING)):
            part = source[start : start + len(_STAGING)]
            _STAGING[: len(part)] = part
        with meter.paused():
            self.values[...] = array

    def __del__(self) -> None:
        with meter.paused():
            del self.values


def _zeros(shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
    count, dtype = int(np.prod(shape)), np.dtype(dtype)
    if count * dtype.itemsize < _TOO_LARGE:
        return np.zeros(shape, dtype)
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE
    return np.frombuffer(mmap.mmap(-1, count * dtype.itemsize, flags), dtype).reshape(shape)


def _pinned_memory(size: int) -> mmap.mmap:
    """CuPy keeps these in a pool, so their pages exist."""
    with meter.paused():
        _pinned.add(memory := mmap.mmap(-1, size))
        np.frombuffer(memory, np.uint8).fill(0)
        return memory


def _nothing(*args: Any, **kwargs: Any) -> None:
    pass


def make_cupy() -> ModuleType:
    """It has an H200's size, which holds every job whole."""

    class Device(nullcontext):
        id, compute_capability, pci_bus_id = 0, "90", ""
        mem_info, attributes = (_MEMORY, _MEMORY), {"MultiProcessorCount": 132}

    idle = SimpleNamespace(synchronize=_nothing, record=_nothing, ptr=0)
    compiled = SimpleNamespace(compile=_nothing, get_function=lambda name: _nothing)
    cupy = ModuleType("cupy")
    vars(cupy).update(
        __version__="14.2.0",
        __getattr__=lambda name: _on_device(getattr(np, name)),
        ndarray=ndarray,
        empty=_on_device(_zeros),
        zeros=_on_device(_zeros),
        RawModule=lambda code: compiled,
        get_default_memory_pool=object,
        cuda=SimpleNamespace(
            Device=Device,
            Event=lambda **options: idle,
            get_current_stream=lambda: idle,
            get_allocator=_nothing,
            alloc_pinned_memory=_pinned_memory,
            runtime=SimpleNamespace(getDeviceCount=lambda: 1, runtimeGetVersion=lambda: 13000),
        ),
    )
    return cupy
