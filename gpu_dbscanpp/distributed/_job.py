"""How a task opens an index on its worker."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from distributed import get_worker

from gpu_dbscanpp._algorithm.protocol import Index
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp.distributed._dispatch import Herald

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """What all the tasks of a fit or a prediction have in common."""

    engine: Engine
    metric: Metric
    chunk_rows: int
    """Of the longest chunk. Every task weighs its backend by this, since their work adds up."""
    tasks_per_worker: int
    """How many tasks a worker may have to share its threads between."""
    call: str = ""
    """The `Dispatcher.call` that hears the metric's warnings."""
    fitted: bool = False
    """The work is a prediction, which needs no GPU even if the fit asked for one."""

    def alone(self) -> "Job":
        """The job for a task that nothing runs beside."""
        return replace(self, tasks_per_worker=1)

    def run(self, points: np.ndarray, work: Callable[[Index], T]) -> T:
        """`work(index)` on an index of `points`, with this task's share of the worker's threads."""
        share = max(1, get_worker().state.nthreads // self.tasks_per_worker)
        engine = self.engine.for_queries() if self.fitted else self.engine
        asked = engine.n_jobs or -1
        engine = replace(engine, n_jobs=asked if asked > 0 else max(1, share + 1 + asked))
        metric = copy.copy(self.metric)
        vars(metric)["warn"] = Herald(self.call)
        return engine.run(Data.of_points(aligned(points), metric), work, n_queries=self.chunk_rows)


def first_backend(names: set[str]) -> str:
    """The `backend_` of a fit whose tasks ran on these."""
    return min(names, key=("cuda", "cpu", "numpy").index)


def aligned(array: np.ndarray) -> np.ndarray:
    """`array` as the backends need it. One that came over the network may start at any byte."""
    return np.require(array, requirements=["C", "A"])
