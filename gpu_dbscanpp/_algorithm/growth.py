"""Complete the clusters that a sample has found.

Arrays are of the backend's kind throughout: NumPy hands its functions on to CuPy.
"""

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index
from gpu_dbscanpp._algorithm.weights import Density

_MOST_ROUNDS = 48


def grow(index: Index, seeds: Cores, bound: float, density: Density) -> Cores:
    """Every core of those DBSCAN clusters that hold one of `seeds`."""
    if len(seeds.rows) == 0:
        return seeds
    spread = None if index.quick else _spread(index, seeds, bound, density)
    return spread or _keep_seeded(index, seeds, bound, density)


def _spread(index: Index, seeds: Cores, bound: float, density: Density) -> Cores | None:
    """Test only the rows that a core reaches, a ring at a time. None if the rings are too many."""
    reached = index.assign(_as_one(seeds), bound, True) >= 0
    untested = np.flatnonzero(~reached)
    reached[seeds.rows] = False
    ring, found = np.flatnonzero(reached), [seeds.rows]
    for _ in range(_MOST_ROUNDS):
        fresh = index.cores(ring, bound, *density)
        found.append(fresh.rows)
        if len(fresh.rows) == 0 or len(untested) == 0:
            return Cores(np.sort(np.concatenate(found)))
        reached = index.assign(_as_one(fresh), bound, True, untested) >= 0
        ring, untested = untested[reached], untested[~reached]
    return None


def _keep_seeded(index: Index, seeds: Cores, bound: float, density: Density) -> Cores:
    clusters = index.link(index.cores(None, bound, *density), bound)
    seeded = index.assign(clusters, bound, True, seeds.rows)
    return Cores(clusters.cores.rows[np.isin(clusters.numbers, seeded)])


def _as_one(cores: Cores) -> Clusters:
    return Clusters(cores, cores.rows * 0, 1)
