"""HDBSCAN's two primitives on CUDA. hierarchy.cu describes the fields of each struct."""

from dataclasses import replace

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, likely_largest
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._inputs.device import cupy, to_host, upload
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._arrays import arange, fill, gather
from gpu_dbscanpp.cuda._point_set import PointSet
from gpu_dbscanpp.cuda._runtime import HIERARCHY, LEAF, Struct
from gpu_dbscanpp.cuda._stage import Stage
from gpu_dbscanpp.cuda._traversal import StageRunner


class Heaps(Struct):
    bounds: Array
    weights: Array | None
    min_weight: int
    first_slot: int
    capacity: int
    dist_sq: Array
    targets: Array | None
    sizes: Array
    totals: Array
    locks: Array


class Components(Struct):
    cores: Array
    parents: Array
    bounds: Array
    shortest: Array
    resting: int


class Edges(Struct):
    first: Array
    second: Array
    lengths: Array
    size: Array


def core_distances(search: StageRunner, points: PointSet, density: Density, bounds: Array) -> None:
    """Lowers `bounds`, by slot. Queries go in batches, whose heaps fit in one batch of memory."""
    cp, n, tree, resources = cupy(), points.size, search.tree(points), search.resources
    min_weight, weights, _ = density
    capacity = density.most_neighbours(n)
    by_slot = None if weights is None else gather(upload(weights, np.int64), points.rows)

    def one_batch(start: int, stop: int) -> None:
        size, queries = LEAF * (stop - start), points
        entries = cp.empty(size * capacity, np.float64)
        targets = None if weights is None else cp.empty(size * capacity, np.int32)
        state = (cp.zeros(size, kind) for kind in (np.int32, np.int64, np.int32))
        heaps = Heaps(bounds, by_slot, min_weight, LEAF * start, capacity, entries, targets, *state)
        if size < n:
            slots = cp.empty(min(size, n - LEAF * start), np.int32)
            queries = search.layout.pack(points, fill(slots, LEAF * start, 1))
        module = HIERARCHY[search.layout.module]

        def tick(done: int, total: int) -> None:
            resources.tick(start + (stop - start) * done // max(total, 1), points.leaves)

        stage = Stage("find_core_distances", (heaps,), shrinks=True, module=module)
        search.run(stage, points, queries, tree, tick)

    packed_bytes = 8 + 4 * search.layout.module.dims + 32 * points.projection.chunks
    leaf_bytes = LEAF * (16 + packed_bytes + capacity * (8 if weights is None else 12))
    leaves = _memory.batch_budget(resources.batch_bytes) // leaf_bytes
    _memory.in_batches(points.leaves, leaves, one_batch)


class CudaForest:
    """Implements `Forest`, where each method is specified. `cores` are by slot."""

    def __init__(self, search: StageRunner, points: PointSet, cores: Array) -> None:
        cp, n, self._module = cupy(), points.size, HIERARCHY[search.layout.module]
        self._search, self._points, self._n_edges = search, points, 0
        keys = gather(cores.view(np.int32)[1:], stride=2)  # the high half of each is no larger
        self._tree = search.tree(points, keys)
        by_root = cp.empty(n, np.uint64), cp.empty(n, np.uint64)
        self._components = Components(cores, arange(n), *by_root, -1)
        ends = cp.empty(n, np.int32), cp.empty(n, np.int32)
        self._edges = Edges(*ends, cp.empty(n, np.float64), cp.zeros(1, np.int32))

    def add_shortest_edges(self) -> int:
        points, launch = self._points, self._module.launch
        n, before = points.size, self._n_edges
        launch("start_round", n, self._components, n, roots := cupy().empty(n, np.int32))
        resting = likely_largest(to_host(gather(roots, stride=n // 256 + 1)))
        self._components = components = replace(self._components, parents=roots, resting=resting)
        launch("offer_next_slots", n, points, components)
        stage = Stage("find_shortest_edges", (components, None), shrinks=True, parents=roots)
        self._search.run(stage._replace(module=self._module), points, points, self._tree)
        launch("add_edges", n, points, components, self._edges)
        self._n_edges = to_host(self._edges.size).item()
        return self._n_edges - before

    def edges(self) -> tuple[Array, Array, Array]:
        edges, some = self._edges, slice(self._n_edges)
        return edges.first[some], edges.second[some], edges.lengths[some]
