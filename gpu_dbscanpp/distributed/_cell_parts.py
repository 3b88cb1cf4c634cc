"""Send each row to the parts whose cells it is in.

There is a task for each chunk and part. Dask's own shuffle would need fewer, but it copies a row
more often, and reads spilled messages again for each part.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from distributed import Future

from gpu_dbscanpp._cells.protocol import Part
from gpu_dbscanpp._cells.sources import members
from gpu_dbscanpp.distributed._chunks import Chunks
from gpu_dbscanpp.distributed._dispatch import Dispatcher

_MAX_PIECES = 500_000
"""More tasks would swamp the scheduler."""


class _Piece(NamedTuple):
    """The rows that one chunk has for one part."""

    indices: np.ndarray
    table: np.ndarray
    values: np.ndarray
    places: np.ndarray
    """Where they are in `values`, which is the whole chunk if they are most of it."""
    cells: range
    groups: np.ndarray | None


class PartRows:
    """The rows of a part, and what a worker keeps of their search between stages.

    That is only to save work, and is dropped if Dask spills or moves the rows.
    """

    opened: Part | None = None

    def __init__(self, pieces: list[_Piece]) -> None:
        indices, tables, values, places, cells, groups = zip(*pieces, strict=True)
        self.groups = None if groups[0] is None else np.concatenate(groups)
        self.indices, self.table, self.cells = np.concatenate(indices), np.vstack(tables), cells[0]
        self.values = np.empty((len(self.indices), values[0].shape[1]), values[0].dtype)
        outputs = np.split(self.values, np.cumsum(list(map(len, places)))[:-1])
        for rows, some, out in zip(values, places, outputs, strict=True):
            rows.take(some, 0, out, "clip")  # which spares NumPy a buffer for errors

    def __sizeof__(self) -> int:
        """With the codes, and the lists by cell."""
        return self.values.nbytes + self.values.size + self.indices.nbytes + 2 * self.table.nbytes

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"opened": None}


def distribute(
    dispatcher: Dispatcher, chunks: Chunks, table: np.ndarray, ranges: Sequence[range]
) -> list[Future]:
    """The `PartRows` of each range of cells."""
    if len(chunks.nonempty) * len(ranges) > _MAX_PIECES:
        raise ValueError(
            f"Sending {len(chunks.nonempty):,} chunks of X to {len(ranges):,} parts would take "
            f"over {_MAX_PIECES:,} tasks. Use larger chunks, or more memory for each thread."
        )
    calls: list[tuple] = []
    for chunk in chunks.nonempty:
        own = dispatcher.share(table[chunk.start : chunk.start + chunk.size])
        calls += [
            (chunk.rows, chunk.groups, chunk.start, own, cells.start, cells.stop)
            for cells in ranges
        ]
    pieces, count = dispatcher.map(_piece, calls), len(ranges)
    return dispatcher.spread(_part_rows, [pieces[part::count] for part in range(count)])


def _piece(
    chunk: np.ndarray,
    groups: np.ndarray | None,
    first_row: int,
    table: np.ndarray,
    start: int,
    stop: int,
) -> _Piece:
    rows = places = members(table, cells := range(start, stop))
    if 4 * len(rows) < 3 * len(chunk):
        chunk, places = chunk.take(rows, axis=0), np.arange(len(rows))
    groups = None if groups is None else groups[rows]
    return _Piece(first_row + rows, table[rows], chunk, places, cells, groups)


def _part_rows(pieces: list[_Piece]) -> PartRows:
    return PartRows(pieces)
