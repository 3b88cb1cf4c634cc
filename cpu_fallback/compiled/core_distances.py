"""Each row's core distance: the least d² within which its neighbours weigh enough.

A query has a d² that is known to be enough, and a list of the neighbours that it has seen nearer
than that. When the list has grown by half, a selection lowers the d² and shortens the list.
"""

import numpy as np

from cpu_fallback.compiled.distances import TILE, Queries, limit_below, measure, measured
from cpu_fallback.compiled.jit import inline
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.simd import (
    LANES,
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
)
from cpu_fallback.compiled.traversal import Schedule, Stage, State
from cpu_fallback.compiled.tree import ProjectedTree, Tree, to_masks
from gpu_dbscanpp._algorithm.weights import Density

_TRIAL_LEAVES = 16


def core_distances(Q: Tree, T: Tree, density: Density, pool: Pool) -> np.ndarray:
    """By row, for the rows of `Q`, which is no masked tree."""
    n, schedule = len(T.points), Schedule.of(Q, T, pool.threads)
    (min_weight, weights, _), count = density, density.most_neighbours(n)
    slots, capacity = pool.threads * LANES << schedule.group_bits, 3 * count // 2 + 2 * LANES
    stage = _CoreDistance(
        radius_sq=np.inf,
        min_weight=min_weight,
        weighted=weights is not None,
        weights=np.empty(0, np.int64) if weights is None else pool.take(weights, T.rows),
        capacity=capacity,
        list_values=np.empty(slots * capacity),  # only what the lists reach is ever touched
        list_weights=np.empty(slots * capacity * (weights is not None), np.int64),
        triggers=np.empty(slots, np.int64),
        out=np.empty(n),
    )
    if isinstance(T, ProjectedTree):  # a trial shows how many axes the first product should have
        trial = np.arange(len(Q.rows)) % (len(Q.rows) // _TRIAL_LEAVES + 1) == 0
        trial[np.bitwise_count(Q.masks).sum() :] = False
        stage.run(schedule, Q.with_members(to_masks(trial)), T, pool)
        Q = Q.for_radius(float(np.median(stage.out[Q.rows[trial]])))
    stage.run(Schedule.of(Q, T, pool.threads), Q, T, pool, pool.tick)
    return stage.out


class _CoreDistance(Stage):
    """`state.best` holds the d² that is enough, and `state.found` the length of the list."""

    min_weight: int
    weighted: bool
    weights: np.ndarray
    """By position."""
    capacity: int
    list_values: np.ndarray
    list_weights: np.ndarray
    """`capacity` entries for each of the traversal's slots."""
    triggers: np.ndarray
    """By slot: the length of the list at which to select."""
    out: np.ndarray
    """By row."""

    def start(self, s: Queries, state: State, schedule: Schedule, step: int) -> int:
        if step == 0:
            store(state.found, 0, 0)
            store(state.best, 0, np.inf)
            store(s.limits, 0, np.inf)
            store(self.triggers, state.slot, 1 if self.weighted else self.min_weight)
        return s.Q.members[s.Q.base + s.a] & ~at_most(load(state.best, 0), 0.0)

    def visit(self, s: Queries, state: State, b: int, lanes: int) -> None:
        exact, row = scratch(np.float64, TILE), scratch(np.float64, LANES)
        measure(s, lanes, b, exact)
        for q in each_lane(lanes):
            dist_sq = measured(s, q, b, exact)
            nearer = s.wanted[q] & ~at_most(splat(state.best[q]), dist_sq)
            if nearer:
                store(row, 0, dist_sq)
                at = (state.slot + q) * self.capacity + state.found[q]
                for t in each_lane(nearer):
                    self.list_values[at] = row[t]
                    if self.weighted:
                        self.list_weights[at] = self.weights[b * LANES + t]
                    at += 1
                state.found[q] += lane_count(nearer)
                if state.found[q] >= self.triggers[state.slot + q]:
                    _select(self, state, q)
                    limit_below(s, q, state.best[q])
                    state.active[0] &= ~(as_int(state.best[q] == 0) << q)

    def finish(self, s: Queries, state: State) -> None:
        for q in each_lane(s.Q.members[s.Q.base + s.a]):
            if self.weighted or state.found[q] >= self.min_weight:
                _select(self, state, q)
            self.out[s.Q.rows[s.a * LANES + q]] = state.best[q]


@inline
def _select(stage: _CoreDistance, state: State, q: int) -> None:
    """Quickselect by weight. Entries before `low` are too light, and those from `high` on go."""
    at = (state.slot + q) * stage.capacity
    values = pointer(stage.list_values, at)
    low, high, missing = as_int(0), state.found[q], stage.min_weight
    while low < high:
        a, b, c = values[low], values[(low + high) >> 1], values[high - 1]
        pivot = maximum(minimum(a, b), minimum(maximum(a, b), c))
        middle, weight = _partition(stage, at, low, high, pivot, False)
        if weight >= missing:
            high = middle
            continue
        low, missing = middle, missing - weight
        middle, weight = _partition(stage, at, low, high, pivot, True)
        if weight >= missing:
            state.best[q] = pivot
            break
        low, missing = middle, missing - weight
    state.found[q] = low
    stage.triggers[state.slot + q] = maximum(
        low + (low >> 1) + 2, 0 if stage.weighted else stage.min_weight
    )


@inline
def _partition(
    stage: _CoreDistance, offset: int, low: int, high: int, pivot: float, ties: bool
) -> tuple[int, int]:
    """Put first the values below `pivot`, or its `ties`. Returns their end, and their weight."""
    values, weights = pointer(stage.list_values, offset), pointer(stage.list_weights, offset)
    middle, total = low, as_int(0)
    for at in range(low, high):
        value = values[at]
        # Used as a number, since a branch would mispredict.
        moves = value == pivot if ties else value < pivot
        values[at], values[middle] = values[middle], value
        if stage.weighted:
            weight = weights[at]
            weights[at], weights[middle] = weights[middle], weight
            total += weight * moves
        middle += moves
    return middle, total if stage.weighted else middle - low
