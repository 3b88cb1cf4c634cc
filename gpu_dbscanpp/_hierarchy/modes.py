"""The modes of the density that chance does not explain, and how well an eps keeps them apart."""

import math
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._hierarchy.centres import members
from gpu_dbscanpp._hierarchy.condensing import CondensedTree
from gpu_dbscanpp._hierarchy.selection import highest_chosen, largest_below


class Modes(NamedTuple):
    """For each row of a mode: that mode, and the range of eps in which it holds the row."""

    numbers: np.ndarray
    joins: np.ndarray
    merges: np.ndarray
    """The row joins its mode at the first distance, which merges with another at the second."""

    def rows_apart(self, eps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each eps, the rows in clusters of one mode each; and those in the largest of them."""
        total, largest = np.zeros((2, len(eps)), np.int64)
        for rows in members(self.numbers, int(self.numbers.max(initial=-1)) + 1):
            joined = np.sort(self.joins[rows]).searchsorted(eps, "right")
            sizes = joined * (eps < self.merges[rows[0]])
            total, largest = total + sizes, np.maximum(largest, sizes)
        return total, largest


def lasting_modes(tree: CondensedTree, min_samples: int, dimension: float) -> Modes:
    """The largest clusters that have just one lasting mode each. There are none, or several.

    A cluster *lasts* if its peak is significantly denser than the level at which it parts from
    others. Density is λ to the power of the data's intrinsic `dimension`.
    """
    parents, peaks = tree.parents.tolist(), np.zeros(len(tree.parents))
    finite = np.isfinite(tree.row_lambdas)  # copies of a row say nothing about the density near it
    np.maximum.at(peaks, tree.row_clusters[finite], tree.row_lambdas[finite])
    # The log of a density from k neighbours has a standard error of 1 / sqrt(k). With fewer
    # dimensions there are fewer ways round a chance gap, so a mode must stand out by more. At this
    # many, uniform and Gaussian samples rarely show two modes.
    standard_errors = 2.3 + 7 / dimension
    ratio = math.exp(min(standard_errors / math.sqrt(min_samples) / dimension, 100))
    counts = (largest_below(tree, peaks) > ratio * tree.births).astype(int).tolist()
    below = [0] * len(parents)
    for cluster in range(len(parents) - 1, 0, -1):
        counts[cluster] = max(counts[cluster], below[cluster])
        below[parents[cluster]] += counts[cluster]
    single = np.array([False, *(count == 1 and below[0] > 1 for count in counts[1:])])
    owners = highest_chosen(parents, single)[tree.row_clusters]
    rows = np.flatnonzero(owners >= 0)
    with np.errstate(divide="ignore"):
        numbers = np.unique(owners[rows], return_inverse=True)[1]
        return Modes(numbers, 1 / tree.row_lambdas[rows], 1 / tree.births[owners[rows]])
