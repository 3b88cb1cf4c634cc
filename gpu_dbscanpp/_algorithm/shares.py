"""Shares of the rows, as the caller wrote them."""

from numbers import Integral

import numpy as np


def row_count(m: float, n: int) -> int:
    """How many of n rows a count or a share asks for."""
    if isinstance(m, Integral):
        return min(int(m), n)
    return min(n, share_of(m, n))


def share_of(share: float, total: float) -> int:
    """`share * total` rounded down, at least 1, but 29 for 0.29 of 100 in any float type."""
    count = int(as_written(share) * total * (1 + 1e-12))
    if isinstance(share, np.floating):  # 5/6 has no short decimal, but only 5 of 6 rounds to it
        count += bool(type(share)(count / total) < share == type(share)((count + 1) / total))
    return max(1, count)


def as_written(value: float | np.floating) -> float:
    """The decimal that a NumPy float prints as. `float` would make 0.28999999 of float32's 0.29."""
    return float(str(value) if isinstance(value, np.floating) else value)
