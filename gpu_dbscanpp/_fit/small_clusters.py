"""`min_cluster_size`: a cluster with fewer rows becomes noise, and the others close up.

A model keeps the cores that were dropped. A border row that went to one of them is noise, even if
a core of a larger cluster is near it too, and `predict` needs them to say the same.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._inputs.device import where_it_fits


class Dropped(NamedTuple):
    """The cores of the small clusters. A model stores `_asdict()`, so its pickle names no class."""

    rows: Array
    numbers: Array
    """Their clusters, as numbered before any was dropped."""
    components: Any


class AllCores(NamedTuple):
    """The cores of a fit before any was dropped, ascending."""

    rows: np.ndarray
    numbers: np.ndarray
    components: Any
    labels: np.ndarray
    """As `renumbering` gives them."""


def renumbering(is_kept: Array) -> Array:
    """The label of each cluster, or -1; and one more -1, for noise."""
    labels = np.where(is_kept, np.cumsum(is_kept, dtype=np.int64) - 1, -1)
    return np.concatenate([labels, np.zeros_like(labels, shape=1) - 1])


def without_small(found: Result, min_size: int) -> Result:
    """The result with only the clusters of at least `min_size` rows. It stays where it is."""

    def drop(labels: Array, cores: Array) -> Result:
        new = renumbering(np.bincount(labels + 1, minlength=found.n_clusters + 1)[1:] >= min_size)
        return renumbered(found._replace(labels=new[labels], cores=cores), labels[cores], new)

    return found if min_size == 1 else where_it_fits(drop, found.labels, found.cores)


def renumbered(found: Result, numbers: Array, new: Array) -> Result:
    """`found`, whose labels are the `new` ones already. Its cores had these `numbers`."""
    is_kept, cores = new[numbers] >= 0, found.cores
    dropped = None if is_kept.all() else (cores[~is_kept], numbers[~is_kept])
    return found._replace(cores=cores[is_kept], n_clusters=int(new.max()) + 1, dropped=dropped)


def restored(rows: np.ndarray, labels: np.ndarray, components: Any, dropped: Dropped) -> AllCores:
    """Given the cores that were kept, their labels and their values."""
    is_kept = np.ones(labels.max(initial=-1) + 1 + len(np.unique(dropped.numbers)), bool)
    is_kept[dropped.numbers] = False
    rows = np.concatenate([rows, dropped.rows])
    numbers = np.concatenate([np.flatnonzero(is_kept)[labels], dropped.numbers])
    order, both = rows.argsort(), dropped.components
    if len(labels):
        parts = [components, both]
        both = sparse.csr_array(sparse.vstack(parts)) if sparse.issparse(both) else np.vstack(parts)
    return AllCores(rows[order], numbers[order], both[order], renumbering(is_kept))
