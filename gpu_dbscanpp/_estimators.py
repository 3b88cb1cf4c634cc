"""The scikit-learn estimators."""

import math
import os
import warnings
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from cpu_fallback.vectorised.precomputed import PrecomputedIndex
from gpu_dbscanpp import _device, _embedding, _metrics, _params, _pipeline, _weights
from gpu_dbscanpp._backends import Engine
from gpu_dbscanpp._diagnosis import sparse_sample_advice
from gpu_dbscanpp._pipeline import Clustering, Plan
from gpu_dbscanpp._progress import Progress
from gpu_dbscanpp._protocol import Array, Index


def fitted_attributes(
    index: Index, result: Clustering, rows: Any, points: Any, device: bool = False
) -> dict[str, Any]:
    """What a fit stores. `rows` are the caller's, and `points` their embedding in `index`.

    For a caller whose data is on the `device`, what is there already stays there.
    """
    export = partial(_device.take_from, index, device=device)
    cores, clusters = export(result.cores), result.clusters
    sample = np.arange(index.n) if result.sample is None else export(result.sample)
    if points is rows and index.name != "cuda":  # a GPU may lack the room for a second copy
        components = export(index.take(result.cores))
    else:
        components = _device.take(rows, cores)
    return {
        "labels_": export(result.labels),
        "core_sample_indices_": cores,
        "components_": components,
        "sample_indices_": sample,
        "m_": len(sample),
        "n_clusters_": int(clusters.max()) + 1 if len(clusters) else 0,
        "backend_": index.name,
    }


