"""Cheap lower bounds on a metric: keys for each row, and a norm between keys.

A Minkowski metric in few dimensions has the coordinates as keys. For another, a key is the distance
to a pivot, one of the rows: by the triangle inequality, two rows are at least as far apart as any
of their keys. Where neither holds, every key is 0 and nothing is ruled out.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gpu_dbscanpp._inputs.metrics import Pairwise

TREE_COLUMNS = 15
"""Up to here the coordinates prune a Minkowski metric better than pivots do."""
_PIVOTS = 8
_BLOCK_VALUES = 1 << 20
_ROUNDING = 1e-6
"""The error allowed for in a distance to a pivot, as a share of it. A callable may use float32."""


class Outline:
    """The keys of some points, and the means to find those of others."""

    def __init__(self, metric: Pairwise, points: Any, worthwhile: bool) -> None:
        self._metric = metric
        self._straighten = metric.to_triangular
        self._pivots: Any = None
        self.norm = "chebyshev"
        """SciPy's name of a distance between keys that is never above the metric's."""
        self.keys = np.zeros((points.shape[0], 1))
        self.prunes = self.is_points = False
        if not worthwhile or sparse.issparse(points):
            return
        power = metric.power
        if power and metric.options.get("w") is None and points.shape[1] <= TREE_COLUMNS:
            self.norm = "cityblock" if power <= 1 else "euclidean" if power <= 2 else "chebyshev"
            self.keys, self.prunes, self.is_points = points, True, True
        elif metric.is_triangular():
            self._choose_pivots(points)

    def place(self, points: Any) -> np.ndarray:
        """The keys of other points. They are NaN where the metric is."""
        if self.is_points:
            return points
        if not self.prunes:
            return np.zeros((points.shape[0], 1))
        return self._distances(self._pivots, points).T

    def slack(self, keys: np.ndarray) -> np.ndarray:
        """For each row, how far rounding may have moved its keys from those of a neighbour."""
        return np.zeros(len(keys)) if self.is_points else _ROUNDING * abs(keys).max(axis=1)

    def reach(self, bounds: np.ndarray) -> np.ndarray:
        """The largest distance between the keys of rows within `bounds` (>= 0), but for slack."""
        with np.errstate(over="ignore"):
            return self._straighten(bounds) * 1.001

    def _distances(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        step = max(1, _BLOCK_VALUES // theirs.shape[1])
        parts = (theirs[start : start + step] for start in range(0, len(theirs), step))
        with np.errstate(invalid="ignore"):
            return self._straighten(
                np.hstack([self._metric.pairwise(ours, part) for part in parts])
            )

    def _choose_pivots(self, points: np.ndarray) -> None:
        """Each is the row farthest from those before it."""
        keys, nearest, row = {}, np.full(len(points), np.inf), 0
        for _ in range(_PIVOTS):
            key = self._distances(points[row : row + 1], points)[0]
            # A key that is mostly its largest value rules little out, and is the mark of a callable
            # that gives "very far" to unrelated rows, which no triangle inequality survives.
            if np.isfinite(key).all() and np.median(key) < key.max():
                keys[row] = key
            row = int(np.fmin(nearest, key, out=nearest).argmax())
        if keys and (self._metric.name or self._holds(points, list(keys.values()))):
            self._pivots, self.prunes = points[list(keys)], True
            self.keys = np.column_stack(list(keys.values()))

    def _holds(self, points: np.ndarray, keys: list[np.ndarray]) -> bool:
        """Try the triangle inequality on rows at every scale of distance from some pivots."""
        ranks = np.geomspace(1, len(points), 12).astype(np.int64) - 1
        rows = points[np.unique([np.argsort(key)[ranks] for key in keys[:3]])]
        table = self._distances(rows, rows)
        detours = table[:, :, None] + table
        return bool((table[:, None, :] <= detours * (1 + _ROUNDING)).all())
