"""Say that --recall exists, before an exact fit that a rough forecast puts at minutes."""

from argparse import Namespace
from typing import Any

import numpy as np

from gpu_dbscanpp._algorithm.axes import Axes, probe_rows
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._cells.planning import may_help
from gpu_dbscanpp._cli.report import say
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp.cuda._runtime import has_device

SLOW_SECONDS = 60.0
_THREAD_RATE = 7e10
"""Multiply-adds a second of one thread of the compiled backend, on a recent processor."""
_GPU_RATE = 3e13
"""A guess, at a fraction of the int8 rate on the data sheet of a mid-range card."""
_SURVIVOR_COST = 1000
"""In multiply-adds."""
_TYPICAL_AXES = 64
_DENSE = 0.01
"""If more of the pairs are near, counts stop early and an exact fit is quick."""


def mention_recall(
    args: Namespace, model: Any, rows: np.ndarray, groups: np.ndarray | None
) -> None:
    """Not if the user has chosen a recall, or an option that it does not work with."""
    options = (args.recall, args.m, args.link_eps, args.assign_all or None, args.time, args.boxsize)
    plain = args.linkage != "ball" and args.edges != "faiss"
    if plain and all(option is None for option in options) and _takes_minutes(model, rows, groups):
        _mention(*rows.shape)


def mention_recall_on_workers(n: int, width: int, threads: int) -> None:
    """The rows are on the workers, so only their number and width count."""
    if width >= _TYPICAL_AXES and n * n / 2 * _TYPICAL_AXES > SLOW_SECONDS * _THREAD_RATE * threads:
        _mention(n, width)


def _mention(n: int, width: int) -> None:
    say(
        f"An exact fit of about {n:,} rows of {width:,} columns may take minutes or more. "
        "--recall 0.99 finds 99% of the neighbours, usually many times faster."
    )


def _takes_minutes(model: Any, rows: np.ndarray, groups: np.ndarray | None) -> bool:
    """Whether an exact fit of these rows will probably be slow, and cells could serve it."""
    n, width = rows.shape
    sizes = np.array([n]) if groups is None else np.unique(groups, return_counts=True)[1]
    pairs, engine = float(sizes @ sizes) / 2, model._engine()
    rate = _THREAD_RATE * engine.threads().threads
    if not may_help(n, width, 2 * pairs / n / n) or pairs * width < SLOW_SECONDS * rate:
        return False
    if engine.backend == "cuda" or (engine.backend == "auto" and has_device()):
        rate = _GPU_RATE
    try:
        sample = Data.given(rows[probe_rows(n)], model._specification().metric, Threads(1))
    except ValueError:  # the fit names the fault, with the right row
        return False
    if not sample.metric.euclidean:
        return False
    axes, radius_sq = Axes(sample.points(), leading=128), sample.metric.threshold(model.eps)
    if axes.survivors(radius_sq, axes.basis.shape[1]) > _DENSE:
        return False
    unpruned = axes.survivors(radius_sq, 8)  # by the tree, which is built on that many axes
    return pairs * unpruned * axes.depth(radius_sq, 16, _SURVIVOR_COST) > SLOW_SECONDS * rate
