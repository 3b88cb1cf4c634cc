"""Point clouds, .npz and nested Parquet as input, whole and damaged."""

import gzip
import io
import re
import struct
import tracemalloc
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from gpu_dbscanpp._algorithm import memory
from gpu_dbscanpp._cli.files.points import read_points
from gpu_dbscanpp._cli.files.table import Fitted, Request
from tests.tools import samples
from tests.tools.samples import FORMATS, ROWS, XYZ, wkb

PAIRS = [[1.5, 2.5], [3.5, 4.5]]
WKB = {"encoding": "WKB"}


@pytest.fixture
def read(tmp_path):
    def call(content, name="input", **options):
        (tmp_path / name).unlink(missing_ok=True)  # the last one may still be mapped
        (tmp_path / name).write_bytes(content)
        return read_points(str(tmp_path / name), Request(**options))

    return call


@pytest.mark.quick
@pytest.mark.parametrize("name", FORMATS)
def test_the_same_points_under_any_name(read, name):
    assert_allclose(read(FORMATS[name]()).points, XYZ, atol=1e-5)


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbf" + samples.ply("ascii").replace(b"\n", b" \r\n\r\n"),
        b"\xef\xbb\xbf" + samples.pcd("ascii").replace(b"\n", b"\r\n").replace(b" ", b"\t"),
        samples.ply("ascii", "element camera 1\nproperty float k\n", b"0.5\n"),
        samples.ply(before="element camera 2\nproperty short k\n", lead=b"abcd"),
        samples.pcd() + bytes(3000),
        samples.pcd().replace(b"red", b"_"),
    ],
    ids=range(6),
)
def test_other_spellings(read, content):
    table = read(content)
    assert table.points.dtype == np.float32 and table.points.tolist() == XYZ.tolist()


def test_a_pcd_field_of_several_numbers(read):
    content = samples.pcd().replace(b"x y z", b"xyz").replace(b" 4 4 4", b" 4")
    content = content.replace(b"F F F", b"F").replace(b"1 1 1 1", b"1 3")
    assert read(content, columns=("xyz",)).points.tolist() == XYZ.tolist()


@pytest.mark.parametrize("form", ["ascii", "binary", "binary_compressed"])
def test_holes_in_a_pcd_are_skipped_and_counted(read, form):
    rows = ROWS.copy()
    rows["x"][[0, 7]] = rows["z"][[7, 9]] = np.nan
    table = read(samples.pcd(form, rows))
    assert np.flatnonzero(~table.kept).tolist() == [0, 7, 9]
    assert table.points.tolist() == XYZ[table.kept].tolist()
    assert "Skipped 3 of 60 rows, as noise: 3 holes (NaN)" in table.notes


