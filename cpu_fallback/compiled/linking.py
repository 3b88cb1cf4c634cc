"""Connected components of a tree's members, by a lock-free union-find over positions.

Levels are linked from the leaves up: the two children of a node are joined only once each is
complete inside. By then a dense node is one set, and a walk skips it with one comparison.

A root is always hooked under the member of lower row. So sets cannot form a cycle, and whatever
the threads' timing, a set's root is its lowest member. A parent only ever changes to another
ancestor, which is why a stale read, or a plain write that loses a race, does no harm.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.jobs import claims
from cpu_fallback.compiled.measure import TILE, limits, screen, screen_few, within
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.records import Struct
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    equal,
    first_lane,
    load,
    prefetch,
    replace,
    scratch,
    shared_read,
    shared_write,
    store,
    swap_if,
)
from cpu_fallback.compiled.tree import Tree, aligned
from cpu_fallback.compiled.walk import STACK, Tour, advance, begin, descend, visit

_OWN_LEAF = -1
"""The level below the first: a leaf against itself."""
_FROM_HOME = -2
"""In place of a level: walk the whole tree."""
_BY_STEP = -3
"""In place of a level: each step of the tour is a level, inside the group's own subtree."""


@dataclass(frozen=True, eq=False)
class Sets(Struct):
    parents: np.ndarray
    """By position."""
    sole: np.ndarray
    """By node: a position in the one set that holds all the node's members, else -1."""
    n_leaves: int
    local: int
    """A subtree of this height is one thread's; above it, the threads share each level."""


