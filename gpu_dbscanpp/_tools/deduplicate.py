"""`deduplicate`, and the checks of its arguments."""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.pipeline import Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._fit.specification import Fit
from gpu_dbscanpp._inputs import conflicts, metrics, params
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._tools.independent_set import find_matches

_RADIUS = params.Rule(
    lambda v: params.NOT_NEGATIVE.accepts(v) and v < math.inf, "a finite number of at least 0"
)


class Deduplication(NamedTuple):
    """The result of `deduplicate`."""

    keep: Array
    match: Array
    distance: Array
    recall: float


def deduplicate(
    X: object,
    radius: float,
    *,
    metric: str | metrics.MetricFunction = "euclidean",
    against: object = None,
    priority: object = None,
    recall: float = 1.0,
    backend: str = "auto",
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Deduplication:
    """Drop near-duplicates, so that every dropped row has a kept one within `radius`.

    Rows are taken by falling `priority`, and then in their order. A row is dropped if a row of
    `against`, or an earlier row that was kept, is within `radius`. Memory is O(n).

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, D)
        An array on a GPU gives CuPy results.
    radius : float
        A row at exactly this distance is a duplicate. With 0, only copies are.
    metric : str or callable, default="euclidean"
        Any of `DBSCAN` but "precomputed".
    against : array-like or sparse matrix of shape (k, D), optional
        Rows that count as kept already, such as a test set or an earlier corpus.
    priority : sequence of shape (n,), optional
        Numbers or datetimes. Of two duplicates, the higher is kept.
    recall : float, default=1.0
        As for `DBSCAN`. Below 1 a few duplicates may stay, but no other row is ever dropped.
    backend, n_jobs, verbose
        As for `DBSCANPP`. They never change the result.

    Returns
    -------
    keep : bool array of shape (n,)
    match : int array of shape (n,)
        The nearest of the rows that made each one drop, ties to the lowest; for a kept row, itself.
        Rows of `against` are numbered from n.
    distance : float array of shape (n,)
        How far that row is.
    recall : float
        The measured share of neighbours that were found; 1 only if every search was exact.

    Examples
    --------
    >>> from gpu_dbscanpp import deduplicate
    >>> found = deduplicate([[0], [1], [2], [9]], radius=1, against=[[9.5]])
    >>> found.keep
    array([ True, False,  True, False])
    >>> found.match, found.distance
    (array([0, 0, 2, 4]), array([0. , 1. , 0. , 0.5]))
    """
    params.require("radius", radius, _RADIUS)
    settings = params.checked(
        metric=metric, recall=recall, backend=backend, n_jobs=n_jobs, verbose=verbose
    )
    engine, resolved, radius = Engine.of(settings), metrics.resolve(metric), float(radius)
    conflicts.refuse(deduplicate=True, **settings, euclidean=resolved.may_be_euclidean)
    data, others = Data.given(X, resolved, engine.threads()), None
    if against is not None:
        others = _checked_against(against, data, resolved, engine)
        data = replace(data, neighbourhood=others.neighbourhood)  # its metric suits both
    is_sparse = any(sparse.issparse(side.rows) for side in (data, others) if side)
    conflicts.refuse(**settings, euclidean=data.metric.euclidean, sparse=is_sparse)
    order = np.arange(data.n) if priority is None else _by_falling(priority, data.n)
    data.warn_of_rounding(radius)

    plan = Plan(data.neighbourhood, radius, 2, recall=settings["recall"], allows_splits=True)
    fit = Fit(data, plan, Density(2), engine, Progress(verbose))
    found = find_matches(fit, order, others)
    keep = found.rows < 0
    match = np.where(keep, np.arange(data.n), found.rows)
    # Turning a chord back into the metric's unit can round it to just above the radius.
    distance = np.where(keep, 0.0, data.metric.distance(found.measured).clip(None, radius))
    keep, match, distance = data.deliver(keep, match, distance)
    return Deduplication(keep, match, distance, found.recall)


def _checked_against(against: object, data: Data, metric: metrics.Metric, engine: Engine) -> Data:
    try:
        others = Data.given(against, metric, engine.threads(), fitted=data.rows)
        if metric.embeds and not metric.normalises:
            others.points(engine.threads())  # which refuses degrees
    except ValueError as error:
        message = re.sub(r"\bX\b", "against", str(error))
        raise ValueError(message if "against" in message else f"In against: {message}") from error
    if others.rows.shape[1] != data.rows.shape[1]:
        raise ValueError(
            f"against has {others.rows.shape[1]} column(s), but X has {data.rows.shape[1]}. Give "
            "both the same columns."
        )
    ours, theirs = (list(getattr(side.source, "columns", [])) for side in (data, others))
    if ours and theirs and ours != theirs:
        raise ValueError(
            "against has other column names than X, or another order. Give it the same, or pass "
            "arrays."
        )
    return replace(others, query=False)


def _by_falling(priority: Any, n: int) -> np.ndarray:
    """The rows in that order. Integers and datetimes are compared as they are, not as floats."""
    values = np.asarray(to_host(priority))
    if values.shape != (n,):
        raise ValueError(
            f"priority has shape {values.shape}, but X has {n:,} rows. Give one value for each."
        )
    if values.dtype.kind not in "biufmM":
        raise ValueError(
            f"priority holds {values.dtype} values. Give numbers, or datetimes without a zone, "
            "and none that is missing."
        )
    if (missing := (values != values) | np.ma.getmask(priority)).any():
        raise ValueError(
            f"priority is NaN or missing in row {missing.argmax()}. Fill it in: a low value takes "
            "the row last."
        )
    return n - 1 - values[::-1].argsort(kind="stable")[::-1]
