"""Distances from a leaf of queries to the boxes and leaves of a tree of targets.

Most operations have two bodies, chosen at compile time. In low dimensions, leaves hold the rows:
an *estimate* is the exact d² (float64, in column order), and a query's *limit* is its squared
radius. In high dimensions, leaves hold projections: an estimate is a sum over those, a limit is the
largest estimate that a pair within the radius can have, and a pair whose estimate is within the
error bound of the radius is measured exactly, on the caller's rows.

`a` is a leaf of the query tree `Q` and `q` one of its lanes; `b` and `t` likewise in the tree `T`.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cpu_fallback.compiled.jit import inline
from cpu_fallback.compiled.product import multiply
from cpu_fallback.compiled.projection import CHECKPOINT, UNCLAMPED_SUM
from cpu_fallback.compiled.simd import (
    LANES,
    Lanes,
    add_square,
    as_int,
    at_most,
    each_lane,
    lane_count,
    load,
    maximum,
    minimum,
    pointer,
    scratch,
    splat,
    store,
    widen,
    zeros,
)
from cpu_fallback.compiled.tree import ProjectedTree, Tree, high_dim_of, leaf_norms

TILE = LANES * LANES
"""The pairs of two leaves. Pair (q, t) is at 32·q + t."""
_STRIDE = 32
"""Columns summed between two tests of whether a query can still have a neighbour in the leaf."""
_LONGEST = 128
"""The most columns in one product, so that both leaves' share stays in the first-level cache."""
_EXACT_COLUMNS = 64
"""Likewise, the columns of a leaf's rows that are transposed at once for exact distances."""
_EXACT_BLOCK = _EXACT_COLUMNS * LANES

AnyTree = TypeVar("AnyTree", bound=Tree, covariant=True)


class Queries(NamedTuple, Generic[AnyTree]):
    """Leaf `a` of `Q` in a search of `T`, with its working memory on the kernel's stack."""

    Q: AnyTree
    a: int
    T: AnyTree
    limits: np.ndarray
    """By lane."""
    wanted: np.ndarray
    """By lane: the mask of the targets that matter in the leaf being visited."""
    sums: np.ndarray
    """A `TILE` of estimates, which `screen` fills in high dimensions."""


@high_dim_of(lambda Q, position, radius_sq: radius_sq)
def limit_of(Q: ProjectedTree, position: int, radius_sq: float) -> float:
    """The limit of one query. `radius_sq` is not negative."""
    radius = (np.sqrt(radius_sq) * Q.scale + Q.slack[position]) * (1 + Q.sum_error)
    return radius * radius


@high_dim_of(lambda Q, a, radius_sq: splat(radius_sq))
def limits_of(Q: ProjectedTree, a: int, radius_sq: float) -> Lanes:
    """`limit_of` each lane of a leaf."""
    radius = (load(Q.slack, a * LANES) + np.sqrt(radius_sq) * Q.scale) * (1 + Q.sum_error)
    return radius * radius


@high_dim_of(lambda tree, at: widen(load(tree.leaves, at)))
def _load_column(tree: Tree, at: int) -> Lanes:
    """A column of a leaf, in the float type of the estimates."""
    return load(tree.leaves, at)


@inline
def box_distances(Q: Tree, a: int, T: Tree, node: int) -> Lanes:
    """From each lane to the box of `node`. If above a lane's limit, so is every row in the box."""
    box, total = pointer(T.boxes, 2 * node * T.box_width), zeros(limits_of(Q, a, 0.0))
    for column in range(T.box_width):
        x = _load_column(Q, (a * Q.width + column) * LANES)
        gap = x - minimum(maximum(x, box[2 * column]), box[2 * column + 1])
        total = total + gap * gap
    return total


def _enclosing(Q: Tree, a: int, T: Tree, node: int, radius_sq: float) -> int:
    if T.diagonals[node] > 1.5 * radius_sq:  # too few lanes would qualify to pay for the test
        return 0
    box, total = pointer(T.boxes, 2 * node * T.box_width), splat(0.0)
    for column in range(T.box_width):
        x = widen(load(Q.leaves, (a * Q.width + column) * LANES))
        below, above = x - box[2 * column], x - box[2 * column + 1]
        total = total + maximum(below * below, above * above)
    return at_most(total, radius_sq)


