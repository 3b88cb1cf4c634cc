"""Pure tasks for rows that their own partition cannot decide, and so looks up in its neighbours.

Queries are `Rows` whose values are the result so far: each row's neighbour weight, or best core.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._partitions import searches
from gpu_dbscanpp._partitions.local import resolve_ids
from gpu_dbscanpp._partitions.rows import Rows, concatenate
from gpu_dbscanpp._partitions.searches import Params, aligned

Reply: TypeAlias = tuple[np.ndarray, np.ndarray]
"""The row indices of some queries, and what one partition has found for them."""
_BEST_CORE = np.dtype([("dist_sq", np.float64), ("tie_break", np.int64), ("id", np.int64)])
"""The lowest (dist_sq, tie_break) wins: (d², core row), or (0, id) under `Params.lowest`."""


def reply(
    search: Callable[..., np.ndarray], targets: Rows, queries: dict[int, Rows], *args: object
) -> dict[int, Reply]:
    """Look up the queries of several partitions among `targets`, with one `search`."""
    found = search(targets, np.concatenate([rows.points for rows in queries.values()]), *args)
    ends = np.cumsum([rows.size for rows in queries.values()])
    shares = zip(queries.items(), np.split(found, ends[:-1]), strict=True)
    return {p: (rows.indices, share) for (p, rows), share in shares}


def count_neighbours(targets: Rows, points: np.ndarray, params: Params) -> np.ndarray:
    """The weight of the `targets` within eps of each point, capped where that is safe."""
    if len(points) == 0:
        return np.empty(0, np.int64)
    args = params.radius_sq, params.density._replace(weights=targets.values)
    return params.run(targets.points, lambda index: to_host(index.count(points, *args)))


def start_counts(partition: Rows, params: Params) -> Rows:
    """The queries for the rows that the partition's own rows do not prove to be cores."""
    totals = count_neighbours(partition, aligned(partition.points), params)
    return add_counts(partition._replace(values=totals), [], params)


def add_counts(queries: Rows, replies: list[Reply], params: Params) -> Rows:
    """Add up the weights, and drop the rows that are now known to be cores."""
    totals = queries.values.copy()
    for indices, found in replies:
        totals[np.searchsorted(queries.indices, indices)] += found
    return queries._replace(values=totals).take(np.flatnonzero(totals < params.density.enough))


def best_cores(targets: Rows, points: np.ndarray, params: Params, merged: np.ndarray) -> np.ndarray:
    """For each point, its best core among `targets`, with that core's final cluster id or -1."""
    best, rows = np.zeros(len(points), _BEST_CORE), np.flatnonzero(targets.values >= 0)
    best["dist_sq"], best["id"] = np.inf, -1
    if len(rows) == 0 or len(points) == 0:
        return best
    rows = rows[np.argsort(targets.indices[rows], kind="stable")]  # ties go to the lowest row
    tie_breaks, cores, ids = targets.take(rows)
    ids = resolve_ids(ids, merged)
    if params.lowest:
        ids, ranks = np.unique(ids, return_inverse=True)
        found = searches.lowest_clusters(params.run, cores, ranks, points, params.radius_sq)
        dist_sq, tie_breaks = np.zeros(len(points)), ids
    else:
        found, dist_sq = searches.nearest(params.run, cores, points, params.radius_sq)
    hit = found >= 0
    best[hit] = np.rec.fromarrays([dist_sq[hit], tie_breaks[found[hit]], ids[found[hit]]])
    return best


def start_best_cores(rows: Rows, cores: list[Rows], params: Params, merged: np.ndarray) -> Rows:
    """The queries for a partition's undecided `rows`, with their best among these `cores`."""
    return rows._replace(values=best_cores(concatenate(cores), rows.points, params, merged))


def keep_best_cores(queries: Rows, replies: list[Reply], params: Params) -> Rows:
    best = queries.values.copy()
    for indices, new in replies:
        old = best[rows := np.searchsorted(queries.indices, indices)]
        tied = new["dist_sq"] == old["dist_sq"]
        wins = np.where(tied, new["tie_break"] < old["tie_break"], new["dist_sq"] < old["dist_sq"])
        best[rows[wins]] = new[wins]
    return queries._replace(values=best)
