"""Choose the cells of every row, or decide that an exact search is the better way.

Costs are counted in *pairs for each row*: an exact fit of n rows with nothing to prune costs n / 2.
They come from counts on fixed samples, never from a clock or the backend.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells import centres as kmeans
from gpu_dbscanpp._cells import sampling
from gpu_dbscanpp._cells.codes import MAX_COLUMNS, Quantiser, code_distances, zero_vectors
from gpu_dbscanpp._cells.protocol import MAX_NEAREST, MERGED, Centres, CodedRows, Source
from gpu_dbscanpp._cells.recall import Neighbours, Probing, fewest_probes
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import like, to_host

_MIN_COLUMNS = 9
"""With fewer, the tree of an exact search makes it near linear."""
_ROW_COST = 800_000
"""Coding a row and moving it to its cells, in multiply-adds of the exact search."""
_EXACT_AXES = 96
"""About the most multiply-adds that the exact search spends on a pair."""
_PAIR_COST = 2
"""A pair in a cell, or a row and a centre: it takes more columns, and up to three stages."""
_EXACT_DISTANCE_COST = 200
"""A pair that the codes cannot decide, in pairs that they can."""
_LEAST_UNPRUNED = 1 / 8
"""The share of pairs that the exact search is taken to compare, however far apart clusters are."""
_LARGE_CELL, _LARGE_FACTOR = 8192, 16
"""A cell is too large above this many rows, and this many times the mean."""
_SAMPLE_ROWS = 1024
_BATCH_VALUES = 1 << 21


class Cells(NamedTuple):
    table: Array
    recall: float
    neighbours: Neighbours | None = None
    """Those of the probes, if pairs can be missed."""
    wider: "Callable[[], Cells | None] | None" = None
    """Gives twice the cells a row, as `choose_cells` would; None if a row can be in no more."""


def can_encode(n: int, width: int) -> bool:
    """Whether rows of this shape can be searched in cells at all."""
    return _MIN_COLUMNS <= width <= MAX_COLUMNS and n < 2**31


def may_help(n: int, width: int, pair_share: float = 1.0) -> bool:
    """Whether cells can be cheaper at this size, if only `pair_share` of the pairs can be near."""
    return can_encode(n, width) and _is_cheaper(kmeans.centre_count(n), n / 2 * pair_share, width)


def fit_quantiser(n: int, take: Callable[[np.ndarray], Data]) -> Quantiser:
    return Quantiser.fit(take(np.sort(sampling.sample_rows(n, _SAMPLE_ROWS, sampling.QUANTISER))))


def choose_cells(
    source: Source,
    quantiser: Quantiser,
    radius_sq: float,
    recall: float,
    density: Density,
    pair_share: float = 1.0,
) -> Cells | None:
    """The fewest cells a row that reach `recall`; None if an exact search would be cheaper."""
    n, width, probing = source.n, len(quantiser.centre), Probing(source, radius_sq)
    # An exact search is soon done with dense rows: their counts stop early, and they are joined.
    dense, count = probing.found.dense_share(n), kmeans.centre_count(n)
    exact_cost = n / 2 * pair_share * (1 - dense) * (1 - dense)
    if not _is_cheaper(count, exact_cost, width) or not probing.complete(recall, density):
        return None

    neighbours, radius = probing.found, quantiser.radius(radius_sq).outer
    training, sample, probes, rows = fetch_codes(
        source,
        sampling.sample_rows(n, kmeans.ROWS_PER_CENTRE * count, sampling.TRAINING),
        sampling.sample_rows(n, max(2 * _SAMPLE_ROWS, count // 2), sampling.CELL_SIZES),
        np.unique(neighbours.probes),
        neighbours.rows,
    )
    if min(len(training), len(sample)) < 2:  # nearly all rows are zero vectors
        return None
    while True:
        centres, tables = source.run(_train, training, radius, sample, probes, rows)
        overlaps = partial(_overlaps, n, count, len(centres.codes), neighbours, *tables)
        overlap, suffices = _least_overlap(overlaps(), neighbours, density, recall)
        if suffices:
            break
        # A row can be in no more cells, so the cells must be larger. That takes more pairs still.
        training, count = training[: len(training) // 2], count // 2
        if count <= MAX_NEAREST or not _is_cheaper(1.5 * overlap.pairs, exact_cost, width):
            return None
    del training
    sample = to_host(sample)

    exact_cost *= _unpruned_share(sample, centres.codes[tables[0][:, 0]], radius)

    def pays(overlap: _Overlap) -> bool:
        merged = max(0.0, float(overlap.in_merged.mean()) - dense)
        merged_cost = n / 2 * pair_share * merged * merged
        pairs = overlap.pairs + kmeans.centres_compared(centres)
        if quantiser.is_coarse(radius_sq):
            others = sample[~overlap.in_merged][:_SAMPLE_ROWS]
            close = _close_pairs(others, 3 * math.sqrt(quantiser.width))
            pairs += _EXACT_DISTANCE_COST * close * n / 2
        return _is_cheaper(pairs, exact_cost - _PAIR_COST * merged_cost, width)

    return _Trained(source, centres, neighbours, overlaps, pays).cells(overlap)


class _Trained(NamedTuple):
    """Centres, and what it takes to give the rows any number of their cells."""

    source: Source
    centres: Centres
    neighbours: Neighbours
    overlaps: Callable[[], Iterator["_Overlap"]]
    pays: Callable[["_Overlap"], bool]
    """Whether such cells are cheaper than an exact search."""

    def cells(self, overlap: "_Overlap") -> Cells | None:
        if not self.pays(overlap):
            return None
        p, stays = overlap.cells_per_row, self.source.resident is not None
        parts = list(self.source.scan(_place, self.centres, p, overlap.numbers, stays))
        table = parts[0] if len(parts) == 1 else np.concatenate(parts)
        is_widest = p == min(MAX_NEAREST, len(self.centres.codes))
        wider = None if is_widest else lambda: self.cells(_at_most(self.overlaps(), 2 * p))
        return Cells(table, self.neighbours.recall(overlap.found), self.neighbours, wider)


def _is_cheaper(pairs: float, exact_cost: float, width: int) -> bool:
    return _PAIR_COST * pairs + _ROW_COST / min(width, _EXACT_AXES) < exact_cost


class _Overlap(NamedTuple):
    cells_per_row: int
    found: np.ndarray
    """Flags the pairs of the probes that share a cell."""
    numbers: np.ndarray
    """The cell of each centre, and last of all -1, which the padding of a table then maps to."""
    pairs: float
    """For each row, in all but the merged cell."""
    in_merged: np.ndarray
    """Flags the sampled rows in the merged cell."""


def _least_overlap(
    overlaps: Iterator[_Overlap], neighbours: Neighbours, density: Density, recall: float
) -> tuple[_Overlap, bool]:
    """The first that finds a share `recall` of the neighbours and of the cores, and True; or else
    the last, and False.

    Easy neighbours, such as copies, can make up that share while the cores are lost.
    """
    cores, loses_cores = neighbours.count_cores(density), False
    for overlap in overlaps:
        if neighbours.recall(overlap.found) < recall:
            continue
        if neighbours.count_cores(density, overlap.found) + 0.5 < recall * cores:
            loses_cores = True
        elif loses_cores and cores < fewest_probes(recall):  # too few to vouch for the others
            return _at_most(chain([overlap], overlaps), 2 * overlap.cells_per_row), True
        else:
            return overlap, True
    return overlap, False


def _at_most(overlaps: Iterator[_Overlap], cells_per_row: int) -> _Overlap:
    for overlap in overlaps:
        if overlap.cells_per_row == cells_per_row:
            break
    return overlap


def _overlaps(
    n: int,
    planned_centres: int,
    n_centres: int,
    neighbours: Neighbours,
    sample: np.ndarray,
    probes: np.ndarray,
    rows: np.ndarray,
) -> Iterator[_Overlap]:
    """One cell a row, then two, and so on. The arrays are tables of nearest centres."""
    probes, shared = probes.repeat(neighbours.sizes, axis=0), np.zeros(len(rows), bool)
    for p in range(1, min(MAX_NEAREST, n_centres) + 1):
        left = np.flatnonzero(~shared)
        a, b = probes[left, :p], rows[left, :p]
        shared[left] = (((a == b[:, -1:]) & (a >= 0)) | ((b == a[:, -1:]) & (b >= 0))).any(axis=1)

        sizes = np.bincount(sample[:, :p].ravel() + 1, minlength=n_centres + 1)[1:]
        limit = max(_LARGE_CELL, _LARGE_FACTOR * p * n // planned_centres)
        is_large = np.append(sizes * n > limit * len(sample), False)
        found = shared.copy()
        found[left] |= is_large[a].any(axis=1) & is_large[b].any(axis=1)
        numbers = np.where(is_large, MERGED[0], MERGED.stop + np.arange(n_centres + 1))
        numbers[-1], pairs = -1, pairs_per_row(sizes[~is_large[:-1]], len(sample), n)
        in_merged = is_large[sample[:, :p]].any(axis=1)
        yield _Overlap(p, found, numbers.astype(np.int32), pairs, in_merged)


def pairs_per_row(sizes: np.ndarray, sampled: int, n: int) -> float:
    """In cells that have these `sizes` in a sample of the n rows."""
    return int(sizes @ (sizes - 1)) / sampled / (sampled - 1) * n / 2


def _close_pairs(codes: np.ndarray, distance: float) -> float:
    """The share of the pairs of `codes` that are within `distance`."""
    a, b = np.array_split(codes.astype(np.float64), 2)  # exact, in any order
    squared = np.square(a).sum(axis=1)[:, None] + np.square(b).sum(axis=1) - 2 * a @ b.T
    return np.count_nonzero(squared <= distance * distance) / max(1, squared.size)


def _unpruned_share(sample: np.ndarray, own_centres: np.ndarray, radius: float) -> float:
    """About the share of pairs that no tree can rule out: those whose cells are within reach."""
    spread_sq = np.sort(code_distances(sample, own_centres))[len(sample) * 3 // 4]
    distances = np.sqrt(code_distances(sample[: len(sample) // 2], sample[-(len(sample) // 2) :]))
    reach = radius + 2 * np.sqrt(spread_sq)
    return max(_LEAST_UNPRUNED, np.count_nonzero(distances <= reach) / len(distances))


def fetch_codes(source: Source, *row_lists: np.ndarray) -> list[Array]:
    """The codes of each list of rows, in its order, without zero vectors."""
    wanted, stays = np.sort(np.concatenate(row_lists)), source.resident is not None
    wanted = wanted[np.diff(wanted, prepend=-1) > 0]  # np.unique hashes, which is far slower here
    pieces = [piece for pieces in source.scan(_codes_of, wanted, stays) for piece in pieces]
    rows, codes = map(np.concatenate, zip(*pieces, strict=True))
    del pieces

    def codes_of(some: np.ndarray) -> Array:
        places = rows.searchsorted(some).clip(None, len(rows) - 1)
        return kmeans.rows_of(codes, places[rows[places] == some])

    return list(map(codes_of, row_lists))


def _codes_of(
    coded: CodedRows, first_row: int, wanted: np.ndarray, stays: bool
) -> list[tuple[np.ndarray, Array]]:
    """With `stays`, here and in `_place`, the result stays in the backend's arrays."""
    n, width = coded.data.rows.shape
    rows = wanted[slice(*wanted.searchsorted([first_row, first_row + n]))] - first_row
    rows, step = rows[~zero_vectors(coded.data)[rows]], _BATCH_VALUES // width + 1
    pieces = (rows[start : start + step] for start in range(0, len(rows), step))
    found = ((first_row + some, coded.codes(some)) for some in pieces)
    return [(some, codes if stays else to_host(codes)) for some, codes in found]


def _train(
    coded: CodedRows, training: Array, radius: float, *samples: Array
) -> tuple[Centres, list[np.ndarray]]:
    centres = kmeans.train(coded, training, radius)
    table = kmeans.nearest(coded, np.concatenate(samples), centres, MAX_NEAREST)
    return centres.on_host(), np.split(table, np.cumsum([len(codes) for codes in samples[:-1]]))


def _place(
    coded: CodedRows, first_row: int, centres: Centres, p: int, numbers: np.ndarray, stays: bool
) -> Array:
    numbers, start = coded.to_backend(numbers), 0
    table = np.zeros_like(numbers, shape=(coded.data.n, p))
    for nearest in kmeans.nearest_to_rows(coded, centres, p):
        table[start : (start := start + len(nearest))] = numbers[nearest]
    if len(zero := np.flatnonzero(zero_vectors(coded.data))):
        table[like(zero, table)] = -1
    return table if stays else to_host(table)
