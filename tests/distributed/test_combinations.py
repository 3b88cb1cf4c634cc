"""On Dask too, each pair of options gives the oracle's labels or is refused by the table."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import gpu_dbscanpp
from gpu_dbscanpp import distributed
from gpu_dbscanpp._cells import covering
from gpu_dbscanpp.distributed import DBSCAN, _capacity
from tests import cells, combinations, conditions, oracle
from tests.combinations import OPTIONS
from tests.distributed.support import blobs, cut, unknown

pytestmark = [
    pytest.mark.usefixtures("client"),
    pytest.mark.filterwarnings("ignore:The sample of", "ignore:link_eps has no effect"),
]

REFUSED = {
    "DBSCAN": {"manhattan", "precomputed", "sparse", "times", "predict", "save"},
    "DBSCANPP": {"precomputed", "sparse", "recall", "grow"},
}
REFUSED_PAIRS = [
    *({"recall", other} for other in ["negative weights", "boxsize"]),
    *({"boxsize", other} for other in ["cosine", "hamming"]),
    {"faiss", "manhattan"},
    {"min_cluster_size", "assign_all"},
]


def in_chunks(X):
    if sparse.issparse(X):
        return in_chunks(X.toarray()).map_blocks(sparse.csr_array, dtype=float)
    return cut(X, 35)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [(name, *pair) for name, options in OPTIONS.items() for pair in combinations.pairs(options)],
)
def test_a_pair_of_options(name, first, second, monkeypatch, tmp_path, limit_rows):
    limit_rows(120)
    given = (
        ({"m": 1.0} if name == "DBSCANPP" else {}) | OPTIONS[name][first] | OPTIONS[name][second]
    )
    ran = combinations.check(
        getattr(distributed, name), given, monkeypatch, tmp_path, in_chunks, also=["Dask"]
    )
    assert ran == ({first, second} not in REFUSED_PAIRS and not {first, second} & REFUSED[name])


KEYS = np.random.default_rng(0).integers(3, size=400)
TEXT = np.array(["a", "bb", "ccc"], object)[KEYS]


@pytest.mark.parametrize(
    "groups",
    [
        TEXT.tolist(),
        unknown(cut(KEYS * 10**12, 7, 7, 300)),
        cut(KEYS / 2, 1),
        dd.from_pandas(pd.Series(TEXT), npartitions=3),
    ],
    ids=["list", "unknown chunks", "floats", "series of text"],
)
def test_groups_are_matched_by_position(groups, limit_rows):
    limit_rows(150)
    model = DBSCAN(0.4, min_samples=3).fit(cut(X := blobs(), 90, 90, 250), groups=groups)
    cells.assert_matches(model, cells.expected(model, X, None, groups=KEYS))
    assert model.n_clusters_ > 3


def test_groups_stay_apart_at_any_eps():
    labels = DBSCAN(1e300).fit(cut(blobs().astype(np.float32), 90), groups=KEYS).labels_
    assert_array_equal(labels, np.unique(KEYS, return_index=True)[1].argsort().argsort()[KEYS])


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (cut(np.where(np.arange(400) == 317, np.nan, 1), 300), "missing key at row 317"),
        (unknown(cut(KEYS[1:], 5)), "groups has 399 values, but X has 400 rows"),
        (da.ones((400, 2)), "groups is 2-D"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(ValueError, match=message):
        DBSCAN().fit(cut(blobs(), 100), groups=groups)


def test_groups_in_an_exact_fit_of_wide_rows(monkeypatch):
    X, tables = cells.topics(400), cells.force(monkeypatch)
    monkeypatch.setattr(covering, "MIN_ROWS", 0)
    monkeypatch.setattr(_capacity, "for_cells", lambda *_: _capacity.Capacity(250, 10**9))
    model = DBSCAN(0.3, min_samples=2, metric="cosine").fit(cut(X, 150), groups=cut(KEYS, 30))
    cells.assert_matches(model, cells.expected(model, X, None, groups=KEYS))
    assert len(tables) == 1 and model.n_clusters_ > 9


@pytest.mark.parametrize("max_rows", [130, 500])
def test_a_halo_catalogue(limit_rows, max_rows):
    """float32 rows, some outside the box, with a cluster round its corner."""
    limit_rows(max_rows)
    rng = np.random.default_rng(0)
    X = np.vstack([rng.uniform(0, 20, (300, 3)), rng.normal(size=(100, 3))]).astype(np.float32)
    model = DBSCAN(1.5, min_samples=2, boxsize=20).fit(cut(X, 90, 250))
    distance = conditions.in_box(X, X, [20] * 3)
    answer = oracle.cluster(None, 1.5, 2, distance=distance, lowest=True)
    cells.assert_matches(model, answer)
    assert_array_equal(model.components_, X[answer.cores], strict=True)
    assert model.n_clusters_ < gpu_dbscanpp.DBSCAN(1.5, min_samples=2).fit(X % 20).n_clusters_


def test_hamming_is_refused_if_one_chunk_is_not_bits():
    X = np.vstack([combinations.BITS, np.full(10, 2)])
    with pytest.raises(ValueError, match="Dask does not work with metric='hamming'"):
        DBSCAN(0.1, metric="hamming").fit(cut(X, 35))


def test_progress(capsys):
    DBSCAN(0.4, verbose=True).fit(cut(blobs(), 90))
    shown = capsys.readouterr().err
    assert all(f"{stage:<7}100%" in shown for stage in ("load", "cores", "link", "assign"))
