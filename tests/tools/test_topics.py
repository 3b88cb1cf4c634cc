"""The model files of `DiffusionEmbedding` and `assign_all`, and `cluster --hdbscan --diffuse`."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

from gpu_dbscanpp import HDBSCAN, DiffusionEmbedding, _storage, load
from tests import diffusion

SAVED = Path(__file__).parent / "data"
X = diffusion.topics(500, 36, 5, spread=1.3)[0].astype(np.float32)
DIFFUSE = "cluster X.npy --hdbscan --diffuse"


def format_of(path):
    return json.loads(zipfile.ZipFile(path).read("model.json"))["format"]


@pytest.fixture
def with_every_part(monkeypatch):
    """A model that has cells on two levels and several inverted files, and its rows."""
    diffusion.force_cells(monkeypatch)
    rows = diffusion.rows_of_kind("tight groups", 900, 12, 0)
    model = DiffusionEmbedding(5, n_neighbors=12, metric="cosine").fit(rows)
    assert len(model._arrays["lengths"]) > 2 and len(model._arrays["coarse"])
    return model, rows


def test_a_saved_embedding_is_whole(tmp_path, with_every_part):
    model, rows = with_every_part
    model.save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert loaded.get_params() == model.get_params() and format_of(tmp_path / "m") == 3
    for name in (name for name in vars(model) if name.endswith("_")):
        assert_array_equal(getattr(loaded, name), getattr(model, name), strict=True)
    assert_array_equal(loaded.transform(rows), model.embedding_)
    assert_array_equal(loaded.transform(rows + 1e-5), model.transform(rows + 1e-5))


def test_a_file_with_a_wrong_array_is_refused(tmp_path, with_every_part):
    """Its checksums are right, so only the checks of its contents keep kernels in bounds."""
    model = with_every_part[0]
    header, arrays = model._contents()
    for name, array in arrays.items():
        low = np.iinfo(array.dtype).min if array.dtype.kind == "i" else np.nan
        faults = [np.full_like(array, low), array.astype(bool)]
        faults += [array[:-1]] if array.ndim and name != "embedding" else []
        for wrong in faults:
            _storage.write_archive(tmp_path / "m", header, arrays | {name: wrong}, model._metric)
            with pytest.raises(ValueError, match="damaged"):
                load(tmp_path / "m")


def test_only_assign_all_takes_hdbscan_to_the_third_format(tmp_path):
    model = HDBSCAN(8).fit(X[:, :2].round(1))
    model.save(tmp_path / "plain")
    expected = model.reselect(min_cluster_size=20, assign_all=True)
    load(tmp_path / "plain").reselect(min_cluster_size=20, assign_all=True).save(tmp_path / "all")
    assert (format_of(tmp_path / "plain"), format_of(tmp_path / "all")) == (2, 3)
    assert_array_equal(load(tmp_path / "all").labels_, expected.labels_)
    assert load(tmp_path / "all").predict([[1e6, 0]]) >= 0


def test_a_model_of_an_older_release_can_be_reselected():
    model = load(SAVED / "release-0.3/hdbscan-copies.model")
    assert_array_equal(model.reselect().labels_, model.labels_)


def test_the_first_files_of_format_3_load():
    rows = np.arange(60)[:, None] // 20 * [9.0, -4, 2] + np.arange(180).reshape(60, 3) ** 2 % 47 / 9
    pipeline, alone = (load(SAVED / f"format-3-{name}.model") for name in ("pipeline", "diffusion"))
    assert_array_equal(alone.transform(rows), alone.embedding_)
    assert_array_equal(pipeline.predict(rows + 0.2), np.arange(60) // 20)
    assert load(SAVED / "format-3-hdbscan.model").predict([[1e6, 0, 0]]) == 2


def test_the_command_gives_the_pipelines_labels_and_every_output(run):
    np.save("X.npy", X[:400])
    np.save("new.npy", X[400:])
    last = HDBSCAN(15, cluster_selection_method="leaf", assign_all=True)
    pipeline = make_pipeline(DiffusionEmbedding(metric="cosine"), last)
    outcome = run(
        f"{DIFFUSE} --metric cosine --min-cluster-size 15 --selection leaf --assign-all "
        "--summary s.csv --plot p.png --save-model m --verbose"
    )
    assert outcome.labels == pipeline.fit_predict(X[:400]).tolist()
    assert all(f"{name:<7}100%" in outcome.err for name in ("graph", "walk", "tree", "assign"))
    assert f"recall: {int(100 * pipeline[0].recall_)}%" in outcome.err
    summary = pd.read_csv("s.csv")
    assert summary["size"].sum() == 400 and "centre_36" in summary and Path("p.png").stat().st_size
    assert run("predict m new.npy --plot q.png").labels == pipeline.predict(X[400:]).tolist()
    assert_array_equal(load("m").predict(X[:400]), outcome.labels)


def test_predict_finds_the_columns_of_the_fit(run):
    frame = pd.DataFrame(X[:200, :9]).add_prefix("x")
    frame.to_csv("a.csv", index=False)
    frame.iloc[:, ::-1].assign(more=1.5).to_csv("b.csv", index=False)
    labels = run("cluster a.csv --hdbscan --diffuse --save-model m").labels
    assert run("predict m b.csv").labels == labels


def test_assign_all_and_selection_need_no_diffusion(run):
    np.save("X.npy", X[:, :2])
    found = run("cluster X.npy --hdbscan --min-cluster-size 9 --assign-all --selection leaf").labels
    model = HDBSCAN(9, cluster_selection_method="leaf", assign_all=True)
    assert found == model.fit_predict(X[:, :2]).tolist()


@pytest.mark.parametrize(
    ("shape", "flags", "mentions"),
    [
        ((2000, 32), "", 1),
        ((2000, 32), "--diffuse", 0),
        ((2000, 32), "--metric sqeuclidean", 0),
        ((2000, 3), "", 0),
        ((100, 32), "", 0),
    ],
)
def test_many_wide_rows_get_one_mention_of_diffuse(run, shape, flags, mentions):
    np.save("X.npy", diffusion.topics(*shape, 9)[0])
    assert run(f"cluster X.npy --hdbscan {flags}").err.count("--diffuse") == mentions


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("cluster X.npy --diffuse", "Add --hdbscan"),
        ("cluster X.npy --selection leaf", "Add --hdbscan"),
        (f"{DIFFUSE} --metric manhattan", "--diffuse does not work with --metric manhattan"),
        (f"{DIFFUSE} --recall 0.9", "takes no --recall"),
        ("predict m X.npy", "has no clusters"),
    ],
)
def test_refusals(refused, line, words):
    np.save("X.npy", X[:100])
    DiffusionEmbedding().fit(X[:300]).save("m")
    assert words in refused(line)
