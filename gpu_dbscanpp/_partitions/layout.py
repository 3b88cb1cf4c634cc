"""Choose the number of partitions, so that each fits in one task together with its halo."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._inputs.box import Box
from gpu_dbscanpp._partitions.kdtree import MAX_PAIRS, HaloBox, PartitionTree, inside

_SAMPLED = 512
"""Sampled rows for each partition, whose size then varies by about 4%."""
_FILLS = (0.76, 0.58)
"""Partition sizes to try first, as shares of `max_rows`. One is taken if its halos fit."""
_PAIR_FILL = 0.42
"""The last resort: the share at which any two partitions fit together, even two large ones."""
_MARGIN = 0.9
"""The share of `max_rows` that a partition and its halo may take, as estimated on the sample."""
_COLUMNS = 32
"""Only so many columns are sampled: those that spread most."""
_NEIGHBOURS = 10
"""About how many a partition has in 3-D. It predicts too many pairs before any row is read."""


class Partitioning(NamedTuple):
    tree: PartitionTree
    boxes: list[dict[int, HaloBox]]
    """`boxes[p][q]` selects the rows of partition p that are in the halo of its neighbour q."""
    max_rows: int
    """The rows that one task may index."""


def partition_count(n: int, max_rows: int, multiple: int = 1, fill: float = _PAIR_FILL) -> int:
    return min(n, multiple * math.ceil(n / (fill * max_rows * multiple)))


def choose_layout(
    n: int,
    max_rows: int,
    radius_sq: float,
    take: Callable[[np.ndarray, np.ndarray | slice], np.ndarray],
    box: Box | None = None,
    multiple: int = 1,
) -> Partitioning | None:
    """Partitions for tasks that hold `max_rows`; None if too many pairs of them are neighbours.

    `take(rows, columns)` reads points. The count is a multiple of `multiple`, if n allows.
    """
    if (most := partition_count(n, max_rows, multiple)) * _NEIGHBOURS > MAX_PAIRS:
        return None
    probe = take(_stratified(n, _SAMPLED), slice(None)).astype(np.float64)
    low, lower, upper, high = np.quantile(probe, [0, 0.25, 0.75, 1], axis=0)
    columns = np.sort(np.lexsort((low - high, lower - upper))[:_COLUMNS])
    sample = take(indices := _stratified(n, _SAMPLED * most), columns)
    periods = {axis: side for axis, side, _ in box.axes()} if box else {}
    sampled_periods = {at: periods[axis] for at, axis in enumerate(columns) if axis in periods}
    for count in sorted({most, *(partition_count(n, max_rows, multiple, f) for f in _FILLS)}):
        tree, members = PartitionTree.build(sample, indices, count, radius_sq)
        tree = replace(tree, periods=sampled_periods)
        # A larger task would only repeat links among halo rows, which their own partitions make.
        limit = min(max_rows, math.ceil(n / count / _PAIR_FILL))
        if count == most or not (boxes := tree.halo_boxes()):
            break
        sizes = np.array([len(rows) for rows in members])  # to which the halos are added
        for rows, neighbours in zip(members, boxes, strict=True):
            for _, masks in inside(sample[rows], list(neighbours.values())):
                sizes[list(neighbours)] += masks.sum(axis=1)
        if sizes.max() <= _MARGIN * limit * len(sample) / n:
            break
    tree = replace(tree, columns=columns[tree.columns], periods=periods)
    return Partitioning(tree, boxes, limit) if (boxes := tree.halo_boxes()) else None


def _stratified(n: int, size: int) -> np.ndarray:
    """One row at random from each of `size` equal ranges, so that periodic data cannot bias it."""
    edges = np.arange(min(n, size) + 1) * n // min(n, size)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])
