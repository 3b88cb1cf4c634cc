import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from gpu_dbscanpp import DBSCANPP, sweep
from tests import problems

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:X is stored too coarsely")


def assert_equals_separate_fits(X, values, weights=None, **params):
    results = sweep(X, values, sample_weight=weights, **params)
    assert [result.eps for result in results] == list(values)
    for result in results:
        model = DBSCANPP(result.eps, **params).fit(X, sample_weight=weights)
        assert_array_equal(result.labels, model.labels_)
        assert result.n_clusters == model.n_clusters_
        assert result.noise_share == np.mean(model.labels_ == -1)


@pytest.mark.parametrize("seed", problems.seeds(range(700, 724), range(700, 709)))
def test_a_sweep_equals_separate_fits(backend, seed):
    X, params, weights = problems.problem(seed, largest=400)
    values = params.pop("eps") * np.array([1, 0.3, 2, 0.8, 1, 1.25, 5])
    assert_equals_separate_fits(X, values, weights, **params, backend=backend)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan"])
@pytest.mark.parametrize("m", ["auto", "cover"])
def test_twenty_values(metric, m):
    X = problems.points(np.random.default_rng(0), "blobs", 120, 3)
    assert_equals_separate_fits(X, np.geomspace(0.01, 3, 20), metric=metric, m=m)


@pytest.mark.parametrize("values", [[1e-6, 2], [1, 2, 4]])
def test_covers_of_sparse_rows(values):
    X = sparse.csr_array(problems.points(np.random.default_rng(0), "blobs", 60, 3))
    assert_equals_separate_fits(X, values, m="cover")


@pytest.mark.parametrize(
    ("values", "params", "message"),
    [
        ([], {}, "one eps or more"),
        (0.5, {}, "one eps or more"),
        ([1, -1], {}, "eps_values"),
        ([1], {"eps": 1}, "Leave eps out"),
        ([1], {"min_samples": 0}, "min_samples"),
    ],
)
def test_bad_arguments(values, params, message):
    with pytest.raises(ValueError, match=message):
        sweep([[0.0], [1.0]], values, **params)
