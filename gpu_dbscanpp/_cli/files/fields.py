"""The numbers of any input as the fields of a point cloud."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._cli.files import names
from gpu_dbscanpp._cli.files.parquet import Parquet
from gpu_dbscanpp._cli.files.source import Source, part_titles
from gpu_dbscanpp._cli.files.table import Table
from gpu_dbscanpp._inputs.frames import unique_names

LABEL = "cluster"
_LONGEST_NAME = 28
"""LAS has 32 bytes, and `unique` may add a number."""


class Extent(NamedTuple):
    """Of the finite values of a field."""

    low: float
    high: float
    whole: bool
    """Every value is a whole number, and so none is missing."""

    def fits(self, dtype: np.dtype | str) -> bool:
        limits = np.iinfo(dtype)
        return self.whole and limits.min <= self.low and self.high <= limits.max


class Fields:
    """x, y and z, then each other number of a row. An earlier run's `cluster` gives way."""

    def __init__(self, source: Source, table: Table) -> None:
        self._source, columns = source, source.columns
        numeric = [at for at, column in enumerate(columns) if column.dtype and not column.parts]
        named = source.coordinates(numeric)[0]
        place = source.coordinates(table.used)[0]
        if not place or place == named[:2]:  # points that were clustered in plan keep their height
            place = named
        if len(place) == 2 and source.position:
            place = list(source.position)
        if not place and len(table.titles) in (2, 3):
            place = table.used[::-1] if table.in_degrees else table.used
        if not place:
            raise ValueError(
                "A point cloud needs columns named x, y and z, or two or three to cluster on. Name "
                "them with --columns, or write .csv or .parquet."
            )
        # A vector that is written as text is read only if it was clustered.
        unread = {at for at in numeric if columns[source.stored(at)].decode}
        unread -= {at for at in unread if source.stored(at) in map(source.stored, table.used)}
        others = [at for at in numeric if at not in {*place, *unread} and columns[at].name != LABEL]
        self._order = [*place, *others]
        self._is_flat = sum(columns[at].width for at in place) == 2
        left_out = [
            names.title(columns, at)
            for at, column in enumerate(columns)
            if at in unread
            or (column.dtype is None and not column.parts and column.kind != "empty")
        ]
        note = f"A point cloud holds only numbers. Not written: {names.listed(left_out)}"
        self.notes = [note] if left_out else []
        titles = (name for at in others for name in part_titles(columns, at))
        plain = (re.sub(r"[^!-~]+", "_", name)[:_LONGEST_NAME] for name in titles)
        self.names = ["x", "y", "z", *unique_names(plain, ["x", "y", "z", LABEL])]
        self.types = [
            np.dtype(columns[at].dtype) for at in self._order for _ in range(columns[at].width)
        ]
        if self._is_flat:
            self.types.insert(2, self.types[0])

    def may_lack(self, at: int) -> bool:
        """Whether a field of integers has gaps, as only Parquet's can."""
        nullable = isinstance(self._source, Parquet) and self.types[at].kind != "f"
        return nullable and not self.extents[at].whole

    def blocks(self) -> Iterator[list[np.ndarray]]:
        for values, _ in self._source.read(self._order, [], True):
            block = [part for array in values for part in array.reshape(len(array), -1).T]
            if self._is_flat:
                block.insert(2, np.zeros_like(block[0]))
            yield block

    @cached_property
    def extents(self) -> list[Extent]:
        """From one pass over the file, which also shows that every field can be read."""
        found = [Extent(np.inf, -np.inf, True)] * len(self.names)
        for block in self.blocks():
            for at, values in enumerate(block):
                low, high, whole = found[at]
                if values.dtype.kind == "f":
                    finite = values[np.isfinite(values)]
                    whole = whole and len(finite) == len(values) and not (finite % 1).any()
                    values = finite
                if len(values):
                    low, high = min(low, values.min().item()), max(high, values.max().item())
                found[at] = Extent(low, high, whole)
        return [each if each.low <= each.high else Extent(0, 0, False) for each in found]
