"""Read the rows of one file, or of several with the same columns, into a table."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import SupportsInt

import numpy as np

from gpu_dbscanpp._algorithm.memory import require_memory
from gpu_dbscanpp._cli.files import geographic, names
from gpu_dbscanpp._cli.files.cells import EXACT_INTEGERS, LEAVE_OUT, is_gap
from gpu_dbscanpp._cli.files.dates import with_clocks
from gpu_dbscanpp._cli.files.errors import FileError
from gpu_dbscanpp._cli.files.shards import Shards, naming, shown
from gpu_dbscanpp._cli.files.source import Skip, Source, as_texts, locating, name_points
from gpu_dbscanpp._cli.files.table import (
    PRIORITY,
    WEIGHTS,
    BadCell,
    Choice,
    Column,
    GroupColumn,
    NoRows,
    Origin,
    Request,
    Table,
)
from gpu_dbscanpp._cli.files.times import Times

_INEXACT = (
    "holds a whole number that float64 cannot store exactly. Subtract the column's minimum or use "
    "a coarser unit."
)


def gather(shards: Shards, request: Request) -> Table:
    """The rows and columns that `request` asks for."""
    first, choice = shards.first, shards.choice
    columns, used = first.columns, choice.used
    titles, own_names = name_points(columns, used)
    expected, single = 0, True
    for _, source in shards:  # which also checks every file's columns before any is read
        expected += source.rows
        single &= all(np.can_cast(source.columns[at].dtype or float, np.float32) for at in used)
    dtype = np.dtype(np.float32 if single else np.float64)
    mapped = _mapped(first, used, request) if len(shards.files) == 1 else None
    copies = 2 if mapped is None else 0 if request.in_batches else 1
    has_texts = choice.id is not None or bool(choice.time or choice.groups)
    with naming(shards.name):
        require_memory(expected, len(titles), dtype.itemsize, ids=has_texts, copies=copies)

    buffer, rows = _RowBuffer(len(titles), dtype, expected), _Rows(choice, request)
    noted = defaultdict(list)
    for name, source in shards:
        with naming(name):
            for values, keep in rows.of(name, source):
                if mapped is None:
                    buffer.add(values, keep)
        for note in source.notes:
            noted[note].append(name)
    points = buffer.rows if mapped is None else mapped

    several = len(shards.files) > 1
    notes = [f"{note} ({names.listed(its)})" if several else note for note, its in noted.items()]
    notes += choice.notes
    kept = None
    if skipped := rows.count - len(points):
        kept = np.concatenate(rows.masks)
        counts = ", ".join(f"{count:,} {why}" for why, count in rows.skipped.items() if count)
        if len(points) == 0:
            problem = f"Every row is skipped ({counts}), so there is nothing to cluster."
            raise FileError(f"{shown(shards.name)}: {problem}")
        notes.append(f"Skipped {skipped:,} of {rows.count:,} rows, as noise: {counts}")

    plan, in_degrees = (used[::-1], True) if request.geographic else first.coordinates(used)
    origin = partial(_origin, rows.starts, kept)
    numbers = {flag: np.concatenate(blocks) for flag, blocks in rows.numbers.items()}
    return Table(
        points=points,
        kept=kept,
        origin=origin,
        used=used,
        titles=titles,
        names=own_names,
        plan=[sum(columns[other].width for other in used[: used.index(at)]) for at in plan[:2]],
        in_degrees=in_degrees,
        in_sky=request.geographic and geographic.is_sky(columns, used),
        id_name=None if choice.id is None else names.printable(columns[choice.id].name or "id"),
        ids=None if choice.id is None else rows.ids,
        group_columns=[keys.column(columns[at].name) for at, keys in rows.groups.items()],
        times=_times(first, rows.times, origin) if choice.time else None,
        weights=numbers[WEIGHTS].astype(np.float64) if WEIGHTS in numbers else None,
        priority=numbers.get(PRIORITY),
        notes=notes,
    )


def _mapped(source: Source, used: list[int], request: Request) -> np.ndarray | None:
    """The points as they lie in the file, if no row can be skipped."""
    skips = source.skips or request.skip_classes or request.skip_invalid
    return None if skips else source.mapped(used)


def _origin(starts: dict[int, str], kept: np.ndarray | None, point: int) -> tuple[str, int]:
    row = point if kept is None else int(np.flatnonzero(kept)[point])
    start = max(start for start in starts if start <= row)
    return starts[start], row - start + 1


class _Rows:
    """Goes through files, and collects all of a table but its points."""

    def __init__(self, choice: Choice, request: Request) -> None:
        self._choice, self._request = choice, request
        self.count = 0
        self.starts: dict[int, str] = {}
        """The name of each file, by the number of rows before it."""
        self.masks: list[np.ndarray] = []
        self.skipped = Counter[str]()
        self.ids: list[str] = []
        self.groups = {at: _Keys() for at in choice.groups}
        self.times = {at: list[str]() for at in choice.time}
        self.numbers = {flag: list[np.ndarray]() for flag in choice.numbers}

    def of(self, name: str, source: Source) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
        """For each block of a file: the columns of its points, and which rows to keep."""
        choice, request, columns = self._choice, self._request, source.columns
        skips = [*source.skips, *_classes(columns, request.skip_classes)]
        counted = [at for at in choice.time if columns[at].tick or columns[at].no_data is not None]
        others = [*(skip.at for skip in skips), *counted, *choice.numbers.values()]
        numbers = list(dict.fromkeys([*choice.used, *others]))
        wanted = [choice.id, *choice.groups, *(at for at in choice.time if at not in counted)]
        texts = [at for at in dict.fromkeys(wanted) if at is not None]
        mapped, start = _mapped(source, choice.used, request), 0
        self.starts[self.count] = shown(name)
        for block in source.read(numbers, texts, request.skip_invalid):
            values = dict(zip(numbers, block[0], strict=True))
            words = dict(zip(texts, block[1], strict=True))
            keep = np.ones(len(block[0][0]), bool)
            rows = _Filter(columns, start, keep, request.skip_invalid, self.skipped)
            for reason, at, test in skips:
                rows.skip(reason, test(values[at]))
            points = [values[at] for at in choice.used]
            if mapped is not None and np.isfinite(whole := mapped[start : start + len(keep)]).all():
                points = [whole]  # far quicker to copy than each column
            else:
                for at in choice.used:
                    rows.check_coordinate(at, values[at])
                if request.geographic and request.skip_invalid:
                    rows.skip("with a code for no position", geographic.no_position(*points))
            times = words | {at: _counts(columns[at], values[at]) for at in counted}
            for at in choice.time:
                absent = np.array([not cell[:1].isdigit() and is_gap(cell) for cell in times[at]])
                rows.skip_missing(at, absent, "has no time", "name another column with --time")
            for flag, at in choice.numbers.items():
                absent = _is_absent(columns[at], values[at].ravel())
                rows.skip_missing(at, absent, f"has no finite {flag.noun}", flag.remedy)

            # Only now is it known which rows are kept.
            for flag, at in choice.numbers.items():
                self.numbers[flag].append(values[at].ravel()[keep])
            for at, cells in self.times.items():
                cells += compress(times[at], keep.tolist())
            for at, keys in self.groups.items():
                keys.add(words[at], keep)
            if choice.id is not None:
                self.ids += words[choice.id]
            self.masks.append(keep)
            start += len(keep)
            yield points, keep
        if start == 0:
            raise NoRows
        self.count += start


@dataclass
class _Filter:
    """Clears in `keep` the rows to skip, of a block that has `start` rows of its file before it."""

    columns: Sequence[Column]
    start: int
    keep: np.ndarray
    skip_invalid: bool
    skipped: Counter[str]

    def skip(self, reason: str, rows: np.ndarray) -> None:
        """Each row counts under the first reason that applies."""
        self.skipped[reason] += int(np.count_nonzero(rows & self.keep))
        self.keep &= ~rows

    def skip_missing(self, at: int, rows: np.ndarray, problem: str, remedy: str) -> None:
        if not self.skip_invalid and (bad := rows & self.keep).any():
            remedies = f"Fill it in, pass --skip-invalid, or {remedy}."
            self._refuse(at, bad.argmax(), f"{problem}. {remedies}")
        self.skip("with a missing value", rows)

    def check_coordinate(self, at: int, values: np.ndarray) -> None:
        column, values = self.columns[at], values.reshape(len(values), -1)
        stored_whole = np.dtype(column.dtype).kind != "f"
        if column.no_data is not None:
            absent = (values == column.no_data).any(axis=1)
            self.skip_missing(at, absent, 'holds the field\'s "no data"', LEAVE_OUT)
        if values.dtype.kind != "f":
            for row, part in np.argwhere(np.abs(values.astype(np.float64)) >= EXACT_INTEGERS):
                if self.keep[row] and (value := int(values[row, part])) != float(value):
                    self._refuse(at, row, _INEXACT)
        # Integers come as floats if some are missing, and then a large one is rounded already.
        elif stored_whole and (abs(values[self.keep]) >= EXACT_INTEGERS).any():
            raise ValueError(f"Column {names.title(self.columns, at)} {_INEXACT}")
        elif not (finite := np.isfinite(values)).all():
            self.skip_missing(at, ~finite.all(axis=1), "is empty, NaN or infinite", LEAVE_OUT)

    def _refuse(self, at: int, row: SupportsInt, problem: str) -> None:
        with locating(self.columns, at, self.start):
            raise BadCell(row, problem)


class _RowBuffer:
    """Rows that arrive in blocks, put straight into one array.

    Space is allocated for the `expected` number, but never for over 8 times as many as have come.
    """

    def __init__(self, width: int, dtype: np.dtype, expected: int) -> None:
        self.rows = self._space = np.empty((0, width), dtype)
        self._expected = expected

    def add(self, columns: list[np.ndarray], keep: np.ndarray) -> None:
        start = len(self.rows)
        if (stop := start + len(keep)) > len(self._space):
            size = min(8 * stop, self._expected) if stop <= self._expected else stop + stop // 4
            self._space = np.empty((size, self.rows.shape[1]), self.rows.dtype)
            self._space[:start] = self.rows
        block = self._space[start:stop]
        np.concatenate([column.reshape(len(keep), -1) for column in columns], axis=1, out=block)
        if (count := np.count_nonzero(keep)) < len(keep):
            block[:count] = block.compress(keep, axis=0)
        self.rows = self._space[: start + count]


class _Keys:
    """The values of a column that names groups, as they arrive in blocks."""

    def __init__(self) -> None:
        self._places: dict[str, int] = {}
        self._blocks: list[np.ndarray] = []

    def add(self, cells: list[str], keep: np.ndarray) -> None:
        # é is one name, whether as one code point or as e and an accent.
        places = {
            key: self._places.setdefault(unicodedata.normalize("NFC", key), len(self._places))
            for key in dict.fromkeys(cells)
        }
        self._blocks.append(np.fromiter(map(places.__getitem__, cells), np.int64)[keep])

    def column(self, name: str | None) -> GroupColumn:
        heading = names.printable(name or "group")
        return GroupColumn(heading, list(self._places), np.concatenate(self._blocks))


def _times(source: Source, cells: dict[int, list[str]], origin: Origin) -> Times:
    """From the cells of one column, or from those of a date and of a clock."""
    name = ",".join(names.title(source.columns, at) for at in cells)
    (texts, *clocks), tick = cells.values(), source.columns[[*cells][-1]].tick

    def cell(point: int) -> str:
        file, row = origin(point)
        return f"{file}: Row {row}, column {name}"

    if clocks:
        texts = with_clocks(texts, clocks[0], tick, cell)
    return Times.parse(name, texts, cell, tick, source.decimal)


def _classes(columns: Sequence[Column], classes: Sequence[int]) -> list[Skip]:
    if not classes:
        return []
    at = names.find(columns, "classification", "--skip-class is for LAS: the column")
    if columns[at].dtype is None or columns[at].width > 1:
        raise ValueError("--skip-class needs a number in each row of the column classification.")
    reason = f"of class {' or '.join(map(str, classes))}"
    return [Skip(reason, at, lambda values: np.isin(values, classes))]


def _is_absent(column: Column, values: np.ndarray) -> np.ndarray:
    """Which of these single numbers are not finite, or are the format's value for none."""
    absent = ~np.isfinite(values)
    return absent if column.no_data is None else absent | (values == column.no_data)


def _counts(column: Column, values: np.ndarray) -> list[str]:
    """Numbers or durations as cells of text, which are empty where there is none."""
    texts = as_texts(values.astype(np.int64) if values.dtype.kind == "m" else values)
    for row in np.flatnonzero(_is_absent(column, values)):
        texts[row] = ""
    return texts
