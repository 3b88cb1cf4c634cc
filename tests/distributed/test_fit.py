"""A fit on worker processes against the oracle and against one machine."""

import inspect
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import futures_of
from numpy.testing import assert_array_equal
from sklearn.base import clone

import gpu_dbscanpp
from gpu_dbscanpp.distributed import DBSCANPP
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from tests import problems
from tests.distributed.support import assert_matches_one_machine, blobs, cut, unknown

pytestmark = [
    pytest.mark.usefixtures("client"),
    pytest.mark.filterwarnings("ignore:The sample of"),
]


@problems.vary(range(18), range(9), cuts=(0, 1, 2, 4), known_sizes=(True, False, False))
def test_equals_the_oracle(seed, small_rounds, cuts, known_sizes):
    X, params, weights = problems.problem(seed, largest=240)
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.integers(len(X) + 1, size=cuts))
    chunks = cut(X, *edges, *edges[-1:])
    model = DBSCANPP(**params, backend="numpy")
    model.fit(chunks if known_sizes else unknown(chunks), sample_weight=weights)
    problems.assert_matches_oracle(model, X, weights)
    assert model.labels_.chunks == chunks.chunks[:1]


METRICS = ["euclidean", "cosine", "haversine"]
VARIANTS = [
    ("k-center", "core", False),
    ("uniform", "ball", False),
    ("uniform", "core", True),
    ("k-center", "ball", True),
]


@pytest.mark.parametrize(
    ("metric", "init", "linkage", "weighted"),
    [
        pytest.param(metric, *variant, marks=pytest.mark.thorough if (i + j) % 2 else ())
        for i, metric in enumerate(METRICS)
        for j, variant in enumerate(VARIANTS)
    ],
)
def test_equals_one_machine(metric, init, linkage, weighted, small_rounds):
    X = blobs(500, 2 if metric == "haversine" else 3).astype(np.float32) / 10
    X[[7, 300, 499]] = 0  # under cosine, a zero vector is embedded by its row index in all of X
    eps = {"euclidean": 0.09, "cosine": 0.004, "haversine": 0.04}[metric]
    weights = np.random.default_rng(0).random(len(X)) * 2 if weighted else None
    model = DBSCANPP(eps, m=60, init=init, linkage=linkage, metric=metric, random_state=3)
    model.fit(cut(X, 0, 130, 131, 420), sample_weight=cut(weights, 77, 77) if weighted else None)
    expected = assert_matches_one_machine(model, X, weights)
    assert expected.n_clusters_ > 1 and 0 < len(expected.components_) < 60
    if weighted:
        new = X[::-1] * np.float32(1.01)
        for estimator in (model, expected):
            estimator.set_params(assign_all=linkage == "ball")
        assert_array_equal(model.predict(unknown(cut(new, 150))), expected.predict(new))
        assert_array_equal(model.outlier_scores(cut(new, 150)), expected.outlier_scores(new))


def test_the_compiled_backend_and_more_chunks_than_one_task_combines():
    X = blobs(30_000)
    model = DBSCANPP(0.3, min_samples=30, m=300, linkage="ball", backend="cpu")
    assert_matches_one_machine(model.fit(da.from_array(X, (3000, 1))), X)
    assert model.backend_ == "cpu"


@pytest.mark.parametrize("metric", ["manhattan", "russellrao"])
def test_other_metrics(metric):
    """By Russell-Rao's formula a row is far from itself, yet it is its own neighbour."""
    X = blobs(150, 6) if metric == "manhattan" else (blobs(150, 6) > 0).astype(float)
    model = DBSCANPP(4.0 if metric == "manhattan" else 0.4, min_samples=1, m=25, metric=metric)
    assert_matches_one_machine(model.fit(cut(X, 60)), X)
    assert len(model.core_sample_indices_) == 25


def test_a_negative_weight_takes_back_the_surplus_of_another_chunk():
    X, weights = np.zeros((5, 1)), np.array([3, 3, 3, 3, -7])
    assert len(DBSCANPP().fit(cut(X, 4), sample_weight=weights).core_sample_indices_) == 1
    weights[-1] = -8
    model = DBSCANPP().fit(cut(X, 4), sample_weight=weights)
    assert model.labels_.compute().tolist() == [-1] * 5
    assert model.components_.shape == (0, 1)
    assert model.outlier_scores(cut(X, 2)).compute().tolist() == [np.inf] * 5


