"""Few dimensions: the host side of tree.cu."""

from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Tick
from gpu_dbscanpp._inputs.device import cupy
from gpu_dbscanpp.cuda._cloud import LEAF_SHIFT, Cloud, Queries
from gpu_dbscanpp.cuda._runtime import NONE, TREES
from gpu_dbscanpp.cuda._search import Proposal, Tally, pace

_THREADS = 128
_LAUNCH_WORK = 1 << 26
"""Queries times columns squared for one launch: a GPU that drives a display kills a long one."""
_JOIN_HEIGHTS = (0, 3, 8)
"""Linking finishes subtrees of these heights first, so that later passes skip them whole."""


def tree_stride(width: int) -> int | None:
    """The columns of the narrowest tree that holds `width`; None if there is none."""
    return min((stride for stride in TREES if stride >= width), default=None)


class Targets(NamedTuple):
    cloud: Cloud
    keys: Array
    least: Array
    boxes: Array
    shadow_boxes: Array
    n: int
    depth: int
    height: int = -1


class TreeSearch:
    """A `Search` over one KD-tree, whose boxes are refitted to each choice of targets."""

    def __init__(self, cloud: Cloud, tick: Tick) -> None:
        self._cloud, self._tick = cloud, tick
        self._n, self._stride = cloud.shadows.shape
        self._module = TREES[self._stride]
        self._depth = ((self._n - 1) >> LEAF_SHIFT).bit_length()
        self._whole: Targets | None = None

    def count(self, queries: Queries, tally: Tally, totals: Array) -> None:
        targets = self._everything()
        node_weights = self._fold("sum_weights", targets, np.int64, tally.weights)
        self._walk("count_near", queries, targets, self._tick, *tally, node_weights, totals)

    def join(self, slots: Array | None, targets: Array, bound: float, parents: Array) -> None:
        self._whole = None  # to save memory: the stages that need it are over
        tree = self._select(targets, self._cloud.rows)
        passes = [(-1, -1)]
        if slots is None:
            heights = [height for height in _JOIN_HEIGHTS if height < self._depth]
            seen = [0, *(LEAF_SHIFT + height for height in heights)]
            passes = list(zip([*heights, -1], seen, strict=True))
        queries = Queries.of(self._cloud, targets if slots is None else slots)
        for number, (height, done) in enumerate(passes):

            def tick(part: int, whole: int, number: int = number) -> None:
                self._tick(number * whole + part, len(passes) * whole)

            sole_sets = self._fold("find_sole_sets", tree, np.int32, parents)
            subtrees = tree._replace(height=height)
            self._walk("join_near", queries, subtrees, tick, bound, done, sole_sets, parents)

    def nearest(
        self, queries: Queries, targets: Array | None, reach: Array, winners: Array
    ) -> None:
        tree = self._everything() if targets is None else self._select(targets, self._cloud.rows)
        self._walk("find_nearest", queries, tree, self._tick, reach, winners)

    def lowest(self, slots: Array, targets: Array, bound: float, clusters: Array) -> None:
        queries, tree = Queries.of(self._cloud, slots), self._select(targets, clusters)
        self._walk("find_lowest", queries, tree, self._tick, bound, clusters)

    def propose(self, reach: Array, floor: float, wanted: int) -> Proposal:
        """The farthest row of every leaf."""
        tree = self._everything()
        farthest = self._fold("find_farthest", tree, np.int32, reach, floor)
        candidates, best = farthest[1 << self._depth :], farthest[1:2]
        blocked = cupy().zeros(len(candidates), np.bool_)
        queries = Queries.of(self._cloud, candidates)
        self._walk("find_blocked", queries, tree, None, reach, best, farthest, blocked)
        return Proposal(candidates, blocked, best)

    def approach(self, picks: Array, reach: Array) -> None:
        tree = self._select(picks, self._cloud.rows)
        self._walk("find_nearest", Queries.of(self._cloud), tree, None, reach, None)

    def _everything(self) -> Targets:
        if self._whole is None:
            self._whole = self._fit(self._cloud.rows)
        return self._whole

    def _select(self, slots: Array, keys: Array) -> Targets:
        chosen = cupy().full(self._n, NONE, np.int32)
        chosen[slots] = keys[slots]
        return self._fit(chosen)

    def _fit(self, keys: Array) -> Targets:
        cp, nodes = cupy(), 2 << self._depth
        boxes = cp.empty((nodes, 2, self._cloud.points.width), np.float64)
        shadow_boxes = cp.empty((nodes, 2, self._stride), np.float32)
        least = cp.empty(nodes, np.int32)
        tree = Targets(self._cloud, keys, least, boxes, shadow_boxes, self._n, self._depth)
        for level in range(self._depth, -1, -1):
            self._module.launch("fit_boxes", self._stride << level, tree, level)
        return tree

    def _fold(self, kernel: str, tree: Targets, dtype: type, *args: Any) -> Array:
        """A value for each node, made from the leaves up."""
        values = cupy().empty(2 << self._depth, dtype)
        for level in range(self._depth, -1, -1):
            self._module.launch(kernel, 1 << level, tree, level, *args, values)
        return values

    def _walk(
        self, kernel: str, queries: Queries, tree: Targets, tick: Tick | None, *args: Any
    ) -> None:
        step = max(1, _LAUNCH_WORK // self._stride**2)
        for first in range(0, queries.last, step):
            pace(tick, first, queries.last)
            part = queries._replace(first=first, last=min(first + step, queries.last))
            self._module.launch(kernel, part.last - first, part, tree, *args, threads=_THREADS)
