"""`deduplicate` against a brute-force loop of its definition."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from gpu_dbscanpp import DBSCAN, deduplicate
from gpu_dbscanpp._inputs.metrics.formulas import FORMULAS
from gpu_dbscanpp._tools import matches
from tests import cells, oracle, problems
from tests.duplicates import (
    assert_equal,
    check_oracle,
    check_recall,
    euclidean_answer,
    in_small_pieces,
)
from tests.test_metrics import angles, between_distances

pytestmark = pytest.mark.filterwarnings("ignore:X is stored too coarsely")


@problems.vary(range(72), range(18), pieces=(True, False, False, True, False))
def test_it_equals_the_oracle_at_ties_too(backend, monkeypatch, seed, pieces):
    check_oracle(backend, monkeypatch, seed, pieces)


@pytest.mark.quick
def test_a_chain_keeps_every_other_row_and_a_tie_goes_to_the_lowest(backend):
    found = deduplicate([[0], [1], [2], [3], [4]], 1, priority=[0, 0, 1, 0, 2], backend=backend)
    assert found.keep.tolist() == [True, False, True, False, True]
    assert found.match.tolist() == [0, 0, 2, 2, 4]
    found = deduplicate([[0], [1]], 1, against=[[2]], backend=backend)
    assert found.match.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("kind", "width", "radius"),
    [("lattice", 2, 1), ("blobs", 3, 0.4), ("blobs", 3, 3), ("duplicates", 12, 0), ("line", 20, 9)],
)
def test_thousands_of_rows_in_blocks_of_the_usual_size(kind, width, radius):
    rng = np.random.default_rng(0)
    X = problems.points(rng, kind, 2000, width)
    priority = rng.random(len(X))
    found = deduplicate(X, radius, priority=priority, backend="numpy")
    assert_equal(found, euclidean_answer(X, radius, priority=priority))
    assert 0 < found.keep.sum() < 0.8 * len(X)


_BOOLEAN = {"dice", "hamming", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"}


@pytest.mark.parametrize("metric", [*sorted(FORMULAS), "cosine", "haversine", "a callable"])
def test_every_metric(monkeypatch, metric):
    in_small_pieces(monkeypatch, 30)
    rng = np.random.default_rng(0)
    rows = rng.random((150, 2 if metric == "haversine" else 4))
    if metric in _BOOLEAN:
        rows = np.column_stack([rng.random((150, 14)) < 0.5, np.eye(2)[[0] * 150]]).astype(bool)
    rows[100:110] = rows[90:100]
    X, against, options = rows[:130], rows[130:], {}
    if metric == "seuclidean":
        options = {"V": X.var(axis=0, ddof=1)}
    elif metric == "mahalanobis":
        options = {"VI": np.linalg.inv(np.cov(X.T))}
    elif metric == "a callable":
        metric = lambda a, b: abs(a - b).sum()  # noqa: E731
    name = {"l1": "cityblock", "manhattan": "cityblock", "nan_euclidean": "euclidean"}
    if metric == "haversine":
        distance = angles(X, rows)
    else:
        distance = cdist(X, rows, name.get(metric, metric), **options)
    radius = between_distances(distance, 4)
    keep, match, measured = oracle.deduplicate(distance.round(12), distance, radius)
    found = deduplicate(X, radius, metric=metric, against=against)
    assert_array_equal(found.keep, keep)
    assert_array_equal(found.match, match)
    assert_allclose(found.distance, measured, atol=1e-7)
    assert 5 < keep.sum() < 125 and match.max() >= len(X)


@pytest.mark.parametrize("ours", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("theirs", [np.float32, sparse.csr_matrix])
def test_sparse_rows_and_zero_vectors(ours, theirs):
    X, against = [[0, 0], [1, 0], [0, 0], [2, 0], [0, 3]], [[0, 0], [0, 1]]
    found = deduplicate(ours(X), 0.5, metric="cosine", against=theirs(against))
    assert found.match.tolist() == [0, 1, 2, 1, 6]


def test_hamming_of_bits_against_other_values():
    found = deduplicate([[0, 0], [0, 1], [1, 1]], 0.5, metric="hamming", against=[[7, 1]])
    assert (found.match.tolist(), found.distance.tolist()) == ([0, 0, 3], [0, 0.5, 0.5])


def test_a_distance_is_never_rounded_to_above_the_radius():
    clipped = 0
    for X in np.random.default_rng(0).random((20, 2, 3)):
        radius = np.nextafter(deduplicate(X, 1, metric="cosine").distance[1], 0)
        found = deduplicate(X, radius, metric="cosine")
        assert found.distance[1] <= radius
        clipped += not found.keep[1]
    assert clipped


@pytest.mark.parametrize("seed", problems.seeds(range(12), range(2)))
def test_recall_never_drops_a_row_without_a_match_and_backends_agree(monkeypatch, seed):
    check_recall(["numpy", "cpu"], monkeypatch, seed, 900)


@pytest.mark.parametrize("block", [16, 512])
def test_with_recall_the_rule_holds_within_each_cluster_whatever_the_blocks(monkeypatch, block):
    X = cells.topics(400, 24)
    cells.force(monkeypatch, table=cells.random_table(np.random.default_rng(4), len(X)) + 1)
    monkeypatch.setattr(matches.Matches, "_in_cells", lambda *_: None)
    in_small_pieces(monkeypatch, block)
    labels = DBSCAN(4, min_samples=2, recall=0.5, backend="numpy").fit_predict(X)
    found = deduplicate(X, 4, recall=0.5, backend="numpy")
    assert_equal(found, euclidean_answer(X, 4, labels=labels))
    assert found.keep.sum() > euclidean_answer(X, 4)[0].sum()


@pytest.mark.parametrize("width", [2, 20])
@pytest.mark.parametrize("spread", [0, 1])
def test_memory_is_linear_where_the_radius_takes_in_everything(width, spread):
    X = np.random.default_rng(0).random((20_000, width)) * spread
    tracemalloc.start()
    found = deduplicate(X, 9 * spread, backend="numpy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not found.match.any() and found.keep.sum() == 1
    assert peak < 100e6  # the pairs would take 3 GB


@pytest.mark.parametrize(
    "priority",
    [
        np.array([2**62, 2**62 + 1]),
        np.array([0, 2**63], np.uint64),
        [False, True],
        [-np.inf, -1],
        pd.Series(pd.to_datetime(["2020-01-01", "2021-01-01"]), index=[1, 0]),
    ],
)
def test_priorities_are_compared_exactly(priority):
    assert deduplicate([[0], [0]], 0, priority=priority).keep.tolist() == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priority": [1, 2]}, r"priority has shape \(2,\), but X has 3 rows"),
        ({"priority": [1, np.nan, 2]}, "priority is NaN or missing in row 1"),
        ({"priority": np.array(["2020", "NaT", "2021"], "M8[s]")}, "priority is NaN or missing"),
        ({"priority": np.ma.masked_equal([1, 2, 3], 3)}, "missing in row 2"),
        ({"priority": ["9", "10", "8"]}, "priority holds"),
        ({"against": [[1, 2, 3]]}, r"against has 3 column\(s\), but X has 2"),
        ({"against": [[1, 2, 3]], "metric": "seuclidean"}, "against has 3 column"),
        ({"against": [[1, np.nan]]}, "against contains NaN at row 0"),
        ({"against": [[50, 8]], "metric": "haversine"}, "Row 0 has latitude 50.*against"),
        ({"against": pd.DataFrame({"b": [1], "a": [2]})}, "against has other column names"),
        ({"against": sparse.eye_array(2), "recall": 0.9}, "recall=0.9 does not work with a sparse"),
        ({"metric": "precomputed"}, "deduplicate does not work with metric='precomputed'"),
        ({"metric": "manhattan", "recall": 0.9}, "recall=0.9 does not work with metric="),
        ({"radius": -1}, "radius=-1 is not valid"),
        ({"radius": np.inf}, "radius=inf is not valid"),
        ({"recall": 0}, "recall=0 is not valid"),
    ],
)
def test_errors_name_the_argument(arguments, message):
    X = pd.DataFrame({"a": [0, 0.5, 1], "b": [0, 1, 0.2]})
    with pytest.raises(ValueError, match=message):
        deduplicate(X, **{"radius": 1} | arguments)


def test_the_callers_arrays_are_not_changed(capsys):
    X, against = np.split(cells.topics(300), [200])
    arrays = {"against": against, "priority": np.arange(200.0)}
    for array in (X, *arrays.values()):
        array.flags.writeable = False
    assert not deduplicate(X, 0.3, metric="cosine", verbose=True, **arrays).keep.all()
    assert "select" in capsys.readouterr().err
