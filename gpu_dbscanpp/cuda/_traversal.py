"""Builds trees, and splits a traversal into launches of bounded work. See traversal.cuh."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Tick
from gpu_dbscanpp._inputs.device import cupy, to_host
from gpu_dbscanpp.cuda._point_set import Layout, PointSet
from gpu_dbscanpp.cuda._runtime import LEAF, THREADS, Struct, wait
from gpu_dbscanpp.cuda._subset import Subset

_LAUNCH_WORK = 1 << 22
"""The most box tests, of about 50 instructions, for each multiprocessor in one launch, even if
nothing is pruned: a GPU that drives a display kills a long launch."""
_WARP_WORK = 1 << 20
"""The same for one warp, which cannot keep a multiprocessor busy."""
_MIN_SPAN, _MAX_SPAN = 8, 256
"""Target leaves for a warp: enough to repay its start, and few enough to stay in the cache."""


@dataclass(frozen=True, eq=False)
class Tree(Struct):
    targets: PointSet
    keys: Array
    min_key: Array
    boxes: Array
    exact_boxes: Array | None
    top_level: int


@dataclass(frozen=True, eq=False)
class WorkRange(Struct):
    query_begin: int
    query_end: int
    target_begin: int
    target_end: int
    span: int
    max_visits: int = 0
    unfinished: Array | None = None
    n_unfinished: Array | None = None


class Search:
    """Trees and traversals over the point sets of one layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        multiprocessors = cupy().cuda.Device().attributes["MultiProcessorCount"]
        self._warps = 16 * multiprocessors
        self._launch_leaves = max(1, _LAUNCH_WORK * multiprocessors // layout.leaf_cost)
        self._warp_leaves = max(1, _WARP_WORK // layout.leaf_cost)

    def targets(self, full_set: PointSet, subset: Subset) -> PointSet:
        """The points of `subset`, which is not empty: packed if they are few, else masked."""
        if subset.size < self.layout.pack_below * full_set.size:
            return self.layout.pack(full_set, subset.ascending())
        return replace(full_set, members=subset.masks)

    def queries(self, full_set: PointSet, subset: Subset) -> PointSet:
        """The same for queries. Without codes an idle lane costs little, so masks will do."""
        if full_set.projection.chunks:
            return self.targets(full_set, subset)
        return replace(full_set, members=subset.masks)

    def tree(self, targets: PointSet, keys: Array | None = None) -> Tree:
        """The tree over the members of `targets`. `keys`, by slot, are their rows unless given."""
        cp, groups = cupy(), -(-targets.leaves // LEAF)
        top_level = max(0, ((targets.leaves - 1).bit_length() - 1) // 5)
        nodes = LEAF * (groups + (groups >> 4) + 2 * top_level + 1)
        rounded = targets.scaling.centre is not None and not targets.projection.chunks
        tree = Tree(
            targets,
            targets.rows if keys is None else keys,
            cp.empty(nodes, np.int32),
            cp.empty(2 * nodes * self.layout.module.dims, np.float32),
            cp.empty(2 * nodes * targets.points.width, np.float64) if rounded else None,
            top_level,
        )
        self.bottom_up("fit_nodes", tree)
        return tree

    def bottom_up(self, kernel: str, tree: Tree, *args: object) -> None:
        """Run a kernel with a warp for each node, one level at a time from the leaves."""
        for level in range(tree.top_level + 1):
            groups = ((tree.targets.leaves - 1) >> 5 * level + 5) + 1
            self.layout.module.launch(kernel, groups * LEAF * LEAF, tree, level, *args)

    def traverse(
        self,
        kernel: str,
        full_set: PointSet,
        queries: PointSet,
        tree: Tree,
        *args: object,
        tick: Tick | None = None,
        still_needed: Callable[[Subset], Subset] | None = None,
    ) -> None:
        """Run a stage's kernel for `queries`, a subset of `full_set`, against all of `tree`.

        Nearest-first traversals of limited length finish most queries, where boxes prune or
        counting stops early. The rest sweep all leaves in order; between the launches of that
        sweep, `still_needed` may drop some of them.
        """

        def launch(work: WorkRange, leaves_per_query: int, tick: Tick | None) -> None:
            spans = -(-(work.target_end - work.target_begin) // work.span)
            step, module = max(1, self._launch_leaves // leaves_per_query), self.layout.module
            for begin in range(0, queries.leaves, step):
                _report(tick, begin, queries.leaves)
                batch = replace(
                    work, query_begin=begin, query_end=min(begin + step, queries.leaves)
                )
                size = (batch.query_end - begin) * spans * LEAF
                module.launch(kernel, size, queries, tree, batch, *args, threads=THREADS)

        cp, leaves, nodes, left = cupy(), tree.targets.leaves, len(tree.min_key), None
        for limit in self.layout.visit_limits(leaves):
            work = WorkRange(0, 0, 0, leaves, leaves, min(limit, self._warp_leaves))
            if work.max_visits >= nodes:
                return launch(work, nodes, tick)
            masks, count = cp.zeros(full_set.leaves, np.uint32), cp.zeros(1, np.int32)
            launch(replace(work, unfinished=masks, n_unfinished=count), work.max_visits, tick)
            left = Subset(masks, to_host(count).item())
            if left.size == 0:
                return
            queries = self.queries(full_set, left)

        start = 0
        while start < leaves:
            _report(tick, start, leaves)
            stop = min(leaves, start + max(_MAX_SPAN, self._launch_leaves // queries.leaves))
            # With few queries, short spans give enough warps to fill the device.
            span = max(_MIN_SPAN, queries.leaves * (stop - start) // self._warps)
            span = min(span, _MAX_SPAN, self._warp_leaves)
            launch(WorkRange(0, 0, start, stop, span), stop - start, None)
            start = stop
            if still_needed and left and start < leaves:
                fewer = still_needed(left)
                if fewer.size == 0:
                    return
                if fewer.size < self.layout.pack_below * left.size:
                    left, queries = fewer, self.queries(full_set, fewer)


def _report(tick: Tick | None, done: int, total: int) -> None:
    """Between launches, wait for the device, so that progress is true and Ctrl-C takes effect."""
    if tick is not None and done > 0:
        wait()
        tick(done, total)
