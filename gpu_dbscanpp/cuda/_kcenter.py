"""The greedy K-center picks, found many at a time and out of order.

Rank rows by (reach, lowest row), where reach is d² to the nearest pick. A row that is not strictly
within the reach of any row that outranks it will be picked with the reach that it has now, and its
pick changes no row that comes before it. So a round takes all such candidates at once, and sorting
the picks by rank restores the greedy order. A row leaves the race once it cannot be among the first
m picks, and no later round reads it.

In few dimensions all rows race, and the candidates are the farthest of each leaf. In many, where a
pick must meet nearly every row, only the best-ranked race, for as long as they outrank the others.
Those then catch up on all the new picks in one pass.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Picks, Tick
from gpu_dbscanpp._inputs.device import cupy, to_host
from gpu_dbscanpp.cuda._cloud import Cloud, pack
from gpu_dbscanpp.cuda._runtime import LEAF, NONE, Struct
from gpu_dbscanpp.cuda._search import Search
from gpu_dbscanpp.cuda._subset import sort


@dataclass(frozen=True, eq=False)
class Standings(Struct):
    reach: Array
    rows: Array
    farthest: Array


@dataclass(frozen=True, eq=False)
class Taken(Struct):
    slots: Array
    reach: Array
    size: int


class KCenter:
    """One run, as the backend protocol specifies it. `slots` has the slot of each row."""

    def __init__(
        self, search: Search, whole: Cloud, slots: Array, m: int, radius_sq: float, tick: Tick
    ) -> None:
        cp, n = cupy(), whole.size
        self._search, self._module, self._tick = search, search.layout.module, tick
        self._whole, self._slots, self._m, self._radius_sq = whole, slots, m, radius_sq
        self._least = math.nextafter(max(radius_sq, 0.0), math.inf)
        """The least reach of a row that is worth picking."""
        self._reach, self._stamps = cp.full(n, np.inf, np.float64), cp.zeros(n, np.int32)
        self._taken = Taken(cp.empty(n, np.int32), cp.empty(n, np.float64), 1)
        self._round = 0

    def picks(self, start: int) -> Picks:
        whole, m, reach, slots = self._whole, self._m, self._reach, self._slots
        self._taken.slots[:1] = slots[start : start + 1]
        self._taken.reach[:1].fill(-np.inf)
        reach[self._taken.slots[:1]] = -np.inf
        seen = 0
        while seen < self._taken.size < m:
            self._approach(whole, seen)
            seen = self._taken.size
            if not whole.sketch.chunks:
                self._race(replace(whole, members=whole.members.copy()), self._least, NONE)
                break
            if len(rows := self._leaders()):
                field = pack(self._module, whole, sort(slots[rows]))
                last = [reach[slots[rows[-1:]]], rows[-1:].astype(np.float64)]
                edge, edge_row = to_host(cupy().concatenate(last)).tolist()
                self._race(field, edge, int(edge_row))

        size = self._taken.size
        rows = sort(whole.rows[self._taken.slots[:size]])
        rows = rows[cupy().argsort(reach[slots[rows]], kind="stable")[:m]].astype(np.int64)
        if self._radius_sq < 0 and size < m:
            copies = cupy().flatnonzero((reach == 0)[slots])  # of picks: nothing else is left
            rows = cupy().concatenate([rows, copies[: m - size]])
        return Picks(rows, 0.0 - reach[slots[rows]])

    def _approach(self, queries: Cloud, first: int) -> None:
        """Lower the reach of `queries` to the picks from this one on."""
        slots = self._taken.slots[first : self._taken.size]
        # Spatial order makes tight boxes, which a few tiles of codes do not need.
        if len(slots) > (LEAF * LEAF if self._whole.sketch.chunks else LEAF):
            sort(slots)
        tree = self._search.tree(pack(self._module, self._whole, slots))
        self._search.walk("find_nearest", self._whole, queries, tree, (self._reach, None))

    def _leaders(self) -> Array:
        """The best-ranked rows, in order: so few that all their pairs cost less than a catch-up."""
        cp, reach = cupy(), self._reach
        taken = self._taken.size
        size = min(math.isqrt(len(reach) * max(taken, LEAF) // 16), 2 * (self._m - taken) + LEAF)
        sample = sort(reach[::LEAF].copy())[-(2 * size // LEAF + 1) :]
        rows = cp.flatnonzero((reach >= max(to_host(sample[:1]).item(), self._least))[self._slots])
        return (
            rows[cp.argsort(-reach[self._slots[rows]], kind="stable")[:size]] if len(rows) else rows
        )

    def _race(self, field: Cloud, edge: float, edge_row: int) -> None:
        """Pick among the members of `field` that rank no lower than this reach and row.

        No other row may outrank that. Members are dropped from `field` as they fall behind.
        """
        cp, search, m = cupy(), self._search, self._m
        tree = search.tree(field)
        standings = Standings(self._reach, field.rows, cp.empty(len(tree.least), np.int32))
        while True:
            self._round, taken = self._round + 1, self._taken
            if taken.size >= m:
                last = -to_host(sort(taken.reach[: taken.size])[m - 1 : m]).item()
                edge, edge_row = (last, NONE) if last > edge else (edge, edge_row)
            search.fold("find_farthest", tree, standings, edge, edge_row, field.members)
            candidates = field
            if field.slots is None:
                candidates = pack(self._module, field, standings.farthest[: field.leaves])
            arguments = (standings, self._round, self._stamps)
            search.walk("find_blocked", self._whole, candidates, tree, arguments)
            counts, threads = cp.zeros(2, np.int32), max(candidates.size, taken.size)
            self._module.launch(
                "accept_picks", threads, candidates, tree, *arguments, taken, counts
            )
            fresh, settled = to_host(counts).tolist()
            self._taken = replace(taken, size=taken.size + fresh)
            if fresh == 0 or settled + 1 >= m:
                return
            self._tick(settled, m)
            self._approach(field, taken.size)
