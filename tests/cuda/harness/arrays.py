"""A device array that allows less than CuPy's: whatever CuPy would let pass unseen is an error."""

import tempfile
from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

POISON = 0xA5
_UFUNCS = {
    *(np.add, np.subtract, np.multiply, np.true_divide, np.power, np.negative, np.invert),
    *(np.sqrt, np.arcsin, np.minimum, np.maximum, np.rint, np.bitwise_and),
    *(np.bitwise_xor, np.left_shift, np.right_shift),
    *(np.bitwise_or, np.absolute, np.fmod),
    *(np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal),
}


class Pinned(bytearray):
    """Pinned host memory. A copy from or to it happens only once the host waits for that."""


class Block:
    """One allocation. Fresh memory is poisoned; a very large one is a sparse file of zeros."""

    size = 0

    def __init__(self, gpu, nbytes):
        self.gpu, self.device, self.path = gpu, gpu.current.device, None
        self.size = gpu.reserve(nbytes)
        if gpu.ends_only and nbytes > 1 << 20:
            self._file = tempfile.NamedTemporaryFile()  # noqa: SIM115
            self.path = self._file.name
            self.bytes = np.asarray(np.memmap(self.path, np.uint8, "r+", shape=nbytes + 4096))[
                :nbytes
            ]
        else:
            self.bytes = np.full(nbytes, POISON, np.uint8)
        self.address = self.bytes.ctypes.data

    def __del__(self):
        self.gpu.used -= self.size


def allocate(gpu, shape, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {dtype}")
    block = Block(gpu, int(np.prod(shape)) * dtype.itemsize)
    return ndarray(block, block.bytes.view(dtype).reshape(shape))


def store(gpu, values):
    values = np.asarray(values)
    out = allocate(gpu, values.shape, values.dtype)
    out._values[...] = values
    return out


def operand(value):
    """The values behind an argument, which must be a scalar or an array on the current device."""
    if isinstance(value, ndarray):
        if value.block.device != value.block.gpu.current.device:
            raise ValueError("The array is not on the current device")
        return value._values
    if value is None or isinstance(value, bool | int | float | np.generic):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


class ndarray(NDArrayOperatorsMixin):
    def __init__(self, block, values):
        self.block, self._values = block, values
        self.shape, self.dtype = values.shape, values.dtype
        self.size, self.nbytes = values.size, values.nbytes
        self.address = values.ctypes.data if values.size else block.address

    @property
    def device(self):
        return self.block.gpu.cupy.cuda.Device(self.block.device)

    @property
    def data(self):
        """Notes the array, so that a launch can check a raw pointer."""
        self.block.gpu.current.exposed[id(self)] = self
        return SimpleNamespace(ptr=self.address)

    @property
    def __cuda_array_interface__(self):
        return {"shape": self.shape, "typestr": self.dtype.str, "data": (self.data.ptr, False)}

    def __dlpack_device__(self):
        return 2, self.block.device

    def __dlpack__(self):
        return self

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __iter__(self):
        raise TypeError("Iterating over a device array costs a transfer for each element")

    def __reduce__(self):
        raise TypeError("This pickle would need a GPU to load")

    def __len__(self):
        return len(self._values)

    def _new(self, values):
        return store(self.block.gpu, values)

    def _read(self):
        self.block.gpu.synchronisations += 1
        self.block.gpu.downloaded += self.nbytes
        return self._values.copy()

    def __bool__(self):
        return bool(self._read())

    def __int__(self):
        return int(self._read())

    def __float__(self):
        return float(self._read())

    def get(self, *, out=None, blocking=True):
        if not operand(self).flags.c_contiguous:  # on another device, no stream would order it
            Block(self.block.gpu, self.nbytes)
        if out is None:
            return self._read()
        self._check_host(out)
        self.block.gpu.downloaded += self.nbytes
        self.block.gpu.copy(out, self._values.copy(), out if not blocking else None)
        return out

    def set(self, arr):
        self._check_host(arr)
        self.block.gpu.copy(operand(self), arr, arr)
        self.block.gpu.uploaded += arr.nbytes

    def _check_host(self, array):
        if not isinstance(array, np.ndarray) or (array.dtype, array.shape) != (
            self.dtype,
            self.shape,
        ):
            raise TypeError("A copy takes a NumPy array of the same type and shape")

    def __array_ufunc__(self, ufunc, method, *inputs, out=None, **kwargs):
        if method != "__call__" or kwargs or ufunc not in _UFUNCS:
            raise TypeError(f"The double has no {ufunc.__name__}.{method} with {kwargs}")
        with np.errstate(all="ignore"):
            if out is None:
                return self._new(ufunc(*map(operand, inputs)))
            ufunc(*map(operand, inputs), out=operand(*out), casting="safe")
        return out[0]

    def __array_function__(self, function, types, args, kwargs):
        return getattr(self.block.gpu.cupy, function.__name__)(*args, **kwargs)

    def _key(self, key, writes):
        """NumPy's form of an index, and whether it gives a view."""
        if isinstance(key, slice) or (isinstance(key, tuple) and key[0] == slice(None)):
            return key, True
        if not isinstance(key, ndarray):
            raise TypeError(
                f"The double takes slices and device arrays as indices, not {type(key)}"
            )
        key = operand(key)
        if key.dtype == bool:
            self.block.gpu.synchronisations += not writes
        elif key.size and not -1 <= key.min() <= key.max() < len(self):
            raise IndexError("An index is out of range, which CuPy would wrap around")
        elif writes and len(np.unique(key)) < key.size:
            raise IndexError("An index is repeated, so that CuPy would store any one of its values")
        return key, False

    def __getitem__(self, key):
        key, view = self._key(key, False)
        return ndarray(self.block, self._values[key]) if view else self._new(operand(self)[key])

    def __setitem__(self, key, value):
        if isinstance(value, ndarray) and value.dtype != self.dtype:
            raise TypeError(f"An implicit cast from {value.dtype} to {self.dtype}")
        operand(self)[self._key(key, True)[0]] = operand(value)

    def view(self, dtype):
        return ndarray(self.block, operand(self).view(dtype))

    def reshape(self, *shape):
        return ndarray(self.block, operand(self).reshape(*shape))

    def astype(self, dtype):
        return self._new(operand(self).astype(dtype))

    def copy(self):
        return self._new(operand(self))

    def fill(self, value):
        operand(self).fill(value)

    def clip(self, min=None, max=None):
        return self._new(operand(self).clip(min, max))

    def min(self):
        return self._new(operand(self).min())

    def max(self):
        return self._new(operand(self).max())

    def sum(self, axis=None, dtype=None):
        return self._new(operand(self).sum(axis, dtype))

    def any(self, axis=None):
        return self._new(operand(self).any(axis))

    def all(self):
        return self._new(operand(self).all())

    def take(self, indices, axis):
        assert axis == 0
        return self[indices]

    def sort(self):
        if not operand(self).flags.c_contiguous:
            raise NotImplementedError("Sorting non-contiguous array is not supported")
        Block(self.block.gpu, self.nbytes)  # Thrust's scratch
        self.block.gpu.synchronisations += 1
        self._values.sort()
