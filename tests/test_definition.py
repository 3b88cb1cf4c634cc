"""Both CPU backends against the brute-force oracle."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN, DBSCANPP, k_center
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from tests import oracle, problems

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:X is stored too coarsely")

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())


@problems.vary(range(216), range(72), n_jobs=(1, 2, 5), batch=(None, 0.05, None, 1, None))
def test_dbscanpp_equals_the_oracle(backend, seed, n_jobs, batch):
    X, params, weights = problems.problem(seed)
    model = DBSCANPP(
        **params,
        backend=backend,
        n_jobs=n_jobs,
        max_mbytes_per_batch=batch,
    ).fit(X, sample_weight=weights)
    assert model.backend_ == backend
    problems.assert_matches_oracle(model, X, weights)
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(216, 234))
def test_numpy_equals_the_oracle_with_nothing_compiled(seed):
    test_dbscanpp_equals_the_oracle("numpy", seed, n_jobs=2, batch=None)


@pytest.mark.quick
def test_the_compiled_backend_equals_the_oracle_with_little_to_compile():
    X = problems.points(np.random.default_rng(0), "blobs", 500, 3)
    labels = DBSCAN(0.7, backend="cpu").fit_predict(X)
    assert_array_equal(labels, oracle.cluster(X, 0.7, 5, lowest=True).labels)


@pytest.mark.parametrize("seed", problems.seeds(range(300, 372), range(300, 327)))
def test_dbscan_equals_the_oracle_and_lemma_1_holds(backend, seed):
    X, params, weights = problems.problem(seed)
    eps, min_samples = params["eps"], params["min_samples"]
    exact = DBSCAN(eps, min_samples=min_samples, backend=backend).fit(X, sample_weight=weights)
    expected = oracle.cluster(X, eps, min_samples, sample_weight=weights, lowest=True)
    assert_array_equal(exact.core_sample_indices_, expected.cores)
    assert_array_equal(exact.labels_, expected.labels)
    assert_array_equal(exact.components_, X[expected.cores])

    sampled = DBSCANPP(**params | {"assign_all": False}, backend=backend)
    assert (sampled.fit_predict(X, sample_weight=weights)[exact.labels_ == -1] == -1).all()


@problems.vary(
    range(24),
    (0, 1, 3, 4, 13, 14, 15, 18),
    kind=problems.KINDS,
    width=(2, 1, 3, 5, 12),
    dtype=problems.runs(problems.FLOATS, 12),
    sample=("all", "third", "cover"),
    n_jobs=(1, 2, 3, 4),
    batch=(None, 0.1),
)
def test_deep_trees_equal_the_oracle(backend, seed, kind, width, dtype, sample, n_jobs, batch):
    """Enough rows for NumPy's tree, several K-center rounds and several tasks a thread."""
    rng = np.random.default_rng(seed)
    _, params, _ = problems.problem(seed)
    n = int(rng.integers(2100, 2600))
    X = problems.points(rng, kind, n, width, dtype)
    params["eps"] = problems.measured_eps(rng, X)
    params["m"] = {"all": n, "third": n // 3, "cover": 1500 if "init" in params else "cover"}[
        sample
    ]
    params.pop("link_eps", None)
    weights = problems.weights(rng, n)
    model = DBSCANPP(**params, backend=backend, n_jobs=n_jobs, max_mbytes_per_batch=batch)
    problems.assert_matches_oracle(model.fit(X, sample_weight=weights), X, weights)
    assert_array_equal(model.predict(X), model.labels_)


@problems.vary(range(400, 436), range(400, 418), as_float64=(False, True))
def test_new_rows_take_their_nearest_core(backend, seed, as_float64):
    X, params, _ = problems.problem(seed)
    model = DBSCANPP(**params, backend=backend).fit(X[::2])
    queries = X.astype(np.float64 if as_float64 else X.dtype)
    d2 = np.full((len(X), len(model.components_) + 1), np.inf)
    d2[:, 1:] = oracle.squared(queries, model.components_)
    labels = np.append(-1, model.labels_[model.core_sample_indices_])[d2.argmin(axis=1)]
    distance = np.sqrt(d2.min(axis=1))
    if not model.assign_all:
        labels[distance > model.eps] = -1
    assert_array_equal(model.predict(queries), labels)
    assert_array_equal(model.outlier_scores(queries), distance / model.eps)