@high_dim_of(_enclosing)
def enclosing(Q: Tree, a: int, T: Tree, node: int, radius_sq: float) -> int:
    """Lanes that are certain to have all of `node` within `radius_sq`."""
    return 0


@high_dim_of(lambda s, lanes, b, start: lanes)
def screen_from(s: Queries[ProjectedTree], lanes: int, b: int, start: int) -> int:
    """`screen` from column `start` on, by squared differences: best for one or two queries.

    Columns are the outer loop, so that every live query finds both leaves' share in cache.
    """
    width, zero = s.T.width, zeros(s.sums)
    while lanes and start < width:
        size = minimum(_STRIDE, width - start) * LANES
        targets = pointer(s.T.leaves, (b * width + start) * LANES)
        todo, lanes = lanes, 0
        for q in each_lane(todo):
            query = pointer(s.Q.leaves, (s.a * width + start) * LANES + q)
            even, odd = load(s.sums, q * LANES) if start else zero, zero
            at = 0
            while at < size:
                even = add_square(even, load(targets, at) - query[at])
                odd = add_square(odd, load(targets, at + LANES) - query[at + LANES])
                even = add_square(even, load(targets, at + 2 * LANES) - query[at + 2 * LANES])
                odd = add_square(odd, load(targets, at + 3 * LANES) - query[at + 3 * LANES])
                at += 4 * LANES
            total = even + odd
            store(s.sums, q * LANES, total)
            lanes |= as_int(at_most(total, s.limits[q]) & s.wanted[q] != 0) << q
        start += _STRIDE
    return lanes


@high_dim_of(lambda s, lanes, b: lanes)
def screen(s: Queries[ProjectedTree], lanes: int, b: int) -> int:
    """Those of `lanes` that may have a wanted target of leaf `b` within their limit.

    The sums start as a matrix product, for as long as several queries are left.
    """
    Q, a, T, _, _, sums = s
    start, stride, allowed = as_int(0), Q.product_columns, scratch(sums, LANES)
    # Meanwhile `sums` hold the target's norm less the product, which must not exceed `allowed`.
    while stride and start < T.width and lane_count(lanes) > 2:
        stop = minimum(start + minimum(stride, _LONGEST), T.width)
        added = load(leaf_norms(T, b, stop), 0)
        if start:
            added = added - load(leaf_norms(T, b, start), 0)
        store(allowed, 0, load(s.limits, 0) * 0.5 - load(leaf_norms(Q, a, stop), 0))
        queries = pointer(Q.leaves, (a * T.width + start) * LANES)
        targets = pointer(T.leaves, (b * T.width + start) * LANES)
        size = stop - start
        left = multiply(lanes, size, start > 0, queries, targets, added, sums, allowed, s.wanted)
        stride = 2 * size if start and left == lanes else CHECKPOINT
        start, lanes = stop, left
    for q in each_lane(lanes if start else 0):
        store(sums, q * LANES, (load(sums, q * LANES) + leaf_norms(Q, a, start)[q]) * 2.0)
    return screen_from(s, lanes, b, start)


@inline
def leaf_distances(Q: Tree, a: int, q: int, T: Tree, b: int) -> Lanes:
    """In low dimensions, the exact d² from one query to each lane of leaf `b`."""
    query = pointer(Q.leaves, a * T.width * LANES + q)
    targets = pointer(T.leaves, b * T.width * LANES)
    step = widen(load(targets, 0)) - query[0]
    total = step * step
    for column in range(1, T.width):
        step = widen(load(targets, column * LANES)) - query[column * LANES]
        total = total + step * step
    return total


@inline
def coordinate(tree: Tree, index: int) -> float:
    return np.float64(tree.points32[index]) if tree.is_float32 else tree.points64[index]


@inline
def row_distance(Q: Tree, i: int, T: Tree, j: int) -> float:
    """The exact d² between the rows at two positions."""
    query, target, total = Q.rows[i] * T.columns, T.rows[j] * T.columns, 0.0
    for column in range(T.columns):
        step = coordinate(Q, query + column) - coordinate(T, target + column)
        total += step * step
    return total


@inline
def exact_distance(s: Queries[ProjectedTree], q: int, position: int) -> float:
    """The exact d² from one query to one target."""
    return row_distance(s.Q, s.a * LANES + q, s.T, position)


