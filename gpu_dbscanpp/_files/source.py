"""An open file of any format, and how its columns become points."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._files import geographic, names, notations
from gpu_dbscanpp._files.cells import EXACT_INTEGERS, as_list, is_gap
from gpu_dbscanpp._files.columns import choose_columns
from gpu_dbscanpp._files.memory import require_memory
from gpu_dbscanpp._files.table import (
    BadCell,
    Choice,
    Column,
    Fitted,
    GroupColumn,
    Hemispheres,
    Request,
    Table,
)
from gpu_dbscanpp._files.times import Times, parse_times

Block = tuple[list[np.ndarray], list[Any]]
"""Some rows: the columns that were asked for as numbers, and those asked for as text, each a list
or a pyarrow array."""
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
    is_scan = False
    """The format defines them less exactly: they are its first three measurements."""
    in_degrees = False
    """The file says that its `position` is longitude and latitude."""
    skips: Sequence[Skip] = ()
    notes: Sequence[str] = ()
    decimal = "."
    """The mark in numbers that are stored as text."""
    hemispheres: Hemispheres

    def blocks(self, numbers: list[int], texts: list[int], gaps: bool) -> Iterator[Block]:
        """Every row, as stored. A missing number is NaN; without `gaps` it may be an error."""
        raise NotImplementedError

    def read(
        self, numbers: list[int], texts: list[int], gaps: bool
    ) -> Iterator[tuple[list[np.ndarray], list[list[str]]]]:
        """As `blocks`, for any column: notations are decoded, and hemispheres become signs."""
        columns, hemispheres = self.columns, self.hemispheres
        derived = [at for at in texts if columns[at].within]
        wanted = list(dict.fromkeys(self.stored(at) for at in [*numbers, *derived]))
        plain = [at for at in wanted if not columns[at].notation]
        as_text = [at for at in texts if at not in derived]
        as_text += [at for at in wanted if columns[at].notation]
        as_text += [hemispheres[at][0] for at in wanted if at in hemispheres]
        as_text, start = list(dict.fromkeys(as_text)), 0
        for block in self.blocks(plain, as_text, gaps):
            values = dict(zip(plain, block[0], strict=True))
            words = dict(zip(as_text, block[1], strict=True))
            try:
                for at in wanted:
                    if notation := columns[culprit := at].notation:
                        values[at] = notation.decode(words[at])
                    if at in hemispheres:
                        culprit, axis = hemispheres[at]
                        values[at] = geographic.with_signs(
                            values[at], as_list(words[culprit]), axis
                        )
            except BadCell as error:
                row, problem = error.args
                name = names.title(columns, culprit)
                raise ValueError(f"Row {start + row + 1}, column {name} {problem}") from None
            for at in [*numbers, *derived]:
                if within := columns[at].within:
                    values[at] = values[within[0]][:, within[1]]
            words |= {at: as_texts(values[at]) for at in derived}
            start += len(values[wanted[0]])
            yield [values[at] for at in numbers], [as_list(words[at]) for at in texts]

    def stored(self, at: int) -> int:
        """The column of the file from which column `at` is read."""
        return (self.columns[at].within or (at,))[0]

    def choose(self, request: Request) -> Choice:
        """Call this once, before any row is read."""
        self.columns = notations.pair_angles([notations.describe(c) for c in self.columns])
        self._add_coordinates(request.geographic)
        choice = choose_columns(self.columns, request, self.position, self.is_scan)
        self.hemispheres = choice.hemispheres
        self.prepare(choice, request)
        return choice

    def _add_coordinates(self, on_sphere: bool) -> None:
        """Make parts of a point's x, y and z, and of a vector that may hold degrees."""
        for at, column in enumerate(self.columns.copy()):
            if column.kind == "point":
                shorts = ["x", "y", "z"][: column.width]
                titles = [f"{column.name}.{short}" if column.name else short for short in shorts]
            elif column.kind == "vector" and on_sphere and column.width <= 3:
                shorts = titles = part_titles(self.columns, at)
            else:
                continue
            first = len(self.columns)
            self.columns += [
                Column(name, "number", None, column.dtype, short=short, within=(at, axis))
                for axis, (name, short) in enumerate(zip(titles, shorts, strict=True))
            ]
            self.columns[at] = column._replace(parts=tuple(range(first, len(self.columns))))

    def prepare(self, choice: Choice, request: Request) -> None:
        """Get ready to read the chosen columns, or raise why they cannot be read."""
        for at in choice.used:
            if self.columns[at].dtype is None:
                raise ValueError(
                    f"Column {names.title(self.columns, at)} holds {self.describe(at)}, not "
                    "numbers. Convert it, or leave it out of --columns."
                )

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
            x = self.columns[found[0]]
            return found, (self.columns[x.within[0]] if x.within else x).axis == "lon"
        pairs = geographic.pairs(self.columns, among)
        return (pairs[0][::-1], True) if len(pairs) == 1 else ([], False)


