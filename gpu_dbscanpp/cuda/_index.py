"""The CUDA backend's `Index`: rows go in and out, slots go to the search."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Clusters, Cores, Index, Picks, Resources
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, is_out_of_memory, to_host, upload
from gpu_dbscanpp.cuda import _faiss, _memory
from gpu_dbscanpp.cuda._cloud import Cloud, Frame, Queries, make_cloud, slots_of_rows
from gpu_dbscanpp.cuda._points import points_of
from gpu_dbscanpp.cuda._runtime import FOREST, NONE
from gpu_dbscanpp.cuda._search import Search, Tally, join_alike
from gpu_dbscanpp.cuda._tiles import TileSearch
from gpu_dbscanpp.cuda._tree import TreeSearch, tree_stride

T = TypeVar("T")

_BOOKKEEPING = 64
"""Bytes a row, at most, in the lists of slots, cores, clusters and labels alive at once."""


def needed_bytes(n: int, width: int, itemsize: int) -> int:
    """About the peak device memory of a fit, the points included."""
    stride = tree_stride(width)
    if stride is None:
        return n * (_BOOKKEEPING + width * (itemsize if itemsize == 4 else itemsize + 4))
    nodes = 2 << ((n - 1) // 32).bit_length()
    return n * (_BOOKKEEPING + width * itemsize + 4 * stride) + nodes * (16 * width + 8 * stride)


def run(data: Data, resources: Resources, edges: str, work: Callable[[Index], T]) -> T:
    """`work(index)`, or a `DeviceMemoryError` that says what is needed and what is free."""
    points = data.rows
    n, width = points.shape
    if n >= NONE:
        raise _memory.DeviceMemoryError(
            f"One GPU takes at most {NONE - 1:,} rows, and there are {n:,}. Use backend='cpu' or "
            "gpu_dbscanpp.distributed."
        )
    try:
        return work(CudaIndex(points_of(data, Threads(resources.threads)), resources, edges))
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        cause = str(error)
    # Out here the traceback is gone, and with it the arrays of the attempt.
    needed = needed_bytes(n, width, points.dtype.itemsize)
    if not isinstance(points, np.ndarray):
        needed -= points.nbytes
    advice = "use float32, " if points.dtype == np.float64 else ""
    raise _memory.DeviceMemoryError(
        f"The GPU ran out of memory: {n:,} rows of {width} {points.dtype} columns need about "
        f"{needed / 1e6:,.1f} MB, and {_memory.free_bytes() / 1e6:,.1f} MB are free ({cause}). "
        f"Free some, {advice}use backend='cpu', or spread the rows with gpu_dbscanpp.distributed."
    )


class CudaIndex:
    """Implements the backend protocol, where each method is specified."""

    name = "cuda"

    def __init__(self, points: Array, resources: Resources, edges: str = "native") -> None:
        self._points, self._resources, self._edges = upload(points), resources, edges
        self.n: int = len(points)
        self._stride = tree_stride(points.shape[1])
        self.quick = self._stride is not None
        self._frame = Frame.fitting(self._points)
        self._cloud = make_cloud(self._points, self._frame, self._stride)
        self._slots = slots_of_rows(self._cloud)
        search = TileSearch if self._stride is None else TreeSearch
        self._search: Search = search(self._cloud, resources.tick)

    def k_center(self, m: int, bound: float, start: int = 0) -> Picks:
        """The greedy picks, found many at a time and out of order.

        Rank rows by (reach, lowest row), where reach is d² to the nearest pick. A row that is not
        strictly within the reach of any row that outranks it will be picked with the reach it has
        now, and its pick changes no row that comes before it. So all such rows are taken in one
        round, and sorting the picks by rank restores the greedy order.
        """
        cp, floor, rows = cupy(), max(float(bound), 0.0), self._cloud.rows
        reach = cp.full(self.n, np.inf, np.float64)  # negated once picked
        picks = cp.empty(self.n, np.int32)
        picks[:1] = self._slots[start : start + 1]
        reach[picks[:1]] = -np.inf
        counts = cp.ones(2, np.int32)
        applied, taken, settled = 0, 1, 1
        while applied < taken and settled < m:
            self._resources.tick(settled, m)
            self._search.approach(picks[applied:taken], reach)
            candidates, blocked, best = self._search.propose(reach, floor, m - settled)
            size, n_picks, n_settled = len(candidates), counts[:1], counts[1:]
            n_settled.fill(0)
            FOREST.launch(
                "accept_picks", size, candidates, blocked, size, floor, reach, picks, n_picks
            )
            FOREST.launch(
                "count_settled", taken + size, picks, n_picks, best, reach, rows, n_settled
            )
            applied = taken
            taken, settled = to_host(counts).tolist()

        chosen = _ascending(rows[picks[:taken]])
        chosen = chosen[cp.argsort(reach[self._slots[chosen]], kind="stable")[:m]].astype(np.int64)
        if bound < 0 and taken < m:
            copies = cp.flatnonzero((reach == 0)[self._slots])  # of picks: nothing else is left
            chosen = cp.concatenate([chosen, copies[: m - taken]])
        return Picks(chosen, 0.0 - reach[self._slots[chosen]])

    def cores(self, rows: Array | None, bound: float, need: int, weights: Array | None) -> Cores:
        cp = cupy()
        slots = None if rows is None else _ascending(self._slots_of(rows))
        totals = cp.zeros(self.n, np.int64)
        self._search.count(
            Queries.of(self._cloud, slots), self._tally(bound, need, weights), totals
        )
        dense = totals >= int(need)
        if slots is None:
            return Cores(cp.flatnonzero(dense[self._slots]))
        return Cores(_ascending(self._cloud.rows[slots[dense[slots]]]).astype(np.int64))

    def link(self, cores: Cores, bound: float, start: Clusters | None = None) -> Clusters:
        slots = self._slots_of(cores.rows)
        parents = cupy().arange(self.n, dtype=np.int32)
        if self._edges == "faiss":
            _faiss.join(
                self._cloud, _ascending(slots.copy()), float(bound), parents, self._resources
            )
        else:
            self._search.join(None, _ascending(slots.copy()), float(bound), parents)
        return Clusters.of(cores, self._number(slots, parents))

    def bridge(self, clusters: Clusters, bound: float) -> Clusters:
        cp, slots = cupy(), self._slots_of(clusters.cores.rows)
        parents = cp.arange(self.n, dtype=np.int32)
        join_alike(slots, clusters.numbers, parents)
        outside = cp.ones(self.n, np.bool_)
        outside[slots] = False
        self._search.join(_where(outside), _where(~outside), float(bound), parents)
        return Clusters.of(clusters.cores, self._number(slots, parents))

    def assign(
        self, clusters: Clusters, bound: float, lowest: bool, rows: Array | None = None
    ) -> Array:
        cp, targets = cupy(), self._slots_of(clusters.cores.rows)
        labels = cp.full(self.n, NONE, np.int32)
        labels[targets] = upload(clusters.numbers, np.int32)
        wanted = self._slots if rows is None else self._slots_of(rows)
        others = _ascending(wanted[(labels == NONE)[wanted]])
        if len(targets) and len(others):
            targets.sort()
            if lowest:
                self._search.lowest(others, targets, float(bound), labels)
            else:
                winners = self._nearest(Queries.of(self._cloud, others), targets, bound)[0]
                others = others[winners[others] != NONE]
                labels[others] = labels[winners[others]]
                del winners
        labels = labels[wanted]
        return cp.where(labels == NONE, -1, labels).astype(np.int64)

    def count(self, queries: Array, bound: float, need: int, weights: Array | None) -> Array:
        cp, tally = cupy(), self._tally(bound, need, weights)
        out = cp.empty(len(queries), np.int64)

        def look_up(cloud: Cloud, part: slice) -> None:
            totals = cp.zeros(len(cloud.rows), np.int64)
            self._search.count(Queries.of(cloud), tally, totals)
            out[part][cloud.rows] = cp.minimum(totals, tally.need) if tally.stops else totals

        self._in_batches(queries, look_up)
        return out

    def nearest(self, queries: Array, bound: float) -> tuple[Array, Array]:
        cp = cupy()
        found, measured = cp.empty(len(queries), np.int64), cp.empty(len(queries), np.float64)

        def look_up(cloud: Cloud, part: slice) -> None:
            winners, reach = self._nearest(Queries.of(cloud), None, bound)
            missing = winners == NONE
            rows = self._cloud.rows[cp.where(missing, 0, winners)]
            found[part][cloud.rows] = cp.where(missing, -1, rows).astype(np.int64)
            measured[part][cloud.rows] = cp.where(missing, np.inf, reach)

        self._in_batches(queries, look_up)
        return found, measured

    def take(self, rows: Array) -> Array:
        return self._points[upload(rows, np.int64)]

    def to_host(self, array: Array) -> np.ndarray:
        return to_host(array)

    def _slots_of(self, rows: Array) -> Array:
        return self._slots[upload(rows, np.int64)]

    def _tally(self, bound: float, need: int, weights: Array | None) -> Tally:
        if weights is None:
            return Tally(float(bound), int(need), True, None)
        stops = int(weights.min()) >= 0
        return Tally(float(bound), int(need), stops, upload(weights, np.int64)[self._cloud.rows])

    def _nearest(
        self, queries: Queries, targets: Array | None, bound: float
    ) -> tuple[Array, Array]:
        cp, size = cupy(), len(queries.cloud.rows)
        winners, reach = cp.full(size, NONE, np.int32), cp.full(size, float(bound), np.float64)
        self._search.nearest(queries, targets, reach, winners)
        return winners, reach

    def _in_batches(self, queries: Array, look_up: Callable[[Cloud, slice], None]) -> None:
        """Bring other points to the device and into spatial order, a batch at a time."""

        def work(start: int, stop: int) -> None:
            part = slice(start, stop)
            look_up(make_cloud(upload(queries[part]), self._frame, self._stride), part)

        width = queries.shape[1]
        row_bytes = _BOOKKEEPING + width * queries.dtype.itemsize + 4 * (self._stride or width)
        size = _memory.batch_budget(self._resources.batch_bytes) // row_bytes
        _memory.in_batches(len(queries), min(size, NONE - 1), work)

    def _number(self, slots: Array, parents: Array) -> Array:
        """The set of each of `slots`, numbered from 0 in order of first appearance."""
        cp, size = cupy(), len(slots)
        roots, firsts = cp.empty(size, np.int32), cp.full(self.n, NONE, np.int32)
        FOREST.launch("find_roots", size, slots, size, parents, roots, firsts)
        firsts = firsts[roots]
        del roots
        seen = cp.cumsum(firsts == cp.arange(size, dtype=np.int32), dtype=np.int32)
        return (seen[firsts] - 1).astype(np.int64)


def _ascending(array: Array) -> Array:
    """Sorts in place."""
    if len(array) > 1:
        array.sort()
    return array


def _where(mask: Array) -> Array:
    return cupy().flatnonzero(mask).astype(np.int32)
