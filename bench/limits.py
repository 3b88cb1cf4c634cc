"""The library on its own: growth, threads, awkward inputs, start-up and sweeps."""

import tempfile
import timeit
from collections.abc import Iterator
from functools import partial
from statistics import median

import numpy as np

from bench.data import blobs
from bench.report import agreement, figure, megabytes, seconds, table, verdict
from bench.runner import Entry
from bench.setting import EPS, Setting

_STAGES = ("tree", "cores", "link", "assign", "copy")
_SPACING = 0.016
"""The eps that gives about 17 neighbours at a million rows in each unit of volume."""


def _cube(n: int) -> np.ndarray:
    return np.random.default_rng(0).random((n, 3)) * (n / 1e6) ** (1 / 3)


def dense(setting: Setting) -> None:
    """Inputs whose neighbour lists cannot fit in memory."""
    rng = np.random.default_rng(0)
    spots = np.repeat(rng.random((12, 2)) * 20_000, 15_000, axis=0)
    inputs = {
        "12 Gaussians of 15,000, eps 40": (spots + rng.normal(size=spots.shape) * 15, 40, 10),
        "10 million in the unit cube, eps 1": (rng.random((10**7, 3)), 1, 2),
        "1 million identical rows": (np.ones((10**6, 3)), 0.5, 10),
    }

    def rows() -> Iterator[list[object]]:
        for name, (X, eps, min_samples) in inputs.items():
            params = {"eps": eps, "min_samples": min_samples}
            entry = Entry("DBSCAN", X, params | setting.backend)
            setting.runner.measure(entry)
            clusters = "-" if entry.failure else entry.labels.max() + 1
            yield [name, clusters, seconds(entry), megabytes(entry, "peak")]

    table("Dense inputs", ["input", "clusters", "seconds", "MB, whole process"], rows())


def scaling(setting: Setting) -> None:
    """Uniform 3-D rows at a fixed density, from 1 to 10 million."""
    small, large = _cube(10**6), _cube(10**7)

    def rows() -> Iterator[list[object]]:
        for eps in (_SPACING / 4, _SPACING, _SPACING * 20):
            params = {"eps": eps, "min_samples": 10} | setting.backend
            entries = Entry("DBSCAN", small, params), Entry("DBSCAN", large, params)
            setting.runner.measure(*entries)
            growth = verdict(entries[1].seconds / entries[0].seconds, most=13)
            each = [verdict(entry.median("extra") / len(entry.X), most=100) for entry in entries]
            yield [eps, *map(seconds, entries), growth, *each]

    header = ["eps", "1M, seconds", "10M, seconds", "growth (13)", "1M, bytes a row (100)", "10M"]
    table("Growth", header, rows())


def threads(setting: Setting) -> None:
    """One thread against two, with each stage's share of the time."""

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data("gauss3", "photo", "mnist20"):
            params = {"eps": EPS[name], "min_samples": 10, "backend": "cpu"}
            entries = [Entry("DBSCAN", X, params | {"n_jobs": count}) for count in (1, 2)]
            setting.runner.measure(*entries)
            for count, entry in enumerate(entries, 1):
                shares = [entry.stage(stage) / entry.seconds for stage in _STAGES]
                gain = verdict(entries[0].seconds / entry.seconds, least=1.6) if count > 1 else ""
                cells = (f"{share:.0%}" for share in (*shares, max(0, 1 - sum(shares))))
                yield [name, count, seconds(entry), gain, *cells]

    table("Threads", ["data", "threads", "seconds", "gain (1.6)", *_STAGES, "other"], rows())