def as_texts(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":  # `tolist` would turn nanoseconds into a bare count
        values = values.astype(str)
    return [
        value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
        for value in values.tolist()
    ]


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


def gather(source: Source, request: Request) -> Table:
    """The rows and columns of `source` that `request` asks for."""
    choice, columns = source.choose(request), source.columns
    used, wanted = choice.used, dict.fromkeys([choice.id, choice.time, *choice.groups])
    texts = [at for at in wanted if at is not None]
    skips = [*source.skips, *_classes(columns, request.skip_classes)]
    numbers = list(dict.fromkeys([*used, *(skip.at for skip in skips)]))
    titles, own_names = name_points(columns, used)
    single = all(np.can_cast(columns[at].dtype or np.float64, np.float32) for at in used)
    dtype = np.dtype(np.float32 if single else np.float64)
    points = None if skips or request.skip_invalid else source.mapped(used)
    copies = 2 if points is None else 0 if request.in_batches else 1
    require_memory(source.rows, len(titles), dtype.itemsize, ids=bool(texts), copies=copies)

    buffer = _RowBuffer(len(titles), dtype, source.rows)
    masks, ids, times = [], [], list[str]()
    groups = {at: _Keys() for at in choice.groups}
    skipped = dict.fromkeys([*(skip.reason for skip in skips), "with a missing value"], 0)
    start = 0
    for values, cells in source.read(numbers, texts, request.skip_invalid):
        size = len(values[0])
        keep, words = np.ones(size, bool), dict(zip(texts, cells, strict=True))
        for reason, at, test in skips:
            drop = test(values[numbers.index(at)]) & keep
            skipped[reason] += int(np.count_nonzero(drop))
            keep &= ~drop
        if points is None or not np.isfinite(points[start : start + size]).all():
            for at, column in zip(used, values, strict=False):
                if (drop := _missing(columns, at, column, keep, start, request)) is not None:
                    skipped["with a missing value"] += int(np.count_nonzero(drop))
                    keep &= ~drop
        if choice.time is not None:
            drop = _missing_times(columns, choice.time, words[choice.time], keep, start, request)
            skipped["with a missing value"] += int(np.count_nonzero(drop))
            keep &= ~drop
            times += compress(words[choice.time], keep.tolist())
        if points is None:
            buffer.add(values[: len(used)], keep)
        masks.append(keep)
        if choice.id is not None:
            ids += words[choice.id]
        for at, keys in groups.items():
            keys.add(words[at], keep)
        start += size

    if start == 0:
        raise ValueError("The file has no points. Export it again.")
    if points is None:
        points = buffer.rows
    notes = [*source.notes, *choice.notes]
    if len(points) < start:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items() if count)
        if len(points) == 0:
            raise ValueError(f"Every row is skipped ({counts}), so there is nothing to cluster.")
        notes.append(f"Skipped {start - len(points):,} of {start:,} rows, as noise: {counts}")

    place, in_degrees = (used[::-1], True) if request.geographic else source.coordinates(used)
    kept = np.concatenate(masks) if len(points) < start else None
    return Table(
        points,
        kept,
        used,
        titles,
        own_names,
        [sum(columns[other].width for other in used[: used.index(at)]) for at in place[:2]],
        in_degrees,
        request.geographic and geographic.is_sky(columns, used),
        None if choice.id is None else names.printable(columns[choice.id].name or "id"),
        None if choice.id is None else ids,
        [keys.column(names.printable(columns[at].name or "group")) for at, keys in groups.items()],
        None if choice.time is None else _times(source, choice.time, times, kept),
        notes,
    )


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


def _missing_times(
    columns: Sequence[Column],
    at: int,
    cells: list[str],
    keep: np.ndarray,
    start: int,
    request: Request,
) -> np.ndarray:
    """The rows among `keep` that have no time, if those may be skipped."""
    drop = keep & np.array([not cell[:1].isdigit() and is_gap(cell) for cell in cells], bool)
    if drop.any() and not request.skip_invalid:
        raise ValueError(
            f"Row {start + drop.argmax() + 1}, column {names.title(columns, at)} has no time. "
            "Fill it in, or pass --skip-invalid."
        )
    return drop


def _times(source: Source, at: int, texts: list[str], kept: np.ndarray | None) -> Times:
    name = names.title(source.columns, at)

    def place(row: int) -> str:
        return f"Row {1 + (row if kept is None else np.flatnonzero(kept)[row])}, column {name}"

    return Times(name, texts, parse_times(texts, source.decimal, place))


def name_points(columns: Sequence[Column], used: list[int]) -> tuple[list[str], list[str] | None]:
    """The `titles` and the `names` of a table."""
    titles = [name for at in used for name in part_titles(columns, at)]
    named = len(set(titles)) == len(titles) == len(used) and _have_names(columns, used)
    return titles, titles if named else None


def _have_names(columns: Sequence[Column], used: list[int]) -> bool:
    return all(columns[within[0] if (within := columns[at].within) else at].name for at in used)


def remember_columns(
    model: Any, columns: Sequence[Column], used: list[int], request: Request
) -> None:
    """Note on a model that is about to be saved which columns of its file it was fitted on."""
    if own_names := name_points(columns, used)[1]:
        model.feature_names_in_ = np.array(own_names, dtype=object)
    elif _have_names(columns, used):  # of vectors, which scikit-learn's attribute cannot hold
        if len(set(titles := [names.title(columns, at) for at in used])) == len(used):
            model._file_columns = {"names": titles}
    elif request.columns is not None:
        model._file_columns = {"numbers": used, "among": sum(not c.within for c in columns)}


def recall_columns(model: Any) -> Fitted:
    """What `remember_columns` noted. The names leave the model: the reader matches them."""
    known = {"names": vars(model).pop("feature_names_in_", None)}
    return Fitted(model.n_features_in_, **known | vars(model).get("_file_columns", {}))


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
