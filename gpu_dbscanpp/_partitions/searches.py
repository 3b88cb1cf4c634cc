"""Single searches, each on a temporary index of whichever backend `run` opens."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._inputs.device import to_host

T = TypeVar("T")


class Runner(Protocol):
    def __call__(self, points: np.ndarray, work: Callable[[Index], T], /) -> T:
        """`work(index)` on an index of `points`."""


@dataclass(frozen=True)
class Params:
    """What every task of one fit needs."""

    run: Runner
    radius_sq: float
    density: Density
    """Without its weights, which travel with their rows."""
    lowest: bool
    """Whether a border row takes the lowest cluster within eps, rather than its nearest core's."""


def aligned(array: np.ndarray) -> np.ndarray:
    """`array` as the backends need it. One that came over the network may start at any byte."""
    return np.require(array, requirements=["C", "A"])


def components(run: Runner, cores: np.ndarray, radius_sq: float) -> np.ndarray:
    """The cluster number of each of the points `cores`."""
    every = Cores(np.arange(len(cores)))
    return run(cores, lambda index: to_host(index.link(every, radius_sq).numbers))


def lowest_clusters(
    run: Runner, cores: np.ndarray, numbers: np.ndarray, points: np.ndarray, radius_sq: float
) -> np.ndarray:
    """For each of `points`, the lowest of `numbers` among the `cores` within the radius, or -1."""
    clusters = Clusters.of(Cores(np.arange(len(numbers))), numbers)
    both = np.concatenate([cores, points])
    rows = np.arange(len(numbers), len(both))
    return run(both, lambda index: to_host(index.assign(clusters, radius_sq, True, rows)))


def nearest(
    run: Runner, targets: np.ndarray, queries: np.ndarray, radius_sq: float
) -> tuple[np.ndarray, np.ndarray]:
    """`Index.nearest`, where `targets` may be empty."""
    if len(targets) == 0:
        return np.full(len(queries), -1), np.full(len(queries), np.inf)

    def work(index: Index) -> tuple[np.ndarray, np.ndarray]:
        found, dist_sq = index.nearest(aligned(queries), radius_sq)
        return to_host(found), to_host(dist_sq)

    return run(targets, work)
