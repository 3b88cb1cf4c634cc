"""Read the file that a command names, and say how it was read."""

from argparse import Namespace
from typing import Any

import numpy as np

from gpu_dbscanpp._cli.options import estimator_rows, read_request
from gpu_dbscanpp._cli.report import say
from gpu_dbscanpp._files.points import read_points
from gpu_dbscanpp._files.table import Table


def read_input(args: Namespace, metric: str, fitted: Any = None) -> tuple[Table, np.ndarray]:
    """The table, and its points as the estimator takes them."""
    table = read_points(args.file, read_request(args, metric, fitted))
    for note in table.notes:
        say(note)
    return table, estimator_rows(table.points, metric)
