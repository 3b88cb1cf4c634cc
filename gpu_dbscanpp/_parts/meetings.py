"""The order of the steps: cores, link and assign over parts, wherever their tasks run.

A part needs a *piece* of each neighbour, the rows in that one's window on it. It meets as many
pieces at once as there is room for. Usually that is all of them, its halo, in one meeting. On wide
data or at a huge eps a piece is a whole part, so they meet in pairs, one meeting a round for each.
A part whose rows are all cores stops counting, and two that are one cluster already never meet.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._parts import steps
from gpu_dbscanpp._parts.cuts import Window
from gpu_dbscanpp._parts.steps import Rules

Handle: TypeAlias = Any
"""The result of a task, wherever it is. As an argument, alone or in a list, it stands for that."""
Sizes: TypeAlias = dict[int, dict[int, int]]
"""By part and then by neighbour, how many rows face that neighbour, if any do."""


class Tasks(Protocol):
    def map(self, task: Callable[..., Any], calls: Iterable[tuple]) -> list[Handle]:
        """`task(*call)` for each call."""

    def gather(self, handles: Any) -> Any:
        """The results themselves."""

    def share(self, array: np.ndarray) -> Handle:
        """`array`, for many tasks."""


class Outcome(NamedTuple):
    labelled: list[Handle]
    """A `Labelled` for each part that has rows."""
    backends: set[str]


class Meetings:
    """One fit. What it holds itself is a few numbers for each pair of parts and each join."""

    def __init__(
        self,
        tasks: Tasks,
        rules: Rules,
        windows: Sequence[dict[int, Window]],
        room: int,
        check_joins: Callable[[int], None] = lambda joins: None,
    ) -> None:
        """A meeting may hold `room` rows. `check_joins` raises if so many are too many to keep."""
        self._tasks, self._rules, self._windows = tasks, rules, windows
        self._room, self._check_joins = room, check_joins

    def run(self, parts: dict[int, Handle], progress: Progress) -> Outcome:
        """Cluster a `Piece` for each part. `parts` is emptied as soon as they can be freed."""
        with progress.stage("cores"):
            settled = self._settle(parts)
            rims, pending, near, backends = (
                self._each(steps.field, {part: (done, name) for part, done in settled.items()})
                for name in ("rim", "pending", "near", "backend")
            )
            parts.clear()
            backends, sizes = self._tasks.gather(backends), self._census(rims)
        with progress.stage("link"):
            roots = self._tasks.share(self._link(rims, sizes))
        with progress.stage("assign"):
            best = self._claim(rims, sizes, pending, near, roots)
            calls = [(done, best.get(part), roots) for part, done in settled.items()]
            return Outcome(self._tasks.map(steps.conclude, calls), set(backends.values()))

    def _settle(self, parts: dict[int, Handle]) -> dict[int, Handle]:
        rules, own = self._rules, self._sizes(parts)
        rims = self._each(steps.facing, {p: (parts[p], self._views(p)) for p in parts if own[p]})
        sizes = self._census(rims)
        queues = {p: self._groups(p, _facing(p, sizes, sizes), own[p]) for p in rims}

        def settle(halos: dict[int, list[Handle]], totals: dict[int, Handle]) -> dict[int, Handle]:
            views = {p: self._views(p, _facing(p, sizes, sizes)) for p in halos}
            calls = {p: (rules, parts[p], views[p], halos[p], totals.get(p)) for p in halos}
            return self._each(steps.settle, calls)

        simple = {p: queue[0] if queue else [] for p, queue in queues.items() if len(queue) <= 1}
        settled = settle(self._pieces(rims, simple), {})
        calls = {p: (rules, parts[p], None, []) for p in queues if p not in simple}
        totals = counting = self._each(steps.tally, calls)
        while counting:
            asked = self._each(steps.in_doubt, {p: (rules, totals[p]) for p in counting})
            due = [p for p, doubt in self._tasks.gather(asked).items() if doubt and queues[p]]
            halos = self._pieces(rims, {p: queues[p].pop(0) for p in due})
            counting = self._each(
                steps.tally, {p: (rules, parts[p], totals[p], halos[p]) for p in due}
            )
            totals = totals | counting
        return settled | settle({p: [] for p in totals}, totals)

    def _link(self, rims: dict[int, Handle], sizes: Sizes) -> np.ndarray:
        """The `roots` of `steps.follow`."""
        calls = {p: (rims[p], self._views(p, sizes[p])) for p in rims}
        soles = {
            p: dict(zip(sizes[p], found, strict=True))
            for p, found in self._tasks.gather(self._each(steps.sole_leaders, calls)).items()
        }
        own, roots, total = self._sizes(rims), np.empty((0, 2), np.int64), len(self._windows)
        # Each pair is left to the part that has the other less than half a turn ahead of it.
        todo = {
            p: {q: size for q, size in _facing(p, sizes, sizes).items() if _leads(p, q, total)}
            for p in rims
        }
        while todo := {p: others for p, others in todo.items() if others}:
            groups = {p: self._groups(p, others, own[p])[0] for p, others in todo.items()}
            halos = self._pieces(rims, groups)
            calls = {p: (self._rules, rims[p], self._views(p, groups[p]), halos[p]) for p in todo}
            del halos
            for joins in self._each(steps.link, calls).values():
                roots = np.concatenate([roots, self._tasks.gather(joins)])
                self._check_joins(len(roots))
            roots = _roots(roots)
            for p, others in todo.items():
                left = [q for q in others if q not in groups[p]]
                pairs = np.array([(soles[p][q], soles[q][p]) for q in left], np.int64)
                ours, theirs = steps.follow(pairs.reshape(-1, 2), roots).T
                apart = ((ours != theirs) | (ours < 0)).tolist()
                todo[p] = {q: others[q] for q, due in zip(left, apart, strict=True) if due}
        return roots

    def _claim(
        self,
        rims: dict[int, Handle],
        sizes: Sizes,
        pending: dict[int, Handle],
        near: dict[int, Handle],
        roots: Handle,
    ) -> dict[int, Handle]:
        asking, own, inside = self._census(pending), self._sizes(pending), self._sizes(near)
        queues = {
            p: self._groups(
                p, ({p: inside[p]} if inside[p] else {}) | _facing(p, asking, sizes), own[p]
            )
            for p in pending
        }
        best: dict[int, Handle] = {}
        for turn in count():
            groups = {p: queue[turn] for p, queue in queues.items() if turn < len(queue)}
            if not groups:
                break
            halos = self._pieces(rims, {p: [q for q in groups[p] if q != p] for p in groups})
            calls = {
                p: (
                    self._rules,
                    pending[p],
                    best.get(p),
                    [near[p]] * (p in group) + halos[p],
                    roots,
                )
                for p, group in groups.items()
            }
            best |= self._each(steps.claim, calls)
            # To wait keeps the pieces of all rounds from being made at once.
            self._tasks.gather(self._each(len, {p: (best[p],) for p in groups}))
        return best

    def _each(self, task: Callable[..., Any], calls: dict[Any, Any]) -> dict[Any, Handle]:
        return dict(zip(calls, self._tasks.map(task, calls.values()), strict=True))

    def _sizes(self, pieces: dict[int, Handle]) -> dict[int, int]:
        return self._tasks.gather(self._each(steps.size_of, {p: (pieces[p],) for p in pieces}))

    def _views(self, part: int, others: Iterable[int] | None = None) -> list[Window]:
        windows = self._windows[part]
        return [windows[other] for other in (windows if others is None else others)]

    def _census(self, pieces: dict[int, Handle]) -> Sizes:
        counted = self._each(steps.census, {p: (pieces[p], self._views(p)) for p in pieces})
        return {
            p: {q: size for q, size in zip(self._windows[p], found, strict=True) if size}
            for p, found in self._tasks.gather(counted).items()
        }

    def _groups(self, part: int, sizes: dict[int, int], held: int) -> list[list[int]]:
        """Those with pieces of these `sizes`, the next parts first, as they fit beside `held`."""
        groups: list[list[int]] = []
        left = 0
        for other in sorted(sizes, key=lambda other: (other - part) % len(self._windows)):
            if sizes[other] > left:
                groups.append([])
                left = self._room - held
            groups[-1].append(other)
            left -= sizes[other]
        return groups

    def _pieces(self, rims: dict[int, Handle], groups: dict[int, list[int]]) -> dict[int, list]:
        """For each part, the rows of each of its group that face it."""
        calls = {(p, q): (rims[q], self._views(q, [p])) for p in groups for q in groups[p]}
        made = self._each(steps.facing, calls)
        return {p: [made[p, q] for q in group] for p, group in groups.items()}


def _facing(part: int, ours: Sizes, theirs: Sizes) -> dict[int, int]:
    """The size of each neighbour's piece, where both sides have rows."""
    return {other: theirs[other][part] for other in ours[part] if part in theirs.get(other, ())}


def _leads(part: int, other: int, total: int) -> bool:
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
