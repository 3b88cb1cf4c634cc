"""The lines of a text file in any encoding, gzipped or not."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from gpu_dbscanpp._cli.files.records import Damage
from gpu_dbscanpp._cli.files.table import HEAD_ROWS

MAX_ROW = 1 << 24
"""The characters of a line, and of a row or a cell that goes on over several."""
_HEAD_CHARACTERS = 1 << 17
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Lines:
    """A text file that can be read from its start any number of times, inside `decoding`."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        with path.open("rb") as file:
            self.gzipped = file.read(2) == b"\x1f\x8b"
        with self.binary() as file:
            self.start: bytes = file.read(1 << 16)
        self.encoding = _encoding(self.start[:1024], encoding)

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
        """The first lines, from which the layout is judged."""
        lines: list[str] = []
        size, rows, in_brackets = 0, 0, False
        with self.text() as file:
            for line in each_line(file, 0):
                size += len(line)
                lines.append(line)
                # NumPy prints a long vector on several lines, each but the first indented.
                goes_on = in_brackets and line[0] == " " and "]" not in line
                in_brackets = goes_on or line.rfind("[") > line.rfind("]")
                rows += not goes_on
                enough = rows >= HEAD_ROWS or (rows >= 20 and size >= _HEAD_CHARACTERS)
                if size >= MAX_ROW or (enough and not (in_brackets and rows < 2 * HEAD_ROWS)):
                    break
        start = "".join(lines)[:_HEAD_CHARACTERS]
        if len(re.findall("[\0-\x08]", start)) > len(start) / 100 + 2:
            raise ValueError(
                "The file is not text, .npy, Parquet, LAS, PLY or PCD. Save it as one of those."
            )
        return lines

    def estimate_lines(self, head: list[str]) -> int:
        """From the file's size, and the density of line ends in its first megabytes."""
        with self.path.open("rb") as raw:
            start = (gzip.GzipFile(fileobj=raw) if self.gzipped else raw).read(1 << 22)
            share = raw.tell() / self.path.stat().st_size
        return max(len(head), int(max(start.count(b"\n"), start.count(b"\r")) / share))


@contextmanager
def decoding() -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise Damage("gzip", error) from error
    except UnicodeError as error:
        raise ValueError(
            f"The text cannot be decoded ({error}). Save it as UTF-8, or pass the right --encoding."
        ) from error


def each_line(file: IO[str], above: int) -> Iterator[str]:
    """The lines that follow line `above`. None is read before it is asked for."""
    while lines := some_lines(file, above, 0):
        above += 1
        yield lines[0]


def some_lines(file: IO[str], above: int, characters: int) -> list[str]:
    """The whole lines in which the next `characters` lie, and perhaps one more."""
    text = file.read(characters) + file.readline(MAX_ROW + 1)
    lines = io.StringIO(text, newline="").readlines() if characters else [text] * bool(text)
    if lines and len(lines[-1]) > MAX_ROW:
        raise ValueError(
            f"Line {above + len(lines)} is longer than the limit of {MAX_ROW:,} characters. A "
            "table needs a line end after each row."
        )
    return lines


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
