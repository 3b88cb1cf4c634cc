"""`min_cluster_size` for labels that are on the workers. The client holds a number a cluster."""

import dask.array as da
import numpy as np

from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._fit.small_clusters import renumbering
from gpu_dbscanpp.distributed._context import DaskFit


def relabelled(fit: DaskFit, found: Result) -> tuple[da.Array, np.ndarray]:
    """The new labels, and the `renumbering`."""
    dispatcher, blocks = fit.dispatcher, fit.chunks.blocks_of(found.labels)
    sizes = np.zeros(found.n_clusters + 1, np.int64)
    for counted in dispatcher.map(_count, zip(blocks)):
        labels, counts = dispatcher.gather(counted)
        sizes[labels] += counts
    shared = dispatcher.share(new := renumbering(sizes[:-1] >= fit.plan.min_cluster_size))
    blocks = dispatcher.map(np.take, [(shared, block) for block in blocks])
    dispatcher.wait(blocks)
    return fit.chunks.to_dask(blocks), new


def without_small(fit: DaskFit, found: Result) -> Result:
    """For cores that are on the workers too. Those that are dropped are not kept."""
    if fit.plan.min_cluster_size == 1:
        return found
    dispatcher, chunks, (labels, new) = fit.dispatcher, fit.chunks, relabelled(fit, found)
    starts = [chunk.start for chunk in chunks.nonempty]
    calls = zip(chunks.blocks_of(found.cores), chunks.blocks_of(labels), starts, strict=True)
    blocks = dispatcher.map(_labelled, calls)
    cores = chunks.to_dask(blocks, sizes=dispatcher.gather(dispatcher.map(len, zip(blocks))))
    return found._replace(labels=labels, cores=cores, n_clusters=int(new.max()) + 1)


def _count(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(labels, return_counts=True)


def _labelled(cores: np.ndarray, labels: np.ndarray, start: int) -> np.ndarray:
    return cores[labels[cores - start] >= 0]
