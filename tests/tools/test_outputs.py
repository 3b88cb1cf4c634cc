"""Labelled clouds, annotated tables, summaries and maps."""

import csv
import gzip
import io
import os
import sys
from contextlib import contextmanager
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

from gpu_dbscanpp import _atomic as atomic
from gpu_dbscanpp import plot
from gpu_dbscanpp._cli import main, outputs
from gpu_dbscanpp._cli.files import clouds, las, unpack
from gpu_dbscanpp._cli.files.points import read_points
from gpu_dbscanpp._cli.files.records import Records
from gpu_dbscanpp._cli.files.source import Skip
from gpu_dbscanpp._cli.files.table import Request
from tests import oracle
from tests.tools import samples
from tests.tools.samples import FORMATS, XYZ
from tests.tools.test_text_files import SAME_TABLE

FLAGS = "--eps 1.705 --min-samples 4 --backend numpy"
LABELS = oracle.cluster(XYZ, 1.705, 4).labels


def read_las(name):
    """By LASzip, the reference decoder, which shares no code with the one that wrote."""
    return laspy.read(name, laz_backend=laspy.LazBackend.Laszip)


def read_ply(name):
    header, body = Path(name).read_bytes().split(b"end_header\n", 1)
    lines = [line.split() for line in header.decode().splitlines()]
    assert lines[:2] == [["ply"], ["format", "binary_little_endian", "1.0"]]
    words = ["char", "uchar", "short", "ushort", "int", "uint", "float", "double"]
    codes = dict(zip(words, "bBhHiIfd", strict=True))
    rows = np.frombuffer(body, [(name, "<" + codes[kind]) for _, kind, name in lines[3:]])
    assert lines[2] == ["element", "vertex", str(len(rows))]
    return rows


@pytest.mark.parametrize("form", [3, 6])
@pytest.mark.parametrize(("source", "output"), [("las", "laz"), ("laz", "las"), ("laz", "laz")])
def test_las_keeps_every_field_and_record(run, monkeypatch, form, source, output):
    monkeypatch.setattr(las, "_CHUNK_BYTES", 1000)
    if output == "las":
        monkeypatch.setattr(las, "usable_bytes", lambda: 0)  # so that it is decompressed again
    samples.cloud(form).write(f"in.{source}")
    cloud = laspy.read(f"in.{source}")
    assert run(f"cluster in.{source} {FLAGS} -o first.{output}").status == 0
    assert run(f"cluster first.{output} {FLAGS} --skip-class 2 -o second.{output}").status == 0
    kept, skipping = np.arange(60) % 3 != 1, np.full(60, -1)
    skipping[kept] = oracle.cluster(XYZ[kept], 1.705, 4).labels
    for name, labels in (("first", LABELS), ("second", skipping)):
        found = read_las(f"{name}.{output}")
        assert found.header.are_points_compressed == (output == "laz")
        assert found.points.array.dtype.names == (*cloud.points.array.dtype.names, "cluster")
        for field in cloud.points.array.dtype.names:
            assert_array_equal(found.points.array[field], cloud.points.array[field])
        assert found.cluster.dtype == np.int32 and found.cluster.tolist() == labels.tolist()
        for fact in ("scales", "offsets", "mins", "maxs", "version", "number_of_points_by_return"):
            assert_array_equal(getattr(found.header, fact), getattr(cloud.header, fact))
        assert found.vlrs.get("WktCoordinateSystemVlr")[0].string == 'PROJCS["local"]'
        old, new = (c.vlrs.get("ExtraBytesVlr")[0].record_data_bytes() for c in (cloud, found))
        assert new[:-192] == old
        assert [record.record_data for record in found.evlrs or ()] == [b"kept"] * (form == 6)


