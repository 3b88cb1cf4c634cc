"""HDBSCAN's `assign_all` and `reselect`."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from gpu_dbscanpp import HDBSCAN
from gpu_dbscanpp._engine.engine import Engine
from tests import hierarchy, oracle
from tests.cuda.tiers import cases
from tests.test_hdbscan import X


def nearest_clustered(labels, measured, fitted_labels):
    clustered = np.flatnonzero(fitted_labels >= 0)
    if len(clustered) == 0:
        return labels
    return np.where(
        labels == -1, fitted_labels[clustered[measured[:, clustered].argmin(1)]], labels
    )


@cases("seed", range(1, 16), range(16, 150), quick=[0])
def test_noise_gets_the_cluster_of_its_nearest_clustered_row(backend, seed):
    rows, params, weights = hierarchy.problem(seed)
    plain = HDBSCAN(backend=backend, **params).fit(rows, sample_weight=weights)
    model = HDBSCAN(backend=backend, assign_all=True, **params).fit(rows, sample_weight=weights)
    expected = nearest_clustered(plain.labels_, oracle.squared(rows, rows), plain.labels_)
    assert_array_equal(model.labels_, expected)
    assert_array_equal(model.probabilities_, plain.probabilities_)
    assert_array_equal(model.predict(rows), expected)
    new = rows[::2] / 2 + rows[::-2][: len(rows[::2])] / 2
    expected = nearest_clustered(plain.predict(new), oracle.squared(new, rows), plain.labels_)
    assert_array_equal(model.predict(new), expected)


@pytest.mark.parametrize(
    ("rows", "metric"),
    [(X, "cityblock"), (cdist(X, X, "cityblock"), "precomputed"), (sparse.csr_array(X), "l1")],
)
def test_assign_all_under_other_metrics_and_with_weightless_rows(rows, metric):
    weights = np.arange(len(X)) % 4
    plain, model = (
        HDBSCAN(10, 5, metric=metric, cluster_selection_method="leaf", assign_all=flag)
        for flag in (False, True)
    )
    labels = plain.fit(rows, sample_weight=weights).labels_
    expected = nearest_clustered(labels, cdist(X, X, "cityblock"), np.where(weights, labels, -1))
    assert (labels < 0).any() and (expected >= 0).all()
    assert_array_equal(model.fit(rows, sample_weight=weights).labels_, expected)
    assert_array_equal(model.predict(rows), expected)


def test_assign_all_leaves_the_rows_that_have_no_distance():
    rows = np.vstack([[[0, 0], [np.nan, 0], [np.inf, 0]], X + 1])
    model = HDBSCAN(15, metric="cosine", assign_all=True).fit(rows)
    assert model.labels_[:3].tolist() == [-1, -3, -2] and model.labels_[3:].min() == 0
    assert_array_equal(model.predict(rows), model.labels_)


def test_a_pickle_from_before_assign_all_works():
    model = HDBSCAN(15).fit(X)
    del model.assign_all
    old = pickle.loads(pickle.dumps(model))
    assert old.get_params()["assign_all"] is False
    assert_array_equal(old.reselect().predict(X), model.labels_)


def assert_same_fit(found, fresh):
    assert found.get_params() == fresh.get_params()
    assert vars(found).keys() == vars(fresh).keys()
    for name in (name for name in vars(fresh) if name.endswith("_")):
        same = assert_allclose if name == "centroids_" else assert_array_equal
        same(getattr(found, name), getattr(fresh, name), err_msg=name)


@cases("seed", range(1, 50), range(50, 600), quick=[0])
def test_reselect_equals_a_fresh_fit(seed):
    rows, params, weights = hierarchy.problem(seed)
    changes = hierarchy.problem(seed + 1000)[1] | {"assign_all": seed % 3 == 0}
    del changes["min_samples"]
    if seed % 4 == 0:  # distances that differ in their last bit
        rows = np.random.default_rng(seed).integers(12, size=(len(rows), 3)) / 10
    model = HDBSCAN(backend="numpy", **params).fit(rows, sample_weight=weights)
    before, found = copy.deepcopy(model), model.reselect(**changes)
    fresh = HDBSCAN(**found.get_params()).fit(rows, sample_weight=weights)
    assert found.min_samples == (params["min_samples"] or params["min_cluster_size"])
    assert_same_fit(found, fresh)
    assert_same_fit(model, before)
    assert_array_equal(found.predict(rows + 0.01), fresh.predict(rows + 0.01))
    again = found.reselect(**params | {"min_samples": found.min_samples, "assign_all": False})
    assert_array_equal(again.labels_, model.labels_)


@pytest.mark.parametrize(
    ("rows", "params"),
    [
        (np.vstack([[[np.nan, 0]], X.round(), [[np.inf, 0]]]), {"store_centers": "centroid"}),
        (pd.DataFrame(X, columns=["x", "y"]), {"store_centers": "both", "alpha": 1.4}),
        (sparse.csr_array(X), {"metric": "cosine", "assign_all": True}),
        (X, {"metric": "mahalanobis", "assign_all": True}),
        (np.random.default_rng(0).random((200, 14)) < 0.2, {"metric": "hamming", "assign_all": 1}),
        (cdist(X, X), {"metric": "precomputed"}),
    ],
)
@pytest.mark.parametrize("size", [3, 40, 10**30])
def test_reselect_on_other_inputs(rows, params, size):
    found = HDBSCAN(8, **params).fit(rows).reselect(min_cluster_size=size)
    assert_same_fit(found, HDBSCAN(size, 8, **params).fit(rows))


def test_reselect_opens_no_index(monkeypatch):
    model = HDBSCAN(5).fit(X)
    monkeypatch.delattr(Engine, "dispatch")
    assert model.reselect(min_cluster_size=150, allow_single_cluster=True).n_clusters_ == 1


def test_what_reselect_refuses():
    model = HDBSCAN(5).fit(X)
    for changes, words in [
        ({"min_samples": 9}, "cannot change min_samples"),
        ({"metric": "cosine"}, "cannot change metric"),
        ({"size": 9}, "no parameter 'size'"),
        ({"min_cluster_size": 1}, "at least 2"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.reselect(**changes)
    with pytest.raises(ValueError, match="sample_weight of 0"):
        model.fit(X, sample_weight=np.arange(len(X))).reselect()
    with pytest.raises(ValueError, match="assign_all and metric='precomputed'"):
        HDBSCAN(metric="precomputed").fit(cdist(X, X)).reselect(assign_all=True)