@pytest.mark.parametrize("form", [3, 6])
def test_withheld_points_and_classes_are_skipped(read, form):
    cloud = samples.cloud(form)
    cloud.withheld = np.arange(60) < 6
    table = read(samples.las(cloud), skip_classes=(2, 3), id="classification")
    assert np.flatnonzero(table.kept).tolist() == list(range(6, 60, 3)) and len(table.ids) == 60
    assert_allclose(table.points, XYZ[6::3], atol=1e-5)
    assert "Skipped 42 of 60 rows, as noise: 6 withheld, 36 of class 2 or 3" in table.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (samples.npz(a=XYZ, b=XYZ), "2 arrays: a, b"),
        (samples.npz(a=np.array([{}])), "Python objects"),
        (samples.ply(before="element a 1\nproperty list uchar int b\n"), "has a list"),
        (samples.ply().replace(b"vertex 60", b"vertex 0"), "no vertices"),
        (samples.ply("ascii").replace(b"\n7 ", b"\n7.5 "), "line 19, '7.5"),
        (samples.ply("ascii").replace(b"\n7 ", b"\n300 "), "line 19, '300"),
        (samples.pcd("ascii") + b"1 2 3 4\n", "line 72 follows the 60 points"),
        (samples.pcd() + ROWS.tobytes(), "goes on after the 60 points"),
        (samples.pcd().replace(b"POINTS 60", b"POINTS 59"), "is not POINTS"),
        (gzip.compress(samples.pcd("ascii")), "PCD inside gzip"),
        (samples.ply("ascii").decode().encode("utf-16"), "PLY in utf-16"),
        (samples.table({"geometry": [wkb([1, 2]), wkb([1, 2, 3], code=2)]}, WKB), "not points"),
        (samples.table({"geometry": [wkb([1, 2]), wkb([1, 2, 3])]}, WKB), "Row 1, .*geometry.z"),
        (samples.table({"geometry": [wkb([1, 2]), None]}, WKB), "Row 2, .*--skip-invalid"),
        (samples.table({"v": [[[1], [2]], [[3], [4]], [[5, 6], []]]}), "Row 3, column v"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_workbook_is_named(read):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(ValueError, match=r"Excel workbook.*Save the sheet as CSV"):
        read(file.getvalue())


@pytest.mark.parametrize(
    ("geometry", "encoding"),
    [
        ([wkb(point) for point in PAIRS], "WKB"),
        ([wkb(PAIRS[0], ">"), wkb([*PAIRS[1], 9], code=2001)], "WKB"),
        ([wkb(point, code=1 | 1 << 29, lead=b"srid") for point in PAIRS], "WKB"),
        ([{"x": x, "y": y} for x, y in PAIRS], "point"),
    ],
)
def test_the_geometry_is_clustered(read, geometry, encoding):
    content = samples.table({"height": [0.5, 9], "geometry": geometry}, {"encoding": encoding})
    table = read(content)
    assert table.points.tolist() == PAIRS and table.in_degrees
    assert table.notes == ["Columns used: geometry.x, geometry.y", "Columns left out: height"]
    for columns in (None, ("geometry",)):
        assert read(content, geographic=True, columns=columns).points[0].tolist() == [2.5, 1.5]
    assert read(content, columns=("y", "height")).points.tolist() == [[2.5, 0.5], [4.5, 9]]
    assert read(content, fitted=Fitted(2, table.names)).points.tolist() == PAIRS


def test_plain_coordinates_beside_a_geometry(read):
    columns = {"x": [0.5], "y": [1.5], "height": [9.5], "geometry": [wkb([0.5, 1.5])]}
    assert read(samples.table(columns, WKB)).names == ["x", "y"]
    columns["geometry"] = [wkb([7, 8])]
    with pytest.raises(ValueError, match="--columns x,y or --columns geometry"):
        read(samples.table(columns, WKB))
    assert read(samples.table(columns, WKB), columns=("x", "y")).points.tolist() == [[0.5, 1.5]]


def test_what_cannot_be_read_is_mentioned(read):
    table = read(samples.table({"a": [0.5], "b": [[{"c": 1}]]}))
    assert table.notes[1] == "Columns left out: b (nested, and not plain numbers)"


@pytest.mark.parametrize(
    "column",
    [
        pa.array([{"a": a, "in": {"b": b, "tag": "t"}} for a, b in PAIRS]),
        pa.array([{"v": pair} for pair in PAIRS]),
        pa.array([[[a], [b]] for a, b in PAIRS]),
        pa.array(PAIRS, pa.list_view(pa.float64())),
        pa.array(PAIRS, pa.large_list_view(pa.float32())),
        pa.FixedShapeTensorArray.from_numpy_ndarray(np.reshape(PAIRS, (2, 1, 2))),
    ],
    ids=lambda column: str(column.type)[:30],
)
def test_nested_columns(read, column):
    try:
        content = samples.table({"v": column, "last": [7.5, 8.5]})
    except pa.ArrowNotImplementedError:
        pytest.skip("this pyarrow cannot write list views")
    is_vector = "list" in str(getattr(column, "storage", column).type)
    assert read(content).points.tolist() == (
        PAIRS if is_vector else [[1.5, 2.5, 7.5], [3.5, 4.5, 8.5]]
    )
    assert read(content, columns=("2",)).points.tolist() == [[7.5], [8.5]]


@pytest.mark.parametrize("column", [[1, None, 3], [[1], None, [3]], [{"a": 1}, None, {"a": 3}]])
def test_gaps_in_parquet_are_skipped(read, column):
    table = read(samples.table({"v": column}), skip_invalid=True)
    assert table.points.tolist() == [[1], [3]] and table.kept.tolist() == [True, False, True]


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_file_never_gives_fewer_points(read, name):
    whole = FORMATS[name]()
    for size in np.random.default_rng(0).integers(len(whole), size=40):
        try:
            points = read(whole[:size], name).points
        except ValueError as error:
            assert re.search(r"cut short|does not start|empty|has \d cell|no rows", str(error))
        else:  # only what follows the points was lost, or the last digits of a text
            assert_allclose(points[:-1], XYZ[:-1], atol=1e-5)


def damaged(whole, rng):
    """With a wrong byte, a huge number in binary or in digits, or a hole; mostly near an end."""
    data, kind = bytearray(whole), rng.integers(4)
    at = int(rng.choice([rng.integers(700), -1 - rng.integers(200), rng.integers(9999)])) % len(
        data
    )
    numbers = list(re.finditer(rb"\d+", whole[:400]))
    if kind == 0 and numbers:
        number = numbers[rng.integers(len(numbers))]
        data[number.start() : number.end()] = b"9" * int(rng.choice([5, 8, 9, 12, 30]))
    elif kind == 1:
        data[at : at + 4] = struct.pack("<I", rng.choice([0, 2**27, 2**31 - 1, 2**32 - 1]))
    elif kind == 2:
        del data[at : at + rng.integers(1, 9)]
    else:
        data[at] = rng.integers(256)
    return bytes(data)


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_is_refused_or_read_in_little_memory(monkeypatch, capfd, tmp_path, name):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 1 << 60)  # so that it saves nobody
    whole, rng, refusals = FORMATS[name](), np.random.default_rng(0), 0
    tracemalloc.start()
    try:
        for attempt in range(50):
            (path := tmp_path / f"{attempt}.{name}").write_bytes(damaged(whole, rng))
            try:
                points = read_points(str(path), Request()).points
            except ValueError as error:
                assert re.search(r"\. [A-Z]\w+ .*\.$", str(error), re.S), "no remedy"
                refusals += 1
            else:
                assert np.isfinite(points).all()
        assert tracemalloc.get_traced_memory()[1] < 80e6
    finally:
        tracemalloc.stop()
    assert refusals >= 5 and capfd.readouterr().err == ""


@pytest.mark.parametrize("name", FORMATS)
def test_the_command_leaves_no_output_of_a_cut_file(refused, tmp_path, name):
    whole = FORMATS[name]()
    (tmp_path / name).write_bytes(whole[: len(whole) * 2 // 3])
    assert f"error: {name}: " in refused(f"cluster {name} --eps 2 -o out.laz --summary out.csv")
