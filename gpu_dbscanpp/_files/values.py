"""Columns of a binary file as columns of points."""

from collections.abc import Sequence

import numpy as np

from gpu_dbscanpp._files.cells import EXACT_INTEGERS
from gpu_dbscanpp._files.columns import Column, title

HEAD_ROWS = 500
"""The rows from which a column's role is judged."""


def float_type(dtypes: Sequence[np.dtype]) -> np.dtype:
    """float32 where it holds every value of these types, else float64."""
    narrow = all(np.can_cast(dtype, np.float32) for dtype in dtypes)
    return np.dtype(np.float32 if narrow else np.float64)


def store(
    out: np.ndarray | None, values: np.ndarray, first_row: int, columns: Sequence[Column], at: int
) -> None:
    """Copy `values` of column `at` into `out`, if there is one, or name the first bad row."""
    if values.dtype.kind == "f":
        bad = np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1))
        problem = (
            "is empty, NaN or infinite. Fill it in, drop the row, or leave it out of --columns."
        )
    else:
        wide = np.argwhere(np.abs(values.astype(np.float64)) >= EXACT_INTEGERS)
        bad = np.array([at[0] for at in wide if (value := int(values[*at])) != float(value)])
        problem = (
            "holds a whole number that float64 cannot store exactly. Subtract the column's minimum "
            "or use a coarser unit."
        )
    if len(bad):
        raise ValueError(f"Row {first_row + bad[0] + 1}, column {title(columns, at)} {problem}")
    if out is not None:
        out[...] = values
