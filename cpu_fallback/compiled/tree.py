"""The tree: its layout, and building one.

Node 1 is the root, node i has children 2i and 2i + 1, and leaf b is node `base + b`. A position
p = 32·b + lane names a row in tree order. Nodes past the last leaf exist but are empty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.compiled.jit import kernel
from cpu_fallback.compiled.ordering import BLOCK, order_blocks, order_leaves
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.simd import ALL, LANES, largest, load, pointer, smallest
from cpu_fallback.compiled.sketch import Sketcher

_BOX_COLUMNS = 24
"""Columns of a sketch that the tree is cut on and that its boxes cover."""


class Tree(NamedTuple):
    """Leaves hold the rows themselves, or with `slack` their sketches."""

    points: np.ndarray
    """(n, D), all of them, by row; read-only."""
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
    scale: float
    error: float

    @property
    def n_leaves(self) -> int:
        return len(self.rows) // LANES

    @property
    def masks(self) -> np.ndarray:
        """`members`, by leaf."""
        return self.members[self.base : self.base + self.n_leaves]

    def only(self, masks: np.ndarray) -> "Tree":
        """The same tree, with only the rows of `masks` as members."""
        return self._replace(members=self.fold(masks, np.bitwise_or, 0))

    def fold(self, by_leaf: np.ndarray, combine: np.ufunc, empty: int) -> np.ndarray:
        """A value for each node, combined from its leaves'."""
        by_node = np.full(2 * self.base, empty, np.int64)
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


def read_only(array: np.ndarray) -> np.ndarray:
    """Numba compiles apart for writable arrays, so inputs are always passed as read-only."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def build(
    points: np.ndarray, rows: np.ndarray | None, sketcher: Sketcher | None, pool: Pool
) -> Tree:
    """A tree over `rows` of `points` (None: all), or over their sketches."""
    points = read_only(points)
    size = len(points if rows is None else rows)
    row_type = np.int32 if len(points) < 2**31 - LANES else np.int64
    order = np.arange(size, dtype=row_type) if rows is None else rows.astype(row_type)
    tree = _allocate(points, size, row_type, sketcher)

    if sketcher is None:
        _arrange(tree, points, order, pool, lambda a, b: _fill_leaves(tree, a, b))
    else:
        step = max(1, (1 << 17) // (tree.width * LANES))
        keys = np.empty((size, min(tree.box_width, points.shape[1])), np.float32)

        def project(start: int, stop: int) -> None:
            keys[start:stop] = sketcher.keys(points[order[start:stop]], keys.shape[1])

        pool.run(project, size, step * LANES)
        _arrange(tree, read_only(keys), np.arange(size, dtype=row_type), pool, None)
        tree.rows[:] = order[tree.rows]
        pool.run(lambda a, b: _fill_sketches(tree, sketcher, a, b), tree.n_leaves, step)

    _box_nodes(tree.boxes, tree.diagonals, tree.box_width, tree.base, tree.n_leaves)
    masks = np.full(tree.n_leaves, ALL)
    masks[-1] >>= len(tree.rows) - size
    return tree.only(masks)


def _allocate(points: np.ndarray, size: int, row_type: type, sketcher: Sketcher | None) -> Tree:
    positions = -(-size // LANES) * LANES
    base = 1 << (positions // LANES - 1).bit_length()
    width = sketcher.width if sketcher else points.shape[1]
    box_width = min(width, _BOX_COLUMNS)
    dtype = np.float32 if sketcher else points.dtype
    return Tree(
        points=points,
        rows=aligned(positions, row_type),
        leaves=aligned(positions * width, dtype),
        width=width,
        boxes=np.empty(2 * base * box_width * 2, dtype),
        box_width=box_width,
        diagonals=np.empty(2 * base),
        members=np.empty(0, np.int64),
        base=base,
        slack=aligned(positions, np.float32) if sketcher else None,
        scale=sketcher.scale if sketcher else 1.0,
        error=sketcher.error if sketcher else 0.0,
    )


def _arrange(
    tree: Tree,
    keys: np.ndarray,
    order: np.ndarray,
    pool: Pool,
    fill: Callable[[int, int], None] | None,
) -> None:
    """Set `tree.rows`, and call `fill` on each block's leaves while its rows are in cache."""
    order = order_blocks(keys, order, pool)

    def finish(first: int, last: int) -> None:
        copy = np.empty((BLOCK, keys.shape[1]), keys.dtype)
        for start in range(first * BLOCK, last * BLOCK, BLOCK):
            block = order[start : start + BLOCK]
            order_leaves(keys, block, copy)
            tree.rows[start : start + len(block)] = block
            tree.rows[start + len(block) : start + BLOCK] = block[-1]
            if fill:
                fill(start // LANES, -(-(start + len(block)) // LANES))

    blocks = -(-len(order) // BLOCK)
    pool.run(finish, blocks, pool.share(blocks))


@kernel
def _fill_leaves(tree: Any, first: int, last: int) -> None:
    source, width = pointer(tree.points, 0), tree.width
    for leaf in range(first, last):
        rows = pointer(tree.rows, leaf * LANES)
        for column in range(width):
            out = pointer(tree.leaves, (leaf * width + column) * LANES)
            for lane in range(LANES):
                out[lane] = source[rows[lane] * width + column]
        for column in range(width):
            values = load(tree.leaves, (leaf * width + column) * LANES)
            side = pointer(tree.boxes, 2 * ((tree.base + leaf) * width + column))
            side[0], side[1] = smallest(values), largest(values)


def _fill_sketches(tree: Tree, sketcher: Sketcher, first: int, last: int) -> None:
    positions = slice(first * LANES, last * LANES)
    sketches, slack = sketcher.sketch(tree.points[tree.rows[positions]])
    assert tree.slack is not None
    tree.slack[positions] = slack
    sketches = sketches.reshape(last - first, LANES, -1)
    leaves = tree.leaves.reshape(-1, tree.width, LANES)[first:last]
    leaves[:, : sketches.shape[2]] = sketches.transpose(0, 2, 1)
    leaves[:, sketches.shape[2] :] = 0
    boxes = tree.boxes.reshape(-1, tree.box_width, 2)[tree.base + first : tree.base + last]
    boxes[..., 0] = leaves[:, : tree.box_width].min(axis=2)
    boxes[..., 1] = leaves[:, : tree.box_width].max(axis=2)


@kernel
def _box_nodes(boxes: Any, diagonals: Any, width: int, base: int, leaves: int) -> None:
    """Join the leaves' boxes upwards. Empty nodes are left unset: nothing reads them."""
    first, last, below = base, base + leaves, 0
    while first:
        for node in range(first, last):
            box = pointer(boxes, 2 * width * node)
            if first < base:
                left = pointer(boxes, 2 * width * 2 * node)
                right = pointer(boxes, 2 * width * min(2 * node + 1, below - 1))
                for low in range(0, 2 * width, 2):
                    box[low] = min(left[low], right[low])
                    box[low + 1] = max(left[low + 1], right[low + 1])
            total = 0.0
            for low in range(0, 2 * width, 2):
                side = np.float64(box[low + 1]) - box[low]
                total += side * side
            diagonals[node] = total
        first, last, below = first // 2, (last + 1) // 2, last
