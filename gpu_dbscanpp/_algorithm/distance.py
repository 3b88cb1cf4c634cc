"""The exact distance, from which every label follows on every backend.

d² is the sum of squared coordinate differences of the stored values, in float64, in column order,
with no fused multiply-add. A row is within r when sqrt(d²) <= r.

Each step of that sum is monotone under rounding. So the same sum over the gaps to a box is a true
lower bound for every row inside the box, with no margin.
"""

import math

import numpy as np
from scipy import sparse


def squared_radius(radius: float) -> float:
    """The largest d² whose square root is at most `radius`."""
    radius = float(radius)
    if math.isinf(radius):
        return math.inf
    radius_sq = radius * radius
    while math.sqrt(radius_sq) > radius:
        radius_sq = math.nextafter(radius_sq, 0.0)
    while math.sqrt(above := math.nextafter(radius_sq, math.inf)) <= radius:
        radius_sq = above
    return radius_sq


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """d² between points of `a` and `b`, which broadcast; coordinates are on the last axis."""
    width = a.shape[-1]
    if width > 16:
        # Unlike sum, accumulate adds strictly from left to right.
        steps = np.subtract(a, b, dtype=np.float64)
        np.square(steps, out=steps)
        return np.add.accumulate(steps, axis=-1, out=steps)[..., -1].copy()
    total = np.square(np.subtract(a[..., 0], b[..., 0], dtype=np.float64))
    for column in range(1, width):
        step = np.subtract(a[..., column], b[..., column], dtype=np.float64)
        step *= step
        total += step
    return total


def paired_distances(a: np.ndarray, i: np.ndarray, b: np.ndarray, j: np.ndarray) -> np.ndarray:
    """d² between `a[i]` and `b[j]`, gathering about 4 MB at a time."""
    out = np.empty(len(i))
    step = max(1, (4 << 20) // (24 * a.shape[1]))
    for start in range(0, len(i), step):
        part = slice(start, start + step)
        out[part] = squared_distances(a.take(i[part], axis=0), b.take(j[part], axis=0))
    return out


def sparse_norms(rows: sparse.csr_array) -> np.ndarray:
    """d² from the origin to each row of a CSR array with sorted indices. Zeros add nothing."""
    squares = np.square(rows.data, dtype=np.float64)
    owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    return np.bincount(owner, squares, rows.shape[0]).astype(np.float64)  # adds in order
