"""Rule out most pairs of high-dimensional rows by a float32 product on their principal axes."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_dbscanpp._algorithm import axes
from gpu_dbscanpp._inputs.rows import Matrix

EXACT_COST = 128
"""How many entries of a float64 matrix product take as long as the exact distance of one pair."""
_MAX_SURVIVORS = 0.05
_UNIT = 2.0**-24
_AXES = 128
_BATCH_VALUES = 1 << 18
"""Floats made at a time, so that they are still in cache when they are used."""

Filter: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From query rows, their squared radii and target rows: a mask, false only for far pairs."""


class Rows(NamedTuple):
    points: Matrix
    rows: np.ndarray


class Projection:
    """The principal axes of some target rows, and those rows projected onto the first of them."""

    def __init__(self, targets: Rows) -> None:
        self._targets = points, rows = targets
        self._axes = axes.Axes(points[rows[axes.probe_rows(len(rows))]], _AXES)
        self._projected = np.empty((0, 0), np.float32), np.empty(0)

    def filter(self, queries: Rows, radius_sq: float, nearest_of: int | None) -> Filter | None:
        """A filter tuned to `radius_sq`, or to the nearest of so many targets, if one would pay."""
        found, (columns, max_depth) = self._axes, self._axes.basis.shape
        if nearest_of is not None:
            radius_sq = min(radius_sq, found.spacing(nearest_of))
        survivor_cost = 2 * EXACT_COST * columns  # in float32 multiply-adds
        depth = min(max_depth, found.depth(radius_sq, 8, survivor_cost))
        error = axes.product_error(depth, _UNIT)
        survivors = found.survivors(radius_sq, depth)
        if found.too_imprecise(error, radius_sq) or survivors > _MAX_SURVIVORS:
            return None
        if self._projected[0].shape[1] != depth + 2:
            self._projected = self._project(self._targets, depth, error)
        (right, _), (points, rows) = self._projected, self._targets
        included = queries.points is points and len(rows) == len(points)
        left, slack = self._projected if included else self._project(queries, depth, error)
        growth = 1 + axes.sum_error(depth, _UNIT)

        def test(ours: np.ndarray, radii_sq: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            # With the last two columns, the product is (radius² - d²) / 2.
            with np.errstate(over="ignore"):
                radii = (np.sqrt(radii_sq) * found.scale + slack[ours]) * growth
            a = left.take(ours, 0)
            a[:, -1] = np.minimum(radii, 2.0**60) ** 2 / 2 - a[:, -2]
            a[:, -2] = -1
            b, step = right.take(theirs, 0).T, max(1, _BATCH_VALUES // len(theirs))
            maybe = np.empty((len(ours), len(theirs)), bool)
            for start in range(0, len(ours), step):
                np.greater_equal(a[start : start + step] @ b, 0, out=maybe[start : start + step])
            return maybe

        return test

    def _project(self, selection: Rows, depth: int, error: float) -> tuple[np.ndarray, np.ndarray]:
        """By row: (coordinates, half their squared norm times 1 - `error`, 1), and the slack."""
        (points, rows), found = selection, self._axes
        out, slack = np.empty((len(points), depth + 2), np.float32), np.empty(len(points))
        for batch in np.array_split(rows, len(rows) * points.shape[1] // _BATCH_VALUES + 1):
            with np.errstate(over="ignore"):
                x = ((points[batch] - found.centre) * found.scale).clip(-axes.CLAMP, axes.CLAMP)
            slack[batch] = found.slack(np.sqrt(np.einsum("ij,ij->i", x, x)), depth, _UNIT)
            x = (x @ found.basis[:, :depth]).astype(np.float32)
            out[batch, :depth], out[batch, -1] = x, 1
            out[batch, depth] = np.einsum("ij,ij->i", x, x) * ((1 - error) / 2)
        return out, slack
