"""Choose flat clusters from the condensed tree, by scikit-learn's rules, and score the rows.

Arrays by cluster are NumPy's. Those by row may be on a GPU.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._hierarchy.condensing import CondensedTree
from gpu_dbscanpp._inputs.device import like


class Selection(NamedTuple):
    owners: np.ndarray
    """For each cluster of the tree, the chosen one at or above it, or -1."""
    least_lambdas: np.ndarray
    """For each chosen cluster, the λ that a row must reach to be in it."""

    def owner_of(self, clusters: Array, lambdas: Array) -> Array:
        """The chosen cluster of rows that leave these `clusters` at these `lambdas`, or -1."""
        owners = _look_up(self.owners, clusters)
        return np.where(lambdas >= _look_up(self.least_lambdas, owners), owners, -1)


def select(
    tree: CondensedTree, method: str, epsilon: float, allow_root: bool, max_size: float
) -> Selection:
    """`max_size` is in the unit of the tree's sizes."""
    parents = tree.parents.tolist()
    if method == "eom":
        chosen = _excess_of_mass(tree, allow_root, max_size)
    else:
        chosen = np.bincount(tree.parents[1:], minlength=len(parents)) == 0
        chosen[0] = False
    owners = highest_chosen(parents, chosen)
    if epsilon:
        chosen = owners == np.arange(len(parents))
        with np.errstate(divide="ignore"):
            born_at = 1 / tree.births
        # A cluster that is born below epsilon gives way to its first ancestor born above it.
        climbs = chosen & (born_at < epsilon)
        for cluster in range(len(parents) - 1, 0, -1):
            if climbs[cluster] and (allow_root or parents[cluster] > 0):
                parent = parents[cluster]
                chosen[parent] = True
                climbs[parent] |= born_at[parent] <= epsilon
        owners = highest_chosen(parents, chosen)
    least = np.maximum(tree.births, math.ulp(0.0))  # nothing infinitely far is in a cluster
    least[0] = max(1 / epsilon if epsilon else tree.deaths[0], least[0])
    return Selection(owners, least)


def _excess_of_mass(tree: CondensedTree, allow_root: bool, max_size: float) -> np.ndarray:
    """Flags the clusters that are at least as stable as the best choice among their descendants."""
    parents, stabilities = tree.parents.tolist(), tree.stabilities.tolist()
    chosen = tree.sizes <= max_size
    # As in scikit-learn, the root's size is that of its child clusters.
    chosen[0] = allow_root and tree.sizes[tree.parents == 0].sum() <= max_size
    below: dict[int, list[float]] = {}
    for cluster in reversed(range(len(parents))):
        best = math.fsum(below.pop(cluster, ()))  # the same in any order
        if best > stabilities[cluster]:
            chosen[cluster] = False
        below.setdefault(parents[cluster], []).append(
            stabilities[cluster] if chosen[cluster] else best
        )
    return chosen


def highest_chosen(parents: list[int], chosen: np.ndarray) -> np.ndarray:
    """For each cluster, the highest chosen one at or above it, or -1."""
    owners = [-1] * (len(parents) + 1)  # the last answers for the root's parent
    for cluster, (parent, flag) in enumerate(zip(parents, chosen.tolist(), strict=True)):
        owners[cluster] = cluster if flag and owners[parent] < 0 else owners[parent]
    return np.array(owners[:-1])


def probabilities(tree: CondensedTree, owners: Array, lambdas: Array) -> Array:
    """For rows of these chosen clusters: their λ over the largest that the cluster lasts to."""
    return np.where(owners < 0, 0.0, _share(lambdas, _look_up(tree.deaths, owners)))


def outlier_scores(tree: CondensedTree, clusters: Array, lambdas: Array) -> Array:
    """GLOSH: 1 less a row's λ over the largest finite λ in or below its last cluster.

    A pile of copies has an infinite λ, beside which every other row would score 1.
    """
    peaks = tree.deaths
    if (has_pile := np.isinf(peaks)).any():
        rows = np.flatnonzero(has_pile[tree.row_clusters] & np.isfinite(tree.row_lambdas))
        peaks = np.where(has_pile, tree.births, peaks)
        np.maximum.at(peaks, tree.row_clusters[rows], tree.row_lambdas[rows])
    return 1 - _share(lambdas, _look_up(largest_below(tree, peaks), clusters))


def largest_below(tree: CondensedTree, values: np.ndarray) -> np.ndarray:
    """For each cluster, the largest of the `values` of it and its descendants."""
    peaks, parents = values.tolist(), tree.parents.tolist()
    for cluster in range(len(parents) - 1, 0, -1):
        peaks[parents[cluster]] = max(peaks[parents[cluster]], peaks[cluster])
    return np.array(peaks)


def _look_up(by_cluster: np.ndarray, clusters: Array) -> Array:
    return like(by_cluster, clusters)[clusters]


def _share(lambdas: Array, largest: Array) -> Array:
    """At most 1, also where both are 0 or infinite."""
    with np.errstate(all="ignore"):
        return np.where(lambdas < largest, lambdas / largest, 1.0)
