"""Runs a stage for all its queries, in launches of bounded work. See traversal.cuh.

Nearest-first traversals of limited length come first. They finish the queries whose boxes prune or
whose count stops early, which in few dimensions is nearly all. The rest meet every target: by the
product kernel if they have codes, and else by traversals of one span of leaves at a time.
Traversals also serve a radius in time, which the product kernel could not prune by.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Resources, Tick, silent
from gpu_dbscanpp._inputs.device import cupy, to_host
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._point_set import Layout, PointSet
from gpu_dbscanpp.cuda._runtime import Card, wait
from gpu_dbscanpp.cuda._stage import Stage, WorkRange
from gpu_dbscanpp.cuda._subset import Subset
from gpu_dbscanpp.cuda._sweep import BUCKET_BYTES, Sweeper
from gpu_dbscanpp.cuda._tree import Tree

_LAUNCH_WORK = 1 << 23
"""The most box tests, of about 50 instructions, for each multiprocessor in one launch, even if
nothing is pruned: 75 ms at an A100's rate. A GPU that drives a display kills a long launch."""
_WARP_WORK = 1 << 20
"""The same for one warp, which cannot keep a multiprocessor busy."""
_LAUNCH_WARPS = 144
"""With codes, traversals are so short that a launch has this many warps, or 12 waves, for each
multiprocessor."""
_TILE_PAIRS = 96
"""So many single pairs cost as much as two whole leaves: `FEW` in the CUDA source."""
_MIN_SPAN, _MAX_SPAN = 8, 256
"""Target leaves for a warp: enough to repay its start, and few enough to stay in the cache."""
_LAUNCHES_PER_WAIT = 8
"""The host waits for the device this often, so that progress is true and Ctrl-C takes effect."""
_FLOAT64_COST = 32
"""About how many times longer float64 arithmetic takes than float32, on most GPUs."""
_BUCKETS_PER_LEAF = 32
"""The queue of a sweep needs no more buckets than this for each leaf of queries."""


