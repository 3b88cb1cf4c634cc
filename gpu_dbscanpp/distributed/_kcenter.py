"""Exact greedy K-center (farthest-point sampling) over chunks, with many picks in each round.

A row's `min_dist_sq` is the d² to its nearest pick. The next pick is the row with the largest, ties
to the lowest row. In a round each chunk sends its best rows as candidates, and a *cutoff* that no
other row of it outranks. One task then picks greedily among all candidates, for as long as the pick
outranks every cutoff. Distances only fall, so the picks are those of the one-at-a-time algorithm.

A chunk finds its candidates in one of two ways. With the compiled backend and enough memory, it
keeps its tree between rounds, and updates only the leaves that new picks can change. Otherwise it
keeps each row's last measured distance as an upper bound, and measures again only the rows with the
highest bounds: about ln(m) times for each row, rather than once a round.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from distributed import Future

from gpu_dbscanpp._algorithm.protocol import Index
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._partitions.rows import Rows, concatenate
from gpu_dbscanpp._partitions.searches import aligned
from gpu_dbscanpp.distributed._cache import ChunkCache
from gpu_dbscanpp.distributed._context import DaskFit, TaskContext

if TYPE_CHECKING:
    from cpu_fallback.compiled.index import CompiledIndex

_MIN_CANDIDATES = 4096
_GROWTH = 0.25
"""A round that adds less than this share to the sample doubles the candidates of the next."""
_LEVELS = 4096
"""Upper bounds that are sampled to estimate how many rows lie above a level."""
_BATCH_BYTES = 8 << 20


class Candidates(NamedTuple):
    rows: Rows
    """With their `min_dist_sq` as values."""
    cutoff: tuple[float, int]
    """A rank, as (min_dist_sq, -row index): the greater is picked first."""


def farthest_rows(
    fit: DaskFit, caches: list[Future], first: Rows, m: int, radius_sq: float, max_rows: int
) -> Rows:
    """Picks in order from `first`, until there are `m` or all rows are within the radius.

    One worker may be sent `max_rows` points.
    """
    dispatcher, context = fit.dispatcher, fit.context
    n, chunks = fit.chunks.n, fit.chunks.nonempty
    picks, done, gap = [first], 1, math.inf
    total, indices, points = max(_MIN_CANDIDATES, n // 1024), None, None
    while gap > radius_sq and done < m:
        # The picks go by way of the client, so that to redo a lost chunk needs no other chunk.
        indices = dispatcher.share(picks[-1].indices, indices)
        points = dispatcher.share(picks[-1].points, points)
        total = min(total, max(_MIN_CANDIDATES, n // 16, done), max_rows // 2 + 1)
        quotas = (math.ceil(total * max(chunk.size / n, 1 / len(chunks))) for chunk in chunks)
        calls = [
            (context, cache, chunk.points, chunk.start, indices, points, quota, radius_sq, gap)
            for chunk, cache, quota in zip(chunks, caches, quotas, strict=True)
        ]
        found = dispatcher.map(find_candidates, calls)
        choice = dispatcher.submit(pick_rows, context.alone(), indices, points, found, m, radius_sq)
        del calls, found
        new, gap = dispatcher.gather(choice)
        if new.size < _GROWTH * done:
            total *= 2
        picks.append(new)
        done += new.size
        fit.progress.tick(done, m)
    return concatenate(picks)


def find_candidates(
    context: TaskContext,
    cache: ChunkCache,
    points: np.ndarray,
    start: int,
    pick_indices: np.ndarray,
    picks: np.ndarray,
    quota: int,
    radius_sq: float,
    gap: float,
) -> Candidates:
    """Up to `quota` of a chunk's best rows beyond the radius. `gap` is the last round's cutoff."""
    points, done = aligned(points), len(picks)

    def with_tree(index: Index) -> Candidates | None:
        if index.name != "cpu":
            return None
        seen, state = cache.pop("tree", done)
        state = cast("CompiledIndex", index).farthest_points(state, picks[seen:], gap, radius_sq)
        positions, dist_sq, (edge, last) = state.candidates(quota)
        cache.put("tree", done, state)
        rows = state.tree.rows[positions].astype(np.int64)
        cutoff = edge, 1 if last < 0 else -(start + last + 1)
        return Candidates(Rows(start + rows, points[rows], dist_sq), cutoff)

    if cache.keeps_index and (found := cache.run(context, points, with_tree)):
        return found
    _, previous = cache.pop("bounds", done)

    def with_bounds(index: Index) -> tuple[np.ndarray, np.ndarray]:
        def measure(rows: np.ndarray) -> np.ndarray:
            return to_host(index.nearest(points.take(rows, axis=0), math.inf)[1])

        bounds = np.full(len(points), np.inf) if previous is None else previous.copy()
        own = pick_indices[(pick_indices >= start) & (pick_indices < start + len(points))]
        bounds[own - start] = 0
        step = max(1, _BATCH_BYTES // (points[0].nbytes + 32))
        return bounds, _best_rows(measure, step, bounds, quota + 1, radius_sq)

    bounds, best = context.run(picks, with_bounds)
    cache.put("bounds", done, bounds)
    cutoff = radius_sq, 1
    if len(best) > quota:
        last = np.flatnonzero(bounds[best] == bounds[best].min())[-1]
        cutoff = float(bounds[best[last]]), -(start + int(best[last]))
        best = np.delete(best, last)
    return Candidates(Rows(start + best, points[best], bounds[best]), cutoff)


def _best_rows(
    measure: Callable[[np.ndarray], np.ndarray],
    step: int,
    bounds: np.ndarray,
    count: int,
    radius_sq: float,
) -> np.ndarray:
    """The `count` best rows beyond the radius, ascending. Their `bounds` become exact.

    Measures `step` rows at a time, from the highest bounds down, level by level, until `count`
    measured rows are at or above the level.
    """
    stride = max(1, len(bounds) // _LEVELS)
    levels = np.sort(bounds[::stride])[::-1]
    best, depth = np.empty(0, np.int64), 4 * count
    enough = math.nextafter(radius_sq, math.inf)  # no row below it is among the best
    mask = np.empty(len(bounds), bool)
    while True:
        level = max(enough, levels[depth // stride] if depth // stride < len(levels) else 0.0)
        due = np.flatnonzero(np.greater_equal(bounds, level, out=mask))
        for at in range(0, len(due), step):
            found = measure(rows := due[at : at + step])
            bounds[rows] = -found  # the sign keeps them out of the lower levels
            best = np.concatenate([best, rows[found >= enough]])
            if len(best) >= count:
                values = -bounds[best]
                enough = np.partition(values, -count)[-count]
                above, tied = best[values > enough], np.sort(best[values == enough])
                best = np.concatenate([above, tied[: count - len(above)]])
        if level <= enough:
            np.abs(bounds, out=bounds)
            return np.sort(best)
        depth *= 3


def pick_rows(
    context: TaskContext,
    pick_indices: np.ndarray,
    picks: np.ndarray,
    candidates: list[Candidates],
    m: int,
    radius_sq: float,
) -> tuple[Rows, float]:
    """The next picks, and the highest cutoff's distance: `radius_sq` if no row is beyond that.

    K-center on any rows that include the picks so far makes those picks again, in the same order.
    So a backend's own K-center, on them and the candidates, goes on to the next ones.
    """
    edge, minus_row = max(found.cutoff for found in candidates)
    indices, points, dist_sq = concatenate([found.rows for found in candidates])
    tied = (dist_sq == edge) & (indices < -minus_row)
    ahead = Rows(indices, points).take(np.flatnonzero(tied | (dist_sq > edge)))
    pool = concatenate([Rows(pick_indices, picks), ahead]).ascending()
    most = min(m, pool.size)

    def work(index: Index) -> np.ndarray:
        order = to_host(index.k_center(most, edge).rows)
        if tied.any() and len(order) < most:  # rows at exactly the cutoff come in row order
            more = to_host(index.k_center(most, math.nextafter(edge, 0.0)).rows)[len(order) :]
            order = np.concatenate([order, more[pool.indices[more] < -minus_row]])
        return order

    order, done = context.run(pool.points, work), len(picks)
    stalled = edge > radius_sq and len(order) == done
    if stalled or not np.array_equal(pool.indices[order[:done]], pick_indices):
        raise ValueError(
            "The metric gave two different distances for one pair of rows, so K-center cannot go "
            "on. Use a metric that is symmetric and repeatable, or init='uniform'."
        )
    return pool.take(order[done:]), edge
