"""The backend protocol on the compiled kernels: which trees each stage searches."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpu_fallback.compiled import counting, kcenter
from cpu_fallback.compiled.assigning import LowestLabel, Nearest, drop_duplicates
from cpu_fallback.compiled.cache import LOW_DIM_COLUMNS
from cpu_fallback.compiled.core_distances import core_distances
from cpu_fallback.compiled.forest import CompiledForest
from cpu_fallback.compiled.linking import Linker
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.projection import Projector
from cpu_fallback.compiled.simd import LANES
from cpu_fallback.compiled.traversal import Schedule, Stage
from cpu_fallback.compiled.tree import Tree, build, to_masks
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Picks, Tick
from gpu_dbscanpp._algorithm.threads import blas_limit
from gpu_dbscanpp._algorithm.window import Window

_OWN_TREE_SHARE = 1 / 3
"""Fewer rows than this share get a tree of their own; more are a mask on the whole tree."""


class _CoreTrees(NamedTuple):
    """What is prepared for `Cores`."""

    masked: Tree
    """The whole tree, with the cores as its members."""
    targets: Tree | None = None
    """The tree that is searched for them, once a stage has needed it."""
    complete: bool = False
    """Whether every other row was counted, and is no core."""


class _Labelled(NamedTuple):
    """What is prepared for `Clusters`."""

    by_row: np.ndarray
    """-1 for a row that is no core."""
    linker: Linker


class CompiledIndex:
    """Implements the backend protocol, where each method is specified."""

    name = "cpu"

    def __init__(
        self, points: np.ndarray, threads: int, tick: Tick, window: Window | None = None
    ) -> None:
        self._points, self._window = points, window
        self._pool = Pool(threads, tick)
        self.n = len(points)
        self.cheap_cores = points.shape[1] <= LOW_DIM_COLUMNS

    def k_center(self, m: int, radius_sq: float, start: Sequence[int] = (0,)) -> Picks:
        return kcenter.k_center(self._whole, m, float(radius_sq), start, self._pool)

    def farthest_points(
        self,
        state: kcenter.FarthestPoints | None,
        picks: np.ndarray,
        spacing_sq: float,
        floor: float,
    ) -> kcenter.FarthestPoints:
        """For Dask, beyond the protocol: `state` (None to start one) after more `picks`."""
        state = state or kcenter.FarthestPoints(self._whole, floor, self._pool)
        if len(picks):
            state.add(self._build(picks, None), spacing_sq)
        return state

    def cores(
        self, rows: np.ndarray | None, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> Cores:
        if rows is not None and len(rows) == 0:
            return Cores(np.empty(0, np.int64))
        queries = self._whole if rows is None else self._compact(rows, None)
        passed = counting.count(queries, self._whole, radius_sq, min_weight, weights, self._pool)
        # Scattered writes are the cost here, so write the rarer value.
        mostly = rows is None and 2 * int(np.bitwise_count(passed).sum()) > self.n
        flags = np.full(self.n, mostly)
        rare = queries.masks & ~passed if mostly else passed
        is_rare = np.unpackbits(rare.astype("<u4").view(np.uint8), bitorder="little").view(bool)
        self._pool.elementwise(
            lambda p: flags.put(queries.rows[p][is_rare[p]], not mostly), len(is_rare)
        )
        members = None
        if queries.rows is self._whole.rows:
            members = _CoreTrees(self._whole.with_members(passed), complete=rows is None)
        return Cores(self._pool.nonzero(flags), members)

    def count(
        self, queries: np.ndarray, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> np.ndarray:
        totals = np.empty(len(queries), np.int64)
        if len(queries):
            tree = self._build(queries, None)
            counting.count(tree, self._whole, radius_sq, min_weight, weights, self._pool, totals)
        return totals

    def count_rows(
        self, rows: np.ndarray, radius_sq: float, min_weight: int, weights: np.ndarray | None
    ) -> np.ndarray:
        totals = np.empty(self.n, np.int64)
        # A mask on the whole tree would count a pair for both rows at once, and give no totals.
        tree = self._build(self._points, rows)
        counting.count(tree, self._whole, radius_sq, min_weight, weights, self._pool, totals)
        return totals[rows]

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
        linker.join_by_number(cores.rows, clusters.numbers)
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
                queries = self._whole.with_members(self._whole.masks & ~masked.masks)
            else:
                queries = self._compact(rows[labels[rows] < 0], None)
            if lowest:
                # A border row has few neighbours, so minima pay only when dense rows are asked for.
                minima = self._label_minima(targets, labels, not (rows is None or complete))
                stage = LowestLabel(float(radius_sq), labels, minima)
                self._search(stage, queries.for_radius(radius_sq), targets)
            else:
                self._nearest(
                    Nearest(float(radius_sq), labels, True, np.empty(0)), queries, targets
                )
        return labels if rows is None else labels[rows]

    def _label_minima(self, targets: Tree, labels: np.ndarray, tight: bool) -> np.ndarray:
        if not tight:
            return np.zeros(len(targets.members), np.int64)
        # Unsigned, the -1 of a row that is no member is above every label.
        placed = self._pool.take(labels, targets.rows).view(np.uint64).reshape(-1, LANES)
        return targets.by_node(placed.min(axis=1).clip(0, self.n), np.minimum, self.n)

    def nearest(self, queries: np.ndarray, radius_sq: float) -> tuple[np.ndarray, np.ndarray]:
        found, dist_sq = np.full(len(queries), -1), np.full(len(queries), np.inf)
        if len(queries):
            stage = Nearest(float(radius_sq), found, False, dist_sq)
            self._nearest(stage, self._build(queries, None), self._whole)
        return found, dist_sq

    def _nearest(self, stage: Nearest, queries: Tree, targets: Tree) -> None:
        masks = targets.masks.copy()
        self._pool.launch(drop_duplicates, len(masks), targets.layout, masks, grain=1024)
        queries = queries.for_radius(stage.radius_sq, int(np.bitwise_count(masks).sum()))
        self._search(stage, queries, targets.with_members(masks))

    def core_distances(self, min_weight: int, weights: np.ndarray | None) -> np.ndarray:
        return core_distances(self._whole, int(min_weight), weights, self._pool)

    def forest(self, core_dist_sq: np.ndarray) -> CompiledForest:
        return CompiledForest(self._whole, core_dist_sq, self._pool)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self._pool.take(self._points, rows)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self._points)

    @cached_property
    def _whole(self) -> Tree:
        return self._build(self._points, None)

    def _build(self, points: np.ndarray, rows: np.ndarray | None) -> Tree:
        if self._points.shape[1] <= LOW_DIM_COLUMNS:
            return build(points, rows, None, self._pool, self._window)
        with blas_limit(1):  # the pool's threads each call it
            return build(points, rows, self._projector, self._pool, self._window)

    def _masked(self, rows: np.ndarray) -> Tree:
        whole, flags = self._whole, np.zeros(self.n, bool)
        self._pool.put(flags, rows, True)
        return whole.with_members(whole.masks & to_masks(self._pool.take(flags, whole.rows)))

    def _compact(self, rows: np.ndarray, masked: Tree | None) -> Tree:
        """A tree whose members are `rows`: a new one if they would fill few lanes of the whole."""
        if len(rows) < _OWN_TREE_SHARE * self.n:
            return self._build(self._points, rows)
        return masked or self._masked(rows)

    def _prepare(self, cores: Cores) -> Cores:
        """`cores` with both their trees."""
        members = cores.prepared or _CoreTrees(self._masked(cores.rows))
        targets = members.targets or self._compact(cores.rows, members.masked)
        return Cores(cores.rows, members._replace(targets=targets))

    def _search(self, stage: Stage, queries: Tree, targets: Tree) -> None:
        pool = self._pool
        stage.run(Schedule.of(queries, targets, pool.threads), queries, targets, pool, pool.tick)
