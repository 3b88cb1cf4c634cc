"""The estimators as a scikit-learn user meets them."""

import math
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn import cluster
from sklearn.datasets import make_blobs, make_moons
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpu_dbscanpp import DBSCAN, DBSCANPP, level_set_eps, sample_size

MOONS = make_moons(3000, noise=0.06, random_state=0)[0]


@parametrize_with_checks([DBSCAN(), DBSCANPP(), DBSCAN(metric="manhattan")])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("width", "eps"), [(2, 0.15), (3, 0.4), (12, 2.7)])
def test_dbscan_gives_scikit_learns_labels(backend, width, eps):
    X = make_blobs(20_000 // width, n_features=width, centers=5, random_state=width)[0]
    ours, theirs = DBSCAN(eps, backend=backend).fit(X), cluster.DBSCAN(eps).fit(X)
    assert_array_equal(ours.labels_, theirs.labels_)
    assert_array_equal(ours.core_sample_indices_, theirs.core_sample_indices_)


@pytest.mark.parametrize("m", [1.0, "cover", pytest.param(0.05, marks=pytest.mark.thorough)])
def test_the_backends_agree_on_more_rows_than_the_oracle_can_take(m):
    """Enough rows for the levels of the tree that threads build together."""
    X = make_blobs(70_000, n_features=2, centers=5, random_state=0)[0].round(2)
    with warnings.catch_warnings(action="ignore"):
        fits = [
            DBSCANPP(0.2, min_samples=30, m=m, backend=backend, n_jobs=n_jobs).fit(X)
            for backend, n_jobs in [("numpy", None), ("cpu", 1), ("cpu", 7)]
        ]
    for other in fits[1:]:
        assert_array_equal(other.sample_indices_, fits[0].sample_indices_)
        assert_array_equal(other.core_sample_indices_, fits[0].core_sample_indices_)
        assert_array_equal(other.labels_, fits[0].labels_)


@pytest.mark.parametrize("width", [2, 20])
@pytest.mark.parametrize("m", [1.0, "cover", 0.3])
def test_identical_rows(backend, width, m):
    X = np.ones((30_000 // width, width))
    X[-1] = 1.05
    model = DBSCANPP(m=m, backend=backend).fit(X)
    assert (model.labels_ == 0).all()


def test_the_default_does_not_split_dense_clusters_at_a_neck():
    """Every row is core and the cover is tiny, yet it misses the one pair that joins the halves."""
    half = np.linspace(0, 1, 2000)
    X = np.concatenate([half, half + 1.99])[:, None]
    assert DBSCANPP(1, min_samples=1000).fit(X).n_clusters_ == 1
    with pytest.warns(UserWarning, match="DBSCAN would join"):
        assert DBSCANPP(1, min_samples=1000, m="cover").fit(X).n_clusters_ == 2


@pytest.mark.quick
def test_fitted_attributes():
    frame = pd.DataFrame({"x": [0, 1, 9, 10, 30], "y": 0.0})
    model = DBSCANPP(1, min_samples=2, m=4).fit(frame)
    assert model.sample_indices_.tolist() == [0, 4, 3, 1]
    assert model.core_sample_indices_.tolist() == [0, 1, 3]
    assert model.components_.tolist() == [[0, 0], [1, 0], [10, 0]]
    assert model.labels_.tolist() == [0, 0, 1, 1, -1]
    assert (model.m_, model.n_clusters_, model.n_features_in_) == (4, 2, 2)
    assert model.feature_names_in_.tolist() == ["x", "y"]
    assert pickle.loads(pickle.dumps(model)).outlier_scores(frame).tolist() == [0, 0, 1, 0, 20]


@pytest.mark.parametrize(("m", "size"), [(1, 1), (1.0, 100), (0.29, 29), (1e-9, 1), (500, 100)])
def test_m_is_a_count_or_a_share(m, size):
    model = DBSCANPP(1e-3, m=m, init="uniform").fit(MOONS[:100])
    assert model.m_ == len(set(model.sample_indices_)) == size


@pytest.mark.parametrize("seed", [int, np.random.RandomState, np.random.default_rng])
def test_the_uniform_sample_follows_random_state(seed):
    def sample(value, backend):
        model = DBSCANPP(9, m=30, init="uniform", random_state=seed(value), backend=backend)
        return model.fit(MOONS).sample_indices_.tolist()

    assert sample(1, "numpy") == sample(1, "cpu") != sample(2, "numpy")


@pytest.mark.parametrize(
    ("weights", "min_samples", "core"),
    [
        ([0.1] * 10, 1, True),  # a running float sum gives 0.9999999999999999
        ([0.3] * 10, 3, True),
        ([0.5, 0.5 - 1e-12], 1, False),
        ([1e300, 1e-300], 5, True),
        ([1e-300, 1e-300], 1, False),
        ([2.0**50, 3, -(2.0**50)], 3, True),
        ([2.0**50, 3, -(2.0**50)], 4, False),
    ],
)
def test_weights_add_up_in_any_order(backend, weights, min_samples, core):
    model = DBSCAN(min_samples=min_samples, backend=backend)
    labels = model.fit_predict(np.zeros((len(weights), 1)), sample_weight=weights)
    assert labels.tolist() == [0 if core else -1] * len(weights)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"m": 20}, "no sampled core within eps. Use m='cover'"),
        ({"m": 20, "assign_all": True}, "no sampled core within eps"),
        ({"m": 150}, "clusters that DBSCAN would join.*linkage='ball'"),
        ({"linkage": "ball", "link_eps": 1}, "link_eps has no effect"),
    ],
)
def test_warnings_say_what_to_change(backend, params, message):
    with pytest.warns(UserWarning, match=message):
        DBSCANPP(0.1, min_samples=10, backend=backend, **params).fit(MOONS)


@pytest.mark.parametrize("params", [{}, {"m": "cover"}, {"m": 150, "linkage": "ball"}])
def test_a_sample_that_suffices_is_silent(params, capsys):
    with warnings.catch_warnings(action="error"):
        assert DBSCANPP(0.1, min_samples=10, **params).fit(MOONS).n_clusters_ == 2
    assert capsys.readouterr() == ("", "")


def test_verbose_shows_each_stage(backend, capsys):
    DBSCANPP(0.1, m="cover", verbose=True, backend=backend).fit(MOONS)
    out, err = capsys.readouterr()
    assert out == ""
    assert all(f"{stage:<7}100%" in err for stage in ("sample", "cores", "link", "assign"))


def test_a_small_fit_imports_no_compiler():
    script = (
        "import sys, numpy, gpu_dbscanpp\n"
        "print(gpu_dbscanpp.DBSCANPP().fit(numpy.eye(1000, 3)).backend_)\n"
        "print(*{'numba', 'cupy', 'faiss', 'dask', 'matplotlib'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.split() == ["numpy"]


def test_the_papers_formulas():
    assert [sample_size(150, 4), sample_size(60_000, 20, p=0.1), sample_size(1, 1)] == [3, 958, 1]
    assert level_set_eps(0.5, 1000, 2, 10) == pytest.approx(math.sqrt(10 / (500 * math.pi)))
    assert level_set_eps(2, 100, 1, 4) == pytest.approx(0.01)
    assert 1 < level_set_eps(1, 1000, 2000, 10) < 20
