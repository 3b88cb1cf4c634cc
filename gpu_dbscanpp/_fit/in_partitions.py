"""Cluster data that is too large for the GPU, by uploading one partition at a time."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Index
from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._fit.specification import Fit
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import or_else
from gpu_dbscanpp._partitions.exchange import HaloExchange, Handles
from gpu_dbscanpp._partitions.kdtree import PartitionTree
from gpu_dbscanpp._partitions.layout import choose_layout, partition_count
from gpu_dbscanpp._partitions.local import Labelled, renumber
from gpu_dbscanpp._partitions.rows import Rows
from gpu_dbscanpp._partitions.searches import Params, Runner
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._index import needed_bytes
from gpu_dbscanpp.cuda._runtime import NONE

T = TypeVar("T")

_MAX_PARTITIONS = 256
"""With more, the host takes longer to arrange the work than it would take to do it."""
_MIN_ROWS = 64
_EXTRA_QUERIES = 3
"""Times `max_rows`: queries that wait on the host, so that a partition is uploaded once for all."""
_ROUTED = 1 << 18
"""Rows that one thread sorts into partitions at a time, within its cache."""


class SerialExecutor:
    """Runs each task as it is submitted, so a handle is the result itself."""

    def map(self, task: Callable[..., T], calls: Iterable[tuple], priority: int = 0) -> list[T]:
        return [task(*call) for call in calls]

    def gather(self, handles: object) -> Any:
        return handles

    share = gather

    def wait(self, handles: object, tick: object) -> None:
        """They are done."""


def max_rows(points: np.ndarray) -> int:
    """How many such points fit in the free memory of the GPU."""
    each = needed_bytes(1, points.shape[1], points.itemsize)
    return min(NONE - 1, _memory.likely_free_bytes() // each)


def cluster(fit: Fit) -> Result | None:
    """For an exact plan. None with times, or if the GPU is too full even for small partitions."""
    data, engine = fit.data, fit.engine
    if data.neighbourhood.window:
        return None

    def run(points: np.ndarray, work: Callable[[Index], T]) -> T:
        return engine.run_on_gpu(Data(points, data.neighbourhood.of_points()), work, Progress())

    points = data.points(engine.threads())
    rows = min(data.n, max_rows(points))
    while rows >= _MIN_ROWS and partition_count(data.n, rows) <= _MAX_PARTITIONS:
        if found := or_else(partial(cluster_points, fit, points, run, rows), lambda: None):
            return found
        rows //= 2
    return None


def cluster_points(fit: Fit, points: np.ndarray, run: Runner, max_rows: int) -> Result:
    """`points` are those of the fit's data. At most about `max_rows` are in any one index."""
    data, plan, (min_weight, weights), engine, progress = fit
    n, executor, threads, box = data.n, SerialExecutor(), engine.threads(), data.neighbourhood.box
    signed = weights is not None and weights.min() < 0
    params = Params(run, plan.radius_sq, min_weight, signed, plan.lowest)
    layout = choose_layout(n, max_rows, plan.radius_sq, lambda rows, at: points[rows][:, at], box)
    assert layout, "so few partitions cannot make too many pairs"
    exchange = HaloExchange(executor, params, layout, None, _EXTRA_QUERIES * layout.max_rows)
    handles, (backend,) = exchange.run(_partition(layout.tree, points, weights, threads), progress)
    results: list[Labelled] = executor.gather(handles)

    ids = np.unique(np.concatenate([[-1], *(result.ids for result in results)]))[1:]
    labels, is_core = np.empty(n, np.int64), np.empty(n, bool)
    for result in results:
        threads.put(labels, result.indices, threads.take(renumber(result.ids, ids), result.labels))
        threads.put(is_core, result.indices, result.is_core)
    return Result(labels, threads.nonzero(is_core), len(ids), backend)


def _partition(
    tree: PartitionTree, points: np.ndarray, weights: np.ndarray | None, threads: Threads
) -> Handles:
    routed: list[dict[int, np.ndarray]] = [{} for _ in range(len(tree))]

    def route(block: slice) -> None:
        order, spans = tree.route(points[block], block.start)
        for p, span in spans.items():
            routed[p][block.start] = block.start + order[span]

    def collect(blocks: dict[int, np.ndarray]) -> Rows:
        rows = np.concatenate([blocks.pop(start) for start in sorted(blocks)])
        values = None if weights is None else threads.take(weights, rows)
        return Rows(rows, threads.take(points, rows), values)

    threads.run(route, len(points), _ROUTED)
    return {p: collect(blocks) for p, blocks in enumerate(routed) if blocks}
