"""Exact DBSCAN on chunks: rows go to their parts, the parts meet, and labels come back."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import dask.array as da
import numpy as np
from distributed import Future

from gpu_dbscanpp._algorithm.pipeline import Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import silent
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._parts import steps
from gpu_dbscanpp._parts.cuts import MOST_PAIRS, Cuts
from gpu_dbscanpp._parts.layout import lay_out
from gpu_dbscanpp._parts.meetings import Meetings
from gpu_dbscanpp._parts.pieces import Piece, joined
from gpu_dbscanpp._parts.searches import Rules
from gpu_dbscanpp._parts.steps import Labelled
from gpu_dbscanpp.distributed._chunks import Chunks, collect
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._job import Job, first_backend
from gpu_dbscanpp.distributed._room import Room
from gpu_dbscanpp.distributed._shuffle import shuffle

_SMALLEST_PART = 1000
"""Rows. No smaller parts are made just to give every thread one."""


class Found(NamedTuple):
    labels: da.Array
    cores: da.Array
    components: da.Array
    size: int
    backend: str


def cluster(
    dispatcher: Dispatcher,
    job: Job,
    chunks: Chunks,
    plan: Plan,
    density: Density,
    room: Room,
    dtype: np.dtype,
) -> Found:
    """`room` is for one meeting, and `dtype` is that of the components."""
    n, held, weights = chunks.n, chunks.held, density.weights
    workers = dispatcher.workers().values()
    threads = min(sum(worker["nthreads"] for worker in workers), math.ceil(n / _SMALLEST_PART))
    take = partial(collect, dispatcher, chunks)
    if (layout := lay_out(n, room.rows, plan.radius_sq, take, threads)) is None:
        raise ValueError(
            f"X makes so many parts on workers with {room.memory / 1e6:,.0f} MB that over "
            f"{MOST_PAIRS:,} pairs of them are within eps. Lower eps, reduce the columns, use "
            "fewer threads with more memory each, or sample with DBSCANPP."
        )

    count = len(layout.cuts)
    step, shared = math.ceil(n / count), dispatcher.submit(_same, layout.cuts)
    calls: list[tuple] = [
        (shared, chunk.start, chunk.points, weights and weights.parts[at], first, first + step)
        for at, chunk in enumerate(held)
        for first in range(0, chunk.size, step)
    ]
    parts = dict(enumerate(shuffle(dispatcher, _to_parts, calls, _part, count)))

    def check_joins(joins: int) -> None:
        if joins > room.rows:
            raise ValueError(
                f"Over {room.rows:,} clusters reach from one part of X into another, too many for "
                f"workers with {room.memory / 1e6:,.0f} MB. Raise min_samples, or use fewer "
                "threads with more memory each."
            )

    job = replace(job, chunk_rows=step, tasks_per_worker=math.ceil(count / len(workers)))
    signed = bool(weights and weights.signed)
    rules = Rules(job.run, plan.radius_sq, density.min_weight, signed, plan.lowest)
    outcome = Meetings(dispatcher, rules, layout, check_joins).run(parts, Progress())

    edges = dispatcher.share(np.array([*(chunk.start for chunk in held), n]))
    calls = [(labelled, edges) for labelled in outcome.labelled]
    backend = first_backend(outcome.backends)
    back = shuffle(dispatcher, _to_chunks, calls, _chunk, len(held))
    del outcome, calls
    return Found(*_results(dispatcher, chunks, back, room, dtype), backend)


def _results(
    dispatcher: Dispatcher, chunks: Chunks, back: list[Future], room: Room, dtype: np.dtype
) -> tuple[da.Array, da.Array, da.Array, int]:
    """A cluster's number is the rank of its leader, which is looked up in a book of leaders.

    There is one book, unless the clusters are so many that no task could hold them all.
    """
    starts = [chunk.start for chunk in chunks.held]
    books = dispatcher.map(_book, zip(back, starts, strict=True), priority=1)
    cores = dispatcher.map(_cores, zip(back, starts, strict=True), priority=1)
    numbers = dispatcher.map(getattr, [(part, "leaders") for part in back], priority=1)
    sizes = dispatcher.gather(dispatcher.map(len, zip(books + cores), priority=2))

    before = np.cumsum([0, *sizes[: len(starts)]])
    firsts = np.unique(before[:-1] // room.rows, return_index=True)[1].tolist()
    for first, last in pairwise([*firsts, len(starts)]):
        book = dispatcher.submit(np.concatenate, books[first:last])
        numbers = dispatcher.map(steps.renumber, [(part, book, before[first]) for part in numbers])
    labels = dispatcher.map(_labels, zip(back, numbers, strict=True))
    dispatcher.finish(labels, silent)
    # Tasks, not results: few callers read what would be a second copy of most of X.
    pairs = zip(chunks.held, cores, strict=True)
    components = [(_components, chunk.rows, rows, chunk.start, dtype) for chunk, rows in pairs]
    counts = sizes[len(starts) :]
    return (
        chunks.column(labels, np.empty(0, np.int64)),
        chunks.column(cores, np.empty(0, np.int64), counts),
        chunks.column(components, chunks.no_rows.astype(dtype), counts),
        int(before[-1]),
    )


def _same(value: Cuts) -> Cuts:
    return value


def _to_parts(
    cuts: Cuts, start: int, points: np.ndarray, weights: np.ndarray | None, first: int, last: int
) -> Iterator[tuple[int, Piece]]:
    start, points = start + first, points[first:last]
    order, spans = cuts.route(points, start)
    points, weights = (
        points.take(order, axis=0),
        None if weights is None else weights[first:last][order],
    )
    order += start
    for part, span in spans.items():
        yield part, Piece(order[span], points[span], None if weights is None else weights[span])


def _part(pieces: list[Piece]) -> Piece:
    return joined(pieces or [Piece(np.empty(0, np.int64), np.empty((0, 0)))])


def _to_chunks(labelled: Labelled, edges: np.ndarray) -> Iterator[tuple[int, Labelled]]:
    """Each piece numbers its rows from the start of its chunk."""
    ends = np.searchsorted(labelled.numbers, edges)
    for chunk in np.flatnonzero(np.diff(ends)).tolist():
        numbers, core, labels = (array[ends[chunk] : ends[chunk + 1]] for array in labelled[:3])
        leaders = labelled.leaders
        if len(leaders) > len(labels):
            leaders, labels = leaders[labels], np.arange(len(labels), dtype=labels.dtype)
        rows = np.empty(len(numbers), np.min_scalar_type(edges[chunk + 1] - edges[chunk]))
        np.subtract(numbers, edges[chunk], out=rows, casting="unsafe")
        yield chunk, Labelled(rows, core, labels, leaders)


class _Back(NamedTuple):
    """A chunk's rows, as `Labelled` has them."""

    core: np.ndarray
    labels: np.ndarray
    leaders: np.ndarray


def _chunk(pieces: list[Labelled]) -> _Back:
    size, before = sum(len(piece.numbers) for piece in pieces), 0
    leaders = np.concatenate([piece.leaders for piece in pieces])
    back = _Back(np.empty(size, bool), np.empty(size, np.min_scalar_type(len(leaders))), leaders)
    for rows, core, labels, leaders in pieces:
        rows = rows.astype(np.intp)
        back.core[rows], back.labels[rows] = core, labels + np.int64(before)
        before += len(leaders)
    return back


def _book(back: _Back, start: int) -> np.ndarray:
    """The leaders among a chunk's rows."""
    leaders = back.leaders
    return np.unique(leaders[(leaders >= start) & (leaders < start + len(back.core))])


def _cores(back: _Back, start: int) -> np.ndarray:
    rows = np.flatnonzero(back.core)
    return np.add(rows, start, out=rows)


def _components(rows: np.ndarray, cores: np.ndarray, start: int, dtype: np.dtype) -> np.ndarray:
    return rows.take(cores - start, axis=0).astype(dtype, copy=False)


def _labels(back: _Back, numbers: np.ndarray) -> np.ndarray:
    return numbers[back.labels]
