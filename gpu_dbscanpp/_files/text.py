"""Read CSV, TSV and XYZ files, gzipped or not.

The standard library's reader defines the result and words every error. There are two short
cuts, which give way at the first thing in doubt: pyarrow, where it is installed, for a whole file,
and NumPy for a batch of lines.
"""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpu_dbscanpp._files import cells
from gpu_dbscanpp._files.columns import Choice, choose_columns, title
from gpu_dbscanpp._files.layout import Layout, Record, find_layout, is_blank, is_comment, split
from gpu_dbscanpp._files.memory import require_room
from gpu_dbscanpp._files.table import Request, Table

_HEAD_LINES = 500
_HEAD_CHARACTERS = 1 << 17
_BATCH_CELLS = 1 << 12
"""Small, so that a batch is freed before the garbage collector has to scan it again and again."""
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ODD_ID = re.compile('["\ud800-\udfff]')
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totale|totaal|suma|合計|合计):?", re.I)

_Rows = tuple[np.ndarray, list[str]]
"""The points, and the ids if a column of them was asked for."""


def read_text(path: Path, request: Request) -> Table:
    try:
        return _read(_Source(path, request.encoding), request)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(
            f"The gzip file is damaged or cut short ({error}). Copy it again."
        ) from error
    except UnicodeError as error:
        raise ValueError(
            f"The text cannot be decoded ({error}). Save it as UTF-8, or pass the right --encoding."
        ) from error


def _read(source: "_Source", request: Request) -> Table:
    head = source.head()
    layout = find_layout(head, request)
    choice = choose_columns(layout.columns, request)
    numbers = (row[at] for row in layout.sample for at in choice.used)
    decimal = request.decimal or cells.decimal_mark(numbers, layout.separator)
    require_room(source.estimate_lines(head), len(choice.used), ids=choice.id is not None)

    reader = _Reader(source, layout, choice, decimal)
    points, ids = reader.with_pyarrow() or reader.in_batches()
    notes = layout.notes + ["Commas are read as decimal marks"] * (decimal == ",") + choice.notes
    return Table(points, choice.names, choice.id_name, None if choice.id is None else ids, notes)


class _Source:
    """A text file that can be read from its start any number of times."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        with path.open("rb") as file:
            self.gzipped = file.read(2) == b"\x1f\x8b"
        with self.binary() as file:
            self.encoding = _encoding(file.read(1024), encoding)

    def binary(self) -> Any:
        return gzip.open(self.path) if self.gzipped else self.path.open("rb")

    def blocks(self) -> Iterator[bytes]:
        with self.binary() as file:
            while block := file.read(1 << 20):
                yield block

    def text(self) -> IO[str]:
        # Numbers are the same in every code page, so a byte that is not UTF-8 is carried along
        # and refused only where it matters: in an id, or in a name that was asked for.
        return io.TextIOWrapper(self.binary(), self.encoding, "surrogateescape", newline="")

    def head(self) -> list[str]:
        lines: list[str] = []
        size = 0
        with self.text() as file:
            while len(lines) < _HEAD_LINES and (size < _HEAD_CHARACTERS or len(lines) < 20):
                if not (line := file.readline(1 << 24)):
                    break
                size += len(line)
                lines.append(line)
        if len(re.findall("[\0-\x08]", "".join(lines))) > size / 100 + 2:
            raise ValueError("The file is not text, .npy, Parquet or LAS. Save it as one of those.")
        return lines

    def estimate_lines(self, head: list[str]) -> int:
        """From the file's size, and the density of line ends in its first megabytes."""
        with self.path.open("rb") as raw:
            start = (gzip.GzipFile(fileobj=raw) if self.gzipped else raw).read(1 << 22)
            share = raw.tell() / self.path.stat().st_size
        return max(len(head), int(max(start.count(b"\n"), start.count(b"\r")) / share))


def _encoding(start: bytes, given: str | None) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name
    if given is not None:
        return given
    for zeros, others, name in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if start[zeros::2].count(0) > len(start) / 4 and 0 not in start[others::2]:
            return name
    return "utf-8"


