"""`DBSCAN` and `DBSCANPP`. Pickles name this module, so the classes must stay in it."""

import inspect
import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from gpu_dbscanpp import _queries, _storage
from gpu_dbscanpp._algorithm.pipeline import Seed
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.result import Result
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._fit import runner, small_clusters
from gpu_dbscanpp._fit.small_clusters import AllCores, Dropped
from gpu_dbscanpp._fit.specification import Specification
from gpu_dbscanpp._inputs import conflicts, device, metrics, params
from gpu_dbscanpp._inputs.box import Box
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.rows import Matrix, own_class, own_type


class _Estimator(ClusterMixin, BaseEstimator):
    """What `DBSCAN` and `DBSCANPP` share: they differ only in their settings, and in `predict`."""

    _settings: ClassVar[dict[str, object]] = {}
    """Those of the specification that no parameter sets."""
    eps: float
    metric: str | metrics.MetricFunction
    # For a pickle, or a subclass, from before these parameters.
    recall, min_cluster_size, verbose, backend = 1.0, 1, False, "auto"
    max_mbytes_per_batch: float | None = None

    _metric: metrics.Metric
    _dropped: dict[str, Matrix] | None = None
    """The fields of `Dropped`, if any cluster was too small."""
    _fitted_with: str | None = None
    """The name of an argument of the fit that new rows lack, if there was one."""

    def _kind(self) -> type:
        return DBSCAN if isinstance(self, DBSCAN) else DBSCANPP

    def _arguments(self) -> dict[str, Any]:
        """Only ours: a subclass may use any other name as it likes."""
        arguments = {name: getattr(self, name) for name in parameter_names(self._kind())}
        if type(self) is not self._kind():  # it may have had a `verbose` of its own before ours
            arguments["verbose"] = bool(self.verbose)
        return arguments

    def _specification(self, **more: object) -> Specification:
        return Specification.of(**self._arguments(), **self._settings, **more)

    def _engine(self) -> Engine:
        return Engine.of(params.checked(**self._arguments()))

    def _components(self, X: object, rows: Matrix) -> Matrix:
        return rows

    def fit(self, X: object, y: object = None, sample_weight: object = None) -> Self:
        """Cluster `X`, and return the estimator.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, D)
            The rows, or with ``metric="precomputed"`` their (n, n) distances. It may be a pandas or
            Polars frame or column of vectors. An array on a GPU gives CuPy results. Never changed.
        y : ignored
        sample_weight : array-like of shape (n,), optional
            What each row counts towards `min_samples`. May be zero or negative.

        Examples
        --------
        >>> from gpu_dbscanpp import DBSCANPP
        >>> DBSCANPP(eps=1, min_samples=3).fit([[0], [1], [9]], sample_weight=[2, 1, 1]).labels_
        array([ 0,  0, -1])
        """
        return self._fit(self._specification(), X, sample_weight)

    def _fit(self, specification: Specification, X: Any, sample_weight: object) -> Self:
        fit = specification.applied_to(X, sample_weight)
        data, take = fit.data, partial(fit.data.take, threads=fit.engine.threads())
        data.warn_of_rounding(fit.plan.eps)
        # The index is freed before the rows are copied, so that the two are never held at once.
        found = runner.cluster(fit)
        arrays = data.deliver(found.labels, found.cores, take(found.cores), found.sample)
        labels, cores, components, sample = arrays
        if not data.on_device:
            components = self._components(data.source, components)
        found = found._replace(labels=labels, cores=cores, sample=sample)
        fitted = fitted_attributes(specification, found, components, take)
        return self._store(fitted, header_of(data), found.advice)

    def _store(self, fitted: dict[str, Any], header: object, advice: str | None) -> Self:
        """Nothing is stored before this, so a fit that fails leaves the estimator as it was."""
        validate_data(self, header, skip_check_array=True)
        for stale in ("sample_indices_", "_file_columns"):  # the latter is a loaded model's
            self.__dict__.pop(stale, None)
        self.__dict__.update(fitted)
        if advice:
            warn(advice)
        return self

    def fit_predict(self, X: object, y: object = None, sample_weight: object = None) -> Array:
        """Cluster `X` and return `labels_`, where -1 is noise.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Examples
        --------
        >>> from gpu_dbscanpp import DBSCANPP
        >>> DBSCANPP(eps=1, min_samples=2).fit_predict([[0], [1], [9]])
        array([ 0,  0, -1])
        """
        return self.fit(X, sample_weight=sample_weight).labels_

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which `gpu_dbscanpp.load` reads back.

        Parameters
        ----------
        path : str or path-like
            The file's exact name. An existing file is replaced only once the new one is whole.

        Examples
        --------
        >>> from gpu_dbscanpp import DBSCAN
        >>> model = DBSCAN(eps=1, min_samples=2).fit([[0], [1], [8], [9]])
        >>> model.save("line.model")
        """
        conflicts.refuse(save=True, **self._settings)
        check_is_fitted(self)
        _storage.write(path, self._kind().__name__, self._arguments(), self.__getstate__())

    @cached_property
    def sample_indices_(self) -> Array:
        """Where the sample is every row, it takes no memory until it is read."""
        return device.arange_like(self.m_, self.labels_)

    def _new_rows(self, X: object, engine: Engine, fitted: Matrix) -> Data:
        data = Data.given(X, self._metric, engine.threads(), fitted=fitted)
        match_columns(self, data, reset=False)
        data.warn_of_rounding(self.eps)
        return data

    def _core_labels(self) -> Array:
        return device.take(self.labels_, self.core_sample_indices_)

    def _all_cores(self, components: Matrix) -> AllCores:
        """Those that decide the label of a new row. `components` are the kept ones' values."""
        kept = self.core_sample_indices_, self._core_labels(), components
        if self._dropped is None:
            return AllCores(*kept, np.append(np.arange(self.n_clusters_), -1))
        rows, labels, values = map(device.to_host, kept)
        return small_clusters.restored(rows, labels, values, Dropped(**_on_host(self._dropped)))

    def __getstate__(self) -> dict[str, Any]:
        """It holds NumPy arrays, so that it loads where there is no GPU, and lists the sample."""
        state = _on_host(super().__getstate__())
        if "m_" in state and "sample_indices_" not in state:
            state["sample_indices_"] = np.arange(state["m_"], dtype=np.int64)
        return state | {"_dropped": _on_host(self._dropped)} if self._dropped else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A fit from before `recall` was exact."""
        super().__setstate__({"recall_": 1.0} | state if "labels_" in state else state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        tags.input_tags.allow_nan = self.metric == "nan_euclidean"
        return tags


class DBSCANPP(_Estimator):
    """DBSCAN++: density clustering that asks for the density of only `m` rows.

    Memory is O(n) whatever `eps` is. The backend, the threads and the batch size never change a
    result.

    Parameters
    ----------
    eps : float, default=0.5
        The radius of a neighbourhood. A row at exactly `eps` is inside.
    min_samples : int, default=5
        A sampled row is core when this many rows of all the data, itself included, are within
        `eps`.
    m : int, float, "cover" or "auto", default="auto"
        The sample: a count, a share of the rows in (0, 1], K-center picks until every row is
        within ``eps / 2`` of one, or the library's choice, which is every row.
    init : {"k-center", "uniform"}, default="k-center"
        How the sample is drawn. "uniform" needs a numeric `m`.
    linkage : {"core", "ball"}, default="core"
        Join two cores when they are within `link_eps`, or when any row is within `eps` of both.
    link_eps : float, optional
        The radius of "core" linkage; `eps` by default.
    assign_all : bool, default=False
        Give every row the cluster of its nearest core, however far that is.
    grow : bool, default=False
        Use the sample only to find clusters, and complete each one: the cores are then all those
        of the DBSCAN clusters that have a core in the sample.
    recall : float, default=1.0
        Below 1, find about this share of each row's neighbours, in less than quadratic time: see
        `DBSCAN`. A sample must then be uniform, and `linkage`, `link_eps`, `assign_all` and `edges`
        keep their defaults.
    min_cluster_size : int, default=1
        A cluster of fewer rows becomes noise, and the others are renumbered in order.
    metric : str or callable, default="euclidean"
        "euclidean", "sqeuclidean", "cosine", "haversine" (radians) and "hamming" of 0 and 1 are
        fast on every backend. Other scikit-learn metrics, callables and "precomputed" use NumPy.
    backend : {"auto", "cuda", "cpu", "numpy"}, default="auto"
        "auto" chooses by the size of the input, and takes a working GPU for a large one.
    edges : {"auto", "native", "faiss"}, default="auto"
        What builds the graph of cores. "auto" is "native", the backend's own search.
    max_mbytes_per_batch : float, optional
        A cap on the scratch memory of one batch, in megabytes.
    n_jobs : int, optional
        Threads, BLAS's included. None and -1 are all that the process may use.
    random_state : int, RandomState or Generator, optional
        Seeds the uniform sample.
    verbose : bool, default=False
        Show a progress bar for each stage.

    Attributes
    ----------
    labels_ : array of shape (n,)
        Clusters, numbered from 0 in the order of their lowest core row; -1 is noise.
    core_sample_indices_ : array of shape (n_cores,)
        The core rows, ascending.
    components_ : array of shape (n_cores, D)
        A copy of those rows.
    sample_indices_ : array of shape (m_,)
        The sample in pick order; ascending where every row is taken.
    m_, n_clusters_, n_features_in_ : int
    recall_ : float
        The share of a row's neighbours that the fit found, averaged over the rows that have any. It
        is measured on a sample of rows by an exact search, and is 1 only if the fit was exact.
    backend_ : str
        The backend that ran.
    feature_names_in_ : array of shape (D,)
        Present when `X` has column names.

    Examples
    --------
    >>> from gpu_dbscanpp import DBSCANPP
    >>> X = [[0, 0], [0, 1], [1, 0], [8, 8], [8, 9], [9, 8], [30, 0]]
    >>> model = DBSCANPP(eps=1.5, min_samples=3, m=3).fit(X)
    >>> model.sample_indices_
    array([0, 6, 4])
    >>> model.labels_
    array([ 0,  0,  0,  1,  1,  1, -1])
    """

    grow = False  # for a pickle from before this parameter

    def __init__(
        self,
        eps: float = 0.5,
        *,
        min_samples: int = 5,
        m: float | str = "auto",
        init: str = "k-center",
        linkage: str = "core",
        link_eps: float | None = None,
        assign_all: bool = False,
        grow: bool = False,
        recall: float = 1.0,
        min_cluster_size: int = 1,
        metric: str | metrics.MetricFunction = "euclidean",
        backend: str = "auto",
        edges: str = "auto",
        max_mbytes_per_batch: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.eps = eps
        self.min_samples = min_samples
        self.m = m
        self.init = init
        self.linkage = linkage
        self.link_eps = link_eps
        self.assign_all = assign_all
        self.grow = grow
        self.recall = recall
        self.min_cluster_size = min_cluster_size
        self.metric = metric
        self.backend = backend
        self.edges = edges
        self.max_mbytes_per_batch = max_mbytes_per_batch
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def predict(self, X: object) -> Array:
        """The cluster of each row's nearest core; -1 beyond `eps`, unless `assign_all`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (k, D)
            New rows, or with ``metric="precomputed"`` their (k, n) distances to the fitted rows.

        Returns
        -------
        labels : array of shape (k,)

        Examples
        --------
        >>> from gpu_dbscanpp import DBSCANPP
        >>> model = DBSCANPP(eps=1, min_samples=2).fit([[0], [1], [8], [9]])
        >>> model.predict([[0.5], [4], [10]])
        array([ 0, -1,  1])
        """
        check_is_fitted(self)
        rows, numbers, components, labels = self._all_cores(self.components_)
        radius = math.inf if self.assign_all else self.eps
        data, found, _ = self._nearest_core(X, radius, rows, components)
        clusters = numbers if self._dropped is None else labels[numbers]

        def look_up(found: Array, clusters: Array) -> Array:
            return np.concatenate([clusters, device.like(np.array([-1]), found)])[found]

        return data.deliver(device.where_it_fits(look_up, found, clusters))[0]

    def outlier_scores(self, X: object) -> Array:
        """Each row's distance to its nearest core, over `eps`: above 1 is out of every cluster.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (k, D)
            New rows, or with ``metric="precomputed"`` their (k, n) distances to the fitted rows.

        Returns
        -------
        scores : array of shape (k,)
            Infinite if there is no core.

        Examples
        --------
        >>> from gpu_dbscanpp import DBSCANPP
        >>> model = DBSCANPP(eps=1, min_samples=2).fit([[0], [1], [8], [9]])
        >>> model.outlier_scores([[0.5], [4]])
        array([0.5, 3. ])
        """
        check_is_fitted(self)
        data, _, measured = self._nearest_core(
            X, math.inf, self.core_sample_indices_, self.components_
        )
        scores = device.where_it_fits(lambda d: data.metric.score(d, self.eps), measured)
        return data.deliver(scores)[0]

    def _nearest_core(
        self, X: object, radius: float, cores: Array, components: Matrix
    ) -> tuple[Data, Array, Array]:
        """The rows, the position among the cores of each one's nearest (or -1), and its measure."""
        data = self._new_rows(X, engine := self._engine(), components)
        radius_sq = data.metric.threshold(radius)
        found, measured = _queries.nearest_cores(engine, cores, components, data, radius_sq)
        if not data.metric.euclidean and data.holds(cores, components):
            # These are the fitted rows, and as in the fit a core is at 0 from itself, whatever a
            # formula or a matrix's diagonal says. Its values alone would not tell it from a copy.
            cores = device.to_host(cores)
            found[cores], measured[cores] = np.arange(len(cores)), 0
        return data, found, measured


