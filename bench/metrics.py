"""Every metric against scikit-learn, `groups=`, and a fit with nothing compiled.

    python -m bench.metrics [PART ...] [--rows N ...] [--columns D] [--only METRIC ...]

Both libraries run in this process with their defaults. Exits with 1 if a target is missed.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn import cluster
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score, pairwise_distances
from sklearn.neighbors import radius_neighbors_graph

from bench.report import figure, machine, table
from gpu_dbscanpp import DBSCAN

BOOLEAN = ("dice", "hamming", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule")
METRICS = (
    *("euclidean", "sqeuclidean", "cosine", "haversine", "manhattan", "chebyshev", "minkowski"),
    *("seuclidean", "mahalanobis", "braycurtis", "canberra", "correlation", "nan_euclidean"),
    *(*BOOLEAN, "callable", "sparse precomputed"),
)
_COLD = """
import time, numpy as np
from gpu_dbscanpp import DBSCANPP
X = np.random.default_rng(0).normal(size={shape}).astype("{dtype}")
start = time.perf_counter()
model = DBSCANPP({params}).fit(X)
print(time.perf_counter() - start, model.backend_)
"""

Row = tuple[Any, ...]
"""The cells of a table, and last whether its target is met."""


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median of five runs, or of as many as start within half a second."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.5:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def own_metric(a: np.ndarray, b: np.ndarray) -> float:
    return math.dist(a.tolist(), b.tolist())


def problem(name: str, n: int, args: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Ten blobs, or noisy copies of n / 20 strings of bits, at an eps that reaches so many rows."""
    rng, params = np.random.default_rng(0), {"metric": name}
    X = make_blobs(n, n_features=args.columns, centers=10, random_state=0)[0]
    if name in BOOLEAN:
        shape = n // 20, 4 * args.columns
        X = (rng.random(shape) < 0.5).repeat(20, axis=0)
        X = rng.permutation(X ^ (rng.random(X.shape) < 0.05))
    elif name == "haversine":
        X = X[:, :2] / 20
    elif name == "sparse precomputed":
        X = rng.random((n, 2))  # thousands of small clusters
        graph = radius_neighbors_graph(X, 2 / n**0.5, mode="distance")
        return graph, {"metric": "precomputed", "eps": 0.7 / n**0.5, "min_samples": 2}
    options = {
        "minkowski": {"p": 3},
        "seuclidean": {"V": X.var(axis=0)},
        "mahalanobis": {"VI": np.linalg.pinv(np.cov(X.T))},
    }.get(name)
    if name == "callable":  # scikit-learn's default is a ball tree too
        name, params = "euclidean", {"metric": own_metric, "algorithm": "ball_tree"}
    distances = np.sort(pairwise_distances(X[:50], X, name, **options or {}), axis=1)
    eps = max(1.0001 * np.median(distances[:, args.neighbours]), 1e-12)
    return X, params | {"eps": eps, "min_samples": args.neighbours, "metric_params": options}


def compare(X: Any, params: dict[str, Any]) -> tuple[float, float, str]:
    """Our seconds, scikit-learn's, and how the labels compare."""
    if params["metric"] in ("euclidean", "sqeuclidean", "cosine", "haversine", "hamming"):
        DBSCAN(**params, backend="cpu").fit(X)  # compiles or loads the kernels
    ours, labels = timed(lambda: DBSCAN(**params).fit_predict(X))
    theirs, expected = timed(lambda: cluster.DBSCAN(**params).fit_predict(X))
    if np.array_equal(labels, expected):
        return ours, theirs, "same"
    # Its ball tree takes Dice and Bray-Curtis for true metrics, and so loses pairs.
    exact = np.array_equal(labels, cluster.DBSCAN(**params, algorithm="brute").fit_predict(X))
    return ours, theirs, "as its brute force" if exact else "DIFFERENT"


