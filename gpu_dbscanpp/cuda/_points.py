"""The caller's rows as points on the device."""

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, upload
from gpu_dbscanpp._inputs.metrics import Cosine, Metric
from gpu_dbscanpp.cuda._cloud import Points
from gpu_dbscanpp.cuda._runtime import POINTS


def points_of(data: Data, threads: Threads) -> Array:
    """What `data.points` gives, to the bit, on the host or the device."""
    if type(data.metric) is Metric:
        return data.rows
    if not isinstance(data.metric, Cosine):
        return data.points(threads)
    array = upload(data.rows)
    n, width = array.shape
    out = cupy().empty((n, max(width, 2)), array.dtype)
    narrow, wide, stride = Points.of(out)
    spacing = -4.0 if data.query else 4.0
    POINTS.launch("normalise", n, Points.of(array), n, stride, spacing, narrow, wide)
    return out
