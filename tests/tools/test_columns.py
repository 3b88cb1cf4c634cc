"""A file that shows where its coordinates are is clustered on those, or refused."""

import base64
import gzip
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

from gpu_dbscanpp import DBSCANPP, load
from gpu_dbscanpp._cli.files import geoparquet, notations
from gpu_dbscanpp._cli.files.points import read_points
from gpu_dbscanpp._cli.files.table import Request
from tests.tools import samples
from tests.tools.samples import wkb
from tests.tools.test_outputs import read_las

VECTORS = np.array([[0.5, -0.25, 1, 2.5e-05], [0.5, -0.25, 1.125, 0], [-7.5, 0.75, 3, 4.5]])
PLACES = np.array([[52.3011, -0.2102], [52.3013, -0.2105], [-33.875, 151.25]])
"""Latitude and longitude."""
SPHERE = {"geographic": True}


@pytest.fixture(params=["with pyarrow", "without pyarrow"])
def read(request, tmp_path, monkeypatch):
    def call(content, name="table.csv", **options):
        (path := tmp_path / name).write_bytes(getattr(content, "encode", lambda: content)())
        with monkeypatch.context() as patch:
            if request.param == "without pyarrow" and content[:4] != b"PAR1":
                patch.setitem(sys.modules, "pyarrow", None)
            return read_points(str(path), Request(**options))

    return call


def beside_numbers(cells, name="where", **options):
    frame = pd.DataFrame({"text": ["a, b", "c", "d"], "n_tokens": [14, 220, 87], name: cells})
    return frame.assign(score=[0.5, 1.5, 9.25]).to_csv(**options)


def saved_in_other_ways(cells, name):
    for separator in ",;\t|" + " " * ("\n" not in "".join(cells)):
        yield beside_numbers(cells, name, sep=separator, index=False)
    yield beside_numbers(cells, name, lineterminator="\r\n").encode("utf-16")
    yield beside_numbers(cells, name, sep=";", decimal=",").upper().encode("utf-8-sig")
    yield gzip.compress(beside_numbers(cells, name, header=False, index=False).lower().encode())
    yield pd.DataFrame({name: cells}).to_csv(index=False)
    yield samples.table({"n_tokens": [14, 220, 87], name: cells})
    yield samples.table({"n_tokens": [14, 220, 87], name: pa.array(cells).dictionary_encode()})


def joined(separator, template="{}"):
    return lambda row: template.format(separator.join(map(repr, row.tolist())))


VECTOR_NOTATIONS = {
    "list": lambda row: str(row.tolist()),
    "NumPy": str,
    "NumPy on several lines": lambda row: np.array2string(row, max_line_width=20),
    "NumPy's repr": lambda row: repr(row.astype("f4")),
    "list of scalars": lambda row: str(list(row)),
    "list of strings": lambda row: str(list(map(str, row))),
    "nested once": lambda row: str([row.tolist()]),
    "tuple": joined(", ", "({})"),
    "pgvector": joined(",", "[{}]"),
    "PostgreSQL array": joined(",", "{{{}}}"),
    "PyTorch": joined(", ", "tensor([{}], device='cuda:0')"),
    "R": joined(", ", "c({})"),
    "decimal commas": lambda row: joined("; ", "[{}]")(row).replace(".", ","),
    **{f"bare, with {mark!r}": joined(mark) for mark in (" ", ",", ";", "|")},
}


@pytest.mark.parametrize("notation", VECTOR_NOTATIONS)
def test_a_vector_in_one_cell(read, notation):
    cells = list(map(VECTOR_NOTATIONS[notation], VECTORS))
    for content in saved_in_other_ways(cells, "embedding"):
        if notation.startswith("bare") and content[:9] == "embedding":
            continue  # a title above a plain table
        assert_allclose(read(content).points, VECTORS, 1e-7, err_msg=repr(content))
    table = read(beside_numbers(cells, "embedding"), columns=("Embedding",), id="text")
    assert_allclose(table.points, VECTORS, 1e-7)
    assert table.ids == ["a, b", "c", "d"]


