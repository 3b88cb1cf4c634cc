"""Compares high-dimensional queries with every target, by the product kernel. See sweep.cuh.

The targets are taken in *bands* of leaves, one for each launch, and each band meets all queries. In
a symmetric sweep a band meets only the queries from its own start on, and is then done with.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Tick, silent
from gpu_dbscanpp._inputs.device import cupy, or_else, to_host, upload
from gpu_dbscanpp.cuda._arrays import concatenate, fill, gather
from gpu_dbscanpp.cuda._point_set import Layout, PointSet
from gpu_dbscanpp.cuda._runtime import LEAF, PRODUCT, THREADS, Card, Struct
from gpu_dbscanpp.cuda._stage import Stage, Sweep, WorkRange
from gpu_dbscanpp.cuda._subset import Subset
from gpu_dbscanpp.cuda._tree import Tree

TILE = THREADS // LEAF
"""The query leaves of a block."""
BUCKET_BYTES = 8 * LEAF
_WRITE_THRESHOLDS, _TAKE_SURVIVORS = 1, 2
_LAUNCH_PRODUCTS = 3 << 21
"""For each multiprocessor, the products of two leaves on one chunk of axes in one launch. At the
data sheets' rates that is 70 ms on an A100 and 130 ms on a T4."""
_WITHOUT_TENSOR_CORES = 16
"""How many times smaller a launch is on a GPU that has none."""
_BLOCKS = 48
"""The blocks wanted in a launch, for each multiprocessor. It holds two at a time."""
_MIN_SPAN, _MAX_SPAN = 64, 1024
"""Target leaves for a block: enough to repay its start, and no more than the kernel can list."""
_CACHED_CHUNKS = 2048
"""A span's codes take at most this many kB, so that they stay in a small GPU's L2 cache."""
_FIRST_BAND, _BAND_GROWTH = 32, 4
"""Where radii shrink, bands start small and grow, so that few pairs meet a loose radius."""
_MAX_REFRESHES = 256
"""The most times that a sweep writes new thresholds, unless its queue overflows."""
_PACK_BELOW = 0.7
"""Once less than this share of the queries is active, those are packed into fewer leaves."""


class TileRanges(Struct):
    ranges: Array
    size: int
    span: int
    progress: Array
    resumes: bool


class Rectangle(NamedTuple):
    """Ranges of leaves."""

    query_begin: int
    query_end: int
    target_begin: int
    target_end: int


Rectangles: TypeAlias = Sequence[Rectangle] | np.ndarray


def launch_products(card: Card) -> int:
    """The most products of two leaves, on one chunk of axes, in one launch."""
    products = _LAUNCH_PRODUCTS * card.multiprocessors
    return products if card.has_tensor_cores else products // _WITHOUT_TENSOR_CORES


