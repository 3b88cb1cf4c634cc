"""What releases 0.1 (commit fe47cdd) and 0.2 (7f0d3ee) pickled must load whole, for ever.

Each fixture maps a name to that release's own pickle, as bytes, and to what it held and answered.
Never write one again: it stands for the files that users have.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone

import gpu_dbscanpp

SAVED = {
    release: pickle.loads((Path(__file__).parent / f"data/release-{release}.pickle").read_bytes())
    for release in ("0.1", "0.2")
}
ESTIMATORS = [(release, name) for release in SAVED for name in SAVED[release] if name != "sweep"]
METRICS_MODULE = {"0.1": b"gpu_dbscanpp._metrics", "0.2": b"gpu_dbscanpp._inputs.metrics"}
SWEEP_MODULE = {"0.1": b"gpu_dbscanpp._sweep", "0.2": b"gpu_dbscanpp._tools.sweep"}

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:X does not have valid")


def dense(value):
    return value.toarray() if sparse.issparse(value) else value


@pytest.mark.quick
@pytest.mark.parametrize(("release", "name"), ESTIMATORS)
def test_an_estimator_keeps_its_attributes_and_its_answers(release, name, tmp_path):
    case = SAVED[release][name]
    assert b"gpu_dbscanpp._estimators" in case["model"]
    assert METRICS_MODULE[release] in case["model"]
    model = pickle.loads(case["model"])
    for attribute, value in case["attributes"].items():
        assert_array_equal(dense(getattr(model, attribute)), dense(value), strict=True)
    assert type(model).__name__ in repr(model)
    assert_array_equal(clone(model).fit_predict(case["X"], **case.get("fit", {})), model.labels_)
    if name.startswith("DBSCAN"):
        return
    models = [model, pickle.loads(pickle.dumps(model))]
    if name != "callable":
        model.save(tmp_path / "model")
        models.append(gpu_dbscanpp.load(tmp_path / "model"))
    for one in models:
        assert_array_equal(one.predict(case["X"]), case["predict"])
        np.testing.assert_allclose(one.outlier_scores(case["X"]), case["outlier_scores"], 0, 1e-9)


@pytest.mark.parametrize("release", SAVED)
def test_sweep_results(release):
    saved = SAVED[release]["sweep"]
    assert SWEEP_MODULE[release] in saved["results"]
    results = pickle.loads(saved["results"])
    fresh = gpu_dbscanpp.sweep(saved["X"], [result.eps for result in results], min_samples=4)
    for result, fields, again in zip(results, saved["fields"], fresh, strict=True):
        assert type(result) is type(again)
        assert (result.eps, result.n_clusters, result.noise_share) == fields[:3] == again[:3]
        assert_array_equal(result.labels, fields[3])
