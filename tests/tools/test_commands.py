import csv
import io
import os
import signal
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from pyarrow import parquet
from sklearn import cluster

from gpu_dbscanpp import DBSCANPP, load, segment_image, suggest_eps
from gpu_dbscanpp._atomic import replacing
from gpu_dbscanpp._cli import demo, outputs
from gpu_dbscanpp._cli.files.labels import write_labels
from gpu_dbscanpp._cli.options import EARTH_RADIUS, format_radius, parse_radius
from tests import oracle, problems

X = problems.points(np.random.default_rng(1), "blobs", 200, 2)
COMMAND = [sys.executable, "-m", "gpu_dbscanpp"]


@pytest.fixture(autouse=True)
def points_csv(tmp_path):
    rows = "".join(f"{row:03},{x!r},{y!r}\n" for row, (x, y) in enumerate(X.tolist()))
    (tmp_path / "points.csv").write_text("id,x,y\n" + rows)


@pytest.mark.parametrize(
    ("flags", "params"),
    [
        ("", {}),
        ("--m 90 --linkage ball", {"m": 90, "linkage": "ball"}),
        ("--m 0.5 --link-eps 0.9 --assign-all", {"m": 100, "link_eps": 0.9, "assign_all": True}),
        ("--m cover --backend numpy --n-jobs 1 --edges native", {"m": "cover"}),
        ("--m 12 --grow", {"m": 12, "grow": True}),
        ("--metric cityblock", {"distance": np.abs(X[:, None] - X).sum(axis=2)}),
    ],
)
def test_cluster_equals_the_oracle(run, flags, params):
    outcome = run(f"cluster points.csv --eps 0.5 --min-samples 4 {flags}")
    assert outcome.labels == oracle.cluster(X, 0.5, 4, **params).labels.tolist()
    assert "Columns used: x, y\nColumns left out: id (an id)\n" in outcome.err
    assert f"clusters: {max(outcome.labels) + 1} " in outcome.err


def test_exact_gives_the_labels_of_scikit_learn(run):
    rows = np.array([0, 0, 0, 1, 2, 2.75, 3.75, 3.75, 3.75, 9])[:, None]  # 2 borders on both
    np.save("a.npy", rows)
    line = "cluster a.npy --eps 1 --min-samples 4"
    outcome = run(f"{line} --exact")
    assert outcome.labels == cluster.DBSCAN(1, min_samples=4).fit_predict(rows).tolist()
    assert outcome.labels != run(line).labels
    assert "largest: 50.0%  noise: 10.0%" in outcome.err


@pytest.mark.parametrize(
    ("header", "row", "flags", "said"),
    [
        ("X (nm),Y (nm),photons", "{},2.5,9", "", "pass --columns 'X (nm),Y (nm)'"),
        ("X (nm),Y (nm),photons", "{},2.5,9", "--columns 1-3", None),
        ("lat,lon,speed", "{},2.5,9", "", "Distances count speed as well"),
        ("lat,lon", "{},2.5", "", "The coordinates are degrees"),
        ("lat,lon", "{},2.5", "--metric haversine --eps 1km", None),
        ("x,y", "0,0", "", "9 rows lie at exactly 0,0"),
        ("a,b", "0,0", "", None),
    ],
)
def test_warnings_about_the_columns(run, header, row, flags, said):
    Path("a.csv").write_text("\n".join([header, *(row.format(n / 8) for n in range(9))]))
    outcome = run(f"cluster a.csv --eps 1 {flags}")
    assert len(outcome.labels) == 9
    assert (said in outcome.err) if said else ("warning" not in outcome.err)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_group_by_gives_each_group_its_own_fit(run, name):
    trips = np.array(["7", "07", "=b"])[np.arange(200) % 3]
    frame = pd.DataFrame({"trip": trips, "x": X[:, 0], "y": X[:, 1]})
    frame.loc[4, "x"] = np.nan
    (frame.to_csv if name == "a.csv" else frame.to_parquet)(name, index=False)
    flags = "--eps 0.6 --min-samples 3 --group-by trip --skip-invalid --summary sizes.parquet"
    labels = np.array(run(f"cluster {name} {flags}").labels)
    apart = np.column_stack([X, 99 * (np.arange(200) % 3)])
    expected = cluster.DBSCAN(0.6, min_samples=3).fit_predict(np.delete(apart, 4, axis=0))
    assert labels.tolist() == np.insert(expected, 4, -1).tolist() and labels.max() >= 3
    found = pd.read_parquet("sizes.parquet")
    assert list(found["trip"]) == [trips[labels == label][0] for label in found["label"]]


