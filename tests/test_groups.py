"""`groups=`: one fit gives each group the clusters of its own."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from gpu_dbscanpp import DBSCAN
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from tests import oracle, problems


def assert_as_own_fits(model, X, keys, weights=None):
    """The same cores and clusters as a fit for each group, numbered by lowest core row."""
    labels = model.fit_predict(X, sample_weight=weights, groups=keys)
    cores, components = model.core_sample_indices_, model.components_
    expected, is_core = np.full(len(keys), -1), np.zeros(len(keys), bool)
    for key in np.unique(keys):
        rows = np.flatnonzero(keys == key)
        own = X[rows][:, rows] if model.metric == "precomputed" else X[rows]
        model.fit(own, sample_weight=None if weights is None else weights[rows])
        firsts = np.unique(model.labels_[model.core_sample_indices_], return_index=True)[1]
        expected[rows] = np.append(rows[model.core_sample_indices_[firsts]], -1)[model.labels_]
        is_core[rows[model.core_sample_indices_]] = True
    assert_array_equal(labels, np.unique([-1, *expected], return_inverse=True)[1][1:] - 1)
    assert_array_equal(cores, np.flatnonzero(is_core))
    assert (components != X[cores]).sum() == 0
    assert labels.max() > 1


@problems.vary(
    range(8),
    width=(2, 3, 8, 20),
    dtype=problems.runs(problems.FLOATS, 4),
    groups=(3, 20),
    key_step=(-(10**12), 1, 1),
)
def test_against_the_oracle(backend, seed, width, dtype, groups, key_step):
    rng = np.random.default_rng(seed)
    X = (rng.integers(3 if width > 3 else 8, size=(300, width)) + 1e6).astype(dtype)
    keys = rng.integers(groups, size=300) * key_step
    distance = np.sqrt(oracle.squared(X, X))
    distance[keys[:, None] != keys] = np.inf
    eps = np.median(np.sort(distance, axis=1)[:, 2])  # many pairs are at exactly eps
    expected = oracle.cluster(None, eps, 3, lowest=True, distance=distance)
    model = DBSCAN(eps, min_samples=3, backend=backend).fit(X, groups=keys)
    assert_array_equal(model.labels_, expected.labels)
    assert_array_equal(model.components_, X[expected.cores], strict=True)
    assert model.n_features_in_ == width


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("metric", "eps"),
    [
        *[("euclidean", 0.2), ("cosine", 0.002), ("haversine", 0.15), ("hamming", 0.1)],
        *[("manhattan", 0.25), ("canberra", 0.3), ("precomputed", 0.2), ("callable", 0.25)],
    ],
)
def test_every_kind_of_metric(form, metric, eps):
    rng = np.random.default_rng(0)
    n = 60 if metric == "callable" else 400
    X, keys = rng.random((n, 2)), rng.integers(n // 20, size=n)
    if metric == "callable":
        metric = lambda a, b: abs(a - b).sum()  # noqa: E731
    X = {"hamming": X.round(), "precomputed": cdist(X, X)}.get(metric, X)
    if metric == "cosine":
        X[::9] = 0
    model = DBSCAN(eps, min_samples=3, metric=metric)
    assert_as_own_fits(model, form(X), keys, rng.integers(1, 3, size=n))


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "canberra"])
@pytest.mark.parametrize("eps", [0.02, 2])
def test_groups_larger_than_a_leaf(metric, eps):
    rng = np.random.default_rng(0)
    model = DBSCAN(eps, metric=metric, backend="numpy")
    assert_as_own_fits(model, rng.random((4000, 2)), rng.integers(3, size=4000))


@pytest.mark.parametrize("metric", ["euclidean", "chebyshev"])
@pytest.mark.parametrize(
    ("scale", "eps", "dtype"),
    [(1, 1e300, "f4"), (1, 1e-300, "f4"), (1e37, 1e38, "f4"), (0, 1e9, "f8"), (1e140, 1e200, "f8")],
)
def test_no_eps_reaches_across_groups(backend, metric, scale, eps, dtype):
    X = (scale * problems.points(np.random.default_rng(0), "lattice", 40, 2) / 40).astype(dtype)
    model = DBSCAN(eps, min_samples=2, metric=metric, backend=backend)
    assert_as_own_fits(model, X.repeat(4, axis=0), np.arange(160) // 2 % 4)


def test_more_groups_than_float32_can_count():
    rows, numbers = np.zeros((2, 1), np.float32), np.array([2**24, 2**24 + 1])
    apart = Neighbourhood(groups=numbers).set_apart(2**24 + 1, 1.0, rows, lambda: 0)
    assert oracle.squared(apart.points(rows), apart.points(rows))[0, 1] > apart.threshold(1)


@pytest.mark.parametrize(
    "keys",
    [
        [1, "1", 1.0, "1"],
        [("a", 1), ("a", 2), ("a", 1), ("a", 2)],
        np.array([b"x", b"y"] * 2),
        np.uint64([2**64 - 1, 2**64 - 2] * 2),
        np.int8([-128, 127] * 2),
        np.array([0.0, 0.5, -0.0, 0.5]),
        np.array([True, False] * 2),
        pd.Series(["u", "v"] * 2, [3, 2, 1, 0], "category"),
        pd.to_datetime([1, 2] * 2),
        pd.MultiIndex.from_arrays([[7] * 4, list("abab")]),
        pl.Series(["u", "v"] * 2),
    ],
)
def test_any_hashable_key(keys):
    assert DBSCAN(min_samples=2).fit_predict(np.zeros((4, 1)), groups=keys).tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([1, 2], "2 keys, but X has 3 rows"),
        ("abc", "one key a row"),
        (5, "one key a row"),
        ({1, 2, 3}, "one key a row"),
        (np.zeros((3, 2)), "several columns"),
        ([[1], [2], [3]], "not hashable"),
        ([1, None, 2], "missing key at row 1"),
        ([(1, 1), (1, float("nan")), 2], "missing key at row 1"),
        (np.array([1, 2, np.nan]), "missing key at row 2"),
        (pd.array(["a", None, "b"], "string"), "missing key at row 1"),
        (np.ma.masked_equal([1, 2, 3], 2), "missing key at row 1"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(ValueError, match=message):
        DBSCAN().fit(np.zeros((3, 1)), groups=keys)


def test_text_keys_in_runs():
    labels = DBSCAN(min_samples=2).fit_predict(np.zeros((7, 1)), groups=np.array(list("bbacaab")))
    assert labels.tolist() == [0, 0, 1, -1, 1, 1, 0]
