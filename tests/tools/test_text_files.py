"""Tables as people save them. Each test runs with each short cut, and with none."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest

from gpu_dbscanpp._algorithm import memory
from gpu_dbscanpp._cli.files import layout, lines, text
from gpu_dbscanpp._cli.files.points import read_points
from gpu_dbscanpp._cli.files.table import Request

POINTS = [[1250.5, -2.25], [3.0, 4.125], [-5.5, 0.5]]
CLEAN = "name,x,y\nZoë,1250.5,-2.25\nb,3,4.125\nc,-5.5,0.5\n"
BARE = "1250.5,-2.25\n3,4.125\n-5.5,0.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LONG = "name,x,y\n" + "a,1.5,2.5\n" * 600


@pytest.fixture(params=["pyarrow", "NumPy, two lines at a time", "no short cut"])
def read(request, tmp_path, monkeypatch):
    if request.param != "pyarrow":
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    if request.param == "no short cut":
        monkeypatch.setattr(text._Reader, "_with_numpy", lambda *_: None)
    else:
        monkeypatch.setattr(text, "_BATCH_CHARACTERS", 16)

    def call(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_points(str(path), Request(**options))

    return call


SAME_TABLE = {
    "clean": CLEAN,
    "no header": BARE,
    "BOM": CLEAN.encode("utf-8-sig"),
    "BOM, no header": BARE.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no BOM": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.replace("name", "Straße").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": GERMAN,
    "decimal commas, no header": BARE.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": '"1250,5","-2,25"\n3,"4,125"\n"-5,5","0,5"\n',
    "thousands points": GERMAN.replace("1250", "1.250"),
    "thousands spaces": GERMAN.replace("1250", "1\xa0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "exponents and signs": CLEAN.replace("1250.5", "+1.2505E3").replace("0.5\n", ".5\n"),
    "bars": CLEAN.replace(",", "|"),
    "single spaces": BARE.replace(",", " "),
    "aligned": "  1250.5   -2.25\n     3.0\t4.125 \n    -5.5    0.5\n",
    "title": "Survey of 2024, part 2\n\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "title with a number": "Run,7\nx,y\n" + BARE,
    "title, no header": "Survey\n\n" + BARE,
    "count of points": "3\n" + BARE.replace(",", " "),
    "Excel's hint": "sep=;\n" + GERMAN,
    "comments": "# by hand, today\n" + CLEAN.replace("\nc", "\n# a remark\nc") + "# a, b, c\n",
    "units": CLEAN.replace("y\n", "y\n,m,[km/h]\n"),
    "groups above the names": "who,where,\n" + CLEAN,
    "name over two lines": CLEAN.replace("name", '"first\nname"'),
    "blank rows": "\n" + CLEAN.replace("\nb", "\n\n  \n,,\nb") + ",,\n\n",
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": "x,y\n" + BARE.replace("\n", ",\n"),
    "text with separators": CLEAN.replace("b,", '"b;1, ""2""\n3",'),
    "text with a NUL": CLEAN.replace("b,", "b\0,"),
    "text with numbers": "Route 66\t1250.5\t-2.25\nRoute 1\t3\t4.125\nRoute 2\t-5.5\t0.5\n",
    "text that starts with #": "#ff0000,1250.5,-2.25\n#00ff00,3,4.125\n#0000ff,-5.5,0.5\n",
    "optional last cell": "x,y,remark\n1250.5,-2.25\n3,4.125,odd\n-5.5,0.5\n",
    "NumPy's header": "# x y\n" + BARE.replace(",", " "),
    "pandas' index": pd.DataFrame(POINTS, [9, 4, 7], ["x", "y"]).to_csv(),
    "pandas' numbered columns": pd.DataFrame(POINTS).to_csv(),
    "R's row names, unquoted": "x y\n1 1250.5 -2.25\n2 3 4.125\n3 -5.5 0.5\n",
    "R's row names, shuffled": '"x" "y"\n"9" 1250.5 -2.25\n"2" 3 4.125\n"7" -5.5 0.5\n',
    "a title that reads as names": "Index points\n" + BARE.replace(",", " "),
    "no name for the first column": ",y\n" + BARE,
    "R's row names": '"x" "y"\n"1" 1250.5 -2.25\n"2" 3 4.125\n"3" -5.5 0.5\n',
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_the_same_table(read, form):
    assert read(SAME_TABLE[form]).points.tolist() == POINTS


@pytest.mark.parametrize(
    ("content", "options", "points"),
    [
        ("1,5\n2,7\n", {}, [[1, 5], [2, 7]]),
        ("1.5\n2\n", {}, [[1.5], [2]]),
        ("DATA ascii\n-10 0 0\n-10.5 0 0.25\n", {}, [[-10, 0, 0], [-10.5, 0, 0.25]]),
        ("Site A, north\n1.5,2,3\n2.5,4,5\n", {}, [[1.5, 2, 3], [2.5, 4, 5]]),
        ("Grid cells\n7 2 3\n7 4 5\n", {}, [[7, 2, 3], [7, 4, 5]]),
        ("Grid cells\n7 2 3\n9 4 5\n", {"header": False}, [[7, 2, 3], [9, 4, 5]]),
        ("a b\n7 2 3\n9 4 5\n", {"header": True}, [[2, 3], [4, 5]]),
        ("depth\n1.5\n", {}, [[1.5]]),
        ("depth\n1,5\n2,7\n", {"decimal": ","}, [[1.5], [2.7]]),
        ("title\n1,5\n2,7\n", {"decimal": "."}, [[1, 5], [2, 7]]),
        ("1,234;5,678\n", {}, [[1.234, 5.678]]),
        ("1,234\t5,678\n", {"decimal": ","}, [[1.234, 5.678]]),
        ("0,1\n2.5,3.5\n", {"header": True}, [[2.5, 3.5]]),
        ("0,1\n2.5,3.5\n", {"header": False}, [[0, 1], [2.5, 3.5]]),
        ("Run 7\nx,2020\n2.5,3.5\n1,2\n", {"header": True}, [[2.5, 3.5], [1, 2]]),
        ("x,y\n1e300,9007199254740992\n", {}, [[1e300, 2.0**53]]),
        ("x,y\n1,1\n1,1\n2,2\n", {}, [[1, 1], [1, 1], [2, 2]]),
        (" Höhe ,X Pos,b\n1,2,3\n", {"columns": ("x_pos", "HÖHE")}, [[2, 1]]),
        ("Höhe,b\n1,2\n".encode("cp1252"), {"columns": ("höhe",), "encoding": "cp1252"}, [[1]]),
        ("a,b,c,d\n5,6,7,8\n", {"columns": ("4", "1-2")}, [[8, 5, 6]]),
        ("id,x\n7,1.5\n", {"columns": ("id", "x"), "id": "id"}, [[7, 1.5]]),
        ("n,Lon,LAT,z\na,2.5,1.5,9\n", {"geographic": True}, [[1.5, 2.5]]),
        ("lon,lat\n2.5,1.5\n", {"geographic": True, "columns": ("lon", "lat")}, [[1.5, 2.5]]),
        ("reclong,reclat\n2.5,1.5\n", {"geographic": True}, [[1.5, 2.5]]),
        ("mass,reclong,reclat\n9,2.5,1.5\n", {"geographic": True}, [[1.5, 2.5]]),
        ("longitude,latitute\n2.5,1.5\n", {"geographic": True}, [[1.5, 2.5]]),
        ("along,flat\n2.5,1.5\n", {"geographic": True}, [[2.5, 1.5]]),
        ("Y (nm),n,x [nm]\n1,2,3\n", {"columns": ("x", "y")}, [[3, 1]]),
        ("x [nm],x\n1,2\n", {"columns": ("x",)}, [[2]]),
        (
            "2\n1 2 3 -4 5 6 7\n2 4 6 8 1 1 1\n1\n7 8 9 0 0 0 0\n",
            {},
            [[1, 2, 3], [2, 4, 6], [7, 8, 9]],
        ),
        ("x,y\n2.5,1.5\n", {"geographic": True, "columns": ("y", "x")}, [[1.5, 2.5]]),
    ],
)
def test_small_tables(read, content, options, points):
    assert read(content, **options).points.tolist() == points


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("Grid cells\n7 2 3\n9 4 5\n", {}, "Line 1 may be a title"),
        ("a b\n1.5 2 3\n2.5 4 5\n", {"header": True}, "one name too few"),
        ("gain 5\n" * 9 + "1.5 2.5\n" * 3, {}, "Line 1, column 1 holds 'gain'"),
        ("x,y\n", {}, "no rows of numbers"),
        (CLEAN.replace("4.125", ""), {}, r"Line 3, column 3 \(y\) is empty"),
        (CLEAN.replace("1250.5", "NaN"), {}, r"Line 2, column 2 \(x\) holds 'NaN'"),
        (CLEAN.replace("1250.5,-2.25", "n/a,n/a"), {}, "Line 2, column 2"),
        (CLEAN.replace("1250.5,-2.25", "lost,lost"), {}, "Line 2, column 2"),
        (BARE.replace("1250.5", "#DIV/0!"), {}, "Line 1, column 1 holds"),
        (BARE.replace("1250.5,-2.25", "NaN,NaN"), {}, "Line 1, column 1 holds"),
        (CLEAN.replace(",3,", ",1_0,"), {}, "Line 3, column 2"),
        (CLEAN.replace(",3,", ",1e999,"), {}, "Line 3.*too large"),
        (CLEAN.replace(",3,", ",1700000000000000001,"), {}, "Line 3.*cannot store exactly"),
        ("x,y\n1,2.5 m\n3,4.5 m\n", {}, "Line 2, column 2.*'2.5 m'"),
        ("x,y\n1,(2.5)\n3,(4.5)\n", {}, "Line 2, column 2"),
        (LONG + "\n\nb,1.5,inf\n", {}, "Line 604, column 3"),
        (LONG + "b,1.5\n", {}, "Line 602 has 2 cell"),
        (LONG + "b,1,5,2.5\n", {}, "Line 602 has 4 cell"),
        (LONG + LONG, {}, "Line 602, column 2.*'x'"),
        ("x,y,note\n" + "1,2,a\n" * 600 + '1,2,"b\n3,4,c', {}, "Line 602 opens a quote"),
        ("1 2 3\n4 5 6\n7 8\n", {"columns": ("1", "2")}, "Line 3 has 2 cell"),
        (CLEAN + "Total,1248,2.375\n", {}, "Line 5 holds the totals"),
        (GERMAN.replace(";3;", ";3.000;"), {}, "Line 3.*decimal mark"),
        ("1,234\t5,678\n", {}, "decimals or thousands"),
        ("depth\n1,5\n2,7\n", {}, "one column with decimal commas"),
        (pd.DataFrame(POINTS).to_csv(index=False), {}, "--header or --no-header"),
        ("town,2019,2020\na,1.5,2.5\n", {}, "--header or --no-header"),
        (CLEAN.encode("cp1252"), {"id": "name"}, "Line 2, column 1.*--encoding"),
        ("Höhe,b\n1,2\n".encode("cp1252"), {"columns": ("Höhe",)}, "--encoding"),
        (CLEAN.encode("utf-16")[:-1], {}, "cannot be decoded"),
        (gzip.compress(LONG.encode(), mtime=0)[:-12], {}, "gzip file is damaged"),
        (np.random.default_rng(0).bytes(5000), {}, "not text"),
        ("3\n1 2 3 -4 5 6 7\n2 4 6 8 1 1 1\n", {}, "PTS .* 2 points, but counts 3"),
        ("x [nm],x [px]\n1,2\n", {"columns": ("x",)}, "fits columns 1 and 2"),
        (CLEAN.replace(",3,", ",3 m,"), {"skip_invalid": True}, "Line 3, column 2"),
        ("x,y\n1,\n,2\n", {"skip_invalid": True}, "Every row is skipped"),
        (CLEAN, {"skip_classes": (2,)}, "--skip-class is for LAS"),
        ('<?xml version="1.0"?>\n<gpx version="1.1">', {}, "GPX.*ogr2ogr"),
        ('{\n"name": "a",\n"type": "FeatureCollection"'.encode("utf-16"), {}, "GeoJSON.*ogr2ogr"),
        ("% a\n\n@RELATION a\n@ATTRIBUTE x REAL\n@DATA\n1,2\n", {}, "ARFF.*loadarff"),
        ("# a\r\nmtllib a.mtl\r\no b\r\nv 1 -2 .3\r\nvn 0 0 1\r\n", {}, "Wavefront OBJ.*meshio"),
        ("OFF\n2 0 0\n1.5 2 3\n4 5 6\n", {}, "OFF mesh.*meshio"),
        ("solid a\n facet normal 0 0 1\n", {}, "STL.*meshio"),
        ("2\r\n1\r\n" + "0 0 1\r\n" * 4 + "1 0 0 0\r\n" * 4, {}, "PTX.*CloudCompare"),
        ("NCOLS 2\nNROWS 1\nCELLSIZE 1\n1.5 2\n", {}, "Esri.*gdal_translate"),
        ("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 .5\n", {}, "mmread"),
        (b"ASTM-E57\1\0\0\0", {}, "E57.*pdal"),
        ("# vtk DataFile Version 3.0\nPOINTS 1 float\n1 2 3\n", {}, "VTK.*meshio"),
        ('<VTKFile type="PolyData">', {}, "VTK"),
        (b"\xd0\xcf\x11\xe0", {}, "Excel.*CSV"),
        (b"PK\x03\x04", {}, "xlsx"),
        ("[[1, 2, 3],\n[4, 5, 6]]", {}, "JSON"),
        (CLEAN, {"columns": ("z",)}, "'z' is not in the file. Its columns are: name, x, y"),
        (CLEAN, {"columns": ("name",)}, "Line 2, column 1"),
        (CLEAN, {"columns": ("x", "2")}, "twice"),
        (CLEAN, {"columns": ("2-9",)}, "range in 1-3"),
        (BARE, {"id": "name"}, "no column names"),
        ("a,A \n1,2\n", {"columns": ("a ",)}, "fits columns 1 and 2"),
        ("id,name\n1,a\n", {}, "No column holds measurements"),
        (CLEAN, {"geographic": True}, "which is the latitude"),
        ("a,b,c\n1,2,4\n", {"geographic": True}, "needs two columns"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("gap", ["", " ", "NA", "nan", "NULL", "#N/A", "inf", "?", "lost"])
@pytest.mark.parametrize("table", [CLEAN, GERMAN])
def test_rows_with_a_gap_keep_their_place(read, table, gap):
    header, *rows = table.splitlines()
    lacking = header[4].join(["d", gap, "7"])
    content = [header, lacking, *rows[:2], header[4] * 2, "", rows[2], lacking]
    found = read("\n".join(content), skip_invalid=True, id="name")
    assert (found.points.tolist(), found.ids) == (POINTS, ["d", "Zoë", "b", "", "c", "d"])
    assert found.for_every_row(np.arange(3)).tolist() == [-1, 0, 1, -1, 2, -1]
    assert "Skipped 3 of 6 rows, as noise: 3 with a missing value" in found.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1," * 3000, "Line 1 is longer than the limit of 5,000"),
        (LONG + "a," * 3000, "Line 602 is longer"),
        (LONG + 'a,1,"' + "\n" * 6000, "Line 602 .* row is longer than the limit"),
        (LONG + '"\n",' * 3000, "Line 602 .* row is longer than the limit"),
        ("1," * 200 + "\n", "limit of 100 columns"),
    ],
    ids=range(5),
)
def test_limits(read, monkeypatch, content, message):
    for module in (lines, layout):
        monkeypatch.setattr(module, "MAX_ROW", 5000)
    monkeypatch.setattr(layout, "MAX_COLUMNS", 100)
    with pytest.raises(ValueError, match=message):
        read(gzip.compress(content.encode()))


def test_a_long_cell(read):
    shape = "POLYGON((" + "1.5 2.5," * 40_000 + "0 0))"
    assert read(CLEAN.replace("b,", f'"{shape}",'), id="name").ids == ["Zoë", shape, "c"]


def with_first_column(name, values):
    header = "" if name is None else f"{name},a,b\n"
    return header + "".join(f"{value},0.5,{row}.25\n" for row, value in enumerate(values))


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        *((name, [5, 3, 3], "an id") for name in ("ID", "userId", "trip id", "Unnamed: 0", "")),
        ("id", [1.5, 1.25], "an id"),
        ("frame_index", [5, 3, 3], "an id"),
        ("code", ["007", "120"], "an id"),
        ("Label", [0, 1, 1], "a label"),
        ("n", range(1, 9), "row numbers"),
        (None, range(9), "row numbers"),
    ],
)
def test_ids_are_left_out_and_said_to_be(read, name, values, reason):
    table = read(with_first_column(name, values))
    assert table.points[0].tolist() == [0.5, 0.25]
    assert f"Columns left out: {name or 1} ({reason})" in table.notes


@pytest.mark.parametrize("values", [range(100, 200, 10), [31, 7, 90, 12, 55, 3, 8, 64]])
def test_what_may_be_an_id_is_asked_about(read, values):
    with pytest.raises(ValueError, match="may be an id"):
        read(with_first_column("sensor", values))
    assert read(with_first_column("sensor", values), id="sensor").ids == [str(v) for v in values]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *(("x", range(9)), ("refractive index", [1.5, 1.3]), ("humid", [4, 4])),
        *((name, [1.5, 1.3]) for name in ("index", "row", "PID", "Unnamed: 0", "ID (mm)")),
    ],
)
def test_measurements_that_resemble_ids_are_kept(read, name, values):
    assert read(with_first_column(name, values)).notes == [f"Columns used: {name}, a, b"]


def test_ids_stay_text(read):
    table = read('Key,x\n007,1\n NA ,2\n,3\n "a b",4\n1e3,5\n', id="key")
    assert (table.id_name, table.ids) == ("Key", ["007", "NA", "", "a b", "1e3"])
    assert read(CLEAN.encode("cp1252"), id="1", encoding="cp1252").ids == ["Zoë", "b", "c"]


def test_every_digit_survives(read):
    X = np.random.default_rng(0).normal(size=(700, 3)) * [1e-30, 1, 1e9]
    content = "Title\n\n\na,b,c\n" + "".join(",".join(map(repr, row)) + "\n" for row in X.tolist())
    np.testing.assert_array_equal(read(content).points, X)


@pytest.mark.parametrize(
    "form", ["clean", "BOM", "gzip", "decimal commas", "title", "single spaces"]
)
def test_regular_files_take_the_short_cut(tmp_path, monkeypatch, form):
    monkeypatch.delattr(text._Reader, "in_batches")
    content = SAME_TABLE[form]
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(getattr(content, "encode", lambda: content)()))
    )
    assert read_points("-", Request()).points.tolist() == POINTS


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_table_beyond_memory_is_refused_unread(read, monkeypatch, pack):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 10**6)
    with pytest.raises(
        ValueError, match=r"100,001 rows of 2 columns need at least 6\.4 MB.*1\.0 MB"
    ):
        read(pack(b"1.5,2.5\n" * 100_000 + b"never,reached\n"))
