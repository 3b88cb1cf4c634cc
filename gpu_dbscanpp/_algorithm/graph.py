"""The connected components of a list of edges, on the host."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def components(n: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The component of each of n nodes, numbered from 0 in the order of their lowest node."""
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), (n, n))
    return connected_components(graph, directed=False)[1]


def lowest_connected(edges: np.ndarray) -> np.ndarray:
    """(node, lowest node of its component) for each node of `edges` that is not that, ascending."""
    nodes, ends = np.unique(edges, return_inverse=True)
    if len(nodes) == 0:
        return edges
    numbers = components(len(nodes), *ends.T)
    lowest = nodes[np.unique(numbers, return_index=True)[1]][numbers]
    return np.column_stack([nodes, lowest])[nodes != lowest]


def number_by_lowest_row(keys: np.ndarray, size: int) -> np.ndarray:
    """For each key below `size`, its rank by first appearance or -1. A last -1 is for key -1."""
    firsts = np.full(size + 1, len(keys))
    firsts[keys[::-1]] = np.arange(len(keys))[::-1]  # of repeated writes, NumPy keeps the last
    used, numbers = np.flatnonzero(firsts[:-1] < len(keys)), np.full(size + 1, -1)
    numbers[used[firsts[used].argsort()]] = np.arange(len(used))
    return numbers
