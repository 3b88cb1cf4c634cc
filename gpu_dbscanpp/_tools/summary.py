"""One row for each cluster: its size, its centre, its bounds and a representative."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gpu_dbscanpp._algorithm.axes import some_rows
from gpu_dbscanpp._hierarchy.checks import non_finite_labels
from gpu_dbscanpp._inputs import box, frames, metrics, params
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.frames import unique_names
from gpu_dbscanpp._inputs.metrics.formulas import FORMULAS
from gpu_dbscanpp._inputs.rows import Matrix, as_floats, dense

_BATCH_VALUES = 1 << 20
_MEDOID_SAMPLE = 256
"""The most rows of a cluster that each of its rows is measured against."""


def summarize(
    X: object,
    labels: ArrayLike,
    *,
    metric: str | metrics.MetricFunction = "euclidean",
    boxsize: object = None,
) -> dict[str, np.ndarray]:
    """The size, centre and bounds of each cluster, and the row that is nearest to its centre.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, D)
    labels : array-like of shape (n,)
        The `labels_` of a fit on `X`. Rows with a negative label are left out.
    metric : str or callable, default="euclidean"
        That of the fit. It decides which row is nearest. Under "haversine" the centre is the mean
        on the sphere, in radians like `X`; otherwise it is the mean. Under "hamming" and the
        boolean metrics, which cannot measure to a mean, the representative is the medoid.
    boxsize : float or sequence of float, optional
        That of the fit. Centres and bounds then follow a cluster through the faces of the box.

    Returns
    -------
    columns : dict of arrays
        As `pandas.DataFrame` takes it: `label`, `size`, then `centre_`, `min_` and `max_` with the
        name of each column of `X` (or its number, from 1), and `representative`, a row number from
        0. Where a cluster lies across a face of the box or the date line, its `min_` is the larger.

    Examples
    --------
    >>> from gpu_dbscanpp import summarize
    >>> columns = summarize([[0], [1], [5], [8], [30]], [0, 0, 0, 1, -1])
    >>> columns["size"], columns["centre_1"], columns["representative"]
    (array([3, 1]), array([2., 8.]), array([1, 3]))
    """
    params.check(metric=metric, boxsize=boxsize)
    X = frames.unpack_vectors(to_host(X))
    rows, labels, measure = as_floats(X), np.asarray(to_host(labels)), metrics.resolve(metric)
    if measure.precomputed:
        raise ValueError("A precomputed matrix has no centres. Pass the rows, and their metric.")
    if labels.shape != rows.shape[:1] or labels.dtype.kind not in "iu":
        raise ValueError(
            f"labels must be one integer for each of the {rows.shape[0]} rows of X, but it is "
            f"{labels.dtype} of shape {labels.shape}. Pass the labels_ of a fit on X."
        )
    _check(rows, labels, measure)
    titles = map(str, getattr(X, "columns", range(1, rows.shape[1] + 1)))
    sides = None if boxsize is None else box.sides_of(boxsize, rows.shape[1], measure)
    return describe(rows, Members.of(labels), list(titles), measure, sides)


def _check(rows: Matrix, labels: np.ndarray, metric: metrics.Metric) -> None:
    """Check the rows as a fit does, and let the metric estimate its options from them."""
    # HDBSCAN leaves a row that is not finite out of every cluster, and out of such estimates.
    left_out = (non_finite_labels(rows) != 0) & (labels < 0)
    if left_out.all():
        return
    if left_out.any():
        if metric.estimates and not non_finite_labels(kept := rows[~left_out]).any():
            metric.check(kept)
        # Another row stands in for each, so that an error names the right one.
        rows = rows[np.where(left_out, left_out.argmin(), np.arange(len(labels)))]
    checked = metric.check(rows)
    if isinstance(metric, metrics.Haversine):
        metric.embed(checked)  # which refuses degrees


class Members(NamedTuple):
    """The rows that are in a cluster, by cluster and then ascending."""

    rows: np.ndarray
    labels: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray) -> "Members":
        rows = np.flatnonzero(labels >= 0)
        rows = rows[np.argsort(labels[rows], kind="stable")]
        ordered = labels[rows].astype(np.int64)
        starts = np.flatnonzero(np.diff(ordered, prepend=-1))
        return cls(rows, ordered[starts], starts, np.diff(starts, append=len(rows)))

    def reduce(self, combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        return combine.reduceat(values, self.starts)

    def row_with(self, pick: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Each cluster's lowest row that has the value which `pick` prefers."""
        found = np.flatnonzero(values == self.reduce(pick, values).repeat(self.sizes))
        return self.rows[found[found.searchsorted(self.starts)]]


