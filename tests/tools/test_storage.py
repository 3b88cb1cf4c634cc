import io
import json
import re
import zipfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError

from gpu_dbscanpp import DBSCANPP, HDBSCAN, load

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
    for name in ("sample_indices_", "labels_", "core_sample_indices_", "components_"):
        setattr(model, name, DeviceArray(getattr(model, name)))
    model.set_params(backend="cuda", edges="faiss", random_state=RNG).save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert (loaded.backend, loaded.edges, loaded.random_state) == ("auto", "auto", None)
    np.testing.assert_array_equal(loaded.predict(NEW), expected)


def test_what_cannot_be_saved(tmp_path):
    with pytest.raises(NotFittedError):
        DBSCANPP().save(tmp_path / "model")
    with pytest.raises(ValueError, match="save does not work with a callable metric"):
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
        ("model.json", {"format": 4, "params": None}, "format 4.*Upgrade"),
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


def save_with_optional_members(path, kind):
    weights = np.arange(len(X)) % 3
    if kind == "hdbscan":
        options = {"metric": "minkowski", "metric_params": {"p": 3, "w": [1, 2]}}
        HDBSCAN(store_centers="both", **options).fit(X, sample_weight=weights).save(path)
    elif kind == "precomputed":
        HDBSCAN(metric="precomputed").fit(cdist(X, X), sample_weight=weights).save(path)
    else:
        DBSCANPP(0.1, m=1.0, min_cluster_size=25).fit(X[10:]).save(path)


def copy_without(source, target, name):
    with zipfile.ZipFile(source) as whole, zipfile.ZipFile(target, "w") as copy:
        for member in whole.namelist():
            if member != name:
                copy.writestr(member, whole.read(member))


@pytest.mark.parametrize("kind", ["hdbscan", "precomputed", "dropped clusters"])
def test_any_missing_member_is_named(tmp_path, kind):
    save_with_optional_members(whole := tmp_path / "whole", kind)
    copy_without(whole, tmp_path / "copy", None)
    assert load(tmp_path / "copy").labels_.tolist() == load(whole).labels_.tolist()
    for name in zipfile.ZipFile(whole).namelist():
        copy_without(whole, tmp_path / "copy", name)
        with pytest.raises(ValueError, match=f"damaged.*{name}"):
            load(tmp_path / "copy")


def test_an_array_that_the_header_does_not_list_is_refused(tmp_path):
    HDBSCAN(metric="cityblock").fit(X).save(tmp_path / "model")
    with (
        zipfile.ZipFile(tmp_path / "model", "a") as archive,
        archive.open("metric_w.npy", "w") as w,
    ):
        np.save(w, [1.0, 9.0])
    with pytest.raises(ValueError, match=r"metric_w\.npy is not one of its members"):
        load(tmp_path / "model")


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("hdbscan-weights", "hierarchy_sizes"),
        ("hdbscan-copies", "hierarchy_sizes"),
        ("hdbscan-not-finite", "hierarchy_distinct"),
        ("dbscanpp-small-clusters", "dropped_rows"),
    ],
)
def test_an_old_file_is_refused_where_its_other_members_show_a_loss(tmp_path, file, name):
    copy_without(FORMAT_1.parent / f"release-0.3/{file}.model", tmp_path / "copy", f"{name}.npy")
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path / "copy")


@pytest.mark.parametrize("age", ["new", "release 0.3"])
@pytest.mark.parametrize(
    "bytes_", ["comment lengths", pytest.param("all", marks=pytest.mark.thorough)]
)
def test_a_flipped_bit_of_the_directory_is_refused_or_harmless(tmp_path, age, bytes_):
    source, path = FORMAT_1.parent / "release-0.3/hdbscan-minkowski.model", tmp_path / "model"
    if age == "new":
        save_with_optional_members(source := tmp_path / "new", "hdbscan")
    good = source.read_bytes()
    load(source).save(path)
    expected, refusals = path.read_bytes(), 0
    starts = [found.start() for found in re.finditer(b"PK\x01\x02", good)]
    places = range(starts[0], len(good)) if bytes_ == "all" else [at + 32 for at in starts]
    for at, bit in product(places, range(8)):
        path.write_bytes(good[:at] + bytes([good[at] ^ 1 << bit]) + good[at + 1 :])
        try:
            model = load(path)
        except ValueError as error:
            assert "damaged" in str(error)
            refusals += 1
        else:
            model.save(path)
            assert path.read_bytes() == expected, (at, bit)
    assert refusals > 4 * len(places)
