"""The centroid and the medoid of each cluster, with rows weighted as scikit-learn weights them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from gpu_dbscanpp._algorithm.duplicates import first_copies
from gpu_dbscanpp._inputs.metrics import Haversine, Metric, Pairwise
from gpu_dbscanpp._inputs.rows import Matrix, dense

_BATCH_PAIRS = 1 << 22
_TINY_ROWS = 24
"""Clusters up to this size are measured many at once, to hide the cost of NumPy's calls."""
_FEW_ROWS = 128
"""Measuring so many against all others is quicker than ruling any out."""
_LAST_ROWS = 4
"""The same once ruling out has begun, and each step halves the candidates for about two sums."""
_FEW_COLUMNS = 8
"""Up to here, differences are quicker than a matrix product."""
_ROUND, _LEAST_RULED_OUT = 32, 128
"""Rows are tried in rounds, for as long as a round rules out so many others."""

_Bounds: TypeAlias = Callable[[int, np.ndarray], tuple[float, np.ndarray]]
"""(a row, some others) -> the row's weighted sum of distances, and lower bounds on theirs."""


def members(labels: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """The rows of each of `size` clusters, ascending."""
    order = labels.argsort(kind="stable")
    ends = labels[order].searchsorted(np.arange(size + 1))
    return (order[ends[label] : ends[label + 1]] for label in range(size))


def centroids(
    rows: Matrix, weights: np.ndarray, labels: np.ndarray, size: int, metric: Metric
) -> np.ndarray:
    """The mean of each of `size` clusters; under haversine, that on the sphere."""
    inside = np.flatnonzero(labels >= 0)
    by_cluster = sparse.csr_array((weights[inside], (labels[inside], inside)), (size, len(labels)))
    if isinstance(metric, Haversine):
        return metric.rows_towards(by_cluster @ metric.embed(rows))
    return dense(by_cluster @ rows) / by_cluster.sum(axis=1)[:, None]


def medoids(
    rows: Matrix, weights: np.ndarray, labels: np.ndarray, size: int, metric: Metric
) -> np.ndarray:
    """Each cluster's row with the least weighted sum of distances to its others."""
    clusters, found = list(members(labels, size)), np.empty((size, rows.shape[1]))
    sizes = np.array([len(cluster) for cluster in clusters], np.int64)
    together = (sizes <= _TINY_ROWS) & metric.euclidean & (not sparse.issparse(rows))
    for label in np.flatnonzero(~together):
        found[label] = _medoid(rows[clusters[label]], weights[clusters[label]], metric)
    for count in np.unique(sizes[together]):
        alike = np.flatnonzero(sizes == count)
        batches = len(alike) * count * count * rows.shape[1] // _BATCH_PAIRS + 1
        for some in np.array_split(alike, min(batches, len(alike))):
            table = np.array([clusters[label] for label in some])
            found[some] = rows[_tiny_medoids(rows, weights, table, metric)]
    return found


def _tiny_medoids(
    rows: np.ndarray, weights: np.ndarray, table: np.ndarray, metric: Metric
) -> np.ndarray:
    """Given the rows of some clusters of one size, as (cluster, row)."""
    points = metric.embed(rows[table.ravel()]).astype(np.float64).reshape(*table.shape, -1)
    steps = points[:, :, None] - points[:, None]
    distances = metric.distance(np.einsum("cijk,cijk->cij", steps, steps))
    sums = np.einsum("cij,cj->ci", distances, weights[table])
    return table[np.arange(len(table)), sums.argmin(axis=1)]


def _medoid(rows: Matrix, weights: np.ndarray, metric: Metric) -> np.ndarray:
    own_weights = weights
    if len(weights) > _FEW_ROWS:
        rows, weights, own_weights = _without_copies(rows, weights)
    if isinstance(metric, Pairwise):
        row = _medoid_by_formula(rows, weights, own_weights, metric)
    else:
        row = _medoid_of_points(metric.embed(rows).astype(np.float64), weights, metric)
    return dense(rows[[row]])[0]


def _without_copies(rows: Matrix, weights: np.ndarray) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """One of each set of equal rows, the set's total weight, and the largest weight in it."""
    firsts, largest = first_copies(rows), np.zeros(len(weights))
    np.maximum.at(largest, firsts, weights)
    kept = np.flatnonzero(firsts == np.arange(len(firsts)))
    return rows[kept], np.bincount(firsts, weights)[kept], largest[kept]


def _medoid_of_points(points: Matrix, weights: np.ndarray, metric: Metric) -> int:
    mean, is_dense = weights @ points / weights.sum(), not sparse.issparse(points)
    if is_dense:
        points, mean = points - mean, 0 * mean  # a product loses digits far from the origin
    norms = (points * points).sum(axis=1)
    nearest = int((norms - 2 * (points @ mean)).argmin())
    if metric.distance_power == 1:  # a sum of squared distances grows with that to the mean
        return nearest

    def sums(some: np.ndarray) -> np.ndarray:
        if is_dense and points.shape[1] <= _FEW_COLUMNS:
            squares = cdist(points[some], points, "sqeuclidean")
        else:
            squares = dense(-2 * points[some] @ points.T)
            squares += norms
            squares += norms[some, None]
            squares.clip(0, out=squares)
        return metric.distance(squares) @ weights

    bounds = partial(_tangent_plane, points, weights, metric) if is_dense else None
    return _least_sum(len(weights), sums, bounds, nearest)


def _tangent_plane(
    points: np.ndarray, weights: np.ndarray, metric: Metric, row: int, others: np.ndarray
) -> tuple[float, np.ndarray]:
    """`_Bounds` from convexity. In few dimensions, a few planes rule out nearly every row.

    A Euclidean length is convex in its ends, and an arc is a convex, rising function of its chord.
    """
    steps = points[row] - points
    squares = np.einsum("ij,ij->i", steps, steps)
    slopes = weights / np.sqrt(np.where(squares > 0, squares, 1))
    if isinstance(metric, Haversine):
        slopes /= np.sqrt((1 - squares / 4).clip(1e-16))
    total = float(metric.distance(squares) @ weights)
    return total, total - steps[others] @ (slopes @ steps)


def _medoid_by_formula(
    rows: Matrix, weights: np.ndarray, own_weights: np.ndarray, metric: Pairwise
) -> int:
    """A row is at distance 0 from itself, but its copies are where the formula puts them."""
    shares_of_copies = 1 - np.divide(
        own_weights, weights, out=np.ones(len(weights)), where=weights > 0
    )

    def distances(some: np.ndarray) -> np.ndarray:
        table, own = metric.pairwise(rows[some], rows), (np.arange(len(some)), some)
        table[own] = np.nan_to_num(table[own]) * shares_of_copies[some]
        return table

    def sums(some: np.ndarray) -> np.ndarray:
        return distances(some) @ weights

    def triangle(row: int, others: np.ndarray) -> tuple[float, np.ndarray]:
        """`_Bounds` from d(other, x) >= |d(row, other) - d(row, x)|, summed over every x."""
        (lengths,) = distances(np.array([row]))
        order = lengths.argsort()
        weight_up_to, sum_up_to = weights[order].cumsum(), (weights * lengths)[order].cumsum()
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        net_weights = 2 * weight_up_to[ranks[others]] - weight_up_to[-1]
        net_sums = 2 * sum_up_to[ranks[others]] - sum_up_to[-1]
        return sum_up_to[-1], lengths[others] * net_weights - net_sums

    return _least_sum(len(weights), sums, triangle if metric.is_triangular_as_it_is() else None)


def _least_sum(
    n: int, sums: Callable[[np.ndarray], np.ndarray], bounds: _Bounds | None, start: int = 0
) -> int:
    """The one of n rows whose `sums` is least. NaN is infinitely far, as in the fit."""
    candidates = np.arange(n) if bounds is None else _not_ruled_out(n, bounds, start)
    batches = min(len(candidates), len(candidates) * n // _BATCH_PAIRS + 1)
    totals = np.concatenate([sums(some) for some in np.array_split(candidates, batches)])
    return int(candidates[np.where(np.isnan(totals), np.inf, totals).argmin()])


def _not_ruled_out(n: int, bounds: _Bounds, row: int) -> np.ndarray:
    """Ascending rows, among them the medoid. The next to be tried has the lowest bound so far."""
    candidates, lows, before_round = np.arange(n), np.zeros(n), n
    totals: dict[int, float] = {}
    least = np.inf
    while len(candidates) > (_LAST_ROWS if totals else _FEW_ROWS):
        totals[row], more = bounds(row, candidates)
        least, lows = min(least, totals[row]), np.fmax(lows, more)
        kept = (lows <= least * (1 + 1e-9)) & (candidates != row)
        candidates, lows = candidates[kept], lows[kept]
        if len(totals) % _ROUND == 0:
            if before_round - len(candidates) < _LEAST_RULED_OUT:
                break
            before_round = len(candidates)
        row = int(candidates[lows.argmin()]) if len(candidates) else row
    best = [row for row, total in totals.items() if not total > least * (1 + 1e-9)]
    return np.union1d(candidates, np.array(best, np.int64))
