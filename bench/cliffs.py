"""Inputs that could be far slower than a control which differs from them in one detail.

    python -m bench.cliffs [--data DIR] [--only TEXT]

Exits with 1 if one takes more than 3 times as long as its control.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bench import data
from bench.metrics import timed
from bench.report import figure, machine, table, verdict
from gpu_dbscanpp import DBSCAN, DBSCANPP

MAX_RATIO = 3
Fit = Callable[[], object]


def fit(model: DBSCAN | DBSCANPP, X: np.ndarray) -> Fit:
    return partial(model.fit, X)


def cases(folder: Path | None) -> Iterator[tuple[str, Fit, str, Fit]]:
    """Each input and its control, with their names."""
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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder that holds the lidar set")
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
