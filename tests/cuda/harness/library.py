"""The doubles of CuPy and of FAISS's GPU half. They have only what the library may use."""

from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.cuda.harness import arrays
from tests.cuda.harness.arrays import Block, allocate, operand, store


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


def _module(name, *members, **values):
    module = ModuleType(name)
    vars(module).update({member.__name__: member for member in members}, **values)
    return module


def make_cupy(gpu):
    def empty(shape, dtype):
        return allocate(gpu, shape, dtype)

    def full(shape, fill_value, dtype):
        out = empty(shape, dtype)
        if fill_value != 0 or out.block.path is None:
            out.fill(fill_value)
        return out

    def zeros(shape, dtype):
        return full(shape, 0, dtype)

    def zeros_like(a, dtype=None, *, shape=None):
        return zeros(a.shape if shape is None else shape, dtype or a.dtype)

    def empty_like(a, dtype, *, shape):
        return empty(shape, dtype)

    def ones(shape, dtype):
        return full(shape, 1, dtype)

    def arange(start, *, dtype):
        return store(gpu, np.arange(start, dtype=dtype))

    def asarray(a):
        if hasattr(a, "__cuda_array_interface__"):
            return gpu.current.array_at(a.__cuda_array_interface__["data"][0])
        return store(gpu, a)

    def from_dlpack(array):
        view = array.__dlpack__()
        operand(view)
        return view

    def ascontiguousarray(a, dtype=None):
        values = np.ascontiguousarray(operand(a), dtype)
        return a if values is operand(a) else store(gpu, values)

    def flatnonzero(a):
        Block(gpu, 4 * a.size)  # the scan
        gpu.synchronisations += 1
        return store(gpu, np.flatnonzero(operand(a)))

    def argsort(a, *, kind="stable"):
        Block(gpu, 2 * a.nbytes + 16 * a.size)  # a copy of the keys, and Thrust's scratch
        gpu.synchronisations += 1
        return store(gpu, np.argsort(operand(a), kind={"stable": "stable"}[kind]))

    def sort(a):
        out = a.copy()
        out.sort()
        return out

    def isin(element, test_elements):
        Block(gpu, 2 * test_elements.nbytes + 8 * element.size)  # a sort and a search
        return store(gpu, np.isin(operand(element), operand(test_elements)))

    def where(condition, x, y):
        return store(gpu, np.where(*map(operand, (condition, x, y))))

    def bincount(x, *, minlength):
        gpu.synchronisations += 2  # for the least and the greatest value
        return store(gpu, np.bincount(operand(x), minlength=minlength))

    def searchsorted(a, v):
        return store(gpu, np.searchsorted(operand(a), operand(v)))

    def count_nonzero(a):
        return store(gpu, np.count_nonzero(operand(a)))

    def cumsum(a, *, dtype):
        return store(gpu, np.cumsum(operand(a), dtype=dtype))

    def concatenate(tup):
        return store(gpu, np.concatenate([operand(part) for part in tup], casting="no"))

    class RawModule:
        def __init__(self, *, code):
            self._source = gpu.edit(code)

        def compile(self):
            """The build waits for a launch, which many tests never make."""

        def get_function(self, name):
            return partial(gpu.launch, self._source, name)

    class MemoryPool:
        def malloc(self, size):
            raise NotImplementedError

        def free_bytes(self):
            return 0

        def used_bytes(self):
            return gpu.used

        def get_limit(self):
            return gpu.pool_limit

        def set_limit(self, size=None):
            gpu.pool_limit = size

        def free_all_blocks(self):
            """The double keeps no idle ones."""

    pool = MemoryPool()

    def get_default_memory_pool():
        return pool

    return _module(
        "cupy",
        *(
            arrays.ndarray,
            empty,
            full,
            zeros,
            zeros_like,
            empty_like,
            ones,
            arange,
            asarray,
            from_dlpack,
            ascontiguousarray,
        ),
        *(flatnonzero, argsort, cumsum, concatenate, np.minimum),
        *(sort, isin, count_nonzero, where, bincount, searchsorted),
        *(RawModule, get_default_memory_pool),
        cuda=_make_cuda(gpu, pool),
        __version__="14.2.0",
    )


