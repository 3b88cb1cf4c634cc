"""For each query, the nearest member of a tree, or the lowest label among those in reach."""

from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.jobs import claims
from cpu_fallback.compiled.measure import (
    TILE,
    distance,
    estimates,
    improve,
    limit,
    limits,
    screen,
    within,
)
from cpu_fallback.compiled.simd import (
    LANES,
    at_most,
    first_lane,
    load,
    minimum,
    pointer,
    replace,
    scratch,
    smallest,
    store,
)
from cpu_fallback.compiled.walk import GROUP, STACK, advance, begin, descend, visit

NONE = np.iinfo(np.int64).max
_GROUP_LANES = GROUP * LANES


@kernel
def nearest_leaves(
    job: Any,
    tour: Any,
    Q: Any,
    T: Any,
    radius_sq: float,
    labels: Any,
    out: Any,
    measured: Any,
) -> None:
    """Set `out`, by row, to each query's nearest member within `radius_sq`, if it has one.

    `labels`, unless empty, translates that member's row. `measured`, unless empty, gets the d².
    """
    stack, sums = scratch(np.int64, STACK), scratch(T.leaves, TILE)
    wanted, founds = scratch(np.int64, LANES), scratch(np.int64, _GROUP_LANES)
    bests, tops = scratch(np.float64, _GROUP_LANES), scratch(limits(Q, 0, radius_sq), _GROUP_LANES)
    for item in claims(job):
        a, step = visit(tour, item)
        asked, slot = Q.members[Q.base + a], (a & GROUP - 1) * LANES
        if asked == 0:
            continue
        found, best, ceilings = pointer(founds, slot), pointer(bests, slot), pointer(tops, slot)
        if step == 0:
            store(found, 0, NONE)
            store(best, 0, radius_sq)
            store(ceilings, 0, limits(Q, a, radius_sq))
        top = begin(stack, tour, step, Q, a, asked, T)
        while True:
            top, node, lanes = advance(job, stack, top, Q, a, asked, T, ceilings)
            if lanes == 0:
                break
            if node < T.base:
                top = descend(stack, top, node, lanes)
                continue
            b, members = node - T.base, T.members[node]
            store(wanted, 0, members)
            lanes = improve(Q, a, lanes, T, b, best, found, ceilings)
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
        asked &= at_most(load(found, 0), NONE - 1) if step + 1 >> tour.span else 0
        while asked:
            q = first_lane(asked)
            asked &= asked - 1
            row = Q.rows[a * LANES + q]
            out[row] = labels[found[q]] if len(labels) else found[q]
            if len(measured):
                measured[row] = best[q]


@kernel
def lowest_leaves(
    job: Any,
    tour: Any,
    Q: Any,
    T: Any,
    radius_sq: float,
    labels: Any,
    floors: Any,
) -> None:
    """Give each query the lowest of `labels` (by row) among the members within `radius_sq`, if any.

    No member of a node has a label below that node's entry in `floors`.
    """
    stack, sums = scratch(np.int64, STACK), scratch(T.leaves, TILE)
    wanted, founds = scratch(np.int64, LANES), scratch(np.int64, _GROUP_LANES)
    ceilings = scratch(limits(Q, 0, radius_sq), LANES)
    for item in claims(job):
        a, step = visit(tour, item)
        asked, found = Q.members[Q.base + a], pointer(founds, (a & GROUP - 1) * LANES)
        if asked == 0:
            continue
        if step == 0:
            store(found, 0, NONE)
        store(ceilings, 0, limits(Q, a, radius_sq))
        top = begin(stack, tour, step, Q, a, asked, T)
        while True:
            top, node, lanes = advance(job, stack, top, Q, a, asked, T, ceilings)
            if lanes == 0:
                break
            lanes &= ~at_most(load(found, 0), floors[node])
            if node < T.base:
                top = descend(stack, top, node, lanes)
                continue
            b, members = node - T.base, T.members[node]
            store(wanted, 0, members)
            lanes = screen(Q, a, lanes, T, b, wanted, ceilings, sums)
            while lanes:
                q = first_lane(lanes)
                lanes &= lanes - 1
                hits = within(Q, a, q, T, b, members, radius_sq, sums)
                while hits:
                    found[q] = minimum(found[q], labels[T.rows[b * LANES + first_lane(hits)]])
                    hits &= hits - 1
        asked &= at_most(load(found, 0), NONE - 1) if step + 1 >> tour.span else 0
        while asked:
            labels[Q.rows[a * LANES + first_lane(asked)]] = found[first_lane(asked)]
            asked &= asked - 1


@inline
def _same_row(T: Any, ours: int, theirs: int) -> bool:
    a, b = (
        pointer(T.points, T.rows[ours] * T.columns),
        pointer(T.points, T.rows[theirs] * T.columns),
    )
    column = 0
    while column < T.columns and a[column] == b[column]:
        column += 1
    return column == T.columns


@kernel
def drop_repeats(job: Any, T: Any, masks: Any) -> None:
    """Where identical members fill whole leaves, keep in `masks` only the lowest row.

    The others can never be anyone's nearest, yet every query would have to visit them all.
    """
    kept = -1
    for leaf in claims(job):
        lanes = masks[leaf] if T.diagonals[T.base + leaf] == 0 else 0
        while lanes:
            position = leaf * LANES + first_lane(lanes)
            lanes &= lanes - 1
            if kept < 0 or not _same_row(T, kept, position):
                kept = position
                continue
            if T.rows[position] < T.rows[kept]:
                kept, position = position, kept
            masks[position >> 5] ^= 1 << (position & 31)