@pytest.mark.quick
@pytest.mark.parametrize("notation", [np.ndarray.tolist, np.asarray])
def test_long_vectors_take_the_fast_path(tmp_path, monkeypatch, notation):
    X = np.random.default_rng(0).normal(size=(30, 900)).round(4)
    pd.DataFrame({"n": 7, "v": list(map(notation, X))}).to_csv(tmp_path / "a.csv")
    monkeypatch.setattr(notations, "_VALUES_PER_TASK", 9000)
    monkeypatch.delattr("gpu_dbscanpp._cli.files.text._Reader.in_batches")
    monkeypatch.setattr(notations.cells, "as_list", None)
    assert read_points(str(tmp_path / "a.csv"), Request()).points.tolist() == X.tolist()


POINT_NOTATIONS = {
    "WKT": "POINT ({1} {0})".format,
    "tight": "Point({1} {0})".format,
    "EWKT": "SRID=4326;POINT({1} {0})".format,
    "with a measure": "POINT M ({1} {0} 99)".format,
    "EWKT with a measure": "SRID=4326;POINTM({1} {0} 99)".format,
    "hexadecimal": lambda lat, lon: wkb([lon, lat]).hex(),
    "PostGIS": lambda lat, lon: wkb([lon, lat], code=1 | 1 << 29, lead=b"\xe6\x10\0\0").hex(),
}


def hemisphere(value, letters, template):
    return template.format(abs(value), letters[int(value < 0)])


def with_hemispheres(template):
    return lambda lat, lon: (hemisphere(lat, "NS", template), hemisphere(lon, "EW", template))


PAIR_NOTATIONS = {
    "tuple": "({}, {})".format,
    "tight tuple": "({},{})".format,
    "list": "[{}, {}]".format,
    "bare": "{}, {}".format,
    "suffixes": lambda *place: ", ".join(with_hemispheres("{}° {}")(*place)),
    "prefixes, east first": lambda *place: " ".join(with_hemispheres("{1}{0}")(*place)[::-1]),
}


@pytest.mark.parametrize("notation", [*POINT_NOTATIONS, *(f"pair: {n}" for n in PAIR_NOTATIONS)])
def test_a_place_in_one_cell(read, notation):
    write = POINT_NOTATIONS.get(notation) or PAIR_NOTATIONS[notation.removeprefix("pair: ")]
    cells = [write(*place) for place in PLACES.tolist()]
    for content in saved_in_other_ways(cells, "location"):
        assert read(content, **SPHERE).points.tolist() == PLACES.tolist(), content
    content = beside_numbers(cells, "location")
    assert read(content, columns=("location",), **SPHERE).points.tolist() == PLACES.tolist()
    flat = read(content)
    assert flat.points.tolist() == PLACES[:, :: -1 if notation in POINT_NOTATIONS else 1].tolist()
    assert flat.in_degrees == (notation.startswith("EWKT") or notation == "PostGIS")


@pytest.mark.parametrize("template", ["{}{}", "{} {}", "{}°{}", "{1}{0}", "{1} {0}"])
@pytest.mark.parametrize("header", ["", "east,north,speed\n", "LON,LAT,speed\n"])
@pytest.mark.parametrize("separator", ",;\t")
def test_hemispheres_beside_their_numbers(read, template, header, separator):
    rows = "".join("{1},{0},9.5\n".format(*with_hemispheres(template)(*p)) for p in PLACES)
    for content in (header + rows, (header + rows).lower()):
        table = read(content.replace(",", separator), **SPHERE)
        assert table.points.tolist() == PLACES.tolist()
        assert read(content).points.tolist() == PLACES[:, ::-1].tolist()


@pytest.mark.parametrize(
    ("header", "row", "columns"),
    [
        (
            "n,LATITUDE,N/S,LONGITUDE,E/W,speed\n",
            "7,{0},{1},{2},{3},1.5",
            ("longitude", "latitude"),
        ),
        ("lon,lat,lon_dir,lat_dir\n", "{2},{0},{3},{1}", ("lat", "lon")),
        (
            "GPSLatitudeRef,GPSLatitude,GPSLongitudeRef,GPSLongitude\n",
            "{1},{0},{3},{2}",
            ("2", "4"),
        ),
        ("lat,lon,hemisphere\n", "{0},{2},{1}{3}", ("lat", "lon")),
        ("", "{0} {1} {2} {3}", ("1", "3")),
        ("", "{2} {3} {0} {1} 14.5", ("1", "3")),
        ("", "14 {1} {0} {3} {2}", ("3", "5")),
        ("", "{2};{0};{3};{1}", ("1", "2")),
    ],
)
def test_hemispheres_in_columns_of_their_own(read, header, row, columns):
    cells = [" ".join(with_hemispheres("{} {}")(*place)).split() for place in PLACES]
    content = header + "".join(row.format(*some) + "\n" for some in cells)
    for asked in (None, columns):
        assert read(content, columns=asked, **SPHERE).points.tolist() == PLACES.tolist()
    assert np.sort(read(content).points).tolist() == np.sort(PLACES).tolist()
    if header:
        stored = pd.read_csv(io.StringIO(content)).to_parquet()
        assert read(stored, **SPHERE).points.tolist() == PLACES.tolist()