def named(args: argparse.Namespace) -> Iterator[Row]:
    yield "metric", "rows", "seconds", "scikit-learn", "ratio (1.2, or 20 ms more)", "labels"
    for name in args.only or METRICS:
        for n in args.rows:
            ours, theirs, labels = compare(*problem(name, n, args))
            met = ours <= max(1.2 * theirs, theirs + 0.02) and labels != "DIFFERENT"
            yield name, f"{n:,}", *map(figure, (ours, theirs, ours / theirs)), labels, met


def large(args: argparse.Namespace) -> Iterator[Row]:
    yield "200,000 x 3, uniform", "seconds", "scikit-learn", "times as fast (3)", "labels"
    X = np.random.default_rng(0).random((200_000, 3))
    for name, volume in [("manhattan", 4 / 3), ("chebyshev", 8)]:
        eps = (args.neighbours / len(X) / volume) ** (1 / 3)
        ours, theirs, labels = compare(
            X, {"metric": name, "eps": eps, "min_samples": args.neighbours}
        )
        met = theirs >= 3 * ours and labels == "same"
        yield name, *map(figure, (ours, theirs, theirs / ours)), labels, met


def groups(args: argparse.Namespace) -> Iterator[Row]:
    yield "100,000 groups of 20", "seconds", "ungrouped", "ratio (2)", "300 groups' own fits"
    rng, numbers = np.random.default_rng(0), np.arange(2_000_000) // 20
    X, model = rng.random((len(numbers), 2)), DBSCAN(0.2, min_samples=3, backend="cpu")
    model.fit(X[:20_000], groups=numbers[:20_000])  # compiles
    # Ungrouped, the same density: a row has as many neighbours as it has in its group.
    spread, mixed = X * 100_000**0.5, rng.permutation(numbers)
    plain = timed(lambda: model.fit(spread))[0]
    for name, keys in [("in order", numbers), ("shuffled", mixed), ("text", numbers.astype(str))]:
        ours, labels = timed(lambda keys=keys: model.fit_predict(X, groups=keys))
        same = True
        for rows in np.argsort(keys, kind="stable").reshape(-1, 20)[::334]:
            own = cluster.DBSCAN(0.2, min_samples=3).fit_predict(X[rows])
            same &= adjusted_rand_score(own, labels[rows]) == 1
            same &= np.array_equal(own < 0, labels[rows] < 0)
        cells = map(figure, (ours, plain, ours / plain))
        yield name, *cells, "same" if same else "DIFFERENT", same and ours <= 2 * plain


def cold(args: argparse.Namespace) -> Iterator[Row]:
    yield "empty cache", "seconds (2)", "backend"
    for shape, dtype, params in [
        ((1900, 512), "float32", "0.9, metric='cosine'"),
        ((50_000, 3), "float64", "0.1"),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            script = _COLD.format(shape=shape, dtype=dtype, params=params)
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            output = subprocess.check_output([sys.executable, "-c", script], env=environment)
        seconds, backend = output.decode().split()
        yield f"{shape[0]:,} x {shape[1]}", figure(float(seconds)), backend, float(seconds) < 2


def main() -> int:
    parts = {part.__name__: part for part in (named, large, groups, cold)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    add("--rows", type=int, nargs="+", default=[2000, 20_000])
    add("--columns", type=int, default=3, help="of a blob; bits are four times as many")
    add("--neighbours", type=int, default=8, help="within eps of a typical row")
    add("--only", nargs="+", choices=METRICS, metavar="METRIC")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}: choose from {', '.join(parts)}")
    warnings.simplefilter("ignore")
    print(f"{machine()}.")
    missed = []

    def judged(rows: Iterator[Row]) -> Iterator[Row]:
        for *cells, met in rows:
            missed.append(not met)
            yield *cells[:-1], cells[-1] + ("" if met else " **missed**")

    for name in args.parts or parts:
        rows = parts[name](args)
        table(name, next(rows), judged(rows))
    return int(any(missed))


if __name__ == "__main__":
    raise SystemExit(main())
