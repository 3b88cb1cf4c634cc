"""The shapes of a picture of the condensed tree."""

import numpy as np

from gpu_dbscanpp._hierarchy.fitting import Hierarchy

_VERTICES = 1 << 20
"""About the most in one picture."""


def outlines(hierarchy: Hierarchy) -> np.ndarray:
    """A polygon for each cluster, as (cluster, vertex, rows or distance).

    A cluster is as wide as it has rows at a distance, and its children share its width at the last.
    """
    tree, unit = hierarchy.tree, hierarchy.unit
    count, lambdas = len(tree.parents), tree.row_lambdas
    shown = np.concatenate([lambdas, tree.births])
    shown = shown[(shown > 0) & (shown < np.inf)]
    low, high = (shown.min() / 1.2, shown.max() * 1.2) if len(shown) else (0.5, 2)
    births, deaths = (values.clip(low, high) for values in (tree.births, tree.deaths))
    steps = np.geomspace(births, deaths, min(max(_VERTICES // count, 2), 200), axis=1)

    # Each row leaves after some step of its cluster.
    logs, own = np.log(steps[:, [0, -1]]), tree.row_clusters
    spans = np.maximum(logs[:, 1] - logs[:, 0], 1e-300)
    shares = ((np.log(lambdas.clip(low, high)) - logs[own, 0]) / spans[own]).clip(0, 1)
    left = np.zeros((count, steps.shape[1] + 1))
    weights = 1 if hierarchy.sizes is None else hierarchy.sizes
    np.add.at(left, (own, (shares * (steps.shape[1] - 1) + 1 + 1e-9).astype(int)), weights)
    halves = (tree.sizes[:, None] - left.cumsum(axis=1)[:, :-1]) / 2

    centres, sizes = [tree.sizes[0] / 2], tree.sizes.tolist()
    used = (-np.bincount(tree.parents[1:], tree.sizes[1:], count) / 2).tolist()
    for size, parent in zip(sizes[1:], tree.parents[1:].tolist(), strict=True):
        centres.append(centres[parent] + used[parent] + size / 2)
        used[parent] += size
    across = (np.array(centres)[:, None] + np.hstack([-halves, halves[:, ::-1]])) / unit
    return np.stack([across, 1 / np.hstack([steps, steps[:, ::-1]])], axis=2)
