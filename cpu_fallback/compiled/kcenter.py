"""Exact greedy K-center (farthest-point sampling), with many picks in each round.

A row's `min_dist_sq` is its d² to the nearest pick, and rows *rank* by it: the largest first, ties
to the lowest row. Row x *threatens* row y if x outranks y and their d² is below x's `min_dist_sq`.
A row that nothing threatens will be picked with the `min_dist_sq` that it has now, and its pick
changes no row that comes before it. So it may be picked at once, and sorting the picks by rank
restores the greedy order.

A round takes the best-ranked rows as candidates, in chunks that are compact in space. A thread runs
the greedy algorithm on one chunk, and defers any row that one in another chunk may threaten. The
threads then update the tree for all the round's picks, skipping nodes that none can change. Where
few can be skipped, `kcenter_codes` makes that update instead.
"""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.compiled.distances import (
    TILE,
    Queries,
    box_distances,
    exact_distance,
    leaf_distances,
    limits_of,
    screen,
    screen_from,
)
from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.kcenter_codes import CodedTree
from cpu_fallback.compiled.pool import Job, Pool, cancelled, items
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    Lanes,
    add_where,
    at_most,
    each_lane,
    equal,
    fetch_add,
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
)
from cpu_fallback.compiled.structs import Struct
from cpu_fallback.compiled.traversal import STACK, push_children
from cpu_fallback.compiled.tree import ProjectedTree, Tree, aligned, gather, high_dim_of
from gpu_dbscanpp._algorithm.protocol import Picks

_MIN_CANDIDATES = 1024
_GROWTH = 0.4
"""Candidates for each pick so far: more make fewer rounds, but clump so that fewer are picked."""
_CHUNK_BITS = 5
"""A chunk has 2 to this power of leaves of candidates: at most 32, so that a mask covers them."""
_CACHED_BYTES = 1 << 19
"""The most that a subtree's leaves take, so that all of a round's picks find them in cache."""

Rank = tuple[float, int]
"""(min_dist_sq, row)."""


class _Distances(Struct):
    min_dist_sq: np.ndarray
    """By position; -1 for picks and for padding."""
    node_max: np.ndarray
    """By node: the largest `min_dist_sq` in it."""
    leaf_best: np.ndarray
    """By leaf: the position of its best-ranked row."""
    compared: np.ndarray
    """One count: the times that a pick was compared with a leaf."""


class _Round(Struct):
    """The state of the candidates, by position among them."""

    initial: np.ndarray
    """`min_dist_sq` as the round starts."""
    node_max: np.ndarray
    """By node: the largest of `initial`."""
    min_dist_sq: np.ndarray
    """As the chunk's own picks lower it."""
    threat: np.ndarray
    threat_row: np.ndarray
    """The rank of the best row that may have this one closer than its own `min_dist_sq`."""
    outcome: np.ndarray
    """The `min_dist_sq` of a pick, minus that of a deferred row, else 0."""
    cutoff: float
    """Only candidates have a larger `min_dist_sq`."""
    chunk_bits: int


