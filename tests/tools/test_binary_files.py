import sys
from decimal import Decimal

import laspy
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from gpu_dbscanpp._algorithm import memory
from gpu_dbscanpp._cli.files.points import read_points
from gpu_dbscanpp._cli.files.table import Request

X = np.random.default_rng(0).uniform(size=(700, 3)).round(3) + np.array([5e5, 5e6, 0])


def read(path, **options):
    return read_points(str(path), Request(**options))


def write(path, points=X):
    if path.suffix == ".npy":
        np.save(path, points)
    elif path.suffix == ".parquet":
        parquet.write_table(pa.table(dict(zip("xyz", points.T, strict=True))), path, 100)
    else:
        header = laspy.LasHeader(point_format=3)
        header.scales, header.offsets = np.full(3, 0.001), np.array([5e5, 5e6, 0])
        cloud = laspy.LasData(header)
        cloud.x, cloud.y, cloud.z = points.T
        cloud.intensity = np.arange(len(points))
        cloud.write(path)
    return path


@pytest.fixture(params=["npy", "parquet", "las", "laz"])
def path(request, tmp_path):
    return write(tmp_path / f"points.{request.param}")


def test_the_points_whatever_the_file_is_called(path):
    renamed = path.rename(path.with_name("POINTS.DAT"))
    np.testing.assert_allclose(read(renamed).points, X, rtol=0, atol=1e-8)
    np.testing.assert_allclose(read(renamed, columns=("3", "1")).points, X[:, [2, 0]], 0, 1e-8)


def test_a_file_cut_short(path):
    whole = path.read_bytes()
    for size in (2, 7, 60, 250, len(whole) // 2, len(whole) - 34):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"cut short|does not start as"):
            read(path)


def test_a_file_beyond_memory(path, monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 1000)
    with pytest.raises(ValueError, match="700 rows of 3 columns need"):
        read(path)


@pytest.mark.parametrize(("suffix", "module"), [("parquet", "pyarrow.parquet"), ("las", "laspy")])
def test_a_missing_extra(tmp_path, monkeypatch, suffix, module):
    path = write(tmp_path / f"points.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[io\]"'):
        read(path)


@pytest.mark.parametrize("suffix", ["npy", "parquet"])
@pytest.mark.parametrize(
    ("dtype", "value", "message"),
    [(float, np.nan, "NaN"), (np.float32, np.inf, "infinite"), (np.int64, 2**60 + 1, "exactly")],
)
def test_a_bad_value_is_placed(tmp_path, suffix, dtype, value, message):
    points = X.astype(dtype)
    points[650, 1] = value
    with pytest.raises(ValueError, match=f"Row 651, column [2y] .*{message}"):
        read(write(tmp_path / f"points.{suffix}", points))


def test_npy_is_mapped_and_keeps_float32(tmp_path):
    points = read(write(tmp_path / "a.npy", X.astype(np.float32))).points
    assert isinstance(points, np.memmap) and points.dtype == np.float32


@pytest.mark.parametrize("array", [np.asfortranarray(X), X.astype(">f8"), X.astype(int), X[:, 0]])
def test_npy_layouts(tmp_path, array):
    points = read(write(tmp_path / "a.npy", array)).points
    np.testing.assert_array_equal(points, array.reshape(700, -1))


def test_npy_with_named_fields(tmp_path):
    array = np.array([("007", 1.5, 2), ("08", 3.5, 4)], [("tag", "S3"), ("x", "f4"), ("y", "i2")])
    table = read(write(tmp_path / "a.npy", array), id="tag")
    assert (table.points.tolist(), table.ids) == ([[1.5, 2], [3.5, 4]], ["007", "08"])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}]]), "Python objects"),
        (np.zeros((2, 2, 2)), "shape"),
        (np.zeros((0, 2)), "shape"),
        (np.array([["a"]]), "not numbers"),
    ],
)
def test_npy_that_is_not_points(tmp_path, array, message):
    with pytest.raises(ValueError, match=message):
        read(write(tmp_path / "a.npy", array))


def test_parquet_from_pandas(tmp_path):
    frame = pd.DataFrame(
        {"x": [1.5, 2.5], "cost": [Decimal("0.1"), Decimal("0.7")], "tag": ["007", None]},
        pd.Index([9, 4], name="station"),
    ).assign(when=pd.Timestamp(0))
    frame.to_parquet(tmp_path / "a.parquet")
    table = read(tmp_path / "a.parquet", id="TAG")
    assert (table.points.tolist(), table.ids) == ([[1.5, 0.1], [2.5, 0.7]], ["007", ""])
    assert table.notes[1] == "Columns left out: when (not numbers), station (an id)"
    assert read(tmp_path / "a.parquet", id="station").ids == ["9", "4"]
    with pytest.raises(ValueError, match="when holds timestamp"):
        read(tmp_path / "a.parquet", columns=("when",))


def test_an_index_of_fractions_is_a_measurement(tmp_path):
    pd.DataFrame({"x": [1.5, 2.5], "y": [3.5, 4.5]}).set_index("y").to_parquet(tmp_path / "a")
    assert read(tmp_path / "a").points.tolist() == [[1.5, 3.5], [2.5, 4.5]]


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.list_(pa.float32(), 2)])
def test_parquet_with_a_column_of_vectors(tmp_path, kind):
    parquet.write_table(pa.table({"v": pa.array([[1, 2], [3, 4]], kind)}), tmp_path / "a")
    points = read(tmp_path / "a").points
    assert points.tolist() == [[1, 2], [3, 4]] and points.dtype == np.float32


@pytest.mark.parametrize(
    "column", [[1, None, 3], [[1.0], None, [3.0]], [[1.0], [2.0, 2.0], [3.0]], [[1], [None], [3]]]
)
def test_parquet_with_a_gap(tmp_path, column):
    parquet.write_table(pa.table({"v": column}), tmp_path / "a")
    with pytest.raises(ValueError, match="Row 2, column v"):
        read(tmp_path / "a")


def test_other_las_dimensions(tmp_path):
    table = read(write(tmp_path / "a.laz"), columns=("Z", "Intensity"), id="intensity")
    np.testing.assert_allclose(table.points, np.column_stack([X[:, 2], np.arange(700)]))
    assert table.ids[:2] == ["0", "1"]
