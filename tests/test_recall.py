"""Fits with `recall` below 1 on the CPU backends. tests/cells.py has the checks of all backends."""

import os
import pickle
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import gpu_dbscanpp
from gpu_dbscanpp import DBSCAN, DBSCANPP, sweep
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Resources, silent
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells import codes, covering, index, planning, sampling, splits
from gpu_dbscanpp._cells.recall import Neighbours
from gpu_dbscanpp._cells.sources import Batched
from gpu_dbscanpp._engine.engine import Backend
from gpu_dbscanpp._fit import in_cells
from gpu_dbscanpp._inputs.data import Data
from tests import cells, oracle, problems

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:X is stored too")


@pytest.mark.parametrize("seed", problems.seeds(range(160), range(24)), ids=cells.GIVEN_CELLS.id)
def test_any_cells_give_the_oracles_labels(monkeypatch, backend, seed):
    cells.check_given_cells(monkeypatch, backend, seed)


@pytest.mark.parametrize("seed", [0, 1, 2], ids=cells.GIVEN_CELLS.id)
def test_cells_of_several_blocks(monkeypatch, backend, seed):
    monkeypatch.setattr(cells, "random_table", lambda rng, n: rng.integers(1, 3, (n, 1), np.int32))
    cells.check_given_cells(monkeypatch, backend, seed, n=2400)


@pytest.mark.parametrize("kind", problems.AIMED)
def test_pairs_at_eps(monkeypatch, backend, kind):
    cells.check_aimed(monkeypatch, backend, kind)


@pytest.mark.parametrize("bound", ["errors", "clipped_errors"])
def test_each_error_bound_is_needed(monkeypatch, bound):
    encode = codes.Quantiser.encode
    zeros = lambda self, X: encode(self, X)._replace(**{bound: np.zeros(len(X))})  # noqa: E731
    monkeypatch.setattr(codes.Quantiser, "encode", zeros)
    with pytest.raises(AssertionError, match="Arrays are not equal"):
        cells.check_aimed(monkeypatch, "numpy", "ties in every column")


def test_the_margin_for_rounding_is_needed_where_codes_have_no_error(monkeypatch):
    X = np.tril(np.ones((40, 40)), -1)  # row k is sqrt(k) from row 0
    cells.force(monkeypatch, np.ones((2, 1), np.int32))

    def joined(k):
        return DBSCAN(k**0.5, min_samples=2, recall=0.5, backend="cpu").fit(X[[0, k]]).n_clusters_

    assert all(map(joined, range(1, 40)))
    no_margin = lambda self, d2: codes.Radius(*2 * [d2**0.5 * self.scale])  # noqa: E731
    monkeypatch.setattr(codes.Quantiser, "radius", no_margin)
    assert not all(map(joined, range(1, 40)))


@pytest.mark.parametrize("width", [9, 32, 161, 1100])
def test_codes_and_nearest_centres(backend, width):
    cells.check_centres(backend, width)


@pytest.mark.parametrize("seed", range(8), ids=cells.NEAR_PAIRS.id)
def test_neighbours_of_probes(backend, seed):
    cells.check_near_pairs(backend, seed)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names the instruction sets of x86")
@pytest.mark.parametrize(
    "features", ["+avx2", "+sse2", pytest.param("+avx2,+avxvnni", marks=pytest.mark.thorough)]
)
def test_the_int8_product_of_other_processors(features):
    from cpu_fallback.compiled.product import cpu_features

    if not {name[1:] for name in features.split(",")} <= cpu_features():
        pytest.skip("this processor cannot run that code")
    script = (
        "from tests import cells; cells.check_centres('cpu', 70); cells.check_near_pairs('cpu', 3)"
    )
    setting = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features}
    root = Path(__file__).parents[1]
    subprocess.run([sys.executable, "-c", script], env=os.environ | setting, cwd=root, check=True)


@pytest.mark.parametrize("variant", cells.VARIANTS)
def test_the_compiled_backend_chooses_numpys_cells(monkeypatch, variant):
    cells.check_whole_fit(monkeypatch, "cpu", variant)


