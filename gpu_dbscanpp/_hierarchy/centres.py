"""The centroid and the medoid of each cluster, with rows weighted as scikit-learn weights them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from sklearn.metrics.pairwise import euclidean_distances

from gpu_dbscanpp._inputs.metrics import Metric, Pairwise
from gpu_dbscanpp._inputs.rows import Matrix, dense

_BATCH_PAIRS = 1 << 22
_PLANES = 64


def members(labels: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """The rows of each of `size` clusters, ascending."""
    order = labels.argsort(kind="stable")
    ends = labels[order].searchsorted(np.arange(size + 1))
    return (order[ends[label] : ends[label + 1]] for label in range(size))


def centroid(rows: Matrix, weights: np.ndarray) -> np.ndarray:
    return weights @ rows / weights.sum()


def medoid(rows: Matrix, weights: np.ndarray, metric: Metric) -> np.ndarray:
    """The row with the least weighted sum of distances to the others."""
    points = rows if isinstance(metric, Pairwise) else metric.embed(rows).astype(np.float64)
    candidates = np.arange(len(weights))
    if metric.euclidean and not sparse.issparse(points):
        points = points - centroid(points, weights)  # a product loses digits far from the origin
        if type(metric) is Metric:
            candidates = _possible_medoids(points, weights)

    def sums(some: np.ndarray) -> np.ndarray:
        if isinstance(metric, Pairwise):
            return metric.pairwise(points[some], points) @ weights
        return metric.distance(euclidean_distances(points[some], points, squared=True)) @ weights

    batches = min(len(candidates), len(candidates) * len(weights) // _BATCH_PAIRS + 1)
    totals = np.concatenate([sums(some) for some in np.array_split(candidates, batches)])
    return dense(rows[[candidates[totals.argmin()]]])[0]


def _possible_medoids(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of Euclidean distances is convex, so its tangent plane at a row is a lower bound.

    In few dimensions, a few planes rule out nearly every row.
    """
    candidates, least = np.arange(len(points)), np.inf
    bounds, row = np.zeros(len(points)), int(np.square(points).sum(axis=1).argmin())
    tried: list[int] = []
    while len(tried) < min(_PLANES, len(candidates) // 16):
        steps = points[row] - points
        lengths = np.sqrt(np.einsum("ij,ij->i", steps, steps))
        total, slope = lengths @ weights, weights / np.where(lengths > 0, lengths, 1) @ steps
        least, bounds = min(least, total), np.maximum(bounds, total - steps[candidates] @ slope)
        kept = (bounds <= least * (1 + 1e-9)) & (candidates != row)
        candidates, bounds = candidates[kept], bounds[kept]
        tried.append(row)
        row = int(candidates[bounds.argmin()]) if len(candidates) else row
    return np.union1d(candidates, np.array(tried, np.int64))
