"""Weigh the neighbours of each query, stopping once there are enough.

On sketches, a query that never has enough meets most of the tree. So when a tree is searched for
its own rows, they go out a level at a time. A leaf is *open* for a level if most of its rows are
still counting, and two open leaves meet only once, to count for both.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.jobs import claims
from cpu_fallback.compiled.measure import TILE, enclosing, limits, screen, within
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.records import Struct
from cpu_fallback.compiled.simd import (
    LANES,
    add_where,
    at_most,
    fetch_add,
    first_lane,
    lane_count,
    load,
    minimum,
    pointer,
    scratch,
    store,
)
from cpu_fallback.compiled.tree import Tree
from cpu_fallback.compiled.walk import STACK, Tour, advance, begin, descend, visit

_OPEN, _CLOSED = 1, 2
_NOTHING = np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Scales(Struct):
    weights: np.ndarray
    """By position of the targets, if `weighted`."""
    masses: np.ndarray
    """Their sum by node."""
    min_weight: int
    enough: int
    """Where a query stops."""
    weighted: bool


def count(
    Q: Tree, T: Tree, radius_sq: float, scales: Scales, totals: np.ndarray, pool: Pool
) -> np.ndarray:
    """The masks of the queries whose neighbours weigh at least `scales.min_weight`.

    `totals`, unless empty, gets each sum by row, capped at `scales.enough`.
    """
    tour, passed = Tour.of(Q, T, pool.threads), np.zeros(Q.n_leaves, np.int64)
    found = np.zeros(len(Q.rows), np.int64) if tour.span else _NOTHING
    arguments = (Q, T, radius_sq, scales, found, passed, totals)
    if not (tour.same and tour.span):
        tour.launch(pool, count_leaves, *arguments, _NOTHING, _NOTHING, tick=pool.tick)
        return passed

    tour.replace(span=0).launch(pool, count_leaves, *arguments, _NOTHING, _NOTHING)
    for level in range(tour.block, T.base.bit_length() - 1):
        active = Q.masks & _masks(found < scales.enough)
        if not active.any():
            break
        is_open = 2 * np.bitwise_count(active) > np.bitwise_count(T.masks)
        kinds = T.fold(np.where(is_open, _OPEN, _CLOSED), np.bitwise_or, 0)
        given = np.zeros_like(found)

        def tick(done: int, total: int, level: int = level) -> None:
            pool.tick(total + done << level, total * T.base)

        tour.at_level(level).launch(pool, count_leaves, *arguments, kinds, given, tick=tick)
        found += given
    return Q.masks & _masks(found >= scales.min_weight)


def _masks(flags: np.ndarray) -> np.ndarray:
    return np.packbits(flags, bitorder="little").view("<u4")


@inline
def _weight(scales: Any, leaf: int, lanes: int) -> int:
    if not scales.weighted:
        return lane_count(lanes)
    total = 0
    while lanes:
        total += scales.weights[leaf * LANES + first_lane(lanes)]
        lanes &= lanes - 1
    return total


@kernel
def count_leaves(
    job: Any,
    tour: Any,
    Q: Any,
    T: Any,
    radius_sq: float,
    scales: Any,
    so_far: Any,
    passed: Any,
    totals: Any,
    kinds: Any,
    given: Any,
) -> None:
    """`so_far` carries the sums from step to step, by position; it is empty if there is only one.

    `kinds`, unless empty, says by node whether its leaves are open, closed or both. Of two open
    leaves the lower one counts, and adds the other's share to `given`.
    """
    stack, sums = scratch(np.int64, STACK), scratch(T.leaves, TILE)
    own, theirs, wanted = (
        scratch(np.int64, LANES),
        scratch(np.int64, LANES),
        scratch(np.int64, LANES),
    )
    ceilings = scratch(limits(Q, 0, radius_sq), LANES)
    store(theirs, 0, 0)
    for item in claims(job):
        a, step = visit(tour, item)
        asked = Q.members[Q.base + a]
        if asked == 0:
            continue
        store(own, 0, 0)
        found = pointer(so_far, a * LANES) if len(so_far) else own
        active = asked & at_most(load(found, 0), scales.enough - 1)
        is_open = len(kinds) and kinds[T.base + a] == _OPEN
        giving = T.members[T.base + a] if is_open and a < a ^ step << tour.block else 0
        store(ceilings, 0, limits(Q, a, radius_sq))
        top = begin(stack, tour, step, Q, a, asked, T)
        while True:
            top, node, lanes = advance(job, stack, top, Q, a, active | giving, T, ceilings)
            if lanes == 0:
                break
            mutual = is_open and kinds[node] == _OPEN
            if is_open and kinds[node] != _OPEN | _CLOSED:
                lanes &= giving if mutual else active
            whole = lanes & enclosing(Q, a, T, node, radius_sq)
            lanes ^= whole
            while whole:
                found[first_lane(whole)] += scales.masses[node]
                whole &= whole - 1
            if node < T.base:
                top = descend(stack, top, node, lanes)
            else:
                b, members, owed = node - T.base, T.members[node], 0
                store(wanted, 0, members)
                lanes = screen(Q, a, lanes, T, b, wanted, ceilings, sums)
                while lanes:
                    q = first_lane(lanes)
                    lanes &= lanes - 1
                    hits = within(Q, a, q, T, b, members, radius_sq, sums)
                    found[q] += _weight(scales, b, hits)
                    if mutual:
                        owed |= hits
                        add_where(theirs, hits, _weight(scales, a, 1 << q))
                while owed:
                    t = first_lane(owed)
                    owed &= owed - 1
                    fetch_add(pointer(given, b * LANES + t), theirs[t])
                    theirs[t] = 0
            active &= at_most(load(found, 0), scales.enough - 1)
        passed[a] = asked & ~at_most(load(found, 0), scales.min_weight - 1)
        while asked and len(totals):
            q = first_lane(asked)
            asked &= asked - 1
            totals[Q.rows[a * LANES + q]] = minimum(found[q], scales.enough)