def describe(
    rows: Matrix,
    members: Members,
    titles: Sequence[str],
    metric: metrics.Metric,
    sides: np.ndarray | None = None,
    turn: float = 2 * math.pi,
    from_zero: bool = False,
) -> dict[str, np.ndarray]:
    """`summarize` of checked input.

    Angles have this full `turn`. Longitudes lie about 0, or `from_zero` as in the sky.
    """
    points = rows[members.rows]
    if sparse.issparse(points) and sides is None and not isinstance(metric, metrics.Haversine):
        points = points.astype(np.float64)
        centres, lows, highs = _sparse_statistics(points, members)
    else:
        points = np.asarray(points.toarray() if sparse.issparse(points) else points, float, "F")
        centres, lows, highs = _dense_statistics(points, members, sides)

    if isinstance(metric, metrics.Haversine):
        vectors = metric.embed(points * (2 * math.pi / turn))
        sums = members.reduce(np.add, vectors)
        centres[:] = metric.rows_towards(sums).T * (turn / (2 * math.pi))
        east = points[:, 1] - turn * np.round(points[:, 1] / turn)
        lows[1], highs[1] = _shortest_span(east, members, turn)
        if from_zero:
            centres[1], lows[1], highs[1] = centres[1] % turn, lows[1] % turn, highs[1] % turn
        distances = _distances(vectors, _unit(sums), members, metrics.Metric())
    else:
        distances = _distances(points, centres.T, members, metric)
    for at, side in enumerate(() if sides is None else sides):
        centres[at] = box.wrapped(centres[at], side) if side else centres[at]

    found = [("label", members.labels), ("size", members.sizes)]
    for word, columns in (("centre", centres), ("min", lows), ("max", highs)):
        found += [(f"{word}_{name}", c) for name, c in zip(titles, columns, strict=True)]
    found.append(("representative", members.row_with(np.minimum, distances)))
    return dict(zip(unique_names(name for name, _ in found), (c for _, c in found), strict=True))


def _dense_statistics(points: np.ndarray, members: Members, sides: np.ndarray | None) -> np.ndarray:
    """The centres, minima and maxima, each as (column, cluster).

    In a box, `points` is changed to have each cluster in one piece.
    """
    sizes = members.sizes
    centres, lows, highs = statistics = np.empty((3, points.shape[1], len(sizes)))
    for at, values in enumerate(points.T):
        side = 0 if sides is None else sides[at]
        if side:
            values[:] = box.wrapped(values, side)
            lows[at], highs[at] = _shortest_span(values, members, side)
            values += side * (values < lows[at].repeat(sizes))
        else:
            lows[at], highs[at] = (members.reduce(f, values) for f in (np.minimum, np.maximum))
        centres[at] = lows[at] + members.reduce(np.add, values - lows[at].repeat(sizes)) / sizes
    return statistics


def _sparse_statistics(points: sparse.csr_array, members: Members) -> np.ndarray:
    """The same from the stored values, which lie in one run for each column and cluster."""
    entries, count = points.tocsc().tocoo(), len(members.sizes)
    clusters = np.arange(count).repeat(members.sizes)[entries.row]
    runs = Members.of(entries.col.astype(np.int64) * count + clusters)
    values, sizes = entries.data[runs.rows], members.sizes[clusters[runs.rows[runs.starts]]]
    zeros = sizes - runs.sizes
    lows, highs = (runs.reduce(pick, values) for pick in (np.minimum, np.maximum))
    np.minimum(lows, 0, out=lows, where=zeros > 0)
    np.maximum(highs, 0, out=highs, where=zeros > 0)
    above_lows = runs.reduce(np.add, values - lows.repeat(runs.sizes)) - zeros * lows
    statistics = np.zeros((3, points.shape[1] * count))
    statistics[:, runs.labels] = lows + above_lows / sizes, lows, highs
    return statistics.reshape(3, points.shape[1], count)


def _distances(
    points: Matrix, centres: np.ndarray, members: Members, metric: metrics.Metric
) -> np.ndarray:
    """What is least at each cluster's representative: as a rule, the distance from its centre."""
    total = np.zeros(points.shape[0])
    if metric.normalises:
        points, centres = _unit(points), _unit(centres)
    if metric.euclidean and not sparse.issparse(points):
        for values, centre in zip(points.T, centres.T, strict=True):
            total += np.square(values - centre.repeat(members.sizes))
        return total
    by_medoid = isinstance(metric, metrics.Pairwise) and _cannot_measure_to_a_mean(metric, points)
    for start, size, centre in zip(members.starts, members.sizes, centres, strict=True):
        some = slice(start, start + size)
        if not isinstance(metric, metrics.Pairwise):
            total[some] = _sparse_squares(points[some], centre)
        elif by_medoid:
            total[some] = _medoid_scores(points[some], metric)
        else:
            batches = (np.ascontiguousarray(dense(rows)) for rows in _batches(points[some]))
            total[some] = np.vstack([metric.pairwise(rows, centre[None]) for rows in batches])[:, 0]
    return np.where(np.isnan(total), np.inf, total)


