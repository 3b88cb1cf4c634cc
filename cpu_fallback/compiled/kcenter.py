"""Exact greedy K-center, many picks a round.

Rows rank by (d² to the nearest pick, then lowest row). A round takes the best-ranked rows as
candidates and runs the greedy rule among them alone, for as long as its pick outranks the best
row left outside. That row can only fall, so the picks are those of the one-at-a-time rule. The
threads then update the tree against all the round's picks, skipping nodes that none can change.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.jobs import claims, halted
from cpu_fallback.compiled.measure import TILE, limits, screen, shorten, touching
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.records import Struct
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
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
from cpu_fallback.compiled.tree import Tree, aligned
from cpu_fallback.compiled.walk import STACK, descend
from gpu_dbscanpp._algorithm.protocol import Picks

_CANDIDATES = 1024
_CACHED_BYTES = 1 << 21
"""The most that a subtree's leaves take, so that all of a round's picks find them in cache."""


@dataclass(frozen=True, eq=False)
class Ranking(Struct):
    reach: np.ndarray
    """By position: d² to the nearest pick; -1 for picks and for filler."""
    top: np.ndarray
    """By node: the largest `reach` in it."""
    holder: np.ndarray
    """By node: the position of lowest row that has it."""


def k_center(tree: Tree, m: int, bound: float, start: int, pool: Pool) -> Picks:
    """The picks, as the backend protocol specifies them, of a tree over every row."""
    n = len(tree.points)
    ranking = _ranking(len(tree.rows), 2 * tree.base)
    ranking.reach[:n] = ranking.top[tree.members != 0] = np.inf
    ranking.holder[tree.base : tree.base + tree.n_leaves] = np.arange(0, len(tree.rows), LANES)
    size = min(_CANDIDATES, len(tree.rows))
    packets, standings = _loose_leaves(tree, size), _ranking(size, size // LANES)
    heap = np.empty((size * (tree.base.bit_length() + 1) + 2, 3), np.int64)
    picked = np.empty(size, np.int64)
    fitting = max(1, _CACHED_BYTES // (tree.leaves.nbytes // tree.n_leaves))
    height = min(fitting, max(1, tree.n_leaves // (4 * pool.threads))).bit_length() - 1
    subtrees = -(-tree.n_leaves >> height)

    picks, gaps = np.empty(m, np.int64), np.zeros(m)
    picked[0], gaps[0] = np.argmax(tree.rows == start), np.inf
    done, count = 0, 1
    while count:
        picks[done : done + count] = tree.rows[picked[:count]]
        done += count
        pool.tick(done, m)
        if done == m:
            break
        fresh = np.sort(picked[:count])
        ranking.reach[fresh] = -1
        _gather(tree, fresh, packets)
        pool.launch(_update, subtrees, packets, count, tree, ranking, height)
        candidates = _best_rows(tree, ranking, height, heap, picked)
        if candidates == 0:
            break
        rival = picked[candidates - 1]
        fresh = np.sort(picked[:candidates])
        _gather(tree, fresh, packets)
        standings.reach[:candidates], standings.reach[candidates:] = ranking.reach[fresh], -1
        edge = (float(ranking.reach[rival]), int(tree.rows[rival]))
        count = _greedy(
            packets, size // LANES, standings, *edge, max(bound, 0.0), gaps[done:], picked
        )
        picked[:count] = fresh[picked[:count]]

    if done < m and bound < 0:  # only copies of picks are left, and they go in row order
        picks[done:] = np.sort(tree.rows[ranking.reach == 0])[: m - done]
        return Picks(picks, gaps)
    return Picks(picks[:done].copy(), gaps[:done].copy())


def _ranking(positions: int, nodes: int) -> Ranking:
    reach = aligned(positions, np.float64)
    reach[:] = -1
    return Ranking(reach, np.full(nodes, -1.0), np.zeros(nodes, np.int64))


def _loose_leaves(tree: Tree, size: int) -> Tree:
    """Room for copies of `size` rows in leaves of their own, with no boxes above them."""
    leaves = aligned(size * tree.width, tree.leaves.dtype)
    leaves[:] = 0
    return tree.replace(
        rows=np.zeros(size, tree.rows.dtype),
        leaves=leaves,
        slack=None if tree.slack is None else np.zeros(size, tree.slack.dtype),
    )


def _gather(tree: Tree, positions: np.ndarray, packets: Tree) -> None:
    packets.rows[: len(positions)] = tree.rows[positions]
    if tree.slack is not None and packets.slack is not None:
        packets.slack[: len(positions)] = tree.slack[positions]
    _copy_columns(tree, positions, packets)


@kernel
def _copy_columns(T: Any, positions: Any, P: Any) -> None:
    for slot in range(len(positions)):
        source = (positions[slot] >> 5) * T.width * LANES + (positions[slot] & 31)
        target = (slot >> 5) * T.width * LANES + (slot & 31)
        for column in range(T.width):
            P.leaves[target + column * LANES] = T.leaves[source + column * LANES]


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


@inline
def _outranks(rows: Any, ranking: Any, ours: int, theirs: int) -> bool:
    a, b = ranking.top[ours], ranking.top[theirs]
    return a > b or (a == b and rows[ranking.holder[ours]] < rows[ranking.holder[theirs]])


@inline
def _promote(rows: Any, ranking: Any, node: int) -> None:
    winner = 2 * node + _outranks(rows, ranking, 2 * node + 1, 2 * node)
    ranking.top[node], ranking.holder[node] = ranking.top[winner], ranking.holder[winner]


@kernel
def _update(job: Any, P: Any, count: int, T: Any, ranking: Any, height: int) -> None:
    """Lower the reach in subtrees of this `height` to the `count` picks in `P`."""
    reach, tops, holders = ranking.reach, ranking.top, ranking.holder
    stack, sums = scratch(np.int64, STACK), scratch(T.leaves, TILE)
    wanted, ceilings = scratch(np.int64, LANES), scratch(limits(P, 0, 0.0), LANES)
    store(wanted, 0, ALL)
    for item in claims(job):
        root = (T.base >> height) + item
        for a in range((count + LANES - 1) // LANES):
            top, stack[0] = 1, root << LANES | ALL >> maximum(0, (a + 1) * LANES - count)
            while top and not halted(job):
                top -= 1
                node, lanes = stack[top] >> LANES, stack[top] & ALL
                if lanes == 0:  # a marker: both children are done
                    _promote(T.rows, ranking, node)
                    continue
                if tops[node] <= 0:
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
                if reach[holders[node]] != tops[node]:
                    tops[node], holders[node] = _leaf_best(T.rows, load(reach, b * LANES), b)


@inline
def _above(heap: Any, slot: int, key: int, row: int) -> bool:
    return heap[3 * slot] > key or (heap[3 * slot] == key and heap[3 * slot + 1] < row)


@inline
def _move(heap: Any, source: int, slot: int) -> None:
    heap[3 * slot], heap[3 * slot + 1], heap[3 * slot + 2] = (
        heap[3 * source],
        heap[3 * source + 1],
        heap[3 * source + 2],
    )


@inline
def _place(heap: Any, slot: int, key: int, row: int, item: int) -> None:
    """Put an entry in the hole at `slot`, or as far above it as it belongs."""
    while slot > 1 and not _above(heap, slot >> 1, key, row):
        _move(heap, slot >> 1, slot)
        slot >>= 1
    heap[3 * slot], heap[3 * slot + 1], heap[3 * slot + 2] = key, row, item


@inline
def _key(value: float) -> Any:
    """Positive floats order as their bits do."""
    return np.float64(value).view(np.int64)


@kernel
def _best_rows(T: Any, ranking: Any, height: int, room: Any, out: Any) -> int:
    """Fill `out` with the positions of the best-ranked rows, best first. Returns how many.

    A heap entry is (reach, row, node << 32 | lanes of a leaf that are already out).
    """
    reach, tops, holders = ranking.reach, ranking.top, ranking.holder
    for node in range((T.base >> height) - 1, 0, -1):
        _promote(T.rows, ranking, node)
    heap = pointer(room, 0)
    _place(heap, 1, _key(tops[1]), np.int64(T.rows[holders[1]]), 1 << LANES)
    size, count = int(tops[1] > 0), 0
    while size and count < len(out):
        node, gone = heap[5] >> LANES, heap[5] & ALL
        hole = 1
        while 2 * hole < size:
            child = 2 * hole
            child += child + 1 < size and _above(
                heap, child + 1, heap[3 * child], heap[3 * child + 1]
            )
            _move(heap, child, hole)
            hole = child
        _place(heap, hole, heap[3 * size], heap[3 * size + 1], heap[3 * size + 2])
        size -= 1

        while node < T.base:
            node = 2 * node + _outranks(T.rows, ranking, 2 * node + 1, 2 * node)
            if tops[node ^ 1] > 0:
                size += 1
                row = np.int64(T.rows[holders[node ^ 1]])
                _place(heap, size, _key(tops[node ^ 1]), row, (node ^ 1) << LANES)
        leaf = node - T.base
        values = replace(load(reach, leaf * LANES), gone, -1.0)
        out[count] = _leaf_best(T.rows, values, leaf)[1]
        gone |= 1 << (out[count] & 31)
        count += 1
        value, position = _leaf_best(T.rows, replace(values, gone, -1.0), leaf)
        if value > 0:
            size += 1
            _place(heap, size, _key(value), np.int64(T.rows[position]), node << LANES | gone)
    return count


@kernel
def _greedy(
    C: Any,
    leaves: int,
    standings: Any,
    edge: float,
    edge_row: int,
    bound: float,
    gaps: Any,
    out: Any,
) -> int:
    """Pick among the candidates `C` while the pick ranks no lower than (edge, edge_row)."""
    reach, tops, holders = standings.reach, standings.top, standings.holder
    sums, wanted = scratch(C.leaves, TILE), scratch(np.int64, LANES)
    ceilings = scratch(limits(C, 0, 0.0), LANES)
    for b in range(leaves):
        tops[b], holders[b] = _leaf_best(C.rows, load(reach, b * LANES), b)
    count = 0
    while count < len(gaps):
        best = 0
        for b in range(1, leaves):
            if tops[b] >= tops[best] and _outranks(C.rows, standings, b, best):
                best = b
        value, pick = tops[best], holders[best]
        if value <= bound or value < edge or (value == edge and C.rows[pick] > edge_row):
            break
        out[count], gaps[count] = pick, value
        count += 1
        reach[pick] = -1
        a, q = pick >> 5, pick & 31
        for b in range(leaves):
            if tops[b] < edge:  # none of these can be picked in this round
                continue
            wanted[q] = at_most(splat(edge), load(reach, b * LANES))
            store(ceilings, 0, limits(C, a, tops[b]))
            if screen(C, a, 1 << q, C, b, wanted, ceilings, sums):
                shorten(C, a, q, C, b, reach, sums)
            if reach[holders[b]] != tops[b]:
                tops[b], holders[b] = _leaf_best(C.rows, load(reach, b * LANES), b)
    return count
