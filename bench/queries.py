"""A fitted model behind a service: a few new rows, many times."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

import numpy as np

from bench import data
from bench.report import figure, table, verdict
from bench.setting import Setting
from gpu_dbscanpp import DBSCAN, DBSCANPP, HDBSCAN, DiffusionEmbedding

_ROWS, _CALLS = 10, 21


def _milliseconds(call: Callable[[np.ndarray], object], X: np.ndarray) -> float:
    start = time.perf_counter()
    call(X)
    return 1000 * (time.perf_counter() - start)


def _calls(call: Callable[[np.ndarray], object], new: np.ndarray) -> tuple[float, float]:
    """The time of the first call, and the median of the later ones. Each has other rows."""
    first, *later = (_milliseconds(call, rows) for rows in np.split(new, _CALLS))
    return first, median(later)


def _held_out(X: np.ndarray) -> list[np.ndarray]:
    return np.split(np.random.default_rng(0).permutation(X), [_ROWS * _CALLS])


def queries(setting: Setting) -> None:
    """predict, outlier_scores and transform of 10 new rows, after a first call."""

    def row(name: str, method: Callable, new: np.ndarray, other: str, most: float) -> list[object]:
        first, later = _calls(method, new)
        called = f"`{type(method.__self__).__name__}.{method.__name__}`"
        return [name, called, figure(first), verdict(later, most=most), other, figure(most)]

    def wide(name: str, X: np.ndarray) -> Iterator[list[object]]:
        (new, X), params = _held_out(X), {"metric": "cosine"} | setting.backend
        exact, nearest = (
            kind(0.35, min_samples=5, recall=0.99, **params).fit(X) for kind in (DBSCAN, DBSCANPP)
        )
        product = _calls(partial(np.inner, exact.components_), new)[1]
        other = f"the product with {len(exact.components_):,} cores"
        for method in (exact.predict, nearest.predict, nearest.outlier_scores):
            yield row(name, method, new, other, product)
        transform, product = DiffusionEmbedding(**params).fit(X).transform, partial(np.inner, X)
        yield row(name, transform, new, "the product with all rows", _calls(product, new)[1])

    def narrow(name: str, X: np.ndarray) -> Iterator[list[object]]:
        new, X = _held_out(X)
        params = {"min_samples": 10} | setting.backend
        for model in (DBSCAN(0.15, **params), DBSCANPP(0.15, **params), HDBSCAN(50, **params)):
            model.fit(X[:20_000]).predict(new)  # which loads the kernels
            most = _milliseconds(model.fit, X) / 200
            for method in ("predict", "outlier_scores"):
                if hasattr(model, method):
                    yield row(name, getattr(model, method), new, "1/200 of the fit", most)

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data("gloss", "minilm"):
            yield from wide(name, X)
        n = setting.rows or 2 * 10**6
        yield from narrow(f"{n:,} x 3", data.blobs(n, 3, 4))

    header = ["data", "method", "first call, ms", "later calls, ms", "target", "ms"]
    table("Ten new rows", header, rows())
