"""Exact DBSCAN on Dask: shuffle rows into partitions, cluster those, and shuffle labels back."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress, pairwise

import dask.array as da
import numpy as np
from distributed import Future

from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._partitions.exchange import HaloExchange, Handles
from gpu_dbscanpp._partitions.kdtree import MAX_PAIRS, PartitionTree
from gpu_dbscanpp._partitions.layout import choose_layout
from gpu_dbscanpp._partitions.local import Labelled, renumber
from gpu_dbscanpp._partitions.rows import Rows, concatenate
from gpu_dbscanpp._partitions.searches import Params
from gpu_dbscanpp.distributed import _adaptive, _capacity
from gpu_dbscanpp.distributed._chunks import Chunks, fetch_rows
from gpu_dbscanpp.distributed._context import DaskFit, first_backend
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._shuffle import shuffle

_MIN_PARTITION = 1000
"""Rows. No smaller partitions are made just to give every thread one."""


def cluster(fit: DaskFit) -> Result:
    dispatcher, context, chunks, plan, density, progress = fit
    n, (min_weight, weights), workers = chunks.n, density, dispatcher.workers().values()
    max_rows, memory = _capacity.for_partition(
        dispatcher, chunks.empty_points, context.engine.backend
    )
    threads = min(sum(worker["nthreads"] for worker in workers), math.ceil(n / _MIN_PARTITION))
    take, box = partial(fetch_rows, dispatcher, chunks), context.neighbourhood.box
    for multiple in dict.fromkeys([_adaptive.task_count(dispatcher.client, n, threads), threads]):
        if layout := choose_layout(n, max_rows, plan.radius_sq, take, box, multiple):
            break
    else:
        raise ValueError(
            f"X needs so many spatial partitions on workers with {memory / 1e6:,.0f} MB that over "
            f"{MAX_PAIRS:,} pairs of them are within eps. Lower eps, reduce the columns, use "
            "fewer threads with more memory each, or sample with DBSCANPP."
        )

    count = len(layout.tree)
    step, tree = math.ceil(n / count), dispatcher.submit(copy.copy, layout.tree)  # sent only once
    calls: list[tuple] = [
        (tree, chunk.start, chunk.points, weights and weights.blocks[at], first, first + step)
        for at, chunk in enumerate(chunks.nonempty)
        for first in range(0, chunk.size, step)
    ]
    partitions: Handles = dict(enumerate(shuffle(dispatcher, _send_rows, calls, _partition, count)))

    def check_merges(merges: int) -> None:
        if merges > max_rows:
            raise ValueError(
                f"Over {max_rows:,} clusters cross a boundary between spatial partitions of X, too "
                f"many for workers with {memory / 1e6:,.0f} MB. Raise min_samples, or use fewer "
                "threads with more memory each."
            )

    context = replace(context, chunk_rows=step, tasks_per_worker=math.ceil(count / len(workers)))
    signed = bool(weights and weights.signed)
    params = Params(context.run, plan.radius_sq, min_weight, signed, plan.lowest)
    exchange = HaloExchange(dispatcher, params, layout, check_merges)
    labelled, backends = exchange.run(partitions, progress)

    edges = dispatcher.share(np.array([*(chunk.start for chunk in chunks.nonempty), n]))
    calls = [(partition, edges) for partition in labelled]
    blocks = shuffle(dispatcher, _send_labels, calls, _chunk_labels, len(chunks.nonempty))
    del labelled, calls
    return _numbered(dispatcher, chunks, blocks, max_rows, first_backend(backends))


def _numbered(
    dispatcher: Dispatcher, chunks: Chunks, blocks: list[Future], max_rows: int, backend: str
) -> Result:
    """Number the clusters by the rank of their ids, in as many passes as it takes to hold those."""
    starts = [chunk.start for chunk in chunks.nonempty]
    ids = dispatcher.map(_own_ids, zip(blocks, starts, strict=True), priority=1)
    cores = dispatcher.map(_cores, zip(blocks, starts, strict=True), priority=1)
    numbers = dispatcher.map(getattr, [(block, "ids") for block in blocks], priority=1)
    n_ids, n_cores = dispatcher.gather([dispatcher.map(len, zip(f), 2) for f in (ids, cores)])

    offsets = np.cumsum([0, *n_ids])
    firsts = np.unique(offsets[:-1] // max_rows, return_index=True)[1].tolist()
    for first, last in pairwise([*firsts, len(starts)]):
        some = dispatcher.submit(np.concatenate, ids[first:last])
        numbers = dispatcher.map(renumber, [(block, some, offsets[first]) for block in numbers])
    labels = dispatcher.map(_labels, zip(blocks, numbers, strict=True))
    dispatcher.wait(labels)
    arrays = chunks.to_dask(labels), chunks.to_dask(cores, sizes=n_cores)
    return Result(*arrays, int(offsets[-1]), backend)


def rows_at(chunks: Chunks, cores: da.Array, dtype: np.dtype) -> da.Array:
    """Left as tasks, since few callers read what would be a second copy of most of X."""
    pairs = zip(chunks.nonempty, chunks.blocks_of(cores), strict=True)
    tasks = [(_components, chunk.rows, rows, chunk.start, dtype) for chunk, rows in pairs]
    sizes = list(compress(cores.chunks[0], chunks.sizes))
    return chunks.to_dask(tasks, chunks.empty_rows.astype(dtype), sizes)


def _send_rows(
    tree: PartitionTree, start: int, points: np.ndarray, weights: np.ndarray | None, a: int, b: int
) -> Iterator[tuple[int, Rows]]:
    """Rows `a` to `b` of a chunk, by partition."""
    order, spans = tree.route(points[a:b], start + a)
    points = points[a:b].take(order, axis=0)
    weights = None if weights is None else weights[a:b][order]
    order += start + a
    for p, span in spans.items():
        yield p, Rows(order[span], points[span], None if weights is None else weights[span])


def _partition(received: list[Rows]) -> Rows:
    return concatenate(received or [Rows(np.empty(0, np.int64), np.empty((0, 0)))])


def _send_labels(partition: Labelled, edges: np.ndarray) -> Iterator[tuple[int, Labelled]]:
    """A partition's labels by chunk, with indices that count from the start of that chunk."""
    ends = np.searchsorted(partition.indices, edges)
    for chunk in np.flatnonzero(np.diff(ends)).tolist():
        indices, is_core, labels = (array[ends[chunk] : ends[chunk + 1]] for array in partition[:3])
        ids = partition.ids
        if len(ids) > len(labels):
            ids, labels = ids[labels], np.arange(len(labels), dtype=labels.dtype)
        rows = np.empty(len(indices), np.min_scalar_type(edges[chunk + 1] - edges[chunk]))
        np.subtract(indices, edges[chunk], out=rows, casting="unsafe")
        yield chunk, Labelled(rows, is_core, labels, ids)


