"""The order in which a leaf of queries meets a tree: its home leaf first, then outwards.

Near rows come first, so that counts finish and bounds drop before far nodes are opened. A stack
entry is `node << 32 | lanes`: a node still to visit, and the queries that may reach it.

On sketches a walk may open most of the tree, far more than a cache holds. It is then cut into steps
of one block (a subtree) each, and a group of query leaves all take one step before the next.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline
from cpu_fallback.compiled.jobs import halted
from cpu_fallback.compiled.measure import touching
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.records import Struct
from cpu_fallback.compiled.simd import ALL, LANES, first_lane, load, maximum, minimum, pointer
from cpu_fallback.compiled.tree import Tree
from gpu_dbscanpp._algorithm.protocol import Tick, silent

GROUP = 16
"""The most leaves in a group."""
_HOMES = 128
"""Enough entries for 2³¹ leaves: a walk holds at most two for each level, and one more."""
STACK = _HOMES + GROUP + 1
"""After the entries come the home block of each leaf of the group, and one that stands for all."""
_BLOCK_BYTES = 1 << 18


@dataclass(frozen=True, eq=False)
class Tour(Struct):
    """The visits of one launch. At step s, a leaf whose home is block h meets block h ^ s."""

    leaves: int
    same: bool
    """Whether queries and targets share their positions, so that a leaf is its own home."""
    group: int
    block: int
    """Heights: the logarithms of their numbers of leaves."""
    span: int
    """The logarithm of the number of steps."""
    first: int = 0

    @classmethod
    def of(cls, Q: Tree, T: Tree, threads: int) -> "Tour":
        """Every leaf of `Q` through all of `T`."""
        height = block = T.base.bit_length() - 1
        group = 0
        if T.sketcher:
            depth = max(Q.depth, 64)
            fitting = _BLOCK_BYTES // (depth * LANES * T.leaves.itemsize)
            # A step costs a test even if its block is far away, so their number is bounded.
            block = min(block, max(1, fitting, T.base // (4 * depth)).bit_length() - 1)
            group = min(GROUP, max(1, Q.n_leaves // (6 * threads))).bit_length() - 1
        return cls(Q.n_leaves, Q.rows is T.rows, group, block, height - block)

    def at_level(self, level: int) -> "Tour":
        """Every leaf through the sibling of its ancestor this many levels up."""
        block = min(level, self.block)
        return self.replace(block=block, first=1 << level - block, span=level - block)

    def launch(self, pool: Pool, kernel: Any, *args: Any, tick: Tick = silent) -> None:
        """Run `kernel(job, tour, *args)`, whose items are for `visit`."""
        run = 1 << self.span + self.group
        pool.launch(kernel, -(-self.leaves >> self.group) * run, self, *args, run=run, tick=tick)


@inline
def visit(tour: Any, item: int) -> tuple[int, int]:
    """The query leaf and the step of an item. The last group may run on into empty leaves."""
    group, step = item >> tour.group + tour.span, item >> tour.group & (1 << tour.span) - 1
    return group << tour.group | item & (1 << tour.group) - 1, tour.first + step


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
def begin(stack: Any, tour: Any, step: int, Q: Any, a: int, lanes: int, T: Any) -> int:
    """Fill `stack` for a step of leaf `a`. Returns its height."""
    blocks, homes = T.base >> tour.block, pointer(stack, _HOMES)
    if step:
        home = blocks + (a >> tour.block) if tour.same else homes[a & GROUP - 1]
        # A group keeps together by going out from one home, which each leaf swaps for its own.
        lead = home if tour.same else homes[GROUP]
        stack[0] = (lead if lead ^ step == home else lead ^ step) << LANES | ALL
        return 1
    spot = pointer(Q.leaves, a * Q.width * LANES + first_lane(lanes))
    top, node, leaves = 0, 1, T.base
    while leaves > 1:
        leaves >>= 1
        node *= 2
        node += a & leaves != 0 if tour.same else _gap(spot, T, node + 1) < _gap(spot, T, node)
        stack[top] = (node ^ 1) << LANES | ALL
        top += node >= 2 * blocks
    stack[top] = node << LANES | ALL
    homes[a & GROUP - 1] = homes[GROUP] = node >> tour.block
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
