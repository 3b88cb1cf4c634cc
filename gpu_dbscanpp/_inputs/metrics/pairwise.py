"""Metrics that only the NumPy backend runs: a formula, a callable, or a matrix of distances."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._inputs.device import is_device, to_host, where_it_fits
from gpu_dbscanpp._inputs.metrics import callables, formulas
from gpu_dbscanpp._inputs.metrics.callables import MetricFunction
from gpu_dbscanpp._inputs.metrics.euclidean import BinaryHamming, Metric, Unsquared
from gpu_dbscanpp._inputs.metrics.formulas import FORMULAS
from gpu_dbscanpp._inputs.rows import Matrix, as_given, as_points, dense, own_type


class Precomputed(Unsquared):
    """X is the matrix of distances."""

    euclidean, precomputed = False, True

    def check(self, X: object, threads: Threads | None = None) -> Matrix:
        matrix = as_points(X, threads, allow_inf=True)
        if (least := matrix.min()) >= 0:
            return matrix
        if least < (limit := -_rounding_error(matrix)):
            row = int((matrix < limit).nonzero()[0][0])
            raise ValueError(
                f"Negative values in data: row {row} of the precomputed matrix holds a negative "
                "distance. Pass distances, not similarities, and clip rounding errors at 0."
            )
        if isinstance(matrix, np.ndarray):
            return matrix.clip(0)
        # A stored zero is a distance, so the entries must stay.
        return sparse.csr_array((matrix.data.clip(0), matrix.indices, matrix.indptr), matrix.shape)

    def specialise(self, X: object, rows: Matrix, fitted: Matrix | None = None) -> Metric:
        if fitted is None and rows.shape[0] != rows.shape[1]:
            raise ValueError(
                f"metric='precomputed' needs a square matrix of distances, but X has shape "
                f"{rows.shape}. Pass the distances between all rows, or name the metric instead."
            )
        # Small integers are held as float32 too, but exactly.
        return _Float32Matrix() if rows.dtype == own_type(X) == np.float32 else self


def _rounding_error(matrix: Matrix) -> float:
    """How far below 0 a distance of 0 can come out of a subtraction, such as 1 - similarity.

    The floor serves where all rows are alike. The cap keeps -1, a usual mark for a missing
    distance, an error however large the others are.
    """
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    largest = float(values.max(where=values < math.inf, initial=0))
    return min(max(1e-5 * largest, 32 * float(np.finfo(values.dtype).eps)), 1e-3)


class _Float32Matrix(Precomputed):
    """A radius is rounded as the entries were, so that an entry of eps is inside."""

    def threshold(self, radius: float) -> float:
        with np.errstate(over="ignore"):
            rounded = float(np.float32(radius))
        return rounded if 0 < rounded < math.inf else float(radius)

    def score(self, measured: np.ndarray, eps: float) -> np.ndarray:
        return measured / self.threshold(eps)


class Pairwise(Unsquared):
    """A metric of `FORMULAS`, or a callable. Pickles hold its attributes."""

    euclidean = False
    algorithm = "brute"
    """scikit-learn's. With "ball_tree" the caller vouches for a callable's triangle inequality."""
    own_type = False
    """Whether a callable gets the caller's type. In a pickle of release 0.1 it gets float64."""

    def __init__(
        self, metric: str | MetricFunction, options: dict[str, Any], algorithm: str = "brute"
    ) -> None:
        self.metric = metric
        self.options = options
        self.algorithm = algorithm
        self.own_type = True

    @property
    def name(self) -> str:
        """Empty for a callable."""
        return "" if callable(self.metric) else self.metric

    @property
    def wraps(self) -> bool:
        return bool(self.power) or self.name == "sqeuclidean"

    @property
    def estimates(self) -> bool:
        return bool(self.name and FORMULAS[self.name].estimate)

    @property
    def takes_device_rows(self) -> bool:
        return self.name in ("sqeuclidean", "hamming") and not self.options

    @property
    def power(self) -> float:
        """The p of a Minkowski metric, else 0."""
        return float(self.options.get("p", FORMULAS[self.name].power)) if self.name else 0

    def is_triangular(self) -> bool:
        """Whether `to_triangular` of the distance obeys the triangle inequality."""
        if not self.name:
            return self.algorithm == "ball_tree"
        if "VI" in self.options:
            return _is_well_conditioned(self.options["VI"])
        return FORMULAS[self.name].to_triangular is not None and not 0 < self.power < 1

    def is_triangular_as_it_is(self) -> bool:
        """Whether the distance itself obeys it."""
        unchanged = not self.name or FORMULAS[self.name].to_triangular is np.asarray
        return unchanged and self.is_triangular()

    def to_triangular(self, distance: np.ndarray) -> np.ndarray:
        """An increasing function of the distance: see `Formula.to_triangular`."""
        function = FORMULAS[self.name].to_triangular if self.name else None
        return function(distance) if function else distance

    def is_costly(self, width: int) -> bool:
        """Whether it pays to measure only chosen pairs of two batches."""
        quadratic = "VI" in self.options and width > 5
        return not self.name or quadratic or self.power not in (0, 1, 2, math.inf)

    def coordinate_radius(self, radius: float) -> float | np.ndarray:
        along = FORMULAS[self.name].coordinate_radius if self.name else None
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return along(radius, **self.options) if along else math.inf

    def check(self, X: object, threads: Threads | None = None) -> Matrix:
        """Also checks the options against the rows, and estimates those that are left out."""
        if callable(self.metric):
            return self._for_callable(as_given(X)) if self.own_type else as_points(X, threads)
        formula = FORMULAS[self.name]
        rows = as_points(X, threads, allow_nan="missing_values" in formula.options)
        for key in self.options.keys() & {"w", "V", "VI"}:
            ndim = 2 if "VI" in formula.options else 1
            self.options[key] = _as_option(key, self.options[key], (rows.shape[1],) * ndim)
        if formula.estimate:
            formula.estimate(rows, self.options)
        return rows

    def _for_callable(self, rows: Matrix) -> Matrix:
        function, few = self._function(), callables.probe(rows)
        if rows.dtype.kind != "f" and callables.needs_floats(function, few):
            with suppress(Exception):  # unless it fails on floats too, or they cannot hold these
                callables.is_symmetric(function, floats := few.astype(np.float64))
                rows, few = as_points(rows).astype(np.float64, copy=False), floats
        if not callables.is_symmetric(function, few):
            self.warn(
                "The metric is not symmetric, and a pair of rows is measured in either order. Make "
                "it symmetric, or pass the matrix of its distances with metric='precomputed'."
            )
        return rows

    def _function(self) -> MetricFunction:
        """Of two rows for a callable, and of two batches for a name."""
        function = self.metric if callable(self.metric) else FORMULAS[self.metric].pairwise
        return partial(function, **self.options)

    def specialise(self, X: object, rows: Matrix, fitted: Matrix | None = None) -> Metric:
        if self.name == "sqeuclidean" and not self.options:
            return Unsquared()
        sides = (rows,) if fitted is None else (rows, fitted)
        if self.name == "hamming" and not self.options and all(map(_is_binary, sides)):
            return BinaryHamming(rows.shape[1])
        return self

    def pairwise(self, a: Matrix, b: Matrix, skip: np.ndarray | None = None) -> np.ndarray:
        """The distances between two batches of rows; infinite where `skip` is set."""
        if self.name and (
            skip is None or not self.is_costly(a.shape[1]) or 2 * skip.sum() < skip.size
        ):
            out = self._function()(a, b)
            if skip is not None:
                out[skip] = np.inf
            return out
        out = np.full((a.shape[0], b.shape[0]), np.inf)
        wanted = np.ones(out.shape, bool) if skip is None else ~skip
        i, j = np.divmod(np.flatnonzero(wanted), b.shape[0])
        out[i, j] = self.paired(a, i, b, j)
        return out

    def paired(self, a: Matrix, i: np.ndarray, b: Matrix, j: np.ndarray) -> np.ndarray:
        """The distances between `a[i]` and `b[j]`, under a Minkowski metric or a costly one."""
        function, origin = self._function(), np.zeros((1, a.shape[1]))
        if self.name:
            return formulas.paired(lambda steps: function(origin, steps)[0], a, i, b, j)
        if self.own_type:
            a, b = (rows.astype(np.result_type(a.dtype, b.dtype), copy=False) for rows in (a, b))
        else:
            a, b = (formulas.compact(x) if sparse.issparse(x) else dense(x) for x in (a, b))
        return callables.call(function, a, i, b, j)

    def replace_nan(self, distances: np.ndarray) -> None:
        """Make each NaN infinitely far, which is scikit-learn's reading, and say so."""
        if np.isnan(distances.min()):
            distances[np.isnan(distances)] = np.inf
            name = getattr(self.metric, "__name__", self.metric)
            cause = self.name and FORMULAS[self.name].nan_cause
            self.warn(
                f"The metric {name!r} gives NaN for some pairs of rows{cause and f' ({cause})'}, "
                "and they are taken to be infinitely far apart. Drop such rows, or use a metric "
                "that is defined there."
            )

    def warn(self, message: str) -> None:
        """A method, so that a Dask task can replace it and send the warning to its client."""
        warn(message, RuntimeWarning)


