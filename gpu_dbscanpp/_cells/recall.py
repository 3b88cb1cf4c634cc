"""Measure recall: find the true neighbours of some rows, the *probes*, by an exact search.

A probe's recall is the share of its neighbours that share a cell with it. A few of them estimate
that without bias, so a probe keeps only those of lowest priority. That choice does not depend on
how the rows are divided, and it lets a probe in a dense region stop early.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells import sampling
from gpu_dbscanpp._cells.codes import zero_vectors
from gpu_dbscanpp._cells.protocol import CodedRows, Source
from gpu_dbscanpp._inputs.data import Data

_KEPT = 16
"""Neighbours for each probe."""
_FIRST_PROBES = 256
_PROBE_SHARE = 16
"""At most one row in so many is a probe. That is an eighth of the pairs of an exact fit."""
_STANDARD_ERROR = 0.003
_PROBES_FOR_CORES = 8192
"""The most that are asked where cores are rare. They cost about as much as a fit in cells."""
_FIRST_TARGETS, _TARGET_GROWTH = 512, 32
_BATCH_ROWS = 1 << 15
_DENSE = 1 / 64
"""A row is dense if more than this share of all rows are its neighbours."""


class Neighbours(NamedTuple):
    """Pairs of a probe and one of its neighbours, sorted by probe and then by priority."""

    probes: np.ndarray
    rows: np.ndarray
    asked: int = 0
    """How many probes there were, with neighbours or without."""

    @property
    def sizes(self) -> np.ndarray:
        """For each probe that has any."""
        return np.unique(self.probes, return_counts=True)[1]

    @property
    def has_more(self) -> np.ndarray:
        """For each of those, whether its list is full, and so may lack some."""
        return self.sizes == _KEPT

    def dense_share(self, n: int) -> float:
        """About the share of the n rows that are dense."""
        last = self.rows[(self.sizes.cumsum() - 1)[self.has_more]]
        return np.count_nonzero(sampling.priorities(last) * n * _DENSE < _KEPT) / self.asked

    def count_cores(self, density: Density, found: np.ndarray | bool = True) -> int:
        """How many of the probes with a neighbour are core, if these pairs are `found`."""
        (min_weight, weights, _), sizes = density, self.sizes
        ends, own, theirs = sizes.cumsum(), 1, np.ones(len(self.rows), np.int64)
        if weights is not None:
            own, theirs = weights[self.probes[ends - 1]], weights[self.rows]
        # A full list is a sample, and the priority at which it ends tells of what share.
        shares = sampling.priorities(self.rows[ends - 1]) * _KEPT / (_KEPT - 1)
        shares = np.where(self.has_more, shares.clip(None, 1), 1)
        totals = np.add.reduceat(theirs * found, ends - sizes)
        return int(np.count_nonzero(totals >= (min_weight - own) * shares))

    def recall(self, found: np.ndarray) -> float:
        """The mean recall of the probes, if these pairs are `found`.

        One more probe is counted as half found (Jeffreys's estimate). So a few probes cannot vouch
        for a high recall, and a recall of 1 always means an exact search.
        """
        sizes = self.sizes
        hits = np.add.reduceat(found.astype(np.int64), sizes.cumsum() - sizes)
        scale = 1 << 30  # integers add up to the same in any order
        return (int((hits * scale // sizes).sum()) / scale + 0.5) / (len(sizes) + 1)


def fewest_probes(recall: float) -> float:
    """With fewer, not even a flawless result vouches for `recall`."""
    return 0.5 / (1 - recall)


class Probing:
    """Asks more and more probes, in rounds."""

    def __init__(self, source: Source, radius_sq: float) -> None:
        self._source, self._radius_sq = source, radius_sq
        size = max(_FIRST_PROBES, source.n // _PROBE_SHARE)
        self._probes = sampling.sample_rows(source.n, size, sampling.PROBES)
        self.found = Neighbours(np.empty(0, np.int64), np.empty(0, np.int64))
        self._ask(_FIRST_PROBES)

    def complete(self, recall: float, density: Density) -> bool:
        """Go on until `recall` can be measured well. False if too few rows have a neighbour."""
        least, most = fewest_probes(recall), len(self._probes)
        # A probe's recall is usually near 0 or 1, and has about 0.6 of a coin toss's variance.
        wanted = max(0.6 * recall * (1 - recall) / _STANDARD_ERROR**2, 12 * least)
        while (size := len(self.found.sizes)) < 0.8 * wanted and (asked := self.found.asked) < most:
            if (1.5 * size + 3) * most < least * asked:  # even a generous forecast falls short
                return False
            self._ask(int(asked * (wanted / size if size >= 3 else 4)))
        if size < least:
            return False
        most = min(most, _PROBES_FOR_CORES)
        while self.found.asked < most and 0 < (cores := self.found.count_cores(density)) < least:
            self._ask(min(most, int(self.found.asked * 1.2 * least / cores) + 1))
        return True

    def _ask(self, total: int) -> None:
        probes = np.sort(self._probes[self.found.asked : total])
        pairs, asked = [self.found[:2]], self.found.asked + len(probes)
        queries = self._source.take(probes)
        if len(kept := np.flatnonzero(~zero_vectors(queries))):
            pairs += self._source.scan(_search, queries.select(kept), probes[kept], self._radius_sq)
        self.found = Neighbours(*_lowest(pairs), asked)


def _search(
    coded: CodedRows, first_row: int, queries: Data, probes: np.ndarray, radius_sq: float
) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours of lowest priority among these rows, which are searched in that order."""
    found, searching = (probes[:0], probes[:0]), np.arange(len(probes))
    for low, targets in _bands(first_row, zero_vectors(coded.data)):
        if len(targets):
            i, j = coded.near_pairs(queries.select(searching), targets, radius_sq)
            i, j = probes[searching[i]], first_row + j
            is_new = (i != j) & (sampling.priorities(j) >= low)
            found = _lowest([found, (i[is_new], j[is_new])])
            sizes = np.bincount(probes.searchsorted(found[0]), minlength=len(probes))
            if len(searching := np.flatnonzero(sizes < _KEPT)) == 0:
                break
    return found


def _bands(first_row: int, is_zero: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """More and more of the rows, by priority, and for each list the priority where it starts.

    The last list has the earlier ones' rows too: all rows are quicker to search than nearly all.
    """
    n, limits = len(is_zero), [1.0]
    while limits[0] * n > _FIRST_TARGETS:
        limits.insert(0, limits[0] / _TARGET_GROWTH)
    limits, pieces = [0.0, *limits[:-1]], []
    for start in range(0, n, _BATCH_ROWS):
        batch = sampling.priorities(first_row + np.arange(start, min(start + _BATCH_ROWS, n)))
        pieces.append(start + np.flatnonzero(batch < limits[-1]))
    rows = np.concatenate(pieces)
    priorities = np.where(is_zero[rows], np.inf, sampling.priorities(first_row + rows))
    for low, high in pairwise(limits):
        yield low, rows[(priorities >= low) & (priorities < high)]
    yield limits[-1], np.flatnonzero(~is_zero)


def _lowest(pairs: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    probes, rows = map(np.concatenate, zip(*pairs, strict=True))
    order = np.lexsort((sampling.priorities(rows), probes))
    probes, rows = probes[order], rows[order]
    kept = np.arange(len(probes)) - probes.searchsorted(probes) < _KEPT
    return probes[kept], rows[kept]
