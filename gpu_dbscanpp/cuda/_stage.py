"""A stage's kernel, and the arguments that say what one launch of it does. See stages.cu."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._inputs.device import cupy
from gpu_dbscanpp.cuda._point_set import PointSet
from gpu_dbscanpp.cuda._runtime import LEAF, THREADS, Module, Struct
from gpu_dbscanpp.cuda._tree import Tree


@dataclass(frozen=True, eq=False)
class PairTest(Struct):
    query_keys: Array | None = None
    target_keys: Array | None = None
    reaches: Array | None = None
    n_keys: int = 0
    table: Array | None = None
    p: int = 0
    cells: Array | None = None


_EVERY_PAIR = PairTest()


@dataclass(frozen=True, eq=False)
class Sweep(Struct):
    symmetric: bool = False
    min_products: Array | None = None
    box_limits: Array | None = None
    active: Array | None = None
    query_sets: Array | None = None
    buckets: Array | None = None
    capacity: int = 0
    max_dense: int = 0
    counts: Array | None = None
    test: PairTest = _EVERY_PAIR


_NO_SWEEP = Sweep()


@dataclass(frozen=True, eq=False)
class WorkRange(Struct):
    begin: int = 0
    end: int = 0
    max_visits: int = 0
    max_refined: int = 0
    resumed: Array | None = None
    parts: int = 1
    shared: bool = False
    checkpoints: Array | None = None
    unfinished: Array | None = None
    n_unfinished: Array | None = None
    sweep_step: int = 0
    sweep: Sweep = _NO_SWEEP


class Stage(NamedTuple):
    kernel: str
    arguments: tuple[object, ...]
    """Those after the queries, the tree and the range."""
    symmetric: bool = False
    """Whether the queries are among the tree's targets, at the same positions, with one radius."""
    shrinks: bool = False
    """Whether a query's radius shrinks as it finds targets."""
    sweeps: bool = True
    """Whether the kernel can do the steps of a sweep."""
    parents: Array | None = None
    """A union-find whose sets need no search within them. The kernel's last argument is then
    `node_roots`: for each node of the tree, the one root of all its members, or -1."""
    test: PairTest = _EVERY_PAIR
    """Only a sweep applies it."""
    module: Module | None = None
    """That of the kernel, if it is not the layout's."""

    @property
    def node_roots(self) -> Array | None:
        return None if self.parents is None else self.arguments[-1]

    def refreshed(self, module: Module, tree: Tree) -> "Stage":
        """With `node_roots` for this tree, as the union-find is now."""
        if self.parents is None:
            return self
        node_roots = cupy().empty(len(tree.min_key), np.int32)
        tree.bottom_up(module, "find_node_roots", self.parents, node_roots)
        return self._replace(arguments=(*self.arguments[:-1], node_roots))

    def launch(
        self, module: Module, warps: int, queries: PointSet, tree: Tree, work: WorkRange
    ) -> None:
        arguments = (queries, tree, work, *self.arguments)
        (self.module or module).launch(self.kernel, warps * LEAF, *arguments, threads=THREADS)
