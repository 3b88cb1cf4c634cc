"""What release 0.1 (commit fe47cdd) pickled must load whole, for ever.

The fixture maps a name to that release's own pickle, as bytes, and to what it held and answered.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone

import gpu_dbscanpp

SAVED = pickle.loads((Path(__file__).parent / "data/release-0.1.pickle").read_bytes())
SWEEP = SAVED.pop("sweep")

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:X does not have valid")


def dense(value):
    return value.toarray() if sparse.issparse(value) else value


@pytest.mark.parametrize("name", SAVED)
def test_an_estimator_keeps_its_attributes_and_its_answers(name, tmp_path):
    case = SAVED[name]
    assert b"gpu_dbscanpp._estimators" in case["model"]
    assert b"gpu_dbscanpp._metrics" in case["model"]
    model = pickle.loads(case["model"])
    for attribute, value in case["attributes"].items():
        assert_array_equal(dense(getattr(model, attribute)), dense(value), strict=True)
    assert type(model).__name__ in repr(model)
    assert_array_equal(clone(model).fit_predict(case["X"]), model.labels_)
    if name == "DBSCAN":
        return
    models = [model, pickle.loads(pickle.dumps(model))]
    if name != "callable":
        model.save(tmp_path / "model")
        models.append(gpu_dbscanpp.load(tmp_path / "model"))
    for one in models:
        assert_array_equal(one.predict(case["X"]), case["predict"])
        np.testing.assert_allclose(one.outlier_scores(case["X"]), case["outlier_scores"], 0, 1e-9)


def test_sweep_results():
    assert b"gpu_dbscanpp._sweep" in SWEEP["results"]
    results = pickle.loads(SWEEP["results"])
    fresh = gpu_dbscanpp.sweep(SWEEP["X"], [result.eps for result in results], min_samples=4)
    for result, fields, again in zip(results, SWEEP["fields"], fresh, strict=True):
        assert type(result) is type(again)
        assert (result.eps, result.n_clusters, result.noise_share) == fields[:3] == again[:3]
        assert_array_equal(result.labels, fields[3])
