"""gpu-dbscanpp deduplicate."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpu_dbscanpp import deduplicate
from tests import cells

ROWS = pd.DataFrame(
    {"name": [*"abcd"], "x": [0.5, 1, 5.5, 9.5], "y": [0.5, 0.5, 2.5, 0.5], "score": [1, 2, 1, 1]}
)
FLAGS = "--radius 1 --priority score"


def table(outcome):
    assert outcome.status == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out))


@pytest.mark.quick
def test_a_row_for_each_input_row(run):
    ROWS.to_csv("in.csv", index=False)
    Path("test.csv").write_text("y,other,x\n7,1,7\n0.75,2,9.5\n")
    outcome = run(f"deduplicate in.csv {FLAGS} --id name --against test.csv")
    assert outcome.out.splitlines() == [
        "name,keep,match,distance",
        *("a,False,1,0.5", "b,True,1,0.0", "c,True,2,0.0", "d,False,5,0.25"),
    ]
    assert "rows: 4  dropped: 2 (50.0%)  recall: 100% (exact)" in outcome.err


@pytest.mark.parametrize(
    ("name", "read"),
    [("out.csv", pd.read_csv), ("out.parquet", pd.read_parquet), ("out.npy", np.load)],
)
def test_formats_and_recall(run, monkeypatch, name, read):
    cells.force(monkeypatch)
    X, against = np.split(cells.topics(700), [600])
    Path("old").mkdir()
    for file, rows in {"in": X, "old/0": against[:50], "more": against[50:]}.items():
        np.save(file, rows)
    flags = "--radius 0.3 --metric cosine --recall 0.7 --backend numpy"
    outcome = run(f"deduplicate in.npy {flags} --against old --against more.npy -o {name}")
    found = deduplicate(X, 0.3, metric="cosine", recall=0.7, against=against, backend="numpy")
    assert_array_equal(np.asarray(read(name)["keep"]), found.keep, strict=True)
    assert_array_equal(read(name)["match"], found.match)
    assert_allclose(read(name)["distance"], found.distance)
    assert found.recall < 1 and f"recall: {int(found.recall * 100)}." in outcome.err


def test_skipped_rows_are_kept_and_counted_in_row_numbers(run):
    Path("in.csv").write_text("x,y,match\n,1,a\n1.5,1,b\n1.5,1,c\n7.5,7,d\n")
    Path("test.csv").write_text("x,y\n3.5,\n7.5,7\n")
    found = table(run("deduplicate in.csv --radius 0 --skip-invalid --against test.csv --id match"))
    assert found["keep"].tolist() == [True, True, False, False]
    assert (found["match"].tolist(), found["id"].tolist()) == ([0, 1, 1, 5], [*"abcd"])


@pytest.mark.parametrize(("radius", "distance"), [("200m", 111.195), ("1e-2 deg", 0.001)])
def test_a_distance_on_the_globe_has_the_unit_of_the_radius(run, radius, distance):
    Path("in.csv").write_text("lat,lon\n50.5,8.5\n")
    Path("test.csv").write_text("lon,lat\n8.5,50.501\n")
    line = "deduplicate in.csv --metric haversine --against test.csv --radius"
    assert_allclose(table(run([*line.split(), radius]))["distance"], distance, rtol=1e-5)


@pytest.mark.parametrize("against", ["8,9.5,0.5,3\n", "9.5,0.5\n"])
def test_against_without_names_has_the_inputs_columns_or_only_its_coordinates(run, against):
    ROWS.assign(name=[7, 3, 9, 1]).to_csv("in.csv", index=False, header=False)
    Path("test.csv").write_text(against)
    found = table(run("deduplicate in.csv --radius 1 --id 1 --priority 4 --against test.csv"))
    assert found["match"].tolist() == [1, 1, 2, 4]


def test_large_whole_priorities_are_not_rounded(run):
    ROWS.assign(score=ROWS["score"] + 2**60).to_parquet("in.parquet")
    assert table(run(f"deduplicate in.parquet {FLAGS}"))["match"].tolist() == [1, 1, 2, 3]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "required: --radius"),
        ("--radius -1", "--radius -1 is not a radius"),
        ("--radius 1 --metric precomputed", "deduplicate does not work with --metric precomputed"),
        ("--radius 1 --metric manhattan --recall 0.9", "--recall 0.9 does not work with --metric"),
        ("--radius 1 --priority name", "--priority"),
        ("--radius 1 --priority rank", "--priority 'rank' is not in the file"),
        (f"{FLAGS} --against wide.npy", "--against has 3 column(s), but the input has 2"),
        (f"{FLAGS} --against other.csv", "other.csv: The input's column 'x' is not in the file"),
        (f"{FLAGS} --against other.csv -o other.csv", "is an input"),
        (f"{FLAGS} --against absent.csv -o out.csv", "absent.csv"),
        (f"{FLAGS} --id name -o out.npy", "no room for --id"),
        (f"{FLAGS} -o out.laz", "written as .csv, .npy or .parquet"),
    ],
)
def test_refusals(run, refused, flags, message):
    ROWS.to_csv("in.csv", index=False)
    np.save("wide.npy", np.ones((2, 3)))
    Path("other.csv").write_text("a,b\n1.5,2.5\n")
    assert message in refused(f"deduplicate in.csv {flags}")


def test_a_missing_priority_is_refused_by_row(run, refused):
    ROWS.assign(score=[1, np.nan, 2, 3]).to_csv("in.csv", index=False)
    assert "score" in (message := refused(f"deduplicate in.csv {FLAGS}")) and "3" in message
