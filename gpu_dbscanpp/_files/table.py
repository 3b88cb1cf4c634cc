"""What every reader is asked for, and what it gives back."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gpu_dbscanpp._files.unpack import Ahead

HEAD_ROWS = 500
"""The rows from which a column's role is judged."""
MAX_COLUMNS = 100_000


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
    fitted: tuple[str, ...] | None = None
    """The column names of a model, which stand in for `columns` where the file has names."""
    exact: bool = False
    """`columns` and `id` are another file's names, and so never positions or other spellings."""
    group: str | None = None
    skip_invalid: bool = False
    skip_classes: tuple[int, ...] = ()
    again: bool = False
    """The file will be read once more, to be copied to the output."""
    ahead: Ahead | None = None
    """Decompression of the file that is under way."""


class Column(NamedTuple):
    """What the start of a file shows of one column."""

    name: str | None
    """None where the file has no header."""
    kind: Literal["number", "text", "empty", "index", "nested", "geometry", "shapes"]
    """Only "number" is clustered unasked."""
    head: np.ndarray | None = None
    """The first values of a column of single numbers."""
    dtype: np.dtype | None = None
    """None unless it holds numbers."""
    width: int = 1
    """The numbers in each cell."""
    parts: tuple[int, ...] = ()
    """The columns inside a nested one. They come last, so that the others keep their numbers."""
    short: str | None = None
    """The name of a part within its column."""


class Choice(NamedTuple):
    """Positions among the columns, from 0."""

    used: list[int]
    id: int | None
    group: int | None
    notes: list[str]


@dataclass
class Table:
    points: np.ndarray
    """The rows that were not skipped."""
    kept: np.ndarray | None
    """Which rows of the file those are; None for all."""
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
    id_name: str | None
    ids: list[str] | None
    """One for each row of the file."""
    group_name: str | None
    groups: np.ndarray | None
    """For each row of `points`, the place of its group in `group_keys`."""
    group_keys: list[str]
    notes: list[str]
    """What the user should know about how the file was read."""

    def for_every_row(self, labels: np.ndarray) -> np.ndarray:
        """The labels of `points`, with -1 in the place of each row that was skipped."""
        if self.kept is None:
            return labels
        spread = np.full(len(self.kept), -1, labels.dtype)
        spread[self.kept] = labels
        return spread
