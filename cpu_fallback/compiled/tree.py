"""The tree: its layout, and building one.

Node 1 is the root, node i has children 2i and 2i + 1, and leaf b is node `base + b`. A position
p = 32·b + lane names a row in tree order. Nodes past the last leaf exist but are empty.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.jobs import claims
from cpu_fallback.compiled.measure import copy_slack, lay_norms
from cpu_fallback.compiled.ordering import BLOCK, order_blocks, order_leaves
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.records import Struct
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    fetch_add,
    largest,
    load,
    maximum,
    minimum,
    pointer,
    scratch,
    smallest,
)
from cpu_fallback.compiled.sketch import STAGE, Sketcher

_BOX_COLUMNS = 24
"""Columns of a sketch that the tree is cut on and that its boxes cover."""
_INT32_ROWS = 2**31 - LANES


@dataclass(frozen=True, eq=False)
class Tree(Struct):
    """Leaves hold the rows themselves, or with `slack` their sketches."""

    points: np.ndarray
    """(n, D), all of them, by row."""
    columns: int
    rows: np.ndarray
    """The row at each position. The last leaf is filled up with repeats."""
    leaves: np.ndarray
    """Flat (leaf, column, lane)."""
    width: int
    boxes: np.ndarray
    """Flat (node, column, low or high)."""
    box_width: int
    diagonals: np.ndarray
    """The squared diagonal of each node's box."""
    members: np.ndarray
    """By node: the mask of a leaf's rows that count as targets; above, non-zero if any does."""
    base: int
    slack: np.ndarray | None
    """By position; see `sketch`."""
    norms: np.ndarray | None
    """Flat (leaf, stage, lane): half the squared length up to a stage's end, times 1 - `shrink`."""
    sketcher: Sketcher | None
    scale: float
    error: float
    shrink: float
    """The error of a product. Taken off the norms, it makes the product a lower bound."""
    depth: int = 0
    """With the tree's rows as queries, the columns of the first product; 0 for no products."""
    doubt: float = 0.0
    """Times the `norms` of a pair, how far such a lower bound can fall short."""

    @property
    def n_leaves(self) -> int:
        return len(self.rows) // LANES

    @property
    def masks(self) -> np.ndarray:
        """`members`, by leaf."""
        return self.members[self.base : self.base + self.n_leaves]

    def tuned(self, radius_sq: float, targets: int | None = None) -> "Tree":
        """This tree, set to search within `radius_sq`, or for the nearest of `targets`."""
        depth = self.sketcher.depth(radius_sq, targets) if self.sketcher else 0
        return self.replace(depth=depth, doubt=5 * self.shrink) if depth else self

    def only(self, masks: np.ndarray) -> "Tree":
        """The same tree, with only the rows of `masks` as members."""
        return self.replace(members=self.fold(masks, np.bitwise_or, 0))

    def fold(self, by_leaf: np.ndarray, combine: np.ufunc, empty: float) -> np.ndarray:
        """A value for each node, combined from its leaves'."""
        by_node = np.full(2 * self.base, empty)
        by_node[self.base : self.base + len(by_leaf)] = by_leaf
        first = self.base
        while first := first // 2:
            below = by_node[2 * first : 4 * first]
            combine(below[::2], below[1::2], out=by_node[first : 2 * first])
        return by_node


def aligned(size: int, dtype: Any) -> np.ndarray:
    """An unset array that starts on a cache line, so that no vector load straddles two."""
    memory = np.empty(size * np.dtype(dtype).itemsize + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + len(memory) - 64].view(dtype)


