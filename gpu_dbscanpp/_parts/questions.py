"""Rows that their own part cannot decide, and what other rows have to tell them.

A *question* is a `Piece` whose values are the answer so far: the weight near each row, or its best
core. Like those of `steps`, each function is a pure task.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from gpu_dbscanpp._parts import searches
from gpu_dbscanpp._parts.pieces import Piece, joined
from gpu_dbscanpp._parts.searches import NO_CAP, Rules
from gpu_dbscanpp._parts.steps import follow

Answer: TypeAlias = tuple[np.ndarray, np.ndarray]
"""The numbers of some rows of a question, and what one part has found for them."""
_CLAIM = np.dtype([("reach", np.float64), ("rank", np.int64), ("leader", np.int64)])
"""A row's best core is the least by `reach`, and then by `rank`."""


def answer(
    search: Callable[..., Any], rim: Piece, asked: dict[int, Piece], *more: Any
) -> dict[int, Answer]:
    """`search` the rim of one part for the questions of several others, on one index."""
    pieces = list(asked.values())
    found = search(rim, np.concatenate([piece.points for piece in pieces]), *more)
    ends = np.cumsum([len(piece.numbers) for piece in pieces])
    shares = zip(asked.items(), np.split(found, ends[:-1]), strict=True)
    return {part: (piece.numbers, share) for (part, piece), share in shares}


def weigh(targets: Piece, points: np.ndarray, rules: Rules) -> np.ndarray:
    """The weight of `targets` near each point, as far as it matters."""
    if len(points) == 0:
        return np.empty(0, np.int64)
    rule = rules.radius_sq, NO_CAP if rules.signed else rules.min_weight, targets.values
    return rules.run(targets.points, lambda index: index.to_host(index.count(points, *rule)))


def own_weights(part: Piece, rules: Rules) -> Piece:
    """The question of a part's rows that may fall short."""
    return add_weights(
        part._replace(values=weigh(part, np.require(part.points, requirements=["C", "A"]), rules)),
        [],
        rules,
    )


def add_weights(short: Piece, answers: list[Answer], rules: Rules) -> Piece:
    totals = short.values.copy()
    for numbers, found in answers:
        totals[np.searchsorted(short.numbers, numbers)] += found
    # A negative weight can take back any surplus.
    return short._replace(values=totals).take(
        np.flatnonzero((totals < rules.min_weight) | rules.signed)
    )


def claim(targets: Piece, points: np.ndarray, rules: Rules, roots: np.ndarray) -> np.ndarray:
    """For each point, its best core among `targets`, with that one's final leader; or -1."""
    claims, cores = np.zeros(len(points), _CLAIM), np.flatnonzero(targets.values >= 0)
    claims["reach"], claims["leader"] = np.inf, -1
    if len(cores) == 0 or len(points) == 0:
        return claims
    cores = cores[np.argsort(targets.numbers[cores], kind="stable")]  # ties go to the lowest row
    numbers, spots, leaders = targets.take(cores)
    leaders = follow(leaders, roots)
    if rules.lowest:
        leaders, ranks = np.unique(leaders, return_inverse=True)
        found = searches.lowest_clusters(rules.run, spots, ranks, points, rules.radius_sq)
        reach, numbers = np.zeros(len(points)), leaders
    else:
        found, reach = searches.nearest(rules.run, spots, points, rules.radius_sq)
    won = found >= 0
    for name, values in zip(
        _CLAIM.names or (), (reach[won], numbers[found[won]], leaders[found[won]]), strict=True
    ):
        claims[name][won] = values
    return claims


def own_claims(pending: Piece, cores: list[Piece], rules: Rules, roots: np.ndarray) -> Piece:
    """The question of a part's pending rows."""
    return pending._replace(values=claim(joined(cores), pending.points, rules, roots))


def keep_best(pending: Piece, answers: list[Answer], rules: Rules) -> Piece:
    claims = pending.values.copy()
    for numbers, fresh in answers:
        best = claims[rows := np.searchsorted(pending.numbers, numbers)]
        tied = fresh["reach"] == best["reach"]
        wins = np.where(tied, fresh["rank"] < best["rank"], fresh["reach"] < best["reach"])
        claims[rows[wins]] = fresh[wins]
    return pending._replace(values=claims)
