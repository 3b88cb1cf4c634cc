"""Work out the shape of a text table from its first lines: separator, header and columns."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from gpu_dbscanpp._cli.files import cells
from gpu_dbscanpp._cli.files.lines import MAX_ROW
from gpu_dbscanpp._cli.files.measurements import is_whole
from gpu_dbscanpp._cli.files.notations import form_of
from gpu_dbscanpp._cli.files.table import MAX_COLUMNS, Column, Request

_SEPARATORS = ("\t", ";", "|", ",", None)
"""In the order in which they win a tie. None is any run of spaces and tabs."""
_UNIT = re.compile(
    r"|-+|=+|[\[(].*[\])]|%|°.?|[kcmµn]?[mgs](/s)?|km/h|ft|deg(rees?)?|rad|px|met(er|re)s?", re.I
)
_SURE_COMMENT = re.compile(r"\s*(#+|//)(\s|$)")
"""Ids, colours and a spreadsheet's errors start with # too, but have no space after it."""
_COMMENT = ("#", "//")

_is_number = lru_cache(maxsize=1 << 12)(cells.is_number)


class Record(NamedTuple):
    line: int
    """The line on which it ends, from 1."""
    cells: list[str]


@dataclass(frozen=True)
class TextLayout:
    separator: str | None
    skip: int
    """The lines above the data."""
    columns: list[Column]
    sample: list[list[str]]
    """The first rows of data, each with a cell for every column."""
    notes: list[str]
    header: Record | None
    """The names, with one for any row names, and none for a sign of comment."""
    words: bool = False
    """Each line is a word of any characters, then numbers."""
    hash_ids: bool = False
    """Every row starts with #, which therefore marks no comment."""
    dialect: Literal["table", "scan", "PTS", "XYZ", "word vectors"] = "table"
    position: tuple[int, ...] = ()
    counted: int | None = None
    """The rows that its first line counts."""

    def split(self, lines: Iterable[str], above: int = 0) -> Iterator[Record]:
        if self.words:
            return split_words(lines, len(self.columns) - 1, above)
        return split(lines, self.separator, above)

    def is_comment(self, row: list[str]) -> bool:
        """Of a line below the header."""
        if self.words:
            return len(row) == 1 and is_comment(row)
        if self.hash_ids and len(row) == len(self.columns):
            return False
        kinds = [column.kind for column in self.columns]
        numeric = [at for at, kind in enumerate(kinds) if kind == "number"]
        return is_comment(row) and not _is_row_with_hash(row, len(kinds), numeric)


def _is_row_with_hash(row: list[str], width: int, numeric: list[int]) -> bool:
    """Whether a line that starts like a comment is data: its first cell is #N/A, or an id."""
    if cells.is_missing(row[0]):
        return True
    if len(row) != width or 0 in numeric or _SURE_COMMENT.match(row[0]):
        return False
    return any(_is_value(cell.strip()) for cell in row[1:])


def split_words(lines: Iterable[str], width: int, above: int) -> Iterator[Record]:
    """Each line as a word and `width` numbers. A comment is one cell."""
    for number, line in enumerate(lines, above + 1):
        row = list(filter(None, line.rstrip("\r\n").replace("\t", " ").split(" ")))
        extra = len(row) - width
        if row and row[0][0] == "#" and (extra != 1 or not all(map(_is_number, row[1:]))):
            row = [line]
        elif extra > 1 and not _is_number(row[extra - 1]):  # GloVe has words such as ". . ."
            row[:extra] = [" ".join(row[:extra])]
        yield Record(number, row)


