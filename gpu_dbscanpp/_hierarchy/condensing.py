"""From the spanning tree to the condensed tree: the clusters at all levels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.graph import components
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._hierarchy.dendrogram import condense_edges
from gpu_dbscanpp._hierarchy.spanning import SpanningTree
from gpu_dbscanpp._inputs.device import like, to_host, where_it_fits

_LARGEST_LAMBDA = 1e250
"""At any distance above 0, so that stabilities stay finite."""


class CondensedTree(NamedTuple):
    """λ is one over the distance. Cluster 0 is the root, and a parent comes before its children."""

    parents: np.ndarray
    births: np.ndarray
    deaths: np.ndarray
    """The λ at which each cluster appears, and at which it splits or loses its last rows."""
    sizes: np.ndarray
    """At birth. Like `stabilities`, in the unit of the rows' sizes."""
    stabilities: np.ndarray
    row_clusters: np.ndarray
    row_lambdas: np.ndarray
    """The last cluster of each row, and the λ at which it leaves that."""


class SortedEdges(NamedTuple):
    """The edges of the spanning tree, ascending.

    A *heavy* row, which weighs as much as a cluster, is one down to its core distance. It has an
    edge to itself there.
    """

    first: np.ndarray
    second: np.ndarray
    lengths: np.ndarray
    is_tied: np.ndarray
    """Whether each is at the level of the one before. Lengths are rounded, and may tie more."""

    @classmethod
    def of(
        cls, tree: SpanningTree, heavy: np.ndarray, to_distances: Callable[[Array], Array]
    ) -> "SortedEdges":
        """`heavy` lists those rows. The work is done where the tree's arrays are."""

        def sort(cores: Array, first: Array, second: Array, levels: Array) -> list[np.ndarray]:
            if len(heavy):
                rows = like(heavy.astype(first.dtype), levels)
                first, second = np.concatenate([first, rows]), np.concatenate([second, rows])
                levels = np.concatenate([levels, cores[rows]])
            # Levels are not negative, so they are in the order of their bits: a GPU's radix sort.
            order = np.argsort(levels.view(np.int64))
            levels = levels[order]
            return [
                to_host(first[order]),
                to_host(second[order]),
                to_host(to_distances(levels)),
                ties(levels),
            ]

        return cls(*where_it_fits(sort, *tree[:4]))

    def lengths_show_ties(self) -> bool:
        return np.array_equal(self.is_tied, ties(self.lengths))

    def between_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`first`, `second` and `lengths` of the spanning tree itself."""
        is_kept = self.first != self.second
        kept = slice(None) if is_kept.all() else is_kept
        return self.first[kept], self.second[kept], self.lengths[kept]


def ties(values: Array) -> np.ndarray:
    """Flags the values that equal the one before."""
    return np.append(False, to_host(values[1:] == values[:-1]))[: len(values)]


def as_lambdas(distances: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        lambdas = 1 / distances
    return np.minimum(lambdas, _LARGEST_LAMBDA, out=lambdas, where=distances > 0)


def interpreted(looks_ahead: int, *arguments: int | np.ndarray) -> int:
    """`condense_edges` without Numba. Python reads lists several times faster than arrays."""
    lists = [value if isinstance(value, int) else value.tolist() for value in arguments]
    count = condense_edges(0, *lists)  # type: ignore[arg-type]
    for array, values in zip(arguments, lists, strict=True):
        if isinstance(array, np.ndarray):
            array[:] = values
    return count


def condense(
    edges: SortedEdges,
    n: int,
    row_sizes: np.ndarray | None,
    min_size: int,
    run: Callable[..., int] = interpreted,
) -> CondensedTree:
    """`row_sizes` are int64, and None is 1 each. `run` stands for `condense_edges`."""
    first, second, lengths, is_tied = edges
    lambdas, lowest = as_lambdas(lengths), np.empty(0, np.int64)
    if np.count_nonzero(first != second) < n - 1:
        lowest = np.unique(components(n, first, second), return_index=True)[1][1:]
        # The other components join that of row 0 at an infinite level.
        is_tied = np.append(is_tied, (np.arange(len(lowest)) > 0) | np.isinf(lengths[-1:]).any())
        lambdas = np.append(lambdas, np.zeros(len(lowest)))
    kind = np.dtype("int32" if n < 2**29 else "int64")
    # The loop overwrites these copies.
    clusters, second = (
        np.concatenate(parts, dtype=kind, casting="same_kind")
        for parts in ((first, np.zeros_like(lowest)), (second, lowest))
    )
    size, total = len(clusters), n if row_sizes is None else int(row_sizes.sum())
    weights = np.empty(0, np.int64) if row_sizes is None else row_sizes
    exits, sizes = np.zeros(n, kind), np.zeros(size, np.int64)
    most = 2 * min(n, total // min_size) + 1
    by_cluster, stabilities = np.zeros((4, most), np.int64), np.zeros(most)
    given = clusters, second, is_tied.view(np.int8), lambdas, weights
    scratch = np.full(n, -1, kind), exits, np.zeros(size, kind), sizes, np.zeros(size, np.int8)
    count = run(1, n, size, min_size, *given, *scratch, *by_cluster, stabilities)
    del given, scratch, second
    parents, births, firsts, lasts = by_cluster[:, :count]
    return CondensedTree(
        parents.copy(),
        np.append(0.0, lambdas[births[1:]]),
        lambdas[lasts],
        sizes[firsts],
        stabilities[:count].copy(),
        clusters[exits],
        lambdas[exits],
    )
