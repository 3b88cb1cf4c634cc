"""The protocols of `_cells/protocol.py` on CUDA.

Within cells, the usual stages run as sweeps. The rows of many cells are packed cell by cell, and
one launch of the product kernel takes a rectangle of leaves for each.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Resources
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.protocol import Centres, CodedRows
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda import _centres, _memory, _transfers, _walks
from gpu_dbscanpp.cuda._arrays import arange, full, gather
from gpu_dbscanpp.cuda._cell_lists import Lists
from gpu_dbscanpp.cuda._index import explain_memory_errors, join_stage, needed_bytes
from gpu_dbscanpp.cuda._point_set import PointSet
from gpu_dbscanpp.cuda._points import points_of
from gpu_dbscanpp.cuda._projection import ProjectedLayout
from gpu_dbscanpp.cuda._runtime import CELLS, LEAF, NONE, POINTS, Points, start_compiling
from gpu_dbscanpp.cuda._stage import PairTest, Stage
from gpu_dbscanpp.cuda._subset import Subset
from gpu_dbscanpp.cuda._traversal import StageRunner

T = TypeVar("T")

_COMPARED = 4096
"""About how many rows each is compared with, in its cells."""
_TABLE_BYTES = 64
_POSITION_BYTES = 64
"""For each packed position, besides its codes: its slot, coordinates, threshold and boxes."""


def max_rows(data: Data) -> int:
    """How many such rows fit in the free memory of the GPU, with a third left for one batch."""
    width = data.rows.shape[1]
    each = needed_bytes(1, width, data.rows.dtype.itemsize, -(-width // 64)) + _TABLE_BYTES
    return min(NONE - 1, 2 * _memory.likely_free_bytes() // (3 * each))


def run(
    data: Data, quantiser: Quantiser, resources: Resources, work: Callable[[CodedRows], T]
) -> T:
    """`work` on the rows, or a `DeviceMemoryError`."""
    return explain_memory_errors(data, lambda: work(CudaRows(data, quantiser, resources)))


class _Projected:
    """Points, prepared for sweeps as an exact index prepares them."""

    def __init__(self, points: Array, resources: Resources) -> None:
        self.layout = ProjectedLayout(points)
        self.search = StageRunner(self.layout, resources)
        self.all, self.slots = self.layout.build(points)

    def prepare(self, radius_sq: float) -> None:
        """The neighbours of a row are about as many in its cells as in all the data."""
        n = self.all.size
        self.all = self.layout.for_search(self.all, float(radius_sq), n, min(n, _COMPARED))


class CudaRows:
    """Implements `CodedRows`, where each method is specified."""

    name = "cuda"

    def __init__(self, data: Data, quantiser: Quantiser, resources: Resources) -> None:
        self.data, self.quantiser, self.resources = data, quantiser, resources
        self._packed: WeakKeyDictionary[Centres, _centres.PackedCentres] = WeakKeyDictionary()
        start_compiling(CELLS, POINTS)

    @cached_property
    def _points(self) -> Array:
        return self._upload(self.data)

    @cached_property
    def projected(self) -> _Projected:
        return _Projected(self._points, self.resources)

    @cached_property
    def pair_test(self) -> PairTest:
        """For pairs of these rows."""
        keys, reaches = map(upload, self.data.neighbourhood.keys(self.data.n))
        return PairTest(keys, keys, reaches, len(reaches))

    def _upload(self, data: Data) -> Array:
        threads = Threads(self.resources.threads)
        return _transfers.upload(points_of(data.unconditioned(), threads)[:], threads)

    def to_backend(self, array: Array) -> Array:
        return upload(array)

    def codes(self, rows: np.ndarray | slice) -> Array:
        if "_points" not in vars(self):
            points, listed = self._upload(self.data.select(rows)), None
        elif isinstance(rows, slice):
            points, listed = self._points[rows], None
        else:
            points, listed = self._points, upload(rows, np.int64)
        n, (centre, scale) = len(points if listed is None else listed), self._mapping
        out = cupy().empty((n, self.quantiser.width // 4), np.int32)
        arguments = (Points.of(points), listed, n, centre, scale, out.shape[1], out)
        CELLS.launch("quantise", out.size, *arguments)
        return out.view(np.int8)

    @cached_property
    def _mapping(self) -> tuple[Array, float]:
        return upload(self.quantiser.centre), self.quantiser.scale

    def nearest_centres(
        self, codes: Array, centres: Centres, buckets: Array | None, count: int
    ) -> Array:
        if centres not in self._packed:  # they serve many batches of rows
            self._packed[centres] = centres.packed(_centres.PackedCentres.of)
        return _centres.nearest_centres(codes, centres, self._packed[centres], buckets, count)

    def sum_by(self, codes: Array, labels: Array, size: int) -> Array:
        return _centres.sum_by(codes, labels, size)

    def near_pairs(
        self, queries: Data, targets: np.ndarray, radius_sq: float
    ) -> tuple[np.ndarray, np.ndarray]:
        cp, own, radius_sq = cupy(), self.projected, float(radius_sq)
        own.prepare(radius_sq)
        probes = own.layout.build(self._upload(queries))[0]
        probes = own.layout.with_codes(probes, own.all.projection.chunks)
        is_all = len(targets) == self.data.n
        listed = Subset.all(own.all) if is_all else Subset.of_rows(targets, own.slots)
        tree = own.search.tree(own.search.targets(own.all, listed))
        keys = upload(queries.neighbourhood.keys(queries.n).values)
        test, capacity = replace(self.pair_test, query_keys=keys), 64 * queries.n
        while True:
            pairs, size = cp.empty(2 * capacity, np.int32), cp.zeros(1, np.uint64)
            stage = Stage("list_near", (radius_sq, pairs, capacity, size), test=test, module=CELLS)
            own.search.sweeper(stage, probes, probes, Subset.all(probes), tree).run()
            if (found := to_host(size).item()) <= capacity:
                rows = to_host(pairs[: 2 * found]).astype(np.int64)
                return rows[::2], rows[1::2]
            capacity = found

    def in_cells(self, table: Array, cells: range) -> "CudaPart":
        return CudaPart(self, table, cells)

    def with_quantiser(self, quantiser: Quantiser) -> "CudaRows":
        return CudaRows(self.data, quantiser, self.resources)

    reversed_edges, average = staticmethod(_walks.reversed_edges), staticmethod(_walks.average)
    code_distances = staticmethod(_walks.code_distances)


class CudaPart:
    """Implements `Part`, where each method is specified."""

    def __init__(self, rows: CudaRows, table: Array, cells: range) -> None:
        self._rows, self._own, (self._n, p) = rows, rows.projected, table.shape
        self._lists = Lists(upload(table), self._n, p, None, 0, cells.start, len(cells))

    def count(self, radius_sq: float, density: Density, totals: np.ndarray) -> np.ndarray:
        (min_weight, weights, _), sums = density, None
        if weights is not None:
            sums = cupy().cumsum(self._by_slot(weights, np.int64), dtype=np.int64)
        by_slot = self._by_slot(totals, np.int64)
        stage = Stage("count_near", (float(radius_sq), int(min_weight), True, sums, by_slot), True)
        self._sweep(stage, radius_sq, totals >= min_weight)
        return self._by_row(by_slot)

    def link(self, radius_sq: float, is_core: np.ndarray) -> np.ndarray:
        parents, roots = arange(self._n), cupy().empty(self._n, np.int32)
        self._sweep(join_stage(radius_sq, parents), radius_sq, is_core.view(np.int8) - 1)
        POINTS.launch("find_roots", self._n, self._own.slots, self._n, parents, roots)
        return to_host(gather(self._own.all.rows, roots))

    def assign(
        self, radius_sq: float, asked: np.ndarray, labels: np.ndarray, lowest: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        sides = 2 * asked.view(np.int8) - (labels < 0)  # 0 for a core, 1 if asked, else -1
        radius_sq = float(radius_sq)
        if lowest:
            clusters = self._by_slot(labels.astype(np.int32) & NONE, np.int32)  # -1 gives NONE
            stage = Stage("find_lowest", (radius_sq, clusters, clusters))
            self._sweep(stage, radius_sq, sides, clusters)
            found = self._by_row(clusters)
            near = asked & (found != NONE)
            return np.where(near, found, -1), np.where(near, 0, np.inf)
        nearest, dist_sq = full(self._n, NONE, np.int32), full(self._n, radius_sq, np.float64)
        self._sweep(Stage("find_nearest", (dist_sq, nearest)), radius_sq, sides)
        outputs = cupy().empty(self._n, np.int64), cupy().empty(self._n, np.float64)
        by_slot = (nearest, dist_sq, self._own.all.rows, np.inf)
        POINTS.launch("read_nearest", self._n, self._own.slots, self._n, *by_slot, *outputs)
        return to_host(outputs[0]), to_host(outputs[1])

    def _by_slot(self, values: np.ndarray, dtype: type) -> Array:
        return gather(upload(values, dtype), self._own.all.rows)

    def _by_row(self, values: Array) -> np.ndarray:
        return to_host(gather(values, self._own.slots))

    def _sweep(
        self, stage: Stage, radius_sq: float, sides: np.ndarray, keys: Array | None = None
    ) -> None:
        """In each cell, the rows of side 1 meet those of side 0, which are the targets.

        If the stage is symmetric, the targets meet one another too.
        """
        own, resources = self._own, self._rows.resources
        own.prepare(radius_sq)
        lists = replace(self._lists, sides=upload(sides, np.int8))
        leaves = lists.count_leaves()
        ends = np.append(0, leaves.sum(axis=1).cumsum())
        leaf_bytes = LEAF * (_POSITION_BYTES + 32 * own.all.projection.chunks)
        most, start = _memory.batch_budget(resources.batch_bytes) // (2 * leaf_bytes), 0
        while start < len(leaves):
            resources.tick(int(ends[start]), int(ends[-1]))
            stop = max(start + 1, int(ends.searchsorted(ends[start] + most, "right")) - 1)
            self._sweep_cells(stage, lists, start, leaves[start:stop], keys)
            start = stop

    def _sweep_cells(
        self, stage: Stage, lists: Lists, start: int, leaves: np.ndarray, keys: Array | None
    ) -> None:
        own, (targets, others) = self._own, leaves.T
        ends = (targets + others).cumsum()
        begins, middles = ends - targets - others, ends - others
        first_queries = begins if stage.symmetric else middles
        rectangles = np.column_stack([first_queries, ends, begins, middles])
        if len(rectangles := rectangles[(targets > 0) & (first_queries < ends)]) == 0:
            return
        packed: PointSet = own.layout.pack(own.all, lists.fill(start, leaves, own.slots))
        cells = (lists.first + start + np.arange(len(leaves))).repeat(targets + others)
        test = replace(
            self._rows.pair_test, table=lists.table, p=lists.p, cells=upload(cells, np.int32)
        )
        stage, tree = stage._replace(test=test), own.search.tree(packed, keys)
        own.search.sweeper(stage, own.all, packed, Subset.all(packed), tree).compare_all(rectangles)
