"""Rows that lie in a NumPy array, and the bodies of PLY and PCD files as such arrays."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpu_dbscanpp._algorithm.memory import require_memory
from gpu_dbscanpp._cli.files.source import BLOCK_ROWS, Block, Source, as_texts, tick_of
from gpu_dbscanpp._cli.files.table import HEAD_ROWS, Column

_MAX_HEADER = _MAX_LINE = 1 << 20


class Damage(ValueError):
    """A file breaks the rules of its format."""

    def __init__(self, form: str, cause: object) -> None:
        super().__init__(f"The {form} file is damaged or cut short ({cause}). Copy it again.")


class Records(Source):
    """One array for each column."""

    def __init__(self, names: Sequence[str | None], arrays: Sequence[np.ndarray]) -> None:
        self.arrays, self.rows = arrays, len(arrays[0])
        self.columns = [self._column(*pair) for pair in zip(names, arrays, strict=True)]

    def _column(self, name: str | None, array: np.ndarray) -> Column:
        if array.dtype.kind not in "biuf":
            tick = tick_of(array.dtype) if array.ndim == 1 else None
            return Column(name, "text", stored_as=str(array.dtype), tick=tick)
        if array.ndim > 1:
            width = int(np.prod(array.shape[1:]))
            return Column(name, "vector" if width > 1 else "number", None, array.dtype, width)
        with np.errstate(invalid="ignore"):  # a packed colour may be a signalling NaN
            return Column(name, "number", np.array(array[:HEAD_ROWS], np.float64), array.dtype)

    def texts(self, values: np.ndarray) -> list[str]:
        return as_texts(values)

    def blocks(self, numbers: list[int], texts: list[int], gaps: bool) -> Iterator[Block]:
        for start in range(0, self.rows, BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            yield (
                [np.asarray(self.arrays[at][rows]) for at in numbers],
                [self.texts(self.arrays[at][rows]) for at in texts],
            )


def header_lines(file: BinaryIO, form: str, last: str) -> list[list[str]]:
    """The words of each line, up to the line that starts with `last`."""
    lines: list[list[str]] = []
    while not lines or lines[-1][:1] != [last]:
        if not (line := file.readline(max(0, _MAX_HEADER - file.tell()))):
            raise Damage(form, f"its header has no line {last}")
        if b"\r" in line.strip():
            raise ValueError(f"The {form} file ends its lines with CR alone. Save it with LF.")
        lines.append(line.decode("utf-8-sig", "replace").split())
    return lines


def count(word: str, form: str) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 19):
        raise Damage(form, f"its header has {word[:40]!r} in the place of a count")
    return int(word)


def row_type(types: Sequence[str], widths: Sequence[int]) -> np.dtype:
    return np.dtype([("", t, (w,) * (w > 1)) for t, w in zip(types, widths, strict=True)])


def fields(array: np.ndarray) -> list[np.ndarray]:
    return [array[name] for name in array.dtype.names or ()]


def binary_body(
    path: Path, form: str, offset: int, dtype: np.dtype, rows: int, is_last: bool
) -> list[np.ndarray]:
    """Each field of `rows` records, which only padding may follow if they are last."""
    end, size = offset + rows * dtype.itemsize, path.stat().st_size
    if end > size:
        raise Damage(form, f"it has {size:,} of {end:,} bytes")
    with path.open("rb") as file:
        file.seek(end)
        if is_last and file.read(1 << 16).strip(b"\0\r\n "):
            raise Damage(form, f"it goes on after the {rows:,} points that its header counts")
    return fields(np.memmap(path, dtype, "r", offset, (rows,)))


def text_lines(file: BinaryIO, form: str, above: int) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, with its number."""
    for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE), b""), above + 1):
        if len(line) == _MAX_LINE:
            raise Damage(form, f"line {number} is over {_MAX_LINE:,} bytes long")
        if line.strip(b" \t\r\n\x1a"):
            yield number, line


def text_body(
    lines: Iterator[tuple[int, bytes]], form: str, dtype: np.dtype, rows: int, is_last: bool
) -> list[np.ndarray]:
    """As `binary_body`, from one line for each record."""
    require_memory(rows, 1, dtype.itemsize)
    values = sum(field.size for field in fields(np.empty(1, dtype)))
    parts, batch, size, done = [], [], 0, 0
    for done, line in zip(range(1, rows + 1), lines, strict=False):
        batch.append(line)
        size += len(line[1])
        if size > _MAX_LINE or done == rows:
            if size < values * len(batch):  # or NumPy would make room for them first
                raise Damage(form, f"line {batch[0][0]} has fewer than {values:,} numbers")
            parts.append(_parse(batch, form, dtype))
            batch, size = [], 0
    if done < rows:
        raise Damage(form, f"it has {done:,} of {rows:,} points")
    if is_last and (extra := next(lines, None)):
        raise Damage(form, f"line {extra[0]} follows the {rows:,} points that its header counts")
    return fields(np.concatenate(parts))


def _parse(batch: list[tuple[int, bytes]], form: str, dtype: np.dtype) -> np.ndarray:
    try:
        # Some versions of NumPy only warn as they cut a fraction down to an integer.
        with warnings.catch_warnings(action="error"):
            return np.loadtxt([line for _, line in batch], dtype, None, ndmin=1, encoding="ascii")
    except (ValueError, Warning):
        if len(batch) > 1:
            half = len(batch) // 2
            return np.concatenate([_parse(b, form, dtype) for b in (batch[:half], batch[half:])])
    number, line = batch[0]
    shown = line.decode("ascii", "replace").strip()[:60]
    raise Damage(form, f"line {number}, {shown!r}, is not the numbers that its header lists")
