"""The interface between the stages of the NumPy backend and its ways of finding near pairs."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from cpu_fallback.vectorised.union_find import UnionFind
from gpu_dbscanpp._algorithm.duplicates import first_copies, has_many_copies, sample_for_copies
from gpu_dbscanpp._algorithm.protocol import Tick
from gpu_dbscanpp._inputs.rows import Matrix

S = TypeVar("S")
"""A set of rows in the form that one kind of `Searcher` works on, such as a tree."""
Edges: TypeAlias = tuple[np.ndarray, np.ndarray]
"""The two rows of each of some pairs."""
Pairs: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Query rows, target rows and the distance of each pair."""

BATCH_BYTES = 64 << 20
NONE = np.iinfo(np.int64).max
"""Above every row and cluster number, so that it loses to each in a minimum."""
FINITE = np.finfo(np.float64).max
"""Caps a radius, so that it leaves out the infinite distances of a table."""


class RadiusSearch(NamedTuple, Generic[S]):
    """A radius search. Under a metric that is not Euclidean, distances are not squared."""

    queries: S
    targets: S
    radii_sq: np.ndarray
    """Indexed by query row. The caller may lower it between batches; below 0 a query is done."""
    tick: Tick
    sets: UnionFind | None = None
    """If given, pairs that are already in one set may be left out."""
    symmetric: bool = False
    """If set, queries are targets, all radii are equal, and one order of each pair is enough."""


def places(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(np.flatnonzero(mask), mask.shape[1])


class Block(NamedTuple):
    """Which of some pairs are within their query's radius. No pair is in two blocks."""

    queries: np.ndarray
    """(P,) rows, possibly repeated."""
    targets: np.ndarray
    """(P, L) rows, or (1, L) when all queries have the same ones."""
    near: np.ndarray
    """(P, L) booleans."""

    def pairs(self, mask: np.ndarray) -> Edges:
        """The query and target rows where the (P, L) `mask` is set."""
        down, across = places(mask)
        return self.queries[down], np.broadcast_to(self.targets, mask.shape)[down, across]


class DistanceTable(NamedTuple):
    """Some pairs' distances, shaped as a `Block`. Those beyond the radius may be too large."""

    queries: np.ndarray
    targets: np.ndarray
    distances: np.ndarray
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """If given, `distances` are lower bounds, and this measures pairs of rows exactly."""

    def pairs(self, down: np.ndarray, across: np.ndarray) -> Pairs:
        """The rows and the exact distances at these places."""
        i = self.queries[down]
        j = np.broadcast_to(self.targets, self.distances.shape)[down, across]
        return i, j, self.measure(i, j) if self.measure else self.distances[down, across]


class Searcher(Protocol[S]):
    """Finds near pairs among `points`, or between other points and those."""

    points: Matrix
    cheap_cores: bool = False
    """As for `Index`."""
    max_pairs: int = 0
    """How many pairs `list_pairs` may keep."""

    def select(self, rows: np.ndarray, points: Matrix | None = None) -> S:
        """Prepare these ascending rows (at least one) of the indexed points, or of `points`."""

    def near(self, search: RadiusSearch[S]) -> Iterator[Block]:
        """Every near pair."""

    def closest(self, search: RadiusSearch[S]) -> Iterator[Pairs]:
        """Some near pairs, among them each query's nearest target (ties to the lowest row)."""
        for table in self.tables(search):  # this needs tables of exact distances
            best = np.minimum(table.distances.min(axis=1), search.radii_sq[table.queries])
            yield table.pairs(*places(table.distances <= np.minimum(best, FINITE)[:, None]))

    def tables(self, search: RadiusSearch[S]) -> Iterator[DistanceTable]:
        """The distance of every near pair, once."""

    def distances_from(self, row: int, rows: np.ndarray) -> np.ndarray:
        """The distance from one row to each of `rows`."""

    def list_pairs(self, radius_sq: float, tick: Tick) -> list[Edges] | None:
        """Each near pair of two indexed rows, once. None as soon as their rate is too high."""
        n = self.points.shape[0]
        rows, seen = self.select(np.arange(n)), np.zeros(n, bool)
        batches, n_seen, n_pairs = [], 0, 0
        for block in self.near(
            RadiusSearch(rows, rows, np.full(n, radius_sq), tick, symmetric=True)
        ):
            n_seen += int(np.count_nonzero(~seen[block.queries]))
            seen[block.queries] = True
            i, j = block.pairs(block.near)
            keep = (i < j) | ~seen[j]  # only among the queries of one tile do both orders come
            if keep.any():
                batches.append((i[keep], j[keep]))
                n_pairs += len(batches[-1][0])
                if n_pairs > self.max_pairs * min(1, 0.1 + 2 * n_seen / n):
                    return None
        runs = (zip(*batches[at : at + 64], strict=True) for at in range(0, len(batches), 64))
        return [(np.concatenate(i), np.concatenate(j)) for i, j in runs]

    def duplicates(self) -> np.ndarray | None:
        """For each row, a row that can stand in for it; None if too few rows are repeated."""
        sample = self.points[sample_for_copies(self.points.shape[0])]
        return first_copies(self.points) if has_many_copies(sample) else None


def nearest_of(batches: Iterator[Pairs], radii_sq: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each query's nearest target (ties: lowest) and its distance, else (-1, inf).

    Lowers `radii_sq` as it goes, so that a lazy source of `batches` can prune.
    """
    found = np.full(len(radii_sq), NONE)
    for i, j, d in batches:
        found[i[d < radii_sq[i]]] = NONE
        np.minimum.at(radii_sq, i, d)
        best = d == radii_sq[i]
        np.minimum.at(found, i[best], j[best])
    missing = found == NONE
    return np.where(missing, -1, found), np.where(missing, np.inf, radii_sq)