@pytest.mark.parametrize("fault", [None, "dies", "cannot start", "prints", "another file"])
def test_a_second_process_unpacks_what_it_can(run, monkeypatch, tmp_path, fault):
    def pieces(job, original=unpack.PointStream.pieces):
        here.append(job)
        return original(job)

    def start(job, original=unpack.start):
        if fault == "cannot start":
            raise OSError("no temporary folder")
        with original(job) as ahead:
            assert ahead.process.wait() == 0
            if fault == "dies":
                ahead.file.truncate(1500)
            if fault == "another file":
                os.utime("in.laz", (1, 1))
            yield ahead

    here = []
    monkeypatch.setattr(las, "_CHUNK_BYTES", 1000)
    monkeypatch.setattr(unpack.PointStream, "pieces", pieces)
    monkeypatch.setattr(unpack, "start", contextmanager(start))
    if fault == "prints":
        Path("sitecustomize.py").write_text("print('hello')")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (cloud := samples.cloud()).write("in.laz")
    assert run(f"cluster in.laz {FLAGS} -o out.laz").status == 0
    assert len(here) == (fault not in (None, "prints"))
    found = read_las("out.laz")
    assert_array_equal(found.cluster, LABELS)
    for field in cloud.points.array.dtype.names:
        assert_array_equal(found.points.array[field], cloud.points.array[field])


def test_damage_that_crashes_the_decompressor_is_an_error(refused):
    cloud, rng = laspy.create(point_format=1), np.random.default_rng(0)
    cloud.X, cloud.Y, cloud.Z = rng.integers(10**6, size=(3, 20_000))
    cloud.gps_time = rng.random(20_000)
    cloud.write("in.laz")
    content = bytearray(Path("in.laz").read_bytes())
    start = laspy.open("in.laz").header.offset_to_point_data + 8 + cloud.point_format.size
    content[start:-100] = b"\xff" * (len(content) - start - 100)
    Path("in.laz").write_bytes(content)
    assert "damaged or cut short" in refused("cluster in.laz --eps 1 -o out.laz")


def test_the_header_covers_every_block(run, monkeypatch):
    monkeypatch.setattr(clouds, "BLOCK_ROWS", 7)
    (cloud := samples.cloud()).write("in.las")
    assert run(f"cluster in.las {FLAGS} -o out.las").status == 0
    header = read_las("out.las").header
    assert_array_equal([header.mins, header.maxs], [cloud.xyz.min(0), cloud.xyz.max(0)])
    returns = np.bincount(cloud.return_number, minlength=16)[1:]
    assert header.point_count == 60 and list(header.number_of_points_by_return) == list(returns)


@pytest.mark.parametrize("expected", [0, 30, 60, 10**15])
def test_rows_are_gathered_whatever_number_was_expected(monkeypatch, expected):
    monkeypatch.setattr("gpu_dbscanpp._cli.files.gather.require_memory", lambda *_, **__: None)
    table = Records([*"xyz"], list(XYZ.T))
    table.rows, table.skips = expected, [Skip("low", 0, lambda x: x < 1)]
    table.blocks = lambda *_: ((list(part.T), []) for part in np.split(XYZ, 30))
    monkeypatch.setattr("gpu_dbscanpp._cli.files.shards.open_source", lambda *_: table)
    assert_array_equal(read_points(__file__, Request()).points, XYZ[XYZ[:, 0] >= 1])


def test_las_with_unnamed_bytes_and_a_cluster_of_another_type(run):
    cloud = samples.cloud(3)
    cloud.add_extra_dims(
        [laspy.ExtraBytesParams("cluster", "u1"), laspy.ExtraBytesParams("a", "u2")]
    )
    cloud.a = np.arange(60) + 256
    cloud.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs.pop()
    cloud.write("in.las")
    assert run(f"cluster in.las {FLAGS} -o out.laz").status == 0
    found = read_las("out.laz")
    assert found.unnamed.tolist() == [[row, 1] for row in range(60)]
    assert_array_equal(found.cluster, LABELS)
    assert_array_equal(found.normal, cloud.normal)


def test_las_as_ply(run):
    (cloud := samples.cloud()).write("in.laz")
    assert run(f"cluster in.laz {FLAGS} -o out.ply").status == 0
    found = read_ply("out.ply")
    for name in set(cloud.point_format.dimension_names) - {"normal"}:
        assert_array_equal(found[name.lower()], np.asarray(cloud[name.lower()]))
    assert_array_equal(found["normal_2"], cloud.normal[:, 2])
    assert found["cluster"].dtype == np.int32 and found["cluster"].tolist() == LABELS.tolist()


