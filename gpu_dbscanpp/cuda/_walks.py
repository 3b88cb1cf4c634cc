"""Steps of a random walk on a graph of neighbours, and the distances that check its edges."""

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._cells.protocol import Graph
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda._arrays import gather
from gpu_dbscanpp.cuda._points import points_of
from gpu_dbscanpp.cuda._runtime import CELLS, LEAF, WALKS, Points


def reversed_edges(table: Array) -> tuple[Array, Array]:
    cp, entries = cupy(), (table, table.size, table.shape[1])
    degrees = cp.zeros(len(table) + 1, np.uint64)
    WALKS.launch("reverse_edges", table.size, *entries, degrees[1:], None)
    starts, sources = cp.cumsum(degrees, dtype=np.int64), cp.empty(table.size, np.int32)
    WALKS.launch("reverse_edges", table.size, *entries, gather(starts).view(np.uint64), sources)
    return starts, sources


def average(graph: Graph, values: Array, own: Array | None = None, softness: int = 0) -> Array:
    (n, count), width = graph.table.shape, values.shape[1]
    out = cupy().empty((n, width), np.int32)
    WALKS.launch("average", n * LEAF, *graph, n, count, values, width, own, softness, out)
    return out


def code_distances(ours: Array, rows: Array, theirs: Array, others: Array) -> Array:
    n, out = len(rows), cupy().empty(len(rows), np.int32)
    sides = ours.view(np.int32), rows, theirs.view(np.int32), others
    CELLS.launch("measure_codes", n * LEAF, *sides, n, ours.shape[1] // 4, out)
    return out


def paired_distances(data: Data, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The exact d² of pairs of rows that are on the device."""
    points, out = upload(points_of(data, Threads(1))[:]), cupy().empty(len(first), np.float64)
    pairs = upload(first, np.int32), upload(second, np.int32)
    WALKS.launch("measure_pairs", len(out), Points.of(points), *pairs, len(out), out)
    return to_host(out)
