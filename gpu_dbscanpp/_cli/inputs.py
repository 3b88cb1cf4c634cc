"""Read the files that a command names, and say how they were read."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpu_dbscanpp._cli.files import folders
from gpu_dbscanpp._cli.files.points import open_points
from gpu_dbscanpp._cli.files.source import Source
from gpu_dbscanpp._cli.files.table import Fitted, Table
from gpu_dbscanpp._cli.files.unpack import Ahead
from gpu_dbscanpp._cli.options import estimator_rows, read_request
from gpu_dbscanpp._cli.report import say

_MANY = 5
"""Enough copies of a row to be a cluster by default."""


def find_files(args: Namespace, named: Sequence[str] = ()) -> list[str]:
    """The files among those `named`, by default the command's, and those in the folders."""
    named = named or args.files
    outputs = [Path(name) for flag in ("output", "summary") if (name := vars(args).get(flag))]
    for folder in filter(folders.is_folder, named):
        for output in filter(folders.format_of, outputs):
            if output.resolve().is_relative_to(Path(folder).resolve()):
                raise ValueError(
                    f"{output} is inside the input, which is a folder. The next run would read it "
                    "as data: name a file elsewhere."
                )
    files, notes = folders.list_files(named)
    for note in notes:
        say(note)
    return files


@contextmanager
def read_input(
    args: Namespace,
    files: Sequence[str],
    metric: str,
    fitted: Fitted | None = None,
    again: bool = False,
    ahead: Ahead | None = None,
) -> Iterator[tuple[Source, Table, np.ndarray]]:
    """The first file, the table of them all, and its points as the estimator takes them."""
    request = replace(read_request(args, metric, fitted), again=again, ahead=ahead)
    with open_points(files, request) as (source, table):
        for note in table.notes:
            say(note)
        rows = estimator_rows(table, metric)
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
