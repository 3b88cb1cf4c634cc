"""Error bounds for FAISS's float32 distances, on the host or on a GPU."""

import math
from types import ModuleType
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._extras import import_extra

LIMIT = np.float32(2.0**50)
"""Coordinates are clipped here, so that no norm overflows. That moves no two points apart."""


def library() -> ModuleType:
    """The FAISS module."""
    return import_extra("faiss", "faiss", "edges='faiss'")


def relative_error(width: int) -> float:
    """FAISS's d² is within this times (|q| + |t|)² of the exact d², float32 rounding included."""
    return (2 * width + 16) * 2.0**-24


class Filter(NamedTuple):
    """Thresholds for FAISS's estimate of d² between a query q and a target t, centred and scaled.

    Since |t| <= |q| + d, its error is at most `relative_error`·(8|q|² + 2d²). With e =
    `per_norm`·|q|², a pair is near up to `inner` - e, far above `outer` + e, and else undecided.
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
        error, tiny = relative_error(width), width * math.ulp(0.0)  # float64's underflow
        scale = math.ldexp(1.0, -math.frexp(math.sqrt(radius_sq + tiny))[1])
        inner = (radius_sq - tiny) * scale * scale * (1 - 2 * error) - error
        return cls(scale, inner, (radius_sq + tiny) * scale * scale * (1 + 2 * error), 8 * error)

    def to_float32(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            moved = np.subtract(points, centre, dtype=np.float64) * self.scale
        return moved.clip(-LIMIT, LIMIT).astype(np.float32)
