"""Sum the weights of each query's neighbours, stopping once there are enough.

In high dimensions, a query that never has enough visits most of the tree. So when a tree is
searched for its own rows, the search widens one level at a time, and a leaf is *busy* at a level if
most of its rows are still counting. Two busy leaves are measured only once, to count for both.
"""

import numpy as np

from cpu_fallback.compiled.distances import Queries, decide, enclosing, limits_of, neighbours
from cpu_fallback.compiled.jit import inline
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.simd import (
    LANES,
    add_where,
    at_most,
    each_lane,
    fetch_add,
    lane_count,
    load,
    minimum,
    pointer,
    scratch,
    store,
)
from cpu_fallback.compiled.traversal import Schedule, Stage, State
from cpu_fallback.compiled.tree import Tree, to_masks
from cpu_fallback.compiled.window import enclosing_in_time
from gpu_dbscanpp._algorithm.weights import Density

_BUSY, _IDLE = 1, 2
_UNUSED = np.empty(0, np.int64)


def count(
    Q: Tree, T: Tree, radius_sq: float, density: Density, pool: Pool, totals: np.ndarray = _UNUSED
) -> np.ndarray:
    """The masks, by leaf, of the queries whose neighbours reach `density`.

    `totals` gets each sum by row, capped at `density.enough`.
    """
    Q, weights, enough = Q.for_radius(radius_sq), density.weights, density.enough
    if weights is None:
        by_position, by_leaf = _UNUSED, np.bitwise_count(T.masks)
    else:
        by_position = pool.take(weights, T.rows)
        by_position[len(weights) :] = 0
        by_leaf = by_position.reshape(-1, LANES).sum(axis=1)
    schedule = Schedule.of(Q, T, pool.threads)
    by_levels = schedule.same_tree and schedule.step_bits > 0
    stage = _Count(
        radius_sq=float(radius_sq),
        weighted=weights is not None,
        weights=by_position,
        node_weights=T.by_node(by_leaf, np.add, 0),
        min_weight=density.min_weight,
        enough=enough,
        passed=np.zeros(Q.n_leaves, np.int64),
        wants_totals=totals is not _UNUSED,
        totals=totals,
        by_levels=by_levels,
        sums=np.zeros(len(Q.rows), np.int64) if by_levels else _UNUSED,
        level=-1,
        busy=_UNUSED,
        credits=_UNUSED,
    )
    if not by_levels:
        stage.run(schedule, Q, T, pool, pool.tick)
        return stage.passed

    sums = stage.sums
    stage.run(schedule.replace(step_bits=0), Q, T, pool)
    for level in range(schedule.block_bits, T.base.bit_length() - 1):
        active = Q.masks & to_masks(sums < enough)
        if not active.any():
            break
        is_busy = 2 * np.bitwise_count(active) > np.bitwise_count(T.masks)
        busy = T.by_node(np.where(is_busy, _BUSY, _IDLE), np.bitwise_or, 0)

        def tick(done: int, total: int, level: int = level) -> None:
            pool.tick(total + done << level, total * T.base)

        stage = stage.replace(level=level, busy=busy, credits=np.zeros_like(sums))
        stage.run(schedule.at_level(level), Q, T, pool, tick)
        sums += stage.credits
    return Q.masks & to_masks(sums >= density.min_weight)


class _Count(Stage):
    """`state.found` holds each query's sum."""

    weighted: bool
    weights: np.ndarray
    """By position of the targets."""
    node_weights: np.ndarray
    min_weight: int
    enough: int
    """The sum at which a query stops."""
    passed: np.ndarray
    wants_totals: bool
    totals: np.ndarray
    by_levels: bool
    """Whether there is a launch for each level. The fields below serve only then."""
    sums: np.ndarray
    """By position, from launch to launch."""
    level: int
    """-1 in the first launch, which covers each leaf's own block."""
    busy: np.ndarray
    """By node: `_BUSY`, `_IDLE`, or both bits if it has leaves of both kinds."""
    credits: np.ndarray
    """By position: what the left one of two busy leaves has counted for the right one."""

    def start(self, s: Queries, state: State, schedule: Schedule, step: int) -> int:
        if step == schedule.first_step:
            store(state.found, 0, 0)
            if self.by_levels:
                store(state.found, 0, load(self.sums, s.a * LANES))
            store(s.limits, 0, limits_of(s.Q, s.a, self.radius_sq))
        return _counting(self, s, state) | _crediting(self, s)

    def enter(self, s: Queries, state: State, node: int, lanes: int) -> int:
        if _is_busy(self, s.T.base + s.a) and self.busy[node] != _BUSY | _IDLE:
            lanes &= _crediting(self, s) if _is_busy(self, node) else _counting(self, s, state)
        inside = lanes & enclosing(s.Q, s.a, s.T, node, self.radius_sq) & enclosing_in_time(s, node)
        if inside:
            add_where(state.found, inside, self.node_weights[node])
            state.active[0] = _counting(self, s, state)  # low dimensions, so no credits
        return lanes ^ inside

    def visit(self, s: Queries, state: State, b: int, lanes: int) -> None:
        mutual = _is_busy(self, s.T.base + s.a) and _is_busy(self, s.T.base + b)
        credits, credited = scratch(np.int64, LANES), 0
        if mutual:
            store(credits, 0, 0)
        decide(s, lanes, b, self.radius_sq)
        for q in each_lane(lanes):
            hits = neighbours(s, q, b, self.radius_sq)
            state.found[q] += _weight(self, b, hits)
            if mutual:
                credited |= hits
                add_where(credits, hits, _weight(self, s.a, 1 << q))
        for t in each_lane(credited):
            fetch_add(pointer(self.credits, b * LANES + t), credits[t])
        state.active[0] = _counting(self, s, state) | _crediting(self, s)

    def finish(self, s: Queries, state: State) -> None:
        lanes, sums = s.Q.members[s.Q.base + s.a], load(state.found, 0)
        self.passed[s.a] = lanes & ~at_most(sums, self.min_weight - 1)
        if self.by_levels:
            store(self.sums, s.a * LANES, sums)
        for q in each_lane(lanes if self.wants_totals else 0):
            self.totals[s.Q.rows[s.a * LANES + q]] = minimum(state.found[q], self.enough)


@inline
def _is_busy(stage: _Count, node: int) -> bool:
    return stage.level >= 0 and stage.busy[node] == _BUSY


@inline
def _counting(stage: _Count, s: Queries, state: State) -> int:
    """The queries whose sum is still short."""
    return s.Q.members[s.Q.base + s.a] & at_most(load(state.found, 0), stage.enough - 1)


@inline
def _crediting(stage: _Count, s: Queries) -> int:
    """The rows that count for the busy leaves of the sibling: all, in a busy leaf on the left."""
    node = s.T.base + s.a
    return s.T.members[node] if _is_busy(stage, node) and s.a >> stage.level & 1 == 0 else 0


@inline
def _weight(stage: _Count, leaf: int, lanes: int) -> int:
    if not stage.weighted:
        return lane_count(lanes)
    total = 0
    for lane in each_lane(lanes):
        total += stage.weights[leaf * LANES + lane]
    return total
