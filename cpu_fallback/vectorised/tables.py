"""Any other metric: all pairs, from a function that gives a table of distances."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.geometry import Block, Pairs
from cpu_fallback.vectorised.tiles import Rows, Tiled
from gpu_dbscanpp._algorithm.protocol import Tick
from gpu_dbscanpp._inputs.metrics import Tabled


class MetricGeometry(Tiled):
    """A `Geometry` for a metric that gives the distances between two batches of points.

    Bounds are plain distances here, not squares. A row is at distance 0 from itself.
    """

    def __init__(self, points: Any, batch_bytes: int, metric: Tabled) -> None:
        super().__init__(points, batch_bytes, 1024)
        self._metric = metric

    def between(self, row: int, rows: np.ndarray) -> np.ndarray:
        return self._measure(self.select(rows), rows, np.array([row]))[:, 0]

    def near(
        self, queries: Rows, targets: Rows, bounds: np.ndarray, tick: Tick, forest: Forest | None
    ) -> Iterator[Block]:
        for ours, theirs in self._tiles(queries, targets, bounds, tick, forest):
            near = self._measure(queries, ours, theirs) <= bounds[ours][:, None]
            yield Block(ours, theirs[None], near)

    def closest(
        self, queries: Rows, targets: Rows, bounds: np.ndarray, tick: Tick
    ) -> Iterator[Pairs]:
        for ours, theirs in self._tiles(queries, targets, bounds, tick, None):
            table = self._measure(queries, ours, theirs)
            best = table.min(axis=1)
            keep = (best <= bounds[ours]) & (best < np.inf)
            yield ours[keep], theirs[table.argmin(axis=1)[keep]], best[keep]

    def _measure(self, queries: Rows, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        table = np.array(self._metric.table(queries.points[ours], self.points[theirs]), np.float64)
        if not queries.foreign:
            _, down, across = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
            table[down, across] = 0
        self._metric.settle(table)
        return table
