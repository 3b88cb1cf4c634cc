"""`summarize` under metrics that cannot measure to a mean, and of sparse or partly missing rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import distance

from gpu_dbscanpp import summarize

BOOLEAN = ["dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"]
FORMS = [np.asarray, sparse.csr_array]


@pytest.mark.parametrize("metric", ["hamming", "matching", "sokalmichener", *BOOLEAN])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("ones", "copies"), [(3, 4), (2, 7), (5, 700)])
def test_copies_stand_for_their_cluster_and_not_the_odd_row(metric, form, ones, copies):
    rows = np.array([[1] * 6] + [[1] * ones + [0] * (6 - ones)] * copies)
    found = summarize(form(rows), [0] * len(rows), metric=metric)
    assert found["representative"].tolist() == [1]
    assert_allclose(found["centre_6"], 1 / len(rows))


@pytest.mark.parametrize("metric", ["hamming", *BOOLEAN, distance.jaccard])
@pytest.mark.parametrize("form", FORMS)
def test_the_representative_is_the_medoid(metric, form):
    rng = np.random.default_rng(0)
    rows, labels = rng.choice([0, 0, 1, 2, -7], (150, 20)), rng.choice([-1, 0, 3], 150)
    measured = rows if metric == "hamming" else rows != 0
    given = measured if callable(metric) else form(rows)
    found = summarize(given, labels, metric=metric)
    for label, row in zip(found["label"], found["representative"], strict=True):
        table = distance.cdist(measured, measured, metric) * (1 - np.eye(150))
        sums = table[:, labels == label].sum(axis=1)
        assert labels[row] == label and sums[row] <= sums[labels == label].min() + 1e-9


@pytest.mark.parametrize("metric", ["hamming", "jaccard"])
def test_a_large_cluster_is_represented_by_the_row_that_the_others_vary(metric):
    rng = np.random.default_rng(0)
    original = rng.random(200) < 0.3
    rows = original ^ (rng.random((6000, 200)) < 0.15)
    rows[5432] = original
    assert summarize(rows, np.zeros(6000, int), metric=metric)["representative"].tolist() == [5432]


@pytest.mark.parametrize(
    "metric", ["euclidean", "cosine", "cityblock", "correlation", "seuclidean", "mahalanobis"]
)
@pytest.mark.parametrize("offset", [0, 1e9])
def test_sparse_rows_give_what_dense_ones_do(metric, offset):
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(300, 12)) * (rng.random((300, 12)) < np.linspace(0.03, 1, 12))
    rows[7], rows[:, 3] = 0, -abs(rows[:, 3])
    rows[:, -1] += offset * (metric not in ("cosine", "correlation"))
    labels = np.r_[9, rng.choice([-1, 0, 1, 4], 299)]
    stored = sparse.csr_array(rows)
    before = stored.copy()
    ours, theirs = (pd.DataFrame(summarize(X, labels, metric=metric)) for X in (stored, rows))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12, atol=1e-14)
    assert (stored != before).nnz == 0
    assert pd.DataFrame(summarize(stored, [-1] * 300, metric=metric)).shape == (0, 39)


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("metric", "size"),
    [
        *((metric, 20_000) for metric in ("euclidean", "cosine", "hamming", "jaccard")),
        *(("euclidean", 5), ("cityblock", 3000), ("seuclidean", 5)),
    ],
)
def test_sparse_rows_are_never_all_dense(metric, size):
    """Dense, they would take 800 MB."""
    rng = np.random.default_rng(0)
    cells = np.arange(20_000).repeat(3), rng.integers(5000, size=60_000)
    rows = sparse.csr_array((rng.random(60_000), cells), (20_000, 5000))
    labels = np.where(np.arange(20_000) < size, 0, -1)
    assert peak_megabytes(lambda: summarize(rows, labels, metric=metric)) < 100


def test_dense_rows_of_noise_are_not_copied():
    rows, labels = np.ones((20_000, 250), np.float32), np.r_[0, 0, np.full(19_998, -1)]
    assert peak_megabytes(lambda: summarize(rows, labels)) < rows.nbytes / 2e6


@pytest.mark.parametrize("form", FORMS)
def test_a_row_that_is_not_finite_leaves_the_variances_as_the_fit_had_them(form):
    rows = np.array([[0, 1.0], [1, 0], [-1, -1], [100, 0], [np.nan, 0]])
    labels = [0, 0, 0, -1, -3]
    assert summarize(form(rows), labels, metric="seuclidean")["representative"].tolist() == [1]
    with pytest.raises(ValueError, match="NaN at row 5"):
        summarize(form(rows[[4, 0, 1, 2, 3, 4]]), [-3, 0, 0, 0, -1, 0], metric="seuclidean")