def build(
    points: np.ndarray, rows: np.ndarray | None, sketcher: Sketcher | None, pool: Pool
) -> Tree:
    """A tree over `rows` of `points` (None: all), or over their sketches."""
    points = np.require(points, requirements=["C", "A"])
    size = len(points if rows is None else rows)
    row_type = np.int32 if len(points) < _INT32_ROWS else np.int64
    order: np.ndarray = pool.arange(size, row_type) if rows is None else rows.astype(row_type)
    tree = _allocate(points, size, row_type, sketcher)

    if sketcher is None:
        _arrange(tree, points, order, pool)
    else:
        step = max(1, (1 << 17) // (tree.width * LANES))
        keys = np.empty((size, tree.box_width), sketcher.dtype)

        def project(part: slice) -> None:
            keys[part] = sketcher.keys(points.take(order[part], 0), tree.box_width)

        pool.run(project, size, step * LANES)
        _arrange(tree, keys, pool.arange(size, row_type), pool)
        tree.rows[:] = order[tree.rows]
        pool.run(lambda part: _fill_sketches(tree, sketcher, part), tree.n_leaves, step)

    _finish_nodes(tree, size)
    return tree


def gather(tree: Tree, positions: np.ndarray, pool: Pool) -> Tree:
    """A tree over some ascending `positions`, in their order: quicker than `build`, but looser."""
    part = _allocate(tree.points, len(positions), tree.rows.dtype.type, tree.sketcher)
    least = max(2, 256 // tree.width)
    pool.launch(_gather_leaves, part.n_leaves, part, tree, positions, least=least)
    _finish_nodes(part, len(positions))
    return part


def _allocate(points: np.ndarray, size: int, row_type: type, sketcher: Sketcher | None) -> Tree:
    positions = -(-size // LANES) * LANES
    base = 1 << (positions // LANES - 1).bit_length()
    width = sketcher.width if sketcher else points.shape[1]
    box_width = min(width, _BOX_COLUMNS)
    dtype = sketcher.dtype if sketcher else points.dtype
    return Tree(
        points=points,
        columns=points.shape[1],
        rows=aligned(positions, row_type),
        leaves=aligned(positions * width, dtype),
        width=width,
        boxes=np.empty(2 * base * box_width * 2, dtype),
        box_width=box_width,
        diagonals=np.empty(2 * base),
        members=np.zeros(2 * base, np.int64),
        base=base,
        slack=aligned(positions, dtype) if sketcher else None,
        norms=aligned(positions * -(-width // STAGE), dtype) if sketcher else None,
        sketcher=sketcher,
        shrink=sketcher.product_error if sketcher else 0.0,
        scale=sketcher.scale if sketcher else 1.0,
        error=sketcher.error if sketcher else 0.0,
    )


@dataclass(frozen=True, eq=False)
class _Blocks(Struct):
    keys: np.ndarray
    order: np.ndarray
    size: int
    copies: np.ndarray
    """Room for one block's keys on each thread."""
    copies_taken: np.ndarray


def _arrange(tree: Tree, keys: np.ndarray, order: np.ndarray, pool: Pool) -> None:
    """Set the tree's rows, and its leaves' first columns and boxes, from `keys[order]`."""
    order = order_blocks(keys, order, pool)
    count = -(-len(order) // BLOCK)
    copies = np.empty((min(count, pool.threads), BLOCK, tree.box_width), keys.dtype)
    blocks = _Blocks(keys, order, len(order), copies, np.zeros(1, np.int64))
    pool.launch(_finish_blocks, count, tree, blocks)


@kernel
def _finish_blocks(job: Any, tree: Any, blocks: Any) -> None:
    width, local = tree.box_width, scratch(blocks.order, BLOCK)
    near = pointer(blocks.copies, fetch_add(blocks.copies_taken, 1) * BLOCK * width)
    for block in claims(job):
        rows, size = (
            pointer(blocks.order, block * BLOCK),
            minimum(BLOCK, blocks.size - block * BLOCK),
        )
        order_leaves(blocks.keys, width, rows, size, near, local)
        while size % LANES:
            local[size] = local[size - 1]
            size += 1
        for i in range(size):
            tree.rows[block * BLOCK + i] = rows[local[i]]
        for i in range(size // LANES):
            _lay_leaf(tree, block * (BLOCK // LANES) + i, near, width, pointer(local, i * LANES))


@inline
def _lay_leaf(tree: Any, leaf: int, source: Any, width: int, rows: Any) -> None:
    """Turn 32 `rows` of the row-major `source` into a leaf's first columns, and box them."""
    for column in range(width):
        out = pointer(tree.leaves, (leaf * tree.width + column) * LANES)
        for lane in range(LANES):
            out[lane] = source[rows[lane] * width + column]
    _box_leaf(tree, leaf)


@inline
def _box_leaf(tree: Any, leaf: int) -> None:
    for column in range(tree.box_width):
        values = load(tree.leaves, (leaf * tree.width + column) * LANES)
        side = pointer(tree.boxes, 2 * ((tree.base + leaf) * tree.box_width + column))
        side[0], side[1] = smallest(values), largest(values)


@kernel
def _gather_leaves(job: Any, part: Any, tree: Any, positions: Any) -> None:
    for leaf in claims(job):
        for lane in range(LANES):
            position = positions[minimum(leaf * LANES + lane, len(positions) - 1)]
            part.rows[leaf * LANES + lane] = tree.rows[position]
            copy_slack(part, leaf * LANES + lane, tree, position)
            source = pointer(tree.leaves, (position >> 5) * tree.width * LANES + (position & 31))
            for column in range(tree.width):
                part.leaves[(leaf * tree.width + column) * LANES + lane] = source[column * LANES]
        _box_leaf(part, leaf)
        lay_norms(part, leaf)


def _fill_sketches(tree: Tree, sketcher: Sketcher, part: slice) -> None:
    """Replace the keys in some leaves, and their boxes, by whole sketches."""
    positions = slice(part.start * LANES, part.stop * LANES)
    assert tree.slack is not None
    sketches, tree.slack[positions] = sketcher.sketch(tree.points.take(tree.rows[positions], 0))
    _lay_sketches(tree, part.start, sketches, np.arange(len(sketches), dtype=tree.rows.dtype))


@kernel
def _lay_sketches(tree: Any, first: int, sketches: Any, rows: Any) -> None:
    for i in range(len(rows) // LANES):
        _lay_leaf(tree, first + i, pointer(sketches, 0), tree.width, pointer(rows, i * LANES))
        lay_norms(tree, first + i)


@kernel
def _finish_nodes(tree: Any, size: int) -> None:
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
