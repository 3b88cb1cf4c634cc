"""A peer: DBSCAN on the approximate neighbours that FAISS's `IndexIVFFlat` finds."""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

_ROWS_PER_LIST = 40
"""In the training sample: the fewest that FAISS advises, which is a sixth of its default."""
_TUNING_ROWS = 2000


class Result(NamedTuple):
    labels_: np.ndarray
    core_sample_indices_: np.ndarray


def _index(X: np.ndarray, lists: int) -> Any:
    import faiss

    index = faiss.IndexIVFFlat(faiss.IndexFlatL2(X.shape[1]), X.shape[1], lists)
    index.cp.max_points_per_centroid = _ROWS_PER_LIST
    index.train(X)
    index.add(X)
    return index


def dbscan(X: np.ndarray, eps: float, min_samples: int, lists: int, probes: int) -> Result:
    """Two rows are neighbours if the search from either finds the other."""
    index, n = _index(X, min(lists, len(X) // _ROWS_PER_LIST)), len(X)
    index.nprobe = probes
    starts, _, rows = index.range_search(X, eps * eps)
    graph = sparse.csr_array((np.ones(len(rows), bool), rows, starts.astype(np.int64)), (n, n))
    graph = graph + graph.T
    cores, labels = np.flatnonzero(np.diff(graph.indptr) >= min_samples), np.full(n, -1)
    if len(cores):
        to_cores = graph[:, cores]
        clusters = connected_components(to_cores[cores], directed=False)[1]
        reached = np.flatnonzero(np.diff(to_cores.indptr))
        labels[reached] = np.minimum.reduceat(clusters[to_cores.indices], to_cores.indptr[reached])
    return Result(labels, cores)


def tune(X: np.ndarray, eps: float, min_samples: int, share: float) -> dict[str, int]:
    """The quickest `lists` and `probes` that find this share of the cores, as a sample shows."""
    import faiss

    rng, flat = np.random.default_rng(0), faiss.IndexFlatL2(X.shape[1])
    flat.add(X)
    asked = rng.choice(len(X), min(len(X), 10 * _TUNING_ROWS), replace=False)
    starts, _, rows = flat.range_search(X[asked], eps * eps)
    sizes = np.diff(starts.astype(np.int64))
    # A core with very many neighbours is found in any case, so 20 times enough of them will do.
    cores = np.flatnonzero(sizes >= min_samples)
    pairs = [rows[starts[core] : starts[core + 1]][: 20 * min_samples] for core in cores]
    owners = np.arange(len(cores)).repeat(list(map(len, pairs)))
    ours, theirs, options = X[asked[cores]], X[np.concatenate(pairs)], []
    for lists in (int(factor * len(X) ** 0.5) for factor in (2, 4, 8)):
        started = time.perf_counter()
        index = _index(X, min(lists, len(X) // _ROWS_PER_LIST))
        building = time.perf_counter() - started
        a, b = index.quantizer.search(ours, 256)[1][owners], index.quantizer.search(theirs, 256)[1]
        meets = np.logical_or.accumulate((a == b[:, :1]) | (b == a[:, :1]), axis=1)
        shares = [np.mean(np.bincount(owners, found) >= min_samples) for found in meets.T]
        index.nprobe = 1 + min(255, int(np.searchsorted(shares, share)))
        started = time.perf_counter()
        index.range_search(X[asked[:_TUNING_ROWS]], eps * eps)
        searching = (time.perf_counter() - started) * len(X) / _TUNING_ROWS
        options.append((building + searching, lists, index.nprobe))
    _, lists, probes = min(options)
    return {"lists": lists, "probes": probes}
