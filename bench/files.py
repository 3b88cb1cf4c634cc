"""Time the command line on a large CSV and a large LAZ, reading vectors, and `suggest_eps`.

    python -m bench.files [csv] [laz] [vectors] [--rows N] [--points N] [--repeats R]

Exits with 1 if a target is missed. Each command is timed as a whole process, imports included.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import laspy
import numpy as np
import pyarrow as pa
from pyarrow import csv
from sklearn.datasets import make_blobs

from gpu_dbscanpp import DBSCANPP, suggest_eps
from gpu_dbscanpp._cli.files.points import read_points
from gpu_dbscanpp._cli.files.table import Request

EPS, MIN_SAMPLES = 0.1, 10
CSV_TARGET, SUGGEST_TARGET = 15.0, 2.0
"""Seconds for 5 million rows, and for 1 million."""
LAZ_TARGET = 1.5
"""Times what laspy takes to read and write the points, plus the fit."""
VECTOR_TARGET = 3.0
"""Times what the same numbers take in plain columns."""
_MAIN = "import sys; {}from gpu_dbscanpp._cli import console; sys.exit(console())"
"""What the installed script runs."""
_NO_PYARROW = "sys.modules['pyarrow'] = None; "


def measure(name: str, work: Callable[[], object], repeats: int, target: float | None) -> bool:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    median = statistics.median(times)
    met = target is None or median < target
    verdict = "" if target is None else f"  target {target:g} s: {'met' if met else 'MISSED'}"
    print(f"{name:<42}{median:6.2f} s  ({min(times):.2f} to {max(times):.2f}){verdict}", flush=True)
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--points", type=int, default=10_000_000)
    parser.add_argument("parts", nargs="*", metavar="PART", default=["csv", "laz", "vectors"])
    args = parser.parse_args()
    parts = {"csv": tables, "laz": scans, "vectors": vectors}
    return 0 if all([parts[name](args) for name in args.parts]) else 1


def write_scan(path: Path, n: int) -> None:
    """Rolling ground and patches of trees in scan lines, with colour: 4 points a square metre."""
    rng, side = np.random.default_rng(0), int(n**0.5)
    header = laspy.LasHeader(point_format=3)
    header.scales, header.offsets = np.full(3, 0.01), np.array([5e5, 5e6, 0])
    with laspy.open(path, "w", header=header) as writer:
        for start in range(0, n, 1 << 20):
            rows = np.arange(start, min(n, start + (1 << 20)))
            x, y = (0.5 * part + rng.normal(0, 0.05, len(rows)) for part in divmod(rows, side))
            tree = (np.sin(x / 3) * np.sin(y / 4) > 0.6) & (rng.random(len(rows)) < 0.8)
            z = 5 * np.sin(x / 90) * np.cos(y / 70) + tree * rng.uniform(8, 10, len(rows))
            points = laspy.ScaleAwarePointRecord.zeros(len(rows), header=header)
            points.x, points.y, points.z = x + 5e5, y + 5e6, z
            points.classification, points.gps_time = np.where(tree, 5, 2), rows / 2e5
            points.intensity = rng.integers(80, 200, len(rows))
            points.red = points.green = points.blue = rng.integers(60, 90, len(rows)) + 50 * tree
            writer.write_points(points)


def scans(args: argparse.Namespace) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "scan.laz"), Path(folder, "objects.laz")
        write_scan(source, args.points)
        print(f"{args.points:,} LAZ points: {source.stat().st_size / 1e6:.0f} MB")
        model = DBSCANPP(1.0, min_samples=MIN_SAMPLES, backend="cpu")
        model.fit(np.random.default_rng(0).normal(size=(99_999, 3)) * 20)  # compiles, if need be
        command = [sys.executable, "-c", _MAIN.format(""), "cluster", str(source), "--eps", "1"]
        command += ["--min-samples", str(MIN_SAMPLES), "--backend", "cpu", "-o", str(output)]
        runs = []
        for _ in range(args.repeats):
            read, cloud = _timed(laspy.read, source)
            write, _ = _timed(cloud.write, output)
            fit, _ = _timed(model.fit, np.ascontiguousarray(cloud.xyz))
            ours, _ = _timed(lambda: subprocess.run(command, check=True, capture_output=True))
            runs.append((ours / (read + write + fit), ours, read, write, fit))
        if not np.array_equal(laspy.read(output).cluster, model.labels_):
            raise SystemExit("LAZ to LAZ: the labels differ from those of a fit in memory")
    ratio, ours, read, write, fit = sorted(runs)[len(runs) // 2]
    print(
        f"cluster, LAZ to LAZ {ours:.2f} s; laspy reads in {read:.2f} s and writes in {write:.2f} "
        f"s; the fit takes {fit:.2f} s\nratio {ratio:.2f} ({min(runs)[0]:.2f} to "
        f"{max(runs)[0]:.2f})  target {LAZ_TARGET}: {'met' if ratio <= LAZ_TARGET else 'MISSED'}"
    )
    return ratio <= LAZ_TARGET


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def vectors(args: argparse.Namespace) -> bool:
    """Read 1 GB of embeddings, each in one cell, and the same numbers in plain columns."""
    X, copies = np.random.default_rng(0).normal(size=(1000, 768)) / 28, 62
    lists = [str(row) for row in X.tolist()]
    forms = {
        "plain columns": [row[1:-1].replace(" ", "") for row in lists],
        "lists": [f'7,"{row}"' for row in lists],
        "as NumPy prints them": [f'7,"{np.array2string(row, precision=20)}"' for row in X],
    }
    seconds: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, rows in forms.items():
            source = Path(folder, "vectors.csv")
            header = "n_tokens,embedding\n" if seconds else ""
            source.write_text(header + ("\n".join(rows) + "\n") * copies)
            runs = [_timed(read_points, str(source), Request()) for _ in range(args.repeats)]
            if not np.array_equal(runs[0][1].points, np.tile(X, (copies, 1))):
                raise SystemExit(f"{name}: other numbers were read")
            seconds[name] = statistics.median(took for took, _ in runs)
            ratio = seconds[name] / seconds["plain columns"]
            size = source.stat().st_size / 1e6
            print(f"{name}, {size:,.0f} MB: {seconds[name]:.2f} s, ratio {ratio:.2f}", flush=True)
    met = max(seconds.values()) <= VECTOR_TARGET * seconds["plain columns"]
    print(f"target {VECTOR_TARGET:g}: {'met' if met else 'MISSED'}")
    return met


def tables(args: argparse.Namespace) -> bool:
    X = make_blobs(1_000_000, n_features=3, centers=4, random_state=1)[0]
    name = "suggest_eps, 1,000,000 rows"
    met = [measure(name, lambda: suggest_eps(X, MIN_SAMPLES), args.repeats, SUGGEST_TARGET)]

    X = make_blobs(args.rows, n_features=3, centers=4, random_state=1)[0]
    # This fit also compiles the backend, if that is still to be done.
    expected = DBSCANPP(EPS, min_samples=MIN_SAMPLES, backend="cpu").fit_predict(X)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "points.csv"), Path(folder, "labels.csv")
        csv.write_csv(pa.table([np.arange(len(X)), *X.T], ["id", "x", "y", "z"]), source)
        print(f"{len(X):,} rows of id,x,y,z: {source.stat().st_size / 1e6:.0f} MB")
        flags = ["--eps", str(EPS), "--min-samples", str(MIN_SAMPLES), "--backend", "cpu"]
        for name, prelude, more, repeats, target in [
            ("cluster, CSV to CSV", "", [], args.repeats, CSV_TARGET),
            ("cluster --id, CSV to CSV", "", ["--id", "id"], args.repeats, CSV_TARGET),
            ("cluster, CSV to CSV, without pyarrow", _NO_PYARROW, [], 1, None),
        ]:
            command = [sys.executable, "-c", _MAIN.format(prelude), "cluster", str(source)]
            command += [*flags, *more, "-o", str(output)]

            def work(command: list[str] = command) -> None:
                subprocess.run(command, check=True, capture_output=True)

            met.append(measure(name, work, repeats, target))
            if not np.array_equal(csv.read_csv(output)["label"], expected):
                raise SystemExit(f"{name}: the labels differ from those of a fit in memory")
    return all(met)


if __name__ == "__main__":
    raise SystemExit(main())
