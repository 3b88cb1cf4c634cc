"""`summarize`, and the flags for times, boxes, several groups and small clusters."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import pairwise_distances

from gpu_dbscanpp import DBSCAN, load, summarize

STOPS = "--eps 1 --min-samples 2 --time when --time-eps"


def write(times, separator=","):
    lines = ["x", "y", "when"], *(["0.5", "0.25", f'"{time}"'] for time in times)
    Path("in.csv").write_text("".join(f"{separator.join(line)}\n" for line in lines))


@pytest.mark.parametrize(
    ("times", "radius"),
    [
        (["2024-03-01T08:00:00", "2024-03-01 08:10", "2024-03-01T08:20:00.001"], "10min"),
        (["2024-03-01T08:00:00Z", "2024-03-01T09:10:00+01:00", "2024-03-01T08:10-0100"], "600s"),
        (["2024-03-01 08:00:00 UTC", "2024/03/01 08:10:00 +00", "2024-3-1 8:21 GMT"], "10min"),
        (["2024-03-01", "2024-03-02", "2024-03-04"], "1d"),
        (["12/03/2024 23:55", "13/03/2024 00:05", "13/03/2024 00:16"], "10min"),
        (["3/12/2024 11:55 PM", "3/13/2024 12:05 AM", "3/13/2024 12:05 PM"], "10min"),
        (["1 Mar 2024 08:00", "March 1, 2024 08:30", "Fri, 01 Mar 2024 09:01:00"], "0.5h"),
        ([f"2024-03-01T08:00:00.00000000{digit}Z" for digit in (1, 3, 6)], "2ns"),
        *(
            ([1_709_280_000 * k + s * k for s in (0, 600, 1201)], "10min")
            for k in (1, 10**3, 10**6)
        ),
        ([1_709_280_000 * 10**9 + step for step in (1, 3, 6)], "2ns"),
        ([1709280000.5, 1709280001.0, 1709280001.75], "500ms"),
        ([0, 60, 121], "1min"),
        ([7, 9, 12], "2"),
    ],
)
def test_spellings_of_time(run, times, radius):
    write(times)
    assert run(f"cluster in.csv {STOPS} {radius} --summary s.csv").labels == [0, 0, -1]
    ends = pd.read_csv("s.csv", dtype=str)[["first_time", "last_time"]]
    assert ends.to_numpy().tolist() == [[str(times[0]), str(times[1])]]


@pytest.mark.parametrize(
    ("times", "radius", "message"),
    [
        (
            ["01/01/2024", "01/02/2024"],
            "1d",
            "Row 2, column when holds '01/02/2024', which can be read two",
        ),
        (
            ["13/01/2024", "01/13/2024"],
            "1d",
            "Row 2, column when holds '01/13/2024', which is not a",
        ),
        (["13/01/24", "14/01/24"], "1d", "a year of four digits"),
        (["2024-03-01T08:00Z", "2024-03-01T08:00"], "1d", "Only one has a time zone"),
        (["2024-03-01", ""], "1d", "Row 2, column when has no time"),
        (["2024-03-01", "2024-03-02"], "1", "--time-eps needs a unit"),
        (["20240301", "20240302"], "1d", "a date or a Unix time"),
        ([1709280000, 1709280000000], "1d", "different units"),
        ([1709280000, "2024-03-01"], "1d", "not a number like the first"),
        ([45365.5, 45365.75], "1h", "seconds or spreadsheet days"),
        ([1, 2], "10m", "not a length of time"),
    ],
)
def test_doubtful_times_are_refused(refused, times, radius, message):
    write(times)
    assert message in refused(f"cluster in.csv {STOPS} {radius}")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--eps 1 --time when", "go together"),
        ("--eps 1 --time-eps 1s", "go together"),
        ("--time when --time-eps 1", "--time needs --eps"),
        ("--eps 1 --boxsize 9 --m 2", "--boxsize, which implies --exact"),
        ("--eps 1 --boxsize=-9", "set --boxsize to"),
        ("--eps 1 --boxsize 2", "reaches half of --boxsize"),
        ("--hdbscan --boxsize 0", "takes no --boxsize"),
        ("--eps 1 --group-by x,z", "--group-by 'z' is not in the file"),
        ("--eps 1 --time when --time-eps 1 --scheduler x", "--time does not work with --scheduler"),
    ],
)
def test_flags_that_do_not_go_together(refused, flags, message):
    write([1, 2])
    assert message in refused(f"cluster in.csv --columns x,y {flags}")


def test_advice_fits_the_flags(run):
    write([0, 10, 20])
    assert "Raise --time-eps" in run(f"cluster in.csv {STOPS} 1").err
    np.save("in.npy", np.random.default_rng(0).random((200, 2)))
    assert "have a neighbour" in run("suggest-eps in.npy --min-samples 1").err


@pytest.mark.parametrize("name", ["in.csv", "in.parquet"])
def test_stops_by_user_and_day(run, name):
    minutes = pd.to_timedelta([0, None, 5, 0, 5, 0, 5, 90, 85], "min")
    frame = pd.DataFrame({"user": list("aaabbbbbb"), "phone": [1, 1, 1, 1, 1, 2, 2, 2, 2]})
    frame = frame.assign(lat=52.5, lon=13.4, when=pd.Timestamp("2024-03-01", tz="UTC") + minutes)
    frame.to_csv(name, index=False) if name == "in.csv" else frame.to_parquet(name)
    flags = "--metric haversine --eps 50m --min-samples 2 --time when --time-eps 10min"
    outcome = run(f"cluster {name} {flags} --group-by user,phone --skip-invalid --summary s.csv")
    assert outcome.labels == [0, -1, 0, 1, 1, 2, 2, 3, 3]
    stops = pd.read_csv("s.csv", parse_dates=["first_time", "last_time"])
    assert list(stops)[:4] == ["label", "user", "phone", "size"]
    assert stops[["user", "phone"]].to_numpy().tolist() == [["a", 1], ["b", 1], ["b", 2], ["b", 2]]
    assert stops["representative"].tolist() == [0, 3, 5, 7]
    assert stops["first_time"].tolist() == frame["when"][[0, 3, 5, 8]].tolist()
    assert stops["last_time"].tolist() == frame["when"][[2, 4, 6, 7]].tolist()


def test_a_group_column_may_have_a_comma_in_its_name(run):
    Path("in.csv").write_text('"a,b",a,b,x\nu,p,p,0.5\nu,q,q,0.5\nv,q,q,0.5\n')
    assert run("cluster in.csv --eps 1 --min-samples 2 --group-by a,b").labels == [0, 0, -1]


def test_a_halo_through_a_face(run):
    rows = pd.DataFrame({"x": [99.0, 99.5, 100.25, 1.25, 50], "y": [1.0, 1, 1, 1, 1]})
    rows.to_csv("in.csv", index=False)
    outcome = run("cluster in.csv --eps 1 --min-samples 2 --boxsize 100,0 --summary s.csv")
    assert outcome.labels == [0, 0, 0, 0, -1]
    found = pd.DataFrame(summarize(rows, outcome.labels, boxsize=[100, 0]))
    assert found.equals(pd.read_csv("s.csv"))
    assert found.loc[0, ["centre_x", "min_x", "max_x", "representative"]].tolist() == [
        0,
        99,
        1.25,
        2,
    ]


def test_small_clusters_in_the_command_and_its_model(run):
    np.save("X.npy", [[0.0], [1], [10], [11], [12]])
    flags = "--eps 1 --min-samples 2 --min-cluster-size"
    assert run(f"cluster X.npy {flags} 3 --exact").labels == [-1, -1, 0, 0, 0]
    assert run(f"cluster X.npy {flags} 3 --save-model m").labels == [-1, -1, 0, 0, 0]
    assert run("predict m X.npy").labels == [-1, -1, 0, 0, 0]
    assert "Every cluster is too small" in run(f"cluster X.npy {flags} 4 --save-model m").err
    assert run("predict m X.npy").labels == [-1] * 5


def test_a_file_of_format_2_with_dropped_cores_opens():
    model = load(Path(__file__).parent / "data/format-2-dropped.model")
    assert model.min_cluster_size == 6
    assert model.predict([[0], [2], [2.1], [4]]).tolist() == [-1, -1, 0, 0]


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "cityblock", "haversine"])
def test_summarize_equals_brute_force(metric):
    rng = np.random.default_rng(0)
    X, labels = rng.uniform(0.1, 1.2, (200, 2)), rng.choice([-1, 0, 1, 5], 200)
    found = pd.DataFrame(summarize(X, labels, metric=metric))
    assert list(found) == [
        *("label", "size", "centre_1", "centre_2", "min_1", "min_2", "max_1", "max_2"),
        "representative",
    ]
    assert found["label"].tolist() == [0, 1, 5]
    for label, size, *numbers, representative in found.itertuples(index=False):
        rows, (centre, low, high) = np.flatnonzero(labels == label), np.reshape(numbers, (3, 2))
        assert_allclose(centre, X[rows].mean(axis=0), 0.1 if metric == "haversine" else 1e-12)
        assert_allclose([low, high], [X[rows].min(axis=0), X[rows].max(axis=0)])
        distances = pairwise_distances(X[rows], centre[None], metric)
        assert (size, representative) == (len(rows), rows[distances.argmin()])
    assert found.equals(pd.DataFrame(summarize(sparse.csr_array(X), labels, metric=metric)))


def test_summarize_on_odd_input():
    X = np.array([[1.0, 2], [np.nan, 0], [3, 2]])
    assert summarize(X, [0, -3, 0])["representative"].tolist() == [0]
    for metric in ("euclidean", "haversine", "cosine"):
        assert pd.DataFrame(summarize(X / 9, [-1] * 3, metric=metric)).shape == (0, 9)
    assert summarize(X[::2], DBSCAN().fit_predict(X[::2]), boxsize=9)["size"].size == 0
    for labels, metric, message in [
        ([0, 0], "euclidean", "one integer for each"),
        ([0, 0, 0], "euclidean", "NaN"),
        ([0, -1, 0], "haversine", "not degrees"),
        ([0, -1, 0], "precomputed", "no centres"),
    ]:
        with pytest.raises(ValueError, match=message):
            summarize(X, labels, metric=metric)