@pytest.mark.quick
def test_a_whole_fit_on_numpy(monkeypatch):
    cells.check_whole_fit(monkeypatch, "numpy", "cosine")


def test_threads_and_batches_change_nothing(monkeypatch):
    X, fits = cells.topics(3000), []
    for n_jobs, max_rows in [(1, None), (5, None), (2, 700), (3, 1999)]:
        with monkeypatch.context() as patch:
            tables = cells.force(patch, two_levels=True, max_rows=max_rows)
            model = DBSCANPP(0.3, metric="cosine", recall=0.95, backend="cpu", n_jobs=n_jobs).fit(X)
        fits.append((tables[0].tobytes(), model.labels_.tobytes(), model.recall_))
    assert len(set(fits)) == 1


def test_samples_do_not_depend_on_numpys_version():
    assert sampling.sample_rows(1000, 5, sampling.QUANTISER).tolist() == [414, 828, 242, 656, 71]
    assert len(np.unique(sampling.priorities(np.arange(10**5)))) == 10**5


@problems.vary(
    range(60),
    range(12),
    kind=problems.runs((DBSCAN, DBSCANPP), 2),
    width=(12, 40),
    eps=(0.2, 0.45),
    min_samples=(2, 3, 4, 5),
    weighted=problems.one_in(3),
)
def test_the_guarantee(monkeypatch, backend, seed, kind, width, eps, min_samples, weighted):
    """Every core is a true core, no true clusters are merged, and true noise stays noise."""
    rng = np.random.default_rng(seed)
    X, weights = cells.topics(500, width, seed), rng.random(500) * 2
    tables, weights = cells.force(monkeypatch), weights if weighted else None
    params = {"min_samples": min_samples, "metric": "cosine", "backend": backend}
    recall = rng.choice([0.3, 0.5, 0.6])
    model = kind(eps, recall=recall, **params).fit(X, sample_weight=weights)
    true, cores = cells.expected(model, X, None, weights), model.core_sample_indices_
    assert tables and 0 < len(cores) < len(true.cores) and set(cores) <= set(true.cores)
    assert len({*zip(model.labels_[cores], true.labels[cores], strict=True)}) == model.n_clusters_
    assert (model.labels_[true.labels < 0] < 0).all()


