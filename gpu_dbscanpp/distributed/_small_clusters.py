"""`min_cluster_size` for labels that are on the workers. The client holds a number a cluster."""

import dask.array as da
import numpy as np
from distributed import Future

from gpu_dbscanpp._algorithm.small_clusters import renumbering
from gpu_dbscanpp.distributed._chunks import Chunks
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._exact import Result


def relabel(
    dispatcher: Dispatcher, chunks: Chunks, labels: da.Array, n_clusters: int, min_size: int
) -> tuple[list[Future], np.ndarray]:
    """The new labels of each nonempty chunk, and the `renumbering`."""
    blocks, sizes = _blocks(dispatcher, chunks, labels), np.zeros(n_clusters + 1, np.int64)
    for counted in dispatcher.map(_count, zip(blocks)):
        found, counts = dispatcher.gather(counted)
        sizes[found] += counts
    shared = dispatcher.share(new := renumbering(sizes[:-1] >= min_size))
    blocks = dispatcher.map(np.take, [(shared, block) for block in blocks])
    dispatcher.wait(blocks)
    return blocks, new


def without_small(dispatcher: Dispatcher, chunks: Chunks, found: Result, min_size: int) -> Result:
    labels, new = relabel(dispatcher, chunks, found.labels, found.n_clusters, min_size)
    starts = [chunk.start for chunk in chunks.nonempty]
    calls = zip(_blocks(dispatcher, chunks, found.cores), labels, starts, strict=True)
    cores = dispatcher.map(_labelled, calls)
    sizes, dtype = dispatcher.gather(dispatcher.map(len, zip(cores))), found.components.dtype
    size = int(new.max()) + 1
    return Result.of(chunks, labels, cores, sizes, dtype, size, found.backend, found.recall)


def _blocks(dispatcher: Dispatcher, chunks: Chunks, array: da.Array) -> list[Future]:
    blocks = zip(array.to_delayed(), chunks.sizes, strict=True)
    return dispatcher.compute(np.asarray, [block for block, size in blocks if size])


def _count(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(labels, return_counts=True)


def _labelled(cores: np.ndarray, labels: np.ndarray, start: int) -> np.ndarray:
    return cores[labels[cores - start] >= 0]
