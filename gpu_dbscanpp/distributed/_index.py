"""The backend protocol over a Dask collection, so that the DBSCAN++ pipeline runs on a cluster."""

from collections.abc import Sequence

import dask.array as da
import numpy as np
from distributed import Future

from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Picks, Tick
from gpu_dbscanpp._partitions.rows import Rows
from gpu_dbscanpp._partitions.searches import NO_CAP, components
from gpu_dbscanpp.distributed import _stages
from gpu_dbscanpp.distributed._cache import ChunkCache
from gpu_dbscanpp.distributed._capacity import Capacity, trees_fit
from gpu_dbscanpp.distributed._chunks import Chunks, fetch_rows, to_numpy
from gpu_dbscanpp.distributed._columns import Weights
from gpu_dbscanpp.distributed._context import TaskContext, first_backend
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._kcenter import Sampler


class ChunkedIndex:
    """Implements `SamplingIndex`, for a fit without `grow`.

    Picks have no `min_dist_sq`, weights are `Weights`, and the labels of all rows are a Dask array.
    Every other array is a NumPy array on the client, and is no longer than the sample.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        context: TaskContext,
        chunks: Chunks,
        capacity: Capacity,
        tick: Tick,
    ) -> None:
        self._dispatcher, self._context, self._chunks = dispatcher, context, chunks
        self._capacity, self._tick = capacity, tick
        self.n, self.cheap_cores, self.name = chunks.n, False, "numpy"
        compiled = context.engine.backend in ("auto", "cpu") and context.metric.euclidean
        keep = compiled and trees_fit(dispatcher, chunks.empty_points, chunks.n)
        self._caches = dispatcher.map(ChunkCache, [(c.points, keep) for c in chunks.nonempty])
        self._fetched: list[Rows] = []
        """Ascending rows that the client has already. Later stages ask for subsets of them."""

    def k_center(self, m: int, radius_sq: float, start: Sequence[int] = (0,)) -> Picks:
        assert start == (0,), "each round replays the picks from the lowest row"
        max_rows, first = self._capacity.max_rows, self._fetch(np.array(start))
        sampler = Sampler(self._dispatcher, self._context, self._chunks, self._caches, max_rows)
        picks = sampler.run(first, min(m, max_rows + 1), max(radius_sq, 0.0), self._tick)
        if picks.size > max_rows:
            raise self._capacity.error("The cover of X", "Set m to that or less, raise eps")
        self._fetched.append(picks.ascending())
        if radius_sq >= 0:
            return Picks(picks.indices, None)
        rest = np.setdiff1d(np.arange(m), picks.indices)  # any row that is left duplicates a pick
        return Picks(np.concatenate([picks.indices, rest[: m - picks.size]]), None)

    def cores(
        self, rows: np.ndarray | None, radius_sq: float, min_weight: int, weights: Weights | None
    ) -> Cores:
        rows = np.arange(self.n) if rows is None else np.sort(rows)
        chunks, queries = self._chunks.nonempty, self._share(rows)
        # A negative weight in one chunk can take back any surplus in another.
        cap = NO_CAP if weights and weights.signed else min_weight
        blocks = weights.blocks if weights else [None] * len(chunks)
        calls = [
            (self._context, cache, chunk.points, chunk.start, block, *queries, radius_sq, cap)
            for chunk, cache, block in zip(chunks, self._caches, blocks, strict=True)
        ]
        totals, names = self._dispatcher.reduce(_stages.count_neighbours, calls, _stages.add_counts)
        self.name = first_backend({self.name, *names})
        return Cores(rows[totals >= min_weight])

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        _, points = shared = cores.prepared or self._share(cores.rows)
        linked = self._dispatcher.submit(components, self._context.alone().run, points, radius_sq)
        return Clusters.of(Cores(cores.rows, shared), self._dispatcher.gather(linked))

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        if clusters.size == 1:
            return clusters
        args = clusters.cores.prepared[1], self._dispatcher.share(clusters.numbers), radius_sq
        calls = [(self._context, chunk.points, *args) for chunk in self._chunks.nonempty]
        merged = self._dispatcher.reduce(_stages.bridge_clusters, calls, _stages.merge_clusters)
        return Clusters.of(clusters.cores, merged[clusters.numbers])

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: np.ndarray | None = None
    ) -> np.ndarray | da.Array:
        dispatcher, cores = self._dispatcher, clusters.cores
        indices, points = cores.prepared or self._share(cores.rows)
        args = points, dispatcher.share(clusters.numbers), radius_sq, lowest
        if rows is None:
            calls = [
                (self._context, c.points, *args, indices, c.start) for c in self._chunks.nonempty
            ]
            blocks = dispatcher.map(_stages.label_points, calls)
            dispatcher.wait(blocks, self._tick)
            return self._chunks.to_dask(blocks)
        queries = dispatcher.share(self._fetch(rows).points)
        found = dispatcher.submit(_stages.label_points, self._context, queries, *args)
        labels = dispatcher.gather(found).copy()
        _, ours, theirs = np.intersect1d(rows, cores.rows, assume_unique=True, return_indices=True)
        labels[ours] = clusters.numbers[theirs]
        return labels

    def to_host(self, array: np.ndarray | da.Array) -> np.ndarray:
        return array if isinstance(array, np.ndarray) else to_numpy(array)

    def original_rows(self, rows: np.ndarray) -> np.ndarray:
        """The ascending `rows` in the caller's coordinates."""
        if not self._context.metric.embeds:
            return self._fetch(rows).points
        return fetch_rows(self._dispatcher, self._chunks, rows, original=True)

    def _fetch(self, rows: np.ndarray) -> Rows:
        """The ascending `rows` with their points, on the client."""
        for known in self._fetched:
            places = np.searchsorted(known.indices, rows).clip(None, known.size - 1)
            if np.array_equal(known.indices[places], rows):
                return known.take(places)
        fetched = Rows(rows, fetch_rows(self._dispatcher, self._chunks, rows))
        if len(rows):
            self._fetched.append(fetched)
        return fetched

    def _share(self, rows: np.ndarray) -> tuple[Future, Future]:
        """The ascending `rows` and their points, on the cluster. This is `Cores.prepared`."""
        return self._dispatcher.share(rows), self._dispatcher.share(self._fetch(rows).points)