def true_recall(X, eps, table):
    points, shares = cells.unit_vectors(X), []
    for rows in np.array_split(np.arange(len(X)), len(X) // 1000):
        i, j = np.nonzero(points[rows] @ points.T >= 1 - eps)
        i, j = i[rows[i] != j], j[rows[i] != j]
        shared = (table[rows[i], :, None] == table[j, None]).any(axis=(1, 2))
        shares.append(np.bincount(i, shared)[np.unique(i)] / np.bincount(i)[np.unique(i)])
    return np.concatenate(shares).mean()


@pytest.mark.parametrize("recall", [0.8, 0.97])
def test_recall_is_that_of_all_rows_with_the_fewest_cells(monkeypatch, recall):
    X, tables = cells.topics(20_000), cells.force(monkeypatch, rows_per_cell=80)
    model = DBSCAN(0.3, metric="cosine", recall=recall, backend="cpu").fit(X)
    assert model.recall_ >= recall > true_recall(X, 0.3, tables[0][:, :-1])
    assert model.recall_ == pytest.approx(true_recall(X, 0.3, tables[0]), abs=(1 - recall) / 4)


def test_cells_grow_when_a_row_can_be_in_no_more_of_them(monkeypatch):
    X, tables = cells.topics(20_000), cells.force(monkeypatch, rows_per_cell=20)
    monkeypatch.setattr(planning, "MAX_NEAREST", 3)
    model = DBSCAN(0.3, metric="cosine", recall=0.95, backend="cpu").fit(X)
    assert tables[0].shape[1] <= 3
    assert tables[0].max() <= 501  # of 1,000 centres at first
    assert 0.95 <= model.recall_ == pytest.approx(true_recall(X, 0.3, tables[0]), abs=0.02)


@pytest.fixture(scope="module")
def many():
    """Enough rows that cells are chosen without being forced."""
    return cells.topics(45_000, 96)


def fit(X, eps=0.2, recall=0.95, groups=None, **params):
    params = {"metric": "cosine", "backend": "cpu"} | params
    return DBSCAN(eps, recall=recall, **params).fit(X, groups=groups)


def test_cells_are_chosen_where_they_help(many):
    before, model, exact = many.copy(), fit(many), fit(many, recall=1)
    assert 0.95 <= model.recall_ < 1 == exact.recall_
    assert 0.9 < len(model.core_sample_indices_) / len(exact.core_sample_indices_) < 1
    assert_array_equal(model.components_, many[model.core_sample_indices_])
    assert_array_equal(many, before)


@pytest.mark.parametrize(
    "case",
    [
        "few rows",
        "few columns",
        "no structure",
        "no neighbours",
        "all near",
        "groups",
        "zeros",
        "0.99999",
    ],
)
def test_the_fit_is_exact_where_they_do_not(many, case):
    X, params = {
        "few rows": lambda: (many[:5000], {}),
        "few columns": lambda: (many[:, :8], {"eps": 0.01}),
        "no structure": lambda: (np.random.default_rng(0).normal(size=(30_000, 96)), {"eps": 0.6}),
        "no neighbours": lambda: (many[:30_000], {"eps": 0.01}),
        "all near": lambda: (many, {"eps": 1.0}),
        "groups": lambda: (many, {"groups": np.arange(len(many)) % 20}),
        "zeros": lambda: (many * 0, {}),
        "0.99999": lambda: (many[:30_000], {"recall": 0.99999}),
    }[case]()
    model = fit(X, **params)
    assert model.recall_ == 1
    assert_array_equal(model.labels_, fit(X, **params | {"recall": 1}).labels_)


@pytest.mark.parametrize("spread", [0, 0.1])
def test_a_tight_cluster_is_not_parted_and_fills_no_ordinary_cell(monkeypatch, many, spread):
    X, tables = np.concatenate([many, many[0] + spread * many[:20_000]]), []
    choose = planning.choose_cells
    monkeypatch.setattr(planning, "choose_cells", lambda *a: tables.append(choose(*a)) or tables[0])
    labels, table = fit(X).labels_, tables[0].table
    assert np.ptp(labels[-20_000:]) == 0 <= labels[-1] and (table[-20_000:, 0] == 0).all()
    assert np.bincount(table[table > 0]).max() < 12_000


def test_a_file_that_is_larger_than_memory_is_read_in_batches(monkeypatch, many, tmp_path):
    np.save(tmp_path / "X.npy", many)
    whole, opened, with_codes = fit(many), [], Backend.with_codes
    monkeypatch.setattr(in_cells, "usable_bytes", lambda: many.nbytes)
    monkeypatch.setattr(Backend, "with_codes", lambda *a: opened.append(a[1].n) or with_codes(*a))
    assert fit(many).recall_ == whole.recall_ and opened == [len(many)]  # its codes fit
    model = fit(np.load(tmp_path / "X.npy", mmap_mode="r"))
    assert max(opened[1:]) < len(many) / 4 and model.recall_ == whole.recall_
    assert_array_equal(model.labels_, whole.labels_)


@problems.vary(range(6), lone=(0, 400, 1400), most_cells=problems.runs((6, 1), 3))
def test_covering_cells_lose_no_pair(monkeypatch, seed, lone, most_cells):
    """Tight clusters, some of them side by side, among rows that are far from all centres."""
    rng = np.random.default_rng(seed)
    means = rng.normal(size=(12, 20)) * 9
    means = np.concatenate([means, means[:6] + rng.normal(size=(6, 20)) * 3])
    X = means[rng.integers(18, size=1500)] + rng.normal(size=(1500, 20))
    X[:lone] = cells.topics(1500, 20)[:lone] * 9
    monkeypatch.setattr(covering, "_MOST_CELLS", most_cells)
    data = Data(X)
    quantiser = codes.Quantiser.fit(data)
    backend = Backend("numpy", Resources(), quantiser, len(X))
    source = Batched(data, 1400, backend, Threads(1), silent)
    table = covering.covering_cells(source, quantiser, 81.0, 2, 10**9).table
    shared = oracle.share_a_cell(table)
    assert shared[oracle.squared(X, X) <= 81].all() and np.bincount(table[table >= 0]).max() < 1400


def test_sweep_gives_each_fit(monkeypatch):
    X, params = cells.topics(800), {"metric": "cosine", "recall": 0.8, "min_samples": 3}
    tables, values = cells.force(monkeypatch), [0.35, 1e-4, 0.25]
    results = sweep(X, values, **params)
    assert len(tables) == 2  # at the smallest eps no row has a neighbour to measure recall by
    for eps, result in zip(values, results, strict=True):
        model = DBSCANPP(eps, **params).fit(X)
        assert (result.eps, result.n_clusters) == (eps, model.n_clusters_)
        assert_array_equal(result.labels, model.labels_)


def test_predict_save_and_pickle(monkeypatch, tmp_path):
    X, _ = cells.topics(800), cells.force(monkeypatch)
    model = DBSCANPP(0.3, min_samples=3, metric="cosine", recall=np.float32(0.8)).fit(X)
    model.save(tmp_path / "model")
    distances = oracle.squared(cells.unit_vectors(X), cells.unit_vectors(model.components_))
    nearest = model.labels_[model.core_sample_indices_][distances.argmin(axis=1)]
    for copy in (model, gpu_dbscanpp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.recall == pytest.approx(0.8) and copy.recall_ == model.recall_ < 1
        assert_array_equal(copy.predict(X), np.where(distances.min(axis=1) <= 0.6, nearest, -1))


def test_an_older_model_was_exact():
    folder = Path(__file__).parent / "tools" / "data"
    model, unfitted = gpu_dbscanpp.load(folder / "format-1.model"), DBSCAN()
    assert (model.recall, model.recall_) == (1, 1)
    del vars(model)["recall"], vars(model)["recall_"]
    assert pickle.loads(pickle.dumps(model)).recall_ == 1 == model.get_params()["recall"]
    assert not hasattr(pickle.loads(pickle.dumps(unfitted)), "recall_")


@pytest.mark.quick
@pytest.mark.parametrize("kind", [DBSCAN, DBSCANPP])
@pytest.mark.parametrize("recall", [0, -0.5, 1.01, 99, np.nan, "0.99", None, True])
def test_a_recall_that_is_no_share(kind, recall):
    with pytest.raises(ValueError, match=r"is not valid: set recall to a share in \(0, 1\]"):
        kind(recall=recall).fit([[0.0]])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("params", "named"),
    [
        ({"m": 0.5}, "a K-center sample"),
        ({"m": 1}, "a K-center sample"),
        ({"m": "cover"}, "a K-center sample"),
        ({"linkage": "ball"}, "linkage='ball'"),
        ({"link_eps": 2}, "link_eps=2"),
        ({"assign_all": True}, "assign_all=True"),
        ({"edges": "faiss"}, "edges='faiss'"),
        ({"metric": "manhattan"}, "metric='manhattan'"),
        ({"metric": "hamming"}, "metric='hamming'"),
        ({"metric": "precomputed"}, "metric='precomputed'"),
        ({"metric": lambda a, b: 1.0}, "a callable"),
        ({"sample_weight": [1, -1]}, "a negative sample_weight"),
        ({"X": sparse.eye_array(2)}, "a sparse matrix"),
    ],
)
def test_what_cells_cannot_serve_is_refused_by_name(params, named):
    params = dict(params)
    X, weights = params.pop("X", 2 * np.eye(2)), params.pop("sample_weight", None)
    with pytest.raises(
        ValueError, match=f"recall=0.9 does not work with .*{named}.*do without recall=0.9"
    ):
        DBSCANPP(recall=0.9, **params).fit(X, sample_weight=weights)


def test_options_that_change_nothing_are_taken():
    params = {"m": 1.0, "link_eps": 1.5, "grow": True, "min_samples": 2}
    assert DBSCANPP(1.5, recall=0.9, **params).fit_predict(np.eye(2)).tolist() == [0, 0]
    assert DBSCAN(0.1, metric="haversine", recall=0.9).fit(np.eye(2)).recall_ == 1


def test_no_part_is_empty(monkeypatch, backend):
    """Most rows are in the lowest cell that has any, so a cut would fall right before it."""
    X, table = cells.topics(90), np.repeat(np.array([[5], [8]], np.int32), [80, 10], axis=0)
    cells.force(monkeypatch, table, max_rows=30)
    model = DBSCAN(0.5, min_samples=2, metric="cosine", recall=0.5, backend=backend).fit(X)
    cells.assert_matches(model, cells.expected(model, X, table))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("seed", "kind"), [(0, DBSCAN), (2, DBSCANPP)])
