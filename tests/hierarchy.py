"""HDBSCAN by its definition, and checks against it for each backend. The oracle shares no code.

It takes a cluster's rows and removes all edges of its greatest length at once, over and over.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

from gpu_dbscanpp import HDBSCAN
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from tests import cells, oracle, problems


@dataclass(eq=False)
class Cluster:
    rows: np.ndarray
    birth: float
    parent: "Cluster | None"
    stability: float = 0.0
    death: float = 0.0
    children: list = field(default_factory=list)

    def family(self):
        return [self, *(member for child in self.children for member in child.family())]


def reachability(measured, min_samples, weights):
    """Its diagonal holds the core distances."""
    order = measured.argsort(axis=1)
    enough = weights[order].cumsum(axis=1) >= min_samples
    cores = np.where(enough, np.take_along_axis(measured, order, 1), np.inf).min(axis=1)
    return np.maximum(measured, np.maximum.outer(cores, cores))


def tree_lengths(reach):
    """Prim's algorithm."""
    nearest, outside, lengths = reach[0].copy(), np.arange(len(reach)) > 0, []
    while outside.any():
        row = np.flatnonzero(outside)[nearest[outside].argmin()]
        lengths.append(nearest[row])
        outside[row], nearest = False, np.minimum(nearest, reach[row])
    return np.sort(lengths)


def condense(reach, to_distance, min_size, weights):
    """The root, and each row's last cluster and its λ there."""
    levels = np.unique([*tree_lengths(reach), *reach.diagonal()])
    root = Cluster(np.arange(len(reach)), 0.0, None)
    last, lambdas, todo = (
        [root] * len(reach),
        np.zeros(len(reach)),
        [(root, root.rows, len(levels))],
    )
    while todo:
        cluster, rows, step = todo.pop()
        level, part = levels[step - 1], reach[np.ix_(rows, rows)]
        numbers = connected_components(part < level, directed=False)[1]
        is_core = part.diagonal() < level
        if is_core.all() and numbers.max() == 0:
            todo.append((cluster, rows, step - 1))
            continue
        pieces = [rows[(numbers == number) & is_core] for number in np.unique(numbers[is_core])]
        pieces = [piece for piece in pieces if weights[piece].sum() >= min_size]
        distance = to_distance(level)
        lam = cluster.death = 1 / distance if distance else math.inf
        leaving = rows if len(pieces) != 1 else np.setdiff1d(rows, pieces[0])
        cluster.stability += weights[leaving].sum() * (lam - cluster.birth) if len(leaving) else 0
        for row in leaving:
            last[row], lambdas[row] = cluster, lam
        if len(pieces) > 1:
            cluster.children = [Cluster(piece, lam, cluster) for piece in pieces]
        todo += zip(cluster.children or [cluster], pieces, [step - 1] * len(pieces), strict=False)
    return root, last, lambdas


def choose(root, model, weights):
    def best(cluster):
        below = [best(child) for child in cluster.children]
        total, chosen = sum(s for s, _ in below), [c for _, some in below for c in some]
        members = [child.rows for child in root.children] if cluster is root else [cluster.rows]
        fits = sum(weights[rows].sum() for rows in members) <= (model.max_cluster_size or math.inf)
        allowed = fits and (cluster is not root or model.allow_single_cluster)
        wins = allowed and cluster.stability >= total * (1 - 1e-12)
        return (cluster.stability, [cluster]) if wins else (total, chosen)

    def climb(cluster, limit):
        if cluster is root or (cluster.parent is root and not model.allow_single_cluster):
            return cluster
        born_at = 1 / cluster.birth if cluster.birth else math.inf
        return climb(cluster.parent, np.less_equal) if limit(born_at, epsilon) else cluster

    leaves, epsilon = (
        [c for c in root.family()[1:] if not c.children],
        model.cluster_selection_epsilon,
    )
    chosen = best(root)[1] if model.cluster_selection_method == "eom" else leaves
    chosen = {climb(cluster, np.less) for cluster in chosen}
    return [c for c in chosen if not any(c in other.family()[1:] for other in chosen)]


def by_lowest_row(keys):
    numbers = {-1: -1}
    return np.array([numbers.setdefault(key, len(numbers) - 1) for key in keys.tolist()])


