"""Many dimensions: a float32 sketch of the rows, with a proven bound on its error.

Rows are centred, turned so that the principal axes come first, scaled by a power of two and
rounded to float32. The turn keeps distances, so the sum over a sketch's first columns is a lower
bound that usually rules a pair out early, and the full sum settles all but the pairs next to eps.

Everything before the rounding is float64, so a sketch is within 2⁻²³·|x| of the exact image of
the centred row x. For rows at distance d, |t| <= |q| + d: the two errors come to at most
2⁻²²·|q| + 2⁻²³·d. The first term is the query's `slack`; the second goes into `error` with the
rounding of the float32 sum. So a far outlier blunts no filter but its own.

Where many rows are far from the centre yet close to one another, that slack would leave most pairs
in doubt. The sketch then stays float64, and only the rounding of the turn is left in the slack.
"""

import math

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

_AXES = 96
"""Principal axes found in wide data. Beyond them the spectrum is too flat to be worth sorting."""
_PROBES = 2048
_CLAMP = 2.0**50
"""Keeps float32 sums finite. Clamping only shortens distances, so lower bounds still hold."""
SURE_LIMIT = 2.0**90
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
        self.width = -(-columns // 4) * 4
        self.error = (self.width + 16) * 2.0**-24
        """Relative, on a distance."""
        rng = np.random.default_rng(0)
        probe = points[np.sort(rng.choice(n, min(n, _PROBES), replace=False))].astype(np.float64)
        self._centre = np.median(probe[:: max(1, len(probe) // 128)], axis=0)
        probe -= self._centre
        sizes = np.abs(probe).max(axis=1)
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self.scale = 2.0 ** min(500, -math.frexp(typical)[1])
        # Underflow, in the float32 sum and in the rule's own squares.
        self._floor = 2.0**-60 + self.scale * math.sqrt(columns) * 2.0**-536
        blunt = _is_blunt(probe[:: max(1, len(probe) // 96)])
        self.dtype = np.float64 if blunt else np.float32
        self._rounding = (columns + _AXES) ** 1.5 * 2.0**-48 + (0 if blunt else 2.0**-22)
        probe /= np.maximum(sizes, 2 * typical)[:, None]  # outliers get no more say than others

        self._turn = self._mirrors = self._mix = None
        if columns <= 2 * _AXES:
            self._turn = np.ascontiguousarray(np.linalg.eigh(probe.T @ probe)[1][:, ::-1])
        else:
            axes = rng.normal(size=(columns, _AXES))
            for _ in range(2):
                axes = np.linalg.qr(probe.T @ (probe @ axes))[0]
            seen = probe @ axes
            axes = axes @ np.linalg.eigh(seen.T @ seen)[1][:, ::-1]
            # Householder reflections complete the axes to a full turn, I - V T V', at O(axes) a
            # coordinate rather than O(columns).
            packed, triangle, _ = lapack.dgeqrt(_AXES, axes)
            self._mirrors = np.tril(packed, -1) + np.eye(columns, _AXES)
            self._mix = -np.triu(triangle) @ self._mirrors.T
            self._leading = np.eye(columns, _AXES) + self._mirrors @ self._mix[:, :_AXES]

    def keys(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The first `count` columns of the sketch, near enough to build a tree on."""
        axes = self._leading if self._turn is None else self._turn
        return self._narrow((rows - self._centre) @ axes[:, :count], count)

    def sketch(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sketches of `rows`, and their slack."""
        turned = rows - self._centre
        if self._turn is not None:
            turned = turned @ self._turn
        else:
            turned += (turned @ self._mirrors) @ self._mix
        with np.errstate(over="ignore"):
            length = np.sqrt(np.einsum("ij,ij->i", turned, turned)) * self.scale
            slack = np.where(length < _CLAMP / 2, length * self._rounding + self._floor, np.inf)
        return self._narrow(turned, self.width), slack

    def _narrow(self, turned: np.ndarray, width: int) -> np.ndarray:
        out = np.zeros((len(turned), width), self.dtype)
        with np.errstate(over="ignore"):
            np.multiply(turned, self.scale, out=out[:, : turned.shape[1]])
        return out.clip(-_CLAMP, _CLAMP, out=out)
