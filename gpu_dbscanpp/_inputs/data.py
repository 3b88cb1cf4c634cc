"""The caller's input, checked: every fit and prediction on one machine starts here."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.weights import as_weights
from gpu_dbscanpp._inputs import device, frames
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp._inputs.precision import warn_of_rounding
from gpu_dbscanpp._inputs.rows import Matrix, as_device_points


@dataclass(frozen=True, eq=False)
class Data:
    """Checked rows, what makes two of them neighbours, and where their owner wants results."""

    rows: Matrix
    """In the caller's coordinates. On a GPU only if the metric can be computed there."""
    neighbourhood: Neighbourhood = field(default_factory=Neighbourhood)
    weights: np.ndarray | None = None
    query: bool = False
    """As for `Metric.embed`."""
    on_device: bool = False
    """Whether the caller's own array was on a GPU."""
    source: object = None
    """What the caller passed, with a column of vectors unpacked. It has the names and types."""

    @classmethod
    def given(
        cls,
        X: object,
        metric: Metric,
        threads: Threads | None = None,
        sample_weight: object = None,
        fitted: Matrix | None = None,
    ) -> "Data":
        """Check whatever the caller passed: rows to fit, or queries among `fitted` rows."""
        X = frames.unpack_vectors(X)
        on_device = device.is_device(X)
        if (on_device or device.is_device_frame(X)) and metric.takes_device_rows:
            rows = device.or_else(lambda: as_device_points(X), lambda: metric.check(X, threads))
        else:
            rows = metric.check(X, threads)
        metric, weights = metric.specialise(X, rows, fitted), device.to_host(sample_weight)
        rows = rows if metric.euclidean else device.to_host(rows)
        weights = None if weights is None else as_weights(weights, rows.shape[0])
        return cls(rows, Neighbourhood(metric), weights, fitted is not None, on_device, X)

    @property
    def metric(self) -> Metric:
        return self.neighbourhood.metric

    @property
    def n(self) -> int:
        return int(self.rows.shape[0])

    def warn_of_rounding(self, eps: float) -> None:
        """Not on a GPU that is too full even to look at a few rows."""
        check = partial(warn_of_rounding, self.source, self.rows, self.metric, eps)
        device.or_else(check, lambda: None)

    def points(self, threads: Threads | None = None) -> Matrix:
        """The points to index, on the host. They may be the caller's own memory."""
        return self.neighbourhood.points(device.to_host(self.rows), 0, self.query, threads)

    def take(self, rows: Array, threads: Threads) -> Matrix:
        """A copy of some of `self.rows`."""
        if isinstance(self.rows, np.ndarray):
            return threads.take(self.rows, device.to_host(rows))
        return device.take(self.rows, rows)

    def select(self, rows: np.ndarray | slice, threads: Threads | None = None) -> "Data":
        """Some of the rows, to search on their own. A slice of them is not copied."""
        part = isinstance(rows, slice)
        values = self.rows[rows] if part else self.take(rows, threads or Threads(1))
        return Data(values, self.neighbourhood.of_rows(rows))

    def unconditioned(self) -> "Data":
        """The rows under their metric alone."""
        return Data(self.rows, Neighbourhood(self.metric))

    def holds(self, rows: Array, values: Matrix) -> bool:
        """Whether these ascending `rows` exist, and have exactly these `values`."""
        rows, values = device.to_host(rows), device.to_host(values)
        if len(rows) == 0 or rows[-1] >= self.n:
            return False
        if sparse.issparse(values) or sparse.issparse(self.rows):
            return (sparse.csr_array(self.rows[rows]) != sparse.csr_array(values)).nnz == 0
        return np.array_equal(self.rows[rows], values, equal_nan=True)

    def deliver(self, *results: Array) -> list[Array]:
        """`results`, with each dense array where the caller wants it, if they all fit there."""

        def uploaded() -> list[Array]:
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
