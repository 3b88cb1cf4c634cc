"""The stages of the compiled backend."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.compiled import assigning, counting, kcenter
from cpu_fallback.compiled.cache import EXACT_COLUMNS
from cpu_fallback.compiled.jit import kernel
from cpu_fallback.compiled.jobs import claims
from cpu_fallback.compiled.linking import Linker
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.simd import LANES, first_lane
from cpu_fallback.compiled.sketch import Sketcher
from cpu_fallback.compiled.tree import Tree, build
from cpu_fallback.compiled.walk import Tour
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Picks, Tick
from gpu_dbscanpp._algorithm.threads import blas_limit

_OWN_TREE_SHARE = 1 / 3
"""Fewer rows than this share get a tree of their own; more are a mask on the whole tree."""
_NO_INTS, _NO_FLOATS = np.empty(0, np.int64), np.empty(0)


class _Members(NamedTuple):
    """What is prepared for `Cores`."""

    masked: Tree
    """The whole tree, with the cores as its members."""
    targets: Tree | None = None
    """The tree that is searched for them, once a stage has needed it."""
    complete: bool = False
    """Every other row was counted, and fell short."""


class _Labelled(NamedTuple):
    """What is prepared for `Clusters`."""

    by_row: np.ndarray
    """-1 for a row that is no core."""
    linker: Linker


class CompiledIndex:
    """Implements the backend protocol, where each method is specified."""

    name = "cpu"

    def __init__(self, points: np.ndarray, threads: int, tick: Tick) -> None:
        self._points = points
        self._pool = Pool(threads, tick)
        self.n = len(points)
        self.cheap_cores = points.shape[1] <= EXACT_COLUMNS

    def k_center(self, m: int, radius_sq: float, start: int = 0) -> Picks:
        return kcenter.k_center(self._whole, m, float(radius_sq), start, self._pool)

    def follow(
        self, race: kcenter.Race | None, picks: np.ndarray, gap: float, floor: float
    ) -> kcenter.Race:
        """Beyond the protocol: `race` (None to start one) after more `picks`, made elsewhere."""
        race = race or kcenter.Race(self._whole, floor, self._pool)
        if len(picks):
            race.lower(self._build(picks, None), gap)
        return race

    def cores(
        self, rows: np.ndarray | None, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> Cores:
        if rows is not None and len(rows) == 0:
            return Cores(_NO_INTS.copy())
        queries = self._whole if rows is None else self._compact(rows, None)
        passed = self._count(queries, radius_sq, min_weight, weights, _NO_INTS)
        # Scattered writes are the cost here, so write the rarer value.
        mostly = rows is None and 2 * int(np.bitwise_count(passed).sum()) > self.n
        flags = np.full(self.n, mostly)
        rare = queries.masks & ~passed if mostly else passed
        self._pool.launch(_flip, len(rare), queries.rows, rare, flags, least=1024)
        members = None
        if queries.rows is self._whole.rows:
            members = _Members(self._whole.only(passed), complete=rows is None)
        return Cores(self._pool.nonzero(flags), members)

    def count(
        self, queries: np.ndarray, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> np.ndarray:
        totals = np.empty(len(queries), np.int64)
        if len(queries):
            self._count(self._build(queries, None), radius_sq, min_weight, weights, totals)
        return totals

    def _count(
        self,
        queries: Tree,
        radius_sq: float,
        min_weight: int,
        weights: np.ndarray | None,
        totals: np.ndarray,
    ) -> np.ndarray:
        """The masks of the queries whose neighbours weigh at least `min_weight`."""
        whole, enough = self._whole, int(min_weight)
        if weights is None:
            placed, by_leaf = _NO_INTS, np.bitwise_count(whole.masks)
        else:
            placed = self._pool.take(weights, whole.rows)
            placed[self.n :] = 0
            by_leaf = placed.reshape(-1, LANES).sum(axis=1)
            if weights.min() < 0:
                enough = assigning.NONE
        masses = whole.fold(by_leaf, np.add, 0)
        scales = counting.Scales(placed, masses, int(min_weight), enough, weights is not None)
        return counting.count(
            queries.tuned(radius_sq), whole, float(radius_sq), scales, totals, self._pool
        )

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        cores = self._prepare(cores)
        earlier = start.prepared.linker if start and start.prepared else None
        linker = Linker(cores.prepared.targets, float(radius_sq), self._pool, earlier)
        linker.link()
        return self._numbered(cores, linker)

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        cores = self._prepare(clusters.cores)
        tree = cores.prepared.masked
        linker = Linker(tree, float(radius_sq), self._pool)
        linker.join_alike(cores.rows, clusters.numbers)
        linker.link_through(self._whole.masks & ~tree.masks)
        return self._numbered(cores, linker)

    def _numbered(self, cores: Cores, linker: Linker) -> Clusters:
        by_row, size = linker.labels()
        return Clusters(cores, self._pool.take(by_row, cores.rows), size, _Labelled(by_row, linker))

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray:
        cores = clusters.cores.rows
        if clusters.prepared is None:
            labels = self._pool.full(self.n, -1)
            self._pool.put(labels, cores, clusters.numbers)
        else:
            labels = self._pool.copy(clusters.prepared.by_row)
        others = self.n - len(cores) if rows is None else int((labels[rows] < 0).sum())
        if len(cores) and others:
            masked, targets, complete = self._prepare(clusters.cores).prepared
            if rows is None:
                queries = self._whole.only(self._whole.masks & ~masked.masks)
            else:
                queries = self._compact(rows[labels[rows] < 0], None)
            if lowest:
                # A border row has few neighbours, so floors pay only when dense rows are asked for.
                floors = self._floors(targets, labels, tight=not (rows is None or complete))
                queries = queries.tuned(radius_sq)
                self._search(assigning.lowest_leaves, queries, targets, radius_sq, labels, floors)
            else:
                self._nearest(queries, targets, radius_sq, labels, labels, _NO_FLOATS)
        return labels if rows is None else labels[rows]

    def _floors(self, targets: Tree, labels: np.ndarray, tight: bool) -> np.ndarray:
        if not tight:
            return np.zeros(len(targets.members), np.int64)
        # Unsigned, the -1 of a row that is no member is above every label.
        placed = self._pool.take(labels, targets.rows).view(np.uint64).reshape(-1, LANES)
        return targets.fold(placed.min(axis=1).clip(0, self.n), np.minimum, self.n)

    def nearest(self, queries: np.ndarray, radius_sq: float) -> tuple[np.ndarray, np.ndarray]:
        found, measured = np.full(len(queries), -1), np.full(len(queries), np.inf)
        if len(queries):
            self._nearest(
                self._build(queries, None), self._whole, radius_sq, _NO_INTS, found, measured
            )
        return found, measured

    def _nearest(self, queries: Tree, targets: Tree, radius_sq: float, *arrays: np.ndarray) -> None:
        masks = targets.masks.copy()
        self._pool.launch(assigning.drop_repeats, len(masks), targets, masks, least=1024)
        queries = queries.tuned(radius_sq, int(np.bitwise_count(masks).sum()))
        self._search(assigning.nearest_leaves, queries, targets.only(masks), radius_sq, *arrays)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self._pool.take(self._points, rows)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    @cached_property
    def _sketcher(self) -> Sketcher | None:
        return Sketcher(self._points) if self._points.shape[1] > EXACT_COLUMNS else None

    @cached_property
    def _whole(self) -> Tree:
        return self._build(self._points, None)

    def _build(self, points: np.ndarray, rows: np.ndarray | None) -> Tree:
        if self._points.shape[1] <= EXACT_COLUMNS:
            return build(points, rows, None, self._pool)
        with blas_limit(1):  # the pool's threads each call it
            return build(points, rows, self._sketcher, self._pool)

    def _masked(self, rows: np.ndarray) -> Tree:
        whole, flags = self._whole, np.zeros(self.n, bool)
        self._pool.put(flags, rows, True)
        masks = whole.masks.copy()
        self._pool.launch(_keep_flagged, len(masks), whole.rows, masks, flags, least=1024)
        return whole.only(masks)

    def _compact(self, rows: np.ndarray, masked: Tree | None) -> Tree:
        """A tree whose members are `rows`, with leaves full enough to be worth their vectors."""
        if len(rows) < _OWN_TREE_SHARE * self.n:
            return self._build(self._points, rows)
        return masked or self._masked(rows)

    def _prepare(self, cores: Cores) -> Cores:
        """`cores` with both their trees."""
        members = cores.prepared or _Members(self._masked(cores.rows))
        targets = members.targets or self._compact(cores.rows, members.masked)
        return Cores(cores.rows, members._replace(targets=targets))

    def _search(
        self, search: Any, queries: Tree, targets: Tree, radius_sq: float, *args: Any
    ) -> None:
        """Take every leaf of `queries` through `targets` with the kernel `search`."""
        tour = Tour.of(queries, targets, self._pool.threads)
        tour.launch(
            self._pool, search, queries, targets, float(radius_sq), *args, tick=self._pool.tick
        )


@kernel
def _flip(job: Any, rows: Any, masks: Any, flags: Any) -> None:
    for leaf in claims(job):
        lanes = masks[leaf]
        while lanes:
            flags[rows[leaf * LANES + first_lane(lanes)]] ^= True
            lanes &= lanes - 1


@kernel
def _keep_flagged(job: Any, rows: Any, masks: Any, flags: Any) -> None:
    for leaf in claims(job):
        lanes = 0
        for lane in range(LANES):
            lanes |= (1 if flags[rows[leaf * LANES + lane]] else 0) << lane
        masks[leaf] &= lanes