def _batches(rows: Matrix) -> Iterator[Matrix]:
    """Few enough rows at a time to be made dense, or to be measured against a medoid's sample."""
    step = _BATCH_VALUES // max(rows.shape[1], _MEDOID_SAMPLE) + 1
    return (rows[start : start + step] for start in range(0, rows.shape[0], step))


def _sparse_squares(rows: sparse.csr_array, centre: np.ndarray) -> np.ndarray:
    """The squared distances from `centre`, less a constant."""
    (n, width), centres = rows.shape, centre[rows.indices]
    # A stored value takes the place of a zero's term. A column with no zero has no such term,
    # and there it could be so large as to drown the rest.
    has_zeros = np.bincount(rows.indices, minlength=width)[rows.indices] < n
    return _row_sums(rows, np.square(rows.data - centres) - np.square(centres) * has_zeros)


def _row_sums(rows: sparse.csr_array, terms: np.ndarray) -> np.ndarray:
    """Given a term for each stored value."""
    return sparse.csr_array((terms, rows.indices, rows.indptr), rows.shape).sum(axis=1)


def _unit(vectors: Matrix) -> Matrix:
    lengths = np.sqrt((vectors * vectors).sum(axis=1))
    lengths[lengths == 0] = 1
    if isinstance(vectors, np.ndarray):
        return vectors / lengths[:, None]
    values = vectors.data / lengths.repeat(np.diff(vectors.indptr))
    return sparse.csr_array((values, vectors.indices, vectors.indptr), vectors.shape)


def _cannot_measure_to_a_mean(metric: metrics.Pairwise, points: Matrix) -> bool:
    """Whether it asks only if values are equal, or are 0. A callable on bits may well do so."""
    if metric.name:
        return metric.name == "hamming" or FORMULAS[metric.name].boolean
    values = points.data if sparse.issparse(points) else points
    return bool(np.all((values == 0) | (values == 1)))


def _medoid_scores(rows: Matrix, metric: metrics.Pairwise) -> np.ndarray:
    """What is least at the row with the least sum of distances to the others.

    Hamming's sums are exact, and break the ties of other metrics, whose sums are over a sample.
    """
    if metric.name == "hamming":
        return _differences(sparse.csr_array(rows))
    sample, start, sums = some_rows(rows.shape[0], _MEDOID_SAMPLE), 0, []
    targets = rows[sample]
    for batch in _batches(rows):
        table = np.nan_to_num(metric.pairwise(batch, targets))  # NaN is between rows of zeros
        is_own = start + np.arange(len(table))[:, None] == sample
        table[is_own], start = 0, start + len(table)
        sums.append(table.sum(axis=1))
    means = np.concatenate(sums) / (len(sample) - np.isin(np.arange(start), sample)).clip(1)
    is_least = means <= means.min() * (1 + 1e-12)
    return np.where(is_least, _differences(sparse.csr_array(rows != 0)), np.inf)


def _differences(rows: sparse.csr_array) -> np.ndarray:
    """How many values of the other rows differ from each row's own, less a constant."""
    (n, width), columns, is_set = rows.shape, rows.indices.astype(np.int64), rows.data != 0
    zeros = n - np.bincount(columns[is_set], minlength=width)
    values = np.unique(rows.data, return_inverse=True)[1]
    _, places, counts = np.unique(values * width + columns, return_inverse=True, return_counts=True)
    # A value that is not 0 agrees with its like, and no longer with the zeros of its column.
    return _row_sums(rows, (zeros[columns] - counts[places]) * is_set)


def _shortest_span(values: np.ndarray, members: Members, period: float) -> list[np.ndarray]:
    """On a circle: the ends of each cluster's shortest arc, which leaves out its widest gap."""
    starts, sizes = members.starts, members.sizes
    cluster, ends = np.arange(len(starts)).repeat(sizes), starts + sizes - 1
    values = values[np.lexsort([values, cluster])]
    following = np.arange(len(values)) + 1
    following[ends] = starts
    gaps = values[following] - values
    gaps[ends] += period
    widest = np.lexsort([gaps, cluster])[ends]
    return [values[following[widest]], values[widest]]
