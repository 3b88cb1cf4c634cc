"""The one door for the caller's data."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.weights import as_weights
from gpu_dbscanpp._inputs import device
from gpu_dbscanpp._inputs.metrics import Cosine, Haversine, Metric
from gpu_dbscanpp._inputs.rows import as_device_points


@dataclass(frozen=True, eq=False)
class Data:
    """Checked rows, how they become points, and where their owner wants results."""

    rows: Any
    """In the caller's coordinates. On a GPU only if the metric can be computed there."""
    metric: Metric
    weights: np.ndarray | None = None
    query: bool = False
    """As for `Metric.embed`."""
    on_device: bool = False
    """Whether the caller's own array was on a GPU."""

    @classmethod
    def given(
        cls, X: Any, metric: Metric, sample_weight: Any = None, *, query: bool = False
    ) -> "Data":
        """Check whatever the caller passed."""
        on_device = device.is_device(X)
        # Haversine goes through the host, since a GPU's sine and cosine round differently.
        if on_device and type(metric) in (Metric, Cosine):
            rows = as_device_points(device.as_cupy(X))
        else:
            rows = metric.check(X)
        if sample_weight is not None:
            sample_weight = as_weights(device.to_host(sample_weight), rows.shape[0])
        return cls(rows, metric.suited(X, rows), sample_weight, query, on_device)

    @classmethod
    def of_points(cls, points: np.ndarray, metric: Metric) -> "Data":
        """Points that `metric` has embedded already."""
        return cls(points, Metric() if isinstance(metric, Cosine | Haversine) else metric)

    @property
    def n(self) -> int:
        return int(self.rows.shape[0])

    def points(self, threads: Threads | None = None) -> Any:
        """The points to index, on the host. They may be the caller's own memory."""
        return self.metric.embed(device.to_host(self.rows), query=self.query, threads=threads)

    def take(self, rows: Array, threads: Threads) -> Any:
        """A copy of some of `self.rows`."""
        if isinstance(self.rows, np.ndarray):
            return threads.take(self.rows, device.to_host(rows))
        return device.take(self.rows, rows)

    def every_row(self, threads: Threads) -> Array:
        return threads.arange(self.n, np.int64)

    def deliver(self, *results: Any) -> list[Any]:
        """`results`, with each dense array where the caller wants it, if there is room for all."""
        if self.on_device:
            try:
                return [
                    device.upload(value) if isinstance(value, np.ndarray) else value
                    for value in results
                ]
            except MemoryError:
                warnings.warn(
                    "The GPU has no room for the results, so they are NumPy arrays. Free some of "
                    "its memory to get CuPy arrays.",
                    RuntimeWarning,
                    stacklevel=3,
                )
        return [device.to_host(value) for value in results]
