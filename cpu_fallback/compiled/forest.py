"""Borůvka's rounds on the tree. A component is named by the position of one of its rows.

Each row keeps a *floor*: no edge from it to another component is shorter. It starts at the core d²,
and a search raises it. If the row has an edge of just that length, it keeps its target too, and
need not search again for as long as that is outside its component.

A row searches only for edges below its component's *bound*, the length of an edge that some row of
it has. Threads lower bounds by plain writes: if one is lost, the bound is only looser.
"""

import numpy as np

from cpu_fallback.compiled.distances import TILE, Queries, limit_below, measure, measured
from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.linking import find
from cpu_fallback.compiled.pool import Job, Pool, items
from cpu_fallback.compiled.simd import (
    LANES,
    as_int,
    at_most,
    each_lane,
    equal,
    first_lane,
    load,
    maximum,
    minimum,
    replace,
    scratch,
    smallest,
    splat,
    store,
)
from cpu_fallback.compiled.structs import Struct
from cpu_fallback.compiled.traversal import Schedule, Stage, State
from cpu_fallback.compiled.tree import Tree, aligned
from gpu_dbscanpp._algorithm.protocol import likely_largest


class _Rows(Struct):
    """By position."""

    n: int
    cores: np.ndarray
    floors: np.ndarray
    targets: np.ndarray
    """-1 for none."""
    components: np.ndarray
    parents: np.ndarray
    """Of components: a union-find, for the merges of one round."""
    bounds: np.ndarray
    shortest: np.ndarray
    """Of components: the row with the shortest edge, or -1."""
    names: np.ndarray
    """The components. There are as many as rows, less the edges."""
    first: np.ndarray
    second: np.ndarray
    lengths: np.ndarray
    """The edges."""


