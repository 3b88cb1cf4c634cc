"""The benchmark of the host's part still fits the library, on inputs too small to time."""

import sys

import numpy as np
import pytest

from bench.host.device import meter
from bench.host.jobs import JOBS, Answers
from gpu_dbscanpp import HDBSCAN

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="maps memory as Linux does")


def fitted(name, n):
    with Answers() as answers:
        fit, before = JOBS[name][0](answers, n), meter.downloaded
        return fit(), (meter.downloaded - before) / n


def test_dbscan_delivers_the_cores_that_were_made_up():
    model, bytes_down = fitted("dbscan", 50_000)
    assert 0.94 < len(model.core_sample_indices_) / 50_000 < 0.96
    assert (model.components_[:, 0] < 0.95).all() and 4 < bytes_down < 5


def test_hdbscan_replays_the_cpus_tree():
    pytest.importorskip("numba")
    model, _ = fitted("hdbscan", 20_000)
    expected = HDBSCAN(100, min_samples=5, backend="cpu").fit_predict(model._arrays["rows"])
    assert model.backend_ == "cuda" and np.array_equal(model.labels_, expected)


def test_recall_is_a_fit_in_cells():
    model, _ = fitted("recall", 60_000)
    assert 0.99 <= model.recall_ < 1 and len(model.core_sample_indices_) == 30_000
