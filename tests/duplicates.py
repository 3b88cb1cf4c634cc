"""The checks of `deduplicate` that every backend shares."""

import numpy as np
from numpy.testing import assert_array_equal

from gpu_dbscanpp import deduplicate
from gpu_dbscanpp._tools import independent_set, matches
from tests import cells, oracle, problems


def in_small_pieces(monkeypatch, block=16, batch=70):
    """So that a few hundred rows take every path, and every search takes the backend."""
    monkeypatch.setattr(independent_set, "_BLOCK", block)
    monkeypatch.setattr(independent_set, "_TREE_BLOCK", block)
    monkeypatch.setattr(matches, "_BATCH_VALUES", 0)
    monkeypatch.setattr(matches, "_LEAST_BATCH", batch)
    monkeypatch.setattr(matches, "_is_small", lambda *_: False)


def euclidean_answer(X, radius, against=None, **options):
    d2 = oracle.squared(X, X if against is None else np.vstack([X, against]))
    return oracle.deduplicate(d2, np.sqrt(d2), radius, **options)


def assert_equal(found, expected):
    for ours, theirs in zip(found[:3], expected, strict=True):
        assert_array_equal(ours, theirs, strict=True)


def check_oracle(backend, monkeypatch, seed, pieces):
    X, params, _ = problems.problem(seed, 300)
    rng, radius, against = np.random.default_rng(seed), params["eps"], None
    if pieces:
        in_small_pieces(monkeypatch, 40)
    if rng.random() < 0.5 and len(X) > 4:
        against, X = np.split(X, [len(X) // 5])
    priority = rng.integers(4, size=len(X)) if rng.random() < 0.6 else None
    found = deduplicate(X, radius, against=against, priority=priority, backend=backend)
    assert_equal(found, euclidean_answer(X, radius, against, priority=priority))
    assert found.recall == 1


def assert_safe(found, X, against, radius, priority):
    """Every dropped row has an earlier kept one, or one of `against`, at the stated distance."""
    rows, dropped = np.vstack([X, against]), np.flatnonzero(~found.keep)
    is_kept = np.append(found.keep, np.ones(len(against), bool))
    priority = np.append(priority, np.full(len(against), np.inf))
    assert is_kept[found.match].all()
    assert (priority[found.match[dropped]] > priority[dropped]).all()
    true = np.sqrt(oracle.squared(X, rows))[np.arange(len(X)), found.match]
    assert_array_equal(found.distance, true)
    assert true.max() <= radius


def check_recall(backends, monkeypatch, seed, n):
    """Cells are forced, also for `against` and within a huge cluster."""
    rng, tables = np.random.default_rng(seed), cells.force(monkeypatch, rows_per_cell=6)
    in_small_pieces(monkeypatch, n // 4, n)
    X, against = np.split(cells.topics(n + n // 3, 24, seed), [n])
    radius, priority = [4.6, 5.2][seed % 2], rng.permutation(n)
    options = {"against": against, "priority": priority, "recall": 0.7}
    found, *others = (deduplicate(X, radius, **options, backend=name) for name in backends)
    assert_safe(found, X, against, radius, priority)
    for other in others:
        assert_equal(other, found[:3])
        assert other.recall == found.recall
    exact = euclidean_answer(X, radius, against, priority=priority)[0]
    assert len(tables) >= 2 * len(backends) and 0.7 <= found.recall < 1
    assert 0.7 * (~exact).sum() < (~found.keep).sum() < (~exact).sum()
