"""For a few thousand rows, where NumPy's cost is per call: one adjacency matrix of bits."""

import numpy as np

from cpu_fallback.vectorised.pair_list import Neighbours, PairListIndex
from gpu_dbscanpp._algorithm import axes
from gpu_dbscanpp._algorithm.distance import paired_distances
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores
from gpu_dbscanpp._algorithm.weights import Density

_STRIP = 96
"""Rows of the matrix made at a time, so that their float32 products stay in cache."""


def _adjacency(points: np.ndarray, radius_sq: float) -> np.ndarray | None:
    """Which pairs are near, eight to a byte; None if float32 leaves too many undecided.

    Scaled into the unit ball, the float32 product is within twice `product_error` of the exact d².
    """
    n, width = points.shape
    centred = points - points.mean(axis=0, dtype=np.float64)
    norms = np.einsum("ij,ij->i", centred, centred)
    size = float(norms.max())
    if size < 1e-280:  # the exact squares may underflow
        return None
    left, right = np.ones((2, n, width + 2), np.float32)
    np.multiply(centred, size**-0.5, out=right[:, :-2])
    np.multiply(right[:, :-2], -2, out=left[:, :-2])
    left[:, -2] = right[:, -1] = norms / size
    slack, threshold = 2 * axes.product_error(width, 2.0**-24), min(radius_sq / size, 8.0)

    matrix = np.empty((n, -(-n // 8)), np.uint8)
    estimates, (maybe, sure) = np.empty((_STRIP, n), np.float32), np.empty((2, _STRIP, n), bool)
    for start in range(0, n, _STRIP):
        rows = min(_STRIP, n - start)
        estimate = np.matmul(left[start : start + rows], right.T, out=estimates[:rows])
        np.fill_diagonal(estimate[:, start:], -np.inf)
        near = np.less_equal(estimate, threshold + slack, out=maybe[:rows])
        undecided = np.less_equal(estimate, threshold - slack, out=sure[:rows])
        undecided ^= near
        if undecided.any():
            i, j = np.divmod(np.flatnonzero(undecided), n)
            if len(i) * width > 800 * _STRIP:
                return None
            near[i, j] = paired_distances(points, i + start, points, j) <= radius_sq
        matrix[start : start + rows] = np.packbits(near, axis=1, bitorder="little")
    return matrix


class BitMatrixIndex(PairListIndex):
    """Builds the matrix when every row is tested, without weights; else does as its base does."""

    def cores(self, rows: np.ndarray | None, radius_sq: float, density: Density) -> Cores:
        plain = rows is None and density.weights is None
        if not plain or (matrix := _adjacency(self._searcher.points, radius_sq)) is None:
            return super().cores(rows, radius_sq, density)
        counts = np.bitwise_count(matrix).sum(axis=1, dtype=np.int64)
        return Cores(
            np.flatnonzero(counts >= density.min_weight), Neighbours(radius_sq, bits=matrix)
        )

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        """Flood fill, with Python's integers as sets of rows."""
        if (near := Neighbours.of(cores, radius_sq).bits) is None:
            return super().link(cores, radius_sq, start)
        matrix, size, as_set = near.tobytes(), near.shape[1], int.from_bytes
        left = as_set(self._bits(cores.rows).tobytes(), "little")
        clusters, count = [0] * self.n, 0
        while left:
            frontier = left & -left
            left ^= frontier
            while frontier:
                row = frontier.bit_length() - 1
                clusters[row] = count
                frontier ^= 1 << row
                if left and (new := as_set(matrix[row * size : (row + 1) * size], "little") & left):
                    left ^= new
                    frontier |= new
            count += 1
        return Clusters(cores, np.array(clusters)[cores.rows], count)

    def _bits(self, rows: np.ndarray) -> np.ndarray:
        return np.packbits(self._mask(rows), bitorder="little")

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        if (matrix := Neighbours.of(clusters.cores, radius_sq).bits) is not None:
            cores = clusters.cores.rows
            others = np.flatnonzero(~self._mask(cores))
            near = np.unpackbits(matrix[others] & self._bits(cores), 1, self.n, "little")
            i, j = np.divmod(np.flatnonzero(near.view(bool)), self.n)
            borders = Neighbours(radius_sq, [(others[i], j)])  # all the pairs that assigning needs
            clusters = clusters._replace(cores=Cores(cores, borders))
        return super().assign(clusters, radius_sq, lowest, rows)
