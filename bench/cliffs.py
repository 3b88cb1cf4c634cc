"""Inputs that could be far slower than a control which differs from them in one detail.

    python -m bench.cliffs [--data DIR] [--only TEXT]

Exits with 1 if one takes more than 3 times as long as its control.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bench import data
from bench.metrics import timed
from bench.report import figure, machine, table, verdict
from gpu_dbscanpp import DBSCAN, DBSCANPP, HDBSCAN
from gpu_dbscanpp._algorithm.threads import usable_threads

MAX_RATIO = 3
Fit = Callable[[], object]
Cases = Iterator[tuple[str, Fit, str, Fit]]
"""Each input and its control, with their names."""

_SCRIPT = """
import sys, numpy, gpu_dbscanpp
model = gpu_dbscanpp.DBSCAN(0.35, metric="cosine", recall=0.99, backend=sys.argv[2])
model.fit(numpy.load(sys.argv[1]))
"""


def fit(model: DBSCAN | DBSCANPP | HDBSCAN, X: np.ndarray, **more: np.ndarray) -> Fit:
    return partial(model.fit, X, **more)


def cases(folder: Path | None) -> Cases:
    yield from awkward_rows(folder)
    yield from gaps_in_time()
    yield from medoids()
    yield from too_many_threads()
    yield from empty_cache(folder)


def awkward_rows(folder: Path | None) -> Cases:
    rng = np.random.default_rng(0)

    copies = rng.normal(size=(5, 3))[rng.integers(5, size=100_000)]
    model = DBSCAN(0.1, backend="numpy")
    yield (
        "NumPy, 100,000 copies of five 3-D rows",
        fit(model, copies),
        "five fits of 20,000",
        lambda: [model.fit(fifth) for fifth in np.split(copies, 5)],
    )

    X = rng.normal(size=(40_000, 6))
    constant = np.concatenate([X[:-1], np.ones((1, 6))])
    correlation = partial(fit, DBSCAN(0.005, metric="correlation"))
    yield "correlation, 40,000 x 6, one constant row", correlation(constant), "none", correlation(X)

    X = rng.normal(size=(3000, 64))
    moved = X + 1e9 * (np.arange(3000) % 2)[:, None]
    tiles = partial(fit, DBSCAN(8.5, backend="numpy"))
    yield "NumPy, 3,000 x 64, half moved by 1e9", tiles(moved), "none moved", tiles(X)

    X = np.eye(64)[rng.integers(64, size=5000)]
    for backend in ("cpu", "numpy"):
        close, control = (fit(DBSCAN(eps, backend=backend), X) for eps in (1.4142, 1.414))
        yield f"{backend}, 5,000 one-hot rows of 64, eps 1.4142", close, "eps 1.414", control

    if (lidar := data.load("lidar", folder)) is not None:
        X = data.patch(lidar, 10_001)
        DBSCAN(0.15, min_samples=10, backend="cpu").fit(X)  # loads the kernels
        auto = partial(fit, DBSCAN(0.15, min_samples=10))
        yield "auto, a crop of 10,000 LiDAR points", auto(X[:-1]), "10,001", auto(X)


def gaps_in_time() -> Cases:
    n, rng = 400_000, np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    times = np.datetime64("2024-01-01", "ms") + np.arange(n)
    gaps = {
        "one dated 1970": np.r_[np.datetime64(0, "ms"), times[1:]],
        "half 3 years later": times + np.timedelta64(1096, "D") * (np.arange(n) >= n // 2),
    }
    model = DBSCAN(10, time_eps=np.timedelta64(10, "ms"), backend="cpu")
    for order, rows in [("", np.arange(n)), (", shuffled", rng.permutation(n))]:
        for gap, with_gap in gaps.items():
            name = f"times: 400,000 fixes at one place, 1 ms apart, {gap}{order}"
            yield (
                name,
                fit(model, X, times=with_gap[rows]),
                "no gap",
                fit(model, X, times=times[rows]),
            )


def medoids() -> Cases:
    n, rng = 60_000, np.random.default_rng(0)
    towns = np.radians([[52, 0], [-17, 180]]).repeat(n // 2, axis=0) + rng.normal(size=(n, 2)) / 1e3
    copies = rng.normal(size=(3, 3))[rng.integers(3, size=n)]
    for name, X, metric in [
        ("two towns, haversine", towns, "haversine"),
        ("two towns, cosine", towns, "cosine"),
        ("copies of three rows", copies, "euclidean"),
    ]:
        model = partial(HDBSCAN, 5000, 10, metric=metric, backend="cpu")
        with_medoids = fit(model(store_centers="medoid"), X)
        yield f"medoids of 60,000 rows: {name}", with_medoids, "no centres", fit(model(), X)


def too_many_threads() -> Cases:
    X, cpus = np.random.default_rng(0).normal(size=(6000, 64)), usable_threads()
    many, control = (fit(DBSCAN(8.5, backend="numpy", n_jobs=n), X) for n in (8 * cpus, cpus))
    yield f"NumPy, 6,000 x 64, n_jobs={8 * cpus}", many, f"n_jobs={cpus}", control


def empty_cache(folder: Path | None) -> Cases:
    """Whole processes are timed. A compile, if there is one, is among the three."""
    if (gloss := data.find("gloss.npy", folder)) is None:
        return

    def three_runs(backend: str, cache: str) -> None:
        command = [sys.executable, "-c", _SCRIPT, str(gloss), backend]
        for _ in range(3):
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)

    def from_empty() -> None:
        with tempfile.TemporaryDirectory() as empty:
            three_runs("auto", empty)

    with tempfile.TemporaryDirectory() as full:
        name = "gloss, recall=0.99, three processes from an empty cache"
        yield name, from_empty, "a full cache", partial(three_runs, "cpu", full)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder that holds the lidar and gloss sets")
    parser.add_argument("--only", default="", help="the inputs whose name holds this text")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{machine()}.")
    ratios = [0.0]

    def rows() -> Iterator[list[str]]:
        for name, case, other, control in cases(args.data):
            if args.only in name:
                control()  # compiles or loads what both need
                ours, theirs = timed(case)[0], timed(control)[0]
                ratios.append(ours / theirs)
                ratio = verdict(ours / theirs, most=MAX_RATIO)
                yield [name, figure(ours), other, figure(theirs), ratio]

    table("Cliffs", ["input", "seconds", "control", "seconds", f"ratio ({MAX_RATIO})"], rows())
    return int(max(ratios) > MAX_RATIO)


if __name__ == "__main__":
    raise SystemExit(main())
