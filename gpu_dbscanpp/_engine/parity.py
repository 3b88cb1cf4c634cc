"""Check a backend against the NumPy one on small problems.

On a GPU this guards users against faults that only hardware shows, so it runs every main kernel.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from cpu_fallback.vectorised.cells import NumpyRows
from gpu_dbscanpp._algorithm.protocol import Index, Resources
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._cells.protocol import Centres, CodedRows
from gpu_dbscanpp._engine.host import open_numpy
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host

HIGH_DIM_WIDTH = 160
"""More axes than a GPU's product kernel keeps in registers."""
_MIN_SAMPLES = 4


_Work: TypeAlias = Callable[[Index], dict]
Run: TypeAlias = Callable[[np.ndarray, _Work, Window | None], dict]
"""Gives the work's results on the backend's index of some points, with a window if there is one."""


def find_difference(run: Run, widths: Iterable[int]) -> str | None:
    """The first result of DBSCAN's stages that is not NumPy's, in words; None if all are."""

    def work_for(points: np.ndarray) -> _Work:
        link_radius_sq, radius_sq = _radii_sq(points)
        return partial(_results, points, link_radius_sq, radius_sq)

    return _compare(run, widths, work_for)


def find_difference_in_hierarchy(run: Run, widths: Iterable[int]) -> str | None:
    """The same for the primitives of HDBSCAN."""

    def work(index: Index) -> dict[str, np.ndarray]:
        forest = index.forest(cores := index.core_distances(_MIN_SAMPLES, None))
        while forest.add_shortest_edges():
            pass
        lengths = np.sort(to_host(forest.edges()[2]))  # the same in every such tree
        return {"the list of core distances": index.to_host(cores), "the spanning tree": lengths}

    return _compare(run, widths, lambda points: work)


def find_difference_with_times(run: Run, widths: Iterable[int]) -> str | None:
    """The same for the stages that a fit with `times` uses."""

    def work(radius_sq: float, index: Index) -> dict[str, np.ndarray]:
        clusters = index.link(cores := index.cores(None, radius_sq, 3, None), radius_sq)
        found = {
            "the list of cores": cores.rows,
            "a label": index.assign(clusters, radius_sq, True),
        }
        return {f"with times, {name}": index.to_host(value) for name, value in found.items()}

    return _compare(run, widths, lambda points: partial(work, _radii_sq(points)[1]), timed=True)


def _compare(
    run: Run, widths: Iterable[int], work_for: Callable[[np.ndarray], _Work], timed: bool = False
) -> str | None:
    for width in widths:
        work = work_for(points := _points(width))
        window = Window(np.arange(len(points)) * 7.0 % 100, 20.0) if timed else None
        expected = work(open_numpy(points, Resources(), window))
        if name := _first_difference(expected, run(points, work, window)):
            return f"{name} differs from NumPy's in {width} dimensions"
    return None


def _first_difference(expected: dict, found: dict) -> str | None:
    return next(
        (name for name in expected if not np.array_equal(expected[name], found[name])), None
    )


def find_difference_in_cells(
    run: Callable[[Data, Quantiser, Callable[[CodedRows], dict]], dict],
) -> str | None:
    """The same for `run(data, quantiser, work)`, and the primitives of a fit in cells."""
    data = Data(_points(HIGH_DIM_WIDTH))
    quantiser, (link_radius_sq, radius_sq) = Quantiser.fit(data), _radii_sq(data.rows)
    work = partial(_results_in_cells, link_radius_sq, radius_sq)
    expected = work(NumpyRows(data, quantiser, Resources()))
    name = _first_difference(expected, run(data, quantiser, work))
    return name and f"{name} differs from NumPy's"


def _results_in_cells(
    link_radius_sq: float, radius_sq: float, coded: CodedRows
) -> dict[str, np.ndarray]:
    n, codes = coded.data.n, to_host(coded.codes(slice(None)))
    centres = Centres(codes[:40], np.array([0, 3, 40]))
    buckets = np.resize(np.array([[0, 1], [1, -1]], np.int32), (n, 2))
    nearest = to_host(coded.nearest_centres(codes, centres, buckets, 3))
    i, j = coded.near_pairs(coded.data.select(slice(40)), np.arange(n), radius_sq)
    part = coded.in_cells(nearest, range(40))
    totals = part.count(radius_sq, Density(_MIN_SAMPLES), np.ones(n, np.int64))
    is_core = totals >= 2
    roots = part.link(link_radius_sq, is_core)[is_core]
    labels = np.where(totals >= 3, np.arange(n) % 7, -1)
    return {
        "the int8 code of a row": codes,
        "the list of nearest centres": nearest,
        "the sum of a cell's codes": to_host(coded.sum_by(codes, nearest[:, :1].copy(), 40)),
        "the list of a probe's neighbours": np.sort(i * n + j),
        "counting in cells": totals.clip(None, _MIN_SAMPLES),
        "linking in cells": roots == roots[:, None],
        "nearest-core assignment in cells": np.array(
            part.assign(radius_sq, labels < 0, labels, False)
        ),
        "lowest-cluster assignment in cells": part.assign(radius_sq, labels < 0, labels, True)[0],
    }


def _points(width: int) -> np.ndarray:
    """Whole numbers put many pairs exactly at the radius, and the offset defeats plain float32."""
    rng = np.random.default_rng(0)
    if width < HIGH_DIM_WIDTH:  # enough rows for a tree of two levels
        side = round(10_000 ** (1 / width)) + 2
        return rng.integers(side, size=(1100, width)).astype(np.float32) + 1e6
    # Columns of equal variance, so that every axis counts; and too many rows for the short
    # traversal that comes first, so that each stage reaches the product kernel.
    return rng.integers(3, size=(640, width)) + 1e6


def _radii_sq(points: np.ndarray) -> list[float]:
    """For linking and for density: about half of the rows are cores, and form many clusters."""
    nearest = np.sort(cdist(points[:200], points, "sqeuclidean"), axis=1)
    return np.median(nearest[:, [1, _MIN_SAMPLES - 1]], axis=0).tolist()


def _results(
    points: np.ndarray, link_radius_sq: float, radius_sq: float, index: Index
) -> dict[str, np.ndarray]:
    picks = index.k_center(12, -1.0)
    cores = index.cores(None, radius_sq, _MIN_SAMPLES, None)
    clusters = index.link(cores, link_radius_sq)
    results = {
        "K-center": picks.rows,
        "the list of cores": cores.rows,
        "core linkage": clusters.numbers,
        "ball linkage": index.bridge(clusters, link_radius_sq).numbers,
        "nearest-core assignment": index.assign(clusters, math.inf, False),
        "lowest-cluster assignment": index.assign(clusters, radius_sq, True),
        "the distance to new rows": index.nearest(points[:40] + 0.25, math.inf)[1],
    }
    return {name: index.to_host(value) for name, value in results.items()}