@pytest.mark.parametrize("seed", problems.seeds(range(500, 536), range(500, 509)))
def test_k_center_equals_the_oracle(backend, seed):
    X, params, _ = problems.problem(seed)
    assert_array_equal(k_center(X, len(X) + 1, backend=backend), oracle.k_center(X))
    for m, radius in [(None, params["eps"]), (7, params["eps"]), (None, 0)]:
        picks = k_center(X, m, radius=radius, backend=backend)
        assert_array_equal(picks, oracle.k_center(X, m, radius))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
@pytest.mark.parametrize("padding", [0, 30])
@pytest.mark.parametrize("estimator", [DBSCAN, DBSCANPP])
def test_inputs_that_broke_other_libraries(backend, estimator, padding, case):
    X = np.pad(np.array(case["X"], dtype=case["dtype"]), [(0, 0), (0, padding)])
    model = estimator(case["eps"], min_samples=case["min_samples"], backend=backend)
    model.fit(X, sample_weight=case.get("sample_weight"))
    assert model.core_sample_indices_.tolist() == case["core"]
    assert model.labels_.tolist() == case[estimator.__name__]


@pytest.mark.quick
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_oracle_gives_the_known_answers(case):
    X = np.array(case["X"], dtype=case["dtype"])
    for name, lowest in [("DBSCAN", True), ("DBSCANPP", False)]:
        weights = case.get("sample_weight")
        answer = oracle.cluster(
            X, case["eps"], case["min_samples"], sample_weight=weights, lowest=lowest
        )
        assert answer.cores.tolist() == case["core"]
        assert answer.labels.tolist() == case[name]


@pytest.mark.parametrize("width", [2, 20])
@pytest.mark.parametrize("n", [300, 1700])
def test_stages_may_come_in_any_order_and_change_no_argument(backend, n, width):
    X = problems.points(np.random.default_rng(n), "blobs", n, width)
    d2 = oracle.squared(X, X)
    radii_sq = np.quantile(np.sort(d2, axis=1)[:, 4], [0.5, 0.8])

    def work(index):
        cores = [index.cores(None, radius_sq, Density(5)) for radius_sq in radii_sq]
        first = index.link(cores[0], radii_sq[0])
        second = index.link(cores[1], radii_sq[1], first)
        again = index.link(cores[0], radii_sq[0], first)
        bare = Clusters.of(Cores(to_host(cores[1].rows)), to_host(second.numbers))
        calls = [(first, 0, True), (second, 1, False), (first, 0, False), (again, 0, True)]
        for clusters, at, lowest in [*calls, (bare, 1, True)]:
            expected = oracle.cluster(X, radii_sq[at], 5, lowest=lowest, distance=d2)
            labels = to_host(index.assign(clusters, radii_sq[at], lowest))
            assert_array_equal(labels, expected.labels)
            labels[:] = -7

    Engine(backend).run(Data(X), work)


@pytest.mark.parametrize("seed", problems.seeds(range(540, 558), range(540, 549)))
def test_k_center_starts_anywhere_and_gives_its_distances(backend, seed):
    X, params, _ = problems.problem(seed, largest=300)
    start, d2 = seed % len(X), oracle.squared(X, X)
    for m, radius in [(len(X), None), (None, params["eps"])]:
        rows, distances = k_center(
            X, m, radius=radius, start=start, return_distances=True, backend=backend
        )
        assert_array_equal(rows, oracle.greedy(d2, np.sqrt(d2), m, radius, start))
        nearest = [d2[row, rows[:k]].min(initial=np.inf) for k, row in enumerate(rows)]
        assert_array_equal(distances, np.sqrt(nearest), strict=True)


@pytest.mark.parametrize("start", [-1, 3, 1.0, True, None])
def test_k_center_starts_only_at_a_row(start):
    with pytest.raises(ValueError, match="set start to the number of a row, from 0 to 2"):
        k_center(np.eye(3), 2, start=start)


@problems.vary(range(600, 672), range(600, 627), rows_per_pick=(3, 10, 40))
def test_grown_clusters_equal_the_oracle(backend, seed, rows_per_pick):
    X, params, weights = problems.problem(seed)
    if params["m"] != "cover":
        params["m"] = max(1, len(X) // rows_per_pick)
    model = DBSCANPP(**params, grow=True, backend=backend).fit(X, sample_weight=weights)
    problems.assert_matches_oracle(model, X, weights)
