"""The KD-tree: its layout in memory, and building one.

Node 1 is the root, node i has children 2i and 2i + 1, and leaf b is node `base + b`. A *position*,
32·b + lane, is a row's place in tree order. Nodes past the last leaf exist but are empty. The
*members* of a tree are those of its rows that take part in a search, such as the cores.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from cpu_fallback.compiled.jit import Kinds, R, inline, inline_either, kernel
from cpu_fallback.compiled.ordering import BLOCK, order_blocks, order_leaves
from cpu_fallback.compiled.pool import Job, Pool, items, thread_number
from cpu_fallback.compiled.projection import CHECKPOINT, Projector
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    add_square,
    largest,
    load,
    maximum,
    minimum,
    pointer,
    scratch,
    smallest,
    store,
    zeros,
)
from cpu_fallback.compiled.structs import Struct, StructType
from gpu_dbscanpp._algorithm.window import Window

_BOX_COLUMNS = 24
"""Columns of a projection that the tree is split on and that its boxes cover."""
_INT32_ROWS = 2**31 - LANES


class Times(Struct):
    """A `Window`, for one tree."""

    values: np.ndarray
    """By position."""
    lows: np.ndarray
    highs: np.ndarray
    """By node."""
    reach: float


class Tree(Struct):
    """Leaves hold the rows themselves (low-dimensional) or their projections (high-dimensional)."""

    points32: np.ndarray
    points64: np.ndarray
    """One is the caller's (n, columns) array, and one is empty: so one kernel serves both types."""
    is_float32: bool
    columns: int
    rows: np.ndarray
    """The row at each position. The last leaf is padded with repeats."""
    leaves: np.ndarray
    """Flat (leaf, column, lane), with `width` columns."""
    width: int
    boxes: np.ndarray
    """Flat (node, column, low or high), with `box_width` columns."""
    box_width: int
    diagonals: np.ndarray
    """The squared diagonal of each node's box."""
    members: np.ndarray
    """By node: for a leaf, the mask of its members; above, non-zero if there are any."""
    base: int
    is_integral: bool
    """Whether every coordinate is known to be an integer. Only checked in high dimensions."""
    times: Times
    """Or None. Kernels then do not see the field, and are compiled without the test of time."""

    @property
    def points(self) -> np.ndarray:
        return self.points32 if self.is_float32 else self.points64

    @property
    def n_leaves(self) -> int:
        return len(self.rows) // LANES

    @property
    def masks(self) -> np.ndarray:
        """`members`, by leaf."""
        return self.members[self.base : self.base + self.n_leaves]

    @property
    def layout(self) -> "Tree":
        """The same arrays as a plain `Tree`, for kernels that need not be compiled for both."""
        if type(self) is Tree:
            return self
        return Tree(*(getattr(self, field.name) for field in fields(Tree)))

    def for_radius(self, radius_sq: float, targets: int | None = None) -> "Tree":
        """This tree as queries, tuned to search within `radius_sq`, or for the nearest target."""
        return self

    def with_members(self, masks: np.ndarray) -> "Tree":
        """The same tree, with only the rows of `masks` as members."""
        return self.replace(members=self.by_node(masks, np.bitwise_or, 0))

    def by_node(self, by_leaf: np.ndarray, combine: np.ufunc, empty: float) -> np.ndarray:
        """A value for each node, combined from those of its leaves."""
        values = np.full(2 * self.base, empty)
        values[self.base : self.base + len(by_leaf)] = by_leaf
        first = self.base
        while first := first // 2:
            below = values[2 * first : 4 * first]
            combine(below[::2], below[1::2], out=values[first : 2 * first])
        return values