def test_chains_that_missed_links_cut_up_are_mended(seed, kind):
    params = {"min_samples": 2, "metric": "cosine", "backend": "cpu"}
    model = kind(0.095, recall=0.99, **params).fit(X := cells.film(20, 2000, seed))
    assert model.recall_ < 1
    assert_array_equal(model.labels_, kind(0.095, **params).fit_predict(X))


def test_chains_that_the_most_cells_leave_cut_up_get_a_warning(monkeypatch):
    tables = cells.force(monkeypatch, rows_per_cell=80)
    monkeypatch.setattr(planning, "MAX_NEAREST", 2)
    with pytest.warns(UserWarning, match="clusters may be split.*Use recall=1"):
        DBSCAN(0.095, min_samples=2, metric="cosine", recall=0.8).fit(cells.film(4, 1000))
    assert [table.shape[1] for table in tables] == [1, 2]


@pytest.mark.parametrize(("missed_row", "is_split"), [(99, False), (40, True)])
def test_a_missed_link_counts_by_the_pairs_that_it_parts(missed_row, is_split):
    """Probe 0, in a dense cluster, has a neighbour in another one: of one row, or of 59."""
    numbers = np.repeat([0, 1, 2], [40, 59, 1])
    neighbours = Neighbours(np.zeros(16, int), np.append(np.arange(1, 16), missed_row), asked=50)
    clusters = Clusters(Cores(np.arange(100)), numbers, 3)
    assert splits.may_be_split(clusters, neighbours, 100, 0.99, None) == is_split


