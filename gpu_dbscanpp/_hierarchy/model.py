"""What a fit of HDBSCAN keeps, and the answers that come from it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.graph import components
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._hierarchy import selection
from gpu_dbscanpp._hierarchy.condensing import CondensedTree, as_lambdas
from gpu_dbscanpp._hierarchy.fitting import Hierarchy, added_up
from gpu_dbscanpp._hierarchy.selection import Selection
from gpu_dbscanpp._inputs.device import or_else, upload
from gpu_dbscanpp._inputs.rows import Matrix


class Scores(NamedTuple):
    owners: Array
    """Each row's chosen cluster of the condensed tree, or -1."""
    probabilities: Array
    outlier_scores: Array


@dataclass(frozen=True)
class Model:
    """A fitted estimator stores `arrays()` rather than this, so that its pickles name no class."""

    hierarchy: Hierarchy
    chosen: Selection
    numbers: np.ndarray
    """The label of each cluster of the tree that is chosen; else -1, as is one more entry."""
    rows: Matrix
    """A copy of the hierarchy's distinct rows, for `predict`. A precomputed matrix keeps none."""

    def arrays(self) -> dict[str, Matrix]:
        named = self.hierarchy._asdict() | self.chosen._asdict()
        named |= {f"tree_{name}": array for name, array in named.pop("tree")._asdict().items()}
        named |= {"unit": np.array(self.hierarchy.unit), "numbers": self.numbers, "rows": self.rows}
        return {name: array for name, array in named.items() if array is not None}

    @classmethod
    def of(cls, arrays: dict[str, Matrix]) -> "Model":
        tree = CondensedTree(*(arrays[f"tree_{name}"] for name in CondensedTree._fields))
        optional = ["distinct", "places", "sizes", *Hierarchy._field_defaults]
        known: dict[str, Any] = dict.fromkeys(optional) | arrays
        known |= {"tree": tree, "unit": float(arrays["unit"])}
        hierarchy = Hierarchy(*(known[name] for name in Hierarchy._fields))
        chosen = Selection(*(arrays[name] for name in Selection._fields))
        return cls(hierarchy, chosen, arrays["numbers"], arrays["rows"])

    def among(self, is_fitted: np.ndarray) -> "Model":
        """With rows numbered among more rows, of which these were fitted."""
        hierarchy = self.hierarchy
        rows, places = np.flatnonzero(is_fitted), np.full(len(is_fitted), -1)
        places[rows] = np.arange(len(rows)) if hierarchy.places is None else hierarchy.places
        distinct = rows if hierarchy.distinct is None else rows[hierarchy.distinct]
        return replace(self, hierarchy=hierarchy._replace(distinct=distinct, places=places))

    def own_scores(self, on_device: bool) -> Scores:
        """Those of the distinct rows. With `on_device` they are computed, and left, on the GPU."""
        rows = self.hierarchy.tree.row_clusters, self.hierarchy.tree.row_lambdas
        on_host = partial(self._scores, *rows)
        return (
            or_else(lambda: self._scores(*map(upload, rows)), on_host) if on_device else on_host()
        )

    def own_labels(self) -> np.ndarray:
        """Those of the distinct rows, with noise as -1 whatever `assign_all` is."""
        tree = self.hierarchy.tree
        return self.numbers[self.chosen.owner_of(tree.row_clusters, tree.row_lambdas)]

    def scores_near(self, nearest: np.ndarray, distances: np.ndarray) -> Scores:
        """Those of new rows, given each one's nearest distinct row (or -1) and its distance.

        A new row goes with that row for as long as their mutual reachability distance allows.
        """
        return self._scores(*self._leaving(nearest, distances))

    def labels_near(self, nearest: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Their labels alone, in a time that does not depend on the size of the tree."""
        return self.numbers[self.chosen.owner_of(*self._leaving(nearest, distances))]

    def _leaving(self, nearest: np.ndarray, distances: np.ndarray) -> tuple[Array, Array]:
        """The last cluster of each new row, and the λ at which it leaves that."""
        tree = self.hierarchy.tree
        lambdas = np.minimum(tree.row_lambdas[nearest], as_lambdas(distances))
        return tree.row_clusters[nearest], lambdas

    def _scores(self, clusters: Array, lambdas: Array) -> Scores:
        tree, owners = self.hierarchy.tree, self.chosen.owner_of(clusters, lambdas)
        strengths = selection.probabilities(tree, owners, lambdas)
        return Scores(owners, strengths, selection.outlier_scores(tree, clusters, lambdas))

    def cut(self, distance: float, min_size: int) -> np.ndarray:
        """A key for each distinct row: its component of the edges below `distance`, or -1."""
        _, _, cores, first, second, lengths, sizes, unit, *_ = self.hierarchy
        keys = components(len(cores), first[lengths < distance], second[lengths < distance])
        totals = added_up(sizes, keys, len(cores))
        # Copies of a row, which a weight stands for too, part at its core distance.
        is_whole = (cores < distance) | (min_size == 1)
        return np.where((totals[keys] >= min_size * unit) & is_whole, keys, -1)