class FarthestPoints:
    """Each row's `min_dist_sq`, as picks are added. A value at or below `floor` may be stale."""

    def __init__(self, tree: Tree, floor: float, pool: Pool) -> None:
        self.tree, self._floor, self._pool = tree, floor, pool
        self.min_dist_sq = values = aligned(len(tree.rows), np.float64)
        pool.elementwise(lambda part: values[part].fill(np.inf), len(values))
        values[len(tree.points) :] = -1
        node_max, leaf_best = np.where(tree.members, np.inf, -1), np.arange(0, len(values), LANES)
        self._distances = _Distances(values, node_max, leaf_best, np.zeros(1, np.int64))
        fitting = max(1, _CACHED_BYTES // (tree.leaves.nbytes // tree.n_leaves))
        self._height = min(fitting, max(1, tree.n_leaves // (4 * pool.threads))).bit_length() - 1
        self._per_leaf = 1.0
        """The candidates in a leaf that has any, on average, in the last round."""
        self._last_walk = (0.0, 0.0)
        """Of the last `add`: the rows that a pick was compared with, on average; its spacing."""

    def add(self, picks: Tree, spacing_sq: float) -> None:
        """Measure against `picks`, which may be any points, about `spacing_sq` (a d²) apart."""
        self._distances.compared[0] = 0
        tree, height, picks = self.tree, self._height, picks.for_radius(spacing_sq)
        arguments = (picks, picks.n_leaves, tree, self._distances, self._floor, height)
        self._pool.launch(_update, -(-tree.n_leaves >> height), *arguments)
        compared = self._distances.compared[0] * LANES / np.bitwise_count(picks.masks).sum()
        self._last_walk = (compared, spacing_sq)

    def add_by_codes(self, codes: CodedTree, picks: np.ndarray, spacing_sq: float) -> bool:
        """`add` the picks at some positions in the tree, if codes are quicker. Says if it did."""
        tree, values, (compared, earlier_sq) = self.tree, self.min_dist_sq, self._last_walk
        left = np.flatnonzero(values > self._floor)
        # The tree skips more as the picks get closer, so it is tried again from time to time.
        if spacing_sq < earlier_sq / 2 or not codes.is_quicker(
            len(picks), len(left), compared, spacing_sq
        ):
            return False
        codes.lower(values, left, picks, spacing_sq)
        by_leaf = values.reshape(-1, LANES)
        maxima = by_leaf.max(axis=1)
        tied = np.where(by_leaf == maxima[:, None], tree.rows.reshape(-1, LANES), len(values))
        self._distances.leaf_best[:] = np.arange(0, len(values), LANES) + tied.argmin(axis=1)
        self._distances.node_max[:] = tree.by_node(maxima, np.maximum, -1.0)
        return True

    def candidates(self, size: int) -> tuple[np.ndarray, np.ndarray, Rank]:
        """Up to `size` of the best rows above the floor: ascending positions, and `min_dist_sq`.

        Then a cutoff: a rank above that of every other row, and not above the best.
        """
        tree, floor = self.tree, self._floor

        def best(count: int, values: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, Rank]:
            least = np.partition(values, -count)[-count]
            keep, tied = values > least, np.flatnonzero(values == least)
            rows, missing = tree.rows[positions[tied]], count - np.count_nonzero(keep)
            last = np.partition(rows, missing - 1)[missing - 1]
            keep[tied[rows <= last]] = True
            return np.flatnonzero(keep), (float(least), int(last))

        # Any row that ranks as high as some leaf's best is in one of the leaves that do.
        maxima = self._distances.node_max[tree.base :][: tree.n_leaves]
        leaves, cutoff = np.flatnonzero(maxima > floor), (floor, -1)
        if len(leaves) > (count := int(size / self._per_leaf) + 1):
            leaves, cutoff = best(count, maxima, self._distances.leaf_best)
        least, found = max(cutoff[0], np.nextafter(floor, np.inf)), {0: (leaves[:0], maxima[:0])}

        def scan(part: slice) -> None:
            values = self.min_dist_sq.reshape(-1, LANES).take(leaves[part], 0).ravel()
            slots = np.flatnonzero(values >= least)
            found[part.start] = leaves[part][slots >> 5] << 5 | slots & 31, values[slots]

        self._pool.run(scan, len(leaves), 2048)
        positions, values = (np.concatenate([found[at][i] for at in sorted(found)]) for i in (0, 1))
        self._per_leaf = max(1.0, len(positions) / max(1, len(leaves)))
        if len(positions) > size:
            keep, trimmed = best(size, values, positions)
            positions, values = positions[keep], values[keep]
            cutoff = max(cutoff, trimmed, key=lambda rank: (rank[0], -rank[1]))
        return positions, values, cutoff


def k_center(tree: Tree, m: int, radius_sq: float, start: Sequence[int], pool: Pool) -> Picks:
    """The picks, as the backend protocol specifies them, of a tree over every row."""
    n, state = len(tree.points), FarthestPoints(tree, max(radius_sq, 0.0), pool)
    positions = np.flatnonzero(np.isin(tree.rows[:n], start, kind="sort"))
    candidates, outcome = gather(tree, positions, pool), np.full(len(start), np.inf)
    cutoff = (np.inf, max(start))
    rows, dist_sq, taken = [], [], 0
    # In high dimensions, each candidate is compared with all the others.
    most = n // (48 if isinstance(tree, ProjectedTree) else 8)
    codes = CodedTree.if_worthwhile(tree, m, pool)
    while True:
        picked = np.flatnonzero(outcome > 0)
        rows.append(candidates.rows[picked])
        dist_sq.append(outcome[picked])
        taken += len(picked)
        if taken >= m:  # but only picks that outrank every row that is left are among the first m
            final = _ranks_at_least(np.concatenate(dist_sq), np.concatenate(rows), cutoff)
            if (deferred := -outcome.min()) > 0:
                rank = (deferred, candidates.rows[np.flatnonzero(outcome == -deferred)].min())
                final &= _ranks_at_least(np.concatenate(dist_sq), np.concatenate(rows), rank)
            if final.sum() >= m:
                break
        pool.tick(taken, m)
        pool.put(state.min_dist_sq, positions[picked], -1.0)
        spacing_sq = float(dist_sq[-1].min())
        if not (codes and state.add_by_codes(codes, positions[picked], spacing_sq)):
            state.add(gather(candidates, picked, pool), spacing_sq)

        size = max(_MIN_CANDIDATES, min(int(taken * _GROWTH), 2 * (m - taken), most))
        positions, values, cutoff = state.candidates(size)
        if len(positions) == 0:
            break
        candidates = gather(tree, positions, pool)
        outcome = _pick(candidates.for_radius(float(values.max())), values, cutoff, pool)

    ordered = _by_rank(np.concatenate(rows).astype(np.int64), np.concatenate(dist_sq), m)
    if taken < m and radius_sq < 0:  # only copies of picks are left, and they go in row order
        copies = np.sort(tree.rows[state.min_dist_sq == 0])[: m - taken]
        return Picks(np.append(ordered.rows, copies), np.pad(ordered.min_dist_sq, (0, m - taken)))
    return ordered


def _ranks_at_least(values: np.ndarray, rows: np.ndarray, rank: Rank) -> np.ndarray:
    return (values > rank[0]) | (values == rank[0]) & (rows <= rank[1])


def _by_rank(rows: np.ndarray, values: np.ndarray, most: int) -> Picks:
    order = np.argsort(-values)
    values, rows = values[order], rows[order]
    # Sorting by two keys is many times slower, so only the ties are.
    equal_pairs = values[1:] == values[:-1]
    ties = np.flatnonzero(np.append(equal_pairs, False) | np.append(False, equal_pairs))
    rows[ties] = rows[ties[np.lexsort((rows[ties], -values[ties]))]]
    return Picks(rows[:most], values[:most])


def _pick(candidates: Tree, min_dist_sq: np.ndarray, cutoff: Rank, pool: Pool) -> np.ndarray:
    """The `outcome` of a round."""
    size, chunk_bits = len(candidates.rows), min(_CHUNK_BITS, candidates.base.bit_length() - 1)
    initial = np.full(size, -1.0)
    initial[: len(min_dist_sq)] = min_dist_sq
    state = _Round(
        initial=initial,
        node_max=candidates.by_node(initial.reshape(-1, LANES).max(axis=1), np.maximum, -1.0),
        min_dist_sq=initial.copy(),
        threat=np.full(size, cutoff[0]),
        threat_row=np.full(size, cutoff[1]),
        outcome=np.zeros(size),
        cutoff=max(cutoff[0], 5e-324),
        chunk_bits=chunk_bits,
    )
    pool.launch(_greedy, -(-candidates.n_leaves >> chunk_bits), candidates, state, grain=2)
    return state.outcome[: len(min_dist_sq)]


def _closer_low_dim(s: Queries, q: int, b: int, dist_sq: Lanes) -> int:
    return ALL ^ at_most(dist_sq, leaf_distances(s.Q, s.a, q, s.T, b))


@high_dim_of(_closer_low_dim)
def _closer(s: Queries[ProjectedTree], q: int, b: int, dist_sq: Lanes) -> int:
    """The lanes of `b` whose d² from one query that passed `screen` may be below `dist_sq`."""
    scale, factor = s.Q.scale, 1 + s.Q.sum_error
    slack = s.Q.slack[s.a * LANES + q] * factor
    # (r + s)² <= r²·(1 + k) + s²·(1 + 1/k) for any k > 0, which spares 32 square roots.
    k = 2.0**-10
    limits = dist_sq * scale * scale * (factor * factor * (1 + k)) + slack * slack * (1 + 1 / k)
    return at_most(widen(load(s.sums, q * LANES)), limits) & ~at_most(dist_sq, 0.0)


def _lower_low_dim(s: Queries, q: int, b: int, min_dist_sq: np.ndarray) -> None:
    dist_sq = leaf_distances(s.Q, s.a, q, s.T, b)
    store(min_dist_sq, b * LANES, minimum(load(min_dist_sq, b * LANES), dist_sq))


@high_dim_of(_lower_low_dim)
def _lower(s: Queries, q: int, b: int, min_dist_sq: np.ndarray) -> None:
    """Lower the `min_dist_sq` of leaf `b` to the d² from one query that passed `screen`."""
    for lane in each_lane(_closer(s, q, b, load(min_dist_sq, b * LANES))):
        position = b * LANES + lane
        min_dist_sq[position] = minimum(min_dist_sq[position], exact_distance(s, q, position))


@inline
def _leaf_best(rows: np.ndarray, values: Lanes, leaf: int) -> tuple[float, int]:
    """The largest of a leaf's `values`, and the position of lowest row that has it."""
    top = largest(values)
    ties = equal(values, top)
    best = leaf * LANES + first_lane(ties)
    for lane in each_lane(ties & ties - 1):
        position = leaf * LANES + lane
        best = position if rows[position] < rows[best] else best
    return top, best


@kernel
def _update(
    job: Job, P: Tree, leaves: int, T: Tree, distances: _Distances, floor: float, height: int
) -> None:
    """Lower any `min_dist_sq` above `floor` to the picks in `P`, by subtrees of this `height`.

    Unlike in `traversal`, the radius belongs to the node, and a thread to a subtree of targets.
    """
    min_dist_sq, node_max, best = distances.min_dist_sq, distances.node_max, distances.leaf_best
    stack, sums = scratch(np.int64, STACK), scratch(T.leaves, TILE)
    wanted, limits = scratch(np.int64, LANES), scratch(limits_of(P, 0, 0.0), LANES)
    store(wanted, 0, ALL)
    for item in items(job):
        root, compared = (T.base >> height) + item, 0
        for a in range(leaves):
            top, stack[0] = 1, root << LANES | P.members[P.base + a]
            while top and not cancelled(job):
                top -= 1
                node, lanes = stack[top] >> LANES, stack[top] & ALL
                if lanes == 0:  # a marker: both children are done
                    node_max[node] = maximum(node_max[2 * node], node_max[2 * node + 1])
                    continue
                if node_max[node] <= floor:
                    continue
                node_limits = limits_of(P, a, node_max[node])
                lanes &= at_most(box_distances(P, a, T, node), node_limits)
                if lanes == 0:
                    continue
                if node < T.base:
                    stack[top] = node << LANES
                    top = push_children(stack, top + 1, node, lanes)
                    continue
                s, b = Queries(P, a, T, limits, wanted, sums), node - T.base
                store(limits, 0, node_limits)
                compared += lane_count(lanes)
                for q in each_lane(screen(s, lanes, b)):
                    _lower(s, q, b, min_dist_sq)
                if min_dist_sq[best[b]] != node_max[node]:
                    node_max[node], best[b] = _leaf_best(T.rows, load(min_dist_sq, b * LANES), b)
        fetch_add(distances.compared, compared)


@inline
def _find_threats(s: Queries, state: _Round, nearby: np.ndarray) -> None:
    """Set the `threat` to each candidate of a leaf from the other chunks.

    `nearby` gets, for each lane, a mask of its own chunk's leaves that it may change or threaten.
    """
    C, a, stack = s.T, s.a, scratch(np.int64, STACK)
    store(s.wanted, 0, ALL)
    store(nearby, 0, 0)
    top, stack[0], safe = 1, 1 << LANES | ALL, C.members[C.base + a]
    while top:
        top -= 1
        node, lanes = stack[top] >> LANES, stack[top] & safe
        if C.members[node] == 0:
            continue
        radius_sq = maximum(state.node_max[node], state.node_max[C.base + a])
        store(s.limits, 0, limits_of(C, a, radius_sq))
        lanes &= at_most(box_distances(C, a, C, node), load(s.limits, 0))
        if lanes == 0:
            continue
        if node < C.base:
            top = push_children(stack, top, node, lanes)
            continue
        b = node - C.base
        if b >> state.chunk_bits == a >> state.chunk_bits:
            add_where(nearby, lanes, 1 << (b & 31))
            continue
        for q in each_lane(screen(s, lanes, b)):
            values, position = load(state.initial, b * LANES), a * LANES + q
            others = _closer(s, q, b, values)
            if others:
                value, other = _leaf_best(C.rows, replace(values, ~others, -1.0), b)
                if not _is_outranked(state, position, value, C.rows[other]):
                    state.threat[position], state.threat_row[position] = value, C.rows[other]
                if _is_outranked(state, position, state.initial[position], C.rows[position]):
                    safe ^= 1 << q  # or each row of a dense clump would measure all the others
    store(nearby, 0, replace(load(nearby, 0), ~safe, ALL))


@inline
def _is_outranked(state: _Round, position: int, value: float, row: int) -> bool:
    """Whether the `threat` to `position` outranks (value, row)."""
    threat = state.threat[position]
    return threat > value or (threat == value and state.threat_row[position] < row)


@kernel
def _greedy(job: Job, C: Tree, state: _Round) -> None:
    """Go through each chunk of the candidates `C` by rank, and pick those with no threat."""
    values, cutoff = state.min_dist_sq, state.cutoff
    sums, wanted = scratch(C.leaves, TILE), scratch(np.int64, LANES)
    limits, nearby = scratch(limits_of(C, 0, 0.0), LANES), scratch(np.int64, TILE)
    maxima, bests = scratch(np.float64, LANES), scratch(np.int64, LANES)  # by leaf of the chunk
    for item in items(job):
        first = a = item << state.chunk_bits
        store(maxima, 0, -1.0)
        while a >> state.chunk_bits == item and C.members[C.base + a]:
            s, slot = Queries(C, a, C, limits, wanted, sums), a & 31
            _find_threats(s, state, pointer(nearby, slot * LANES))
            maxima[slot], bests[slot] = _leaf_best(C.rows, load(values, a * LANES), a)
            a += 1
        while at_most(splat(cutoff), load(maxima, 0)):
            value = largest(load(maxima, 0))
            ties = equal(load(maxima, 0), value)
            best = bests[first_lane(ties)]
            for slot in each_lane(ties):
                best = bests[slot] if C.rows[bests[slot]] < C.rows[best] else best
            s, q = Queries(C, best >> 5, C, limits, wanted, sums), best & 31
            deferred = _is_outranked(state, best, value, C.rows[best])
            state.outcome[best], values[best] = -value if deferred else value, -1
            store(limits, 0, limits_of(C, s.a, value))
            for slot in each_lane(
                nearby[best & TILE - 1] & at_most(splat(cutoff), load(maxima, 0))
            ):
                b = first & -LANES | slot
                wanted[q] = at_most(splat(cutoff), load(values, b * LANES))
                if screen_from(s, 1 << q, b, 0):
                    if deferred:  # it may be picked later, so it threatens those near it
                        near, threats = _closer(s, q, b, splat(value)), state.threat
                        store(threats, b * LANES, replace(load(threats, b * LANES), near, np.inf))
                    else:
                        _lower(s, q, b, values)
                if values[bests[slot]] != maxima[slot]:
                    maxima[slot], bests[slot] = _leaf_best(C.rows, load(values, b * LANES), b)
