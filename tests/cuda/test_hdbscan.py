"""HDBSCAN on CUDA."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import HDBSCAN
from gpu_dbscanpp._engine import engine
from gpu_dbscanpp._hierarchy import spanning
from gpu_dbscanpp._inputs.device import is_device, to_host
from gpu_dbscanpp.cuda import _memory, _traversal
from gpu_dbscanpp.cuda._point_set import Layout
from tests import hierarchy, oracle, problems
from tests.cuda.test_mutations import mutate
from tests.cuda.tiers import cases


def blobs(n, width, kind="blobs"):
    return problems.points(np.random.default_rng(0), kind, n, width, np.float32)


@problems.vary(range(72), range(9), on_device=(False, True))
def test_it_equals_the_definition(cupy, seed, on_device):
    hierarchy.check_problem("cuda", seed, 160, cupy.asarray if on_device else np.asarray)


@problems.vary(range(40), range(8), on_device=(False, True))
def test_the_sort_and_the_scores_on_the_device(cupy, monkeypatch, seed, on_device):
    monkeypatch.setattr(spanning, "_DEVICE_ROWS", 0)
    hierarchy.check_problem("cuda", seed, 90, cupy.asarray if on_device else np.asarray)


@cases("metric", ["haversine", "cosine"])
def test_the_device_rounds_as_the_host_does(cupy, monkeypatch, metric):
    X = np.clip(blobs(90, 2 if metric == "haversine" else 3) / 50, -1, 1)
    X[3], model = 0, HDBSCAN(metric=metric, alpha=1.3, store_centers="centroid", backend="cuda")
    expected = dict(vars(model.fit(X)))
    monkeypatch.setattr(spanning, "_DEVICE_ROWS", 0)
    model.fit(X)
    for name in ("labels_", "probabilities_", "outlier_scores_", "centroids_"):
        assert_array_equal(getattr(model, name), expected[name], strict=True)
    assert_array_equal(model._arrays["lengths"], expected["_arrays"]["lengths"])


@cases("metric", ["haversine"], ["cosine"])
def test_on_the_sphere(cupy, metric):
    hierarchy.check_sphere("cuda", metric)


@cases(("kind", "width"), [("lattice", 3), ("blobs", 40)], [("blobs", 2), ("lattice", 20)])
def test_a_deep_tree_in_batches(cupy, monkeypatch, kind, width):
    monkeypatch.setattr(_memory, "batch_budget", lambda cap: 30_000)
    X = blobs(700, width, kind)
    hierarchy.assert_tree(HDBSCAN(7, backend="cuda").fit(X), oracle.squared(X, X))


@cases(("warps", "weighted"), [(0, False), (64, True)], [(0, True), (64, False)])
def test_searches_go_on_from_checkpoints(cupy, monkeypatch, warps, weighted):
    """A heap outlasts a checkpoint, whether one warp goes on with it or several share it."""
    monkeypatch.setattr(Layout, "visit_limits", lambda self, leaves: [2])
    monkeypatch.setattr(_traversal, "_RESUMED_VISITS", 2)
    monkeypatch.setattr(_traversal, "_LAUNCH_WARPS", warps)
    X = blobs(400, 3)
    X = X[np.arange(400) // 2] if weighted else X  # copies become weights
    hierarchy.assert_tree(HDBSCAN(40, backend="cuda").fit(X), oracle.squared(X, X))


def test_device_rows_give_device_results(cupy):
    X = blobs(150, 3)
    X[4] = np.nan
    model, expected = (
        HDBSCAN(backend=name, store_centers="both").fit(rows)
        for name, rows in [("cuda", cupy.asarray(X)), ("numpy", X)]
    )
    for name in ("labels_", "probabilities_", "outlier_scores_", "centroids_", "medoids_"):
        assert is_device(getattr(model, name))
        assert_array_equal(to_host(getattr(model, name)), getattr(expected, name))
    assert_array_equal(model.predict(cupy.asarray(X)).get(), expected.labels_)
    assert_array_equal(model.dbscan_clustering(1).get(), expected.dbscan_clustering(1))


def test_a_full_gpu_is_an_error_or_a_move_to_the_cpu(gpu, monkeypatch):
    X = blobs(300, 3)
    monkeypatch.setattr(spanning, "_DEVICE_ROWS", 0)
    expected = HDBSCAN(backend="numpy").fit_predict(X)
    monkeypatch.setattr(engine.host, "is_small", lambda *_: False)
    monkeypatch.setattr(engine, "_passes_self_check", lambda *_: True)
    assert HDBSCAN().fit(X).backend_ == "cuda"
    moved = 0
    for capacity in np.linspace(2000, gpu.peak, 8):
        gpu.capacity = int(capacity)
        try:
            labels = HDBSCAN(backend="cuda").fit_predict(X)
        except MemoryError as error:
            assert "GPU" in str(error)
            with pytest.warns(RuntimeWarning, match="Using the CPU instead"):
                labels, moved = HDBSCAN().fit_predict(X), moved + 1
        assert_array_equal(labels, expected)
        assert gpu.used == 0
    assert moved


def test_auto_does_not_trust_a_gpu_with_a_wrong_tree(gpu, monkeypatch):
    mutate(gpu, '"hierarchy.cu"', "greater(core, components.cores[other])", "core")
    monkeypatch.setattr(engine.host, "is_small", lambda *_: False)
    with pytest.warns(RuntimeWarning, match="the spanning tree differs from NumPy's"):
        model = HDBSCAN().fit(X := blobs(100, 3))
    assert model.backend_ != "cuda"
    hierarchy.assert_matches(model, oracle.squared(X, X))
