"""Read a text table (CSV, TSV, XYZ, PTS or word vectors), gzipped or not.

The standard library's reader defines the result and words every error. Two fast paths
hand over to it at the first irregularity: pyarrow, where it is installed, for a whole file, and
NumPy for a batch of lines.
"""

import math
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpu_dbscanpp._cli.files import cells
from gpu_dbscanpp._cli.files.dialects import SEVERAL_FRAMES, find_dialect
from gpu_dbscanpp._cli.files.layout import Record, is_blank, is_comment
from gpu_dbscanpp._cli.files.lines import Lines, decoding, each_line, some_lines
from gpu_dbscanpp._cli.files.names import title
from gpu_dbscanpp._cli.files.notations import form_of
from gpu_dbscanpp._cli.files.records import Damage
from gpu_dbscanpp._cli.files.source import Block, Source
from gpu_dbscanpp._cli.files.table import Choice, Request

_BATCH_CHARACTERS = 1 << 15
"""Small, so that a batch is freed before the garbage collector has to scan it again and again."""
_ODD_ID = re.compile('["\ud800-\udfff]')
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totale|totaal|suma|合計|合计):?", re.I)

_Rows = tuple[np.ndarray, list[Any]]
"""The numbers, and each column of text as a list or a pyarrow array."""


class Text(Source):
    def __init__(self, path: Path, request: Request) -> None:
        with decoding():
            self.lines = Lines(path, request.encoding)
            self.head = self.lines.head()
            self.dialect = find_dialect(path, self.head, request)
            self.layout = layout = self.dialect.layout
            self.rows = self.lines.estimate_lines(self.head)
        if any("\n" in cell for row in layout.sample for cell in row):
            self.rows = self.rows * len(layout.sample) // (len(self.head) - layout.skip)
        self.columns, self.skips_invalid = layout.columns, request.skip_invalid
        self.position, self.is_scan = self.dialect.position, self.dialect.name == "scan"

    def prepare(self, choice: Choice, request: Request) -> None:
        self._used = [self.stored(at) for at in choice.used]
        self.remedies = {at: flag.remedy for flag, at in choice.numbers.items()}
        read = [*self._used, *map(self.stored, choice.numbers.values())]
        plain = [at for at in read if not self.columns[at].notation]
        numbers = (row[at] for row in self.layout.sample for at in plain)
        self.decimal = request.decimal or cells.decimal_mark(numbers, self.layout.separator)
        self.notes = self.layout.notes + ["Commas are read as decimal marks"] * (
            self.decimal == ","
        )

    def coordinates(self, among: Sequence[int]) -> tuple[list[int], bool]:
        if self.is_scan and self.columns[0].name is None and {0, 1, 2} <= set(among):
            return [0, 1, 2], False
        return super().coordinates(among)

    def blocks(self, numbers: list[int], texts: list[int], gaps: bool) -> Iterator[Block]:
        reader, rows = _Reader(self, numbers, texts, gaps), 0
        with decoding():
            whole = reader.with_pyarrow()
            for values, words in [whole] if whole else _merged(reader.in_batches()):
                rows += len(values)
                yield list(values.T), words
        if rows == 0:
            raise ValueError("The file has no rows of numbers. Export it again.")
        self.notes = [*self.notes, *reader.notes()]
        if self.dialect.rows is not None and rows != (
            counted := self.dialect.rows + reader.counted
        ):
            if self.dialect.name != "word vectors":
                raise Damage(self.dialect.name, f"it has {rows:,} points, but counts {counted:,}")
            # People take the first lines of such a file on purpose.
            self.notes.append(f"warning: Line 1 counts {counted:,} words, but there are {rows:,}.")

    def walk(self) -> Iterator[list[tuple[str, Record, list[str] | None]]]:
        """All that lies below the header: its text, its cells and, for data, those padded."""
        with decoding(), self.open_at_data() as file:
            done = self.layout.skip
            while lines := some_lines(file, done, _BATCH_CHARACTERS):
                batch, first = [], done
                for record in self.records(file, lines, first):
                    text = "".join(lines[done - first : record.line - first])
                    batch.append((text, record, self.as_data(record, done)))
                    done = record.line
                yield batch

    def open_at_data(self) -> IO[str]:
        file = self.lines.text()
        list(islice(each_line(file, 0), self.layout.skip))
        return file

    def records(self, file: IO[str], lines: list[str], above: int) -> Iterator[Record]:
        """The rows that start in `lines`, which grows if the last goes on in a quoted cell."""

        def more() -> Iterator[str]:
            for line in each_line(file, above + len(lines)):
                lines.append(line)
                yield line

        for record in self.layout.split(chain(lines.copy(), more()), above):
            yield record
            if record.line >= above + len(lines):
                return

    def as_data(self, record: Record, previous: int) -> list[str] | None:
        """A cell for every column, if the record that follows line `previous` is a row of data."""
        (line, row), width = record, len(self.layout.columns)
        if row and is_comment(row) and self.layout.is_comment(row):
            if line > previous + 1:
                self._refuse_swallowed_rows(row, previous + 1)
            return None
        if len(row) == width and row[self._used[0]].strip() and line == previous + 1:
            return row
        if is_blank(row):
            # Separators alone are how a row of missing values is saved, and how a sheet is padded.
            return row if self.skips_invalid and len(row) == width else None
        if self.is_count(row):
            return None
        if line > previous + 1:
            self._refuse_swallowed_rows(row, previous + 1)
        if len(row) < self._least or not is_blank(row[width:]):
            raise ValueError(
                f"Line {line} has {len(row)} cell(s), but the table has {width} columns. "
                "Delete the line if it is not data, or mend its separators and quotes."
            )
        return (row + [""] * width)[:width]

    def is_count(self, row: list[str]) -> bool:
        """Whether this line starts another scan of a PTS file."""
        found = len(row) == 1 and row[0].strip().isdecimal()
        if found and self.dialect.name == "XYZ":
            raise ValueError(SEVERAL_FRAMES)
        return found and self.dialect.name == "PTS"

    @cached_property
    def _least(self) -> int:
        """Only trailing text may be left off: elsewhere a lost cell shifts the numbers."""
        columns = self.layout.columns
        numeric = [at for at, column in enumerate(columns) if column.kind == "number"]
        return max(numeric + self._used) + 1 if self.layout.separator else len(columns)

    def _refuse_swallowed_rows(self, row: list[str], line: int) -> None:
        """A cell may span lines, but not lines that are rows of this table."""
        inner = [text for cell in row for text in cell.splitlines()[1:]]
        for parts in (text.split(self.layout.separator) for text in inner):
            if len(parts) == len(self.layout.columns) and all(
                form_of(parts[at].strip('" '))
                if self.columns[at].notation
                else cells.is_number(parts[at])
                for at in self._used
            ):
                raise ValueError(
                    f"Line {line} opens a quote that takes in the rows below. Close or remove it."
                )


