"""Times, periodic boxes, `min_cluster_size` and `DBSCAN.predict`, on the CPU backends."""

import pickle
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from cpu_fallback.vectorised import window
from gpu_dbscanpp import DBSCAN, DBSCANPP, k_center, load, sweep
from gpu_dbscanpp._inputs.times import window_of
from tests import cells, conditions, oracle
from tests.cuda.tiers import cases

RNG = np.random.default_rng(0)
X = RNG.integers(14, size=(240, 2)).astype(float)
STEPS = RNG.integers(30, size=240)
IN_TIME = abs(STEPS[:, None] - STEPS) <= 6


def seeds(options):
    return cases("seed", range(2, 24), range(24, 150), quick=range(2), ids=options.id)


@seeds(conditions.TIMES)
def test_times(backend, seed, monkeypatch):
    monkeypatch.setattr(window, "_LEAST_ROWS", 40)
    conditions.check_times(backend, seed)


@pytest.mark.parametrize("seed", [1, 2, 6, 8], ids=conditions.TIMES.id)
def test_times_in_a_deep_tree(backend, seed):
    conditions.check_times(backend, seed, n=2200)


@seeds(conditions.BOXES)
def test_a_box(backend, seed):
    conditions.check_box(backend, seed)


@seeds(conditions.SMALL_CLUSTERS)
def test_small_clusters_and_predict(backend, seed):
    conditions.check_small_clusters_and_predict(backend, seed)


@seeds(conditions.K_CENTER)
def test_k_center_from_several_rows(backend, seed):
    conditions.check_k_center(backend, seed)


FORMS = {
    "haversine": ("haversine", X / 50, haversine_distances(X / 50), 0.033),
    "cityblock": ("cityblock", X, cdist(X, X, "cityblock"), 2),
    "callable": (lambda a, b: abs(a - b).max(), X, cdist(X, X, "chebyshev"), 1),
    "matrix": ("precomputed", cdist(X, X), cdist(X, X), 1.5),
    "graph": ("precomputed", sparse.csr_array(cdist(X, X) + 1), cdist(X, X) + 1 - np.eye(240), 2.5),
    "sparse": ("euclidean", sparse.csr_array(X), cdist(X, X), 1.5),
    "bytes": ("euclidean", X.astype(np.uint8), cdist(X, X), 1.5),
}


@pytest.mark.parametrize(("metric", "rows", "distance", "eps"), FORMS.values(), ids=FORMS)
def test_every_form_of_input(monkeypatch, metric, rows, distance, eps):
    monkeypatch.setattr(window, "_LEAST_ROWS", 30)
    model = DBSCAN(eps, metric=metric, time_eps=6).fit(rows, times=STEPS)
    assert conditions.assert_matches(model, distance, IN_TIME).labels.max() > 1
    for least in (1, 12):
        model = DBSCAN(eps, min_samples=11, metric=metric, min_cluster_size=least).fit(rows)
        assert_array_equal(model.predict(rows), model.labels_)
    assert model.n_clusters_ > 0


@pytest.mark.parametrize("form", ["cityblock", "matrix", "graph", "sparse", "haversine"])
def test_k_center_extends_its_own_result(form):
    metric, rows, *_ = FORMS[form]
    whole = k_center(rows, 200, metric=metric, return_distances=True)
    extended = k_center(rows, 200, metric=metric, start=whole[0][:140], return_distances=True)
    assert_array_equal(extended, whole)


START = datetime(2024, 3, 31, tzinfo=UTC)  # Berlin's clocks go forward an hour later
MOMENTS = [START + timedelta(minutes=5 * int(step)) for step in STEPS]
BERLIN = pd.Series(MOMENTS).dt.tz_convert("Europe/Berlin")


@pytest.mark.parametrize(
    "times",
    [
        *(MOMENTS, BERLIN, pd.DatetimeIndex(BERLIN), BERLIN.tolist(), BERLIN - START),
        [moment.astimezone(timezone(timedelta(hours=at % 5))) for at, moment in enumerate(MOMENTS)],
        pl.Series(MOMENTS).dt.convert_time_zone("Europe/Berlin"),
        BERLIN.convert_dtypes(dtype_backend="pyarrow"),
        np.datetime64("2024-01-01T00:00") + 5 * STEPS,
        [moment - START for moment in MOMENTS],
    ],
)
@pytest.mark.parametrize(
    "time_eps", [timedelta(minutes=30), np.timedelta64(1801, "s"), pd.Timedelta("30min")]
)
def test_datetimes(times, time_eps):
    model = DBSCAN(1.5, time_eps=time_eps).fit(X, times=times)
    conditions.assert_matches(model, cdist(X, X), IN_TIME)