class DBSCAN(_Estimator):
    """Exact DBSCAN with scikit-learn's arguments and labels, in O(n) memory whatever `eps` is.

    A border row takes the lowest-numbered cluster that has a core within `eps`.

    Parameters
    ----------
    eps : float, default=0.5
        The radius of a neighbourhood. A row at exactly `eps` is inside.
    min_samples : int, default=5
        A row is core when this many rows, itself included, are within `eps`.
    metric : str or callable, default="euclidean"
        One of scikit-learn's, or "precomputed". `DBSCANPP` lists those that run on every backend.
    metric_params : dict, optional
        Keyword arguments of the metric. A key that it does not use is an error.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default="auto"
        Matters only for a callable metric. "ball_tree" rules pairs out by the triangle
        inequality, which the callable must then obey. The others measure every pair.
    leaf_size : int
        Accepted for compatibility; it has no effect.
    p : float, optional
        The power of ``metric="minkowski"``; 2 by default.
    n_jobs : int, optional
        Threads. Unlike in scikit-learn, None is all that the process may use.
    backend : {"auto", "cuda", "cpu", "numpy"}, default="auto"
        Where the fit runs. It never changes the labels.
    recall : float, default=1.0
        The share of each row's neighbours to find; 1 is exact DBSCAN. Below 1, such as 0.99, a fit
        of many rows with many columns compares only rows that share one of some overlapping cells,
        which takes less than quadratic time. Every core is then a true core, no two true clusters
        are merged, and true noise stays noise. Where cells would not be quicker, the fit is exact.
        It takes dense rows, weights of at least 0, and the metrics that run on every backend.
    min_cluster_size : int, default=1
        A cluster of fewer rows becomes noise, and the others are renumbered in order.
    time_eps : float or timedelta, optional
        Neighbours must also be within this in the `times` given to `fit` (ST-DBSCAN). It is a
        number for numbers, and a timedelta for datetimes.
    boxsize : float or sequence of float, optional
        The rows lie in a periodic box from 0 to this, along every column or along each; 0 is an
        open axis. Rows outside it are wrapped. `eps` must be less than half of it.
    verbose, max_mbytes_per_batch
        As for `DBSCANPP`.

    Attributes
    ----------
    labels_, core_sample_indices_, components_, n_clusters_, recall_, backend_
        And the others of `DBSCANPP`. Every row is in the sample, and `components_` has the type
        of `X`.

    Examples
    --------
    >>> from gpu_dbscanpp import DBSCAN
    >>> X = [[0, 0], [0, 1], [1, 0], [8, 8], [8, 9], [9, 8], [30, 0]]
    >>> model = DBSCAN(eps=1, min_samples=3).fit(X)
    >>> model.labels_
    array([ 0,  0,  0,  1,  1,  1, -1])
    >>> model.core_sample_indices_
    array([0, 3])
    """

    _settings: ClassVar[dict[str, object]] = {"lowest": True}
    time_eps: object = None  # for a pickle, or a subclass, from before these two
    boxsize: object = None

    def __init__(
        self,
        eps: float = 0.5,
        *,
        min_samples: int = 5,
        metric: str | metrics.MetricFunction = "euclidean",
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float | None = None,
        n_jobs: int | None = None,
        backend: str = "auto",
        recall: float = 1.0,
        min_cluster_size: int = 1,
        time_eps: object = None,
        boxsize: object = None,
        verbose: bool = False,
        max_mbytes_per_batch: float | None = None,
    ) -> None:
        self.eps = eps
        self.min_samples = min_samples
        self.metric = metric
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.p = p
        self.n_jobs = n_jobs
        self.backend = backend
        self.recall = recall
        self.min_cluster_size = min_cluster_size
        self.time_eps = time_eps
        self.boxsize = boxsize
        self.verbose = verbose
        self.max_mbytes_per_batch = max_mbytes_per_batch

    def _components(self, X: object, rows: Matrix) -> Matrix:
        """In the types that scikit-learn gives them."""
        if rows.shape[0] == 0:
            return np.empty(rows.shape)
        if (dtype := own_type(X)).kind in "biuf":
            rows = rows.astype(dtype, copy=False)
        return own_class(X)(rows) if sparse.issparse(rows) else rows

    def fit(
        self,
        X: object,
        y: object = None,
        sample_weight: object = None,
        groups: object = None,
        times: object = None,
    ) -> Self:
        """Cluster `X`, and return the estimator.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, D)
            The rows, or with ``metric="precomputed"`` their (n, n) distances. It may be a pandas or
            Polars frame or column of vectors. An array on a GPU gives CuPy results. Never changed.
        y : ignored
        sample_weight : array-like of shape (n,), optional
            What each row counts towards `min_samples`. May be zero or negative.
        groups : sequence of shape (n,), optional
            A hashable key for each row. Rows with different keys are never neighbours, so each
            group gets the clusters of its own fit. They are numbered over all rows.
        times : sequence of shape (n,), optional
            A number or a datetime for each row, for `time_eps`. Integers and nanoseconds are
            compared exactly, and datetimes with a zone as instants.

        Examples
        --------
        >>> from gpu_dbscanpp import DBSCAN
        >>> DBSCAN(eps=1, min_samples=2).fit([[0], [1], [0], [1]], groups=[7, 7, 8, 8]).labels_
        array([0, 0, 1, 1])
        """
        return self._fit(self._specification(groups=groups, times=times), X, sample_weight)

    def fit_predict(
        self,
        X: object,
        y: object = None,
        sample_weight: object = None,
        groups: object = None,
        times: object = None,
    ) -> Array:
        """Cluster `X` and return `labels_`, where -1 is noise.

        Parameters
        ----------
        X, y, sample_weight, groups, times
            As for `fit`.

        Examples
        --------
        >>> from gpu_dbscanpp import DBSCAN
        >>> DBSCAN(eps=1, min_samples=2).fit_predict([[0], [1], [9]])
        array([ 0,  0, -1])
        """
        more = {"groups": groups, "times": times}  # a subclass's fit may lack them
        given = {name: value for name, value in more.items() if value is not None}
        return self.fit(X, sample_weight=sample_weight, **given).labels_

    def predict(self, X: object) -> Array:
        """For each row, the lowest-numbered cluster with a core within `eps`, or -1.

        That is the fit's rule for border rows, so the fitted rows get their `labels_`. It is
        refused after a fit with `groups` or `times`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (k, D)
            New rows, or with ``metric="precomputed"`` their (k, n) distances to the fitted rows.

        Returns
        -------
        labels : array of shape (k,)

        Examples
        --------
        >>> from gpu_dbscanpp import DBSCAN
        >>> DBSCAN(eps=1, min_samples=2).fit([[0], [1], [8], [9]]).predict([[0.5], [4], [10]])
        array([ 0, -1,  1])
        """
        lacking = {self._fitted_with: True} if self._fitted_with else {}
        conflicts.refuse(predict=True, **self._settings, **lacking)
        check_is_fitted(self)
        engine, kept = self._engine(), device.to_host(self.components_)
        if kept.shape[0] and not self._metric.precomputed:  # it has the type of the caller's X
            kept = self._metric.check(kept, engine.threads())
        rows, numbers, components, labels = map(device.to_host, self._all_cores(kept))
        data = self._new_rows(X, engine, components)
        box = Box.of(self.boxsize, self.n_features_in_, data.metric, self.eps)
        data = replace(data, neighbourhood=replace(data.neighbourhood, box=box))
        radius_sq = data.metric.threshold(self.eps)
        found = _queries.lowest_clusters(engine, rows, numbers, components, data, radius_sq)
        if not data.metric.euclidean and data.holds(rows, components):
            found[rows] = numbers  # as in `DBSCANPP._nearest_core`
        return data.deliver(labels[found])[0]


