"""What the stages of the NumPy backend ask of a way to find pairs."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from cpu_fallback.vectorised.forest import Forest
from gpu_dbscanpp._algorithm.protocol import Tick

Pairs: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Query rows, target rows and the distance of each pair."""

NONE = np.iinfo(np.int64).max
"""Above every row and cluster number, so that it loses to each in a minimum."""


class Block(NamedTuple):
    """Which of some pairs are within their query's bound. No pair is in two blocks."""

    queries: np.ndarray
    """(P,) rows, possibly repeated."""
    targets: np.ndarray
    """(P, L) rows, or (1, L) when every query meets the same ones."""
    near: np.ndarray
    """(P, L) booleans."""

    def pairs(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The query and target rows where the (P, L) `mask` is set."""
        down, across = np.divmod(np.flatnonzero(mask), mask.shape[1])
        return self.queries[down], np.broadcast_to(self.targets, mask.shape)[down, across]


class Geometry(Protocol):
    """Finds near pairs between two selections of rows.

    `bounds` holds a bound for each query, by row. The caller may lower it between blocks, and a
    negative bound retires the query.
    """

    points: Any
    cheap_cores: bool
    """As for `Index`."""

    def select(self, rows: np.ndarray, points: Any = None) -> Any:
        """These ascending rows (at least one) of the indexed points, or of other `points`."""

    def near(
        self, queries: Any, targets: Any, bounds: np.ndarray, tick: Tick, forest: Forest | None
    ) -> Iterator[Block]:
        """Every near pair. With a `forest`, those that it already connects may be left out."""

    def closest(
        self, queries: Any, targets: Any, bounds: np.ndarray, tick: Tick
    ) -> Iterator[Pairs]:
        """Near pairs that include each query's nearest target of lowest row."""

    def between(self, row: int, rows: np.ndarray) -> np.ndarray:
        """The distance from one row to each of `rows`."""


def least(batches: Iterator[Pairs], bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each query's nearest target (ties: lowest) and its distance, else (-1, inf).

    Lowers `bounds` as it goes, so that a lazy source of `batches` can prune.
    """
    found = np.full(len(bounds), NONE)
    for i, j, d in batches:
        found[i[d < bounds[i]]] = NONE
        np.minimum.at(bounds, i, d)
        best = d == bounds[i]
        np.minimum.at(found, i[best], j[best])
    missing = found == NONE
    return np.where(missing, -1, found), np.where(missing, np.inf, bounds)
