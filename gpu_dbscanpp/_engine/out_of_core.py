"""Take host data through a GPU that is too small for it, one part at a time."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.pipeline import Clustering, Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._parts import steps
from gpu_dbscanpp._parts.cuts import Cuts
from gpu_dbscanpp._parts.layout import lay_out, most_parts
from gpu_dbscanpp._parts.meetings import Meetings
from gpu_dbscanpp._parts.pieces import Piece
from gpu_dbscanpp._parts.searches import Rules, Run
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._index import needed_bytes
from gpu_dbscanpp.cuda._memory import DeviceMemoryError
from gpu_dbscanpp.cuda._runtime import NONE

T = TypeVar("T")

_MOST_PARTS = 256
"""With more, the GPU is so full that arranging its work takes the host longer than doing it."""
_LEAST_ROOM = 64
_WAITING = 3
"""Times the room: rows that the host copies together, so that a part is uploaded once for all."""
_ROUTED = 1 << 18
"""Rows that one thread sorts into parts at a time, within its cache."""


class InTurn:
    """Runs each task as it is submitted."""

    def map(self, task: Callable[..., Any], calls: Iterable[tuple], priority: int = 0) -> list[Any]:
        return [task(*call) for call in calls]

    def gather(self, results: Any) -> Any:
        return results

    share = gather


def run_or_partition(whole: Callable[[], T], parted: Callable[[], T | None], rows: np.ndarray) -> T:
    """`whole()` if the GPU holds these `rows`, else `parted()`, else the error of the first."""
    hopeless = len(rows) > 2 * _room(rows)  # the estimate is never twice the need
    if hopeless and (result := parted()) is not None:
        return result
    try:
        return whole()
    except DeviceMemoryError:
        if hopeless or (result := parted()) is None:
            raise
        return result


def _room(points: np.ndarray) -> int:
    """How many such points the free memory of the GPU takes."""
    each = needed_bytes(1, points.shape[1], points.itemsize)
    return min(NONE - 1, _memory.likely_free_bytes() // each)


def cluster(
    run: Run,
    points: np.ndarray,
    plan: Plan,
    density: Density,
    threads: Threads,
    progress: Progress,
) -> Clustering | None:
    """The result of an exact `plan`; None if no parts are small enough."""
    n = len(points)
    room = min(n, _room(points))
    while room >= _LEAST_ROOM and most_parts(n, room) <= _MOST_PARTS:
        try:
            return in_parts(run, points, plan, density, room, threads, progress)
        except DeviceMemoryError:
            room //= 2
    return None


def in_parts(
    run: Run,
    points: np.ndarray,
    plan: Plan,
    density: Density,
    room: int,
    threads: Threads,
    progress: Progress,
) -> Clustering:
    """`cluster`, with about `room` rows in an index at most."""
    n, (min_weight, weights) = len(points), density
    layout = lay_out(n, room, plan.radius_sq, lambda rows, columns: points[rows][:, columns])
    assert layout, "so few parts cannot make too many pairs"
    rules = Rules(
        run, plan.radius_sq, min_weight, weights is not None and weights.min() < 0, plan.lowest
    )
    parts = _divide(layout.cuts, points, weights, threads)
    meetings = Meetings(InTurn(), rules, layout, waiting=_WAITING * layout.room)
    labelled = meetings.run(parts, progress).labelled

    book = np.unique(np.concatenate([[-1], *(part.leaders for part in labelled)]))[1:]
    labels, core = np.empty(n, np.int64), np.empty(n, bool)
    for numbers, flags, places, leaders in labelled:
        threads.put(labels, numbers, threads.take(steps.renumber(leaders, book), places))
        threads.put(core, numbers, flags)
    cores = threads.nonzero(core)
    return Clustering(None, Clusters(Cores(cores), threads.take(labels, cores), len(book)), labels)


def _divide(
    cuts: Cuts, points: np.ndarray, weights: np.ndarray | None, threads: Threads
) -> dict[int, Piece]:
    routed: dict[int, dict[int, np.ndarray]] = {part: {} for part in range(len(cuts))}

    def route(some: slice) -> None:
        order, spans = cuts.route(points[some], some.start)
        for part, span in spans.items():
            routed[part][some.start] = some.start + order[span]

    threads.run(route, len(points), _ROUTED)
    parts = {}
    for part, found in routed.items():
        if found:
            rows = np.concatenate([found.pop(start) for start in sorted(found)])
            values = None if weights is None else threads.take(weights, rows)
            parts[part] = Piece(rows, threads.take(points, rows), values)
    return parts
