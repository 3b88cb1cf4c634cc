"""Choose flat clusters from the condensed tree, by scikit-learn's rules, and score the rows."""

import math
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._hierarchy.condensing import CondensedTree


class Selection(NamedTuple):
    owners: np.ndarray
    """For each cluster of the tree, the chosen one at or above it, or -1."""
    least_lambdas: np.ndarray
    """For each chosen cluster, the λ that a row must reach to be in it."""

    def owner_of(self, clusters: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
        """The chosen cluster of rows that leave these `clusters` at these `lambdas`, or -1."""
        owners = self.owners[clusters]
        return np.where(lambdas >= self.least_lambdas[owners], owners, -1)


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


def probabilities(tree: CondensedTree, owners: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """For rows of these chosen clusters: their λ over the largest that the cluster lasts to."""
    return np.where(owners < 0, 0, _share(lambdas, tree.deaths[owners]))


def outlier_scores(tree: CondensedTree, clusters: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """GLOSH: 1 less a row's λ over the largest of any row in or below its last cluster."""
    return 1 - _share(lambdas, largest_below(tree, tree.deaths)[clusters])


def largest_below(tree: CondensedTree, values: np.ndarray) -> np.ndarray:
    """For each cluster, the largest of the `values` of it and its descendants."""
    peaks, parents = values.tolist(), tree.parents.tolist()
    for cluster in range(len(parents) - 1, 0, -1):
        peaks[parents[cluster]] = max(peaks[parents[cluster]], peaks[cluster])
    return np.array(peaks)


def _share(lambdas: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """At most 1, also where both are 0 or infinite."""
    return np.divide(lambdas, largest, out=np.ones(len(lambdas)), where=lambdas < largest)
