"""The CUDA backend's `Index`. Arguments and results are by row; all work is done by slot."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Clusters, Cores, Index, Picks, Resources
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._inputs import device
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, is_out_of_memory, to_host, upload
from gpu_dbscanpp.cuda import _faiss, _memory, _transfers
from gpu_dbscanpp.cuda._arrays import arange, full, gather, scatter
from gpu_dbscanpp.cuda._components import join_by_number, number_sets, read_labels
from gpu_dbscanpp.cuda._hierarchy import CudaForest, core_distances
from gpu_dbscanpp.cuda._kcenter import KCenter
from gpu_dbscanpp.cuda._memory import DeviceMemoryError, format_bytes
from gpu_dbscanpp.cuda._point_set import Layout, PointSet
from gpu_dbscanpp.cuda._points import points_of
from gpu_dbscanpp.cuda._projection import ProjectedLayout
from gpu_dbscanpp.cuda._runtime import (
    HIERARCHY,
    HIGH_DIM,
    NONE,
    POINTS,
    padded_width,
    require_support,
    start_compiling,
)
from gpu_dbscanpp.cuda._stage import Stage
from gpu_dbscanpp.cuda._subset import Subset
from gpu_dbscanpp.cuda._traversal import StageRunner
from gpu_dbscanpp.cuda._tree import Tree

T = TypeVar("T")

_JOIN_SHIFTS = (5, 10, 15, 20, 25)
"""Linking goes in passes, within runs of 2**shift slots. Later ones skip nodes that are joined."""
_ALL_SLOTS, _OTHER_ROWS = 31, 0
"""Shifts too: one run that holds every slot; and no runs, for queries that are not targets."""
_MERGE_FIRST = 8
"""With more leaves than this many short traversals visit, one more of those repays its cost."""
_BOOKKEEPING = 64
"""The most bytes for each row in the lists of slots, cores, clusters and labels held at once."""


def needed_bytes(n: int, width: int, itemsize: int, chunks: int = 1) -> int:
    """About the peak device memory of a fit, the points included and one batch left out."""
    if padded := padded_width(width):
        return n * (_BOOKKEEPING + width * itemsize + 5 * padded + width * (itemsize > 4))
    floats = 4 * width * (itemsize > 4)
    # `coords` and the codes, and packed copies of both. More chunks are taken only if they fit.
    leaves = 4 * HIGH_DIM.dims + 32 * chunks + 12
    return n * (_BOOKKEEPING + width * itemsize + floats + 2 * leaves)


def run(data: Data, resources: Resources, edges: str, work: Callable[[Index], T]) -> T:
    """`work(index)`, or a `DeviceMemoryError`."""

    def on_index() -> T:
        points = points_of(data, Threads(resources.threads))[:]
        return work(CudaIndex(points, resources, edges, data.neighbourhood.window))

    return explain_memory_errors(data, on_index)


def explain_memory_errors(data: Data, work: Callable[[], T]) -> T:
    """`work()`, or a `DeviceMemoryError` that says what `data` needs and what is free."""
    points = data.rows
    n, width = points.shape
    if n >= NONE:
        raise DeviceMemoryError(
            f"One GPU takes at most {NONE - 1:,} rows, and there are {n:,}. Use backend='cpu' or "
            "gpu_dbscanpp.distributed."
        )
    require_support()
    try:
        return work()
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        cause = str(error)
    # Out here the traceback is gone, and with it the arrays of the attempt.
    needed = needed_bytes(n, width, points.dtype.itemsize)
    if not isinstance(points, np.ndarray) and not data.metric.embeds:
        needed -= points.nbytes  # they are used where they are
    advice = "use float32, " if points.dtype == np.float64 else ""
    raise DeviceMemoryError(
        f"The GPU ran out of memory: {n:,} rows of {width} {points.dtype} columns need about "
        f"{format_bytes(needed)}, and {format_bytes(_memory.free_bytes())} are free ({cause}). "
        f"Free some, {advice}use backend='cpu', or spread the rows with gpu_dbscanpp.distributed. "
        "An exact DBSCAN fit without times needs only 1/100 of that, since it can run out-of-core."
    )


class CudaIndex:
    """Implements the backend protocol, where each method is specified.

    `Cores.prepared` is their `Subset`, and `Clusters.prepared` the int32 cluster numbers by slot.
    """

    name = "cuda"

    def __init__(
        self,
        points: Array,
        resources: Resources,
        edges: str = "native",
        window: Window | None = None,
    ) -> None:
        self._resources, self._edges = resources, edges
        self.n: int = len(points)
        kind = Layout if padded_width(points.shape[1]) else ProjectedLayout
        self._layout = kind(points, window)
        self.cheap_cores = not self._layout.has_codes
        self._search = StageRunner(self._layout, resources)
        self._run = partial(self._search.run, tick=resources.tick)
        points = _transfers.upload(points, Threads(resources.threads))
        self._all, self._slots = self._layout.build(points)

    def k_center(self, m: int, radius_sq: float, start: Sequence[int] = (0,)) -> Picks:
        # The last picks are as far apart as m rows are, or as the radius if that is farther.
        self._prepare(max(radius_sq, self._layout.nearest_dist_sq(m)), m)
        tick = self._resources.tick
        return KCenter(self._search, self._all, self._slots, m, float(radius_sq), tick).run(start)

    def cores(
        self, rows: Array | None, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Cores:
        self._prepare(radius_sq, self.n)
        asked = self._subset(rows)
        totals = self._count(self._all, asked, radius_sq, min_weight, weights)
        cores = asked.by_total(totals, int(min_weight))
        del totals  # before the sort takes its scratch
        return Cores(gather(cores.ascending(self._all.rows), dtype=np.int64), cores)

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        members, parents = self._members(cores), arange(self.n)
        if self._edges == "faiss":
            _faiss.join(self._all, members.ascending(), float(radius_sq), parents, self._resources)
        else:
            self._join_among(self._tree(members, radius_sq), radius_sq, parents)
        return self._numbered(cores, members, parents)

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        cores, members = clusters.cores, self._members(clusters.cores)
        parents = arange(self.n)
        join_by_number(self._slots_of(cores.rows), clusters.numbers, parents)
        if (others := self._subset(None).without(members)).size:
            tree = self._tree(members, radius_sq)
            queries = self._search.queries(self._all, others)
            self._run(join_stage(radius_sq, parents, shift=_OTHER_ROWS), self._all, queries, tree)
        return self._numbered(cores, members, parents)

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: Array | None = None
    ) -> Array:
        labels, members, nearest = clusters.prepared, self._members(clusters.cores), None
        if labels is None:
            labels = full(self.n, NONE, np.int32)
            scatter(labels, self._slots_of(clusters.cores.rows), upload(clusters.numbers, np.int64))
        if members.size and (others := self._subset(rows).without(members)).size:
            if lowest:
                labels = gather(labels)
                tree = self._tree(members, radius_sq, labels)
                queries = self._search.queries(self._all, others)
                self._run(
                    Stage("find_lowest", (float(radius_sq), labels)), self._all, queries, tree
                )
            else:
                typical = min(radius_sq, self._layout.nearest_dist_sq(members.size))
                tree = self._tree(members, typical)
                queries = self._search.queries(self._all, others)
                nearest = self._nearest(self._all, queries, tree, radius_sq)[0]
        return read_labels(rows, self._slots, labels, nearest)

    def count(
        self, queries: Array, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Array:
        out = cupy().empty(queries.shape[0], np.int64)
        self._prepare(radius_sq, self.n)

        def look_up(batch: PointSet, slots: Array, rows: slice) -> None:
            totals = self._count(batch, Subset.all(batch), radius_sq, min_weight, weights)
            out[rows] = _capped(gather(totals, slots), min_weight, weights)

        self._in_batches(queries, look_up)
        return out

    def count_rows(
        self, rows: Array, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Array:
        self._prepare(radius_sq, self.n)
        totals = self._count(self._all, self._subset(rows), radius_sq, min_weight, weights)
        return _capped(gather(totals, self._slots_of(rows)), min_weight, weights)

    def nearest(self, queries: Array, radius_sq: float) -> tuple[Array, Array]:
        cp, size = cupy(), queries.shape[0]
        found, measured = cp.empty(size, np.int64), cp.empty(size, np.float64)
        tree = self._tree(self._subset(None), min(radius_sq, self._layout.nearest_dist_sq(self.n)))

        def look_up(batch: PointSet, slots: Array, rows: slice) -> None:
            by_slot = (*self._nearest(batch, batch, tree, radius_sq), self._all.rows, np.inf)
            outputs = found[rows], measured[rows]
            POINTS.launch("read_nearest", batch.size, slots, batch.size, *by_slot, *outputs)

        self._in_batches(queries, look_up)
        return found, measured

    def core_distances(self, min_weight: int, weights: Array | None) -> Array:
        start_compiling(HIERARCHY[self._layout.module])
        self._prepare(self._layout.nearest_dist_sq(self.n), self.n)
        by_slot = core_distances(self._search, self._all, int(min_weight), weights, self._resources)
        return gather(by_slot, self._slots)

    def forest(self, core_dist_sq: Array) -> CudaForest:
        self._prepare(self._layout.nearest_dist_sq(self.n), self.n)
        cores = gather(upload(core_dist_sq, np.float64), self._all.rows)
        return CudaForest(self._search, self._all, cores)

    def take(self, rows: Array) -> Array:
        return device.take(self._all.points.array, rows)

    def to_host(self, array: Array) -> np.ndarray:
        return to_host(array)

    def _prepare(self, radius_sq: float, targets: int) -> None:
        self._all = self._layout.for_search(self._all, float(radius_sq), targets)

    def _subset(self, rows: Array | None) -> Subset:
        return Subset.all(self._all) if rows is None else Subset.of_rows(rows, self._slots)

    def _members(self, cores: Cores) -> Subset:
        return cores.prepared or self._subset(cores.rows)

    def _slots_of(self, rows: Array) -> Array:
        return gather(self._slots, upload(rows, np.int64))

    def _tree(self, members: Subset, radius_sq: float, keys: Array | None = None) -> Tree:
        """The tree over `members`. Make the queries after it, since it may lengthen the codes."""
        self._prepare(radius_sq, members.size)
        return self._search.tree(self._search.targets(self._all, members), keys)

    def _count(
        self, source: PointSet, asked: Subset, radius_sq: float, enough: int, weights: Array | None
    ) -> Array:
        """By slot of `source`, the weight near each of `asked`. It may stop at `enough`."""
        cp, stops, sums = cupy(), _stops_early(weights), None
        totals = cp.zeros(source.size, np.int64)
        if asked.size == 0:
            return totals
        if weights is not None:
            sums = cp.cumsum(gather(upload(weights, np.int64), self._all.rows), dtype=np.int64)
        queries, tree = self._search.queries(source, asked), self._search.tree(self._all)
        args = (float(radius_sq), int(enough), stops, sums, totals)
        symmetric = source is self._all and queries.slots is None
        self._run(Stage("count_near", args, symmetric), source, queries, tree)
        return totals

    def _join_among(self, tree: Tree, radius_sq: float, parents: Array) -> None:
        """Join the near pairs of the tree's members. Nearby ones go first, to save work later."""
        cores, layout = tree.targets, self._layout
        if not layout.has_codes:
            shifts = [0, *(shift for shift in _JOIN_SHIFTS if self.n > 1 << shift), _ALL_SLOTS]
            for seen, shift in pairwise(shifts):
                stage = join_stage(radius_sq, parents, shift, seen, first=seen == 0)
                self._run(stage, self._all, cores, tree)
            return
        # A pass costs a whole sweep here. So there is one, after traversals that need not finish.
        visits = layout.visit_limits(cores.leaves)[0]
        nearby = join_stage(radius_sq, parents, _JOIN_SHIFTS[0], first=True)
        self._search.traverse(nearby, cores, tree, visits)
        everywhere = join_stage(radius_sq, parents)
        if cores.leaves > _MERGE_FIRST * visits:
            self._search.traverse(everywhere.refreshed(layout.module, tree), cores, tree, visits)
        self._run(everywhere, self._all, cores, tree)

    def _numbered(self, cores: Cores, members: Subset, parents: Array) -> Clusters:
        labels, size = number_sets(members, self._all.rows, parents)
        numbers = read_labels(cores.rows, self._slots, labels, None)
        return Clusters(Cores(cores.rows, members), numbers, size, labels)

    def _nearest(
        self, source: PointSet, queries: PointSet, tree: Tree, radius_sq: float
    ) -> tuple[Array, Array]:
        """By slot of `source`: the slot of each query's nearest target or NONE, and its d²."""
        nearest = full(source.size, NONE, np.int32)
        dist_sq = full(source.size, float(radius_sq), np.float64)
        self._run(Stage("find_nearest", (dist_sq, nearest), shrinks=True), source, queries, tree)
        return nearest, dist_sq

    def _in_batches(self, queries: Array, work: Callable[[PointSet, Array, slice], None]) -> None:
        """Upload other points a batch at a time, and call `work(batch, its slots, its rows)`."""
        n, width, chunks = queries.shape[0], self._all.points.width, self._all.projection.chunks

        def one_batch(start: int, stop: int) -> None:
            batch, slots = self._layout.build(queries[start:stop])
            work(self._layout.with_codes(batch, chunks), slots, slice(start, stop))

        row_bytes = needed_bytes(1, width, queries.dtype.itemsize, max(chunks, 1))
        size = _memory.batch_budget(self._resources.batch_bytes) // row_bytes
        _memory.in_batches(n, min(size, NONE - 1), one_batch)


def join_stage(
    radius_sq: float, parents: Array, shift: int = _ALL_SLOTS, seen: int = 0, first: bool = False
) -> Stage:
    """The kernel describes `shift` and `seen`. In the `first` pass, no node is one set yet."""
    arguments = (float(radius_sq), shift, seen, parents, None)
    symmetric = shift != _OTHER_ROWS
    return Stage("join_near", arguments, symmetric, parents=None if first else parents)


def _capped(totals: Array, min_weight: int, weights: Array | None) -> Array:
    return cupy().minimum(totals, int(min_weight)) if _stops_early(weights) else totals


def _stops_early(weights: Array | None) -> bool:
    """Whether a count may stop at `min_weight`, which a negative weight rules out."""
    return weights is None or int(weights.min()) >= 0
