"""cluster --weights."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.cluster import DBSCAN

from gpu_dbscanpp import HDBSCAN
from gpu_dbscanpp._cli.files.errors import FileError
from gpu_dbscanpp._cli.files.points import open_points, read_points
from gpu_dbscanpp._cli.files.table import Request
from gpu_dbscanpp._cli.report import in_flags
from tests.tools import samples

FIT = "--eps 1 --min-samples 3 --backend numpy"
ROWS = pd.DataFrame(
    {"w": [2.5, 0.5, 1, 1, 4], "x": [0.5, 0.7, 5.5, 5.7, 9.5], "y": [0.1, 0.2, 0.1, 0.2, 0.1]}
)
LABELS = [0, 0, -1, -1, 1]
WRITERS = {
    "in.csv": lambda rows, name: rows.to_csv(name, index=False),
    "in.tsv": lambda rows, name: rows.to_csv(name, index=False, sep="\t", decimal=","),
    "in.parquet": lambda rows, name: rows.to_parquet(name),
    "in.npy": lambda rows, name: np.save(name, rows.to_records(index=False)),
}


@pytest.mark.parametrize("flag", ["--m 1.0", "--exact", "--hdbscan"])
def test_the_fit_is_weighted(run, flag):
    rng = np.random.default_rng(0)
    X, weights = rng.uniform(0, 20, (150, 2)), rng.integers(1, 4, 150)
    pd.DataFrame({"x": X[:, 0], "n": weights, "y": X[:, 1]}).to_csv("in.csv", index=False)
    if flag == "--hdbscan":
        model, flags = HDBSCAN(backend="numpy"), "--backend numpy"
    else:
        model, flags = DBSCAN(1, min_samples=3), FIT
    labels = np.array(run(f"cluster in.csv --weights n {flag} {flags}").labels)
    expected = model.fit(X, sample_weight=weights).labels_
    assert (expected < 0).tolist() != (model.fit(X).labels_ < 0).tolist()
    assert (labels < 0).tolist() == (expected < 0).tolist()
    assert labels.max() == expected.max()


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("column", ["w", "W", "1"])
def test_the_column_is_found_and_is_no_coordinate(run, name, column):
    WRITERS[name](ROWS, name)
    outcome = run(f"cluster {name} {FIT} --exact --weights {column}")
    assert outcome.labels == LABELS and "Columns used: x, y\n" in outcome.err


@pytest.mark.parametrize(
    "name", [name for name in samples.FORMATS if name.endswith(("ply", "pcd", "parquet"))]
)
def test_a_field_of_a_cloud(tmp_path, name):
    (path := tmp_path / name).write_bytes(samples.FORMATS[name]())
    table = read_points(str(path), Request(weights="red"))
    assert table.weights.dtype == np.float64 and table.weights.tolist() == list(range(60))
    np.testing.assert_array_equal(table.points.astype("f4"), samples.XYZ)


def test_las_classes_and_no_data(tmp_path):
    cloud = samples.cloud()
    cloud.points.array["echo"] = stored = np.where(np.arange(60) == 3, -9, np.arange(60))
    (path := tmp_path / "in.las").write_bytes(samples.las(cloud))
    with pytest.raises(FileError, match=r"in\.las: Row 4, column echo has no finite weight"):
        read_points(str(path), Request(weights="echo"))
    table = read_points(str(path), Request(weights="echo", skip_invalid=True, skip_classes=(2,)))
    kept = (np.arange(60) % 3 != 1) & (stored != -9)
    assert table.kept.tolist() == kept.tolist()
    assert table.weights.tolist() == (stored[kept] / 2 + 1).tolist()


def test_a_field_of_a_struct_and_lists_of_one(tmp_path):
    columns = {"p": pa.array(ROWS.to_dict("records"))}
    (path := tmp_path / "in.parquet").write_bytes(samples.table(columns))
    table = read_points(str(path), Request(weights="w"))
    assert table.titles == ["p.x", "p.y"] and table.weights.tolist() == ROWS.w.tolist()
    path.write_bytes(samples.table({"x": ROWS.x, "w": [[w] for w in ROWS.w]}))
    assert read_points(str(path), Request(weights="w")).weights.tolist() == ROWS.w.tolist()


def test_the_weights_alone_may_show_the_decimal_mark(tmp_path):
    (path := tmp_path / "in.csv").write_text("x;y;w\n4;2;1,5\n3;2;2\n4;7;0,25\n")
    assert read_points(str(path), Request(weights="w")).weights.tolist() == [1.5, 2, 0.25]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_row_without_a_weight(run, refused, name, bad):
    WRITERS[name](ROWS.assign(w=[2.5, 0.5, bad, 3, 1]), name)
    said = refused(f"cluster {name} {FIT} --weights w")
    place = "Line 4, column 1 (w)" if name.endswith("sv") else "Row 3, column w"
    assert f"{name}: {place} " in said and "--skip-invalid" in said and "--columns" not in said
    outcome = run(f"cluster {name} {FIT} --exact --weights w --skip-invalid")
    assert outcome.labels == [0, 0, -1, 1, -1] and "Skipped 1 of 5 rows" in outcome.err


@pytest.mark.parametrize("name", WRITERS)
def test_weights_stay_with_their_rows_across_files(tmp_path, name):
    files = [str(tmp_path / f"{part}{name}") for part in "ab"]
    WRITERS[name](ROWS.assign(x=[0.5, np.nan, 1.5, 2.5, 3.5]), files[0])
    WRITERS[name](ROWS.assign(w=[7, 8, np.nan, 9, 6]), files[1])
    with open_points(files, Request(weights="w", skip_invalid=True)) as (_, table):
        assert table.points[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5, 0.5, 0.7, 5.7, 9.5]
        assert table.weights.tolist() == [2.5, 1, 1, 4, 7, 8, 9, 6]


@pytest.mark.parametrize(
    ("name", "weights", "flags", "words"),
    [
        ("in.csv", [1, "heavy", 1, 1, 1], "", "Line 3, column 1 (w) holds 'heavy'"),
        ("in.csv", [1, "2 kg", 1, 1, 1], "--skip-invalid", "another column with --weights"),
        ("in.parquet", list("abcde"), "", "string, not numbers. Convert it, or name another"),
        ("in.parquet", [[0.5, 1.5]] * 5, "", "2 numbers in each row, not one weight"),
        ("in.csv", 0, "", "Every weight is zero"),
        ("in.csv", 1, "--weights mass", "--weights 'mass' is not in the file"),
    ],
)
def test_what_is_no_weight(refused, name, weights, flags, words):
    WRITERS[name](ROWS.assign(w=weights), name)
    assert words in refused(f"cluster {name} {FIT} --weights w {flags}")


def test_a_coordinate_of_the_format_is_a_weight_only_on_request(run, refused):
    Path("in.ply").write_bytes(samples.ply())
    assert "one of the file's coordinates" in refused(f"cluster in.ply {FIT} --weights z")
    assert len(run(f"cluster in.ply {FIT} --weights z --columns x,y,z").labels) == 60


def test_no_eps_is_suggested(refused):
    ROWS.to_csv("in.csv", index=False)
    assert "--weights needs --eps" in refused("cluster in.csv --weights w")


@pytest.mark.parametrize("header", [True, False], ids=["named", "numbered"])
def test_the_model_predicts_with_or_without_the_column(run, header):
    ROWS.to_csv("in.csv", index=False, header=header)
    ROWS[["x", "y"]].to_csv("new.csv", index=False, header=header)
    assert run(f"cluster in.csv {FIT} --m 1.0 --weights 1 --save-model m").labels == LABELS
    for name in ("in.csv", "new.csv"):
        assert run(f"predict m {name} --backend numpy").labels == LABELS


def test_an_id_in_place_of_the_weights_is_no_coordinate(run, refused):
    ROWS[["x", "y", "w"]].to_csv("in.csv", index=False, header=False)
    ROWS[["x", "y"]].to_csv("new.csv", header=False)
    run(f"cluster in.csv {FIT} --weights 3 --save-model m")
    assert "fitted on column 1, which --id names" in refused("predict m new.csv --id 1")


def test_a_fault_of_a_file_is_not_reworded_as_flags(tmp_path):
    (path := tmp_path / "in.csv").write_text("x,m\n0.5,1\n1.5,eps=3\n2.5,1\n")
    with pytest.raises(FileError, match=r"\(m\) holds 'eps=3'") as caught, in_flags():
        read_points(str(path), Request(weights="m"))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert type(copy) is FileError and str(copy) == str(caught.value)
