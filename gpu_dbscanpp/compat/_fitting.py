"""Our fit, with the meanings that the arguments have in `theirs`, the package's estimator."""

from copy import deepcopy
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._hdbscan import HDBSCAN
from gpu_dbscanpp._hierarchy.model import Model
from gpu_dbscanpp._hierarchy.selection import select
from gpu_dbscanpp._inputs.rows import Matrix
from gpu_dbscanpp.compat._package import internals
from gpu_dbscanpp.compat._trees import cluster_order, condensed_tree


class _Reached(Exception):
    """Ends the package's fit where it would search for the spanning tree."""


def check(theirs: Any, X: object) -> tuple[str, Matrix, int]:
    """Run the package's own checks. Returns its choice of search, finite rows and min_samples."""

    def stop(search: Any, rows: Matrix, min_samples: int, *_: object, **__: object) -> None:
        raise _Reached(search.__name__, rows, min_samples)

    memory = theirs.memory  # each search is called through it
    theirs.memory = SimpleNamespace(cache=lambda search: partial(stop, search))
    try:
        return theirs.fit(X)
    except _Reached as reached:
        return reached.args
    finally:
        theirs.memory = memory


def fit(theirs: Any, search: str, rows: Matrix, min_samples: int, backend: str) -> HDBSCAN:
    """For what our estimator cannot serve, raises a ValueError that names the argument."""
    metric, options, alpha = theirs.metric, theirs._metric_kwargs, theirs.alpha
    if metric == "precomputed":
        stores_zeros = sparse.issparse(rows) and not np.all(rows.data)
        if stores_zeros or not np.allclose(rows.diagonal(), 0, atol=1e-6):
            raise ValueError("metric='precomputed' needs a diagonal of 0, and no stored zeros.")
    if metric == "braycurtis" and "generic" in search and rows.min() < 0:
        raise ValueError("metric='braycurtis' with algorithm='generic' needs values of at least 0.")
    ignored = "is ignored, as it is by the hdbscan package. Set algorithm='generic' to apply it."
    if metric == "minkowski" and "generic" in search:
        options = {"p": theirs.p}
    elif metric == "minkowski" and theirs.p != 2:
        warn(f"p={theirs.p} {ignored}")
    if alpha != 1 and "boruvka" in search:
        warn(f"alpha={alpha} {ignored}")
    return HDBSCAN(
        min_cluster_size=theirs.min_cluster_size + bool(theirs.match_reference_implementation),
        min_samples=min_samples + 1,  # the package does not count the row itself
        cluster_selection_epsilon=theirs.cluster_selection_epsilon,
        max_cluster_size=max(theirs.max_cluster_size, 0) or None,
        metric="cosine" if metric == "arccos" else metric,
        metric_params=options,
        alpha=1.0 if "boruvka" in search else alpha,
        cluster_selection_method=theirs.cluster_selection_method,
        allow_single_cluster=theirs.allow_single_cluster,
        backend=backend,
    ).fit(rows)


def fill(theirs: Any, ours: HDBSCAN) -> None:
    """Give it the flat clusters, and rows that the caller cannot change before they are read."""
    labels, probabilities, theirs.cluster_persistence_ = _clusters(theirs, ours)
    theirs.labels_, theirs.probabilities_ = labels, probabilities
    theirs._raw_data = deepcopy(theirs._raw_data)
    if (finite := theirs._finite_index) is not None:
        n = theirs._raw_data.shape[0]
        theirs.labels_, theirs.probabilities_ = np.full(n, -1), np.zeros(n)
        theirs.labels_[finite], theirs.probabilities_[finite] = labels, probabilities


def _clusters(theirs: Any, ours: HDBSCAN) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Labels in the order of the package's tree, probabilities, and each cluster's persistence."""
    model = Model.of(ours._arrays)
    method, epsilon = ours.cluster_selection_method, ours.cluster_selection_epsilon
    allow_root, largest = ours.allow_single_cluster, ours.max_cluster_size or len(ours.labels_)
    if theirs.cluster_selection_persistence or theirs.cluster_selection_epsilon_max < np.inf:
        entries = condensed_tree(model.hierarchy, theirs.cluster_selection_persistence)
        options = method, allow_root, False, epsilon, largest, theirs.cluster_selection_epsilon_max
        return internals.get_clusters(entries, internals.compute_stability(entries), *options)
    tree, order = model.hierarchy.tree, cluster_order(model.hierarchy.tree)
    chosen, stabilities = order[model.numbers[order] >= 0], tree.stabilities
    labels = np.append(np.argsort(model.numbers[chosen]), -1)[ours.labels_]
    if epsilon and method == "eom":  # a cluster has the stability of those that epsilon merges
        merged = select(tree, method, 0, allow_root, largest).owners == np.arange(len(order))
        stabilities = np.bincount(model.chosen.owners[merged], stabilities[merged], len(order))
    most = np.bincount(labels + 1)[1:] * tree.deaths.max()  # if all rows lasted to the largest λ
    shares = np.divide(stabilities[chosen], most, out=np.ones(len(most)), where=most < np.inf)
    return labels, ours.probabilities_, shares