def test_a_suggestion_that_joins_everything_says_so(run):
    np.save("a.npy", np.random.default_rng(0).uniform(size=(300, 2)))
    assert "of the rows in one cluster. To split it, try --eps" in run("cluster a.npy").err
    assert "one cluster" not in run("cluster a.npy --eps 1").err


def test_messages_name_flags(run, refused):
    said = run("cluster points.csv --eps 0.6 --m 9 --init uniform --random-state 0").err
    assert "too sparse for --eps 0.6" in said and "Use --m cover, a larger --m or" in said
    said = refused("suggest-eps points.csv --min-samples 999")
    assert "The input has 200 row(s)" in said and "Lower --min-samples," in said
    assert "m=3/X: No such file" in refused("cluster m=3/X")


def test_every_parameter_has_a_flag(run):
    text = run("cluster --help").out
    assert [
        name for name in DBSCANPP().get_params() if f"--{name.replace('_', '-')}" not in text
    ] == []


def test_warnings_and_progress_go_to_stderr(run):
    outcome = run("cluster points.csv --eps 0.6 --m 9 --init uniform --random-state 0 --verbose")
    assert "warning: The sample of 9 rows is too sparse" in outcome.err and "100%" in outcome.err
    assert len(outcome.labels) == 200


def test_output_formats(run):
    expected = oracle.cluster(X, 0.5, 5).labels.tolist()
    for flags in ("-o a.CSV --id id", "-o a.npy", "-o a.parquet --id ID"):
        assert run(f"cluster points.csv --eps 0.5 {flags}")[:2] == (0, "")
    ids = [f"{row:03}" for row in range(200)]
    lines = [f"{name},{label}" for name, label in zip(ids, expected, strict=True)]
    assert Path("a.CSV").read_text().splitlines() == ["id,label", *lines]
    assert np.load("a.npy").tolist() == expected
    assert parquet.read_table("a.parquet").to_pydict() == {"id": ids, "label": expected}


