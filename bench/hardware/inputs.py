"""Inputs made by integer arithmetic alone, which are the same under every NumPy and on every CPU.

Each value is a hash of its position, and a whole number that float32 holds exactly.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from joblib import cpu_count

SPACING = 64
"""`clumps` has about one row for each cube of this side, whatever its size."""
_BATCH_VALUES = 1 << 19


def clumps(n: int, width: int) -> np.ndarray:
    """Half of the rows are uniform in a cube, and half in clumps of 500, of several densities."""
    side = cube_side(n, width)

    def make(rows: np.ndarray) -> np.ndarray:
        clump = _below(n // 1000 + 4, rows, 1)
        own, shared = _positions(rows, width), _positions(clump, width)
        spread = (SPACING * (3 + clump % 8))[:, None]
        near = _below(side, shared, 2) + _below(spread, own, 3) + _below(spread, own, 4)
        return np.where(_below(2, rows, 5)[:, None], near % side, _below(side, own, 6))

    return _by_batches(n, width, make)


def cube_side(n: int, width: int) -> int:
    """Every coordinate of `clumps` is at least 0 and below this."""
    cubes = 1
    while cubes**width < n:
        cubes += 1
    return SPACING * cubes


def topics(n: int, width: int) -> np.ndarray:
    """Like embeddings: topics of 2,000 rows, in which half of the rows form groups of about 12.

    The variance of column k falls as k^-0.5. Two rows of a group are at a cosine distance of 0.2
    to 0.5, and other rows of a topic at 0.6 or more. `width` is a multiple of 8.
    """
    scales = np.array([math.isqrt(math.isqrt(16**4 // (k + 1))) for k in range(width)], np.int16)
    topic_centres = 3 * _bytes(np.arange(n // 2000 + 8), width, 1)

    def make(rows: np.ndarray) -> np.ndarray:
        group = np.where(_below(2, rows, 2), _below(n // 24 + 1, rows, 3), n + rows)
        spread = (2 + _below(3, rows, 4)).astype(np.int16)[:, None]
        centres = topic_centres[group % len(topic_centres)] + 3 * _bytes(group, width, 5)
        return (centres + spread * _bytes(rows, width, 6)) * scales  # at most 1,280 x 16

    return _by_batches(n, width, make)


def times(n: int) -> np.ndarray:
    """One for each row, from 0 to 999."""
    return _below(1000, np.arange(n), 7)


def _by_batches(n: int, width: int, make: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    X, step = np.empty((n, width), np.float32), _BATCH_VALUES // width

    def fill(start: int) -> None:
        X[start : start + step] = make(np.arange(start, min(start + step, n)))

    with ThreadPoolExecutor(cpu_count()) as pool:
        list(pool.map(fill, range(0, n, step)))
    return X


def _positions(rows: np.ndarray, width: int) -> np.ndarray:
    return rows[:, None] * width + np.arange(width)


def _below(limit: int | np.ndarray, positions: np.ndarray, stream: int) -> np.ndarray:
    return (_hash(positions, stream) >> np.uint64(1)).astype(np.int64) % limit


def _bytes(rows: np.ndarray, width: int, stream: int) -> np.ndarray:
    """Values from -128 to 127, eight from each hash."""
    words = _hash(_positions(rows, width // 8), stream).astype("<u8", copy=False)
    return words.view(np.int8).astype(np.int16)


def _hash(positions: np.ndarray, stream: int) -> np.ndarray:
    """The outputs of SplitMix64 at these positions. Streams start 2**48 apart."""
    z = (positions.astype(np.uint64) + np.uint64(stream << 48)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    return z ^ (z >> np.uint64(31))
