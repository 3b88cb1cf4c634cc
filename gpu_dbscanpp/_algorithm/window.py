"""A radius in time, which two rows must be within besides the one in space."""

from typing import NamedTuple

import numpy as np

_LARGEST_KEY = 1e18


class Window(NamedTuple):
    """Rows i and j can be neighbours only if `abs(times[i] - times[j]) <= reach`, in float64.

    Rounding is monotone, so the same test on the ends of a span of times bounds all within it.
    """

    times: np.ndarray
    reach: float
    radius: float = 1.0
    """That of the search in space. It only steers the order of a tree."""

    def holds(self, i: np.ndarray | int, j: np.ndarray) -> np.ndarray:
        """The test, for rows that broadcast together."""
        return abs(self.times[i] - self.times[j]) <= self.reach

    def keys(self, scale: float = 1.0) -> np.ndarray:
        """One more column to order a tree by, beside points that are multiplied by `scale`.

        Along it `reach` is as long as the radius, so a tree splits in time where that prunes more.
        """
        keys = self.times - self.times.min()
        span = float(keys.max())
        stretch = self.radius * scale / max(self.reach, span / len(keys), 1e-300)
        return np.multiply(keys, min(stretch, _LARGEST_KEY / max(span, 1e-280)), out=keys)
