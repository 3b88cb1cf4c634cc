"""A periodic box: wrap the rows into it, and repeat those near a face beyond the opposite one."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.metrics import Metric, Pairwise

_MARGIN = 1e-9
"""Of a side. It covers any rounding, and an image too many is near no row."""
_ROUNDING = 1e-3
"""Of eps: the most that moving a row by a side may round it."""
_MOST_IMAGES, _MOST_PER_ROW = 1 << 22, 32
"""More images than both of these would not fit in memory for long."""


def sides_of(boxsize: Any, width: int, metric: Metric) -> np.ndarray:
    """The length of the box along each column; 0 for an open one."""
    by_steps = isinstance(metric, Pairwise) and (metric.power or metric.name == "sqeuclidean")
    if type(metric) is not Metric and not by_steps:
        raise ValueError(
            "boxsize works only with the metrics 'euclidean', 'sqeuclidean', 'manhattan', "
            "'chebyshev' and 'minkowski'. Use one of those, or leave boxsize out."
        )
    sides = np.asarray(to_host(boxsize), np.float64)
    if sides.ndim and len(sides) != width:
        raise ValueError(
            f"boxsize has {len(sides)} sides, but X has {width} columns. Give one number for all, "
            "or one for each, with 0 for an open axis."
        )
    return np.broadcast_to(sides, width)


def wrapped(values: np.ndarray, side: float) -> np.ndarray:
    """float64 values in [0, side)."""
    values = np.mod(values, side, dtype=np.float64)
    return np.where(values == side, 0, values)  # as a tiny negative value rounds


def inside(rows: Any, sides: np.ndarray) -> np.ndarray:
    """A float64 copy of `rows`, in the box."""
    return _wrap(_dense(rows).astype(np.float64), sides)


def _dense(rows: Any) -> np.ndarray:
    if sparse.issparse(rows):
        raise ValueError("boxsize does not work with a sparse matrix. Pass X.toarray().")
    return to_host(rows)


def _wrap(rows: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """In place."""
    if rows.min() < 0 or rows.max() >= sides.min(where=sides > 0, initial=np.inf):
        for axis in np.flatnonzero(sides):
            if (column := rows[:, axis]).min() < 0 or column.max() >= sides[axis]:
                column[:] = wrapped(column, sides[axis])
    return rows


def with_images(data: Data, sides: np.ndarray, eps: float, threads: Threads) -> Data:
    """The rows in the box, followed by each image that is within `eps` of it."""
    radii, n = np.broadcast_to(data.metric.coordinate_radius(eps), sides.shape), data.n
    if (too_short := (sides > 0) & (2 * radii >= sides)).any():
        raise ValueError(
            f"eps={eps:g} reaches half of boxsize {sides[too_short][0]:g} or more, so a row could "
            "be near two images of another. Lower eps, or check that both are in one unit."
        )
    reach = np.where(sides > 0, radii + _MARGIN * sides, -np.inf)
    given, spare = _dense(data.rows), n // 4  # room for the images, which usually spares a copy
    rows, most = np.empty((n + spare, len(sides))), max(_MOST_IMAGES, _MOST_PER_ROW * n)
    found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    counts: list[int] = []

    def copy(some: slice) -> None:
        block = rows[:n][some]
        block[:] = given[some]
        _check_digits(block, sides, reach, radii)
        _wrap(block, sides)
        images, origins = _images(block, sides, reach, data.metric.euclidean, most)
        found[some.start] = images, origins + some.start
        counts.append(len(origins))
        _check_count(sum(counts), most)

    threads.run(copy, n, (1 << 17) // len(sides) + 1)
    images, by_block = zip(*(found[start] for start in sorted(found)), strict=True)
    origins = np.concatenate(by_block)
    if len(origins) > spare:
        rows = np.concatenate([rows[:n], *images])
    else:
        np.concatenate(images, out=rows[n : n + len(origins)])
    weights, window = data.weights, data.window
    return replace(
        data,
        rows=rows[: n + len(origins)],
        origins=origins,
        weights=None if weights is None else np.append(weights, weights[origins]),
        window=window and window._replace(times=np.append(window.times, window.times[origins])),
    )


def _images(
    rows: np.ndarray, sides: np.ndarray, reach: np.ndarray, is_round: bool, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows near a face, and the row of each. If a ball `is_round`, fewer do."""
    is_near = np.zeros(len(rows), bool)
    for axis in np.flatnonzero(sides):
        is_near |= rows[:, axis] <= reach[axis]
        is_near |= rows[:, axis] >= sides[axis] - reach[axis]
    near = np.flatnonzero(is_near)
    values, origins, outside = rows.take(near, axis=0), near, np.zeros(len(near))
    for axis in np.flatnonzero(sides):
        parts = [(values, origins, outside)]
        for shift in (sides[axis], -sides[axis]):
            gaps = (values[:, axis] if shift > 0 else -shift - values[:, axis]) / reach[axis]
            # The image's squared distance from the box, in radii.
            total = outside * is_round + gaps * gaps
            moved = values.take(some := np.flatnonzero(total <= 1), axis=0)
            moved[:, axis] += shift
            parts.append((moved, origins[some], total[some]))
        values, origins, outside = map(np.concatenate, zip(*parts, strict=True))
        _check_count(len(origins) - len(near), most)
    return values[len(near) :], origins[len(near) :]


def _check_digits(
    rows: np.ndarray, sides: np.ndarray, reach: np.ndarray, radii: np.ndarray
) -> None:
    """A row near or below the lower face is moved up by a side, which rounds it."""
    for axis in np.flatnonzero(np.spacing(sides) > _ROUNDING * radii):
        side, low = sides[axis], rows[rows[:, axis] <= reach[axis], axis]
        if (np.abs(low + side - side - low) > _ROUNDING * radii[axis]).any():
            raise ValueError(
                f"boxsize {side:g} is so large beside eps that float64 cannot tell neighbours "
                "apart at its far face. For an axis that is not periodic, give a side of 0."
            )


def _check_count(images: int, most: int) -> None:
    if images > most:
        raise ValueError(
            f"With this boxsize and eps, the rows would need over {most:,} images beyond the faces "
            "of the box. Lower eps, or make fewer axes periodic."
        )
