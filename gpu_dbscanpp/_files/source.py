"""An open file of any format, and how its columns become points."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._files import names
from gpu_dbscanpp._files.cells import EXACT_INTEGERS
from gpu_dbscanpp._files.columns import choose_columns
from gpu_dbscanpp._files.memory import require_room
from gpu_dbscanpp._files.table import Choice, Column, Request, Table

Block = tuple[list[np.ndarray], list[list[str]]]
"""Some rows: the columns that were asked for as numbers, and those asked for as text."""
BLOCK_ROWS = 1 << 15
"""Few enough to stay in the cache while each column is taken out."""
_INEXACT = (
    "holds a whole number that float64 cannot store exactly. Subtract the column's minimum or use "
    "a coarser unit."
)


class Skip(NamedTuple):
    """Rows that take no part, as the values of one column show them."""

    reason: str
    at: int
    test: Callable[[np.ndarray], np.ndarray]


class Source:
    """What a format supplies. Its rows can be gone through any number of times."""

    columns: list[Column]
    rows: int
    """As its header or its size suggests: good for a refusal, but not for an allocation."""
    position: Sequence[int] = ()
    """The x, y and perhaps z that the format itself defines. They are clustered by default."""
    in_degrees = False
    """The file says that those are longitude and latitude."""
    skips: Sequence[Skip] = ()
    notes: Sequence[str] = ()

    def blocks(self, numbers: list[int], texts: list[int], gaps: bool) -> Iterator[Block]:
        """Every row. A missing number is NaN; without `gaps` it may be an error instead."""
        raise NotImplementedError

    def choose(self, request: Request) -> Choice:
        choice = choose_columns(self.columns, request, self.position)
        for at in choice.used:
            if self.columns[at].dtype is None:
                raise ValueError(
                    f"Column {names.title(self.columns, at)} holds {self.describe(at)}, not "
                    "numbers. Convert it, or leave it out of --columns."
                )
        return choice

    def describe(self, at: int) -> str:
        return "other values"

    def mapped(self, used: list[int]) -> np.ndarray | None:
        """These columns as points, if the file holds them in just that form."""
        return None

    def coordinates(self, among: Sequence[int]) -> tuple[list[int], bool]:
        """Those columns that run east, north and perhaps up, and whether in degrees."""
        if self.position and set(self.position[:2]) <= set(among):
            return [at for at in self.position if at in among], self.in_degrees
        if found := names.xyz(self.columns, among):
            return found, False
        return (found := names.latitude_longitude(self.columns, among)[::-1]), bool(found)


def as_texts(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":  # `tolist` would turn nanoseconds into a bare count
        values = values.astype(str)
    return [
        value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
        for value in values.tolist()
    ]


class _Pile:
    """Rows that arrive in blocks, put straight into one array.

    Room is made for the `expected` number, but never for over 8 times as many as have come.
    """

    def __init__(self, width: int, dtype: np.dtype, expected: int) -> None:
        self.rows = self._room = np.empty((0, width), dtype)
        self._expected = expected

    def add(self, columns: list[np.ndarray], keep: np.ndarray) -> None:
        start = len(self.rows)
        if (stop := start + len(keep)) > len(self._room):
            size = min(8 * stop, self._expected) if stop <= self._expected else stop + stop // 4
            self._room = np.empty((size, self.rows.shape[1]), self.rows.dtype)
            self._room[:start] = self.rows
        block = self._room[start:stop]
        np.concatenate([column.reshape(len(keep), -1) for column in columns], axis=1, out=block)
        if (count := np.count_nonzero(keep)) < len(keep):
            block[:count] = block.compress(keep, axis=0)
        self.rows = self._room[: start + count]


def gather(source: Source, request: Request) -> Table:
    """The rows and columns of `source` that `request` asks for."""
    choice, columns = source.choose(request), source.columns
    used, texts = choice.used, [at for at in (choice.id, choice.group) if at is not None]
    skips = [*source.skips, *_classes(columns, request.skip_classes)]
    numbers = list(dict.fromkeys([*used, *(skip.at for skip in skips)]))
    titles, own_names = name_points(columns, used)
    narrow = all(np.can_cast(columns[at].dtype or np.float64, np.float32) for at in used)
    dtype = np.dtype(np.float32 if narrow else np.float64)
    points = None if skips or request.skip_invalid else source.mapped(used)
    require_room(
        source.rows, len(titles), dtype.itemsize, ids=bool(texts), mapped=points is not None
    )

    pile = _Pile(len(titles), dtype, source.rows)
    masks, ids, groups = [], [], []
    keys: dict[str, int] = {}
    skipped = dict.fromkeys([*(skip.reason for skip in skips), "with a missing value"], 0)
    start = 0
    for values, cells in source.blocks(numbers, texts, request.skip_invalid):
        size = len(values[0])
        keep = np.ones(size, bool)
        for reason, at, test in skips:
            drop = test(values[numbers.index(at)]) & keep
            skipped[reason] += int(np.count_nonzero(drop))
            keep &= ~drop
        if points is None or not np.isfinite(points[start : start + size]).all():
            for at, column in zip(used, values, strict=False):
                if (drop := _missing(columns, at, column, keep, start, request)) is not None:
                    skipped["with a missing value"] += int(np.count_nonzero(drop))
                    keep &= ~drop
        if points is None:
            pile.add(values[: len(used)], keep)
        masks.append(keep)
        if choice.id is not None:
            ids += cells[0]
        if choice.group is not None:
            groups.append(np.array([keys.setdefault(key, len(keys)) for key in cells[-1]])[keep])
        start += size

    if start == 0:
        raise ValueError("The file has no points. Export it again.")
    if points is None:
        points = pile.rows
    notes = [*source.notes, *choice.notes]
    if len(points) < start:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items() if count)
        if len(points) == 0:
            raise ValueError(f"Every row is skipped ({counts}), so there is nothing to cluster.")
        notes.append(f"Skipped {start - len(points):,} of {start:,} rows, as noise: {counts}")

    place, in_degrees = (used[::-1], True) if request.geographic else source.coordinates(used)
    return Table(
        points,
        np.concatenate(masks) if len(points) < start else None,
        used,
        titles,
        own_names,
        [sum(columns[other].width for other in used[: used.index(at)]) for at in place[:2]],
        in_degrees,
        None if choice.id is None else names.printable(columns[choice.id].name or "id"),
        None if choice.id is None else ids,
        None if choice.group is None else names.printable(columns[choice.group].name or "group"),
        None if choice.group is None else np.concatenate(groups),
        list(keys),
        notes,
    )


def name_points(columns: Sequence[Column], used: list[int]) -> tuple[list[str], list[str] | None]:
    """The `titles` and the `names` of a table."""
    titles = [name for at in used for name in part_titles(columns, at)]
    named = len(set(titles)) == len(titles) == len(used) and all(columns[at].name for at in used)
    return titles, titles if named else None


def part_titles(columns: Sequence[Column], at: int) -> list[str]:
    """A name for each number in a cell of column `at`."""
    name, width = names.title(columns, at), columns[at].width
    return [name] if width == 1 else [f"{name}_{part}" for part in range(width)]


def _classes(columns: Sequence[Column], classes: Sequence[int]) -> list[Skip]:
    if not classes:
        return []
    at = names.find(columns, "classification", "--skip-class is for LAS: the column")
    if columns[at].dtype is None or columns[at].width > 1:
        raise ValueError("--skip-class needs a number in each row of the column classification.")
    reason = f"of class {' or '.join(map(str, classes))}"
    return [Skip(reason, at, lambda values: np.isin(values, classes))]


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