def dbscan(
    X: object,
    eps: float = 0.5,
    *,
    min_samples: int = 5,
    metric: str | metrics.MetricFunction = "minkowski",
    metric_params: dict[str, Any] | None = None,
    algorithm: str = "auto",
    leaf_size: int = 30,
    p: float | None = 2,
    sample_weight: object = None,
    n_jobs: int | None = None,
    backend: str = "auto",
) -> tuple[Array, Array]:
    """Exact DBSCAN as a function, with the arguments of scikit-learn's.

    Parameters
    ----------
    X, sample_weight
        As for `DBSCAN.fit`.
    eps, min_samples, metric, metric_params, algorithm, leaf_size, p, n_jobs, backend
        As for `DBSCAN`. The default, "minkowski" with ``p=2``, is Euclidean distance.

    Returns
    -------
    core_samples : array of shape (n_cores,)
        The core rows, ascending.
    labels : array of shape (n,)
        -1 is noise.

    Examples
    --------
    >>> from gpu_dbscanpp import dbscan
    >>> dbscan([[0], [1], [2], [9]], eps=1, min_samples=3)
    (array([1]), array([ 0,  0,  0, -1]))
    """
    model = DBSCAN(
        eps,
        min_samples=min_samples,
        metric=metric,
        metric_params=metric_params,
        algorithm=algorithm,
        leaf_size=leaf_size,
        p=p,
        n_jobs=n_jobs,
        backend=backend,
    ).fit(X, sample_weight=sample_weight)
    return model.core_sample_indices_, model.labels_


