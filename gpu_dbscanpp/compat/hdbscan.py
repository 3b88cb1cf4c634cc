"""The hdbscan package, with an `HDBSCAN` whose fit is ours. Pickles name this module."""

from functools import cached_property
from inspect import Parameter, Signature, signature
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse

from gpu_dbscanpp._algorithm.graph import number_by_lowest_row
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._hierarchy.model import Model
from gpu_dbscanpp._inputs import device
from gpu_dbscanpp.compat import _fitting, _trees
from gpu_dbscanpp.compat._package import internals, package

__all__ = [name for name in vars(package) if not name.startswith("_")]
globals().update({name: getattr(package, name) for name in __all__})


class HDBSCAN(package.HDBSCAN):
    """`hdbscan.HDBSCAN`, with the fit and the `backend` argument of `gpu_dbscanpp.HDBSCAN`.

    What that cannot serve is left to the package, with a warning; `backend_` is then "hdbscan".
    """

    def __init__(self, *args: Any, backend: str = "auto", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.backend = backend

    # scikit-learn reads an estimator's parameters from this signature.
    *_named, _metric_options = signature(package.HDBSCAN.__init__).parameters.values()
    _backend = Parameter("backend", Parameter.KEYWORD_ONLY, default="auto")
    vars(__init__)["__signature__"] = Signature([*_named, _backend, _metric_options])

    def fit(self, X: object, y: object = None) -> Self:
        """Cluster `X`, and return the estimator. Trees and prediction data are built when read."""
        arguments = {name: getattr(self, name) for name in package.HDBSCAN._get_param_names()}
        theirs, X = package.HDBSCAN(**arguments, **self._metric_kwargs), device.to_host(X)
        search = _fitting.check(theirs, X)
        if self.metric != "precomputed" and not theirs._all_finite:
            theirs._finite_index = internals.get_finite_row_indices(theirs._raw_data)
        can_predict = self.metric in internals.BALLTREE_VALID_METRICS
        if self.prediction_data and can_predict and (issparse(X) or not theirs._all_finite):
            raise ValueError("prediction_data=True needs dense, finite rows. Pass only those.")
        try:
            ours = _fitting.fit(theirs, *search, self.backend)
        except ValueError as error:
            if self.backend != "auto":
                raise
            warn(f"This fit is left to the hdbscan package, which is slower. {error}")
            self.__dict__.update(vars(theirs.fit(X)), backend_="hdbscan", _arrays={}, _fitted=None)
            return self
        _fitting.fill(theirs, ours)
        # What is built later reads `_fitted`, since the caller may change labels_ or a parameter.
        self.__dict__.update(vars(theirs), labels_=theirs.labels_.copy(), _fitted=theirs)
        self.backend_, self._arrays = ours.backend_, ours._arrays | {"rows": np.empty(0)}
        del self._condensed_tree, self._single_linkage_tree
        if self.gen_min_span_tree or self.branch_detection_data:
            del self._min_spanning_tree
        if self.prediction_data:
            del self._prediction_data
        if self.branch_detection_data:
            self.generate_branch_detection_data()
        return self

    def dbscan_clustering(self, cut_distance: float, min_cluster_size: int = 5) -> np.ndarray:
        """The package's clusters, numbered by their lowest row whatever the backend."""
        keys = super().dbscan_clustering(cut_distance, min_cluster_size)
        return number_by_lowest_row(keys, len(keys))[keys]

    # The package sets these four attributes, which hides them until `fit` deletes its values.

    @cached_property
    def _condensed_tree(self) -> np.ndarray:
        persistence = self._fitted.cluster_selection_persistence
        tree = _trees.condensed_tree(Model.of(self._arrays).hierarchy, persistence)
        return self._with_all_rows(internals.remap_condensed_tree, tree)

    @cached_property
    def _single_linkage_tree(self) -> np.ndarray:
        tree = internals.label(_trees.spanning_tree(Model.of(self._arrays).hierarchy))
        return self._with_all_rows(internals.remap_single_linkage_tree, tree)

    @cached_property
    def _min_spanning_tree(self) -> np.ndarray:
        return _trees.spanning_tree(Model.of(self._arrays).hierarchy)

    @cached_property
    def _prediction_data(self) -> Any:
        self._fitted._condensed_tree = self._condensed_tree
        self._fitted.generate_prediction_data()
        return self._fitted._prediction_data

    def _with_all_rows(self, remap: Any, tree: np.ndarray) -> np.ndarray:
        if (finite := self._finite_index) is None:
            return tree
        others = np.setdiff1d(np.arange(len(self.labels_)), finite)
        return remap(tree, dict(enumerate(finite)), others)

    def _renumbered(self) -> Any:
        """A copy whose spanning tree numbers all rows. Branch detection counts only finite ones."""
        copy, tree = package.HDBSCAN(), self._min_spanning_tree
        if tree is not None and self._finite_index is not None:
            tree = np.column_stack([self._finite_index[tree[:, :2].astype(int)], tree[:, 2]])
        vars(copy).update(vars(self), _min_spanning_tree=tree)
        return copy

    @package.HDBSCAN.minimum_spanning_tree_.getter
    def minimum_spanning_tree_(self) -> Any:
        return self._renumbered().minimum_spanning_tree_

    @package.HDBSCAN.relative_validity_.getter
    def relative_validity_(self) -> float:
        return self._renumbered().relative_validity_

    def __sklearn_clone__(self) -> Self:
        """With the metric's options, such as `V`, which `get_params` leaves out."""
        clone = super().__sklearn_clone__()
        clone._metric_kwargs = dict(self._metric_kwargs)
        return clone
