"""Times and positions as tracks, logs and scans hold them."""

from datetime import date, datetime, time, timedelta
from itertools import combinations
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from gpu_dbscanpp._cli import outputs
from gpu_dbscanpp._cli.files.times import Times
from tests.tools import samples

PAIRS = "--eps 1 --min-samples 2 --columns x"
STOPS = "--metric haversine --eps 50m --min-samples 3"
TWO = [0, 0, 1, 1]


def write(**columns):
    """Rows at one place, in in.csv."""
    pd.DataFrame({"x": 0.5, **columns}).to_csv("in.csv", index=False)


def write_parquet(int96=False, **columns):
    table = pa.table({"x": [0.5] * len(next(iter(columns.values()))), **columns})
    parquet.write_table(table, "in.parquet", use_deprecated_int96_timestamps=int96)


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("packed_hour", "--time hour --time-eps 3h", "Column hour holds 2021051706"),
        ("day_and_clock", "--time day --time-eps 10min", "Column day holds dates with no clock"),
        ("day_and_clock", "--time day,clock --time-eps 10min", [0, 0, 0, 1, 1, 1]),
        ("point_x", "", "--columns POINT_Y,POINT_X"),
        ("point_x", "--columns POINT_Y,POINT_X", [0, 0, 0]),
        ("no_position", "--skip-invalid", [0, 0, 0, -1, 1, 1, 1]),
        ("one_day", "--time at --time-eps 10min", [0, 0, 0, 1, 1, 1]),
        ("offset_and_zone", "--time at --time-eps 10min", [0, 0, 0, 1, 1, 1]),
    ],
)
def test_reference_tracks(shared, run, refused, name, flags, expected):
    if not (path := shared / f"data/tracks/{name}.csv").exists():
        pytest.skip("the reference data has no tracks")
    line = ["cluster", str(path), *f"{STOPS} {flags}".split()]
    assert expected in refused(line) if isinstance(expected, str) else run(line).labels == expected


@pytest.mark.parametrize(
    "form",
    [
        *("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d%H%M%S250", "%y%m%d%H%M%S"),
        *("%Y%j", "%Y%j%H%M", "%Y%m%d%H.0", "%Y%m%d%H%M.0", "%Y%m%d%H%M%S.0", "%Y%m%d%H%M%S.25"),
    ],
)
@pytest.mark.parametrize("code", [None, "0", "99999999"])
def test_dates_packed_into_digits_are_no_unix_times(run, refused, form, code):
    times = [*pd.date_range("2019-12-30 22:10", periods=5, freq="25h").strftime(form)]
    write(t=times + [code] * bool(code))
    write_parquet(t=np.array(times + [code] * bool(code), float))
    for name in ("in.csv", "in.parquet"):
        said = refused(f"cluster {name} {PAIRS} --time t --time-eps 3d")
        assert "Column t holds" in said and "can be a date" in said and "--time-eps" in said
    assert "warning: Column t holds" in run(f"cluster in.csv {PAIRS} --time t --time-eps 3").err


def test_unix_times_of_which_a_few_look_like_dates(run):
    write(t=[2021051706, 2021051730, 2021059950, 2021059999])
    outcome = run(f"cluster in.csv {PAIRS} --time t --time-eps 1min")
    assert outcome.labels == TWO and "in seconds, from 2034-01-16T19:15:06 to" in outcome.err


@pytest.mark.parametrize(
    "days", [["2022-07-30", "2022-07-31"], ["30/07/2022"] * 2, [date(2022, 7, 30)] * 2]
)
def test_dates_with_no_clock(run, refused, days):
    write_parquet(day=days)
    start = f"cluster in.parquet {PAIRS} --time day --time-eps"
    assert "--time DATE,CLOCK" in refused(f"{start} 23h")
    assert run(f"{start} 1d").labels == [0, 0]
    assert run(f"{start} 0d").labels == ([0, 0] if days[0] == days[1] else [-1, -1])


def test_dates_that_were_given_a_midnight(run):
    start = f"cluster in.parquet {PAIRS} --time day --time-eps 10min"
    write_parquet(day=[datetime(2022, 7, 30)] * 2)
    assert "warning: Every time in column day has the same clock" in run(start).err
    write_parquet(day=[datetime(2022, 7, 30), datetime(2022, 7, 30, 0, 5)])
    assert "warning" not in run(start).err


MOMENTS = pd.to_datetime(
    ["2020-12-30 23:58", "2020-12-31 00:03", "2020-12-31 12:01", "2020-12-31 12:06"]
)


