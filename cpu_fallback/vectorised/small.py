"""A thousand rows or so, where NumPy's cost is per call: measure all pairs once and keep them."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.vectorised.geometry import least
from cpu_fallback.vectorised.stages import NumpyIndex
from cpu_fallback.vectorised.tiles import ProductGeometry
from gpu_dbscanpp._algorithm import axes
from gpu_dbscanpp._algorithm.distance import paired_distances
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Tick

MOST_ROWS = 1500
_STRIP = 96
"""Rows of the table made at a time, so that their float32 products stay in cache."""


def _table(points: np.ndarray, radius_sq: float) -> np.ndarray | None:
    """Which pairs are within `radius_sq`, eight to a byte; None if float32 leaves many in doubt.

    Scaled into the unit ball, the float32 product is within twice `product_error` of the rule's d².
    """
    n, width = points.shape
    centred = points - points.mean(axis=0, dtype=np.float64)
    norms = np.einsum("ij,ij->i", centred, centred)
    size = float(norms.max())
    if size < 1e-280:  # the rule's own squares may underflow
        return None
    left, right = np.ones((2, n, width + 2), np.float32)
    np.multiply(centred, size**-0.5, out=right[:, :-2])
    np.multiply(right[:, :-2], -2, out=left[:, :-2])
    left[:, -2] = right[:, -1] = norms / size
    slack, middle = 2 * axes.product_error(width, 2.0**-24), min(radius_sq / size, 8.0)

    table, doubts = np.empty((n, -(-n // 8)), np.uint8), 0
    estimates, (maybe, sure) = np.empty((_STRIP, n), np.float32), np.empty((2, _STRIP, n), bool)
    for start in range(0, n, _STRIP):
        rows = min(_STRIP, n - start)
        estimate = np.matmul(left[start : start + rows], right.T, out=estimates[:rows])
        np.fill_diagonal(estimate[:, start:], -np.inf)
        near = np.less_equal(estimate, middle + slack, out=maybe[:rows])
        doubtful = np.less_equal(estimate, middle - slack, out=sure[:rows])
        doubtful ^= near
        if doubtful.any():
            i, j = np.divmod(np.flatnonzero(doubtful), n)
            doubts += len(i)
            if doubts * width > 400 * n:
                return None
            near[i, j] = paired_distances(points, i + start, points, j) <= radius_sq
        table[start : start + rows] = np.packbits(near, axis=1, bitorder="little")
    return table


class _Pairs(NamedTuple):
    near: np.ndarray
    """As `_table` gives it."""
    radius_sq: float


def _known_pairs(cores: Cores, radius_sq: float) -> np.ndarray | None:
    pairs = cores.prepared
    return pairs.near if isinstance(pairs, _Pairs) and pairs.radius_sq == radius_sq else None


class SmallIndex(NumpyIndex):
    """Answers from a table of n² bits when every row is asked about; else as its base does."""

    def __init__(self, points: np.ndarray, batch_bytes: int, tick: Tick) -> None:
        super().__init__(ProductGeometry(points, batch_bytes), tick)

    def cores(
        self, rows: np.ndarray | None, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> Cores:
        table = (
            _table(self._geometry.points, radius_sq) if rows is None and weights is None else None
        )
        if table is None:
            return super().cores(rows, radius_sq, min_weight, weights)
        counts = np.bitwise_count(table).sum(axis=1, dtype=np.int64)
        return Cores(np.flatnonzero(counts >= min_weight), _Pairs(table, radius_sq))

    def _prepare(self, cores: Cores) -> Cores:
        return Cores(cores.rows, self._select(cores.rows))  # which costs nothing for tiles

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        """Flood, with Python's integers as sets of rows."""
        if (near := _known_pairs(cores, radius_sq)) is None:
            return super().link(cores, radius_sq, start)
        table, size, as_set = near.tobytes(), near.shape[1], int.from_bytes
        left = as_set(self._bits(cores.rows).tobytes(), "little")
        clusters, count = [0] * self.n, 0
        while left:
            front = left & -left
            left ^= front
            while front:
                row = front.bit_length() - 1
                clusters[row] = count
                front ^= 1 << row
                if left and (new := as_set(table[row * size : (row + 1) * size], "little") & left):
                    left ^= new
                    front |= new
            count += 1
        return Clusters(cores, np.array(clusters)[cores.rows], count)

    def _bits(self, rows: np.ndarray) -> np.ndarray:
        return np.packbits(self._flags(rows), bitorder="little")

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        cores, table = clusters.cores.rows, _known_pairs(clusters.cores, radius_sq)
        if table is None or rows is not None:
            return super().assign(clusters, radius_sq, lowest, rows)
        labels = np.full(self.n + 1, -1)  # the last entry answers for "no core"
        labels[cores] = clusters.numbers
        others, points = self._without(np.arange(self.n), cores), self._geometry.points
        near = np.unpackbits(table[others] & self._bits(cores), 1, self.n, "little")
        i, j = np.divmod(np.flatnonzero(near.view(bool)), self.n)
        keys = labels[j].astype(float) if lowest else paired_distances(points, others[i], points, j)
        labels[others] = labels[least(iter([(i, j, keys)]), np.full(len(others), np.inf))[0]]
        return labels[:-1]
