"""Groups of rows that lie close together and far from the rest.

A small one would take most of its neighbours from other groups. In a very tight one, the codes
cannot rank the rows. Tables here list each node's nearest codes in order.
"""

import numpy as np

from gpu_dbscanpp._algorithm.graph import components
from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._cells.protocol import CodedRows
from gpu_dbscanpp._diffusion.inverted_file import InvertedFile
from gpu_dbscanpp._inputs.device import arange_like, to_host

_SMALLEST = 10
"""Fewer rows are not set apart: they are more likely near-duplicates than a cluster."""
_GAP = 4
"""A ratio of two d²."""
_CLOSE = 4
"""Codes are *close* within this d² for each column."""
_RANKS = (1, 2, 4, 8, 16, 31)
"""The neighbours that are tried. If a group has two parts, one leads out of the smaller."""


def cut_at_gaps(coded: CodedRows, file: InvertedFile, queries: Array, table: Array) -> None:
    """In place, put the nearest code in the place of any that is far beyond the tenth."""
    if table.shape[1] <= _SMALLEST:
        return
    asked, codes = arange_like(len(table), table), file.codes.codes
    tenth = coded.code_distances(queries, asked, codes, table[:, _SMALLEST - 1][asked])
    limits = _GAP * np.maximum(tenth, _close_limit(file)).astype(np.int64)
    for rank in reversed(range(_SMALLEST, table.shape[1])):
        if len(asked):
            distances = coded.code_distances(queries, asked, codes, table[:, rank][asked])
            asked = asked[distances > limits[asked]]
            table[:, rank][asked] = table[:, 0][asked]


def unranked_groups(
    coded: CodedRows, file: InvertedFile, table: Array, places: np.ndarray
) -> list[np.ndarray]:
    """The rows of each component of close codes that needs finer ones.

    It does if it has two rows to a code, or a code whose neighbours are all close. `places` has the
    code of each row.
    """
    asked, codes, firsts, seconds = arange_like(len(table), table), file.codes.codes, [], []
    for rank in sorted({min(rank, table.shape[1] - 1) for rank in _RANKS}):
        if len(asked):  # the others' later neighbours are farther still
            distances = coded.code_distances(codes, asked, codes, table[:, rank][asked])
            asked = asked[distances <= _close_limit(file)]
            firsts.append(to_host(asked.astype(np.int32)))
            seconds.append(to_host(table[:, rank][asked]))
    by_code = components(len(table), np.concatenate(firsts), np.concatenate(seconds))
    groups = by_code[places]
    sizes = np.bincount(groups)
    is_unranked = sizes >= 2 * np.bincount(by_code)
    is_unranked[by_code[firsts[-1]]] = True
    return members_by_key(groups, (is_unranked & (sizes >= _SMALLEST))[groups])


def members_by_key(keys: np.ndarray, is_wanted: np.ndarray) -> list[np.ndarray]:
    """For each key in ascending order, the ascending places that have it and are wanted."""
    members = np.flatnonzero(is_wanted)
    members = members[keys[members].argsort(kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(keys[members])) + 1) if len(members) else []


def _close_limit(file: InvertedFile) -> int:
    return _CLOSE * len(file.quantiser.centre)
