"""Find identical rows. k copies of a row make k² pairs, and no search can tell them apart."""

import math

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.axes import some_rows


def sample_for_copies(n: int) -> np.ndarray:
    """2·sqrt(n) rows. They hold about four identical pairs for each that the average row is in."""
    return some_rows(n, 2 * math.isqrt(n))


def has_many_copies(sample: np.ndarray | sparse.csr_array) -> bool:
    """Given the rows of `sample_for_copies`: whether copies would add much to a search."""
    return int(np.count_nonzero(first_copies(sample) != np.arange(sample.shape[0]))) >= 8


def first_copies(points: np.ndarray | sparse.csr_array) -> np.ndarray:
    """For each row, the lowest row equal to it; or itself, should two different rows hash alike."""
    n, width = points.shape
    factors = np.random.default_rng(0).integers(1 << 63, size=width, dtype=np.uint64) | 1
    if sparse.issparse(points):
        hashes, step = points @ (factors / 2.0**63), 4096
    else:
        hashes, step = np.empty(n, np.uint64), (1 << 17) // width + 1
        for start in range(0, n, step):
            bits = points[start : start + step].astype(np.float64).view(np.uint64)
            hashes[start : start + step] = (bits ^ bits >> 32) @ factors
    _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    first = first[inverse]
    copies = np.flatnonzero(first != np.arange(n))
    for rows in np.array_split(copies, len(copies) // step + 1):
        unequal = rows[(points[rows] != points[first[rows]]).nonzero()[0]]
        first[unequal] = unequal
    return first
