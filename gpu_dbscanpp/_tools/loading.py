"""Open a model file as the estimator that wrote it."""

import os

from gpu_dbscanpp import _storage
from gpu_dbscanpp._estimators import DBSCAN, DBSCANPP
from gpu_dbscanpp._hdbscan import HDBSCAN
from gpu_dbscanpp._hierarchy import saving

_RESTORERS: dict[type, _storage.Restore] = {
    DBSCAN: _storage.restore_dbscan,
    DBSCANPP: _storage.restore_dbscanpp,
    HDBSCAN: saving.restore,
}


def load(path: str | os.PathLike[str]) -> DBSCAN | DBSCANPP | HDBSCAN:
    """Read a model that `save` wrote, on any machine. No code in the file is run.

    Parameters
    ----------
    path : str or path-like
        A damaged file, or one of a newer format, raises a ValueError.

    Returns
    -------
    model : DBSCAN, DBSCANPP or HDBSCAN
        Its arrays are NumPy's (or SciPy's), and the parameters that only say where and how work
        runs, such as `backend` and `n_jobs`, have their defaults.

    Examples
    --------
    >>> from gpu_dbscanpp import DBSCANPP, load
    >>> DBSCANPP(eps=1, min_samples=2).fit([[0], [1], [8], [9]]).save("line.model")
    >>> load("line.model").predict([[8.5]])
    array([1])
    """
    return _storage.read(path, _RESTORERS)