def next_band(card: Card, chunks: int, query_leaves: int, target_leaves: int) -> int:
    """How many of the remaining `target_leaves` one launch compares with all `query_leaves`."""
    # Testing the sums takes about as long as one more chunk.
    band = max(TILE, launch_products(card) // ((chunks + 1) * query_leaves) // TILE * TILE)
    return target_leaves if 2 * target_leaves < 3 * band else band


def tile_ranges(card: Card, chunks: int, rectangles: Rectangles) -> tuple[TileRanges, int]:
    """The work of one launch of the product kernel, and the blocks that it takes."""
    table = np.array(rectangles, np.int64)
    tiles, lengths = -((table[:, 0] - table[:, 1]) // TILE), table[:, 3] - table[:, 2]
    span = int(tiles @ lengths) // (_BLOCKS * card.multiprocessors)
    span = min(max(span, _MIN_SPAN), _MAX_SPAN, max(_CACHED_CHUNKS // chunks, _MIN_SPAN))
    span = -(-span // TILE) * TILE
    ends = np.cumsum(tiles * -(-lengths // span))
    ranges = upload(np.column_stack([np.append(0, ends[:-1]), table]), np.int32)
    progress = cupy().empty(TILE * int(ends[-1]), np.int32)
    return TileRanges(ranges, len(table), span, progress, False), int(ends[-1])


def _allocate_queue(buckets: int) -> Array:
    """So many buckets, or else fewer: a smaller queue only fills sooner."""
    allocate = partial(cupy().empty, buckets * 2 * LEAF, np.int32)
    return allocate() if buckets == 1 else or_else(allocate, lambda: _allocate_queue(buckets // 2))


class Sweeper:
    """One sweep of a stage, for the `active` positions of `queries`, which are of `full_set`."""

    _tree: Tree
    _sweep: Sweep
    _active: Subset
    """By position of the queries. Its size may be out of date, and then too large."""
    _stale: bool
    """Whether the next launch needs new thresholds. Old ones are safe, but let more pairs pass."""

    def __init__(
        self,
        layout: Layout,
        stage: Stage,
        full_set: PointSet,
        queries: PointSet,
        active: Subset,
        tree: Tree,
        capacity: int,
        max_dense: int,
    ) -> None:
        self._layout, self._stage, self._full_set, self._card = layout, stage, full_set, Card.of()
        self._buckets, self._max_dense = _allocate_queue(capacity), max_dense
        self._start = 0
        """The first target leaf that is not swept yet."""
        active = active._replace(masks=gather(active.masks))  # the kernels clear its bits
        self._use(tree.targets if stage.symmetric else queries, active, tree)
        self._stop = tree.targets.leaves

    def run(self, tick: Tick = silent) -> None:
        symmetric, done, band = self._stage.symmetric, 0, _FIRST_BAND // _BAND_GROWTH
        buckets = leaves = 0  # taken, and swept, since the thresholds were written
        while self._start < self._stop and self._active.size:
            searching = self._stop - self._start if symmetric else self._queries.leaves
            if self._active.size + LEAF < _PACK_BELOW * LEAF * searching:
                self._pack()
                continue
            start, first = self._start, self._start * symmetric
            height, left = self._queries.leaves - first, self._stop - start
            most = next_band(self._card, self._queries.projection.chunks, height, left)
            band = min(most, band * _BAND_GROWTH) if self._stage.shrinks else most
            tick(done, done + left * (height - symmetric * left // 2))
            if self._stale:
                buckets = leaves = 0
            ranges = [Rectangle(first, self._queries.leaves, start, start + band)]
            buckets, leaves = buckets + self.compare(ranges, first), leaves + band
            # New thresholds cost a pass over the queries, which only many survivors repay.
            repays = 8 * buckets >= height and _MAX_REFRESHES * leaves >= self._stop
            self._stale = repays or (self._stage.shrinks and band < most)
            self._start, done = start + band, done + band * (height - symmetric * band // 2)

    def compare_all(self, rectangles: np.ndarray) -> None:
        """`compare` a table of small rectangles, as many to a launch as their products allow."""
        areas = (rectangles[:, 1] - rectangles[:, 0]) * (rectangles[:, 3] - rectangles[:, 2])
        most = max(1, launch_products(self._card) // (self._queries.projection.chunks + 1))
        launches = (areas.cumsum() - 1) // most
        for some in np.split(rectangles, np.flatnonzero(np.diff(launches)) + 1):
            self.compare(some, int(some[:, ::2].min()))

    def compare(self, rectangles: Rectangles, first: int = 0) -> int:
        """Take the pairs in `rectangles`, and return how many buckets the last launch filled.

        Query leaves before `first` need nothing more.
        """
        module, queries, tree = self._layout.module, self._queries, self._tree
        work, blocks = tile_ranges(self._card, queries.projection.chunks, rectangles)
        while True:
            sweep = replace(self._sweep, counts=cupy().zeros(3, np.int32))
            if self._stale:
                self._stage = self._stage.refreshed(module, tree)
                step = WorkRange(first, queries.leaves, sweep_step=_WRITE_THRESHOLDS, sweep=sweep)
                self._stage.launch(module, queries.leaves - first, queries, tree, step)
            arguments = (queries, tree, sweep, work, self._stage.node_roots)
            PRODUCT.launch("multiply_tiles", blocks * THREADS, *arguments, threads=THREADS)
            asked, active, dense = to_host(sweep.counts).tolist()
            if self._stale:
                self._active = self._active._replace(size=active)
            warps = min(asked, sweep.capacity) << sweep.symmetric
            step = WorkRange(shared=True, sweep_step=_TAKE_SURVIVORS, sweep=sweep)
            self._stage.launch(module, warps, queries, tree, step)
            self._stale = asked > sweep.capacity or dense > sweep.max_dense
            if not self._stale:
                return asked
            work = replace(work, resumes=True)

    def _use(self, queries: PointSet, active: Subset, tree: Tree) -> None:
        cp, leaves = cupy(), queries.leaves
        self._queries, self._active, self._tree, self._stale = queries, active, tree, True
        self._sweep = Sweep(
            self._stage.symmetric,
            cp.empty(leaves * LEAF, np.int32),
            cp.empty(leaves, np.float32),
            active.masks,
            cp.empty(leaves, np.int32),
            self._buckets,
            len(self._buckets) // (2 * LEAF),
            self._max_dense,
            test=self._stage.test,
        )

    def _pack(self) -> None:
        """Pack the active queries. In a symmetric sweep, the other unswept rows follow them."""
        symmetric, slots = self._stage.symmetric, self._queries.slots
        unswept = Subset(gather(self._queries.members), self._queries.size)  # its size is not used
        fill(unswept.masks[: self._start * symmetric], 0)
        others = unswept.without(self._active)
        self._active = active = unswept.without(others)
        if active.size == 0:
            return
        groups = [active, others] if symmetric else [active]
        slots = concatenate([group.ascending(slots) for group in groups])
        del self._queries, self._sweep  # before their successors take memory
        if symmetric:
            del self._tree
        queries = self._layout.pack(self._full_set, slots)
        if symmetric:
            self._tree = Tree.build(self._layout.module, queries)
            self._start, self._stop = 0, -(-active.size // LEAF)
        self._use(queries, Subset.first(active.size, queries.leaves), self._tree)
