"""Connected components of a tree's members, by a lock-free union-find over positions.

Levels are linked from the leaves up: the two children of a node are joined only once each is
complete inside. By then a dense node is one set, and a traversal skips it with one comparison.

A root is always hooked under the member of lower row. So sets cannot form a cycle, and whatever
the threads' timing, a set's root is its lowest member. A parent only ever changes to another
ancestor, which is why a stale read, or a plain write that loses a race, does no harm.
"""

from collections.abc import Callable

import numpy as np

from cpu_fallback.compiled.distances import (
    TILE,
    Queries,
    decide,
    limits_of,
    neighbours,
    screen_from,
)
from cpu_fallback.compiled.jit import Args, inline, kernel
from cpu_fallback.compiled.pool import Job, Pool, items
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    Lanes,
    as_int,
    atomic_load,
    atomic_store,
    compare_swap,
    each_lane,
    equal,
    first_lane,
    load,
    prefetch,
    replace,
    scratch,
    store,
    widen,
)
from cpu_fallback.compiled.structs import Struct
from cpu_fallback.compiled.traversal import Schedule, Stage, State
from cpu_fallback.compiled.tree import Tree, aligned
from cpu_fallback.compiled.window import keep_in_time

_OWN_LEAF = -1
"""The level below the first: a leaf against itself."""
_WHOLE_TREE = -2
"""In place of a level: search the whole tree."""
_STALE = -1


class _Sets(Struct):
    """The union-find. It repeats a few of the tree's fields, so its kernels serve any tree."""

    parents: np.ndarray
    """By position."""
    node_set: np.ndarray
    """By node: a position in the one set that holds all the node's members, else -1."""
    rows: np.ndarray
    members: np.ndarray
    base: int
    n_leaves: int