@pytest.mark.parametrize(
    "header",
    [
        "lat,lon,lat_err,lon_err",
        "Latitude,Longitude,Latitude Error (km),Longitude Error (km)",
        "lat,lng,sigma_lat,sigma_lng",
        "gps_lat,gps_lon,gps_lat_std,gps_lon_std",
        "lat,lon,lat_bin,lon_bin",
        "lat_deg,lon_deg,lat_rad,lon_rad",
        "lat,lon,dlat,dlon",
        "lat,long,lat_offset,long_trip",
        "dec,ra,dec_error,ra_error",
        "DEC,RA,pmdec,pmra",
        "DEJ2000,RAJ2000,e_DEJ2000,e_RAJ2000",
        "DE_ICRS,RA_ICRS,mag,rate",
        "dec_deg,ra_deg,radius,decay",
        "Declination [deg],Right Ascension [deg],a,b",
    ],
)
def test_latitude_and_longitude_beside_lookalikes(read, header):
    frame = pd.DataFrame(np.c_[PLACES, PLACES / 999], columns=header.split(","))
    for order in (frame, frame.iloc[:, ::-1]):
        assert read(order.to_csv(index=False), **SPHERE).points.tolist() == PLACES.tolist()
    backwards = tuple(frame.columns[1::-1])
    assert read(frame.to_csv(), columns=backwards, **SPHERE).points.tolist() == PLACES.tolist()


TWO = [[1.5, 2.5], [3.5, 4.5]]
THREE = [[1.5, 2.5, 0.5], [3.5, 4.5, 6.5]]
SCAN = "1.5 2.5 0.5 14 241 90\n3.5 4.5 6.5 220 35 90\n"
WORDS = ["cup", '"', "#", "1984", ",", "//", ". . .", '"a', "\xa0", ";", "nan", "#b", "(1"]
GLOVE = "".join(f"{word} 0.5 -0.25 {row}.5 1e-05\n" for row, word in enumerate(WORDS))
GLOVE_ROWS = [[0.5, -0.25, row + 0.5, 1e-5] for row in range(len(WORDS))]


