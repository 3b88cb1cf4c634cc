"""The nearest centres of each code, and the sums that move centres. See cells.cu."""

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._cells.codes import CHUNK
from gpu_dbscanpp._cells.protocol import Centres
from gpu_dbscanpp._inputs.device import cupy, upload
from gpu_dbscanpp.cuda._arrays import full, scatter
from gpu_dbscanpp.cuda._cell_lists import Lists
from gpu_dbscanpp.cuda._runtime import CELLS, LEAF, THREADS, Card, Struct
from gpu_dbscanpp.cuda._sweep import launch_products

_RANKING_COST = 4
"""How many times as long as the product kernel this one may take for a pair of leaves."""


class PackedCentres(Struct):
    codes: Array
    offsets: Array
    odd: Array
    starts: Array
    first_leaves: Array
    chunks: int

    @classmethod
    def of(cls, centres: Centres) -> "PackedCentres":
        codes, starts = upload(centres.codes), centres.starts
        sizes, chunks = np.diff(starts), codes.shape[1] // CHUNK
        first_leaves = np.append(0, (-(-sizes // LEAF)).cumsum())
        # The padding repeats centre 0, and the kernel leaves it out.
        size = LEAF * int(first_leaves[-1])
        by_position = np.zeros(size, np.int32)
        shifts = (LEAF * first_leaves - starts)[:-1].repeat(sizes)
        by_position[np.arange(len(codes)) + shifts] = np.arange(len(codes))
        words, offsets, odd = (cupy().empty(size * each, np.int32) for each in (8 * chunks, 1, 1))
        packed = cls(
            words, offsets, odd, upload(starts, np.int32), upload(first_leaves, np.int32), chunks
        )
        CELLS.launch(
            "pack_centres", size * LEAF, codes.view(np.int32), upload(by_position), size, packed
        )
        return packed


def nearest_centres(
    codes: Array, centres: Centres, packed: PackedCentres, buckets: Array | None, count: int
) -> Array:
    n, words = len(codes), upload(codes).view(np.int32)
    keys = full(n * count, 2**63 - 1, np.int64)
    largest = -(-int(np.diff(centres.starts).max()) // LEAF)
    step = launch_products(Card.of()) // (_RANKING_COST * (packed.chunks + 1) * largest) + 1

    def launch(words: Array, rows: Array, size: int, buckets: Array, keys: Array) -> None:
        CELLS.launch(
            "rank_centres", size, words, rows, size, buckets, packed, keys, count, threads=THREADS
        )

    if buckets is None:
        for start in range(0, n, LEAF * step):
            launch(words[start:], None, min(LEAF * step, n - start), None, keys[start * count :])
    else:
        # A launch takes one column of the table, so that a row's keys have one writer. The nearest
        # buckets come first, and the later ones then change few keys.
        p, size = buckets.shape[1], len(centres.starts) - 1
        lists = Lists(upload(buckets), n, p, None, size, 0, p * size)
        leaves = lists.count_leaves()
        rows, start = lists.fill(0, leaves), 0
        by_leaf = upload(np.tile(np.arange(size), p).repeat(leaves[:, 0]), np.int32)
        for end in leaves[:, 0].cumsum()[size - 1 :: size].tolist():
            for first in range(start, end, step):
                some = rows[LEAF * first : LEAF * min(first + step, end)]
                launch(words, some, len(some), by_leaf[first:], keys)
            start = end
    table = cupy().empty((n, count), np.int32)
    scatter(table, None, keys)  # the low half of a key is its centre, or -1
    return table


def sum_by(codes: Array, labels: Array, size: int) -> Array:
    (n, width), words = codes.shape, upload(codes).view(np.int32)
    sums = cupy().zeros((size, width), np.int32)
    CELLS.launch("add_codes", n * width, words, n, width // 4, upload(labels), sums)
    return sums
