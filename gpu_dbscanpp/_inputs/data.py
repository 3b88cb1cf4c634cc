"""The one door for the caller's data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.weights import as_weights
from gpu_dbscanpp._inputs import device
from gpu_dbscanpp._inputs.metrics import Metric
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
    groups: np.ndarray | None = None
    """For a table of distances, which no coordinate can part: see `groups.part`."""

    @classmethod
    def given(
        cls,
        X: Any,
        metric: Metric,
        threads: Threads | None = None,
        sample_weight: Any = None,
        fitted: Any = None,
    ) -> "Data":
        """Check whatever the caller passed: rows to fit, or queries among `fitted` rows."""
        on_device = device.is_device(X)
        stays = metric.euclidean and (metric.normalises or not metric.embeds)
        if (on_device or device.is_device_frame(X)) and stays:
            rows = device.or_else(lambda: as_device_points(X), lambda: metric.check(X, threads))
        else:
            rows = metric.check(X, threads)
        if sample_weight is not None:
            sample_weight = as_weights(device.to_host(sample_weight), rows.shape[0])
        return cls(
            rows, metric.specialise(X, rows, fitted), sample_weight, fitted is not None, on_device
        )

    @classmethod
    def of_points(cls, points: np.ndarray, metric: Metric) -> "Data":
        """Points that `metric` has embedded already."""
        return cls(points, Metric() if metric.embeds else metric)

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
        def on_host() -> np.ndarray:
            return threads.arange(self.n, np.int64)

        if not self.on_device:
            return on_host()
        return device.or_else(lambda: device.cupy().arange(self.n, dtype=np.int64), on_host)

    def deliver(self, *results: Any) -> list[Any]:
        """`results`, with each dense array where the caller wants it, if there is room for all."""

        def uploaded() -> list[Any]:
            return [device.upload(v) if isinstance(v, np.ndarray) else v for v in results]

        if self.on_device:
            if arrays := device.or_else(uploaded, list):
                return arrays
            warn(
                "The GPU has no room for the results, so they are NumPy arrays. Free some of its "
                "memory to get CuPy arrays.",
                RuntimeWarning,
            )
        return [device.to_host(value) for value in results]
