"""The estimators for Dask collections. Pickles name this module, so they must stay in it."""

import copy
import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partialmethod
from typing import TYPE_CHECKING, Any, ClassVar, Self

import dask.array as da
import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from gpu_dbscanpp import _estimators
from gpu_dbscanpp._algorithm.protocol import Array, silent
from gpu_dbscanpp._fit.specification import Specification
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp.distributed import _chunks, _runner, _stages
from gpu_dbscanpp.distributed._attributes import WorkerArray
from gpu_dbscanpp.distributed._context import TaskContext
from gpu_dbscanpp.distributed._dispatch import Dispatcher


class _OnDask(_estimators._Estimator):
    labels_ = WorkerArray()

    def _fit(self, specification: Specification, X: Any, sample_weight: object) -> Self:
        with Dispatcher() as dispatcher:
            fit = _runner.load(dispatcher, specification, X, sample_weight)
            fitted, advice = _runner.cluster(fit, specification, X)
        return self._store(fitted, _header(X, fit.chunks), advice)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        return tags


class DBSCAN(_OnDask, _estimators.DBSCAN):
    """DBSCAN on a Dask array or data frame, through the current `distributed` client.

    The labels and the cores are those of `gpu_dbscanpp.DBSCAN`, whatever the chunks and the
    workers, and no one process holds all the rows. It has no `times`, `predict` or `save`. The
    parameters and attributes are the same, except as follows.

    `fit` computes `X` once; its chunks may be of unequal, unknown or zero length. `sample_weight`
    and `groups` are Dask arrays or series with any chunks, or arrays, matched by position.

    Parameters
    ----------
    metric : {"euclidean", "sqeuclidean", "cosine", "haversine", "hamming"}, default="euclidean"
        Hamming distance takes rows of 0 and 1.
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

    _settings: ClassVar[dict[str, object]] = {"dask": "DBSCAN", "lowest": True}
    core_sample_indices_, components_ = WorkerArray(), WorkerArray()


class NearestCoreDBSCAN(DBSCAN):
    """For the command: the labels of `gpu_dbscanpp.DBSCANPP` when it tests every row.

    They differ from DBSCAN's only in that a border row joins the cluster of its nearest core.
    """

    _settings: ClassVar[dict[str, object]] = {"dask": "DBSCAN"}


class DBSCANPP(_OnDask, _estimators.DBSCANPP):
    """DBSCAN++ on a Dask array or data frame, through the current `distributed` client.

    The rows stay in their chunks, and only the sample travels. For the same `m`, the sample, the
    cores and the labels are those of `gpu_dbscanpp.DBSCANPP`, whatever the chunks and the workers.
    `fit` takes what `DBSCAN.fit` takes here, but for `groups`. The parameters and attributes are
    the same, except as follows.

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

    _settings: ClassVar[dict[str, object]] = {"dask": "DBSCANPP"}
    if not TYPE_CHECKING:  # the same parameters, with another default
        __init__ = partialmethod(_estimators.DBSCANPP.__init__, m="cover")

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
        radius = math.inf if self.assign_all else self.eps
        _, numbers, cores, labels = self._all_cores(self.components_)
        return self._each_chunk(X, _stages.predict_points, np.int64, cores, labels[numbers], radius)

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
        engine = self._engine()
        with Dispatcher() as dispatcher:
            chunks = _chunks.load(dispatcher, X, self._metric, silent)
            validate_data(self, _header(X, chunks), reset=False, skip_check_array=True)
            near = Neighbourhood(_chunks.specialised(dispatcher, chunks, self._metric, cores))
            chunks = _chunks.embedded(dispatcher, chunks, near, query=True)
            context = replace(TaskContext.of(dispatcher, chunks, engine, near), predicting=True)
            shared = [
                dispatcher.share(value) if isinstance(value, np.ndarray) else value
                for value in (near.points(cores), *more)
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
