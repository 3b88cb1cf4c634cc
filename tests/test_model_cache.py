"""What a model keeps between predictions. The checks take a backend, for CUDA's tests too."""

import copy
import gc
import multiprocessing
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from gpu_dbscanpp import DBSCAN, DBSCANPP, HDBSCAN, DiffusionEmbedding, _queries
from gpu_dbscanpp._cells.protocol import Centres
from gpu_dbscanpp._engine.engine import Engine
from tests import oracle, problems

pytestmark = pytest.mark.filterwarnings("ignore:X is stored too coarsely")

MODELS = {
    "DBSCAN": (lambda eps, **more: DBSCAN(eps, **more), ["predict"]),
    "in a box": (lambda eps, **more: DBSCAN(eps, boxsize=3 * eps + 9, **more), ["predict"]),
    "DBSCANPP": (lambda eps, **more: DBSCANPP(eps, **more), ["predict", "outlier_scores"]),
    "HDBSCAN": (lambda eps, **more: HDBSCAN(20, **more), ["predict"]),
}


def rows(n=300, width=3):
    return problems.points(np.random.default_rng(0), "blobs", n, width)


def fitted(kind, backend, X, eps=0.8):
    make, methods = MODELS[kind]
    return make(eps, backend=backend).fit(X), methods


def record_indexes(monkeypatch):
    """A list that gets a weak reference to each index that a query opens."""
    opened, start = [], _queries._Open.__init__

    def record(self, index, *more):
        opened.append(weakref.ref(index))
        start(self, index, *more)

    monkeypatch.setattr(_queries._Open, "__init__", record)
    return opened


@problems.vary(range(600, 654), range(600, 609), dtype=problems.FLOATS)
def test_every_call_gives_the_lowest_cluster_within_eps(backend, seed, dtype):
    X, params, _ = problems.problem(seed, 300)
    model = DBSCAN(params["eps"], min_samples=3, backend=backend).fit(X[::2])
    clusters = model.labels_[model.core_sample_indices_]
    for queries in (X[:3], X, X[-7:].clip(-1e30, 1e30).astype(dtype), X[:1]):
        near = np.sqrt(oracle.squared(queries, model.components_)) <= model.eps
        expected = np.where(near, clusters, len(X)).min(axis=1, initial=len(X))
        assert_array_equal(model.predict(queries), np.where(near.any(axis=1), expected, -1))


@pytest.mark.parametrize("kind", MODELS)
def test_one_index_serves_every_call_and_goes_with_the_model(backend, monkeypatch, kind):
    model, methods = fitted(kind, backend, X := rows())
    twin, opened = copy.copy(model), record_indexes(monkeypatch)
    state, names = pickle.dumps(model), set(vars(model))
    answers = {m: [getattr(model, m)(part) for part in np.split(X + 0.3, 3)] for m in methods}
    assert len(opened) == 1
    assert pickle.dumps(model) == state and set(vars(model)) == names
    for method, parts in answers.items():
        assert_array_equal(np.concatenate(parts), getattr(twin, method)(X + 0.3))
    gc.disable()  # no cycle may hold the memory
    try:
        del model
        assert opened[0]() is None and opened[1]() is not None
    finally:
        gc.enable()


@pytest.mark.parametrize("kind", ["DBSCAN", "in a box", "DBSCANPP"])
@pytest.mark.parametrize("change", ["fit", "set_params", "an attribute"])
def test_a_change_drops_it(monkeypatch, kind, change):
    model, _ = fitted(kind, "numpy", X := rows())
    opened = record_indexes(monkeypatch)
    before = model.predict(X + 0.3)
    if change == "fit":
        model.fit(X[::-1] * 0.5)
    elif change == "set_params":
        model.set_params(eps=0.3)
    else:
        model.labels_ = np.minimum(model.labels_, 0)
    assert opened[0]() is None
    assert_array_equal(after := model.predict(X + 0.3), copy.copy(model).predict(X + 0.3))
    assert (after != before).any()


def test_hdbscan_keeps_an_index_for_assign_all_until_the_next_fit(monkeypatch):
    model = HDBSCAN(2, assign_all=True).fit([[0], [1], [8], [9]])
    opened = record_indexes(monkeypatch)
    assert [model.predict([[x]])[0] for x in (-30, 30, 2)] == [0, 1, 0] and len(opened) == 2
    assert model.fit([[8], [9], [0], [1]]).predict([[-30], [30]]).tolist() == [1, 0]


def test_an_embedding_packs_its_codes_once_for_each_fit(backend, monkeypatch):
    model = DiffusionEmbedding(backend=backend).fit(X := rows(200, 20))
    state, packs, packed = pickle.dumps(model), [], Centres.packed

    def record(self, pack):
        packs.append(not self.kept)
        return packed(self, pack)

    monkeypatch.setattr(Centres, "packed", record)
    first = model.transform(X[:9] + 0.1)
    assert any(packs) or backend == "numpy"  # which has no layout of its own
    packs.clear()
    with ThreadPoolExecutor(2) as pool:
        # The simulated GPU knows a pointer only on the thread that took it.
        each = map if backend == "cuda" else pool.map
        for later in each(model.transform, [X[:9] + 0.1] * 2):
            assert_array_equal(later, first)
    assert not any(packs) and pickle.dumps(model) == state
    assert_array_equal(model.fit(X[50:]).transform(X[50:60]), model.embedding_[:10])


def test_small_clusters_have_a_say_in_labels_but_not_in_scores():
    model = DBSCANPP(1, min_samples=2, min_cluster_size=3).fit([[0], [1], [2], [8], [9]])
    for _ in range(2):
        assert model.predict([[2.5], [8]]).tolist() == [0, -1]
        assert model.outlier_scores([[2.5], [8]]).tolist() == [0.5, 6]


@pytest.mark.parametrize("estimator", [DBSCAN, DBSCANPP])
@pytest.mark.parametrize("metric", ["hamming", "cosine"])
def test_queries_may_change_their_form(estimator, metric):
    X = np.random.default_rng(0).integers(2, size=(60, 9)).astype(float)
    model = estimator(0.15, min_samples=2, metric=metric).fit(X)
    for queries in (X[:20], X[:20] * 3, sparse.csr_array(X[:20]), X[:20].astype(np.float32)):
        assert_array_equal(model.predict(queries), copy.copy(model).predict(queries))


def test_the_backend_is_chosen_again_for_a_far_larger_batch(monkeypatch):
    model, _ = fitted("DBSCAN", "numpy", rows())
    sizes, run = [], Engine.run

    def record(*args, n_queries):
        sizes.append(n_queries)
        return run(*args, n_queries=n_queries)

    monkeypatch.setattr(Engine, "run", record)
    for size in (10, 1000, 10_000, 15_000, 10):
        model.predict(rows(size))
    assert sizes == [_queries._EXPECTED_QUERIES, 10_000]


@pytest.mark.parametrize(("width", "eps"), [(3, 0.8), (40, 8)])
@pytest.mark.parametrize("kind", ["DBSCAN", "DBSCANPP"])
def test_threads_share_one_index(backend, monkeypatch, kind, width, eps):
    model, _ = fitted(kind, backend, X := rows(320, width), eps)
    opened = record_indexes(monkeypatch)
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(np.hstack([*pool.map(model.predict, np.split(X, 8))]), model.labels_)
    assert len(opened) == 1


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_child_does_not_wait_for_its_parents_threads():
    model = DBSCAN(0.8, backend="cpu", n_jobs=2).fit(X := rows())
    model.predict(X)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_array_equal(model.predict(X), model.labels_), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0
