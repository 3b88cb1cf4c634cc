"""Search within a radius in time too: another searcher, on runs of rows that are close in time."""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from cpu_fallback.vectorised.search import Block, Edges, RadiusSearch, Searcher
from gpu_dbscanpp._algorithm.protocol import Tick, silent
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._inputs.rows import Matrix

_LEAST_ROWS = 512
"""In a run. Fewer would not hide the cost of NumPy's calls."""


class Runs(NamedTuple):
    """Some rows in the order of time, cut into runs that each last for about one reach."""

    prepared: list[object]
    """What the other searcher made of each."""
    firsts: np.ndarray
    lasts: np.ndarray
    """The times at their ends."""


class WindowSearcher(Searcher[Runs]):
    """It serves only a fit of `DBSCAN`, which needs nothing but `near` among the indexed rows."""

    def __init__(self, inner: Searcher, window: Window) -> None:
        self._inner, self._window = inner, window
        self.points, self.cheap_cores = inner.points, inner.cheap_cores

    def select(self, rows: np.ndarray, points: Matrix | None = None) -> Runs:
        rows = rows[self._window.times[rows].argsort(kind="stable")]
        times, starts = self._window.times[rows], [0]
        while starts[-1] < len(rows):
            reached = int(times.searchsorted(times[starts[-1]] + self._window.reach, "right"))
            starts.append(min(len(rows), max(reached, starts[-1] + _LEAST_ROWS)))
        prepared = [self._inner.select(np.sort(run)) for run in np.split(rows, starts[1:-1])]
        return Runs(prepared, times[starts[:-1]], times[np.array(starts[1:]) - 1])

    def near(self, search: RadiusSearch[Runs]) -> Iterator[Block]:
        queries, targets, reach = search.queries, search.targets, self._window.reach
        for at, ours in enumerate(queries.prepared):
            search.tick(at, len(queries.prepared))
            gaps = np.maximum(
                targets.firsts - queries.lasts[at], queries.firsts[at] - targets.lasts
            )
            runs = np.flatnonzero(gaps <= reach)
            # When linking, each run first joins its own rows, and then the earlier runs.
            runs = runs[runs <= at][::-1] if search.symmetric else runs[gaps[runs].argsort()]
            for theirs in (targets.prepared[run] for run in runs):
                same = search.symmetric and ours is theirs
                inner = RadiusSearch(ours, theirs, search.radii_sq, silent, search.sets, same)
                for i, j, near in self._inner.near(inner):
                    yield Block(i, j, near & self._window.holds(i[:, None], j))

    def list_pairs(self, radius_sq: float, tick: Tick) -> list[Edges] | None:
        return None

    def duplicates(self) -> np.ndarray | None:
        """Rows at one place differ in time."""
        return None

    def _unused(self, *args: object, **kwargs: object) -> NoReturn:
        raise NotImplementedError("No fit with times needs this search.")

    closest = tables = distances_from = _unused
