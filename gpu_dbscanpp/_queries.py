"""Look up new rows among those that a fitted model has kept."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from cpu_fallback.compiled.cache import CompileError
from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from gpu_dbscanpp._algorithm.protocol import Array, Index, Labeller, silent
from gpu_dbscanpp._algorithm.threads import blas_limit
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import device_number, is_out_of_memory, to_host
from gpu_dbscanpp._inputs.rows import Matrix
from gpu_dbscanpp.cuda import _memory, _runtime
from gpu_dbscanpp.cuda._index import needed_bytes
from gpu_dbscanpp.cuda._points import points_of

T = TypeVar("T")

_EXPECTED_QUERIES = 4096
"""The fewest that a backend is chosen for, if its index will be kept."""


class _Open:
    """An index, and the queries that it can serve."""

    def __init__(self, index: Index, numbers: Array, form: object, most_queries: int) -> None:
        self.index, self._numbers, self._form, self._most = index, numbers, form, most_queries
        self._device = device_number() if index.name == "cuda" else None
        # Only the compiled index stays as it is during a search.
        self.lock = nullcontext() if index.name == "cpu" else threading.Lock()

    @cached_property
    def labeller(self) -> Labeller:
        return self.index.labeller(self._numbers)

    def suits(self, form: object, n_queries: int) -> bool:
        """On the host, a far larger batch than any before may repay a quicker backend."""
        if self._device is None:
            return form == self._form and n_queries <= self._most
        return form == self._form and self._device == device_number()


class Targets:
    """Some `rows` of a model, their `values` and perhaps their cluster `numbers`.

    The first search opens an index of them, and later ones use it again, from any thread.
    """

    def __init__(
        self,
        engine: Engine,
        rows: Array,
        values: Matrix,
        numbers: Array = None,
        expected_queries: int = _EXPECTED_QUERIES,
    ) -> None:
        self.rows, self.values, self.numbers = rows, values, numbers
        self._engine, self.threads = engine.for_queries(), engine.threads()
        self._opening = threading.Lock()
        self._open = _memory.Evictable[_Open]()
        self._expected = expected_queries

    def nearest(self, queries: Data, radius_sq: float) -> tuple[Array, Array]:
        """As `Index.nearest`: a position among `rows` for each query, and what was measured."""
        if len(self.rows) == 0:
            return np.full(queries.n, -1), np.full(queries.n, np.inf)
        if queries.metric.precomputed:
            matrix = PrecomputedIndex(queries.rows, None, silent)
            return matrix.nearest_columns(to_host(self.rows), radius_sq)
        return self._search(queries, lambda opened, points: opened.index.nearest(points, radius_sq))

    def lowest(self, queries: Data, radius_sq: float) -> Array:
        """For each query, the lowest of the `numbers` within the radius, or -1."""
        if len(self.rows) == 0:
            return np.full(queries.n, -1)
        if queries.metric.precomputed:
            matrix = PrecomputedIndex(queries.rows, None, silent)
            return matrix.lowest_of_columns(self.rows, self.numbers, radius_sq)
        return self._search(queries, lambda opened, points: opened.labeller(points, radius_sq))

    def _search(self, queries: Data, search: Callable[[_Open, Array], T]) -> T:
        near, threads = queries.neighbourhood, self.threads
        form = type(near.metric), sparse.issparse(queries.rows)  # `specialise` looks at queries
        if is_mixed := sparse.issparse(self.values) != sparse.issparse(queries.rows):
            queries = Data(sparse.csr_array(queries.points(threads)), near.of_points())

        def search_in(opened: _Open) -> T:
            if opened.index.name != "cuda":
                return search(opened, queries.points(threads))
            points = queries.points(threads) if near.box else points_of(queries, threads)
            found = search(opened, points)
            _runtime.wait()  # the next search may come on another stream
            return found

        def open_and_search(index: Index) -> T:
            found = search_in(opened := _Open(index, self.numbers, form, 2 * n_queries))
            size = needed_bytes(index.n, self.values.shape[1], self.values.dtype.itemsize)
            self._open.keep(opened, device_bytes=size if index.name == "cuda" else 0)
            return found

        with self._opening:
            if (opened := self._open.value) is None or not opened.suits(form, queries.n):
                opened = self._open.value = None  # before its successor takes memory
                targets, n_queries = Data(self.values, near), max(queries.n, self._expected)
                if is_mixed:
                    targets = Data(sparse.csr_array(targets.points(threads)), near.of_points())
                return self._engine.run(targets, open_and_search, n_queries=n_queries)
        try:
            uses_blas = opened.index.name == "numpy"
            with opened.lock, blas_limit(threads.threads) if uses_blas else nullcontext():
                return search_in(opened)
        except (MemoryError, RuntimeError) as error:
            if not (is_out_of_memory(error) or isinstance(error, CompileError)):
                raise
        opened = self._open.value = None
        return self._search(queries, search)  # the engine falls back, or explains


def nearest_cores(
    engine: Engine, rows: Array, components: Matrix, queries: Data, radius_sq: float
) -> tuple[Array, Array]:
    """`Targets.nearest`, where no other search will follow."""
    return Targets(engine, rows, components, expected_queries=0).nearest(queries, radius_sq)