@pytest.mark.parametrize("name", [name for name in FORMATS if ".la" not in name])
def test_any_format_as_a_cloud(run, name):
    Path(name).write_bytes(FORMATS[name]())
    assert run(f"cluster {name} {FLAGS} -o out.ply").status == 0
    assert run(f"cluster {name} {FLAGS} -o out.laz").status == 0
    for found, scale in ((read_ply("out.ply"), 1), (read_las("out.laz"), 256)):
        assert_allclose(np.column_stack([found[axis] for axis in "xyz"]), XYZ, atol=1e-6)
        assert_array_equal(found["cluster"], LABELS)
        if "npz" not in name:
            assert_array_equal(found["red"], scale * (1 if "pts" in name else np.arange(60)))


def test_a_table_with_gaps_as_a_cloud(run, refused):
    Path("in.csv").write_text(
        "tag,lat,lon,intensity,Red,wind speed\n"
        "a,1.5,170.25,-9,200,\nb,,3,8,0,2.5\nc,1.5,170.25,7,1,3\n"
    )
    start = "cluster in.csv --metric haversine --eps 1km --min-samples 2 --skip-invalid"
    assert "Not written: tag" in run(f"{start} -o out.las").err
    found = read_las("out.las")
    assert_allclose(found.xyz[0], [170.25, 1.5, 0], atol=1e-7)
    assert (list(found.withheld), list(found.cluster)) == ([0, 1, 0], [0, -1, 0])
    assert (list(found.intensity_2), list(found.red)) == ([-9, 8, 7], [200 * 256, 0, 256])
    assert_array_equal(found.wind_speed, [np.nan, 2.5, 3])
    assert run(f"{start} -o out.ply").status == 0
    found = read_ply("out.ply")
    assert np.isnan(found["y"][1]) and found["Red"].dtype == np.uint8
    np.save("wide.npy", np.eye(5))
    assert "needs columns named x, y and z" in refused("cluster wide.npy --eps 1 -o wide.ply")


def test_integers_that_ply_cannot_hold(run, refused):
    Path("in").write_bytes(samples.table({"x": [0.5], "y": [0.5], "time": [2**60 + 1]}))
    assert "too large for PLY" in refused("cluster in --eps 1 --columns x,y -o out.ply")
    assert run("cluster in --eps 1 --columns x,y -o out.las").status == 0
    assert read_las("out.las").time.tolist() == [2**60 + 1]


def test_large_integers_are_never_rounded(run, refused):
    columns = {"x": [0.5, 1], "y": [0.5, 1], "gps_time": [2**60 + 1, 5]}
    Path("in").write_bytes(samples.table(columns))
    assert run("cluster in --eps 1 --columns x,y -o out.las").status == 0
    assert read_las("out.las").gps_time_2.tolist() == [2**60 + 1, 5]
    Path("in").write_bytes(samples.table(columns | {"gps_time": [2**53 + 1, None]}))
    assert "Fill the gaps" in refused("cluster in --eps 1 --columns x,y -o out.las")
    assert "too large for PLY" in refused("cluster in --eps 1 --columns x,y -o out.ply")
    assert "cannot store" in refused("cluster in --eps 1 --columns gps_time --skip-invalid")


def test_a_table_clustered_in_plan_keeps_its_height(run):
    Path("in.csv").write_text("z,x,y\n30.5,1.5,2.5\n60.5,4.5,5.5\n")
    assert run("cluster in.csv --eps 1 --min-samples 1 --columns x,y -o out.ply").status == 0
    assert read_ply("out.ply").tolist() == [(1.5, 2.5, 30.5, 0), (4.5, 5.5, 60.5, 1)]


def test_annotate_closes_a_quote_that_would_take_in_the_label(run):
    Path("in.csv").write_text('x,note\n1.5,5" nail\n2.5,a\n4.5,"cut')
    found = run("cluster in.csv --eps 0.1 --min-samples 1 --annotate").out
    assert found == 'x,note,label\n1.5,5" nail,0\n2.5,a,1\n4.5,cut,2\n'


