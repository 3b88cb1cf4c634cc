"""How many parts to make, and which of them are neighbours."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._parts.cuts import MOST_PAIRS, Cuts, Window, inside

_SAMPLED = 512
"""Rows for each part, whose size then varies by about 4%."""
_FILLS = (0.76, 0.58)
"""Shares of the room for one part, which are tried while the sample shows that halos fit."""
_PAIRED = 0.42
"""The share at which two parts fit together, even if both turn out large."""
_SAFE = 0.9
"""Of the room, for the sample's estimate of a part and its halo."""
_COLUMNS = 32
"""Of wide rows only so many are sampled: those that spread most."""
_NEIGHBOURS = 10
"""About what a part has in three columns. It tells of too many pairs before any is looked for."""


class Layout(NamedTuple):
    cuts: Cuts
    windows: list[dict[int, Window]]
    """For each part, its window on each neighbour."""
    room: int
    """The rows that one meeting may hold."""


def most_parts(n: int, room: int, multiple: int = 1, fill: float = _PAIRED) -> int:
    return min(n, multiple * math.ceil(n / (fill * room * multiple)))


def lay_out(
    n: int,
    room: int,
    radius_sq: float,
    take: Callable[[np.ndarray, Any], np.ndarray],
    multiple: int = 1,
) -> Layout | None:
    """Parts for tasks that hold `room` rows; None if too many pairs of them are neighbours.

    `take(rows, columns)` gives those of the points. The count is a `multiple`, if n allows.
    """
    if (most := most_parts(n, room, multiple)) * _NEIGHBOURS > MOST_PAIRS:
        return None
    probe = take(_spread(n, _SAMPLED), slice(None)).astype(np.float64)
    low, lower, upper, high = np.quantile(probe, [0, 0.25, 0.75, 1], axis=0)
    columns = np.sort(np.lexsort((low - high, lower - upper))[:_COLUMNS])
    sample = take(numbers := _spread(n, _SAMPLED * most), columns)
    for count in sorted({most, *(most_parts(n, room, multiple, fill) for fill in _FILLS)}):
        cuts, members = Cuts.of(sample, numbers, count, radius_sq)
        # A larger meeting would only link more pairs among its visitors, which their owners do.
        held = min(room, math.ceil(n / count / _PAIRED))
        if count == most or not (windows := cuts.windows()):
            break
        if _fullest(sample, members, windows) <= _SAFE * held * len(sample) / n:
            break
    cuts = replace(cuts, columns=columns[cuts.columns])
    return Layout(cuts, windows, held) if (windows := cuts.windows()) else None


def _spread(n: int, size: int) -> np.ndarray:
    """One row at random from each of `size` equal runs, which no period of the data can fool."""
    edges = np.arange(min(n, size) + 1) * n // min(n, size)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def _fullest(
    sample: np.ndarray, members: list[np.ndarray], windows: list[dict[int, Window]]
) -> int:
    """The most rows of the sample in one part and its halo."""
    sizes = np.array([len(rows) for rows in members])
    for rows, views in zip(members, windows, strict=True):
        for _, found in inside(sample[rows], list(views.values())):
            sizes[list(views)] += found.sum(axis=1)
    return int(sizes.max())
