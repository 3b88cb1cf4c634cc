"""Turns a union-find over slots into cluster numbers and labels. See components.cu."""

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda._arrays import arange, full, gather, scatter
from gpu_dbscanpp.cuda._runtime import NONE, POINTS
from gpu_dbscanpp.cuda._subset import Subset


def join_by_number(slots: Array, numbers: Array, parents: Array) -> None:
    """Join those of `slots` that share one of `numbers`, which are below len(slots)."""
    n, numbers = len(slots), upload(numbers, np.int64)
    POINTS.launch("join_by_number", n, slots, numbers, n, full(n, NONE, np.int32), parents)


def number_sets(members: Subset, rows: Array, parents: Array) -> tuple[Array, int]:
    """Number the sets by lowest row. Returns each slot's number or NONE, and how many sets."""
    cp, n = cupy(), len(rows)
    labels, lowest = cp.empty(n, np.int32), full(n, NONE, np.int32)
    roots, size = cp.empty(members.size, np.int32), cp.zeros(1, np.int32)
    POINTS.launch("collect_roots", n, members.masks, n, rows, parents, labels, lowest, roots, size)
    roots = roots[: to_host(size).item()]
    order = cp.argsort(gather(lowest, roots), kind="stable")
    scatter(lowest, gather(roots, order), arange(len(roots)))
    POINTS.launch("renumber", n, lowest, n, labels)
    return labels, len(roots)


def read_labels(rows: Array | None, slots: Array, labels: Array, nearest: Array | None) -> Array:
    """The label of each of `rows` (None: all), or else of its `nearest` core, or else -1."""
    n = len(slots if rows is None else rows)
    out, rows = cupy().empty(n, np.int64), None if rows is None else upload(rows, np.int64)
    POINTS.launch("read_labels", n, rows, n, slots, labels, nearest, out)
    return out
