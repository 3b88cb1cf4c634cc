"""What makes two rows neighbours: a metric and, as conditions on pairs, groups, times and a box."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._inputs import groups
from gpu_dbscanpp._inputs.box import Box
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp._inputs.rows import Matrix

MAX_KEYS = 2
"""The most columns that `Keys` can have."""


class Keys(NamedTuple):
    """Rows i and j pass if `abs(values[i] - values[j]) <= reaches` in every column."""

    values: np.ndarray
    reaches: np.ndarray


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The arrays have an entry for each row. `of_rows` keeps them in step with a subset."""

    metric: Metric = field(default_factory=Metric)
    groups: np.ndarray | None = None
    """The number of each row's group."""
    group_step: np.floating | None = None
    """Under a Euclidean metric, how far apart `points` sets the groups: see `groups.py`."""
    window: Window | None = None
    box: Box | None = None

    def of_rows(self, rows: Array | slice) -> "Neighbourhood":
        """That of only these rows."""
        if self.groups is None and self.window is None:
            return self
        rows, window = to_host(rows), self.window
        return replace(
            self,
            groups=None if self.groups is None else self.groups[rows],
            window=window and window._replace(times=window.times[rows]),
        )

    def set_apart(
        self, last_group: int, eps: float, points: Matrix, extent: Callable[[], float]
    ) -> "Neighbourhood":
        """With the `group_step` for groups up to this one. See `groups.step_between`."""
        if not self.metric.euclidean:
            return self
        extent = (lambda: math.inf) if self.box else extent  # images lie beyond the rows
        step = groups.step_between(last_group, self.metric.threshold(eps), points, extent)
        return replace(self, group_step=step)

    def most_points(self, n: int) -> int:
        """In an index of n rows."""
        return n + self.box.most_images(n) if self.box else n

    def threshold(self, radius: float) -> float:
        """The metric's. It stops short of the next group, however large the radius is."""
        threshold = self.metric.threshold(radius)
        if self.group_step is None:
            return threshold
        return min(threshold, float(self.group_step) ** 2 / 2)

    def points(
        self, rows: Matrix, first_row: int = 0, query: bool = False, threads: Threads | None = None
    ) -> Matrix:
        """What an index searches for these rows. The arguments are as for `Metric.embed`."""
        points = self.metric.embed(rows, first_row, query=query, threads=threads)
        if self.box:
            points = self.box.inside(points)
        if (column := self.group_column()) is None:
            return points
        return groups.with_column(points, column, threads or Threads(1))

    def of_points(self) -> "Neighbourhood":
        """That of the result of `points`, which needs no more mapping."""
        metric = Metric() if self.metric.embeds else self.metric
        return Neighbourhood(metric, window=self.window, box=self.box)

    def group_column(self) -> np.ndarray | None:
        """The last coordinate of each of `points`, if there is one for groups."""
        if self.groups is None or self.group_step is None:
            return None
        return np.multiply(self.groups, self.group_step, dtype=self.group_step.dtype)

    def keys(self, n: int) -> Keys:
        """Groups and times as the one test that a search in cells applies to pairs of n rows."""
        tests = [] if self.groups is None else [(self.groups, 0.0)]
        if self.window:
            tests.append((self.window.times, self.window.reach))
        values = np.empty((n, len(tests)))
        for column, (keys, _) in enumerate(tests):
            values[:, column] = keys
        return Keys(values, np.array([reach for _, reach in tests]))

    def share_of_pairs(self) -> float:
        """About the share of all pairs that are of one group and near in time."""
        share = 1.0
        if self.groups is not None:
            sizes, n = np.bincount(self.groups), len(self.groups)
            share = int(sizes @ sizes) / n / n
        return share * self.window.share_of_pairs() if self.window else share
