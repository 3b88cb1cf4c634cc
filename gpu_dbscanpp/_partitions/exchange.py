"""Schedule the tasks of a partitioned fit: find cores, link clusters, assign border rows.

Usually a partition and its halo fit in one task. One index then does nearly all the work, and the
later steps see only a few rows near the boundary.

In high dimensions or at a huge eps, a halo can be most of the data. Such an *oversized* partition
sends the rows that it cannot decide to its neighbours as queries, and links with a few neighbours
at a time. In this module `p` is a partition and `q` is one of its neighbours.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from operator import getitem
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.graph import lowest_connected
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Tick
from gpu_dbscanpp._partitions import local, queries
from gpu_dbscanpp._partitions.kdtree import HaloBox
from gpu_dbscanpp._partitions.layout import Partitioning
from gpu_dbscanpp._partitions.rows import HaloCounts, Rows, count_halos, select
from gpu_dbscanpp._partitions.searches import Params

K = TypeVar("K")
Handles: TypeAlias = dict[int, object]
"""A task's result for each partition: a Dask future, or the value itself. It is only passed on."""
Counts: TypeAlias = dict[int, HaloCounts]


class Executor(Protocol):
    def map(self, task: Callable, calls: Iterable[tuple], priority: int = 0) -> Sequence[object]:
        """A handle of `task(*call)` for each call. Handles among the arguments become values."""

    def gather(self, handles: object) -> Any:
        """The values of handles, in the same nested lists and dicts."""

    def wait(self, handles: Sequence[Any], tick: Tick) -> None:
        """Until their tasks are done."""

    def share(self, array: np.ndarray) -> object:
        """A handle of `array`, for use by many tasks."""


class _Fields(NamedTuple):
    """These fields of each `LocalResult`, taken apart so that a task loads only what it needs."""

    boundary: Handles
    halo_ids: Handles
    undecided: Handles
    edge_cores: Handles
    backend: Handles


