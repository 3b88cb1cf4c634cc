"""Weigh the neighbours of each query, stopping once there are enough."""

from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import kernel
from cpu_fallback.compiled.jobs import claims
from cpu_fallback.compiled.measure import TILE, enclosing, limits, screen, within
from cpu_fallback.compiled.simd import (
    LANES,
    at_most,
    first_lane,
    lane_count,
    load,
    minimum,
    scratch,
    store,
)
from cpu_fallback.compiled.walk import STACK, advance, begin, descend


@kernel
def count_leaves(
    job: Any,
    Q: Any,
    T: Any,
    same: bool,
    bound: float,
    weights: Any,
    masses: Any,
    need: int,
    enough: int,
    passed: Any,
    totals: Any,
) -> None:
    """Set `passed[a]` to the members of each query leaf whose neighbours weigh at least `need`.

    `weights` is by position of `T` (empty: 1 each) and `masses` their sum by node. A query stops at
    `enough`. `totals`, unless empty, gets each sum by row, capped there.
    """
    stack, sums = scratch(np.int64, STACK), scratch(T.leaves, TILE)
    found, wanted = scratch(np.int64, LANES), scratch(np.int64, LANES)
    ceilings = scratch(limits(Q, 0, bound), LANES)
    for a in claims(job):
        asked = active = Q.members[Q.base + a]
        passed[a] = 0
        if asked == 0:
            continue
        store(found, 0, 0)
        store(ceilings, 0, limits(Q, a, bound))
        top = begin(stack, Q, a, active, T, same)
        while True:
            top, node, lanes = advance(job, stack, top, Q, a, active, T, ceilings)
            if lanes == 0:
                break
            whole = lanes & enclosing(Q, a, T, node, bound)
            lanes ^= whole
            while whole:
                found[first_lane(whole)] += masses[node]
                whole &= whole - 1
            if node < T.base:
                top = descend(stack, top, node, lanes)
            else:
                b, members = node - T.base, T.members[node]
                store(wanted, 0, members)
                lanes = screen(Q, a, lanes, T, b, wanted, ceilings, sums)
                while lanes:
                    q = first_lane(lanes)
                    lanes &= lanes - 1
                    hits = within(Q, a, q, T, b, members, bound, sums)
                    if len(weights) == 0:
                        found[q] += lane_count(hits)
                        continue
                    while hits:
                        found[q] += weights[b * LANES + first_lane(hits)]
                        hits &= hits - 1
            active &= at_most(load(found, 0), enough - 1)
        passed[a] = asked & ~at_most(load(found, 0), need - 1)
        while asked and len(totals):
            q = first_lane(asked)
            asked &= asked - 1
            totals[Q.rows[a * LANES + q]] = minimum(found[q], enough)