def split(lines: Iterable[str], separator: str | None, above: int = 0) -> Iterator[Record]:
    """The rows that follow line `above`. A quoted cell may hold separators and line ends."""
    csv.field_size_limit(MAX_ROW)
    if separator is None:
        for number, line in enumerate(lines, above + 1):
            if '"' in line:
                spaced = line.strip().replace("\t", " ")
                row = next(csv.reader([spaced], delimiter=" ", skipinitialspace=True))
                yield Record(number, row)
            else:
                yield Record(number, line.split())
        return
    start, size = above + 1, 0

    def measured() -> Iterator[str]:
        nonlocal size
        for line in lines:
            if size == 0 and '"' in line and _SURE_COMMENT.match(line):
                line = line.replace('"', "") if line.count('"') % 2 else line  # it opens no cell
            if (size := size + len(line)) > MAX_ROW:
                raise csv.Error(f"its row is longer than the limit of {MAX_ROW:,} characters")
            yield line

    reader = csv.reader(measured(), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield Record(above + reader.line_num, row)
            start, size = above + reader.line_num + 1, 0
    except csv.Error as error:
        raise ValueError(
            f"Line {start} cannot be split into cells ({error}). Look for a quote that is never "
            "closed."
        ) from error


def is_blank(row: list[str]) -> bool:
    return not "".join(row).strip(" \t\r\n\xa0\x1a")  # DOS ends a file with \x1a


def is_comment(row: list[str]) -> bool:
    return row[0].lstrip().startswith(_COMMENT)


def find_layout(lines: list[str], request: Request) -> TextLayout:
    """The layout of the table that starts with `lines`."""
    if all(is_blank([line]) for line in lines):
        raise ValueError("The file is empty. Export it again.")
    readings = [_Reading(lines, separator, request) for separator in _SEPARATORS]
    best = max(readings, key=_Reading.score)
    if best.score() < 1 and any(reading.too_wide for reading in readings):
        raise ValueError(
            f"The table has more than the limit of {MAX_COLUMNS:,} columns. It needs one row for "
            "each point; save wider data as .npy."
        )
    if best.score() == 0:
        raise ValueError(
            "The file has no rows of numbers. It needs one row for each point, with commas, "
            "semicolons, tabs or spaces between the numbers."
        )
    return best.layout()


class _Reading:
    """The first lines, as they look under one separator."""

    def __init__(self, lines: list[str], separator: str | None, request: Request) -> None:
        self.lines, self.separator, self.request = lines, separator, request
        found: list[Record] = []
        self.too_wide = False
        try:
            for record in split(lines, separator):
                if len(record.cells) > MAX_COLUMNS:
                    found, self.too_wide = [], True
                    break
                if not is_blank(record.cells):
                    found.append(record)
        except ValueError:
            found = []
        self.records = [Record(line, [cell.strip() for cell in row]) for line, row in found]
        rows = [row for _, row in self.records if any(map(_is_value, row))]
        plain = [row for row in rows if not is_comment(row) or cells.is_missing(row[0])]
        # Comments have no say, unless a lone title is all that does not start with #.
        hashed = [row for row in rows if is_comment(row) and not _SURE_COMMENT.match(row[0])]
        self.hash_ids = not plain and bool(rows)
        rows = plain or hashed or rows
        widths = Counter(map(len, rows))
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        self.rows = [row for row in rows if len(row) == self.width]
        kinds = [_kind(column, _is_value) for column in zip(*self.rows, strict=True)]
        self.numeric = [at for at, kind in enumerate(kinds) if kind == "number"]
        self.filled = max((at + 1 for at, kind in enumerate(kinds) if kind != "empty"), default=0)
        self.leading = text_column(None, [row[0] for row in self.rows])
        clean = (at for at, (_, row) in enumerate(self.records) if self._is_clean(row))
        self.above = self.records[: next(clean, len(self.records))]

    def score(self) -> float:
        """The characters that are numbers: a wrong separator cuts numbers up or joins them."""
        score = sum(self._weight(row[at]) for row in self.rows for at in self.numeric)
        if self.width == 1:
            if score and form_of(self.rows[0][0]) in ("vector", "geometry"):
                return 2 * score
            # "1,5" is two columns, unless the user says otherwise.
            plain = self.request.decimal == "," and form_of(self.rows[0][0]) is None
            return score if plain else min(score, 0.5)
        if self.separator is None and any(map(self._joins_text_to_numbers, self.numeric)):
            return min(score, 0.5)
        if any(self._names(row) for _, row in self.above):
            score *= 2
        # Spaces also stand inside text, as in "Route 66".
        return score * (0.6 if self.separator is None and len(self.numeric) < self.width else 1)

    def _joins_text_to_numbers(self, at: int) -> bool:
        """As spaces do in "Route 66,54.17,71.66", whose last word is no vector."""
        return all(re.match(r"[+-]?\d+[,;|][+-]?\d*\.\d", row[at]) for row in self.rows)

    def _weight(self, cell: str) -> float:
        """Numbers with no brackets around them count for less than if they were columns."""
        form = None if _is_number(cell) else form_of(cell)
        if form not in ("bare vector", "two angles", "embedded"):
            return len(cell)
        if form == "embedded":
            return 0.1
        return len(re.sub(r"[\s,;|]", "", cell)) * (0.5 if self.separator in ("\t", None) else 0.9)

    def _is_comment(self, row: list[str]) -> bool:
        is_data = self.hash_ids or _is_row_with_hash(row, self.width, self.numeric)
        return is_comment(row) and not is_data

    def _is_clean(self, row: list[str]) -> bool:
        """A row of data beyond doubt."""
        if len(row) != self.width or self._is_comment(row):
            return False
        values = [row[at] for at in self.numeric if not cells.is_missing(row[at])]
        return bool(values) and all(map(_is_value, values))

    def _names(self, row: list[str]) -> list[str] | None:
        """The row as column names, if it can be a header."""
        if is_comment(row) and not (row[0] == "#" and len(row) == self.width):
            first = row[0].lstrip("#/ ")  # as NumPy and CloudCompare write a header
            row = [first, *row[1:]] if first else row[1:]
        elif len(row) == self.filled - 1 >= 2 and self._may_have_row_names():
            row = ["", *row]  # R has no name for its row names
        if len(row) < self.filled or (self.separator is None and len(row) != self.width):
            return None
        names = [row[at] for at in self.numeric if at or row[at]]  # nor has pandas for its index
        if not any(row) or any(_is_value(name) or cells.is_missing(name) for name in names):
            return None
        return row if names else None

    def _may_have_row_names(self) -> bool:
        """Whether the first column is words, or whole numbers that never repeat."""
        head = self.leading.head
        return head is None or (is_whole(head) and len(np.unique(head)) == len(head))

    def _refuse_doubtful_row_names(self, line: int, start: int) -> None:
        """Line `line` is a word short of a header. R quotes its row names, or counts from 1."""
        head = self.leading.head
        if head is None or self.request.header or start == len(self.records):
            return
        quoted = self.lines[self.records[start].line - 1].lstrip().startswith('"')
        if not quoted and not np.array_equal(head, np.arange(len(head)) + 1):
            raise ValueError(
                f"Line {line} may be a title, or the names of all columns but the first. Pass "
                "--header if the first holds row names, or else --no-header."
            )

    def _header(self) -> tuple[Record | None, int]:
        """The column names, and the position among the records of the first row of data."""
        found = [
            (at, names) for at, (_, row) in enumerate(self.above) if (names := self._names(row))
        ]
        if found and self.request.header is not False:
            at, names = found.pop()
            # Below a full header, a row of words is units or bad data, but not the header.
            while found and found[-1][0] == at - 1 and self._is_full(self.above[at - 1].cells):
                at, names = found.pop()
            line, row = self.above[at]
            at += 1
            while at < len(self.above) and self._is_remark(self.above[at].cells):
                at += 1
            if len(row) < len(names):
                self._refuse_doubtful_row_names(line, at)
            return Record(line, names), at

        rows = (at for at, (_, row) in enumerate(self.above) if self._is_row(row))
        start = next(rows, len(self.above))
        if start < len(self.records) and self._is_header_of_numbers(start):
            follows_names = start > 0 and len(self.records[start - 1].cells) == self.filled - 1
            if follows_names and self._is_point(start):
                raise ValueError(
                    f"Line {self.records[start - 1].line} has one name too few for --header. Add "
                    "the name, or pass --no-header."
                )
            return self.records[start], start + 1
        return None, start

    def _is_remark(self, row: list[str]) -> bool:
        """Units, a rule or a comment between the header and the data."""
        return self._is_comment(row) or all(_UNIT.fullmatch(cell) for cell in row)

    def _is_point(self, at: int) -> bool:
        row = self.records[at].cells
        return all(map(_is_number, row)) and not all(map(str.isdigit, row))

    def _is_full(self, row: list[str]) -> bool:
        return not is_comment(row) and len(row) >= self.filled > 1 and all(row[1 : self.filled])

    def _is_row(self, row: list[str]) -> bool:
        """Data, though perhaps bad data, and not a title."""
        if self._is_comment(row) or len(row) < min(2, self.width):
            return False
        values = [row[at] for at in self.numeric if at < len(row)]
        if len(row) != self.width:
            return bool(values) and all(map(_is_value, values))
        return self.request.header is not None or any(
            _is_value(value) or (value and cells.is_missing(value)) for value in values
        )

    def _is_header_of_numbers(self, start: int) -> bool:
        """Whether the first row names the columns 0, 1, 2, as pandas does, or by years."""
        if self.request.header is not None:
            return self.request.header
        line, row = self.records[start]
        names = [row[at] for at in self.numeric if at < len(row) and _is_numeric(row[at])]
        if len(names) < 2 or not all(name.isascii() and name.isdigit() for name in names):
            return False
        numbers = [int(name) for name in names]
        if numbers != list(range(numbers[0], numbers[0] + len(numbers))):
            return False
        below = [cell for _, other in self.records[start + 1 :] for cell in other[1:]]
        fractions = any(_is_number(cell) and not cell.lstrip("-").isdigit() for cell in below)
        if numbers[0] == 0 and row[0] == "":
            return True
        if numbers[0] == 0 or (fractions and 1900 <= numbers[0] <= 2100):
            raise ValueError(
                f"Line {line} ({', '.join(row[:4])}{', ...' * (len(row) > 4)}) may be column "
                "names or a point. Pass --header or --no-header."
            )
        return False

    def layout(self) -> TextLayout:
        header, start = self._header()
        names = None if header is None else header.cells
        if start == len(self.records):
            raise ValueError("The file has a header but no rows of numbers. Export it again.")
        above = self.records[:start]
        self._refuse_lone_decimal_commas(names, above)
        width = max(self.width, len(names or ()))
        sample = [
            row + [""] * (width - len(row))
            for _, row in self.records[start:]
            if self.filled <= len(row) <= width and not self._is_comment(row)
        ]
        padded: list[str | None] = [None] * width if names is None else [*names, *[""] * width]
        columns = [text_column(padded[at], [row[at] for row in sample]) for at in range(width)]
        # After a # on every line, all is comment.
        for at in range(1, width if self.separator is None and sample else 0):
            if all(row[at].startswith("#") for row in sample) and sample[0][at].strip("#") == "":
                columns[at:] = [Column(column.name, "text") for column in columns[at:]]
        notes = []
        if len(above) > (names is not None):
            notes.append(f"The data starts on line {self.records[start].line}")
        skip = above[-1].line if above else 0
        layout = TextLayout(self.separator, skip, columns, sample, notes, header)
        return replace(layout, hash_ids=self.hash_ids)

    def _refuse_lone_decimal_commas(self, names: list[str] | None, above: list[Record]) -> None:
        if self.separator != "," or self.width != 2 or names or self.request.decimal or not above:
            return
        line, row = above[-1]
        if len(row) == 1 and not is_comment(row) and all(row[1].isdigit() for row in self.rows):
            raise ValueError(
                f"Line {line} has one name, and the rows below it one comma each. Pass --decimal , "
                "if they are one column with decimal commas, or --decimal . if they are two."
            )


def _is_numeric(cell: str) -> bool:
    return _is_number(cell) or cells.is_dressed_number(cell)


def _is_value(cell: str) -> bool:
    """A number, or coordinates in any notation."""
    return _is_numeric(cell) or form_of(cell) is not None


def _kind(column: Iterable[str], test: Callable[[str], bool]) -> Literal["number", "text", "empty"]:
    """A column of numbers may hold bad cells: they are to be reported, not to hide the column."""
    values = [cell for cell in column if _is_number(cell) or not cells.is_missing(cell)]
    if not values:
        return "empty"
    numeric = [test(value) for value in values]
    below_text = sum(numeric) >= 3 and numeric == sorted(numeric)  # such as lines of settings
    return "number" if below_text or 3 * sum(numeric) >= len(values) else "text"


def text_column(name: str | None, column: list[str]) -> Column:
    kind = _kind(column, _is_numeric)
    if kind != "number":
        return Column(name, kind, cells=column)
    numbers = [cell for cell in column if _is_number(cell)]
    if all(map(str.isdigit, numbers)) and any(len(cell) > 2 and cell[0] == "0" for cell in numbers):
        return Column(name, "index")  # a code, such as 007
    head = np.array([_roughly(cell) for cell in column] if numbers else [0.5])
    return Column(name, kind, head, np.dtype(np.float64), cells=column)


def _roughly(cell: str) -> float:
    """A cell's number before the decimal mark is known: enough to tell ids from measurements."""
    if not _is_number(cell):
        return np.nan
    try:
        return float(cell.replace(",", "."))
    except ValueError:  # it has thousands marks or unusual signs
        return 0.5
