"""Checks of times, periodic boxes, small clusters, `predict` and K-center, for each backend."""

import numpy as np
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN, DBSCANPP, k_center
from gpu_dbscanpp._inputs.device import to_host
from tests import cells, oracle, problems

_SHAPES = {"kind": problems.KINDS, "width": problems.WIDTHS}
TIMES = problems.Options(**_SHAPES, tick=(1, 0.1))
BOXES = problems.Options(width=(2, 3, 1, 4, 10), lattice=(False, True), timed=problems.one_in(3))
SMALL_CLUSTERS = problems.Options(**_SHAPES, estimator=(DBSCANPP, DBSCAN, DBSCAN))
K_CENTER = problems.Options(**_SHAPES, metric=("cosine", "euclidean", "euclidean"))


def rows_of(seed, n):
    rng = np.random.default_rng(seed)
    shape = problems.SHAPES.of(seed)
    X = problems.points(rng, shape.kind, n, shape.width, (np.float32, np.float64)[rng.integers(2)])
    return rng, X, problems.measured_eps(rng, X)


def assert_matches(model, distance, near, weights=None):
    """`near` flags the pairs that pass every test but that of their distance."""
    options = {"distance": np.where(near, distance, np.inf), "sample_weight": weights}
    answer = oracle.cluster(None, model.eps, model.min_samples, lowest=True, **options)
    cells.assert_matches(model, answer)
    return answer


def extras(rng, n):
    """Perhaps weights and perhaps groups, as arguments of `fit`; and the pairs of one group."""
    groups = rng.integers(2, size=n) if rng.random() < 0.3 else None
    weights = problems.weights(rng, n) if rng.random() < 0.4 else None
    same = True if groups is None else groups[:, None] == groups
    return {"groups": groups, "sample_weight": weights}, same


def check_times(backend, seed, n=300, convert=np.asarray):
    """Times are on a grid, so many pairs are at exactly time_eps."""
    rng, X, eps = rows_of(seed, n)
    steps, reach = rng.integers(rng.choice([8, 60, 400]), size=n), int(rng.choice([0, 1, 3, 20]))
    tick = TIMES.of(seed).tick
    times, time_eps = steps * tick, reach * tick
    more, same = extras(rng, n)
    model = DBSCAN(eps * rng.choice([1, 3]), min_samples=3, time_eps=time_eps, backend=backend)
    model.fit(convert(X), times=convert(times), **more)
    near = (abs(times[:, None] - times) <= time_eps) & same
    assert_matches(model, np.sqrt(oracle.squared(X, X)), near, more["sample_weight"])
    assert model.backend_ == backend


def in_box(A, B, sides):
    """The distances between nearest images."""
    total = 0
    for a, b, side in zip(A.T.astype(float), B.T.astype(float), sides, strict=True):
        steps = abs(a[:, None] % side - b % side) if side else a[:, None] - b
        total = total + np.square(np.minimum(steps, side - steps) if side else steps)
    return np.sqrt(total)


def check_box(backend, seed, n=300, convert=np.asarray):
    """Every other case is on a lattice, with pairs at exactly eps through the faces."""
    case = BOXES.of(seed)
    rng, width = np.random.default_rng(seed), case.width
    sides = rng.choice([0, 12, 16, 21], width) * (np.arange(width) < 4)
    sides[0] = side = int(rng.choice([12, 40])) if width > 1 else 600
    X = rng.uniform(-1, 2, (n, width)) * np.where(sides, sides, 0.4)
    X = (X.round() if case.lattice else X).astype((np.float32, np.float64)[rng.integers(2)])
    eps = float(np.clip(np.sort(in_box(X, X, sides), axis=1)[:, 2].mean().round(), 1, 5))
    (more, near), model = extras(rng, n), DBSCAN(eps, min_samples=4, boxsize=sides, backend=backend)
    if case.timed:
        more["times"], model.time_eps = (times := rng.integers(6, size=n)), 2
        near = near & (abs(times[:, None] - times) <= 2)
    model.fit(convert(X), **more)
    answer = assert_matches(model, in_box(X, X, sides), near, more["sample_weight"])
    assert_array_equal(to_host(model.components_), X[answer.cores])
    if near is True:
        new = np.vstack([X, X + side / (8 if case.lattice else 7)]).astype(X.dtype)
        expected = lowest(answer, in_box(new, X, sides) <= eps)
        assert_array_equal(to_host(model.predict(convert(new))), expected)


def lowest(answer, near):
    """The rule for border rows, given which new rows are near which fitted ones."""
    offered = np.where(near[:, answer.cores], answer.labels[answer.cores], np.inf)
    return np.nan_to_num(offered.min(axis=1, initial=np.inf), posinf=-1)


def without_small(labels, least):
    kept = [label for label in range(labels.max() + 1) if (labels == label).sum() >= least]
    return lambda old: np.array([kept.index(x) if x in kept else -1 for x in old], int)


def check_small_clusters_and_predict(backend, seed, n=300, convert=np.asarray):
    rng, X, eps = rows_of(seed, n)
    exact, least = SMALL_CLUSTERS.of(seed).estimator is DBSCAN, int(rng.choice([1, 5, 9, 40]))
    model = (DBSCAN if exact else DBSCANPP)(eps, min_cluster_size=least, backend=backend)
    answer = oracle.cluster(X, eps, 5, lowest=exact)
    renumber = without_small(answer.labels, least)
    labels = renumber(answer.labels)
    cores = answer.cores[labels[answer.cores] >= 0]
    cells.assert_matches(model.fit(convert(X)), answer._replace(labels=labels, cores=cores))
    assert_array_equal(to_host(model.components_), X[cores])
    assert_array_equal(to_host(model.predict(convert(X))), labels)
    if exact:
        new = X / 2 + X[::-1].astype(float) / 2
        expected = renumber(lowest(answer, np.sqrt(oracle.squared(new, X)) <= eps))
        assert_array_equal(to_host(model.predict(convert(new))), expected)


def check_k_center(backend, seed, n=300, convert=np.asarray):
    """From several rows, in any order; every third case under cosine."""
    rng, X, _ = rows_of(seed, n)
    metric = K_CENTER.of(seed).metric
    X = X if metric == "euclidean" else cells.topics(n, 20, seed)
    squared = oracle.squared(*[X if metric == "euclidean" else cells.unit_vectors(X)] * 2)
    picks = rng.choice(n, rng.choice([2, 7, n // 2]), replace=False).tolist()
    start, m = picks.copy(), int(rng.choice([len(picks), len(picks) + 9, n]))
    while len(picks) < m:
        nearest = squared[picks].min(axis=0)
        nearest[picks] = -1
        picks.append(int(nearest.argmax()))
    gaps = np.array([squared[picks[:at], row].min(initial=np.inf) for at, row in enumerate(picks)])
    options = {"start": start, "metric": metric, "backend": backend}
    rows, distances = map(to_host, k_center(convert(X), m, return_distances=True, **options))
    assert rows.tolist() == picks
    assert_array_equal(distances, np.sqrt(gaps) if metric == "euclidean" else gaps / 2)
    if m > len(start):
        radius = float(distances[len(start) :][-1] + distances[len(start)]) / 2
        size = len(start) + np.count_nonzero(distances[len(start) :] > radius)
        assert to_host(k_center(convert(X), radius=radius, **options)).tolist() == picks[:size]
