"""A Dask collection as checked chunks of points, held by the workers."""

import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from distributed import Future
from scipy import sparse

from gpu_dbscanpp._algorithm.protocol import Tick, silent
from gpu_dbscanpp._algorithm.weights import Density, WeightScale, as_weights, density
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp._inputs.rows import own_type
from gpu_dbscanpp.distributed._dispatch import Dispatcher


class Chunk(NamedTuple):
    start: int
    size: int
    rows: Future
    """In the caller's coordinates."""
    points: Future


@dataclass(frozen=True)
class Chunks:
    held: list[Chunk]
    """Those that have rows, in order."""
    sizes: tuple[int, ...]
    """Of every chunk of the collection."""
    no_rows: np.ndarray
    no_points: np.ndarray
    """Empty arrays with the width and the type of the whole."""

    @property
    def n(self) -> int:
        return sum(self.sizes)

    def column(
        self, parts: Sequence[Any], empty: np.ndarray, sizes: Sequence[int] | None = None
    ) -> da.Array:
        """An array like `empty`, chunked as X is, from a future or a task for each held chunk.

        `sizes` are their lengths, if not those of the chunks.
        """
        name, rest = f"column-{uuid.uuid4().hex}", empty.shape[1:]
        filled = zip(parts, sizes or filter(None, self.sizes), strict=True)
        blocks, lengths = zip(
            *(next(filled) if size else (empty, 0) for size in self.sizes), strict=True
        )
        graph = {(name, at, *(0 for _ in rest)): block for at, block in enumerate(blocks)}
        return da.Array(graph, name, (lengths, *zip(rest)), meta=empty)


class Weights(NamedTuple):
    parts: list[Future]
    """The int64 weights of each held chunk."""
    signed: bool
    """Whether any is negative."""


class _Refusal(NamedTuple):
    """A block that failed its check, when the number of its first row was not yet known."""

    size: int
    reason: str


class _Outline(NamedTuple):
    size: int
    reason: str | None
    empty: Any


def is_collection(X: Any) -> bool:
    return hasattr(X, "to_delayed") and hasattr(X, "ndim")


def gathered(column: da.Array) -> np.ndarray:
    """`column` on the client, chunk by chunk: else each worker would load all of its at once."""
    return np.concatenate([block.compute() for block in column.to_delayed().flat])


def load(dispatcher: Dispatcher, X: Any, metric: Metric, tick: Tick, query: bool = False) -> Chunks:
    """Compute `X` once, check it and embed it. A `query` is as for `Metric.embed`."""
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
    names = _names(X)
    blocks = dispatcher.compute(_check_rows, _blocks(X), metric, names)
    outlines = _outlines(dispatcher, blocks, tick)
    sizes = tuple(outline.size for outline in outlines)
    empties = [outline.empty for outline in outlines if outline.size]
    if not empties:
        raise ValueError("X has 0 sample(s): every chunk is empty. Pass at least one row.")
    if len(widths := sorted({empty.shape[1] for empty in empties})) > 1:
        raise ValueError(
            f"Some chunks of X have {widths[0]} columns and some {widths[-1]}. Give each the same."
        )

    no_rows = np.concatenate(empties)
    starts = [
        int(start) for start, size in zip(np.cumsum(sizes) - sizes, sizes, strict=True) if size
    ]
    rows = points = [block for block, size in zip(blocks, sizes, strict=True) if size]
    if any(empty.dtype != no_rows.dtype for empty in empties):
        rows = points = dispatcher.map(np.asarray, [(block, no_rows.dtype) for block in rows])
    if metric.embeds:
        calls = [(metric, block, start, query) for block, start in zip(rows, starts, strict=True)]
        points = dispatcher.map(_embed_rows, calls)
    held = list(map(Chunk, starts, filter(None, sizes), rows, points))
    return Chunks(held, sizes, no_rows, metric.embed(no_rows))


def given_type(dispatcher: Dispatcher, X: Any, chunks: Chunks) -> np.dtype:
    """The type of the caller's values, before they were made float32 or float64."""
    declared, held = own_type(X._meta if hasattr(X, "columns") else X), chunks.no_rows.dtype
    if declared.kind not in "biu" and declared != np.float16:
        return held
    # Dask does not check that chunks are what their collection says.
    verdicts = dispatcher.map(_is_held_by, [(chunk.rows, declared) for chunk in chunks.held])
    return declared if all(dispatcher.gather(verdicts)) else held


def collect(
    dispatcher: Dispatcher,
    chunks: Chunks,
    rows: np.ndarray,
    columns: Any = slice(None),
    original: bool = False,
) -> np.ndarray:
    """The points of the ascending `rows` on the client, or the `original` rows themselves."""
    calls = [
        (chunk.rows if original else chunk.points, dispatcher.share(some - chunk.start), columns)
        for chunk in chunks.held
        if len(some := rows[span(rows, chunk.start, chunk.size)])
    ]
    empty = (chunks.no_rows if original else chunks.no_points)[:, columns]
    return np.concatenate([empty, *dispatcher.gather(dispatcher.map(_take_rows, calls))])


def span(numbers: np.ndarray, start: int, size: int) -> slice:
    """Where in the ascending `numbers` the rows of a chunk are."""
    return slice(*np.searchsorted(numbers, [start, start + size]))


