"""The work of a fit with times, counted in the harness, where the times have long gaps."""

import numpy as np
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN


def test_a_long_gap_costs_few_more_distances(gpu):
    X = np.random.default_rng(0).normal(size=(5000, 2)).astype(np.float32)
    steady, counts = np.arange(5000) + 10**12, []
    for times in (steady, np.r_[0, steady[1:]], steady + 10**11 * (np.arange(5000) // 2500)):
        gpu.distances = 0
        ours, expected = (
            DBSCAN(2, time_eps=10, backend=backend).fit_predict(X, times=times)
            for backend in ("cuda", "numpy")
        )
        assert_array_equal(ours, expected)
        counts.append(gpu.distances)
    assert 0 < max(counts) < 2 * counts[0]
