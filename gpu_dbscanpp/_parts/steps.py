"""What is done with one part, or with one and some pieces of its neighbours.

Each function is a pure task: it reads only its arguments and changes none. A cluster is known by
its *leader*, its lowest core row, until the very end. Leaders are in the order of final numbers.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index
from gpu_dbscanpp._parts.cuts import Window

NO_CAP = 2**63 - 1
"""The `need` of a count that must not stop."""


@dataclass(frozen=True)
class Rules:
    run: Callable[[np.ndarray, Callable[[Index], Any]], Any]
    """`run(points, work)` gives `work(index)` on an index of the points."""
    bound: float
    need: int
    signed: bool
    """Whether any weight is negative."""
    lowest: bool
    """As for `Index.assign`."""


class Piece(NamedTuple):
    """Some rows of the whole data."""

    numbers: np.ndarray
    points: np.ndarray
    values: np.ndarray | None = None
    """Their weights or, for cores, their leaders."""

    def take(self, rows: np.ndarray) -> "Piece":
        return Piece(*(None if array is None else array.take(rows, axis=0) for array in self))  # type: ignore[arg-type]


def joined(pieces: Sequence[Piece]) -> Piece:
    if len(pieces) == 1:
        return pieces[0]
    columns = zip(*pieces, strict=True)
    return Piece(*(None if arrays[0] is None else np.concatenate(arrays) for arrays in columns))  # type: ignore[arg-type]


def _flags(piece: Piece, windows: Iterable[Window]) -> np.ndarray:
    flags = np.zeros(len(piece.points), bool)
    for window in windows:
        if not window.sides:
            return np.ones_like(flags)
        flags[window.rows(piece.points)] = True
    return flags


def facing(piece: Piece, windows: Sequence[Window]) -> Piece:
    """The rows in any of `windows`."""
    flags = _flags(piece, windows)
    return piece if flags.all() else piece.take(np.flatnonzero(flags))


def census(piece: Piece, windows: Sequence[Window]) -> list[int]:
    """How many rows each window has."""
    return [len(window.rows(piece.points)) for window in windows]


def sole_leaders(cores: Piece, windows: Sequence[Window]) -> list[int]:
    """For each window, the leader of all its cores; -1 unless there is just one."""
    assert cores.values is not None
    found = (cores.values[window.rows(cores.points)] for window in windows)
    return [int(some[0]) if len(some) and some.min() == some.max() else -1 for some in found]


def size_of(piece: Piece) -> int:
    return len(piece.numbers)


def tally(rules: Rules, part: Piece, totals: np.ndarray | None, pieces: list[Piece]) -> np.ndarray:
    """Add the weight of `pieces` (at first, of the part) near each row that may fall short."""
    totals = np.zeros(len(part.numbers), np.int64) if totals is None else totals.copy()
    _, points, weights = joined(pieces or [part])
    rows = np.flatnonzero(_doubtful(rules, totals))
    queries, cap = part.points.take(rows, axis=0), NO_CAP if rules.signed else rules.need
    totals[rows] += rules.run(
        points, lambda index: index.to_host(index.count(queries, rules.bound, cap, weights))
    )
    return totals


def _doubtful(rules: Rules, totals: np.ndarray) -> np.ndarray:
    return (totals < rules.need) | rules.signed  # a negative weight can take back any surplus


def in_doubt(rules: Rules, totals: np.ndarray) -> bool:
    return bool(_doubtful(rules, totals).any())


class Settled(NamedTuple):
    """All that a part can tell by itself. Its clusters may yet be joined through other parts."""

    numbers: np.ndarray
    core: np.ndarray
    labels: np.ndarray
    """Positions in `leaders`, or -1. That of a pending row is not known."""
    leaders: np.ndarray
    rim: Piece
    """The cores in any window."""
    pending: Piece
    """The other rows in any window, and those between two clusters if the lowest is to win."""
    near: Piece
    """The cores within the bound of a pending row."""
    backend: str


def settle(
    rules: Rules, part: Piece, windows: list[Window], halo: list[Piece], totals: np.ndarray | None
) -> Settled:
    """Cluster a part, on one index. Its whole `halo` gives the cores, or else `totals` does."""
    size, bound, on_rim = len(part.numbers), rules.bound, _flags(part, windows)
    _, points, weights = joined([part, *halo])
    own = np.arange(size) if halo else None

    def work(index: Index) -> Settled:
        if totals is None:
            cores = index.cores(own, bound, rules.need, weights)
        else:
            cores = Cores(np.flatnonzero(totals >= rules.need))
        rows, core, labels = index.to_host(cores.rows), np.zeros(size, bool), np.full(size, -1)
        core[rows] = True
        pending, near, firsts = on_rim & ~core, rows[:0], rows[:0]
        if len(rows):
            clusters = index.link(cores, bound)
            labels[rows] = numbers = index.to_host(clusters.numbers)
            firsts = np.searchsorted(np.maximum.accumulate(numbers), np.arange(clusters.size))

            def assign(targets: Clusters, queries: np.ndarray, lowest: bool = True) -> np.ndarray:
                if len(queries) == 0 or targets.size == 0:
                    return np.full(len(queries), -1)
                return index.to_host(index.assign(targets, bound, lowest, queries))

            inner = np.flatnonzero(~on_rim & ~core)
            labels[inner] = assign(clusters, inner, rules.lowest)
            if rules.lowest and windows and (last := clusters.size - 1):
                border = inner[labels[inner] >= 0]
                backwards = Clusters(clusters.cores, last - clusters.numbers, clusters.size)
                pending[border] = labels[border] != last - assign(backwards, border)
            asking = np.flatnonzero(pending)
            near = rows[assign(Clusters.of(Cores(asking), asking * 0), rows) >= 0]
        leaders = part.numbers[rows[firsts]]

        def led(some: np.ndarray) -> Piece:
            return Piece(part.numbers[some], part.points[some], leaders[labels[some]])

        waiting = Piece(part.numbers, part.points).take(np.flatnonzero(pending))
        rim = led(np.flatnonzero(on_rim & core))
        return Settled(part.numbers, core, labels, leaders, rim, waiting, led(near), index.name)

    return rules.run(points, work)


def field(settled: Settled, name: str) -> Any:
    return getattr(settled, name)


def link(rules: Rules, rim: Piece, windows: list[Window], pieces: list[Piece]) -> np.ndarray:
    """Rows of two leaders whose clusters are one."""
    _, points, leaders = joined([facing(rim, windows), *pieces])
    every = Cores(np.arange(len(points)))
    numbers = rules.run(points, lambda index: index.to_host(index.link(every, rules.bound).numbers))
    assert leaders is not None
    least = np.full(numbers.max() + 1, NO_CAP)
    np.minimum.at(least, numbers, leaders)
    joins = np.column_stack([leaders, least[numbers]])
    joins = joins[joins[:, 0] != joins[:, 1]]
    joins = joins[np.lexsort(joins.T)]
    return joins[np.diff(joins, axis=0, prepend=-1).any(axis=1)]


def follow(leaders: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The final leaders. A row of `roots`, which is sorted, has one that gave way and its last."""
    if len(roots) == 0:
        return leaders
    places = np.searchsorted(roots[:, 0], leaders).clip(None, len(roots) - 1)
    return np.where(roots[places, 0] == leaders, roots[places, 1], leaders)


