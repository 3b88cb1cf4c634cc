"""Dask estimators of releases 0.1 (commit fe47cdd), 0.2 (7f0d3ee) and 0.3 (adf8476) must load.

Each fixture maps a name to that release's own pickle, as bytes, and to what the model held and
answered. Never write one again: it stands for the files that users have.
"""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import gpu_dbscanpp.distributed
from tests.distributed.support import cut

SAVED = {
    (release, name): case
    for release in ("0.1", "0.2", "0.3")
    for name, case in pickle.loads(
        (Path(__file__).parent / f"data/release-{release}.pickle").read_bytes()
    ).items()
}

pytestmark = pytest.mark.filterwarnings("ignore:The sample of")


@pytest.mark.quick
@pytest.mark.parametrize(("release", "name"), SAVED)
def test_a_model_loads_without_a_cluster(release, name):
    case = SAVED[release, name]
    model = pickle.loads(case["model"])
    assert type(model) is getattr(gpu_dbscanpp.distributed, name.split()[0])
    for attribute, value in case["attributes"].items():
        assert_array_equal(getattr(model, attribute), value, strict=True)
    for attribute, value in case["on_workers"].items():
        assert getattr(model, attribute).shape == value.shape
        with pytest.raises(RuntimeError, match=f"{attribute} is gone"):
            getattr(model, attribute).compute()
    if name.startswith("DBSCANPP"):
        assert_array_equal(model.predict(case["X"]), case["predict"])
        assert_allclose(model.outlier_scores(case["X"]), case["outlier_scores"], 0, 1e-9)


@pytest.mark.parametrize(
    ("release", "name"),
    [
        ("0.1", "DBSCANPP cosine"),
        ("0.2", "DBSCAN"),
        ("0.3", "DBSCANPP small clusters"),
        ("0.3", "DBSCAN small clusters"),
    ],
)
def test_a_model_predicts_and_fits_again_on_a_cluster(client, release, name):
    case = SAVED[release, name]
    model, X = pickle.loads(case["model"]), cut(case["X"], 25)
    if name.startswith("DBSCANPP"):
        assert_array_equal(model.predict(X), case["predict"])
    refitted = clone(model).fit(X)
    for attribute, value in case["on_workers"].items():
        assert_array_equal(getattr(refitted, attribute), value, strict=True)