def test_no_id_is_a_formula(run):
    ids = ["=1+1", "+x", "-2+3", "@a", "-5", 'a "b", c', "a;=b", "two\nlines", "é"]
    with open("ids.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["=tag", "x"], *([text, 0.5] for text in ids)])
    out = run("cluster ids.csv --eps 1 --id 1").out
    written = [row[0] for row in csv.reader(io.StringIO(out))]
    assert written == ["'=tag", "'=1+1", "'+x", "'-2+3", "'@a", *ids[4:]]
    assert '"a;=b"' in out
    run("cluster ids.csv --eps 1 --id 1 -o a.parquet")
    assert parquet.read_table("a.parquet")["=tag"].to_pylist() == ids


@pytest.mark.parametrize("text", ["=a", " @a", "\tb", "＝a"])
def test_one_formula_among_plain_ids(text):
    write_labels(file := io.BytesIO(), "csv", np.array([0, -1]), "label", ["a-b", text])
    rows = list(csv.reader(io.StringIO(file.getvalue().decode())))
    assert rows == [["id", "label"], ["a-b", "0"], [f"'{text}", "-1"]]


def test_without_eps_the_suggestion_is_used_and_said(run):
    eps = run("suggest-eps points.csv --min-samples 6").out.strip()
    assert 1 <= float(eps) / suggest_eps(X, 6) <= 1.01
    outcome = run("cluster points.csv --min-samples 6")
    assert f"using the suggestion, --eps {eps}\n" in outcome.err
    assert outcome.labels == oracle.cluster(X, float(eps), 6).labels.tolist()


def test_haversine_takes_degrees_and_a_distance(run, refused):
    # 0.004 degrees of the equator are 444.8 m.
    Path("gps.csv").write_text("lon,lat\n179.998,0\n-179.998,0\n10,0\n")
    start = "cluster gps.csv --metric haversine --min-samples 2"
    assert run(f"{start} --eps 444m").labels == [-1, -1, -1]
    assert run(f"{start} --eps 0.445KM --save-model model").labels == [0, 0, -1]
    assert load("model").eps == pytest.approx(445 / EARTH_RADIUS)
    Path("new.csv").write_text("LAT,LON\n0.001,180\n0.01,180\n")
    assert run("predict model new.csv").labels == [0, -1]
    assert run("suggest-eps gps.csv --metric haversine --min-samples 2").out == "445m\n"
    assert "needs a unit" in refused(f"{start} --eps 500")
    Path("gps.csv").write_text("10.5,0\n120.5,30\n")
    assert "row 2 has latitude 120.5" in refused(f"{start} --eps 1km")


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
def test_a_printed_radius_is_never_smaller(metric):
    for radius in 10 ** np.random.default_rng(0).uniform(-12, 9, 200):
        assert 1 <= parse_radius(format_radius(radius, metric), metric) / radius <= 1.01
    assert format_radius(0.1, "euclidean") == "0.1"


def test_predict_finds_the_models_columns(run, refused):
    labels = run("cluster points.csv --eps 0.5 --save-model model").labels
    rows = "".join(f"{y!r};9.5;{x!r}\n" for x, y in X.tolist())
    Path("new.csv").write_text("Y;z;X\n" + rows)
    assert run("predict model new.csv").labels == labels
    np.save("new.npy", X)
    assert run("predict model new.npy --backend numpy").labels == labels
    Path("new.csv").write_text(rows)
    assert "fitted on 2 column(s), but 3" in refused("predict model new.csv")
    assert run("predict model new.csv --columns 3,1").labels == labels
    Path("new.csv").write_text("x,b\n1,2\n")
    assert "model's column 'y' is not in the file" in refused("predict model new.csv")


@pytest.mark.parametrize(
    ("fitted", "given"), [("0,1", "w,0"), ("a,2", "a,b"), ("x,X", "x,w"), ("x,t+1", "x,t-1")]
)
def test_predict_takes_no_other_column_for_the_models(run, refused, fitted, given):
    for name, header in (("a.csv", fitted), ("b.csv", given)):
        Path(name).write_text(f"{header}\n" + "0.5,1.5\n" * 5)
    assert run("cluster a.csv --eps 1 --header --save-model model").status == 0
    assert "The model's column" in refused("predict model b.csv --header")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cluster absent.csv -o out.csv", "absent.csv: No such file"),
        ("cluster . -o out.csv", "inside the input"),
        ("cluster points.csv --eps 0", "not a radius"),
        ("cluster points.csv --eps nan", "not a radius"),
        ("cluster points.csv --eps 5km", "Add --metric haversine"),
        ("cluster points.csv --min-samples 0", "--min-samples 0 is not valid"),
        ("cluster points.csv --min-samples 999 -o out.csv --plot a.png", "too few"),
        ("cluster points.csv --m half", "not a count"),
        (
            "cluster points.csv --init uniform -o out.csv",
            "--init uniform does not work with --m auto: a uniform sample needs a numeric --m",
        ),
        ("cluster points.csv --metric crow", "not known"),
        ("cluster points.csv --columns x,,y", "empty name"),
        ("cluster points.csv --encoding hex", "not a known text encoding"),
        ("cluster points.csv -o out.xlsx", ".csv, .npy or .parquet"),
        ("cluster points.csv -o out.npy --id id", "no room for --id"),
        ("cluster points.csv -o out.npy --annotate", "no room for --annotate"),
        ("cluster points.csv --summary a.npy", "a summary is written as"),
        ("cluster points.csv -o a.csv --summary a.csv", "another output"),
        ("cluster points.csv --skip-class ground", "not classes from 0 to 255"),
        ("cluster points.csv --skip-class 2", "is for LAS"),
        ("cluster points.csv --exact --m 0.5", "takes no --m"),
        ("cluster points.csv --exact --random-state 0", "takes no --random-state"),
        ("cluster points.csv --group-by id --eps 1 --grow", "takes no --grow"),
        ("cluster points.csv --group-by id", "needs --eps"),
        ("cluster points.csv -o ./points.csv", "is an input"),
        ("cluster points.csv -o a --save-model a", "another output"),
        ("cluster points.csv -o out.csv --save-model absent/model", "folder does not exist"),
        ("cluster points.csv -o .", "is a folder"),
        ("cluster points.csv --plot a.doc", ".png"),
        ("predict points.csv points.csv -o out.csv", "not a gpu-dbscanpp model"),
        ("segment points.csv -o out.png", "not a picture"),
        ("demo -o demo.doc", ".png"),
        ("", "COMMAND"),
    ],
)
def test_refusals(refused, line, message):
    assert message in refused(line)


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (OSError(28, "No space left on device"), 1, "error: No space left on device."),
        (MemoryError(), 1, "Out of memory"),
        (KeyboardInterrupt(), 130, "interrupted"),
        (signal.SIGTERM, 143, ""),
    ],
)
def test_a_late_failure_changes_no_file(run, monkeypatch, failure, status, message):
    def fail(file, *args):
        file.write(b"label\n0\n")
        if failure is signal.SIGTERM:
            signal.raise_signal(failure)
        raise failure

    Path("out.csv").write_text("earlier work")
    monkeypatch.setattr(outputs, "write_labels", fail)
    outcome = run("cluster points.csv -o out.csv --save-model model")
    assert outcome.status == status and message in outcome.err


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and /dev/null")
def test_output_keeps_links_modes_and_devices(run):
    Path("real.csv").touch(0o600)
    Path("link.csv").symlink_to("real.csv")
    assert run("cluster points.csv -o link.csv").status == 0
    assert Path("link.csv").is_symlink() and Path("real.csv").read_text().startswith("label\n")
    assert Path("real.csv").stat().st_mode & 0o777 == 0o600
    os.mkfifo("pipe")
    with replacing("pipe") as draft:
        assert draft == Path("pipe")
    assert Path("pipe").is_fifo()


