"""`DiffusionEmbedding` by its definition, given the graph, and checks against it for each backend.

The oracle is plain SciPy, and shares no code with the library.
"""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from gpu_dbscanpp import HDBSCAN, DiffusionEmbedding
from gpu_dbscanpp._cells import centres
from gpu_dbscanpp._diffusion import inverted_file, neighbours
from gpu_dbscanpp._inputs.device import to_host

KINDS = ("topics", "round", "copies", "tight groups", "hub", "few")
UNIT = 8192


def fixed_randoms(shape, stream):
    def of(counter):
        for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
            counter = (counter ^ counter >> shift) * factor % 2**64
        counter ^= counter >> 31
        return ((counter >> 11) - (counter >> 63 << 53)) / 2**52

    return np.reshape([of(stream * 2**56 + at) for at in range(np.prod(shape))], shape)


def adjacency(table, n_nodes):
    rows = np.arange(len(table)).repeat(table.shape[1])
    entries = np.ones(table.size, np.int64), (rows, table.ravel())
    return sparse.csr_array(entries, (len(table), n_nodes))


def mean(weights, values):
    return np.rint(weights @ values / weights.sum(axis=1)[:, None]).astype(np.int64)


def shifted(edges, own, values):
    i, j, times = sparse.find(edges)
    weights = (2**31 - 1) // (np.square(own[i] - values[j]).sum(axis=1) + UNIT**2 // 50)
    return mean(sparse.csr_array((times * weights, (i, j)), edges.shape), values)


def walk(table, n_components):
    """The integer coordinates of up to 4,095 nodes."""
    n, edges = len(table), adjacency(table, len(table))
    edges, z = edges + edges.T, np.where(fixed_randoms((n, n_components), 1) < 0, -(2**24), 2**24)
    modes, losses = [n], [1]
    for _ in range(32):
        z = mean(edges, z)
        modes.append(n * z.var(axis=0).mean() / 2**48)
        losses.append(1 - modes[-1] / modes[-2])
        if modes[-1] == 0 or (modes[-1] < 2 and losses[-1] >= 0.95 * losses[-2]):
            break
    z -= z.sum(axis=0) // n
    lengths = np.sqrt(np.maximum(np.square(z).sum(axis=1, keepdims=True), 1))
    z = np.rint(z * (UNIT / lengths)).astype(np.int64)
    for _ in range(8 if losses[-1] < 0.4 else 16):
        z = shifted(edges, z, z)
    jitter = fixed_randoms((n, min(3, n_components)), 2) * (0.04 * UNIT)
    z[:, :3] += np.rint(jitter).astype(np.int64)
    return z


def placed(table, z):
    edges = adjacency(table, len(z))
    own = mean(edges, z)
    for _ in range(8):
        own = shifted(edges, own, z)
    return own


def topics(n, width, count, seed=0, spread=0.6):
    """Rows about `count` centres, and the centre of each."""
    rng = np.random.default_rng(seed)
    truth = rng.integers(count, size=n)
    return rng.normal(size=(count, width))[truth] + spread * rng.normal(size=(n, width)), truth


def rows_of_kind(kind, n, width, seed):
    rng = np.random.default_rng(seed)
    X, truth = topics(n, width, 6, seed)
    if kind == "round":
        return rng.normal(size=X.shape)
    if kind == "copies":
        X[::7] = 0
        return X[np.minimum(rng.integers(n, size=n), n // 2)]
    if kind == "tight groups":
        return X * 1e-4 + rng.normal(size=(3, width))[truth % 3]
    if kind == "hub":  # the middle is the nearest row to all others
        X = rng.normal(size=X.shape)
        X[n // 2] = 1e-3
    return X[: 1 + seed % 5] if kind == "few" else X


def force_cells(patch):
    """Small inputs then have cells, on two levels, of which some are too large; and batches."""
    small = {"_ONE_CELL": 50, "_MOST_SEARCHED": 3, "_LARGE_FACTOR": 2}
    for name, value in (small | {"_ENCODED_VALUES": 9000, "_SEARCHED_ROWS": 150}).items():
        patch.setattr(inverted_file, name, value)
    patch.setattr(centres, "centre_count", lambda n: n // 8)
    patch.setattr(centres, "_BATCH_ROWS", 100)
    patch.setattr(centres, "_ONE_LEVEL", 24)
    patch.setattr(centres, "_MIN_BUCKET", 6)


def spied(name, call):
    """The result of `call`, and what the function `name` of `neighbours` gave it."""
    seen, function = [], getattr(neighbours, name)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X shows no structure")
        patch.setattr(neighbours, name, lambda *args: seen.append(function(*args)) or seen[-1])
        return call(), seen[0]


def as_floats(z, nodes):
    return np.where(nodes[:, None] < 0, 0, z[nodes] / UNIT).astype(np.float32)


def check_problem(backend, seed, patch, n=400, convert=np.asarray):
    """The walk is the oracle's, and the graph is NumPy's. Consecutive seeds cover all kinds."""
    rng = np.random.default_rng(seed)
    width, dtype = rng.choice([5, 32, 70]), rng.choice([np.float32, np.float64])
    X = rows_of_kind(KINDS[seed % len(KINDS)], n, width, seed).astype(dtype)
    params = {
        "n_components": int(rng.choice([1, 5, 8, 8, 11])),
        "n_neighbors": int(rng.choice([2, 9, 32, 30])),
        "metric": str(rng.choice(["euclidean", "cosine"])),
    }
    if rng.random() < 0.6:
        force_cells(patch)
    model = DiffusionEmbedding(**params, backend=backend, n_jobs=3)
    found = spied("find", lambda: model.fit(convert(X)))[1].neighbours
    z = walk(to_host(found.table), params["n_components"])
    assert_array_equal(to_host(model.embedding_), as_floats(z, found.nodes), strict=True)
    assert model.backend_ == backend

    new = np.vstack([X[::5], X[::3] * 1.001 + np.roll(X[::3], 1, axis=0) * 1e-5, X[::9] + 0.3])
    result, (table, nodes) = spied("look_up", lambda: model.transform(convert(new)))
    expected = np.where(nodes[:, None] < 0, placed(to_host(table), z), z[nodes])
    rows = np.where(new.any(axis=1) | (params["metric"] != "cosine"), np.arange(len(new)), -1)
    assert_array_equal(to_host(result), as_floats(expected, rows), strict=True)
    assert_array_equal(to_host(result)[: len(X[::5])], to_host(model.embedding_)[::5])

    plain = DiffusionEmbedding(**params, backend="numpy", n_jobs=1)
    assert_array_equal(to_host(found.table), spied("find", lambda: plain.fit(X))[1][0].table)
    assert_array_equal(to_host(result), plain.transform(new))
    assert model.recall_ == plain.recall_


def true_recall(X, found):
    """By brute force, for rows that are all distinct."""
    table, nodes = found.neighbours
    distances = cdist(X[::5], X)
    true = distances.argsort(axis=1)[:, 1 : table.shape[1]]
    return (nodes[true][:, :, None] == table[nodes[::5]][:, None, :]).any(axis=2).mean()


def score(coordinates, truth, size=15):
    """ARI, with each noise row as a cluster of its own."""
    labels = HDBSCAN(size).fit_predict(coordinates)
    return adjusted_rand_score(truth, np.where(labels < 0, -1 - np.arange(len(labels)), labels))
