"""K-center on its own, and the paper's formulas for m and eps."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.distance import paired_distances
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array, Index, Picks
from gpu_dbscanpp._algorithm.shares import as_written, row_count, share_of
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs import metrics
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host, where_it_fits
from gpu_dbscanpp._inputs.params import COUNT, POSITIVE, SIZE, check, require, row_rule
from gpu_dbscanpp._inputs.rows import dense_distances
from gpu_dbscanpp._queries import nearest_cores

_TABLE_ROWS = 128


def k_center(
    X: object,
    m: float | None = None,
    *,
    radius: float | None = None,
    start: int | Sequence[int] | Array = 0,
    metric: str | metrics.MetricFunction = "euclidean",
    return_distances: bool = False,
    backend: str = "auto",
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Array:
    """Greedy K-center (farthest-point) sampling.

    It always takes the row that is farthest from those taken; ties go to the lowest row. It stops
    at `m` or at `radius`, whichever comes first. With `radius` it removes near-duplicates safely:
    every row is then within that distance of a pick.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, D)
        An array on a GPU gives CuPy results.
    m : int or float, optional
        The most picks: a count, or a share of the rows in (0, 1].
    radius : float, optional
        Stop once every row is within this distance of a pick.
    start : int or sequence of int, default=0
        The first row to take; or several, such as an earlier result to extend. They count in `m`.
    metric : str or callable, default="euclidean"
        As for `DBSCANPP`. `radius` and the distances are in its unit.
    return_distances : bool, default=False
    backend, n_jobs, verbose
        As for `DBSCANPP`.

    Returns
    -------
    rows : array of int
        The picks, in order.
    distances : array of float
        Only with `return_distances`: how far each pick was from the nearest one before it, which
        is infinite for the first. Every row is within ``distances[k]`` of the first k picks.

    Examples
    --------
    >>> from gpu_dbscanpp import k_center
    >>> k_center([[0], [1], [4], [10]], radius=2, return_distances=True)
    (array([0, 3, 2]), array([inf, 10.,  4.]))
    """
    if m is None and radius is None:
        raise ValueError("k_center needs to know when to stop. Pass m, radius or both.")
    if m is not None:
        require("m", m, SIZE)
    check(radius=radius, return_distances=return_distances, metric=metric)
    check(backend=backend, n_jobs=n_jobs, verbose=verbose)
    engine, progress = Engine(backend, n_jobs=n_jobs), Progress(verbose)
    data = Data.given(X, metrics.resolve(metric), engine.threads())
    first, most = _start_rows(start, data.n), data.n if m is None else row_count(m, data.n)
    if most < len(first):
        raise ValueError(
            f"m={m} allows {most} picks, but start has {len(first)} rows, which count among them. "
            "Raise m."
        )

    def work(index: Index) -> Picks:
        radius_sq = -1.0 if radius is None else data.metric.threshold(radius)
        with progress.stage("sample"):
            return index.k_center(most, radius_sq, sorted(first.tolist()))

    rows, min_dist_sq = engine.run(data, work, progress)
    if len(first) > 1:
        rows, min_dist_sq = (np.array(to_host(array)) for array in (rows, min_dist_sq))
        rows[: len(first)] = first
        if return_distances:
            min_dist_sq[: len(first)] = _to_earlier(engine, data, first)
    if not return_distances:
        return data.deliver(rows)[0]
    return tuple(data.deliver(rows, where_it_fits(data.metric.distance, min_dist_sq)))


def _start_rows(start: Any, n: int) -> np.ndarray:
    values = to_host(start)
    if np.ndim(values) == 0:
        require("start", values.item() if isinstance(values, np.ndarray) else values, row_rule(n))
    rows = np.atleast_1d(values)
    if (
        rows.ndim != 1
        or rows.dtype.kind not in "iu"
        or not 0 <= rows.min(initial=0) <= rows.max(initial=0) < n
        or not len(rows)
    ):
        raise ValueError(f"start is not valid: give one or more row numbers, from 0 to {n - 1}.")
    if len(np.unique(rows)) < len(rows):
        raise ValueError("start names a row twice. Give each once.")
    return rows.astype(np.int64)


def _to_earlier(engine: Engine, data: Data, rows: np.ndarray) -> np.ndarray:
    """What an index measures from each of `rows` to the nearest before it."""
    if len(rows) <= _TABLE_ROWS:
        table = _table(data, rows)
        return np.where(np.tri(len(rows), k=-1, dtype=bool), table, np.inf).min(axis=1)
    earlier, later = np.array_split(rows, 2)
    queries, targets = replace(data.select(later), query=True), data.select(earlier).rows
    across = to_host(nearest_cores(engine, earlier, targets, queries, math.inf)[1])
    within = [_to_earlier(engine, data, half) for half in (earlier, later)]
    return np.concatenate([within[0], np.minimum(within[1], across)])


def _table(data: Data, rows: np.ndarray) -> np.ndarray:
    """What an index measures from each of a few rows to each."""
    points = data.select(rows).points()
    if data.metric.precomputed:
        entries = points[:, rows].T  # K-center reads the row of the earlier pick
        return dense_distances(entries) if sparse.issparse(entries) else entries
    if isinstance(data.metric, metrics.Pairwise):
        data.metric.replace_nan(table := data.metric.pairwise(points, points))
        return table
    if not isinstance(points, np.ndarray):
        points = points[:, np.unique(points.indices)].toarray()
    i, j = np.indices((len(rows), len(rows))).reshape(2, -1)
    return paired_distances(points, i, points, j).reshape(len(rows), -1)


def sample_size(n: int, d: int, p: float = 0.3, beta: float = 2.0) -> int:
    """The paper's minimax sample size for n rows in d dimensions: p·n^(d / (2·beta + d)).

    A sample this small needs a much larger eps than DBSCAN does.

    Parameters
    ----------
    n, d : int
        The numbers of rows and columns.
    p : float, default=0.3
        The constant factor.
    beta : float, default=2.0
        The paper's exponent for how fast the density falls at the edge of a cluster.

    Examples
    --------
    >>> from gpu_dbscanpp import sample_size
    >>> sample_size(1_000_000, 4)
    300
    """
    require("n", n, COUNT)
    require("d", d, COUNT)
    require("p", p, POSITIVE)
    require("beta", beta, POSITIVE)
    size = int(n) ** (int(d) / (2 * as_written(beta) + int(d)))
    if math.isinf(float(p) * size):
        raise ValueError(f"p={p!r} gives a size beyond the range of float64. Lower p.")
    return share_of(p, size)


def level_set_eps(level: float, n: int, d: int, min_samples: int) -> float:
    """The eps whose cores estimate where the probability density is at least `level`.

    That is (min_samples / (n·v·level))^(1/d), with v the volume of the unit ball in d dimensions.

    Parameters
    ----------
    level : float
        The density, as a probability for each unit of volume.
    n, d : int
        The numbers of rows and columns.
    min_samples : int
        That of the fit.

    Examples
    --------
    >>> from gpu_dbscanpp import level_set_eps
    >>> round(level_set_eps(0.5, n=1000, d=2, min_samples=10), 3)
    0.08
    """
    require("level", level, POSITIVE)
    require("n", n, COUNT)
    require("d", d, COUNT)
    require("min_samples", min_samples, COUNT)
    log_volume = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)  # v itself underflows
    log_eps = (math.log(min_samples / n) - log_volume - math.log(level)) / d
    if log_eps > math.log(sys.float_info.max):
        raise ValueError(f"level={level!r} gives an eps beyond the range of float64. Raise level.")
    return math.exp(log_eps)
