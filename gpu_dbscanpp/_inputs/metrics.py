"""Metrics: how rows become points, and radii become bounds.

Euclidean, cosine and haversine all run on the Euclidean engine of any backend. The last two map
rows to unit vectors and the radius to a chord. Every other metric is a table of distances.
"""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.rule import sparse_norms, squared_distances, squared_radius
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._inputs import callables, formulas
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.formulas import dense
from gpu_dbscanpp._inputs.rows import as_given, as_points, own_type

TREE_COLUMNS = 15
"""Up to here scikit-learn searches a tree."""
_WHOLE_SPHERE = 5.0
"""A d² above any between unit vectors (4) and below any to a parked zero vector (9)."""
_BATCH_VALUES = 1 << 17


class Metric:
    """Euclidean distance, and the base of the others.

    A metric states what it can do in these class attributes. Callers read them, not its type.
    """

    euclidean = True
    """Whether rows are near exactly when their points from `embed` are near in Euclidean distance.
    Only then can the compiled CPU backend, CUDA and exact DBSCAN on Dask run it."""
    embeds = False
    """Whether `embed` computes new coordinates. If not, the rows are the points."""
    normalises = False
    """Whether `embed` scales each row to unit length, which CUDA repeats bit for bit. Any other
    embedding is done on the host, since a GPU's sine and cosine round differently."""
    precomputed = False
    """Whether the rows are a matrix of distances."""

    def check(self, X: Any, threads: Threads | None = None) -> Any:
        """The caller's rows as a validated array, in the caller's coordinates."""
        return as_points(X, threads)

    def suited(self, X: Any, rows: Any, fitted: Any = None) -> "Metric":
        """This metric in the form that suits the checked `rows` of `X`. No model stores it.

        `fitted` are the rows of a model, if these are queries to it.
        """
        return self

    def embed(
        self, rows: Any, first_row: int = 0, *, query: bool = False, threads: Threads | None = None
    ) -> Any:
        """Checked rows as the points to index.

        `first_row` is the number of the first of them in the whole data. A `query` is a new row,
        which is not any row of the fitted data.
        """
        return rows

    def threshold(self, radius: float) -> float:
        """The index's bound for `radius`."""
        return squared_radius(radius)

    def distance(self, measured: Any) -> Any:
        """What the index measured, in the unit of eps."""
        return np.sqrt(measured)

    def score(self, measured: Any, eps: float) -> Any:
        """What the index measured, over `eps`."""
        return self.distance(measured) / float(eps)


