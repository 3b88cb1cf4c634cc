"""DBSCAN++ on a Dask cluster, with the rows left in chunks on its workers."""

from gpu_dbscanpp._extras import import_extra

for _module in ("dask.array", "distributed"):
    import_extra(_module, "dask", __name__)

from gpu_dbscanpp.distributed._estimator import DBSCANPP  # noqa: E402

__all__ = ["DBSCANPP"]