class Claims(NamedTuple):
    """For each pending row, its best core so far: the least by `reach`, and then by `rank`."""

    reach: np.ndarray
    rank: np.ndarray
    leaders: np.ndarray


def claim(
    rules: Rules, pending: Piece, best: Claims | None, pieces: list[Piece], roots: np.ndarray
) -> Claims:
    """`best`, after the cores in `pieces` have had their turn."""
    cores = joined(pieces)
    assert cores.values is not None
    if rules.lowest:
        names, numbers = np.unique(follow(cores.values, roots), return_inverse=True)
        found = lowest_clusters(rules.run, cores.points, numbers, pending.points, rules.bound)
        fresh = Claims(np.where(found < 0, np.inf, 0), names[found], names[found])
    else:
        order = np.argsort(cores.numbers, kind="stable")  # ties go to the lowest row
        found, reach = rules.run(
            cores.points.take(order, axis=0),
            lambda index: [*map(index.to_host, index.nearest(pending.points, rules.bound))],
        )
        fresh = Claims(
            reach, cores.numbers[order[found]], follow(cores.values[order[found]], roots)
        )
    fresh.leaders[found < 0] = -1
    if best is None:
        return fresh
    wins = (fresh.reach < best.reach) | (fresh.reach == best.reach) & (fresh.rank < best.rank)
    return Claims(*(np.where(wins, *pair) for pair in zip(fresh, best, strict=True)))


def lowest_clusters(
    run: Callable[..., Any],
    cores: np.ndarray,
    numbers: np.ndarray,
    points: np.ndarray,
    bound: float,
) -> np.ndarray:
    """For each of `points`, the lowest of the `numbers` of the `cores` within `bound`, or -1."""
    clusters = Clusters.of(Cores(np.arange(len(cores))), numbers)

    def work(index: Index) -> np.ndarray:
        return index.to_host(index.assign(clusters, bound, True, np.arange(len(cores), index.n)))

    return run(np.concatenate([cores, points]), work)


class Labelled(NamedTuple):
    numbers: np.ndarray
    core: np.ndarray
    leaders: np.ndarray
    """-1 for noise."""


def conclude(settled: Settled, best: Claims | None, roots: np.ndarray) -> Labelled:
    leaders = np.append(follow(settled.leaders, roots), -1)[settled.labels]
    places = np.searchsorted(settled.numbers, settled.pending.numbers)
    leaders[places] = -1 if best is None else best.leaders
    return Labelled(settled.numbers, settled.core, leaders)
