"""The HDBSCAN estimator. Pickles name this module, so the class must stay in it."""

import math
import os
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from gpu_dbscanpp import _storage
from gpu_dbscanpp._algorithm.graph import number_by_lowest_row
from gpu_dbscanpp._algorithm.model_cache import Caching
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._estimators import match_columns, parameter_names
from gpu_dbscanpp._hierarchy import centres, checks, fitted_rows, fitting, saving, selection
from gpu_dbscanpp._hierarchy.model import Model, Scores
from gpu_dbscanpp._hierarchy.spanning import suits_device
from gpu_dbscanpp._inputs import conflicts, device, metrics, params
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp._inputs.rows import Matrix
from gpu_dbscanpp._queries import Targets


class HDBSCAN(Caching, ClusterMixin, BaseEstimator):
    """Exact HDBSCAN with scikit-learn's arguments: DBSCAN at every eps, keeping what lasts longest.

    Memory is O(n). Edges of equal length are removed together, so the backend and the order of the
    rows change nothing but the clusters' numbers, and a few rows can differ from scikit-learn's.

    Parameters
    ----------
    min_cluster_size : int, default=5
        A cluster splits where it parts into two or more pieces of at least this many rows.
    min_samples : int, optional
        A row's core distance is that to its `min_samples`-th nearest row, itself included. The
        default is `min_cluster_size`. A larger one makes more rows noise.
    cluster_selection_epsilon : float, default=0.0
        Clusters that part only below this distance stay together.
    max_cluster_size : int, optional
        "eom" chooses no larger cluster.
    metric : str or callable, default="euclidean"
        As for `DBSCAN`. A precomputed matrix must be symmetric.
    metric_params : dict, optional
        Keyword arguments of the metric.
    alpha : float, default=1.0
        Distances between rows, but not core distances, are divided by it.
    algorithm : {"auto", "brute", "kd_tree", "ball_tree"}, default="auto"
    leaf_size : int
    copy : bool
        These three are accepted for compatibility, and change no result. `X` is never changed.
    n_jobs : int, optional
        Threads. Unlike in scikit-learn, None is all that the process may use.
    cluster_selection_method : {"eom", "leaf"}, default="eom"
        The most stable clusters (excess of mass), or the smallest ones.
    allow_single_cluster : bool, default=False
        Whether all the data may be chosen as one cluster.
    store_centers : {"centroid", "medoid", "both"}, optional
        Which of `centroids_` and `medoids_` to compute.
    assign_all : bool, default=False
        Give each noise row the cluster of its nearest clustered row, here and in `predict`. Its
        probability stays 0.
    backend : {"auto", "cuda", "cpu", "numpy"}, default="auto"
        Where the spanning tree is built. It never changes the labels.
    verbose : bool, default=False
        Show a progress bar for each stage.

    Attributes
    ----------
    labels_ : array of shape (n,)
        Clusters, numbered from 0 in the order of their lowest row. -1 is noise, -2 a row with an
        infinite value, and -3 a row with NaN.
    probabilities_ : array of shape (n,)
        How long each row lasts in its cluster, from 0 (noise) to 1.
    outlier_scores_ : array of shape (n,)
        GLOSH: from 0 at the densest place of a row's cluster, towards 1 far from it.
    centroids_, medoids_ : arrays of shape (n_clusters_, D)
        Each cluster's mean (on the sphere, under "haversine"), and its row with the least sum of
        distances, with rows weighted by their probabilities. Present as `store_centers` asks.
    n_clusters_, n_features_in_ : int
    backend_ : str
        The backend that ran.
    feature_names_in_ : array of shape (D,)
        Present when `X` has column names.

    Examples
    --------
    >>> from gpu_dbscanpp import HDBSCAN
    >>> X = [[0.0], [0.1], [0.2], [10], [12], [14], [60]]
    >>> HDBSCAN(min_cluster_size=3, min_samples=2).fit(X).labels_
    array([ 0,  0,  0,  1,  1,  1, -1])
    """

    assign_all = False
    """That of a pickle from before this parameter."""

    def __init__(
        self,
        min_cluster_size: int = 5,
        min_samples: int | None = None,
        cluster_selection_epsilon: float = 0.0,
        max_cluster_size: int | None = None,
        metric: str | metrics.MetricFunction = "euclidean",
        metric_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 40,
        n_jobs: int | None = None,
        cluster_selection_method: str = "eom",
        allow_single_cluster: bool = False,
        store_centers: str | None = None,
        copy: bool = True,
        *,
        assign_all: bool = False,
        backend: str = "auto",
        verbose: bool = False,
    ) -> None:
        self.min_cluster_size = min_cluster_size
        self.min_samples = min_samples
        self.cluster_selection_epsilon = cluster_selection_epsilon
        self.max_cluster_size = max_cluster_size
        self.metric = metric
        self.metric_params = metric_params
        self.alpha = alpha
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.n_jobs = n_jobs
        self.cluster_selection_method = cluster_selection_method
        self.allow_single_cluster = allow_single_cluster
        self.store_centers = store_centers
        self.copy = copy
        self.assign_all = assign_all
        self.backend = backend
        self.verbose = verbose

    def fit(self, X: object, y: object = None, sample_weight: object = None) -> Self:
        """Cluster `X`, and return the estimator.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, D)
            As for `DBSCAN.fit`, but rows may hold NaN or infinity. They are left out.
        y : ignored
        sample_weight : array-like of shape (n,), optional
            At least 0. A row of weight w counts as w copies of it. A row of weight 0 takes no part,
            and is then labelled as `predict` would label it.

        Examples
        --------
        >>> from gpu_dbscanpp import HDBSCAN
        >>> HDBSCAN(min_cluster_size=3).fit([[0], [1], [9]], sample_weight=[2, 1, 4]).labels_
        array([0, 0, 1])
        """
        self._check_params()
        params.require("alpha", self.alpha, params.ALPHA_OF_A_FIT)
        checks.check_algorithm(self.algorithm, self.metric, X)
        metric = checks.over_the_poles(metrics.resolve(self.metric, self.metric_params))
        engine = self._engine()
        conflicts.refuse(metric=self.metric, store_centers=self.store_centers)
        data, unfit = checks.finite_data(X, metric, engine, sample_weight)
        min_samples = int(self.min_samples or self.min_cluster_size)
        checks.check_size(data, min_samples)
        checks.check_latitudes(data)
        sizes, progress = (min_samples, int(self.min_cluster_size)), Progress(self.verbose)
        hierarchy, backend = fitting.build(data, *sizes, float(self.alpha), engine, progress)
        checks.check_connected(data, hierarchy, min_samples)

        # Centres and rows that are not finite are the host's work.
        on_device = suits_device(backend, data.n) and unfit is None and self.store_centers is None
        hashes = fitted_rows.hashes_to_keep(data, hierarchy)
        model = self._select(hierarchy, self._rows_to_keep(hierarchy, data))
        model, results, found = self._label(model, data, hashes, on_device)
        if unfit is not None:
            results, model = checks.with_unfit_rows(results, unfit), model.among(unfit == 0)
        attributes = _attributes(model, results, found, data)

        # Nothing is stored until here, so a fit that fails leaves the estimator as it was.
        match_columns(self, data, reset=True)
        for name in ("centroids_", "medoids_", "_file_columns"):
            self.__dict__.pop(name, None)
        self.__dict__.update(attributes, backend_=backend)
        self._arrays, self._metric = model.arrays() | hashes, metric
        return self

    def reselect(self, **changes: Any) -> Self:
        """A new fitted estimator, whose clusters are chosen anew from this one's spanning tree.

        It equals a fresh fit with these values and the `min_samples` of this fit, but needs no
        search for that tree. This estimator does not change.

        Parameters
        ----------
        **changes
            Any of `min_cluster_size`, `max_cluster_size`, `cluster_selection_method`,
            `cluster_selection_epsilon`, `allow_single_cluster`, `assign_all` and `store_centers`.

        Examples
        --------
        >>> from gpu_dbscanpp import HDBSCAN
        >>> fine = HDBSCAN(min_cluster_size=2).fit([[0], [1], [5], [6], [30], [31], [35], [36]])
        >>> fine.labels_
        array([0, 0, 1, 1, 2, 2, 3, 3])
        >>> fine.reselect(min_cluster_size=3).labels_
        array([0, 0, 0, 0, 1, 1, 1, 1])
        """
        check_is_fitted(self)
        kept = self.get_params(deep=False)
        kept["min_samples"] = self.min_samples or self.min_cluster_size
        checks.check_changes(changes, kept)
        new = type(self)(**kept | changes)
        new._check_params()
        old, fitted = Model.of(self._arrays), device.to_host(self.labels_)
        places = None if old.hierarchy.places is None else old.hierarchy.places[fitted >= -1]
        facts = {"hdbscan": True, "weightless": places is not None and places.min() < 0}
        conflicts.refuse(reselect=True, **new.get_params(deep=False), **facts)

        # The distinct rows are labelled as if they were all the data.
        hierarchy = fitting.condense_again(old.hierarchy, int(new.min_cluster_size), new._engine())
        model = new._select(hierarchy._replace(distinct=None, places=None), old.rows)
        metric = self._metric
        metric = metric if metric.precomputed else metric.specialise(old.rows, old.rows)
        weights = None if hierarchy.sizes is None else hierarchy.sizes / hierarchy.unit
        data = Data(
            old.rows, Neighbourhood(metric), weights, on_device=device.is_device(self.labels_)
        )
        model, results, found = new._label(model, data, {}, False)
        if places is not None:
            results = [values[places] for values in results]
            results = checks.with_unfit_rows(results, np.where(fitted < -1, fitted, 0))

        model = replace(model, hierarchy=hierarchy)
        same = ("n_features_in_", "feature_names_in_", "backend_", "_metric", "_file_columns")
        new.__dict__.update({name: vars(self)[name] for name in same if name in vars(self)})
        new.__dict__.update(_attributes(model, results, found, data))
        new._arrays = self._arrays | model.arrays()
        return new

    def _check_params(self) -> None:
        params.check_hdbscan(**{name: getattr(self, name) for name in parameter_names(HDBSCAN)})

    def _engine(self) -> Engine:
        return Engine(self.backend, n_jobs=self.n_jobs)

    def _select(self, hierarchy: fitting.Hierarchy, rows: Matrix) -> Model:
        """The model, before its clusters have their numbers."""
        largest = (self.max_cluster_size or math.inf) * hierarchy.unit
        options = float(self.cluster_selection_epsilon), bool(self.allow_single_cluster), largest
        chosen = selection.select(hierarchy.tree, self.cluster_selection_method, *options)
        return Model(hierarchy, chosen, np.empty(0, np.int64), rows)

    def _rows_to_keep(self, hierarchy: fitting.Hierarchy, data: Data) -> Matrix:
        kept = np.empty(0, np.int64) if data.metric.precomputed else hierarchy.distinct
        if kept is not None:
            return device.to_host(data.take(kept, self._engine().threads()))
        return device.to_host(data.rows) if device.is_device(data.rows) else data.rows.copy()

    def _label(
        self, model: Model, data: Data, hashes: dict[str, np.ndarray], on_device: bool
    ) -> tuple[Model, list[Array], dict[str, np.ndarray]]:
        """The model with its numbers; the labels and both scores of `data`; and the centres."""
        owners, *scores = self._of_all_rows(model.own_scores(on_device), model, data, hashes)
        owners, n_owners = device.to_host(owners), len(model.hierarchy.tree.parents)
        model = replace(model, numbers=number_by_lowest_row(owners, n_owners))
        labels = model.numbers[owners]
        found = self._centres(data, labels, scores[0], int(model.numbers.max()) + 1)
        if self.assign_all:
            with Progress(self.verbose).stage("assign"):
                _assign_noise(labels, self._clustered(model), data)
        return model, [labels, *scores], found

    def _targets(self, model: Model) -> Targets:
        """The model's distinct rows."""
        distinct = model.hierarchy.distinct
        rows = np.arange(len(model.hierarchy.core_distances)) if distinct is None else distinct
        return Targets(self._engine(), rows, model.rows)

    def _clustered(self, model: Model) -> Targets:
        """Those of them that are not noise, with their labels."""
        distinct, labels = model.hierarchy.distinct, model.own_labels()
        places = np.flatnonzero(labels >= 0)
        rows = places if distinct is None else distinct[places]
        values = model.rows[places] if model.rows.shape[0] else model.rows  # none, if precomputed
        return Targets(self._engine(), rows, values, labels[places])

    def _fitted_rows(self) -> Targets:
        return self._targets(Model.of(self._arrays))

    def _clustered_rows(self) -> Targets:
        return self._clustered(Model.of(self._arrays))

    def _of_all_rows(
        self, scores: Scores, model: Model, data: Data, hashes: dict[str, np.ndarray]
    ) -> Scores:
        """Given those of the distinct rows."""
        if (places := model.hierarchy.places) is None:
            return scores
        scores = Scores(*(device.to_host(values)[places] for values in scores))
        if len(weightless := np.flatnonzero(places < 0)):
            queries = replace(data.select(weightless), query=True)
            known = fitted_rows.find(queries, model, hashes, np.full(queries.n, -1))
            near = model.scores_near(*self._nearest(self._targets(model), queries, known))
            for values, more in zip(scores, near, strict=True):
                values[weightless] = more
        return scores

    def _nearest(
        self, targets: Targets, queries: Data, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The place of each query's nearest distinct row, and their distance over `alpha`.

        `known` has the place of each query that is such a row, else -1.
        """
        nearest, measured = map(device.to_host, targets.nearest(queries, math.inf))
        nearest, measured = np.where(known < 0, nearest, known), np.where(known < 0, measured, 0)
        return nearest, queries.metric.distance(measured) / float(self.alpha)

    def _centres(
        self, data: Data, labels: np.ndarray, weights: np.ndarray, size: int
    ) -> dict[str, np.ndarray]:
        if self.store_centers is None:
            return {}
        weights = weights if data.weights is None else weights * data.weights
        clusters = device.to_host(data.rows), weights, labels, size, data.metric
        found = {}
        if self.store_centers != "medoid":
            found["centroids_"] = centres.centroids(*clusters)
        if self.store_centers != "centroid":
            found["medoids_"] = centres.medoids(*clusters)
        return found

    def fit_predict(self, X: object, y: object = None, sample_weight: object = None) -> Array:
        """Cluster `X` and return `labels_`.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Examples
        --------
        >>> from gpu_dbscanpp import HDBSCAN
        >>> HDBSCAN(min_cluster_size=2).fit_predict([[0], [1], [8], [9], [float("nan")]])
        array([ 0,  0,  1,  1, -3])
        """
        more = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self.fit(X, **more).labels_  # a subclass's fit may be scikit-learn's

    def predict(self, X: object) -> Array:
        """The cluster of each row's nearest fitted row, or -1. The clusters do not change.

        A row is noise if that fitted row is, or is farther than the distance at which its cluster
        parts from the others. A fitted row is at distance 0 from itself, whatever the metric or the
        matrix says, and so gets its label in `labels_`. Under `assign_all`, a row that would be
        noise gets the cluster of its nearest clustered row.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (k, D)
            New rows, or with ``metric="precomputed"`` their (k, n) distances to the fitted rows.

        Returns
        -------
        labels : array of shape (k,)

        Examples
        --------
        >>> from gpu_dbscanpp import HDBSCAN
        >>> HDBSCAN(min_cluster_size=2).fit([[0], [1], [8], [9]]).predict([[2], [7], [30]])
        array([ 0,  1, -1])
        """
        check_is_fitted(self)
        self._check_params()
        model, engine = Model.of(self._arrays), self._engine()
        data, unfit = checks.finite_data(X, self._metric, engine, fitted=model.rows)
        match_columns(self, data, reset=False)
        checks.check_latitudes(data)
        labels = np.empty(0, np.int64)
        if data.n:
            in_order = fitted_rows.places_in_order(model.hierarchy, data.n, unfit)
            known = fitted_rows.find(data, model, self._arrays, in_order)
            labels = model.labels_near(*self._nearest(self._cached(self._fitted_rows), data, known))
            if self.assign_all:
                _assign_noise(labels, self._cached(self._clustered_rows), data)
        return data.deliver(
            labels if unfit is None else checks.with_unfit_rows([labels], unfit)[0]
        )[0]

    def dbscan_clustering(self, cut_distance: float, min_cluster_size: int = 5) -> Array:
        """The clusters of DBSCAN at an eps just below `cut_distance`, with border rows as noise.

        Parameters
        ----------
        cut_distance : float
            Rows are joined by mutual reachability distances below it.
        min_cluster_size : int, default=5
            Smaller clusters are noise too.

        Returns
        -------
        labels : array of shape (n,)
            Numbered as `labels_` are. A row of weight 0 is noise.

        Examples
        --------
        >>> from gpu_dbscanpp import HDBSCAN
        >>> model = HDBSCAN(min_cluster_size=2).fit([[0], [1], [8], [11]])
        >>> model.dbscan_clustering(2, min_cluster_size=2)
        array([ 0,  0, -1, -1])
        """
        check_is_fitted(self)
        params.require("cut_distance", cut_distance, params.NOT_NEGATIVE)
        params.require("min_cluster_size", min_cluster_size, params.COUNT)
        model, fitted = Model.of(self._arrays), device.to_host(self.labels_)
        keys, places = model.cut(float(cut_distance), int(min_cluster_size)), model.hierarchy.places
        size, keys = len(keys), keys if places is None else np.append(keys, -1)[places]
        labels = number_by_lowest_row(keys, size)[keys]
        return device.like(np.where(fitted < -1, fitted, labels), self.labels_)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which `gpu_dbscanpp.load` reads back.

        Parameters
        ----------
        path : str or path-like
            The file's exact name. It holds a copy of the fitted rows.

        Examples
        --------
        >>> from gpu_dbscanpp import HDBSCAN
        >>> HDBSCAN(min_cluster_size=2).fit([[0], [1], [8], [9]]).save("line.model")
        """
        check_is_fitted(self)
        _storage.write_archive(path, *self._contents(), self._metric)

    def _contents(self) -> tuple[_storage.Named, _storage.Arrays]:
        return saving.contents(self.get_params(deep=False) | vars(self))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds NumPy arrays, so that it loads where there is no GPU."""
        return {name: device.to_host(value) for name, value in super().__getstate__().items()}

    def __sklearn_tags__(self) -> Tags:
        tags, precomputed = super().__sklearn_tags__(), self.metric == "precomputed"
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, not precomputed
        tags.input_tags.pairwise = tags.input_tags.positive_only = precomputed
        return tags


def _attributes(
    model: Model, results: list[Array], found: dict[str, np.ndarray], data: Data
) -> dict[str, object]:
    """From what `HDBSCAN._label` gives, with the arrays where the owner of `data` wants them."""
    names = ["labels_", "probabilities_", "outlier_scores_", *found]
    arrays = dict(zip(names, data.deliver(*results, *found.values()), strict=True))
    return arrays | {"n_clusters_": int(model.numbers.max()) + 1}


def _assign_noise(labels: np.ndarray, clustered: Targets, data: Data) -> None:
    """Change each -1 among the `labels` of `data`, unless no clustered row is in reach."""
    if len(noise := np.flatnonzero(labels < 0)):
        queries = replace(data.select(noise), query=True)
        nearest, measured = map(device.to_host, clustered.nearest(queries, math.inf))
        is_near = (nearest >= 0) & (queries.metric.distance(measured) < math.inf)
        labels[noise[is_near]] = clustered.numbers[nearest[is_near]]
