"""Run a fit on Dask: on a sample, or exactly in cells or in partitions."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from gpu_dbscanpp._algorithm import pipeline
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._algorithm.shares import row_count
from gpu_dbscanpp._estimators import fitted_attributes
from gpu_dbscanpp._fit.small_clusters import renumbered
from gpu_dbscanpp._fit.specification import Specification
from gpu_dbscanpp._inputs import conflicts
from gpu_dbscanpp.distributed import _adaptive, _capacity, _cells, _chunks, _columns, _exact
from gpu_dbscanpp.distributed._context import DaskFit, TaskContext
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._index import ChunkedIndex
from gpu_dbscanpp.distributed._small_clusters import relabelled, without_small


def load(dispatcher: Dispatcher, spec: Specification, X: Any, sample_weight: object) -> DaskFit:
    """What `Specification.applied_to` does, for rows that stay on the workers."""
    settings, progress = spec.settings, Progress(spec.settings["verbose"])
    if settings["dask"] == "DBSCAN":
        _adaptive.watch(dispatcher.client)
    with progress.stage("load"):
        chunks = _chunks.load(dispatcher, X, spec.metric, progress.tick)
    metric = _chunks.specialised(dispatcher, chunks, spec.metric)
    near = spec.neighbourhood(metric, (chunks.n, chunks.empty_rows.shape[1]))
    density = _columns.load_density(
        dispatcher, sample_weight, chunks, near.most_points(chunks.n), settings["min_samples"]
    )
    conflicts.refuse(**settings, signed=density.weights and density.weights.signed)
    if settings.get("groups") is not None:

        def extent() -> float:
            points = _chunks.embedded(dispatcher, chunks, near).nonempty
            low, high = _columns.extremes(dispatcher, [chunk.points for chunk in points])
            return high - low

        groups = _columns.load_groups(dispatcher, settings["groups"], chunks)
        last = int(_columns.extremes(dispatcher, groups)[1])
        near = near.set_apart(last, settings["eps"], _chunks.like_points(chunks, near), extent)
        pairs = zip(chunks.nonempty, groups, strict=True)
        chunks = replace(chunks, nonempty=[chunk._replace(groups=some) for chunk, some in pairs])
    context = TaskContext.of(dispatcher, chunks, spec.engine, near)
    return DaskFit(dispatcher, context, chunks, spec.plan(near), density, progress)


def cluster(fit: DaskFit, spec: Specification, X: Any) -> tuple[dict[str, Any], str | None]:
    """The fitted attributes, and any advice."""
    if spec.settings["dask"] == "DBSCANPP":
        return _on_sample(fit.embedded(), spec)
    found = without_small(fit, _cells.cluster(fit) or _exact.cluster(fit.embedded()))
    chunks, dtype = fit.chunks, _chunks.given_type(fit.dispatcher, X, fit.chunks)
    take = partial(_exact.rows_at, chunks, dtype=dtype)
    found = found._replace(sample=da.arange(chunks.n, chunks=(chunks.sizes,), dtype=np.int64))
    return fitted_attributes(spec, found, take(found.cores), take), None


def _on_sample(fit: DaskFit, spec: Specification) -> tuple[dict[str, Any], str | None]:
    dispatcher, context, chunks, plan, density, progress = fit
    capacity = _capacity.for_sample(dispatcher, chunks.empty_points, context.engine.backend)
    m = 0 if isinstance(plan.m, str) else row_count(plan.m, chunks.n)
    if m > capacity.max_rows:
        raise capacity.error(f"A sample of {m:,} rows", "Lower m")
    index = ChunkedIndex(dispatcher, context, chunks, capacity, progress.tick)
    stages = pipeline.run(index, plan, density, progress)
    found, numbers = Result.of(stages, index, plan, density), stages.clusters.numbers
    if plan.min_cluster_size > 1:
        labels, new = relabelled(fit, found)
        found = renumbered(found._replace(labels=labels), numbers, new)
        numbers = new[numbers][new[numbers] >= 0]
    fitted = fitted_attributes(spec, found, index.original_rows(found.cores), index.original_rows)
    sample = np.arange(chunks.n) if found.sample is None else found.sample
    return fitted | {"sample_indices_": sample, "_clusters": numbers}, found.advice
