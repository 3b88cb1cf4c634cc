"""Exact DBSCAN on spatial partitions, with the tasks run one after another in this process."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_dbscanpp import DBSCAN, DBSCANPP
from gpu_dbscanpp._fit import in_partitions
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._partitions import kdtree, layout
from tests import conditions, oracle, problems


def fit(X, eps, min_samples, max_rows, weights=None, lowest=True, backend="numpy", boxsize=None):
    """The result, and the size of each index that it took."""
    model = DBSCAN(eps, boxsize=boxsize) if lowest else DBSCANPP(eps)
    model.set_params(min_samples=min_samples, backend=backend, n_jobs=1)
    X.flags.writeable = False
    whole, sizes = model._specification().applied_to(X, weights), []

    def run(points, work):
        sizes.append(len(points))
        return whole.engine.run(Data(points, whole.data.neighbourhood.of_points()), work)

    return in_partitions.cluster_points(whole, whole.data.points(), run, max_rows), sizes


def check(X, eps, min_samples, max_rows, weights=None, lowest=True, backend="numpy"):
    found, sizes = fit(X, eps, min_samples, max_rows, weights, lowest, backend)
    expected = oracle.cluster(X, eps, min_samples, sample_weight=weights, lowest=lowest)
    assert_array_equal(found.cores, expected.cores)
    assert_array_equal(found.labels, expected.labels)
    assert found.n_clusters == expected.labels.max() + 1
    return sizes


@pytest.mark.parametrize("weighted", [False, True], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("on_lattice", [False, True], ids=["scattered", "lattice"])
@pytest.mark.parametrize("max_rows", [40, 150, 330])
@pytest.mark.parametrize("sides", [[400], [24, 30], [24, 0], [0, 10, 12]], ids=str)
def test_a_periodic_box(sides, max_rows, on_lattice, weighted):
    """On the lattice, pairs lie at exactly eps through the faces."""
    rng = np.random.default_rng(max_rows)
    X = rng.uniform(-1, 2, (400, len(sides))) * [side or 8 for side in sides]
    X, weights = X.round() if on_lattice else X, problems.weights(rng, 400) if weighted else None
    eps, distance = 2.0 if len(sides) > 2 else 1.0, conditions.in_box(X, X, sides)
    found, _ = fit(X, eps, 3, max_rows, weights, boxsize=sides)
    expected = oracle.cluster(None, eps, 3, distance=distance, sample_weight=weights, lowest=True)
    assert_array_equal(found.cores, expected.cores)
    assert_array_equal(found.labels, expected.labels)


@problems.vary(
    range(216),
    range(72),
    sampled=problems.one_in(7, 1, 512),
    tenths=(2, 3, 5, 8, 12),
    backend=problems.one_in(11, "cpu", "numpy"),
    lowest=problems.runs((True, False, True), 9),
)
def test_equals_the_oracle(seed, monkeypatch, sampled, tenths, backend, lowest):
    monkeypatch.setattr(layout, "_SAMPLED", sampled)  # 1 gives very uneven partitions
    monkeypatch.setattr(kdtree, "_BLOCK", 64)
    monkeypatch.setattr(in_partitions, "_ROUTED", 100)
    X, params, weights = problems.problem(seed, largest=400)
    max_rows = max(2, len(X) * tenths // 10)
    check(X, params["eps"], params["min_samples"], max_rows, weights, lowest, backend)


@pytest.mark.quick
@pytest.mark.parametrize("lowest", [True, False])
@problems.vary(range(12), max_rows=(150, 400, 900))
def test_border_rows_between_clusters_that_other_partitions_renumber(seed, lowest, max_rows):
    """Near the threshold of percolation, on a lattice where every pair of neighbours is at eps."""
    rng = np.random.default_rng(seed)
    X = rng.permutation(np.argwhere(rng.random((36, 36)) < 0.8)).astype(np.float32)
    check(X, 1, 5, max_rows, lowest=lowest)


@pytest.mark.quick
def test_a_chain_through_every_partition_is_one_cluster():
    X = np.random.default_rng(0).permutation(600)[:, None] * 0.125
    assert not fit(X, 0.125, 2, 50)[0].labels.any()
    assert (fit(X, np.nextafter(0.125, 0), 2, 50)[0].labels == -1).all()


@pytest.mark.parametrize(
    ("low", "high", "eps"),
    [(-1e-17, 1.0, 1.0), (-1.0, 1e-17, 1.0), (0.0, 1e-170, 1e-200), (-3e-20, 0.1, 0.1)],
)
def test_a_pair_that_only_rounding_brings_within_eps_is_found_across_a_split(low, high, eps):
    X = np.array([[low], [high]])
    assert oracle.cluster(X, eps, 2).labels.tolist() == [0, 0]
    check(X, eps, 2, 2)


def hard(kind, n):
    rng = np.random.default_rng(0)
    X, eps = rng.normal(size=(n, 40 if kind == "40 columns" else 2)), 0.05
    if kind == "skewed":
        X = np.exp(6 * X)
    elif kind == "copies":
        X[rng.random(n) < 0.9] = 0.5
    elif kind == "two values":
        X[:, 0] = 1e6 * (rng.random(n) < 0.3)
    elif kind == "sorted with a period":
        X[:, 0] = np.arange(n) % 4
    return X, {"huge eps": 50, "large eps": 1.5, "40 columns": 6.2}.get(kind, eps)


@pytest.mark.parametrize(
    ("kind", "most"),
    [
        ("skewed", 2),
        ("copies", 9),
        ("two values", 1.6),
        ("sorted with a period", 1.6),
        ("huge eps", 5),
        ("large eps", 5),
        ("40 columns", 40),
    ],
)
def test_no_index_outgrows_the_limit_and_few_rows_are_indexed_again(kind, most):
    n, max_rows = 4000 if kind == "40 columns" else 24_000, 600 if kind == "40 columns" else 3000
    X, eps = hard(kind, n)
    found, sizes = fit(X, eps, 5, max_rows, backend="cpu")
    assert_array_equal(found.labels, DBSCAN(eps, backend="cpu").fit_predict(X))
    assert max(sizes) <= max_rows and sum(sizes) <= most * n


def test_high_dimensional_rows_are_split_where_they_spread():
    X = np.random.default_rng(0).normal(size=(1500, 70)) / 50
    X[:, 61] *= 1000
    assert sum(check(X, 0.26, 4, 400)) < 1.5 * len(X)


def test_copies_are_divided_evenly_whatever_the_chunks():
    X = np.zeros((50_000, 3))
    tree = layout.choose_layout(len(X), len(X), 1.0, lambda rows, at: X[rows][:, at], None, 7).tree
    sizes = Counter()
    for start in range(0, len(X), 9000):
        order, spans = tree.route(X[start:][:9000], start)
        sizes.update({p: len(order[span]) for p, span in spans.items()})
    assert sizes.total() == len(X) and max(sizes.values()) < 1.01 * len(X) / 7
