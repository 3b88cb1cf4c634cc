"""The caller's rows as points on the device."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, is_device, upload
from gpu_dbscanpp.cuda._runtime import POINTS, Points


class _Lazy(NamedTuple):
    """Points that are made when a slice of them is asked for."""

    shape: tuple[int, int]
    dtype: np.dtype
    make: Callable[[slice], Array]

    def __getitem__(self, part: slice) -> Array:  # type: ignore[override]
        return self.make(part)


def points_of(data: Data, threads: Threads) -> Array:
    """What `data.points` gives, to the bit. Any slice of it is on the host or the device."""
    if not data.metric.embeds:
        return data.rows
    if not data.metric.normalises:
        return data.points(threads)
    stride = max(data.rows.shape[1], 2)

    def normalise(part: slice) -> Array:
        array = out = upload(data.rows[part])
        if is_device(data.rows) or array.shape[1] < stride:  # else the copy is ours to overwrite
            out = cupy().empty((len(array), stride), array.dtype)
        place = (len(array), part.start or 0, stride, -4.0 if data.query else 4.0)
        target = Points.of(out)
        POINTS.launch("normalise", len(array), Points.of(array), *place, target.narrow, target.wide)
        return out

    return _Lazy((data.n, stride), data.rows.dtype, normalise)
