"""DBSCAN, DBSCAN++ and HDBSCAN for millions of points, with the same labels on CUDA and CPU."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpu_dbscanpp._embedding import DiffusionEmbedding as DiffusionEmbedding
    from gpu_dbscanpp._estimators import DBSCAN as DBSCAN
    from gpu_dbscanpp._estimators import DBSCANPP as DBSCANPP
    from gpu_dbscanpp._estimators import dbscan as dbscan
    from gpu_dbscanpp._hdbscan import HDBSCAN as HDBSCAN
    from gpu_dbscanpp._tools.deduplicate import deduplicate as deduplicate
    from gpu_dbscanpp._tools.loading import load as load
    from gpu_dbscanpp._tools.sampling import k_center as k_center
    from gpu_dbscanpp._tools.sampling import level_set_eps as level_set_eps
    from gpu_dbscanpp._tools.sampling import sample_size as sample_size
    from gpu_dbscanpp._tools.segment import segment_image as segment_image
    from gpu_dbscanpp._tools.suggest import suggest_eps as suggest_eps
    from gpu_dbscanpp._tools.summary import summarize as summarize
    from gpu_dbscanpp._tools.sweep import sweep as sweep

__version__ = "0.4.0"

# Imported on first use: scikit-learn takes a second or more, which `--help` should not wait for.
_HOMES = {
    "DBSCAN": "_estimators",
    "DBSCANPP": "_estimators",
    "HDBSCAN": "_hdbscan",
    "DiffusionEmbedding": "_embedding",
    "dbscan": "_estimators",
    "deduplicate": "_tools.deduplicate",
    "k_center": "_tools.sampling",
    "level_set_eps": "_tools.sampling",
    "load": "_tools.loading",
    "sample_size": "_tools.sampling",
    "segment_image": "_tools.segment",
    "suggest_eps": "_tools.suggest",
    "summarize": "_tools.summary",
    "sweep": "_tools.sweep",
}

if not TYPE_CHECKING:  # or a type checker would take any misspelt name for an attribute
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name in ("plot", "distributed"):
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
