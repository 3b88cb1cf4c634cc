"""Compute a Dask collection once, validate it, and keep its chunks on the workers."""

import uuid
from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from distributed import Future
from scipy import sparse

from gpu_dbscanpp._algorithm.errors import RowError
from gpu_dbscanpp._algorithm.protocol import Tick, silent
from gpu_dbscanpp._inputs import conflicts
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp._inputs.rows import own_type
from gpu_dbscanpp.distributed._dispatch import Dispatcher

_NO_ROWS = np.empty(0, np.int64)


class Chunk(NamedTuple):
    start: int
    size: int
    rows: Future
    """In the caller's coordinates."""
    points: Future
    """As the backends search them: unit vectors under cosine, for example."""
    groups: Future | None = None
    """The number of each row's group."""


@dataclass(frozen=True)
class Chunks:
    nonempty: list[Chunk]
    sizes: tuple[int, ...]
    """Of every chunk of the collection, empty or not."""
    empty_rows: np.ndarray
    empty_points: np.ndarray
    """Empty arrays with the width and the type of the whole."""

    @property
    def n(self) -> int:
        return sum(self.sizes)

    def to_dask(
        self, blocks: Sequence, empty: np.ndarray = _NO_ROWS, sizes: Sequence[int] = ()
    ) -> da.Array:
        """An array like `empty`, chunked as X is, from a future or a task for each nonempty chunk.

        `sizes` are their lengths, if not those of the chunks.
        """
        filled = zip(blocks, sizes or filter(None, self.sizes), strict=True)
        return from_blocks([next(filled) if size else (empty, 0) for size in self.sizes], empty)

    def blocks_of(self, array: da.Array) -> list[Future]:
        """The futures that `to_dask` made a 1-D `array` from."""
        return [array.dask[array.name, at] for at, size in enumerate(self.sizes) if size]


class _Summary(NamedTuple):
    """What the client needs of a block. It also stands in for a block that fails its check."""

    size: int
    empty: np.ndarray
    error: ValueError | None = None
    """The row of a `RowError` counts within the block, whose place in X no task knows."""


def is_collection(X: object) -> bool:
    return hasattr(X, "to_delayed") and hasattr(X, "ndim")


def to_numpy(array: da.Array) -> np.ndarray:
    """`array` on the client, a chunk at a time, so that no worker loads all its chunks at once."""
    return np.concatenate([block.compute() for block in array.to_delayed().flat])


def specialised(
    dispatcher: Dispatcher, chunks: Chunks, metric: Metric, fitted: np.ndarray | None = None
) -> Metric:
    """`Metric.specialise` for all the rows: Hamming distance is Euclidean only if all are bits."""
    if metric.euclidean:
        return metric
    shared = None if fitted is None else dispatcher.share(fitted)
    calls = [(metric, chunk.rows, shared) for chunk in chunks.nonempty]
    forms = dispatcher.gather(dispatcher.map(_euclidean_form, calls))
    return forms[0] if all(forms) else metric


def embedded(
    dispatcher: Dispatcher, chunks: Chunks, near: Neighbourhood, query: bool = False
) -> Chunks:
    """The chunks from `load`, with their points. A `query` is as for `Metric.embed`."""
    if not (near.metric.embeds or near.box or near.group_step):
        return chunks
    calls = [(near, chunk.rows, chunk.groups, chunk.start, query) for chunk in chunks.nonempty]
    pairs = zip(chunks.nonempty, dispatcher.map(_embed_rows, calls), strict=True)
    nonempty = [chunk._replace(points=points) for chunk, points in pairs]
    return replace(chunks, nonempty=nonempty, empty_points=like_points(chunks, near))


def like_points(chunks: Chunks, near: Neighbourhood) -> np.ndarray:
    """An empty array with the width and the type of the points."""
    row = np.zeros((1, chunks.empty_rows.shape[1]), chunks.empty_rows.dtype)
    return _embed_rows(near, row, np.zeros(1, np.int64), 0, False)[:0]


def load(dispatcher: Dispatcher, X: Any, metric: Metric, tick: Tick) -> Chunks:
    """Compute `X` once and check it. The rows stand in for their points."""
    if not is_collection(X):
        raise TypeError(
            f"X is a {type(X).__name__}, not a Dask array or data frame. Read it with Dask or, if "
            "one machine holds it, use the estimator of the same name in gpu_dbscanpp."
        )
    if X.ndim != 2:
        raise ValueError(
            f"X must be 2-D, one row for each point, but it is {X.ndim}-D. For one value a point, "
            "pass X[:, None] or X.to_frame()."
        )
    blocks = dispatcher.compute(_check_rows, delayed_blocks(X), metric, _names(X))
    summaries = summarise(dispatcher, blocks, tick)
    sizes = tuple(summary.size for summary in summaries)
    empties = [summary.empty for summary in summaries if summary.size]
    if not empties:
        raise ValueError("X has 0 sample(s): every chunk is empty. Pass at least one row.")
    if len(widths := sorted({empty.shape[1] for empty in empties})) > 1:
        raise ValueError(
            f"Some chunks of X have {widths[0]} columns and some {widths[-1]}. Give each the same."
        )

    empty_rows = np.concatenate(empties)
    starts = np.cumsum([0, *filter(None, sizes)])[:-1].tolist()
    rows = [block for block, size in zip(blocks, sizes, strict=True) if size]
    if any(empty.dtype != empty_rows.dtype for empty in empties):
        rows = dispatcher.map(np.asarray, [(block, empty_rows.dtype) for block in rows])
    nonempty = list(map(Chunk, starts, filter(None, sizes), rows, rows))
    return Chunks(nonempty, sizes, empty_rows, empty_rows)


