"""For each query, the nearest member of a tree, or the lowest label among those in reach."""

from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.measure import (
    TILE,
    distance,
    estimates,
    limit,
    limits,
    screen,
    touching,
    within,
)
from cpu_fallback.compiled.simd import (
    LANES,
    at_most,
    first_lane,
    load,
    pointer,
    replace,
    scratch,
    shared_read,
    smallest,
    store,
)
from cpu_fallback.compiled.walk import STACK, begin, descend

NONE = np.iinfo(np.int64).max


@kernel
def nearest_leaves(
    Q: Any,
    T: Any,
    same: bool,
    bound: float,
    labels: Any,
    out: Any,
    measured: Any,
    halt: Any,
    first: int,
    last: int,
) -> None:
    """Set `out`, by row, to each query's nearest member within `bound`; leave it if there is none.

    `labels`, unless empty, translates that member's row. `measured`, unless empty, gets the d².
    """
    stack, sums = scratch(np.int64, STACK), scratch(np.float32, TILE)
    wanted, found = scratch(np.int64, LANES), scratch(np.int64, LANES)
    best, ceilings = scratch(np.float64, LANES), scratch(limits(Q, first, bound), LANES)
    for a in range(first, last):
        asked = Q.members[Q.base + a]
        if asked == 0:
            continue
        store(found, 0, NONE)
        store(best, 0, bound)
        store(ceilings, 0, limits(Q, a, bound))
        top = begin(stack, Q, a, asked, T, same)
        while top and not shared_read(halt, 0):
            top -= 1
            node, members = stack[top] >> LANES, T.members[stack[top] >> LANES]
            if members == 0:
                continue
            lanes = stack[top] & asked & touching(Q, a, T, node, load(ceilings, 0))
            if lanes == 0:
                continue
            if node < T.base:
                top = descend(stack, top, node, lanes)
                continue
            b = node - T.base
            store(wanted, 0, members)
            lanes = screen(Q, a, lanes, T, b, wanted, ceilings, sums)
            while lanes:
                q = first_lane(lanes)
                lanes &= lanes - 1
                guesses = estimates(Q, a, q, T, b, sums)
                hopeful = at_most(guesses, ceilings[q]) & members
                while hopeful:  # the likeliest first, which usually rules out the rest
                    least = smallest(replace(guesses, ~hopeful, np.inf))
                    t = first_lane(at_most(guesses, least) & hopeful)
                    d2, row = distance(Q, a, q, T, b, t), T.rows[b * LANES + t]
                    if d2 < best[q] or (d2 == best[q] and row < found[q]):
                        best[q], found[q] = d2, row
                        ceilings[q] = limit(Q, a * LANES + q, d2)
                    hopeful = (hopeful ^ 1 << t) & at_most(guesses, ceilings[q])
        asked &= at_most(load(found, 0), NONE - 1)
        while asked:
            q = first_lane(asked)
            asked &= asked - 1
            row = Q.rows[a * LANES + q]
            out[row] = labels[found[q]] if len(labels) else found[q]
            if len(measured):
                measured[row] = best[q]


@kernel
def lowest_leaves(
    Q: Any,
    T: Any,
    same: bool,
    bound: float,
    labels: Any,
    floors: Any,
    halt: Any,
    first: int,
    last: int,
) -> None:
    """Give each query the lowest of `labels` (by row) among the members within `bound`, if any.

    No member of a node has a label below that node's entry in `floors`.
    """
    stack, sums = scratch(np.int64, STACK), scratch(np.float32, TILE)
    wanted, found = scratch(np.int64, LANES), scratch(np.int64, LANES)
    ceilings = scratch(limits(Q, first, bound), LANES)
    for a in range(first, last):
        asked = Q.members[Q.base + a]
        if asked == 0:
            continue
        store(found, 0, NONE)
        store(ceilings, 0, limits(Q, a, bound))
        top = begin(stack, Q, a, asked, T, same)
        while top and not shared_read(halt, 0):
            top -= 1
            node, members = stack[top] >> LANES, T.members[stack[top] >> LANES]
            if members == 0:
                continue
            lanes = stack[top] & asked & touching(Q, a, T, node, load(ceilings, 0))
            if lanes:
                lanes &= ~at_most(load(found, 0), floors[node])
            if lanes == 0:
                continue
            if node < T.base:
                top = descend(stack, top, node, lanes)
                continue
            b = node - T.base
            store(wanted, 0, members)
            lanes = screen(Q, a, lanes, T, b, wanted, ceilings, sums)
            while lanes:
                q = first_lane(lanes)
                lanes &= lanes - 1
                hits = within(Q, a, q, T, b, members, bound, sums)
                while hits:
                    found[q] = min(found[q], labels[T.rows[b * LANES + first_lane(hits)]])
                    hits &= hits - 1
        asked &= at_most(load(found, 0), NONE - 1)
        while asked:
            labels[Q.rows[a * LANES + first_lane(asked)]] = found[first_lane(asked)]
            asked &= asked - 1


@inline
def _same_row(T: Any, ours: int, theirs: int) -> bool:
    leaves = pointer(T.leaves, 0)
    for column in range(T.box_width):  # in cache, unlike the rows
        x = leaves[((ours >> 5) * T.width + column) * LANES + (ours & 31)]
        if x != leaves[((theirs >> 5) * T.width + column) * LANES + (theirs & 31)]:
            return False
    for column in range(T.points.shape[1]):  # noqa: SIM110
        if T.points[T.rows[ours], column] != T.points[T.rows[theirs], column]:
            return False
    return True


@kernel
def drop_repeats(T: Any, masks: Any, first: int, last: int) -> None:
    """Of each run of identical members, keep in `masks` only the lowest row.

    The others can never be anyone's nearest, yet every query would have to visit them all.
    """
    kept = -1
    for leaf in range(first, last):
        lanes = masks[leaf]
        while lanes:
            position = leaf * LANES + first_lane(lanes)
            lanes &= lanes - 1
            if kept < 0 or not _same_row(T, kept, position):
                kept = position
                continue
            if T.rows[position] < T.rows[kept]:
                kept, position = position, kept
            masks[position >> 5] ^= 1 << (position & 31)