def shapes(setting: Setting) -> None:
    """Inputs that make naive trees and grids slow, against a plain one of the same size."""

    def rows() -> Iterator[list[object]]:
        for X, eps in ((blobs(10**6, 3, 4), 0.2), (blobs(50_000, 32, 10), 5.6)):
            rng = np.random.default_rng(0)
            n, width = X.shape
            outliers, constant = X.copy(), X.copy()
            outliers[rng.integers(n, size=5)] *= [[1e3], [1e6], [1e9], [1e12], [-1e15]]
            constant[:, 1] = 7
            inputs = {
                "plain": X,
                "sorted": X[np.argsort(X[:, 0])],
                "100 distinct rows": X[rng.integers(100, size=n)],
                "5 far outliers": outliers,
                "a constant column": constant,
                "on a line": X[:, :1] * rng.normal(size=width),
            }
            params = {"eps": eps, "min_samples": 10} | setting.backend
            plain, *others = entries = [Entry("DBSCAN", data, params) for data in inputs.values()]
            setting.runner.measure(*entries)
            ratios = [verdict(entry.seconds / plain.seconds, most=3) for entry in others]
            yield [f"{n:,} x {width}", seconds(plain), *ratios]

    header = ["blobs", "seconds", "sorted", "duplicates", "outliers", "constant column", "line"]
    table("Awkward inputs, as multiples of the plain time (3)", header, rows())


def startup(setting: Setting) -> None:
    """The first fit with an empty compile cache, the next process's, and tiny fits."""
    from gpu_dbscanpp import DBSCANPP

    def compiles() -> Iterator[list[object]]:
        for width, eps in ((3, 0.5), (32, 5.6)):
            X = blobs(12_000, width, 4)
            for tool, more in (("DBSCAN", {}), ("DBSCANPP", {"m": 0.5})):
                with tempfile.TemporaryDirectory() as cache:
                    params = {"eps": eps, "min_samples": 10} | more | setting.backend
                    folders = {"NUMBA_CACHE_DIR": cache, "CUPY_CACHE_DIR": cache}
                    first, later = (Entry(tool, X, params, False, folders) for _ in range(2))
                    setting.runner.measure(first, later, repeats=1)
                name = f"`{tool}`" + " with K-center" * bool(more)
                yield [name, width, verdict(first.seconds, most=20), figure(later.seconds)]

    def tiny() -> Iterator[list[object]]:
        for width in (2, 3, 16, 128):
            fit = partial(DBSCANPP().fit, blobs(1000, width, 4) * (0.5 / width**0.5))
            yield [width, verdict(1e3 * median(timeit.repeat(fit, number=1, repeat=51)), most=10)]

    header = ["fit", "columns", "first process (20)", "later process"]
    table("A process's first fit of 12,000 rows, seconds of one run", header, compiles())
    table("1,000 rows with default settings", ["columns", "milliseconds (10)"], tiny())


def sweeps(setting: Setting) -> None:
    """20 values of eps, from 0.6 to 1.5 times the usual one."""

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data("gauss3", "lidar", "mnist20"):
            values = (EPS[name] * np.linspace(0.6, 1.5, 20)).tolist()
            params = {"values": values, "min_samples": 10} | setting.backend
            swept, fits = Entry("sweep", X, params), Entry("fits", X, params)
            setting.runner.measure(swept, fits)
            share = verdict(swept.seconds / fits.seconds, most=0.5)
            same = np.array_equal(swept.labels, fits.labels) and not swept.failure
            yield [name, seconds(swept), seconds(fits), share, "same" if same else "differ"]

    table("A sweep, seconds", ["data", "`sweep`", "20 fits", "share (0.5)", "labels"], rows())


def fallback(setting: Setting) -> None:
    """The NumPy backend on large inputs."""

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data("gauss3", "cities", "lidar"):
            params = {"eps": EPS[name], "min_samples": 10}
            plain = Entry("DBSCAN", X, params | {"backend": "numpy"})
            fast = Entry("DBSCAN", X, params | setting.backend)
            setting.runner.measure(plain, fast, repeats=1)
            yield [name, seconds(plain), megabytes(plain), agreement(plain, fast)]

    table('backend="numpy"', ["data", "seconds", "MB", "labels"], rows())
