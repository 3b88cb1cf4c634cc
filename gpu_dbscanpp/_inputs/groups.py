"""Many sets of rows as one fit: rows of different groups are never neighbours.

The Euclidean backends know nothing of groups. Each point gets one more coordinate: its group's
number times a step that is longer than the radius. Within a group that adds exactly 0 to d², and
between groups it alone exceeds the squared radius.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from itertools import count
from typing import Any

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.errors import RowError
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.rows import Matrix, largest_value

_STEP = 32
"""Radii between groups, at least: so far that a tree splits between groups before within one."""


def step_between(last: int, radius_sq: float, points: Matrix, extent: Callable[[], float]) -> Any:
    """The step for the groups from 0 to `last`, in the type that their points must have.

    `points` show only the width and the type. `extent` gives the range of all their coordinates.
    """
    radius, width = math.sqrt(radius_sq), points.shape[1]
    if radius > 1e6:  # perhaps meant as no limit; no two rows are farther apart than this
        radius = min(radius, extent() * math.sqrt(width))
    step = 2.0 ** math.frexp(max(_STEP * radius, 1e-15))[1]
    if last * step > largest_value(width + 1):
        raise ValueError(
            "X and eps are so large that the distances between groups would overflow float64. "
            "Divide both by the same factor."
        )
    is_exact_in_float32 = last <= 1 << 24 and max(last, 1) * step < 1e30
    return points.dtype.type(step) if is_exact_in_float32 else np.float64(step)


def with_column(points: Matrix, column: np.ndarray, threads: Threads) -> Matrix:
    """A copy of `points` with one more `column`, in the type of that."""
    if sparse.issparse(points):
        parts = [points, sparse.csr_array(column[:, None])]
        return sparse.csr_array(sparse.hstack(parts, "csr", column.dtype))
    n, width = points.shape
    wider = np.empty((n, width + 1), column.dtype)

    def fill(some: slice) -> None:
        wider[some, :-1], wider[some, -1] = points[some], column[some]

    threads.elementwise(fill, n, width + 1)
    return wider


def numbers_of(keys: Any, n: int) -> np.ndarray:
    """A number from 0 to below n for each row, the same where the keys are equal."""
    keys = to_host(keys)
    if np.ma.is_masked(keys):
        raise _missing(int(keys.mask.argmax()))
    if hasattr(keys, "to_numpy") or hasattr(keys, "__array__"):
        keys = keys.to_numpy() if hasattr(keys, "to_numpy") else np.asarray(keys)
    if isinstance(keys, str) or not (isinstance(keys, Sequence) or getattr(keys, "ndim", 0) == 1):
        raise ValueError(
            "groups must be a sequence with one key a row. To group by several columns, pass a "
            "list of tuples."
        )
    if len(keys) != n:
        raise ValueError(f"groups has {len(keys)} keys, but X has {n} rows. Pass one key a row.")
    if isinstance(keys, np.ndarray):
        if keys.dtype.kind in "iu" and int(keys.max()) - int(low := keys.min()) < n:
            return np.subtract(keys, low, dtype=np.int64, casting="unsafe")
        if keys.dtype.kind in "iufmM":
            if (keys != keys).any():
                raise _missing(int((keys != keys).argmax()))
            return np.unique(keys, return_inverse=True)[1]
        if keys.dtype.kind in "SU":  # a Python string is costly, so make one for each run of a key
            heads = np.r_[True, keys[1:] != keys[:-1]]
            return _hashed(keys[heads].tolist())[heads.cumsum() - 1]
        keys = keys.tolist()
    return _hashed(keys)


def _hashed(keys: Sequence[Hashable]) -> np.ndarray:
    seen: dict[Hashable, int] = defaultdict(count().__next__)
    try:
        numbers = np.fromiter(map(seen.__getitem__, keys), np.int64, len(keys))
    except TypeError as error:
        raise ValueError(
            f"A key of groups is not hashable ({error}). Use numbers, text or tuples."
        ) from error
    for key, number in seen.items():
        if _is_missing(key):
            raise _missing(int((numbers == number).argmax()))
    return numbers


def _is_missing(key: object) -> bool:
    """NaN, NaT and pandas's NA, which equal nothing, and None."""
    if isinstance(key, tuple):
        return any(map(_is_missing, key))
    same = key == key
    return key is None or not (isinstance(same, bool | np.bool_) and same)


def _missing(row: int) -> RowError:
    return RowError(
        "groups has a missing key at row {row}. Drop such rows, or give them a key.", row
    )
