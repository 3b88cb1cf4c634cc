"""How work grows, counted in the harness. docs/cuda.md quotes what `pytest -s` prints here."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN, k_center
from tests.cuda.tiers import cases


def uniform(rng, n):
    """One row to a unit of volume, so about 14 neighbours."""
    return rng.random((n, 3)) * n ** (1 / 3), 1.5


def within_eps(rng, n):
    """A ball whose box is not within eps."""
    X = rng.normal(size=(n, 3))
    return X / np.linalg.norm(X, axis=1, keepdims=True) * rng.random((n, 1)) ** (1 / 3), 2.0


def identical(rng, n):
    return np.ones((n, 3)), 1e-9


@pytest.mark.parametrize("make", [uniform, within_eps, identical])
def test_four_times_the_rows_cost_at_most_five_and_a_half_times_the_distances(gpu, make):
    counts = []
    for n in (5000, 20_000):
        X, eps = make(np.random.default_rng(0), n)
        gpu.distances = 0
        labels = DBSCAN(eps, min_samples=10, backend="cuda").fit_predict(X)
        assert_array_equal(labels, DBSCAN(eps, min_samples=10, backend="numpy").fit_predict(X))
        counts.append(gpu.distances)
    print(f"\n{make.__name__}: {counts[0]:,} and {counts[1]:,}, {counts[1] / counts[0]:.2f} times")
    assert 5000 < counts[0] < counts[1] <= 5.5 * counts[0]


@cases(("n", "width"), [(4000, 3)], extra=[(10_000, 3), (2200, 17)])
def test_2000_picks_take_at_most_200_synchronisations(gpu, n, width):
    X = np.random.default_rng(0).normal(size=(n, width))
    assert_array_equal(k_center(X, 2000, backend="cuda"), k_center(X, 2000, backend="numpy"))
    print(f"\n{n} x {width}: {gpu.synchronisations} synchronisations")
    assert 0 < gpu.synchronisations <= 200
