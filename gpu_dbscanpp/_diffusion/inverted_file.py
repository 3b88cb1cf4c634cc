"""Approximate nearest neighbours among int8 codes, each of which is in one k-means cell.

The codes stand in for the centres of `CodedRows.nearest_centres`, and their cells for its buckets.
The effort for a row is bounded whatever the data, and `recall.py` measures what it achieves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Tick
from gpu_dbscanpp._cells import centres as kmeans
from gpu_dbscanpp._cells import sampling
from gpu_dbscanpp._cells.codes import Quantiser, row_batches
from gpu_dbscanpp._cells.protocol import MAX_NEAREST, Centres, CodedRows
from gpu_dbscanpp._inputs.device import is_device, like, to_host

_ONE_CELL = 8192
"""Up to this many rows, each is compared with all."""
_FEWEST_SEARCHED, _MOST_SEARCHED, _EFFORT = 8, MAX_NEAREST, 1 << 16
"""A row searches `_EFFORT` over the number of cells of them, so smaller inputs get more recall."""
_SEARCHED_BUCKETS = 12
"""Of the centres of the cells, if there are enough of those to have buckets."""
_LARGE_FACTOR = 8
"""Of a cell with more than this many times the mean, only that many codes are searched."""
_HASH_BITS = 41
"""That leaves room for the cells of 2³¹ rows."""
_ENCODED_VALUES, _SEARCHED_ROWS = 1 << 23, 1 << 17


class InvertedFile(NamedTuple):
    quantiser: Quantiser
    centres: Centres
    codes: Centres
    """The distinct codes, cell by cell. Their order within a cell is as good as random."""
    keys: np.ndarray
    """Of the codes, ascending: the cell, and below it a hash. Equal keys count as equal codes."""
    buckets: np.ndarray
    """For each cell, the bucket to search or -1; and last of all -1, for a table's padding."""

    def search(
        self, coded: CodedRows, queries: Array, cells: Array, count: int, tick: Tick
    ) -> Array:
        """The `count` nearest codes in each query's `cells`. If too few, the nearest repeats."""
        n, buckets = len(queries), coded.to_backend(self.buckets)
        table = np.zeros_like(cells, shape=(n, count))
        step = max(_SEARCHED_ROWS, n // 4 + 1)  # each batch has the CPU pack the codes again
        for start in range(0, n, step):
            tick(start, n)
            batch = slice(start, start + step)
            found = coded.nearest_centres(queries[batch], self.codes, buckets[cells[batch]], count)
            nearest = np.maximum(found[:, :1], 0)  # all of a new row's cells could be empty
            table[batch] = np.where(found < 0, nearest, found)
        return table

    def places_of(self, keys: np.ndarray) -> np.ndarray:
        """The number of the code that has each of `keys`, or -1."""
        places = self.keys.searchsorted(keys).clip(None, len(self.keys) - 1)
        return np.where(self.keys[places] == keys, places, -1)


class Located(NamedTuple):
    """For each of some rows: its code, the table of its nearest cells, and its key."""

    codes: Array
    cells: Array
    keys: Array


def build(coded: CodedRows, rows: np.ndarray, tick: Tick) -> tuple[InvertedFile, np.ndarray, Array]:
    """The file of these ascending rows, the number of each one's code, and the codes' cells."""
    planned = 1 if len(rows) <= _ONE_CELL else kmeans.centre_count(len(rows))
    sampled = sampling.sample_rows(len(rows), kmeans.ROWS_PER_CENTRE * planned, sampling.TRAINING)
    sample = coded.codes(rows[sampled])
    if planned > 1:
        centres = kmeans.train(coded, sample, 0, _SEARCHED_BUCKETS)
    else:
        centres = kmeans.one_bucket(sample[:1])

    codes, cells, keys = locate(coded, rows, centres, tick)
    order = np.argsort(keys, kind="stable")
    keys, order = to_host(keys[order]), to_host(order)
    is_first = np.append(True, keys[1:] != keys[:-1])
    places = np.empty_like(order)
    places[order] = is_first.cumsum() - 1
    kept, keys = like(order[is_first], codes), keys[is_first]

    limit = max(_ONE_CELL // planned, _LARGE_FACTOR * len(rows) // planned)
    starts, buckets = _in_buckets(keys, len(centres.codes), limit)
    file = InvertedFile(coded.quantiser, centres, Centres(codes[kept], starts), keys, buckets)
    return file, places, cells[kept]


def _in_buckets(keys: np.ndarray, n_cells: int, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """`Centres.starts`, and the buckets of the cells. What is beyond `limit` gets a second one."""
    bounds = keys.searchsorted(np.arange(n_cells + 1) << _HASH_BITS)
    begins, ends = bounds[:-1], bounds[1:]
    starts = np.union1d(bounds, np.minimum(begins + limit, ends))
    buckets = np.where(begins < ends, starts.searchsorted(begins), -1)
    return starts, np.append(buckets, -1).astype(np.int32)


def locate(coded: CodedRows, rows: np.ndarray, centres: Centres, tick: Tick) -> Located:
    n, width, template = len(rows), coded.quantiser.width, coded.to_backend(np.empty(0, np.int8))
    n_cells = len(centres.codes)
    count = min(max(_FEWEST_SEARCHED, _EFFORT // n_cells), _MOST_SEARCHED, n_cells)
    codes = np.zeros_like(template, shape=(n, width))
    cells = np.zeros_like(template, np.int32, shape=(n, count))
    values = _ENCODED_VALUES * (8 if is_device(codes) else 1)  # enough to fill a GPU
    for batch, some in _batches(rows, values // width):
        codes[batch] = coded.codes(some)
    for batch in kmeans.batches(n, centres):
        tick(batch.start, n)
        cells[batch] = kmeans.nearest_on_backend(
            coded, codes[batch], centres, count, _SEARCHED_BUCKETS
        )
    return Located(codes, cells, _keys(codes, cells))


def _batches(rows: np.ndarray, step: int) -> Iterator[tuple[slice, np.ndarray | slice]]:
    """Places in the ascending `rows`, and the rows there: as a slice if they can be read so."""
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        is_run = some[-1] - some[0] == len(some) - 1
        yield slice(start, start + step), slice(int(some[0]), int(some[-1]) + 1) if is_run else some


def _keys(codes: Array, cells: Array) -> Array:
    """Model files hold these, so the function must never change."""
    words = codes.view(np.uint32)
    factors = like(sampling.mixed(np.arange(1, words.shape[1] + 1, dtype=np.uint64)) | 1, codes)
    sums = np.concatenate([(words[some] * factors).sum(axis=1) for some in row_batches(words)])
    hashes = (sums >> (64 - _HASH_BITS)).view(np.int64)
    return (cells[:, 0].astype(np.int64) << _HASH_BITS) + hashes
