"""Run a fit on this machine: on one index of all rows, in cells, or in partitions."""

from functools import partial

from gpu_dbscanpp._algorithm import pipeline
from gpu_dbscanpp._algorithm.protocol import RadiusIndex
from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._fit import in_cells, in_partitions
from gpu_dbscanpp._fit.small_clusters import without_small
from gpu_dbscanpp._fit.specification import Fit
from gpu_dbscanpp._inputs.device import is_device, to_host
from gpu_dbscanpp.cuda import _memory, _transfers
from gpu_dbscanpp.cuda._memory import DeviceMemoryError


def cluster(fit: Fit) -> Result:
    """Its arrays may be on a GPU only if the caller's rows are."""
    data, plan, _, engine, progress = fit
    on_host = partial(engine.run_on_host, data, partial(_whole, fit), progress)
    found = in_cells.with_recall(fit) or engine.dispatch(data, partial(_on_gpu, fit), on_host)
    found = without_small(found, plan.min_cluster_size)
    if data.on_device or not is_device(found.labels):
        return found
    labels = _transfers.download_labels(found.labels, engine.threads())
    cores = _transfers.download_rows(found.cores, len(labels), engine.threads())
    return found._replace(labels=labels, cores=cores, sample=to_host(found.sample))


def _whole(fit: Fit, index: RadiusIndex) -> Result:
    found = pipeline.run(index, fit.plan, fit.density, fit.progress)
    return Result.of(found, index, fit.plan, fit.density)


def _on_gpu(fit: Fit) -> Result:
    """In pieces if the GPU does not hold the rows; else the error says how much they need."""
    data, plan, _, engine, progress = fit

    def in_pieces() -> Result | None:
        if not plan.is_exact(data.n):
            return None
        return in_cells.exact_on_gpu(fit) or in_partitions.cluster(fit)

    # The estimate is never twice the real need. Within that, trying is the better test, unless an
    # allocation that does not fit would succeed and crawl.
    margin = 1 if _memory.spills_to_host() else 2
    too_large = not is_device(data.rows) and data.n > margin * in_partitions.max_rows(data.rows)
    if too_large and (found := in_pieces()):
        return found
    try:
        return engine.run_on_gpu(data, partial(_whole, fit), progress)
    except DeviceMemoryError:
        if too_large or (found := in_pieces()) is None:
            raise
        return found
