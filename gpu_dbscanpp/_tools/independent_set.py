"""The greedy maximal independent set of the graph of near rows, without storing that graph.

The components of the graph are the clusters of DBSCAN with `min_samples=2`. They are independent,
and nearly all are tiny, so many are settled together from one list of their pairs. A cluster with
too many rows or pairs for that is halved: the earlier half is settled, its kept rows are searched
for the later half, and that is settled in turn.

With `recall` below 1 a search may miss a pair, but a row is dropped only with its match in hand.
"""

import numpy as np

from cpu_fallback.vectorised.search import RadiusSearch, Searcher
from gpu_dbscanpp._algorithm.protocol import Resources, silent
from gpu_dbscanpp._algorithm.threads import blas_limit
from gpu_dbscanpp._engine import host
from gpu_dbscanpp._fit import runner
from gpu_dbscanpp._fit.specification import Fit
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._tools.matches import Matches

_TREE_BLOCK, _BLOCK = 1 << 15, 512
"""The most rows whose pairs are listed: where a tree finds them, and where all are compared."""
_PAIRS_PER_ROW = 48
"""With more, a few kept rows will drop the others, and most of a list would go unused."""


def find_matches(fit: Fit, order: np.ndarray, against: Data | None) -> Matches:
    """Each row's match, if the rows are taken in this `order`. A row with none is kept."""
    matches, clusters = Matches(fit), runner.cluster(fit)
    matches.recall, labels = clusters.recall, to_host(clusters.labels)
    if against is not None:
        with fit.progress.stage("against"):
            matches.search(np.arange(fit.data.n), against, np.arange(against.n), fit.data.n)
    rows = order[labels[order] >= 0]
    rows = rows[labels[rows].argsort(kind="stable")]
    with fit.progress.stage("select"):
        _Selection(fit, matches, rows, labels[rows]).settle(0, len(rows))
    return matches


class _Selection:
    """`rows` are sorted by their `labels`, and those of a cluster are in the order to take them."""

    def __init__(self, fit: Fit, matches: Matches, rows: np.ndarray, labels: np.ndarray) -> None:
        self._fit, self._matches, self._rows, self._labels = fit, matches, rows, labels
        self._radius_sq, self._resources = fit.plan.radius_sq, Resources()
        is_narrow = fit.data.metric.euclidean and host.suits_tree(fit.data.rows)
        self._block = _TREE_BLOCK if is_narrow else _BLOCK

    def settle(self, start: int, stop: int) -> None:
        """Decide these of `rows`, which have been offered all kept rows before `start`."""
        self._fit.progress.tick(start, len(self._rows))
        rows, labels = self._rows[start:stop], self._labels[start:stop]
        if len(rows) < 2 or not self._matches.lacks(rows).any():
            return
        if len(rows) <= self._block and self._settle_block(rows, labels):
            return
        middle = len(rows) // 2
        if labels[0] != labels[-1]:  # between two clusters, so that no pair is parted
            middle = labels.searchsorted(max(labels[middle], labels[0] + 1))
        self.settle(start, start + middle)
        if labels[0] == labels[-1]:
            kept = rows[:middle][self._matches.lacks(rows[:middle])]
            self._matches.search(rows[middle:], self._fit.data, np.sort(kept))
        self.settle(start + middle, stop)

    @blas_limit(1)  # on a busy machine, threads take far longer to meet than such products take
    def _settle_block(self, rows: np.ndarray, labels: np.ndarray) -> bool:
        """False if they have too many pairs. Pairs of two clusters, which `recall` has missed, are
        left out, so that the result does not depend on the blocks."""
        points = self._fit.data.select(rows).points()
        candidates = np.flatnonzero(self._matches.lacks(rows))
        searcher = self._searcher(points[candidates])
        if (first := searcher.duplicates()) is not None:  # a later copy is dropped in any case
            candidates = candidates[first == np.arange(len(first))]
            searcher = self._searcher(points[candidates])
        searcher.max_pairs = _PAIRS_PER_ROW * len(candidates)
        if (batches := searcher.list_pairs(self._radius_sq, silent)) is None:
            return False
        pairs = np.sort(np.hstack([np.empty((2, 0), int), *batches]), axis=0)
        pairs = pairs[:, np.equal(*labels[candidates[pairs]])]
        is_kept = np.zeros(len(rows), bool)
        is_kept[candidates] = _greedy(len(candidates), *pairs[:, pairs[0].argsort()])
        if is_kept.all():
            return True

        searcher, radii_sq = self._searcher(points), np.full(len(rows), self._radius_sq)
        dropped, kept = (searcher.select(np.flatnonzero(side)) for side in (~is_kept, is_kept))
        for table in searcher.tables(RadiusSearch(dropped, kept, radii_sq, silent)):
            i, j = table.queries[:, None], table.targets
            wanted = (table.distances <= self._radius_sq) & (j < i) & (labels[i] == labels[j])
            i, j, measured = table.pairs(*np.nonzero(wanted))
            self._matches.offer(rows[i], rows[j], measured)
        return True

    def _searcher(self, points: np.ndarray) -> Searcher:
        return host.open_searcher(points, self._fit.data.metric, self._resources)


def _greedy(n: int, earlier: np.ndarray, later: np.ndarray) -> list[bool]:
    """Which of n rows are kept, given their near pairs, sorted by the `earlier` row."""
    is_kept = [True] * n
    for first, second in zip(earlier.tolist(), later.tolist(), strict=True):
        if is_kept[first]:
            is_kept[second] = False
    return is_kept
