"""Every option of every estimator, and what a fit with any of them must give."""

import re
from itertools import combinations

import numpy as np
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from gpu_dbscanpp import load
from gpu_dbscanpp._inputs.conflicts import CONFLICTS
from tests import cells, conditions, oracle

N, SIDE = 90, 6
_rng = np.random.default_rng(0)
_centres = _rng.integers(SIDE, size=(9, 10))
ROWS = (_centres[_rng.integers(9, size=N)] + _rng.integers(-1, 2, (N, 10)) * 0.25) % SIDE
"""Quarters, so that sums are exact. Some clusters lie across the faces of a box of `SIDE`."""
BITS = ((_centres > 2)[_rng.integers(9, size=N)] ^ (_rng.random((N, 10)) < 0.12)).astype(float)
TABLE = 1 + np.argsort(_rng.random((N, 4)), axis=1)[:, :2].astype(np.int32)
TABLE[::3, 0] = 0
"""The cells of every fit with `recall`. A third of the rows are in the merged one."""
EPS = {"euclidean": 0.8, "cosine": 0.004, "hamming": 0.1, "manhattan": 1.75, "precomputed": 0.8}

# An option is some parameters, or arguments of `fit`. Its first key is the name that refuses it.
SHARED = {
    "cosine": {"metric": "cosine"},
    "hamming": {"metric": "hamming"},
    "manhattan": {"metric": "manhattan"},
    "precomputed": {"metric": "precomputed"},
    "sparse": {"sparse": True},
    "weights": {"sample_weight": _rng.integers(4, size=N) / 2},
    "negative weights": {"sample_weight": _rng.integers(-1, 4, size=N)},
    "min_cluster_size": {"min_cluster_size": 7},
    "recall": {"recall": 0.5},
    "verbose": {"verbose": True},
    "small batches": {"max_mbytes_per_batch": 0.01},
    "save": {"save": True},
}
OPTIONS = {
    "DBSCAN": SHARED
    | {
        "groups": {"groups": _rng.integers(2, size=N)},
        "times": {"times": _rng.integers(5, size=N), "time_eps": 2},
        "boxsize": {"boxsize": [SIDE] * 3 + [0] * 7},
        "predict": {"predict": True},
    },
    "DBSCANPP": SHARED
    | {
        "K-center": {"m": 40},
        "cover": {"m": "cover"},
        "uniform": {"m": 50, "init": "uniform", "random_state": 0},
        "ball": {"linkage": "ball"},
        "link_eps": {"link_eps": 1.5},
        "assign_all": {"assign_all": True},
        "grow": {"grow": True},
        "faiss": {"edges": "faiss"},
        "predict": {"predict": True},
    },
}
OF_FIT = ("sample_weight", "groups", "times")


def pairs(options):
    """Two options that set one argument are no pair."""
    return [
        (a, b) for a, b in combinations(options, 2) if not options[a].keys() & options[b].keys()
    ]


def distances(X, metric, given):
    if metric == "cosine":
        return oracle.squared(*[cells.unit_vectors(X)] * 2) / 2
    if "boxsize" not in given:
        names = {"manhattan": "cityblock", "precomputed": "euclidean"}
        return cdist(X, X, names.get(metric, metric))
    if metric == "euclidean":
        return conditions.in_box(X, X, given["boxsize"])
    columns = zip(X.T[:, :, None], given["boxsize"], strict=True)
    return sum(conditions.in_box(column, column, [side]) for column, side in columns)


def expected(model, distance, given, lowest):
    """The oracle's cores and labels."""
    if "groups" in given:
        distance = np.where(given["groups"][:, None] == given["groups"], distance, np.inf)
    if "times" in given:
        in_time = abs(given["times"][:, None] - given["times"]) <= given["time_eps"]
        distance = np.where(in_time, distance, np.inf)
    names = ("linkage", "link_eps", "assign_all", "grow", "sample_weight")
    more = {name: given[name] for name in names if name in given}
    if given.get("init") == "uniform":
        more["sample"] = np.asarray(model.sample_indices_)
    elif not isinstance(given.get("m"), float):
        more["m"] = given.get("m")
    more["cells"] = TABLE if "recall" in given else None
    answer = oracle.cluster(None, model.eps, 3, distance=distance, lowest=lowest, **more)
    labels = conditions.without_small(answer.labels, model.min_cluster_size)(answer.labels)
    return answer._replace(labels=labels, cores=answer.cores[labels[answer.cores] >= 0])


def assert_refused_by_name(error, given, also=()):
    """The message is a row of the table, and names two things that the caller asked for."""
    message = str(error)
    assert any(f": {row.reason}. " in message for row in CONFLICTS), message
    for side in message.partition(": ")[0].split(" does not work with "):
        assert re.search("|".join(rf"\b{name}\b" for name in [*given, *also]), side), message


def check(kind, given, monkeypatch, folder, convert=lambda X: X, also=()):
    """Returns whether the fit ran. `convert` makes the input, and errors may `also` name these."""
    if "recall" in given:
        cells.force(monkeypatch, TABLE)
    metric = given.get("metric", "euclidean")
    distance = distances(rows := BITS if metric == "hamming" else ROWS, metric, given)
    X = distance if metric == "precomputed" else rows
    if "sparse" in given:  # every entry is stored, since a missing distance would be infinite
        X = sparse.csr_array((X.ravel(), np.indices(X.shape).reshape(2, -1)))
    params = {name: given[name] for name in given.keys() & kind().get_params().keys()}
    if "link_eps" in params:
        given = given | {"link_eps": params.pop("link_eps") * EPS[metric]}
        params["link_eps"] = given["link_eps"]
    model = kind(EPS[metric], min_samples=3, backend="numpy", **params)
    try:
        model.fit(convert(X), **{name: given[name] for name in OF_FIT if name in given})
        if "save" in given:
            model.save(folder / "model")
            model = load(folder / "model")
        predicted = model.predict(X) if "predict" in given else None
    except ValueError as error:
        assert_refused_by_name(error, given, also)
        return False
    answer = expected(model, distance, given, lowest=kind.__name__ == "DBSCAN")
    cells.assert_matches(model, answer)
    assert model.recall_ == given.get("recall", 1)
    if predicted is not None and "recall" not in given:  # it searches all cores, and not in cells
        assert_array_equal(predicted, answer.labels)
    return True