def load_density(
    dispatcher: Dispatcher, sample_weight: Any, chunks: Chunks, min_samples: int
) -> Density:
    """The core condition, with `Weights`."""
    n, sizes = chunks.n, [chunk.size for chunk in chunks.held]
    if sample_weight is None:
        return density(None, n, min_samples)
    if is_collection(sample_weight):
        parts = _align(dispatcher, sample_weight, chunks)
    elif np.ndim(sample_weight := to_host(sample_weight)) == 0:
        weight = as_weights(sample_weight, 1)[0]
        parts = dispatcher.map(np.full, [(size, weight) for size in sizes])
    else:
        pieces = np.split(as_weights(sample_weight, n), np.cumsum(sizes)[:-1])
        parts = [dispatcher.share(piece) for piece in pieces]
    ends = np.array(dispatcher.gather(dispatcher.map(_extremes, zip(parts))))
    scale = WeightScale.fitting(float(ends.min()), float(ends.max()), n, min_samples)
    scaled = dispatcher.map(WeightScale.apply, [(scale, part) for part in parts])
    return Density(scale.min_weight, Weights(scaled, bool(ends.min() < 0)))


def _align(dispatcher: Dispatcher, sample_weight: Any, chunks: Chunks) -> list[Future]:
    """Checked weights, cut where the chunks of X are."""
    if sample_weight.ndim != 1:
        raise ValueError(f"sample_weight is {sample_weight.ndim}-D. Pass one weight a row.")
    blocks = dispatcher.compute(_check_weights, _blocks(sample_weight))
    edges = np.cumsum([0, *(outline.size for outline in _outlines(dispatcher, blocks))]).tolist()
    if edges[-1] != chunks.n:
        raise ValueError(
            f"sample_weight has {edges[-1]} values, but X has {chunks.n} rows. Pass one weight a "
            "row."
        )
    calls = []
    for start, size, *_ in chunks.held:
        first, last = np.searchsorted(edges, [start, start + size - 1], "right") - 1
        calls.append((blocks[first : last + 1], start - edges[first], size))
    return dispatcher.map(_cut, calls)


def _blocks(collection: Any) -> list[Any]:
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


def _outlines(dispatcher: Dispatcher, blocks: list[Future], tick: Tick = silent) -> list[_Outline]:
    """What the client must know of each block. Raises the first refusal, with its row in X."""
    found = dispatcher.map(_outline, zip(blocks), priority=1)
    dispatcher.finish(found, tick)
    outlines = dispatcher.gather(found)
    start = 0
    for size, reason, _ in outlines:
        if reason is not None:
            if row := re.search(r"(?<=\b(?:at|in) row )\d+", reason):
                reason = f"{reason[: row.start()]}{start + int(row[0])}{reason[row.end() :]}"
            raise ValueError(reason)
        start += size
    return outlines


def _names(frame: Any) -> str | None:
    """A frame's column names, as text: Dask would read a list of them as part of the graph."""
    return repr(frame.columns.tolist()) if hasattr(frame, "columns") else None


def _check_rows(metric: Metric, names: str | None, block: Any) -> np.ndarray | _Refusal:
    # Reordering would not do: Dask gives the later blocks of a long CSV the first file's header.
    if names is not None and len(block) and _names(block) != names:
        return _Refusal(
            len(block),
            f"The partition of X that starts at row 0 has the columns {_names(block)}, but X has "
            f"{names}. Give each the same columns in the same order: read files whose headers "
            "differ one by one, and join them with dd.concat.",
        )
    if sparse.issparse(block):
        raise ValueError(
            "The chunks of X are sparse matrices, which work on one machine only. Make "
            "them dense: X.map_blocks(lambda block: block.toarray())."
        )
    return _checked(metric.check, block)


def _check_weights(block: Any) -> np.ndarray | _Refusal:
    if hasattr(block, "to_numpy"):  # cuDF refuses an implicit copy
        block = block.to_numpy()
    return _checked(lambda values: as_weights(to_host(values), len(values)), block)


def _checked(check: Callable[[Any], np.ndarray], block: Any) -> np.ndarray | _Refusal:
    try:
        return check(block) if len(block) else np.empty(0)
    except ValueError as error:
        return _Refusal(len(block), str(error))


def _outline(block: np.ndarray | _Refusal) -> _Outline:
    if isinstance(block, _Refusal):
        return _Outline(*block, None)
    return _Outline(len(block), None, block[:0].copy())


def _embed_rows(metric: Metric, rows: np.ndarray, start: int, query: bool) -> np.ndarray:
    return metric.embed(rows, start, query=query)


def _is_held_by(rows: np.ndarray, dtype: np.dtype) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array_equal(rows.astype(dtype), rows)


def _take_rows(block: np.ndarray, rows: np.ndarray, columns: Any) -> np.ndarray:
    return np.ascontiguousarray(block[rows][:, columns])


def _cut(blocks: list[np.ndarray], start: int, size: int) -> np.ndarray:
    pieces = []
    for block in blocks:
        pieces.append(block[start : start + size])
        start, size = 0, size - len(pieces[-1])
    return np.concatenate(pieces)


def _extremes(weights: np.ndarray) -> tuple[float, float]:
    return float(weights.min()), float(weights.max())
