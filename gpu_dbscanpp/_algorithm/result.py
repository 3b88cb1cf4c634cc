"""The outcome of a fit, however and wherever it ran."""

from typing import NamedTuple

from gpu_dbscanpp._algorithm.diagnosis import sparse_sample_advice
from gpu_dbscanpp._algorithm.pipeline import Clustering, Plan
from gpu_dbscanpp._algorithm.protocol import Array, RadiusIndex
from gpu_dbscanpp._algorithm.weights import Density


class Result(NamedTuple):
    """Arrays are NumPy's, CuPy's or Dask's. Nothing is left of the index that made them."""

    labels: Array
    cores: Array
    n_clusters: int
    backend: str
    sample: Array | None = None
    """None where every row is taken."""
    recall: float = 1.0
    advice: str | None = None
    dropped: tuple[Array, Array] | None = None
    """If `min_cluster_size` dropped any cluster: its cores, and the numbers that they had."""

    @classmethod
    def of(cls, found: Clustering, index: RadiusIndex, plan: Plan, density: Density) -> "Result":
        cores, _, size, _ = found.clusters
        advice = sparse_sample_advice(index, plan, density, found)
        return cls(found.labels, cores.rows, size, index.name, found.sample, advice=advice)
