"""Cheap lower bounds on any metric: each row gets a few keys, compared by a Minkowski norm.

Under a Minkowski metric in few dimensions the keys are the coordinates. Under another they are the
distances to some pivot rows: by the triangle inequality, two rows differ in each by no more than
their own distance. A key that is NaN rules nothing out, and where neither case holds all are 0.
"""

import numpy as np
from scipy import sparse

from gpu_dbscanpp._inputs.metrics import Pairwise
from gpu_dbscanpp._inputs.rows import Matrix

_COORDINATE_COLUMNS = 15
"""Up to here the coordinates prune a Minkowski metric better than pivots do."""
_PIVOTS = 8
_BATCH_VALUES = 1 << 20
_ROUNDING = 1e-6
"""The relative error allowed for in a distance to a pivot. A callable may use float32."""


def self_distances(metric: Pairwise, points: Matrix, rows: np.ndarray) -> np.ndarray:
    """What the metric gives for each of `rows` and a copy of it, which need not be 0."""
    batches = (points[batch] for batch in np.array_split(rows, len(rows) // 64 + 1))
    squares = (metric.pairwise(x, x, ~np.eye(x.shape[0], dtype=bool)) for x in batches)
    return np.concatenate([square.diagonal().copy() for square in squares])


class LowerBound:
    """The keys of some points, and the means to compute those of others."""

    def __init__(self, metric: Pairwise, points: Matrix, worthwhile: bool) -> None:
        self._metric = metric
        self._pivots = points[:0]
        self._valid_below = np.inf
        self.norm = "chebyshev"
        """SciPy's name of a distance between keys that is never above the metric's."""
        self.keys = np.zeros((points.shape[0], 1))
        self.prunes = self.uses_coordinates = False
        if not worthwhile or sparse.issparse(points):
            return
        p = metric.power
        if p and metric.options.get("w") is None and points.shape[1] <= _COORDINATE_COLUMNS:
            self.norm = "cityblock" if p <= 1 else "euclidean" if p <= 2 else "chebyshev"
            self.keys, self.prunes, self.uses_coordinates = points, True, True
        elif metric.is_triangular():
            self._choose_pivots(points)

    def keys_of(self, points: Matrix) -> np.ndarray:
        if self.uses_coordinates:
            return points
        unpruned = np.zeros((points.shape[0], 1))
        return self._distances(self._pivots, points).T if self.prunes else unpruned

    def slack(self, keys: np.ndarray) -> np.ndarray:
        """For each row, how far rounding may have moved its keys from those of a neighbour."""
        if self.uses_coordinates:
            return np.zeros(len(keys))
        return _ROUNDING * np.fmax.reduce(abs(keys), axis=1, initial=0)

    def key_radii(self, radii: np.ndarray) -> np.ndarray:
        """The largest distance between the keys of rows within `radii` (>= 0), but for slack."""
        with np.errstate(over="ignore"):
            widened = self._metric.to_triangular(radii) * 1.001
        return np.where(radii < self._valid_below, widened, np.inf)

    def _distances(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        step = max(1, _BATCH_VALUES // theirs.shape[1])
        batches = (theirs[start : start + step] for start in range(0, len(theirs), step))
        with np.errstate(invalid="ignore"):
            out = np.hstack([self._metric.pairwise(ours, batch) for batch in batches])
            return np.where(np.isfinite(out), self._metric.to_triangular(out), np.nan)

    def _choose_pivots(self, points: np.ndarray) -> None:
        """By farthest-point sampling."""
        undefined = self._undefined_rows(points)
        far = 1 + np.random.default_rng(0).random(len(points))  # so that the first is a random row
        keys, nearest = {}, np.where(undefined, -1, 1e300 * far)
        for _ in range(_PIVOTS):
            row = int(nearest.argmax())
            nearest[row] = -1
            key = self._distances(points[row : row + 1], points)[0]
            if len(known := key[~(np.isnan(key) | undefined)]):
                np.minimum(nearest, np.where(np.isnan(key), -1, key), out=nearest)
                # A key that is mostly unknown, or mostly its largest value, rules little out.
                if 2 * len(known) > (~undefined).sum() and np.median(known) < known.max():
                    keys[row] = key
        if not keys or (not self._metric.name and self._breaks_triangle(points, [*keys.values()])):
            return
        self._pivots, self.prunes = points[list(keys)], True
        self.keys = np.column_stack(list(keys.values()))
        if undefined.any():  # they get keys far from all others, which these metrics keep below 2
            self.keys[undefined] = 4.0 * np.arange(1, undefined.sum() + 1)[:, None]
            self._valid_below = 0.99

    def _breaks_triangle(self, points: np.ndarray, keys: list[np.ndarray]) -> bool:
        """Try a callable's triangle inequality on rows at every scale of distance from pivots."""
        ranks = np.geomspace(1, len(points), 12).astype(np.int64) - 1
        rows = points[np.unique([np.argsort(key)[ranks] for key in keys[:3]])]
        d = np.nan_to_num(self._distances(rows, rows), nan=np.inf)
        return bool((d[:, None, :] > (d[:, :, None] + d) * (1 + _ROUNDING)).any())

    def _undefined_rows(self, points: np.ndarray) -> np.ndarray:
        """Marks the rows that are at distance NaN from themselves, if a sample shows several.

        Under a named metric such a row (constant, or all zero) is at least 1 from every other.
        """
        metric, n = self._metric, len(points)
        sample = np.random.default_rng(0).choice(n, min(n, 256), replace=False)
        if not metric.name or np.isnan(self_distances(metric, points, sample)).sum() < 2:
            return np.zeros(n, bool)
        distances = self_distances(metric, points, np.arange(n))
        metric.replace_nan(distances)  # warns, since no search may compare two of them
        return np.isinf(distances)
