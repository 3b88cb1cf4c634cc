"""DBSCAN++ in four stages, over any backend: sample, cores, link, assign."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._metrics import Metric
from gpu_dbscanpp._params import row_count
from gpu_dbscanpp._progress import Progress
from gpu_dbscanpp._protocol import Array, Index
from gpu_dbscanpp._weights import Density


@dataclass(frozen=True)
class Plan:
    """The parameters that decide the result."""

    metric: Metric
    eps: float
    min_samples: int
    m: float | str = 1.0
    init: str = "k-center"
    linkage: str = "core"
    link_eps: float | None = None
    assign_all: bool = False
    lowest: bool = False
    """DBSCAN's rule for border rows: the lowest cluster in reach, not the nearest core's."""
    random_state: Any = None

    @property
    def bound(self) -> float:
        return self.metric.bound(self.eps)

    @property
    def cover_bound(self) -> float:
        return self.metric.bound(self.eps / 2)


class Clustering(NamedTuple):
    """A result, in arrays of the backend's kind (a uniform `sample` is always NumPy's)."""

    sample: Array | None
    """None where every row is taken."""
    cores: Array
    clusters: Array
    """The cluster of each core."""
    labels: Array


def run(index: Index, plan: Plan, density: Density, progress: Progress) -> Clustering:
    """Cluster the rows of `index`."""
    with progress.stage("sample"):
        sample = draw_sample(index, plan)
    with progress.stage("cores"):
        cores = index.cores(sample, plan.bound, *density)
    with progress.stage("link"):
        clusters = link_cores(index, plan, cores)
    with progress.stage("assign"):
        labels = assign_rows(index, plan, cores, clusters)
    return Clustering(sample, cores, clusters, labels)


def draw_sample(index: Index, plan: Plan) -> Array | None:
    """The rows whose density is asked for, or None for all of them."""
    if plan.m == "auto":
        # A cover saves time only where counting is slow, and there it splits clusters and loses
        # their rims. No cheap test tells the harmless cases apart: see docs/performance.md.
        return None
    if isinstance(plan.m, str):
        picks = index.k_center(index.n, plan.cover_bound)
        return None if len(picks) == index.n else picks
    m = row_count(plan.m, index.n)
    if m == index.n:
        return None
    if plan.init == "uniform":
        return _generator(plan.random_state).choice(index.n, m, replace=False)
    return index.k_center(m, -1.0)


def link_cores(index: Index, plan: Plan, cores: Array) -> Array:
    """The cluster of each core."""
    if len(cores) == 0:
        return cores
    if plan.linkage == "ball":
        return index.bridge(cores, index.link(cores, plan.bound), plan.bound)
    return index.link(cores, plan.metric.bound(plan.link_eps or plan.eps))


def assign_rows(index: Index, plan: Plan, cores: Array, clusters: Array) -> Array:
    """The label of each row."""
    return index.assign(cores, clusters, math.inf if plan.assign_all else plan.bound, plan.lowest)


def _generator(random_state: Any) -> np.random.Generator:
    if random_state is None or isinstance(random_state, np.random.RandomState):
        # None follows np.random.seed, as in scikit-learn.
        random_state = (random_state or np.random).randint(2**31 - 1, size=4)
    return np.random.default_rng(random_state)
