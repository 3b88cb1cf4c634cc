"""pandas and Polars frames and series as NumPy arrays. Neither library is imported."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpu_dbscanpp._algorithm.errors import RowError


def is_frame(X: object) -> bool:
    return hasattr(X, "columns") and hasattr(X, "dtypes")


def column_at(frame: Any, position: int) -> Any:
    return frame.iloc[:, position] if hasattr(frame, "iloc") else frame[:, position]


def values(frame: Any) -> np.ndarray:
    """The numbers of a frame, with NaN for what is missing."""
    if 0 in frame.shape:
        return np.empty(frame.shape)
    for name, dtype in zip(frame.columns, frame.dtypes, strict=True):
        if getattr(dtype, "kind", "f") in "mM" or getattr(dtype, "is_temporal", bool)():
            raise temporal_error(f"Column {name!r} of X")
    cells = frame.to_numpy()
    if cells.dtype != object:
        return cells
    out = np.empty(frame.shape)
    for position, name in enumerate(frame.columns):
        missing = _is_missing(column_at(frame, position))
        try:
            out[:, position] = np.where(missing, np.nan, cells[:, position])
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(
                f"Column {name!r} of X is not numeric ({error}). Drop it or encode it as numbers."
            ) from error
    return out


def temporal_error(what: str) -> ValueError:
    return ValueError(
        f"{what} holds dates or durations, which have no unit that eps could share. Convert them "
        "to numbers first, such as seconds since the earliest."
    )


def unpack_vectors(X: Any) -> Any:
    """A column of vectors, or a frame of just that column, as a matrix. Any other `X` as it is."""
    if hasattr(type(X), "to_cupy"):  # cuDF comes here again as pandas, if it is not all numbers
        return X
    if not is_frame(X):
        is_series = hasattr(X, "to_list") and hasattr(X, "dtype")
        return _stack(X) if is_series and _holds_vectors(X) else X
    for position, dtype in enumerate(X.dtypes):
        if getattr(dtype, "kind", "O") == "O" and _holds_vectors(column := column_at(X, position)):
            if X.shape[1] > 1:
                raise ValueError(
                    f"Column {column.name!r} of X holds vectors, beside other columns. Pass "
                    f"X[[{column.name!r}]] to cluster the vectors, or drop that column."
                )
            return _stack(column)
    return X


def _is_missing(column: Any) -> np.ndarray:
    return (column.isna() if hasattr(column, "isna") else column.is_null()).to_numpy()


def _holds_vectors(column: Any) -> bool:
    kind = str(column.dtype).lower()
    if kind == "object" and len(column):
        first = column.to_numpy()[_is_missing(column).argmin()]
        return isinstance(first, list | tuple) or getattr(first, "ndim", 0) > 0
    return kind.startswith(("list", "array", "large_list", "fixed_size_list")) and len(column) > 0


def _stack(column: Any) -> np.ndarray:
    if (missing := _is_missing(column)).any():
        raise RowError("X has no vector at row {row}. Drop such rows.", missing.argmax())
    if hasattr(column.dtype, "pyarrow_dtype"):
        import pyarrow.compute as pc

        lists = column.array.__arrow_array__()
        _require_one_length(pc.list_value_length(lists).to_numpy())
        return pc.list_flatten(lists).to_numpy().reshape(len(column), -1)
    if str(column.dtype).startswith("List"):  # Polars, which can stack only its Array type
        _require_one_length(lengths := column.list.len().to_numpy())
        column = column.list.to_array(int(lengths[0]))
    cells = column.to_numpy()
    if cells.ndim > 1:
        return cells
    try:
        return np.array(cells.tolist())
    except ValueError:
        lengths = [np.size(np.array(cell, object)) if np.iterable(cell) else 0 for cell in cells]
        _require_one_length(np.array(lengths))
        raise ValueError("A vector of X is nested. Give each row one flat vector.") from None


def _require_one_length(lengths: np.ndarray) -> None:
    if lengths.min() != lengths.max():
        usual = np.bincount(lengths).argmax()
        row = (lengths != usual).argmax()
        raise RowError(
            f"The vectors of X differ in length: {lengths[row]} at row {{row}}, where most have "
            f"{usual}. Drop such rows, or give each the same length.",
            row,
        )


def unique_names(wanted: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with _2, _3 and so on after any that is in use, in whatever letter case."""
    seen, names = {name.casefold() for name in taken}, []
    for stem in wanted:
        name, count = stem, 1
        while name.casefold() in seen:
            name = f"{stem}_{(count := count + 1)}"
        seen.add(name.casefold())
        names.append(name)
    return names
