"""The order in which a leaf of queries meets a tree: its home leaf first, then outwards.

Near rows come first, so that counts finish and bounds drop before far nodes are opened. A stack
entry is `node << 32 | lanes`: a node still to visit, and the queries that may reach it.
"""

from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline
from cpu_fallback.compiled.jobs import halted
from cpu_fallback.compiled.measure import touching
from cpu_fallback.compiled.simd import ALL, LANES, first_lane, load, maximum, minimum, pointer

STACK = 128
"""Enough for 2³¹ leaves: a walk holds at most two entries for each level, and one more."""


@inline
def _gap(spot: Any, T: Any, node: int) -> float:
    if T.members[node] == 0:
        return np.inf
    box, total = pointer(T.boxes, 2 * node * T.box_width), 0.0
    for column in range(T.box_width):
        x = np.float64(spot[column * LANES])
        gap = x - minimum(maximum(x, box[2 * column]), box[2 * column + 1])
        total += gap * gap
    return total


@inline
def begin(stack: Any, Q: Any, a: int, lanes: int, T: Any, same: bool) -> int:
    """Fill `stack` for leaf `a`, which is its own home in the `same` tree. Returns its height."""
    spot = pointer(Q.leaves, a * Q.width * LANES + first_lane(lanes))
    top, node, leaves = 0, 1, T.base
    while leaves > 1:
        leaves >>= 1
        node *= 2
        node += a & leaves != 0 if same else _gap(spot, T, node + 1) < _gap(spot, T, node)
        stack[top] = (node ^ 1) << LANES | ALL
        top += 1
    stack[top] = node << LANES | ALL
    return top + 1


@inline
def descend(stack: Any, top: int, node: int, lanes: int) -> int:
    """Push the children of `node`. Returns the new height."""
    stack[top] = (2 * node + 1) << LANES | lanes
    stack[top + 1] = (2 * node) << LANES | lanes
    return top + 2


@inline
def advance(
    job: Any, stack: Any, top: int, Q: Any, a: int, active: int, T: Any, ceilings: Any
) -> tuple[int, int, int]:
    """Pop until some `active` query reaches a node with members.

    Returns the new height, that node and those lanes; no lanes once the walk is over.
    """
    while top and active and not halted(job):
        top -= 1
        node, lanes = stack[top] >> LANES, stack[top] & active
        if lanes and T.members[node]:
            lanes &= touching(Q, a, T, node, load(ceilings, 0))
            if lanes:
                return top, node, lanes
    return 0, 0, 0
