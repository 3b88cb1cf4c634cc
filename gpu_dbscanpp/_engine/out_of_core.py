"""Cluster data that is too large for the GPU, by uploading one partition at a time."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.pipeline import Clustering, Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._inputs.device import or_else
from gpu_dbscanpp._inputs.rows import Matrix
from gpu_dbscanpp._partitions.exchange import HaloExchange, Handles
from gpu_dbscanpp._partitions.kdtree import PartitionTree
from gpu_dbscanpp._partitions.layout import choose_layout, partition_count
from gpu_dbscanpp._partitions.local import Labelled, renumber
from gpu_dbscanpp._partitions.rows import Rows
from gpu_dbscanpp._partitions.searches import Params
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._index import needed_bytes
from gpu_dbscanpp.cuda._memory import DeviceMemoryError
from gpu_dbscanpp.cuda._prepared import PreparedLayout
from gpu_dbscanpp.cuda._runtime import NONE, padded_width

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


def run_or_partition(
    whole: Callable[[], T], partitioned: Callable[[], T | None], rows: Matrix
) -> T:
    """`whole()` if the GPU holds these `rows`, else `partitioned()`, else the first one's error."""
    # The estimate is never twice the real need. Within that, trying is the better test, unless an
    # allocation that does not fit would succeed and crawl.
    margin = 1 if _memory.spills_to_host() else 2
    too_large = isinstance(rows, np.ndarray) and len(rows) > margin * _max_rows(rows)
    if too_large and (result := partitioned()) is not None:
        return result
    try:
        return whole()
    except DeviceMemoryError:
        if too_large or (result := partitioned()) is None:
            raise
        return result


def _max_rows(points: np.ndarray, chunks: int = 1) -> int:
    """How many such points fit in the free memory of the GPU."""
    each = needed_bytes(1, points.shape[1], points.itemsize, chunks)
    return min(NONE - 1, _memory.likely_free_bytes() // each)


def cluster(
    run: Callable[..., Any],
    points: np.ndarray,
    plan: Plan,
    density: Density,
    threads: Threads,
    progress: Progress,
) -> Clustering | None:
    """The result of an exact `plan`; None if the GPU is too full even for small partitions.

    `run` is a `Runner` that also takes the `layout` of its index.
    """
    (min_weight, weights), n, prepared = density, len(points), None

    def is_feasible(max_rows: int) -> bool:
        return max_rows >= _MIN_ROWS and partition_count(n, max_rows) <= _MAX_PARTITIONS

    if is_feasible(max_rows := min(n, _max_rows(points))) and not padded_width(points.shape[1]):
        prepared = or_else(lambda: PreparedLayout(points, plan.radius_sq), lambda: None)
        max_rows = min(n, _max_rows(points, prepared.code_chunks)) if prepared else 0
    signed = weights is not None and weights.min() < 0
    params = Params(partial(run, layout=prepared), plan.radius_sq, min_weight, signed, plan.lowest)
    while is_feasible(max_rows):
        work = partial(cluster_partitions, params, points, weights, max_rows, threads, progress)
        if found := or_else(partial(work, prepared), lambda: None):
            return found
        max_rows //= 2
    return None


def cluster_partitions(
    params: Params,
    points: np.ndarray,
    weights: np.ndarray | None,
    max_rows: int,
    threads: Threads,
    progress: Progress,
    prepared: PreparedLayout | None = None,
) -> Clustering:
    """Exact DBSCAN, with at most about `max_rows` in any one index.

    With `prepared`, tasks hold only the columns that partitions are split on, and row numbers.
    """
    n, executor = len(points), SerialExecutor()
    layout = choose_layout(n, max_rows, params.radius_sq, lambda rows, at: points[rows][:, at])
    assert layout, "so few partitions cannot make too many pairs"
    if prepared:
        columns, places = np.unique(layout.tree.columns, return_inverse=True)
        points, tree = np.column_stack([points[:, columns], np.arange(n)]), layout.tree
        tree = replace(tree, columns=places)
        layout = layout._replace(tree=tree, boxes=tree.halo_boxes() or [])
    exchange = HaloExchange(executor, params, layout, None, _EXTRA_QUERIES * layout.max_rows)
    partitions = _partition(layout.tree, points, weights, threads)
    if prepared:
        for rows in executor.gather(partitions).values():
            prepared.add(rows.indices)
    handles, _ = exchange.run(partitions, progress)
    results: list[Labelled] = executor.gather(handles)

    ids = np.unique(np.concatenate([[-1], *(result.ids for result in results)]))[1:]
    labels, is_core = np.empty(n, np.int64), np.empty(n, bool)
    for result in results:
        threads.put(labels, result.indices, threads.take(renumber(result.ids, ids), result.labels))
        threads.put(is_core, result.indices, result.is_core)
    cores = threads.nonzero(is_core)
    return Clustering(None, Clusters(Cores(cores), threads.take(labels, cores), len(ids)), labels)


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
