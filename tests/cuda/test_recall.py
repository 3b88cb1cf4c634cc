"""Fits with `recall` below 1 on CUDA."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN
from gpu_dbscanpp._engine import engine
from gpu_dbscanpp.cuda import _centres, _memory, _sweep, _traversal
from tests import cells, problems
from tests.cuda.test_mutations import mutate
from tests.cuda.tiers import cases, seeds

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:X is stored too")


def small_launches(monkeypatch):
    """A queue that overflows, a few cells to a batch, and a cell or a leaf to a launch."""
    monkeypatch.setattr(_traversal.StageRunner, "_queue_buckets", 3)
    monkeypatch.setattr(_memory, "batch_budget", lambda cap: 100_000)
    for module in (_sweep, _centres):
        monkeypatch.setattr(module, "launch_products", lambda card: 12)


LAUNCHES = problems.Options(small=(False, False, True))


@seeds(
    0,
    64,
    always=8,
    ids=lambda seed: f"{cells.GIVEN_CELLS.id(seed)}-small_launches:{LAUNCHES.of(seed).small}",
)
def test_any_cells_give_the_oracles_labels(cupy, monkeypatch, seed):
    if LAUNCHES.of(seed).small:
        small_launches(monkeypatch)
    cells.check_given_cells(monkeypatch, "cuda", seed, n=130 + seed)


@cases("kind", problems.AIMED[2:3], problems.AIMED[:2] + problems.AIMED[3:])
def test_pairs_at_eps(cupy, monkeypatch, kind):
    cells.check_aimed(monkeypatch, "cuda", kind)


@cases("width", [9, 70], extra=[32, 161, 300])
def test_codes_and_nearest_centres(cupy, monkeypatch, width):
    if width == 9:
        small_launches(monkeypatch)
    cells.check_centres("cuda", width, n=110)


@seeds(0, 8, always=4, ids=cells.NEAR_PAIRS.id)
def test_neighbours_of_probes(cupy, seed):
    cells.check_near_pairs("cuda", seed, n=150)


@cases(
    "variant",
    ["copies", "groups", "batches", "times, groups and copies"],
    ["cosine", "two levels", "bits", "float64", "sample", "times", "times in batches"],
)
def test_the_gpu_chooses_numpys_cells(cupy, monkeypatch, variant):
    convert = np.asarray if "batches" in variant else cupy.asarray
    cells.check_whole_fit(monkeypatch, "cuda", variant, 330, convert)


def test_a_fit_is_repeated_in_more_cells_as_on_numpy(cupy, monkeypatch):
    X, tables = cells.film(2, 150), cells.force(monkeypatch)
    model = DBSCAN(0.095, min_samples=2, metric="cosine", recall=0.9)
    expected, fits = model.set_params(backend="numpy").fit_predict(X), len(tables)
    assert_array_equal(model.set_params(backend="cuda").fit_predict(X), expected)
    assert fits > 1 and all(map(np.array_equal, tables[:fits], tables[fits:]))


def test_many_cells_go_to_one_launch(gpu, monkeypatch):
    X, table = cells.topics(400), np.arange(1, 801, dtype=np.int32).reshape(-1, 2) % 23 + 1
    cells.force(monkeypatch, table)
    DBSCAN(0.5, min_samples=2, metric="cosine", recall=0.5, backend="cuda").fit(X)
    assert 2 <= [launch[0] for launch in gpu.launches].count("multiply_tiles") <= 3


def test_a_fit_frees_the_gpu_without_waiting_for_the_garbage_collector(gpu, monkeypatch):
    model, X, _, _ = cells.whole_fit(monkeypatch, "cosine", 330)
    gc.disable()
    try:
        assert model.set_params(backend="cuda").fit(X).recall_ < 1 and gpu.used == 0
    finally:
        gc.enable()


def test_data_that_outgrows_the_gpu_goes_in_batches(gpu, monkeypatch):
    X = cells.topics(600, 64)
    table = (np.argsort(np.argsort(X[:, 0])) // 30 + 1).astype(np.int32)[:, None]
    cells.force(monkeypatch, table)
    gpu.capacity = X.nbytes
    model = DBSCAN(0.5, min_samples=2, metric="cosine", recall=0.5, backend="cuda").fit(X)
    cells.assert_matches(model, cells.expected(model, X, table))
    assert model.backend_ == "cuda" and model.n_clusters_ > 5

    gpu.capacity = 4000
    with pytest.raises(MemoryError, match="The GPU ran out of memory"):
        model.fit(X)


def test_auto_does_not_trust_a_gpu_that_ranks_centres_wrongly(gpu, monkeypatch):
    mutate(gpu, '"cells.cu"', "__syncwarp();  // the chunk is staged", "")
    monkeypatch.setattr(engine.host, "is_small", lambda *_: False)
    monkeypatch.setattr(engine, "find_difference", lambda *_: None)
    model, X, _, tables = cells.whole_fit(monkeypatch, "cosine", 330)
    with pytest.warns(RuntimeWarning, match="the list of nearest centres differs from NumPy's"):
        model.fit(X)
    assert model.backend_ != "cuda"
    assert_array_equal(model.labels_, cells.expected(model, X, tables[0]).labels)