class _Estimator(ClusterMixin, BaseEstimator):
    """What `DBSCAN` and `DBSCANPP` share: they differ only in their plan."""

    metric: Any

    def _plan(self) -> Plan:
        raise NotImplementedError

    def _engine(self) -> Engine:
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster `X`.

        Parameters
        ----------
        X : array, frame or sparse matrix of shape (n, D)
            The rows, or with ``metric="precomputed"`` their (n, n) distances. Never changed.
            An array on a GPU (CuPy, PyTorch, JAX) gives CuPy results.
        y : ignored
        sample_weight : array of shape (n,), optional
            What each row counts towards `min_samples`. May be zero or negative.
        """
        _params.check(**self.get_params(deep=False))
        plan = self._plan()
        X, device = _device.as_cupy(X), _device.is_device(X)
        rows = _embedding.check(plan.metric, X)
        density = _weights.density(_device.to_host(sample_weight), rows.shape[0], plan.min_samples)
        points = _embedding.embed(plan.metric, rows)
        progress = Progress(getattr(self, "verbose", False))

        def work(index: Index) -> tuple[dict[str, Any], str | None]:
            result = _pipeline.run(index, plan, density, progress)
            fitted = fitted_attributes(index, result, rows, points, device)
            return fitted, sparse_sample_advice(index, plan, density, result)

        fitted, advice = self._engine().run(points, plan.metric, work, progress)
        if device:
            fitted = _device.to_device(fitted)
        # Nothing is stored until here, so a fit that fails leaves the estimator as it was.
        validate_data(self, X, skip_check_array=True)
        self.__dict__.update(fitted, _metric=plan.metric)
        if advice:
            warnings.warn(advice, UserWarning, stacklevel=2)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Cluster `X` as `fit` does and return `labels_`, where -1 is noise."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds NumPy arrays, so that it loads where there is no GPU."""
        return {name: _device.to_host(value) for name, value in super().__getstate__().items()}

    def __sklearn_tags__(self) -> Any:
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
    metric : str or callable, default="euclidean"
        "euclidean", "cosine" and "haversine" (radians) are fast on every backend. Other
        scikit-learn metrics, callables and "precomputed" compare all pairs on the CPU.
    backend : {"auto", "cuda", "cpu", "numpy"}, default="auto"
        "auto" takes NumPy for small inputs, else a working GPU, else the compiled CPU path.
    edges : {"auto", "native", "faiss"}, default="auto"
        What builds the graph of cores.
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
    backend_ : str
        The backend that ran.
    feature_names_in_ : array of shape (D,)
        Present when `X` has column names.
    """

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
        metric: Any = "euclidean",
        backend: str = "auto",
        edges: str = "auto",
        max_mbytes_per_batch: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.eps = eps
        self.min_samples = min_samples
        self.m = m
        self.init = init
        self.linkage = linkage
        self.link_eps = link_eps
        self.assign_all = assign_all
        self.metric = metric
        self.backend = backend
        self.edges = edges
        self.max_mbytes_per_batch = max_mbytes_per_batch
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _plan(self) -> Plan:
        if self.init == "uniform" and isinstance(self.m, str):
            raise ValueError(
                f"init='uniform' needs a numeric m, not m={self.m!r}. Set m to a count or a share "
                "such as 0.3, or use init='k-center'."
            )
        if self.linkage == "ball" and self.link_eps is not None:
            warnings.warn(
                "link_eps has no effect with linkage='ball'. Leave it out, or use linkage='core'.",
                UserWarning,
                stacklevel=3,
            )
        return Plan(
            _metrics.resolve(self.metric),
            float(self.eps),
            int(self.min_samples),
            m=self.m,
            init=self.init,
            linkage=self.linkage,
            link_eps=None if self.link_eps is None else float(self.link_eps),
            assign_all=bool(self.assign_all),
            random_state=self.random_state,
        )

    def _engine(self) -> Engine:
        return Engine(self.backend, self.edges, self.max_mbytes_per_batch, self.n_jobs)

    def predict(self, X: Any) -> Array:
        """The cluster of each row's nearest core; -1 beyond `eps`, unless `assign_all`.

        With ``metric="precomputed"``, `X` holds the distances to every fitted row.
        """
        check_is_fitted(self)
        found, _ = self._nearest_core(X, math.inf if self.assign_all else self.eps)
        clusters = _device.like(_device.take(self.labels_, self.core_sample_indices_), found)
        return np.concatenate([clusters, _device.like(np.array([-1]), found)])[found]

    def outlier_scores(self, X: Any) -> Array:
        """Each row's distance to its nearest core, over `eps`: above 1 is out of every cluster.

        Infinite if there is no core.
        """
        check_is_fitted(self)
        _, measured = self._nearest_core(X, math.inf)
        return self._metric.distance(measured) / float(self.eps)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which `gpu_dbscanpp.load` reads back."""
        from gpu_dbscanpp._storage import save

        save(self, path)

    def _nearest_core(self, X: Any, radius: float) -> tuple[Array, Array]:
        """The position among the cores of each row's nearest (-1: none), and what was measured."""
        _params.check(**self.get_params(deep=False))
        metric = self._metric
        X, device = _device.as_cupy(X), _device.is_device(X)
        rows = _embedding.check(metric, X)
        validate_data(self, X, reset=False, skip_check_array=True)
        queries = _embedding.embed(metric, rows, query=True)
        found, measured = self._search_cores(queries, metric.bound(radius), device)
        return _device.like(found, X), _device.like(measured, X)

    def _search_cores(self, queries: Any, bound: float, device: bool) -> tuple[Array, Array]:
        metric, n = self._metric, queries.shape[0]
        if len(self.core_sample_indices_) == 0:
            return np.full(n, -1), np.full(n, np.inf)
        if isinstance(metric, _metrics.Precomputed):
            matrix = PrecomputedIndex(queries, None, Progress().tick)
            return matrix.nearest_columns(_device.to_host(self.core_sample_indices_), bound)
        cores = _embedding.embed(metric, self.components_)
        if sparse.issparse(cores) != sparse.issparse(queries):
            cores, queries = (sparse.csr_array(_device.to_host(side)) for side in (cores, queries))

        def work(index: Index) -> tuple[Array, Array]:
            found, measured = index.nearest(_device.hand_to(index, queries), bound)
            return _device.take_from(index, found, device), _device.take_from(
                index, measured, device
            )

        return self._engine().for_queries().run(cores, metric, work, n_queries=n)


class DBSCAN(_Estimator):
    """Exact DBSCAN with scikit-learn's arguments and labels, in memory that ignores `eps`.

    A border row takes the lowest-numbered cluster that has a core within `eps`.

    Parameters
    ----------
    eps, min_samples, metric, backend
        As for `DBSCANPP`.
    metric_params : dict, optional
        Keyword arguments of the metric.
    algorithm, leaf_size
        Accepted for compatibility; they have no effect.
    p : float, optional
        The power of ``metric="minkowski"``; 2 by default.
    n_jobs : int, optional
        Threads. Unlike in scikit-learn, None is all that the process may use.

    Attributes
    ----------
    As for `DBSCANPP`; every row is in the sample.
    """

    def __init__(
        self,
        eps: float = 0.5,
        *,
        min_samples: int = 5,
        metric: Any = "euclidean",
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float | None = None,
        n_jobs: int | None = None,
        backend: str = "auto",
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

    def _plan(self) -> Plan:
        metric = _metrics.resolve(self.metric, self.metric_params, self.p)
        return Plan(metric, float(self.eps), int(self.min_samples), lowest=True)

    def _engine(self) -> Engine:
        return Engine(self.backend, n_jobs=self.n_jobs)
