"""Rule out most pairs of wide rows by a float32 product on their first principal axes."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpu_dbscanpp._algorithm import axes

RULE_COST = 128
"""How many entries of a float64 product take as long as one pair by the rule."""
_MOST_SURVIVORS = 0.05
_UNIT = 2.0**-24
_AXES = 128
_BATCH_VALUES = 1 << 18
"""Floats made at a time, so that they are still in cache when they are used."""

Screen: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From query rows, their bounds and target rows: a table, false only for pairs that are far."""


class Prefix:
    """The principal axes of some points, and those points on the first of them."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        self._axes = axes.Axes(points[axes.probe_rows(len(points))], _AXES)
        self._own = np.empty((0, 0), np.float32), np.empty(0)

    def screen(self, queries: np.ndarray, radius_sq: float, targets: int | None) -> Screen | None:
        """A screen for bounds of about `radius_sq`, or for the nearest of so many `targets`.

        None if it would not pay.
        """
        found, (columns, most) = self._axes, self._axes.basis.shape
        if targets is not None:
            radius_sq = min(radius_sq, found.spacing(targets))
        depth = min(
            most, found.depth(radius_sq, 8, 2 * RULE_COST * columns)
        )  # in float32's entries
        shrink = axes.product_error(depth, _UNIT)
        if (
            found.too_imprecise(shrink, radius_sq)
            or found.survivors(radius_sq, depth) > _MOST_SURVIVORS
        ):
            return None
        if self._own[0].shape[1] != depth + 2:
            self._own = self._sketch(self._points, depth, shrink)
        right = self._own[0]
        left, slack = self._own if queries is self._points else self._sketch(queries, depth, shrink)
        growth = 1 + axes.sum_error(depth, _UNIT)

        def test(ours: np.ndarray, bounds: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                reach = (np.sqrt(bounds) * found.scale + slack[ours]) * growth
            asking = left.take(ours, 0)
            asking[:, -1] = np.minimum(reach, 2.0**60) ** 2 / 2 - asking[:, -2]
            asking[:, -2] = -1
            others, step = right.take(theirs, 0).T, max(1, _BATCH_VALUES // len(theirs))
            maybe = np.empty((len(ours), len(theirs)), bool)
            for start in range(0, len(ours), step):
                part = slice(start, start + step)
                np.greater_equal(asking[part] @ others, 0, out=maybe[part])
            return maybe

        return test

    def _sketch(
        self, points: np.ndarray, depth: int, shrink: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows of (coordinates, half their squared length times 1 - `shrink`, 1), and slack."""
        found, step = self._axes, max(1, _BATCH_VALUES // points.shape[1])
        out, lengths = np.ones((len(points), depth + 2), np.float32), np.empty(len(points))
        for start in range(0, len(points), step):
            part = slice(start, start + step)
            with np.errstate(over="ignore"):
                rows = ((points[part] - found.centre) * found.scale).clip(-axes.CLAMP, axes.CLAMP)
            lengths[part] = np.sqrt(np.einsum("ij,ij->i", rows, rows))
            out[part, :depth] = rows @ found.basis[:, :depth]
        out[:, depth] = np.einsum("ij,ij->i", out[:, :depth], out[:, :depth]) * ((1 - shrink) / 2)
        return out, found.slack(lengths, depth, _UNIT)
