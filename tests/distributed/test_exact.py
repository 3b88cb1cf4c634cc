"""Exact DBSCAN on worker processes, against the oracle and against one machine."""

import inspect
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpu_dbscanpp
from gpu_dbscanpp._partitions import kdtree
from gpu_dbscanpp.distributed import DBSCAN, _shuffle
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from tests import oracle, problems
from tests.distributed.support import assert_matches_one_machine, blobs, cut, unknown

pytestmark = pytest.mark.usefixtures("client")


@problems.vary(
    range(12),
    range(6),
    cuts=(0, 1, 2, 4),
    known_sizes=(True, False, False),
    fifths=(3, 7, 20),
    p2p=(False, True),
)
def test_equals_the_oracle(seed, limit_rows, cuts, known_sizes, fifths, p2p):
    X, params, weights = problems.problem(seed, largest=240)
    limit_rows(max(2, len(X) * fifths // 5), p2p=p2p)
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.integers(len(X) + 1, size=cuts))
    chunks = cut(X, *edges, *edges[-1:])
    model = DBSCAN(params["eps"], min_samples=params["min_samples"], backend="numpy")
    model.fit(chunks if known_sizes else unknown(chunks), sample_weight=weights)
    expected = oracle.cluster(X, model.eps, model.min_samples, sample_weight=weights, lowest=True)
    assert_array_equal(model.labels_, expected.labels)
    assert_array_equal(model.core_sample_indices_, expected.cores)
    assert model.labels_.chunks == chunks.chunks[:1]
    assert model.components_.shape == (len(expected.cores), X.shape[1])


@pytest.mark.parametrize(
    "metric", [pytest.param("euclidean", marks=pytest.mark.thorough), "cosine", "haversine"]
)
def test_equals_one_machine(metric, limit_rows):
    X = blobs(3000, 2 if metric == "haversine" else 3).astype(np.float32) / 10
    X[[7, 1300, 2999]] = 0  # under cosine, a zero vector is embedded by its row index in all of X
    eps = {"euclidean": 0.04, "cosine": 0.0002, "haversine": 0.015}[metric]
    weights = np.random.default_rng(0).random(len(X)) * 2
    limit_rows(1800)
    model = DBSCAN(eps, metric=metric).fit(
        cut(X, 0, 130, 131, 2420), sample_weight=cut(weights, 77)
    )
    assert assert_matches_one_machine(model, X, weights).n_clusters_ > 5


@pytest.mark.quick
def test_a_chain_through_every_partition_with_each_link_exactly_at_eps(limit_rows):
    X = np.random.default_rng(0).permutation(2000)[:, None] * [0.375, 0.5]
    limit_rows(800)
    model = DBSCAN(0.625, min_samples=3).fit(cut(X, 500, 1700))
    assert assert_matches_one_machine(model, X).labels_.tolist() == [0] * 2000
    model.set_params(eps=np.nextafter(0.625, 0)).fit(cut(X, 1000))
    assert assert_matches_one_machine(model, X).n_clusters_ == 0


def test_more_clusters_than_one_task_may_hold_are_numbered_by_their_lowest_rows(limit_rows):
    X = np.random.default_rng(0).integers(700, size=(900, 1)).astype(np.int16)
    limit_rows(360)
    model = DBSCAN(0.5, min_samples=1).fit(da.from_array(X, (225, 1)))
    assert assert_matches_one_machine(model, X).n_clusters_ > 400


def test_chunks_that_are_not_of_their_declared_type_are_not_rounded():
    X = blobs(50)
    lying = cut(X, 20).map_blocks(np.copy, meta=np.empty((0, 0), int))
    assert_matches_one_machine(DBSCAN(1).fit(lying), X)


def test_a_frame_and_the_compiled_backend():
    frame = pd.DataFrame(blobs(30_000), columns=["x", "y"])
    model = DBSCAN(0.1, min_samples=12, backend="cpu")
    labels = model.fit_predict(dd.from_pandas(frame, npartitions=3))
    assert_array_equal(labels, assert_matches_one_machine(model, frame).labels_)
    assert model.backend_ == "cpu" and model.feature_names_in_.tolist() == ["x", "y"]


@pytest.mark.parametrize("kind", ["blobs", "singletons", "copies", "huge eps"])
def test_no_task_and_no_client_receives_more_than_a_small_share(kind, limit_rows, monkeypatch):
    X, sizes, held = blobs(160_000), [], []
    if kind == "copies":
        X[:] = 1
    gather = Dispatcher.gather

    def measured(self, futures):
        result = gather(self, futures)
        sizes.append(len(pickle.dumps(result)))
        held.extend(self.client.nbytes(summary=False).values())
        return result

    chunks = da.from_array(X, (20_000, 2))
    monkeypatch.setattr(Dispatcher, "gather", measured)
    limit_rows(64_000)
    eps, min_samples = {"singletons": (1e-6, 1), "huge eps": (100, 5)}.get(kind, (0.05, 12))
    model = DBSCAN(eps, min_samples=min_samples, backend="cpu").fit(chunks)
    assert sum(sizes) < X.nbytes / 20
    assert X.nbytes / 8 <= max(held) < X.nbytes
    assert_matches_one_machine(model, X)


def test_too_many_neighbouring_partitions_stop_the_fit_before_a_row_moves(limit_rows, monkeypatch):
    monkeypatch.setattr(kdtree, "MAX_PAIRS", 300)
    monkeypatch.setattr(_shuffle, "_pack", None)
    limit_rows(50)
    model = DBSCAN(20)
    with pytest.raises(ValueError, match=r"pairs of them are within eps\. Lower eps"):
        model.fit(cut(blobs(400, 30), 100))
    assert vars(model) == vars(DBSCAN(20))


def test_too_many_clusters_across_partitions_stop_the_fit(limit_rows, monkeypatch):
    X = np.column_stack([np.tile(np.arange(150), 2), np.repeat([0, 0.5], 150)])
    monkeypatch.setattr(kdtree, "_split_column", lambda *_: 1)
    limit_rows(140)
    with pytest.raises(ValueError, match="clusters cross a boundary between spatial partitions"):
        DBSCAN(0.5, min_samples=1).fit(cut(X, 100))


@pytest.mark.parametrize(
    ("params", "more", "message"),
    [
        ({"metric": "manhattan"}, {}, "takes only the metrics 'euclidean', 'cosine' and"),
        ({"metric": "minkowski", "p": 3}, {}, "does not work with metric='minkowski'"),
        ({"metric": "precomputed"}, {}, "takes only"),
        ({"time_eps": 1}, {"times": [1, 1, 2]}, "times does not work with Dask"),
        ({"min_samples": 0}, {}, "min_samples=0"),
    ],
)
def test_what_is_not_offered_is_refused(params, more, message):
    with pytest.raises(ValueError, match=message):
        DBSCAN(**params).fit(da.ones((3, 2)), **more)


def test_the_parameters_are_those_of_one_machine():
    assert inspect.signature(DBSCAN) == inspect.signature(gpu_dbscanpp.DBSCAN)
    model = DBSCAN(metric="minkowski", p=2, min_samples=1).fit(da.ones((1, 2)))
    assert model.labels_.compute().tolist() == [0]