class _Reader:
    """One pass over the file."""

    def __init__(self, table: Text, numbers: list[int], texts: list[int], gaps: bool) -> None:
        self.table, self.numbers, self.texts, self.gaps = table, numbers, texts, gaps
        self.source, self.layout, self.decimal = table.lines, table.layout, table.decimal
        self.overlap = not set(numbers).isdisjoint(texts)
        self.counted = 0
        """The points that the later scans of a PTS file promise."""
        self.comments = self.hash_rows = 0

    def notes(self) -> list[str]:
        """Say how lines with # were read, since each one shifts every later label."""
        notes = [f"Comments, which get no label: {self.comments:,} line(s)"] * bool(self.comments)
        if self.hash_rows and not (self.layout.hash_ids or self.layout.words):
            notes.append(
                f"warning: {self.hash_rows:,} line(s) start with # and are read as rows. To make "
                "one a comment, put a space after its #."
            )
        return notes

    def with_pyarrow(self) -> _Rows | None:
        try:
            import pyarrow as pa
            from pyarrow import compute, csv
        except ImportError:
            return None
        layout = self.layout
        if self.overlap or (layout.separator is None and not self._is_single_spaced()):
            return None
        # Blank rows and comments must not turn into rows of missing values.
        hashes = not (layout.words or layout.hash_ids) and (self._has(b"#") or self._has(b"/"))
        nulls = self.table.skips_invalid and layout.separator and not hashes
        quoted = not layout.words and self._has(b'"')
        # fastText ends each line with a space.
        padded = layout.separator is None and self.table.head[-1].rstrip("\r\n").endswith(" ")
        names = [str(at) for at in range(len(layout.columns) + padded)]
        types = {"0": pa.binary()} if hashes else {}
        types |= {names[-1]: pa.null()} if padded else {}
        types |= {names[at]: pa.float64() for at in self.numbers}
        types |= {names[at]: pa.string() for at in self.texts}
        try:
            table = csv.read_csv(
                pa.input_stream(self.source.path, "gzip" if self.source.gzipped else None),
                csv.ReadOptions(
                    skip_rows=layout.skip,
                    column_names=names,
                    encoding=self.source.encoding.removesuffix("-sig"),
                    block_size=1 << 22,
                ),
                csv.ParseOptions(
                    delimiter=layout.separator or " ",
                    quote_char=quoted and '"',
                    newlines_in_values=quoted,
                ),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=["", "NA", "NULL", "null"] if nulls else [""] * padded,
                    decimal_point=self.decimal,
                ),
            )
        except (pa.ArrowException, OSError, UnicodeError):
            return None
        if table.num_rows == 0:
            return None
        if hashes and 0 not in self.numbers and _any_match(table["0"], r"^\s*(#|//)"):
            return None
        points = np.empty((len(self.numbers), table.num_rows)).T
        for position, at in enumerate(self.numbers):
            chunks = (chunk.to_numpy(zero_copy_only=False) for chunk in table[names[at]].chunks)
            np.concatenate(list(chunks), out=points[:, position])
        texts = [compute.utf8_trim_whitespace(table[names[at]]) for at in self.texts]
        del table
        pa.default_memory_pool().release_unused()
        if not self._is_ordinary(points) or _is_sum(
            points[-1], np.nansum(points[:-1], 0), len(points)
        ):
            return None
        # With no column of numbers to fail on it, a blank row would pass for a missing vector.
        if not self.numbers and any(_any_match(text, "^$") for text in texts):
            return None
        # A quote that follows a space was taken for text, and one that is never closed hides rows.
        if quoted:
            if any(compute.any(compute.match_substring(text, '"')).as_py() for text in texts):
                return None
            spare = self._count_lines() - layout.skip - len(points)
            for at, text in zip(self.texts, texts, strict=True):
                if spare > 0 and self.table.columns[at].notation:  # a vector on several lines
                    spare -= compute.sum(compute.count_substring(text, "\n")).as_py()
            if spare > 0:
                return None
        return points, texts

    def _is_single_spaced(self) -> bool:
        lines = self.table.head[self.layout.skip :]
        return all(not re.search(r"^ |  |\t", line) for line in lines)

    def _has(self, mark: bytes) -> bool:
        """Below the header."""
        above = "".join(self.table.head[: self.layout.skip]).count(mark.decode())
        for block in self.source.blocks():
            if mark in block and (above := above - block.count(mark)) < 0:
                return True
        return False

    def _count_lines(self) -> int:
        ends, block = 0, b""
        for block in self.source.blocks():
            ends += block.count(b"\n") or block.count(b"\r")
        return ends + (not block.rstrip(b"\0").endswith((b"\n", b"\r")))

    def in_batches(self) -> Iterator[_Rows]:
        done, count, sums = self.layout.skip, 0, np.zeros(len(self.numbers))
        with self.table.open_at_data() as file:
            while lines := some_lines(file, done, _BATCH_CHARACTERS):
                if rows := self._with_numpy(lines):
                    last = next(self.layout.split(lines[-1:], done + len(lines) - 1))
                    done += len(lines)
                else:
                    batch = []
                    for record in self.table.records(file, lines, done):
                        if (row := self.table.as_data(record, done)) is not None:
                            batch.append(
                                record if row is record.cells else Record(record.line, row)
                            )
                            self.hash_rows += row[0][:1] == "#" and not cells.is_missing(row[0])
                        elif self.table.is_count(record.cells):
                            self.counted += int(record.cells[0])
                        elif not is_blank(record.cells):
                            self.comments += 1
                        done = record.line
                    if not batch:
                        continue
                    rows = self._numbers(batch), [self._texts(batch, at) for at in self.texts]
                    last = batch[-1]
                with np.errstate(all="ignore"):
                    count, sums, end = (
                        count + len(rows[0]),
                        sums + np.nansum(rows[0], 0),
                        rows[0][-1],
                    )
                yield rows
        if (
            count
            and _is_sum(end, sums - end, count)
            and any(_TOTAL.fullmatch(cell.strip()) for cell in last.cells)
        ):
            raise ValueError(f"Line {last.line} holds the totals of the rows above. Delete it.")

    def _with_numpy(self, lines: list[str]) -> _Rows | None:
        """The rows, if each line is one and all is regular."""
        if self.decimal == "," or self.overlap or is_blank(lines[:1]) or lines[-1].count('"') % 2:
            return None
        quote = None if self.layout.words else '"'
        if quote and not self.layout.hash_ids and _may_hold_comment("".join(lines)):
            return None
        try:
            rows = np.loadtxt(
                lines, self._row_type, None, self.layout.separator, ndmin=1, quotechar=quote
            )
        except ValueError:
            return None
        points = np.column_stack(
            [np.empty((len(rows), 0)), *(rows[f"f{at}"] for at in self.numbers)]
        )
        texts = [[cell.strip() for cell in rows[f"f{at}"].tolist()] for at in self.texts]
        if (
            len(rows) != len(lines)
            or not self._is_ordinary(points)
            or _ODD_ID.search(_joined(texts))
            or not (self.numbers or all(map(all, texts)))  # perhaps a blank row
        ):
            return None
        return points, texts

    @cached_property
    def _row_type(self) -> np.dtype:
        types = dict.fromkeys(self.numbers, "f8") | dict.fromkeys(self.texts, "O")
        return np.dtype([("", types.get(at, "U1")) for at in range(len(self.layout.columns))])

    def _numbers(self, batch: list[Record]) -> np.ndarray:
        used = self.numbers
        texts = [row[at] or "nan" for _, row in batch for at in used]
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
                if joined.isascii() and self._is_ordinary(values):
                    return values.reshape(len(batch), len(used))
        return np.array([[self._number(record, at) for at in used] for record in batch])

    def _number(self, record: Record, at: int) -> float:
        if self.gaps and cells.is_gap(record.cells[at]):
            return math.nan
        remedy = self.table.remedies.get(at, cells.LEAVE_OUT)
        try:
            return cells.parse(record.cells[at], self.decimal, remedy)
        except ValueError as error:
            raise ValueError(f"{self._place(record, at)} {error}") from None

    def _texts(self, batch: list[Record], at: int) -> list[str]:
        texts = [row[at].strip() for _, row in batch]
        if not "".join(texts).isascii():
            for record, text in zip(batch, texts, strict=True):
                if re.search("[\ud800-\udfff]", text):
                    raise ValueError(
                        f"{self._place(record, at)} is not {self.source.encoding} text. Pass the "
                        "file's code page, such as --encoding cp1252, or save it as UTF-8."
                    )
        return texts

    def _place(self, record: Record, at: int) -> str:
        name = f" ({title(self.layout.columns, at)})" if self.layout.columns[at].name else ""
        return f"Line {record.line}, column {at + 1}{name}"

    def _is_ordinary(self, values: np.ndarray) -> bool:
        """No infinity, nothing that may be a rounded integer, and no NaN unless gaps are taken."""
        if self.gaps or values.size == 0:
            return not (np.abs(values) >= cells.EXACT_INTEGERS).any()
        return bool(values.min() > -cells.EXACT_INTEGERS and values.max() < cells.EXACT_INTEGERS)


def _merged(batches: Iterator[_Rows]) -> Iterator[_Rows]:
    """Fewer and larger, since whoever takes them works column by column."""
    while some := list(islice(batches, 256)):
        columns = zip(*(texts for _, texts in some), strict=True)
        yield np.concatenate([points for points, _ in some]), [[*chain(*c)] for c in columns]


def _joined(texts: list[list[str]]) -> str:
    return "".join(map("".join, texts))


def _any_match(texts: Any, pattern: str) -> bool:
    from pyarrow import compute

    return bool(compute.any(compute.match_substring_regex(texts, pattern)).as_py())


def _may_hold_comment(text: str) -> bool:
    return ("#" in text or "//" in text) and bool(re.search(r'(?m)(^|\r)[ \t"]*(#|//)', text))


def _is_sum(last: np.ndarray, sums: np.ndarray, rows: int) -> bool:
    with np.errstate(all="ignore"):
        return rows > 2 and len(last) > 0 and bool(np.isclose(sums, last, 1e-3, 0).all())
