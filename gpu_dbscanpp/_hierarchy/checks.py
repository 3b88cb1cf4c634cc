"""Input and options that HDBSCAN treats in its own way. Errors start with scikit-learn's words."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from sklearn.neighbors import BallTree, KDTree

from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.weights import as_weights
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._hierarchy.fitting import Hierarchy
from gpu_dbscanpp._inputs import frames
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import is_device, to_host
from gpu_dbscanpp._inputs.metrics import Haversine, Metric
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp._inputs.rows import Matrix, as_floats

INFINITE, MISSING = -2, -3
"""The labels of rows that hold an infinity, and of those that hold NaN."""
_BATCH_VALUES = 1 << 22


def check_algorithm(algorithm: str, metric: object, X: object) -> None:
    """The algorithm changes nothing here, but a program may rely on these refusals."""
    if (tree := {"kd_tree": KDTree, "ball_tree": BallTree}.get(algorithm)) is None:
        return
    if metric not in tree.valid_metrics:
        raise ValueError(
            f"{metric} is not a valid metric for a {tree.__name__}-based algorithm. Please select "
            "a different metric. Or set algorithm='auto', which takes any."
        )
    if sparse.issparse(X):
        raise ValueError("Sparse data matrices only support algorithm `brute`. Or use 'auto'.")


def over_the_poles(metric: Metric) -> Metric:
    """scikit-learn's HDBSCAN takes a latitude beyond pi/2, so up to pi one is only warned of."""
    if isinstance(metric, Haversine):
        metric.max_latitude = math.pi
    return metric


def check_latitudes(data: Data) -> None:
    """Now, since an error about a sample of the rows would name the wrong one."""
    if isinstance(data.metric, Haversine) and (abs(data.rows[:, 0]) > math.pi / 2 + 1e-6).any():
        data.points()
        warn(
            "X has a latitude beyond pi/2, which is read as going on over the pole. "
            "metric='haversine' takes (latitude, longitude) in radians: convert degrees first."
        )


def _check_matrix(X: object) -> None:
    """Before `Precomputed` checks it."""
    matrix = as_floats(X)
    if isinstance(matrix, np.ndarray) and np.isnan(matrix.max()):
        raise ValueError(
            "np.nan values found in precomputed-dense X. Use np.inf for a distance that is missing."
        )
    start = "The precomputed distance matrix is expected to be symmetric, however"
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{start} it has shape {matrix.shape}. Pass the distances of all pairs.")
    if not is_symmetric(matrix):
        raise ValueError(
            f"{start} its values appear to be asymmetric. Give (i, j) and (j, i) the same entry, "
            "as X.maximum(X.T) does for a sparse graph of neighbours."
        )


def is_symmetric(matrix: Matrix) -> bool:
    """But for rounding."""
    if not isinstance(matrix, np.ndarray):
        other = sparse.csr_array(matrix.T)
        other.sort_indices()
        pattern = (
            np.array_equal(getattr(matrix, a), getattr(other, a)) for a in ("indptr", "indices")
        )
        return all(pattern) and np.allclose(matrix.data, other.data, 1e-5, 1e-9)
    step = _BATCH_VALUES // len(matrix) + 1
    blocks = (slice(start, start + step) for start in range(0, len(matrix), step))
    return all(np.allclose(matrix[rows], matrix[:, rows].T, 1e-5, 1e-9) for rows in blocks)


def finite_data(
    X: object,
    metric: Metric,
    engine: Engine,
    sample_weight: object = None,
    fitted: Matrix | None = None,
) -> tuple[Data, np.ndarray | None]:
    """The finite rows; and unless those are all, each row's label (`MISSING`, `INFINITE`) or 0."""
    threads = engine.threads()
    if metric.precomputed:
        if fitted is None:
            _check_matrix(X)
        return Data.given(X, metric, threads, sample_weight, fitted), None
    try:
        return Data.given(X, metric, threads, sample_weight, fitted), None
    except ValueError:  # looking only now spares other data a pass, and a GPU's a download
        rows = as_floats(X, threads)
        if not (unfit := non_finite_labels(rows)).any():
            raise
    kept = np.flatnonzero(unfit == 0)
    weights = (
        None if sample_weight is None else as_weights(to_host(sample_weight), len(unfit))[kept]
    )
    data = (
        Data.given(rows[kept], metric, threads, weights, fitted)
        if len(kept)
        else Data(rows[:0], Neighbourhood(metric))
    )
    return replace(data, on_device=is_device(X), source=frames.unpack_vectors(X)), unfit


def non_finite_labels(rows: Matrix) -> np.ndarray:
    labels = np.zeros(rows.shape[0], np.int64)
    for label, test in [(INFINITE, np.isinf), (MISSING, np.isnan)]:
        if isinstance(rows, np.ndarray):
            labels[test(rows).any(axis=1)] = label
        else:
            labels[rows.indptr.searchsorted(np.flatnonzero(test(rows.data)), "right") - 1] = label
    return labels


def with_unfit_rows(results: list[np.ndarray], unfit: np.ndarray) -> list[np.ndarray]:
    """Labels, and perhaps probabilities and outlier scores, with the rows that are not finite."""
    blanks = [unfit.copy(), *(np.where(unfit == MISSING, np.nan, value) for value in (0.0, 1.0))]
    for blank, values in zip(blanks, results, strict=False):
        blank[unfit == 0] = values
    return blanks[: len(results)]


def check_size(data: Data, min_samples: int) -> None:
    weights = data.weights
    if weights is not None and len(weights) and weights.min() < 0:
        raise ValueError(
            f"sample_weight is {weights.min():g} at row {weights.argmin()}. HDBSCAN takes a weight "
            "as a number of copies, so use weights of at least 0."
        )
    if data.n == 1 and weights is None:
        raise ValueError("n_samples=1 while HDBSCAN requires more than one sample. Pass more rows.")
    total = data.n if weights is None else math.fsum(weights)
    if min_samples > total and (weights is None or not data.n or weights.any()):
        raise ValueError(
            f"min_samples ({min_samples}) must be at most the number of samples in X ({total:g}), "
            "counting finite rows by their weight. Lower min_samples, whose default is "
            "min_cluster_size."
        )


def check_connected(data: Data, hierarchy: Hierarchy, min_samples: int) -> None:
    """A precomputed matrix may leave rows infinitely far from others."""
    pieces = len(hierarchy.core_distances) - len(hierarchy.lengths)
    if not data.metric.precomputed or pieces == 1:
        return
    if isinstance(data.rows, np.ndarray):
        warn(
            "The minimum spanning tree contains edge weights with value infinity: X has too few "
            "finite distances to connect its rows. The pieces are clustered apart."
        )
    elif np.isinf(hierarchy.core_distances).any():
        raise ValueError(
            f"There exists points with fewer than {min_samples} neighbors in the sparse matrix, "
            "themselves included. Store more distances, or lower min_samples."
        )
    else:
        raise ValueError(
            f"The sparse matrix has {pieces} connected components. HDBSCAN cannot be performed on "
            "a disconnected graph. Store more distances, or fit each component."
        )
