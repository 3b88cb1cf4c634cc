"""One row for each cluster: its size, its centre, its bounds and a representative."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpu_dbscanpp._files.names import unique
from gpu_dbscanpp._inputs import box, frames, metrics, params
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.rows import as_floats, dense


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
        on the sphere, in radians like `X`; otherwise it is the mean.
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
    rows = dense(rows)
    # HDBSCAN leaves rows with NaN in no cluster.
    points = rows if np.isfinite(rows).all() else np.where(labels[:, None] < 0, 0, rows)
    measure.check(points)
    if isinstance(measure, metrics.Haversine):
        measure.embed(points)  # which refuses degrees
    titles = map(str, getattr(X, "columns", range(1, rows.shape[1] + 1)))
    sides = None if boxsize is None else box.sides_of(boxsize, rows.shape[1], measure)
    return describe(rows, Members.of(labels), list(titles), measure, sides)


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
    rows: np.ndarray,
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
    points, sizes = rows[members.rows].astype(np.float64, order="F"), members.sizes
    centres, lows, highs = np.empty((3, rows.shape[1], len(sizes)))
    for at, values in enumerate(points.T):
        side = 0 if sides is None else sides[at]
        if side:  # `points` gets each cluster in one piece
            values[:] = box.wrapped(values, side)
            lows[at], highs[at] = _shortest_span(values, members, side)
            values += side * (values < lows[at].repeat(sizes))
        else:
            lows[at], highs[at] = (members.reduce(f, values) for f in (np.minimum, np.maximum))
        centres[at] = lows[at] + members.reduce(np.add, values - lows[at].repeat(sizes)) / sizes

    if isinstance(metric, metrics.Haversine):
        vectors = metric.embed(points * (2 * math.pi / turn))
        x, y, z = (sums := members.reduce(np.add, vectors)).T
        centres[:] = np.arctan2([z, y], [np.hypot(x, y), x]) * (turn / (2 * math.pi))
        east = points[:, 1] - turn * np.round(points[:, 1] / turn)
        lows[1], highs[1] = _shortest_span(east, members, turn)
        if from_zero:
            centres[1], lows[1], highs[1] = centres[1] % turn, lows[1] % turn, highs[1] % turn
        distances = _distances(vectors, _unit(sums), members, metrics.Metric())
    else:
        distances = _distances(points, centres.T, members, metric)
    for at, side in enumerate(() if sides is None else sides):
        centres[at] = box.wrapped(centres[at], side) if side else centres[at]

    found = [("label", members.labels), ("size", sizes)]
    for word, columns in (("centre", centres), ("min", lows), ("max", highs)):
        found += [(f"{word}_{name}", c) for name, c in zip(titles, columns, strict=True)]
    found.append(("representative", members.row_with(np.minimum, distances)))
    return dict(zip(unique(name for name, _ in found), (c for _, c in found), strict=True))


def _distances(
    points: np.ndarray, centres: np.ndarray, members: Members, metric: metrics.Metric
) -> np.ndarray:
    """What orders each cluster's points by their distance from its centre."""
    total = np.zeros(len(points))
    if isinstance(metric, metrics.Pairwise):
        for start, size, centre in zip(members.starts, members.sizes, centres, strict=True):
            some = slice(start, start + size)
            total[some] = metric.pairwise(np.ascontiguousarray(points[some]), centre[None])[:, 0]
        return np.where(np.isnan(total), np.inf, total)
    if metric.normalises:
        points, centres = _unit(points), _unit(centres)
    for values, centre in zip(points.T, centres.T, strict=True):
        total += np.square(values - centre.repeat(members.sizes))
    return total


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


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
