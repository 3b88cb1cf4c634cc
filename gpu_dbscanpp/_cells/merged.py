"""The merged cell, as a `Part` that an exact `Index` searches.

Comparing all its pairs would be quadratic. But a cell is too large mostly because its rows are
copies, or a tight cluster, which an exact search is soon done with. It is the lowest cell, so all
its pairs belong to it.
"""

import numpy as np

from gpu_dbscanpp._algorithm.distance import paired_distances
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, QueryIndex
from gpu_dbscanpp._algorithm.weights import Density


class MergedCell:
    """Implements `Part`, where each method is specified."""

    def __init__(self, index: QueryIndex) -> None:
        self._index = index

    def count(self, radius_sq: float, density: Density, totals: np.ndarray) -> np.ndarray:
        index, (min_weight, weights), totals = self._index, density, totals.copy()
        asked = np.flatnonzero(totals < min_weight)
        cores = index.cores(None if len(asked) == index.n else asked, radius_sq, *density)
        totals[index.to_host(cores.rows)] = min_weight
        if len(others := np.flatnonzero(totals < min_weight)):
            found = index.to_host(index.count_rows(others, radius_sq, *density))
            totals[others] += found - (1 if weights is None else weights[others])
        return totals

    def link(self, radius_sq: float, is_core: np.ndarray) -> np.ndarray:
        index, cores, roots = self._index, np.flatnonzero(is_core), np.arange(len(is_core))
        numbers = index.to_host(index.link(Cores(cores), radius_sq).numbers)
        roots[cores] = cores[np.unique(numbers, return_index=True)[1]][numbers]
        return roots

    def assign(
        self, radius_sq: float, asked: np.ndarray, labels: np.ndarray, lowest: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        index, cores, rows = self._index, np.flatnonzero(labels >= 0), np.flatnonzero(asked)
        # To learn which core is nearest, make each a cluster of its own.
        keys, numbers = np.unique(labels[cores] if lowest else cores, return_inverse=True)
        clusters = Clusters.of(Cores(cores), numbers)
        numbers = index.to_host(index.assign(clusters, radius_sq, lowest, rows))
        rows, keys = rows[numbers >= 0], keys[numbers[numbers >= 0]]
        found, dist_sq = np.full(index.n, -1), np.full(index.n, np.inf)
        found[rows], dist_sq[rows] = keys, 0
        if not lowest and len(rows):
            ours, theirs = (index.to_host(index.take(some)) for some in (rows, keys))
            pairs = np.arange(len(rows))
            dist_sq[rows] = paired_distances(ours, pairs, theirs, pairs)
        return found, dist_sq
