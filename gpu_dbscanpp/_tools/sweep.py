"""Cluster at many values of eps for much less than as many fits."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm import pipeline
from gpu_dbscanpp._algorithm.pipeline import Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array, Cores, Index
from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._estimators import DBSCANPP
from gpu_dbscanpp._fit import in_cells
from gpu_dbscanpp._fit.small_clusters import without_small
from gpu_dbscanpp._inputs.params import POSITIVE, require


class SweepResult(NamedTuple):
    """The clustering at one eps."""

    eps: float
    n_clusters: int
    noise_share: float
    labels: Array


def sweep(
    X: object, eps_values: Iterable[float], *, sample_weight: object = None, **params: Any
) -> list[SweepResult]:
    """Cluster at several values of eps, for less than as many fits.

    The index and the sample are built once, and most of the neighbour counting is shared. With
    `recall` below 1, each eps has cells of its own, and costs what its fit does.

    Parameters
    ----------
    X, sample_weight
        As for `DBSCANPP.fit`.
    eps_values : iterable of float
    **params
        Those of `DBSCANPP`, but for `eps`.

    Returns
    -------
    results : list of named tuples
        For each of `eps_values`, in their order: `eps`, `n_clusters`, `noise_share` and `labels`,
        as ``DBSCANPP(eps, **params).fit(X)`` gives them.

    Examples
    --------
    >>> from gpu_dbscanpp import sweep
    >>> results = sweep([[0], [1], [4], [5]], [0.5, 1, 3], min_samples=2)
    >>> [(result.n_clusters, result.noise_share) for result in results]
    [(0, 1.0), (2, 0.0), (1, 0.0)]
    """
    if "eps" in params:
        raise ValueError("sweep takes its radii from eps_values. Leave eps out.")
    asked = list(eps_values) if isinstance(eps_values, Iterable) else []
    if not asked:
        raise ValueError(f"eps_values={eps_values!r} is not valid: pass a list of one eps or more.")
    for eps in asked:
        require("eps_values[i]", eps, POSITIVE)
    fit = DBSCANPP(**params)._specification().applied_to(X, sample_weight)
    plans = [replace(fit.plan, eps=eps) for eps in sorted({float(eps) for eps in asked})]

    fit.data.warn_of_rounding(plans[0].eps)

    def result(plan: Plan, found: Result) -> SweepResult:
        found = without_small(found, plan.min_cluster_size)
        (labels,) = fit.data.deliver(found.labels)
        noise_share = int(np.count_nonzero(labels < 0)) / len(labels)
        return SweepResult(plan.eps, found.n_clusters, noise_share, labels)

    def work(index: Index) -> list[SweepResult]:
        return list(map(result, plans, _clusterings(index, plans, fit.density, fit.progress)))

    # Cells are chosen for one eps, so nothing is shared. The other values share an exact index.
    results = []
    for plan in [*plans]:
        if found := in_cells.with_recall(fit._replace(plan=plan)):
            results.append(result(plan, found))
            plans.remove(plan)
    if plans:
        results += fit.engine.run(fit.data, work, fit.progress)
    by_eps = {result.eps: result for result in results}
    return [by_eps[float(eps)] for eps in asked]


def _clusterings(
    index: Index, plans: list[Plan], density: Density, progress: Progress
) -> Iterator[Result]:
    """That of each of `plans`, which differ only in eps, ascending."""
    with progress.stage("sample"):
        samples = _samples(index, plans)
    # With a negative weight, a row can stop being core as eps grows.
    monotone = density.weights is None or density.weights.min() >= 0
    if monotone:
        with progress.stage("cores"):
            first_core = _first_core_steps(
                index, plans, density, max(samples, key=lambda s: _size(index, s))
            )

    clusters = None
    for step, (plan, sample) in enumerate(zip(plans, samples, strict=True)):
        with progress.stage(f"eps {plan.eps:g}"):
            if not monotone:
                cores = index.cores(sample, plan.radius_sq, *density)
            elif sample is None:
                cores = Cores(np.flatnonzero(first_core <= step))
            else:
                cores = Cores(np.sort(sample[first_core[sample] <= step]))
            cores, reached = pipeline.grow_cores(index, plan, density, sample, cores)
            # A cover shrinks as eps grows, so its earlier cores need not be among these.
            nested = monotone and plan.m != "cover"
            clusters = pipeline.link_cores(index, plan, cores, clusters if nested else None)
            labels = pipeline.assign_rows(index, plan, clusters, reached)
        yield Result(labels, clusters.cores.rows, clusters.size, index.name)


def _size(index: Index, sample: np.ndarray | None) -> int:
    return index.n if sample is None else len(sample)


def _samples(index: Index, plans: list[Plan]) -> list[np.ndarray | None]:
    """Each plan's sample, on the host. Of any two, one holds the other."""

    def draw(plan: Plan) -> np.ndarray | None:
        sample = pipeline.draw_sample(index, plan)
        return None if sample is None else index.to_host(sample)

    first = plans[0]
    if first.m != "cover":
        return [draw(first)] * len(plans)
    # The cover for a larger eps is a prefix of the picks, whose distances to earlier ones fall.
    picks, min_dist_sq = map(index.to_host, index.k_center(index.n, first.cover_radius_sq))
    sizes = (1 + np.count_nonzero(min_dist_sq[1:] > plan.cover_radius_sq) for plan in plans)
    return [None if size == index.n else picks[:size] for size in sizes]


def _first_core_steps(
    index: Index, plans: list[Plan], density: Density, sample: np.ndarray | None
) -> np.ndarray:
    """For each sampled row, the first plan under which it is core; else len(plans).

    By bisection, so that a row is counted at most about 2 + log2(len(plans)) times.
    """
    first_core = np.full(index.n, len(plans), np.min_scalar_type(len(plans)))
    todo = [(0, len(plans), sample)]
    while todo:
        low, high, rows = todo.pop()
        if low == high or _size(index, rows) == 0:
            continue
        # The two ends first: most rows are core at every eps or at none.
        middle = 0 if low == 0 else high - 1 if high == len(plans) else (low + high) // 2
        cores = index.to_host(index.cores(rows, plans[middle].radius_sq, *density).rows)
        first_core[cores] = middle
        others = (
            np.flatnonzero(first_core != middle)
            if rows is None
            else rows[first_core[rows] != middle]
        )
        todo += [(low, middle, cores), (middle + 1, high, others)]
    return first_core
