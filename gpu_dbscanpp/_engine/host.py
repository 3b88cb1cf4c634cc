"""Which index serves some data on the CPU."""

import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from cpu_fallback.compiled import cache
from cpu_fallback.compiled.cache import CompileError
from cpu_fallback.vectorised.index import BATCH_BYTES
from cpu_fallback.vectorised.listed import open_listed
from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from cpu_fallback.vectorised.tables import open_table
from gpu_dbscanpp._algorithm.protocol import Index, Resources
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.metrics import Pairwise

T = TypeVar("T")

_compile_faults: list[str] = []
"""Once there is one, "auto" does not wait for the compiler again."""
_spent: dict[str, float] = defaultdict(float)
"""The seconds that "auto" has given NumPy in place of the compiler, for each kind of points."""
_notices = [
    "gpu-dbscanpp: compiling CPU kernels, for up to a minute. They are kept for later runs."
]

_COMPILE_SECONDS, _LOAD_SECONDS = 15.0, 1.0
_SMALL_WORK = 8 * 10_000**2
"""Pairs times columns (at least 8) that NumPy finishes in well under a second."""


def is_small(shape: tuple[int, int], n_queries: int) -> bool:
    """Whether NumPy is done before another backend has started."""
    n, width = shape
    return bool(n * (n_queries or n) * max(width, 8) <= _SMALL_WORK and n_queries <= 100_000)


def run(
    data: Data, backend: str, resources: Resources, n_queries: int, work: Callable[[Index], T]
) -> T:
    """`work` on an index of `data`, in which `n_queries` other points will be looked up."""
    points = data.points(threads := Threads(resources.threads))
    batch_bytes, tick = resources.batch_bytes or BATCH_BYTES, resources.tick
    if data.metric.precomputed:
        return work(PrecomputedIndex(points, batch_bytes, tick, data.groups))
    if isinstance(data.metric, Pairwise):
        return work(open_table(points, data.metric, data.groups, resources, n_queries))

    choosing = backend == "auto" and not (is_small(points.shape, n_queries) or _compile_faults)
    if not sparse.issparse(points) and (
        backend == "cpu" or (choosing and _repays(points, n_queries))
    ):
        try:
            return work(_compiled(points, resources))
        except CompileError as error:
            fault = (
                f"The compiled backend does not work with the installed Numba ({error!s:.200}). "
                "Install another version of Numba, or set backend='numpy'."
            )
            if backend != "auto":
                raise CompileError(fault) from error
            warn(f"Using NumPy, which is slower. {fault}", RuntimeWarning)
            _compile_faults.append(fault)
    start = perf_counter()
    result = work(open_listed(points, batch_bytes, threads, tick))
    if choosing and not sparse.issparse(points):
        _spent[_kind(points)] += perf_counter() - start
    return result


def _repays(points: np.ndarray, n_queries: int) -> bool:
    """Whether NumPy, with what it has spent so far, would take longer than to get the kernels.

    The times are rough, and on the long side. Only their ratios matter, and no result does.
    """
    n, width = points.shape
    if width <= cache.EXACT_COLUMNS:
        seconds = (n + n_queries) * 4e-6 * 1.8**width
    else:
        seconds = n * (n_queries or n) * (1e-8 + 1e-10 * width)
    wait = _COMPILE_SECONDS
    if cache.is_warm(points.dtype, width):
        wait = 0 if "numba" in sys.modules else _LOAD_SECONDS
    return bool(_spent[_kind(points)] + seconds >= wait)


def _kind(points: np.ndarray) -> str:
    return cache.kind_of(points.dtype.name, points.shape[1] > cache.EXACT_COLUMNS)


def warm_cache() -> None:
    """Compile, or load, what a fit of any kind of points needs."""
    rng = np.random.default_rng(0)
    for dtype, shape in product([np.float32, np.float64], [(20_000, 3), (2000, 40)]):
        points = rng.normal(size=shape).astype(dtype)
        index, radius_sq = _compiled(points, Resources()), 0.02 if shape[1] == 3 else 40.0
        clusters = index.link(index.cores(None, radius_sq, 5, None), radius_sq)
        index.assign(clusters, radius_sq, True)
        index.assign(clusters, radius_sq, False)
        index.cores(index.k_center(100, -1.0).rows, radius_sq, 5, None)


def _tell_of_compile() -> None:
    """Once, and only to a person. Of two threads, one gets the notice."""
    with suppress(IndexError, AttributeError, ValueError):  # stderr may be None or closed
        if sys.stderr.isatty():
            print(_notices.pop(), file=sys.stderr, flush=True)


cache.on_compile.append(_tell_of_compile)


def _compiled(points: Any, resources: Resources) -> Index:
    try:
        from cpu_fallback.compiled.index import CompiledIndex
    except Exception as error:  # a private interface that has changed can raise anything
        raise CompileError(repr(error)) from error
    return CompiledIndex(points, resources.threads, resources.tick)
