"""Which index serves some data on the CPU."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from scipy import sparse

from cpu_fallback.compiled.cache import CompileError
from cpu_fallback.vectorised.index import BATCH_BYTES, NumpyIndex, open_points
from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from cpu_fallback.vectorised.tables import MetricGeometry
from gpu_dbscanpp._algorithm.protocol import Index, Resources
from gpu_dbscanpp._inputs.metrics import Metric, Precomputed, Tabled

T = TypeVar("T")

_compile_faults: list[str] = []
"""Once there is one, "auto" does not wait for the compiler again."""

_SMALL_WORK = 8 * 10_000**2
"""Pairs times columns (at least 8) that NumPy finishes in well under a second."""


def is_small(shape: tuple[int, int], n_queries: int) -> bool:
    """Whether NumPy is done before another backend has started."""
    n, width = shape
    return bool(n * (n_queries or n) * max(width, 8) <= _SMALL_WORK and n_queries <= 100_000)


def run(
    points: Any,
    metric: Metric,
    backend: str,
    resources: Resources,
    n_queries: int,
    work: Callable[[Index], T],
) -> T:
    """`work` on `open_index`. If Numba fails, "auto" starts it again on NumPy."""
    try:
        return work(open_index(points, metric, backend, resources, n_queries))
    except CompileError as error:
        fault = (
            f"The compiled backend does not work with the installed Numba ({error!s:.200}). "
            "Install another version of Numba, or set backend='numpy'."
        )
        if backend != "auto":
            raise CompileError(fault) from error
        warnings.warn(f"Using NumPy, which is slower. {fault}", RuntimeWarning, stacklevel=5)
        _compile_faults.append(fault)
    return work(open_index(points, metric, "numpy", resources, n_queries))


def open_index(
    points: Any, metric: Metric, backend: str, resources: Resources, n_queries: int
) -> Index:
    """An index of host `points`, in which `n_queries` other points will be looked up."""
    batch_bytes, tick = resources.batch_bytes, resources.tick
    if isinstance(metric, Precomputed):
        return PrecomputedIndex(points, batch_bytes, tick)
    if isinstance(metric, Tabled):
        return NumpyIndex(MetricGeometry(points, batch_bytes or BATCH_BYTES, metric), tick)
    shuns_compiler = backend == "auto" and (is_small(points.shape, n_queries) or _compile_faults)
    if sparse.issparse(points) or backend == "numpy" or shuns_compiler:
        return open_points(points, batch_bytes, tick)
    try:
        from cpu_fallback.compiled.index import CompiledIndex
    except Exception as error:  # a private interface that has changed can raise anything
        raise CompileError(repr(error)) from error
    return CompiledIndex(points, resources.threads, tick)
