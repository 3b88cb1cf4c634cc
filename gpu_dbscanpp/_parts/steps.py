"""What is done with one part, or with one and some pieces of its neighbours.

Each function is a pure task: it reads only its arguments and changes none. Until the very end a
cluster is known by a *leader*: the lowest of its core rows that one part owns. The lowest of its
leaders is final, and final leaders are in the order of the clusters' numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index
from gpu_dbscanpp._parts.cuts import Window, inside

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
    values: Any = None
    """Their weights, if any. Once their part has settled: their leaders, and -1 for no core."""

    def take(self, rows: np.ndarray) -> "Piece":
        values = None if self.values is None else self.values[rows]
        return Piece(self.numbers[rows], self.points.take(rows, axis=0), values)


def joined(pieces: Sequence[Piece]) -> Piece:
    if len(pieces) == 1:
        return pieces[0]
    numbers, points, values = zip(*pieces, strict=True)
    whole = None if values[0] is None else np.concatenate(values)
    return Piece(np.concatenate(numbers), np.concatenate(points), whole)


def field(result: tuple, name: str) -> Any:
    return getattr(result, name)


def _flags(points: np.ndarray, windows: Sequence[Window]) -> np.ndarray:
    flags = np.empty(len(points), bool)
    for block, found in inside(points, windows):
        flags[block] = found.any(axis=0)
    return flags


def facing(piece: Piece, windows: Sequence[Window], share: float = 1.0) -> Piece:
    """The rows in any of `windows`, or with no copy all rows, if those are this `share` or more."""
    rows = np.flatnonzero(_flags(piece.points, windows))
    return piece if len(rows) >= share * len(piece.numbers) else piece.take(rows)


class Census(NamedTuple):
    size: int
    sizes: dict[int, int]
    """By neighbour, how many of the rows face it, if any do."""
    soles: dict[int, int]
    """By neighbour, the leader of all those rows, if they have just one."""


def census(piece: Piece, windows: dict[int, Window], cores: bool = False) -> Census:
    """Of all the rows of `piece`, or of its `cores`."""
    sizes = np.zeros(len(windows), np.int64)
    low, high = np.full(len(windows), NO_CAP), np.full(len(windows), -1)
    for block, found in inside(piece.points, list(windows.values())):
        if cores:
            found &= (leaders := piece.values[block]) >= 0
            for at in np.flatnonzero(low >= high):
                some = leaders[found[at]]
                low[at], high[at] = some.min(initial=low[at]), some.max(initial=high[at])
        sizes += np.fromiter(map(np.count_nonzero, found), np.int64)
    return Census(
        len(piece.numbers),
        {other: int(size) for other, size in zip(windows, sizes, strict=True) if size},
        {other: int(a) for other, a, b in zip(windows, low, high, strict=True) if a == b},
    )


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


Views = dict[int, tuple[np.ndarray, np.ndarray]]
"""By neighbour: the numbers of its rows in a part's halo, and the part's leader of each, or -1."""


class Settled(NamedTuple):
    """All that a part can tell by itself. Its clusters may yet be joined through other parts."""

    numbers: np.ndarray
    core: np.ndarray
    labels: np.ndarray
    """Positions in `leaders`, which starts with -1. That of a pending row means nothing."""
    leaders: np.ndarray
    rim: Piece
    views: Views
    pending: Piece
    """Rows that are no cores, and that face a neighbour or lie between two clusters."""
    near: Piece
    """The cores that a pending row, or a core that the part does not know, may be near."""
    backend: str


def settle(
    rules: Rules,
    part: Piece,
    rim: Piece,
    windows: list[Window],
    halo: dict[int, Piece],
    totals: np.ndarray | None,
) -> Settled:
    """Cluster a part, on one index. Its whole `halo` gives the cores, or else `totals` does.

    A halo row that passes on the neighbours that it has here is a core for certain, and is linked.
    """
    size, whole = len(part.numbers), joined([part, *halo.values()])
    places = slice(size) if len(rim.numbers) == size else np.searchsorted(part.numbers, rim.numbers)
    exposed = np.zeros(len(whole.numbers), bool)
    exposed[size:], exposed[places] = True, _flags(rim.points, windows)

    def work(index: Index) -> Settled:
        if totals is None:
            asked = np.arange(size) if rules.signed else None
            cores = index.cores(asked, rules.bound, rules.need, whole.values)
        else:
            cores = Cores(np.flatnonzero(totals >= rules.need))
        clusters, labels, firsts = _link_own(index, cores, rules.bound, size)
        core, leaders = labels > 0, np.append(-1, part.numbers[firsts])
        ends = np.cumsum([size, *(len(piece.numbers) for piece in halo.values())])
        views = {
            other: (piece.numbers, leaders[labels[ends[at] : ends[at + 1]]])
            for at, (other, piece) in enumerate(halo.items())
        }
        told, asking, near = rim._replace(values=leaders[labels[places]]), exposed & ~core, core
        if clusters:
            inner = np.flatnonzero(~exposed & ~core)
            labels[inner], torn = _assign(index, rules, clusters, inner, bool(windows))
            asking[torn] = True
            near = core & (_reached(index, asking, rules.bound) | exposed & (totals is not None))
        bare, rows = Piece(whole.numbers, whole.points), np.flatnonzero(near)
        pending = bare.take(np.flatnonzero(asking[:size]))
        known = bare.take(rows)._replace(values=leaders[labels[rows]])
        own = part.numbers, core[:size], labels[:size]
        return Settled(*own, leaders, told, views, pending, known, index.name)

    return rules.run(whole.points, work)


def _link_own(
    index: Index, cores: Cores, bound: float, size: int
) -> tuple[Clusters | None, np.ndarray, np.ndarray]:
    """The clusters, if the first `size` rows have any; by row, 1 + its cluster; each one's first.

    A row that is no core has 0. So has one whose cluster has none of those rows: it is its owner's.
    """
    rows, labels = index.to_host(cores.rows), np.zeros(index.n, np.int32)
    if (own := np.searchsorted(rows, size)) == 0:
        return None, labels, rows[:0]
    clusters = index.link(cores, bound)
    numbers = index.to_host(clusters.numbers).astype(np.int32)
    tops = np.maximum.accumulate(numbers[:own])
    numbers[own:][numbers[own:] > tops[-1]] = -1
    labels[rows] = np.add(numbers, 1, out=numbers)
    return clusters, labels, rows[np.searchsorted(tops, np.arange(tops[-1] + 1, dtype=np.int32))]


def _assign(
    index: Index, rules: Rules, clusters: Clusters, rows: np.ndarray, unsure: bool
) -> tuple[np.ndarray, np.ndarray]:
    """1 + the label of each row; and those in reach of two clusters whose order is `unsure`."""
    if len(rows) == 0:
        return rows, rows
    labels = index.to_host(index.assign(clusters, rules.bound, rules.lowest, rows))
    border, last = rows[labels >= 0], clusters.size - 1
    if not (unsure and rules.lowest and last and len(border)):
        return labels + 1, rows[:0]
    backwards = Clusters(clusters.cores, last - clusters.numbers, clusters.size)
    highest = last - index.to_host(index.assign(backwards, rules.bound, True, border))
    return labels + 1, border[labels[labels >= 0] != highest]


def _reached(index: Index, flags: np.ndarray, bound: float) -> np.ndarray:
    """Whether each row is within `bound` of a flagged one."""
    if len(rows := np.flatnonzero(flags)) == 0:
        return flags
    return index.to_host(index.assign(Clusters.of(Cores(rows), rows * 0), bound, True) >= 0)


def news(rim: Piece, window: Window, views: Views, owner: int, twins: bool) -> Piece:
    """The cores of `owner` that face a part with these `views`, and that it does not know.

    With `twins`, a core of each cluster that it does know stands twice: under each side's leader.
    """
    if owner not in views:
        return rim.take(np.flatnonzero(_flags(rim.points, [window]) & (rim.values >= 0)))
    numbers, theirs = views[owner]
    rows = np.searchsorted(rim.numbers, numbers[theirs < 0])
    fresh = rim.take(rows[rim.values[rows] >= 0])
    if not twins:
        return fresh
    rows = np.searchsorted(rim.numbers, numbers)
    some = _distinct(rim.values[rows], theirs)
    some = some[theirs[some] >= 0]
    known = rim.take(rows[some])
    return joined([fresh, known, known._replace(values=theirs[some])])


def _distinct(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The position of one of each pair (a, b)."""

    def changes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.append(len(a) > 0, (a[1:] != a[:-1]) | (b[1:] != b[:-1])))

    some = changes(a, b)  # few, where one cluster has most of the rows
    some = some[np.lexsort((a[some], b[some]))]
    return some[changes(a[some], b[some])]


