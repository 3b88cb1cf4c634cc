"""The protocols of `_cells/protocol.py` on the compiled kernels."""

from functools import cached_property

import numpy as np

from cpu_fallback.compiled.cells import centres as kmeans
from cpu_fallback.compiled.cells import walks
from cpu_fallback.compiled.cells.codes import Coded
from cpu_fallback.compiled.cells.search import BLOCK, QUERY, SKIPPED, TARGET, CellSearch, Lists
from cpu_fallback.compiled.cells.visitors import (
    AssignInCells,
    CellTable,
    CountInCells,
    LinkInCells,
    ListPairs,
)
from cpu_fallback.compiled.jit import kernel
from cpu_fallback.compiled.pool import Job, Pool, items
from cpu_fallback.vectorised.walks import reversed_edges
from gpu_dbscanpp._algorithm.protocol import Resources
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.protocol import Centres, Graph
from gpu_dbscanpp._inputs.data import Data

_SAMPLED_PAIRS = 2048
_NO_ROLES, _NO_ROWS = np.empty(0, np.int8), np.empty(0, np.int32)


class CompiledRows:
    """Implements `CodedRows`, where each method is specified."""

    name = "cpu"

    def __init__(self, data: Data, quantiser: Quantiser, resources: Resources) -> None:
        self.data, self.quantiser, self._resources = data, quantiser, resources
        self.pool = Pool(resources.threads, resources.tick)

    @cached_property
    def coded(self) -> Coded:
        return Coded.of(self.data, self.quantiser, self.pool)

    def to_backend(self, array: np.ndarray) -> np.ndarray:
        return array

    def codes(self, rows: np.ndarray | slice) -> np.ndarray:
        if "coded" in vars(self):
            return self.coded.columns[rows]
        return Coded.of(self.data.select(rows, self.pool), self.quantiser, self.pool).columns

    def nearest_centres(
        self, codes: np.ndarray, centres: Centres, buckets: np.ndarray | None, count: int
    ) -> np.ndarray:
        return kmeans.nearest_centres(codes, centres, buckets, count, self.pool)

    def sum_by(self, codes: np.ndarray, labels: np.ndarray, size: int) -> np.ndarray:
        return kmeans.sum_by(codes, labels, size, self.pool)

    def near_pairs(
        self, queries: Data, targets: np.ndarray, radius_sq: float
    ) -> tuple[np.ndarray, np.ndarray]:
        if "coded" not in vars(self) and 8 * len(targets) < self.data.n:
            # On dense data, the first few targets are all that a fit asks of the codes.
            few = CompiledRows(self.data.select(targets), self.quantiser, self._resources)
            i, j = few.near_pairs(queries, np.arange(len(targets)), radius_sq)
            return i, targets[j]
        Q, rng = Coded.of(queries, self.quantiser, self.pool), np.random.default_rng(0)
        size = min(_SAMPLED_PAIRS, queries.n * len(targets) // 4096 + 1)
        search = self.search(Q, radius_sq, rng.choice(queries.n, size), rng.choice(targets, size))
        step = min(BLOCK, -(-len(targets) // (64 * self.pool.threads)) * 32)
        starts = np.append(np.arange(0, len(targets), step), len(targets))
        every = np.arange(queries.n, dtype=np.int32)
        lists = Lists(targets.astype(np.int32), starts, _NO_ROLES, False, every, queries.n)
        capacity = max(1 << 18, 64 * queries.n)
        while True:
            found = ListPairs(np.empty((capacity, 2), np.int64), capacity, np.zeros(1, np.int64))
            found.run(search, lists, self.pool)
            if found.n_pairs[0] <= capacity:
                return found.pairs[: found.n_pairs[0], 0], found.pairs[: found.n_pairs[0], 1]
            capacity = int(found.n_pairs[0])

    def search(self, Q: Coded, radius_sq: float, i: np.ndarray, j: np.ndarray) -> CellSearch:
        return CellSearch.of(Q, self.coded, radius_sq, self.quantiser.radius(radius_sq), i, j)

    def in_cells(self, table: np.ndarray, cells: range) -> "CompiledPart":
        return CompiledPart(self, table, cells)

    def with_quantiser(self, quantiser: Quantiser) -> "CompiledRows":
        return CompiledRows(self.data, quantiser, self._resources)

    def code_distances(
        self, ours: np.ndarray, rows: np.ndarray, theirs: np.ndarray, others: np.ndarray
    ) -> np.ndarray:
        return kmeans.code_distances(ours, rows, theirs, others, self.pool)

    reversed_edges = staticmethod(reversed_edges)

    def average(
        self, graph: Graph, values: np.ndarray, own: np.ndarray | None = None, softness: int = 0
    ) -> np.ndarray:
        return walks.average(graph, values, own, softness, self.pool)


class CompiledPart:
    """Implements `Part`, where each method is specified."""

    def __init__(self, rows: CompiledRows, table: np.ndarray, cells: range) -> None:
        self._rows, self._n, pool = rows, len(table), rows.pool
        self._table = CellTable(np.ascontiguousarray(table), table.shape[1], cells.start)
        # Each thread counts, and then places, the entries of its own share of the rows.
        places = np.zeros((min(pool.threads, 16), len(cells)), np.int64)
        pool.launch(_sort_by_cell, len(places), self._table, self._n, places, _NO_ROWS)
        self._starts = np.append(0, places.sum(axis=0).cumsum())
        places[:] = self._starts[:-1] + places.cumsum(axis=0) - places
        self._members: np.ndarray = np.empty(self._starts[-1], np.int32)
        pool.launch(_sort_by_cell, len(places), self._table, self._n, places, self._members)

    def count(self, radius_sq: float, density: Density, totals: np.ndarray) -> np.ndarray:
        weighted = density.weights is not None
        weights = density.weights if weighted else totals[:0]
        visitor = CountInCells(self._table, totals.copy(), density.min_weight, weights, weighted)
        self._run(visitor, radius_sq, _NO_ROLES, True)
        return visitor.totals

    def link(self, radius_sq: float, is_core: np.ndarray) -> np.ndarray:
        parents = np.arange(self._n, dtype=np.int32)
        self._run(LinkInCells(parents), radius_sq, np.where(is_core, TARGET, SKIPPED), True)
        while not np.array_equal(above := parents[parents], parents):
            parents = above
        return parents

    def assign(
        self, radius_sq: float, asked: np.ndarray, labels: np.ndarray, lowest: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        results = np.full(self._n, -1), np.full(self._n, np.inf)
        scale, locks = self._rows.quantiser.scale, np.zeros(self._n, np.int8)
        visitor = AssignInCells(self._table, labels, lowest, scale, *results, locks)
        self._run(
            visitor, radius_sq, np.select([asked, labels >= 0], [TARGET, QUERY], SKIPPED), False
        )
        return results

    def _run(
        self,
        visitor: CountInCells | LinkInCells | AssignInCells,
        radius_sq: float,
        roles: np.ndarray,
        targets_meet: bool,
    ) -> None:
        if len(members := self._members) == 0:
            return
        # Pairs from within cells, which are closer than others.
        rng, starts = np.random.default_rng(0), self._starts
        places = rng.integers(len(members), size=_SAMPLED_PAIRS)
        cells = starts.searchsorted(places, "right") - 1
        others = rng.integers(starts[cells], starts[cells + 1])
        search = self._rows.search(self._rows.coded, radius_sq, members[places], members[others])
        lists = Lists(members, starts, roles.astype(np.int8), targets_meet, _NO_ROWS, -1)
        visitor.run(search, lists, self._rows.pool)


@kernel
def _sort_by_cell(job: Job, table: CellTable, n: int, places: np.ndarray, out: np.ndarray) -> None:
    """Advance the place of each entry's cell and, unless `out` is empty, put its row there."""
    for share in items(job):
        for row in range(share * n // job.total, (share + 1) * n // job.total):
            for at in range(row * table.p, (row + 1) * table.p):
                cell = table.cells[at] - table.first_cell
                if 0 <= cell < places.shape[1]:
                    if len(out):
                        out[places[share, cell]] = row
                    places[share, cell] += 1