class Search:
    """Trees and searches over the point sets of one layout."""

    def __init__(self, layout: Layout, resources: Resources) -> None:
        self.layout, self._batch_bytes = layout, resources.batch_bytes
        self._multiprocessors = Card.of().multiprocessors
        self._launch_work = max(1, _LAUNCH_WORK * self._multiprocessors)
        self._launch_leaves = max(1, self._launch_work // layout.leaf_cost)
        self._unawaited = 0
        """Launches since the last wait that were not the first of their search."""

    def targets(self, full_set: PointSet, subset: Subset) -> PointSet:
        """The points of `subset`, which is not empty: packed if they are few, else masked."""
        if subset.size < self.layout.pack_below * full_set.size:
            return self.layout.pack(full_set, subset.ascending())
        return replace(full_set, members=subset.masks)

    def queries(self, full_set: PointSet, subset: Subset) -> PointSet:
        """The same for queries. Without codes an idle lane costs little, so masks will do."""
        if self.layout.has_codes:
            return self.targets(full_set, subset)
        return replace(full_set, members=subset.masks)

    def tree(self, targets: PointSet, keys: Array | None = None) -> Tree:
        return Tree.build(self.layout.module, targets, keys)

    def run(
        self, stage: Stage, full_set: PointSet, queries: PointSet, tree: Tree, tick: Tick = silent
    ) -> None:
        """Run `stage` for `queries`, which are of `full_set`, against all of `tree`."""
        stage, left = stage.refreshed(self.layout.module, tree), Subset.all(queries)
        for limit in self.layout.visit_limits(tree.targets.leaves):
            if not stage.sweeps and self.layout.has_codes and 5 * limit > tree.targets.leaves:
                break  # it would save less than the wait for its result costs
            searching = replace(queries, members=left.masks)
            if (unfinished := self.traverse(stage, searching, tree, limit, tick)) is None:
                return
            left = Subset(unfinished[0], to_host(unfinished[1]).item())
            if left.size == 0:
                return
        if stage.sweeps and self.layout.has_codes and not self.layout.module.timed:
            self.sweeper(stage, full_set, queries, left, tree).run(tick)
        else:
            self._by_spans(stage, replace(queries, members=left.masks), tree, tick)

    def sweeper(
        self, stage: Stage, full_set: PointSet, queries: PointSet, active: Subset, tree: Tree
    ) -> Sweeper:
        """With a queue of the size that suits these queries."""
        capacity = min(self._queue_buckets, _BUCKETS_PER_LEAF * queries.leaves)
        max_dense = max(1, self._launch_leaves // _FLOAT64_COST)
        return Sweeper(self.layout, stage, full_set, queries, active, tree, capacity, max_dense)

    def traverse(
        self, stage: Stage, queries: PointSet, tree: Tree, max_visits: int, tick: Tick = silent
    ) -> tuple[Array, Array] | None:
        """One nearest-first traversal. Returns the masks of the queries that it has not finished,
        and their number; or None if it cannot leave any."""
        leaves, nodes, leaf_cost = tree.targets.leaves, sum(tree.level_sizes), self.layout.leaf_cost
        work = WorkRange(0, 0, 0, leaves, leaves, min(max_visits, max(1, _WARP_WORK // leaf_cost)))
        cost = min(work.max_visits, nodes) * leaf_cost
        if work.max_visits >= nodes:
            self._launch(stage, queries, tree, work, cost, tick)
            return None
        if chunks := queries.projection.chunks:
            # Few visits go beyond the product of codes, so the two costs are limited apart.
            half = _LAUNCH_WORK // (2 * _LAUNCH_WARPS)
            visits, refined = half // (4 + 2 * chunks), half * _TILE_PAIRS // leaf_cost
            work = replace(
                work, max_visits=max(1, min(max_visits, visits)), max_refined=refined + 1
            )
            cost = min(max_visits * leaf_cost, 2 * half + 1)
        masks, count = cupy().zeros(queries.leaves, np.uint32), cupy().zeros(1, np.int32)
        work = replace(work, unfinished=masks, n_unfinished=count)
        self._launch(stage, queries, tree, work, cost, tick)
        return masks, count

    @cached_property
    def _queue_buckets(self) -> int:
        """One launch takes all that is in the queue, and every pair may need its exact distance."""
        fitting = _memory.batch_budget(self._batch_bytes) // (2 * BUCKET_BYTES)
        return max(1, min(fitting, self._launch_leaves))

    def _by_spans(self, stage: Stage, queries: PointSet, tree: Tree, tick: Tick) -> None:
        leaves, leaf_cost = tree.targets.leaves, self.layout.leaf_cost
        band = max(_MAX_SPAN, self._launch_leaves // queries.leaves)
        for start in range(0, leaves, band):
            size = min(band, leaves - start)
            # With few queries, short spans give enough warps to fill the device.
            span = max(_MIN_SPAN, queries.leaves * size // (16 * self._multiprocessors))
            span = min(span, _MAX_SPAN, max(1, _WARP_WORK // leaf_cost))

            def report(done: int, total: int, start: int = start) -> None:
                tick(start, leaves)

            work = WorkRange(0, 0, start, start + size, span)
            self._launch(stage, queries, tree, work, size * leaf_cost, report)

    def _launch(
        self, stage: Stage, queries: PointSet, tree: Tree, work: WorkRange, cost: int, tick: Tick
    ) -> None:
        """`work` for each leaf of `queries`, at `cost` at worst, in launches of equal size."""
        leaves, spans = queries.leaves, -(-(work.target_end - work.target_begin) // work.span)
        step = -(-leaves // max(1, round(leaves * cost / self._launch_work)))
        for begin in range(0, leaves, step):
            self._unawaited += bool(begin or work.target_begin)
            if self._unawaited == _LAUNCHES_PER_WAIT:
                wait()
                self._unawaited = 0
                tick(begin, leaves)
            batch = replace(work, query_begin=begin, query_end=min(begin + step, leaves))
            stage.launch(
                self.layout.module, (batch.query_end - begin) * spans, queries, tree, batch
            )
