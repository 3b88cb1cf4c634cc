"""Recognise the fitted rows among the rows that `predict` is given.

A fit puts each row at distance 0 from itself. A search for the nearest fitted row need not: a
graph may store no diagonal, and a formula may give more than 0 or NaN, or 0 for another row too.
"""

from collections.abc import Mapping

import numpy as np

from gpu_dbscanpp._cells.sampling import mixed
from gpu_dbscanpp._hierarchy.checks import is_symmetric
from gpu_dbscanpp._hierarchy.fitting import Hierarchy
from gpu_dbscanpp._hierarchy.model import Model
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.rows import Matrix

HASHES = "hashes"
"""Which of a model's arrays stands for the rows of a precomputed matrix, which are not kept."""
_BATCH_VALUES = 1 << 15


def hashes_to_keep(data: Data, hierarchy: Hierarchy) -> dict[str, np.ndarray]:
    if not data.metric.precomputed:
        return {}
    hashes = _hashes(data.rows, np.inf)
    return {HASHES: hashes if hierarchy.distinct is None else hashes[hierarchy.distinct]}


def places_in_order(hierarchy: Hierarchy, n: int, unfit: np.ndarray | None) -> np.ndarray:
    """The places that n finite queries would have if they were all the fitted rows, in order."""
    places = hierarchy.places
    size = len(hierarchy.core_distances if places is None else places)
    if size != (n if unfit is None else len(unfit)):
        return np.full(n, -1)
    places = np.arange(size) if places is None else places
    return places if unfit is None else places[unfit == 0]


def find(
    queries: Data, model: Model, arrays: Mapping[str, Matrix], preferred: np.ndarray
) -> np.ndarray:
    """For each query, the place of a distinct row that equals it, or -1.

    Of several it takes the `preferred` one, since copies of unequal weight can differ in label.
    """
    if queries.metric.euclidean:  # the search itself finds them
        return np.full(queries.n, -1)
    if not queries.metric.precomputed:
        dtype = np.result_type(queries.rows.dtype, model.rows.dtype)
        ours, theirs = (_hashes(rows, 0, dtype) for rows in (queries.rows, model.rows))
    elif HASHES in arrays:
        ours, theirs = _hashes(queries.rows, np.inf), arrays[HASHES]
    else:
        # A model of release 0.3 can tell only its whole matrix. That of other rows is not
        # symmetric, unless they are all equally far from everything.
        is_whole = preferred.max() >= 0 and is_symmetric(queries.rows)
        rows_differ = is_whole and np.ptp(_hashes(queries.rows, np.inf)) > 0
        return preferred if rows_differ else np.full(queries.n, -1)
    order = theirs.argsort(kind="stable")
    found = order[theirs[order].searchsorted(ours).clip(None, len(order) - 1)]
    found = np.where((preferred >= 0) & (theirs[preferred] == ours), preferred, found)
    return np.where(theirs[found] == ours, found, -1)


def _hashes(rows: Matrix, absent: float, dtype: np.dtype | None = None) -> np.ndarray:
    """64 bits for each row, the same whether it is dense or sparse, float32 or float64.

    `absent` is the value of an entry that a sparse matrix does not store. Model files hold these
    hashes, so the function must never change.
    """
    n, width = rows.shape
    wide = np.int64 if dtype is not None and dtype.kind in "iu" else np.float64
    columns = mixed(np.arange(1, width + 1, dtype=np.uint64))
    hashes = np.zeros(n, np.uint64)

    def terms(values: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        return mixed(values.astype(wide).view(np.uint64) ^ of_columns) * (values != absent)

    if not isinstance(rows, np.ndarray):
        for start in range(0, len(rows.data), _BATCH_VALUES):
            entries = np.arange(start, min(start + _BATCH_VALUES, len(rows.data)))
            owners = rows.indptr.searchsorted(entries.astype(rows.indptr.dtype), "right") - 1
            np.add.at(hashes, owners, terms(rows.data[entries], columns[rows.indices[entries]]))
    else:
        for start in range(0, n, step := _BATCH_VALUES // width + 1):
            hashes[start : start + step] = terms(rows[start : start + step], columns).sum(axis=1)
    return hashes
