"""From the spanning tree to the condensed tree: the clusters at all levels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.graph import components
from gpu_dbscanpp._hierarchy.dendrogram import condense_edges
from gpu_dbscanpp._hierarchy.spanning import SpanningTree

_LARGEST_LAMBDA = 1e250
"""At any distance above 0, so that stabilities stay finite."""


class CondensedTree(NamedTuple):
    """λ is one over the distance. Cluster 0 is the root, and a parent comes before its children."""

    parents: np.ndarray
    births: np.ndarray
    deaths: np.ndarray
    """The λ at which each cluster appears, and at which it splits or loses its last rows."""
    sizes: np.ndarray
    """At birth. Like `stabilities`, in the unit of the rows' sizes."""
    stabilities: np.ndarray
    row_clusters: np.ndarray
    row_lambdas: np.ndarray
    """The last cluster of each row, and the λ at which it leaves that."""


def as_lambdas(distances: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        lambdas = 1 / distances
    return np.minimum(lambdas, _LARGEST_LAMBDA, out=lambdas, where=distances > 0)


def interpreted(*arguments: int | np.ndarray) -> int:
    """`condense_edges` without Numba. Python reads lists several times faster than arrays."""
    lists = [value if isinstance(value, int) else value.tolist() for value in arguments]
    count = condense_edges(*lists)  # type: ignore[arg-type]
    for array, values in zip(arguments, lists, strict=True):
        if isinstance(array, np.ndarray):
            array[:] = values
    return count


def condense(
    tree: SpanningTree,
    to_distances: Callable[[np.ndarray], np.ndarray],
    row_sizes: np.ndarray | None,
    min_size: int,
    run: Callable[..., int] = interpreted,
) -> CondensedTree:
    """`row_sizes` are int64, and None is 1 each. `run` stands for `condense_edges`."""
    n, order = len(tree.core_levels), tree.levels.argsort()
    nodes, kind = 2 * n - 1, np.dtype("int32" if n < 2**30 else "int64")
    left, right, levels = np.zeros(n - 1, kind), np.zeros(n - 1, kind), np.full(nodes, np.inf)
    left[: len(order)], right[: len(order)] = tree.first[order], tree.second[order]
    levels[:n], levels[n : n + len(order)] = tree.core_levels, tree.levels[order]
    if len(order) < n - 1:  # the other components join that of row 0 at an infinite level
        lowest = np.unique(components(n, tree.first, tree.second), return_index=True)[1]
        right[len(order) :] = lowest[lowest > 0]
    del order
    lambdas, sizes = np.empty(nodes), np.empty(nodes, np.int64)
    for start in range(0, nodes, 1 << 16):
        some = slice(start, start + (1 << 16))
        lambdas[some] = as_lambdas(to_distances(levels[some]))
    sizes[:n] = 1 if row_sizes is None else row_sizes
    clusters, exits = np.empty(nodes, kind), np.empty(nodes, kind)
    most = 2 * min(n, int(sizes[:n].sum()) // min_size) + 1
    by_cluster, stabilities = np.zeros((4, most), np.int64), np.zeros(most)
    by_node = levels, lambdas, sizes, np.zeros(nodes, np.int8), clusters, exits
    count = run(n, min_size, left, right, *by_node, *by_cluster, stabilities)
    parents, births, firsts, lasts = by_cluster[:, :count]
    return CondensedTree(
        parents.copy(),
        np.append(0.0, lambdas[births[1:]]),
        lambdas[lasts],
        sizes[firsts],
        stabilities[:count].copy(),
        clusters[:n].copy(),
        lambdas[exits[:n]],
    )
