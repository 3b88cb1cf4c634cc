"""What the index asks of a way to find pairs. Everything here is in slots, not rows."""

from typing import NamedTuple, Protocol

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Tick
from gpu_dbscanpp._inputs.device import cupy, upload
from gpu_dbscanpp.cuda._cloud import Queries
from gpu_dbscanpp.cuda._runtime import FOREST, NONE, wait


class Tally(NamedTuple):
    """The arguments of the kernel `count_near` that both searches pass on."""

    bound: float
    need: int
    stops: bool
    weights: Array | None


class Proposal(NamedTuple):
    """One round of K-center."""

    candidates: Array
    """Slots, or NONE."""
    blocked: Array
    """For each candidate, whether a row that outranks it has it strictly within reach."""
    best: Array
    """One element: the slot that outranks all, which is a candidate."""


class Search(Protocol):
    """Each method runs the kernel in stages.cu that does the like. Lists of slots are ascending."""

    def count(self, queries: Queries, tally: Tally, totals: Array) -> None:
        """Add the weight of each query's neighbours to `totals`."""

    def join(self, slots: Array | None, targets: Array, bound: float, parents: Array) -> None:
        """Join each of `slots` (None: the targets themselves) to the targets near it."""

    def nearest(
        self, queries: Queries, targets: Array | None, reach: Array, winners: Array
    ) -> None:
        """Each query's nearest target (None: every slot) within its `reach`."""

    def lowest(self, slots: Array, targets: Array, bound: float, clusters: Array) -> None:
        """Give each of `slots` the least of `clusters` among the targets near it."""

    def propose(self, reach: Array, floor: float, wanted: int) -> Proposal:
        """Candidates for K-center, when `wanted` more picks are needed."""

    def approach(self, picks: Array, reach: Array) -> None:
        """Lower every `reach` to the nearest of `picks`, which are in any order."""


def join_alike(slots: Array, numbers: Array, parents: Array) -> None:
    """Join those of `slots` that share one of `numbers`, which are below len(slots)."""
    n, numbers = len(slots), upload(numbers, np.int64)
    FOREST.launch("join_alike", n, slots, numbers, n, cupy().full(n, NONE, np.int32), parents)


def pace(tick: Tick | None, done: int, total: int) -> None:
    """Between launches, let the device catch up, so that progress is true and Ctrl-C is heard."""
    if tick is not None and done > 0:
        wait()
        tick(done, total)
