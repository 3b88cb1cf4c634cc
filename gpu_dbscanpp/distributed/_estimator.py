"""The estimators for Dask collections. Pickles name this module, so they must stay in it."""

import copy
import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partialmethod
from typing import TYPE_CHECKING, Any, NoReturn, Self

import dask.array as da
import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from gpu_dbscanpp import _estimators
from gpu_dbscanpp._algorithm import pipeline
from gpu_dbscanpp._algorithm.diagnosis import sparse_sample_advice
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array, silent
from gpu_dbscanpp._algorithm.small_clusters import Dropped
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._inputs import params
from gpu_dbscanpp._inputs.conditions import Conditions
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp.distributed import (
    _adaptive,
    _capacity,
    _cells,
    _chunks,
    _exact,
    _small_clusters,
    _stages,
)
from gpu_dbscanpp.distributed._attributes import WorkerArray
from gpu_dbscanpp.distributed._context import TaskContext
from gpu_dbscanpp.distributed._dispatch import Dispatcher
from gpu_dbscanpp.distributed._index import ChunkedIndex

_WHOLE_DATA_METRICS = {
    "precomputed": "Pass the rows themselves, and name their metric.",
    "seuclidean": "Divide each column by its standard deviation, and use metric='euclidean'.",
    "mahalanobis": "Whiten the columns, and use metric='euclidean'.",
}


class _OnDask(_estimators._Estimator):
    labels_ = WorkerArray()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        return tags

    def _context(
        self, dispatcher: Dispatcher, metric: Metric, chunks: _chunks.Chunks
    ) -> TaskContext:
        tasks_per_worker = math.ceil(len(chunks.nonempty) / len(dispatcher.workers()))
        return TaskContext(
            self._engine(), metric, max(chunks.sizes), tasks_per_worker, dispatcher.call_id
        )