@dataclass(frozen=True)
class _Reader:
    source: _Source
    layout: Layout
    choice: Choice
    decimal: str

    def with_pyarrow(self) -> _Rows | None:
        try:
            import pyarrow as pa
            from pyarrow import csv
        except ImportError:
            return None
        layout, choice = self.layout, self.choice
        separator = layout.separator or " "
        if choice.id in choice.used or (layout.separator is None and not self._is_single_spaced()):
            return None
        quoted = self._has_quotes()
        names = [str(at) for at in range(len(layout.columns))]
        types = {names[at]: pa.float64() for at in choice.used}
        if choice.id is not None:
            types[names[choice.id]] = pa.string()
        try:
            table = csv.read_csv(
                pa.input_stream(self.source.path, "gzip" if self.source.gzipped else None),
                csv.ReadOptions(
                    skip_rows=layout.skip,
                    column_names=names,
                    encoding=self.source.encoding.removesuffix("-sig"),
                    block_size=1 << 22,
                ),
                csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[],
                    decimal_point=self.decimal,
                ),
            )
        except (pa.ArrowException, OSError, UnicodeError):
            return None
        if table.num_rows == 0:
            return None
        points = np.empty((table.num_rows, len(choice.used)))
        for position, at in enumerate(choice.used):
            np.concatenate([c.to_numpy() for c in table[names[at]].chunks], out=points[:, position])
        ids: list[str] = []
        if choice.id is not None:
            from pyarrow import compute

            for chunk in table[names[choice.id]].chunks:
                ids += compute.utf8_trim_whitespace(chunk).to_pylist()
        del table
        pa.default_memory_pool().release_unused()
        if not _is_ordinary(points) or _ends_with_sums(points):
            return None
        # A quote that follows a space was taken for text, and one that is never closed hides rows.
        if quoted and ('"' in "".join(ids) or self._count_lines() > layout.skip + len(points)):
            return None
        return points, ids

    def _is_single_spaced(self) -> bool:
        lines = self.source.head()[self.layout.skip :]
        return all(line.rstrip("\r\n") == " ".join(line.split()) for line in lines)

    def _has_quotes(self) -> bool:
        """Below the header."""
        above = "".join(self.source.head()[: self.layout.skip]).count('"')
        for block in self.source.blocks():
            if b'"' in block and (above := above - block.count(b'"')) < 0:
                return True
        return False

    def _count_lines(self) -> int:
        ends, block = 0, b""
        for block in self.source.blocks():
            ends += block.count(b"\n") or block.count(b"\r")
        return ends + (not block.rstrip(b"\0").endswith((b"\n", b"\r")))

    def in_batches(self) -> _Rows:
        parts: list[np.ndarray] = []
        ids: list[str] = []
        separator, done = self.layout.separator, self.layout.skip
        step = max(1, _BATCH_CELLS // len(self.layout.columns))
        with self.source.text() as file:
            rest = islice(file, done, None)
            while lines := list(islice(rest, step)):
                if rows := self._with_numpy(lines):
                    last = next(split(lines[-1:], separator, done + len(lines) - 1))
                    done += len(lines)
                else:
                    records = []
                    # The last row may go on beyond the batch, in a quoted cell.
                    for record in split(chain(lines, rest), separator, done):
                        records.append(record)
                        if record.line >= done + len(lines):
                            break
                    batch, done = list(self._data(records, done)), records[-1].line
                    if not batch:
                        continue
                    rows, last = (self._numbers(batch), self._ids(batch)), batch[-1]
                parts.append(rows[0])
                ids += rows[1]
        if not parts:
            raise ValueError("The file has no rows of numbers. Export it again.")
        points = np.concatenate(parts)
        if _ends_with_sums(points) and any(_TOTAL.fullmatch(cell.strip()) for cell in last.cells):
            raise ValueError(f"Line {last.line} holds the totals of the rows above. Delete it.")
        return points, ids

    def _with_numpy(self, lines: list[str]) -> _Rows | None:
        """The rows, if each line is one and all is regular."""
        used, id_at = self.choice.used, self.choice.id
        if self.decimal == "," or id_at in used or is_blank(lines[:1]) or lines[-1].count('"') % 2:
            return None
        try:
            rows = np.loadtxt(
                lines, self._row_type, None, self.layout.separator, ndmin=1, quotechar='"'
            )
        except ValueError:
            return None
        points = np.column_stack([rows[f"f{at}"] for at in used])
        ids = [] if id_at is None else [cell.strip() for cell in rows[f"f{id_at}"].tolist()]
        if len(rows) != len(lines) or not _is_ordinary(points) or _ODD_ID.search("".join(ids)):
            return None
        return points, ids

    @cached_property
    def _row_type(self) -> np.dtype:
        types: dict[int | None, str] = dict.fromkeys(self.choice.used, "f8")
        types[self.choice.id] = "O"
        return np.dtype([("", types.get(at, "U1")) for at in range(len(self.layout.columns))])

    def _data(self, records: list[Record], previous: int) -> Iterator[Record]:
        """The rows of data, each with a cell for every column. They follow line `previous`."""
        layout = self.layout
        width, first = len(layout.columns), self.choice.used[0]
        # Only trailing text may be left off: elsewhere a lost cell shifts the numbers.
        numeric = [at for at, column in enumerate(layout.columns) if column.kind == "number"]
        least = max(numeric + self.choice.used) + 1 if layout.separator else width
        for record in records:
            line, row = record
            if len(row) == width and row[first].strip() and line == previous + 1:
                if row[0][:1] != "#" or _is_more_than_comment(row):
                    yield record
            elif not is_blank(row) and not (is_comment(row) and len(row) != width):
                if line > previous + 1:
                    self._refuse_swallowed_rows(row, previous + 1)
                if len(row) < least or not is_blank(row[width:]):
                    raise ValueError(
                        f"Line {line} has {len(row)} cell(s), but the table has {width} columns. "
                        "Delete the line if it is not data, or mend its separators and quotes."
                    )
                yield Record(line, row + [""] * (width - len(row)))
            previous = line

    def _refuse_swallowed_rows(self, row: list[str], line: int) -> None:
        """A cell may span lines, but not lines that are rows of this table."""
        inner = [text for cell in row for text in cell.splitlines()[1:]]
        for parts in (text.split(self.layout.separator) for text in inner):
            if len(parts) == len(self.layout.columns) and all(
                cells.is_number(parts[at]) for at in self.choice.used
            ):
                raise ValueError(
                    f"Line {line} opens a quote that takes in the rows below. Close or remove it."
                )

    def _numbers(self, batch: list[Record]) -> np.ndarray:
        used = self.choice.used
        texts = [row[at] for _, row in batch for at in used]
        joined = "\0".join(texts)
        # float() also takes 1_000, and knows no decimal comma.
        if "_" not in joined and (self.decimal == "." or "." not in joined):
            if self.decimal == ",":
                texts = [text.replace(",", ".") for text in texts]
            try:
                values = np.fromiter(map(float, texts), np.float64, len(texts))
            except ValueError:
                pass
            else:
                if joined.isascii() and _is_ordinary(values):
                    return values.reshape(len(batch), len(used))
        return np.array([[self._number(record, at) for at in used] for record in batch])

    def _number(self, record: Record, at: int) -> float:
        try:
            return cells.parse(record.cells[at], self.decimal)
        except ValueError as error:
            raise ValueError(f"{self._place(record, at)} {error}") from None

    def _ids(self, batch: list[Record]) -> list[str]:
        if (at := self.choice.id) is None:
            return []
        ids = [row[at].strip() for _, row in batch]
        if not "".join(ids).isascii():
            for record, text in zip(batch, ids, strict=True):
                if re.search("[\ud800-\udfff]", text):
                    raise ValueError(
                        f"{self._place(record, at)} is not {self.source.encoding} text. Pass the "
                        "file's code page, such as --encoding cp1252, or save it as UTF-8."
                    )
        return ids

    def _place(self, record: Record, at: int) -> str:
        name = f" ({title(self.layout.columns, at)})" if self.layout.columns[at].name else ""
        return f"Line {record.line}, column {at + 1}{name}"


def _is_more_than_comment(row: list[str]) -> bool:
    """Ids, colours and a spreadsheet's errors start with # too."""
    return cells.is_missing(row[0]) or any(cells.is_number(cell.lstrip("#")) for cell in row)


def _is_ordinary(values: np.ndarray) -> bool:
    """No NaN, no infinity and nothing that may be a rounded integer."""
    return bool(values.min() > -cells.EXACT_INTEGERS and values.max() < cells.EXACT_INTEGERS)


def _ends_with_sums(points: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return len(points) > 2 and all(
            np.isclose(column[:-1].sum(), column[-1], 1e-3, 0) for column in points.T
        )
