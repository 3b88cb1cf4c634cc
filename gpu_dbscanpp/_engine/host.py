"""Choose the CPU backend, compiled or NumPy, and the index that suits the data."""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from types import ModuleType
from typing import TypeVar

import numpy as np
from scipy import sparse

from cpu_fallback.compiled import cache
from cpu_fallback.compiled.cache import CompileError
from cpu_fallback.vectorised.bit_matrix import BitMatrixIndex
from cpu_fallback.vectorised.cells import NumpyRows
from cpu_fallback.vectorised.pair_list import PairListIndex
from cpu_fallback.vectorised.pairwise import PairwiseSearcher
from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from cpu_fallback.vectorised.search import Searcher
from cpu_fallback.vectorised.tiles import TileSearcher
from cpu_fallback.vectorised.tree import TreeSearcher
from cpu_fallback.vectorised.window import WindowSearcher
from gpu_dbscanpp._algorithm.protocol import Index, Resources
from gpu_dbscanpp._algorithm.threads import Threads, blas_limit
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.protocol import CodedRows
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.metrics import Pairwise
from gpu_dbscanpp._inputs.rows import Matrix

T = TypeVar("T")

_compile_faults: list[str] = []
"""Once there is one, "auto" does not try the compiled backend again."""
_loaded: set[str] = set()
"""The kinds of points (float type, low- or high-dimensional) that have run on compiled kernels."""
_numpy_seconds: dict[str, float] = defaultdict(float)
"""For each kind of kernels, the estimated time of the jobs that "auto" has weighed so far."""
_notices = [
    "gpu-dbscanpp: compiling CPU kernels, for up to a minute. They are kept for later runs."
]
_hints = [
    "gpu-dbscanpp: using NumPy, since compiling the CPU kernels would take longer than this job. "
    "They are compiled once such jobs add up, or now by `gpu-dbscanpp doctor`."
]
_NO_NUMBA = (
    "backend='cpu' needs Numba, which is not installed (it has no wheel for Intel Macs). "
    "Install numba, or set backend='auto' or 'numpy'."
)
_BAD_NUMBA = (
    "The compiled backend does not work with the installed Numba ({!s:.200}). "
    "Install another version of Numba, or set backend='numpy'."
)

_COMPILE_SECONDS, _LOAD_SECONDS = 15.0, 1.0
_CELLS, _CELL_COMPILE_SECONDS = "cells", 8.0
_CELL_ROW_SECONDS, _CELL_VALUE_SECONDS = 5e-5, 2e-7
"""NumPy's time in a fit in cells: for each row, and for each of its values."""
_LOOP_COMPILE_SECONDS, _STEP_SECONDS = 1.0, 4e-6
"""For one plain loop: compiling it, and a step of it in Python."""
_SMALL_WORK = 8 * 10_000**2
"""Pairs times columns (at least 8) that NumPy finishes in well under a second."""
_TREE_COLUMNS, _TREE_ROWS = 8, 1500
"""NumPy searches a tree up to so many columns, and above so many rows."""


def is_small(shape: tuple[int, int], n_queries: int) -> bool:
    """Whether NumPy is done before another backend has started."""
    n, width = shape
    return bool(n * (n_queries or n) * max(width, 8) <= _SMALL_WORK and n_queries <= 100_000)


def run(
    data: Data, backend: str, resources: Resources, n_queries: int, work: Callable[[Index], T]
) -> T:
    """`work` on an index of `data`, in which `n_queries` other points will be looked up."""
    points = data.points(Threads(resources.threads))
    groups, window = data.neighbourhood.groups, data.neighbourhood.window
    # Finding the BLAS libraries takes some milliseconds, which only a large job on NumPy repays.
    blas = nullcontext() if is_small(points.shape, n_queries) else blas_limit(resources.threads)
    if data.metric.precomputed:
        return work(PrecomputedIndex(points, resources.batch_bytes, resources.tick, groups, window))
    if isinstance(data.metric, Pairwise):
        with blas:
            searcher = PairwiseSearcher(points, data.metric, groups, resources, n_queries)
            return work(_numpy_index(searcher, resources, window))

    # Kernels with times are compiled apart, which a small fit must not wait for.
    if window and backend == "auto" and is_small(points.shape, n_queries):
        backend = "numpy"
    if not sparse.issparse(points) and (
        backend == "cpu" or (backend == "auto" and _prefers_compiled(points, n_queries))
    ):
        with _unless_compiling_fails(backend):
            result = work(_compiled(points, resources, window))
            _loaded.add(_kind(points))
            return result
    with blas:
        return work(open_numpy(points, resources, window))


def run_coded(
    data: Data,
    backend: str,
    quantiser: Quantiser,
    resources: Resources,
    total_rows: int,
    work: Callable[[CodedRows], T],
) -> T:
    """`work` on the codes of `data`, which is one batch of `total_rows`."""
    if backend == "cpu" or (backend == "auto" and _prefers_compiled_cells(data, total_rows)):
        with _unless_compiling_fails(backend):
            return work(_import("cells.rows").CompiledRows(data, quantiser, resources))
    with blas_limit(resources.threads):
        return work(NumpyRows(data, quantiser, resources))


def compiled_or(
    loop: Callable[..., T], interpreted: Callable[..., T], backend: str, steps: int
) -> Callable[..., T]:
    """`loop` as a kernel, where its so many `steps` repay that; else `interpreted`."""

    def run(*arguments: object) -> T:
        wait = 0 if "numba" in sys.modules else _LOAD_SECONDS
        wait += 0 if cache.has_kernel(loop.__name__) else _LOOP_COMPILE_SECONDS
        if backend != "numpy" and steps * _STEP_SECONDS > wait and not _compile_faults:
            with _unless_compiling_fails("cpu" if backend == "cpu" else "auto"):
                return _import("jit").kernel_once(loop)(*arguments)
        return interpreted(*arguments)

    return run