def _make_cuda(gpu, pool):
    class Device:
        def __init__(self, device=None):
            self._id = gpu.current.device if device is None else device

        id = property(lambda self: self._id)
        mem_info = property(lambda self: (gpu.capacity - gpu.used, gpu.capacity))
        pci_bus_id = property(lambda self: f"0000:{0x41 + self._id:02X}:00.0")
        compute_capability = property(lambda self: str(gpu.architecture))
        attributes = property(lambda self: {"MultiProcessorCount": 1})

        def __enter__(self):
            self._outer, gpu.current.device = gpu.current.device, self._id

        def __exit__(self, *error):
            gpu.current.device = self._outer

    class Stream:
        def __init__(self, *, non_blocking=False):
            self.ptr = id(self)

        def synchronize(self):
            gpu.synchronisations += 1
            gpu.finish(gpu.pending and gpu.pending[-1])

        def __enter__(self):
            self._outer, gpu.current.stream = gpu.current.stream, self
            return self

        def __exit__(self, *error):
            gpu.current.stream = self._outer

    class Event:
        _last = None

        def __init__(self, *, disable_timing=False):
            pass

        def record(self):
            self._last = gpu.pending and gpu.pending[-1]

        def synchronize(self):
            gpu.finish(self._last)

    def alloc_pinned_memory(size):
        if not gpu.can_pin:
            raise CUDARuntimeError(2)
        return arrays.Pinned(bytes([arrays.POISON]) * size)

    def get_current_stream():
        stream = Stream()
        stream.ptr = gpu.current.stream.ptr
        return stream

    def get_allocator():
        return gpu.allocator or pool.malloc

    def getDeviceCount():
        if gpu.devices == 0:
            raise CUDARuntimeError(100)
        return gpu.devices

    def getDeviceProperties(device):
        major, minor = divmod(gpu.architecture, 10)
        return {
            "name": b"Simulated GPU",
            "major": major,
            "minor": minor,
            "totalGlobalMem": gpu.capacity,
        }

    def driverGetVersion():
        return 13010

    def runtimeGetVersion():
        return 13000

    runtime = (getDeviceCount, getDeviceProperties, driverGetVersion, runtimeGetVersion)
    return _module(
        "cupy.cuda",
        *(
            Device,
            Stream,
            Event,
            alloc_pinned_memory,
            get_current_stream,
            get_allocator,
            type(pool),
        ),
        runtime=_module("cupy.cuda.runtime", CUDARuntimeError, *runtime),
    )


def make_faiss(gpu):
    """The installed FAISS, with GPU entry points that its own BLAS routine serves."""
    import faiss

    class StandardGpuResources:
        _stream = None

        def setTempMemory(self, size):
            self._scratch = size

        def setPinnedMemory(self, size):
            self._pinned = size

        def setDefaultStream(self, device, stream):
            self._stream = device, stream.ptr

    class GpuDistanceParams:
        __slots__ = (
            *("device", "dims", "k", "metric", "numQueries", "numVectors", "outDistances"),
            *("queries", "queriesRowMajor", "queryType", "use_cuvs", "vectorType", "vectors"),
            "vectorsRowMajor",
        )

    def cast_integer_to_float_ptr(x):
        return gpu.current.array_at(x)

    def cast_integer_to_cudastream_t(x):
        return SimpleNamespace(ptr=x)

    def bfKnn(res, params):
        assert res._stream == (params.device, gpu.current.stream.ptr), "not on CuPy's stream"
        assert (params.k, params.metric, params.use_cuvs) == (-1, faiss.METRIC_L2, False)
        assert params.queriesRowMajor and params.vectorsRowMajor
        assert params.queryType == params.vectorType == "F32"
        ours, theirs, out = map(operand, (params.queries, params.vectors, params.outDistances))
        assert ours.dtype == theirs.dtype == out.dtype == np.float32
        assert ours.shape == (params.numQueries, params.dims)
        assert theirs.shape == (params.numVectors, params.dims)
        out[...] = faiss.pairwise_distances(ours, theirs)  # norms minus dot product, as on a GPU
        gpu.launches.append(("bfKnn", len(ours), len(theirs), *res._stream))

    return _module(
        "faiss",
        *(StandardGpuResources, GpuDistanceParams, bfKnn),
        *(cast_integer_to_float_ptr, cast_integer_to_cudastream_t),
        METRIC_L2=faiss.METRIC_L2,
        DistanceDataType_F32="F32",
    )