def expected(model, measured, to_distance=math.sqrt, weights=None):
    """(labels, probabilities, outlier scores, the tree's lengths), for weights above 0."""
    weights = np.ones(len(measured)) if weights is None else np.asarray(weights, float)
    reach = reachability(measured, model.min_samples or model.min_cluster_size, weights)
    root, last, lambdas = condense(reach, to_distance, model.min_cluster_size, weights)
    keys, strengths, epsilon = (
        np.full(len(reach), -1),
        np.zeros(len(reach)),
        model.cluster_selection_epsilon,
    )
    for key, cluster in enumerate(choose(root, model, weights)):
        least = 0 if cluster is not root else 1 / epsilon if epsilon else root.death
        for row in cluster.rows[(lambdas[cluster.rows] >= least) & (lambdas[cluster.rows] > 0)]:
            keys[row] = key
            strengths[row] = 1 if lambdas[row] >= cluster.death else lambdas[row] / cluster.death
    finite = np.where(np.isfinite(lambdas), lambdas, 0)  # a pile of copies sets no standard
    peaks = [
        max(finite[cluster.rows].max(), *(below.birth for below in cluster.family()))
        for cluster in last
    ]
    glosh = [0 if own >= peak else 1 - own / peak for own, peak in zip(lambdas, peaks, strict=True)]
    return by_lowest_row(keys), strengths, glosh, list(map(to_distance, tree_lengths(reach)))


def assert_matches(model, measured, to_distance=math.sqrt, weights=None):
    labels, strengths, glosh, lengths = expected(model, measured, to_distance, weights)
    assert_array_equal(to_host(model.labels_), labels)
    assert_allclose(to_host(model.probabilities_), strengths, 1e-12)
    assert_allclose(to_host(model.outlier_scores_), glosh, 1e-12, 1e-15)
    assert model.n_clusters_ == labels.max() + 1
    if "places" not in model._arrays:
        assert_allclose(
            np.sort(model._arrays["lengths"]), [x for x in lengths if x < np.inf], 1e-14
        )


def assert_tree(model, measured):
    """For more rows than the oracle can condense: the core distances, and the tree's lengths."""
    reach = reachability(
        measured, model.min_samples or model.min_cluster_size, np.ones(len(measured))
    )
    rows = model._arrays.get("distinct", np.arange(len(reach)))
    assert_array_equal(model._arrays["core_distances"], np.sqrt(reach.diagonal()[rows]))
    reach, lengths = reach[np.ix_(rows, rows)], model._arrays["lengths"]
    assert_array_equal(np.sort(lengths), np.sqrt(tree_lengths(reach)))
    assert_array_equal(lengths, np.sqrt(reach[model._arrays["first"], model._arrays["second"]]))


def check_some_core_distances(backend, width):
    X = problems.points(np.random.default_rng(0), "blobs", 400, width)
    rows = np.arange(5, 400, 7)
    found = Engine(backend).run(Data(X), lambda index: index.core_distances(Density(9), rows))
    assert_array_equal(to_host(found), np.sort(oracle.squared(X[rows], X))[:, 8])


def problem(seed, largest=260):
    """(X, HDBSCAN's arguments, sample_weight). Consecutive seeds cover all kinds and widths."""
    rng = np.random.default_rng(seed)
    n, dtype = int(rng.integers(largest // 4, largest)), (np.float32, np.float64)[rng.integers(2)]
    shape = problems.SHAPES.of(seed)
    X = problems.points(rng, shape.kind, n, shape.width, dtype)
    params = {
        "min_cluster_size": int(rng.choice([2, 3, 5, 12])),
        "min_samples": [None, 1, 2, 6, 40][rng.integers(5)],
        "cluster_selection_method": ("eom", "eom", "leaf")[rng.integers(3)],
        "allow_single_cluster": bool(rng.random() < 0.3),
        "max_cluster_size": (None, None, n // 5)[rng.integers(3)],
        "cluster_selection_epsilon": 1.01 * problems.measured_eps(rng, X) * (rng.random() < 0.3),
    }
    return (
        X,
        params,
        [None, None, rng.integers(1, 5, n), rng.integers(2, 12, n) / 4][rng.integers(4)],
    )


def check_problem(backend, seed, largest=260, convert=np.asarray):
    X, params, weights = problem(seed, largest)
    model = HDBSCAN(backend=backend, **params).fit(convert(X), sample_weight=weights)
    assert_matches(model, oracle.squared(X, X), weights=weights)
    assert model.backend_ == backend


def check_sphere(backend, metric, n=200):
    rng = np.random.default_rng(0)
    if metric == "cosine":
        X = cells.topics(n, 24)
        X[[3, 50]] = 0
        points, to_distance = cells.unit_vectors(X), lambda d2: d2 / 2 if d2 < 5 else math.inf
    else:
        X = problems.points(rng, "blobs", n, 2) / 9 + [0, 3]
        north, east = X.T
        points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        to_distance = lambda d2: 2 * math.asin(math.sqrt(d2) / 2)  # noqa: E731
    model = HDBSCAN(4, metric=metric, backend=backend).fit(X)
    measured = oracle.squared(points, points)
    assert_matches(model, np.where(measured < 5, measured, np.inf), to_distance)
    assert model.n_clusters_ > 2