class DBSCAN(_OnDask, _estimators.DBSCAN):
    """DBSCAN on a Dask array or data frame, through the current `distributed` client.

    The labels and the cores are those of `gpu_dbscanpp.DBSCAN`, whatever the chunks and the
    workers, and no one process holds all the rows. The parameters and attributes are the same too,
    except as follows.

    Parameters
    ----------
    metric : {"euclidean", "cosine", "haversine"}, default="euclidean"
    backend : {"auto", "cuda", "cpu", "numpy"}, default="auto"
        What each worker runs. "auto" takes the worker's GPU, if it has one.
    n_jobs : int, optional
        Threads for each task. None and -1 share a worker's threads among its tasks.
    recall : float, default=1.0
        Below 1, the client holds about 100 bytes for each row during the fit.

    Attributes
    ----------
    labels_, core_sample_indices_, components_, sample_indices_ : Dask arrays
        With one chunk for each of `X`. They last as long as the client. `components_` is read from
        the chunks of `X`, which the workers keep for it.

    Examples
    --------
    >>> import dask.array as da
    >>> from gpu_dbscanpp.distributed import DBSCAN
    >>> from distributed import Client
    >>> client = Client()  # doctest: +SKIP
    >>> X = da.from_array([[0, 0], [0, 1], [9, 9], [9, 8], [5, 5]], chunks=(2, 2))
    >>> DBSCAN(eps=1, min_samples=2).fit(X).labels_.compute()
    array([ 0,  0,  1,  1, -1])
    """

    core_sample_indices_, components_ = WorkerArray(), WorkerArray()

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        times: Any = None,
    ) -> Self:
        """Cluster `X`, and return when the workers hold the results.

        Parameters
        ----------
        X, y, sample_weight
            As for `DBSCANPP.fit`.
        groups, times : None
            These work on one machine only, as `boxsize` does.

        Examples
        --------
        >>> X = da.from_array([[0.0], [1.0], [9.0]], chunks=2)
        >>> DBSCAN(eps=1, min_samples=3).fit(X, sample_weight=[1, 1, 3]).labels_.compute()
        array([-1, -1,  0])
        """
        self._check_params()
        metric = self._resolve_metric()
        if not metric.euclidean:
            raise ValueError(
                "Exact DBSCAN on Dask takes only 'euclidean', 'cosine' and 'haversine' distances, "
                f"and metric={self.metric!r} gives another. Use one of those, or DBSCANPP."
            )
        if groups is not None:
            raise ValueError(
                "groups work on one machine only. Fit each with gpu_dbscanpp.DBSCAN in a task, "
                "or add a column on which the groups lie more than eps apart."
            )
        for name in Conditions(None, times, self.time_eps, self.boxsize).given():
            raise ValueError(f"{name} works on one machine only. Use gpu_dbscanpp.DBSCAN.")
        plan = self._plan(metric)
        with Dispatcher() as dispatcher:
            _adaptive.watch(dispatcher.client)
            chunks = _chunks.load_rows(dispatcher, X, metric, silent)
            density = _chunks.load_density(dispatcher, sample_weight, chunks, plan.min_samples)
            if plan.recall < 1 and density.weights and density.weights.signed:
                raise params.negative_weight_error(self.recall)
            context = self._context(dispatcher, metric, chunks)
            dtype = _chunks.given_type(dispatcher, X, chunks)
            if (found := _cells.cluster(dispatcher, context, chunks, plan, density, dtype)) is None:
                chunks = _chunks.embedded(dispatcher, chunks, metric)
                found = _exact.cluster(dispatcher, context, chunks, plan, density, dtype)
            if plan.min_cluster_size > 1:
                found = _small_clusters.without_small(
                    dispatcher, chunks, found, plan.min_cluster_size
                )
        # Nothing is stored until here, so a fit that fails leaves the estimator as it was.
        validate_data(self, _header(X, chunks), skip_check_array=True)
        self.labels_, self.core_sample_indices_, self.components_ = found[:3]
        self.sample_indices_ = da.arange(chunks.n, chunks=(chunks.sizes,), dtype=np.int64)
        self.m_, self.n_clusters_, self.backend_ = chunks.n, found.n_clusters, found.backend
        self.recall_, self._metric = found.recall, metric
        return self

    def predict(self, X: Any) -> NoReturn:
        """Refused, since the cores are spread over the workers.

        Parameters
        ----------
        X : ignored

        Examples
        --------
        >>> DBSCAN().predict([[0.0]])
        Traceback (most recent call last):
        ValueError: No one worker holds the cores of an exact fit. To predict, use DBSCANPP.
        """
        raise ValueError("No one worker holds the cores of an exact fit. To predict, use DBSCANPP.")


class NearestCoreDBSCAN(DBSCAN):
    """For the command: the labels of `gpu_dbscanpp.DBSCANPP` when it tests every row.

    They differ from DBSCAN's only in that a border row joins the cluster of its nearest core.
    """

    def _plan(self, metric: Metric) -> pipeline.Plan:
        return replace(super()._plan(metric), lowest=False)


