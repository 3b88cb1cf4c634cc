"""Exact greedy K-center over chunks, many picks a round.

Rows rank by (reach, then lowest row), where reach is the d² to the nearest pick. In a round, each
chunk offers its best rows and names its rival, the best row that it keeps back. One task then runs
the greedy rule among the offers for as long as its pick outranks every rival. A rival can only
fall, so the picks are those of the one-at-a-time rule.

Where there is room, a worker keeps a compiled tree of the chunk with each row's reach, and a round
touches only the leaves that its picks can change. Otherwise it keeps just a ceiling on each reach:
its value when it was last measured. Only rows whose ceiling is high enough to matter are measured
again, so a row is measured about ln(m) times in all, and not once a round.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.distance import squared_distances
from gpu_dbscanpp._algorithm.protocol import Index, Tick
from gpu_dbscanpp.distributed._chunks import Chunks
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._job import Job, aligned
from gpu_dbscanpp.distributed._memo import Memo
from gpu_dbscanpp.distributed._stages import Rows

_FEWEST_CANDIDATES = 4096
_GROWTH = 0.25
"""A round that adds less than this share to the sample doubles the candidates of the next."""
_LEVELS = 4096
"""Ceilings that are looked at to judge how many rows lie above a level."""
_FEW_PICKS = 8
"""Up to here, to measure every pair costs a CPU less than to prepare the rows for a search."""
_BATCH_BYTES = 8 << 20

Rank = tuple[float, int]
"""(reach, -row): the greater is picked first."""


class Asked(NamedTuple):
    quota: int
    floor: float
    gap: float
    """About the reach of the latest picks."""


class Offer(NamedTuple):
    rows: np.ndarray
    points: np.ndarray
    reach: np.ndarray
    rival: Rank


def k_center(
    dispatcher: Dispatcher,
    job: Job,
    chunks: Chunks,
    memos: list[Any],
    first: Rows,
    m: int,
    floor: float,
    room: int,
    tick: Tick,
) -> Rows:
    """Picks in order, from `first`, until there are `m` or no row's reach is above `floor` >= 0.

    `room` is how many points one worker may be sent.
    """
    n, held = chunks.n, chunks.held
    picks, done = [first], 1
    candidates = max(_FEWEST_CANDIDATES, n // 1024)
    numbers = points = None
    gap = math.inf
    while gap > floor and done < m:
        # The picks go by way of the client, so that to redo a lost chunk needs no other chunk.
        numbers = dispatcher.share(picks[-1].numbers, numbers)
        points = dispatcher.share(picks[-1].points, points)
        candidates = min(candidates, max(_FEWEST_CANDIDATES, n // 16, done), room // 2 + 1)
        calls = []
        for chunk, memo in zip(held, memos, strict=True):
            quota = math.ceil(candidates * max(chunk.size / n, 1 / len(held)))
            asked = Asked(quota, floor, gap)
            calls.append((job, memo, chunk.points, chunk.start, Rows(numbers, points), asked))
        offers = dispatcher.map(rank_rows, calls)
        choice = dispatcher.submit(pick_rows, job.alone(), numbers, points, offers, m, floor)
        del calls, offers
        fresh, gap = dispatcher.gather(choice)
        if len(fresh.numbers) < _GROWTH * done:
            candidates *= 2
        picks.append(fresh)
        done += len(fresh.numbers)
        tick(done, m)
    return Rows(*map(np.concatenate, zip(*picks, strict=True)))


def rank_rows(
    job: Job, memo: Memo, points: np.ndarray, start: int, picks: Rows, asked: Asked
) -> Offer:
    """Up to a quota of a chunk's best rows, among those above the floor."""
    points, done = aligned(points), len(picks.numbers)

    def by_tree(index: Any) -> Offer | None:
        if index.name != "cpu":
            return None
        seen, race = memo.take("race", done)
        race = index.follow(race, picks.points[seen:], asked.gap, asked.floor)
        positions, reach, (edge, last) = race.leaders(asked.quota)
        memo.put("race", done, race)
        rows = race.tree.rows[positions].astype(np.int64)
        return Offer(
            start + rows, points[rows], reach, (edge, 1 if last < 0 else -(start + last + 1))
        )

    if memo.keeps_index and (offer := memo.run(job, points, by_tree)):
        return offer
    reach, offer = _by_ceilings(job, points, start, memo.take("ceilings", done)[1], *picks, asked)
    memo.put("ceilings", done, reach)
    return offer


