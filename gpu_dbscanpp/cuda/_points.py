"""The caller's rows as points on the device."""

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, is_device, upload
from gpu_dbscanpp.cuda import _transfers
from gpu_dbscanpp.cuda._runtime import POINTS, Points


class _UnitVectors:
    """Rows under the cosine metric, normalised on the device one slice at a time."""

    def __init__(self, data: Data, threads: Threads) -> None:
        self._data, self._threads, self.dtype = data, threads, data.rows.dtype
        self.shape = (data.n, data.metric.point_width(data.rows.shape[1]))

    def __getitem__(self, batch: slice) -> Array:
        data, stride = self._data, self.shape[1]
        array = out = _transfers.upload(data.rows[batch], self._threads)
        if is_device(data.rows) or array.shape[1] < stride:  # else the copy is ours to overwrite
            out = cupy().empty((len(array), stride), array.dtype)
        place = (len(array), batch.start or 0, stride, -4.0 if data.query else 4.0)
        target = Points.of(out)
        POINTS.launch("normalise", len(array), Points.of(array), *place, target.f32, target.f64)
        return out


def with_columns(points: Array, columns: np.ndarray) -> Array:
    """A copy of `points` with more `columns`, in the type of those."""
    (n, width), more = points.shape, columns.shape[1]
    out = Points.of(cupy().empty((n, width + more), columns.dtype))
    sources = (Points.of(points), Points.of(upload(columns)), n)
    POINTS.launch("append_columns", out.array.size, *sources, out.f32, out.f64)
    return out.array


def as_float64(points: Array) -> Array:
    """A copy. CuPy's own conversion would flush a subnormal float32 to zero."""
    return with_columns(points, np.empty((len(points), 0)))


def points_of(data: Data, threads: Threads) -> Array:
    """What `data.points` gives outside a box, to the bit. A slice is a host or device array."""
    if (column := data.neighbourhood.group_column()) is not None:
        if not is_device(data.rows):
            return data.points(threads)
        return with_columns(upload(points_of(data.unconditioned(), threads)[:]), column[:, None])
    if not data.metric.embeds:
        return data.rows
    return _UnitVectors(data, threads) if data.metric.normalises else data.points(threads)