@pytest.mark.parametrize("weighted", [False, True])
def test_copies_do_not_hide_lost_cores(monkeypatch, weighted):
    """Most rows have no neighbour but their copy, and a core needs two others besides."""
    X = np.vstack([cells.topics(3000), np.random.default_rng(1).normal(size=(12_000, 40))])
    tables, X = cells.force(monkeypatch, rows_per_cell=80), X.repeat(2, axis=0).astype("f")
    weights = np.full(len(X), 3) if weighted else None
    model = DBSCAN(0.3, min_samples=15 if weighted else 5, metric="cosine", backend="cpu")
    exact = len(model.fit(X, sample_weight=weights).core_sample_indices_)
    found = len(model.set_params(recall=0.95).fit(X, sample_weight=weights).core_sample_indices_)
    assert 0.93 * exact < found < exact
    assert true_recall(X, 0.3, tables[0][:, :-1]) > 0.95  # which alone would have sufficed


@pytest.mark.parametrize("min_samples", [30, 200])
def test_probes_with_long_lists_are_judged_core_by_their_sample(min_samples):
    degrees = np.arange(20, 400)
    lists = [1000 * d + np.arange(d) for d in degrees]
    rows = np.concatenate([some[sampling.priorities(some).argsort()[:16]] for some in lists])
    found = Neighbours(degrees.repeat(16), rows, len(degrees)).count_cores(Density(min_samples))
    assert found == pytest.approx(np.count_nonzero(degrees + 1 >= min_samples), rel=0.1)


@pytest.mark.parametrize("min_samples", [2, 5])
def test_copies_alone_are_found_in_one_cell_a_row(monkeypatch, many, min_samples):
    tables, start = [], index.CellIndex.__init__
    monkeypatch.setattr(index.CellIndex, "__init__", lambda *a: tables.append(a[2]) or start(*a))
    model = fit(many[::2].repeat(2, axis=0), 0.001, 0.99, min_samples=min_samples)
    assert [table.shape[1] for table in tables] == [1] and model.recall_ < 1
    assert model.n_clusters_ == (len(many) // 2 if min_samples == 2 else 0)
