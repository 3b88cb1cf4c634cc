"""The three jobs, and the device's answers to each.

The library's own host code runs in full. After each kernel or primitive that steers it, a function
here writes, off the clock, what a GPU would have found.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np

from bench import data
from bench.host.device import make_cupy, meter, ndarray
from gpu_dbscanpp import DBSCAN, HDBSCAN
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs import device
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp.cuda import _runtime
from gpu_dbscanpp.cuda._cells import CudaPart, CudaRows
from gpu_dbscanpp.cuda._index import CudaIndex

Fit = Callable[[], Any]
_GROUP = 8
"""In the job with `recall`, runs of this many rows are neighbours, and share their last cell."""


class Answers(ExitStack):
    """While it is open, the library uses the stand-in for CuPy."""

    def __init__(self) -> None:
        super().__init__()
        self.cupy, self.kernels = make_cupy(), {}
        self.enter_context(patch.object(device, "_import_cupy", lambda: self.cupy))

        def launched(
            _: None, module: Any, kernel: str, items: int, *args: Any, **more: Any
        ) -> None:
            if items > 0 and kernel in self.kernels:
                self.kernels[kernel](*args)

        self.after(_runtime.Module, "launch", launched)

    def after(self, owner: type, name: str, answer: Callable[..., Any]) -> None:
        """Call `answer(result, *arguments)` after this method. It may return another result."""
        method = getattr(owner, name)

        def answered(*args: Any, **kwargs: Any) -> Any:
            result = method(*args, **kwargs)
            with meter.paused():
                other = answer(result, *args, **kwargs)
            return result if other is None else other

        self.enter_context(patch.object(owner, name, answered))


def dbscan(answers: Answers, n: int) -> Fit:
    """`DBSCAN`, 3 columns, from NumPy"""
    X = np.random.default_rng(0).random((n, 3), np.float32)
    is_core = X[:, 0] < 0.95  # in no order, as in real data
    cores = np.flatnonzero(is_core)

    def mark_rows(rows: ndarray, size: int, slots: None, masks: ndarray) -> None:
        masks.values.view(np.uint8)[: -(-n // 8)] = np.packbits(is_core, bitorder="little")

    answers.kernels = {
        "mark_totals": lambda *args: args[-1].fill(len(cores)),
        "subtract_masks": lambda *args: args[-1].fill(n - len(cores)),
        "collect_roots": lambda *args: args[-1].fill(min(1000, len(cores))),
        "mark_rows": mark_rows,
    }
    answers.after(CudaIndex, "cores", lambda found, *_: np.copyto(found.rows.values, cores))
    return lambda: DBSCAN(0.01, min_samples=10, backend="cuda").fit(X)


def hdbscan(answers: Answers, n: int) -> Fit:
    """`HDBSCAN(100, min_samples=5)`, 3 columns, from NumPy"""
    X = data.blobs(n, 3, 4).astype(np.float32)

    def on_cpu(index: Any) -> tuple[np.ndarray, list[int], tuple[np.ndarray, ...]]:
        forest = index.forest(cores := index.core_distances(Density(5)))
        sizes = np.cumsum(list(iter(forest.add_shortest_edges, 0))).tolist()
        return cores, sizes, forest.edges()

    cores, sizes, tree = Engine("cpu").run(Data(X), on_cpu, kernels="hierarchy")

    def add_edges(points: Any, components: Any, edges: Any) -> None:
        edges.size.fill(size := next(size for size in sizes if size > edges.size.values[0]))
        for out, values in zip((edges.first, edges.second, edges.lengths), tree, strict=True):
            out[:size] = values[:size]

    answers.kernels = {"add_edges": add_edges}
    answers.after(CudaIndex, "core_distances", lambda found, *_: np.copyto(found.values, cores))
    return lambda: HDBSCAN(100, min_samples=5, backend="cuda").fit(X)


def recall(answers: Answers, n: int) -> Fit:
    """`recall=0.99`, 768 columns, from CuPy"""
    X, rng = answers.cupy.empty((n, 768), np.float32), np.random.default_rng(0)
    X[: min(n, 1 << 19)] = rng.standard_normal((min(n, 1 << 19), 768), np.float32)
    bank, numbers = rng.integers(-60, 60, (1 << 12, 768), np.int8), np.arange(n)
    is_core, probes = numbers // _GROUP % 2 == 0, []

    def codes(found: ndarray, coded: CudaRows, rows: np.ndarray | slice) -> None:
        """The first bytes of a code are its row's number."""
        if not isinstance(rows, slice):
            found[:] = bank[rows % len(bank)]
        found.values.view(np.int32)[:, 0] = numbers[rows]

    def nearest(table: ndarray, coded: CudaRows, codes: Any, centres: Any, *_: Any) -> None:
        rows = getattr(codes, "values", codes).view(np.uint32)[:, :1]
        ranks = np.arange(table.shape[1], dtype=np.uint32)
        keys = np.where(ranks == _GROUP - 1, rows // _GROUP, rows) * np.uint32(2654435761) >> 8
        table[:] = (keys + ranks * 40503) % len(centres.codes)

    def near_pairs(_: Any, coded: CudaRows, queries: Data, targets: np.ndarray, *__: Any) -> Any:
        """No probe has enough neighbours to stop early, so the queries are all the probes."""
        i = np.arange(queries.n).repeat(_GROUP)
        j = probes[-1][i] // _GROUP * _GROUP + np.arange(len(i)) % _GROUP
        listed = targets[targets.searchsorted(j).clip(None, len(targets) - 1)] == j
        return i[listed], j[listed]

    def select(_: Data, whole: Data, rows: Any, *threads: Any) -> None:
        if whole.n == n and threads:
            probes.append(rows)

    def fill_lists(lists: Any, sizes: ndarray, values: Any, out: Any) -> None:
        sides = 1 if lists.sides is None else 2
        for side in range(sides if out is None else 0):
            sizes[side::2] = lists.n * lists.p // (sides * lists.size) + 1

    answers.kernels = {
        "fill_lists": fill_lists,
        "multiply_tiles": lambda queries, tree, sweep, *_: sweep.counts[1:2].fill(queries.size),
    }
    answers.after(Data, "select", select)
    answers.after(CudaRows, "codes", codes)
    answers.after(CudaRows, "nearest_centres", nearest)
    answers.after(CudaRows, "near_pairs", near_pairs)
    answers.after(CudaPart, "count", lambda totals, *_: np.copyto(totals, 2 + 3 * is_core))
    answers.after(CudaPart, "link", lambda roots, *_: np.copyto(roots, numbers // 64 * 64))
    return lambda: DBSCAN(0.2, metric="cosine", recall=0.99, backend="cuda").fit(X)


JOBS = {"recall": (recall, 10**7), "hdbscan": (hdbscan, 10**7), "dbscan": (dbscan, 10**8)}
