"""Steps of a random walk on a graph of neighbours."""

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba.types import int32, void

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.pool import Job, Pool, items
from cpu_fallback.compiled.simd import (
    I64,
    as_int,
    broadcast,
    minimum,
    pointer,
    prefetch,
    primitive,
    reduce_lanes,
    scratch,
)
from cpu_fallback.compiled.structs import Struct
from cpu_fallback.compiled.tree import aligned
from gpu_dbscanpp._cells.protocol import FULL_WEIGHT, Graph

COLUMNS = 8
"""As in the protocol. A kernel takes no constant from outside the files that key its cache."""
_AHEAD = 24
"""Edges between starting to load a node's values and using them."""


class _Step(Struct):
    table: np.ndarray
    starts: np.ndarray
    sources: np.ndarray
    count: int
    values: np.ndarray
    width: int
    own: np.ndarray
    softness: int
    """0 if all edges weigh the same."""
    full_weight: int = FULL_WEIGHT


def average(
    graph: Graph, values: np.ndarray, own: np.ndarray | None, softness: int, pool: Pool
) -> np.ndarray:
    (n, count), width = graph.table.shape, values.shape[1]
    edges = graph.table.ravel(), graph.starts, graph.sources
    values = np.require(values, requirements=["C", "A", "W"]).ravel()
    step = _Step(*edges, count, values, width, values if own is None else own.ravel(), softness)
    out = aligned(n * width, np.int32)  # so that the values of a node are in one cache line
    pool.launch(_average, n, step, out, grain=1024)
    return out.reshape(n, width)


def _columns(builder: IRBuilder, memory: Value) -> Value:
    return builder.bitcast(memory, ir.VectorType(memory.type.pointee, COLUMNS).as_pointer())


@primitive(lambda sums, values, weight: (void, sums, values, int32))
def _add_columns(builder: IRBuilder, sums: Value, values: Value, weight: Value) -> None:
    """Add `COLUMNS` int32 values, times a weight, to as many int64 sums."""
    sides = builder.load(_columns(builder, values), align=4), broadcast(builder, weight, COLUMNS)
    terms = builder.mul(*(builder.sext(side, ir.VectorType(I64, COLUMNS)) for side in sides))
    total = builder.add(builder.load(_columns(builder, sums), align=8), terms)
    builder.store(total, _columns(builder, sums), align=8)


@primitive(lambda a, b: (int32, a, b))
def _distance(builder: IRBuilder, a: Value, b: Value) -> Value:
    """The d² over `COLUMNS` int32 values."""
    steps = builder.sub(*(builder.load(_columns(builder, side), align=4) for side in (a, b)))
    return reduce_lanes(builder, builder.add, builder.mul(steps, steps))


@kernel
def _average(job: Job, s: _Step, out: np.ndarray) -> None:
    sums, last = scratch(np.int64, COLUMNS), job.total - 1
    for node in items(job):
        for first in range(0, s.width, COLUMNS):
            for column in range(COLUMNS):
                sums[column] = 0
            start, stop = node * s.count, (node + 1) * s.count
            total = _add_up(s, node, first, s.table, start, stop, (last + 1) * s.count - 1, sums)
            start, stop = s.starts[node], s.starts[node + 1]
            total += _add_up(s, node, first, s.sources, start, stop, s.starts[last + 1] - 1, sums)
            for column in range(COLUMNS):
                out[node * s.width + first + column] = np.int32(np.rint(sums[column] / total))


@inline
def _add_up(
    s: _Step,
    node: int,
    first: int,
    edges: np.ndarray,
    start: int,
    stop: int,
    last: int,
    sums: np.ndarray,
) -> int:
    """Add up the columns from `first` on, over some `edges`. Returns the total weight.

    `last` is the last place in `edges`.
    """
    if s.softness == 0:
        for at in range(start, stop):
            prefetch(s.values, edges[minimum(at + _AHEAD, last)] * s.width + first)
            _add_columns(sums, pointer(s.values, edges[at] * s.width + first), 1)
        return stop - start
    total, ours = as_int(0), pointer(s.own, node * s.width)
    for at in range(start, stop):
        prefetch(s.values, edges[minimum(at + _AHEAD, last)] * s.width)
        theirs, divisor = pointer(s.values, edges[at] * s.width), s.softness
        for column in range(0, s.width, COLUMNS):
            divisor += _distance(pointer(ours, column), pointer(theirs, column))
        weight = np.uint32(s.full_weight) // np.uint32(divisor)
        _add_columns(sums, pointer(theirs, first), weight)
        total += as_int(weight)
    return total
