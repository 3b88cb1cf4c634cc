"""Notice when the sample is too sparse for eps."""

import numpy as np

from gpu_dbscanpp._algorithm.pipeline import Clustering, Plan
from gpu_dbscanpp._algorithm.protocol import Clusters, RadiusIndex
from gpu_dbscanpp._algorithm.weights import Density

_PROBES = 400
_TOLERATED_SHARE = 0.1
_GOLDEN = (5**0.5 - 1) / 2


def sparse_sample_advice(
    index: RadiusIndex, plan: Plan, density: Density, result: Clustering
) -> str | None:
    """What to tell the user, if a test of a few rows shows that exact DBSCAN would differ widely.

    A tested row that is dense enough to be core shows a gap when no core is within eps of it, and
    a split when cores of two clusters are: DBSCAN would join those through it.
    """
    if result.sample is None:
        return None
    # Steps of the golden ratio do not fall in with a period of the data, such as an image's width.
    probes = np.unique((np.arange(1, _PROBES + 1) * _GOLDEN % 1 * index.n).astype(np.int64))
    dense = index.to_host(index.cores(probes, plan.radius_sq, *density).rows)
    if len(dense) == 0:
        return None
    gaps, splits = len(dense), 0
    cores, numbers, size, _ = result.clusters
    if size:
        last = size - 1
        low, high = (
            index.to_host(index.assign(clusters, plan.radius_sq, True, dense))
            for clusters in (result.clusters, Clusters(cores, last - numbers, size))
        )
        gaps = int((low < 0).sum())
        splits = int(((low >= 0) & (low != last - high)).sum())

    if max(gaps, splits) <= _TOLERATED_SHARE * len(dense) or max(gaps, splits) < 3:
        return None
    start = f"The sample of {len(result.sample)} rows is too sparse for eps={plan.eps:g}: about "
    denser = "a numeric m above that" if isinstance(plan.m, str) else "m='cover', a larger m"
    if plan.recall < 1:  # which takes neither a cover nor ball linkage
        denser = "grow=True, a larger m"
    if gaps >= splits:
        return (
            f"{start}{gaps / len(probes):.0%} of the rows are dense enough to be core but have no "
            f"sampled core within eps. Use {denser} or a larger eps."
        )
    joining = "a larger eps" if plan.recall < 1 else "linkage='ball'"
    return (
        f"{start}{splits / len(probes):.0%} of the rows lie between clusters that DBSCAN would "
        f"join. Use {denser} or {joining}."
    )
