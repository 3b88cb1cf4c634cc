"""What every reader is asked for, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from gpu_dbscanpp._cli.files.times import Times
from gpu_dbscanpp._cli.files.unpack import Ahead

HEAD_ROWS = 500
"""The rows from which a column's role is judged."""
MAX_COLUMNS = 100_000
Axis = Literal["lat", "lon"]
Hemispheres = dict[int, tuple[int, Axis]]
"""For a column of degrees: the column that holds its N or S (or E or W), and its axis."""
Origin = Callable[[int], tuple[str, int]]
"""For a row of the points: the name of its file, and its number there, from 1."""


class Fitted(NamedTuple):
    """The columns that a saved model was fitted on."""

    width: int
    names: Sequence[str] | None
    numbers: Sequence[int] = ()
    """Where the file had no names: the columns that --columns chose, from 0."""
    among: int = 0
    """How many columns that file had."""


class NumberFlag(NamedTuple):
    """A flag that names a column with one more number for each row, besides its coordinates."""

    name: str
    noun: str
    """What messages call one of the numbers."""

    @property
    def remedy(self) -> str:
        return f"name another column with {self.name}"


WEIGHTS = NumberFlag("--weights", "weight")


@dataclass(frozen=True)
class Request:
    """Which columns and rows to read, and what the user said about a text file."""

    columns: tuple[str, ...] | None = None
    """Names, numbers from 1 or ranges of them; None leaves the choice to the reader."""
    id: str | None = None
    geographic: bool = False
    """The points are latitude and longitude, in that order."""
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    fitted: Fitted | None = None
    exact: bool = False
    """`columns`, `id` and `weights` are another file's names: no positions or other spellings."""
    group: str | None = None
    """One column, or several with commas between them."""
    time: str | None = None
    """One column, or that of a date and that of a clock with a comma between them."""
    weights: str | None = None
    skip_invalid: bool = False
    skip_classes: tuple[int, ...] = ()
    in_batches: bool = False
    """The fit can take a memory-mapped file a batch at a time, so it need not fit in memory."""
    again: bool = False
    """The file will be read once more, to be copied to the output."""
    ahead: Ahead | None = None
    """Decompression of the file that is under way."""

    @property
    def number_columns(self) -> dict[NumberFlag, str]:
        """The column that each such flag names, if it was given."""
        named = {WEIGHTS: self.weights}
        return {flag: name for flag, name in named.items() if name is not None}


class Decoder(Protocol):
    def decode(self, texts: Any) -> np.ndarray:
        """The numbers in a list or a pyarrow array of cells. Raises a `BadCell`."""


class Column(NamedTuple):
    """What the start of a file shows of one column."""

    name: str | None
    """None where the file has no header."""
    kind: Literal["number", "text", "empty", "index", "nested", "vector", "point", "unreadable"]
    """The last three hold a whole position in each cell."""
    head: np.ndarray | None = None
    """Its first numbers, a row for each cell. NaN stands for one that is missing."""
    dtype: np.dtype | None = None
    """None unless it holds numbers."""
    width: int = 1
    """The numbers in each cell."""
    parts: tuple[int, ...] = ()
    """The fields of a struct, or the coordinates of a point, as columns of their own. They come
    last, so that the others keep their numbers."""
    short: str | None = None
    """The name of a part within its column."""
    within: tuple[int, int] | None = None
    """For a part that is one of the numbers of another column: that column, and which number."""
    cells: Sequence[str] = ()
    """Its first cells, stripped, if it is stored as text."""
    notation: Decoder | None = None
    """How that text spells numbers, unless plainly."""
    axis: Axis | None = None
    """What its first number is, if the cells or the metadata show that they are degrees."""
    secondary: bool = False
    """The file's metadata names another column as its geometry."""
    problem: str | None = None
    """Why it is "unreadable", as words that go on from its name."""
    tick: Fraction | None = None
    """The seconds that each of its values counts, if the format states that."""
    no_data: np.ndarray | None = None
    """The value that the format sets aside for a missing one: one for each number of a cell."""


class Choice(NamedTuple):
    """Positions among the columns, from 0."""

    used: list[int]
    id: int | None
    groups: list[int]
    time: list[int]
    """None, one, or a date and a clock."""
    numbers: dict[NumberFlag, int]
    hemispheres: Hemispheres
    notes: list[str]


class BadCell(Exception):
    """The cell's row in its block, from 0, and words that go on from the cell's place."""


class NoRows(ValueError):
    """A file is whole, but empty. Among other files it is passed over."""

    def __init__(self, message: str = "The file has no points. Export it again.") -> None:
        super().__init__(message)


class GroupColumn(NamedTuple):
    name: str
    keys: list[str]
    places: np.ndarray
    """For each row that was not skipped, that of its key."""


@dataclass
class Table:
    points: np.ndarray
    """The rows that were not skipped."""
    kept: np.ndarray | None
    """Which rows of the file those are; None for all."""
    origin: Origin
    used: list[int]
    """The file's columns that they come from."""
    titles: list[str]
    """What to call each column of `points`."""
    names: list[str] | None
    """The same, where each is the file's own name and differs from the others."""
    plan: list[int]
    """The columns of `points` that run east and north, if any are known to."""
    in_degrees: bool
    """Those two are longitude and latitude."""
    in_sky: bool
    """They are right ascension and declination."""
    id_name: str | None
    ids: list[str] | None
    """One for each row of the file."""
    group_columns: list[GroupColumn]
    times: Times | None
    """Of the rows of `points`."""
    weights: np.ndarray | None
    """Likewise, as finite float64."""
    notes: list[str]
    """What the user should know about how the file was read."""

    @cached_property
    def groups(self) -> np.ndarray | None:
        """A number for each row of `points`, the same where all the group columns agree."""
        numbers = None
        for _, keys, places in self.group_columns:
            both = places if numbers is None else numbers * len(keys) + places
            numbers = both if numbers is None else np.unique(both, return_inverse=True)[1]
        return numbers

    def for_every_row(self, labels: np.ndarray) -> np.ndarray:
        """The labels of `points`, with -1 in the place of each row that was skipped."""
        if self.kept is None:
            return labels
        spread = np.full(len(self.kept), -1, labels.dtype)
        spread[self.kept] = labels
        return spread
