"""Write one label for each row, with its id if there is one, or a table of clusters."""

import re
from typing import Any, BinaryIO

import numpy as np

_BATCH_ROWS = 1 << 16
SIGNS = "=+-@＝＋－＠"
_FORMULA = re.compile(rf"\s*[{re.escape(SIGNS)}]|[\t\r]")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?")
# Semicolons and tabs too: a spreadsheet may split at them, and find a formula behind one.
_QUOTED = frozenset('",;\t\r\n')
_CHANGED = "A second reading of the file found other rows. Run the command again."


class Feed:
    """The labels, handed out as the input is read a second time."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels, self.given = labels, 0

    def take(self, rows: int) -> np.ndarray:
        self.given += rows
        if self.given > len(self.labels):
            raise ValueError(_CHANGED)
        return self.labels[self.given - rows : self.given].astype(np.int64, copy=False)

    def close(self) -> None:
        if self.given != len(self.labels):
            raise ValueError(_CHANGED)


def write_table(file: BinaryIO, form: str, columns: dict[str, Any]) -> None:
    """As "parquet", "csv" or "npy". Text comes as arrays of objects, for Parquet also as lists."""
    if form == "npy":
        fields = [(name, column.dtype) for name, column in columns.items()]
        np.save(file, np.rec.fromarrays(columns.values(), fields))
        return
    if form == "parquet":
        import pyarrow as pa
        from pyarrow import parquet

        arrays = [pa.array(c, pa.string() if _is_text(c) else None) for c in columns.values()]
        parquet.write_table(pa.table(arrays, names=list(columns)), file)
        return
    file.write(f"{','.join(map(csv_cell, columns))}\n".encode())
    texts = [map(csv_cell if _is_text(c) else str, c.tolist()) for c in columns.values()]
    file.writelines(f"{','.join(row)}\n".encode() for row in zip(*texts, strict=True))


def _is_text(column: Any) -> bool:
    return isinstance(column, list) or column.dtype == object


def write_labels(
    file: BinaryIO, form: str, labels: np.ndarray, id_name: str | None, ids: list[str] | None
) -> None:
    labels = np.asarray(labels, np.int64)
    heading = "id" if id_name is None or id_name.lower() == "label" else id_name
    if form == "npy":
        np.save(file, labels)
    elif form == "parquet":
        columns = {} if ids is None else {heading: ids}
        write_table(file, form, {**columns, "label": labels})
    else:
        _write_csv(file, labels, heading, ids)


def _write_csv(file: BinaryIO, labels: np.ndarray, heading: str, ids: list[str] | None) -> None:
    file.write(b"label\n" if ids is None else f"{csv_cell(heading)},label\n".encode())
    lead = "" if ids is None else ","
    endings = np.array([f"{lead}{label}\n" for label in range(-1, labels.max() + 1)], object)
    for start in range(0, len(labels), _BATCH_ROWS):
        rows = slice(start, start + _BATCH_ROWS)
        lines = endings[labels[rows] + 1].tolist()
        if ids is not None:
            texts = ids[rows]
            joined = "\0".join(texts)
            # Plain searches of the whole batch spare most files a look at each id.
            has_signs = any(sign in joined for sign in SIGNS)
            firsts = {text.lstrip()[:1] for text in texts} if has_signs else set()
            if any(mark in joined for mark in _QUOTED) or not firsts.isdisjoint(SIGNS):
                texts = [csv_cell(text) for text in texts]
            lines, ends = texts * 2, lines
            lines[::2], lines[1::2] = texts, ends
        file.write("".join(lines).encode())


def csv_cell(text: str) -> str:
    """`text` as a CSV cell. A spreadsheet does not run what starts with an apostrophe."""
    return quoted(f"'{text}" if is_formula(text) else text)


def is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not _PLAIN_NUMBER.fullmatch(text)


def quoted(text: str) -> str:
    return text if _QUOTED.isdisjoint(text) else '"' + text.replace('"', '""') + '"'
