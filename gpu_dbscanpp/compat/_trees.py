"""Our hierarchy in the formats of the hdbscan package."""

from itertools import groupby

import numpy as np

from gpu_dbscanpp._algorithm.graph import components
from gpu_dbscanpp._hierarchy.condensing import CondensedTree
from gpu_dbscanpp._hierarchy.fitting import Hierarchy
from gpu_dbscanpp._hierarchy.selection import largest_below
from gpu_dbscanpp.compat._package import internals

_ENTRY = [("parent", np.intp), ("child", np.intp), ("lambda_val", float), ("child_size", np.intp)]


def cluster_order(tree: CondensedTree) -> np.ndarray:
    """The clusters by birth, with parents first and siblings together, whatever the backend."""
    rows = np.arange(len(tree.row_clusters))
    lowest = np.full(len(tree.parents), len(rows))
    np.minimum.at(lowest, tree.row_clusters, rows)
    lowest, parents = -largest_below(tree, -lowest), tree.parents[1:]
    keys = lowest[1:], lowest[parents], -tree.sizes[parents], tree.births[1:]
    return np.append(0, 1 + np.lexsort(keys))


def condensed_tree(hierarchy: Hierarchy, persistence: float) -> np.ndarray:
    """Entries by rising λ. Rows are nodes 0 to n - 1, and clusters follow in `cluster_order`."""
    tree = hierarchy.tree
    places = np.arange(len(tree.row_clusters)) if hierarchy.places is None else hierarchy.places
    n, nodes = len(places), np.full(len(tree.parents), len(places))
    splits: list[tuple] = []
    for parent, siblings in groupby(cluster_order(tree)[1:], tree.parents.__getitem__):
        # The package needs splits in two. So k siblings are the leaves of a binary heap, whose
        # root is their parent and whose k - 2 other nodes are clusters that last for no time.
        children = list(siblings)
        inner, first = len(children) - 1, n + 1 + len(splits)
        heap = [nodes[parent], *range(first, first + 2 * inner)]
        nodes[children] = heap[inner:]
        sizes = [0] * inner + tree.sizes[children].tolist()
        for i in reversed(range(inner)):
            sizes[i] = sizes[2 * i + 1] + sizes[2 * i + 2]
        for i in range(1, len(heap)):
            splits.append((heap[(i - 1) // 2], heap[i], tree.deaths[parent], sizes[i]))
    exits = np.ones(n, _ENTRY)
    exits["parent"], exits["child"] = nodes[tree.row_clusters[places]], np.arange(n)
    exits["lambda_val"] = tree.row_lambdas[places]
    entries = np.concatenate([np.array(splits, _ENTRY), exits])
    entries = entries[np.argsort(entries["lambda_val"], kind="stable")]
    return internals.simplify_hierarchy(entries, persistence) if persistence and splits else entries


def spanning_tree(hierarchy: Hierarchy) -> np.ndarray:
    """(row, row, length) by rising length. Rows that are infinitely far apart are joined too."""
    distinct, places, cores, first, second, lengths, *_ = hierarchy
    apart = np.unique(components(len(cores), first, second), return_index=True)[1][1:]
    first, second = np.append(first, np.zeros_like(apart)), np.append(second, apart)
    lengths = np.append(lengths, np.full(len(apart), np.inf))
    if distinct is not None and places is not None:
        copies = np.flatnonzero(distinct[places] != np.arange(len(places)))
        first = distinct[np.append(first, places[copies])]
        second = np.append(distinct[second], copies)
        lengths = np.append(lengths, cores[places[copies]])
    return np.column_stack([first, second, lengths])[np.argsort(lengths, kind="stable")]
