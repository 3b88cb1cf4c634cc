"""Seeded inputs chosen to sit on the edges of the definition."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import hadamard

from tests import oracle

KINDS = ("blobs", "lattice", "duplicates", "offset", "far groups", "outliers", "line", "scaled")
WIDTHS = (1, 2, 3, 5, 8, 9, 17, 33, 100)
FLOATS = (np.float32, np.float64)


def seeds(every, usual):
    """`every` seed, of which only the `usual` run without --thorough."""
    return [
        pytest.param(seed, marks=[pytest.mark.thorough] * (seed not in usual)) for seed in every
    ]


class Options:
    """Named options that take their values in turn, as the seed counts up."""

    def __init__(self, **values):
        self._values = values

    def of(self, seed):
        return SimpleNamespace(**{name: v[seed % len(v)] for name, v in self._values.items()})

    def id(self, seed):
        """For pytest, so that a failure names its case. -k takes a colon, but no equals sign."""
        chosen = {"seed": seed, **vars(self.of(seed))}
        return "-".join(f"{name}:{getattr(v, '__name__', v)}" for name, v in chosen.items())


SHAPES = Options(kind=KINDS, width=WIDTHS)


def vary(every, usual=None, **values):
    """Parametrize over `seeds`, and over `Options`, each of which is an argument of the test."""
    options, usual = Options(**values), every if usual is None else usual
    cases = [
        pytest.param(
            seed,
            *vars(options.of(seed)).values(),
            id=options.id(seed),
            marks=() if seed in usual else pytest.mark.thorough,
        )
        for seed in every
    ]
    return pytest.mark.parametrize(["seed", *values], cases)


def runs(values, length):
    """Each value for `length` seeds in a row, so that it meets all those of another option."""
    return [value for value in values for _ in range(length)]


def one_in(count, rare=True, usual=False):
    return [rare] + [usual] * (count - 1)


def points(rng, kind, n, width, dtype=np.float64):
    centres = rng.normal(size=(4, width)) * 3
    X = centres[rng.integers(4, size=n)] + rng.normal(size=(n, width))
    if kind == "lattice":
        X = rng.integers(max(2, round((2 * n) ** (1 / width))), size=(n, width)).astype(float)
    elif kind == "duplicates":
        X = X[rng.integers(max(1, n // 12), size=n)]
    elif kind == "offset":
        X += 1e6 if dtype == np.float32 else 1e13
    elif kind == "far groups":
        X[rng.random(n) < 0.5] += 1e6
    elif kind == "outliers":
        X[rng.integers(n, size=3)] *= 1e30 if dtype == np.float32 else 1e120
    elif kind == "line":
        X = rng.integers(2 * n, size=(n, 1)) * rng.normal(size=width)
    elif kind == "scaled":
        X *= rng.choice([1e-41, 1e-25, 1e30] if dtype == np.float32 else [1e-160, 1e-60, 1e140])
    return X.astype(dtype)


def measured_eps(rng, X):
    """A distance that occurs in X, so that some pair lies exactly at eps."""
    distances = np.sort(np.sqrt(oracle.squared(X[rng.integers(len(X), size=5)], X)), axis=1)
    rank = min(len(X) - 1, rng.choice([2, 4, 8, 16, 60]))
    positive = np.sort(distances[:, rank][distances[:, rank] > 0])
    return float(positive[len(positive) // 2]) if len(positive) else 1.0


def weights(rng, n):
    return [
        None,
        None,
        rng.integers(4, size=n) + (np.arange(n) == 0),
        rng.random(n) * 2,
        rng.integers(1, 9, size=n) / 4,
        rng.integers(-2, 5, size=n) + 0.5,
    ][rng.integers(6)]


def problem(seed, largest=700):
    """(X, DBSCANPP's arguments, sample_weight). Consecutive seeds cover all kinds and widths."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([rng.integers(1, 70), *rng.integers(largest // 8, largest, size=3)]))
    dtype = (np.float32, np.float64)[rng.integers(2)]
    shape = SHAPES.of(seed)
    X = points(rng, shape.kind, n, shape.width, dtype)
    eps = measured_eps(rng, X)
    params = {
        "eps": eps,
        "min_samples": int(rng.choice([1, 2, 4, 7, 15, 40])),
        "m": [n, "cover", max(1, n // 2), max(1, n // 9), max(1, n - 1)][rng.integers(5)],
        "linkage": ("core", "ball")[rng.integers(2)],
        "assign_all": bool(rng.random() < 0.25),
    }
    if params["m"] != "cover" and rng.random() < 0.3:
        params |= {"init": "uniform", "random_state": seed}
    if params["linkage"] == "core" and rng.random() < 0.3:
        params["link_eps"] = eps * float(rng.choice([0.5, 2]))
    return X, params, weights(rng, n)


AIMED = (
    "ties on a line",
    "ties in a subspace",
    "ties in every column",
    "ties 1e6 apart",
    "ties 1e13 apart",
    "ties that underflow",
    "ties round the centre",
    "one huge outlier",
    "two huge outliers",
    "flat spectrum",
    "4096 columns",
    "all pairs near",
)


def aimed(kind, seed=0, n=300):
    """(X, eps, min_samples): about n high-dimensional rows, aimed at a filter on principal axes.

    Ties are lone pairs, so each one that is misjudged changes a label. Half are exactly at eps and
    half a hair beyond it. On a line, the rounding errors of a pair all point the same way.
    """
    rng = np.random.default_rng(seed)
    if kind in ("flat spectrum", "4096 columns", "all pairs near"):
        shape = (n // 3, 4096) if kind == "4096 columns" else (n, 150)
        X = rng.normal(size=shape).astype(np.float32)
        distances = np.sort(np.sqrt(oracle.squared(X, X)), axis=1)
        rank = -1 if kind == "all pairs near" else 3
        eps = distances.max() if rank < 0 else np.sort(distances[:, rank])[len(X) // 2]
        return X, float(eps), len(X) if rank < 0 else 4

    # Whole numbers on orthogonal rows of ±1, so that every distance is exact.
    ranks = {"ties on a line": 1, "ties in every column": 128, "ties round the centre": 128}
    rank = ranks.get(kind, 12)
    size = 10 if "1e13" in kind else 200
    step = rng.integers(size, 2 * size, size=rank)
    steps = rng.permuted(np.tile(step, (n // 2, 1)), axis=1) * rng.choice([-1, 1], (n // 2, rank))
    starts = rng.integers(-5 * size, 5 * size, size=steps.shape)
    if rank == 1:
        starts += 4000 * (np.arange(n // 2) - n // 4)[:, None]
    Z = np.concatenate([starts, starts + steps])
    beyond = np.arange(len(Z)) >= len(Z) * 3 // 4
    min_samples = 2
    if kind == "ties round the centre":  # whose own error bound is 0, and which alone is a core
        steps[-8:] *= 200 * np.arange(1, 9)[:, None]  # these make the ring a small part of the data
        Z = np.concatenate([0 * steps[:1], steps, -steps])
        beyond, min_samples = np.zeros(len(Z)), len(Z) - 16
    X = np.column_stack([Z @ hadamard(128)[:rank], beyond]).astype(np.float64)
    eps = float(np.sqrt(128.0 * (step @ step)))
    if kind.endswith("apart"):
        groups = np.tile(rng.integers(-1, 2, size=n // 2), 2)[:, None]
        X[:, :-1] += groups * rng.choice([-1, 1], 128) * round(eps * float(kind.split()[1]) / 11)
    elif kind == "ties that underflow":
        X, eps = X * 2.0**-546, eps * 2.0**-546
    elif "huge" in kind:
        X = np.concatenate([X, X[:1] * [[1e25], [2e25]][: 1 + ("two" in kind)]])
    exact_in_float32 = np.array_equal(X, X.astype(np.float32))
    return X.astype(np.float32) if exact_in_float32 or "huge" in kind else X, eps, min_samples


def assert_matches_oracle(model, X, sample_weight=None, **extra):
    """Check a fitted DBSCANPP, whose m is a count or "cover", against the definition."""
    expected = oracle.cluster(
        X,
        model.eps,
        model.min_samples,
        model.m,
        sample=model.sample_indices_ if model.init == "uniform" else None,
        linkage=model.linkage,
        link_eps=model.link_eps,
        assign_all=model.assign_all,
        grow=model.grow,
        sample_weight=sample_weight,
        **extra,
    )
    np.testing.assert_array_equal(model.sample_indices_, expected.sample)
    np.testing.assert_array_equal(model.core_sample_indices_, expected.cores)
    np.testing.assert_array_equal(model.labels_, expected.labels)
    assert model.n_clusters_ == expected.labels.max() + 1
