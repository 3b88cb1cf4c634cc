"""Distances between a leaf of queries and the boxes and leaves of a tree.

Each operation has two bodies, chosen at compile time. On an exact tree an estimate is the rule's
own d² and a limit is the bound itself. On a sketched tree an estimate is a sum over sketches, a
limit is the largest estimate that a pair within the bound can have, and the rule settles what
is doubtful. That sum starts as a matrix product, for as long as several queries are left, and
goes on in squared differences.

`a` is a leaf of the query tree `Q` and `q` one of its lanes; `b` and `t` likewise in the tree `T`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, inline_either
from cpu_fallback.compiled.product import multiply
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    add_square,
    at_most,
    first_lane,
    lane_count,
    largest,
    load,
    maximum,
    minimum,
    pointer,
    replace,
    scratch,
    splat,
    store,
    widen,
    zeros,
)
from cpu_fallback.compiled.sketch import STAGE, SURE_LIMIT

TILE = LANES * LANES
"""The size of the scratch `sums` that `screen` hands to `estimates`."""
_STRIDE = 32
"""Columns summed between two looks at whether a query can still reach the leaf."""
_LONGEST = 128
"""The most columns in one product, so that both leaves' share stays in the first-level cache."""


def _or_sketched(exact: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Compile calls to the decorated function as calls to `exact` if the first tree is exact."""
    return lambda sketched: inline_either(
        sketched, exact, lambda kinds: "slack" in kinds[0].members
    )


def _no_slack(T: Any, position: int, source: Any, origin: int) -> None:
    pass


@_or_sketched(_no_slack)
def copy_slack(T: Any, position: int, source: Any, origin: int) -> None:
    T.slack[position] = source.slack[origin]


@inline
def _norms(T: Any, b: int, columns: int) -> Any:
    """Where the norms of a leaf's first `columns` are: a whole number of stages, or all."""
    return pointer(T.norms, (b * ((T.width - 1) // STAGE + 1) + (columns - 1) // STAGE) * LANES)


def _no_norms(T: Any, b: int) -> None:
    pass


@_or_sketched(_no_norms)
def lay_norms(T: Any, b: int) -> None:
    """Work out the norms of a leaf."""
    total = zeros(T.leaves)
    for column in range(T.width):
        total = add_square(total, load(T.leaves, (b * T.width + column) * LANES))
        store(_norms(T, b, column + 1), 0, total * ((1 - T.shrink) / 2))


def _exact_limit(Q: Any, position: int, radius_sq: float) -> Any:
    return radius_sq


@_or_sketched(_exact_limit)
def limit(Q: Any, position: int, radius_sq: float) -> Any:
    """The limit of one query for a bound that is not negative."""
    reach = (np.sqrt(radius_sq) * Q.scale + Q.slack[position]) * (1 + Q.error)
    return reach * reach


def _exact_limits(Q: Any, a: int, radius_sq: float) -> Any:
    return splat(radius_sq)


@_or_sketched(_exact_limits)
def limits(Q: Any, a: int, radius_sq: float) -> Any:
    """`limit` for each lane of a leaf."""
    reach = (load(Q.slack, a * LANES) + np.sqrt(radius_sq) * Q.scale) * (1 + Q.error)
    return reach * reach


def _exact_touching(Q: Any, a: int, T: Any, node: int, ceiling: Any) -> int:
    box, total = pointer(T.boxes, 2 * node * T.box_width), splat(0.0)
    for column in range(T.box_width):
        x = widen(load(Q.leaves, (a * Q.width + column) * LANES))
        gap = x - minimum(maximum(x, box[2 * column]), box[2 * column + 1])
        total = total + gap * gap
    return at_most(total, ceiling)


@_or_sketched(_exact_touching)
def touching(Q: Any, a: int, T: Any, node: int, ceiling: Any) -> int:
    """The lanes that may have a row of `node` within their limit."""
    box, total = pointer(T.boxes, 2 * node * T.box_width), zeros(T.leaves)
    for column in range(T.box_width):
        x = load(Q.leaves, (a * Q.width + column) * LANES)
        total = add_square(total, x - minimum(maximum(x, box[2 * column]), box[2 * column + 1]))
    return at_most(total, ceiling)


def _exact_enclosing(Q: Any, a: int, T: Any, node: int, radius_sq: float) -> int:
    if T.diagonals[node] > 1.5 * radius_sq:  # too few lanes would qualify to pay for the test
        return 0
    box, total = pointer(T.boxes, 2 * node * T.box_width), splat(0.0)
    for column in range(T.box_width):
        x = widen(load(Q.leaves, (a * Q.width + column) * LANES))
        below, above = x - box[2 * column], x - box[2 * column + 1]
        total = total + maximum(below * below, above * above)
    return at_most(total, radius_sq)


@_or_sketched(_exact_enclosing)
def enclosing(Q: Any, a: int, T: Any, node: int, radius_sq: float) -> int:
    """Lanes that are certain to have all of `node` within `radius_sq`."""
    return 0


def _exact_screen(
    Q: Any, a: int, lanes: int, T: Any, b: int, wanted: Any, ceilings: Any, sums: Any
) -> int:
    return lanes


@inline
def _add_differences(
    Q: Any, a: int, lanes: int, T: Any, b: int, wanted: Any, ceilings: Any, sums: Any, start: int
) -> int:
    """Columns are the outer loop, so that every live query finds both leaves' share in cache."""
    zero = zeros(T.leaves)
    while lanes and start < T.width:
        size = minimum(_STRIDE, T.width - start) * LANES
        theirs = pointer(T.leaves, (b * T.width + start) * LANES)
        todo, lanes = lanes, 0
        while todo:
            q = first_lane(todo)
            todo &= todo - 1
            ours = pointer(Q.leaves, (a * T.width + start) * LANES + q)
            even, odd = load(sums, q * LANES) if start else zero, zero
            at = 0
            while at < size:
                even = add_square(even, load(theirs, at) - ours[at])
                odd = add_square(odd, load(theirs, at + LANES) - ours[at + LANES])
                even = add_square(even, load(theirs, at + 2 * LANES) - ours[at + 2 * LANES])
                odd = add_square(odd, load(theirs, at + 3 * LANES) - ours[at + 3 * LANES])
                at += 4 * LANES
            total = even + odd
            store(sums, q * LANES, total)
            lanes |= np.int64(at_most(total, ceilings[q]) & wanted[q] != 0) << q
        start += _STRIDE
    return lanes


@_or_sketched(_exact_screen)
def screen_few(
    Q: Any, a: int, lanes: int, T: Any, b: int, wanted: Any, ceilings: Any, sums: Any
) -> int:
    """`screen`, for where a product would not repay the time to compile it."""
    return _add_differences(Q, a, lanes, T, b, wanted, ceilings, sums, 0)


@_or_sketched(_exact_screen)
def screen(
    Q: Any, a: int, lanes: int, T: Any, b: int, wanted: Any, ceilings: Any, sums: Any
) -> int:
    """Those of `lanes` that may have one of `wanted[q]` within `ceilings[q]`.

    Must precede `estimates`.
    """
    zero = zeros(T.leaves)
    start, stride, room = np.int64(0), Q.depth, scratch(T.leaves, LANES)
    # Meanwhile `sums` hold the target's norm less the product, and `room` the most that may be.
    while stride and start < T.width and lane_count(lanes) > 2:
        stop = minimum(start + minimum(stride, _LONGEST), T.width)
        added = load(_norms(T, b, stop), 0) - (load(_norms(T, b, start), 0) if start else zero)
        store(room, 0, load(ceilings, 0) * 0.5 - load(_norms(Q, a, stop), 0))
        ours = pointer(Q.leaves, (a * T.width + start) * LANES)
        theirs = pointer(T.leaves, (b * T.width + start) * LANES)
        left = multiply(ours, lanes, theirs, stop - start, added, start > 0, sums, room, wanted)
        stride = 2 * (stop - start) if start and left == lanes else STAGE
        start, lanes = stop, left
    todo = lanes if start else 0
    while todo:
        q = first_lane(todo)
        todo &= todo - 1
        store(sums, q * LANES, (load(sums, q * LANES) + _norms(Q, a, start)[q]) * 2.0)
    return _add_differences(Q, a, lanes, T, b, wanted, ceilings, sums, start)


def _exact_estimates(Q: Any, a: int, q: int, T: Any, b: int, sums: Any) -> Any:
    ours = pointer(Q.leaves, a * T.width * LANES + q)
    theirs = pointer(T.leaves, b * T.width * LANES)
    step = widen(load(theirs, 0)) - ours[0]
    total = step * step
    for column in range(1, T.width):
        step = widen(load(theirs, column * LANES)) - ours[column * LANES]
        total = total + step * step
    return total


@_or_sketched(_exact_estimates)
def estimates(Q: Any, a: int, q: int, T: Any, b: int, sums: Any) -> Any:
    """From one query that passed `screen` to each lane of leaf `b`."""
    return load(sums, q * LANES)


@inline
def _rule(ours: Any, theirs: Any, width: int, stride: int) -> float:
    total = 0.0
    for column in range(width):
        step = np.float64(ours[column * stride]) - np.float64(theirs[column * stride])
        total += step * step
    return total


def _exact_distance(Q: Any, a: int, q: int, T: Any, b: int, t: int) -> float:
    ours = pointer(Q.leaves, a * T.width * LANES + q)
    return _rule(ours, pointer(T.leaves, b * T.width * LANES + t), T.width, LANES)


@_or_sketched(_exact_distance)
def distance(Q: Any, a: int, q: int, T: Any, b: int, t: int) -> float:
    """The rule's d² for one pair."""
    width = T.columns
    ours = pointer(Q.points, Q.rows[a * LANES + q] * width)
    return _rule(ours, pointer(T.points, T.rows[b * LANES + t] * width), width, 1)


def _exact_within(
    Q: Any, a: int, q: int, T: Any, b: int, wanted: int, radius_sq: float, sums: Any
) -> int:
    return at_most(estimates(Q, a, q, T, b, sums), radius_sq) & wanted


@_or_sketched(_exact_within)
def within(Q: Any, a: int, q: int, T: Any, b: int, wanted: int, radius_sq: float, sums: Any) -> int:
    """Those of `wanted` that are within `radius_sq` of one query that passed `screen`."""
    total = load(sums, q * LANES)
    hits = at_most(total, limit(Q, a * LANES + q, radius_sq)) & wanted
    reach = np.sqrt(radius_sq) * Q.scale * (1 - Q.error) - Q.slack[a * LANES + q] * (1 + Q.error)
    total = total + (load(_norms(T, b, T.width), 0) + _norms(Q, a, T.width)[q]) * Q.doubt
    doubtful = hits & ~at_most(total, minimum(reach * reach, SURE_LIMIT) if reach > 0 else -1.0)
    while doubtful:
        t = first_lane(doubtful)
        doubtful &= doubtful - 1
        if distance(Q, a, q, T, b, t) > radius_sq:
            hits ^= 1 << t
    return hits


def _exact_improve(
    Q: Any, a: int, lanes: int, T: Any, b: int, best: Any, found: Any, ceilings: Any
) -> int:
    least, rows = load(best, 0), load(found, 0)
    farthest = splat(largest(replace(least, ~lanes, 0.0)))
    targets = T.members[T.base + b] & touching(T, b, Q, Q.base + a, farthest)
    if lane_count(targets) > 2 * lane_count(lanes):
        return lanes
    while targets:
        t = first_lane(targets)
        targets &= targets - 1
        d2, row = estimates(T, b, t, Q, a, best), np.int64(T.rows[b * LANES + t])
        better = at_most(d2, least) & ~(at_most(least, d2) & at_most(rows, row))
        least, rows = minimum(least, d2), replace(rows, better, row)
    store(best, 0, least)
    store(ceilings, 0, least)
    store(found, 0, rows)
    return 0


@_or_sketched(_exact_improve)
def improve(
    Q: Any, a: int, lanes: int, T: Any, b: int, best: Any, found: Any, ceilings: Any
) -> int:
    """Offer the members of `b` to all the queries at once, if that is quicker than one at a time.

    Lowers each query's `best` d² and the row `found` there. Returns the lanes still to be served.
    """
    return lanes


def _exact_closer(Q: Any, a: int, q: int, T: Any, b: int, reach: Any, sums: Any) -> int:
    return ALL ^ at_most(reach, estimates(Q, a, q, T, b, sums))


@_or_sketched(_exact_closer)
def closer(Q: Any, a: int, q: int, T: Any, b: int, reach: Any, sums: Any) -> int:
    """The lanes of `b` whose d² from one query that passed `screen` may be below their `reach`."""
    slack = Q.slack[a * LANES + q] * (1 + Q.error)
    # (r + s)² <= r²·(1 + k) + s²·(1 + 1/k) for any k > 0, which spares 32 square roots.
    k = 2.0**-10
    grown = reach * Q.scale * Q.scale * ((1 + Q.error) ** 2 * (1 + k))
    maybe = at_most(widen(load(sums, q * LANES)), grown + slack * slack * (1 + 1 / k))
    return maybe & ~at_most(reach, 0.0)


def _exact_shorten(Q: Any, a: int, q: int, T: Any, b: int, reach: Any, sums: Any) -> None:
    store(reach, b * LANES, minimum(load(reach, b * LANES), estimates(Q, a, q, T, b, sums)))


@_or_sketched(_exact_shorten)
def shorten(Q: Any, a: int, q: int, T: Any, b: int, reach: Any, sums: Any) -> None:
    """Lower `reach`, a d² by position of `T`, to the d² from one query that passed `screen`."""
    lanes = closer(Q, a, q, T, b, load(reach, b * LANES), sums)
    while lanes:
        t = first_lane(lanes)
        lanes &= lanes - 1
        reach[b * LANES + t] = minimum(reach[b * LANES + t], distance(Q, a, q, T, b, t))