@pytest.mark.parametrize("reach", [0, 1, 5, 10**9, 10**17 + 1, 2**63])
@pytest.mark.parametrize("step", [1, 1000])
def test_integers_beyond_float64_are_compared_exactly(reach, step):
    bases = RNG.integers(-(2**63), 2**63 - 1, 12).tolist()
    offsets = [0, step, reach - step, reach, reach + step, 2 * reach]
    exact = [(base + offset) // step * step for base in bases for offset in offsets]
    exact = np.array([value for value in exact if -(2**63) < value < 2**63], object)
    found, rows = window_of(exact.astype(np.int64), reach, len(exact)), np.arange(len(exact))
    assert_array_equal(found.holds(rows[:, None], rows), abs(exact[:, None] - exact) <= reach)


def test_one_nanosecond_decides(backend):
    times = np.array(["2020-01-01", "2024-01-01", "2024-01-01", "2024-01-01"], "M8[ns]")
    model = DBSCAN(min_samples=2, time_eps=pd.Timedelta(7), backend=backend)
    labels = model.fit_predict(np.zeros((4, 1)), times=times + np.array([0, 1, 8, 16]))
    assert labels.tolist() == [-1, 0, 0, -1]


def test_time_prunes_the_search_of_a_parked_phone(monkeypatch):
    pairs, holds = [], window.Window.holds
    monkeypatch.setattr(
        window.Window, "holds", lambda *args: pairs.append((out := holds(*args)).size) or out
    )
    for n in (4000, 16_000):
        model = DBSCAN(time_eps=5, backend="numpy").fit(np.zeros((n, 2)), times=np.arange(n))
        assert model.n_clusters_ == 1
        assert sum(pairs) < 2500 * n


@pytest.mark.parametrize(
    ("metric", "p"), [("euclidean", 2), ("manhattan", 1), ("chebyshev", np.inf)]
)
@pytest.mark.parametrize("boxsize", [3.3, [3.3, 0, 1.7]])
def test_a_box_equals_scipys(metric, p, boxsize):
    rows = RNG.random((700, 3)) * np.where(np.equal(boxsize, 0), 3, boxsize)
    tree, near = cKDTree(rows, boxsize=boxsize), np.eye(700, dtype=bool)
    i, j = tree.query_pairs(0.27, p, output_type="ndarray").T
    near[i, j] = near[j, i] = True
    model = DBSCAN(0.27, min_samples=3, metric=metric, boxsize=boxsize).fit(rows)
    conditions.assert_matches(model, np.zeros(near.shape), near)
    assert not np.array_equal(model.labels_, model.set_params(boxsize=0).fit_predict(rows))


CONTESTED = np.array([[0], [0.1], [0.2], [1], [2], [3], [3.8], [3.9], [4], [4.1], [4.2]])


def test_a_border_row_of_a_small_cluster_stays_noise(tmp_path):
    """Row 4 is within eps of a core of each cluster."""
    for kind in (DBSCAN, DBSCANPP):
        model = kind(1, min_samples=4, min_cluster_size=6).fit(CONTESTED)
        assert model.labels_.tolist() == [-1] * 5 + [0] * 6
        assert_array_equal(pickle.loads(pickle.dumps(model)).predict(CONTESTED), model.labels_)
    model.save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert_array_equal(loaded.predict(CONTESTED), model.labels_)
    assert loaded.min_cluster_size == 6 and b'"format": 2' in (tmp_path / "m").read_bytes()


def test_small_clusters_with_a_sweep_and_with_recall(monkeypatch):
    for result in sweep(X, [1, 1.5], min_cluster_size=9):
        model = DBSCANPP(result.eps, min_cluster_size=9).fit(X)
        assert_array_equal(result.labels, model.labels_)
        assert result.n_clusters == model.n_clusters_
    cells.force(monkeypatch)
    model, rows = DBSCAN(0.3, min_samples=3, metric="cosine", recall=0.8), cells.topics(600)
    every = model.fit_predict(rows)
    kept = model.set_params(min_cluster_size=8).fit_predict(rows)
    assert_array_equal(kept, conditions.without_small(every, 8)(every))
    assert 0 < kept.max() < every.max()


def test_deduplication_leaves_every_row_near_a_pick(backend):
    rows = cells.topics(500)
    picks = k_center(rows, radius=0.3, metric="cosine", backend=backend)
    distance = oracle.squared(*[cells.unit_vectors(rows)] * 2) / 2
    assert (
        distance[picks].min(axis=0).max()
        <= 0.3
        < np.sort(distance[np.ix_(picks, picks)])[:, 1].min()
    )


@pytest.mark.parametrize(
    ("params", "given", "message"),
    [
        ({"time_eps": 1}, {}, "time_eps needs a time"),
        ({}, {"times": STEPS}, "times needs a radius"),
        ({"time_eps": 1}, {"times": STEPS[1:]}, "times has shape"),
        ({"time_eps": 1}, {"times": [*STEPS[1:], np.nan]}, "times has a missing .* row 239"),
        ({"time_eps": timedelta(1)}, {"times": [None, *MOMENTS[1:]]}, "missing .* row 0"),
        ({"time_eps": timedelta(1)}, {"times": BERLIN.shift()}, "missing .* row 0"),
        ({"time_eps": timedelta(1)}, {"times": [datetime(1, 1, 1), *MOMENTS[1:]]}, "time zone"),
        ({"time_eps": timedelta(1)}, {"times": STEPS}, "time_eps=.* is a duration"),
        ({"time_eps": 60}, {"times": MOMENTS}, "time_eps=60 has no unit"),
        ({"time_eps": np.timedelta64(1, "M")}, {"times": MOMENTS}, "time_eps is in a unit"),
        ({"time_eps": 1}, {"times": ["2024-01-01"] * 240}, "times holds text"),
        *(({"time_eps": v}, {}, "time_eps=.* is not valid") for v in (-1, "1s", timedelta(-1))),
        ({"time_eps": np.timedelta64("NaT")}, {}, "time_eps=.* is not valid"),
        *(({"boxsize": v}, {}, "boxsize=.* is not valid") for v in (-1, [9, np.nan], "9", True)),
        ({"boxsize": [9, 9, 9]}, {}, "boxsize has 3 sides"),
        ({"boxsize": [0, 1]}, {}, "reaches half of boxsize"),
        ({"boxsize": 9, "metric": "cosine"}, {}, "boxsize does not work with metric='cosine'"),
        ({"boxsize": 9, "recall": 0.9}, {}, "does not work with boxsize"),
        ({"min_cluster_size": 0}, {}, "min_cluster_size=0 is not valid"),
    ],
)
def test_refusals(params, given, message):
    with pytest.raises(ValueError, match=message):
        DBSCAN(**params).fit(X, **given)


def test_other_refusals():
    for name, model in [("groups", DBSCAN()), ("times", DBSCAN(time_eps=99))]:
        with pytest.raises(ValueError, match=f"predict does not work with {name}"):
            model.fit(X, **{name: STEPS}).predict(X)
    with pytest.raises(ValueError, match="assign_all=True allows no noise"):
        DBSCANPP(assign_all=True, min_cluster_size=2).fit(X)
    for start, message in [([1, 1], "twice"), ([], "start is not"), ([0, 240], "start is not")]:
        with pytest.raises(ValueError, match=message):
            k_center(X, 5, start=start)
    with pytest.raises(ValueError, match="Raise m"):
        k_center(X, 2, start=[0, 1, 2])
    with pytest.warns(UserWarning, match="times is float64"):
        DBSCAN(time_eps=1).fit(X[:3], times=[2**60 + 1, 2**60 + 9, 5.5])
    with pytest.warns(UserWarning, match="times is float32"):
        DBSCAN(time_eps=60).fit(X, times=np.float32(1.7e9) + 100 * STEPS.astype(np.float32))


@pytest.mark.parametrize("X", [[[-9], [-6], [3], [6]], [[0], [3], [6], [9]]])
def test_a_box_too_large_for_float64_to_wrap_is_refused(X):
    """Moved up by 1e17, all four rows would round to one or two places."""
    with pytest.raises(ValueError, match=r"boxsize 1e\+17 is so large beside eps.*a side of 0"):
        DBSCAN(1, min_samples=1, boxsize=1e17).fit(X)
    for eps, side in [(1, 1e12), (1e-15, 64)]:  # these round nothing
        assert DBSCAN(eps, min_samples=1, boxsize=side).fit(X).n_clusters_ == 4


def test_sparse_new_rows_are_refused_in_a_box():
    model = DBSCAN(1, min_samples=1, boxsize=9).fit([[0.0], [8.5]])
    with pytest.raises(ValueError, match="boxsize does not work with a sparse matrix"):
        model.predict(sparse.csr_array([[1.0]]))
