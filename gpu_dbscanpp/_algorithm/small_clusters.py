"""`min_cluster_size`: a cluster with fewer rows becomes noise, and the others close up.

A model keeps the cores that were dropped. A border row that went to one of them is noise, even if
a core of a larger cluster is near it too, and `predict` needs them to say the same.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Dropped(NamedTuple):
    """The cores of the small clusters. A model stores `_asdict()`, so its pickle names no class."""

    rows: np.ndarray
    numbers: np.ndarray
    """Their clusters, as numbered before any was dropped."""
    components: Any


class AllCores(NamedTuple):
    """The cores of a fit before any was dropped, ascending."""

    rows: np.ndarray
    numbers: np.ndarray
    components: Any
    labels: np.ndarray
    """As `renumbering` gives them."""


def renumbering(is_kept: np.ndarray) -> np.ndarray:
    """The label of each cluster, or -1; and one more -1, for noise."""
    return np.append(np.where(is_kept, is_kept.cumsum() - 1, -1), -1)


def by_size(labels: np.ndarray, n_clusters: int, min_size: int) -> np.ndarray:
    """The `renumbering` that keeps the clusters of at least `min_size` rows."""
    return renumbering(np.bincount(labels + 1, minlength=n_clusters + 1)[1:] >= min_size)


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
