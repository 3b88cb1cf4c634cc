"""Turn whatever the caller has into points, or say what is wrong with it."""

import math
import sys
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.errors import RowError
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs import frames
from gpu_dbscanpp._inputs.device import as_cupy, is_device_frame, to_host, upload

Matrix: TypeAlias = np.ndarray | sparse.csr_array
"""Checked rows: C-contiguous, or in canonical CSR format."""

_EXACT_INTEGERS = 2.0**53


def as_points(
    X: Any,
    threads: Threads | None = None,
    *,
    allow_nan: bool = False,
    allow_inf: bool = False,
    allow_rounding: bool = False,
) -> Matrix:
    """`X` as a C-contiguous float32 or float64 array, or a canonical CSR array.

    The result shares memory with `X` where it can, so it must never be written to. A device array
    is copied to the host.
    """
    X, threads = frames.unpack_vectors(to_host(X)), threads or Threads(1)
    points = as_floats(X, threads)
    values = points if isinstance(points, np.ndarray) else points.data
    if values.size == 0:
        return points

    low, high = _extremes(values.reshape(-1), threads)
    limit = largest_value(points.shape[1])
    if not -limit <= low <= high <= limit:
        _refuse_values(points, limit, allow_nan, allow_inf)
    rounded = points.dtype == np.float64 and max(-low, high) >= _EXACT_INTEGERS
    if rounded and not (allow_rounding and own_type(X).kind in "iu"):
        _refuse_rounded_integers(X, points)
    return points


def as_floats(X: Any, threads: Threads | None = None) -> Matrix:
    """`as_points`, with no look at the values."""
    if not sparse.issparse(X := frames.unpack_vectors(to_host(X))):
        return _as_dense(X, threads or Threads(1))
    _check_shape(X.shape)
    return _as_csr(X)


def as_given(X: Any) -> Matrix:
    """`X`, checked as by `as_points`, in its own type. A 64-bit hash need not fit a float."""
    X = frames.unpack_vectors(to_host(X))
    points, dtype = as_points(X, allow_rounding=True), own_type(X)
    if sparse.issparse(X):
        return own_class(X)(X, dtype=dtype)
    if dtype == points.dtype:
        return points
    return np.require(X.to_numpy() if hasattr(X, "columns") else X, dtype, ["C", "A", "E"])


def dense(rows: Matrix) -> np.ndarray:
    """`rows` as a dense float64 array, which may share their memory."""
    return (rows if isinstance(rows, np.ndarray) else rows.toarray()).astype(np.float64, copy=False)


def dense_distances(matrix: sparse.csr_array) -> np.ndarray:
    """A sparse matrix of distances as a float64 array, with infinity where it stores nothing."""
    table, stored = np.full(matrix.shape, np.inf), sparse.coo_array(matrix)
    table[stored.row, stored.col] = stored.data
    return table


def own_class(X: object) -> type:
    """The CSR class whose operators are those of the sparse `X`."""
    return sparse.csr_matrix if isinstance(X, sparse.spmatrix) else sparse.csr_array


def own_type(X: Any) -> np.dtype:
    """The type of the values of `X`, which `as_points` has accepted; float64 for objects."""
    if frames.is_frame(X):
        X = to_host(X.head(1)).to_numpy()
    elif not isinstance(getattr(X, "dtype", None), np.dtype):
        X = np.asarray(to_host(X))
    return np.dtype(np.float64) if X.dtype.kind == "O" else X.dtype.newbyteorder("=")


def as_device_points(X: Any) -> Array:
    """`as_points` for an array or a frame on a GPU, which stays there if it holds plain numbers."""
    if is_device_frame(X):
        kinds = {getattr(dtype, "kind", "O") for dtype in X.dtypes}
        try:
            array = X.to_cupy() if kinds <= set("biuf") and 0 not in X.shape else None
        except ValueError:  # a missing value
            array = None
        if array is None:
            return as_points(X)
    else:
        array = as_cupy(X)
        kinds = {array.dtype.kind}
    dtype = _float_type(array.dtype)
    _check_shape(array.shape)
    points = upload(array, dtype)
    limit = _EXACT_INTEGERS - 1 if kinds & set("iu") else largest_value(array.shape[1])
    if not -limit <= float(points.min()) <= float(points.max()) <= limit:
        as_points(X)  # raises the error that names the value at fault, if there is one
    return points


def _extremes(values: np.ndarray, threads: Threads) -> tuple[float, float]:
    """The least and the greatest value, or NaN, in batches that stay in the cache."""
    ends: list[float] = []
    threads.run(lambda at: ends.extend((values[at].min(), values[at].max())), len(values), 1 << 17)
    return float(np.min(ends)), float(np.max(ends))


