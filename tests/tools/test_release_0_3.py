"""What release 0.3 (commit adf8476) pickled or saved must load whole, for ever.

The fixture maps a name to that release's own pickle, as bytes, and to what it held and answered.
The folder beside it has the model file of each estimator that could write one. Never write them
again: they stand for the files that users have.
"""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

import gpu_dbscanpp

FILES = Path(__file__).parent / "data" / "release-0.3"
SAVED = pickle.loads((FILES.parent / "release-0.3.pickle").read_bytes())
ESTIMATORS = [name for name in SAVED if name != "sweep"]
WITH_FILES = [name for name in SAVED if name.startswith(("hdbscan", "dbscanpp"))]

pytestmark = pytest.mark.filterwarnings("ignore:The sample of")


def dense(value):
    return value.toarray() if sparse.issparse(value) else value


def assert_whole(model, case):
    for attribute, value in case["attributes"].items():
        assert_array_equal(dense(getattr(model, attribute)), dense(value), attribute, strict=True)
    for method, (arguments, answer) in case["answers"].items():
        assert_allclose(getattr(model, method)(*arguments), answer, 0, 1e-9, err_msg=method)
    for name in case["params"].keys() - {"metric_params"}:  # a file holds those as arrays
        assert model.get_params()[name] == case["params"][name]


@pytest.mark.quick
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickle_keeps_its_attributes_and_its_answers(name, tmp_path):
    model = pickle.loads(SAVED[name]["model"])
    assert repr(model).startswith(name.split("-")[0].upper() + "(")
    assert_whole(model, SAVED[name])
    assert_whole(pickle.loads(pickle.dumps(model)), SAVED[name])
    if name in WITH_FILES:
        model.save(tmp_path / "model")
        assert_whole(gpu_dbscanpp.load(tmp_path / "model"), SAVED[name])


@pytest.mark.quick
@pytest.mark.parametrize("name", WITH_FILES)
def test_a_file_keeps_its_attributes_and_its_answers(name, tmp_path):
    model = gpu_dbscanpp.load(FILES / f"{name}.model")
    assert_whole(model, SAVED[name])
    assert_array_equal(
        clone(model).fit_predict(SAVED[name]["X"], **SAVED[name]["fit"]), model.labels_
    )
    model.save(tmp_path / "model")
    assert_whole(gpu_dbscanpp.load(tmp_path / "model"), SAVED[name])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickle_fits_again(name):
    case = SAVED[name]
    labels = pickle.loads(case["model"]).fit_predict(case["X"], **case["fit"])
    assert_array_equal(labels, case["attributes"]["labels_"])


@pytest.mark.parametrize("argument", ["times", "groups"])
def test_a_pickle_remembers_what_new_rows_lack(argument):
    case = SAVED[f"dbscan-{argument}"]
    with pytest.raises(ValueError, match=f"predict does not work with {argument}"):
        pickle.loads(case["model"]).predict(case["X"])


def test_sweep_results():
    saved = SAVED["sweep"]
    results = pickle.loads(saved["results"])
    fresh = gpu_dbscanpp.sweep(saved["X"], [result.eps for result in results], min_samples=4)
    for result, fields, again in zip(results, saved["fields"], fresh, strict=True):
        assert type(result) is type(again)
        assert (result.eps, result.n_clusters, result.noise_share) == fields[:3] == again[:3]
        assert_array_equal(result.labels, fields[3])