class CompiledForest:
    """Implements `Forest`, where each method is specified."""

    def __init__(self, tree: Tree, core_dist_sq: np.ndarray, pool: Pool) -> None:
        n, size, kind = len(core_dist_sq), len(tree.rows), tree.rows.dtype
        self._tree, self._pool, self._n_edges = tree, pool, 0
        cores, floors = aligned(size, np.float64), aligned(size, np.float64)
        cores[:] = floors[:] = pool.take(core_dist_sq, tree.rows)
        components, parents, names = (pool.arange(size, kind.type) for _ in range(3))
        targets, shortest = np.full((2, size), -1, kind)
        by_component = parents, np.full(size, np.inf), shortest, names
        edges = np.empty(n, kind), np.empty(n, kind), np.empty(n)
        self._rows = _Rows(n, cores, floors, targets, components, *by_component, *edges)
        self._least_cores = tree.by_node(cores.reshape(-1, LANES).min(axis=1), np.minimum, np.inf)
        self._leaf_components = np.full(tree.n_leaves, -1)
        self._queries = tree.for_radius(float(np.median(cores[:: n // 256 + 1])))

    def add_shortest_edges(self) -> int:
        rows, T, Q, pool, before = self._rows, self._tree, self._queries, self._pool, self._n_edges
        low = T.by_node(self._leaf_components, np.minimum, len(T.rows))
        only = np.where(low == T.by_node(self._leaf_components, np.maximum, -1), low, -1)
        largest = likely_largest(rows.components[: rows.n : rows.n // 256 + 1])
        stage = _ShortestEdge(np.inf, rows, only, self._least_cores, largest)
        stage.run(Schedule.of(Q, T, pool.threads), Q, T, pool)
        self._n_edges = _merge(rows, before, largest)
        pool.launch(_rename, T.n_leaves, rows, self._leaf_components, grain=256)
        return self._n_edges - before

    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, some, take = self._rows, slice(self._n_edges), self._pool.take
        first, second = (take(self._tree.rows, ends[some]) for ends in (rows.first, rows.second))
        return first, second, rows.lengths[some]


class _ShortestEdge(Stage):
    """`state.best` holds the length that a query must beat, and `state.found` its target or -1."""

    rows: _Rows
    only_components: np.ndarray
    """By node: the one component of all its rows, or -1."""
    least_cores: np.ndarray
    """By node."""
    resting: int
    """The component that sits this round out."""

    def start(self, s: Queries, state: State, schedule: Schedule, step: int) -> int:
        rows, at = self.rows, s.a * LANES
        if step == 0:
            store(state.found, 0, -1)
            store(state.best, 0, -1.0)
            asked = s.Q.members[s.Q.base + s.a] & at_most(load(rows.targets, at), -1)
            for q in each_lane(asked & ~equal(load(rows.components, at), self.resting)):
                state.best[q] = np.inf
        for q in each_lane(_searching(rows, s, state)):
            bound = rows.bounds[rows.components[at + q]]
            if bound < state.best[q]:
                state.best[q], state.found[q] = bound, -1
            limit_below(s, q, state.best[q])
        return _searching(rows, s, state)

    def enter(self, s: Queries, state: State, node: int, lanes: int) -> int:
        lanes &= ~equal(load(self.rows.components, s.a * LANES), self.only_components[node])
        return lanes & ~at_most(load(state.best, 0), self.least_cores[node])

    def select(self, s: Queries, state: State, b: int, lanes: int) -> int:
        rows = self.rows
        components, cores = load(rows.components, b * LANES), load(rows.cores, b * LANES)
        for q in each_lane(lanes):
            s.wanted[q] &= ~equal(components, rows.components[s.a * LANES + q])
            s.wanted[q] &= ~at_most(splat(state.best[q]), cores)
            lanes ^= as_int(s.wanted[q] == 0) << q
        return lanes

    def visit(self, s: Queries, state: State, b: int, lanes: int) -> None:
        rows, at, exact = self.rows, s.a * LANES, scratch(np.float64, TILE)
        measure(s, lanes, b, exact)
        for q in each_lane(lanes):
            lengths = maximum(measured(s, q, b, exact), load(rows.cores, b * LANES))
            lengths = maximum(lengths, rows.cores[at + q])
            shorter = s.wanted[q] & ~at_most(splat(state.best[q]), lengths)
            if shorter:
                least, component = (
                    smallest(replace(lengths, ~shorter, np.inf)),
                    rows.components[at + q],
                )
                alike = equal(load(rows.components, at), component)
                for other in each_lane(alike & ~at_most(load(state.best, 0), least)):
                    state.best[other], state.found[other] = least, -1
                    limit_below(s, other, least)
                state.found[q] = b * LANES + first_lane(shorter & at_most(lengths, least))
                if least < rows.bounds[component]:
                    rows.bounds[component] = least
        state.active[0] &= _searching(rows, s, state)

    def finish(self, s: Queries, state: State) -> None:
        rows, at = self.rows, s.a * LANES
        for q in each_lane(~at_most(load(state.best, 0), -1.0) & s.Q.members[s.Q.base + s.a]):
            rows.floors[at + q] = maximum(rows.floors[at + q], state.best[q])
            rows.targets[at + q] = state.found[q]


@inline
def _searching(rows: _Rows, s: Queries, state: State) -> int:
    """The queries that may still find a shorter edge."""
    return s.Q.members[s.Q.base + s.a] & ~at_most(
        load(state.best, 0), load(rows.floors, s.a * LANES)
    )


@kernel
def _merge(rows: _Rows, n_edges: int, resting: int) -> int:
    """Add each component's shortest edge, and leave each one's parent its new name."""
    count, kept = rows.n - n_edges, 0
    for at in range(rows.n):
        if rows.targets[at] >= 0:
            other = rows.shortest[rows.components[at]]
            if other < 0 or rows.floors[at] < rows.floors[other]:
                rows.shortest[rows.components[at]] = at
    for name in range(count):
        component = rows.names[name]
        at = rows.shortest[component]
        if at >= 0 and component != resting:
            a = find(rows.parents, component)
            b = find(rows.parents, rows.components[rows.targets[at]])
            if a != b:
                rows.parents[a] = b
                rows.first[n_edges], rows.second[n_edges] = at, rows.targets[at]
                rows.lengths[n_edges] = rows.floors[at]
                n_edges += 1
    for name in range(count):
        component = rows.names[name]
        rows.parents[component] = find(rows.parents, component)
        if rows.parents[component] == component:
            rows.names[kept], rows.bounds[component], rows.shortest[component] = (
                component,
                np.inf,
                -1,
            )
            kept += 1
    return n_edges


@kernel
def _rename(job: Job, rows: _Rows, leaf_components: np.ndarray) -> None:
    """After `_merge`. An old name and a new one have the same parent, so threads may see either."""
    for leaf in items(job):
        only = as_int(rows.parents[rows.components[leaf * LANES]])
        for at in range(leaf * LANES, minimum((leaf + 1) * LANES, rows.n)):
            component, target = rows.parents[rows.components[at]], rows.targets[at]
            rows.components[at] = component
            only = only if component == only else -1
            if target >= 0:
                if rows.parents[rows.components[target]] == component:
                    rows.targets[at] = -1
                elif rows.floors[at] < rows.bounds[component]:
                    rows.bounds[component] = rows.floors[at]
        leaf_components[leaf] = only