@pytest.mark.parametrize(
    ("name", "content", "options", "points"),
    [
        ("a.txt", "[1.5, 2.5, 0.5]\n[3.5, 4.5, 6.5]\n", {}, THREE),
        ("a.txt", "[ 1.5 2.5 0.5 ]\n[ 3.5 4.5 6.5 ]\n", {}, THREE),
        ("a.txt", "POINT Z (1.5 2.5 0.5)\nPOINT Z (3.5 4.5 6.5)\n", {}, THREE),
        ("a.txt", "wkt\nPOINT ZM (1.5 2.5 0.5 9)\nPOINT (3.5 4.5 6.5 9)\n", {}, THREE),
        ("a.txt", "SRID=27700;POINT(1.5 2.5)\nSRID=27700;POINT(3.5 4.5)\n", {}, TWO),
        ("a.csv", "g\nPOINT Z (1.5 2.5 7)\nPOINT Z (3.5 4.5 9)\n", {"columns": ("x", "y")}, TWO),
        ("a.csv", "7,1.5 2.5 0.5\n7,3.5 4.5 6.5\n", {}, THREE),
        ("a.csv", "a,1.5 2.5 0.5\nb,3.5 4.5 6.5\n", {}, THREE),
        ("a.csv", "x,y,h,g\n1.5,2.5,9,POINT (1.5 2.5)\n3.5,4.5,7,POINT (3.5 4.5)\n", {}, TWO),
        ("a.csv", "lat,lon,g\n1.5,2.5,POINT (9e5 7e6)\n3.5,4.5,POINT (9e5 8e6)\n", SPHERE, TWO),
        ("a.csv", 'lat,lon,v\n1.5,2.5,"[1, 2, 3]"\n3.5,4.5,"[1, 2, 4]"\n', SPHERE, TWO),
        ("a.csv", 'tokens,v\n"[1, 2]","[1.5, 2.5]"\n"[7, 8, 9]","[3.5, 4.5]"\n', {}, TWO),
        ("a.csv", 'lon_lat\n"(2.5, 1.5)"\n"(4.5, 3.5)"\n', SPHERE, TWO),
        ("a.csv", 'coordinates\n"[120.5, 1.5]"\n', SPHERE, [[1.5, 120.5]]),
        ("a.csv", 'c\n"[2.5, 1.5]"\n"[4.5, 3.5]"\n', {"columns": ("c_1", "c_0"), **SPHERE}, TWO),
        ("a.csv", 'lat,lon\n"1°30\'00""N",2°30\'E\n3.5,4.5\n', SPHERE, TWO),
        ("a.csv", "lat,lon,ok\n1.5,2.5,S\n3.5,4.5,S\n", SPHERE, TWO),
        ("a.csv", "a,b,c,d\n1.5,2.5,N1,[3]\n3.5,4.5,E14,[7]\n", {}, TWO),
        ("a.csv", 'a,b,c\n1.5,2.5,"(0.5, 1.5]"\n3.5,4.5,"(1.5, 2.5]"\n', {}, TWO),
        ("a.csv", 'a,b,c\n1.5,2.5,"rgb(1, 2, 3)"\n3.5,4.5,"rgb(4, 5, 6)"\n', {}, TWO),
        ("a.csv", "a,b,location\n1.5,2.5,Point (north)\n3.5,4.5,(2 miles away\n", {}, TWO),
        ("a.csv", "g,h\nPOINT (1.5 2.5),0.14\nPOINT (3.5 4.5),0.25\n", {}, TWO),
        ("a.csv", "POINT (1.5 2.5),a (b)\nPOINT (3.5 4.5),c (d)\n", {}, TWO),
        ("a.csv", "[1.5 2.5],0.14\n[3.5 4.5],0.25\n", {}, TWO),
        ("a.csv", 'n,v\na,"[1.5, 2.5]"\n,\nb,"[3.5, 4.5]"\n,\n', {}, TWO),
        ("a.csv", "+44 20 5276 5277,1.5,2.5\n+44 20 5276 5278,3.5,4.5\n", {}, TWO),
        ("a.xyz", SCAN, {}, THREE),
        ("A.XYZ.gz", gzip.compress(SCAN.replace(" ", ",").encode("utf-16")), {}, THREE),
        ("a.xyzrgb", "2\n" + SCAN, {}, THREE),
        ("a.xyz", "//X Y Z R G B\n" + SCAN, {}, THREE),
        ("a.xyz", "i,X,Y,Z\n9,1.5,2.5,0.5\n7,3.5,4.5,6.5\n", {}, THREE),
        ("a.xyz", "".join(f"{x} 0 1.5\n" for x in range(5)), {}, [[x, 0, 1.5] for x in range(5)]),
        ("a.xyz", "".join(f"{n} 1.5 2.5 0.5 9\n" for n in range(5)), {}, THREE[:1] * 5),
        ("a.xyz", "2\n-76.4 1.5 2.5 0.25\nC 1.5 2.5 0.5 9.5\nH 3.5 4.5 6.5 0.25\n", {}, THREE),
        ("a.xyz", "2\n\n6 1.5 2.5 0.5\n1 3.5 4.5 6.5\n", {}, THREE),
        ("a", '2\nLattice="9 0 0 0 9 0 0 0 9"\nC 1.5 2.5 0.5 7\nCl 3.5 4.5 6.5 1\n\n', {}, THREE),
        ("a.xyz", "2\nC 1.5 2.5 0.5\nH 3.5 4.5 6.5\n", {}, THREE),
        ("a.txt", SCAN, {}, np.loadtxt(io.StringIO(SCAN)).tolist()),
        ("a.txt", "# 7 8\n1.5 2.5\n#9.5 9.5\n # 9 9\n3.5 4.5\n# 1 2\n", {}, TWO),
        ("a.txt", "1.5 2.5 a\n## Count: 3\n# 1 2\n3.5 4.5 b\n", {}, TWO),
        ("a.txt", "a 1.5 2.5\n# 1 2\n// 7 8\nb 3.5 4.5\n", {}, TWO),
        ("a.txt", "1.5 2.5 # 3\n3.5 4.5 # 70\n", {}, TWO),
        ("a.csv", 'n,x,y\n# b,7,8\na,1.5,2.5\n# c,1,2\n# "a, "b, "\nd,3.5,4.5\n', {}, TWO),
        ("a.csv", "n,x,y\n#1,1.5,2.5\nd,3.5,4.5\n", {}, TWO),
        ("a.csv", "n,x,y\n" + "a,1.5,2.5\n" * 600 + "# b,1,2\n", {}, TWO[:1] * 600),
        ("a.txt", GLOVE, {}, GLOVE_ROWS),
        ("a.txt", GLOVE.replace("\n", "\r\n").upper().encode("utf-16"), {}, GLOVE_ROWS),
        ("a.vec", "13 4\n" + GLOVE.replace("\n", " \n"), {}, GLOVE_ROWS),
        ("a.txt", "2 2\n17 1.5 2.5\n3 3.5 4.5\n", {}, TWO),
        ("a.txt", '" 1.5 2.5\n# 3.5 4.5\n', {}, TWO),
        ("a.txt", "a 1.5 2.5 3.5 4.5\n" * 600 + GLOVE, {}, [[*TWO[0], *TWO[1]]] * 600 + GLOVE_ROWS),
        ("a", samples.table({"n": [9, 7], "v": TWO, "tokens": [[1], [2, 3]]}), {}, TWO),
        ("a", samples.table({"n": [9.5, 7], "shape": [wkb(point) for point in TWO]}), {}, TWO),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_the_coordinates_and_nothing_else(read, name, content, options, points):
    assert read(content, name, **options).points.tolist() == points


POINTS = "n,g\n" + "7.5,POINT (1 2)\n" * 600
LISTS = "n,v\n" + '7.5,"[1.5, 2]"\n' * 600
ATOM = "ATOM      1  CA  GLY A   1       1.100   2.200   0.500  1.00  7.75           C\n"
BEAD = "    1BEA     B0    1   1.100   2.200   0.500\n"
FRAME = "600\nstep 0\n" + "C 1.5 2.5 3.5\n" * 600


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('a,b\n"[1.5, 2]","[3, 4]"\n', {}, "--columns a or --columns b"),
        ('x,y,v\n1.5,2,"[3.5, 4, 5]"\n', {}, "--columns x,y or --columns v"),
        ("lat,lon,g\n1.5,2,POINT (30 40)\n", SPHERE, "--columns lat,lon or --columns g"),
        ("from_lat,from_lon,to_lat,to_lon\n1.5,2,3,4\n", SPHERE, "2 sets of coordinates"),
        ("lat,lon,home_lat,home_lon\n1.5,2,3,4\n", SPHERE, "2 sets of coordinates"),
        ("lat,lon,ra,dec\n1.5,2,3,4\n", SPHERE, "2 sets of coordinates"),
        (samples.table({"a": [[1.5, 2]], "b": [[1.5, 2, 3]]}), {}, "2 sets of coordinates"),
        ('n,coordinates\n7,"[1.5, 2.5]"\n', SPHERE, "GeoJSON.*--columns coordinates_1,coord"),
        ("a,b,location\n1.5,2.5,\n", SPHERE, "location is named as a position"),
        ("lat_rad,lon_rad\n1.5,0.5\n", SPHERE, "radians or hours"),
        ("RA (h),Dec\n1.5,0.5\n", SPHERE, "radians or hours"),
        ("ra,dec,a,b\n10:20:30,+01:02:03,1.5,2.5\n", {}, "dec is named as a coordinate"),
        ("ra,dec,a,b\n10:20:30,+01:02:03,1.5,2.5\n", SPHERE, "Line 2, column"),
        ("52 18 4.5 N 0 12 36.5 W\n", SPHERE, "needs two columns"),
        ("lat,ns,lon,ew\n1.5,N,2.5,O\n", SPHERE, "Row 1, column ew holds 'O'. Write E or W"),
        ("lat,ns,lon,ew\n1.5,N,2.5,E\n1.5,,2.5,E\n", SPHERE, "Row 2.*--skip-invalid"),
        ("lat,lon\n1.5N,2.5E\n2.5E,1.5N\n", SPHERE, "Row 2, column lat.*other axis"),
        ("a,7,[0.1, 0.5, 0.5, 0.2]\nb,9,[0.2, 0.5, 0.6, 0.2]\n", {}, "cut at its separators"),
        ("n,v\n7,[0.1, 0.5, 0.5, 0.2]\n9,[0.2, 0.5, 0.6, 0.2]\n", {}, "cut at its separators"),
        ("a [0.1 0.5 0.5 0.2]\nb [0.2 0.5 0.6 0.2]\n", {}, "cut at its separators"),
        ("a [ 0.1 0.5 0.5 0.2 ]\nb [ 0.2 0.5 0.6 0.2 ]\n", {}, "cut at its separators"),
        ("oak 7.5 POINT Z (1.5 2.5 3.5)\nelm 9 POINT Z (4.5 5.5 6.5)\n", {}, "cut at its"),
        ("oak 7.5 POINT(1.5 2.5 3.5)\nelm 9 POINT(4.5 5.5 6.5)\n", {}, "cut at its"),
        ("a 1.125,2.125,0.125\nb 3.125,4.125,6.125\n", {}, "cut at its"),
        ("7.5,LINESTRING (1 2, 3 4)\n", {}, "cut at its"),
        (f'n,v\n7.5,"{np.arange(2000) / 2}"\n', {}, r"shortened with '\.\.\.'"),
        ('n,v\n7.5,"[0.1, 0.2, 0.3"\n', {}, "cut at its"),
        ('n,v\n7.5,"[[1.5, 2], [3, 4]]"\n', {}, "Column v holds"),
        (f"n,embedding\n7.5,{base64.b64encode(VECTORS).decode()}\n", {}, "not a vector"),
        ("n,embedding\n7.5,\n", {}, "no numbers in its first rows"),
        ('n,g\n7.5,"{""type"": ""Point"", ""coordinates"": [1, 2]}"\n', {}, "not a vector"),
        ("n,g\n7.5,\"{'latitude': '46.2', 'longitude': '9.3'}\"\n", {}, "not a vector"),
        ('n,g\n7.5,"POLYGON ((1 2, 3 4, 1 2))"\n', {}, "POLYGON, not a point.*centroid"),
        ('n,g\n7.5,"POLYGON ((1 2, 3 4, 1 2))"\n', {"columns": ("g",)}, "centroid"),
        ("n,g\n7.5,POINT (1 2)\n9,MULTIPOINT ((1 2))\n", {}, "MULTIPOINT.*explode"),
        (f"n,g\n7.5,{wkb([0, 0, 1, 1], code=2).hex()}\n", {}, "not a point.*centroid"),
        (samples.table({"n": [0.5], "g": ["LINESTRING (1 2, 3 4)"]}), {}, "LINESTRING"),
        (samples.table({"n": [0.5], "g": [wkb([0, 0, 1, 1], code=2)]}), {}, "not points.*centroid"),
        (POINTS + '9,"LINESTRING (1 2, 3 4)"\n', {}, "Row 601, column g holds a LINESTRING"),
        (POINTS + "9,POINT (1 2 3)\n", {}, "Row 601, column g holds 3 numbers"),
        (POINTS + "9,SRID=3857;POINT (1 2)\n", {}, "Row 601.*another coordinate system"),
        (POINTS + "9,POINT EMPTY\n", {}, "Row 601.*--skip-invalid"),
        (LISTS + '9,"[1.5, 2, 3]"\n9,[1]\n', {}, "Row 601, column v holds 3 numbers"),
        (LISTS + '9,"[1.5, two]"\n', {}, "Row 601, column v holds 'two'"),
        (LISTS + '9,"[1.5, 9007199254740993]"\n', {}, "Row 601.*cannot store exactly"),
        (LISTS + '9,"[1.5, 2"\n', {}, "Row 601.*not closed"),
        ("ITEM: TIMESTEP\n0\nITEM: ATOMS id x y z\n1 1.5 2 3\n", {}, "LAMMPS dump.*ase convert"),
        ("title\n\n1 atoms\n0 9 xlo xhi\n\nAtoms\n\n1 1 1.5 2 3\n", {}, "LAMMPS data"),
        (f"Beads\n    1\n{BEAD} 9.0 9.0 9.0\n", {}, "GRO.*ase convert"),
        (f"\n    1\n{BEAD} 9.0 9.0 9.0\n", {}, "GRO"),
        (f"HEADER    A CHAIN\n{ATOM}END\n", {}, "PDB.*ase convert"),
        (ATOM * 2, {}, "PDB"),
        (ATOM.replace("ATOM      1", "HETATM10001"), {}, "PDB"),
        (",".join(ATOM.split()) + "\n", {}, "PDB"),
        ("1\nstep 0\nC 1.5 2.5 3.5\n1\nstep 1\nC 4.5 5.5 6.5\n", {}, "several frames.*--group-by"),
        (FRAME * 2, {}, "several frames"),
        (FRAME[:-14], {}, "599 points, but counts 600"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_refusals_name_the_cause(read, content, options, message):
    forms = [content]
    if isinstance(content, str):
        forms += [content.replace("\n", "\r\n").encode("utf-16"), content.lower()]
    for form in forms:
        with pytest.raises(ValueError, match=f"(?i){message}"):
            read(form, **options)


def test_missing_cells_are_skipped_on_request(read):
    content = 'n,v\n1,\n2,"[1.5, 2.5]"\n3,[]\n4,"[nan, 1]"\n5,None\n6,"[3.5, 4.5]"\n'
    table = read(content, skip_invalid=True)
    assert table.points.tolist() == TWO and np.flatnonzero(table.kept).tolist() == [1, 5]


def test_what_was_done_with_hashes_and_counts_is_said(read):
    notes = read("n,x\n#1,1.5\n# 2,2.5\nc,3.5\n").notes
    assert "1 line(s)" in notes[0] and "warning: 1 line(s) start with #" in notes[1]
    table = read("99 4\n" + GLOVE, id="1")
    assert table.ids[:3] == WORDS[:3] and "counts 99 words, but there are 13" in table.notes[0]


def test_the_shared_files(shared, run):
    folder = shared / "data/misread"
    rows = re.findall(r"\| (\S+) \| `(.*)` \| (.*) \|", (folder / "README.md").read_text())
    refusals = {"lammps.lammpstrj": "LAMMPS", "gro.gro": "GRO", "pdb.pdb": "PDB"}
    refusals["xyz_frames.xyz"] = "several frames"
    assert len(rows) == 19
    for name, flags, labels in rows:
        outcome = run(["cluster", str(folder / name), *flags.split()])
        if name in refusals:
            assert outcome.status == 1 and refusals[name] in outcome.err
        else:
            assert outcome.labels == list(map(int, labels.split())), name


def test_angles_in_the_sky(run):
    # At a declination of 60, two arcseconds of right ascension are one on the sky.
    Path("a.csv").write_text(f"ra,dec\n350,60\n{350 + 2 / 3600},60\n10,-5.5\n")
    start = "cluster a.csv --metric haversine --min-samples 2 --eps"
    for eps in ("1.01arcsec", "0.017ARCMIN", "0.00028deg"):
        assert run(f"{start} {eps} --summary b.csv").labels == [0, 0, -1]
    assert run(f"{start} 0.99arcsec").labels == [-1, -1, -1]
    assert pd.read_csv("b.csv")["centre_ra"][0] == pytest.approx(350 + 1 / 3600)
    assert run("suggest-eps a.csv --metric haversine --min-samples 2").out.endswith("arcsec\n")


def test_outputs_of_a_table_with_points(run):
    Path("a.csv").write_text("h,g,v\n7.5,POINT (1.5 2.5),[1 2]\n9,POINT (3.5 4.5),[3]\n")
    start = "cluster a.csv --eps 1 --min-samples 1 --columns g"
    assert run(f"{start} --annotate").out.splitlines()[2] == "9,POINT (3.5 4.5),[3],1"
    for output in ("b.las", "b.parquet --annotate"):
        assert run(f"{start} -o {output}").status == 0
    assert_allclose(read_las("b.las").xyz[:, :2], TWO)
    assert list(pd.read_parquet("b.parquet")) == ["h", "g", "v", "label"]
    Path("a.txt").write_text(GLOVE, "utf-8")
    lines = run("cluster a.txt --eps 0.1 --min-samples 1 --annotate").out.split("\n")
    assert lines[:-1] == [f"{line} {row}" for row, line in enumerate(GLOVE.split("\n")[:-1])]


def test_a_model_keeps_the_columns_that_it_was_fitted_on(run, refused):
    Path("a.csv").write_text('a,b\n"[0.5, 0]","[1.5, 0]"\n"[0.5, 0]","[9.5, 0]"\n')
    Path("b.csv").write_text('b,a\n"[9.5, 0]","[0.5, 0]"\n"[1.5, 0]","[0.5, 0]"\n')
    Path("c.csv").write_text('a\n"[0.5, 0]"\n')
    Path("a.xyz").write_text("0.5 0.5 0.5 10 10 10\n0.5 0.5 0.5 90 90 90\n")
    fit = "--eps 1 --min-samples 1 --save-model"
    assert run(f"cluster a.csv --columns b {fit} vector.model").labels == [0, 1]
    assert run("predict vector.model b.csv").labels == [1, 0]
    assert "--columns" in refused("predict vector.model c.csv")
    assert run(f"cluster a.xyz --columns 4-6 {fit} colour.model").labels == [0, 1]
    assert run("predict colour.model a.xyz").labels == [0, 1]

    load("colour.model").save("copy.model")
    assert run("predict copy.model a.xyz").labels == [0, 1]
    load("colour.model").fit([[0.5, 0.5, 0.5]]).save("refitted.model")
    assert run("predict refitted.model a.xyz").labels == [0, 0]


def test_a_model_of_release_02_keeps_the_numbers_that_were_taken_then(run):
    rows = np.array([[0.5, 0.5, 0.5, 10, 10, 10], [0.5, 0.5, 0.5, 90, 90, 90]])
    DBSCANPP(1, min_samples=1).fit(rows).save("a.model")
    np.savetxt("a.xyz", rows)
    Path("a.parquet").write_bytes(samples.table({"v": rows[:, :5].tolist(), "n": rows[:, 5]}))
    assert run("predict a.model a.xyz").labels == run("predict a.model a.parquet").labels == [0, 1]


def test_a_name_is_one_group_however_it_is_composed(run):
    Path("a.csv").write_text("who,x\nZo\xeb,1.5\nZoe\u0308,1.5\nZoe,1.5\n", "utf-8")
    assert run("cluster a.csv --eps 1 --min-samples 2 --group-by who").labels == [0, 0, -1]


@pytest.mark.parametrize(
    ("header", "top", "scale"),
    [("red,green,blue", 255, 256), ("R,G,B", 255, 256), ("red,green,blue", 256, 1)],
)
def test_colours_fill_the_16_bits_of_las(run, header, top, scale):
    Path("a.csv").write_text(f"x,y,{header}\n1.5,2.5,{top},0,3\n")
    assert run("cluster a.csv --eps 1 --columns x,y -o a.las").status == 0
    found = read_las("a.las")
    assert [found.red[0], found.green[0], found.blue[0]] == [top * scale, 0, 3 * scale]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("description", "in_degrees"),
    [
        ({"crs": "OGC:CRS84"}, True),
        ({"crs": "EPSG:3857"}, False),
        ({"crs": "srid:4326"}, True),
        ({"crs": {"type": "GeographicCRS", "name": "ED50"}}, True),
        ({"crs": "EPSG:4269", "edges": "spherical"}, True),
    ],
)
def test_parquets_own_geometry_keeps_its_type_and_its_system(
    run, monkeypatch, description, in_degrees
):
    monkeypatch.setattr("gpu_dbscanpp._cli.files.parquet._BATCH_VALUES", 1)
    batch = pa.record_batch({"h": [0.5, 9], "g": [wkb(point) for point in TWO]})
    batch = geoparquet.with_types(batch, {"g": geoparquet.Geometry("wkb", native=description)})
    parquet.write_table(pa.Table.from_batches([batch]), "a.parquet", store_schema=False)
    outcome = run("cluster a.parquet --eps 1 --annotate -o b.parquet")
    assert ("The coordinates are degrees" in outcome.err) == in_degrees
    before, after = (parquet.ParquetFile(f"{n}.parquet").schema.column(1) for n in "ab")
    assert str(before.logical_type).startswith("Geo")
    assert after.logical_type.to_json() == before.logical_type.to_json()
