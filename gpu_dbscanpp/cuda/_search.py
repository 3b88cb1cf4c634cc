"""Taking queries through a tree in launches of bounded work: the host side of walk.cuh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Tick
from gpu_dbscanpp._inputs.device import cupy, to_host
from gpu_dbscanpp.cuda._cloud import Cloud, Layout, pack
from gpu_dbscanpp.cuda._runtime import LEAF, WALK_THREADS, Struct, wait
from gpu_dbscanpp.cuda._subset import Subset

_LAUNCH_WORK = 1 << 22
"""Box tests, of about 50 instructions, for each multiprocessor in one launch, however badly its
walks are pruned: a GPU that drives a display kills a long launch."""
_WARP_WORK = 1 << 20
"""The same for one warp, which cannot keep a multiprocessor busy."""
_SPANS = (8, 256)
"""The fewest leaves that repay a warp's start, and the most whose codes stay in the cache."""


@dataclass(frozen=True, eq=False)
class Tree(Struct):
    cloud: Cloud
    keys: Array
    least: Array
    boxes: Array
    corners: Array | None
    top: int


@dataclass(frozen=True, eq=False)
class Route(Struct):
    first: int
    last: int
    start: int
    stop: int
    span: int
    visits: int = 0
    left: Array | None = None
    n_left: Array | None = None


class Search:
    """Trees and walks over clouds of one layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        multiprocessors = cupy().cuda.Device().attributes["MultiProcessorCount"]
        self._warps = 16 * multiprocessors
        self._launch_leaves = max(1, _LAUNCH_WORK * multiprocessors // layout.leaf_cost)
        self._warp_leaves = max(1, _WARP_WORK // layout.leaf_cost)

    def view(self, whole: Cloud, subset: Subset, packing: float | None = None) -> Cloud:
        """A cloud whose members are `subset`, which is not empty."""
        if subset.size < (self.layout.packing if packing is None else packing) * whole.size:
            return pack(self.layout.module, whole, subset.ascending())
        return replace(whole, members=subset.masks)

    def asking(self, whole: Cloud, subset: Subset) -> Cloud:
        """`view`, for queries. With no codes, a lane that is idle costs next to nothing."""
        return self.view(whole, subset, None if whole.sketch.chunks else 0.0)

    def tree(self, cloud: Cloud, keys: Array | None = None) -> Tree:
        """The tree over a cloud's members. `keys`, by slot, are their rows unless given."""
        cp, groups = cupy(), -(-cloud.leaves // LEAF)
        top = max(0, ((cloud.leaves - 1).bit_length() - 1) // 5)
        nodes = LEAF * (groups + (groups >> 4) + 2 * top + 1)
        exact = cloud.frame.centre is not None and not cloud.sketch.chunks
        tree = Tree(
            cloud,
            cloud.rows if keys is None else keys,
            cp.empty(nodes, np.int32),
            cp.empty(2 * nodes * self.layout.module.width, np.float32),
            cp.empty(2 * nodes * cloud.points.width, np.float64) if exact else None,
            top,
        )
        self.fold("fit_nodes", tree)
        return tree

    def fold(self, kernel: str, tree: Tree, *args: Any) -> None:
        """Run a kernel with a warp for each node, from the leaves up."""
        for level in range(tree.top + 1):
            groups = ((tree.cloud.leaves - 1) >> 5 * level + 5) + 1
            self.layout.module.launch(kernel, groups * LEAF * LEAF, tree, level, *args)

    def walk(
        self,
        kernel: str,
        whole: Cloud,
        queries: Cloud,
        tree: Tree,
        args: tuple[Any, ...],
        tick: Tick | None = None,
        unsettled: Callable[[Subset], Subset] | None = None,
    ) -> None:
        """Run a stage for `queries`, which are from the cloud `whole`, against all of `tree`.

        Walks that take nearer nodes first settle most queries where boxes prune or counting stops.
        The rest sweep the leaves in order. Now and then `unsettled` thins those out.
        """
        cp, leaves, left = cupy(), tree.cloud.leaves, None
        for visits in self.layout.visits(leaves):
            visits = min(visits, self._warp_leaves)
            route = Route(0, 0, 0, leaves, leaves, visits)
            if visits < len(tree.least):
                masks, size = cp.zeros(whole.leaves, np.uint32), cp.zeros(1, np.int32)
                route = replace(route, left=masks, n_left=size)
            step = self._launch_leaves // min(visits, len(tree.least))
            self._launch(kernel, queries, tree, route, args, step, tick)
            left = Subset(route.left, 0 if route.left is None else to_host(size).item())
            if left.size == 0:
                return
            queries = self.asking(whole, left)

        start = 0
        while start < leaves:
            _pace(tick, start, leaves)
            stop = min(leaves, start + max(_SPANS[1], self._launch_leaves // queries.leaves))
            # Short spans give a few queries enough warps.
            span = max(_SPANS[0], queries.leaves * (stop - start) // self._warps)
            route = Route(0, 0, start, stop, min(span, _SPANS[1], self._warp_leaves))
            self._launch(kernel, queries, tree, route, args, self._launch_leaves // (stop - start))
            start = stop
            if unsettled and left and start < leaves:
                fewer = unsettled(left)
                if fewer.size == 0:
                    return
                if fewer.size < self.layout.packing * left.size:
                    left, queries = fewer, self.asking(whole, fewer)

    def _launch(
        self,
        kernel: str,
        queries: Cloud,
        tree: Tree,
        route: Route,
        args: tuple[Any, ...],
        step: int,
        tick: Tick | None = None,
    ) -> None:
        """Take `step` leaves of queries at a time along `route`."""
        spans, step = -(-(route.stop - route.start) // route.span), max(1, step)
        for first in range(0, queries.leaves, step):
            _pace(tick, first, queries.leaves)
            part = replace(route, first=first, last=min(first + step, queries.leaves))
            threads = (part.last - first) * spans * LEAF
            self.layout.module.launch(
                kernel, threads, queries, tree, part, *args, threads=WALK_THREADS
            )


def _pace(tick: Tick | None, done: int, total: int) -> None:
    """Between launches, let the device catch up, so that progress is true and Ctrl-C is heard."""
    if tick is not None and done > 0:
        wait()
        tick(done, total)