@contextmanager
def _unless_compiling_fails(backend: str) -> Iterator[None]:
    """Under "auto", the code after the block then runs. Otherwise the error names the remedy."""
    try:
        yield
    except CompileError as error:
        absent = type(error.__cause__) is ModuleNotFoundError and not sys.modules.get("numba")
        fault = _NO_NUMBA if absent else _BAD_NUMBA.format(error)
        if backend != "auto":
            raise CompileError(fault) from error
        if not absent:  # where Numba cannot be installed, NumPy is no surprise
            warn(f"Using NumPy, which is slower. {fault}", RuntimeWarning)
        _compile_faults.append(fault)


def open_numpy(points: Matrix, resources: Resources, window: Window | None = None) -> Index:
    """A Euclidean index of the NumPy backend."""
    (n, width), dense = points.shape, not sparse.issparse(points)
    if dense and width <= _TREE_COLUMNS and n > _TREE_ROWS:
        return _numpy_index(TreeSearcher(points, resources), resources, window)
    searcher = TileSearcher(points, resources)
    if dense and not window and n <= _bit_matrix_rows(width) and n * n <= searcher.batch_bytes:
        return BitMatrixIndex(searcher, resources.tick)
    return _numpy_index(searcher, resources, window)


def _numpy_index(searcher: Searcher, resources: Resources, window: Window | None) -> Index:
    return PairListIndex(WindowSearcher(searcher, window) if window else searcher, resources.tick)


def _bit_matrix_rows(width: int) -> int:
    return _TREE_ROWS if width <= _TREE_COLUMNS else 2 * _TREE_ROWS


def _prefers_compiled(points: np.ndarray, n_queries: int) -> bool:
    """Whether this job, with the earlier ones that ran on NumPy, repays getting the kernels.

    The estimates are rough, and on the long side. No result depends on them.
    """
    (n, width), kind = points.shape, _kind(points)
    if _compile_faults:
        return False
    if is_small((n, width), n_queries):  # never worth a wait, and the smallest are faster on NumPy
        tiny = n * (n_queries or n) <= _bit_matrix_rows(width) ** 2
        return not tiny and kind in _loaded and cache.is_warm(points.dtype, width)
    if width <= cache.LOW_DIM_COLUMNS:
        seconds = (n + n_queries) * 4e-6 * 1.8**width
    else:
        seconds = n * (n_queries or n) * (1e-8 + 1e-10 * width)
    if not cache.is_warm(points.dtype, width):
        return _repays_compiling(kind, seconds, _COMPILE_SECONDS)
    _numpy_seconds[kind] += seconds
    return "numba" in sys.modules or _numpy_seconds[kind] >= _LOAD_SECONDS


def _prefers_compiled_cells(batch: Data, total_rows: int) -> bool:
    if _compile_faults:
        return False
    row_seconds = _CELL_ROW_SECONDS + _CELL_VALUE_SECONDS * batch.rows.shape[1]
    return (
        cache.has_kernel("CountInCells")
        or total_rows * row_seconds >= _CELL_COMPILE_SECONDS
        or _repays_compiling(_CELLS, batch.n * row_seconds, _CELL_COMPILE_SECONDS)
    )


def _repays_compiling(kind: str, seconds: float, compile_seconds: float) -> bool:
    """Whether a job of so many `seconds` on NumPy, with all earlier ones, outlasts a compile.

    Those of earlier processes count too, or a script that is run again and again would never
    compile. So at most about one compile's time is ever lost to NumPy.
    """
    _numpy_seconds[kind] = total = max(_numpy_seconds[kind], cache.seconds_without(kind)) + seconds
    if total >= compile_seconds:
        return True
    cache.record_seconds_without(kind, total)
    if seconds >= _LOAD_SECONDS and find_spec("numba"):
        _announce(_hints)
    return False


def _kind(points: np.ndarray) -> str:
    return cache.kind_of(points.dtype.name, points.shape[1] > cache.LOW_DIM_COLUMNS)


def warm_cache() -> None:
    """Compile, or load, what a fit of any kind of points needs."""
    rng = np.random.default_rng(0)
    for dtype, shape in product([np.float32, np.float64], [(20_000, 3), (2000, 40)]):
        points = rng.normal(size=shape).astype(dtype)
        index, radius_sq = _compiled(points, Resources()), 0.02 if shape[1] == 3 else 40.0
        clusters = index.link(index.cores(None, radius_sq, 5, None), radius_sq)
        index.assign(clusters, radius_sq, True)
        index.assign(clusters, radius_sq, False)
        index.forest(index.core_distances(5, None)).add_shortest_edges()
        index.cores(index.k_center(100, -1.0).rows, radius_sq, 5, None)


def _announce(pending: list[str]) -> None:
    """Print a notice once, and only on a terminal. `pop` is atomic, so threads are safe."""
    with suppress(IndexError, AttributeError, ValueError):  # stderr may be None or closed
        if sys.stderr.isatty():
            print(pending.pop(), file=sys.stderr, flush=True)


cache.on_compile.append(lambda: _announce(_notices))


def _compiled(points: np.ndarray, resources: Resources, window: Window | None = None) -> Index:
    return _import("index").CompiledIndex(points, resources.threads, resources.tick, window)


def _import(name: str) -> ModuleType:
    try:
        return import_module(f"cpu_fallback.compiled.{name}")
    except Exception as error:  # a private interface that has changed can raise anything
        raise CompileError(repr(error)) from error
