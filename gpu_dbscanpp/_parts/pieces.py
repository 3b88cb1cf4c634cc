"""Some rows of the whole data, and those of them that face another part."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._parts.cuts import Window, inside


class Piece(NamedTuple):
    numbers: np.ndarray
    """Ascending, unless pieces of several parts were joined."""
    points: np.ndarray
    values: Any = None
    """Their weights, if any. Once their part has settled: their leaders, and -1 for no core."""

    def take(self, rows: np.ndarray) -> "Piece":
        values = None if self.values is None else self.values[rows]
        return Piece(self.numbers[rows], self.points.take(rows, axis=0), values)


def joined(pieces: Sequence[Piece]) -> Piece:
    if len(pieces) == 1:
        return pieces[0]
    numbers, points, values = zip(*pieces, strict=True)
    whole = None if values[0] is None else np.concatenate(values)
    return Piece(np.concatenate(numbers), np.concatenate(points), whole)


def in_any(points: np.ndarray, windows: Sequence[Window]) -> np.ndarray:
    flags = np.empty(len(points), bool)
    for block, found in inside(points, windows):
        flags[block] = found.any(axis=0)
    return flags


def facing(piece: Piece, windows: Sequence[Window], share: float = 1.0) -> Piece:
    """The rows in any of `windows`, or with no copy all rows, if those are this `share` or more."""
    rows = np.flatnonzero(in_any(piece.points, windows))
    return piece if len(rows) >= share * len(piece.numbers) else piece.take(rows)


class Census(NamedTuple):
    size: int
    sizes: dict[int, int]
    """By neighbour, how many of the rows face it, if any do."""
    soles: dict[int, int]
    """By neighbour, the leader of all those rows, if they have just one."""


def census(piece: Piece, windows: dict[int, Window], cores: bool = False) -> Census:
    """Of all the rows of `piece`, or of its `cores`."""
    sizes = np.zeros(len(windows), np.int64)
    low, high = np.full(len(windows), np.iinfo(np.int64).max), np.full(len(windows), -1)
    for block, found in inside(piece.points, list(windows.values())):
        if cores:
            found &= (leaders := piece.values[block]) >= 0
            for at in np.flatnonzero(low >= high):
                some = leaders[found[at]]
                low[at], high[at] = some.min(initial=low[at]), some.max(initial=high[at])
        sizes += np.fromiter(map(np.count_nonzero, found), np.int64)
    return Census(
        len(piece.numbers),
        {other: int(size) for other, size in zip(windows, sizes, strict=True) if size},
        {other: int(a) for other, a, b in zip(windows, low, high, strict=True) if a == b},
    )
