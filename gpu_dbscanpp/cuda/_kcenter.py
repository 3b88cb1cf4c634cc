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
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Picks
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda._arrays import concatenate, fill, full, gather, scatter, sort
from gpu_dbscanpp.cuda._point_set import PointSet
from gpu_dbscanpp.cuda._runtime import LEAF, NONE, POINTS, Struct
from gpu_dbscanpp.cuda._stage import Stage
from gpu_dbscanpp.cuda._subset import Subset
from gpu_dbscanpp.cuda._traversal import StageRunner


class SamplingState(Struct):
    min_dist_sq: Array
    rows: Array
    farthest: Array


class PickList(Struct):
    slots: Array
    min_dist_sq: Array
    size: int


class KCenter:
    """One run, as the backend protocol specifies it. `slots` has the slot of each row."""

    def __init__(
        self, search: StageRunner, full_set: PointSet, slots: Array, m: int, radius_sq: float
    ) -> None:
        cp, n = cupy(), full_set.size
        self._search, self._layout = search, search.layout
        self._full_set, self._slots, self._m, self._radius_sq = full_set, slots, m, radius_sq
        self._cutoff = math.nextafter(max(radius_sq, 0.0), math.inf)
        """The least `min_dist_sq` of a row that is worth picking."""
        self._min_dist_sq, self._blocked_in = full(n, np.inf, np.float64), cp.zeros(n, np.int32)
        self._picks = PickList(cp.empty(n, np.int32), cp.empty(n, np.float64), 0)
        self._round = 0

    def run(self, start: Sequence[int]) -> Picks:
        cp, full_set, m, slots = cupy(), self._full_set, self._m, self._slots
        min_dist_sq = self._min_dist_sq  # negated for the rows that are picked
        self._picks = replace(self._picks, size=len(start))
        scatter(self._picks.slots, None, first := gather(slots, upload(np.array(start, np.int64))))
        scatter(min_dist_sq, first, fill(self._picks.min_dist_sq[: len(start)], -np.inf))
        seen = 0
        while seen < self._picks.size < m:
            self._update_distances(full_set, seen)
            seen = self._picks.size
            if not self._layout.has_codes:
                self._pick(replace(full_set, members=gather(full_set.members)), self._cutoff, NONE)
                break
            if len(best := self._best_slots()):
                last = best[-1:]
                rank = [gather(min_dist_sq, last).view(np.int64), gather(full_set.rows, last)]
                cutoff, cutoff_row = to_host(concatenate(rank))
                active = self._pack(best)
                self._pick(active, float(cutoff.view(np.float64)), int(cutoff_row))

        size = self._picks.size
        picked = gather(slots, sort(gather(full_set.rows, self._picks.slots[:size])))
        picked = gather(picked, cp.argsort(gather(min_dist_sq, picked), kind="stable")[:m])
        if self._radius_sq < 0 and size < m:  # only copies of picks are left
            picked = concatenate([picked, self._slots_from(0.0)[: m - size]])
        return Picks(gather(full_set.rows, picked, np.int64), self._negated(picked))

    def _slots_from(self, least: float) -> Array:
        """The unpicked rows with at least this `min_dist_sq`, as slots in the order of the rows."""
        # Doubles that are not negative are in the order of their bits.
        bits, totals = np.float64(least).view(np.int64).item(), self._min_dist_sq.view(np.int64)
        rows = Subset.all(self._full_set).by_total(totals, bits).ascending(self._full_set.rows)
        return gather(self._slots, rows)

    def _negated(self, slots: Array) -> Array:
        values = gather(self._min_dist_sq, slots)
        POINTS.launch("negate", len(values), values, len(values))
        return values

    def _update_distances(self, queries: PointSet, first: int) -> None:
        """Lower the `min_dist_sq` of `queries` for the picks from number `first` on."""
        full_set, slots = self._full_set, self._picks.slots[first : self._picks.size]
        tree = self._search.tree(self._pack(slots))
        stage = Stage("find_nearest", (self._min_dist_sq, None), shrinks=True)
        self._search.run(stage, full_set, queries, tree)

    def _pack(self, slots: Array) -> PointSet:
        """May sort `slots`. That makes tight boxes, which a few leaves of codes do not need."""
        if len(slots) > (LEAF * LEAF if self._layout.has_codes else LEAF):
            sort(slots)
        return self._layout.pack(self._full_set, slots)

    def _best_slots(self) -> Array:
        """The best-ranked, in order: so few that all their pairs cost less than an update."""
        cp, dist_sq, picked = cupy(), self._min_dist_sq, self._picks.size
        size = math.isqrt(len(dist_sq) * max(picked, LEAF) // 16)
        size = min(size, 2 * (self._m - picked) + LEAF)
        sample = sort(gather(dist_sq, stride=LEAF))[-(2 * size // LEAF + 1) :]
        cutoff = max(to_host(sample[:1]).item(), self._cutoff)
        if len(slots := self._slots_from(cutoff)) == 0:
            return slots
        return gather(slots, cp.argsort(self._negated(slots), kind="stable")[:size])

    def _pick(self, active: PointSet, cutoff: float, cutoff_row: int) -> None:
        """Pick among the members of `active`, dropping each as it falls below the cutoff's rank.

        No row outside `active` may rank above the cutoff.
        """
        cp, search, module, m = cupy(), self._search, self._layout.module, self._m
        tree = search.tree(active)
        state = SamplingState(self._min_dist_sq, active.rows, cp.empty(len(tree.min_key), np.int32))
        while True:
            self._round, picks = self._round + 1, self._picks
            if picks.size >= m:
                last = -to_host(sort(picks.min_dist_sq[: picks.size])[m - 1 : m]).item()
                cutoff, cutoff_row = (last, NONE) if last > cutoff else (cutoff, cutoff_row)
            tree.bottom_up(module, "find_farthest", state, cutoff, cutoff_row, active.members)
            candidates = active
            if active.slots is None:
                candidates = self._layout.pack(active, state.farthest[: active.leaves])
            args = (state, self._round, self._blocked_in)
            search.run(Stage("find_blocked", args, sweeps=False), self._full_set, candidates, tree)
            counts, threads = cp.zeros(2, np.int32), max(candidates.size, picks.size)
            module.launch("accept_picks", threads, candidates, tree, *args, picks, counts)
            new, final = to_host(counts).tolist()
            self._picks = replace(picks, size=picks.size + new)
            if new == 0 or final + 1 >= m:
                return
            search.resources.tick(final, m)
            self._update_distances(active, picks.size)
