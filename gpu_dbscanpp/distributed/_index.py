"""The backend protocol over chunks, so that the one pipeline runs on a cluster."""

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Clusters, Cores, Picks, Tick
from gpu_dbscanpp._parts.searches import NO_CAP, components
from gpu_dbscanpp.distributed import _kcenter, _stages
from gpu_dbscanpp.distributed._chunks import Chunks, Weights, collect, gathered
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._job import Job, first_backend
from gpu_dbscanpp.distributed._memo import Memo
from gpu_dbscanpp.distributed._room import Room, has_room_for_trees
from gpu_dbscanpp.distributed._stages import Rows


class ChunkedIndex:
    """Implements the backend protocol, where each method is specified.

    Picks have no `min_dist_sq`, weights are `Weights`, and the labels of all rows are a Dask array.
    Every other array is NumPy's, is on the client and is no longer than the sample.
    """

    def __init__(
        self, dispatcher: Dispatcher, job: Job, chunks: Chunks, room: Room, tick: Tick
    ) -> None:
        self._dispatcher, self._job, self._chunks = dispatcher, job, chunks
        self._room, self._tick = room, tick
        self.n, self.cheap_cores = chunks.n, False
        self.name = "numpy"
        compiled = job.engine.backend in ("auto", "cpu") and job.metric.euclidean
        keeps = compiled and has_room_for_trees(dispatcher, chunks.no_points, chunks.n)
        self._memos = dispatcher.map(Memo, [(chunk.points, keeps) for chunk in chunks.held])
        self._fetched: list[Rows] = []
        """Points that the client has, ascending. Later stages ask for parts of them."""

    def k_center(self, m: int, radius_sq: float, start: int = 0) -> Picks:
        room = self._room.rows
        most, floor = min(m, room + 1), max(radius_sq, 0.0)
        assert start == 0, "the rounds replay their picks from the lowest row"
        first = self._fetch(np.array([start]))
        picks = _kcenter.k_center(
            self._dispatcher,
            self._job,
            self._chunks,
            self._memos,
            first,
            most,
            floor,
            room,
            self._tick,
        )
        if len(picks.numbers) > room:
            raise self._room.error("The cover of X", "Set such an m, raise eps")
        self._fetched.append(picks.ascending())
        if radius_sq >= 0:
            return Picks(picks.numbers, None)
        copies = np.setdiff1d(np.arange(m), picks.numbers)  # of picks: nothing else is left
        return Picks(np.concatenate([picks.numbers, copies[: m - len(picks.numbers)]]), None)

    def cores(
        self, rows: Array | None, radius_sq: float, min_weight: int, weights: Weights | None
    ) -> Cores:
        rows = np.arange(self.n) if rows is None else np.sort(rows)
        totals = self._weigh(self._share(self._fetch(rows)), radius_sq, min_weight, weights)
        return Cores(rows[totals >= min_weight])

    def count(
        self, queries: Array, radius_sq: float, min_weight: int, weights: Weights | None
    ) -> np.ndarray:
        return self._weigh(
            self._share(Rows(np.empty(0, np.int64), queries)), radius_sq, min_weight, weights
        )

    def _weigh(
        self, queries: Rows, radius_sq: float, min_weight: int, weights: Weights | None
    ) -> np.ndarray:
        held = self._chunks.held
        # A negative weight in one chunk can take back any surplus in another.
        cap = NO_CAP if weights and weights.signed else min_weight
        parts = weights.parts if weights else [None] * len(held)
        calls = [
            (self._job, memo, chunk.points, chunk.start, part, queries, radius_sq, cap)
            for chunk, memo, part in zip(held, self._memos, parts, strict=True)
        ]
        totals, names = self._dispatcher.fold(_stages.count_neighbours, calls, _stages.add_counts)
        self.name = first_backend({self.name, *names})
        return np.minimum(totals, cap)

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        cores = self._prepare(cores)
        call = (self._job.alone().run, cores.prepared.points, radius_sq)
        linked = self._dispatcher.submit(components, *call)
        return Clusters.of(cores, self._dispatcher.gather(linked))

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        if clusters.size == 1:
            return clusters
        cores = self._prepare(clusters.cores)
        shared = (cores.prepared.points, self._dispatcher.share(clusters.numbers), radius_sq)
        calls = [(self._job, chunk.points, *shared) for chunk in self._chunks.held]
        merged = self._dispatcher.fold(_stages.bridge_clusters, calls, _stages.merge_clusters)
        return Clusters.of(cores, merged[clusters.numbers])

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: Array | None = None
    ) -> Array:
        dispatcher, (cores, targets) = self._dispatcher, self._prepare(clusters.cores)
        rule = (dispatcher.share(clusters.numbers), radius_sq, lowest)
        if rows is None:
            calls = [(self._job, c.points, c.start, targets, *rule) for c in self._chunks.held]
            parts = dispatcher.map(_stages.label_chunk, calls)
            dispatcher.finish(parts, self._tick)
            return self._chunks.column(parts, np.empty(0, np.int64))
        points = dispatcher.share(self._fetch(rows).points)
        labels = dispatcher.gather(
            dispatcher.submit(_stages.label_points, self._job, points, targets.points, *rule)
        ).copy()
        _, ours, theirs = np.intersect1d(rows, cores, assume_unique=True, return_indices=True)
        labels[ours] = clusters.numbers[theirs]
        return labels

    def nearest(self, queries: Array, radius_sq: float) -> tuple[np.ndarray, np.ndarray]:
        shared = self._dispatcher.share(queries)
        calls = [(self._job, c.points, c.start, shared, radius_sq) for c in self._chunks.held]
        return self._dispatcher.fold(_stages.nearest_rows, calls, _stages.keep_nearest)

    def take(self, rows: Array) -> np.ndarray:
        distinct, places = np.unique(rows, return_inverse=True)
        return self._fetch(distinct).points[places]

    def to_host(self, array: Array) -> np.ndarray:
        return array if isinstance(array, np.ndarray) else gathered(array)

    def original_rows(self, rows: np.ndarray) -> np.ndarray:
        """The ascending `rows` in the caller's coordinates."""
        held = self._chunks.held
        if held[0].rows is held[0].points:
            return self._fetch(rows).points
        return collect(self._dispatcher, self._chunks, rows, original=True)

    def _fetch(self, rows: np.ndarray) -> Rows:
        """The ascending `rows` with their points, on the client."""
        for numbers, points in self._fetched:
            places = np.searchsorted(numbers, rows).clip(None, len(numbers) - 1)
            if np.array_equal(numbers[places], rows):
                return Rows(rows, points[places])
        fetched = Rows(rows, collect(self._dispatcher, self._chunks, rows))
        if len(rows):
            self._fetched.append(fetched)
        return fetched

    def _share(self, rows: Rows) -> Rows:
        return Rows(*map(self._dispatcher.share, rows))

    def _prepare(self, cores: Cores) -> Cores:
        """`cores` with their copy on the cluster."""
        return Cores(cores.rows, cores.prepared or self._share(self._fetch(cores.rows)))