def link(rules: Rules, near: Piece, windows: list[Window], pieces: list[Piece]) -> np.ndarray:
    """Rows of two leaders whose clusters are one."""
    if not any(len(piece.numbers) for piece in pieces):
        return np.empty((0, 2), np.int64)
    _, points, leaders = joined([facing(near, windows), *pieces])
    numbers = components(rules.run, points, rules.bound)
    least = np.full(numbers.max() + 1, NO_CAP)
    np.minimum.at(least, numbers, leaders)
    some = _distinct(leaders, numbers)
    joins = np.column_stack([leaders[some], least[numbers[some]]])
    return joins[joins[:, 0] != joins[:, 1]]


def components(run: Callable[..., Any], cores: np.ndarray, bound: float) -> np.ndarray:
    """The cluster of each of the points `cores`."""
    every = Cores(np.arange(len(cores)))
    return run(cores, lambda index: index.to_host(index.link(every, bound).numbers))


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
) -> Claims | None:
    """`best`, after the cores in `pieces` have had their turn."""
    cores = joined(pieces)
    if len(cores.numbers) == 0:
        return best
    if rules.lowest:
        names, numbers = np.unique(follow(cores.values, roots), return_inverse=True)
        found = lowest_clusters(rules.run, cores.points, numbers, pending.points, rules.bound)
        reach, rank, leaders = np.where(found < 0, np.inf, 0), names[found], names[found]
    else:
        cores = cores.take(np.argsort(cores.numbers, kind="stable"))  # ties go to the lowest row
        found, reach = nearest(rules.run, cores.points, pending.points, rules.bound)
        rank, leaders = cores.numbers[found], follow(cores.values[found], roots)
    fresh = Claims(reach, rank, np.where(found < 0, -1, leaders))
    if best is None:
        return fresh
    wins = (reach < best.reach) | (reach == best.reach) & (rank < best.rank)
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


