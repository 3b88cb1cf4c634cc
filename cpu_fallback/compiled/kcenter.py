"""Exact greedy K-center, many picks a round and out of order.

Rows rank by (reach, then lowest row), where reach is the d² to the nearest pick. A row that is not
strictly within the reach of any row that outranks it will be picked with the reach that it has now,
and its pick changes no row that comes before it. So it may be picked at once, and sorting the picks
by rank restores the greedy order.

A round takes the best-ranked rows as candidates, in chunks that are compact in space. Each chunk
runs the greedy rule by itself, and holds back any row that one outside it might change. The threads
then update the tree against all the round's picks, skipping nodes that none can change.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.jobs import claims, halted
from cpu_fallback.compiled.measure import (
    TILE,
    closer,
    limits,
    screen,
    screen_few,
    shorten,
    touching,
)
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.records import Struct
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    add_where,
    at_most,
    equal,
    first_lane,
    largest,
    load,
    maximum,
    pointer,
    replace,
    scratch,
    splat,
    store,
)
from cpu_fallback.compiled.tree import Tree, aligned, gather
from cpu_fallback.compiled.walk import STACK, descend
from gpu_dbscanpp._algorithm.protocol import Picks

_FEWEST = 1024
"""Candidates that a round aims at, at the least."""
_GROWTH = 0.4
"""Candidates for each pick so far: more make fewer rounds, but clump so that fewer are picked."""
_CHUNK = 5
"""The height of a chunk, as a subtree of the candidates: at most 5."""
_CACHED_BYTES = 1 << 19
"""The most that a subtree's leaves take, so that all of a round's picks find them in cache."""

Rank = tuple[float, int]


@dataclass(frozen=True, eq=False)
class Ranking(Struct):
    reach: np.ndarray
    """By position: d² to the nearest pick; -1 for picks and for filler."""
    top: np.ndarray
    """By node: the largest `reach` in it."""
    holder: np.ndarray
    """By leaf: the position of lowest row that has it."""


@dataclass(frozen=True, eq=False)
class _Round(Struct):
    """The state of the candidates, by position among them."""

    before: np.ndarray
    """The reach as the round starts."""
    tops: np.ndarray
    """By node: the largest of `before`."""
    reach: np.ndarray
    """As the chunk's own picks lower it."""
    bar: np.ndarray
    bar_row: np.ndarray
    """The best rank of a row that may have this one within its reach."""
    outcome: np.ndarray
    """The reach of a pick, minus that of a row held back, else 0."""
    edge: float
    """No row but a candidate has more reach."""
    chunk: int