def test_annotate_keeps_the_byte_order_mark_on_a_pipe(run, monkeypatch):
    Path("in.csv").write_text("x,y\n1.5,2\n", "utf-16")
    monkeypatch.setattr(atomic._Watched, "seekable", lambda _: False)
    assert run("cluster in.csv --eps 1 --annotate -o out.csv").status == 0
    assert Path("out.csv").read_bytes() == "x,y,label\n1.5,2,-1\n".encode("utf-16")


def test_a_time_in_nanoseconds_stays_a_time(run):
    np.save("in.npy", np.array([(1.5, time := "2020-01-02T03:04:05.000000006")], "f8,M8[ns]"))
    assert run("cluster in.npy --eps 1 --annotate").out == f"f0,f1,label\n1.5,{time},-1\n"


@pytest.mark.parametrize("form", SAME_TABLE)
def test_annotate_adds_to_each_line_and_changes_nothing(run, form):
    content = SAME_TABLE[form]
    content = content.encode() if isinstance(content, str) else content
    Path("in").write_bytes(content)
    assert run("cluster in --eps 1 --min-samples 1 --annotate -o out.txt").status == 0
    encoding = {"UTF-16": "utf-16", "gzip": "utf-16", "UTF-32": "utf-32"}.get(form, "latin-1")
    encoding = "utf-16-be" if form == "UTF-16 with no BOM" else encoding
    content = gzip.decompress(content) if form == "gzip" else content
    before, after = (
        b.decode(encoding).splitlines() for b in (content, Path("out.txt").read_bytes())
    )
    assert all(new.startswith(old) for old, new in zip(before, after, strict=True))
    added = [new[len(old) :].lstrip(",;|\t ") for old, new in zip(before, after, strict=True)]
    assert [text for text in added if text] in (["label", "0", "1", "2"], ["0", "1", "2"])
    if "label" in added:  # and stands above the labels
        assert run("cluster out.txt --eps 0.1 --min-samples 1 --columns label").labels == [0, 1, 2]


def test_annotate_keeps_text_as_text(run):
    Path("in.csv").write_bytes(
        b"Label;x;note\r\nb;9;\r\n007;-1,50;=1+1\r\n"
        b'1e3;-1,50\r\n-;;"a;""b"""\r\n@a;+1,0e1; -2+3;;\r\n'
    )
    start = "cluster in.csv --columns x --eps 1 --min-samples 2 --skip-invalid --annotate"
    assert run(start).out.split("\r\n") == [
        *("Label;x;note;label_2", "b;9;;0", "007;-1,50;'=1+1;1", "1e3;-1,50;;1"),
        *('-;;"a;""b""";-1', "'@a;+1,0e1;'-2+3;0", ""),
    ]
    assert run(f"{start} -o out.parquet").status == 0
    assert parquet.read_table("out.parquet").to_pydict() == {
        "Label": ["b", "007", "1e3", "-", "@a"],
        "x": ["9", "-1,50", "-1,50", "", "+1,0e1"],
        "note": ["", "=1+1", "", 'a;"b"', "-2+3"],
        "label_2": [0, 1, 1, -1, 0],
    }


def test_annotate_asks_for_the_code_page_only_for_parquet(run, refused):
    Path("in.csv").write_bytes("name,x\nZoë,1.5\n".encode("cp1252"))
    start = "cluster in.csv --eps 1 --annotate -o out.parquet"
    assert "--encoding" in refused(start)
    assert run(f"{start} --encoding cp1252").status == 0
    assert parquet.read_table("out.parquet")["name"].to_pylist() == ["Zoë"]


