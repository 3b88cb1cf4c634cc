"""The CUDA backend's `Index`: rows go in and out, and everything between is in slots."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Clusters, Cores, Index, Picks, Resources
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs import device
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, is_out_of_memory, to_host, upload
from gpu_dbscanpp.cuda import _faiss, _memory
from gpu_dbscanpp.cuda._cloud import Cloud, Narrow
from gpu_dbscanpp.cuda._kcenter import KCenter
from gpu_dbscanpp.cuda._points import points_of
from gpu_dbscanpp.cuda._runtime import NARROW, NONE, WIDE, require_support
from gpu_dbscanpp.cuda._search import Search, Tree
from gpu_dbscanpp.cuda._sets import join_alike, number_sets, read_labels
from gpu_dbscanpp.cuda._sketch import Wide
from gpu_dbscanpp.cuda._subset import Subset

T = TypeVar("T")

_JOIN_SHIFTS = (5, 10, 15, 20, 25)
"""Linking finishes runs of 2**shift slots first, so that later passes skip their nodes whole."""
_BOOKKEEPING = 64
"""Bytes a row, at most, in the lists of slots, cores, clusters and labels alive at once."""


def needed_bytes(n: int, width: int, itemsize: int) -> int:
    """About the peak device memory of a fit, the points included."""
    if width <= max(NARROW):
        shadow = min(stride for stride in NARROW if stride >= width)
        return n * (_BOOKKEEPING + width * itemsize + 5 * shadow + width * (itemsize > 4))
    floats = 4 * width * (itemsize > 4)
    # Shadows and the shortest codes, and their packed copies. Longer codes take only what is free.
    return n * (_BOOKKEEPING + width * itemsize + floats + 2 * (4 * WIDE.width + 44))


def run(data: Data, resources: Resources, edges: str, work: Callable[[Index], T]) -> T:
    """`work(index)`, or a `DeviceMemoryError` that says what is needed and what is free."""
    points = data.rows
    n, width = points.shape
    if n >= NONE:
        raise _memory.DeviceMemoryError(
            f"One GPU takes at most {NONE - 1:,} rows, and there are {n:,}. Use backend='cpu' or "
            "gpu_dbscanpp.distributed."
        )
    require_support()
    try:
        return work(CudaIndex(points_of(data, Threads(resources.threads))[:], resources, edges))
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        cause = str(error)
    # Out here the traceback is gone, and with it the arrays of the attempt.
    needed = needed_bytes(n, width, points.dtype.itemsize)
    if not isinstance(points, np.ndarray) and not data.metric.embeds:
        needed -= points.nbytes  # they are used where they are
    advice = "use float32, " if points.dtype == np.float64 else ""
    raise _memory.DeviceMemoryError(
        f"The GPU ran out of memory: {n:,} rows of {width} {points.dtype} columns need about "
        f"{_memory.in_words(needed)}, and {_memory.in_words(_memory.free_bytes())} are free "
        f"({cause}). "
        f"Free some, {advice}use backend='cpu', or spread the rows with gpu_dbscanpp.distributed. "
        "An exact fit of host data needs only 1/100 of that, since it can go through in parts."
    )


class CudaIndex:
    """Implements the backend protocol, where each method is specified.

    What it prepares for cores is their `Subset`, and for clusters their int32 numbers by slot.
    """

    name = "cuda"

    def __init__(self, points: Array, resources: Resources, edges: str = "native") -> None:
        self._points, self._resources, self._edges = upload(points), resources, edges
        self.n: int = len(points)
        self.cheap_cores = points.shape[1] <= max(NARROW)
        self._layout = Narrow(self._points) if self.cheap_cores else Wide(self._points)
        self._search = Search(self._layout)
        self._whole, self._slots = self._layout.lay(self._points)

    def k_center(self, m: int, radius_sq: float, start: int = 0) -> Picks:
        # The last picks are as far apart as m rows are, or as `radius_sq` if that is farther.
        whole = self._ready(max(radius_sq, self._layout.spacing(m)), m)
        run = KCenter(self._search, whole, self._slots, m, float(radius_sq), self._resources.tick)
        return run.picks(start)

    def cores(
        self, rows: Array | None, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Cores:
        whole = self._ready(radius_sq, self.n)
        asked = self._subset(rows)
        dense = asked.reaching(
            self._weigh(whole, asked, radius_sq, min_weight, weights), int(min_weight)
        )
        return Cores(dense.ascending(whole.rows).astype(np.int64), dense)

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        members, parents = self._members(cores), cupy().arange(self.n, dtype=np.int32)
        if self._edges == "faiss":
            _faiss.join(
                self._whole, members.ascending(), float(radius_sq), parents, self._resources
            )
            return self._numbered(cores, members, parents)
        tree = self._tree(members, radius_sq)
        shifts = [0, *(shift for shift in _JOIN_SHIFTS if self.n > 1 << shift), 31]
        for seen, shift in pairwise(shifts):
            self._join(tree.cloud, tree, radius_sq, shift, seen, parents)
        return self._numbered(cores, members, parents)

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        cores, members = clusters.cores, self._members(clusters.cores)
        parents = cupy().arange(self.n, dtype=np.int32)
        join_alike(self._slots_of(cores.rows), clusters.numbers, parents)
        if (others := self._subset(None).without(members)).size:
            tree = self._tree(members, radius_sq)
            self._join(self._search.asking(self._whole, others), tree, radius_sq, 0, 0, parents)
        return self._numbered(cores, members, parents)

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: Array | None = None
    ) -> Array:
        labels, members, winners = clusters.prepared, self._members(clusters.cores), None
        if labels is None:
            labels = cupy().full(self.n, NONE, np.int32)
            labels[self._slots_of(clusters.cores.rows)] = upload(clusters.numbers, np.int32)
        if members.size and (others := self._subset(rows).without(members)).size:
            reach = radius_sq if lowest else min(radius_sq, self._layout.spacing(members.size))
            whole = self._ready(reach, members.size)
            targets, queries = self._search.view(whole, members), self._search.asking(whole, others)
            if lowest:
                labels = labels.copy()
                tree = self._search.tree(targets, labels)
                self._walk("find_lowest", whole, queries, tree, float(radius_sq), labels)
            else:
                winners = self._nearest(whole, queries, self._search.tree(targets), radius_sq)[0]
        return read_labels(rows, self._slots, labels, winners)

    def count(
        self, queries: Array, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Array:
        cp, out = cupy(), cupy().empty(queries.shape[0], np.int64)
        self._ready(radius_sq, self.n)

        def look_up(cloud: Cloud, slots: Array, part: slice) -> None:
            totals = self._weigh(cloud, Subset.all(cloud), radius_sq, min_weight, weights)[slots]
            out[part] = cp.minimum(totals, int(min_weight)) if _stops(weights) else totals

        self._in_batches(queries, look_up)
        return out

    def nearest(self, queries: Array, radius_sq: float) -> tuple[Array, Array]:
        cp, size = cupy(), queries.shape[0]
        found, measured = cp.empty(size, np.int64), cp.empty(size, np.float64)
        tree = self._search.tree(self._ready(min(radius_sq, self._layout.spacing(self.n)), self.n))

        def look_up(cloud: Cloud, slots: Array, part: slice) -> None:
            winners, reach = (
                values[slots] for values in self._nearest(cloud, cloud, tree, radius_sq)
            )
            missing = winners == NONE
            rows = self._whole.rows[cp.where(missing, 0, winners)]
            found[part] = cp.where(missing, -1, rows).astype(np.int64)
            measured[part] = cp.where(missing, np.inf, reach)

        self._in_batches(queries, look_up)
        return found, measured

    def take(self, rows: Array) -> Array:
        return device.take(self._points, rows)

    def to_host(self, array: Array) -> np.ndarray:
        return to_host(array)

    def _ready(self, radius_sq: float, targets: int) -> Cloud:
        """The whole cloud, fit for such a search. Codes only grow, and change no result."""
        chunks = self._layout.chunks(float(radius_sq), targets)
        if chunks > max(1, self._whole.sketch.chunks):  # leave room for packed copies of them
            chunks = max(1, min(chunks, _memory.likely_free_bytes() // (4 * 32 * self.n)))
        self._whole = self._layout.encoded(self._whole, chunks)
        return self._whole

    def _subset(self, rows: Array | None) -> Subset:
        return Subset.all(self._whole) if rows is None else Subset.of_rows(rows, self._slots)

    def _members(self, cores: Cores) -> Subset:
        return cores.prepared or self._subset(cores.rows)

    def _slots_of(self, rows: Array) -> Array:
        return self._slots[upload(rows, np.int64)]

    def _tree(self, members: Subset, radius_sq: float) -> Tree:
        return self._search.tree(self._search.view(self._ready(radius_sq, members.size), members))

    def _walk(self, kernel: str, whole: Cloud, queries: Cloud, tree: Tree, *args: Any) -> None:
        self._search.walk(kernel, whole, queries, tree, args, self._resources.tick)

    def _weigh(
        self, whole: Cloud, asked: Subset, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Array:
        """By slot of `whole`, the weight near each of `asked`, until it is enough."""
        cp, stops, sums = cupy(), _stops(weights), None
        totals = cp.zeros(whole.size, np.int64)
        if asked.size == 0:
            return totals
        if weights is not None:
            sums = cp.cumsum(upload(weights, np.int64)[self._whole.rows], dtype=np.int64)
        self._search.walk(
            "count_near",
            whole,
            self._search.asking(whole, asked),
            self._search.tree(self._whole),
            (float(radius_sq), int(min_weight), stops, sums, totals),
            self._resources.tick,
            (lambda left: left.reaching(totals, int(min_weight), False)) if stops else None,
        )
        return totals

    def _join(
        self, queries: Cloud, tree: Tree, radius_sq: float, shift: int, seen: int, parents: Array
    ) -> None:
        sole_sets = None
        if seen or not shift:  # else nothing is joined yet
            sole_sets = cupy().empty(len(tree.least), np.int32)
            self._search.fold("find_sole_sets", tree, parents, sole_sets)
        arguments = (float(radius_sq), shift, seen, sole_sets, parents)
        self._walk("join_near", self._whole, queries, tree, *arguments)

    def _numbered(self, cores: Cores, members: Subset, parents: Array) -> Clusters:
        labels, size = number_sets(members, self._whole.rows, parents)
        numbers = read_labels(cores.rows, self._slots, labels, None)
        return Clusters(Cores(cores.rows, members), numbers, size, labels)

    def _nearest(
        self, whole: Cloud, queries: Cloud, tree: Tree, radius_sq: float
    ) -> tuple[Array, Array]:
        cp, size = cupy(), whole.size
        winners, reach = cp.full(size, NONE, np.int32), cp.full(size, float(radius_sq), np.float64)
        self._walk("find_nearest", whole, queries, tree, reach, winners)
        return winners, reach

    def _in_batches(self, queries: Array, look_up: Callable[[Cloud, Array, slice], None]) -> None:
        """Bring other points to the device and lay them out as ours, a batch at a time."""
        (n, width), chunks = queries.shape, self._whole.sketch.chunks

        def work(start: int, stop: int) -> None:
            cloud, slots = self._layout.lay(upload(queries[start:stop]))
            look_up(self._layout.encoded(cloud, chunks), slots, slice(start, stop))

        row_bytes = needed_bytes(1, width, queries.dtype.itemsize) + 64 * chunks
        size = _memory.batch_budget(self._resources.batch_bytes) // row_bytes
        _memory.in_batches(n, min(size, NONE - 1), work)


def _stops(weights: Array | None) -> bool:
    """Whether a count may stop early, which a negative weight rules out."""
    return weights is None or int(weights.min()) >= 0
