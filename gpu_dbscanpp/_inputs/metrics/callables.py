"""A metric that the caller wrote: calling it, and trying it on a few rows first."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from gpu_dbscanpp._inputs.rows import Matrix

MetricFunction = Callable[..., Any]

_ARITHMETIC = (np.add, np.subtract, np.multiply, np.matmul, np.square, np.power, np.absolute)


def call(
    function: MetricFunction, a: Matrix, i: np.ndarray, b: Matrix, j: np.ndarray
) -> np.ndarray:
    """The distances between `a[i]` and `b[j]`, where `a` and `b` are short."""
    ours, theirs = (
        [rows[[at]] for at in range(rows.shape[0])] if sparse.issparse(rows) else list(rows)
        for rows in (a, b)
    )
    found = list(
        map(function, map(ours.__getitem__, i.tolist()), map(theirs.__getitem__, j.tolist()))
    )
    try:
        return np.array(found, np.float64).reshape(len(i))
    except ValueError:  # numbers, mixed with arrays of one number
        return np.array([np.asarray(value).item() for value in found], np.float64)


def probe(rows: Matrix) -> Matrix:
    """A few of `rows`, with those that hold the least and the greatest value."""
    n, width = rows.shape
    spread = np.linspace(0, n - 1, 6).astype(np.int64)
    return rows[np.unique([*spread, rows.argmin() // width, rows.argmax() // width])]


def is_symmetric(function: MetricFunction, rows: Matrix) -> bool:
    n = rows.shape[0]
    table, (i, j) = np.zeros((n, n)), np.nonzero(1 - np.eye(n))
    table[i, j] = call(function, rows, i, rows, j)
    rounding = 1e-6 * abs(table[np.isfinite(table)]).max()
    return np.allclose(table, table.T, 1e-4, rounding, equal_nan=True)


def needs_floats(function: MetricFunction, rows: Matrix) -> bool:
    """Whether `function` does arithmetic that these integer or boolean rows cannot hold.

    `abs(a - b).sum()` is right on bytes that were made floats, and silently wrong on the bytes.
    Where the function hides the wrap from NumPy's hooks, it still shows as a loss of symmetry.
    """
    try:
        with np.errstate(over="raise"):
            return not is_symmetric(
                function, rows if sparse.issparse(rows) else rows.view(_CheckedArray)
            )
    except Exception:  # also where it subtracts booleans, or was compiled for floats alone
        return True


class _CheckedArray(np.ndarray):
    """An array whose integer arithmetic raises where it would wrap, as that of scalars can."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        inputs, options = _plain(inputs), {name: _plain(value) for name, value in options.items()}
        checked = ufunc in _ARITHMETIC and method == "__call__"
        exact = ufunc(*(np.asarray(x, np.float64) for x in inputs)) if checked else 0
        result = getattr(ufunc, method)(*inputs, **options)
        if checked and result.dtype.kind in "biu" and not np.allclose(result, exact):
            raise FloatingPointError
        return result.view(_CheckedArray) if isinstance(result, np.ndarray) else result


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return np.asarray(value) if isinstance(value, _CheckedArray) else value
