"""Steps of a random walk on a graph of neighbours, as SciPy's sparse products of integers."""

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._cells.protocol import FULL_WEIGHT, Graph

_BATCH_NODES = 2048


def reversed_edges(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """SciPy transposes a sparse matrix in linear time."""
    n, count = table.shape
    kind = np.int32 if table.size < 2**31 else np.int64  # so that the table is not copied
    parts = np.ones(table.size, bool), table.ravel(), np.arange(n + 1, dtype=kind) * count
    matrix = sparse.csr_array(parts, (n, n)).tocsc()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


def average(
    graph: Graph, values: np.ndarray, own: np.ndarray | None, softness: int, threads: Threads
) -> np.ndarray:
    n, count = graph.table.shape
    wide, out = values.astype(np.int64), np.empty((n, values.shape[1]), np.int32)

    def weighted(nodes: slice, starts: np.ndarray, others: np.ndarray) -> sparse.csr_array:
        weights = np.ones(len(others), np.int64)
        if own is not None:
            steps = values.take(others, axis=0) - own[nodes].repeat(np.diff(starts), axis=0)
            weights *= FULL_WEIGHT // (np.einsum("ij,ij->i", steps, steps) + softness)
        return sparse.csr_array((weights, others, starts), (len(starts) - 1, len(values)))

    def work(nodes: slice) -> None:
        listed, starts = graph.table[nodes], graph.starts[nodes.start : nodes.stop + 1]
        forward = weighted(nodes, np.arange(len(listed) + 1) * count, listed.ravel())
        backward = weighted(nodes, starts - starts[0], graph.sources[starts[0] : starts[-1]])
        totals = forward.sum(axis=1) + backward.sum(axis=1)
        out[nodes] = np.rint((forward @ wide + backward @ wide) / totals[:, None])

    threads.run(work, n, _BATCH_NODES)
    return out
