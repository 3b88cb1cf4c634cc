"""DiffusionEmbedding on the CPU backends: against its definition, and then on hard inputs."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from cpu_fallback.vectorised.cells import NumpyRows
from gpu_dbscanpp import HDBSCAN, DiffusionEmbedding
from gpu_dbscanpp._diffusion import inverted_file
from tests import diffusion
from tests.cuda.tiers import cases
from tests.diffusion import score, spied, topics

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, TRUTH = topics(1200, 48, 8)


@cases("seed", range(2, 18), range(18, 200), quick=range(2))
def test_it_equals_the_definition(backend, seed, monkeypatch):
    diffusion.check_problem(backend, seed, monkeypatch)


def test_the_graph_of_few_rows_has_the_nearest_codes(backend):
    found = spied("find", lambda: DiffusionEmbedding(backend=backend).fit(X))[1]
    (file,), (table, nodes) = found.search.files, found.neighbours
    codes = file.codes.codes
    assert_array_equal(codes[nodes], file.quantiser.encode(X).codes)
    assert_array_equal(table, cdist(codes, codes).argsort(axis=1, kind="stable")[:, :30])


def test_neighbours_beyond_a_gap_are_left_out():
    rows, truth = SOUND["groups of 20"]
    table, nodes = spied("find", lambda: DiffusionEmbedding().fit(rows))[1].neighbours
    groups = truth[nodes.argsort()]
    assert (groups[table] == groups[:, None]).all()
    assert {len(set(listed)) for listed in table} == {20}


@pytest.mark.parametrize("kind", ["topics", "round", "tight groups"])
@pytest.mark.parametrize("in_cells", [False, True])
def test_recall_is_that_of_brute_force(kind, in_cells, monkeypatch):
    if in_cells:
        diffusion.force_cells(monkeypatch)
    rows = diffusion.rows_of_kind(kind, 1500, 24, 0)
    model, found = spied("find", lambda: DiffusionEmbedding().fit(rows))
    assert model.recall_ == pytest.approx(diffusion.true_recall(rows, found), abs=0.03)
    assert model.recall_ < 0.8 if in_cells else 0.95 < model.recall_ < 1


def test_the_effort_for_a_row_is_bounded_where_cells_cannot_divide_the_rows(monkeypatch):
    diffusion.force_cells(monkeypatch)
    compared, search = [], NumpyRows.nearest_centres

    def counted(self, codes, centres, buckets, count):
        if len(centres.codes) == 600 and buckets is not None:
            compared.append(np.append(np.diff(centres.starts), 0)[buckets].sum(axis=1).max())
        return search(self, codes, centres, buckets, count)

    monkeypatch.setattr(NumpyRows, "nearest_centres", counted)
    spied("find", lambda: DiffusionEmbedding(backend="numpy").fit(np.eye(600)))
    limit = inverted_file._LARGE_FACTOR * 8
    assert 0 < max(compared) <= limit * inverted_file._MOST_SEARCHED


def test_it_finds_the_digits_which_hdbscan_alone_does_not():
    rows, truth = load_digits(return_X_y=True)
    assert score(DiffusionEmbedding().fit_transform(rows), truth) > 0.75 > score(rows, truth) + 0.1


def test_new_rows_get_the_topics_of_fitted_ones():
    pipeline = make_pipeline(DiffusionEmbedding(metric="cosine"), HDBSCAN(15)).fit(X[:900])
    labels = np.append(pipeline[-1].labels_, pipeline.predict(X[900:]))
    assert adjusted_rand_score(TRUTH, labels) == 1


def _far_groups(scale, columns=slice(None)):
    offsets = np.zeros((4, X.shape[1]))
    offsets[:, columns] = np.random.default_rng(1).normal(size=offsets.shape)[:, columns]
    return X + scale * offsets[np.minimum(TRUTH // 2, 3)]


SOUND = {
    "a graph in pieces": (X + 5 * np.eye(48)[TRUTH], TRUTH),
    "groups that few codes cover": (_far_groups(100), TRUTH),
    "groups that one code covers": (_far_groups(1e9), TRUTH),
    "groups within groups": (_far_groups(1e4) + 1e9 * (TRUTH // 4)[:, None], TRUTH),
    "groups apart in one column": (_far_groups(1e6, slice(1)), TRUTH),
    "like groups far apart": (
        np.vstack([X, X[:400] + 1e6 * np.eye(48)[0]]),
        np.r_[TRUTH, TRUTH[:400] + 8],
    ),
    "tight groups with nothing inside": topics(1200, 48, 8, spread=1e-3),
    "tight groups of 40": topics(2000, 48, 50, spread=1e-3),
    "groups of 20": (
        topics(100, 48, 100, spread=1)[0].repeat(20, 0) + topics(2000, 48, 1, 1, 0.1)[0],
        np.arange(2000) // 20,
    ),
    "each row 40 times": (X[:400].repeat(40, axis=0), None),
    "a few rows, many times": (X[TRUTH], TRUTH),
    "tiny values": (X * 1e-140, TRUTH),
    "a large offset": (X + 1e9, TRUTH),
    "far outliers": (X * np.where(np.arange(1200) < 5, 1e9, 1)[:, None], TRUTH),
}


@pytest.mark.filterwarnings("ignore:X shows no structure")
@pytest.mark.parametrize("name", SOUND)
def test_hard_inputs_give_their_groups(name):
    rows, truth = SOUND[name]
    coordinates = DiffusionEmbedding().fit_transform(rows)
    if truth is None:
        assert_array_equal(coordinates, coordinates[::40].repeat(40, axis=0))
        assert score(coordinates[::40], TRUTH[:400]) > 0.97
    else:
        assert score(coordinates, truth, 10) > 0.97


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("value", [0.0, 3.0])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (200, 40)])
def test_equal_rows_get_equal_coordinates(backend, metric, value, shape):
    model = DiffusionEmbedding(metric=metric, backend=backend)
    with pytest.warns(UserWarning, match="no structure|HDBSCAN on X itself"):
        coordinates = model.fit_transform(np.full(shape, value))
    assert np.ptp(coordinates, axis=0).max() == 0 and model.recall_ == 1
    assert np.isfinite(model.transform(np.ones((2, shape[1])))).all()


def test_zero_vectors_lie_at_the_origin_and_change_nothing_else():
    rows = np.vstack([np.zeros((700, 48)), X])
    model = DiffusionEmbedding(metric="cosine").fit(rows)
    assert not model.embedding_[:700].any() and not model.transform(rows[:3]).any()
    assert_array_equal(model.embedding_[700:], DiffusionEmbedding(metric="cosine").fit_transform(X))


@pytest.mark.parametrize(("n", "width"), [(300, 20), (3000, 5), (3000, 8), (3000, 16), (3000, 200)])
@pytest.mark.parametrize("draw", ["standard_normal", "random"])
def test_rows_with_no_structure_get_a_warning(n, width, draw):
    with pytest.warns(UserWarning, match="no structure"):
        DiffusionEmbedding().fit(getattr(np.random.default_rng(0), draw)((n, width)))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("power", [0.25, 0.5, 1.0])
def test_so_does_one_gaussian_whose_variance_falls_as_that_of_embeddings(backend, metric, power):
    rows = np.random.default_rng(0).normal(size=(3000, 64)) * np.arange(1, 65) ** -power + 0.1
    with pytest.warns(UserWarning, match="no structure"):
        DiffusionEmbedding(metric=metric, backend=backend).fit(rows)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("count", [3, 20])
def test_clusters_that_touch_are_structure(count):
    rng = np.random.default_rng(0)
    truth = rng.integers(count, size=3000)
    rows = rng.normal(size=(3000, 32)) + 4 * np.eye(32)[truth]
    assert score(DiffusionEmbedding().fit_transform(rows), truth) > 0.8


@pytest.mark.parametrize("seed", range(8))
def test_two_clusters_are_structure(seed):
    rows, truth = topics(600, 40, 2, seed)
    assert score(DiffusionEmbedding().fit_transform(rows), truth) > 0.97


def test_few_columns_get_a_warning():
    with pytest.warns(UserWarning, match="only 2 column.*HDBSCAN on X itself"):
        DiffusionEmbedding().fit(X[:, :2])


def test_a_column_that_dwarfs_the_others_gets_a_warning():
    with pytest.warns(UserWarning, match="8 bits.*scale it"):
        DiffusionEmbedding().fit(np.c_[X, np.linspace(0, 1e6, len(X))])


def test_a_memory_map_and_a_frame_give_the_same_bits(tmp_path, backend):
    expected = DiffusionEmbedding(backend="numpy").fit_transform(X)
    np.save(tmp_path / "X.npy", X)
    model = DiffusionEmbedding(backend=backend)
    assert_array_equal(model.fit_transform(np.load(tmp_path / "X.npy", "r")), expected)
    frame = pd.DataFrame(X).add_prefix("x")
    assert_array_equal(model.set_output(transform="pandas").fit_transform(frame), expected)
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(frame), expected)


def test_changing_the_result_or_the_parameters_does_not_change_the_model():
    model = DiffusionEmbedding()
    expected = model.fit_transform(X).copy()
    model.set_params(n_components=3, n_neighbors=4, metric="cosine").embedding_[:] = 0
    assert_array_equal(model.transform(X), expected)


@pytest.mark.parametrize(
    ("params", "rows", "words"),
    [
        ({"metric": "manhattan"}, X, "DiffusionEmbedding does not work with metric='manhattan'"),
        ({"metric": np.dot}, X, "a callable metric"),
        ({}, sparse.csr_array(X), "sparse matrix.*toarray"),
        ({"n_neighbors": 33}, X, "from 2 to 32"),
        ({"n_components": 0}, X, "n_components"),
        ({}, np.full((9, 2), np.nan), "NaN"),
        ({}, np.ones((2, 20_000)), "at most 16,384"),
    ],
)
def test_refusals(params, rows, words):
    with pytest.raises(ValueError, match=words):
        DiffusionEmbedding(**params).fit(rows)


def test_each_stage_shows_progress(capsys):
    make_pipeline(DiffusionEmbedding(verbose=True)).fit(_far_groups(1e9))
    shown = capsys.readouterr().err
    assert all(f"{stage:<7}100%" in shown for stage in ("cells", "graph", "walk"))


@parametrize_with_checks([DiffusionEmbedding(), DiffusionEmbedding(metric="cosine")])
def test_scikit_learns_checks(estimator, check):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        check(estimator)
