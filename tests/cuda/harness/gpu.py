"""The state of the simulated machine, and launches checked against the kernels' signatures."""

import os
import random
import threading
import weakref
from types import SimpleNamespace

import numpy as np

from tests.cuda.harness import program
from tests.cuda.harness.arrays import Pinned, ndarray, operand


class OutOfMemoryError(MemoryError):
    pass


class _Current(threading.local):
    def __init__(self):
        self.device, self.stream = 0, SimpleNamespace(ptr=0)
        self.exposed = weakref.WeakValueDictionary()

    def array_at(self, address, dtype=None):
        """The largest live array whose pointer this is; one of this type, if there is any."""
        found = [array for array in self.exposed.values() if array.address == address]
        return max(found, key=lambda array: (array.dtype == dtype, array.nbytes))


class Gpu:
    """Attributes in the first group are for a test to set, those in the second for it to read."""

    def __init__(self, seed):
        self.capacity = 1 << 40
        self.largest_allocation = 1 << 40  # as if memory were fragmented
        self.pool_limit = 0
        self.allocator = None  # in place of the pool's
        self.refuse = None  # the number of one allocation that fails
        self.can_pin = True
        self.devices, self.architecture = 2, 80
        self.edit = lambda source: source
        self.ends_only = False  # run only a grid's first and last block, on sparse memory
        self.also_at = 0.0  # and the block this far along it

        self.used = self.peak = self.allocations = self.refusals = 0
        self.distances = self.synchronisations = self.downloaded = self.uploaded = 0
        self.launches = []  # (kernel, blocks, threads, device, stream)

        self.pending = []  # copies on the bus, as (destination, source)
        self.current = _Current()
        self._random = random.Random(seed)

    def reserve(self, nbytes):
        size = -(-nbytes // 512) * 512
        self.allocations += 1
        room = min(self.largest_allocation, (self.pool_limit or self.capacity) - self.used)
        if size > room or self.allocations == self.refuse:
            self.refusals += 1
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        self.used += size
        self.peak = max(self.peak, self.used)
        return size

    def copy(self, destination, source, host_array):
        """As late as CUDA allows: not until `finish`, if `host_array` is pinned."""
        while isinstance(host_array, np.ndarray | memoryview):
            host_array = host_array.base if isinstance(host_array, np.ndarray) else host_array.obj
        self.pending.append((destination, source))
        if not isinstance(host_array, Pinned):
            self.finish(self.pending[-1])

    def finish(self, last):
        """Carry out the pending copies up to this one."""
        while any(copy is last for copy in self.pending):
            np.copyto(*self.pending.pop(0))

    def launch(self, source, kernel, grid, block, args):
        (blocks,), (threads,) = grid, block
        if {type(grid), type(block), type(args)} != {tuple} or type(blocks) is not int:
            raise TypeError("The grid, the block and the arguments must be tuples")
        if not (0 < blocks < 2**31 and 0 < threads <= 1024):
            raise ValueError(f"{kernel} cannot be launched as {grid} x {block}")
        words, pointers = [], []
        for parameter, argument in zip(program.signatures(source)[kernel], args, strict=True):
            for word, value in zip(parameter.words, self._fields(parameter, argument), strict=True):
                if word.pointer and value is not None:
                    _check_array(kernel, word, value)
                    pointers.append(program.Pointer(len(words), value, word.writable))
                words.append(0 if word.pointer else _scalar_bits(kernel, word, value))
        self.launches.append(
            (kernel, blocks, threads, self.current.device, self.current.stream.ptr)
        )
        only = int(self.also_at * blocks) if self.ends_only else -1
        self.distances += program.server(source, os.getpid()).launch(
            kernel, (blocks, threads), self._random.getrandbits(62), only, words, pointers
        )

    def _fields(self, parameter, argument):
        """An argument as a value for each word; a struct's raw pointers become arrays again."""
        if "." not in parameter.words[0].name:
            return [argument]
        expected = [
            (word.name.partition(".")[2], np.dtype("u8") if word.pointer else word.dtype)
            for word in parameter.words
        ]
        if not isinstance(argument, np.ndarray) or argument.size != 1 or argument.dtype != expected:
            raise TypeError(f"{parameter.name} must be one {expected}, not {argument!r}")
        return [
            (self.current.array_at(value, word.dtype) if value else None) if word.pointer else value
            for word, value in zip(parameter.words, argument.item(), strict=True)
        ]


def _check_array(kernel, word, value):
    if not isinstance(value, ndarray) or value.dtype != word.dtype:
        found = getattr(value, "dtype", type(value))
        raise TypeError(
            f"{kernel}: {word.name} must point to {word.dtype} on the device, not {found}"
        )
    if not operand(value).flags.c_contiguous:
        raise TypeError(f"{kernel}: {word.name} is not contiguous, and a kernel ignores strides")


def _scalar_bits(kernel, word, value):
    # CuPy packs a Python bool in one byte, an int as int64 and a float as float64.
    if not isinstance(value, bool | int | float | np.generic):
        raise TypeError(f"{kernel}: {word.name} must be a scalar, not {type(value)}")
    packed = np.array(value)
    if packed.dtype != word.dtype:
        raise TypeError(f"{kernel}: {word.name} is a {word.dtype}, but a {packed.dtype} was passed")
    return int.from_bytes(packed.tobytes(), "little", signed=True)
