"""High-dimensional rows: their float32 projection onto principal axes, with a proven error bound.

Rows are centred, rotated so that the principal axes come first, scaled by a power of two and
rounded to float32. A rotation keeps distances, so the sum over the first columns is a lower bound
that usually rules a pair out early, and the full sum decides all but the pairs very close to eps.

A distance between projections is off by at most the query's `slack` (absolute), plus `sum_error`
(relative). `axes` derives both.

Where many rows are far from the centre yet close to one another, that slack would leave most pairs
undecided. The projection then stays float64, and the slack covers only the rotation's rounding.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from gpu_dbscanpp._algorithm import axes

CHECKPOINT = 16
"""A matrix product can stop, and rule pairs out, at each multiple of this many columns."""
_SURVIVOR_COST = 600
"""In columns of the product: the cost of a pair not ruled out, which keeps its query going."""
UNCLAMPED_SUM = 2.0**70
"""A sum below this cannot involve a clamped row, given a query with finite slack."""


def _needs_float64(centred: np.ndarray) -> bool:
    """Whether float32's slack exceeds a tenth of the way to the nearest row, for 2% of rows."""
    gaps = cdist(centred, centred)
    gaps[gaps == 0] = np.inf
    return bool(np.mean(np.linalg.norm(centred, axis=1) * 2.0**-22 > gaps.min(axis=1) / 10) > 0.02)


class Projector:
    """The map from rows to their projections, fitted to a sample of `points`."""

    def __init__(self, points: np.ndarray) -> None:
        n, columns = points.shape
        probe = points[axes.probe_rows(n)]
        # Each axis adds to the cost of rotating a row, which only many pairs repay.
        self.axes = found = axes.Axes(probe, max(96, min(256, n // columns)))
        self.scale, self.width = found.scale, -(-columns // 4) * 4
        centred = probe[:: max(1, len(probe) // 96)] - found.centre
        self.dtype = np.float64 if _needs_float64(centred) else np.float32
        self._unit = float(np.finfo(self.dtype).epsneg)
        self.sum_error = axes.sum_error(self.width, 2.0**-24)
        """Relative, on a distance."""
        self.product_error = axes.product_error(self.width, self._unit)

        self._leading, self._reflectors = found.basis, None
        if (count := found.basis.shape[1]) < columns:
            # Householder reflections complete the axes to a rotation, I - V T V', at O(axes) a
            # coordinate rather than O(columns).
            packed, triangle, _ = lapack.dgeqrt(count, found.basis)
            self._reflectors = np.tril(packed, -1) + np.eye(columns, count)
            self._mix = -np.triu(triangle) @ self._reflectors.T
            self._leading = np.eye(columns, count) + self._reflectors @ self._mix[:, :count]

    def product_columns(self, radius_sq: float, targets: int | None) -> int:
        """The columns that a product covers before its first test; 0 if it is too imprecise.

        `targets` is the number of rows, if only the nearest of them is wanted.
        """
        if targets is not None:
            radius_sq = min(radius_sq, self.axes.spacing(targets))
        if self.axes.too_imprecise(self.product_error, radius_sq):
            return 0
        if self.width <= 2 * CHECKPOINT:  # a test would cost as much as the columns it can spare
            return self.width
        return self.axes.depth(radius_sq, CHECKPOINT, _SURVIVOR_COST)

    def keys(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The first `count` columns of the projection, precise enough to build a tree on."""
        return self._rounded((rows - self.axes.centre) @ self._leading[:, :count], count)

    def project(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The projections of `rows`, and their slack."""
        rotated = rows - self.axes.centre
        if self._reflectors is None:
            rotated = rotated @ self._leading
        else:
            rotated += (rotated @ self._reflectors) @ self._mix
        with np.errstate(over="ignore"):
            length = np.sqrt(np.einsum("ij,ij->i", rotated, rotated)) * self.scale
            slack = self.axes.slack(length, self.width, self._unit)
        slack[length >= axes.CLAMP / 2] = np.inf
        return self._rounded(rotated, self.width), slack

    def _rounded(self, rotated: np.ndarray, width: int) -> np.ndarray:
        out = np.zeros((len(rotated), width), self.dtype)
        with np.errstate(over="ignore"):
            np.multiply(rotated, self.scale, out=out[:, : rotated.shape[1]])
        return out.clip(-axes.CLAMP, axes.CLAMP, out=out)
