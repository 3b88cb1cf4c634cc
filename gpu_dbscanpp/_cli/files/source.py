"""An open file of any format, and how its columns become points."""

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._cli.files import geographic, names, notations
from gpu_dbscanpp._cli.files.cells import LEAVE_OUT, as_list
from gpu_dbscanpp._cli.files.columns import choose_columns
from gpu_dbscanpp._cli.files.table import (
    BadCell,
    Choice,
    Column,
    Fitted,
    Hemispheres,
    Request,
)

Block = tuple[list[np.ndarray], list[Any]]
"""Some rows: the columns that were asked for as numbers, and those asked for as text, each a list
or a pyarrow array."""
BLOCK_ROWS = 1 << 15
"""Few enough to stay in the cache while each column is taken out."""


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
        self.inspect(request)
        choice = choose_columns(self.columns, request, self.position, self.is_scan)
        self.hemispheres = choice.hemispheres
        self.prepare(choice, request)
        return choice

    def follow(self, first: "Source", choice: Choice, request: Request) -> None:
        """In place of `choose`: take the `choice` that was made for the first of several files."""
        self.inspect(request)
        read = {*map(first.stored, choice.used), *choice.time, *choice.numbers.values()}
        ours, theirs = (_outline(source.columns, read) for source in (self, first))
        for number, (own, other) in enumerate(zip_longest(ours, theirs, fillvalue="absent"), 1):
            if own != other:
                raise ValueError(
                    f"Its columns differ from the first file's: column {number} is {own} here, "
                    f"and {other} there. Give every file the same columns, in the same order."
                )
        self.hemispheres = geographic.hemisphere_columns(
            self.columns, choice.used, request.geographic
        )
        self.prepare(choice, request)

    def inspect(self, request: Request) -> None:
        """Find the vectors, points and angles that cells hold."""
        self.columns = notations.pair_angles([notations.describe(c) for c in self.columns])
        self._add_coordinates(request.geographic)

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
        remedies = dict.fromkeys(choice.used, LEAVE_OUT)
        remedies |= {at: flag.remedy for flag, at in choice.numbers.items()}
        for at, remedy in remedies.items():
            if self.columns[at].dtype is None:
                raise ValueError(
                    f"Column {names.title(self.columns, at)} holds {self.describe(at)}, not "
                    f"numbers. Convert it, or {remedy}."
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


def _outline(columns: Sequence[Column], read: set[int]) -> Iterator[str]:
    """What files must agree on: each column's name, and the width and unit of those `read`."""
    for at, column in enumerate(columns):
        text = "unnamed" if column.name is None else repr(names.printable(column.name))
        if at in read and column.width > 1:
            text += f" with {column.width} numbers"
        if at in read and column.tick:
            text += f" in units of {float(column.tick):g} s"
        yield text


def as_texts(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":  # `tolist` would turn nanoseconds into a bare count
        values = values.astype(str)
    return [
        value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
        for value in values.tolist()
    ]


def tick_of(dtype: np.dtype) -> Fraction | None:
    """The seconds that a duration counts. None for other types, and for months and years."""
    if dtype.kind != "m" or np.datetime_data(dtype)[0] in ("Y", "M", "generic"):
        return None
    seconds = np.ones((), dtype) / np.timedelta64(1, "s")
    return Fraction(str(seconds))  # the decimal, which the float only comes near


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
    elif request.columns is not None or request.number_columns:
        model._file_columns = {"numbers": used, "among": sum(not c.within for c in columns)}


def recall_columns(model: Any) -> Fitted:
    """What `remember_columns` noted. The names leave the model: the reader matches them."""
    known = {"names": vars(model).pop("feature_names_in_", None)}
    return Fitted(model.n_features_in_, **known | vars(model).get("_file_columns", {}))


def part_titles(columns: Sequence[Column], at: int) -> list[str]:
    """A name for each number in a cell of column `at`."""
    name, width = names.title(columns, at), columns[at].width
    return [name] if width == 1 else [f"{name}_{part}" for part in range(width)]
