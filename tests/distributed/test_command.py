"""`gpu-dbscanpp cluster --scheduler`."""

import socket

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gpu_dbscanpp
from gpu_dbscanpp._cli import main
from tests import cells
from tests.distributed.support import blobs

NAMES = ["day=1/part.0.parquet", "part.1.parquet", "part.2.parquet", "part.10.parquet"]


@pytest.fixture
def frame(tmp_path, monkeypatch):
    """Rows that are also in the folder "in", whose second file is empty."""
    monkeypatch.chdir(tmp_path)
    rows = pd.DataFrame(blobs() + 40, columns=["lon", "lat"])
    rows.insert(0, "trip", [f"t{row}" for row in range(len(rows))])
    (tmp_path / "in/day=1").mkdir(parents=True)
    (tmp_path / "in/_draft.parquet").write_text("not data")
    for name, start, stop in zip(NAMES, (0, 90, 90, 250), (90, 90, 250, 400), strict=True):
        rows[start:stop].to_parquet(f"in/{name}", index=False)
    return rows


@pytest.fixture
def command(cluster, tmp_path, capsys):
    def call(line, status=0, address=cluster.scheduler.address):
        before = set(tmp_path.rglob("*"))
        outcome = main(["cluster", *line.split(), "--scheduler", address])
        said = capsys.readouterr().err
        assert outcome == status and "PYTHONDEVMODE" not in said, said
        assert status == 0 or set(tmp_path.rglob("*")) == before
        return said

    return call


def written(tmp_path):
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert {str(path.relative_to(tmp_path / "out")) for path in files} == set(NAMES)
    return pd.concat(pd.read_parquet(f"out/{name}") for name in NAMES)


def test_a_file_of_labels_for_each_file(frame, command, tmp_path):
    said = command("in --eps 0.5 -o out --id trip --save-model model")
    expected = gpu_dbscanpp.DBSCANPP(0.5, m="cover").fit(frame[["lon", "lat"]])
    labels = written(tmp_path)
    assert labels["trip"].tolist() == frame["trip"].tolist()
    assert_array_equal(labels["label"], expected.labels_)
    assert "Columns used: lon, lat" in said
    assert f"rows: 400  m: {expected.m_}  clusters: {expected.n_clusters_}" in said
    assert f"largest: {np.bincount(expected.labels_ + 1)[1:].max() / 400:.1%}" in said
    assert f"noise: {(expected.labels_ < 0).mean():.1%}" in said
    assert_array_equal(gpu_dbscanpp.load("model").predict(frame[["lon", "lat"]]), expected.labels_)


def test_exact(frame, command, tmp_path, limit_rows, monkeypatch):
    monkeypatch.setattr("gpu_dbscanpp._cli.scheduler._RANGE", 3)
    limit_rows(200)
    said = command("in --eps 0.3 --exact -o out --id trip")
    expected = gpu_dbscanpp.DBSCAN(0.3).fit_predict(frame[["lon", "lat"]])
    assert_array_equal(written(tmp_path)["label"], expected)
    noise, *sizes = np.bincount(expected + 1) / 400
    assert len(sizes) > 6
    assert f"m: 400  clusters: {len(sizes)}  largest: {max(sizes):.1%}  noise: {noise:.1%}" in said


@pytest.mark.parametrize("flags", ["--group-by kind,day", "--boxsize 6,0 --verbose", "--m 1.0"])
def test_weights_with_groups_a_box_or_a_sample(frame, command, tmp_path, flags):
    rng = np.random.default_rng(0)
    frame["kind"], frame["day"] = rng.choice(["a", "b,c"], 400), rng.integers(2, size=400)
    frame["mass"] = rng.integers(4, size=400)
    for name, start, stop in zip(NAMES, (0, 90, 90, 250), (90, 90, 250, 400), strict=True):
        frame[start:stop].iloc[:, :: -1 if start else 1].to_parquet(f"in/{name}", index=False)
    said = command(f"in --eps 0.4 --columns lon,lat --weights 6 -o out {flags}")
    model, more = gpu_dbscanpp.DBSCAN(0.4, boxsize=[6, 0] if "box" in flags else None), {}
    if "group" in flags:
        more["groups"] = list(zip(frame["kind"], frame["day"], strict=True))
    if "--m" in flags:
        model = gpu_dbscanpp.DBSCANPP(0.4)
    expected = model.fit_predict(frame[["lon", "lat"]], sample_weight=frame["mass"], **more)
    assert_array_equal(written(tmp_path)["label"], expected)
    assert model.n_clusters_ > 1 and ("link   100%" in said) == ("--verbose" in flags)


def test_degrees_and_a_distance(frame, command, tmp_path):
    command("in --eps 50km --metric haversine -o out")
    model = gpu_dbscanpp.DBSCANPP(50 / 6371.0088, m="cover", metric="haversine")
    labels = written(tmp_path)
    assert list(labels) == ["label"]
    assert_array_equal(labels["label"], model.fit_predict(np.radians(frame[["lat", "lon"]])))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in -o out", "needs --eps"),
        ("in --eps 1", "Name it with -o"),
        ("in --eps 1 -o out --plot p.png", "--plot does not work with --scheduler"),
        *(
            (f"in --eps 1 -o out {flag}", f"{flag.split()[0]} does not work with --scheduler")
            for flag in (
                "--annotate",
                "--summary s",
                "--skip-invalid",
            )
        ),
        ("in --eps 1 -o out --exact --m 9", "--exact runs plain DBSCAN, which takes no --m"),
        ("in --eps 1 -o out --exact --metric manhattan", "does not work with --metric manhattan"),
        ("in --eps 1 -o in/labels", "inside the input"),
        ("in --eps 1 -o out --save-model out/model", "inside the folder of labels"),
        ("in --eps 1 -o out --m auto", "may take every row"),
        ("in --eps 1 -o out --columns height", "'height' is not in the file"),
        ("in/day=1 --eps 1 -o in", "exists already"),
        ("in/part.2.parquet --eps 1 -o out", "is not a folder"),
        ("nowhere --eps 1 -o out", "nowhere: No such file"),
        ("bare --eps 1 -o out", "holds no .parquet file"),
    ],
)
def test_bad_flags(frame, command, tmp_path, line, message):
    (tmp_path / "bare").mkdir()
    assert message in command(line, 1)


