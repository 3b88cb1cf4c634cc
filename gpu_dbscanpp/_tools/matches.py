"""For each row, the nearest row so far that makes it a duplicate, and the searches for nearer."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from gpu_dbscanpp._algorithm.distance import paired_distances
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores
from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._cells import planning
from gpu_dbscanpp._cells.index import CellIndex
from gpu_dbscanpp._engine import host
from gpu_dbscanpp._fit import in_cells
from gpu_dbscanpp._fit.specification import Fit
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._queries import nearest_cores

_BATCH_VALUES, _LEAST_BATCH = 1 << 28, 1 << 18
"""The values, or if that is more the rows, of each side that are copied at once. Cells depend on
the batches, so these must not depend on the machine."""


class Matches:
    """`rows` has each one's match or -1, and `measured` what an index measures to that."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._radius_sq = fit, fit.plan.radius_sq
        self.rows, self.measured = np.full(fit.data.n, -1), np.full(fit.data.n, np.inf)
        self.recall = 1.0
        """The lowest of any search."""

    def lacks(self, rows: np.ndarray) -> np.ndarray:
        return self.rows[rows] < 0

    def offer(self, rows: np.ndarray, others: np.ndarray, measured: np.ndarray) -> None:
        """Take those of these pairs that are within the radius and nearer, ties to the lowest."""
        near = measured <= self._radius_sq
        rows, others, measured = rows[near], others[near], measured[near]
        self.rows[rows[measured < self.measured[rows]]] = np.iinfo(np.int64).max
        np.minimum.at(self.measured, rows, measured)
        best = measured == self.measured[rows]
        np.minimum.at(self.rows, rows[best], others[best])

    def search(self, rows: np.ndarray, source: Data, targets: np.ndarray, offset: int = 0) -> None:
        """Offer `rows` the ascending `targets` of `source`, whose numbers start at `offset`."""
        step = max(_BATCH_VALUES // source.rows.shape[1], _LEAST_BATCH)
        threads = self._fit.engine.threads()
        for ours, theirs in product(_batches(rows, step), _batches(targets, step)):
            queries = replace(self._fit.data.select(ours, threads), query=True)
            among = source.select(theirs, threads)
            found, measured = self._in_cells(queries, among) or self._exact(queries, among)
            self.offer(ours, offset + theirs[found], measured)  # with no match, that is infinite

    def _exact(self, queries: Data, targets: Data) -> tuple[np.ndarray, np.ndarray]:
        engine = self._fit.engine
        if _is_small(targets, queries):
            engine = replace(engine, backend="numpy", n_jobs=1)
        every = np.arange(targets.n)
        found, measured = nearest_cores(engine, every, targets.rows, queries, self._radius_sq)
        return to_host(found), to_host(measured)

    def _in_cells(self, queries: Data, targets: Data) -> tuple[np.ndarray, np.ndarray] | None:
        """The same among the targets that share a cell; None unless that is allowed and cheaper."""
        n, width = targets.n + queries.n, targets.metric.point_width(targets.rows.shape[1])
        pair_share = 2 * targets.n * queries.n / n / n
        if self._fit.plan.recall == 1 or not planning.may_help(n, width, pair_share):
            return None
        both = np.concatenate([to_host(targets.rows), to_host(queries.rows)])
        fit = self._fit._replace(data=Data(both, targets.neighbourhood), progress=Progress())
        if (result := in_cells.run(fit, partial(_assign, targets.n, pair_share))) is None:
            return None
        self.recall = min(self.recall, result.recall)
        hits, measured = np.flatnonzero(result.labels >= 0), np.full(queries.n, np.inf)
        ours, theirs = queries.select(hits).points(), targets.select(result.labels[hits]).points()
        pairs = np.arange(len(hits))
        measured[hits] = paired_distances(ours, pairs, theirs, pairs)
        return result.labels, measured


def _is_small(targets: Data, queries: Data) -> bool:
    """Whether NumPy is done before another backend has found the axes of wide rows."""
    return not host.suits_tree(targets.rows) and host.is_small(targets.rows.shape, queries.n)


def _batches(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _assign(n_targets: int, pair_share: float, fit: in_cells.CellFit) -> Result | None:
    """Make each of the first rows a cluster, so that the label of another is its nearest."""
    source, quantiser, plan, density, _ = fit
    wanted = plan.radius_sq, plan.recall, density, pair_share
    if (cells := planning.choose_cells(source, quantiser, *wanted)) is None:
        return None
    index, targets = CellIndex(source, cells.table), np.arange(n_targets)
    labels = index.assign(Clusters(Cores(targets), targets, n_targets), plan.radius_sq, False)
    return Result(labels[n_targets:], targets, n_targets, index.name, recall=cells.recall)
