import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError

from gpu_dbscanpp import DBSCANPP, load

FORMAT_1 = Path(__file__).parent / "data" / "format-1.model"
"""Written by version 0.1.0. Never write it again: it stands for the files that users have."""

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2)) * 0.05 + np.repeat([[0.1, 1], [1, 0.1]], 30, axis=0)
NEW = RNG.uniform(-0.2, 1.2, size=(200, 2))


def assert_same(a, b, queries):
    for name in ("labels_", "core_sample_indices_", "sample_indices_", "components_"):
        ours, theirs = getattr(a, name), getattr(b, name)
        assert type(ours) is type(theirs) and ours.dtype == theirs.dtype
        assert ours.shape == theirs.shape and (ours != theirs).sum() == 0
    for name in ("m_", "n_clusters_", "backend_", "n_features_in_"):
        assert getattr(a, name) == getattr(b, name)
    np.testing.assert_array_equal(a.predict(queries), b.predict(queries))
    np.testing.assert_array_equal(a.outlier_scores(queries), b.outlier_scores(queries))


@pytest.fixture
def path(tmp_path):
    DBSCANPP(0.1).fit(X).save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize(
    ("params", "rows", "queries"),
    [
        ({"eps": 0.1}, X, NEW),
        ({"eps": np.float32(0.2), "m": np.int64(20), "link_eps": 0.3}, X.astype("f4"), NEW),
        ({"eps": 0.2, "m": 1.0, "assign_all": np.True_, "linkage": "ball"}, X, NEW),
        ({"eps": 0.2, "m": 0.5, "init": "uniform", "random_state": 3}, X, NEW),
        ({"eps": 1e-9}, X, NEW),
        ({"eps": 0.1}, sparse.csr_array(X), NEW),
        ({"eps": 1e-9}, sparse.csr_array(X), NEW),
        ({"eps": 0.01, "metric": "cosine"}, X, NEW),
        ({"eps": 0.1, "metric": "haversine"}, X, NEW),
        ({"eps": 0.3, "metric": "seuclidean"}, X, NEW),
        ({"eps": 0.9, "metric": "mahalanobis"}, X, NEW),
        ({"eps": 0.1, "metric": "minkowski"}, X, NEW),
        ({"eps": 0.1, "metric": "infinity"}, X, NEW),
        ({"eps": 0.1, "metric": "precomputed"}, cdist(X, X), cdist(NEW, X)),
    ],
)
def test_round_trip(tmp_path, params, rows, queries):
    model = DBSCANPP(**params).fit(rows)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.get_params() == model.get_params()
    assert_same(loaded, model, queries)
    np.testing.assert_array_equal(loaded.fit_predict(rows), model.labels_)


def test_format_1_still_opens(backend):
    model = load(FORMAT_1).set_params(backend=backend)
    assert (model.eps, model.min_samples, model.m, model.n_clusters_) == (1.5, 3, 6, 2)
    assert model.labels_.tolist() == [0, 0, 0, 1, 1, 1, -1]
    assert model.sample_indices_.tolist() == [0, 6, 4, 5, 1, 2]
    assert model.components_.tolist() == [[0, 0], [1, 0], [0, 1], [11, 10], [10, 11]]
    new = pd.DataFrame({"east": [0.5, 12.5, 12.6], "north": [0.5, 10, 10]})
    assert model.predict(new).tolist() == [0, 1, -1]
    with pytest.raises(ValueError, match="feature names"):
        model.predict(new[["north", "east"]])


def test_a_grown_model_of_release_0_2_opens():
    model = load(FORMAT_1.with_name("format-1-grow.model"))
    assert (model.grow, model.init, model.m, model.random_state) == (True, "uniform", 8, 0)
    assert model.labels_.tolist() == [0] * 13 + [1] * 13 + [-1] * 4
    assert model.core_sample_indices_.tolist() == list(range(26))
    assert model.sample_indices_.tolist() == [19, 2, 0, 12, 8, 7, 1, 15]
    new = pd.DataFrame({"x": [0.1, 1.0, 0.5], "y": [1.0, 0.1, 0.5]})
    assert model.predict(new).tolist() == [0, 1, -1]


def test_a_model_from_a_gpu_opens_without_one(tmp_path):
    class DeviceArray:
        __cuda_array_interface__ = None

        def __init__(self, array):
            self.get = array.copy

        def __array__(self, *args, **kwargs):
            raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    model = DBSCANPP(0.1).fit(X)
    expected = model.predict(NEW)
    for name in ("labels_", "core_sample_indices_", "sample_indices_", "components_"):
        setattr(model, name, DeviceArray(getattr(model, name)))
    model.set_params(backend="cuda", edges="faiss", random_state=RNG).save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert (loaded.backend, loaded.edges, loaded.random_state) == ("auto", "auto", None)
    np.testing.assert_array_equal(loaded.predict(NEW), expected)


def test_what_cannot_be_saved(tmp_path):
    with pytest.raises(NotFittedError):
        DBSCANPP().save(tmp_path / "model")
    with pytest.raises(ValueError, match="callable metric cannot be saved"):
        DBSCANPP(metric=lambda a, b: abs(a - b).sum()).fit(X[:5]).save(tmp_path / "model")
    with pytest.raises(ValueError, match="changed after the fit"):
        DBSCANPP().fit(X).set_params(metric="cosine").save(tmp_path / "model")
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        DBSCANPP().fit(X).save(tmp_path / "absent" / "model")
    assert list(tmp_path.iterdir()) == []


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def disk_full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        DBSCANPP(0.3).fit(X).save(path)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    good, expected, path = FORMAT_1.read_bytes(), load(FORMAT_1), tmp_path / "model"
    flipped = [good[:at] + bytes([good[at] ^ 0x19]) + good[at + 1 :] for at in range(len(good))]
    refusals = 0
    for data in [*flipped, *(good[:size] for size in range(0, len(good), 29))]:
        path.write_bytes(data)
        try:
            model = load(path)
        except ValueError as error:
            assert "damaged" in str(error)
            refusals += 1
        else:  # a byte that ZIP does not use, such as a date
            assert model.get_params() == expected.get_params()
            assert model.components_.tolist() == expected.components_.tolist()
            assert model.labels_.tolist() == expected.labels_.tolist()
    assert refusals > len(good) / 2


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    if name == "model.json":
        members[name] = json.dumps({**json.loads(members[name]), **change})
    else:
        np.save(buffer := io.BytesIO(), change)
        members[name] = buffer.getvalue()
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in members.items():
            archive.writestr(member, data)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("model.json", {"format": 3, "params": None}, "format 3.*Upgrade"),
        ("model.json", {"kind": "other"}, "not a gpu-dbscanpp model"),
        ("model.json", {"n_features": 3}, "shape of components"),
        ("model.json", {"file_columns": {"names": [1]}}, "file_columns"),
        ("model.json", {"file_columns": {"numbers": [0]}}, "file_columns"),
        ("labels.npy", np.array([{}], dtype=object), "damaged.*allow_pickle"),
        ("labels.npy", np.full(60, 7), "a label"),
        ("core_sample_indices.npy", np.array([60]), "a row number"),
    ],
)
def test_a_sound_archive_with_wrong_contents(path, name, change, message):
    rewrite(path, name, change)
    with pytest.raises(ValueError, match=message):
        load(path)