def _by_ceilings(
    job: Job,
    points: np.ndarray,
    start: int,
    ceilings: np.ndarray | None,
    pick_numbers: np.ndarray,
    pick_points: np.ndarray,
    asked: Asked,
) -> tuple[np.ndarray, Offer]:
    """A chunk's new ceilings, and its offer."""
    quota, floor, _ = asked

    def work(picks: Index) -> tuple[np.ndarray, np.ndarray]:
        def measure(queries: np.ndarray) -> np.ndarray:
            if picks.n > _FEW_PICKS or picks.name == "cuda" or not job.metric.euclidean:
                return picks.to_host(picks.nearest(queries, math.inf)[1])
            return reduce(np.minimum, (squared_distances(queries, pick) for pick in pick_points))

        reach = np.full(len(points), np.inf) if ceilings is None else ceilings.copy()
        own = pick_numbers[(pick_numbers >= start) & (pick_numbers < start + len(points))]
        reach[own - start] = 0
        return reach, _best_rows(measure, points, reach, quota + 1, floor)

    reach, best = job.run(pick_points, work)
    rival = (floor, 1)
    if len(best) > quota:
        last = np.flatnonzero(reach[best] == reach[best].min())[-1]
        rival = (float(reach[best[last]]), -(start + int(best[last])))
        best = np.delete(best, last)
    return reach, Offer(start + best, points[best], reach[best], rival)


def _best_rows(
    measure: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    reach: np.ndarray,
    count: int,
    floor: float,
) -> np.ndarray:
    """The `count` best rows above `floor`, ascending. Turns ceilings in `reach` into true values.

    Works down the ceilings, level by level, until `count` measured rows are at or above the level.
    """
    stride = max(1, len(reach) // _LEVELS)
    levels = np.sort(reach[::stride])[::-1]
    step = max(1, _BATCH_BYTES // (points[0].nbytes + 32))
    best, depth = np.empty(0, np.int64), 4 * count
    enough = math.nextafter(floor, math.inf)  # no row below it is among the best
    flags = np.empty(len(reach), bool)
    while True:
        level = max(enough, levels[depth // stride] if depth // stride < len(levels) else 0.0)
        due = np.flatnonzero(np.greater_equal(reach, level, out=flags))
        for at in range(0, len(due), step):
            rows = due[at : at + step]
            found = measure(points.take(rows, axis=0))
            reach[rows] = -found  # the sign keeps them out of the lower levels
            best = np.concatenate([best, rows[found >= enough]])
            if len(best) >= count:
                values = -reach[best]
                enough = np.partition(values, -count)[-count]
                above, tied = best[values > enough], np.sort(best[values == enough])
                best = np.concatenate([above, tied[: count - len(above)]])
        if level <= enough:
            np.abs(reach, out=reach)
            return np.sort(best)
        depth *= 3


def pick_rows(
    job: Job,
    pick_numbers: np.ndarray,
    pick_points: np.ndarray,
    offers: list[Offer],
    m: int,
    floor: float,
) -> tuple[Rows, float]:
    """The next picks, and the best rival's reach: `floor` if no row above that is left.

    K-center on any rows that include the picks so far makes those picks again, in the same order.
    So a backend's own K-center, on them and the offers, goes on to the next ones.
    """
    edge, rival_row = max(offer.rival for offer in offers)
    rival_row = -rival_row
    numbers, points, tied = [pick_numbers], [pick_points], False
    for offer in offers:
        level = (offer.reach == edge) & (offer.rows < rival_row)
        ahead = level | (offer.reach > edge)
        numbers.append(offer.rows[ahead])
        points.append(offer.points[ahead])
        tied |= bool(level.any())
    field = Rows(np.concatenate(numbers), np.concatenate(points)).ascending()
    most = min(m, len(field.numbers))

    def work(index: Index) -> np.ndarray:
        order = index.to_host(index.k_center(most, edge).rows)
        if tied and len(order) < most:  # those whose reach equals the rival's come in row order
            level = index.to_host(index.k_center(most, math.nextafter(edge, 0.0)).rows)[
                len(order) :
            ]
            order = np.concatenate([order, level[field.numbers[level] < rival_row]])
        return order

    order, done, more = job.run(field.points, work), len(pick_numbers), edge > floor
    if not np.array_equal(field.numbers[order[:done]], pick_numbers) or (
        more and len(order) == done
    ):
        raise ValueError(
            "The metric gave two different distances for one pair of rows, so K-center cannot go "
            "on. Use a metric that is symmetric and repeatable, or init='uniform'."
        )
    return Rows(field.numbers[order[done:]], field.points[order[done:]]), edge
