"""DBSCAN++ on a Dask cluster, with the rows left in chunks on its workers."""

from typing import TYPE_CHECKING, Any

from gpu_dbscanpp._extras import import_extra

for _module in ("dask.array", "distributed"):
    import_extra(_module, "dask", __name__)

__all__ = ["DBSCANPP"]

if TYPE_CHECKING:
    from gpu_dbscanpp.distributed._estimator import DBSCANPP
else:
    # On first use: every worker imports this package, and has no need of scikit-learn.
    def __getattr__(name: str) -> Any:
        if name != "DBSCANPP":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from gpu_dbscanpp.distributed._estimator import DBSCANPP

        return DBSCANPP


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
