"""What a worker keeps of a chunk between the tasks of one fit."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Index
from gpu_dbscanpp.distributed._context import TaskContext

T = TypeVar("T")

TREE_BYTES = 24
"""Per row, besides a copy of its point: its index, its K-center distance and its share of boxes."""


class ChunkCache:
    """A chunk's index and K-center state. It is a task's result, so Dask counts it and frees it.

    Tasks change it, but only to save work: any copy of it, of any age, gives the same results. If
    it is spilled or moved, it keeps only NumPy arrays.
    """

    def __init__(self, points: np.ndarray, keeps_index: bool) -> None:
        self.keeps_index = keeps_index
        self._bytes = points.nbytes + TREE_BYTES * len(points) if keeps_index else 8 * len(points)
        self._index: Index | None = None
        self._states: dict[str, tuple[int, object]] = {}

    def __sizeof__(self) -> int:
        return self._bytes

    def __getstate__(self) -> dict[str, object]:
        states = self._states.copy().items()
        arrays = {kind: pair for kind, pair in states if isinstance(pair[1], np.ndarray)}
        return vars(self) | {"_index": None, "_states": arrays}

    def run(self, context: TaskContext, points: np.ndarray, work: Callable[[Index], T]) -> T:
        """`context.run` on the chunk. A compiled index is kept; a GPU is left free for others."""

        def keeping(index: Index) -> T:
            result = work(index)
            self.keeps_index &= index.name == "cpu"
            self._index = index if self.keeps_index else None
            return result

        return context.run(points, keeping) if (index := self._index) is None else work(index)

    def pop(self, kind: str, n_picks: int) -> tuple[int, Any]:
        """Remove and return (picks seen, state), or (0, None) if it has seen over `n_picks`."""
        seen, state = self._states.pop(kind, (0, None))
        return (seen, state) if seen <= n_picks else (0, None)

    def put(self, kind: str, n_picks: int, state: object) -> None:
        self._states[kind] = n_picks, state