class Linker:
    """The connected components of one tree's members."""

    def __init__(
        self, tree: Tree, radius_sq: float, pool: Pool, start: "Linker | None" = None
    ) -> None:
        """`start` has linked some of these members, at a radius no larger."""
        self._tree, self._radius_sq, self._pool = tree.for_radius(radius_sq), radius_sq, pool
        self._schedule = Schedule.of(self._tree, tree, pool.threads)
        self._depth = tree.base.bit_length() - 1
        local = max(4, tree.n_leaves // (6 * pool.threads)).bit_length() - 1
        self._local = min(local, self._schedule.block_bits + 1, self._depth)
        """A subtree of this height is one thread's; above it, the threads share each level."""
        parents = aligned(len(tree.rows), tree.rows.dtype)
        node_set = np.full(2 * tree.base, -1, parents.dtype)
        self._sets = _Sets(parents, node_set, tree.rows, tree.members, tree.base, tree.n_leaves)
        if start is not None and start._tree.rows is tree.rows:  # else its positions are others
            added = tree.by_node(tree.masks ^ start._tree.masks, np.bitwise_or, 0) != 0
            np.copyto(parents, start._sets.parents)
            np.copyto(node_set, start._sets.node_set, where=~added)
            self._first_level = _OWN_LEAF
        else:
            pool.launch(_link_inside_leaves, tree.n_leaves, self._sets, self._tree, radius_sq)
            self._first_level = 0

    def join_by_number(self, rows: np.ndarray, numbers: np.ndarray) -> None:
        """Join the members that share a number. Takes every member's row and number."""
        by_row = np.empty(len(self._tree.points), self._tree.rows.dtype)
        self._pool.put(by_row, rows, numbers)
        anchors = np.full(int(numbers.max()) + 1, -1, by_row.dtype)
        self._each_leaf(_join_by_number, by_row, anchors)

    def link(self) -> None:
        """Join every two members that are within the radius."""
        local, first = self._local, self._first_level
        steps = (local - first - 1).bit_length()
        inside = Schedule(self._tree.n_leaves, True, local, 0, steps, first, by_level=True)
        self._search(inside, self._tree.masks, 0)
        for level in range(local, self._depth):
            self._pool.tick(level, self._depth)
            self._refresh()
            self._search(self._schedule.at_level(level), self._tree.masks, level)

    def link_through(self, others: np.ndarray) -> None:
        """Join each row of the masks `others` to the members within the radius."""
        self._refresh()
        self._search(self._schedule, others, _WHOLE_TREE)

    def labels(self) -> tuple[np.ndarray, int]:
        """By row, each member's set in the order of the roots' rows, or -1; and how many sets."""
        n = len(self._tree.points)
        is_root = np.zeros(n, bool)
        self._each_leaf(_flag_roots, is_root)
        roots = np.flatnonzero(is_root)
        labels = self._pool.full(n, -1)
        labels[roots] = np.arange(len(roots))
        self._each_leaf(_copy_root_labels, labels)
        return labels, len(roots)

    def _each_leaf(self, kernel: Callable[[Job, _Sets, *Args], None], *args: *Args) -> None:
        self._pool.launch(kernel, self._tree.n_leaves, self._sets, *args, grain=512)

    def _refresh(self) -> None:
        """Bring `node_set` up to date."""
        sets, local, launch = self._sets, self._local, self._pool.launch
        subtrees, grain = -(-sets.n_leaves >> local), max(1, 8192 >> local)
        launch(_refresh_subtrees, subtrees, sets, 0, local, grain=grain)
        launch(_refresh_subtrees, 1, sets, local, self._depth - local, is_brief=True)

    def _search(self, schedule: Schedule, queries: np.ndarray, level: int) -> None:
        stage = _Link(self._radius_sq, self._sets, queries, level)
        stage.run(schedule, self._tree, self._tree, self._pool)


@inline
def find(parents: np.ndarray, item: int) -> int:
    """The root of an item in any union-find, whose path is halved on the way."""
    item = as_int(item)
    while True:
        parent = atomic_load(parents, item)
        above = atomic_load(parents, parent)
        if above == parent:
            return parent
        atomic_store(parents, item, above)
        item = above


@inline
def _is_member(sets: _Sets, position: int) -> int:
    return sets.members[sets.base + (position >> 5)] >> (position & 31) & 1


@inline
def _union(sets: _Sets, position: int, member: int) -> None:
    """The root of `member` is a member too, and stays above any row that is not one."""
    while True:
        child, root = find(sets.parents, position), find(sets.parents, member)
        if sets.rows[child] < sets.rows[root] and _is_member(sets, child):
            child, root = root, child
        if child == root or compare_swap(sets.parents, child, child, root):
            return


@inline
def _roots(sets: _Sets, leaf: int, lanes: int) -> Lanes:
    """The root of each of `lanes`, at one `find` for each distinct parent."""
    seen = roots = load(sets.parents, leaf * LANES)
    only = as_int(sets.node_set[sets.base + leaf])
    if only >= 0 and lanes & ~sets.members[sets.base + leaf] == 0:
        return replace(roots, ALL, find(sets.parents, only))
    while lanes:
        lane = first_lane(lanes)
        parent = atomic_load(sets.parents, leaf * LANES + lane)
        alike = (equal(seen, parent) & lanes) | 1 << lane
        lanes ^= alike
        root = find(sets.parents, parent)
        roots = replace(roots, alike, root)
        for other in each_lane(alike if root != parent else 0):
            atomic_store(sets.parents, leaf * LANES + other, root)
    return roots


@kernel
def _link_inside_leaves(job: Job, sets: _Sets, T: Tree, radius_sq: float) -> None:
    """Start the sets as the components inside each leaf, found by a flood fill on bit masks."""
    limits, wanted = scratch(limits_of(T, 0, radius_sq), LANES), scratch(np.int64, LANES)
    for a in items(job):
        s, start = Queries(T, a, T, limits, wanted, scratch(T.leaves, TILE)), a * LANES
        for lane in range(LANES):
            sets.parents[start + lane] = start + lane
        members = left = T.members[T.base + a]
        store(wanted, 0, members)
        keep_in_time(s, members, a)
        store(limits, 0, limits_of(T, a, radius_sq))
        decide(s, screen_from(s, members, a, 0), a, radius_sq)  # all pass: each is near itself
        while left:
            group = front = left & -left
            left ^= group
            while front and left:
                hits = left & neighbours(s, first_lane(front), a, radius_sq)
                front = front & (front - 1) | hits
                group |= hits
                left ^= hits
            root = start + first_lane(group)
            for lane in each_lane(group & group - 1):
                root = start + lane if T.rows[start + lane] < T.rows[root] else root
            store(sets.parents, start, replace(load(sets.parents, start), group, root))
            if group == members:
                sets.node_set[T.base + a] = root


@inline
def _refresh(sets: _Sets, first: int, last: int, levels: int) -> None:
    """Bring `node_set` up to date for nodes first..last and for `levels` of their ancestors."""
    node_set = sets.node_set
    for _ in range(levels + 1):
        for node in range(first, last):
            members = sets.members[node]
            if node_set[node] >= 0 or members == 0:
                continue
            if node >= sets.base:
                roots = _roots(sets, node - sets.base, members)
                root = find(sets.parents, (node - sets.base) * LANES + first_lane(members))
                if members & ~equal(roots, root) == 0:
                    node_set[node] = root
                continue
            left = as_int(node_set[2 * node + (sets.members[2 * node] == 0)])
            right = as_int(node_set[2 * node + (sets.members[2 * node + 1] != 0)])
            if left >= 0 and right >= 0 and find(sets.parents, left) == find(sets.parents, right):
                node_set[node] = left
        first, last = first >> 1, (last + 1) >> 1


@kernel
def _refresh_subtrees(job: Job, sets: _Sets, bottom: int, height: int) -> None:
    """`_refresh` subtrees of this `height` whose lowest nodes are `bottom` levels up."""
    for item in items(job):
        first = (sets.base >> bottom) + (item << height)
        _refresh(sets, first, first + (1 << height), height)


class _Link(Stage):
    """Join the queries under each left child to the members under its sibling.

    `state.found` holds the queries' roots, or `_STALE` in lane 0 if they must be looked up again.
    """

    sets: _Sets
    queries: np.ndarray
    """Masks, by leaf."""
    level: int
    """The height of those children, or `_WHOLE_TREE`; unused if the schedule is `by_level`."""

    def start(self, s: Queries, state: State, schedule: Schedule, step: int) -> int:
        node, level = s.T.base + s.a, step if schedule.by_level else self.level
        if schedule.by_level:  # the group is a subtree, and this thread's alone
            if level >= schedule.group_bits:
                return 0
            if s.a & (1 << schedule.group_bits) - 1 == 0:
                _refresh(self.sets, node, node + (1 << schedule.group_bits), level)
        if level != _WHOLE_TREE and self.sets.node_set[node >> level + 1] >= 0:
            return 0  # nothing is left to join under the parent
        if level >= 0 and s.a >> level & 1:
            return 0
        store(s.limits, 0, limits_of(s.Q, s.a, self.radius_sq))
        state.found[0] = _STALE
        return self.queries[s.a]

    def enter(self, s: Queries, state: State, node: int, lanes: int) -> int:
        if state.found[0] == _STALE:
            store(state.found, 0, widen(_roots(self.sets, s.a, state.active[0])))
        only = as_int(self.sets.node_set[node])
        if only >= 0:
            lanes &= ~equal(load(state.found, 0), find(self.sets.parents, only))
        return lanes

    def select(self, s: Queries, state: State, b: int, lanes: int) -> int:
        members = s.T.members[s.T.base + b]
        if self.sets.node_set[s.T.base + b] < 0:
            roots = _roots(self.sets, b, members)
            for q in each_lane(lanes):
                s.wanted[q] = members & ~equal(roots, state.found[q])
        return lanes

    def visit(self, s: Queries, state: State, b: int, lanes: int) -> None:
        sets, roots, joined = self.sets, state.found, False
        parents = load(sets.parents, b * LANES)
        decide(s, lanes, b, self.radius_sq)
        while lanes:
            q = first_lane(lanes)
            lanes &= lanes - 1
            hits = neighbours(s, q, b, self.radius_sq)
            if hits and sets.node_set[s.T.base + b] >= 0:  # one edge joins the whole of both sets
                lanes &= ~equal(load(roots, 0), roots[q])
                hits &= -hits
            while hits:  # one union for all the hits that have had one parent
                target = b * LANES + first_lane(hits)
                hits &= (hits - 1) & ~equal(parents, atomic_load(sets.parents, target))
                _union(sets, roots[q], target)
                joined = True
        if joined:
            roots[0] = _STALE


@kernel
def _join_by_number(job: Job, sets: _Sets, numbers: np.ndarray, anchors: np.ndarray) -> None:
    """`anchors` gets one position for each number, to which the others are joined."""
    for leaf in items(job):
        joined = parent = -1
        for lane in each_lane(sets.members[sets.base + leaf]):
            position = leaf * LANES + lane
            number = numbers[sets.rows[position]]
            if number == joined and sets.parents[position] == parent:
                continue
            joined, parent = number, sets.parents[position]
            if atomic_load(anchors, number) >= 0 or not compare_swap(anchors, number, -1, position):
                _union(sets, position, atomic_load(anchors, number))


@kernel
def _flag_roots(job: Job, sets: _Sets, is_root: np.ndarray) -> None:
    for leaf in items(job):
        for position in range(leaf * LANES, (leaf + 1) * LANES):
            if sets.parents[position] == position and _is_member(sets, position):
                is_root[sets.rows[position]] = True


@kernel
def _copy_root_labels(job: Job, sets: _Sets, labels: np.ndarray) -> None:
    label = known = -1
    for leaf in items(job):
        ahead = LANES if leaf + 1 < sets.n_leaves else 0
        for lane in each_lane(sets.members[sets.base + leaf]):
            position = leaf * LANES + lane
            prefetch(labels, sets.rows[position + ahead])
            parent = atomic_load(sets.parents, position)
            if parent != known:
                known, label = parent, labels[sets.rows[find(sets.parents, parent)]]
            labels[sets.rows[position]] = label