@pytest.mark.parametrize("name", ["geo.parquet", "big.ply", "layered.laz"])
def test_annotate_a_binary_file_from_a_pipe(run, monkeypatch, name):
    content = FORMATS[name]()
    for output, load in (("out.csv", pd.read_csv), ("out.parquet", pd.read_parquet)):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        assert run(f"cluster - {FLAGS} --annotate -o {output}").status == 0
        found = load(output)
        assert_array_equal(found["label"], LABELS)
        if name != "geo.parquet":
            assert_allclose(found[["x", "y", "z"]], XYZ, atol=1e-6)
    if name == "geo.parquet":
        before, after = parquet.read_table(io.BytesIO(content)), parquet.read_table("out.parquet")
        assert after.drop_columns("label").equals(before, check_metadata=True)
        assert bytes.fromhex(pd.read_csv("out.csv")["geometry"][0]) == before["geometry"][0].as_py()


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.ply", "out.las"])
@pytest.mark.parametrize(
    ("rows", "message"), [(1, "found other rows"), (2, "in.csv changed"), (3, "found other rows")]
)
def test_an_input_that_changes_during_the_run(tmp_path, monkeypatch, capsys, output, rows, message):
    def prepare(*args, original=outputs.Labelling.prepare):
        Path("in.csv").write_text("x,y\n" + "1.25,2\n" * rows)
        original(*args)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(outputs.Labelling, "prepare", prepare)
    Path("in.csv").write_text("x,y\n" + "1.5,2\n" * 2)
    assert main(f"cluster in.csv --eps 1 --annotate -o {output}".split()) == 1
    assert message in capsys.readouterr().err and os.listdir() == ["in.csv"]


def test_summary(run):
    Path("in.ply").write_bytes(samples.ply())
    assert run(f"cluster in.ply {FLAGS} --summary a.csv --save-model model").status == 0
    assert run("predict model in.ply --summary a.parquet").status == 0
    groups = pd.DataFrame(XYZ.astype(float), columns=[*"xyz"])[LABELS >= 0].groupby(
        LABELS[LABELS >= 0]
    )
    for found in (pd.read_csv("a.csv"), pd.read_parquet("a.parquet")):
        assert list(found["label"]) == [0, 1, 2] and list(found["size"]) == list(groups.size())
        for word, expected in (
            ("centre", groups.mean()),
            ("min", groups.min()),
            ("max", groups.max()),
        ):
            assert_allclose(found[[f"{word}_{axis}" for axis in "xyz"]], expected, 1e-12)
    assert run("cluster in.ply --eps 0.001 --summary a.csv").status == 0
    assert Path("a.csv").read_text().count("\n") == 1


def test_summary_on_the_sphere(run):
    rows = ["179,0", "-178,0", "180.5,0", "-1,10", "1,10", "0,89", "120,89", "-110,89"]
    Path("in.csv").write_text("\n".join(["lon,lat", *rows]))
    flags = "--metric haversine --eps 400km --min-samples 2"
    assert run(f"cluster in.csv {flags} --summary a.csv").status == 0
    with open("a.csv") as file:
        date_line, greenwich, pole = (
            {k: float(v) for k, v in r.items()} for r in csv.DictReader(file)
        )
    assert (date_line["min_lon"], date_line["max_lon"]) == (179, -178)
    assert date_line["centre_lon"] == pytest.approx(-179.5)
    assert (greenwich["min_lon"], greenwich["max_lon"], greenwich["centre_lon"]) == (-1, 1, 0)
    assert greenwich["centre_lat"] == pytest.approx(10.0015, abs=1e-4)
    assert pole["centre_lat"] > 89.9 and pole["max_lat"] == 89


def test_plots_from_above_and_as_a_map(run, monkeypatch):
    drawn, draw = [], plot.clusters
    monkeypatch.setattr(
        plot, "clusters", lambda X, labels, ax: drawn.append((X, draw(X, labels, ax=ax)))
    )
    Path("in.csv").write_text("z,y,x\n1.5,2.5,3.5\n4.5,5.5,6.5\n")
    assert run("cluster in.csv --eps 1 --plot a.png").status == 0
    Path("in.csv").write_text("lat,lon\n59,179\n61,-179\n")
    assert run("cluster in.csv --metric haversine --eps 1km --plot a.png").status == 0
    (above, first), (east_north, second) = drawn
    assert above.tolist() == [[3.5, 2.5], [6.5, 5.5]] and first.get_xlabel() == "x"
    assert east_north.tolist() == [[179, 59], [181, 61]] and second.get_aspect() == pytest.approx(2)
    assert second.xaxis.get_major_formatter()(181) == "-179"
