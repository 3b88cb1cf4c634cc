"""What each stage does with the pairs that a search in cells finds."""

import numpy as np

from cpu_fallback.compiled.cells.codes import at_least, exact_distance
from cpu_fallback.compiled.cells.search import QUERY, TARGET, CellSearch, Lists, Visitor, is_near
from cpu_fallback.compiled.jit import inline
from cpu_fallback.compiled.linking import find
from cpu_fallback.compiled.simd import (
    as_int,
    atomic_load,
    atomic_store,
    compare_swap,
    fetch_add,
    pointer,
)
from cpu_fallback.compiled.structs import Struct

_DONE = -1


class CellTable(Struct):
    cells: np.ndarray
    p: int
    first_cell: int
    """That of item 0."""


@inline
def _belongs(table: CellTable, i: int, j: int, item: int) -> bool:
    """Whether two rows share no lower cell than that of this item."""
    ours, theirs = pointer(table.cells, i * table.p), pointer(table.cells, j * table.p)
    for a in range(table.p):
        if 0 <= ours[a] < table.first_cell + item:
            for b in range(table.p):
                if ours[a] == theirs[b]:
                    return False
    return True


class CountInCells(Visitor):
    """Rows that need more weight are the targets. Two rows that have enough need no visit."""

    table: CellTable
    totals: np.ndarray
    min_weight: int
    weights: np.ndarray
    weighted: bool

    def role(self, lists: Lists, row: int) -> int:
        return TARGET if atomic_load(self.totals, row) < self.min_weight else QUERY

    def tag(self, row: int, role: int) -> int:
        return as_int(row) if atomic_load(self.totals, row) < self.min_weight else _DONE

    def visit(self, s: CellSearch, i: int, j: int, gap: float, item: int) -> None:
        if _belongs(self.table, i, j, item) and is_near(s, i, j, gap):
            fetch_add(pointer(self.totals, i), self.weights[j] if self.weighted else 1)
            fetch_add(pointer(self.totals, j), self.weights[i] if self.weighted else 1)


class LinkInCells(Visitor):
    """A lock-free union-find over rows, in which no parent is above its child. See `linking`."""

    parents: np.ndarray

    def tag(self, row: int, role: int) -> int:
        return find(self.parents, row)

    def visit(self, s: CellSearch, i: int, j: int, gap: float, item: int) -> None:
        a, b = find(self.parents, i), find(self.parents, j)
        if a != b and is_near(s, i, j, gap):
            while a != b:
                low, high = (a, b) if a < b else (b, a)
                compare_swap(self.parents, high, high, low)
                a, b = find(self.parents, a), find(self.parents, b)


class AssignInCells(Visitor):
    """Cores are the queries. Each target keeps the least (d², key) that they offer."""

    table: CellTable
    labels: np.ndarray
    lowest: bool
    """If set, a core offers (0, its label), and else (d², its row)."""
    scale: float
    keys: np.ndarray
    dist_sq: np.ndarray
    locks: np.ndarray

    def visit(self, s: CellSearch, i: int, j: int, gap: float, item: int) -> None:
        key, dist_sq = i, 0.0
        if self.lowest:
            key = self.labels[i]
            if 0 <= atomic_load(self.keys, j) <= key or not is_near(s, i, j, gap):
                return
        else:
            # A stale d² is only too large. The margin is that of the radius, which is no smaller.
            beyond = np.sqrt(self.dist_sq[j]) * self.scale + (s.outer - s.inner)
            if at_least(s.Q, i, s.T, j, gap) > beyond or not _belongs(self.table, i, j, item):
                return
            dist_sq = exact_distance(s.Q.points, i, s.T.points, j, s.radius_sq)
            if dist_sq > s.radius_sq:
                return
        while not compare_swap(self.locks, j, 0, 1):
            pass
        if dist_sq < self.dist_sq[j] or (dist_sq == self.dist_sq[j] and key < self.keys[j]):
            self.dist_sq[j] = dist_sq
            atomic_store(self.keys, j, key)
        compare_swap(self.locks, j, 1, 0)


class ListPairs(Visitor):
    """`n_pairs` counts all near pairs, and the first `capacity` are kept."""

    pairs: np.ndarray
    capacity: int
    n_pairs: np.ndarray

    def visit(self, s: CellSearch, i: int, j: int, gap: float, item: int) -> None:
        if is_near(s, i, j, gap):
            at = fetch_add(self.n_pairs, 1)
            if at < self.capacity:
                self.pairs[2 * at], self.pairs[2 * at + 1] = i, j
