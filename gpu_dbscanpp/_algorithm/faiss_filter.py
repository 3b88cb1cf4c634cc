"""What FAISS's float32 distances prove under the rule, on the host or on a GPU."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._extras import import_extra

LIMIT = np.float32(2.0**50)
"""Coordinates are clipped here, so that no norm overflows. That moves no two points apart."""


def library() -> Any:
    """The FAISS module."""
    return import_extra("faiss", "faiss", "edges='faiss'")


def relative_error(width: int) -> float:
    """FAISS's d² is within this times (|q| + |t|)² of the rule's, rounding to float32 included."""
    return (2 * width + 16) * 2.0**-24


class Filter(NamedTuple):
    """What FAISS's float32 estimate of d² proves, for points that are centred and scaled.

    Since |t| <= |q| + d, its error is at most c·(8|q|² + 2d²). With slack = `per_norm`·|q|², a pair
    is near up to `inner` - slack and far above `outer` + slack.
    """

    scale: float
    """The power of two that brings the radius to about 1."""
    inner: float
    outer: float
    per_norm: float

    @classmethod
    def at(cls, radius_sq: float, width: int) -> "Filter":
        if math.isinf(radius_sq):
            return cls(1.0, math.inf, math.inf, 0.0)
        error, dust = relative_error(width), width * math.ulp(0.0)  # the rule's own underflow
        scale = math.ldexp(1.0, -math.frexp(math.sqrt(radius_sq + dust))[1])
        inner = (radius_sq - dust) * scale * scale * (1 - 2 * error) - error
        return cls(scale, inner, (radius_sq + dust) * scale * scale * (1 + 2 * error), 8 * error)

    def shadows(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            moved = np.subtract(points, centre, dtype=np.float64) * self.scale
        return moved.clip(-LIMIT, LIMIT).astype(np.float32)
