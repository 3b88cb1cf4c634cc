"""Read a Parquet file. A column of equally long lists, such as an embedding, is many columns."""

from pathlib import Path
from typing import Any

import numpy as np

from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp._files.columns import Column, choose_columns, is_whole, title
from gpu_dbscanpp._files.memory import require_room
from gpu_dbscanpp._files.table import Request, Table
from gpu_dbscanpp._files.values import HEAD_ROWS, float_type, store

_BATCH_VALUES = 1 << 21


def read_parquet(path: Path, request: Request) -> Table:
    parquet = import_extra("pyarrow.parquet", "io", "Reading Parquet")
    import pyarrow as pa

    try:
        with parquet.ParquetFile(path, page_checksum_verification=True) as file:
            return _read(file, request)
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise ValueError(
            f"The Parquet file is damaged or cut short ({str(error).strip()}). Copy it again."
        ) from error


def describe(head: Any) -> list[Column]:
    """The columns of a pyarrow table or batch that holds the first rows of a file."""
    index = (head.schema.pandas_metadata or {}).get("index_columns", [])
    columns = []
    for name, values in zip(head.schema.names, head.columns, strict=True):
        if _number_type(values.type) is None:
            columns.append(Column(name, "text"))
        elif _is_list(values.type):
            columns.append(Column(name, "number"))
        else:
            first = _numbers(values.drop_null()).astype(np.float64)
            is_index = name in index and is_whole(first)
            columns.append(Column(name, "index" if is_index else "number", first))
    return columns


def _read(file: Any, request: Request) -> Table:
    import pyarrow.compute as pc

    head = next(file.iter_batches(HEAD_ROWS), None)
    if head is None or head.num_rows == 0:
        raise ValueError("The file has no rows. Export it again.")
    columns = describe(head)
    choice = choose_columns(columns, request)
    dtypes, widths = [], []
    for at in choice.used:
        if (dtype := _number_type(head[at].type)) is None:
            raise ValueError(
                f"Column {title(columns, at)} holds {head[at].type}, not numbers. Convert it, or "
                "leave it out of --columns."
            )
        dtypes.append(dtype)
        lists = _is_list(head[at].type)
        widths.append(
            pc.mode(pc.list_value_length(head[at]).fill_null(1))[0][0].as_py() if lists else 1
        )

    n, width, dtype = file.metadata.num_rows, sum(widths), float_type(dtypes)
    require_room(n, width, dtype.itemsize, ids=choice.id is not None)
    points = np.empty((n, width), dtype)
    ids: list[str] = []
    names = head.schema.names
    wanted = {names[at] for at in [*choice.used, choice.id] if at is not None}
    if any(names.count(name) > 1 for name in wanted):
        raise ValueError("Two columns of the file share a name. Rename one.")
    start = 0
    for batch in file.iter_batches(max(1, _BATCH_VALUES // max(1, width)), columns=list(wanted)):
        blocks = np.split(points[start : start + batch.num_rows], np.cumsum(widths)[:-1], axis=1)
        for at, block in zip(choice.used, blocks, strict=True):
            values = batch[names[at]]
            if _is_list(values.type):
                odd = pc.list_value_length(values).fill_null(-1).to_numpy() != block.shape[1]
                if odd.any():
                    raise ValueError(
                        f"Row {start + odd.argmax() + 1}, column {title(columns, at)} does not "
                        f"hold {block.shape[1]} numbers, as other rows do. Drop the row."
                    )
                values = values.flatten()
            store(block, _numbers(values).reshape(block.shape), start, columns, at)
        if choice.id is not None:
            ids += _texts(batch[names[choice.id]])
        start += batch.num_rows
    if start != n:
        raise OSError(f"it has {start} of its {n} rows")
    names = choice.names if width == len(widths) else None
    return Table(points, names, choice.id_name, None if choice.id is None else ids, choice.notes)


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _number_type(kind: Any) -> np.dtype | None:
    """The NumPy type of a column of numbers, or of lists of numbers."""
    from pyarrow import types

    kind = kind.value_type if _is_list(kind) else kind
    if types.is_decimal(kind):
        return np.dtype(np.float64)
    if types.is_floating(kind):
        return np.dtype(f"f{kind.bit_width // 8}")
    return np.dtype(f"i{kind.bit_width // 8}") if types.is_integer(kind) else None


def _numbers(values: Any) -> np.ndarray:
    """With NaN for each null."""
    import pyarrow as pa

    if pa.types.is_decimal(values.type):
        # By way of text, which rounds correctly and so agrees with a CSV of the same numbers.
        values = values.cast(pa.string()).cast(pa.float64())
    return values.to_numpy(zero_copy_only=False)


def _texts(values: Any) -> list[str]:
    import pyarrow as pa

    try:
        return values.cast(pa.string()).fill_null("").to_pylist()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # such as a UUID, or raw bytes
        return ["" if value is None else str(value) for value in values.to_pylist()]
