"""DBSCAN++ in four stages, over any backend: sample, cores, link, assign."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from gpu_dbscanpp._algorithm.growth import Grown, grow
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array, Clusters, Cores, RadiusIndex, SamplingIndex
from gpu_dbscanpp._algorithm.shares import row_count
from gpu_dbscanpp._algorithm.weights import Density

Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None


class Thresholds(Protocol):
    """What the pipeline needs of a `Neighbourhood`."""

    def threshold(self, radius: float) -> float:
        """The largest value that the index may measure between rows within `radius`."""


@dataclass(frozen=True)
class Plan:
    """The parameters that decide the result."""

    neighbourhood: Thresholds
    eps: float
    min_samples: int
    m: float | str = 1.0
    init: str = "k-center"
    linkage: str = "core"
    link_eps: float | None = None
    assign_all: bool = False
    grow: bool = False
    lowest: bool = False
    """DBSCAN's rule for border rows: the lowest cluster within eps, not the nearest core's."""
    random_state: Seed = None
    recall: float = 1.0
    """Below 1, the index may be one that searches only within cells: see `_cells`."""
    min_cluster_size: int = 1
    """It is applied to the labels afterwards: see `small_clusters`."""

    @property
    def radius_sq(self) -> float:
        return self.neighbourhood.threshold(self.eps)

    @property
    def cover_radius_sq(self) -> float:
        return self.neighbourhood.threshold(self.eps / 2)

    def is_exact(self, n: int) -> bool:
        """Whether this is DBSCAN itself on `n` rows, with either rule for border rows."""
        every = self.m == "auto" if isinstance(self.m, str) else row_count(self.m, n) == n
        plain = self.linkage == "core" and self.link_eps in (None, self.eps)
        return every and plain and not self.assign_all


class Clustering(NamedTuple):
    """What the stages found, with all that the index has prepared for it."""

    sample: Array | None
    """None where every row is taken."""
    clusters: Clusters
    labels: Array


def run(index: RadiusIndex, plan: Plan, density: Density, progress: Progress) -> Clustering:
    """Cluster the rows of `index`."""
    with progress.stage("sample"):
        sample = draw_sample(index, plan)
    with progress.stage("cores"):
        seeds = index.cores(sample, plan.radius_sq, *density)
        cores, reached = grow_cores(index, plan, density, sample, seeds)
    with progress.stage("link"):
        clusters = link_cores(index, plan, cores)
    with progress.stage("assign"):
        labels = assign_rows(index, plan, clusters, reached)
    return Clustering(sample, clusters, labels)


def draw_sample(index: RadiusIndex, plan: Plan) -> Array | None:
    """The rows whose density is asked for, or None for all of them."""
    if plan.m == "auto":
        # A cover saves time only where counting is slow, and there it splits clusters and loses
        # their edges. No cheap test tells the harmless cases apart: see docs/performance.md.
        return None
    if isinstance(plan.m, str):
        assert isinstance(index, SamplingIndex)
        picks = index.k_center(index.n, plan.cover_radius_sq).rows
        return None if len(picks) == index.n else picks
    m = row_count(plan.m, index.n)
    if m == index.n:
        return None
    if plan.init == "uniform":
        return _generator(plan.random_state).choice(index.n, m, replace=False)
    assert isinstance(index, SamplingIndex)
    return index.k_center(m, -1.0).rows


def grow_cores(
    index: RadiusIndex, plan: Plan, density: Density, sample: Array | None, cores: Cores
) -> Grown:
    """The cores of the result, given those of the sample."""
    if plan.grow and sample is not None:
        return grow(index, cores, plan.radius_sq, density)
    return Grown(cores)


def link_cores(
    index: RadiusIndex, plan: Plan, cores: Cores, start: Clusters | None = None
) -> Clusters:
    """The clusters of `cores`. `start` is the result for some of them and an eps no larger."""
    if len(cores.rows) == 0:
        return Clusters(cores, cores.rows, 0)
    if plan.linkage == "ball":
        assert isinstance(index, SamplingIndex)
        return index.bridge(index.link(cores, plan.radius_sq), plan.radius_sq)
    return index.link(cores, plan.neighbourhood.threshold(plan.link_eps or plan.eps), start)


def assign_rows(index: RadiusIndex, plan: Plan, clusters: Clusters, reached: Array = None) -> Array:
    """The label of each row. `reached`, if known, flags the rows with a core within eps."""
    if reached is None or plan.assign_all:
        return index.assign(clusters, math.inf if plan.assign_all else plan.radius_sq, plan.lowest)
    rows, labels = np.flatnonzero(reached), reached.astype(np.int64) - 1
    labels[rows] = index.assign(clusters, plan.radius_sq, plan.lowest, rows)
    return labels


def _generator(random_state: Seed) -> np.random.Generator:
    if random_state is None or isinstance(random_state, np.random.RandomState):
        # None follows np.random.seed, as in scikit-learn.
        return np.random.default_rng((random_state or np.random).randint(2**31 - 1, size=4))
    return np.random.default_rng(random_state)