@pytest.mark.parametrize(
    ("day", "clock"),
    [
        *((day, "%H:%M:%S") for day in ("%Y-%m-%d", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d", "%Y%j")),
        *(("%m/%d/%Y", clock) for clock in ("%H:%M", "%I:%M:%S %p", "%H%M", "%H%M%S", "%H:%MZ")),
        ("%Y-%m-%d 00:00:00", "%H:%M:%S.5"),
        ("%Y%m%d.0", "%I:%M:%S.123456789 %p +02:00"),
    ],
)
def test_a_date_and_a_clock(run, day, clock):
    write(clock=MOMENTS.strftime(clock), day=MOMENTS.strftime(day))
    flags = "--eps 1 --min-samples 2 --time day,clock --time-eps"
    outcome = run(f"cluster in.csv {flags} 5min")
    assert outcome.labels == TWO and "Columns used: x\n" in outcome.err
    assert run(f"cluster in.csv {flags} 299s").labels == [-1] * 4


@pytest.mark.parametrize("day", [MOMENTS.date, MOMENTS.normalize()])
@pytest.mark.parametrize("clock", [MOMENTS.time, MOMENTS - MOMENTS.normalize()])
def test_a_date_and_a_clock_in_parquets_types(run, day, clock):
    write_parquet(day=day, clock=clock)
    outcome = run(f"cluster in.parquet {PAIRS} --time day,clock --time-eps 5min --summary s.csv")
    assert outcome.labels == TWO
    assert pd.to_datetime(pd.read_csv("s.csv")["last_time"]).tolist() == [*MOMENTS[1::2]]


@pytest.mark.parametrize(
    ("columns", "day", "clock", "message"),
    [
        ("clock", "2022-07-30", "08:00", "a clock with no date"),
        ("clock,day", "2022-07-30", "08:00", "name the date first"),
        ("day,clock", "2022-07-30", "800", "holds '800', which is not a clock"),
        ("day,clock", "2022-07-30", "12:05.3", "not a clock"),
        ("day,clock", "2022-07-30", "25:00", "Row 2, column day,clock holds"),
        ("day,clock", "2022-07-30 06:00", "08:00", "not a date alone"),
        ("day,clock", "2022-07", "08:00:00", "not a date alone"),
        ("day,clock", "2022366", "08:00", "Row 2, column day,clock holds"),
        ("day,clock", "2022-07-30", "", "Row 2, column clock has no time"),
        ("day,clock,x", "2022-07-30", "08:00", "one column, or a date and a clock"),
    ],
)
def test_doubtful_dates_and_clocks(refused, columns, day, clock, message):
    write(day=["2022-07-29", day], clock=["07:00", clock])
    assert message in refused(f"cluster in.csv {PAIRS} --time {columns} --time-eps 1h")


def test_a_row_that_lacks_its_date_or_its_clock_is_skipped(run):
    write(day=["2022-07-29", "", "2022-07-29", "2022-07-29"], clock=["7:00", "7:00", "", "7:01"])
    line = f"cluster in.csv {PAIRS} --time day,clock --time-eps 1h --skip-invalid"
    assert run(line).labels == [0, -1, -1, 0]


def test_either_order_of_day_and_month_where_it_changes_nothing(run, refused):
    write(t=["03/08/2022 09:00", "03/08/2022 09:05", "04/08/2022 09:00", "04/08/2022 09:05"])
    assert run(f"cluster in.csv {PAIRS} --time t --time-eps 10min").labels == TWO
    assert "can be read two ways" in refused(f"cluster in.csv {PAIRS} --time t --time-eps 1d")


def test_two_orders_are_accepted_just_where_they_give_the_same_pairs():
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(300):
        parts = rng.integers([1, 1, 0], [4, 4, 24], (4, 3)).tolist()
        texts = [f"{a}/{b}/2022 {hour}:00" for a, b, hour in parts]
        reach = timedelta(hours=int(rng.integers(1, 30)))
        one, other = (
            [abs(s - t) <= reach for s, t in combinations(moments, 2)]
            for moments in (
                [datetime(2022, a, b, hour) for a, b, hour in parts],
                [datetime(2022, b, a, hour) for a, b, hour in parts],
            )
        )
        try:
            Times.parse("t", texts, str, None, ".").check_order(np.timedelta64(reach))
            accepted = True
        except ValueError:
            accepted = False
        assert accepted == (one == other), texts
        verdicts.add(accepted)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("summer", "winter"),
    [
        (" +0200 CEST", " +0100 CET"),
        (" +0100 BST", " +0000 UTC"),
        (" +0200 +02", " +0100 +01"),
        ("+02:00[Europe/Paris]", "+01:00[Europe/Paris]"),
    ],
)
def test_an_offset_with_the_name_of_its_zone(run, summer, winter):
    clocks = [f"02:58:00.5{summer}", f"02:01:00.5{winter}", f"02:58:00.5{winter}"]
    write(t=[f"2022-10-30 {clock}" for clock in clocks])
    assert run(f"cluster in.csv {PAIRS} --time t --time-eps 3min").labels == [0, 0, -1]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("start", [200, 45_000, 20_210_517])
def test_a_duration_keeps_its_unit(run, unit, start):
    spans = np.array([0, 5, "NaT", 1000, 1005], "m8[s]").astype(f"m8[{unit}]")
    spans += np.timedelta64(start, "s")
    write_parquet(t=spans)
    np.save("in.npy", np.rec.fromarrays([np.zeros(5), spans], names="x,t"))
    for name in ("in.parquet", "in.npy"):
        line = f"cluster {name} {PAIRS} --skip-invalid --time t --time-eps"
        outcome = run(f"{line} 5s")
        assert outcome.labels == [0, 0, -1, 1, 1] and "warning" not in outcome.err
        assert run(f"{line} 4999ms").labels == [-1] * 5


def test_a_parquet_clock_alone_is_refused(refused):
    write_parquet(t=[time(8), time(9)])
    assert "DATE,CLOCK" in refused(f"cluster in.parquet {PAIRS} --time t --time-eps 1h")


def scan(*extras, **fields):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.add_extra_dims(list(extras))
    cloud = laspy.LasData(header)
    cloud.xyz = fields.pop("xyz", np.zeros((len(next(iter(fields.values()))), 3)))
    for name, values in fields.items():
        cloud[name] = values
    return cloud


@pytest.mark.parametrize("start", [-4e7, 200, 45_000, 2_021_137, 3.1e8])
def test_gps_time_is_in_seconds(run, start):
    scan(gps_time=start + np.array([0, 0.5, 9, 9.5])).write("in.las")
    outcome = run(f"cluster in.las {PAIRS} --time gps_time --time-eps 500ms")
    assert outcome.labels == TWO and "Unix" not in outcome.err


@pytest.mark.parametrize(
    ("kind", "code", "scale"), [("i2", -999, None), ("u1", 255, 0.1), ("f4", -9999.9, None)]
)
def test_no_data_in_las_is_a_missing_value(run, refused, kind, code, scale):
    scaling = {"scales": np.array([scale]), "offsets": np.array([3.0])} if scale else {}
    cloud = scan(laspy.ExtraBytesParams("h", kind, **scaling), intensity=[0] * 4)
    cloud.points.array["h"] = [7, 7, code, code]
    data = bytearray(samples.las(cloud))
    line = "cluster in.las --eps 1 --min-samples 2"
    Path("in.las").write_bytes(data)
    assert run(f"{line} --columns x,h").labels == TWO

    name = data.index(b"h" + bytes(31), 375)  # of the field, whose options come just before it
    data[name - 1] |= 1
    data[name + 36 : name + 44] = np.array(code, f"<{kind[0]}8").tobytes()
    Path("in.las").write_bytes(data)
    for flags in ("--columns x,h", "--time h --time-eps 1"):
        assert "Row 3, column h" in refused(f"{line} {flags}")
        assert run(f"{line} {flags} --skip-invalid").labels == [0, 0, -1, -1]
    assert run(line).labels == [0] * 4


def test_int96_dates_beyond_the_range_of_nanoseconds(run):
    far = [datetime(9999, 12, 31), datetime(1, 1, 1), None, datetime(2022, 7, 30, 1, 2, 3, 4)]
    for name, values in {"until": far, "lists": [[when] for when in far]}.items():
        write_parquet(True, **{name: values})
        assert run(f"cluster in.parquet {PAIRS} --annotate -o out.parquet").status == 0
        assert parquet.read_table("out.parquet")[name].to_pylist() == values
        assert "9999" in run(f"cluster in.parquet {PAIRS} --annotate").out
    write_parquet(True, t=far)
    assert "9999-12-31" in run(f"cluster in.parquet {PAIRS} --id t").out


def test_int96_keeps_its_nanoseconds_or_says_so(run):
    fine = np.datetime64("2022-07-30", "ns") + np.array([1, 2, 8, 9])
    write_parquet(True, t=fine)
    assert run(f"cluster in.parquet {PAIRS} --time t --time-eps 1ns").labels == TWO
    write_parquet(True, t=fine, until=[datetime(9999, 12, 31)] * 4)
    assert "cut to whole microseconds" in run(f"cluster in.parquet {PAIRS} --annotate").err


def test_a_pandas_index_of_floats_is_no_measurement(run, refused):
    rows = pd.DataFrame({"a": [0.5] * 4 + [9.5] * 4, "b": 0.5}, np.arange(8) * 10.5)
    flags, expected = "--eps 1 --min-samples 2", [0] * 4 + [1] * 4
    for name in (None, "seconds"):
        rows.rename_axis(name).to_parquet("in.parquet")
        assert run(f"cluster in.parquet {flags}").labels == expected
    assert run(f"cluster in.parquet {flags} --columns seconds,a").labels == [-1] * 8
    rows.to_csv("in.csv")
    assert "may be a pandas index. Pass --id 1" in refused(f"cluster in.csv {flags}")
    assert run(f"cluster in.csv {flags} --id 1").labels == expected


@pytest.mark.parametrize(
    "names",
    ["POINT_X,POINT_Y", "xcoord,ycoord", "X (deg),Y (deg)", "gpsX,gpsY", "x1,y1", "East,North"],
)
def test_x_is_not_taken_for_a_latitude(run, refused, names):
    Path("in.csv").write_text(f"{names}\n" + "".join(f"15.00{k},75.0\n" for k in range(3)))
    line, (x, y) = ["cluster", "in.csv", *STOPS.split()], names.split(",")
    assert "do not show which is the latitude" in refused(line)
    assert run([*line, "--columns", f"{y},{x}"]).labels == [0, 0, 0]
    assert run([*line, "--columns", f"{x},{y}"]).labels == [-1, -1, -1]


@pytest.mark.parametrize(
    "code", ["91,181", "91,4.5", "-999,-999", "99.99,0", "48.5,9999", "214.7483647,214.7483647"]
)
def test_a_code_for_no_position(run, refused, code):
    Path("in.csv").write_text("lat,lon\n" + f"{code}\n48.5,4.5\n" * 3)
    assert "--skip-invalid" in refused(f"cluster in.csv {STOPS}")
    outcome = run(f"cluster in.csv {STOPS} --skip-invalid")
    assert outcome.labels == [-1, 0] * 3 and "3 with a code for no position" in outcome.err


@pytest.mark.parametrize(
    "rows", ["139.7,35.7", "139,35\n151,-33", "\n".join(f"{k}00,{k}50" for k in range(4, 9))]
)
def test_swapped_or_projected_coordinates_are_not_skipped_as_codes(refused, rows):
    Path("in.csv").write_text("a,b\n" + "4.5,48.5\n" * 9 + rows)
    assert "Data row 10 has latitude" in refused(f"cluster in.csv {STOPS} --skip-invalid")


@pytest.mark.parametrize(
    ("classes", "flags", "advice"),
    [
        (None, "", None),
        ([0, 1], "", None),
        ([1, 2], "", "try --skip-class 2."),
        ([2, 7], "--skip-class 7", "try --skip-class 2,7."),
        ([1, 2], "--skip-class 2", "may be unclassified"),
    ],
)
def test_the_ground_is_blamed_only_where_it_has_a_class(run, classes, flags, advice):
    xyz = np.random.default_rng(0).uniform(0, 50, (600, 3))
    if classes:
        scan(xyz=xyz, classification=np.resize(classes, 600)).write("in")
    else:
        np.savetxt("in", xyz, header="x y z")
    said = run(f"cluster in {flags}").err
    assert "in one cluster" in said
    assert advice in said if advice else "ground" not in said


@pytest.mark.parametrize(
    ("lat", "lon"), [((-60, 80), (-179, 179)), ((-89, 89), (150, 170)), ((84, 89.9), (0, 359))]
)
def test_a_map_stays_on_the_globe(run, monkeypatch, lat, lon):
    rows = np.random.default_rng(0).uniform(*zip(lat, lon, strict=True), (300, 2))
    pd.DataFrame(rows, columns=["lat", "lon"]).to_csv("in.csv", index=False)
    drawn, draw = [], outputs._draw
    monkeypatch.setattr(outputs, "_draw", lambda ax, *more: drawn.append(ax) or draw(ax, *more))
    assert run(f"cluster in.csv {STOPS} --plot map.png").status == 0
    (south, north), (west, east) = drawn[0].get_ylim(), drawn[0].get_xlim()
    assert -90 <= south <= rows[:, 0].min() and rows[:, 0].max() <= north <= 90
    assert west <= rows[:, 1].min() and rows[:, 1].max() <= east <= west + 360
