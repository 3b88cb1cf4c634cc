"""The one tree traversal. Counting, linking and assigning are `Stage`s that plug into it.

A leaf of 32 queries visits the nearest leaf of targets (its *home*) first and then works outwards,
so that counts finish and radii shrink before far nodes are opened. A stack entry is
`node << 32 | lanes`: a node still to visit, and the queries that may have a neighbour in it.

In high dimensions a traversal may open most of the tree, far more than a CPU cache holds. It is
then cut into *steps* of one *block* (a subtree) each, and a *group* of query leaves all take one
step before any takes the next.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from cpu_fallback.compiled.distances import TILE, Queries, box_distances, limits_of, screen
from cpu_fallback.compiled.jit import inline, inline_once, kernel
from cpu_fallback.compiled.pool import Job, Pool, cancelled, items, thread_number
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    at_most,
    load,
    pointer,
    scratch,
    store,
)
from cpu_fallback.compiled.structs import Struct
from cpu_fallback.compiled.tree import ProjectedTree, Tree
from cpu_fallback.compiled.window import keep_in_time, meeting_in_time
from gpu_dbscanpp._algorithm.protocol import Tick, silent

STACK = 128
"""Enough entries for 2³¹ leaves: a traversal holds at most two for each level, and one more."""
_GROUP = 16
"""The most leaves in a group whose `State` lasts from step to step."""
_GROUP_LANES, _HOMES = _GROUP * LANES, _GROUP + 1
_BLOCK_BYTES = 1 << 18
_BRIEF_BYTES = 1 << 27
"""One leaf of queries passes over this much of the targets too quickly to hold up a Ctrl-C."""


class Schedule(Struct):
    """The steps of one launch. At step s, a leaf whose home is in block h visits block h ^ s."""

    n_leaves: int
    same_tree: bool
    """Whether queries and targets share their positions, so that a leaf is its own home."""
    group_bits: int
    block_bits: int
    """A group, and a block, have 2 to this power of leaves."""
    step_bits: int
    """Likewise, the number of steps."""
    first_step: int = 0
    by_level: bool = False
    """Instead, step s visits the sibling of the ancestor s levels up, and -1 the leaf itself."""

    @classmethod
    def of(cls, Q: Tree, T: Tree, threads: int) -> "Schedule":
        """Every leaf of `Q` through all of `T`."""
        height = block = T.base.bit_length() - 1
        group = 0
        if isinstance(Q, ProjectedTree):
            columns = max(Q.product_columns, 64)
            fitting = _BLOCK_BYTES // (columns * LANES * T.leaves.itemsize)
            # A step costs a test even if its block is far away, so their number is bounded.
            block = min(block, max(1, fitting, T.base // (4 * columns)).bit_length() - 1)
            group = min(_GROUP, max(1, Q.n_leaves // (6 * threads))).bit_length() - 1
        return cls(Q.n_leaves, Q.rows is T.rows, group, block, height - block)

    def at_level(self, level: int) -> "Schedule":
        """Every leaf through the sibling of its ancestor this many levels up."""
        block = min(level, self.block_bits)
        return self.replace(
            block_bits=block, first_step=1 << level - block, step_bits=level - block
        )


class State(NamedTuple):
    """What a stage keeps for a leaf of queries, on the kernel's stack."""

    active: np.ndarray
    """One mask: the queries still searching. A stage may clear lanes at any time."""
    found: np.ndarray
    best: np.ndarray
    """By lane, an int64 and a float64. Like `Queries.limits`, they last from step to step."""
    slot: int
    """Below 32 times the leaves of a group times the threads: no other leaf in progress has it, nor
    any of the next 31. A stage can keep more for each lane there, in an array of its own."""


