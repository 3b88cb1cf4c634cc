"""Fixed samples of rows.

They decide labels, so they come from integer arithmetic alone: NumPy does not promise that its
random streams stay the same. Multiples of an irrational number, modulo 1, are evenly spread
however many are taken, and fall in with no period of the data.
"""

import math

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array

QUANTISER, TRAINING, PROBES, CELL_SIZES = 2, 3, 7, 13
"""One sample for each purpose, unrelated to the others: that of the square root of this number."""
_PRIORITY = 5


def sample_rows(n: int, size: int, purpose: int) -> np.ndarray:
    """Up to `size` distinct rows. The first of them are the sample of a smaller size."""
    rows = (_fractions(np.arange(1, min(size, n) + 1), purpose) * n).astype(np.int64)
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def priorities(rows: np.ndarray) -> np.ndarray:
    """For each row, a number in [0, 1) that is as good as random, and differs from all others."""
    return _fractions(rows, _PRIORITY)


def mixed(bits: Array) -> Array:
    """SplitMix64's output function, in place: each bit of the result depends on all 64."""
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        bits ^= bits >> shift
        bits *= np.uint64(factor)
    bits ^= bits >> 31
    return bits


def _fractions(multiples: np.ndarray, square: int) -> np.ndarray:
    step = np.uint64(math.isqrt(square << 128) % (1 << 64))
    return (multiples.astype(np.uint64) * step >> np.uint64(12)) * 2.0**-52