@cache
def parameter_names(estimator: type) -> list[str]:
    return list(inspect.signature(estimator).parameters)


def match_columns(model: BaseEstimator, data: Data, reset: bool) -> None:
    """Have scikit-learn note the width and the column names, or compare them with the fit's."""
    validate_data(model, header_of(data), reset=reset, skip_check_array=True)


def header_of(data: Data) -> object:
    return data.source if hasattr(data.source, "columns") else data.rows


def fitted_attributes(
    specification: Specification, found: Result, components: Array, take: Callable[[Array], Matrix]
) -> dict[str, Any]:
    """Those of a model. `take` copies some of the fitted rows."""
    lacking = [name for name in ("groups", "times") if specification.settings.get(name) is not None]
    return {
        "labels_": found.labels,
        "core_sample_indices_": found.cores,
        "components_": components,
        **({} if found.sample is None else {"sample_indices_": found.sample}),
        "m_": len(found.labels if found.sample is None else found.sample),
        "n_clusters_": found.n_clusters,
        "backend_": found.backend,
        "recall_": found.recall,
        "_metric": specification.metric,
        "_dropped": found.dropped and Dropped(*found.dropped, take(found.dropped[0]))._asdict(),
        "_fitted_with": lacking[0] if lacking else None,
    }


def _on_host(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: device.to_host(value) for name, value in arrays.items()}
