"""Measure how many of their true neighbours some rows, the *probes*, have in the graph."""

import numpy as np

from gpu_dbscanpp._algorithm.distance import paired_distances
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._cells import centres as kmeans
from gpu_dbscanpp._cells.protocol import MAX_NEAREST, CodedRows
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import is_device, to_host
from gpu_dbscanpp.cuda import _walks

PROBES = 256
"""They give a standard error of about 0.015."""
_PARTS = 2
"""The nearest codes in each of so many parts of all codes are measured exactly."""


def recalls(
    coded: CodedRows, codes: Array, rows: np.ndarray, table: Array, probes: np.ndarray
) -> np.ndarray:
    """For each of the `probes` among `codes`, the share of its nearest others that `table` has.

    `rows` has a row for each code. The exact distance between those decides, and a tie counts.
    """
    wanted = min(table.shape[1], len(codes)) - 1
    if wanted == 0:
        return np.ones(len(probes))
    candidates = _candidates(coded, codes, probes)
    pairs = rows[probes].repeat(candidates.shape[1]), rows[candidates].ravel()
    distances = _exact_distances(coded.data, *pairs).reshape(candidates.shape)
    distances[(candidates < 0) | (candidates == probes[:, None])] = np.inf
    is_true = distances <= np.sort(distances, axis=1)[:, wanted - 1, None]
    listed = to_host(kmeans.rows_of(table, probes))
    is_listed = (candidates[:, :, None] == listed[:, None, :]).any(axis=2)
    return np.minimum((is_true & is_listed).sum(axis=1) / wanted, 1)


def _candidates(coded: CodedRows, codes: Array, probes: np.ndarray) -> np.ndarray:
    """The parts alternate, so each has about as many of a probe's neighbours. Padding is < 0."""
    queries, found = kmeans.rows_of(codes, probes), []
    for part in range(_PARTS):
        targets = kmeans.one_bucket(codes[part::_PARTS].copy())
        found.append(kmeans.nearest(coded, queries, targets, MAX_NEAREST) * _PARTS + part)
    return np.hstack(found)


def _exact_distances(data: Data, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The d² of pairs of rows, measured where the rows are."""
    rows, places = np.unique([first, second], return_inverse=True)
    some, (i, j) = data.select(rows), places.reshape(2, -1)
    if is_device(some.rows):
        return _walks.paired_distances(some, i, j)
    points = some.points()
    return paired_distances(points, i, points, j)
