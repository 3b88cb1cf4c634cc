"""What cannot be clustered is refused, with the row of the whole data."""

import importlib
import re
import sys
import time
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gpu_dbscanpp.distributed import DBSCANPP, _capacity
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from tests.distributed.support import blobs, cut, unknown

pytestmark = pytest.mark.filterwarnings("ignore:The sample of")


@pytest.mark.parametrize(
    ("value", "metric", "message"),
    [
        (np.nan, "euclidean", "NaN at row 23, column 0"),
        (np.inf, "cosine", "infinity at row 23, column 0"),
        (1e300, "euclidean", "at row 23, column 0, so large"),
        (2**53 + 1, "euclidean", "at row 23, column 0, which float64"),
        (45.0, "haversine", "Row 23 has latitude 45"),
    ],
)
def test_a_bad_value_is_named_by_its_row(client, value, metric, message):
    X = np.ones((30, 2), type(value))
    X[23, 0] = value
    model = DBSCANPP(metric=metric)
    with pytest.raises(ValueError, match=message):
        model.fit(unknown(cut(X, 10, 10, 20)))
    assert vars(model) == vars(DBSCANPP(metric=metric))


def test_a_missing_value_of_a_frame_is_named_by_its_position(client):
    frame = pd.DataFrame({"a": pd.array([1, 2, 3, None], "Int64"), "b": 0.5})
    with pytest.raises(ValueError, match="NaN at row 3, column 0"):
        DBSCANPP().fit(dd.from_pandas(frame, npartitions=2))


@pytest.mark.parametrize("header", [["y", "x"], ["x", "w"]])
def test_partitions_are_not_read_by_position(client, tmp_path, header):
    frame = pd.DataFrame(blobs(60), columns=["x", "y"])
    frame[:25].to_csv(tmp_path / "a.csv", index=False)
    frame[25:].assign(w=0.5)[header].to_csv(tmp_path / "b.csv", index=False)
    model = DBSCANPP(m=1.0).fit(dd.from_pandas(frame, npartitions=2))
    for call in (model.predict, model.outlier_scores, model.fit):
        with pytest.raises(ValueError, match=re.escape(f"at row 25 has the columns {header}")):
            call(dd.read_csv(tmp_path / "*.csv"))
    if "y" in header:  # the remedy that the error names
        joined = dd.concat([dd.read_csv(tmp_path / name) for name in ("a.csv", "b.csv")])
        assert model.predict(joined).compute().tolist() == model.labels_.compute().tolist()


def test_a_metrics_nan_on_a_worker_is_announced_to_the_caller(client):
    plain = blobs(30, 3)
    X, model = np.vstack([plain, [1, 1, 1]]), DBSCANPP(m=1.0, metric="correlation")
    for call in (model.fit, model.predict, model.outlier_scores):
        with pytest.warns(RuntimeWarning, match="'correlation' gives NaN"):
            call(cut(X, 10))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        model.fit(cut(plain, 10))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (cut(np.where(np.arange(30) == 17, np.nan, 1), 5), "nan at row 17"),
        (unknown(cut(np.ones(29), 5)), "29 values, but X has 30 rows"),
        (np.ones(31), r"shape \(31,\), but X has 30 rows"),
        (da.ones((30, 1)), "2-D"),
        (da.zeros(30), "Every sample_weight is zero"),
    ],
)
def test_bad_weights(client, weights, message):
    with pytest.raises(ValueError, match=message):
        DBSCANPP().fit(cut(blobs(30), 10), sample_weight=weights)


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (np.ones((3, 2)), TypeError, "not a Dask array or data frame"),
        (da.ones(3), ValueError, "must be 2-D"),
        (da.ones((0, 2)), ValueError, "every chunk is empty"),
        (da.ones((3, 0)), ValueError, "0 feature"),
        (da.ones((3, 2)).map_blocks(sparse.csr_array, dtype=float), ValueError, "sparse"),
        (da.ones((3, 2), chunks=2).map_blocks(lambda b: b[:, : len(b)]), ValueError, "1 columns"),
    ],
)
def test_bad_collections(client, X, error, message):
    with pytest.raises(error, match=message):
        DBSCANPP().fit(X)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"m": "auto"}, "may take every row"),
        ({"metric": "precomputed"}, "does not work with DBSCANPP on Dask"),
        ({"metric": "mahalanobis"}, "Whiten"),
        ({"init": "uniform"}, "needs a numeric m"),
        ({"eps": 0}, "eps=0"),
    ],
)
def test_bad_parameters_need_no_cluster(params, message):
    with pytest.raises(ValueError, match=message):
        DBSCANPP(**params).fit(da.ones((3, 2)))


def test_no_client():
    with pytest.raises(RuntimeError, match=r"Create one first: distributed\.Client"):
        DBSCANPP().fit(da.ones((3, 2)))


def test_no_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "gpu_dbscanpp.distributed")
    with pytest.raises(ImportError, match=r'pip install "\.\[dask\]"'):
        importlib.import_module("gpu_dbscanpp.distributed")


def test_a_sample_that_outgrows_a_worker_is_told_the_m_that_fits(client, monkeypatch):
    monkeypatch.setattr(_capacity, "_SHARE", 1e-5)
    X, fitting = cut(blobs(), 150), set()
    for params in ({"m": "cover"}, {"m": 1.0}, {"m": 300, "init": "uniform"}):
        with pytest.raises(ValueError, match="outgrow a worker with 2,000 MB") as caught:
            DBSCANPP(0.01, **params).fit(X)
        fitting.add(int(re.search(r"m=(\d+) would fit", str(caught.value))[1]))
    (m,) = fitting
    assert DBSCANPP(0.01, m=m).fit(X).m_ == m
    with pytest.raises(ValueError, match=f"A sample of {m + 1} rows"):
        DBSCANPP(0.01, m=m + 1).fit(X)


def test_workers_without_a_limit_share_their_machine(client, monkeypatch):
    unlimited = {name: w | {"memory_limit": 0} for name, w in Dispatcher().workers().items()}
    monkeypatch.setattr(Dispatcher, "workers", lambda self: unlimited)
    for measure in (_capacity.for_sample, _capacity.for_partition):
        assert measure(Dispatcher(), np.empty((0, 2)), "cpu").memory == _capacity.MEMORY_LIMIT // 2
    next(iter(unlimited.values()))["host"] = "elsewhere"
    assert (
        _capacity.for_sample(Dispatcher(), np.empty((0, 2)), "auto").memory
        == _capacity.MEMORY_LIMIT
    )


def test_an_interrupted_fit_leaves_nothing_on_the_cluster(client, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = set(client.who_has())
    monkeypatch.setattr("gpu_dbscanpp._algorithm.pipeline.link_cores", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:  # its traceback holds the futures
        DBSCANPP().fit(cut(blobs(), 150))
    deadline = time.monotonic() + 60
    while (left := set(client.who_has()) - before) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not left, caught
