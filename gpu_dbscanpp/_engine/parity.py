"""Check a backend against the NumPy one on small problems."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Index, Resources
from gpu_dbscanpp._engine.host import open_numpy


def find_difference(run: Callable[[np.ndarray, Callable[[Index], dict]], dict]) -> str | None:
    """The first result of `run(points, work)` that is not NumPy's, in words; None if all are."""
    rng = np.random.default_rng(0)
    # Whole numbers put many pairs exactly at the radius, and the offset defeats plain float32. The
    # 72 columns have equal variance, so that on a GPU every product of the tensor cores counts.
    low_dim = rng.integers(6, size=(200, 3)) + 7 * rng.integers(3, size=(200, 1))
    high_dim = rng.integers(3, size=(200, 72))
    for values, dtype, radius_sq in [(low_dim, np.float32, 2.0), (high_dim, np.float64, 70.0)]:
        points, width = (values + 1e6).astype(dtype), values.shape[1]

        def work(index: Index, points: np.ndarray = points, radius_sq: float = radius_sq) -> dict:
            return {
                name: index.to_host(value) for name, value in _results(index, points, radius_sq)
            }

        expected, found = work(open_numpy(points, Resources())), run(points, work)
        for name, value in expected.items():
            if not np.array_equal(value, found[name]):
                return f"{name} differs from NumPy's in {width} dimensions"
    return None


def _results(index: Index, points: np.ndarray, radius_sq: float) -> Iterator[tuple[str, Array]]:
    yield "K-center", index.k_center(12, -1.0).rows
    cores = index.cores(None, radius_sq, 4, None)
    yield "the list of cores", cores.rows
    clusters = index.link(cores, radius_sq)
    yield "core linkage", clusters.numbers
    yield "ball linkage", index.bridge(clusters, radius_sq).numbers
    yield "nearest-core assignment", index.assign(clusters, math.inf, False)
    yield "lowest-cluster assignment", index.assign(clusters, radius_sq, True)
    yield "the distance to new rows", index.nearest(points[:40] + 0.25, math.inf)[1]
