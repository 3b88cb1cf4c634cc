"""DBSCAN and DBSCAN++ for millions of points, with the same labels on CUDA and CPU."""

from gpu_dbscanpp._estimators import DBSCAN, DBSCANPP
from gpu_dbscanpp._sampling import k_center, level_set_eps, sample_size

__all__ = ["DBSCAN", "DBSCANPP", "k_center", "level_set_eps", "sample_size"]