class ProjectedTree(Tree):
    """A tree whose leaves hold projections. `projection` explains the errors."""

    projector: Projector
    slack: np.ndarray
    """By position."""
    norms: np.ndarray
    """Flat (leaf, checkpoint, lane): half the squared length up to there, times 1 - error."""
    scale: float
    sum_error: float
    product_error: float
    """Taken off the `norms`, it makes a distance from the matrix product a lower bound."""
    product_columns: int = 0
    """With the tree's rows as queries, the columns of the first product; 0 for no products."""
    shortfall: float = 0.0
    """Times the `norms` of a pair, the most by which that lower bound is too low."""

    def for_radius(self, radius_sq: float, targets: int | None = None) -> Tree:
        columns = self.projector.product_columns(radius_sq, targets)
        shortfall = 5 * self.product_error if columns else 0.0
        return self.replace(product_columns=columns, shortfall=shortfall)


def if_tree_has(field: str) -> Callable[[Callable], Callable[[Callable[..., R]], Callable[..., R]]]:
    """A decorator: calls compile to the body that it is given, unless the tree has this `field`.

    The first argument decides: a tree, or a tuple that starts with one.
    """

    def has_field(kinds: Kinds) -> bool:
        tree = kinds[0] if isinstance(kinds[0], StructType) else kinds[0][0]
        return field in tree.field_types

    return lambda otherwise: partial(inline_either, second=otherwise, takes_first=has_field)


high_dim_of = if_tree_has("slack")


def to_masks(flags: np.ndarray) -> np.ndarray:
    """Flags by position, as masks by leaf."""
    return np.packbits(flags, bitorder="little").view("<u4")


def aligned(size: int, dtype: DTypeLike) -> np.ndarray:
    """An unset array that starts on a cache line, so that no vector load straddles two."""
    memory = np.empty(size * np.dtype(dtype).itemsize + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + len(memory) - 64].view(dtype)


