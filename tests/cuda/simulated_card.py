"""The harness in place of a GPU for a whole process, with what bench/hardware needs of CuPy.

The library itself uses none of these additions, so they are not in the double.
"""

import os
import time
from contextlib import nullcontext

from tests.cuda import harness


def install(name=None):
    """With a `name`, the GPU passes for a physical one."""
    gpu = harness.install(os.getpid())
    cupy, cuda, properties = gpu.cupy, gpu.cupy.cuda, gpu.cupy.cuda.runtime.getDeviceProperties

    class Event(getattr(cuda, "Event", object)):
        def record(self, stream=None):
            self.seconds = time.perf_counter()
            getattr(super(), "record", lambda: None)()

        def synchronize(self):
            getattr(super(), "synchronize", lambda: None)()

    class MemoryHook(nullcontext):
        def __enter__(self):
            self._reserve = gpu.reserve
            gpu.reserve = lambda nbytes: (self._reserve(nbytes), self.malloc_postprocess())[0]

        def __exit__(self, *error):
            gpu.reserve = self._reserve

    class RawModule(cupy.RawModule):
        def __init__(self, *, code, options=()):
            super().__init__(code=code)

    def set_allocator(allocator):
        print("The pool is off.")
        gpu.allocator = gpu.reserve

    cupy.RawModule, cuda.Event, cuda.MemoryHook = RawModule, Event, MemoryHook
    cuda.get_elapsed_time = lambda start, end: 1000 * (end.seconds - start.seconds)
    cuda.set_allocator = set_allocator
    cuda.runtime.profilerStart = lambda: print(f"Profiling from launch {len(gpu.launches)}")
    cuda.runtime.profilerStop = lambda: print(f"Profiling up to launch {len(gpu.launches)}")
    if name:
        cuda.runtime.getDeviceProperties = lambda at: properties(at) | {"name": name.encode()}
    return gpu