class Stage(Struct):
    """What a search does at each node. A subclass's methods are compiled into one kernel."""

    radius_sq: float
    _kernel: ClassVar[Callable[..., None]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._kernel = staticmethod(_search_kernel(cls))

    def run(self, schedule: Schedule, Q: Tree, T: Tree, pool: Pool, tick: Tick = silent) -> None:
        """Take every leaf of `Q` through the steps of `schedule`."""
        stage, radius_sq = self, self.radius_sq
        if Q.is_integral and T.is_integral and radius_sq < 2.0**52:
            # Every d² is then an integer, so the radius may move halfway between two. That keeps
            # the many equal distances of bits and lattices out of the filter's error bound.
            stage = self.replace(radius_sq=radius_sq // 1 + 0.5)
        together = 1 << schedule.step_bits + schedule.group_bits
        total = -(-schedule.n_leaves >> schedule.group_bits) * together
        # A few new rows are spared the wait for another thread to wake.
        is_brief = schedule.n_leaves == 1 and T.leaves.nbytes <= _BRIEF_BYTES
        args = schedule, Q, T, stage
        pool.launch(self._kernel, total, *args, together=together, is_brief=is_brief, tick=tick)

    def start(self, s: Queries, state: State, schedule: Schedule, step: int) -> int:
        """Begin a step: set the limits, and return the lanes that are to search."""
        raise NotImplementedError

    def enter(self, s: Queries, state: State, node: int, lanes: int) -> int:
        """Those of `lanes` that must open `node`, whose box is within their limit."""
        return lanes

    def select(self, s: Queries, state: State, b: int, lanes: int) -> int:
        """Before leaf `b` is screened: narrow `s.wanted`, and return the lanes still to serve."""
        return lanes

    def visit(self, s: Queries, state: State, b: int, lanes: int) -> None:
        """Take the neighbours in leaf `b` of the `lanes` that passed `screen`."""
        raise NotImplementedError

    def finish(self, s: Queries, state: State) -> None:
        """Write the results, after the last step."""


def _search_kernel(stage_type: type[Stage]) -> Callable[..., None]:
    hooks = ("start", "enter", "select", "visit", "finish")
    start, enter, select, visit, finish = (inline_once(getattr(stage_type, name)) for name in hooks)

    def search(job: Job, schedule: Schedule, Q: Tree, T: Tree, stage: Stage) -> None:
        stack, homes = scratch(np.int64, STACK), scratch(np.int64, _HOMES)
        limits, sums = scratch(limits_of(Q, 0, 0.0), _GROUP_LANES), scratch(T.leaves, TILE)
        found, best = scratch(np.int64, _GROUP_LANES), scratch(np.float64, _GROUP_LANES)
        wanted, active = scratch(np.int64, LANES), scratch(np.int64, 1)
        group_bits, last_step = schedule.group_bits, (1 << schedule.step_bits) - 1
        first_slot = thread_number(job) * LANES << group_bits
        for item in items(job):
            # The bits of an item are, from the highest: the group, the step, the leaf in the group.
            member, step = item & (1 << group_bits) - 1, item >> group_bits & last_step
            a = item >> group_bits + schedule.step_bits << group_bits | member
            if a >= schedule.n_leaves:
                continue
            slot = (member & _GROUP - 1) * LANES
            s = Queries(Q, a, T, pointer(limits, slot), wanted, sums)
            state = State(active, pointer(found, slot), pointer(best, slot), first_slot + slot)
            active[0] = start(stage, s, state, schedule, schedule.first_step + step)
            top = _push_step(stack, homes, schedule, schedule.first_step + step, s, active[0])
            while top and active[0] and not cancelled(job):
                top -= 1
                node, lanes = stack[top] >> LANES, stack[top] & active[0]
                if lanes == 0 or T.members[node] == 0:
                    continue
                lanes &= at_most(box_distances(Q, a, T, node), load(s.limits, 0))
                lanes &= meeting_in_time(s, node)
                if lanes:
                    lanes = enter(stage, s, state, node, lanes)
                if lanes and node < T.base:
                    top = push_children(stack, top, node, lanes)
                elif lanes:
                    b = node - T.base
                    store(wanted, 0, T.members[node])
                    lanes = select(stage, s, state, b, lanes)
                    keep_in_time(s, lanes, b)
                    lanes = screen(s, lanes, b)
                    if lanes:
                        visit(stage, s, state, b, lanes)
            if step == last_step:
                finish(stage, s, state)

    search.__name__ = search.__qualname__ = stage_type.__name__
    return kernel(search)


@inline
def _push_step(
    stack: np.ndarray, homes: np.ndarray, schedule: Schedule, step: int, s: Queries, lanes: int
) -> int:
    """Fill `stack` with the nodes of a step, the nearest on top. Returns their number.

    Step 0 writes to `homes` the home block of each leaf of the group, then one for the whole group.
    """
    a, T, same_tree = s.a, s.T, schedule.same_tree
    blocks = T.base >> schedule.block_bits
    if lanes == 0:
        return 0
    if schedule.by_level:
        stack[0] = (T.base + a if step < 0 else (T.base + a) >> step ^ 1) << LANES | ALL
        return 1
    if step:
        home = blocks + (a >> schedule.block_bits) if same_tree else homes[a & _GROUP - 1]
        # A group's leaves all visit one block. The leaf whose home that is visits the group's home.
        shared = home if same_tree else homes[_GROUP]
        stack[0] = (shared if shared ^ step == home else shared ^ step) << LANES | ALL
        return 1
    top, node, leaves = 0, 1, T.base
    while leaves > 1:
        leaves >>= 1
        node *= 2
        if same_tree:
            node += a & leaves != 0
        elif T.members[node] and T.members[node + 1]:  # the child nearer to the first query
            left, right = box_distances(s.Q, a, T, node), box_distances(s.Q, a, T, node + 1)
            first_query = lanes & -lanes
            left_is_nearer = (at_most(left, right) & first_query) != 0
            node += not left_is_nearer
        else:
            node += T.members[node] == 0
        stack[top] = (node ^ 1) << LANES | ALL
        top += node >= 2 * blocks
    stack[top] = node << LANES | ALL
    homes[a & _GROUP - 1] = homes[_GROUP] = node >> schedule.block_bits
    return top + 1


@inline
def push_children(stack: np.ndarray, top: int, node: int, lanes: int) -> int:
    """Returns the new height of the stack."""
    stack[top] = (2 * node + 1) << LANES | lanes
    stack[top + 1] = (2 * node) << LANES | lanes
    return top + 2