def given_type(dispatcher: Dispatcher, X: Any, chunks: Chunks) -> np.dtype:
    """The type of the caller's values, before they were made float32 or float64."""
    declared, stored = own_type(X._meta if hasattr(X, "columns") else X), chunks.empty_rows.dtype
    if declared.kind not in "biu" and declared != np.float16:
        return stored
    # Dask does not check that chunks are what their collection says.
    exact = dispatcher.map(_is_exact_as, [(chunk.rows, declared) for chunk in chunks.nonempty])
    return declared if all(dispatcher.gather(exact)) else stored


def fetch_rows(
    dispatcher: Dispatcher,
    chunks: Chunks,
    rows: np.ndarray,
    columns: np.ndarray | slice = slice(None),
    original: bool = False,
) -> np.ndarray:
    """The points of the ascending `rows` on the client, or the `original` rows themselves."""
    calls = [
        (chunk.rows if original else chunk.points, dispatcher.share(some - chunk.start), columns)
        for chunk in chunks.nonempty
        if len(some := rows[in_chunk(rows, chunk.start, chunk.size)])
    ]
    empty = (chunks.empty_rows if original else chunks.empty_points)[:, columns]
    return np.concatenate([empty, *dispatcher.gather(dispatcher.map(_take_rows, calls))])


def in_chunk(indices: np.ndarray, start: int, size: int) -> slice:
    """Which of the ascending row `indices` are in a chunk."""
    return slice(*np.searchsorted(indices, [start, start + size]))


def from_blocks(blocks: Sequence[tuple[object, int]], empty: np.ndarray) -> da.Array:
    """An array like `empty`, from the (future or task, length) of each chunk."""
    name, rest = f"blocks-{uuid.uuid4().hex}", empty.shape[1:]
    graph = {(name, at, *(0 for _ in rest)): block for at, (block, _) in enumerate(blocks)}
    return da.Array(graph, name, (tuple(size for _, size in blocks), *zip(rest)), meta=empty)


def delayed_blocks(collection: Any) -> list[Delayed]:
    """One delayed block for each chunk of rows."""
    if isinstance(collection, da.Array):
        if collection.ndim == 1:
            return list(collection.to_delayed())
        if collection.numblocks[1] > 1:
            collection = collection.rechunk({1: -1})
        return list(collection.to_delayed()[:, 0])
    blocks = collection.to_delayed()
    if len(blocks) != collection.npartitions:  # the optimiser has merged or split them
        blocks = collection.to_delayed(optimize_graph=False)
    return blocks


def summarise(dispatcher: Dispatcher, blocks: list[Future], tick: Tick = silent) -> list[_Summary]:
    """Raises the error of the first block that has one, with its row counted in all of X."""
    futures = dispatcher.map(_summary, zip(blocks), priority=1)
    dispatcher.wait(futures, tick)
    summaries, start = dispatcher.gather(futures), 0
    for size, _, error in summaries:
        if error is not None:
            raise error.after(start) if isinstance(error, RowError) else error
        start += size
    return summaries


def _names(frame: object) -> str | None:
    """A frame's column names, as text: Dask would read a list of them as part of the graph."""
    return repr(frame.columns.tolist()) if hasattr(frame, "columns") else None


def _check_rows(metric: Metric, names: str | None, block: Sized) -> np.ndarray | _Summary:
    # Reordering would not do: Dask gives the later blocks of a long CSV the first file's header.
    if names is not None and len(block) and _names(block) != names:
        message = (
            f"The partition of X that starts at row {{row}} has the columns {_names(block)}, but X "
            f"has {names}. Give each the same columns in the same order: read files whose headers "
            "differ one by one, and join them with dd.concat."
        )
        return _Summary(len(block), np.empty(0), RowError(message, 0))
    conflicts.refuse(sparse=sparse.issparse(block), dask=True)
    return checked(metric.check, block)


def checked(check: Callable[[Sized], np.ndarray], block: Sized) -> np.ndarray | _Summary:
    try:
        return check(block) if len(block) else np.empty(0)
    except ValueError as error:
        # A copy has no traceback, which would keep the block alive.
        copy = (
            error.after(0) if isinstance(error, RowError) else ValueError(str(error) or repr(error))
        )
        return _Summary(len(block), np.empty(0), copy)


def _summary(block: np.ndarray | _Summary) -> _Summary:
    return block if isinstance(block, _Summary) else _Summary(len(block), block[:0].copy())


def _euclidean_form(metric: Metric, rows: np.ndarray, fitted: np.ndarray | None) -> Metric | None:
    return form if (form := metric.specialise(rows, rows, fitted)).euclidean else None


def _embed_rows(
    near: Neighbourhood, rows: np.ndarray, groups: np.ndarray | None, start: int, query: bool
) -> np.ndarray:
    return replace(near, groups=groups).points(rows, start, query)


def _is_exact_as(rows: np.ndarray, dtype: np.dtype) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array_equal(rows.astype(dtype), rows)


def _take_rows(block: np.ndarray, rows: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
    return np.ascontiguousarray(block[rows][:, columns])