def nearest(
    run: Callable[..., Any], targets: np.ndarray, queries: np.ndarray, bound: float
) -> tuple[np.ndarray, np.ndarray]:
    """`Index.nearest`, with no target at all allowed."""
    if len(targets) == 0:
        return np.full(len(queries), -1), np.full(len(queries), np.inf)

    def work(index: Index) -> tuple[np.ndarray, np.ndarray]:
        found, measured = index.nearest(np.require(queries, requirements=["C", "A"]), bound)
        return index.to_host(found), index.to_host(measured)

    return run(targets, work)


class Labelled(NamedTuple):
    numbers: np.ndarray
    core: np.ndarray
    labels: np.ndarray
    """Positions in `leaders`."""
    leaders: np.ndarray
    """Final, in any order and with repeats; -1 is noise."""


def conclude(settled: Settled, best: Claims | None, roots: np.ndarray) -> Labelled:
    own, labels = follow(settled.leaders, roots), settled.labels.copy()
    claimed, places = np.unique(own[:1] if best is None else best.leaders, return_inverse=True)
    labels[np.searchsorted(settled.numbers, settled.pending.numbers)] = len(own) + places
    return Labelled(settled.numbers, settled.core, labels, np.append(own, claimed))


def renumber(leaders: np.ndarray, book: np.ndarray, before: int = 0) -> np.ndarray:
    """Give the `leaders` that are in the sorted `book` their ranks, after `before` others.

    No rank is above its leader, so the books of later rows leave these as they are.
    """
    if len(book) == 0:
        return leaders
    listed = (leaders >= book[0]) & (leaders <= book[-1])
    return np.where(listed, before + np.searchsorted(book, leaders), leaders)
