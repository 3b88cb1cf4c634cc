"""A metric's `check` and `embed`, for rows that may be on a GPU."""

from typing import Any

from gpu_dbscanpp._device import as_cupy, is_device, to_host
from gpu_dbscanpp._inputs import as_device_points
from gpu_dbscanpp._metrics import Cosine, Metric
from gpu_dbscanpp.cuda._cloud import unit_vectors
from gpu_dbscanpp.cuda._runtime import upload


def check(metric: Metric, X: Any) -> Any:
    """The caller's rows, validated. They stay on a GPU if the metric can be computed there."""
    return as_device_points(as_cupy(X)) if _stays(metric, X) else metric.check(X)


def embed(metric: Metric, rows: Any, query: bool = False) -> Any:
    """Checked rows as points."""
    if not _stays(metric, rows):
        return metric.embed(to_host(rows), query=query)
    return unit_vectors(upload(rows), query) if isinstance(metric, Cosine) else rows


def _stays(metric: Metric, X: Any) -> bool:
    """Haversine goes through the host, since a GPU's sine and cosine round differently."""
    return type(metric) in (Metric, Cosine) and is_device(X)