def build(
    points: np.ndarray,
    rows: np.ndarray | None,
    projector: Projector | None,
    pool: Pool,
    window: Window | None = None,
) -> Tree:
    """A tree over `rows` of `points` (None: all), or over their projections.

    With a `window` it is split in time as well as in space.
    """
    points = np.require(points, requirements=["C", "A"])
    size = len(points if rows is None else rows)
    row_type = np.int32 if len(points) < _INT32_ROWS else np.int64
    order: np.ndarray = pool.arange(size, row_type) if rows is None else rows.astype(row_type)
    tree = _allocate(points, size, row_type, projector)

    is_integral = projector is not None
    if not isinstance(tree, ProjectedTree):
        _arrange(tree, _with_column(points, window.keys(), pool) if window else points, order, pool)
    else:
        step = max(1, (1 << 17) // (tree.width * LANES))
        keys = np.empty((size, tree.box_width), tree.leaves.dtype)

        def make_keys(part: slice) -> None:
            nonlocal is_integral
            block = points.take(order[part], 0)
            keys[part] = tree.projector.keys(block, tree.box_width)
            if is_integral and not np.array_equal(block, np.rint(block)):
                is_integral = False

        pool.run(make_keys, size, step * LANES)
        if window:
            keys = _with_column(keys, window.keys(tree.scale)[order], pool)
        _arrange(tree, keys, pool.arange(size, row_type), pool)
        tree.rows[:] = order[tree.rows]
        pool.run(lambda part: _project_leaves(tree, part), tree.n_leaves, step)

    _finish_nodes(tree.layout, size)
    timed = tree.replace(times=_times_of(tree, window, pool)) if window else tree
    return timed.replace(is_integral=True) if is_integral else timed


def _with_column(keys: np.ndarray, column: np.ndarray, pool: Pool) -> np.ndarray:
    wider = np.empty((len(keys), keys.shape[1] + 1), keys.dtype)

    def fill(some: slice) -> None:
        wider[some, :-1], wider[some, -1] = keys[some], column[some]

    pool.elementwise(fill, *wider.shape)
    return wider


def _times_of(tree: Tree, window: Window, pool: Pool) -> Times:
    values = pool.take(window.times, tree.rows)
    starts = np.arange(0, len(values), LANES)
    ends = [(np.minimum, np.inf), (np.maximum, -np.inf)]
    lows, highs = (tree.by_node(pick.reduceat(values, starts), pick, none) for pick, none in ends)
    return Times(values, lows, highs, float(window.reach))


def gather(tree: Tree, positions: np.ndarray, pool: Pool) -> Tree:
    """A tree over some ascending `positions`, in their order: quicker than `build`, but looser."""
    projector = tree.projector if isinstance(tree, ProjectedTree) else None
    part = _allocate(tree.points, len(positions), tree.rows.dtype.type, projector)
    grain = max(2, 256 // tree.width)
    pool.launch(_gather_leaves, part.n_leaves, part, tree, positions, grain=grain)
    if isinstance(tree, ProjectedTree) and isinstance(part, ProjectedTree):
        part.slack[:] = tree.slack[positions.take(np.arange(len(part.rows)), mode="clip")]
    _finish_nodes(part.layout, len(positions))
    return part


def _allocate(points: np.ndarray, size: int, row_type: type, projector: Projector | None) -> Tree:
    positions = -(-size // LANES) * LANES
    base = 1 << (positions // LANES - 1).bit_length()
    width = projector.width if projector else points.shape[1]
    box_width = min(width, _BOX_COLUMNS)
    dtype = projector.dtype if projector else points.dtype
    is_float32 = points.dtype == np.float32
    tree = Tree(
        points32=points if is_float32 else np.empty(0, np.float32),
        points64=np.empty(0) if is_float32 else points,
        is_float32=is_float32,
        columns=points.shape[1],
        rows=aligned(positions, row_type),
        leaves=aligned(positions * width, dtype),
        width=width,
        boxes=np.empty(2 * base * box_width * 2, dtype),
        box_width=box_width,
        diagonals=np.empty(2 * base),
        members=np.zeros(2 * base, np.int64),
        base=base,
        is_integral=False,
        times=cast(Times, None),
    )
    if projector is None:
        return tree
    return ProjectedTree(
        **vars(tree),
        projector=projector,
        slack=aligned(positions, dtype),
        norms=aligned(positions * -(-width // CHECKPOINT), dtype),
        scale=projector.scale,
        sum_error=projector.sum_error,
        product_error=projector.product_error,
    )


class _Blocks(Struct):
    keys: np.ndarray
    width: int
    """The columns that the boxes cover, and perhaps one for time."""
    order: np.ndarray
    size: int
    copies: np.ndarray
    """A buffer for one block's keys on each thread."""


def _arrange(tree: Tree, keys: np.ndarray, order: np.ndarray, pool: Pool) -> None:
    """Set the tree's rows, and its leaves' first columns and boxes, from `keys[order]`."""
    order = order_blocks(keys, order, pool)
    count = -(-len(order) // BLOCK)
    copies = np.empty((min(count, pool.threads), BLOCK, keys.shape[1]), keys.dtype)
    blocks = _Blocks(keys, keys.shape[1], order, len(order), copies)
    pool.launch(_finish_blocks, count, tree.layout, blocks, is_brief=count == 1)


@kernel
def _finish_blocks(job: Job, tree: Tree, blocks: _Blocks) -> None:
    width, local = blocks.width, scratch(blocks.order, BLOCK)
    copy = pointer(blocks.copies, thread_number(job) * BLOCK * width)
    for block in items(job):
        rows = pointer(blocks.order, block * BLOCK)
        size = minimum(BLOCK, blocks.size - block * BLOCK)
        order_leaves(blocks.keys, width, rows, size, copy, local)
        while size % LANES:
            local[size] = local[size - 1]
            size += 1
        for i in range(size):
            tree.rows[block * BLOCK + i] = rows[local[i]]
        for i in range(size // LANES):
            _fill_leaf(tree, block * (BLOCK // LANES) + i, copy, width, pointer(local, i * LANES))


@inline
def _fill_leaf(tree: Tree, leaf: int, source: np.ndarray, width: int, rows: np.ndarray) -> None:
    """Transpose 32 `rows` of the row-major `source` into a leaf's first columns, and box them."""
    for column in range(minimum(width, tree.width)):
        out = pointer(tree.leaves, (leaf * tree.width + column) * LANES)
        for lane in range(LANES):
            out[lane] = source[rows[lane] * width + column]
    _box_leaf(tree, leaf)


@inline
def _box_leaf(tree: Tree, leaf: int) -> None:
    for column in range(tree.box_width):
        values = load(tree.leaves, (leaf * tree.width + column) * LANES)
        side = pointer(tree.boxes, 2 * ((tree.base + leaf) * tree.box_width + column))
        side[0], side[1] = smallest(values), largest(values)


@inline
def leaf_norms(tree: ProjectedTree, leaf: int, columns: int) -> np.ndarray:
    """The `norms` of a leaf's first `columns`, which are a multiple of `CHECKPOINT` or all."""
    checkpoints = (tree.width - 1) // CHECKPOINT + 1
    return pointer(tree.norms, (leaf * checkpoints + (columns - 1) // CHECKPOINT) * LANES)


@high_dim_of(lambda tree, leaf: None)
def _set_norms(tree: ProjectedTree, leaf: int) -> None:
    total = zeros(tree.leaves)
    for column in range(tree.width):
        total = add_square(total, load(tree.leaves, (leaf * tree.width + column) * LANES))
        store(leaf_norms(tree, leaf, column + 1), 0, total * ((1 - tree.product_error) / 2))


@kernel
def _gather_leaves(job: Job, part: Tree, tree: Tree, positions: np.ndarray) -> None:
    for leaf in items(job):
        for lane in range(LANES):
            position = positions[minimum(leaf * LANES + lane, len(positions) - 1)]
            part.rows[leaf * LANES + lane] = tree.rows[position]
            source = pointer(tree.leaves, (position >> 5) * tree.width * LANES + (position & 31))
            for column in range(tree.width):
                part.leaves[(leaf * tree.width + column) * LANES + lane] = source[column * LANES]
        _box_leaf(part, leaf)
        _set_norms(part, leaf)


def _project_leaves(tree: ProjectedTree, part: slice) -> None:
    """Replace the keys in some leaves, and their boxes, by whole projections."""
    positions = slice(part.start * LANES, part.stop * LANES)
    rows = tree.points.take(tree.rows[positions], 0)
    projected, tree.slack[positions] = tree.projector.project(rows)
    _fill_leaves(tree, part.start, projected, np.arange(len(rows), dtype=tree.rows.dtype))


@kernel
def _fill_leaves(tree: ProjectedTree, first: int, source: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(rows) // LANES):
        _fill_leaf(tree, first + i, pointer(source, 0), tree.width, pointer(rows, i * LANES))
        _set_norms(tree, first + i)


@kernel
def _finish_nodes(tree: Tree, size: int) -> None:
    """Make the `size` rows members, and join the leaves' boxes upwards.

    The boxes of empty nodes are left unset: nothing reads them.
    """
    sides = 2 * tree.box_width
    first, last, below = tree.base, tree.base + (size + LANES - 1) // LANES, 0
    while first:
        for node in range(first, last):
            box = left = right = pointer(tree.boxes, sides * node)
            if below:
                left = pointer(tree.boxes, sides * 2 * node)
                right = pointer(tree.boxes, sides * minimum(2 * node + 1, below - 1))
            total, at = 0.0, 0
            while at < sides:
                low, high = minimum(left[at], right[at]), maximum(left[at + 1], right[at + 1])
                box[at], box[at + 1] = low, high
                total += (np.float64(high) - low) * (np.float64(high) - low)
                at += 2
            tree.diagonals[node] = total
            tree.members[node] = ALL >> maximum(0, (node - tree.base + 1) * LANES - size)
        first, last, below = first >> 1, (last + 1) >> 1, last
