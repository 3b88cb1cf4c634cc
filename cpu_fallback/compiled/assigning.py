"""For each query, the nearest member of a tree, or the lowest label among those within a radius."""

import numpy as np

from cpu_fallback.compiled.distances import (
    TILE,
    Queries,
    box_distances,
    coordinate,
    decide,
    exact_distance,
    exact_distances,
    leaf_distances,
    limit_of,
    limits_of,
    neighbours,
)
from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.pool import Job, items
from cpu_fallback.compiled.simd import (
    LANES,
    Lanes,
    as_int,
    at_most,
    each_lane,
    first_lane,
    lane_count,
    largest,
    load,
    minimum,
    replace,
    scratch,
    smallest,
    splat,
    store,
)
from cpu_fallback.compiled.traversal import Schedule, Stage, State
from cpu_fallback.compiled.tree import Tree, high_dim_of

_NONE = np.iinfo(np.int64).max


def _start(stage: Stage, s: Queries, state: State, schedule: Schedule, step: int) -> int:
    lanes = s.Q.members[s.Q.base + s.a]
    if lanes and step == 0:
        store(state.found, 0, _NONE)
        store(state.best, 0, stage.radius_sq)
        store(s.limits, 0, limits_of(s.Q, s.a, stage.radius_sq))
    return lanes


class LowestLabel(Stage):
    """Give each query the lowest label among the members within the radius, if there are any."""

    labels: np.ndarray
    """By row of the members."""
    out: np.ndarray
    """By row of the queries. It may be `labels`, if no query is a member."""
    node_minima: np.ndarray
    """By node: no member of it has a lower label."""

    start = _start

    def enter(self, s: Queries, state: State, node: int, lanes: int) -> int:
        return lanes & ~at_most(load(state.found, 0), self.node_minima[node])

    def visit(self, s: Queries, state: State, b: int, lanes: int) -> None:
        decide(s, lanes, b, self.radius_sq)
        for q in each_lane(lanes):
            for t in each_lane(neighbours(s, q, b, self.radius_sq)):
                state.found[q] = minimum(state.found[q], self.labels[s.T.rows[b * LANES + t]])

    def finish(self, s: Queries, state: State) -> None:
        for q in each_lane(s.Q.members[s.Q.base + s.a]):
            if state.found[q] != _NONE:
                self.out[s.Q.rows[s.a * LANES + q]] = state.found[q]


@inline
def _offer(s: Queries, state: State, q: int, b: int, targets: int, dist_sq: Lanes) -> None:
    """Let query `q` take the nearest of `targets`, at these exact d², if it beats the best."""
    least = smallest(replace(dist_sq, ~targets, np.inf))
    for t in each_lane(targets & at_most(dist_sq, minimum(least, state.best[q]))):
        row = s.T.rows[b * LANES + t]
        if least < state.best[q] or row < state.found[q]:
            state.best[q], state.found[q] = least, row
            s.limits[q] = limit_of(s.Q, s.a * LANES + q, least)


def _visit_low_dim(s: Queries, state: State, b: int, lanes: int) -> None:
    Q, a, T = s.Q, s.a, s.T
    best, rows = load(state.best, 0), load(state.found, 0)
    farthest = largest(replace(best, ~lanes, 0.0))
    targets = T.members[T.base + b] & at_most(box_distances(T, b, Q, Q.base + a), farthest)
    if lane_count(targets) > 2 * lane_count(lanes):
        for q in each_lane(lanes):
            dist_sq = leaf_distances(Q, a, q, T, b)
            if targets & at_most(dist_sq, state.best[q]):
                _offer(s, state, q, b, targets, dist_sq)
        return
    # There are few targets, so each is measured against all the queries at once.
    for t in each_lane(targets):
        dist_sq, row = leaf_distances(T, b, t, Q, a), as_int(T.rows[b * LANES + t])
        better = at_most(dist_sq, best) & ~(at_most(best, dist_sq) & at_most(rows, row))
        best, rows = minimum(best, dist_sq), replace(rows, better, row)
    store(state.best, 0, best)
    store(s.limits, 0, best)
    store(state.found, 0, rows)


@high_dim_of(_visit_low_dim)
def _visit_nearest(s: Queries, state: State, b: int, lanes: int) -> None:
    exact, tied = scratch(np.float64, TILE), 0
    for q in each_lane(lanes):
        # The target of least estimate comes first, since it usually rules out the rest.
        estimates, targets = load(s.sums, q * LANES), s.wanted[q]
        t = first_lane(targets & at_most(estimates, smallest(replace(estimates, ~targets, np.inf))))
        _offer(s, state, q, b, 1 << t, splat(exact_distance(s, q, b * LANES + t)))
        s.wanted[q] = (targets ^ 1 << t) & at_most(estimates, s.limits[q])
        tied |= as_int(s.wanted[q] != 0) << q
    exact_distances(s, tied, b, s.wanted, exact)
    for q in each_lane(tied):
        _offer(s, state, q, b, s.wanted[q], load(exact, q * LANES))


class Nearest(Stage):
    """Find each query's nearest member within the radius, if it has one; ties to the lowest row."""

    out: np.ndarray
    """By row of the queries: gets that member's row, or with `copies_labels` its entry here."""
    copies_labels: bool
    dist_sq: np.ndarray
    """By row of the queries: gets the d², unless `copies_labels`."""

    start = _start

    def visit(self, s: Queries, state: State, b: int, lanes: int) -> None:
        _visit_nearest(s, state, b, lanes)

    def finish(self, s: Queries, state: State) -> None:
        for q in each_lane(s.Q.members[s.Q.base + s.a]):
            row, found = s.Q.rows[s.a * LANES + q], state.found[q]
            if found != _NONE and self.copies_labels:
                self.out[row] = self.out[found]
            elif found != _NONE:
                self.out[row], self.dist_sq[row] = found, state.best[q]


@inline
def _same_point(T: Tree, position: int, other: int) -> bool:
    a, b, column = T.rows[position] * T.columns, T.rows[other] * T.columns, 0
    while column < T.columns and coordinate(T, a + column) == coordinate(T, b + column):
        column += 1
    return column == T.columns


@kernel
def drop_duplicates(job: Job, T: Tree, masks: np.ndarray) -> None:
    """Where identical members fill whole leaves, keep in `masks` only the lowest row.

    The others can never be anyone's nearest, yet every query would have to visit them all.
    """
    kept = -1
    for leaf in items(job):
        for lane in each_lane(masks[leaf] if T.diagonals[T.base + leaf] == 0 else 0):
            position = leaf * LANES + lane
            if kept < 0 or not _same_point(T, kept, position):
                kept = position
                continue
            if T.rows[position] < T.rows[kept]:
                kept, position = position, kept
            masks[position >> 5] ^= 1 << (position & 31)
