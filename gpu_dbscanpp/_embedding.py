"""The DiffusionEmbedding estimator. Pickles name this module, so the class must stay in it."""

import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from gpu_dbscanpp import _storage
from gpu_dbscanpp._algorithm.model_cache import Caching
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._cells.codes import MAX_COLUMNS, Quantiser, zero_vectors
from gpu_dbscanpp._cells.protocol import CodedRows
from gpu_dbscanpp._diffusion import neighbours, saving, structure, walk
from gpu_dbscanpp._engine.engine import WALKS, Backend, Engine
from gpu_dbscanpp._estimators import match_columns
from gpu_dbscanpp._inputs import conflicts, device, metrics, params
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp.cuda import _runtime
from gpu_dbscanpp.cuda._memory import Evictable

T = TypeVar("T")

_COST = 3
"""How many fits in cells this is worth on NumPy. It tells "auto" what compiling must repay."""
_FEW_COLUMNS = 3


class DiffusionEmbedding(Caching, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A few coordinates for each row, in which `HDBSCAN` finds the topics of embeddings.

    Rows come together if random walks from them, on the graph of nearest neighbours, reach the same
    places. The time is about linear, and the bits are the same on every backend and in every run.
    Distances between clusters mean little, and data with no structure can get false clusters.

    Parameters
    ----------
    n_components : int, default=8
        The columns of the result. With more, `HDBSCAN` is slower; with fewer, clusters can overlap.
    n_neighbors : int, default=30
        From 2 to 32, the row itself included. At most 1 + √n are used among n distinct rows. Take
        fewer if clusters are smaller than this.
    metric : {"euclidean", "cosine"}, default="euclidean"
    backend : {"auto", "cuda", "cpu", "numpy"}, default="auto"
    n_jobs : int, optional
        Threads. None is all that the process may use.
    verbose : bool, default=False
        Show a progress bar for each stage.

    Attributes
    ----------
    embedding_ : float32 array of shape (n, n_components)
        Rows of length up to about 1. A zero vector under cosine is put at the origin.
    recall_ : float
        The share of their true nearest neighbours that a sample of the rows has in the graph.
    n_features_in_ : int
    backend_ : str
        The backend that ran.
    feature_names_in_ : array of shape (D,)
        Present when `X` has column names.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from sklearn.pipeline import make_pipeline
    >>> from gpu_dbscanpp import HDBSCAN, DiffusionEmbedding
    >>> X, _ = make_blobs(1000, n_features=64, centers=5, random_state=0)
    >>> make_pipeline(DiffusionEmbedding(metric="cosine"), HDBSCAN(15)).fit(X)[-1].n_clusters_
    5
    """

    def __init__(
        self,
        n_components: int = 8,
        *,
        n_neighbors: int = 30,
        metric: str = "euclidean",
        backend: str = "auto",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.backend = backend
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: object, y: object = None) -> Self:
        """Compute `embedding_`, and return the estimator.

        Parameters
        ----------
        X : array-like of shape (n, D)
            Dense and finite. It may be memory-mapped, or on a GPU. The model keeps a byte a value.
        y : ignored

        Examples
        --------
        >>> from sklearn.datasets import load_digits
        >>> from gpu_dbscanpp import DiffusionEmbedding
        >>> DiffusionEmbedding().fit(load_digits().data).embedding_.shape
        (1797, 8)
        """
        data, progress = self._checked(X), Progress(self.verbose)

        def work(coded: CodedRows) -> tuple[neighbours.Found, walk.Walk, Array, str]:
            found = neighbours.find(coded, int(self.n_neighbors), progress)
            table, nodes = found.neighbours
            with progress.stage("walk"):
                walked = walk.embed(coded, table, int(self.n_components), progress.tick)
            embedding = walk.coordinates(walked.values, nodes, int(self.n_components))
            return found, walked, embedding, coded.name

        engine, quantiser = Engine.of(vars(self)), neighbours.quantiser_for(data)
        found, walked, embedding, backend = _run(engine, data, quantiser, work, progress)
        _warn_of(found, walked, data)
        arrays = saving.as_arrays(found.search, walked.values)
        if not data.on_device:
            arrays = {name: device.to_host(array) for name, array in arrays.items()}
        (embedding,) = data.deliver(embedding)

        # Nothing is stored until here, so a fit that fails leaves the estimator as it was.
        match_columns(self, data, reset=True)
        self.__dict__.pop("_file_columns", None)
        self.embedding_, self.recall_, self.backend_ = embedding, found.recall, backend
        self._arrays, self._metric = arrays, data.metric
        return self

    def fit_transform(self, X: object, y: object = None) -> Array:
        """Fit, and return `embedding_`.

        Parameters
        ----------
        X, y
            As for `fit`.

        Examples
        --------
        >>> from sklearn.datasets import load_digits
        >>> from gpu_dbscanpp import DiffusionEmbedding
        >>> DiffusionEmbedding(5).fit_transform(load_digits().data).shape
        (1797, 5)
        """
        return self.fit(X).embedding_

    def transform(self, X: object) -> Array:
        """Place each row among its nearest fitted rows. A fitted row gets its own coordinates.

        Parameters
        ----------
        X : array-like of shape (k, D)
            Even a row that is far from all fitted ones is placed among the nearest.

        Returns
        -------
        coordinates : float32 array of shape (k, n_components)

        Examples
        --------
        >>> from sklearn.datasets import load_digits
        >>> from gpu_dbscanpp import DiffusionEmbedding
        >>> X = load_digits().data
        >>> DiffusionEmbedding().fit(X[:1500]).transform(X[1500:]).shape
        (297, 8)
        """
        check_is_fitted(self)
        data = self._checked(X, self._metric)
        match_columns(self, data, reset=False)
        quantiser = self._cached(self._quantiser)

        def work(coded: CodedRows) -> Array:
            on_gpu, zero = coded.name == "cuda", zero_vectors(coded.data)
            kept = self._cached(self._by_backend)[coded.name, on_gpu and device.device_number()]
            search, fitted = kept.value or self._prepared(coded)
            table, nodes = neighbours.look_up(coded, search, np.flatnonzero(~zero))
            values = walk.place(coded, table, nodes, fitted)
            if kept.value is None:
                if on_gpu:
                    _runtime.wait()  # the next call may come on another stream
                size = 2 * self._arrays["codes"].nbytes + fitted.nbytes  # with the packed copy
                kept.keep((search, fitted), device_bytes=size if on_gpu else 0)
            rows = np.where(zero, -1, np.arange(data.n))
            return walk.coordinates(values, rows, self._n_features_out)

        engine = Engine.of(vars(self)).for_queries()
        return data.deliver(_run(engine, data, quantiser, work, Progress()))[0]

    def _quantiser(self) -> Quantiser:
        return saving.search_of(self._arrays).files[0].quantiser

    def _prepared(self, coded: CodedRows) -> tuple[neighbours.Search, Array]:
        """The fitted nodes and their coordinates, for the backend of `coded`."""
        move = coded.to_backend if coded.name == "cuda" else device.to_host
        arrays = self._arrays | {name: move(self._arrays[name]) for name in ("codes", "values")}
        search = saving.search_of(arrays)
        files = [
            file._replace(centres=file.centres.for_reuse(), codes=file.codes.for_reuse())
            for file in search.files
        ]
        return search._replace(files=files), arrays["values"]

    def _by_backend(self) -> dict[object, Evictable]:
        """The results of `_prepared`, for each backend and device."""
        return defaultdict(Evictable)

    def _checked(self, X: object, metric: metrics.Metric | None = None) -> Data:
        params.check(**self.get_params(deep=False))
        conflicts.refuse(diffuse=True, metric=self.metric, sparse=sparse.issparse(X))
        threads = Engine.of(vars(self)).threads()
        data = Data.given(X, metric or metrics.resolve(self.metric), threads)
        if data.rows.shape[1] > MAX_COLUMNS:
            raise ValueError(
                f"X has {data.rows.shape[1]:,} columns, and DiffusionEmbedding takes at most "
                f"{MAX_COLUMNS:,}. Reduce them first, for example with PCA."
            )
        return data

    @property
    def _n_features_out(self) -> int:
        return int(self.embedding_.shape[1])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, which `gpu_dbscanpp.load` reads back.

        Parameters
        ----------
        path : str or path-like
            The file's exact name. It holds the fitted rows, rounded to a byte a value.

        Examples
        --------
        >>> from sklearn.datasets import load_digits
        >>> from gpu_dbscanpp import DiffusionEmbedding
        >>> DiffusionEmbedding().fit(load_digits().data).save("digits.model")
        """
        check_is_fitted(self)
        _storage.write_archive(path, *self._contents(), self._metric)

    def _contents(self) -> tuple[_storage.Named, _storage.Arrays]:
        return saving.contents(self.get_params(deep=False) | vars(self))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds NumPy arrays, so that it loads where there is no GPU."""
        state = {name: device.to_host(value) for name, value in super().__getstate__().items()}
        if "_arrays" in state:
            state["_arrays"] = {name: device.to_host(a) for name, a in self._arrays.items()}
        return state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _run(
    engine: Engine,
    data: Data,
    quantiser: Quantiser,
    work: Callable[[CodedRows], T],
    progress: Progress,
) -> T:
    """Rows are coded a batch at a time, so only their codes need to fit on the backend."""

    def on(name: str) -> T:
        own = data if name == "cuda" else replace(data, rows=device.to_host(data.rows))
        backend = Backend(name, engine.resources(progress), quantiser, _COST * data.n)
        return backend.with_codes(own, work)

    return engine.dispatch(data, lambda: on("cuda"), lambda: on(engine.backend), WALKS)


def _warn_of(found: neighbours.Found, walked: walk.Walk, data: Data) -> None:
    n, width = data.rows.shape
    if width <= _FEW_COLUMNS:
        warn(
            f"X has only {width} column(s). A random walk spreads slowly there, and cuts large "
            "clusters into false ones. Use HDBSCAN on X itself."
        )
    elif found.unresolved > n / 4:
        warn(
            f"{found.unresolved / n:.0%} of the rows of X equal another once each column is "
            "rounded to 8 bits, so they get its coordinates and may form false clusters. If one "
            "column dwarfs the others, scale it."
        )
    elif not structure.has_structure(walked, found.search.files, data.metric.normalises):
        warn(
            "X shows no structure: a random walk on its graph of neighbours mixes as fast as on a "
            "Gaussian. Any clusters in the embedding may be false. Check the metric, or add rows."
        )
