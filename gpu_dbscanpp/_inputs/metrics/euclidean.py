"""Metrics that run on the Euclidean search of every backend.

Each maps rows to points, and a radius to a threshold on the squared distance d² between points.
Cosine and haversine map rows to unit vectors, and the radius to a chord.
"""

import math
import sys

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.distance import sparse_norms, squared_distances, squared_radius
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.rows import Matrix, as_points

_WHOLE_SPHERE = 5.0
"""A d² above any between unit vectors (4) and below any to the point of a zero vector (9)."""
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
    distance_power = 2
    """What the index measures grows with this power of the distance."""
    precomputed = False
    """Whether the rows are a matrix of distances."""

    @property
    def takes_device_rows(self) -> bool:
        """Whether rows on a GPU may stay there, at least until `specialise` has seen them."""
        return self.euclidean and (self.normalises or not self.embeds)

    @property
    def wraps(self) -> bool:
        """Whether the distance depends only on the steps along the columns, as a box needs."""
        return self.euclidean and not self.embeds

    def point_width(self, columns: int) -> int:
        """The columns of a point, for rows of this many."""
        return columns

    @property
    def estimates(self) -> bool:
        """Whether `check` may estimate options from the rows, which must then be all of them."""
        return False

    def check(self, X: object, threads: Threads | None = None) -> Matrix:
        """The caller's rows as a validated array, in the caller's coordinates."""
        return as_points(X, threads)

    def specialise(self, X: object, rows: Matrix, fitted: Matrix | None = None) -> "Metric":
        """The form of this metric to search the checked `rows` of `X` with. No model stores it.

        `fitted` are the rows of a model, if these are queries to it.
        """
        return self

    def embed(
        self,
        rows: Matrix,
        first_row: int = 0,
        *,
        query: bool = False,
        threads: Threads | None = None,
    ) -> Matrix:
        """Checked rows as the points to index.

        `first_row` is the number of the first of them in the whole data. A `query` is a new row,
        which is not any row of the fitted data.
        """
        return rows

    def threshold(self, radius: float) -> float:
        """The largest value that the index may measure between rows within `radius`."""
        return squared_radius(radius)

    def coordinate_radius(self, radius: float) -> float | np.ndarray:
        """How far `radius` reaches along each column; infinite if that is no fixed length."""
        fixed = self.euclidean and not self.normalises
        return math.sqrt(self.threshold(radius)) if fixed else math.inf

    def distance(self, measured: np.ndarray) -> np.ndarray:
        """What the index measured, in the unit of eps."""
        return np.sqrt(measured)

    def stretched(self, measured: np.ndarray, factor: float) -> np.ndarray:
        """What the index would measure at `factor` times the distance, for HDBSCAN's `alpha`."""
        with np.errstate(over="ignore"):
            out = measured * factor**self.distance_power
        overflows = np.count_nonzero(out == math.inf) > np.count_nonzero(measured == math.inf)
        underflows = np.count_nonzero(out == 0) > np.count_nonzero(measured < sys.float_info.min)
        if overflows or underflows:
            raise ValueError(
                "alpha takes the distances of X beyond the range of float64. Set it nearer to 1, "
                "or rescale X."
            )
        return out

    def score(self, measured: np.ndarray, eps: float) -> np.ndarray:
        """What the index measured, over `eps`."""
        return self.distance(measured) / float(eps)


