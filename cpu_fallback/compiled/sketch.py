"""Many dimensions: a float32 sketch of the rows, with a proven bound on its error.

Rows are centred, turned so that the principal axes come first, scaled by a power of two and
rounded to float32. The turn keeps distances, so the sum over a sketch's first columns is a lower
bound that usually rules a pair out early, and the full sum settles all but the pairs next to eps.

Each query has a `slack`, by which its sketch's distances may be off, and sums have a relative
`error`. `axes` works them out.

Where many rows are far from the centre yet close to one another, that slack would leave most pairs
in doubt. The sketch then stays float64, and only the rounding of the turn is left in the slack.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from gpu_dbscanpp._algorithm import axes

STAGE = 16
"""A product can stop at each multiple of this many columns."""
_SURVIVOR_COST = 600
"""In columns of the product: a survivor takes all 32 pairs of its query through another stage."""
SURE_LIMIT = 2.0**70
"""A sum below this cannot involve a clamped row, given a query with finite slack."""


def _is_blunt(centred: np.ndarray) -> bool:
    """Whether float32's slack would be a tenth of the way to the next row, for a few of these."""
    gaps = cdist(centred, centred)
    gaps[gaps == 0] = np.inf
    return bool(np.mean(np.linalg.norm(centred, axis=1) * 2.0**-22 > gaps.min(axis=1) / 10) > 0.02)


class Sketcher:
    """The map from rows to sketches, fitted to a probe of `points`."""

    def __init__(self, points: np.ndarray) -> None:
        n, columns = points.shape
        probe = points[axes.probe_rows(n)]
        # Each axis adds to the cost of turning a row, which only many pairs repay.
        self._axes = found = axes.Axes(probe, max(96, min(256, n // columns)))
        self.scale, self.width = found.scale, -(-columns // 4) * 4
        blunt = _is_blunt(probe[:: max(1, len(probe) // 96)] - found.centre)
        self.dtype = np.float64 if blunt else np.float32
        self._unit = float(np.finfo(self.dtype).epsneg)
        self.error = axes.sum_error(self.width, 2.0**-24)
        """Relative, on a distance."""
        self.product_error = axes.product_error(self.width, self._unit)

        self._leading, self._mirrors = found.basis, None
        if (count := found.basis.shape[1]) < columns:
            # Householder reflections complete the axes to a full turn, I - V T V', at O(axes) a
            # coordinate rather than O(columns).
            packed, triangle, _ = lapack.dgeqrt(count, found.basis)
            self._mirrors = np.tril(packed, -1) + np.eye(columns, count)
            self._mix = -np.triu(triangle) @ self._mirrors.T
            self._leading = np.eye(columns, count) + self._mirrors @ self._mix[:, :count]

    def depth(self, radius_sq: float, targets: int | None) -> int:
        """The columns that a product covers before its first test; 0 if it would be too blunt.

        `targets` is the number of rows, if only the nearest of them is wanted.
        """
        if targets is not None:
            radius_sq = min(radius_sq, self._axes.spacing(targets))
        if self._axes.too_imprecise(self.product_error, radius_sq):
            return 0
        if self.width <= 2 * STAGE:  # a test would cost as much as the columns that it can spare
            return self.width
        return self._axes.depth(radius_sq, STAGE, _SURVIVOR_COST)

    def keys(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The first `count` columns of the sketch, near enough to build a tree on."""
        return self._narrow((rows - self._axes.centre) @ self._leading[:, :count], count)

    def sketch(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sketches of `rows`, and their slack."""
        turned = rows - self._axes.centre
        if self._mirrors is None:
            turned = turned @ self._leading
        else:
            turned += (turned @ self._mirrors) @ self._mix
        with np.errstate(over="ignore"):
            length = np.sqrt(np.einsum("ij,ij->i", turned, turned)) * self.scale
            slack = self._axes.slack(length, self.width, self._unit)
        slack[length >= axes.CLAMP / 2] = np.inf
        return self._narrow(turned, self.width), slack

    def _narrow(self, turned: np.ndarray, width: int) -> np.ndarray:
        out = np.zeros((len(turned), width), self.dtype)
        with np.errstate(over="ignore"):
            np.multiply(turned, self.scale, out=out[:, : turned.shape[1]])
        return out.clip(-axes.CLAMP, axes.CLAMP, out=out)
