"""What is particular to the compiled backend: its tree, its projections and its threads."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info

from cpu_fallback.compiled import kcenter, kcenter_codes, product
from cpu_fallback.compiled.jit import kernel
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.projection import Projector
from cpu_fallback.compiled.simd import load, pointer
from cpu_fallback.compiled.tree import build
from gpu_dbscanpp import DBSCAN, DBSCANPP, k_center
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
def test_projections_keep_their_error_bound(kind, width):
    X = problems.points(np.random.default_rng(width), kind, 60, width)
    projector = Projector(X)
    projected, slack = projector.project(X)
    true = np.sqrt(oracle.squared(X, X)) * projector.scale
    seen = np.sqrt(oracle.squared(projected, projected))
    assert (seen <= true * (1 + 2.0**-23) + slack[:, None]).all()
    unclamped = np.isfinite(slack)
    assert unclamped.sum() >= 57
    assert (seen >= true * (1 - 2.0**-23) - slack[:, None])[:, unclamped].all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.filterwarnings("ignore:X is stored too coarsely")
def test_far_tight_groups_get_a_float64_projection(dtype):
    """In float32 every pair inside a group would be in doubt: right, but a hundred times slower."""
    X = problems.points(np.random.default_rng(0), "blobs", 400, 12, dtype)
    assert Projector(X).dtype == np.float32
    X[::2, 3] += 1e7
    assert Projector(X).dtype == np.float64
    model = DBSCANPP(3.5, m=300, linkage="ball", backend="cpu").fit(X)
    problems.assert_matches_oracle(model, X)


@problems.vary(range(4), kind=("blobs", "far groups"), n=(300, 300, 40, 40))
def test_wide_data_equals_the_oracle(seed, kind, n):
    """Beyond 192 columns the rotation is made of Householder reflections."""
    rng = np.random.default_rng(seed)
    X = problems.points(rng, kind, n, 230)
    model = DBSCANPP(problems.measured_eps(rng, X), m=len(X) - 9, backend="cpu")
    problems.assert_matches_oracle(model.fit(X), X)


@pytest.mark.parametrize("registers", [(512, 32), (256, 16), (128, 16), (128, 32)])
def test_the_product_is_right_in_each_processors_blocks(monkeypatch, tmp_path, registers):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(product, "_registers", lambda: registers)

    @kernel
    def multiply(ours, lanes, theirs, added, resume, sums, limits, wanted):
        a, b = pointer(ours, 0), pointer(theirs, 0)
        rest = pointer(sums, 0), pointer(limits, 0), pointer(wanted, 0)
        return product.multiply(lanes, len(ours), resume, a, b, load(added, 0), *rest)

    rng = np.random.default_rng(0)
    for count in range(33):
        ours, theirs, sums = (rng.integers(-9, 9, (n, 32)).astype("f4") for n in (12, 12, 32))
        added, limits = rng.integers(-150, 0, (2, 32)).astype("f4") * np.float32([[1], [2]])
        wanted, asked = rng.integers(1 << 32, size=32), rng.permutation(32) < count
        resume, bits = bool(count % 2), 1 << np.arange(32)
        expected = np.where(asked[:, None], resume * sums + added - ours.T @ theirs, sums)
        kept = asked & ((expected <= limits[:, None]) @ bits & wanted != 0)
        assert (
            multiply(ours, asked @ bits, theirs, added, resume, sums, limits, wanted) == kept @ bits
        )
        assert_array_equal(sums, expected)


@problems.vary(
    range(32),
    range(0, 32, 3),
    kind=problems.KINDS,
    width=(1, 2, 3, 5, 12),
    candidates=problems.runs((70, 400), 16),
    chunk_bits=(0, 1, 2),
)
def test_k_center_out_of_order_equals_the_oracle(
    monkeypatch, seed, kind, width, candidates, chunk_bits
):
    """Many small chunks, so that their candidates keep meeting."""
    monkeypatch.setattr(kcenter, "_MIN_CANDIDATES", candidates)
    monkeypatch.setattr(kcenter, "_CHUNK_BITS", chunk_bits)
    rng = np.random.default_rng(seed)
    X = problems.points(rng, kind, 900, width)
    d2, radius = oracle.squared(X, X), problems.measured_eps(rng, X)
    for m, stop in [(len(X), None), (int(rng.integers(2, 500)), None), (None, radius)]:
        picks = k_center(X, m, radius=stop, backend="cpu")
        assert_array_equal(picks, oracle.greedy(d2, np.sqrt(d2), m, stop))


@problems.vary(
    range(48), range(0, 48, 5), kind=problems.KINDS, width=(12, 70, 300), candidates=(70, 400)
)
def test_k_center_on_codes_equals_the_oracle(monkeypatch, seed, kind, width, candidates):
    """Codes are used wherever they can be, however coarse they are."""
    monkeypatch.setattr(kcenter, "_MIN_CANDIDATES", candidates)
    monkeypatch.setattr(kcenter_codes, "_MIN_WORK", 0)
    monkeypatch.setattr(kcenter_codes, "HAS_BYTE_PRODUCT", True)
    asked = []
    monkeypatch.setattr(
        kcenter_codes.CodedTree, "is_quicker", lambda *a: asked.append(a) or a[-1] < np.inf
    )
    rng = np.random.default_rng(seed)
    X = problems.points(rng, kind, 1100, width)
    d2, radius = oracle.squared(X, X), problems.measured_eps(rng, X)
    for m, stop in [(len(X), None), (int(rng.integers(2, 500)), None), (None, radius)]:
        picks = k_center(X, m, radius=stop, backend="cpu")
        assert_array_equal(picks, oracle.greedy(d2, np.sqrt(d2), m, stop))
    assert asked


@pytest.mark.parametrize("structured", [False, True])
def test_k_center_uses_codes_only_where_the_tree_cannot_prune(monkeypatch, structured):
    monkeypatch.setattr(kcenter_codes, "_MIN_WORK", 0)
    monkeypatch.setattr(kcenter_codes, "HAS_BYTE_PRODUCT", True)
    rounds, lower = [], kcenter_codes.CodedTree.lower
    monkeypatch.setattr(kcenter_codes.CodedTree, "lower", lambda *a: rounds.append(lower(*a)))
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 2 if structured else 96))
    X = (X @ rng.normal(size=(X.shape[1], 96))).astype(np.float32)
    picks = k_center(X, 3000, backend="cpu")
    assert bool(rounds) != structured
    monkeypatch.setattr(kcenter_codes, "HAS_BYTE_PRODUCT", False)
    assert_array_equal(picks, k_center(X, 3000, backend="cpu"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [12, 70, 150])
def test_leaves_full_of_ties_equal_the_oracle(width, dtype):
    """Most pairs are within rounding of eps, so whole leaves are measured exactly."""
    rng = np.random.default_rng(width)
    X = (np.eye(width)[rng.integers(width, size=300)] * 0.7).astype(dtype)
    tie = np.sqrt(oracle.squared(X, X).max())
    for eps in (tie * (1 - 1e-9), tie, tie * (1 + 1e-9)):
        model = DBSCANPP(eps, min_samples=300 // width + 1, m=250, backend="cpu").fit(X)
        problems.assert_matches_oracle(model, X)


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