@pytest.mark.parametrize("fault", ["value", "column", "bytes"])
def test_a_bad_file_is_named(frame, command, tmp_path, fault):
    path = tmp_path / "in/part.10.parquet"
    if fault == "bytes":
        path.write_bytes(path.read_bytes()[:200])
    elif fault == "value":
        frame.assign(lat=frame.lat.where(frame.index != 4)).to_parquet(path)
    else:
        frame.drop(columns="lat").to_parquet(path)
    said = command("in --eps 1 -o out", 1)
    expected = {"value": "Row 5, column lat", "column": "'lat' is not in", "bytes": "Copy it again"}
    assert "part.10.parquet: " in said and expected[fault] in said


@pytest.mark.parametrize(
    ("first", "second"), [("0 1", "w 0"), ("a 1-2", "b c a"), ("t+1 x", "t-1 x"), ("x 3", "x y z")]
)
def test_columns_are_matched_by_their_exact_names(command, tmp_path, monkeypatch, first, second):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for part, names in enumerate((first, second)):
        pd.DataFrame(dict.fromkeys(names.split(), [0.5] * 9)).to_parquet(f"in/{part}.parquet")
    assert "1.parquet: The first file's column" in command("in --eps 1 -o out", 1)


def test_lists_are_as_long_in_every_file(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for part, (a, b) in enumerate([(2, 3), (3, 2)]):
        pd.DataFrame({"a": [[0.5] * a], "b": [[0.5] * b]}).to_parquet(f"in/{part}.parquet")
    assert "1.parquet: It holds a_0, a_1, a_2, b_0" in command("in --eps 1 -o out --columns a,b", 1)


def test_a_file_that_links_lead_to_is_read_once(frame, command, tmp_path):
    (tmp_path / "in/latest.parquet").symlink_to("part.2.parquet")
    (tmp_path / "in/a").symlink_to("day=1")
    assert "Links that are left out, since their files are read anyway: 2" in command(
        "in --eps 0.3 --exact -o out"
    )
    expected = gpu_dbscanpp.DBSCAN(0.3).fit_predict(frame[["lon", "lat"]])
    assert_array_equal(written(tmp_path)["label"], expected)


def test_a_worker_that_cannot_see_the_files(frame, command, cluster, monkeypatch):
    monkeypatch.setattr(type(cluster), "run", lambda *_, **__: {"elsewhere": False})
    assert "The worker at elsewhere cannot see" in command("in --eps 1 -o out", 1)


def test_no_scheduler_answers(frame, command):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert f"No Dask scheduler answers at {address}" in command("in --eps 1 -o out", 1, address)


def test_recall_and_the_hint_that_it_exists(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, flags = cells.topics(600, 64), "--metric cosine --eps 0.3"
    (tmp_path / "in").mkdir()
    for part, rows in enumerate(np.split(X, 2)):
        pd.DataFrame({"embedding": list(rows)}).to_parquet(f"in/{part}.parquet")
    monkeypatch.setattr("gpu_dbscanpp._cli.forecast.SLOW_SECONDS", 1e-6)
    assert "about 600 rows of 64 columns" in command(f"in {flags} --exact -o exact")
    assert "which takes no --m" in command(f"in {flags} --recall 0.9 --m 9 -o out", status=1)

    cells.force(monkeypatch)
    said = command(f"in {flags} --recall 0.8 -o out")
    expected = gpu_dbscanpp.DBSCAN(0.3, metric="cosine", recall=0.8).fit(X)
    assert_array_equal(pd.read_parquet("out")["label"], expected.labels_)
    assert f"recall: {int(100 * expected.recall_)}." in said and "may take" not in said


@pytest.mark.parametrize("width", [2, 40])
def test_border_rows_join_the_clusters_that_they_join_on_one_machine(
    command, tmp_path, monkeypatch, limit_rows, width
):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 16, (900, 2)) @ np.linalg.qr(rng.normal(size=(width, 2)))[0].T
    (tmp_path / "in").mkdir()
    for part, rows in enumerate(np.split(X, 3)):
        pd.DataFrame({"embedding": list(rows)}).to_parquet(f"in/{part}.parquet")
    tables, found = cells.force(monkeypatch), []
    limit_rows(400)
    for name in ("", "--exact"):
        flags = f"in --eps 0.6 --min-samples 5 --recall 0.9 --backend numpy {name}"
        command(f"{flags} -o out{name}")
        assert main(["cluster", *flags.split(), "-o", "alone.npy"]) == 0
        found.append(pd.read_parquet(f"out{name}")["label"])
        assert_array_equal(found[-1], np.load("alone.npy"))
    assert (found[0] != found[1]).any() and bool(tables) == (width > 8)
