"""Build the hierarchy of checked data, on whichever backend an engine chooses."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.duplicates import first_copies, has_many_copies, sample_for_copies
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Index
from gpu_dbscanpp._algorithm.weights import Density, WeightScale, density, least_sum
from gpu_dbscanpp._engine import host
from gpu_dbscanpp._engine.engine import HIERARCHY, Engine
from gpu_dbscanpp._hierarchy.condensing import (
    CondensedTree,
    SortedEdges,
    condense,
    interpreted,
    ties,
)
from gpu_dbscanpp._hierarchy.dendrogram import condense_edges
from gpu_dbscanpp._hierarchy.spanning import SpanningTree, distances, spanning_tree
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host, where_it_fits

_SEARCHES = 4
"""About how many DBSCAN fits the searches cost. It tells "auto" what a backend must repay."""


class Hierarchy(NamedTuple):
    """It is built on the *distinct* rows: those of some weight, with one standing for its copies.

    Distances are mutual reachability distances, in the metric's unit.
    """

    distinct: np.ndarray | None
    """Their rows in the data; None if that is every row."""
    places: np.ndarray | None
    """For each row of the data, its place among them or -1; None likewise."""
    core_distances: np.ndarray
    first: np.ndarray
    second: np.ndarray
    lengths: np.ndarray
    """The edges of the spanning tree."""
    sizes: np.ndarray | None
    unit: float
    """Each one's int64 weight (None: 1 each), and what a weight of 1 is in those."""
    tree: CondensedTree
    core_levels: np.ndarray | None = None
    levels: np.ndarray | None = None
    """What the index measured, if the rounded distances may not show which of them are equal."""


def build(
    data: Data, min_samples: int, min_size: int, alpha: float, engine: Engine, progress: Progress
) -> tuple[Hierarchy, str]:
    """And the backend that ran. The weights of `data` are at least 0."""
    (min_weight, weights, _), sizes, unit = density(data.weights, data.n, min_samples), None, 1.0
    if data.weights is not None:
        scale = WeightScale.fitting(0.0, float(data.weights.max()), data.n, min_size, clips=False)
        sizes, unit, min_size = scale.apply(data.weights), 2.0**scale.shift, scale.min_weight
    distinct, places = _distinct_rows(data, engine)
    if distinct is not None and places is not None:
        weights, sizes = (added_up(values, places, len(distinct)) for values in (weights, sizes))
        data = data.select(distinct, engine.threads())
        if data.metric.precomputed:
            data = Data(data.rows[:, distinct], data.neighbourhood)

    def work(index: Index) -> SpanningTree:
        return spanning_tree(index, data, Density(min_weight, weights), alpha, progress)

    found = engine.run(data, work, progress, _SEARCHES * data.n, kernels=HIERARCHY)
    to_distances = partial(distances, metric=data.metric, alpha=alpha)
    with progress.stage("condense"):
        edges = SortedEdges.of(found, _heavy_rows(data.n, sizes, min_size), to_distances)
        cores, backend = to_host(where_it_fits(to_distances, found.core_levels)), found.backend
        levels = []
        if sizes is not None or not edges.lengths_show_ties():
            levels = [to_host(found.core_levels), np.sort(to_host(found.levels))]
        del found
        tree = _condense(edges, data.n, sizes, min_size, engine)
    spanning = cores, *edges.between_rows()
    return Hierarchy(distinct, places, *spanning, sizes, unit, tree, *levels), backend


def condense_again(hierarchy: Hierarchy, min_size: int, engine: Engine) -> Hierarchy:
    """What `build` would have given for another `min_size`."""
    cores, sizes = hierarchy.core_distances, hierarchy.sizes
    min_size = min(least_sum(min_size, hierarchy.unit), int(hierarchy.tree.sizes[0]) + 1)
    heavy = _heavy_rows(len(cores), sizes, min_size)
    levels = lengths = np.append(hierarchy.lengths, cores[heavy])
    if hierarchy.levels is not None and hierarchy.core_levels is not None:
        levels = np.append(hierarchy.levels, hierarchy.core_levels[heavy])
    order = levels.argsort(kind="stable")
    first, second = (np.append(ends, heavy)[order] for ends in (hierarchy.first, hierarchy.second))
    edges = SortedEdges(first, second, lengths[order], ties(levels[order]))
    return hierarchy._replace(tree=_condense(edges, len(cores), sizes, min_size, engine))


def _heavy_rows(n: int, sizes: np.ndarray | None, min_size: int) -> np.ndarray:
    return np.flatnonzero(n == 1 or (sizes is not None and sizes >= min_size))


def _condense(
    edges: SortedEdges, n: int, sizes: np.ndarray | None, min_size: int, engine: Engine
) -> CondensedTree:
    loop = host.compiled_or(condense_edges, interpreted, engine.backend, n)
    return condense(edges, n, sizes, min(min_size, np.iinfo(np.int64).max), loop)


def _distinct_rows(data: Data, engine: Engine) -> tuple[np.ndarray | None, np.ndarray | None]:
    """`Hierarchy.distinct` and `places`. Copies are merged only where they would cost time."""
    kept = None if data.weights is None or data.weights.all() else data.weights > 0
    sample, threads = sample_for_copies(data.n), engine.threads()
    if data.metric.euclidean and has_many_copies(data.select(sample).points()):
        firsts = first_copies(data.points(threads))
    elif kept is None:
        return None, None
    else:
        firsts = np.arange(data.n)
    is_used = np.zeros(data.n, bool)
    is_used[firsts if kept is None else firsts[kept]] = True
    places = np.where(is_used, is_used.cumsum() - 1, -1)[firsts]
    return np.flatnonzero(is_used), places


def added_up(values: np.ndarray | None, places: np.ndarray, size: int) -> np.ndarray:
    """The sum of the int64 `values` (None: 1 each) at each of `size` places."""
    sums = np.zeros(size + 1, np.int64)  # the last takes the rows that have no place
    np.add.at(sums, places, 1 if values is None else values)
    return sums[:-1]