def largest_value(width: int) -> float:
    """The limit on coordinates, low enough that a few squared distances can be added."""
    return math.sqrt(sys.float_info.max / (64 * width))


def _float_type(dtype: np.dtype) -> type:
    """float32 where it holds every value of `dtype`, else float64."""
    if dtype.kind == "c":
        raise ValueError(
            "Complex data not supported: X is complex. Pass its real and imaginary parts as "
            "separate columns."
        )
    if dtype.kind in "mM":
        raise frames.temporal_error("X")
    if dtype.kind not in "biufO":
        raise ValueError(f"X holds {dtype} values, not numbers. Convert them with astype(float).")
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def _check_shape(shape: tuple[int, ...]) -> None:
    if shape == (0,) or (len(shape) == 2 and shape[0] == 0):
        raise ValueError(f"X has 0 sample(s) (shape={shape}). Pass at least one row.")
    if len(shape) != 2:
        raise ValueError(
            f"X must be 2-D, one row for each point, but its shape is {shape}. Reshape your data: "
            "X.reshape(-1, 1) for one value a point, or X.reshape(1, -1) for a single point."
        )
    if shape[1] == 0:
        raise ValueError(
            f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required. "
            "Pass at least one column."
        )


def _as_csr(X: Any) -> sparse.csr_array:
    points = sparse.csr_array(X, dtype=_float_type(X.dtype))
    if not points.has_canonical_format:
        points = points.copy()
        points.sum_duplicates()
    return points


def _as_dense(X: Any, threads: Threads) -> np.ndarray:
    if frames.is_frame(X):
        X = frames.values(X)
    elif np.ma.is_masked(X):
        raise RowError(
            "X has a masked value in row {row}. Drop or fill such rows.", np.argwhere(X.mask)[0][0]
        )
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError("The rows of X differ in length. Give each the same columns.") from error
    dtype = _float_type(array.dtype)
    _check_shape(array.shape)
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned:
        return array
    points: np.ndarray = np.empty(array.shape, dtype)

    def convert(part: slice) -> None:
        with np.errstate(over="ignore"):
            points[part] = array[part]

    try:
        threads.elementwise(convert, *array.shape)
        return points
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"X holds a value that is not a usable number ({error}). Drop or convert its column."
        ) from error


def _refuse_values(points: Matrix, limit: float, allow_nan: bool, allow_inf: bool) -> None:
    values = points.reshape(-1) if isinstance(points, np.ndarray) else points.data
    for start in range(0, len(values), 1 << 20):
        part = values[start : start + (1 << 20)]
        bad = ~(np.abs(part) <= np.float64(limit))
        if allow_nan:
            bad &= ~np.isnan(part)
        if allow_inf:
            bad &= np.isnan(part)
        if bad.any():
            at = start + int(bad.argmax())
            if not isinstance(points, np.ndarray):
                row = int(np.searchsorted(points.indptr, at, side="right")) - 1
                raise value_error(float(values[at]), row, int(points.indices[at]))
            raise value_error(float(values[at]), *divmod(at, points.shape[1]))


def value_error(value: float, row: int, column: int) -> RowError:
    """The error for a value that is NaN, infinite or too large."""
    where = f"row {{row}}, column {column}"
    if math.isnan(value):
        return RowError(f"X contains NaN at {where}. Drop such rows or fill the values in.", row)
    if math.isinf(value):
        return RowError(f"X contains infinity at {where}. Drop such rows or clip the values.", row)
    return RowError(
        f"X holds {value:g} at {where}, so large that squared distances would overflow float64. "
        "Divide X and eps by the same factor, or drop the row if the value marks missing data.",
        row,
    )


def _refuse_rounded_integers(X: Any, points: Matrix) -> None:
    """Raise if an integer of `X` changed on its way to float64, as nanosecond timestamps do."""
    if getattr(getattr(X, "dtype", None), "kind", "") == "f":
        return
    if sparse.issparse(X):
        stored = X.tocoo()
        cells = zip(stored.row, stored.col, stored.data.tolist(), strict=True)
    else:
        rows, columns = np.nonzero(np.abs(points) >= _EXACT_INTEGERS)
        if hasattr(X, "columns"):
            source = {c: frames.column_at(X, int(c)).to_list() for c in np.unique(columns)}
        else:
            source = dict(enumerate(np.asarray(X, None if hasattr(X, "dtype") else object).T))
        cells = zip(rows, columns, (source[c][r] for r, c in zip(rows, columns, strict=True)))  # noqa: B905
    for row, column, value in cells:
        if isinstance(value, Integral) and int(float(value)) != int(value):
            raise RowError(
                f"X holds the integer {value} at row {{row}}, column {column}, which float64 "
                "cannot store exactly, so distances would be wrong. Subtract the column's minimum, "
                "or divide it down to a coarser unit (and eps with it), before clustering.",
                row,
            )
