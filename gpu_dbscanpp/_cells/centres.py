"""Train the centres by k-means on int8 codes, and find the nearest ones to each row.

Thousands of centres are searched in two levels. The *centres* are clustered into buckets, and a row
looks only in its nearest buckets. Clustering the rows coarsely, and then each cluster again, would
be as quick; but on text embeddings it takes about twice as many cells a row for the same recall.

Codes and sums stay in the backend's arrays. Each operation on them is exact or correctly rounded,
so NumPy and CuPy give the same centres.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._cells.codes import LARGEST, code_distances, norms_sq, row_batches
from gpu_dbscanpp._cells.protocol import MAX_NEAREST, Centres, CodedRows
from gpu_dbscanpp._inputs.device import like, to_host

ROWS_PER_CENTRE = 10
"""In the training sample."""
_ROUNDS, _COARSE_ROUNDS = 2, 4
_ONE_LEVEL = 3072
"""Up to this many centres, a row is compared with all."""
_MIN_BUCKET = 48
_BATCH_ROWS = 1 << 17


def centre_count(n: int) -> int:
    """How many centres n rows should have.

    For each row, finding its cells costs about the square root of this number, and searching them
    about n over it. The power of 2/3 balances the two.
    """
    root = round(n ** (1 / 3))  # a whole number, since `pow` rounds differently on some machines
    return max(1, min(n // 80, 3 * root * root // 2))


def centres_compared(centres: Centres) -> int:
    """About how many centres one row is compared with."""
    if centres.coarse is None:
        return len(centres.codes)
    sizes = np.diff(centres.starts)  # a large bucket is also chosen more often
    return len(sizes) + MAX_NEAREST * int(sizes @ sizes) // len(centres.codes)


def train(coded: CodedRows, sample: Array, radius: float, searched: int = MAX_NEAREST) -> Centres:
    """Centres for a `sample` of codes. `radius` is eps, in steps of the code.

    `searched` is as for `nearest_on_backend`.
    """
    sample = coded.to_backend(sample)
    seeds = spread_out(coded, sample[: len(sample) // ROWS_PER_CENTRE + 1], radius)
    for _ in range(_ROUNDS):
        seeds = _improve(coded, sample, _in_buckets(coded, seeds), searched)
    return _in_buckets(coded, seeds)


def nearest(coded: CodedRows, codes: Array, centres: Centres, count: int) -> np.ndarray:
    """The table of the `count` nearest centres to each of `codes`."""
    found = (
        nearest_on_backend(coded, codes[batch], centres, count)
        for batch in batches(len(codes), centres)
    )
    return np.concatenate([to_host(table) for table in found])


def nearest_to_rows(coded: CodedRows, centres: Centres, count: int) -> Iterator[Array]:
    """The same for all the rows of `coded`, a batch at a time."""
    for batch in batches(coded.data.n, centres):
        yield nearest_on_backend(coded, coded.codes(batch), centres, count)


def batches(n: int, centres: Centres) -> Iterator[slice]:
    """Large enough to repay the preparing of the centres."""
    size = max(_BATCH_ROWS, 2 * len(centres.codes))
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def nearest_on_backend(
    coded: CodedRows, codes: Array, centres: Centres, count: int, searched: int = MAX_NEAREST
) -> Array:
    """The table of nearest centres, from the `searched` nearest buckets."""
    coarse = centres.coarse
    buckets = None if coarse is None else coded.nearest_centres(codes, coarse, None, searched)
    return coded.nearest_centres(codes, centres, buckets, count)


def rows_of(array: Array, rows: np.ndarray) -> Array:
    return array[like(rows, array)]


def one_bucket(codes: Array) -> Centres:
    return Centres(codes, np.array([0, len(codes)]))


def spread_out(coded: CodedRows, candidates: Array, radius: float) -> Array:
    """The candidates without most of those within `radius` of an earlier one.

    Many centres in one tight cluster would part its rows, though all are neighbours. Each batch is
    compared only with those before it, and is as large as they are together. So a cluster that
    they have all missed is unlikely to have more than a row or two in it.
    """
    seeds, start = candidates[:1], 1
    while len(batch := candidates[start : 2 * start]):
        closest = rows_of(seeds, nearest(coded, batch, one_bucket(seeds), 1)[:, 0])
        apart = np.flatnonzero(code_distances(batch, closest) > radius * radius)
        seeds, start = np.concatenate([seeds, rows_of(batch, apart)]), 2 * start
    return seeds


def _in_buckets(coded: CodedRows, codes: Array) -> Centres:
    if len(codes) <= _ONE_LEVEL:
        return one_bucket(codes)
    count = min(len(codes) // _MIN_BUCKET, math.isqrt(MAX_NEAREST * len(codes)))
    coarse = rows_of(codes, np.arange(count) * len(codes) // count)
    for _ in range(_COARSE_ROUNDS):
        coarse = _improve(coded, codes, one_bucket(coarse))
    labels = nearest(coded, codes, one_bucket(coarse), 1)[:, 0]
    used, sizes = np.unique(labels, return_counts=True)
    codes = rows_of(codes, labels.argsort(kind="stable"))
    return Centres(codes, np.append(0, sizes.cumsum()), one_bucket(rows_of(coarse, used)))


def _improve(
    coded: CodedRows, sample: Array, centres: Centres, searched: int = MAX_NEAREST
) -> Array:
    """One round of spherical k-means. A centre that no row is nearest to is dropped.

    Each centre turns towards the mean of its rows, and keeps its distance from the mean of all
    centres. The plain mean of a diffuse cell lies near the middle of the data, where it is among
    the nearest centres of far too many rows.
    """
    old = centres.codes
    sums, sizes = np.zeros_like(old, dtype=np.int32), np.zeros(len(old), np.int64)
    for batch in batches(len(sample), centres):
        labels = nearest_on_backend(coded, sample[batch], centres, 1, searched)
        sums += coded.sum_by(sample[batch], labels, len(old))
        sizes += np.bincount(to_host(labels)[:, 0], minlength=len(old))
    origin = like((to_host(old.sum(axis=0, dtype=np.int64)) // len(old)).astype(np.int8), old)
    divisors, lengths_sq = (
        like(values.astype(np.float64), old)
        for values in (np.maximum(sizes, 1), code_distances(old, origin))
    )
    new = np.zeros_like(old)
    for some in row_batches(old):
        # In sixteenths of a step, and rounded: sums of their squares are then exact in any order.
        means = np.rint((sums[some] / divisors[some][:, None] - origin) * 16)
        means *= np.sqrt(lengths_sq[some] / np.maximum(norms_sq(means), 1))[:, None]
        new[some] = np.rint(means + origin).clip(-LARGEST, LARGEST).astype(np.int8)
    return rows_of(new, np.flatnonzero(sizes))
