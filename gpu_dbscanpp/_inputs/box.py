"""A periodic box: its sides, and wrapping rows into it. Arrays are NumPy's or CuPy's."""

from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs import conflicts
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.metrics import Metric

_MARGIN = 1e-9
"""Of a side. It covers any rounding, and an image too many is near no row."""
ROUNDING = 1e-3
"""Of eps: the most that moving a row by a side may round it."""
_MOST_IMAGES, _MOST_PER_ROW = 1 << 22, 32
"""More images than both of these would not fit in memory for long."""


class Box(NamedTuple):
    """Points may have more columns than it has sides. Those are open."""

    sides: np.ndarray
    """The length along each column; 0 for an open one."""
    radii: np.ndarray
    """How far eps reaches along each."""

    @classmethod
    def of(cls, boxsize: object, width: int, metric: Metric, eps: float) -> "Box | None":
        """None if every axis is open."""
        if boxsize is None:
            return None
        sides = sides_of(boxsize, width, metric)
        radii = np.broadcast_to(metric.coordinate_radius(eps), width)
        if (too_short := (sides > 0) & (2 * radii >= sides)).any():
            raise ValueError(
                f"eps={eps:g} reaches half of boxsize {sides[too_short][0]:g} or more, so a row "
                "could be near two images of another. Lower eps, or give both in one unit."
            )
        return cls(sides, radii) if sides.any() else None

    def axes(self) -> list[tuple[int, float, float]]:
        """Each periodic column, its side, and how near to a face a row must be to need an image."""
        reaches = self.radii + _MARGIN * self.sides
        return [(at, side, reaches[at]) for at, side in enumerate(self.sides) if side]

    def most_images(self, n: int) -> int:
        """Of n rows: each is repeated at most both ways along each axis, and memory is limited."""
        return min(n * 3 ** len(self.axes()), max(_MOST_IMAGES, _MOST_PER_ROW * n))

    def inside(self, rows: np.ndarray) -> np.ndarray:
        """A float64 copy of `rows`, in the box."""
        return self.wrap(rows.astype(np.float64))

    def wrap(self, rows: Array) -> Array:
        """Move these float64 rows into the box, in place."""
        for axis, side, reach in self.axes():
            if np.spacing(side) > (tolerance := ROUNDING * self.radii[axis]):
                _check_digits(rows[:, axis][rows[:, axis] <= reach], side, tolerance)
        if rows.min() < 0 or rows.max() >= self.sides[self.sides > 0].min():
            for axis, side, _ in self.axes():
                if (column := rows[:, axis]).min() < 0 or column.max() >= side:
                    column[:] = wrapped(column, side)
        return rows


def sides_of(boxsize: Any, width: int, metric: Metric) -> np.ndarray:
    """The length of the box along each column; 0 for an open one."""
    conflicts.refuse(boxsize=boxsize, wraps=metric.wraps)
    sides = np.asarray(to_host(boxsize), np.float64)
    if sides.ndim and len(sides) != width:
        raise ValueError(
            f"boxsize has {len(sides)} sides, but X has {width} columns. Give one number for all, "
            "or one for each, with 0 for an open axis."
        )
    return np.broadcast_to(sides, width)


def wrapped(values: Array, side: float) -> Array:
    """float64 values in [0, side). `fmod` is exact everywhere, and CuPy's `mod` is not."""
    values = np.fmod(values, np.float64(side))
    values = np.where(values < 0, values + side, values)
    return np.where(values == side, 0.0, values)  # as a tiny negative value rounds


def _check_digits(low: Array, side: float, tolerance: float) -> None:
    """These values, near or below the lower face, are moved up by a side, which rounds them."""
    if (abs(low + side - side - low) > tolerance).any():
        raise ValueError(
            f"boxsize {side:g} is so large beside eps that float64 cannot tell neighbours apart "
            "at its far face. For an axis that is not periodic, give a side of 0."
        )