class Cosine(Metric):
    """1 - cos(angle). A zero vector has no direction, so it is near only itself."""

    embeds = normalises = True
    distance_power = 1

    def point_width(self, columns: int) -> int:
        return max(columns, 2)

    def embed(
        self,
        rows: Matrix,
        first_row: int = 0,
        *,
        query: bool = False,
        threads: Threads | None = None,
    ) -> Matrix:
        if sparse.issparse(rows):
            return _embed_sparse(rows, first_row, query)
        n, width = rows.shape
        points = np.zeros((n, max(width, 2)), rows.dtype)

        def normalise(some: slice) -> None:
            start, batch = some.start, rows[some].astype(np.float64)
            if rows.dtype == np.float64:  # float32's squares cannot underflow in float64
                # A power of two changes no digit, and keeps tiny vectors from underflowing.
                batch = np.ldexp(batch, -np.frexp(np.abs(batch).max(axis=1, keepdims=True))[1])
            length = np.sqrt(squared_distances(batch, np.zeros(width)))
            zero = np.flatnonzero(length == 0)
            length[zero] = 1
            np.divide(batch, length[:, None], out=points[some, :width])
            points[start + zero, :2] = _zero_vector_points(first_row + start + zero, query)

        (threads or Threads(1)).run(normalise, n, max(1, _BATCH_VALUES // width))
        return points

    def threshold(self, radius: float) -> float:
        if radius >= 2:
            return math.inf if math.isinf(radius) else _WHOLE_SPHERE
        return squared_radius(math.sqrt(2 * float(radius)))

    def distance(self, measured: np.ndarray) -> np.ndarray:
        out = (measured / 2).clip(None, 2)
        out[measured > _WHOLE_SPHERE] = math.inf
        return out


def _zero_vector_points(rows: np.ndarray, query: bool) -> np.ndarray:
    """Two coordinates for zero vectors: off the sphere, 4 apart, and exact in float32."""
    spots = 4.0 * np.column_stack([1 + rows % (1 << 22), rows >> 22])
    return -spots if query else spots


def _embed_sparse(rows: sparse.csr_array, first_row: int, query: bool) -> Matrix:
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
    zeros = sparse.csr_array(
        (_zero_vector_points(first_row + zero, query).ravel(), cells), points.shape
    )
    return (points + zeros).astype(rows.dtype)


class Haversine(Metric):
    """The angle, in radians, between (latitude, longitude) rows given in radians."""

    embeds = True
    max_latitude = math.pi / 2
    """A larger one is refused, since the rows are then probably degrees."""

    def point_width(self, columns: int) -> int:
        return 3

    def check(self, X: object, threads: Threads | None = None) -> Matrix:
        rows = as_points(X, threads)
        if rows.shape[1] != 2:
            raise ValueError(
                f"metric='haversine' needs 2 columns, but X has {rows.shape[1]}. "
                "Pass latitude and longitude, in radians."
            )
        return rows if isinstance(rows, np.ndarray) else rows.toarray()

    def embed(
        self,
        rows: Matrix,
        first_row: int = 0,
        *,
        query: bool = False,
        threads: Threads | None = None,
    ) -> Matrix:
        # The pole as the rows' own type rounds it: in float32 that is a little above pi/2.
        beyond = np.abs(rows[:, 0]) > rows.dtype.type(self.max_latitude)
        if beyond.any():
            row = int(beyond.argmax())
            raise ValueError(
                f"Row {first_row + row} has latitude {rows[row, 0]:g}, beyond pi/2: "
                "metric='haversine' takes (latitude, longitude) in radians, not degrees. Pass "
                "np.radians(X), and eps as the distance over the Earth's radius (6371 km)."
            )
        points = np.empty((len(rows), 3))  # float32 would blur positions by half a metre

        def place(batch: slice) -> None:
            latitude, longitude = rows[batch].T.astype(np.float64, order="C")
            ring = np.cos(latitude)
            points[batch, 0] = ring * np.cos(longitude)
            points[batch, 1] = ring * np.sin(longitude)
            points[batch, 2] = np.sin(latitude)

        (threads or Threads(1)).run(place, len(rows), _BATCH_VALUES)
        return points

    def rows_towards(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of `embed`, for vectors of any length. Longitudes are from -pi to pi."""
        x, y, z = vectors.T
        return np.arctan2([z, y], [np.hypot(x, y), x]).T

    def threshold(self, radius: float) -> float:
        return _WHOLE_SPHERE if radius >= math.pi else squared_radius(2 * math.sin(radius / 2))

    def distance(self, measured: np.ndarray) -> np.ndarray:
        out = 2 * np.arcsin((np.sqrt(measured) / 2).clip(None, 1))
        out[measured == math.inf] = math.inf
        return out

    def stretched(self, measured: np.ndarray, factor: float) -> np.ndarray:
        """An angle beyond pi has no chord. It gets 2·angle/pi, which keeps the order."""
        angles = np.where(measured > 4, np.sqrt(measured) * (math.pi / 2), self.distance(measured))
        angles *= factor
        chords = 2 * np.sin(angles.clip(None, math.pi) / 2)
        return np.square(np.where(angles > math.pi, angles * (2 / math.pi), chords))


class Unsquared(Metric):
    """The index measures in the unit of eps. As it stands, that is "sqeuclidean"."""

    distance_power = 1

    def threshold(self, radius: float) -> float:
        return float(radius)

    def distance(self, measured: np.ndarray) -> np.ndarray:
        return measured


class BinaryHamming(Metric):
    """Hamming on rows of 0 and 1, where d² counts the columns that differ."""

    distance_power = 1

    def __init__(self, width: int) -> None:
        self._width = width

    def threshold(self, radius: float) -> float:
        if radius >= 1:
            return math.inf if math.isinf(radius) else self._width + 0.5
        # Halfway to the next count, so that no pair falls within a filter's error bound.
        return int(np.count_nonzero(np.arange(self._width + 1) / self._width <= radius)) - 0.5

    def distance(self, measured: np.ndarray) -> np.ndarray:
        return measured / self._width
