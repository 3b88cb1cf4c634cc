"""A radius in time, periodic boxes, `min_cluster_size` and `DBSCAN.predict` on CUDA."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN
from gpu_dbscanpp._engine import engine
from gpu_dbscanpp.cuda import _traversal
from gpu_dbscanpp.cuda._point_set import Layout
from gpu_dbscanpp.cuda._projection import ProjectedLayout
from tests import conditions, hierarchy, problems
from tests.cuda.test_mutations import mutate
from tests.cuda.tiers import cases

PLACES = problems.Options(on_device=(True, True, False, False))


def placed(cupy, seed):
    return cupy.asarray if PLACES.of(seed).on_device else np.asarray


def placed_ids(options):
    return lambda seed: f"{options.id(seed)}-on_device:{PLACES.of(seed).on_device}"


def placed_seeds(options):
    extra = [2, 3, 4, *range(6, 11), *range(12, 20)]
    return cases("seed", [0, 1, 5, 11], extra, ids=placed_ids(options))


@cases(
    "seed",
    [1, 2, 7, 8, 10, 11],
    [0, 3, 4, 5, 6, 9, *range(12, 36)],
    ids=placed_ids(conditions.TIMES),
)
def test_times(cupy, seed):
    conditions.check_times("cuda", seed, 200, placed(cupy, seed))


@cases("seed", [2], [1, 7, 8], ids=conditions.TIMES.id)
def test_times_in_a_deep_tree(cupy, seed):
    conditions.check_times("cuda", seed, 1300)


@cases("seed", [1, 2], [7, 8], ids=conditions.TIMES.id)
def test_times_from_checkpoints(cupy, monkeypatch, seed):
    for layout in (Layout, ProjectedLayout):
        monkeypatch.setattr(layout, "visit_limits", lambda self, leaves: [1])
    monkeypatch.setattr(_traversal, "_RESUMED_VISITS", 2)
    conditions.check_times("cuda", seed, 300)


@placed_seeds(conditions.BOXES)
def test_a_box_against_the_oracle(cupy, seed):
    conditions.check_box("cuda", seed, 160, placed(cupy, seed))


@placed_seeds(conditions.SMALL_CLUSTERS)
def test_small_clusters_against_the_oracle(cupy, seed):
    conditions.check_small_clusters_and_predict("cuda", seed, 160, placed(cupy, seed))


@placed_seeds(conditions.K_CENTER)
def test_k_center_against_the_oracle(cupy, seed):
    conditions.check_k_center("cuda", seed, 160, placed(cupy, seed))


@pytest.mark.parametrize(
    "params", [{"eps": 0.1, "boxsize": 1.0}, {"eps": 0.04, "min_cluster_size": 20}], ids=str
)
def test_device_input_stays_on_the_device(gpu, params):
    X, moved = np.random.default_rng(0).random((6000, 3), np.float32), []
    for n in (3000, 6000):
        given, before = gpu.cupy.asarray(X[:n]), np.array([gpu.uploaded, gpu.downloaded])
        model = DBSCAN(**params, min_samples=3, backend="cuda").fit(given)
        moved.append([gpu.uploaded, gpu.downloaded] - before)
    assert ((moved[1] - moved[0]) / 3000 <= 2).all()
    expected = DBSCAN(**params, min_samples=3, backend="numpy").fit(X)
    assert_array_equal(model.labels_.get(), expected.labels_)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X[:99]), expected.labels_[:99])


def test_a_box_keeps_subnormal_coordinates(cupy):
    X = np.float32([[0], [1e-40], [3e-40]])
    model = DBSCAN(1.5e-40, min_samples=2, boxsize=1e-30, backend="cuda")
    assert model.fit_predict(cupy.asarray(X)).get().tolist() == [0, 0, -1]


def test_time_prunes_the_search_of_a_parked_phone(gpu):
    work = []
    for n in (2000, 8000):
        before, times = gpu.distances, np.random.default_rng(0).permutation(n)
        assert (
            DBSCAN(time_eps=1, backend="cuda").fit(np.zeros((n, 2)), times=times).n_clusters_ == 0
        )
        work.append(gpu.distances - before)
    assert work[1] < 5 * work[0]


def test_auto_does_not_trust_a_gpu_that_ignores_times(gpu, monkeypatch):
    mutate(gpu, '"window.cuh"', "other.first - last <= reach && first", "first")
    monkeypatch.setattr(engine.host, "is_small", lambda *_: False)
    with pytest.warns(RuntimeWarning, match="with times, .* differs from NumPy's"):
        model = DBSCAN(min_samples=2, time_eps=1).fit(np.zeros((3, 2)), times=[0, 1, 5])
    assert model.backend_ != "cuda" and model.labels_.tolist() == [0, 0, -1]


@pytest.mark.parametrize("width", [3, 40])
def test_the_core_distances_of_some_rows(cupy, width):
    hierarchy.check_some_core_distances("cuda", width)
