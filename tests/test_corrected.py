"""Inputs that a release got wrong in silence, and others of their kind."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances

from gpu_dbscanpp import DBSCAN, DBSCANPP, dbscan, k_center, load, sample_size, suggest_eps, sweep
from gpu_dbscanpp._inputs.metrics import resolve
from gpu_dbscanpp._inputs.metrics.formulas import FORMULAS
from tests import oracle, problems

pytestmark = pytest.mark.filterwarnings("ignore:The sample of", "ignore:The metric .* gives NaN")

BOOLEAN = ("dice", "hamming", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule")


def assert_is_dbscan(X, distance, rank=5, **params):
    """At an eps between two distances that occur, so that rounding decides no pair."""
    distance = np.where(np.isnan(distance), np.inf, distance)
    np.fill_diagonal(distance, 0)
    low = np.quantile(np.sort(distance, axis=1)[:, rank], 0.4, method="lower")
    eps = (low + distance[distance > low * (1 + 1e-9) + 1e-300].min()) / 2
    expected = oracle.cluster(None, eps, rank, lowest=True, distance=distance)
    cores, labels = dbscan(X, eps, min_samples=rank, p=None, **params)
    assert_array_equal(cores, expected.cores)
    assert_array_equal(labels, expected.labels)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("X", "eps", "params", "labels"),
    [
        ([[1, 0], [1, 9]], 0.1, {"metric": "braycurtis", "metric_params": {"w": [1, 0]}}, [0, 0]),
        (1.7e9 + np.c_[[0, 5, 10]], 1, {"metric": "nan_euclidean"}, [-1, -1, -1]),
        ([[0], [1e4], [2e4], [1e5]], 1.5e4, {"metric": "minkowski", "p": 100}, [0, 0, 0, -1]),
        ([[0], [1e-5], [1e-4]], 2e-5, {"metric": "minkowski", "p": 100}, [0, 0, -1]),
        ([[0.1] * 3, [0.7] * 3, [0.1] * 3], 0.5, {"metric": "correlation"}, [-1, -1, -1]),
        (1e15 + np.array([[0, 1, 3], [0, 2, 6]]), 1e-9, {"metric": "correlation"}, [0, 0]),
        (1e-200 * np.array([[0, 1, 3], [0, 2, 6]]), 1e-9, {"metric": "correlation"}, [0, 0]),
    ],
)
def test_known_answers(X, eps, params, labels):
    assert DBSCAN(eps, min_samples=2, **params).fit_predict(X).tolist() == labels


def test_a_callable_is_not_taken_to_obey_the_triangle_inequality():
    def metric(a, b):
        return np.hypot(a[0] - b[0], a[1] - b[1]) if abs(a[2] - b[2]) < 0.9 else 9

    X = np.random.default_rng(1).random((500, 3))
    distance = np.where(cdist(X[:, 2:], X[:, 2:]) < 0.9, cdist(X[:, :2], X[:, :2]), 9)
    expected = oracle.cluster(None, 0.04, 5, lowest=True, distance=distance)
    assert_array_equal(DBSCAN(0.04, metric=metric).fit_predict(X), expected.labels)
    assert not any(resolve(metric, algorithm=a).is_triangular() for a in ("auto", "kd_tree"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in FORMULAS if "w" in FORMULAS[name].options),
        *(("minkowski", {"p": p}) for p in (0.5, 1, 3, np.inf)),
        ("correlation", {"centered": False}),
    ],
)
def test_weights_are_scipys(name, options):
    rng = np.random.default_rng(0)
    X = abs(problems.points(rng, "blobs", 60 if name == "correlation" else 300, 12))
    X = X > 2 if name in BOOLEAN else X
    options = options | {"w": rng.random(12) * 10.0 ** rng.integers(-3, 2, 12) * (X[0] != X[0, 2])}
    distance = cdist(X, X, "cityblock" if name in ("l1", "manhattan") else name, **options)
    metric = resolve(name, options)
    rows = metric.check(X)
    assert_allclose(metric.pairwise(rows, rows), distance, 1e-12, 1e-14)
    assert_is_dbscan(X, distance, metric=name, metric_params=options)


@pytest.mark.parametrize("width", [3, 7])
@pytest.mark.parametrize("kind", ["V", "VI", "singular", "indefinite", "not symmetric"])
def test_mahalanobis_with_any_matrix(kind, width):
    rng = np.random.default_rng(0)
    X, root = problems.points(rng, "blobs", 400, width), rng.normal(size=(width, width))
    VI = {
        "singular": root[:, :2] @ root[:, :2].T,
        "indefinite": np.diag([-0.5] + [1] * (width - 1)),
        "not symmetric": root @ root.T + root - root.T,
    }.get(kind, root @ root.T)
    options = {"V": np.linalg.inv(VI)} if kind == "V" else {"VI": VI.tolist()}
    distance = cdist(X, X, "mahalanobis", VI=VI)
    assert_is_dbscan(X, distance, metric="mahalanobis", metric_params=options)


@pytest.mark.parametrize("offset", [0, 1e12])
@pytest.mark.parametrize("options", [{}, {"squared": True}, {"missing_values": -1, "copy": False}])
def test_nan_euclidean_does_not_depend_on_the_origin(options, offset):
    rng = np.random.default_rng(0)
    X = rng.integers(40, size=(200, 4)) / 4
    holes, mark = rng.random(X.shape) < 0.2, options.get("missing_values", np.nan)
    distance = nan_euclidean_distances(np.where(holes, mark, X), **options)
    X = np.where(holes, mark, X + offset)
    assert_is_dbscan(X, distance, metric="nan_euclidean", metric_params=options)


@pytest.mark.parametrize("w", [None, [0, 1e-40, 1e40]])
@pytest.mark.parametrize(("p", "scale"), [(100, 1e5), (100, 1e-5), (3, 1e140), (1.5, 1e-250)])
def test_minkowski_at_any_scale(p, scale, w):
    X = problems.points(np.random.default_rng(0), "blobs", 20, 3) * scale
    weights, power = list(map(Decimal, w or [1] * 3)), Decimal(p)

    def exact(a, b):
        terms = (v * (+Decimal(x)) ** power for v, x in zip(weights, abs(a - b), strict=True))
        return float(sum(terms) ** (1 / power))

    distance, options = cdist(X, X, exact), {"p": p, "w": w}
    metric = resolve("minkowski", options)
    assert_allclose(metric.pairwise(metric.check(X), X), distance, 1e-12)
    assert_is_dbscan(X, distance, 3, metric="minkowski", metric_params=options)


@pytest.mark.parametrize("name", [*FORMULAS, "euclidean", "cosine", "haversine", "precomputed"])
def test_a_key_that_the_metric_does_not_use_is_an_error(name):
    for key in ("p", "weights", "out"):
        if (name, key) != ("minkowski", "p"):
            with pytest.raises(ValueError, match=f"does not use '{key}'"):
                DBSCAN(metric=name, metric_params={key: 3}).fit(np.eye(2))
    X = np.eye(2) if name == "precomputed" else [[0, 1], [1, 1], [1, 0]]
    assert set(DBSCAN(metric=name, p=3).fit_predict(X)) == {-1}  # as an argument, p is ignored


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("canberra", {"w": [1]}, r"w has shape \(1,\), but X has 2 columns"),
        ("braycurtis", {"w": [1, -1]}, "at least 0"),
        ("minkowski", {"w": [1, np.nan]}, "finite"),
        ("minkowski", {"p": 0}, "^p=0"),
        ("mahalanobis", {"VI": [[1]]}, "VI has shape"),
        ("mahalanobis", {"V": np.eye(2), "VI": np.eye(2)}, "only one"),
        ("mahalanobis", {}, "beyond the range"),
        ("seuclidean", {}, "beyond the range"),
    ],
)
def test_bad_options(name, options, message):
    X = np.random.default_rng(0).choice([-1e153, 1e153], size=(400, 2))
    with pytest.raises(ValueError, match=message):
        DBSCAN(metric=name, metric_params=options).fit(X)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("m", [1.0, 0.5])
@pytest.mark.parametrize(
    "metric", ["sokalsneath", "dice", "russellrao", "correlation", "precomputed"]
)
def test_predict_gives_labels_where_a_row_is_not_at_0_from_itself(metric, m, form):
    X = np.random.default_rng(0).random((60, 6)) < 0.25
    assert np.count_nonzero(~X.any(axis=1)) > 2
    X = form(cdist(X, X, "russellrao") if metric == "precomputed" else X)
    model = DBSCANPP(0.4, min_samples=1, m=m, metric=metric).fit(X)
    assert_array_equal(model.predict(X), model.labels_)
    assert not model.outlier_scores(X)[model.core_sample_indices_].any()


def test_other_rows_are_not_taken_for_the_fitted_ones():
    model = DBSCANPP(0.1, min_samples=1, metric="sokalsneath").fit([[0, 0], [1, 0], [0, 1]])
    assert model.predict([[0, 0], [0, 1], [1, 0]]).tolist() == [-1, 2, 1]


@pytest.mark.parametrize("kind", [float, np.float16, np.float32, np.float64, np.longdouble])
def test_a_share_is_read_as_it_was_written(kind, tmp_path):
    X = np.arange(100.0)[:, None]
    for count in range(1, 101):
        assert sample_size(10_000, 4, p=kind(count / 100), beta=kind(2)) == count
    assert len(k_center(X, kind(0.29))) == 29 and len(k_center(X[:6], kind(5 / 6))) == 5
    assert sample_size(10**12, 4, p=kind(0.29)) == 290_000
    model = DBSCANPP(m=kind(0.29), max_mbytes_per_batch=kind(1)).fit(X)
    model.save(tmp_path / "model")
    assert model.m_ == load(tmp_path / "model").fit(X).m_ == 29


RNG = np.random.default_rng(0)
CLOUD, NORMAL = RNG.random((600, 3)) * 8, RNG.normal(size=(600, 3))
MAP = CLOUD + np.array([5e5, 5e6, 0])
WORLD = RNG.uniform(-1.5, 1.5, (600, 2))
EMBEDDINGS = RNG.normal(size=(300, 256)) / 16


@pytest.mark.parametrize(
    ("X", "eps", "metric"),
    [
        *((np.float32(MAP), 0.2, name) for name in ("euclidean", "l1", "nan_euclidean")),
        (np.float32(MAP), 0.1, "seuclidean"),
        (np.float32(MAP), 16, "sqeuclidean"),
        (np.float32(np.vstack([CLOUD, MAP[:200]])), 0.2, "euclidean"),
        (pd.DataFrame(MAP).astype({1: "f4"}), 0.2, "euclidean"),
        (pl.Series(np.float32(MAP)), 0.2, "euclidean"),
        (np.float32(1.7e9 + CLOUD[:, :1] * 1e4), 60, "euclidean"),
        (np.float32(1e9 + CLOUD), 1, "euclidean"),
        (1e15 + CLOUD, 0.2, "euclidean"),
        (np.float16(CLOUD + 300), 0.5, "euclidean"),
        (np.float32(WORLD), 2 / 6.371e6, "haversine"),
    ],
)
def test_floats_too_coarse_for_eps_get_a_warning(X, eps, metric):
    with pytest.warns(UserWarning, match="too coarsely.*float64") as caught:
        DBSCAN(eps, metric=metric).fit(X)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("X", "radii", "metric"),
    [
        (MAP, [1e-3, 0.2], "euclidean"),
        (np.float32(MAP), [1e-9, 1e-6, 10], "euclidean"),
        (np.float32(CLOUD.round() + 1e6), [1e-3, 0.5, 1], "euclidean"),
        (np.float16((CLOUD * 30).round()), [0.5, 1], "euclidean"),
        (np.int64(CLOUD) + 2**52, [1], "euclidean"),
        (np.float32(np.vstack([CLOUD[:3], MAP[:1]])), [0.2], "euclidean"),
        (np.float32(np.where(CLOUD > 6, 1e9, CLOUD)), [0.2], "euclidean"),
        (np.float32(NORMAL + 5), [1e-12, 1e-7, 1e-6, 1e-5, 0.1], "euclidean"),
        *((np.float16(EMBEDDINGS), [1e-6, 1e-4, 0.5], name) for name in ("euclidean", "cosine")),
        (np.float32(WORLD), [1e-9, 50 / 6.371e6], "haversine"),
        (np.float32(MAP), [0.2], "hamming"),
    ],
)
def test_ordinary_data_gets_no_warning(X, radii, metric):
    for eps in radii:
        assert len(DBSCAN(eps, metric=metric).fit_predict(X)) == len(X)


def test_the_lidar_scan_gets_the_warning_only_as_float32(shared):
    X = np.load(shared / "data" / "real" / "lidar_lone_star.npz")["X"][::20]
    with warnings.catch_warnings(action="error"):
        DBSCAN(0.2).fit(X)
    with pytest.warns(UserWarning, match="2.5 times eps apart in column 1"):
        DBSCAN(0.2).fit(np.float32(X))


@pytest.mark.parametrize(
    "call",
    [
        lambda X, **params: DBSCAN(**params).fit(X),
        lambda X, **params: DBSCAN(**params).fit_predict(X),
        lambda X, **params: DBSCANPP(**params, m=3, linkage="ball", link_eps=1).fit_predict(X),
        lambda X, **params: DBSCANPP(**params, min_samples=1).fit(MAP).predict(X),
        lambda X, **params: dbscan(X, **params),
        lambda X, **params: sweep(X, [9, 0.5], **params),
        lambda X, **params: suggest_eps(X, 3, **params),
    ],
)
def test_warnings_point_at_the_callers_line(call):
    X = np.float32(np.vstack([MAP, [np.nan] * 3]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(X, metric="nan_euclidean")
    assert {"X is stored", "The metric "} <= {str(one.message)[:11] for one in caught}
    assert {(w.filename, w.lineno) for w in caught} == {(__file__, call.__code__.co_firstlineno)}


def arrow(cells, kind=pa.list_):
    return pd.Series(cells, dtype=pd.ArrowDtype(kind(pa.float32())))


COLUMNS = {
    "pandas, arrays": lambda cells: pd.Series([c if c is None else np.float32(c) for c in cells]),
    "pandas, lists": pd.Series,
    "pandas, Arrow list": lambda cells: pd.concat([arrow(cells[:1]), arrow(cells)[1:]]),
    "pandas, Arrow large list": lambda cells: arrow(cells, pa.large_list),
    "pandas, Arrow fixed size": lambda cells: arrow(cells, lambda item: pa.list_(item, 3)),
    "polars, List": lambda cells: pl.Series([[9.0], *cells], dtype=pl.List(pl.Float32))[1:],
    "polars, Array": lambda cells: pl.Series(cells, dtype=pl.Array(pl.Float32, 3)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("framed", [False, True])
@pytest.mark.parametrize("form", COLUMNS)
def test_a_column_of_vectors_is_a_matrix(form, framed):
    X = np.float32(CLOUD[:200])
    column = COLUMNS[form](X.tolist())
    column = column.to_frame("vector") if framed else column
    expected = oracle.cluster(X, 1.2, 4)
    for estimator in (DBSCAN, DBSCANPP):
        model = estimator(1.2, min_samples=4).fit(column)
        assert_array_equal(model.components_, X[expected.cores])
        assert model.components_.dtype == (float if form == "pandas, lists" else np.float32)
        assert model.n_features_in_ == 3
    for labels in (model.labels_, model.predict(column), model.predict(X)):
        assert_array_equal(labels, expected.labels)
    assert suggest_eps(column, 4) == suggest_eps(X, 4)
    assert_array_equal(k_center(column, 9), oracle.k_center(X, 9))


@pytest.mark.parametrize("form", COLUMNS)
def test_a_bad_column_of_vectors_is_refused(form):
    good = [1.0, 2.0, 3.0]
    faults = {
        "no vector at row 0": [None, good],
        "NaN at row 1, column 2": [good, [1.0, 2.0, None]],
    }
    if "fixed" not in form and "Array" not in form:
        faults["2 at row 1, where most have 3"] = [good, good[:2], good, [*good, 4.0]]
    for message, cells in faults.items():
        with pytest.raises(ValueError, match=message):
            DBSCAN().fit(COLUMNS[form](cells))
    frame = COLUMNS[form]([good, good]).to_frame("vector")
    frame = frame.assign(tokens=7) if "pandas" in form else frame.with_columns(tokens=7)
    for call in (DBSCAN().fit, DBSCANPP().fit([[*good, 7]]).predict):
        with pytest.raises(ValueError, match=r"Pass X\[\['vector'\]\]"):
            call(frame)
