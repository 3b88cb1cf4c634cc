"""Time the command line on a large CSV, and `suggest_eps`.

    python -m bench.files [--rows N] [--repeats R]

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

import numpy as np
import pyarrow as pa
from pyarrow import csv
from sklearn.datasets import make_blobs

from gpu_dbscanpp import DBSCANPP, suggest_eps

EPS, MIN_SAMPLES = 0.1, 10
CSV_TARGET, SUGGEST_TARGET = 15.0, 2.0
"""Seconds for 5 million rows, and for 1 million."""
_MAIN = "import sys; {}from gpu_dbscanpp._cli import main; sys.exit(main())"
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
    args = parser.parse_args()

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
    return 0 if all(met) else 1


if __name__ == "__main__":
    raise SystemExit(main())
