"""What is particular to the compiled backend: its tree, its sketches and its threads."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info

from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.sketch import Sketcher
from cpu_fallback.compiled.tree import build
from gpu_dbscanpp import DBSCAN, DBSCANPP
from tests import oracle, problems


@pytest.mark.parametrize("n", [1, 31, 33, 8192, 8193, 40_000, 70_001])
@pytest.mark.parametrize("kind", ["blobs", "duplicates", "outliers", "lattice"])
def test_every_cut_of_the_tree_separates_its_children(kind, n):
    X = problems.points(np.random.default_rng(n), kind, n, 3)
    tree = build(X, None, None, Pool(3, lambda *_: None))
    assert_array_equal(np.sort(tree.rows[:n]), np.arange(n))
    boxes = tree.boxes.reshape(-1, 3, 2)
    assert_array_equal(boxes[1], np.column_stack([X.min(axis=0), X.max(axis=0)]))
    right = 2 * np.arange(1, tree.base) + 1
    right = right[tree.members[right] != 0]
    assert (boxes[right - 1, :, 1] <= boxes[right, :, 0]).any(axis=1).all()


@pytest.mark.parametrize("kind", problems.KINDS)
@pytest.mark.parametrize("width", [9, 100, 250])
def test_sketches_keep_their_error_bound(kind, width):
    X = problems.points(np.random.default_rng(width), kind, 60, width)
    sketcher = Sketcher(X)
    sketches, slack = sketcher.sketch(X)
    true = np.sqrt(oracle.squared(X, X)) * sketcher.scale
    seen = np.sqrt(oracle.squared(sketches, sketches))
    assert (seen <= true * (1 + 2.0**-23) + slack[:, None]).all()
    unclamped = np.isfinite(slack)
    assert unclamped.sum() >= 57
    assert (seen >= true * (1 - 2.0**-23) - slack[:, None])[:, unclamped].all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_far_tight_groups_get_a_float64_sketch(dtype):
    """In float32 every pair inside a group would be in doubt: right, but a hundred times slower."""
    X = problems.points(np.random.default_rng(0), "blobs", 400, 12, dtype)
    assert Sketcher(X).dtype == np.float32
    X[::2, 3] += 1e7
    assert Sketcher(X).dtype == np.float64
    model = DBSCANPP(3.5, m=300, linkage="ball", backend="cpu").fit(X)
    problems.assert_matches_oracle(model, X)


@pytest.mark.parametrize("seed", range(4))
def test_wide_data_equals_the_oracle(seed):
    """Beyond 192 columns the sketch is turned by reflections."""
    rng = np.random.default_rng(seed)
    X = problems.points(rng, ("blobs", "far groups")[seed % 2], (300, 40)[seed // 2], 230)
    model = DBSCANPP(problems.measured_eps(rng, X), m=len(X) - 9, backend="cpu")
    problems.assert_matches_oracle(model.fit(X), X)


def test_fits_on_several_threads_at_once_leave_blas_as_it_was():
    before = threadpool_info()
    X = problems.points(np.random.default_rng(0), "blobs", 900, 12)
    expected = oracle.cluster(X, 3, 5, lowest=True).labels
    with ThreadPoolExecutor(4) as threads:
        models = [DBSCAN(3, backend="cpu", n_jobs=1 + i % 3) for i in range(8)]
        for labels in threads.map(lambda model: model.fit_predict(X), models):
            assert_array_equal(labels, expected)
    assert threadpool_info() == before


_ENDLESS = """
import os, signal, sys, threading
import numpy as np
from gpu_dbscanpp import DBSCAN

X = np.random.default_rng(0).random((2_000_000, 8))
weights = np.resize([1, -1], len(X))  # a negative weight rules out stopping early
model = DBSCAN(0.9, backend=sys.argv[1])
first = model.fit_predict(X[:3000], sample_weight=weights[:3000])
threading.Timer(3, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    model.fit(X, sample_weight=weights)
except KeyboardInterrupt:
    print("interrupted", (model.fit_predict(X[:3000], sample_weight=weights[:3000]) == first).all())
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_an_interrupt_ends_a_fit_that_would_take_hours(backend):
    """The process only exits once the worker threads have stopped too."""
    output = subprocess.check_output(
        [sys.executable, "-c", _ENDLESS, backend],
        text=True,
        timeout=240,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert output == "interrupted True\n"
