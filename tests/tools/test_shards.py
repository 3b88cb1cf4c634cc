"""Several files, or a folder of them, as one table."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpu_dbscanpp._cli.files.points import open_points
from gpu_dbscanpp._cli.files.table import Request
from tests import cells
from tests.tools import samples

X = cells.topics(160, 12)
FLAGS = "--metric cosine --eps 0.2 --min-samples 3"
PARTS = {"a/part-1": X[:50], "part-2": X[50:51], "part-3": X[:0], "part-10": X[51:]}


def save(path, rows):
    (path := Path(path)).parent.mkdir(parents=True, exist_ok=True)
    frame = pd.DataFrame(rows, columns=[f"e{at}" for at in range(rows.shape[1])])
    if path.suffix == ".parquet":
        pd.DataFrame({"text": "word", "embedding": list(rows)}).to_parquet(path)
    elif path.suffix == ".npy":
        np.save(path, rows)
    elif path.suffix == ".npz":
        np.savez(path, rows)
    elif len(rows):
        frame.to_csv(path, index=False)


@pytest.mark.parametrize(
    "suffix", [pytest.param(".parquet", marks=pytest.mark.quick), ".npy", ".npz", ".csv", ".csv.gz"]
)
def test_a_folder_is_one_table_in_the_order_of_its_numbers(run, suffix):
    for name, rows in PARTS.items():
        save(f"in/{name}{suffix}", rows)
    for other in ("_SUCCESS", ".part-2.crc", "README.md"):
        Path("in", other).write_text("not data")
    Path(f"in/latest{suffix}").symlink_to(f"part-10{suffix}")
    save(f"whole{suffix}", X)
    expected = run(f"cluster whole{suffix} {FLAGS} --save-model model").labels
    outcome = run(f"cluster in {FLAGS}")
    assert outcome.labels == expected and max(expected) > 3
    assert f"order of their rows: in/a/part-1{suffix}, in/part-2{suffix}, " in outcome.err
    assert "left out, for their extensions: in/README.md\n" in outcome.err
    assert run("predict model in").labels == expected
    assert run("suggest-eps in").out == run(f"suggest-eps whole{suffix}").out


def test_files_are_read_in_the_order_given_and_in_the_widest_type(run):
    fine = X[:9].astype(float) + 1e-12
    for name, rows in {"c.npy": X[:0], "b.npy": X[9:], "a.npy": fine}.items():
        save(name, rows)
    with open_points(["c.npy", "b.npy", "a.npy"], Request()) as (_, table):
        assert table.points.tolist() == [*X[9:].tolist(), *fine.tolist()]
    with open_points(["b.npy", "c.npy"], Request()) as (_, table):
        assert table.points.dtype == np.float32


def test_ids_groups_times_and_skipped_rows_run_through_the_files(run):
    Path("1.csv").write_text("id,user,t,x\na,u,02/03/2022 23:59,0.5\nb,v,02/03/2022 23:59,0.5\n")
    text = "id;user;t;x\nc;v;;0,5\nd;u;03/03/2022 00:01;0,5\ne;v;13/03/2022 00:01;0,5\n"
    Path("2.csv.gz").write_bytes(gzip.compress(text.encode()))
    flags = "--eps 1 --min-samples 2 --id id --group-by user --time t --time-eps 5min"
    outcome = run(f"cluster 1.csv 2.csv.gz {flags} --skip-invalid")
    assert outcome.out.split() == ["id,label", "a,0", "b,-1", "c,-1", "d,0", "e,-1"]
    assert "Commas are read as decimal marks (2.csv.gz)" in outcome.err
    assert "2.csv.gz: Row 1, column t has no time" in run(f"cluster 1.csv 2.csv.gz {flags}").err


def test_each_tile_of_a_scan_has_its_own_scale_and_skipped_points(run):
    cloud = samples.cloud()
    Path("1.las").write_bytes(samples.las(cloud))
    cloud.change_scaling([0.001] * 3, [0, 0, 0])
    cloud.withheld = np.arange(60) == 0
    Path("2.laz").write_bytes(samples.las(cloud, compress=True))
    labels = run("cluster 1.las 2.laz --eps 0.001 --min-samples 2").labels
    assert labels == [-1, *range(59)] * 2


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"a": [1.5], "v": [[1.0, 2]], "b": [2.5]}, "column 3 is 'b' here, and absent there"),
        ({"v": [[1.0, 2]], "a": [1.5]}, "column 1 is 'v' here, and 'a' there"),
        ({"a": [1.5], "v": [[1.0, 2, 3]]}, "'v' with 3 numbers here, and 'v' with 2 numbers"),
        ({"a": [1.5], "v": ["words"]}, "column 2 is 'v' here"),
        ({"a": [1.5] * 2, "v": [[1.0, 2], None]}, "Row 2, column v is empty"),
    ],
)
def test_the_file_at_fault_is_named(refused, second, message):
    Path("1.parquet").write_bytes(samples.table({"a": [0.5] * 3, "v": [[1.0, 2]] * 3}))
    Path("2.parquet").write_bytes(samples.table(second))
    said = refused("cluster 1.parquet 2.parquet --eps 1")
    assert "error: 2.parquet: " in said and message in said


def test_durations_and_degrees_are_checked_in_every_file(refused):
    for unit, lat in (("s", 1.5), ("ms", 95.5)):
        columns = {"lat": [lat], "lon": [0.5], "t": np.ones(1, f"m8[{unit}]")}
        Path(unit).write_bytes(samples.table(columns))
    assert "in units of 0.001 s here" in refused("cluster s ms --eps 1 --time t --time-eps 1s")
    assert "ms: Data row 1 has latitude" in refused("cluster s ms --metric haversine --eps 1m")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in narrow.npy", "narrow.npy: Its columns differ"),
        ("in in/1.npy", "in/1.npy is named twice"),
        ("in absent.npy", "absent.npy: No such file"),
        ("in --annotate", "--annotate copies one input file, but there are 2"),
        ("in -o out.ply", "-o out.ply copies one input file"),
        ("in -o in/labels.npy", "inside the input"),
        ("in/1.npy in/2.npy -o in/2.npy", "is an input"),
        ("mixed", "a folder with .csv and .npy files. Name the files"),
        ("bare", "no file with a known extension"),
        ("empty", "empty/2.npy: The array has shape (0, 12)"),
        ("in mixed --eps 1 -o out --scheduler unused", "reads one folder"),
    ],
)
def test_refusals(refused, line, message):
    for name in ("in/1.npy", "in/2.npy", "mixed/1.npy", "mixed/2.csv", "bare/1.dat"):
        save(name, X)
    for name, rows in {"narrow.npy": X[:, :5], "empty/1.npy": X[:0], "empty/2.npy": X[:0]}.items():
        save(name, rows)
    assert message in refused(f"cluster {line}")
