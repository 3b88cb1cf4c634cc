"""A radius in time, which two rows must be within besides the one in space."""

from typing import NamedTuple

import numpy as np

_LARGEST_KEY = 1e18
_SAMPLED_ROWS = 4096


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

    def share_of_pairs(self) -> float:
        """About the share of all pairs that pass. It decides labels, so it rests on fixed rows."""
        times = np.sort(self.times[:: -(-len(self.times) // _SAMPLED_ROWS)])
        later = times.searchsorted(times + self.reach, "right") - np.arange(len(times)) - 1
        return 2 * int(later.sum()) / len(times) ** 2

    def keys(self, scale: float = 1.0) -> np.ndarray:
        """One more column to order a tree by, beside points that are multiplied by `scale`.

        Along it `reach` is as long as the radius, so a tree splits in time where that prunes more.
        """
        first, n = self.times.min(), len(self.times)
        if float(self.times.max() - first) < n * self.reach:
            reaches = (self.times - first) / self.reach
        else:
            reaches = self._reaches_without_long_gaps()
        return np.multiply(reaches, min(self.radius * scale, _LARGEST_KEY / n), out=reaches)

    def _reaches_without_long_gaps(self) -> np.ndarray:
        """The times in units of `reach`, on an axis at most 2n long, so that float32 resolves them.

        No pair spans a gap longer than `reach`, so its true length is of no use. It counts one for
        each row since the previous such gap, which makes a tree split there early.
        """
        is_sorted = (self.times[1:] >= self.times[:-1]).all()
        order = slice(None) if is_sorted else self.times.argsort()
        ordered = self.times[order]
        steps = np.diff(ordered, prepend=ordered[0])
        gaps = np.flatnonzero(steps > self.reach)
        steps[gaps] = 0
        steps /= self.reach or 1
        steps[gaps] = np.diff(gaps, prepend=0)
        reaches = np.empty(len(steps))
        reaches[order] = steps.cumsum(out=steps)
        return reaches
