"""Read the file that a command names, and say how it was read."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from gpu_dbscanpp._cli.options import estimator_rows, read_request
from gpu_dbscanpp._cli.report import say
from gpu_dbscanpp._files.points import open_points
from gpu_dbscanpp._files.source import Source
from gpu_dbscanpp._files.table import Fitted, Table
from gpu_dbscanpp._files.unpack import Ahead

_MANY = 5
"""Enough copies of a row to be a cluster by default."""


@contextmanager
def read_input(
    args: Namespace,
    metric: str,
    fitted: Fitted | None = None,
    again: bool = False,
    ahead: Ahead | None = None,
) -> Iterator[tuple[Source, Table, np.ndarray]]:
    """The file, its table, and its points as the estimator takes them."""
    request = replace(read_request(args, metric, fitted), again=again, ahead=ahead)
    with open_points(args.file, request) as (source, table):
        for note in table.notes:
            say(note)
        rows = estimator_rows(table.points, metric, table.kept)
        if table.plan:
            _warn(table, metric)
        yield source, table, rows


def _warn(table: Table, metric: str) -> None:
    east, north = (table.points[:, at] for at in table.plan)
    # Files that name a geographic system and hold projected coordinates are common.
    if table.in_degrees and metric in ("euclidean", "l2") and (abs(north) <= 90).all():
        say(
            "warning: The coordinates are degrees, which differ in length from north to east and "
            "with latitude. Pass --metric haversine and an --eps such as 50m, or project the file."
        )
    at_zero = (east == 0) & (north == 0)
    if (zeros := np.count_nonzero(at_zero)) >= _MANY:
        # On a grid, every place has many rows.
        others = np.flatnonzero(~at_zero)
        probes = others[:: max(1, len(others) // 5)]
        copies = [np.count_nonzero((east == east[at]) & (north == north[at])) for at in probes]
        if zeros > 2 * (np.median(copies) if copies else 0):
            say(
                f"warning: {zeros:,} rows lie at exactly 0,0, which often stands for no position. "
                "If so, delete them, or empty their cells and pass --skip-invalid."
            )
