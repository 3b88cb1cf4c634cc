"""Greedy K-center (farthest-point sampling), with many picks in each round of launches.

Rows are ranked by `min_dist_sq`, their d² to the nearest pick, and then by lowest row. A candidate
is blocked if a row that outranks it is strictly nearer to it than to any pick. One that is not
blocked will be picked at its present distance, and picking it changes no row that ranks higher. So
a round takes all such candidates at once, and sorting the picks by rank restores the greedy order.
A row that can no longer be among the first m picks becomes inactive, and no later round reads it.

In few dimensions all rows start active, and the candidates are the farthest of each leaf. In many,
a pick must be compared with nearly every row. There only the best-ranked rows are active, for as
long as they outrank the rest; the rest are then updated for all the new picks in one pass.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Picks, Tick
from gpu_dbscanpp._inputs.device import cupy, to_host
from gpu_dbscanpp.cuda._point_set import PointSet
from gpu_dbscanpp.cuda._runtime import LEAF, NONE, Struct
from gpu_dbscanpp.cuda._subset import sort
from gpu_dbscanpp.cuda._traversal import Search


@dataclass(frozen=True, eq=False)
class SamplingState(Struct):
    min_dist_sq: Array
    rows: Array
    farthest: Array


@dataclass(frozen=True, eq=False)
class PickList(Struct):
    slots: Array
    min_dist_sq: Array
    size: int


class KCenter:
    """One run, as the backend protocol specifies it. `slots` has the slot of each row."""

    def __init__(
        self, search: Search, full_set: PointSet, slots: Array, m: int, radius_sq: float, tick: Tick
    ) -> None:
        cp, n = cupy(), full_set.size
        self._search, self._layout, self._tick = search, search.layout, tick
        self._full_set, self._slots, self._m, self._radius_sq = full_set, slots, m, radius_sq
        self._cutoff = math.nextafter(max(radius_sq, 0.0), math.inf)
        """The least `min_dist_sq` of a row that is worth picking."""
        self._min_dist_sq, self._blocked_in = cp.full(n, np.inf, np.float64), cp.zeros(n, np.int32)
        self._picks = PickList(cp.empty(n, np.int32), cp.empty(n, np.float64), 1)
        self._round = 0

    def run(self, start: int) -> Picks:
        cp, full_set, m, slots = cupy(), self._full_set, self._m, self._slots
        min_dist_sq = self._min_dist_sq  # negated for the rows that are picked
        self._picks.slots[:1] = slots[start : start + 1]
        self._picks.min_dist_sq[:1].fill(-np.inf)
        min_dist_sq[self._picks.slots[:1]] = -np.inf
        seen = 0
        while seen < self._picks.size < m:
            self._update_distances(full_set, seen)
            seen = self._picks.size
            if not full_set.projection.chunks:
                self._pick(replace(full_set, members=full_set.members.copy()), self._cutoff, NONE)
                break
            if len(rows := self._best_rows()):
                active = self._layout.pack(full_set, sort(slots[rows]))
                last = [min_dist_sq[slots[rows[-1:]]], rows[-1:].astype(np.float64)]
                cutoff, cutoff_row = to_host(cp.concatenate(last)).tolist()
                self._pick(active, cutoff, int(cutoff_row))

        size = self._picks.size
        rows = sort(full_set.rows[self._picks.slots[:size]])
        rows = rows[cp.argsort(min_dist_sq[slots[rows]], kind="stable")[:m]].astype(np.int64)
        if self._radius_sq < 0 and size < m:  # only copies of picks are left
            rows = cp.concatenate([rows, cp.flatnonzero((min_dist_sq == 0)[slots])[: m - size]])
        return Picks(rows, 0.0 - min_dist_sq[slots[rows]])

    def _update_distances(self, queries: PointSet, first: int) -> None:
        """Lower the `min_dist_sq` of `queries` for the picks from number `first` on."""
        full_set, slots = self._full_set, self._picks.slots[first : self._picks.size]
        # Spatial order makes tight boxes, which a few leaves of codes do not need.
        if len(slots) > (LEAF * LEAF if full_set.projection.chunks else LEAF):
            sort(slots)
        tree = self._search.tree(self._layout.pack(full_set, slots))
        self._search.traverse("find_nearest", full_set, queries, tree, self._min_dist_sq, None)

    def _best_rows(self) -> Array:
        """The best-ranked rows, in order: so few that all their pairs cost less than an update."""
        cp, dist_sq, picked = cupy(), self._min_dist_sq, self._picks.size
        size = math.isqrt(len(dist_sq) * max(picked, LEAF) // 16)
        size = min(size, 2 * (self._m - picked) + LEAF)
        sample = sort(dist_sq[::LEAF].copy())[-(2 * size // LEAF + 1) :]
        cutoff = max(to_host(sample[:1]).item(), self._cutoff)
        if len(rows := cp.flatnonzero((dist_sq >= cutoff)[self._slots])) == 0:
            return rows
        return rows[cp.argsort(-dist_sq[self._slots[rows]], kind="stable")[:size]]

    def _pick(self, active: PointSet, cutoff: float, cutoff_row: int) -> None:
        """Pick among the members of `active`, dropping each as it falls below the cutoff's rank.

        No row outside `active` may rank above the cutoff.
        """
        cp, search, m = cupy(), self._search, self._m
        tree = search.tree(active)
        state = SamplingState(self._min_dist_sq, active.rows, cp.empty(len(tree.min_key), np.int32))
        while True:
            self._round, picks = self._round + 1, self._picks
            if picks.size >= m:
                last = -to_host(sort(picks.min_dist_sq[: picks.size])[m - 1 : m]).item()
                cutoff, cutoff_row = (last, NONE) if last > cutoff else (cutoff, cutoff_row)
            search.bottom_up("find_farthest", tree, state, cutoff, cutoff_row, active.members)
            candidates = active
            if active.slots is None:
                candidates = self._layout.pack(active, state.farthest[: active.leaves])
            args = (candidates, tree, state, self._round, self._blocked_in)
            search.traverse("find_blocked", self._full_set, *args)
            counts, threads = cp.zeros(2, np.int32), max(candidates.size, picks.size)
            self._layout.module.launch("accept_picks", threads, *args, picks, counts)
            new, final = to_host(counts).tolist()
            self._picks = replace(picks, size=picks.size + new)
            if new == 0 or final + 1 >= m:
                return
            self._tick(final, m)
            self._update_distances(active, picks.size)
