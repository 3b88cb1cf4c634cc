"""Read a .npy file, memory-mapped."""

from pathlib import Path
from tokenize import TokenError

import numpy as np

from gpu_dbscanpp._files.columns import Column, choose_columns
from gpu_dbscanpp._files.memory import require_room
from gpu_dbscanpp._files.table import Request, Table
from gpu_dbscanpp._files.values import HEAD_ROWS, float_type, store

_BLOCK_ROWS = 1 << 16


def read_npy(path: Path, request: Request) -> Table:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError, OverflowError, TypeError) as error:
        raise ValueError(
            f"The .npy file is cut short, damaged or holds Python objects ({error}). Save an array "
            "of numbers with numpy.save."
        ) from error
    fields = array.dtype.names
    if array.size == 0 or array.ndim not in ((1,) if fields else (1, 2)):
        raise ValueError(f"The array has shape {array.shape}. Save one row for each point.")
    if fields is None:
        array = array.reshape(len(array), -1)
    views = [array[name] for name in fields] if fields else list(array.T)
    columns = [
        Column(name, "number", np.array(view[:HEAD_ROWS], np.float64))
        if view.dtype.kind in "biuf" and view.ndim == 1
        else Column(name, "text")
        for name, view in zip(fields or [None] * len(views), views, strict=True)
    ]
    choice = choose_columns(columns, request)
    if any(columns[at].kind != "number" for at in choice.used):
        raise ValueError("A chosen column does not hold plain numbers. Leave it out of --columns.")

    dtype = float_type([views[at].dtype for at in choice.used])
    whole = choice.used == list(range(len(views))) and array.dtype == dtype
    mapped = whole and array.flags.c_contiguous
    has_ids = choice.id is not None
    require_room(len(array), len(choice.used), dtype.itemsize, ids=has_ids, mapped=mapped)
    points = array if mapped else np.empty((len(array), len(choice.used)), dtype)
    for start in range(0, len(array), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        if mapped and np.isfinite(array[rows]).all():
            continue
        for position, at in enumerate(choice.used):
            store(None if mapped else points[rows, position], views[at][rows], start, columns, at)

    ids = None if choice.id is None else [_text(value) for value in views[choice.id].tolist()]
    return Table(points, choice.names, choice.id_name, ids, choice.notes)


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
