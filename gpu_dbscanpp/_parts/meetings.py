"""The order of the steps: cores, link and assign over parts, wherever their tasks run.

A part needs a *piece* of each neighbour, the rows in that one's window on it. Usually all of them,
its halo, fit beside it. One index then does nearly all its work, and the later steps see only the
few rows that it left in doubt.

On wide data or at a huge eps a piece is a whole part. A part that is so *crowded* sends the rows
that it cannot decide to each neighbour instead, and links with as many at once as there is room
for, in rounds. Two parts that are one cluster already never meet.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import compress
from operator import getitem
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._parts import questions, steps
from gpu_dbscanpp._parts.cuts import Window
from gpu_dbscanpp._parts.layout import Layout
from gpu_dbscanpp._parts.pieces import Census, census, facing
from gpu_dbscanpp._parts.searches import Rules

Handle: TypeAlias = Any
"""The result of a task, wherever it is. As an argument, alone or in a list, it stands for that."""
_LONG = (steps.settle, steps.link, questions.own_weights, questions.own_claims, questions.answer)


class Tasks(Protocol):
    def map(
        self, task: Callable[..., Any], calls: Iterable[tuple], priority: int = 0
    ) -> list[Handle]:
        """`task(*call)` for each call. Of those that are ready, a higher `priority` is first."""

    def gather(self, handles: Any) -> Any:
        """The results themselves."""

    def share(self, array: np.ndarray) -> Handle:
        """`array`, for many tasks."""


class Outcome(NamedTuple):
    labelled: list[Handle]
    """A `Labelled` for each part that has rows."""
    backends: set[str]


class _Seams(NamedTuple):
    """For each part, these fields of its `Settled`."""

    rim: dict[int, Handle]
    views: dict[int, Handle]
    pending: dict[int, Handle]
    near: dict[int, Handle]
    backend: dict[int, Handle]


class Meetings:
    """One fit. What it holds itself is a few numbers for each pair of parts and each join."""

    def __init__(
        self,
        tasks: Tasks,
        rules: Rules,
        layout: Layout,
        check_joins: Callable[[int], None] = lambda joins: None,
        waiting: int = 0,
    ) -> None:
        """`check_joins` raises if so many joins of two leaders are too many to hold.

        Beside its room, a count may have so many rows `waiting`, which it takes in batches.
        """
        self._tasks, self._rules, self._check_joins = tasks, rules, check_joins
        self._waiting = waiting
        _, self._windows, self._room = layout

    def run(self, parts: dict[int, Handle], progress: Progress) -> Outcome:
        """Cluster a `Piece` for each part. `parts` is emptied as soon as they can be freed."""
        with progress.stage("cores"):
            settled, crowded = self._settle(parts)
            parts.clear()
            seams = _Seams(
                *(
                    self._each(getattr, {p: (settled[p], name) for p in settled})
                    for name in _Seams._fields
                )
            )
            counted = self._census(seams.rim, True), self._census(seams.pending)
            near = self._each(census, {p: (seams.near[p], {}) for p in settled})
            cores, asking, near, backends = self._tasks.gather([*counted, near, seams.backend])
        with progress.stage("link"):
            roots = self._tasks.share(self._link(seams, cores, near))
        with progress.stage("assign"):
            best = self._claim(seams, cores, asking, crowded, roots)
            calls = [(settled[p], best.get(p), roots) for p in settled]
            return Outcome(self._tasks.map(steps.conclude, calls), set(backends.values()))

    def _settle(self, parts: dict[int, Handle]) -> tuple[dict[int, Handle], list[int]]:
        """The `Settled` of each part that has rows, and which of those are crowded."""
        rules, gather = self._rules, self._tasks.gather
        rims = self._each(facing, {p: (parts[p], self._outlooks(p), 0.5) for p in parts})
        wholes = self._each(census, {p: (parts[p], {}) for p in parts})
        own, rows = gather([wholes, self._census(rims)])
        others = {p: _facing(p, rows, rows) for p in parts if own[p].size}
        crowded = [p for p in others if len(self._groups(p, others[p], own[p].size)) > 1]

        def settle(halos: dict[int, Any], short: dict[int, Handle]) -> dict[int, Handle]:
            calls = {
                p: (rules, parts[p], rims[p], self._outlooks(p, others[p]), halo, short.get(p))
                for p, halo in halos.items()
            }
            return self._each(steps.settle, calls)

        short = self._each(questions.own_weights, {p: (parts[p], rules) for p in crowded})
        settled = settle(
            self._pieces(rims, {p: [*others[p]] for p in others if p not in short}), {}
        )
        asking = gather(self._census(short))
        self._ask(short, asking, rims, rows, questions.add_weights, questions.weigh, rules)
        return settled | settle({p: {} for p in crowded}, short), crowded

    def _link(self, seams: _Seams, cores: dict[int, Census], near: dict[int, Census]) -> np.ndarray:
        """The `roots` of `steps.follow`."""
        roots, total = np.empty((0, 2), np.int64), len(self._windows)
        todo = {
            p: {q: size for q, size in _facing(p, cores, cores).items() if _leads(p, q, total)}
            for p in cores
        }
        while todo := {p: others for p, others in todo.items() if others}:
            groups = {p: self._groups(p, others, near[p].size)[0] for p, others in todo.items()}
            found = self._tasks.map(
                steps.link,
                (
                    (self._rules, seams.near[p], self._outlooks(p, halo), [*halo.values()])
                    for p, halo in self._news(seams, groups, twins=True).items()
                ),
            )
            self._check_joins(
                len(roots) + sum(self._tasks.gather(self._tasks.map(len, zip(found))))
            )
            roots = _roots(np.concatenate([roots, *self._tasks.gather(found)]))
            for p, others in todo.items():
                left = [q for q in others if q not in groups[p]]
                pairs = [(cores[p].soles.get(q, -1), cores[q].soles.get(p, -1)) for q in left]
                ours, theirs = steps.follow(np.array(pairs, np.int64).reshape(-1, 2), roots).T
                todo[p] = {q: others[q] for q in compress(left, (ours != theirs) | (ours < 0))}
        return roots

    def _claim(
        self,
        seams: _Seams,
        cores: dict[int, Census],
        asking: dict[int, Census],
        crowded: list[int],
        roots: Handle,
    ) -> dict[int, Handle]:
        """The answered question of each part that has pending rows."""
        far = {p: asking[p] for p in crowded}
        halos = {
            p: [] if p in far else [*_facing(p, asking, cores)] for p in asking if asking[p].size
        }
        best = self._each(
            questions.own_claims,
            {
                p: (seams.pending[p], [seams.near[p], *halo.values()], self._rules, roots)
                for p, halo in self._news(seams, halos, twins=False).items()
            },
        )
        self._ask(
            best, far, seams.rim, cores, questions.keep_best, questions.claim, self._rules, roots
        )
        return best

    def _ask(
        self,
        asked: dict[int, Handle],
        asking: dict[int, Census],
        rims: dict[int, Handle],
        offered: dict[int, Census],
        merge: Callable[..., Any],
        search: Callable[..., Any],
        *more: Any,
    ) -> None:
        """Put each question of `asking` to the rims that it faces, and `merge` their answers in.

        The questions travel, not the rims: where few rows are in doubt, a rim is indexed once.
        """
        spare = self._waiting if search is questions.weigh else 0
        queues = {
            q: self._groups(q, _facing(q, offered, asking), offered[q].size - spare) for q in rims
        }
        while groups := {q: queue.pop(0) for q, queue in queues.items() if queue}:
            calls = {
                q: (search, rims[q], some, *more) for q, some in self._pieces(asked, groups).items()
            }
            answers, heard = self._each(questions.answer, calls), defaultdict(list)
            del calls
            pairs = {(q, p): (answers[q], p) for q in groups for p in groups[q]}
            for (_, p), answer in self._each(getitem, pairs).items():
                heard[p].append(answer)
            asked |= self._each(merge, {p: (asked[p], heard[p], self._rules) for p in heard})
            # To wait keeps the pieces of all rounds from being made at once.
            self._tasks.gather(self._each(len, {p: (asked[p],) for p in heard}))

    def _pieces(
        self, sources: dict[int, Handle], groups: dict[int, list[int]]
    ) -> dict[int, dict[int, Handle]]:
        """For each part, those rows of the source of each of its group that face it."""
        return self._pairs(facing, groups, lambda p, q: (sources[q], self._outlooks(q, [p])))

    def _news(
        self, seams: _Seams, groups: dict[int, list[int]], twins: bool
    ) -> dict[int, dict[int, Handle]]:
        return self._pairs(
            steps.news,
            groups,
            lambda p, q: (seams.rim[q], self._windows[q][p], seams.views[p], q, twins),
        )

    def _pairs(
        self, task: Callable[..., Any], groups: dict[int, list[int]], call: Callable[..., tuple]
    ) -> dict[int, dict[int, Handle]]:
        """For each part p and each q of its group, `task(*call(p, q))`."""
        made = self._each(task, {(p, q): call(p, q) for p in groups for q in groups[p]})
        return {p: {q: made[p, q] for q in group} for p, group in groups.items()}

    def _each(self, task: Callable[..., Any], calls: dict[Any, Any]) -> dict[Any, Handle]:
        # A short task follows the one that it reads at once, while that result is still in memory.
        results = self._tasks.map(task, calls.values(), int(task not in _LONG))
        return dict(zip(calls, results, strict=True))

    def _outlooks(self, part: int, others: Iterable[int] | None = None) -> list[Window]:
        windows = self._windows[part]
        return [windows[other] for other in (windows if others is None else others)]

    def _census(self, pieces: dict[int, Handle], cores: bool = False) -> dict[int, Handle]:
        return self._each(census, {p: (pieces[p], self._windows[p], cores) for p in pieces})

    def _groups(self, part: int, sizes: dict[int, int], held: int) -> list[list[int]]:
        """Those with pieces of these `sizes`, the next parts first, as they fit beside `held`."""
        groups: list[list[int]] = []
        left = 0
        for other in sorted(
            filter(sizes.get, sizes), key=lambda other: (other - part) % len(self._windows)
        ):
            if sizes[other] > left:
                groups.append([])
                left = self._room - held
            groups[-1].append(other)
            left -= sizes[other]
        return groups


def _facing(part: int, ours: dict[int, Census], theirs: dict[int, Census]) -> dict[int, int]:
    """The size of the piece of each neighbour that `part` has rows to show."""
    others = (other for other in ours[part].sizes if other in theirs)
    return {other: theirs[other].sizes[part] for other in others if part in theirs[other].sizes}


def _leads(part: int, other: int, total: int) -> bool:
    """Of two parts, the one that has the other less than half a turn ahead holds their meeting."""
    return ((other - part) % total, part) < ((part - other) % total, other)


def _roots(joins: np.ndarray) -> np.ndarray:
    """Each leader that is joined to a lower one, ascending, beside the lowest that it reaches."""
    names, ends = np.unique(joins, return_inverse=True)
    if len(names) == 0:
        return joins
    graph = sparse.coo_array((np.ones(len(joins)), tuple(ends.T)), (len(names),) * 2)
    sets = connected_components(graph, directed=False)[1]
    lowest = names[np.unique(sets, return_index=True)[1]][sets]
    return np.column_stack([names, lowest])[names != lowest]
