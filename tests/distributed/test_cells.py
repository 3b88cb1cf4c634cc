"""Wide rows in cells: with `recall` below 1, and exact."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp._cells import covering
from gpu_dbscanpp.distributed import DBSCAN, DBSCANPP, _capacity, _cell_parts
from tests import cells
from tests.distributed.support import assert_matches_one_machine, cut


def limit_rows(monkeypatch, rows):
    monkeypatch.setattr(_capacity, "for_cells", lambda *_: _capacity.Capacity(rows, 10**9))


@pytest.mark.parametrize(
    ("variant", "backend", "max_rows"),
    [("cosine", "numpy", 9999), ("copies", "cpu", 400), ("float64", "auto", 200)],
)
def test_workers_choose_the_cells_of_one_machine(client, monkeypatch, variant, backend, max_rows):
    local, X, more, tables = cells.whole_fit(monkeypatch, variant)
    limit_rows(monkeypatch, max_rows)
    model = DBSCAN(**local.get_params() | {"backend": backend})
    model.fit(cut(X, 1, 250, 250, 420), **more)
    assert assert_matches_one_machine(model, X, **more).recall_ == model.recall_ < 1
    assert_array_equal(*tables)
    cells.assert_matches(model, cells.expected(model, X, tables[0], more.get("sample_weight")))
    assert model.backend_ == backend or backend == "auto"


@pytest.mark.parametrize("kind", ["embeddings", "tight clusters and noise"])
def test_an_exact_fit_of_wide_rows(client, monkeypatch, kind):
    rng, X = np.random.default_rng(0), cells.topics(1200, dtype=np.float64)
    model, weights = DBSCAN(0.3, min_samples=3, metric="cosine"), None
    X[:5] = 0
    if kind != "embeddings":
        X[200:] = X[rng.integers(5, 15, size=1000)] + rng.normal(size=(1000, 40)) / 8
        model, weights = DBSCAN(0.95, min_samples=6), rng.integers(3, size=1200)
    tables = cells.force(monkeypatch)
    monkeypatch.setattr(covering, "MIN_ROWS", 0)
    limit_rows(monkeypatch, 700)
    model.fit(cut(X, 100, 700), sample_weight=weights)
    assert_matches_one_machine(model, X, weights)
    assert model.recall_ == 1 and model.n_clusters_ >= 10
    has_centres = (tables[0][:, 0] > 0).any()
    assert has_centres == (kind != "embeddings")


def test_what_does_not_fit_is_refused(client, monkeypatch):
    local, X, _, _ = cells.whole_fit(monkeypatch, "copies")
    limit_rows(monkeypatch, 100)
    with pytest.raises(ValueError, match=r"copies or lie in large tight clusters.*takes 100\."):
        DBSCAN(**local.get_params()).fit(cut(X, 300))
    monkeypatch.setattr(_cell_parts, "_MAX_PIECES", 3)
    with pytest.raises(ValueError, match=r"Sending 2 chunks of X.*Use larger chunks"):
        DBSCAN(**local.get_params()).fit(cut(cells.topics(600), 300))


def test_options_that_recall_cannot_serve(client):
    X = cut(np.eye(4), 2)
    with pytest.raises(ValueError, match="does not work with a negative sample_weight"):
        DBSCAN(recall=0.9).fit(X, sample_weight=[1, 1, -1, 1])
    with pytest.raises(
        ValueError, match=r"does not work with DBSCANPP on Dask.*distributed\.DBSCAN"
    ):
        DBSCANPP(m=2, init="uniform", recall=0.9).fit(X)
    assert DBSCAN(recall=0.9).fit(X).recall_ == 1 == DBSCANPP(m=2).fit(X).recall_
