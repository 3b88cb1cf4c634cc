"""What is done with one part: to cluster it, to link it with its neighbours, and to label it.

Each function is a pure task: it reads only its arguments and changes none. Until the very end a
cluster is known by a *leader*: the lowest of its core rows that one part owns. The lowest of its
leaders is final, and final leaders are in the order of the clusters' numbers.
"""

from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index
from gpu_dbscanpp._parts.cuts import Window
from gpu_dbscanpp._parts.pieces import Piece, facing, in_any, joined
from gpu_dbscanpp._parts.searches import NO_CAP, Rules, components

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
    short: Piece | None,
) -> Settled:
    """Cluster a part, on one index. Its whole `halo` gives the cores, or else `short` does:
    the rows that may fall short, with their whole weights.

    A halo row that passes on the neighbours that it has here is a core for certain, and is linked.
    """
    size, whole = len(part.numbers), joined([part, *halo.values()])
    places = slice(size) if len(rim.numbers) == size else np.searchsorted(part.numbers, rim.numbers)
    exposed = np.zeros(len(whole.numbers), bool)
    exposed[size:], exposed[places] = True, in_any(rim.points, windows)

    def work(index: Index) -> Settled:
        if short is None:
            asked = np.arange(size) if rules.signed else None
            cores = index.cores(asked, rules.radius_sq, rules.min_weight, whole.values)
        else:
            failed = np.searchsorted(part.numbers, short.numbers[short.values < rules.min_weight])
            cores = Cores(np.delete(np.arange(size), failed))
        clusters, labels, firsts = _link_own(index, cores, rules.radius_sq, size)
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
            near = core & (_reached(index, asking, rules.radius_sq) | exposed & (short is not None))
        bare, rows = Piece(whole.numbers, whole.points), np.flatnonzero(near)
        pending = bare.take(np.flatnonzero(asking[:size]))
        known = bare.take(rows)._replace(values=leaders[labels[rows]])
        own = part.numbers, core[:size], labels[:size]
        return Settled(*own, leaders, told, views, pending, known, index.name)

    return rules.run(whole.points, work)


def _link_own(
    index: Index, cores: Cores, radius_sq: float, size: int
) -> tuple[Clusters | None, np.ndarray, np.ndarray]:
    """The clusters, if the first `size` rows have any; by row, 1 + its cluster; each one's first.

    A row that is no core has 0. So has one whose cluster has none of those rows: it is its owner's.
    """
    rows, labels = index.to_host(cores.rows), np.zeros(index.n, np.int32)
    if (own := np.searchsorted(rows, size)) == 0:
        return None, labels, rows[:0]
    clusters = index.link(cores, radius_sq)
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
    labels = index.to_host(index.assign(clusters, rules.radius_sq, rules.lowest, rows))
    border, last = rows[labels >= 0], clusters.size - 1
    if not (unsure and rules.lowest and last and len(border)):
        return labels + 1, rows[:0]
    backwards = Clusters(clusters.cores, last - clusters.numbers, clusters.size)
    highest = last - index.to_host(index.assign(backwards, rules.radius_sq, True, border))
    return labels + 1, border[labels[labels >= 0] != highest]


def _reached(index: Index, flags: np.ndarray, radius_sq: float) -> np.ndarray:
    """Whether each row is within `radius_sq` of a flagged one."""
    if len(rows := np.flatnonzero(flags)) == 0:
        return flags
    return index.to_host(index.assign(Clusters.of(Cores(rows), rows * 0), radius_sq, True) >= 0)


def news(rim: Piece, window: Window, views: Views, owner: int, twins: bool) -> Piece:
    """The cores of `owner` that face a part with these `views`, and that it does not know.

    With `twins`, a core of each cluster that it does know stands twice: under each side's leader.
    """
    if owner not in views:
        return rim.take(np.flatnonzero(in_any(rim.points, [window]) & (rim.values >= 0)))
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
    numbers = components(rules.run, points, rules.radius_sq)
    least = np.full(numbers.max() + 1, NO_CAP)
    np.minimum.at(least, numbers, leaders)
    some = _distinct(leaders, numbers)
    joins = np.column_stack([leaders[some], least[numbers[some]]])
    return joins[joins[:, 0] != joins[:, 1]]


def follow(leaders: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The final leaders. A row of `roots`, which is sorted, has one that gave way and its last."""
    if len(roots) == 0:
        return leaders
    places = np.searchsorted(roots[:, 0], leaders).clip(None, len(roots) - 1)
    return np.where(roots[places, 0] == leaders, roots[places, 1], leaders)


class Labelled(NamedTuple):
    numbers: np.ndarray
    core: np.ndarray
    labels: np.ndarray
    """Positions in `leaders`."""
    leaders: np.ndarray
    """Final, in any order and with repeats; -1 is noise."""


def conclude(settled: Settled, pending: Piece | None, roots: np.ndarray) -> Labelled:
    """`pending` is the part's question, fully answered, if it had one."""
    own, labels = follow(settled.leaders, roots), settled.labels.copy()
    if pending is None:
        return Labelled(settled.numbers, settled.core, labels, own)
    claimed, places = np.unique(pending.values["leader"], return_inverse=True)
    labels[np.searchsorted(settled.numbers, pending.numbers)] = len(own) + places
    return Labelled(settled.numbers, settled.core, labels, np.append(own, claimed))


def renumber(leaders: np.ndarray, book: np.ndarray, before: int = 0) -> np.ndarray:
    """Give the `leaders` that are in the sorted `book` their ranks, after `before` others.

    No rank is above its leader, so the books of later rows leave these as they are.
    """
    if len(book) == 0:
        return leaders
    listed = (leaders >= book[0]) & (leaders <= book[-1])
    return np.where(listed, before + np.searchsorted(book, leaders), leaders)
