"""A periodic box, as a wrapper round an index of the rows and their images beyond its faces.

Each row has all its neighbours in that index, and an image may lack some. So an image is core if
its row is, and joins its row's cluster. Arrays stay of the backend's kind throughout.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.graph import lowest_connected
from gpu_dbscanpp._algorithm.protocol import Array, Clusters, Cores, Index
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.box import Box
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import arange_like, is_device, like, to_host
from gpu_dbscanpp.cuda._points import as_float64

T = TypeVar("T")

_HOST_VALUES, _DEVICE_VALUES = 1 << 17, 1 << 26
"""In one block of rows: few enough for a CPU's cache, or enough to fill a GPU."""


def run(
    open_index: Callable[[Data, Callable[[Index], T]], T],
    data: Data,
    work: Callable[..., T],
    threads: Threads,
) -> T:
    """`open_index(data, work)`, but that in a box `work` gets a `PeriodicIndex`."""
    if (box := data.neighbourhood.box) is None:
        return open_index(data, work)
    rows, origins = _with_images(data.rows, box, data.metric.euclidean, threads)
    neighbourhood = replace(data.neighbourhood, box=None)
    if neighbourhood.groups is not None or neighbourhood.window:
        neighbourhood = neighbourhood.of_rows(np.append(np.arange(data.n), to_host(origins)))
    return open_index(Data(rows, neighbourhood), lambda index: work(PeriodicIndex(index, origins)))


def _with_images(given: Array, box: Box, is_round: bool, threads: Threads) -> tuple[Array, Array]:
    """The rows in the box, followed by their images; and the row of each image, ascending."""
    (n, width), on_device = given.shape, is_device(given)
    spare = n // 4  # room for the images, which usually spares a copy
    rows, most = np.zeros_like(given, np.float64, shape=(n + spare, width)), box.most_images(n)
    found: dict[int, tuple[Array, Array]] = {}
    counts: list[int] = []

    def copy(some: slice) -> None:
        rows[some] = as_float64(given[some]) if on_device else given[some]
        images, origins = _images(box.wrap(rows[some]), box, is_round, most)
        order = np.argsort(origins)  # in this order, searches for them share the cache
        found[some.start] = images[order], origins[order] + some.start
        counts.append(len(origins))
        _check_count(sum(counts), most)

    if on_device:  # another thread would not have the caller's device and stream
        Threads(1).run(copy, n, _DEVICE_VALUES // width + 1)
    else:
        threads.run(copy, n, _HOST_VALUES // width + 1)
    images, origins = map(np.concatenate, zip(*map(found.get, sorted(found)), strict=True))
    if len(origins) > spare:
        return np.concatenate([rows[:n], images]), origins
    rows[n : n + len(origins)] = images
    return rows[: n + len(origins)], origins


def _images(rows: Array, box: Box, is_round: bool, most: int) -> tuple[Array, Array]:
    """Those of the rows near a face, and the row of each. If a ball `is_round`, fewer do."""
    is_near = np.zeros_like(rows[:, 0], bool)
    for axis, side, reach in box.axes():
        is_near |= rows[:, axis] <= reach
        is_near |= rows[:, axis] >= side - reach
    near = np.flatnonzero(is_near)
    values, origins, outside = rows.take(near, axis=0), near, np.zeros_like(near, np.float64)
    for axis, side, reach in box.axes():
        parts = [(values, origins, outside)]
        for shift, gaps in [(side, values[:, axis]), (-side, side - values[:, axis])]:
            # The image's squared distance from the box, in radii.
            total = outside * is_round + (gaps / reach) * (gaps / reach)
            moved = values.take(some := np.flatnonzero(total <= 1), axis=0)
            moved[:, axis] += shift
            parts.append((moved, origins[some], total[some]))
        values, origins, outside = map(np.concatenate, zip(*parts, strict=True))
        _check_count(len(origins) - len(near), most)
    return values[len(near) :], origins[len(near) :]


def _check_count(images: int, most: int) -> None:
    if images > most:
        raise ValueError(
            f"With this boxsize and eps, the rows would need over {most:,} images beyond the faces "
            "of the box. Lower eps, or make fewer axes periodic."
        )


class _WithImages(NamedTuple):
    """What is prepared for `Cores`."""

    cores: Cores
    """Those of the inner index: the same rows, and then their images."""
    places: Array
    """For each of those images, the place of its row."""


class PeriodicIndex:
    """Implements `RadiusIndex`, with the rule `lowest` only, and `count` for points in the box."""

    def __init__(self, index: Index, origins: Array) -> None:
        self._index, self._origins = index, origins
        self.n, self.name, self.cheap_cores = index.n - len(origins), index.name, index.cheap_cores
        self.to_host = index.to_host

    def cores(
        self, rows: Array | None, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Cores:
        found = self._index.cores(rows, radius_sq, min_weight, self._weights(weights)).rows
        return Cores(found[: int(np.count_nonzero(found < self.n))])

    def count(
        self, queries: Array, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Array:
        return self._index.count(queries, radius_sq, min_weight, self._weights(weights))

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        inner, places = self._with_images(cores)
        linked, size = self._index.link(inner, radius_sq), len(cores.rows)
        linked = _joined(
            linked, linked.numbers[size:], linked.numbers[like(places, linked.numbers)]
        )
        cores = Cores(cores.rows, _WithImages(linked.cores, places))
        return Clusters(cores, linked.numbers[:size], linked.size, linked)

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: Array | None = None
    ) -> Array:
        assert lowest, "a tie for the nearest core would go to a row before an image"
        if (inner := clusters.prepared) is None:
            (cores, places), numbers = self._with_images(clusters.cores), clusters.numbers
            numbers = np.concatenate([numbers, numbers[like(places, numbers)]])
            inner = Clusters(cores, numbers, clusters.size)
        labels = self._index.assign(inner, radius_sq, lowest, rows)
        return labels[: self.n] if rows is None else labels

    def _weights(self, weights: np.ndarray | None) -> np.ndarray | None:
        return None if weights is None else np.append(weights, weights[to_host(self._origins)])

    def _with_images(self, cores: Cores) -> _WithImages:
        if cores.prepared or len(rows := cores.rows) == 0:
            return cores.prepared or _WithImages(cores, cores.rows)
        origins = like(self._origins, rows)
        places = np.searchsorted(rows, origins).clip(None, len(rows) - 1)
        images = np.flatnonzero(rows[places] == origins)
        return _WithImages(Cores(np.concatenate([rows, self.n + images])), places[images])


def _joined(clusters: Clusters, first: Array, second: Array) -> Clusters:
    """With each of the `first` numbers joined to its `second`. Only distinct pairs leave a GPU."""
    pairs = np.sort((first * clusters.size + second)[first != second])
    if len(pairs) == 0:
        return clusters
    pairs = to_host(np.concatenate([pairs[:1], pairs[1:][pairs[1:] != pairs[:-1]]]))
    merged, lowest = lowest_connected(np.column_stack(np.divmod(pairs, clusters.size))).T
    targets = arange_like(clusters.size, first)
    is_kept = targets >= 0
    targets[like(merged, first)], is_kept[like(merged, first)] = like(lowest, first), False
    numbers = (np.cumsum(is_kept, dtype=np.int64) - 1)[targets][clusters.numbers]
    return Clusters(clusters.cores, numbers, clusters.size - len(merged))