@pytest.mark.quick
def test_only_a_row_of_a_third_chunk_joins_two_balls():
    X = np.array([[0.0], [2.0], [9.0], [1.0]])
    model = DBSCANPP(1, min_samples=1, m=3, linkage="ball")
    assert model.fit_predict(cut(X, 1, 3), sample_weight=2).compute().tolist() == [0, 0, 1, 0]


def test_a_filtered_frame_gives_a_chunk_for_each_partition(tmp_path):
    frame = pd.DataFrame(blobs(), columns=["x", "y"]).assign(w=np.arange(400) % 3, note="unused")
    frame["keep"] = (frame.index // 100 != 1) & (frame.index % 7 > 0)
    frame = frame.assign(**{f"spare{at}": 0 for at in range(12)})  # invites Dask to merge files
    dd.from_pandas(frame, npartitions=4).to_parquet(tmp_path)
    lazy, kept = dd.read_parquet(tmp_path), frame[frame.keep]
    lazy = lazy[lazy.keep]
    model = DBSCANPP(0.6).fit(lazy[["x", "y"]], sample_weight=lazy.w)
    assert_matches_one_machine(model, kept[["x", "y"]], kept.w)
    assert model.labels_.chunks == ((85, 0, 86, 85),)
    assert model.feature_names_in_.tolist() == ["x", "y"]
    dd.from_dask_array(model.labels_, columns="label").to_frame().to_parquet(tmp_path / "_labels")
    assert_array_equal(pd.read_parquet(tmp_path / "_labels")["label"], model.labels_)
    with pytest.raises(ValueError, match="same order"):
        model.predict(lazy[["y", "x"]])


def test_chunks_of_two_types_are_embedded_as_the_wider():
    X = blobs(100, 3).astype(np.float32).astype(np.float64)
    mixed = cut(X, 40).map_blocks(lambda b: b.astype("f4") if len(b) == 40 else b, dtype=float)
    model = DBSCANPP(0.02, m=20, metric="cosine").fit(mixed)
    assert_matches_one_machine(model, X)


def test_no_task_and_no_client_receives_more_than_a_small_share(monkeypatch):
    X, sizes = blobs(200_000), []
    gather = Dispatcher.gather

    def measured(self, futures):
        result = gather(self, futures)
        sizes.append(len(pickle.dumps(result)))
        held.extend(self.client.nbytes(summary=False).values())
        return result

    held = []
    monkeypatch.setattr(Dispatcher, "gather", measured)
    model = DBSCANPP(3, m=30, backend="numpy").fit(da.from_array(X, (50_000, 2)))
    assert sum(sizes) < X.nbytes / 50
    assert X.nbytes / 4 <= max(held) < X.nbytes / 3
    assert len(futures_of(model.labels_)) == 4


def test_a_sparse_sample_gets_the_same_advice_and_progress_is_shown(capsys):
    X = blobs()
    with pytest.warns(UserWarning, match="too sparse") as single:
        gpu_dbscanpp.DBSCANPP(0.7, m=25).fit(X)
    with pytest.warns(UserWarning, match="too sparse") as chunked:
        DBSCANPP(0.7, m=25, verbose=True).fit(cut(X, 100))
    assert str(single[0].message) in [str(warning.message) for warning in chunked]
    shown = capsys.readouterr().err
    assert all(f"{stage:<7}100%" in shown for stage in ("load", "sample", "assign"))


@pytest.mark.quick
def test_a_model_works_away_from_the_cluster(tmp_path, monkeypatch):
    X = blobs()
    model = DBSCANPP(0.6).fit(cut(X, 150))
    labels = model.labels_.compute()
    with monkeypatch.context() as patch:
        patch.setattr(da.Array, "compute", None)  # it would join all the labels on one worker
        model.save(tmp_path / "model")
    assert isinstance(model.labels_, da.Array)
    for copy in (model, gpu_dbscanpp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(X), labels, strict=True)
        assert_array_equal(copy.outlier_scores(X) <= 1, labels >= 0)


def test_the_parameters_are_those_of_one_machine():
    ours, theirs = (inspect.signature(kind) for kind in (DBSCANPP, gpu_dbscanpp.DBSCANPP))
    assert list(ours.parameters) == list(theirs.parameters)
    assert DBSCANPP().get_params() == gpu_dbscanpp.DBSCANPP(m="cover").get_params()
    distinct = {name: f"the {name}" for name in ours.parameters}
    assert clone(DBSCANPP(**distinct)).get_params() == distinct
