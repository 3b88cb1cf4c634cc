"""A fit in cells: with `recall` below 1, or exact where wide rows must be divided.

`CellFit` serves any `Source`. The functions open one on this machine: all rows, or batches of them.
"""

import mmap
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_dbscanpp._algorithm import pipeline
from gpu_dbscanpp._algorithm.memory import usable_bytes
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import silent
from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells import covering, planning, splits
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.index import CellIndex
from gpu_dbscanpp._cells.protocol import Source
from gpu_dbscanpp._cells.sources import Batched, Resident
from gpu_dbscanpp._engine.engine import CELLS, Backend
from gpu_dbscanpp._fit.specification import Fit
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import or_else, to_host
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp.cuda import _cells as cuda_cells
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._memory import DeviceMemoryError

ROW_BYTES = 160
"""On the host, besides a row and its code: its cells, their lists, and the results of a stage."""
_MAX_BATCHES = 256
"""With more, reading the rows again for each batch takes longer than the host's own search."""


class CellFit(NamedTuple):
    """Each method gives None if, at first or later, another way proves to be cheaper."""

    source: Source
    quantiser: Quantiser
    plan: pipeline.Plan
    density: Density
    progress: Progress

    def with_recall(self, pair_share: float) -> Result | None:
        wanted = self.plan.radius_sq, self.plan.recall, self.density, pair_share
        return self._run(partial(planning.choose_cells, self.source, self.quantiser, *wanted))

    def exact(self, threads: int = 1) -> Result | None:
        limits = self.plan.radius_sq, threads, _table_bytes(self.source.n)
        return self._run(partial(covering.covering_cells, self.source, self.quantiser, *limits))

    def _run(self, choose: Callable[[], planning.Cells | None]) -> Result | None:
        """In the cells that `choose` gives, and again in wider ones while clusters may be split."""
        source, _, plan, density, progress = self
        before = None
        while True:
            with progress.stage("cells"):
                if (cells := choose()) is None:
                    return None
            index = CellIndex(source, cells.table)
            found = pipeline.run(index, plan, density, progress)
            if cells.neighbours is None or not splits.may_be_split(
                found.clusters, cells.neighbours, source.n, plan.recall, before
            ):
                break
            if cells.wider is None:
                warn(
                    f"With recall={plan.recall:g}, clusters may be split: they hang together by "
                    "few links, and even the most cells miss some. Use recall=1, or a larger eps."
                )
                break
            choose, before = cells.wider, splits.pairs_within(found.clusters)
            del cells, index, found  # before their successors take memory
        return Result.of(found, index, plan, density)._replace(recall=cells.recall)


_Method: TypeAlias = Callable[[CellFit], Result | None]


def suits_recall(shape: tuple[int, int], near: Neighbourhood, recall: float) -> bool:
    """Whether `CellFit.with_recall` is worth a try."""
    n, width = shape[0], near.metric.point_width(shape[1])
    return recall < 1 and planning.may_help(n, width, near.share_of_pairs())


def suits_exact(shape: tuple[int, int], near: Neighbourhood, signed: bool) -> bool:
    """Whether `CellFit.exact` is. `signed` says that some weight is negative."""
    n, width = shape[0], near.metric.point_width(shape[1])
    can_serve = planning.can_encode(n, width) and not signed and near.box is None
    return can_serve and n >= covering.MIN_ROWS and _table_bytes(n) > 0


def _table_bytes(n: int) -> int:
    """For an exact fit, a quarter of this machine's memory may hold the cells and the results."""
    return usable_bytes() // 4 - n * ROW_BYTES


def with_recall(fit: Fit) -> Result | None:
    """None unless the plan's `recall` allows cells, and they are cheaper than an exact search."""
    data, near = fit.data, fit.data.neighbourhood
    if not suits_recall(data.rows.shape, near, fit.plan.recall):
        return None
    method = partial(CellFit.with_recall, pair_share=near.share_of_pairs())
    choices = partial(_on_gpu, fit, method, True), partial(_on_host, fit, method)
    return fit.engine.dispatch(data, *choices, CELLS)


def exact_on_gpu(fit: Fit) -> Result | None:
    """For rows that the GPU does not hold. None if partitions are likely to do better."""
    data, weights = fit.data, fit.density.weights
    signed = weights is not None and weights.min() < 0
    if not suits_exact(data.rows.shape, data.neighbourhood, signed):
        return None
    on_gpu = partial(or_else, partial(_on_gpu, fit, CellFit.exact, False), lambda: None)
    return fit.engine.dispatch(data, on_gpu, lambda: None, CELLS)


def _on_host(fit: Fit, method: _Method) -> Result | None:
    data = Data(to_host(fit.data.rows), fit.data.neighbourhood)
    return _in_batches(fit._replace(data=data), method, fit.engine.backend, _host_rows(data))


def _on_gpu(fit: Fit, method: _Method, may_fit: bool) -> Result | None:
    n, max_rows = fit.data.n, cuda_cells.max_rows(fit.data)
    # As for an exact fit: within twice the estimate, trying is the better test.
    if may_fit and n <= 2 * max_rows and not _memory.spills_to_host():
        max_rows = n
    while True:
        try:
            max_rows = max(max_rows, n // _MAX_BATCHES + 1)
            return _in_batches(fit, method, "cuda", max_rows)
        except DeviceMemoryError:
            if (max_rows := min(n, max_rows) // 2) <= n // _MAX_BATCHES:
                raise


def _in_batches(fit: Fit, method: _Method, name: str, max_rows: int) -> Result | None:
    data, plan, density, engine, progress = fit
    quantiser, resources = planning.fit_quantiser(data.n, data.select), engine.resources(progress)
    backend, threads = Backend(name, resources, quantiser, data.n), engine.threads()

    def work(source: Source) -> Result | None:
        return method(CellFit(source, quantiser, plan, density, progress))

    if data.n <= max_rows:
        return backend.with_codes(data, lambda coded: work(Resident(coded, backend, threads)))
    # A batch's own progress would start again with each.
    backend = replace(backend, resources=replace(resources, tick=silent))
    return work(Batched(data, max_rows, backend, threads, progress.tick))


def _host_rows(data: Data) -> int:
    """How many rows may be open at once. Codes are read at random, and so are some of the rows."""
    rows, usable = data.rows, usable_bytes()
    row_bytes = rows.shape[1] * rows.itemsize
    is_copied = data.metric.normalises and rows.dtype == np.float64
    more = rows.shape[1] + ROW_BYTES + row_bytes * is_copied
    if data.n * (more + row_bytes * _is_mapped(rows)) <= usable:
        return data.n
    return max(data.n // _MAX_BATCHES + 1, usable // 3 // (row_bytes + more))


def _is_mapped(array: object) -> bool:
    """Whether an array's memory is a file's, and so counts as free until it is read."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)
