"""What changes who is a neighbour, besides the metric and eps: groups, times and a periodic box."""

import math
from dataclasses import replace
from typing import NamedTuple

from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs import box, groups, times
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.metrics import Metric


class Conditions(NamedTuple):
    """As the caller gave them."""

    groups: object = None
    times: object = None
    time_eps: object = None
    boxsize: object = None

    def given(self) -> list[str]:
        return [name for name, value in self._asdict().items() if value is not None]

    def applied(self, data: Data, metric: Metric, eps: float, threads: Threads) -> Data:
        """What to search in place of `data`. `metric` is its metric as a model keeps it."""
        radius_sq = data.metric.threshold(eps)
        if self.times is not None or self.time_eps is not None:
            window = times.window_of(self.times, self.time_eps, data.n)
            radius = math.sqrt(radius_sq) if data.metric.euclidean else eps
            data = replace(data, window=window and window._replace(radius=radius))
        if self.boxsize is not None:
            sides = box.sides_of(self.boxsize, data.rows.shape[1], metric)
            data = box.with_images(data, sides, eps, threads) if sides.any() else data
        if self.groups is not None:
            data = groups.separate(data, self.groups, radius_sq, threads)
        return data