@inline
def exact_distances(
    s: Queries[ProjectedTree], lanes: int, b: int, pairs: np.ndarray, out: np.ndarray
) -> None:
    """For each q of `lanes`, write the exact d² to the targets `pairs[q]` into the tile `out`.

    On lattices, bits and one-hot rows, most pairs of two leaves can be at one distance, and no
    estimate can decide a tie. The leaf's rows are then transposed and measured as vectors.
    """
    saving = -LANES // 2  # in units of one pair measured alone
    for q in each_lane(lanes):
        saving += lane_count(pairs[q]) - 1
        store(out, q * LANES, 0.0)
    if saving <= 0:
        for q in each_lane(lanes):
            for t in each_lane(pairs[q]):
                out[q * LANES + t] = exact_distance(s, q, b * LANES + t)
        return

    Q, T, block, start = s.Q, s.T, scratch(np.float64, _EXACT_BLOCK), 0
    while start < T.columns:
        size = minimum(_EXACT_COLUMNS, T.columns - start)
        for t in range(LANES):
            target = T.rows[b * LANES + t] * T.columns + start
            for column in range(size):
                block[column * LANES + t] = coordinate(T, target + column)
        for q in each_lane(lanes):
            query, total = Q.rows[s.a * LANES + q] * T.columns + start, load(out, q * LANES)
            for column in range(size):
                step = load(block, column * LANES) - coordinate(Q, query + column)
                total = total + step * step
            store(out, q * LANES, total)
        start += size


@high_dim_of(lambda s, lanes, b, radius_sq: None)
def decide(s: Queries[ProjectedTree], lanes: int, b: int, radius_sq: float) -> None:
    """Prepare `neighbours` for the `lanes` that passed `screen`, whose limits are `radius_sq`'s."""
    Q, a, T, limits, wanted, sums = s
    undecided, exact, recheck = scratch(np.int64, LANES), scratch(np.float64, TILE), 0
    for q in each_lane(lanes):
        lower = load(sums, q * LANES)
        norms = load(leaf_norms(T, b, T.width), 0) + leaf_norms(Q, a, T.width)[q]
        slack = Q.slack[a * LANES + q] * (1 + Q.sum_error)
        inner = np.sqrt(radius_sq) * Q.scale * (1 - Q.sum_error) - slack
        certain = minimum(inner * inner, UNCLAMPED_SUM) if inner > 0 else -1.0
        wanted[q] &= at_most(lower, limits[q])
        undecided[q] = wanted[q] & ~at_most(lower + norms * Q.shortfall, certain)
        recheck |= as_int(undecided[q] != 0) << q
    exact_distances(s, recheck, b, undecided, exact)
    for q in each_lane(recheck):
        wanted[q] &= ~undecided[q] | at_most(load(exact, q * LANES), radius_sq)


def _neighbours(s: Queries, q: int, b: int, radius_sq: float) -> int:
    return s.wanted[q] & at_most(leaf_distances(s.Q, s.a, q, s.T, b), radius_sq)


@high_dim_of(_neighbours)
def neighbours(s: Queries, q: int, b: int, radius_sq: float) -> int:
    """The wanted targets of leaf `b` within `radius_sq` of one query. Follows `decide`."""
    return s.wanted[q]


@high_dim_of(lambda s, lanes, b, exact: None)
def measure(s: Queries[ProjectedTree], lanes: int, b: int, exact: np.ndarray) -> None:
    """Prepare `measured` for the `lanes` that passed `screen`. `exact` is a `TILE` of float64."""
    for q in each_lane(lanes):
        s.wanted[q] &= at_most(load(s.sums, q * LANES), s.limits[q])
    exact_distances(s, lanes, b, s.wanted, exact)


@high_dim_of(lambda s, q, b, exact: leaf_distances(s.Q, s.a, q, s.T, b))
def measured(s: Queries, q: int, b: int, exact: np.ndarray) -> Lanes:
    """The exact d² from one query to those targets of leaf `b` that `s.wanted` still has."""
    return load(exact, q * LANES)


@inline
def limit_below(s: Queries, q: int, dist_sq: float) -> None:
    """Limit a query to targets nearer than `dist_sq`, so that ties cost no visit."""
    s.limits[q] = limit_of(s.Q, s.a * LANES + q, dist_sq * (1 - 2.0**-53))