class Cosine(Metric):
    """1 - cos(angle). A zero vector has no direction, so it is near only itself."""

    embeds = normalises = True

    def embed(
        self, rows: Any, first_row: int = 0, *, query: bool = False, threads: Threads | None = None
    ) -> Any:
        if sparse.issparse(rows):
            return _embed_sparse(rows, first_row, query)
        n, width = rows.shape
        points = np.zeros((n, max(width, 2)), rows.dtype)

        def normalise(some: slice) -> None:
            start, part = some.start, rows[some].astype(np.float64)
            if rows.dtype == np.float64:  # float32's squares cannot underflow in float64
                # A power of two changes no digit, and keeps tiny vectors from underflowing.
                part = np.ldexp(part, -np.frexp(np.abs(part).max(axis=1, keepdims=True))[1])
            length = np.sqrt(squared_distances(part, np.zeros(width)))
            zero = np.flatnonzero(length == 0)
            length[zero] = 1
            np.divide(part, length[:, None], out=points[some, :width])
            points[start + zero, :2] = parking(first_row + start + zero, query)

        (threads or Threads(1)).run(normalise, n, max(1, _BATCH_VALUES // width))
        return points

    def threshold(self, radius: float) -> float:
        if radius >= 2:
            return math.inf if math.isinf(radius) else _WHOLE_SPHERE
        return squared_radius(math.sqrt(2 * float(radius)))

    def distance(self, measured: Any) -> Any:
        out = (measured / 2).clip(None, 2)
        out[measured > _WHOLE_SPHERE] = math.inf
        return out


def parking(rows: np.ndarray, query: bool) -> np.ndarray:
    """Two coordinates for zero vectors: off the sphere, 4 apart, and exact in float32."""
    spots = 4.0 * np.column_stack([1 + rows % (1 << 22), rows >> 22])
    return -spots if query else spots


def _embed_sparse(rows: Any, first_row: int, query: bool) -> Any:
    sizes = np.diff(rows.indptr)
    points = rows.astype(np.float64)
    shifts = np.frexp(abs(points).max(axis=1).toarray().ravel())[1]
    points.data = np.ldexp(points.data, -np.repeat(shifts, sizes))
    length = np.sqrt(sparse_norms(points))
    zero = np.flatnonzero(length == 0)
    length[zero] = 1
    points.data /= np.repeat(length, sizes)
    points.resize(rows.shape[0], max(rows.shape[1], 2))
    cells = (np.repeat(zero, 2), np.tile([0, 1], len(zero)))
    parked = sparse.csr_array((parking(first_row + zero, query).ravel(), cells), points.shape)
    return (points + parked).astype(rows.dtype)


class Haversine(Metric):
    """The angle, in radians, between (latitude, longitude) rows given in radians."""

    embeds = True

    def check(self, X: Any, threads: Threads | None = None) -> Any:
        rows = as_points(X, threads)
        if rows.shape[1] != 2:
            raise ValueError(
                f"metric='haversine' needs 2 columns, but X has {rows.shape[1]}. "
                "Pass latitude and longitude, in radians."
            )
        return rows.toarray() if sparse.issparse(rows) else rows

    def embed(
        self, rows: Any, first_row: int = 0, *, query: bool = False, threads: Threads | None = None
    ) -> Any:
        # The pole as the rows' own type rounds it: in float32 that is a little above pi/2.
        beyond = np.abs(rows[:, 0]) > rows.dtype.type(math.pi / 2)
        if beyond.any():
            row = int(beyond.argmax())
            raise ValueError(
                f"Row {first_row + row} has latitude {rows[row, 0]:g}, beyond pi/2: "
                "metric='haversine' takes (latitude, longitude) in radians, not degrees. Pass "
                "np.radians(X), and eps as the distance over the Earth's radius (6371 km)."
            )
        points = np.empty((len(rows), 3))  # float32 would blur positions by half a metre

        def place(part: slice) -> None:
            latitude, longitude = rows[part].T.astype(np.float64, order="C")
            ring = np.cos(latitude)
            points[part, 0] = ring * np.cos(longitude)
            points[part, 1] = ring * np.sin(longitude)
            points[part, 2] = np.sin(latitude)

        (threads or Threads(1)).run(place, len(rows), _BATCH_VALUES)
        return points

    def threshold(self, radius: float) -> float:
        return _WHOLE_SPHERE if radius >= math.pi else squared_radius(2 * math.sin(radius / 2))

    def distance(self, measured: Any) -> Any:
        out = 2 * np.arcsin((np.sqrt(measured) / 2).clip(None, 1))
        out[measured == math.inf] = math.inf
        return out


class _Unsquared(Metric):
    def threshold(self, radius: float) -> float:
        return float(radius)

    def distance(self, measured: Any) -> Any:
        return measured


class Precomputed(_Unsquared):
    """X is the matrix of distances."""

    euclidean, precomputed = False, True

    def check(self, X: Any, threads: Threads | None = None) -> Any:
        matrix = as_points(X, threads, allow_inf=True)
        if matrix.min() < 0:
            row = int((matrix < 0).nonzero()[0][0])
            raise ValueError(
                f"Negative values in data: row {row} of the precomputed matrix holds a negative "
                "distance. Pass distances, not similarities, and clip rounding errors at 0."
            )
        return matrix

    def suited(self, X: Any, rows: Any, fitted: Any = None) -> Metric:
        # Small integers are held as float32 too, but exactly.
        return _Rounded() if rows.dtype == own_type(X) == np.float32 else self

    def embed(
        self, rows: Any, first_row: int = 0, *, query: bool = False, threads: Threads | None = None
    ) -> Any:
        if not query and rows.shape[0] != rows.shape[1]:
            raise ValueError(
                f"metric='precomputed' needs a square matrix of distances, but X has shape "
                f"{rows.shape}. Pass the distances between all rows, or name the metric instead."
            )
        return rows


class _Rounded(Precomputed):
    """A float32 matrix. A radius is rounded as its entries were, so that eps itself is inside."""

    def threshold(self, radius: float) -> float:
        with np.errstate(over="ignore"):
            rounded = float(np.float32(radius))
        return rounded if 0 < rounded < math.inf else float(radius)

    def score(self, measured: Any, eps: float) -> Any:
        return measured / self.threshold(eps)


class _Squared(_Unsquared):
    """sqeuclidean, which is what the Euclidean engine measures."""


class _Bits(Metric):
    """Hamming on rows of 0 and 1, where d² counts the columns that differ."""

    def __init__(self, width: int) -> None:
        self._width = width

    def threshold(self, radius: float) -> float:
        if radius >= 1:
            return math.inf if math.isinf(radius) else self._width + 0.5
        # Halfway to the next count, so that no filter is ever in doubt.
        return np.count_nonzero(np.arange(self._width + 1) / self._width <= radius) - 0.5

    def distance(self, measured: Any) -> Any:
        return measured / self._width


def _holds_bits(rows: Any) -> bool:
    values = rows.data if sparse.issparse(rows) else rows.reshape(-1)
    parts = (values[at : at + _BATCH_VALUES] for at in range(0, len(values), _BATCH_VALUES))
    return all(((part == 0) | (part == 1)).all() for part in parts)


class Tabled(_Unsquared):
    """Any other scikit-learn metric, or a callable."""

    euclidean = False
    algorithm = "brute"
    """scikit-learn's, which says where a callable is taken to obey the triangle inequality."""
    own_type = False
    """Whether a callable gets the caller's type. In a pickle of release 0.1 it gets float64."""

    def __init__(self, metric: Any, options: dict[str, Any], algorithm: str = "brute") -> None:
        self.metric = metric
        self.options = options
        self.algorithm = algorithm
        self.own_type = True

    @property
    def name(self) -> str:
        """Empty for a callable."""
        return "" if callable(self.metric) else str(self.metric)

    def is_triangular(self, width: int) -> bool:
        """Whether it, or for a name some rising function of it, obeys the triangle inequality."""
        if self.name:
            return self.name not in ("nan_euclidean", "yule")
        return width <= TREE_COLUMNS if self.algorithm == "auto" else self.algorithm != "brute"

    def is_costly(self, width: int) -> bool:
        """Whether it pays to measure only chosen pairs of a table."""
        if self.name == "minkowski":
            return self.options["p"] not in (1, 2, math.inf)
        return not self.name or (self.name == "mahalanobis" and width > 5)

    def check(self, X: Any, threads: Threads | None = None) -> Any:
        """Also fixes, from the first data seen, what SciPy would estimate anew for each batch."""
        if not self.name and self.own_type:
            return self._for_callable(as_given(X))
        rows = as_points(X, threads, allow_nan=self.metric == "nan_euclidean")
        if self.metric == "seuclidean":
            self.options["V"] = _variances(rows, self.options.get("V"))
        if self.metric == "mahalanobis" and "VI" not in self.options:
            spread = self.options.pop("V", None)
            try:
                spread = np.cov(dense(rows).T) if spread is None else spread
                self.options["VI"] = np.linalg.inv(np.atleast_2d(spread))
            except np.linalg.LinAlgError as error:
                raise ValueError(
                    "metric='mahalanobis' needs a covariance that can be inverted. Drop constant "
                    "and dependent columns from X."
                ) from error
        return rows

    def _for_callable(self, rows: Any) -> Any:
        function, few = partial(self.metric, **self.options), callables.probe(rows)
        if rows.dtype.kind != "f" and callables.needs_floats(function, few):
            with suppress(Exception):  # unless it fails on floats too, or they cannot hold these
                callables.is_symmetric(function, floats := few.astype(np.float64))
                rows, few = as_points(rows).astype(np.float64, copy=False), floats
        if not callables.is_symmetric(function, few):
            self.announce(
                "The metric is not symmetric, and a pair of rows is measured in either order. Make "
                "it symmetric, or pass the matrix of its distances with metric='precomputed'."
            )
        return rows

    def suited(self, X: Any, rows: Any, fitted: Any = None) -> Metric:
        if self.name == "sqeuclidean" and not self.options:
            return _Squared()
        sides = (rows,) if fitted is None else (rows, fitted)
        if self.name == "hamming" and not self.options:
            return _Bits(rows.shape[1]) if all(_holds_bits(to_host(s)) for s in sides) else self
        return self

    def table(self, a: Any, b: Any, skip: np.ndarray | None = None) -> np.ndarray:
        """The distances between two batches of rows; infinite where `skip` is set."""
        if self.name and (
            skip is None or not self.is_costly(a.shape[1]) or 2 * skip.sum() < skip.size
        ):
            table = formulas.table(self.name, self.options, a, b)
            if skip is not None:
                table[skip] = np.inf
            return table
        table = np.full((a.shape[0], b.shape[0]), np.inf)
        wanted = np.ones(table.shape, bool) if skip is None else ~skip
        i, j = np.divmod(np.flatnonzero(wanted), b.shape[0])
        table[i, j] = self.paired(a, i, b, j)
        return table

    def paired(self, a: Any, i: np.ndarray, b: Any, j: np.ndarray) -> np.ndarray:
        """The distances between `a[i]` and `b[j]`, under a Minkowski metric or a costly one."""
        if self.name:
            return formulas.of_differences(self.name, self.options, a, i, b, j)
        if self.own_type:
            a, b = (rows.astype(np.result_type(a.dtype, b.dtype), copy=False) for rows in (a, b))
        else:
            a, b = (formulas.compact(x) if sparse.issparse(x) else dense(x) for x in (a, b))
        return callables.call(partial(self.metric, **self.options), a, i, b, j)

    def settle(self, table: np.ndarray) -> None:
        """Make each NaN of `table` infinitely far, which is scikit-learn's reading, and say so."""
        if np.isnan(table.min()):
            table[np.isnan(table)] = np.inf
            name = getattr(self.metric, "__name__", self.metric)
            cause = _UNDEFINED.get(str(name), "")
            self.announce(
                f"The metric {name!r} gives NaN for some pairs of rows{cause}, and they are taken "
                "to be infinitely far apart. Drop such rows, or use a metric that is defined there."
            )

    def announce(self, message: str) -> None:
        warn(message, RuntimeWarning)


_UNDEFINED = {
    "correlation": " (where one is constant)",
    "dice": " (where both are all zero)",
    "mahalanobis": " (the covariance is singular, or VI is not positive definite)",
    "nan_euclidean": " (where no column is present in both)",
    "sokalsneath": " (where both are all zero)",
}


def _variances(rows: Any, given: Any) -> np.ndarray:
    """seuclidean's V. A constant column is left unscaled, as `StandardScaler` leaves it."""
    if given is None:
        rows = dense(rows)
        given = np.ones(rows.shape[1])
        if (varies := np.ptp(rows, axis=0) > 0).any():
            given[varies] = np.var(rows, axis=0, ddof=1)[varies]
    variances = np.asarray(given, np.float64)
    if not (variances > 0).all():
        column = int((variances > 0).argmin())
        raise ValueError(
            f"metric='seuclidean' divides by the variance V, which is {variances.flat[column]:g} "
            f"for column {column}. Drop that column if it is constant, or give it a V of 1."
        )
    return variances


_BUILT_IN = {
    "euclidean": Metric,
    "l2": Metric,
    "cosine": Cosine,
    "haversine": Haversine,
    "precomputed": Precomputed,
}
_TABLED = (
    *("braycurtis", "canberra", "chebyshev", "cityblock", "correlation", "dice", "hamming"),
    *("jaccard", "l1", "mahalanobis", "manhattan", "minkowski", "nan_euclidean"),
    *("rogerstanimoto", "russellrao", "seuclidean", "sokalsneath", "sqeuclidean", "yule"),
)
# Names that some releases of scikit-learn know and SciPy does not.
_ALIASES = {
    "infinity": "chebyshev",
    "matching": "hamming",
    "p": "minkowski",
    "sokalmichener": "rogerstanimoto",
}


def resolve(
    metric: Any,
    options: dict[str, Any] | None = None,
    p: float | None = None,
    algorithm: str = "brute",
) -> Metric:
    """The `Metric` for scikit-learn's `metric`, `metric_params`, `p` and `algorithm`."""
    options = dict(options or {})
    if callable(metric):
        return Tabled(metric, options, algorithm)
    metric = _ALIASES.get(metric, metric)
    if metric == "minkowski":
        options.setdefault("p", 2 if p is None else p)
        if options["p"] == 2 and options.get("w") is None:
            return Metric()
    if metric in _BUILT_IN:
        if options.keys() - {"p"}:
            raise ValueError(f"metric={metric!r} takes no metric_params. Leave them out.")
        return _BUILT_IN[metric]()
    if metric not in _TABLED:
        names = ", ".join(sorted([*_BUILT_IN, *_TABLED]))
        raise ValueError(f"metric={metric!r} is not known: use a callable or one of {names}.")
    return Tabled(metric, options)
