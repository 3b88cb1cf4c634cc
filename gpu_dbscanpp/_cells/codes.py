"""Rows as int8 codes of their stored columns.

Each step from a point to its code is one correctly rounded float64 operation, and all that follows
is in integers. So every backend, on every machine, puts a row in the same cells.

Codes also filter pairs. Clipping moves no two points apart, so in steps of the code
|a - b| - c(x) - c(y) <= d(x, y) <= |a - b| + e(x) + e(y), where e is how far a row is from its
code, and c how far it is once clipped. c is at most e, and at most half a step in each column.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import is_device, to_host, where_it_fits

LARGEST = 127
CHUNK = 32
"""Codes are padded with zeros to a multiple of this many columns."""
MAX_COLUMNS = 1 << 14
"""Beyond this, sums of products could overflow int32."""
ROUND_UP = 1 + 2.0**-20
"""Covers the rounding of an error that is summed in float64 and stored in float32."""
_SMALLEST_SIZE = 2.0**-500
"""Caps the scale, so that what underflows in an exact distance is below 2⁻²¹ steps."""


class Radius(NamedTuple):
    """In steps of the code: pairs within `inner` are near, and those beyond `outer` are not."""

    inner: float
    outer: float


class Encoded(NamedTuple):
    codes: np.ndarray
    errors: np.ndarray
    """e, for each row."""
    clipped_errors: np.ndarray
    """c, for each row."""


@dataclass(frozen=True, eq=False)
class Quantiser:
    """The map x -> rint(clip((x - centre)·scale))."""

    centre: np.ndarray
    scale: float

    @classmethod
    def fit(cls, sample: Data) -> "Quantiser":
        """About one row in a hundred gets a coordinate clipped, and outliers change nothing."""
        points = sample.unconditioned().points()[~zero_vectors(sample)].astype(np.float64)
        if len(points) == 0:
            return cls(np.zeros(points.shape[1]), 1.0)
        centre = np.partition(points, len(points) // 2, axis=0)[len(points) // 2]
        sizes = np.unique(np.abs(points - centre).max(axis=1))  # copies of a row count once
        sizes = sizes[sizes <= 8 * sizes[len(sizes) // 2]]
        return cls(centre, LARGEST / max(float(sizes[len(sizes) * 99 // 100]), _SMALLEST_SIZE))

    @property
    def width(self) -> int:
        """The columns of a code."""
        return -(-len(self.centre) // CHUNK) * CHUNK

    def encode(self, points: np.ndarray) -> Encoded:
        with np.errstate(over="ignore"):
            scaled = points - self.centre
            scaled *= self.scale
            clipped = scaled.clip(-LARGEST, LARGEST)
            rounded, codes = np.rint(clipped), np.zeros((len(points), self.width), np.int8)
            codes[:, : len(self.centre)] = rounded
            gaps = (np.subtract(values, rounded, out=values) for values in (scaled, clipped))
            errors = (np.sqrt(np.einsum("ij,ij->i", gap, gap)) * ROUND_UP for gap in gaps)
            return Encoded(codes, *(error.astype(np.float32) for error in errors))

    def radius(self, radius_sq: float) -> Radius:
        """The margins allow for the rounding of this map, and of the exact distance."""
        steps, margin = math.sqrt(radius_sq) * self.scale, 2.0**-20
        return Radius(min(steps, 1e30) * (1 - 2.0**-30) - margin, steps * (1 + 2.0**-30) + margin)

    def is_coarse(self, radius_sq: float) -> bool:
        """Whether rounding is so large beside the radius that codes can decide few close pairs."""
        return self.radius(radius_sq).outer < 2 * math.sqrt(self.width)


def code_distances(a: Array, b: Array) -> np.ndarray:
    """The d² between each of the codes `a` and one code, or the same row, of `b`."""
    out, kind = np.empty(len(a), np.int64), exact_float(a.shape[1], 2)
    for some in row_batches(a):
        steps = a[some].astype(np.int16) - (b[some] if len(b.shape) == 2 else b)
        out[some] = to_host(norms_sq(steps.astype(kind)))
    return out


def norms_sq(rows: Array) -> Array:
    """Of whole numbers, in a type that holds the result exactly."""
    if is_device(rows):  # CuPy's einsum needs cuBLAS
        return (rows * rows).sum(axis=1)
    return np.einsum("ij,ij->i", rows, rows)


def row_batches(rows: Array) -> Iterator[slice]:
    """For array operations: small enough for a CPU's cache, or large enough to fill a GPU."""
    step = (1 << 23 if is_device(rows) else 1 << 16) // rows.shape[1] + 1
    return (slice(start, start + step) for start in range(0, len(rows), step))


def exact_float(width: int, factor: int = 1) -> type:
    """A type in which a dot product of codes, each times up to `factor`, is exact in any order."""
    return np.float32 if width * (factor * LARGEST) ** 2 < 2**24 else np.float64


def zero_vectors(data: Data) -> np.ndarray:
    """Flags the rows that have no direction under cosine. They are near no other row."""
    zero, width = np.zeros(data.n, bool), data.rows.shape[1]
    if data.metric.normalises:
        if sparse.issparse(data.rows):
            return abs(data.rows).sum(axis=1) == 0
        # A GPU also takes a subnormal number for 0, so the host has the last word.
        suspects = to_host(where_it_fits(lambda x: np.flatnonzero(x == 0), data.rows[:, 0]))
        step = (1 << 22) // width + 1
        for start in range(0, len(suspects), step):
            rows = suspects[start : start + step]
            zero[rows] = ~to_host(data.select(rows).rows).any(axis=1)
    return zero
