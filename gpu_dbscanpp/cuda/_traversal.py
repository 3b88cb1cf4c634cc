"""Runs a stage for all its queries, in launches of bounded work. See traversal.cuh.

A nearest-first traversal of limited length comes first. It finishes the queries whose boxes prune
or whose count stops early, which in few dimensions is nearly all. If the rest have codes, they meet
every target in the product kernel. Otherwise each unfinished warp leaves a checkpoint, and further
launches go on from the list of those. So does a search with a radius in time, which the product
kernel could not prune by.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Resources, Tick, silent
from gpu_dbscanpp._inputs.device import cupy, to_host
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._point_set import Layout, PointSet
from gpu_dbscanpp.cuda._runtime import LEAF, Card, wait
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
"""The warps wanted in a launch, for each multiprocessor: about 10 waves."""
_RESUMED_VISITS = 1 << 11
"""The most nodes that a warp visits from one checkpoint to the next."""
_CHECKPOINT_WORDS = 15
"""The size of `Checkpoint` in the CUDA source."""
_TILE_PAIRS = 96
"""So many single pairs cost as much as two whole leaves: `FEW` in the CUDA source."""
_LAUNCHES_PER_WAIT = 8
"""The host waits for the device this often, so that progress is true and Ctrl-C takes effect."""
_FLOAT64_COST = 32
"""About how many times longer float64 arithmetic takes than float32, on most GPUs."""
_BUCKETS_PER_LEAF = 32
"""The queue of a sweep needs no more buckets than this for each leaf of queries."""


class StageRunner:
    """Trees and searches over the point sets of one layout."""

    def __init__(self, layout: Layout, resources: Resources) -> None:
        self.layout, self.resources = layout, resources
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
        limits = self.layout.visit_limits(tree.targets.leaves)
        if not (stage.sweeps and self.layout.has_codes) or self.layout.module.timed:
            # In a small tree, a short first round saves less than the wait for it costs.
            is_small = tree.targets.leaves < 5 * limits[0]
            first = max(limits[0], _RESUMED_VISITS) if is_small else limits[0]
            self._traverse_to_end(stage, queries, tree, first, tick)
            return
        for limit in limits:
            searching = replace(queries, members=left.masks)
            if (unfinished := self.traverse(stage, searching, tree, limit, tick)) is None:
                return
            left = Subset(unfinished[0], to_host(unfinished[1]).item())
            if left.size == 0:
                return
        self.sweeper(stage, full_set, queries, left, tree).run(tick)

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
        work, cost = self._limited(queries, tree, max_visits)
        if work.n_unfinished is not None:
            work = replace(work, unfinished=cupy().zeros(queries.leaves, np.uint32))
        self._launch(stage, queries, tree, replace(work, end=queries.leaves), cost, tick)
        return None if work.n_unfinished is None else (work.unfinished, work.n_unfinished)

    @cached_property
    def _queue_buckets(self) -> int:
        """One launch takes all that is in the queue, and every pair may need its exact distance."""
        fitting = _memory.batch_budget(self.resources.batch_bytes) // (2 * BUCKET_BYTES)
        return max(1, min(fitting, self._launch_leaves))

    def _traverse_to_end(
        self, stage: Stage, queries: PointSet, tree: Tree, max_visits: int, tick: Tick
    ) -> None:
        """Rounds of traversals, each from the checkpoints of the round before."""
        tasks, parts, shared, resumed, visited = queries.leaves, 1, False, None, 0
        leaves, nodes, report = queries.leaves, sum(tree.level_sizes), tick
        while tasks:
            work, cost = self._limited(queries, tree, max_visits)
            work = replace(work, end=tasks, resumed=resumed, parts=parts, shared=shared)
            if work.n_unfinished is None:
                self._launch(stage, queries, tree, work, cost, report)
                return
            resumed = cupy().empty(tasks * parts * _CHECKPOINT_WORDS, np.int32)
            self._launch(stage, queries, tree, replace(work, checkpoints=resumed), cost, report)
            if tasks := to_host(work.n_unfinished).item():
                visited = min(nodes, visited + work.max_visits)
                tick(max(leaves - tasks, leaves * visited // nodes), leaves)
                # Few checkpoints are divided among several warps each, to fill the device.
                wanted = min(LEAF, _LAUNCH_WARPS * self._multiprocessors // tasks)
                parts = 1 << max(0, wanted.bit_length() - 1)
                shared, max_visits, report = shared or parts > 1, _RESUMED_VISITS, silent

    def _limited(self, queries: PointSet, tree: Tree, max_visits: int) -> tuple[WorkRange, int]:
        """The limits of one warp, and its cost at worst. Unless it is sure to finish within them,
        the work has a counter `n_unfinished`."""
        nodes, leaf_cost = sum(tree.level_sizes), self.layout.leaf_cost
        visits = min(max_visits, max(1, _WARP_WORK // leaf_cost))
        if visits >= nodes:
            return WorkRange(max_visits=visits), nodes * leaf_cost
        work = WorkRange(max_visits=visits, n_unfinished=cupy().zeros(1, np.int32))
        if not (chunks := queries.projection.chunks):
            return work, visits * leaf_cost
        # Few visits go beyond the product of codes, so the two costs are limited apart.
        half = _LAUNCH_WORK // (2 * _LAUNCH_WARPS)
        visits, refined = half // (4 + 2 * chunks), half * _TILE_PAIRS // leaf_cost
        work = replace(work, max_visits=max(1, min(max_visits, visits)), max_refined=refined + 1)
        return work, min(max_visits * leaf_cost, 2 * half + 1)

    def _launch(
        self, stage: Stage, queries: PointSet, tree: Tree, work: WorkRange, cost: int, tick: Tick
    ) -> None:
        """All of `work`, at `cost` for a warp at worst, in launches of equal size."""
        tasks = work.end
        step = -(-tasks // max(1, round(tasks * work.parts * cost / self._launch_work)))
        for begin in range(0, tasks, step):
            self._unawaited += bool(begin)
            if self._unawaited == _LAUNCHES_PER_WAIT:
                wait()
                self._unawaited = 0
                tick(begin, tasks)
            batch = replace(work, begin=begin, end=min(begin + step, tasks))
            stage.launch(self.layout.module, (batch.end - begin) * work.parts, queries, tree, batch)
