"""`min_cluster_size` on Dask."""

import pytest
from numpy.testing import assert_array_equal

import gpu_dbscanpp
from gpu_dbscanpp.distributed import DBSCAN, DBSCANPP
from tests import conditions, oracle
from tests.distributed.support import blobs, cut

pytestmark = pytest.mark.usefixtures("client")
X = blobs()


@pytest.mark.parametrize("least", [9, 1000])
@pytest.mark.parametrize("kind", [DBSCAN, DBSCANPP])
def test_it_equals_the_oracle(limit_rows, tmp_path, kind, least):
    if kind is DBSCAN:
        limit_rows(150)
    params = {"min_samples": 4, "min_cluster_size": least} | (
        {"m": 1.0} if kind is DBSCANPP else {}
    )
    model = kind(0.3, **params, backend="numpy").fit(chunks := cut(X, 90, 90, 250))
    answer = oracle.cluster(X, 0.3, 4, lowest=kind is DBSCAN)
    labels = conditions.without_small(answer.labels, least)(answer.labels)
    cores = answer.cores[labels[answer.cores] >= 0]
    assert_array_equal(model.labels_, labels)
    assert_array_equal(model.core_sample_indices_, cores)
    assert_array_equal(model.components_, X[cores])
    assert model.n_clusters_ == labels.max() + 1 <= answer.labels.max()
    assert (model.n_clusters_ > 1) == (least == 9)
    if kind is DBSCANPP:
        model.save(tmp_path / "m")
        assert_array_equal(model.predict(chunks), labels)
        assert_array_equal(gpu_dbscanpp.load(tmp_path / "m").predict(X), labels)
