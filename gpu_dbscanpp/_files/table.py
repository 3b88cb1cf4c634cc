"""What every reader is asked for, and what it gives back."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Request:
    """Which columns to read, and what the user said about a text file."""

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


@dataclass
class Table:
    points: np.ndarray
    names: list[str] | None
    """The name of each column of `points`, where the file gives them."""
    id_name: str | None = None
    ids: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    """What the user should know about how the file was read."""
