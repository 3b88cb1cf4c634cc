"""What a worker remembers of a chunk during one fit."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Index
from gpu_dbscanpp.distributed._job import Job

T = TypeVar("T")

TREE_BYTES = 24
"""A row, beside a copy of its point: its number, its reach and its share of the boxes."""


class Memo:
    """The result of a task, so that Dask counts its memory and frees it. It only saves work.

    Tasks change it, but any copy of it, of any age, gives them the same results. If it is spilled
    or moved it keeps only what is an array.
    """

    def __init__(self, points: np.ndarray, keeps_index: bool) -> None:
        self.keeps_index = keeps_index
        self._bytes = points.nbytes + TREE_BYTES * len(points) if keeps_index else 8 * len(points)
        self._index: Index | None = None
        self._reach: dict[str, tuple[int, Any]] = {}

    def __sizeof__(self) -> int:
        return self._bytes

    def __getstate__(self) -> dict[str, Any]:
        kept = self._reach.copy().items()
        arrays = {kind: pair for kind, pair in kept if isinstance(pair[1], np.ndarray)}
        return vars(self) | {"_index": None, "_reach": arrays}

    def run(self, job: Job, points: np.ndarray, work: Callable[[Index], T]) -> T:
        """`job.run` on the chunk. A compiled index is kept; a GPU is left free for other chunks."""

        def keeping(index: Index) -> T:
            result = work(index)
            self.keeps_index &= index.name == "cpu"
            self._index = index if self.keeps_index else None
            return result

        return job.run(points, keeping) if (index := self._index) is None else work(index)

    def take(self, kind: str, picks: int) -> tuple[int, Any]:
        """What was `put` after at most so many `picks`, or (0, None). No other task then has it."""
        seen, reach = self._reach.pop(kind, (0, None))
        return (seen, reach) if seen <= picks else (0, None)

    def put(self, kind: str, picks: int, reach: Any) -> None:
        self._reach[kind] = picks, reach
