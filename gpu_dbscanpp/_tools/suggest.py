"""A first eps: the knee of the k-distance curve, checked against the hierarchy of a sample."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.axes import some_rows
from gpu_dbscanpp._algorithm.graph import components
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._hierarchy import fitting
from gpu_dbscanpp._hierarchy.modes import lasting_modes
from gpu_dbscanpp._inputs import metrics, params
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp._tools.k_distance import k_distances, knee, kth_distances

_SAMPLE_ROWS, _TABLE_ROWS = 10_000, 2000
"""In the hierarchy: of dense Euclidean points, and of any others."""
_LEAST_ROWS, _LEAST_CLUSTER = 50, 5
_LEAST_NEIGHBOURS, _MOST_NEIGHBOURS = 4, 20
"""The sample's min_samples. Fewer give too noisy a density, and more would blur a sample."""
_NEARLY_ALL = 0.98
"""Of the cores."""
_SEVERAL = 0.01
"""The share of the rows that must be in clusters besides the largest, for those to matter."""
_SERVES = 0.85
"""The share of the modes' rows that an eps must keep apart."""


class Suggestion(NamedTuple):
    curve: np.ndarray
    """The k-distances of a sample, ascending."""
    at: int

    @property
    def eps(self) -> float:
        return float(self.curve[self.at])


def suggest_eps(
    X: object, min_samples: int, *, metric: str | metrics.MetricFunction = "euclidean"
) -> float:
    """An eps to start from: the knee of the sorted distances at which rows become core.

    Those distances are measured from up to 2,000 rows, always the same ones, to all of `X`. If the
    knee would put nearly all rows in one cluster, though a smaller eps gives several that last over
    a range of densities, the result is that one. It is in the unit of `eps` for `metric`, and
    scales with the data. Look at `plot.k_distance` and at a `sweep` around it before relying on it.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, D)
    min_samples : int
        That of the fit to come.
    metric : str or callable, default="euclidean"
        As for `DBSCANPP`.

    Warns
    -----
    UserWarning
        If the clusters differ so much in density that no eps finds them all. `HDBSCAN` does.

    Examples
    --------
    >>> from gpu_dbscanpp import suggest_eps
    >>> suggest_eps([[0], [1], [2], [3], [4], [9]], min_samples=2)
    1.0
    """
    return suggest(X, min_samples, metric).eps


def suggest(X: object, min_samples: int, metric: str | metrics.MetricFunction) -> Suggestion:
    params.check(min_samples=min_samples, metric=metric)
    data = Data.given(X, metrics.resolve(metric))
    curve = k_distances(data, int(min_samples))
    at, sample = knee(curve), _sample(data)
    if sample is not None:
        at = _checked(sample, curve, at, min_samples * sample.n / data.n)
    data.warn_of_rounding(curve[at])
    return Suggestion(curve, at)


def _sample(data: Data) -> Data | None:
    """None if there are too few rows, or if only some of their distances are known."""
    metric, is_sparse = data.metric, sparse.issparse(data.rows)
    if data.n < _LEAST_ROWS or (metric.precomputed and is_sparse):
        return None
    rows = some_rows(data.n, _SAMPLE_ROWS if metric.euclidean and not is_sparse else _TABLE_ROWS)
    if metric.precomputed:
        return Data(data.rows[np.ix_(rows, rows)], data.neighbourhood)
    sample = data.select(rows)
    if not isinstance(metric, metrics.Pairwise):
        return sample
    table = metric.pairwise(points := sample.points(), points)  # once, since it may be slow
    metric.replace_nan(table)
    return Data(table, Neighbourhood(metrics.Precomputed()))


def _checked(sample: Data, curve: np.ndarray, at: int, neighbours: float) -> int:
    """The place on the curve to suggest, given its knee. `neighbours` is the sample's min_samples.

    A sample is less dense than the data. An eps for one stands for an eps for the other if both
    make the same share of the rows core.
    """
    k = min(max(round(neighbours), _LEAST_NEIGHBOURS), _MOST_NEIGHBOURS)
    hierarchy, _ = fitting.build(sample, k, max(k, _LEAST_CLUSTER), 1.0, Engine(), Progress())
    cores = np.sort(hierarchy.core_distances[np.isfinite(hierarchy.core_distances)])
    if 2 * len(cores) < sample.n:  # mostly copies, which the hierarchy counts once
        return at
    shares = curve.searchsorted(curve, "right") / len(curve)
    levels = cores[np.ceil(shares * len(cores)).astype(int) - 1]
    modes = lasting_modes(hierarchy.tree, k, _dimension(sample, k))
    apart, largest = modes.rows_apart(levels)
    others = np.where(curve > 0, apart - largest, 0)
    # Somewhat short of the best, where two clusters are about to merge.
    smaller = int(np.argmax(others >= 0.9 * others[: at + 1].max()))
    if others[smaller] < _SEVERAL * sample.n:
        return at

    if apart.max() < _SERVES * len(modes.numbers):
        warn(
            "The clusters differ so much in density that no single eps finds them all. The "
            "suggestion is a compromise: use HDBSCAN, which needs no eps."
        )
    joined = hierarchy.lengths <= levels[at]
    keys = components(
        len(hierarchy.core_distances), hierarchy.first[joined], hierarchy.second[joined]
    )
    share = np.bincount(keys).max() / np.count_nonzero(cores <= levels[at])
    merges_all = share >= _NEARLY_ALL and others[smaller] > 4 * others[at]
    # Or it merges some of the clusters, and these hold most of the rows.
    merges_some = apart[smaller] > max(0.6 * sample.n, 1.25 * apart[at])
    return smaller if merges_all or merges_some else at


def _dimension(sample: Data, k: int) -> float:
    """The intrinsic dimension: the power of the radius by which the count of neighbours grows."""
    probes = some_rows(sample.n, 200)
    near, far = (kth_distances(sample, probes, count) for count in (k, 2 * k - 1))
    usable = (near > 0) & (far < math.inf)
    growth = np.log(far[usable] / near[usable]).mean() if usable.any() else 0
    return math.log(2) / growth if growth > 0 else 1.0