class DBSCANPP(_OnDask, _estimators.DBSCANPP):
    """DBSCAN++ on a Dask array or data frame, through the current `distributed` client.

    The rows stay in their chunks, and only the sample travels. For the same `m`, the sample, the
    cores and the labels are those of `gpu_dbscanpp.DBSCANPP`, whatever the chunks and the workers.
    The parameters and attributes are the same too, except as follows.

    Parameters
    ----------
    m : int, float or "cover", default="cover"
        The sample must fit on one worker, so "auto", which may take every row, is not offered.
    grow : False
        Growing runs on one machine only.
    recall : 1.0
        On Dask, `DBSCAN` takes a lower one.
    metric : str or callable, default="euclidean"
        Not "precomputed", "seuclidean" or "mahalanobis", which need all the data at once.
    backend : {"auto", "cuda", "cpu", "numpy"}, default="auto"
        What each worker runs. "auto" takes the worker's GPU, if it has one.
    n_jobs : int, optional
        Threads for each task. None and -1 share a worker's threads among its tasks.

    Attributes
    ----------
    labels_ : Dask array of shape (n,)
        Chunked like `X`, and held by the workers for as long as the client lives. The other arrays
        are NumPy arrays on the client.

    Examples
    --------
    >>> import dask.array as da
    >>> from distributed import Client
    >>> from gpu_dbscanpp.distributed import DBSCANPP
    >>> client = Client()  # doctest: +SKIP
    >>> X = da.from_array([[0, 0], [0, 1], [9, 9], [9, 8], [5, 5]], chunks=(2, 2))
    >>> DBSCANPP(eps=1, min_samples=2, m=3).fit(X).labels_.compute()
    array([ 0,  0,  1,  1, -1])
    """

    if not TYPE_CHECKING:  # the same parameters, with another default
        __init__ = partialmethod(_estimators.DBSCANPP.__init__, m="cover")

    def _check_chunkable(self) -> None:
        if self.m == "auto":
            raise ValueError(
                "m='auto' may take every row, which no one worker could hold. Set m to 'cover', a "
                "count or a share of the rows, or use gpu_dbscanpp.distributed.DBSCAN."
            )
        if self.recall < 1:
            remedy = "Use gpu_dbscanpp.distributed.DBSCAN"
            raise params.recall_error(self.recall, "a sample on Dask", remedy)
        if self.grow:
            raise ValueError(
                "grow=True can make a core of any row, and no one worker could hold them all. "
                "Leave it out, or use gpu_dbscanpp.DBSCANPP on one machine."
            )
        if isinstance(self.metric, str) and self.metric in _WHOLE_DATA_METRICS:
            raise ValueError(
                f"metric={self.metric!r} needs all the data at once, so it does not run on Dask. "
                f"{_WHOLE_DATA_METRICS[self.metric]}"
            )

    def fit(self, X: Any, y: object = None, sample_weight: Any = None) -> Self:
        """Cluster `X`, and return when the workers hold the labels.

        Parameters
        ----------
        X : Dask array or data frame of shape (n, D)
            Computed once. Its chunks may be of unequal, unknown or zero length.
        y : ignored
        sample_weight : Dask array, Dask series or array of shape (n,), optional
            Matched to the rows by position. Its chunks need not be those of `X`.

        Examples
        --------
        >>> X = da.from_array([[0.0], [0.1], [9.0]], chunks=2)
        >>> DBSCANPP(eps=1, min_samples=2).fit(X).sample_indices_
        array([0, 2])
        """
        self._check_params()
        self._check_chunkable()
        metric, progress = self._resolve_metric(), Progress(self.verbose)
        plan = self._plan(metric)
        with Dispatcher() as dispatcher:
            with progress.stage("load"):
                chunks = _chunks.load(dispatcher, X, metric, progress.tick)
                density = _chunks.load_density(dispatcher, sample_weight, chunks, plan.min_samples)
            capacity = _capacity.for_sample(dispatcher, chunks.empty_points, self.backend)
            m = 0 if isinstance(plan.m, str) else pipeline.row_count(plan.m, chunks.n)
            if m > capacity.max_rows:
                raise capacity.error(f"A sample of {m:,} rows", "Lower m")
            context = self._context(dispatcher, metric, chunks)
            index = ChunkedIndex(dispatcher, context, chunks, capacity, progress.tick)
            result = pipeline.run(index, plan, density, progress)
            advice = sparse_sample_advice(index, plan, density, result)
            cores, labels, dropped = result.clusters.cores.rows, result.labels, None
            components, (_, numbers, size, _) = index.original_rows(cores), result.clusters
            if plan.min_cluster_size > 1:
                blocks, new = _small_clusters.relabel(
                    dispatcher, chunks, labels, size, plan.min_cluster_size
                )
                labels, kept = chunks.to_dask(blocks, np.empty(0, np.int64)), new[numbers] >= 0
                if not kept.all():
                    dropped = Dropped(cores[~kept], numbers[~kept], components[~kept])._asdict()
                cores, components = cores[kept], components[kept]
                numbers, size = new[numbers[kept]], int(new.max()) + 1
        # Nothing is stored until here, so a fit that fails leaves the estimator as it was.
        validate_data(self, _header(X, chunks), skip_check_array=True)
        self.labels_, self.components_ = labels, components
        self.core_sample_indices_, self._clusters, self._dropped = cores, numbers, dropped
        self.sample_indices_ = np.arange(chunks.n) if result.sample is None else result.sample
        self.m_, self.n_clusters_ = len(self.sample_indices_), size
        self.recall_, self.backend_, self._metric = 1.0, index.name, metric
        if advice:
            warn(advice)
        return self

    def predict(self, X: Any) -> Array:
        """The cluster of each row's nearest core; -1 beyond `eps`, unless `assign_all`.

        Parameters
        ----------
        X : Dask collection or array of shape (n, D)
            A Dask collection gives a Dask array that is chunked like it and held by the workers.
            Any other `X` is labelled here, without the cluster.

        Examples
        --------
        >>> model = DBSCANPP(eps=1, min_samples=1).fit(da.from_array([[0.0], [9.0]]))
        >>> model.predict(da.from_array([[8.5], [4.0]])).compute()
        array([ 1, -1])
        """
        if not _chunks.is_collection(X):
            return super().predict(X)
        check_is_fitted(self)
        params.check(eps=self.eps)
        radius_sq = self._metric.threshold(math.inf if self.assign_all else self.eps)
        _, numbers, cores, labels = self._all_cores(self.components_)
        return self._each_chunk(
            X, _stages.label_points, np.int64, cores, labels[numbers], radius_sq, False
        )

    def outlier_scores(self, X: Any) -> Array:
        """Each row's distance to its nearest core, divided by `eps`.

        Parameters
        ----------
        X : Dask collection or array of shape (n, D)
            As for `predict`.

        Examples
        --------
        >>> model = DBSCANPP(eps=2, min_samples=1).fit(da.from_array([[0.0], [9.0]]))
        >>> model.outlier_scores(da.from_array([[8.0], [3.0]])).compute()
        array([0.5, 1.5])
        """
        if not _chunks.is_collection(X):
            return super().outlier_scores(X)
        check_is_fitted(self)
        return self._each_chunk(X, _stages.score_points, np.float64, self.components_, self.eps)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Gather `labels_`, and write a file that `gpu_dbscanpp.load` reads on any one machine.

        Parameters
        ----------
        path : str or path
            On the client's machine.

        Examples
        --------
        >>> DBSCANPP(eps=1, min_samples=1).fit(da.from_array([[0.0], [9.0]])).save("blobs.model")
        >>> gpu_dbscanpp.load("blobs.model").labels_
        array([0, 1])
        """
        check_is_fitted(self)
        local = copy.copy(self)
        local.labels_ = _chunks.to_numpy(self.labels_)
        _estimators.DBSCANPP.save(local, path)

    def _core_labels(self) -> Array:
        return self._clusters

    def _each_chunk(
        self, X: object, task: Callable, dtype: type, cores: np.ndarray, *more: object
    ) -> da.Array:
        """`task(context, points, cores, *more)` for each chunk of new rows."""
        self._check_params()
        with Dispatcher() as dispatcher:
            chunks = _chunks.load(dispatcher, X, self._metric, silent, query=True)
            validate_data(self, _header(X, chunks), reset=False, skip_check_array=True)
            context = replace(self._context(dispatcher, self._metric, chunks), predicting=True)
            shared = [
                dispatcher.share(value) if isinstance(value, np.ndarray) else value
                for value in (self._metric.embed(cores), *more)
            ]
            blocks = dispatcher.map(task, [(context, c.points, *shared) for c in chunks.nonempty])
            dispatcher.wait(blocks)
            return chunks.to_dask(blocks, np.empty(0, dtype))


def _header(X: object, chunks: _chunks.Chunks) -> object:
    """The width and the column names of `X`, in a form that scikit-learn reads."""
    if not hasattr(X, "columns"):
        return np.zeros((1, chunks.empty_rows.shape[1]))
    import pandas as pd

    return pd.DataFrame(0, index=[0], columns=list(X.columns))
