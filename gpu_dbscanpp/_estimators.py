"""`DBSCAN` and `DBSCANPP`. Pickles name this module, so the classes must stay in it."""

import inspect
import math
import os
from dataclasses import replace
from functools import cache, cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from gpu_dbscanpp import _storage
from gpu_dbscanpp._algorithm import small_clusters
from gpu_dbscanpp._algorithm.pipeline import Plan, Seed, as_written
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.small_clusters import AllCores, Dropped
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._fitting import PreparedFit, without_small
from gpu_dbscanpp._inputs import box, device, metrics, params
from gpu_dbscanpp._inputs.conditions import Conditions
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.rows import Matrix, own_class, own_type


class _Estimator(ClusterMixin, BaseEstimator):
    """What `DBSCAN` and `DBSCANPP` share: they differ only in their plan."""

    metric: str | metrics.MetricFunction
    recall, min_cluster_size = 1.0, 1  # for a pickle, or a subclass, from before these parameters
    _dropped: dict[str, Matrix] | None = None
    """The fields of `Dropped`, if any cluster was too small."""
    _fitted_with: str | None = None
    """The name of an argument of the fit that new rows lack, if there was one."""

    def _check_params(self) -> None:
        """Only ours: a subclass may use any other name as it likes."""
        names = parameter_names(DBSCAN if isinstance(self, DBSCAN) else DBSCANPP)
        params.check(**{name: getattr(self, name) for name in names})

    def _resolve_metric(self) -> metrics.Metric:
        return metrics.resolve(self.metric)

    def _components(self, X: object, rows: Matrix) -> Matrix:
        return rows

    def _plan(self, metric: metrics.Metric) -> Plan:
        raise NotImplementedError

    def _engine(self) -> Engine:
        raise NotImplementedError

    def _progress(self) -> Progress:
        return Progress()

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
        return self._fit(PreparedFit.of(self, X, sample_weight))

    def _fit(self, fit: PreparedFit) -> Self:
        fit.data.warn_of_rounding(fit.plan.eps)
        # The index is freed before the rows are copied, so that the two are never held at once.
        found = fit.engine.cluster(fit.searched, fit.plan, fit.density, fit.progress)
        (labels, cores, sample, size, backend, advice, recall), dropped = without_small(found, fit)
        data, threads = fit.data, fit.engine.threads()
        arrays = data.deliver(labels, cores, data.take(cores, threads), sample)
        if not data.on_device:
            arrays[2] = self._components(data.source, arrays[2])
        # Nothing is stored until here, so a fit that fails leaves the estimator as it was.
        match_columns(self, data, reset=True)
        self.labels_, self.core_sample_indices_, self.components_, self.sample_indices_ = arrays
        if sample is None:
            del self.sample_indices_
        self.m_ = data.n if sample is None else len(sample)
        self.n_clusters_, self.backend_ = size, backend
        self.recall_, self._metric, self._dropped = recall, fit.metric, dropped
        self._fitted_with = next(
            (n for n in fit.conditions.given() if n in ("groups", "times")), None
        )
        self.__dict__.pop("_file_columns", None)  # of the file that a loaded model came from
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

    @cached_property
    def sample_indices_(self) -> Array:
        """Where the sample is every row, it takes no memory until it is read."""
        return device.arange_like(self.m_, self.labels_)

    def _core_labels(self) -> Array:
        return device.take(self.labels_, self.core_sample_indices_)

    def _all_cores(self, components: Matrix) -> AllCores:
        """Those that decide the label of a new row. `components` are the kept ones' values."""
        kept = self.core_sample_indices_, self._core_labels(), components
        if self._dropped is None:
            return AllCores(*kept, np.append(np.arange(self.n_clusters_), -1))
        rows, labels, values = map(device.to_host, kept)
        return small_clusters.restored(rows, labels, values, Dropped(**self._dropped))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds NumPy arrays, so that it loads where there is no GPU."""
        state = self._whole_sample() | super().__getstate__()
        return {name: device.to_host(value) for name, value in state.items()}

    def _whole_sample(self) -> dict[str, np.ndarray]:
        """Pickles and model files list the sample even if it has not been read."""
        is_unread = "m_" in vars(self) and "sample_indices_" not in vars(self)
        return {"sample_indices_": np.arange(self.m_, dtype=np.int64)} if is_unread else {}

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

    def _plan(self, metric: metrics.Metric) -> Plan:
        if self.init == "uniform" and isinstance(self.m, str):
            raise ValueError(
                f"init='uniform' needs a numeric m, not m={self.m!r}. Set m to a count or a share "
                "such as 0.3, or use init='k-center'."
            )
        if self.recall < 1:
            self._check_recall_options()
        if self.assign_all and self.min_cluster_size > 1:
            raise ValueError(
                f"min_cluster_size={self.min_cluster_size} makes small clusters noise, and "
                "assign_all=True allows no noise. Leave one of them out."
            )
        if self.linkage == "ball" and self.link_eps is not None:
            warn("link_eps has no effect with linkage='ball'. Leave it out, or use linkage='core'.")
        return Plan(
            metric,
            float(self.eps),
            int(self.min_samples),
            m=self.m,
            init=self.init,
            linkage=self.linkage,
            link_eps=None if self.link_eps is None else float(self.link_eps),
            assign_all=bool(self.assign_all),
            grow=bool(self.grow),
            random_state=self.random_state,
            recall=as_written(self.recall),
            min_cluster_size=int(self.min_cluster_size),
        )

    def _check_recall_options(self) -> None:
        """Each of these needs distances beyond `eps`, or between rows that share no cell."""
        takes_every_row = self.m == "auto" or (not isinstance(self.m, Integral) and self.m == 1)
        if self.init != "uniform" and not takes_every_row:
            remedy = "Leave m out, or use init='uniform' with a numeric m"
            raise params.recall_error(self.recall, f"a K-center sample (m={self.m!r})", remedy)
        for name, is_set in [
            ("linkage", self.linkage != "core"),
            ("link_eps", self.link_eps not in (None, self.eps)),
            ("assign_all", self.assign_all),
            ("edges", self.edges == "faiss"),
        ]:
            if is_set:
                option = f"{name}={getattr(self, name)!r}"
                raise params.recall_error(self.recall, option, "Leave that out")

    def _engine(self) -> Engine:
        return Engine(self.backend, self.edges, self.max_mbytes_per_batch, self.n_jobs)

    def _progress(self) -> Progress:
        return Progress(self.verbose)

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which `gpu_dbscanpp.load` reads back.

        Parameters
        ----------
        path : str or path-like
            The file's exact name. An existing file is replaced only once the new one is whole.

        Examples
        --------
        >>> from gpu_dbscanpp import DBSCANPP
        >>> model = DBSCANPP(eps=1, min_samples=2).fit([[0], [1], [8], [9]])
        >>> model.save("line.model")
        """
        check_is_fitted(self)
        _storage.write(path, self.get_params(deep=False) | vars(self) | self._whole_sample())

    def _nearest_core(
        self, X: object, radius: float, cores: Array, components: Matrix
    ) -> tuple[Data, Array, Array]:
        """The rows, the position among the cores of each one's nearest (or -1), and its measure."""
        self._check_params()
        data = Data.given(X, self._metric, self._engine().threads(), fitted=components)
        match_columns(self, data, reset=False)
        data.warn_of_rounding(self.eps)
        radius_sq = data.metric.threshold(radius)
        found, measured = self._engine().nearest_cores(cores, components, data, radius_sq)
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

    backend = "auto"  # for a subclass that sets scikit-learn's attributes itself
    time_eps: object = None  # these two also for a pickle from before them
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

    def _resolve_metric(self) -> metrics.Metric:
        if self.p is not None and "p" in (self.metric_params or {}):
            # scikit-learn's words and class, which programs filter by.
            warn(
                "Parameter p is found in metric_params. The corresponding parameter from __init__ "
                "is ignored.",
                SyntaxWarning,
            )
        return metrics.resolve(self.metric, self.metric_params, self.p, self.algorithm)

    def _components(self, X: object, rows: Matrix) -> Matrix:
        """In the types that scikit-learn gives them."""
        if rows.shape[0] == 0:
            return np.empty(rows.shape)
        if (dtype := own_type(X)).kind in "biuf":
            rows = rows.astype(dtype, copy=False)
        return own_class(X)(rows) if sparse.issparse(rows) else rows

    def _plan(self, metric: metrics.Metric) -> Plan:
        plan = Plan(metric, float(self.eps), int(self.min_samples), lowest=True)
        return replace(
            plan, recall=as_written(self.recall), min_cluster_size=int(self.min_cluster_size)
        )

    def _engine(self) -> Engine:
        return Engine(self.backend, n_jobs=self.n_jobs)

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
        conditions = Conditions(groups, times, self.time_eps, self.boxsize)
        return self._fit(PreparedFit.of(self, X, sample_weight, conditions))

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
        check_is_fitted(self)
        if self._fitted_with:
            raise ValueError(
                f"predict does not work after a fit with {self._fitted_with}, since new rows have "
                "none. Fit again on the old and the new rows together."
            )
        self._check_params()
        engine, kept = self._engine(), device.to_host(self.components_)
        threads = engine.threads()
        if kept.shape[0] and not self._metric.precomputed:  # it has the type of the caller's X
            kept = self._metric.check(kept, threads)
        rows, numbers, components, labels = map(device.to_host, self._all_cores(kept))
        data = queries = Data.given(X, self._metric, threads, fitted=components)
        match_columns(self, data, reset=False)
        data.warn_of_rounding(self.eps)
        own = (
            (rows, numbers) if not data.metric.euclidean and data.holds(rows, components) else None
        )
        if self.boxsize is not None and len(rows):
            sides = box.sides_of(self.boxsize, components.shape[1], self._metric)
            cores = box.with_images(Data(components, data.metric), sides, self.eps, threads)
            rows, numbers = (np.append(values, values[cores.origins]) for values in (rows, numbers))
            components, queries = (
                cores.rows,
                replace(data, rows=box.inside(data.rows, sides)),
            )
        radius_sq = data.metric.threshold(self.eps)
        found = engine.lowest_clusters(rows, numbers, components, queries, radius_sq)
        if own:  # as in `DBSCANPP._nearest_core`
            found[own[0]] = own[1]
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
    X = data.source if hasattr(data.source, "columns") else data.rows
    validate_data(model, X, reset=reset, skip_check_array=True)