class Linker:
    """The sets of one tree's members."""

    def __init__(
        self, tree: Tree, radius_sq: float, pool: Pool, start: "Linker | None" = None
    ) -> None:
        """`start` has linked some of these members, at a bound no larger."""
        self._tree, self._radius_sq, self._pool = tree.tuned(radius_sq), radius_sq, pool
        self._tour = Tour.of(self._tree, tree, pool.threads)
        self._depth = tree.base.bit_length() - 1
        local = max(4, tree.n_leaves // (6 * pool.threads)).bit_length() - 1
        local = min(local, self._tour.block + 1, self._depth)
        self._subtrees = -(-tree.n_leaves >> local)
        parents = aligned(len(tree.rows), tree.rows.dtype)
        self._sets = Sets(parents, np.full(2 * tree.base, -1, parents.dtype), tree.n_leaves, local)
        if start is not None and start._tree.rows is tree.rows:  # else its positions are others
            added = tree.fold(tree.masks ^ start._tree.masks, np.bitwise_or, 0) != 0
            np.copyto(parents, start._sets.parents)
            np.copyto(self._sets.sole, start._sets.sole, where=~added)
            self._first_level = _OWN_LEAF
        else:
            self._each_leaf(_link_inside, radius_sq, least=1)
            self._first_level = 0

    def join_alike(self, rows: np.ndarray, numbers: np.ndarray) -> None:
        """Join the members that share a number. Takes every member's row and number."""
        by_row = np.empty(len(self._tree.points), self._tree.rows.dtype)
        self._pool.put(by_row, rows, numbers)
        anchors = np.full(int(numbers.max()) + 1, -1, by_row.dtype)
        self._each_leaf(_join_alike, by_row, anchors)

    def link(self) -> None:
        """Join every two members that are within the bound."""
        local, first = self._sets.local, self._first_level
        inside = self._tour.replace(group=local, first=first, span=(local - first - 1).bit_length())
        self._walk(inside, self._tree.masks, _BY_STEP)
        for level in range(local, self._depth):
            self._pool.tick(level, self._depth)
            self._review()
            self._walk(self._tour.at_level(level), self._tree.masks, level)

    def link_through(self, others: np.ndarray) -> None:
        """Join each row of the masks `others` to the members within the bound."""
        self._review()
        self._walk(self._tour, others, _FROM_HOME)

    def labels(self) -> tuple[np.ndarray, int]:
        """By row, each member's set in the order of the roots' rows, or -1; and how many sets."""
        n = len(self._tree.points)
        is_root = np.zeros(n, bool)
        self._each_leaf(_flag_roots, is_root)
        roots = np.flatnonzero(is_root)
        labels = self._pool.full(n, -1)
        labels[roots] = np.arange(len(roots))
        self._each_leaf(_spread_numbers, labels)
        return labels, len(roots)

    def _each_leaf(self, kernel: Any, *args: Any, least: int = 512) -> None:
        self._pool.launch(kernel, self._tree.n_leaves, self._tree, self._sets, *args, least=least)

    def _review(self) -> None:
        tree, sets, local = self._tree, self._sets, self._sets.local
        least = max(1, 8192 >> local)
        self._pool.launch(_review_subtrees, self._subtrees, tree, sets, 0, local, least=least)
        self._pool.launch(_review_subtrees, 1, tree, sets, local, self._depth - local, least=2)

    def _walk(self, tour: Tour, queries: np.ndarray, level: int) -> None:
        tour.launch(
            self._pool, _link_levels, self._tree, self._sets, queries, self._radius_sq, level
        )


@inline
def _find(parents: Any, position: int) -> int:
    while True:
        parent = shared_read(parents, position)
        above = shared_read(parents, parent)
        if above == parent:
            return parent
        shared_write(parents, position, above)
        position = above


@inline
def _is_member(T: Any, position: int) -> int:
    return T.members[T.base + (position >> 5)] >> (position & 31) & 1


@inline
def _union(T: Any, parents: Any, ours: int, theirs: int) -> None:
    """`theirs` is a member's position; so its root is one, and stays above any other row."""
    while True:
        ours, theirs = _find(parents, ours), _find(parents, theirs)
        if T.rows[ours] < T.rows[theirs] and _is_member(T, ours):
            ours, theirs = theirs, ours
        if ours == theirs or swap_if(parents, ours, ours, theirs):
            return


@inline
def _roots(parents: Any, leaf: int, lanes: int) -> Any:
    """The root of each of `lanes`, at one search for each distinct parent."""
    seen = roots = load(parents, leaf * LANES)
    while lanes:
        lane = first_lane(lanes)
        parent = shared_read(parents, leaf * LANES + lane)
        alike = (equal(seen, parent) & lanes) | 1 << lane
        lanes ^= alike
        root = _find(parents, parent)
        roots = replace(roots, alike, root)
        while alike and root != parent:
            shared_write(parents, leaf * LANES + first_lane(alike), root)
            alike &= alike - 1
    return roots


@inline
def _leaf_roots(T: Any, sets: Any, leaf: int, lanes: int) -> Any:
    sole = np.int64(sets.sole[T.base + leaf])
    if sole >= 0 and lanes & ~T.members[T.base + leaf] == 0:
        return replace(load(sets.parents, leaf * LANES), ALL, _find(sets.parents, sole))
    return _roots(sets.parents, leaf, lanes)


@kernel
def _link_inside(job: Any, T: Any, sets: Any, radius_sq: float) -> None:
    """Start the sets as the components inside each leaf, found by flooding bit masks."""
    sums, wanted = scratch(T.leaves, TILE), scratch(np.int64, LANES)
    ceilings = scratch(limits(T, 0, radius_sq), LANES)
    for a in claims(job):
        start = a * LANES
        for lane in range(LANES):
            sets.parents[start + lane] = start + lane
        members = left = T.members[T.base + a]
        store(wanted, 0, members)
        store(ceilings, 0, limits(T, a, radius_sq))
        screen_few(T, a, members, T, a, wanted, ceilings, sums)  # all pass: each reaches itself
        while left:
            group = front = left & -left
            left ^= group
            while front and left:
                hits = within(T, a, first_lane(front), T, a, left, radius_sq, sums)
                front = front & (front - 1) | hits
                group |= hits
                left ^= hits
            root, rest = start + first_lane(group), group & (group - 1)
            while rest:
                position = start + first_lane(rest)
                rest &= rest - 1
                root = position if T.rows[position] < T.rows[root] else root
            store(sets.parents, start, replace(load(sets.parents, start), group, root))
            if group == members:
                sets.sole[T.base + a] = root


@inline
def _review(T: Any, sets: Any, first: int, last: int, levels: int) -> None:
    """Bring `sole` up to date for nodes first..last and for `levels` of their ancestors."""
    parents, sole = sets.parents, sets.sole
    for _ in range(levels + 1):
        for node in range(first, last):
            members = T.members[node]
            if sole[node] >= 0 or members == 0:
                continue
            if node >= T.base:
                roots = _roots(parents, node - T.base, members)
                root = _find(parents, (node - T.base) * LANES + first_lane(members))
                if members & ~equal(roots, root) == 0:
                    sole[node] = root
                continue
            left = np.int64(sole[2 * node + (T.members[2 * node] == 0)])
            right = np.int64(sole[2 * node + (T.members[2 * node + 1] != 0)])
            if left >= 0 and right >= 0 and _find(parents, left) == _find(parents, right):
                sole[node] = left
        first, last = first >> 1, (last + 1) >> 1


@kernel
def _review_subtrees(job: Any, T: Any, sets: Any, bottom: int, height: int) -> None:
    """`_review` subtrees of this `height` whose lowest nodes are `bottom` levels up."""
    for item in claims(job):
        first = (T.base >> bottom) + (item << height)
        _review(T, sets, first, first + (1 << height), height)


@kernel
def _link_levels(
    job: Any, tour: Any, T: Any, sets: Any, queries: Any, radius_sq: float, mode: int
) -> None:
    """Join the `queries` of leaves in a left child to the members of its sibling.

    `mode` is the child's level, or stands in place of one.
    """
    parents, sole = sets.parents, sets.sole
    stack, sums = scratch(np.int64, STACK), scratch(T.leaves, TILE)
    wanted, ours = scratch(np.int64, LANES), scratch(parents, LANES)
    ceilings = scratch(limits(T, 0, radius_sq), LANES)
    for item in claims(job):
        a, step = visit(tour, item)
        level = step if mode == _BY_STEP else mode
        if mode == _BY_STEP and level >= sets.local:
            continue
        if mode == _BY_STEP and a & (1 << tour.group) - 1 == 0:
            _review(T, sets, T.base + a, T.base + a + (1 << tour.group), level)
        asking = queries[a] if a < sets.n_leaves else 0
        if asking == 0:
            continue
        if level != _FROM_HOME and sole[(T.base + a) >> (level + 1)] >= 0:
            continue  # nothing is left to join under the parent
        if level >= 0 and (a >> level) & 1:
            continue
        if mode == _BY_STEP:
            node = T.base + a if level == _OWN_LEAF else (T.base + a) >> level | 1
            top, stack[0] = 1, node << LANES | ALL
        else:
            top = begin(stack, tour, step, T, a, asking, T)
        store(ceilings, 0, limits(T, a, radius_sq))
        stale = True
        while True:
            top, node, lanes = advance(job, stack, top, T, a, asking, T, ceilings)
            if lanes == 0:
                break
            if stale:
                store(ours, 0, _leaf_roots(T, sets, a, asking))
                stale = False
            if sole[node] >= 0:
                lanes &= ~equal(load(ours, 0), _find(parents, np.int64(sole[node])))
                if lanes == 0:
                    continue
            if node < T.base:
                top = descend(stack, top, node, lanes)
                continue

            b, members = node - T.base, T.members[node]
            theirs = _leaf_roots(T, sets, b, members)
            store(wanted, 0, members)
            rest = lanes if sole[node] < 0 else 0
            while rest:
                q = first_lane(rest)
                rest &= rest - 1
                wanted[q] = members & ~equal(theirs, ours[q])
            lanes = screen(T, a, lanes, T, b, wanted, ceilings, sums)
            while lanes:
                q = first_lane(lanes)
                lanes &= lanes - 1
                hits = within(T, a, q, T, b, wanted[q], radius_sq, sums)
                if hits == 0:
                    continue
                stale = True
                if sole[node] >= 0:  # one edge does for the whole of both sets
                    lanes &= ~equal(load(ours, 0), ours[q])
                    hits &= -hits
                while hits:
                    target = b * LANES + first_lane(hits)
                    hits &= (hits - 1) & ~equal(theirs, shared_read(parents, target))
                    _union(T, parents, np.int64(ours[q]), target)


@kernel
def _join_alike(job: Any, T: Any, sets: Any, numbers: Any, anchors: Any) -> None:
    for leaf in claims(job):
        lanes = T.members[T.base + leaf]
        joined = parent = -1
        while lanes:
            position = leaf * LANES + first_lane(lanes)
            lanes &= lanes - 1
            number = numbers[T.rows[position]]
            if number == joined and sets.parents[position] == parent:
                continue
            joined, parent = number, sets.parents[position]
            if shared_read(anchors, number) >= 0 or not swap_if(anchors, number, -1, position):
                _union(T, sets.parents, position, shared_read(anchors, number))


@kernel
def _flag_roots(job: Any, T: Any, sets: Any, is_root: Any) -> None:
    for leaf in claims(job):
        for position in range(leaf * LANES, (leaf + 1) * LANES):
            if sets.parents[position] == position and _is_member(T, position):
                is_root[T.rows[position]] = True


@kernel
def _spread_numbers(job: Any, T: Any, sets: Any, numbers: Any) -> None:
    parents, number = sets.parents, numbers[0]
    known = -1
    for leaf in claims(job):
        lanes = T.members[T.base + leaf]
        ahead = LANES if leaf + 1 < sets.n_leaves else 0
        while lanes:
            position = leaf * LANES + first_lane(lanes)
            lanes &= lanes - 1
            prefetch(numbers, T.rows[position + ahead])
            parent = shared_read(parents, position)
            if parent != known:
                known, number = parent, numbers[T.rows[_find(parents, parent)]]
            numbers[T.rows[position]] = number
