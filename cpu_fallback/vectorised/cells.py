"""The protocols of `_cells/protocol.py` on NumPy. BLAS multiplies the codes, as floats."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from cpu_fallback.vectorised import walks
from cpu_fallback.vectorised.search import NONE, Edges, nearest_of
from cpu_fallback.vectorised.union_find import UnionFind
from gpu_dbscanpp._algorithm.distance import squared_distances
from gpu_dbscanpp._algorithm.protocol import Resources
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells.codes import Encoded, Quantiser, code_distances, exact_float, row_batches
from gpu_dbscanpp._cells.protocol import Centres, Graph
from gpu_dbscanpp._inputs.data import Data

_SIDE = 512
"""Of a tile of pairs."""
_BATCH_VALUES = 1 << 17
_BATCH_KEYS = 1 << 20
_BATCH_PAIRS = 1 << 13
"""Candidates are gathered from tile after tile until there are this many."""
_DONE = -1

Candidates = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Two rows, and the d² of their codes."""
Tags = Callable[[np.ndarray], np.ndarray]


class NumpyRows:
    """Implements `CodedRows`, where each method is specified."""

    name = "numpy"

    def __init__(self, data: Data, quantiser: Quantiser, resources: Resources) -> None:
        self.data, self.quantiser, self.resources = data, quantiser, resources
        self.keys, self._plain = data.neighbourhood.keys(data.n), data.unconditioned()

    def points(self, rows: np.ndarray | slice) -> np.ndarray:
        return self._plain.select(rows).points()

    @cached_property
    def encoded(self) -> Encoded:
        n, width = self.data.n, self.quantiser.width
        whole = Encoded(np.empty((n, width), np.int8), *np.empty((2, n), np.float32))

        def encode(rows: slice) -> None:
            for out, values in zip(whole, self.quantiser.encode(self.points(rows)), strict=True):
                out[rows] = values

        Threads(self.resources.threads).run(encode, n, _BATCH_VALUES // width + 1)
        return whole

    @cached_property
    def max_error(self) -> float:
        return float(self.encoded.clipped_errors.max())

    def to_backend(self, array: np.ndarray) -> np.ndarray:
        return array

    def codes(self, rows: np.ndarray | slice) -> np.ndarray:
        if "encoded" in vars(self):
            return self.encoded.codes[rows]
        return NumpyRows(self.data.select(rows), self.quantiser, self.resources).encoded.codes

    def nearest_centres(
        self, codes: np.ndarray, centres: Centres, buckets: np.ndarray | None, count: int
    ) -> np.ndarray:
        # A key is a centre's d² less a constant of the row, and then the centre's number.
        keys, table = np.full((len(codes), count), NONE), buckets
        if table is None:
            table = np.zeros((len(codes), 1), np.int32)
        members = _by_cell(table, range(len(centres.starts) - 1))
        for (start, stop), rows in zip(pairwise(centres.starts), members, strict=True):
            if len(rows) == 0:
                continue
            theirs, norms = _as_floats(centres.codes[start:stop])
            bases = norms << 32 | np.arange(start, stop)
            for some in np.array_split(rows, len(rows) * (stop - start) // _BATCH_KEYS + 1):
                products = codes[some].astype(theirs.dtype) @ theirs.T
                both = np.hstack([keys[some], bases - (products.astype(np.int64) << 33)])
                keys[some] = np.partition(both, count - 1, axis=1)[:, :count]
        return np.sort(keys, axis=1).astype(np.int32)  # NONE gives -1

    def sum_by(self, codes: np.ndarray, labels: np.ndarray, size: int) -> np.ndarray:
        sums, order = np.zeros((size, codes.shape[1]), np.int32), labels[:, 0].argsort()
        used, starts = np.unique(labels[order, 0], return_index=True)
        sums[used] = np.add.reduceat(codes[order], starts, dtype=np.int32)
        return sums

    def near_pairs(self, queries: Data, targets: np.ndarray, radius_sq: float) -> Edges:
        search = _Search(NumpyRows(queries, self.quantiser, self.resources), self, radius_sq)
        tiles = search.candidates(np.arange(queries.n), targets)
        found = [(targets[:0], targets[:0]), *(search.near(*batch) for batch in _batched(tiles))]
        i, j = map(np.concatenate, zip(*found, strict=True))
        return i, j

    def in_cells(self, table: np.ndarray, cells: range) -> "NumpyPart":
        return NumpyPart(self, table, cells)

    def with_quantiser(self, quantiser: Quantiser) -> "NumpyRows":
        return NumpyRows(self.data, quantiser, self.resources)

    def code_distances(
        self, ours: np.ndarray, rows: np.ndarray, theirs: np.ndarray, others: np.ndarray
    ) -> np.ndarray:
        batches = row_batches(ours[: len(rows)])
        return np.concatenate([code_distances(ours[rows[b]], theirs[others[b]]) for b in batches])

    reversed_edges = staticmethod(walks.reversed_edges)

    def average(
        self, graph: Graph, values: np.ndarray, own: np.ndarray | None = None, softness: int = 0
    ) -> np.ndarray:
        return walks.average(graph, values, own, softness, Threads(self.resources.threads))


def _as_floats(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes in a type whose sums of their products are exact, and their int64 squared norms."""
    floats: np.ndarray = codes.astype(exact_float(codes.shape[1]))
    return floats, np.einsum("ij,ij->i", floats, floats).astype(np.int64)


def _by_cell(table: np.ndarray, cells: range) -> list[np.ndarray]:
    """The rows in each of `cells`. SciPy transposes a sparse matrix in linear time."""
    inside = (table >= cells.start) & (table < cells.stop)
    starts, entries = np.append(0, inside.sum(axis=1).cumsum()), table[inside] - cells.start
    shape = len(table), len(cells)
    matrix = sparse.csr_array((np.ones(len(entries), bool), entries, starts), shape).tocsc()
    return np.split(matrix.indices, matrix.indptr[1:-1])


def _batched(tiles: Iterator[tuple[np.ndarray, ...]]) -> Iterator[tuple[np.ndarray, ...]]:
    waiting, size = [], 0
    for tile in tiles:
        waiting.append(tile)
        if (size := size + len(tile[0])) >= _BATCH_PAIRS:
            yield tuple(map(np.concatenate, zip(*waiting, strict=True)))
            waiting, size = [], 0
    if waiting:
        yield tuple(map(np.concatenate, zip(*waiting, strict=True)))


class _Search:
    """Between queries, which are rows of `Q`, and targets, which are rows of `T`."""

    def __init__(self, Q: NumpyRows, T: NumpyRows, radius_sq: float) -> None:
        self._Q, self._T, self._radius_sq = Q, T, radius_sq
        self._inner, outer = Q.quantiser.radius(radius_sq)
        self._limit = int(min(outer + Q.max_error + T.max_error, 2.0**20) ** 2)

    def candidates(
        self, queries: np.ndarray, targets: np.ndarray, tags: Tags | None = None
    ) -> Iterator[Candidates]:
        """The pairs that may be near, but for those whose `tags` are equal.

        With `tags`, the queries must start with the targets, and each pair of those comes once.
        """
        Q, T = self._Q, self._T
        for start in range(0, len(targets), _SIDE):
            theirs = targets[start : start + _SIDE]
            right, right_norms = _as_floats(T.encoded.codes[theirs])
            halves = (right_norms // 2).astype(right.dtype)
            for first in range(start if tags else 0, len(queries), _SIDE):
                ours = queries[first : first + _SIDE]
                if tags and np.ptp(np.concatenate([tags(ours), tags(theirs)])) == 0:
                    continue
                left, left_norms = _as_floats(Q.encoded.codes[ours])
                products = left @ right.T
                # The margin covers the halving, and the rounding of two differences.
                least = ((left_norms - self._limit) // 2 - 4).astype(left.dtype)
                places = np.flatnonzero(products - halves >= least[:, None])
                down, across = np.divmod(places, len(theirs))
                keep = first + down > start + across if tags else np.ones(len(places), bool)
                if tags:
                    keep &= tags(ours)[down] != tags(theirs)[across]
                for at, reach in enumerate(T.keys.reaches):
                    steps = Q.keys.values[ours[down], at] - T.keys.values[theirs[across], at]
                    keep &= abs(steps) <= reach
                down, across = down[keep], across[keep]
                gaps = left_norms[down] + right_norms[across] - 2 * products[down, across]
                yield ours[down], theirs[across], gaps

    def near(self, i: np.ndarray, j: np.ndarray, gaps_sq: np.ndarray) -> Edges:
        """Those of the candidates that are near."""
        errors = np.add(self._Q.encoded.errors[i], self._T.encoded.errors[j], dtype=np.float64)
        near = np.sqrt(gaps_sq) + errors <= self._inner
        undecided = np.flatnonzero(~near)
        near[undecided] = self.exact(i[undecided], j[undecided]) <= self._radius_sq
        return i[near], j[near]

    def exact(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        out, step = np.empty(len(i)), _BATCH_VALUES // self._Q.quantiser.width + 1
        for start in range(0, len(i), step):
            some = slice(start, start + step)
            out[some] = squared_distances(self._Q.points(i[some]), self._T.points(j[some]))
        return out


class NumpyPart:
    """Implements `Part`, where each method is specified."""

    def __init__(self, rows: NumpyRows, table: np.ndarray, cells: range) -> None:
        self._rows, self._table, self._cells = rows, table, cells
        self._members = _by_cell(table, cells)

    def count(self, radius_sq: float, density: Density, totals: np.ndarray) -> np.ndarray:
        (min_weight, weights, _), totals = density, totals.copy()

        def sides(rows: np.ndarray) -> Edges:
            lacking = totals[rows] < min_weight
            return np.concatenate([rows[lacking], rows[~lacking]]), rows[lacking]

        def tags(rows: np.ndarray) -> np.ndarray:
            return np.where(totals[rows] < min_weight, rows, _DONE)

        search = _Search(self._rows, self._rows, radius_sq)
        for batch in self._candidates(search, sides, tags):
            i, j = search.near(*batch)
            for ours, theirs in ((i, j), (j, i)):
                np.add.at(totals, ours, 1 if weights is None else weights[theirs])
        return totals

    def link(self, radius_sq: float, is_core: np.ndarray) -> np.ndarray:
        search, sets = _Search(self._rows, self._rows, radius_sq), UnionFind(len(is_core))

        def sides(rows: np.ndarray) -> Edges:
            return (cores := rows[is_core[rows]]), cores

        for i, j, gaps_sq in self._candidates(search, sides, sets.find, own_only=False):
            # The closest pairs go first: they need no exact distance, and make most others moot.
            order = gaps_sq.argsort()
            for some in np.split(order, [len(order) // 64, len(order) // 8]):
                some = some[sets.find(i[some]) != sets.find(j[some])]
                sets.union(*search.near(i[some], j[some], gaps_sq[some]))
        return sets.find(np.arange(len(is_core)))

    def assign(
        self, radius_sq: float, asked: np.ndarray, labels: np.ndarray, lowest: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        search = _Search(self._rows, self._rows, radius_sq)

        def offers() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
            for i, j, gaps_sq in self._candidates(
                search, lambda rows: (rows[asked[rows]], rows[labels[rows] >= 0])
            ):
                if lowest:
                    i, j = search.near(i, j, gaps_sq)
                    yield i, labels[j], np.zeros(len(i))
                else:
                    yield i, j, search.exact(i, j)

        return nearest_of(offers(), np.full(len(labels), radius_sq))

    def _candidates(
        self,
        search: _Search,
        sides: Callable[[np.ndarray], Edges],
        tags: Tags | None = None,
        own_only: bool = True,
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Batches from all cells. `sides` gives the queries and the targets among a cell's rows.

        With `own_only`, a cell gives only the pairs that belong to it.
        """

        def tiles() -> Iterator[tuple[np.ndarray, ...]]:
            for done, (cell, rows) in enumerate(zip(self._cells, self._members, strict=True)):
                self._rows.resources.tick(done, len(self._cells))
                for i, j, gaps_sq in search.candidates(*sides(rows), tags):
                    yield i, j, gaps_sq, np.full(len(i), cell)

        for i, j, gaps_sq, cells in _batched(tiles()):
            belongs, theirs = np.ones(len(i), bool), self._table[j]
            for ours in self._table[i].T if own_only else ():
                lower = np.flatnonzero((ours >= 0) & (ours < cells) & belongs)
                belongs[lower] = (ours[lower, None] != theirs[lower]).all(axis=1)
            yield i[belongs], j[belongs], gaps_sq[belongs]
