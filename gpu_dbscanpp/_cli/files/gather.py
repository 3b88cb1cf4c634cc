"""Read the rows of one file, or of several with the same columns, into a table."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from gpu_dbscanpp._algorithm.memory import require_memory
from gpu_dbscanpp._cli.files import geographic, names
from gpu_dbscanpp._cli.files.cells import EXACT_INTEGERS, is_gap
from gpu_dbscanpp._cli.files.dates import with_clocks
from gpu_dbscanpp._cli.files.shards import Shards, naming, shown
from gpu_dbscanpp._cli.files.source import Skip, Source, as_texts, name_points
from gpu_dbscanpp._cli.files.table import (
    WEIGHTS,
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
_MISSING = "with a missing value"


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
    if len(points) < rows.count:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in (+rows.skipped).items())
        if len(points) == 0:
            with naming(shards.name):
                raise ValueError(
                    f"Every row is skipped ({counts}), so there is nothing to cluster."
                )
        skipped = rows.count - len(points)
        notes.append(f"Skipped {skipped:,} of {rows.count:,} rows, as noise: {counts}")

    plan, in_degrees = (used[::-1], True) if request.geographic else first.coordinates(used)
    kept = np.concatenate(rows.masks) if len(points) < rows.count else None
    origin = partial(_origin, rows.starts, kept)
    numbers = {
        flag: np.concatenate(blocks, dtype=np.float64) for flag, blocks in rows.numbers.items()
    }
    return Table(
        points,
        kept,
        origin,
        used,
        titles,
        own_names,
        [sum(columns[other].width for other in used[: used.index(at)]) for at in plan[:2]],
        in_degrees,
        request.geographic and geographic.is_sky(columns, used),
        None if choice.id is None else names.printable(columns[choice.id].name or "id"),
        None if choice.id is None else rows.ids,
        [
            keys.column(names.printable(columns[at].name or "group"))
            for at, keys in rows.groups.items()
        ],
        _times(first, rows.times, origin) if choice.time else None,
        numbers.get(WEIGHTS),
        notes,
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
            for reason, at, test in skips:
                self._skip(reason, test(values[at]), keep)
            points = [values[at] for at in choice.used]
            if mapped is None or not np.isfinite(whole := mapped[start : start + len(keep)]).all():
                self._check_points(columns, points, keep, start)
            else:
                points = [whole]  # far quicker to copy than each column
            times = words | {at: _counts(columns[at], values[at]) for at in counted}
            for at in choice.time:
                absent = [not cell[:1].isdigit() and is_gap(cell) for cell in times[at]]
                self._skip_missing(np.array(absent), keep, start, columns, at, "has no time")
            for flag, at in choice.numbers.items():
                absent = _no_data(columns[at], values[at]) | ~np.isfinite(values[at].ravel())
                self._skip_missing(absent, keep, start, columns, at, f"has no finite {flag.noun}")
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

    def _check_points(
        self, columns: Sequence[Column], points: list[np.ndarray], keep: np.ndarray, start: int
    ) -> None:
        request = self._request
        for at, values in zip(self._choice.used, points, strict=True):
            if columns[at].no_data is not None:
                absent = _no_data(columns[at], values)
                self._skip_missing(absent, keep, start, columns, at, 'holds the field\'s "no data"')
            if (gaps := _missing(columns, at, values, keep, start, request)) is not None:
                self._skip(_MISSING, gaps, keep)
        if request.geographic and request.skip_invalid:
            self._skip("with a code for no position", geographic.no_position(*points), keep)

    def _skip_missing(
        self,
        absent: np.ndarray,
        keep: np.ndarray,
        start: int,
        columns: Sequence[Column],
        at: int,
        problem: str,
    ) -> None:
        if not self._request.skip_invalid and (bad := absent & keep).any():
            raise ValueError(
                f"Row {start + bad.argmax() + 1}, column {names.title(columns, at)} {problem}. "
                "Fill it in, or pass --skip-invalid."
            )
        self._skip(_MISSING, absent, keep)

    def _skip(self, reason: str, rows: np.ndarray, keep: np.ndarray) -> None:
        """Clear these `rows` in `keep`. Each counts under the first reason that applies."""
        self.skipped[reason] += int(np.count_nonzero(rows & keep))
        keep &= ~rows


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

    def column(self, name: str) -> GroupColumn:
        return GroupColumn(name, list(self._places), np.concatenate(self._blocks))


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


def _no_data(column: Column, values: np.ndarray) -> np.ndarray:
    """The rows that hold the value which the format sets aside for a missing one."""
    if column.no_data is None:
        return np.zeros(len(values), bool)
    return (values.reshape(len(values), -1) == column.no_data).any(axis=1)


def _counts(column: Column, values: np.ndarray) -> list[str]:
    """Numbers or durations as cells of text, which are empty where there is none."""
    absent = _no_data(column, values) | ~np.isfinite(values)
    counts = values.astype(np.int64) if values.dtype.kind == "m" else values
    texts = as_texts(counts)
    for row in np.flatnonzero(absent):
        texts[row] = ""
    return texts


def _missing(
    columns: Sequence[Column], at: int, values: Any, keep: np.ndarray, start: int, request: Request
) -> np.ndarray | None:
    """The rows among `keep` that lack a number. Raises at one that cannot be used or skipped."""
    if values.dtype.kind == "f":
        # Integers come as floats if some are missing, and then a large one is rounded already.
        if np.dtype(columns[at].dtype).kind != "f" and (abs(values[keep]) >= EXACT_INTEGERS).any():
            raise ValueError(f"Column {names.title(columns, at)} {_INEXACT}")
        if (finite := np.isfinite(values)).all():
            return None
        drop = ~finite.reshape(len(values), -1).all(axis=1) & keep
        if request.skip_invalid:
            return drop
        bad = np.flatnonzero(drop).tolist()
        problem = (
            "is empty, NaN or infinite. Fill it in, pass --skip-invalid, or leave it out of "
            "--columns."
        )
    else:
        wide = np.argwhere(np.abs(values.astype(np.float64)) >= EXACT_INTEGERS)
        bad = [at[0] for at in wide if keep[at[0]] and (value := int(values[*at])) != float(value)]
        problem = _INEXACT
    if bad:
        raise ValueError(f"Row {start + bad[0] + 1}, column {names.title(columns, at)} {problem}")
    return None
