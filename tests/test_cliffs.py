"""Inputs that could make a fit quadratic: its results on them, and the work that it does."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.tree import build
from cpu_fallback.vectorised import lower_bound, tiles, tree
from gpu_dbscanpp import DBSCAN, DBSCANPP
from gpu_dbscanpp._algorithm.duplicates import first_copies
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Resources, silent
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._engine import host
from gpu_dbscanpp._inputs.metrics import Pairwise
from gpu_dbscanpp._inputs.metrics.formulas import FORMULAS
from tests import oracle, problems
from tests.test_pruning import distances_of

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:The metric .* gives NaN")


@pytest.fixture
def work(monkeypatch):
    """`work(call)` counts the distances that it computes, an exact one at its cost in estimates."""
    total = [0]

    def count(owner, name, size):
        original = getattr(owner, name)

        def counted(*args):
            total[0] += size(result := original(*args))
            return result

        monkeypatch.setattr(owner, name, counted)

    count(tree, "_measure", lambda table: table.distances.size)
    count(tiles.TileSearcher, "_estimate", lambda result: result[0].size)
    count(tiles.TileSearcher, "_exact", lambda result: result.size * tiles.EXACT_COST)
    count(Pairwise, "pairwise", np.size)

    def measure(call):
        total[0] = 0
        call()
        assert total[0] > 0
        return total[0]

    return measure


FITS = {
    "plain": lambda X: DBSCAN(0.1, backend="numpy").fit(X),
    "no cores": lambda X: DBSCAN(0.1, min_samples=len(X), backend="numpy").fit(X),
    "weights": lambda X: DBSCAN(0.1, backend="numpy").fit(X, None, np.arange(len(X)) % 4 - 1),
    "k-center": lambda X: DBSCANPP(0.1, m=0.3, linkage="ball", backend="numpy").fit(X).predict(X),
    "uniform": lambda X: DBSCANPP(0.1, m=0.3, init="uniform", random_state=0, backend="numpy").fit(
        X
    ),
    "sparse": lambda X: DBSCAN(0.1, backend="numpy").fit(sparse.csr_array(X)),
    "manhattan": lambda X: DBSCAN(0.1, metric="manhattan").fit(X),
}


@pytest.mark.parametrize("width", [3, 20])
@pytest.mark.parametrize("name", FITS)
def test_copies_of_a_few_rows_cost_linear_work(work, name, width):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5, width))[rng.integers(5, size=20_000)]
    assert work(lambda: FITS[name](X)) < 200 * len(X)


@pytest.mark.parametrize(("groups", "offset"), [(2, 1e9), (7, 1e9), (5, 1e13), (40, 1e9)])
@pytest.mark.parametrize("more", [{}, {"m": 0.1, "assign_all": True}], ids=["exact", "sample"])
def test_groups_far_apart_cost_about_as_much_as_one(work, monkeypatch, groups, offset, more):
    monkeypatch.setattr(host, "_TREE_ROWS", 0)
    rng = np.random.default_rng(groups)
    X = rng.normal(size=(2000, 32))
    moved = X + offset * rng.normal(size=(groups, 32))[np.arange(len(X)) % groups]
    model = DBSCANPP(5.5, backend="numpy", **more)
    assert work(lambda: model.fit(moved)) < 3 * work(lambda: model.fit(X))


def test_each_far_group_gets_a_projection_of_its_own(work, monkeypatch):
    monkeypatch.setattr(tiles, "_PROJECTION_PAIRS", 0)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3200, 4)) @ rng.normal(size=(4, 32)) + 1e9 * (np.arange(3200) % 2)[:, None]
    assert work(lambda: DBSCAN(0.5, backend="numpy").fit(X)) < 1600**2 / 2


@pytest.mark.parametrize(
    ("name", "undefined"),
    [("correlation", 1), ("correlation", 12), ("correlation", 2500), ("dice", 2500)],
)
def test_rows_where_the_metric_is_undefined_do_not_stop_pruning(work, name, undefined):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 3))
    if name != "correlation":  # runs of ones, which pivots tell apart well
        X = abs(np.arange(60) - rng.uniform(25, 35, (4000, 1))) < rng.uniform(1, 25, (4000, 1))
    model = DBSCAN(1e-5, metric=name)
    control = work(lambda: model.fit(X))
    X[:undefined] = 0
    assert work(lambda: model.fit(X)) < 2 * control < len(X) ** 2 / 2


def test_a_row_where_a_callable_is_undefined_does_not_stop_pruning():
    X, calls = np.random.default_rng(0).random((400, 1)), []

    def metric(a, b):
        calls.append(1)
        return np.nan if min(a[0], b[0]) < 0.01 else abs(a[0] - b[0])

    model = DBSCAN(0.005, metric=metric, algorithm="ball_tree").fit(X)
    assert len(calls) < len(X) ** 2 / 10
    expected = oracle.cluster(None, 0.005, 5, lowest=True, distance=distances_of(model, X, X))
    assert_array_equal(model.labels_, expected.labels)


def check(model, X, weights, new, **oracle_arguments):
    """A fit and the distances from `new` rows to its cores, against the definition."""
    problems.assert_matches_oracle(model.fit(X, None, weights), X, weights, **oracle_arguments)
    if len(cores := model.components_) == 0:
        return
    d = distances_of(model, new, cores) if oracle_arguments else oracle.squared(new, cores) ** 0.5
    assert_array_equal(model.outlier_scores(new), d.min(axis=1) / model.eps)


def parameters(seed, eps, n, sample, link_factor, grow):
    """The sample is "cover", or one row in so many."""
    params = problems.problem(seed, 20)[1] | {"eps": eps, "backend": "numpy", "grow": grow}
    if sample == "cover":
        params["m"] = n // 3 if "init" in params else "cover"
    else:
        params["m"] = n // sample
    return params | {"link_eps": eps * link_factor if "link_eps" in params else None}


@pytest.mark.quick
@problems.vary(
    range(240),
    range(12),
    width=(9, 12, 3),
    projects=(True, False),
    batch=(9, 9, 9, 9, 0.1, 0.1, 0.1),
    sample=(1, 2, 7, "cover"),
    link_factor=(0.5, 2),
    grow=problems.one_in(5),
)
def test_copies_and_far_groups_equal_the_oracle(
    monkeypatch, seed, width, projects, batch, sample, link_factor, grow
):
    """Whole numbers, so that groups touch at exactly eps or just miss, in several columns."""
    monkeypatch.setattr(host, "_TREE_ROWS", 0)
    monkeypatch.setattr(tiles, "_PROJECTION_PAIRS", 0 if projects else 1 << 23)
    rng, n = np.random.default_rng(seed), 400
    X = (rng.random((n, width)) < 0.15) * 1.0
    for column in range(3):
        X[:, column] += rng.choice([0, 3, 7, 1e5, 1e9, 1e13], 3)[rng.integers(3, size=n)]
    if rng.random() < 0.6:
        X = X[(rng.random(n) ** 6 * n).astype(int)]
    params = parameters(seed, 2.0, n, sample, link_factor, grow)
    model = DBSCANPP(**params, max_mbytes_per_batch=batch)
    check(model, X, problems.weights(rng, n), X[::3] + rng.integers(-2, 3, X[::3].shape))


@problems.vary(
    range(200),
    range(10),
    name=("correlation", "dice", "sokalsneath", "russellrao", "manhattan"),
    batch=(0.05, 9, 9),
    sample=problems.runs((1, 2, 7, "cover"), 2),
    link_factor=problems.runs((0.5, 2), 2),
    grow=problems.runs(problems.one_in(5), 2),
)
def test_copies_and_undefined_rows_equal_the_oracle_under_other_metrics(
    seed, name, batch, sample, link_factor, grow
):
    """Under Russell-Rao, and for an undefined row, a copy is not at distance 0."""
    rng, n = np.random.default_rng(seed), 300
    X = rng.integers(3, size=(n, 9)) * 1.0
    X[rng.random(n) < rng.choice([0.005, 0.3])] = 0
    if rng.random() < 0.6:
        X = X[(rng.random(n) ** 6 * n).astype(int)]
    model = DBSCANPP(metric=name, max_mbytes_per_batch=batch)
    distance = distances_of(model.fit(X), X, X)
    eps = rng.choice([np.quantile(distance[(distance > 1e-9) & (distance < 99)], 0.05), 1])
    model.set_params(**parameters(seed // 2, eps, n, sample, link_factor, grow))
    model.assign_all &= name != "correlation"  # no core is nearest to a row that is infinitely far
    check(model, X, problems.weights(rng, n), X[::2] * (X[1::2] > 0), distance=distance)


@pytest.mark.parametrize("name", [name for name in FORMULAS if FORMULAS[name].to_triangular])
def test_an_undefined_row_is_at_least_1_from_every_other(name):
    """`LowerBound` relies on this, and on keys below 2, for every metric that has such rows."""
    X = np.indices((3, 3, 3)).reshape(3, -1).T - 1.0
    model = DBSCAN(metric=name, p=3 if name == "minkowski" else None).fit(X)
    undefined = np.isnan(lower_bound.self_distances(model._metric, X, np.arange(len(X))))
    assert undefined.any() == (name in ("correlation", "dice", "sokalsneath"))
    if undefined.any():
        assert distances_of(model, X[undefined], X).min() >= 1
        assert np.nanmax(model._metric.to_triangular(model._metric.pairwise(X, X))) < 2


def test_rows_that_hash_alike_are_not_taken_for_copies():
    X = np.array([[2**60], [2**60 + 1], [2**60], [5], [5]])  # the first two are one float64
    assert first_copies(X).tolist() == [0, 1, 0, 3, 3]


def test_identical_cores_may_be_given_different_clusters():
    index = host.open_numpy(np.zeros((100, 2)), Resources())
    clusters = Clusters.of(Cores(np.array([3, 4])), np.array([1, 0]))
    assert index.assign(clusters, 1.0, True)[2:6].tolist() == [0, 1, 0, 0]
    assert index.assign(clusters, 1.0, False)[2:6].tolist() == [1, 1, 0, 1]


MILLISECONDS = np.arange(20_000) + 1_700_000_000_000
TIMES = {
    "one row dated 1970": np.r_[0, MILLISECONDS[1:]],
    "one row dated 9999": np.r_[MILLISECONDS[1:], 253_402_300_799_000],
    "two recordings years apart": MILLISECONDS + 10**11 * (np.arange(20_000) // 10_000),
    "a recording each day": MILLISECONDS + 86_400_000 * (np.arange(20_000) // 500),
}


@pytest.mark.parametrize("name", TIMES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_long_gaps_do_not_stop_a_tree_from_splitting_in_time(name, dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2)).astype(dtype) / 10
    window = Window(rng.permutation(TIMES[name]).astype(np.float64), 10.0)
    tree = build(X, None, None, Pool(1, silent), window)
    spans = np.ptp(window.times[tree.rows].reshape(-1, 32), axis=1)
    assert np.quantile(spans, 0.9) < 64  # 32 rows in the order of time span 31


@pytest.mark.parametrize("reach", [0.0, 5e-324, 10.0])
@pytest.mark.parametrize("name", TIMES)
def test_float32_keys_keep_the_order_of_the_times(name, reach):
    times = np.random.default_rng(0).permutation(TIMES[name]).astype(np.float64)
    keys = Window(times, reach, radius=0.5).keys().astype(np.float32)
    steps = np.diff(keys[times.argsort()])
    assert steps.min() > 0 and np.median(steps) == pytest.approx(0.5 / max(reach, 1), 0.01)
