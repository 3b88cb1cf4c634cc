"""How many parts to make, and which of them are neighbours."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._parts.cuts import Cuts, Window, inside

_SAMPLED = 512
"""Rows for each part, whose size then varies by about 4%."""
_FILLS = (0.76, 0.58)
"""Shares of the room for one part, which are tried while the sample shows that halos fit."""
_PAIRED = 0.42
"""The share at which two parts fit together, even if both turn out large."""
_SAFE = 0.9


class Layout(NamedTuple):
    cuts: Cuts
    windows: list[dict[int, Window]]
    """For each part, its window on each neighbour."""
    room: int
    """The rows that one meeting may hold."""


def most_parts(n: int, room: int, multiple: int = 1, fill: float = _PAIRED) -> int:
    return min(n, multiple * math.ceil(n / (fill * room * multiple)))


def lay_out(
    n: int, room: int, bound: float, take: Callable[[np.ndarray], np.ndarray], multiple: int = 1
) -> Layout | None:
    """Parts for tasks that hold `room` rows; None if too many pairs of them are neighbours.

    `take` gives the points of some ascending rows. The count is a `multiple`, if n allows.
    """
    most = most_parts(n, room, multiple)
    size = min(n, _SAMPLED * most)
    edges = np.arange(size + 1) * n // size
    numbers = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    sample = take(numbers)
    for count in sorted({most, *(most_parts(n, room, multiple, fill) for fill in _FILLS)}):
        cuts, members = Cuts.of(sample, numbers, count, bound)
        if (windows := cuts.windows()) is None:
            return None
        # A larger meeting would only link more pairs among its visitors, which their owners do.
        layout = Layout(cuts, windows, min(room, math.ceil(n / count / _PAIRED)))
        if count == most or _fullest(sample, members, windows) <= _SAFE * layout.room * size / n:
            break
    return layout


def _fullest(
    sample: np.ndarray, members: list[np.ndarray], windows: list[dict[int, Window]]
) -> int:
    """The most rows of the sample in one part and its halo."""
    sizes = np.array([len(rows) for rows in members])
    for rows, views in zip(members, windows, strict=True):
        for _, found in inside(sample[rows], list(views.values())):
            sizes[list(views)] += found.sum(axis=1)
    return int(sizes.max())
