"""The connected components of a list of edges, on the host."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def components(n: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The component of each of n nodes, numbered from 0 in the order of their lowest node."""
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), (n, n))
    return connected_components(graph, directed=False)[1]
