"""What the client knows of a fit, and how a task opens an index on its worker."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
from distributed import get_worker

from gpu_dbscanpp._algorithm.pipeline import Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.protocol import Index
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp._partitions.searches import aligned
from gpu_dbscanpp.distributed._chunks import Chunks, embedded
from gpu_dbscanpp.distributed._dispatch import Dispatcher, forward_warning

T = TypeVar("T")


@dataclass(frozen=True)
class TaskContext:
    """What all the tasks of a fit or a prediction have in common."""

    engine: Engine
    neighbourhood: Neighbourhood
    """Without the groups of the rows, which stay with their chunks."""
    chunk_rows: int
    """Rows in the longest chunk. Even a small task chooses its backend for this size."""
    tasks_per_worker: int
    """How many tasks may have to share a worker's threads."""
    call_id: str = ""
    """Of the `Dispatcher` that receives the metric's warnings."""
    predicting: bool = False
    """A prediction runs without a GPU if there is none, even if the fit asked for one."""

    @classmethod
    def of(
        cls, dispatcher: Dispatcher, chunks: Chunks, engine: Engine, near: Neighbourhood
    ) -> "TaskContext":
        """For a task on each chunk."""
        tasks_per_worker = math.ceil(len(chunks.nonempty) / len(dispatcher.workers()))
        return cls(engine, near, max(chunks.sizes), tasks_per_worker, dispatcher.call_id)

    @property
    def metric(self) -> Metric:
        return self.neighbourhood.metric

    def alone(self) -> "TaskContext":
        """The context for a task that has its worker to itself."""
        return replace(self, tasks_per_worker=1)

    def worker_engine(self) -> Engine:
        """The engine of the running task, with its share of the worker's threads."""
        share = max(1, get_worker().state.nthreads // self.tasks_per_worker)
        engine = self.engine.for_queries() if self.predicting else self.engine
        n_jobs = engine.n_jobs or -1
        return replace(engine, n_jobs=n_jobs if n_jobs > 0 else max(1, share + 1 + n_jobs))

    def run(self, points: np.ndarray, work: Callable[[Index], T]) -> T:
        """`work(index)` on an index of `points`."""
        engine, metric = self.worker_engine(), copy.copy(self.metric)
        vars(metric)["warn"] = cache(partial(forward_warning, self.call_id))  # each message once
        near = replace(self.neighbourhood, metric=metric).of_points()
        return engine.run(Data(aligned(points), near), work, n_queries=self.chunk_rows)


class DaskFit(NamedTuple):
    """A specification, applied to rows on the workers. The weights of `density` are `Weights`."""

    dispatcher: Dispatcher
    context: TaskContext
    chunks: Chunks
    plan: Plan
    density: Density
    progress: Progress

    def embedded(self) -> "DaskFit":
        """With the points of the rows, which a fit in cells does without."""
        near = self.context.neighbourhood
        return self._replace(chunks=embedded(self.dispatcher, self.chunks, near))


def first_backend(names: set[str]) -> str:
    """The `backend_` of a fit whose tasks ran on these backends."""
    return min(names, key=("cuda", "cpu", "numpy").index)
