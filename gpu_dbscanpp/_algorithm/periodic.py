"""DBSCAN in a periodic box, over an index of the rows followed by their images beyond its faces.

Each row has all its neighbours in that index, and an image may lack some. So an image is core if
its row is, and joins its row's cluster.
"""

import numpy as np

from gpu_dbscanpp._algorithm.graph import components
from gpu_dbscanpp._algorithm.pipeline import Clustering, Plan, link_cores
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Clusters, Cores, Index
from gpu_dbscanpp._algorithm.weights import Density


def run(
    index: Index, origins: np.ndarray, plan: Plan, density: Density, progress: Progress
) -> Clustering:
    """The result for the rows alone. `origins` has the row of each image."""
    n = index.n - len(origins)
    with progress.stage("cores"):
        found = index.to_host(index.cores(None, plan.radius_sq, *density).rows)
        own = found[: found.searchsorted(n)]
        order, places = origins.argsort(kind="stable"), np.empty_like(origins)
        places[order] = own.searchsorted(origins[order])  # in order, the searches share the cache
        images = np.flatnonzero(own.take(places, mode="clip") == origins) if len(own) else own
    with progress.stage("link"):
        linked = link_cores(index, plan, Cores(np.concatenate([own, n + images])))
        numbers = index.to_host(linked.numbers)
        ends = numbers[len(own) :], numbers[places[images]]
        merged = components(linked.size, *ends)  # which keeps the clusters in order
        size = int(merged.max(initial=-1)) + 1
        if size < linked.size:
            merged.astype(numbers.dtype).take(numbers, out=numbers, mode="clip")  # "raise" copies
    with progress.stage("assign"):
        clusters = Clusters(linked.cores, numbers, size) if size < linked.size else linked
        labels = index.assign(clusters, plan.radius_sq, plan.lowest)
    return Clustering(None, Clusters(Cores(own), numbers[: len(own)], size), labels[:n])