def _as_option(key: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    array = np.array(to_host(value), np.float64, ndmin=len(shape), copy=None, order="C")
    if array.shape != shape:
        raise ValueError(
            f"The metric's {key} has shape {array.shape}, but X has {shape[0]} columns. Make them "
            "agree."
        )
    if key == "w" and not (array.min() >= 0 and 0 < array.max() < math.inf):
        raise ValueError("The metric's weights w must be finite, at least 0, and not all 0.")
    return array


def _is_well_conditioned(inverse_covariance: np.ndarray) -> bool:
    """Whether it is positive definite by so much that rounding cannot matter, in any units."""
    if not np.isfinite(inverse_covariance).all() or (np.diag(inverse_covariance) <= 0).any():
        return False
    scale = np.sqrt(np.diag(inverse_covariance))
    scaled = inverse_covariance / scale / scale[:, None]
    eigenvalues = np.linalg.eigvalsh(scaled + scaled.T)
    return bool(eigenvalues[0] > 1e-8 * eigenvalues[-1])


def _is_binary(rows: Matrix) -> bool:
    def check(values: Matrix) -> bool:
        # On a GPU each batch costs a wait, and on the host it should stay in the cache.
        step = (1 << (24 if is_device(values) else 17)) // max(1, values[:1].size) + 1
        batches = (values[at : at + step] for at in range(0, len(values), step))
        return all(int(np.count_nonzero(batch != (batch == 1))) == 0 for batch in batches)

    return where_it_fits(check, rows.data if sparse.issparse(rows) else rows)
