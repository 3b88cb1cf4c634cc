"""Complete the clusters that a sample has found.

Arrays are of the backend's kind throughout: NumPy hands its functions on to CuPy.
"""

from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Clusters, Cores, RadiusIndex
from gpu_dbscanpp._algorithm.weights import Density

_MOST_ROUNDS = 48


class Grown(NamedTuple):
    cores: Cores
    reached: Array | None = None
    """By row: whether a core is within the radius, if the search found that out."""


def grow(index: RadiusIndex, seeds: Cores, radius_sq: float, density: Density) -> Grown:
    """Every core of those DBSCAN clusters that hold one of `seeds`."""
    if len(seeds.rows) == 0:
        return Grown(seeds)
    expanded = None if index.cheap_cores else _expand(index, seeds, radius_sq, density)
    return expanded or Grown(_keep_seeded(index, seeds, radius_sq, density))


def _expand(index: RadiusIndex, seeds: Cores, radius_sq: float, density: Density) -> Grown | None:
    """Breadth-first search, which tests only rows near a core. None if it takes too many rounds."""
    reached = index.assign(_as_one(seeds), radius_sq, True) >= 0
    untested = np.flatnonzero(~reached)
    reached[seeds.rows] = False
    frontier, found = np.flatnonzero(reached), [seeds.rows]
    reached[seeds.rows] = True
    for _ in range(_MOST_ROUNDS):
        new_cores = index.cores(frontier, radius_sq, *density)
        found.append(new_cores.rows)
        if len(new_cores.rows) == 0 or len(untested) == 0:
            return Grown(Cores(np.sort(np.concatenate(found))), reached)
        near = index.assign(_as_one(new_cores), radius_sq, True, untested) >= 0
        frontier, untested = untested[near], untested[~near]
        reached[frontier] = True
    return None


def _keep_seeded(index: RadiusIndex, seeds: Cores, radius_sq: float, density: Density) -> Cores:
    """Run exact DBSCAN, and keep the clusters that hold a seed."""
    clusters = index.link(index.cores(None, radius_sq, *density), radius_sq)
    seeded = index.assign(clusters, radius_sq, True, seeds.rows)
    return Cores(clusters.cores.rows[np.isin(clusters.numbers, seeded)])


def _as_one(cores: Cores) -> Clusters:
    return Clusters(cores, cores.rows * 0, 1)
