"""DBSCAN and DBSCAN++ on a Dask cluster, with the rows left on its workers."""

from typing import TYPE_CHECKING

from gpu_dbscanpp._extras import import_extra

for _module in ("dask.array", "distributed"):
    import_extra(_module, "dask", __name__)

__all__ = ["DBSCAN", "DBSCANPP"]

if TYPE_CHECKING:
    from gpu_dbscanpp.distributed._estimator import DBSCAN, DBSCANPP
else:
    # Imported on first use: every worker imports this package, and has no need of scikit-learn.
    def __getattr__(name: str) -> type:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from gpu_dbscanpp.distributed import _estimator

        return getattr(_estimator, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
