"""The distances between two batches of rows under a named metric."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

MANHATTAN = ("cityblock", "l1", "manhattan")


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """above / below, where 0 / 0 is 0."""
    below[below == 0] = 1
    return above / below


def _yule(both: Any, ours: Any, theirs: Any, width: int) -> np.ndarray:
    discord = (ours - both) * (theirs - both)
    return _ratio(2 * discord, both * (width - ours - theirs + both) + discord)


# Of the counts of columns that are non-zero in both rows (c) and in each (a, b), out of w. These
# are whole numbers, so the one division gives SciPy's result to the bit.
_BOOLEAN: dict[str, Callable[..., np.ndarray]] = {
    "dice": lambda c, a, b, w: (a + b - 2 * c) / (a + b),
    "jaccard": lambda c, a, b, w: _ratio((either := a + b - c) - c, either),
    "rogerstanimoto": lambda c, a, b, w: 2 * (one := a + b - 2 * c) / (w + one),
    "russellrao": lambda c, a, b, w: (w - c) / w,
    "sokalsneath": lambda c, a, b, w: (twice := 2 * a + 2 * b - 4 * c) / (twice + c),
    "yule": _yule,
}


def table(name: str, options: dict[str, Any], a: Any, b: Any) -> np.ndarray:
    """A new float64 array, with a row for each row of `a`."""
    if name in _BOOLEAN and not options:
        return _boolean(name, a, b)
    if name in MANHATTAN and sparse.issparse(a) and not options:
        from sklearn.metrics.pairwise import manhattan_distances

        return manhattan_distances(compact(a), compact(b))
    a, b = dense(a), dense(b)
    if name == "nan_euclidean":
        from sklearn.metrics.pairwise import nan_euclidean_distances

        return nan_euclidean_distances(a, b, **options)
    if name == "braycurtis":  # scikit-learn's; with negative values, SciPy's is another function
        return _ratio(cdist(a, b, "cityblock"), abs(a).sum(axis=1)[:, None] + abs(b).sum(axis=1))
    if name in _BOOLEAN:
        a, b = a != 0, b != 0
    return cdist(a, b, "cityblock" if name in MANHATTAN else name, **options)


def of_differences(
    name: str, options: dict[str, Any], a: Any, i: np.ndarray, b: Any, j: np.ndarray
) -> np.ndarray:
    """What `table` gives for `a[i]` and `b[j]`, under a metric that depends on their difference."""
    out, origin = np.empty(len(i)), np.zeros((1, a.shape[1]))
    step = (1 << 17) // a.shape[1] + 1
    for start in range(0, len(i), step):
        part = slice(start, start + step)
        out[part] = table(name, options, origin, dense(b[j[part]]) - dense(a[i[part]]))[0]
    return out


def _boolean(name: str, a: Any, b: Any) -> np.ndarray:
    """By one product, which for sparse rows costs only as much as they have in common."""
    width = a.shape[1]
    a, b = ((rows != 0).astype(np.float32 if width <= 1 << 24 else np.float64) for rows in (a, b))
    ours, theirs = (np.asarray(rows.sum(axis=1), np.float64).ravel() for rows in (a, b))
    with np.errstate(invalid="ignore"):
        return _BOOLEAN[name](dense(a @ b.T), ours[:, None], theirs, width)


def compact(rows: Any) -> Any:
    """A float64 copy with the 32-bit indices that scikit-learn's sparse code needs."""
    parts = (
        rows.data.astype(np.float64),
        rows.indices.astype(np.int32),
        rows.indptr.astype(np.int32),
    )
    return sparse.csr_matrix(parts, rows.shape)


def dense(rows: Any) -> np.ndarray:
    return (rows.toarray() if sparse.issparse(rows) else rows).astype(np.float64, copy=False)
