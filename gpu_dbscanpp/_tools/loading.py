"""Open a model file as the estimator that wrote it, or as the pipeline of `cluster --diffuse`."""

import os

from sklearn.pipeline import Pipeline, make_pipeline

from gpu_dbscanpp import _storage
from gpu_dbscanpp._diffusion import saving as diffusion_saving
from gpu_dbscanpp._embedding import DiffusionEmbedding
from gpu_dbscanpp._estimators import DBSCAN, DBSCANPP
from gpu_dbscanpp._hdbscan import HDBSCAN
from gpu_dbscanpp._hierarchy import saving
from gpu_dbscanpp._storage import Arrays, Named

_RESTORERS: dict[type, _storage.Restore] = {
    DBSCAN: _storage.restore_dbscan,
    DBSCANPP: _storage.restore_dbscanpp,
    HDBSCAN: saving.restore,
    DiffusionEmbedding: diffusion_saving.restore,
}
_STEPS = (DiffusionEmbedding, HDBSCAN)


def load(
    path: str | os.PathLike[str],
) -> DBSCAN | DBSCANPP | HDBSCAN | DiffusionEmbedding | Pipeline:
    """Read a model that `save` wrote, on any machine. No code in the file is run.

    Parameters
    ----------
    path : str or path-like
        A damaged file, or one of a newer format, raises a ValueError.

    Returns
    -------
    model : DBSCAN, DBSCANPP, HDBSCAN or DiffusionEmbedding
        Its arrays are NumPy's (or SciPy's), and the parameters that only say where and how work
        runs, such as `backend` and `n_jobs`, have their defaults. The model of
        ``cluster --diffuse`` is a scikit-learn `Pipeline` of the last two.

    Examples
    --------
    >>> from gpu_dbscanpp import DBSCANPP, load
    >>> DBSCANPP(eps=1, min_samples=2).fit([[0], [1], [8], [9]]).save("line.model")
    >>> load("line.model").predict([[8.5]])
    array([1])
    """
    return _storage.read(path, _RESTORERS | {Pipeline: _restore_pipeline})


def save_pipeline(path: str | os.PathLike[str], first: DiffusionEmbedding, last: HDBSCAN) -> None:
    """Each step keeps its own header, and has its arrays under its number."""
    headers: list[Named] = []
    arrays: Arrays = {}
    for number, (header, own) in enumerate([first._contents(), last._contents()]):
        headers.append(header)
        arrays |= {f"{number}/{name}": array for name, array in own.items()}
    whole = {"kind": header["kind"], "format": 3, "estimator": "Pipeline", "steps": headers}
    _storage.write_archive(path, whole, arrays, last._metric)


def _restore_pipeline(header: Named, arrays: Arrays) -> tuple[Named, Named]:
    steps = []
    for number, (kind, own_header) in enumerate(zip(_STEPS, header["steps"], strict=True)):
        own = {name[2:]: array for name, array in arrays.items() if name.startswith(f"{number}/")}
        params, fitted = _RESTORERS[kind](own_header, own)
        steps.append(kind(**params))
        vars(steps[-1]).update(fitted)
    return {"steps": make_pipeline(*steps).steps}, {}