class Race:
    """The reach of each row of a tree, as picks come in. One at or below `floor` may be stale."""

    def __init__(self, tree: Tree, floor: float, pool: Pool) -> None:
        self.tree, self._floor, self._pool = tree, floor, pool
        self.ranking = _unreached(tree, pool)
        fitting = max(1, _CACHED_BYTES // (tree.leaves.nbytes // tree.n_leaves))
        self._height = min(fitting, max(1, tree.n_leaves // (4 * pool.threads))).bit_length() - 1
        self._density = 1.0

    def lower(self, picks: Tree, gap: float) -> None:
        """Measure against `picks`, which need not be rows of the tree and lie about `gap` apart."""
        tree, height = self.tree, self._height
        arguments = (picks.tuned(gap), picks.n_leaves, tree, self.ranking, self._floor, height)
        self._pool.launch(_update, -(-tree.n_leaves >> height), *arguments)

    def leaders(self, size: int) -> tuple[np.ndarray, np.ndarray, Rank]:
        """The ascending positions and the reach of up to `size` of the best rows above the floor.

        Then a rank above every other row's, and not above the best.
        """
        positions, reach, edge, self._density = _candidates(
            self.tree, self.ranking, self._floor, size, self._density, self._pool
        )
        return positions, reach, edge


def k_center(tree: Tree, m: int, radius_sq: float, start: int, pool: Pool) -> Picks:
    """The picks, as the backend protocol specifies them, of a tree over every row."""
    n, race = len(tree.points), Race(tree, max(radius_sq, 0.0), pool)
    positions = np.array([np.argmax(tree.rows == start)])
    candidates, outcome, edge = gather(tree, positions, pool), np.full(1, np.inf), (np.inf, start)
    rows, gaps, taken = [], [], 0
    while True:
        fresh = np.flatnonzero(outcome > 0)
        rows.append(candidates.rows[fresh])
        gaps.append(outcome[fresh])
        taken += len(fresh)
        if taken >= m:  # but only those that outrank every row that is left are sure of their place
            sure = _no_lower(np.concatenate(gaps), np.concatenate(rows), edge)
            if (held := -outcome.min()) > 0:
                rival = (held, candidates.rows[np.flatnonzero(outcome == -held)].min())
                sure &= _no_lower(np.concatenate(gaps), np.concatenate(rows), rival)
            if sure.sum() >= m:
                break
        pool.tick(taken, m)
        pool.put(race.ranking.reach, positions[fresh], -1.0)
        race.lower(gather(candidates, fresh, pool), float(gaps[-1].min()))

        size = max(_FEWEST, min(int(taken * _GROWTH), 2 * (m - taken), n // 8))
        positions, reach, edge = race.leaders(size)
        if len(positions) == 0:
            break
        candidates = gather(tree, positions, pool)
        outcome = _pick(candidates, reach, edge, pool)

    ordered = _by_rank(np.concatenate(rows).astype(np.int64), np.concatenate(gaps), m)
    if taken < m and radius_sq < 0:  # only copies of picks are left, and they go in row order
        copies = np.sort(tree.rows[race.ranking.reach == 0])[: m - taken]
        return Picks(np.append(ordered.rows, copies), np.pad(ordered.min_dist_sq, (0, m - taken)))
    return ordered


def _unreached(tree: Tree, pool: Pool) -> Ranking:
    reach = aligned(len(tree.rows), np.float64)
    pool.elementwise(lambda part: reach[part].fill(np.inf), len(reach))
    reach[len(tree.points) :] = -1
    return Ranking(reach, np.where(tree.members, np.inf, -1), np.arange(0, len(reach), LANES))


def _no_lower(reach: np.ndarray, rows: np.ndarray, rank: Rank) -> np.ndarray:
    return (reach > rank[0]) | (reach == rank[0]) & (rows <= rank[1])


def _by_rank(rows: np.ndarray, reach: np.ndarray, most: int) -> Picks:
    order = np.argsort(-reach)
    reach, rows = reach[order], rows[order]
    # Sorting by two keys is many times slower, so only the ties are.
    equal_pairs = reach[1:] == reach[:-1]
    ties = np.flatnonzero(np.append(equal_pairs, False) | np.append(False, equal_pairs))
    rows[ties] = rows[ties[np.lexsort((rows[ties], -reach[ties]))]]
    return Picks(rows[:most], reach[:most])


def _candidates(
    tree: Tree, ranking: Ranking, floor: float, size: int, density: float, pool: Pool
) -> tuple[np.ndarray, np.ndarray, Rank, float]:
    """About `size` of the best rows above `floor`, if a leaf that has any has `density` of them.

    Returns what `Race.leaders` does, and the density that was found.
    """

    def best(count: int, reach: np.ndarray, positions: Any) -> tuple[np.ndarray, Rank]:
        least = np.partition(reach, -count)[-count]
        keep, level = reach > least, np.flatnonzero(reach == least)
        rows, room = tree.rows[positions[level]], count - np.count_nonzero(keep)
        last = np.partition(rows, room - 1)[room - 1]
        keep[level[rows <= last]] = True
        return np.flatnonzero(keep), (float(least), int(last))

    # Any row that ranks as high as some leaf's best is in one of the leaves that do.
    tops, count = ranking.top[tree.base :][: tree.n_leaves], int(size / density) + 1
    leaves, edge = np.flatnonzero(tops > floor), (floor, -1)
    if len(leaves) > count:
        leaves, edge = best(count, tops, ranking.holder)
    least, found = max(edge[0], np.nextafter(floor, np.inf)), {0: (leaves[:0], tops[:0])}

    def scan(part: slice) -> None:
        reach = ranking.reach.reshape(-1, LANES).take(leaves[part], 0).ravel()
        slots = np.flatnonzero(reach >= least)
        found[part.start] = leaves[part][slots >> 5] << 5 | slots & 31, reach[slots]

    pool.run(scan, len(leaves), 2048)
    positions, reach = (np.concatenate([found[at][i] for at in sorted(found)]) for i in (0, 1))
    density = max(1.0, len(positions) / max(1, len(leaves)))
    if len(positions) > size:
        keep, trimmed = best(size, reach, positions)
        positions, reach = positions[keep], reach[keep]
        edge = max(edge, trimmed, key=lambda rank: (rank[0], -rank[1]))
    return positions, reach, edge, density


def _pick(candidates: Tree, reach: np.ndarray, edge: Rank, pool: Pool) -> np.ndarray:
    """The `outcome` of a round."""
    size, chunk = len(candidates.rows), min(_CHUNK, candidates.base.bit_length() - 1)
    before = np.full(size, -1.0)
    before[: len(reach)] = reach
    state = _Round(
        before=before,
        tops=candidates.fold(before.reshape(-1, LANES).max(axis=1), np.maximum, -1.0),
        reach=before.copy(),
        bar=np.full(size, edge[0]),
        bar_row=np.full(size, edge[1]),
        outcome=np.zeros(size),
        edge=max(edge[0], 5e-324),
        chunk=chunk,
    )
    pool.launch(_greedy, -(-candidates.n_leaves >> chunk), candidates, state, least=2)
    return state.outcome[: len(reach)]


@inline
def _leaf_best(rows: Any, values: Any, leaf: int) -> tuple[float, int]:
    """The largest of a leaf's `values`, and the position of lowest row that has it."""
    top = largest(values)
    ties = equal(values, top)
    holder = leaf * LANES + first_lane(ties)
    ties &= ties - 1
    while ties:
        position = leaf * LANES + first_lane(ties)
        ties &= ties - 1
        holder = position if rows[position] < rows[holder] else holder
    return top, holder


@kernel
def _update(job: Any, P: Any, leaves: int, T: Any, ranking: Any, floor: float, height: int) -> None:
    """Lower any reach above `floor` to the picks in `P`, by subtrees of this `height`."""
    reach, tops, holders = ranking.reach, ranking.top, ranking.holder
    stack, sums = scratch(np.int64, STACK), scratch(T.leaves, TILE)
    wanted, ceilings = scratch(np.int64, LANES), scratch(limits(P, 0, 0.0), LANES)
    store(wanted, 0, ALL)
    for item in claims(job):
        root = (T.base >> height) + item
        for a in range(leaves):
            top, stack[0] = 1, root << LANES | P.members[P.base + a]
            while top and not halted(job):
                top -= 1
                node, lanes = stack[top] >> LANES, stack[top] & ALL
                if lanes == 0:  # a marker: both children are done
                    tops[node] = maximum(tops[2 * node], tops[2 * node + 1])
                    continue
                if tops[node] <= floor:
                    continue
                ceiling = limits(P, a, tops[node])
                lanes &= touching(P, a, T, node, ceiling)
                if lanes == 0:
                    continue
                if node < T.base:
                    stack[top] = node << LANES
                    top = descend(stack, top + 1, node, lanes)
                    continue
                b = node - T.base
                store(ceilings, 0, ceiling)
                lanes = screen(P, a, lanes, T, b, wanted, ceilings, sums)
                while lanes:
                    shorten(P, a, first_lane(lanes), T, b, reach, sums)
                    lanes &= lanes - 1
                if reach[holders[b]] != tops[node]:
                    tops[node], holders[b] = _leaf_best(T.rows, load(reach, b * LANES), b)


@inline
def _look_round(C: Any, a: int, state: Any, sums: Any, inside: Any) -> None:
    """Set the bars of leaf `a` by the other chunks.

    `inside` gets, for each lane, a mask of the chunk's leaves that it may change or hold back.
    """
    stack, wanted = scratch(np.int64, STACK), scratch(np.int64, LANES)
    ceilings = scratch(limits(C, 0, 0.0), LANES)
    store(wanted, 0, ALL)
    store(inside, 0, 0)
    top, stack[0], free = 1, 1 << LANES | ALL, C.members[C.base + a]
    while top:
        top -= 1
        node, lanes = stack[top] >> LANES, stack[top] & free
        if C.members[node] == 0:
            continue
        store(ceilings, 0, limits(C, a, maximum(state.tops[node], state.tops[C.base + a])))
        lanes &= touching(C, a, C, node, load(ceilings, 0))
        if lanes == 0:
            continue
        if node < C.base:
            top = descend(stack, top, node, lanes)
            continue
        b = node - C.base
        if b >> state.chunk == a >> state.chunk:
            add_where(inside, lanes, 1 << (b & 31))
            continue
        lanes = screen_few(C, a, lanes, C, b, wanted, ceilings, sums)
        while lanes:
            q = first_lane(lanes)
            lanes &= lanes - 1
            theirs, ours = load(state.before, b * LANES), a * LANES + q
            rivals = closer(C, a, q, C, b, theirs, sums)
            if rivals:
                value, rival = _leaf_best(C.rows, replace(theirs, ~rivals, -1.0), b)
                if not _barred(state, ours, value, C.rows[rival]):
                    state.bar[ours], state.bar_row[ours] = value, C.rows[rival]
                if _barred(state, ours, state.before[ours], C.rows[ours]):
                    free ^= 1 << q  # or each row of a dense clump would meet all the others
    store(inside, 0, replace(load(inside, 0), ~free, ALL))


@inline
def _barred(state: Any, position: int, value: float, row: int) -> bool:
    bar = state.bar[position]
    return bar > value or (bar == value and state.bar_row[position] < row)


@kernel
def _greedy(job: Any, C: Any, state: Any) -> None:
    """Go through each chunk of the candidates by rank, and pick those that pass their bar."""
    reach, holders = state.reach, scratch(np.int64, LANES)
    sums, wanted = scratch(C.leaves, TILE), scratch(np.int64, LANES)
    ceilings, inside = scratch(limits(C, 0, 0.0), LANES), scratch(np.int64, TILE)
    bests = scratch(np.float64, LANES)  # like `holders`, for each leaf of the chunk
    for item in claims(job):
        first = last = item << state.chunk
        store(bests, 0, -1.0)
        while last >> state.chunk == item and C.members[C.base + last]:
            slot = last & 31
            _look_round(C, last, state, sums, pointer(inside, slot * LANES))
            bests[slot], holders[slot] = _leaf_best(C.rows, load(reach, last * LANES), last)
            last += 1
        while True:
            value = largest(load(bests, 0))
            if value < state.edge:
                break
            ties = equal(load(bests, 0), value)
            best = holders[first_lane(ties)]
            while ties:
                rival = holders[first_lane(ties)]
                ties &= ties - 1
                best = rival if C.rows[rival] < C.rows[best] else best
            held, a, q = _barred(state, best, value, C.rows[best]), best >> 5, best & 31
            state.outcome[best], reach[best] = -value if held else value, -1
            store(ceilings, 0, limits(C, a, value))
            leaves = inside[best & TILE - 1] & at_most(splat(state.edge), load(bests, 0))
            while leaves:
                slot = first_lane(leaves)
                b = first & -LANES | slot
                leaves &= leaves - 1
                wanted[q] = at_most(splat(state.edge), load(reach, b * LANES))
                if screen_few(C, a, 1 << q, C, b, wanted, ceilings, sums):
                    if held:
                        near = closer(C, a, q, C, b, splat(value), sums)
                        bars = pointer(state.bar, b * LANES)
                        store(bars, 0, replace(load(bars, 0), near, np.inf))
                    else:
                        shorten(C, a, q, C, b, reach, sums)
                if reach[holders[slot]] != bests[slot]:
                    bests[slot], holders[slot] = _leaf_best(C.rows, load(reach, b * LANES), b)