def _chunk_labels(received: list[Labelled]) -> Labelled:
    """All the rows of a chunk. They are in order, so `indices` is left empty."""
    size, offset = sum(len(some.indices) for some in received), 0
    ids = np.concatenate([some.ids for some in received])
    is_core, labels = np.empty(size, bool), np.empty(size, np.min_scalar_type(len(ids)))
    for some in received:
        rows = some.indices.astype(np.intp)
        is_core[rows], labels[rows] = some.is_core, some.labels + np.int64(offset)
        offset += len(some.ids)
    return Labelled(np.empty(0, np.int64), is_core, labels, ids)


def _own_ids(chunk: Labelled, start: int) -> np.ndarray:
    """The ids of the clusters whose lowest core row is in this chunk."""
    return np.unique(chunk.ids[(chunk.ids >= start) & (chunk.ids < start + len(chunk.labels))])


def _cores(chunk: Labelled, start: int) -> np.ndarray:
    rows = np.flatnonzero(chunk.is_core)
    return np.add(rows, start, out=rows)


def _components(rows: np.ndarray, cores: np.ndarray, start: int, dtype: np.dtype) -> np.ndarray:
    """A pickle of a fitted `DBSCAN` names this function, so it must keep its name and module."""
    return rows.take(cores - start, axis=0).astype(dtype, copy=False)


def _labels(chunk: Labelled, numbers: np.ndarray) -> np.ndarray:
    return numbers[chunk.labels]
