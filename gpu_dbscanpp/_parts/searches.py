"""Searches on an index that is opened for the purpose, on whatever backend `run` stands for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index

Run: TypeAlias = Callable[[np.ndarray, Callable[[Index], Any]], Any]
"""`run(points, work)` gives `work(index)` on an index of the points."""
NO_CAP = 2**63 - 1
"""The `min_weight` of a count that must not stop."""


@dataclass(frozen=True)
class Rules:
    run: Run
    radius_sq: float
    min_weight: int
    signed: bool
    """Whether any weight is negative."""
    lowest: bool
    """As for `Index.assign`."""


def components(run: Run, cores: np.ndarray, radius_sq: float) -> np.ndarray:
    """The cluster of each of the points `cores`."""
    every = Cores(np.arange(len(cores)))
    return run(cores, lambda index: index.to_host(index.link(every, radius_sq).numbers))


def lowest_clusters(
    run: Run,
    cores: np.ndarray,
    numbers: np.ndarray,
    points: np.ndarray,
    radius_sq: float,
) -> np.ndarray:
    """For each of `points`, the lowest of `numbers` among the `cores` within `radius_sq`, or -1."""
    clusters = Clusters.of(Cores(np.arange(len(cores))), numbers)

    def work(index: Index) -> np.ndarray:
        return index.to_host(
            index.assign(clusters, radius_sq, True, np.arange(len(cores), index.n))
        )

    return run(np.concatenate([cores, points]), work)


def nearest(
    run: Run, targets: np.ndarray, queries: np.ndarray, radius_sq: float
) -> tuple[np.ndarray, np.ndarray]:
    """`Index.nearest`, with no target at all allowed."""
    if len(targets) == 0:
        return np.full(len(queries), -1), np.full(len(queries), np.inf)

    def work(index: Index) -> tuple[np.ndarray, np.ndarray]:
        found, measured = index.nearest(np.require(queries, requirements=["C", "A"]), radius_sq)
        return index.to_host(found), index.to_host(measured)

    return run(targets, work)
