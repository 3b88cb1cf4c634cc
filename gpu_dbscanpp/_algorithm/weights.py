"""Sample weights as integers.

A float sum depends on the order of its terms, and so on the backend and the threads. Weights are
therefore scaled by a power of two and rounded up to int64, where every order gives the same sum.
Whole numbers and binary fractions are exact. Any other row is core whenever the correctly rounded
sum (`math.fsum`) reaches `min_samples`, and otherwise only if it falls short by less than one step
a neighbour; a step is at most n·max|w|·2⁻⁶⁰.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.errors import RowError

_COARSEST_SHIFT = 20


class Density(NamedTuple):
    """A row is core when the `weights` of its neighbours (None: 1 each) add up to `min_weight`."""

    min_weight: int
    weights: Any = None
    signed: bool = False
    """Whether any weight of the whole data is negative, and so can take back a surplus."""

    @property
    def enough(self) -> int:
        """The sum at which a count may stop."""
        return 2**63 - 1 if self.signed else self.min_weight

    def most_neighbours(self, n: int) -> int:
        """Any so many of the n rows reach `min_weight`; n + 1 if all of them do not."""
        if self.weights is None:
            return min(self.min_weight, n + 1)
        return int(np.sort(self.weights).cumsum().searchsorted(self.min_weight)) + 1


def density(weights: np.ndarray | None, n: int, min_samples: int) -> Density:
    """The core condition for `n` rows, whose `weights` are from `as_weights`."""
    if weights is None:
        return Density(int(min(min_samples, n + 1)))
    low, high = float(weights.min()), float(weights.max())
    scale = WeightScale.fitting(low, high, n, min_samples)
    return Density(scale.min_weight, scale.apply(weights), low < 0)


def as_weights(sample_weight: object, n: int) -> np.ndarray:
    """`sample_weight` as n finite float64 values."""
    try:
        weights = np.asarray(sample_weight).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError("sample_weight must hold real numbers, one for each row.") from error
    if weights.ndim == 0:
        weights = np.full(n, weights)
    if weights.shape != (n,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {n} rows. Pass one weight a row."
        )
    finite = np.isfinite(weights)
    if not finite.all():
        row = int(finite.argmin())
        raise RowError(f"sample_weight is {weights[row]} at row {{row}}. Use finite weights.", row)
    return weights


def least_sum(count: int, unit: Fraction | float) -> int:
    """The least sum of scaled weights that rounds to `count`, if a weight of 1 is `unit`."""
    rounds_up = (Fraction(count) + Fraction(math.nextafter(count, 0))) / 2
    return math.ceil(rounds_up * Fraction(unit))


class WeightScale(NamedTuple):
    """Weights are clipped at `ceiling` and multiplied by 2**shift."""

    ceiling: float
    shift: int
    min_weight: int

    @classmethod
    def fitting(
        cls, low: float, high: float, n: int, min_samples: int, clips: bool = True
    ) -> "WeightScale":
        """The finest scale at which no sum of n weights in [low, high] overflows.

        It `clips` weights only as far as changes no comparison of a sum with `min_samples`.
        """
        if low == high == 0:
            raise ValueError("Every sample_weight is zero. Give at least one a non-zero weight.")
        # One neighbour of this weight makes a core, whatever the others weigh.
        ceiling = min(high, min_samples + 2 * n * max(-low, 0.0)) if clips else high
        largest = max(ceiling, -low, min_samples / n)
        shift = 62 - math.frexp(largest)[1] - n.bit_length()
        return cls(ceiling, shift, least_sum(min_samples, Fraction(2) ** shift))

    def apply(self, weights: np.ndarray) -> np.ndarray:
        scaled = np.ldexp(np.minimum(weights, self.ceiling), self.shift)
        whole = np.ceil(scaled)
        if self.shift < _COARSEST_SHIFT and not np.array_equal(whole, scaled):
            raise ValueError(
                "sample_weight spans too wide a range to be summed exactly. Round the weights to "
                "whole numbers, or clip the largest negative ones."
            )
        return whole.astype(np.int64)
