"""Whether the links that a fit in cells missed may have split its clusters materially.

One missed link cuts a chain of rows in two, such as the frames of a film, however high the recall.
Splits are weighed as the Rand index weighs them: by the pairs of cores that they part.
"""

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Clusters
from gpu_dbscanpp._cells.recall import Neighbours

_PARTED_SHARE = 0.2
"""Of the pairs within clusters. The estimate rests on a few links, so a lower one may be chance."""
_LONG_CHAIN, _CHAIN_SHARE = 50, 1 / 3
_SETTLED_GROWTH = 1.1
"""Twice the cells miss about a tenth as many links. So after less growth, about 1% is left."""


def pairs_within(clusters: Clusters) -> int:
    """The ordered pairs of cores that are in one cluster."""
    sizes = np.bincount(clusters.numbers)
    return int(sizes @ sizes)


def may_be_split(
    clusters: Clusters, neighbours: Neighbours, n: int, recall: float, before: int | None
) -> bool:
    """`before` is `pairs_within` for the fit with half as many cells a row, if there was one."""
    pairs, sizes = pairs_within(clusters), np.bincount(clusters.numbers)
    asked_for = 2 * (1 - recall)  # a pair is lost with either of its cores
    if before is not None:  # all rows have a say in this, and not only the probes
        return pairs > (_SETTLED_GROWTH + asked_for) * before
    if clusters.size == 0:
        return False
    labels = np.full(n, -1)
    labels[clusters.cores.rows] = clusters.numbers
    ours, theirs = labels[neighbours.probes], labels[neighbours.rows]
    links = np.column_stack([ours, theirs])[(ours >= 0) & (theirs >= 0) & (ours != theirs)]
    parted = int(sizes[np.unique(np.sort(links), axis=0)].prod(axis=1).sum())
    # A link is seen if either of its two rows is a probe, and parts its pairs in both orders.
    if parted * n > (_PARTED_SHARE + asked_for) * pairs * neighbours.asked:
        return True

    # Too few probes meet a missed link to rule splits out, but they do show chains: large clusters
    # in which none has many neighbours.
    probed = labels[np.unique(neighbours.probes)]
    is_chain = sizes >= _LONG_CHAIN
    is_chain[probed[(probed >= 0) & neighbours.has_more]] = False
    return bool(is_chain[probed[probed >= 0]].sum() > _CHAIN_SHARE * (probed >= 0).sum())
