"""What can be passed in, and what is refused."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from gpu_dbscanpp import DBSCAN, DBSCANPP, k_center, level_set_eps, sample_size
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.rows import as_points
from tests import oracle

GRID = np.random.default_rng(0).integers(0, 12, size=(150, 3))
NANOSECONDS = 1_800_000_000_000_000_000 + np.array([0, 1, 2, 100, 101])


def read_only(X):
    X = X.astype(float)
    X.flags.writeable = False
    return X


def unaligned(X):
    return np.frombuffer(b"\0" + X.astype(float).tobytes(), offset=1).reshape(X.shape)


FORMS = {
    "list": lambda X: X.tolist(),
    "tuples": lambda X: tuple(map(tuple, X)),
    "pandas": pd.DataFrame,
    "pandas, mixed": lambda X: pd.DataFrame(X).astype({0: "Int64", 1: "float32", 2: object}),
    "polars": lambda X: pl.DataFrame(X).cast({"column_0": pl.Float32, "column_1": pl.UInt8}),
    "fortran": lambda X: np.asfortranarray(X, float),
    "strided": lambda X: np.repeat(X.astype(float), 2, axis=1)[:, ::2],
    "backwards": lambda X: X[::-1].astype(float)[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "csr": sparse.csr_array,
    "coo": sparse.coo_matrix,
    **{
        kind: lambda X, kind=kind: X.astype(kind)
        for kind in ["uint8", "int16", "int32", "uint64", "float16", "longdouble", ">f8", "object"]
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same_labels(backend, form):
    expected = oracle.cluster(GRID, 2, 4).labels
    assert expected.max() > 1
    model = DBSCANPP(2, min_samples=4, backend=backend).fit(FORMS[form](GRID))
    assert_array_equal(model.labels_, expected)
    assert_array_equal(model.predict(FORMS[form](GRID)), expected)


def test_bfloat16_is_used_as_float32():
    X = GRID.astype(pytest.importorskip("ml_dtypes").bfloat16)
    for estimator in (DBSCANPP, DBSCAN):
        model = estimator(2, min_samples=4).fit(X)
        assert_array_equal(model.core_sample_indices_, oracle.cluster(GRID, 2, 4).cores)
        assert model.components_.dtype == np.float32


@pytest.mark.parametrize("dtype", ["f8", ">f4", "object"])
def test_threads_convert_and_check_every_row(dtype):
    X = np.asfortranarray(np.arange(300_000).reshape(-1, 3), dtype)
    assert_array_equal(as_points(X, Threads(3)), X.astype(float))
    X[-1, -1] = np.nan
    with pytest.raises(ValueError, match="NaN at row 99999, column 2"):
        as_points(X, Threads(3))


def test_a_memory_map_is_read_and_not_changed(backend, tmp_path):
    np.save(tmp_path / "X.npy", GRID.astype(np.float32))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = DBSCANPP(2, min_samples=4, backend=backend).fit(X)
    assert_array_equal(model.labels_, oracle.cluster(GRID, 2, 4).labels)
    assert type(model.components_) is np.ndarray
    assert not np.shares_memory(model.components_, X)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "haversine", "manhattan"])
def test_the_callers_arrays_are_not_changed(backend, metric):
    X, weights = GRID[:, :2] / 12, np.linspace(0, 9, len(GRID))
    before = X.copy(), weights.copy()
    DBSCANPP(0.1, m=140, metric=metric, backend=backend).fit(X, sample_weight=weights)
    assert_array_equal(X, before[0])
    assert_array_equal(weights, before[1])


def test_float32_is_not_copied_to_float64(backend):
    X = np.zeros((6000, 640), np.float32)
    X[:, 0] = np.arange(len(X))
    model = DBSCANPP(1, min_samples=3, m=4, init="uniform", random_state=0, backend=backend)
    model.set_params(n_jobs=1, max_mbytes_per_batch=1)
    with pytest.warns(UserWarning, match="too sparse"):
        model.fit(X[:200])  # compiles
    tracemalloc.start()
    with pytest.warns(UserWarning, match="too sparse"):
        model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.components_.dtype == np.float32
    assert peak < 2 * X.nbytes


def spoiled(value, dtype=float):
    X = np.zeros((9, 2), dtype)
    X[7, 1] = value
    return X


BAD = {
    "nan": (spoiled(np.nan), "NaN at row 7, column 1. Drop"),
    "inf": (spoiled(-np.inf, np.float32), "infinity at row 7, column 1. Drop"),
    "huge": (spoiled(1e200), "row 7, column 1.*overflow.*Divide"),
    "sparse nan": (sparse.csr_array(spoiled(np.nan)), "NaN at row 7, column 1"),
    "none": ([[1, 2], [None, 3]], "NaN at row 1, column 0"),
    "pandas NA": (pd.DataFrame({"a": [1, None], "b": 1}, dtype="Int64"), "NaN at row 1, column 0"),
    "polars null": (pl.DataFrame({"a": [1, None]}), "NaN at row 1, column 0"),
    "masked": (np.ma.masked_equal(spoiled(5), 5), "masked value in row 7"),
    "no rows": (np.zeros((0, 2)), "at least one row"),
    "empty list": ([], "at least one row"),
    "empty frame": (pd.DataFrame(), "at least one row"),
    "no columns": (np.zeros((3, 0)), "at least one column"),
    "1-D": ([1, 2, 3], r"reshape\(-1, 1\)"),
    "3-D": (np.zeros((2, 2, 2)), "must be 2-D"),
    "ragged": ([[1, 2], [3]], "differ in length"),
    "text": ([["a", "b"]], "not numbers"),
    "text column": (pd.DataFrame({"x": [1.0], "name": ["a"]}), "Column 'name'"),
    "polars text": (pl.DataFrame({"x": [1.0], "name": ["a"]}), "Column 'name'"),
    "complex": (spoiled(1j, complex), "Complex"),
    "dates": (NANOSECONDS.astype("datetime64[ns]")[:, None], "dates or durations"),
    "pandas dates": (pd.DataFrame({"x": 1.0, "t": pd.to_datetime(NANOSECONDS)}), "Column 't'"),
    "polars dates": (pl.DataFrame({"t": NANOSECONDS.astype("M8[ns]"), "x": 1.0}), "Column 't'"),
    "int64": (NANOSECONDS[:, None], "row 1, column 0.*Subtract"),
    "uint64": (np.array([[2**64 - 1]], np.uint64), "row 0, column 0.*Subtract"),
    "ints among floats": ([[0.5, int(t)] for t in NANOSECONDS], "row 1, column 1.*Subtract"),
    "pandas int64": (pd.DataFrame({"x": 0.5, "t": NANOSECONDS}), "row 1, column 1.*Subtract"),
    "polars int64": (pl.DataFrame({"x": 0.5, "t": NANOSECONDS}), "row 1, column 1.*Subtract"),
    "sparse int64": (sparse.csr_array(NANOSECONDS[:, None]), "row 1, column 0.*Subtract"),
    "python int": ([[10**400]], "not a usable number"),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", BAD)
def test_bad_data_is_refused_with_its_place_and_a_remedy(name):
    X, message = BAD[name]
    for call in (DBSCAN().fit, DBSCANPP().fit, lambda X: k_center(X, 1)):
        with pytest.raises(ValueError, match=message):
            call(X)


def test_large_integers_that_float64_holds_are_accepted():
    X = 2**60 + 256 * np.array([[0], [1], [5], [6]])
    assert DBSCAN(256, min_samples=2).fit_predict(X).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "eps": [0, -1, math.nan, math.inf, "1", None, True],
        "min_samples": [0, 2.5, None],
        "m": [0, -3, 1.5, 0.0, "all", None, True, math.nan],
        "init": ["kmeans", None],
        "linkage": ["single"],
        "link_eps": [0, math.nan],
        "assign_all": ["no"],
        "metric": ["euclidian", 3],
        "backend": ["gpu"],
        "edges": ["fast"],
        "max_mbytes_per_batch": [0, "1GB"],
        "n_jobs": [0, 1.5],
        "random_state": [-1, "seed"],
    }.items(),
)
def test_a_bad_parameter_is_named(name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name}="):
            DBSCANPP(**{name: value}).fit(GRID)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DBSCANPP(init="uniform").fit(GRID), "needs a numeric m"),
        (lambda: k_center(GRID), "m, radius or both"),
        (lambda: k_center(GRID, "cover"), "^m="),
        (lambda: k_center(GRID, radius=-1), "^radius="),
        (lambda: sample_size(0, 2), "^n="),
        (lambda: level_set_eps(0, 10, 2, 5), "^level="),
        (lambda: DBSCAN().fit(GRID, sample_weight=[1, 2]), "one weight a row"),
        (lambda: DBSCAN().fit([[0], [1]], sample_weight=[1, np.nan]), "nan at row 1"),
        (lambda: DBSCAN().fit([[0], [1]], sample_weight=["a", "b"]), "real numbers"),
        (lambda: DBSCAN().fit([[0], [1]], sample_weight=[0, 0]), "is zero"),
        (lambda: DBSCAN().fit([[0], [1]], sample_weight=[0.3, -1e30]), "too wide a range"),
        (lambda: DBSCANPP().fit(GRID).predict([[1, 2]]), "2 features"),
    ],
)
def test_other_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_failed_fit_leaves_the_model_as_it_was():
    model = DBSCANPP(2, min_samples=4).fit(GRID)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(spoiled(np.nan))
    assert_array_equal(model.predict(GRID), model.labels_)