def test_a_folder_appears_whole_or_not_at_all(tmp_path):
    with pytest.raises(KeyError), replacing(tmp_path / "out", folder=True) as draft:
        (draft / "part").touch()
        raise KeyError
    assert os.listdir(tmp_path) == ["points.csv"]
    with replacing(tmp_path / "out", folder=True) as draft:
        (draft / "part").touch()
    assert os.listdir(tmp_path / "out") == ["part"]
    with pytest.raises(FileExistsError), replacing(tmp_path / "out", folder=True):
        pass


def test_the_base_install(run, refused, monkeypatch):
    for module in ("pyarrow", "pyarrow.parquet", "matplotlib", "laspy"):
        monkeypatch.setitem(sys.modules, module, None)
    assert run("cluster points.csv -o out.npy").status == 0
    assert run("cluster out.npy --eps 0.5 --id 1 --columns 1").status == 0
    assert '".[io]"' in refused("cluster points.csv -o out.parquet")
    assert '".[plot]"' in refused("cluster points.csv --plot a.png")


def test_plots(run):
    for line, name, start in [
        ("cluster points.csv --save-model model", "a.png", b"\x89PNG"),
        ("cluster points.csv --metric haversine --columns y,x", "b.pdf", b"%PDF"),
        ("predict model points.csv", "c.svg", b"<?xml"),
        ("suggest-eps points.csv", "d.jpg", b"\xff\xd8"),
    ]:
        assert run(f"{line} --plot {name}").status == 0
        assert Path(name).read_bytes().startswith(start)


def test_segment(run):
    image = np.zeros((20, 30, 3), np.uint8)
    image[:, :10], image[:, 10:], image[0, 0] = (200, 0, 0), (0, 90, 255), 255
    Image.fromarray(image).save("in.png")
    assert "clusters: 2 " in run("segment in.png -o out.npy").err
    np.testing.assert_array_equal(np.load("out.npy"), segment_image(image))
    assert run("segment in.png -o out.png --eps 5 --no-assign-all").status == 0
    image[0, 0] = 0
    np.testing.assert_array_equal(Image.open("out.png"), image)


def test_doctor_and_scheduler_are_dispatched(run, monkeypatch):
    doctor = types.SimpleNamespace(run=lambda args: 3)
    scheduler = types.SimpleNamespace(run=lambda args: len(args.scheduler))
    monkeypatch.setitem(sys.modules, "gpu_dbscanpp._cli.doctor", doctor)
    monkeypatch.setitem(sys.modules, "gpu_dbscanpp._cli.scheduler", scheduler)
    assert (run("doctor").status, run("cluster in --scheduler four").status) == (3, 4)


@pytest.mark.quick
def test_the_demo_writes_a_caption_under_each_picture():
    blank = Image.new("RGB", (90, 40), "white")
    sheet = np.asarray(demo._side_by_side({"": blank, "Segments": blank}).convert("L"))
    rows, columns = np.nonzero(sheet < 255)
    assert rows.min() > 40 and columns.min() > 90


def test_demo_needs_no_extra_and_gives_no_warning(tmp_path):
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'pyarrow', 'laspy']))\n"
        "from gpu_dbscanpp._cli import main; sys.exit(main(['demo']))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
    assert "rows: 273,280  m: " in done.stdout and "backend: cpu  time: " in done.stdout
    picture = np.asarray(Image.open(tmp_path / "demo.png")).astype(int)
    photo, segments = picture[12:439, 12:652], picture[12:439, 664:1304]
    assert 10 <= len(np.unique(segments.reshape(-1, 3) @ [1 << 16, 1 << 8, 1])) <= 100
    assert np.abs(photo - segments).mean() < 0.5 * np.abs(photo - photo.mean(axis=(0, 1))).mean()


def test_help_imports_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "suggest-eps" in done.stdout
    assert "argparse" in done.stderr and "numpy" not in done.stderr


def test_a_pipe_in_and_a_reader_that_leaves(tmp_path):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "cluster", "-", "--eps", "0.5"], **pipes) as process:
        process.stdout.close()
        process.stdin.write((tmp_path / "points.csv").read_bytes())
        process.stdin.close()
        assert process.stderr.read().splitlines()[-1] == b"Columns left out: id (an id)"
    assert process.returncode == 141
