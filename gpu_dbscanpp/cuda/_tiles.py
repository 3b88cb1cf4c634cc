"""Many dimensions: the host side of tiles.cu."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Tick
from gpu_dbscanpp._inputs.device import cupy
from gpu_dbscanpp.cuda._cloud import Cloud, Queries, slots_of_rows
from gpu_dbscanpp.cuda._runtime import TILES
from gpu_dbscanpp.cuda._search import Proposal, Tally, pace

_THREADS = 256
_SIDE = 64
_LAUNCH_WORK = 1 << 38
"""Pairs times columns for one launch: a GPU that drives a display kills a long one."""
_LEAST_SWEEP = 8192
"""Targets that every query meets before those that are done drop out."""
_LONGEST_SPAN = 64 * _SIDE
_NEARBY = 8 * _SIDE
"""Targets around its own slot, where most of its neighbours are, that a query meets first."""
_CANDIDATES = 4096


class Targets(NamedTuple):
    cloud: Cloud
    slots: Array | None
    first: int
    last: int
    span: int = _SIDE
    nearby: bool = False


class TileSearch:
    """A `Search` that compares all pairs but those whose answer is known."""

    def __init__(self, cloud: Cloud, tick: Tick) -> None:
        self._cloud, self._tick, self._width = cloud, tick, cloud.points.width
        self._blocks = 8 * cupy().cuda.Device().attributes["MultiProcessorCount"]

    def count(self, queries: Queries, tally: Tally, totals: Array) -> None:
        def unsettled(queries: Queries) -> Queries:
            short = totals < tally.need
            slots = queries.slots
            slots = (
                cupy().flatnonzero(short).astype(np.int32) if slots is None else slots[short[slots]]
            )
            return Queries.of(queries.cloud, slots)

        targets, args = self._select(None), (*tally, None, totals)
        if tally.stops and self._meet_nearby("count_near", queries, targets, args):
            queries = unsettled(queries)
            totals[queries.slots] = 0  # the sweep meets those targets again
        drop = unsettled if tally.stops else None
        self._sweep("count_near", queries, targets, args, self._tick, drop)

    def join(self, slots: Array | None, targets: Array, bound: float, parents: Array) -> None:
        queries = Queries.of(self._cloud, targets if slots is None else slots)
        self._search(
            "join_near", queries, targets, bound, 0 if slots is None else -1, None, parents
        )

    def nearest(
        self, queries: Queries, targets: Array | None, reach: Array, winners: Array
    ) -> None:
        self._search("find_nearest", queries, targets, reach, winners)

    def lowest(self, slots: Array, targets: Array, bound: float, clusters: Array) -> None:
        self._search("find_lowest", Queries.of(self._cloud, slots), targets, bound, clusters)

    def propose(self, reach: Array, floor: float, wanted: int) -> Proposal:
        """The farthest rows of all. Only one of them can block another."""
        cp, slots = cupy(), slots_of_rows(self._cloud)
        size = min(_CANDIDATES, max(_SIDE, 4 * wanted))
        candidates = slots[cp.argsort(-reach[slots], kind="stable")[:size]]
        blocked, best = cp.zeros(len(candidates), np.bool_), candidates[:1]
        queries, targets = Queries.of(self._cloud, candidates), self._select(candidates)
        self._sweep("find_blocked", queries, targets, (reach, best, None, blocked))
        return Proposal(candidates, blocked, best)

    def approach(self, picks: Array, reach: Array) -> None:
        self._sweep("find_nearest", Queries.of(self._cloud), self._select(picks), (reach, None))

    def _select(self, slots: Array | None) -> Targets:
        return Targets(*Queries.of(self._cloud, slots))

    def _search(self, kernel: str, queries: Queries, slots: Array | None, *args: Any) -> None:
        """For kernels to which meeting a pair twice makes no difference."""
        targets = self._select(slots)
        self._meet_nearby(kernel, queries, targets, args)
        self._sweep(kernel, queries, targets, args, self._tick)

    def _meet_nearby(self, kernel: str, queries: Queries, targets: Targets, args: tuple) -> bool:
        """Whether this first, short pass was worth making."""
        if queries.cloud is not self._cloud or targets.last < 4 * _NEARBY:
            return False
        self._launch(kernel, queries, targets._replace(span=_NEARBY, nearby=True), args)
        return True

    def _sweep(
        self,
        kernel: str,
        queries: Queries,
        targets: Targets,
        args: tuple,
        tick: Tick | None = None,
        drop: Callable[[Queries], Queries] | None = None,
    ) -> None:
        """Take the queries through all targets. Now and then, `drop` thins the queries out."""
        first = 0
        while first < targets.last and queries.last > 0:
            pace(tick, first, targets.last)
            size = max(_LEAST_SWEEP, _LAUNCH_WORK // (max(queries.last, _SIDE) * self._width))
            last = min(targets.last, first + size)
            # Short spans give a few queries enough blocks; long ones let a block stop early.
            tiles = -(-queries.last // _SIDE) * -(-(last - first) // _SIDE)
            span = min(_LONGEST_SPAN, _SIDE * -(-tiles // self._blocks))
            self._launch(kernel, queries, targets._replace(first=first, last=last, span=span), args)
            first = last
            if drop is not None and first < targets.last:
                queries = drop(queries)

    def _launch(self, kernel: str, queries: Queries, targets: Targets, args: tuple) -> None:
        met = targets.span if targets.nearby else targets.last - targets.first
        spans = -(-met // targets.span)
        step = _SIDE * max(1, _LAUNCH_WORK // (_SIDE * met * self._width))
        for first in range(0, queries.last, step):
            part = queries._replace(first=first, last=min(first + step, queries.last))
            blocks = -(-(part.last - first) // _SIDE) * spans
            TILES.launch(kernel, blocks * _THREADS, part, targets, *args, threads=_THREADS)