@dataclass(frozen=True)
class HaloExchange:
    """One fit. It holds no rows: only a few numbers for each pair of partitions and each merge."""

    executor: Executor
    params: Params
    layout: Partitioning
    check_merges: Callable[[int], None] | None = None
    """Raises if so many merges of two clusters are too many to hold."""
    extra_count_queries: int = 0
    """Queries that a count may hold beyond `layout.max_rows`, since it takes them in batches."""

    def run(self, partitions: Handles, progress: Progress) -> tuple[Sequence[object], set[str]]:
        """A handle of `Labelled` for each non-empty partition of `Rows`, and the backends used.

        `partitions` is emptied as soon as their memory can be freed.
        """
        with progress.stage("cores"):
            results, oversized = self._cluster_locally(partitions)
            partitions.clear()
            fields = _Fields(*(self._field(results, name) for name in _Fields._fields))
            counts = self._count(fields.boundary, cores_only=True), self._count(fields.undecided)
            self.executor.wait([*fields.backend.values()], progress.tick)
            cores, undecided, edge_sizes, backends = self.executor.gather(
                [*counts, self._field(fields.edge_cores, "size"), fields.backend]
            )
        with progress.stage("link"):
            merged = self.executor.share(self._link(fields, cores, edge_sizes))
        with progress.stage("assign"):
            best = self._assign(fields, cores, undecided, oversized, merged)
            calls = [(results[p], best.get(p), merged) for p in results]
            return self.executor.map(local.final_labels, calls), set(backends.values())

    def _cluster_locally(self, partitions: Handles) -> tuple[Handles, list[int]]:
        """The `LocalResult` of each non-empty partition, and which of those are oversized."""
        params, gather = self.params, self.executor.gather
        boundary = self._map(select, {p: (partitions[p], self._boxes(p), 0.5) for p in partitions})
        sizes, counts = gather([self._field(partitions, "size"), self._count(boundary)])
        near = {p: _incoming(p, counts, counts) for p in partitions if sizes[p]}
        oversized = [p for p in near if len(self._batches(p, near[p], sizes[p])) > 1]

        def cluster(halos: Mapping[int, Handles]) -> Handles:
            calls = {
                p: (params, partitions[p], boundary[p], self._boxes(p, near[p]), halo, low.get(p))
                for p, halo in halos.items()
            }
            return self._map(local.cluster, calls, slow=True)

        calls = {p: (partitions[p], params) for p in oversized}
        low = self._map(queries.start_counts, calls, slow=True)  # rows of too little weight so far
        results = cluster(self._halos(boundary, {p: [*near[p]] for p in near if p not in low}))
        steps = queries.count_neighbours, queries.add_counts
        low_counts = gather(self._count(low))
        self._query(low, low_counts, boundary, counts, *steps, extra=self.extra_count_queries)
        return results | cluster({p: {} for p in oversized}), oversized

    def _link(self, fields: _Fields, cores: Counts, edge_sizes: dict[int, int]) -> np.ndarray:
        """Merge clusters across partitions, in rounds. Returns `merged`, as `local` defines it."""
        merged, total = np.empty((0, 2), np.int64), len(self.layout.boxes)
        todo = {
            p: {q: size for q, size in _incoming(p, cores, cores).items() if _links(p, q, total)}
            for p in cores
        }
        while todo := {p: sizes for p, sizes in todo.items() if sizes}:
            batch = {p: self._batches(p, sizes, edge_sizes[p])[0] for p, sizes in todo.items()}
            calls = (
                (self.params, fields.edge_cores[p], self._boxes(p, halo), [*halo.values()])
                for p, halo in self._missed_cores(fields, batch, with_shared=True).items()
            )
            found = self.executor.map(local.find_merges, calls)
            if self.check_merges:
                lengths = self.executor.gather(self.executor.map(len, zip(found)))
                self.check_merges(len(merged) + sum(lengths))
            merged = lowest_connected(np.concatenate([merged, *self.executor.gather(found)]))
            for p, sizes in todo.items():
                # Skip a pair if all the cores on both sides are in one cluster already.
                left = [q for q in sizes if q not in batch[p]]
                ids = [(cores[p].only_id.get(q, -1), cores[q].only_id.get(p, -1)) for q in left]
                ours, theirs = local.resolve_ids(np.array(ids, np.int64).reshape(-1, 2), merged).T
                todo[p] = {q: sizes[q] for q in compress(left, (ours != theirs) | (ours < 0))}
        return merged

    def _assign(
        self, fields: _Fields, cores: Counts, rows: Counts, oversized: list[int], merged: object
    ) -> Handles:
        """The best core of each undecided row, for each partition that has such `rows`."""
        remote = {p: rows[p] for p in oversized}
        near = {p: [] if p in remote else [*_incoming(p, rows, cores)] for p in rows}
        near = {p: others for p, others in near.items() if rows[p].size}
        calls = {
            p: (fields.undecided[p], [fields.edge_cores[p], *halo.values()], self.params, merged)
            for p, halo in self._missed_cores(fields, near, with_shared=False).items()
        }
        best = self._map(queries.start_best_cores, calls, slow=True)
        del calls  # a future keeps its result on the workers
        steps = queries.best_cores, queries.keep_best_cores
        self._query(best, remote, fields.boundary, cores, *steps, args=(merged,))
        return best

    def _query(
        self,
        asked: Handles,
        asked_counts: Counts,
        targets: Handles,
        counts: Counts,
        search: Callable[..., np.ndarray],
        combine: Callable[[Rows, list[queries.Reply], Params], Rows],
        args: tuple = (),
        extra: int = 0,
    ) -> None:
        """`search` neighbours' `targets` for the queries in `asked`, and `combine` the replies in.

        The queries travel, not the targets, so where queries are few each target is indexed once.
        A task may hold `extra` queries beyond `max_rows`.
        """
        queues = {
            q: self._batches(q, _incoming(q, counts, asked_counts), counts[q].size - extra)
            for q in targets
        }
        while batch := {q: queue.pop(0) for q, queue in queues.items() if queue}:
            calls = {
                q: (search, targets[q], rows, self.params, *args)
                for q, rows in self._halos(asked, batch).items()
            }
            replies, received = self._map(queries.reply, calls, slow=True), defaultdict(list)
            del calls
            pairs = {(q, p): (replies[q], p) for q in batch for p in batch[q]}
            for (_, p), reply in self._map(getitem, pairs).items():
                received[p].append(reply)
            asked |= self._map(combine, {p: (asked[p], received[p], self.params) for p in received})
            # Wait, or the halos of all rounds would be made at once.
            self.executor.gather(self._field({p: asked[p] for p in received}, "size"))

    def _halos(self, rows: Handles, near: dict[int, list[int]]) -> dict[int, Handles]:
        """For each p and each q in `near[p]`, those of `rows[q]` that are in the halo of p."""
        return self._map_pairs(select, near, lambda p, q: (rows[q], self._boxes(q, [p])))

    def _missed_cores(
        self, fields: _Fields, near: dict[int, list[int]], with_shared: bool
    ) -> dict[int, Handles]:
        def call(p: int, q: int) -> tuple:
            return fields.boundary[q], self.layout.boxes[q][p], fields.halo_ids[p], q, with_shared

        return self._map_pairs(local.missed_cores, near, call)

    def _map_pairs(
        self, task: Callable, near: dict[int, list[int]], call: Callable[[int, int], tuple]
    ) -> dict[int, Handles]:
        """For each p and each q in `near[p]`, `task(*call(p, q))`."""
        made = self._map(task, {(p, q): call(p, q) for p in near for q in near[p]})
        return {p: {q: made[p, q] for q in others} for p, others in near.items()}

    def _map(self, task: Callable, calls: Mapping[K, tuple], slow: bool = False) -> dict[K, object]:
        # A quick task goes first, so that it reads its input before that is spilled to disk.
        return dict(zip(calls, self.executor.map(task, calls.values(), int(not slow)), strict=True))

    def _field(self, handles: Handles, name: str) -> Handles:
        return self._map(getattr, {p: (handles[p], name) for p in handles})

    def _count(self, rows: Handles, cores_only: bool = False) -> Handles:
        calls = {p: (rows[p], self.layout.boxes[p], cores_only) for p in rows}
        return self._map(count_halos, calls)

    def _boxes(self, p: int, others: Iterable[int] | None = None) -> list[HaloBox]:
        boxes = self.layout.boxes[p]
        return [boxes[q] for q in (boxes if others is None else others)]

    def _batches(self, p: int, sizes: dict[int, int], own: int) -> list[list[int]]:
        """The neighbours from p + 1 on, in batches whose `sizes` fit in a task with `own` rows."""
        batches: list[list[int]] = []
        free = 0
        for q in sorted(filter(sizes.get, sizes), key=lambda q: (q - p) % len(self.layout.boxes)):
            if sizes[q] > free:
                batches.append([])
                free = self.layout.max_rows - own
            batches[-1].append(q)
            free -= sizes[q]
        return batches


def _incoming(p: int, ours: Counts, theirs: Counts) -> dict[int, int]:
    """How many rows each q has in the halo of p, where both have some in the other's halo."""
    near = (q for q in ours[p].by_neighbour if q in theirs)
    return {q: theirs[q].by_neighbour[p] for q in near if p in theirs[q].by_neighbour}


def _links(p: int, q: int, total: int) -> bool:
    """Whether p, rather than q, links the pair. Each takes the next half of a ring of `total`."""
    return ((q - p) % total, p) < ((p - q) % total, q)
