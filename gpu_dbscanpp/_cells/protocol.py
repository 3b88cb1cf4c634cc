"""What cells ask of a backend, and of the place where the rows are kept.

The conventions of `_algorithm/protocol.py` hold. Arrays are NumPy's unless they are typed `Array`.

A *table* is an (n, p) int32 array with the cells of each row, padded with -1. Two rows are
*neighbours* when they share a cell, pass the test of their `Keys`, and are within the radius. A
pair *belongs* to the lowest cell that it shares, so that no sum over cells takes it twice.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._cells.codes import Quantiser
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host

T = TypeVar("T")

MAX_NEAREST = 32
"""The most centres that `nearest_centres` finds for a row."""
MERGED = range(1)
"""Cell 0 is the union of all the cells that were too large. An exact `Index` searches it."""
COLUMNS, FULL_WEIGHT = 8, 2**31 - 1
"""See `CodedRows.average`."""


@dataclass(frozen=True, eq=False)
class Centres:
    """The centres of k-means, in buckets of nearby ones."""

    codes: Array
    starts: np.ndarray
    """Bucket b has the centres from `starts[b]` to below `starts[b + 1]`, and is not empty."""
    coarse: "Centres | None" = None
    """A centre for each bucket, unless there is only one."""
    kept: list | None = None
    """If there is a list, it holds the result of `packed` once that is known."""

    def for_reuse(self) -> "Centres":
        """The same, for one backend that will search them again and again."""
        return Centres(self.codes, self.starts, self.coarse and self.coarse.for_reuse(), [])

    def packed(self, pack: Callable[["Centres"], T]) -> T:
        """In a backend's own layout."""
        if self.kept is None:
            return pack(self)
        if not self.kept:
            self.kept.append(pack(self))
        return self.kept[0]

    def on_host(self) -> "Centres":
        return Centres(to_host(self.codes), self.starts, self.coarse and self.coarse.on_host())


class Graph(NamedTuple):
    """Node i has an edge to each of `table[i]`, and of `sources[starts[i] : starts[i + 1]]`."""

    table: Array
    starts: Array
    sources: Array


class Part(Protocol):
    """A range of cells, with every row that is in one of them. Rows are numbered within the part.

    A search takes the pairs that belong to these cells. Where a repeat is harmless, it may also
    take those that only share one of them.
    """

    def count(self, radius_sq: float, density: Density, totals: np.ndarray) -> np.ndarray:
        """`totals` plus the weight of each row's neighbours, itself left out. None is negative.

        A total may stop growing once it reaches `min_weight`.
        """

    def link(self, radius_sq: float, is_core: np.ndarray) -> np.ndarray:
        """For each row, one fixed core of its connected component. Only those of cores count."""

    def assign(
        self, radius_sq: float, asked: np.ndarray, labels: np.ndarray, lowest: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest core (ties to the lowest row) of each row that is `asked`, and its d².

        Cores are the rows whose label is not -1, and none of them is asked. With `lowest`, the
        result is the lowest of their `labels`, and 0. It is (-1, inf) for all other rows.
        """


class CodedRows(Protocol):
    """Some rows on one backend, with the int8 codes of a `Quantiser`."""

    name: str
    """The value of `backend_`."""
    data: Data
    quantiser: Quantiser

    def to_backend(self, array: Array) -> Array:
        """The array, where this backend works on it. It may share memory."""

    def codes(self, rows: np.ndarray | slice) -> Array:
        """What `Quantiser.encode` gives for these rows, to the bit. Zero vectors may get any."""

    def nearest_centres(
        self, codes: Array, centres: Centres, buckets: Array | None, count: int
    ) -> Array:
        """For each of `codes`, its `count` nearest centres in order, ties to the lowest.

        Only the `buckets` listed in its row are searched; None is for centres of one bucket. Both
        that table and the result are int32, and padded with -1.
        """

    def sum_by(self, codes: Array, labels: Array, size: int) -> Array:
        """For each label below `size`, the int32 sum of its `codes`. `labels` is (n, 1)."""

    def near_pairs(
        self, queries: Data, targets: np.ndarray, radius_sq: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every query, and row among the ascending `targets`, that are neighbours but for cells.

        Pairs come in any order. Neither side is empty or has a zero vector under cosine.
        """

    def in_cells(self, table: Array, cells: range) -> Part:
        """These rows, for searches in `cells`."""

    def with_quantiser(self, quantiser: Quantiser) -> "CodedRows":
        """The same rows, with other codes."""

    def code_distances(self, ours: Array, rows: Array, theirs: Array, others: Array) -> Array:
        """The d² between the codes `ours[rows]` and `theirs[others]`: int64 and int32 numbers."""

    def reversed_edges(self, table: Array) -> tuple[Array, Array]:
        """The int64 `starts` and int32 `sources` of the edges of `table`, taken backwards."""

    def average(
        self, graph: Graph, values: Array, own: Array | None = None, softness: int = 0
    ) -> Array:
        """For each node, the weighted mean of the int32 `values` at the ends of its edges.

        An edge weighs 1; or, given each node's `own` values, `FULL_WEIGHT // (d² + softness)`,
        where d² is from those, and the divisor is an int32 of at least 8. Sums are int64, and their
        float64 quotient is rounded to even. The width of the values is a multiple of `COLUMNS`.
        """


class Parts(Protocol):
    def __call__(self, task: Callable[..., T], /, *args: object) -> Iterable[T]:
        """`task(part, rows, *args)` for each `Part`, whose `rows` index the whole data."""


class Source(Protocol):
    """All the rows: in one backend's memory, in batches on one machine, or on Dask's workers.

    Tasks are pure, and may be sent to another process.
    """

    n: int
    name: str
    """The value of `backend_`, once a task has run."""
    max_rows: int
    """The most that one part should have."""
    workers: int
    """How many parts are searched at once."""

    @property
    def resident(self) -> CodedRows | None:
        """All the rows, if they stay open on one backend. A task's result may then stay there."""

    def take(self, rows: np.ndarray) -> Data:
        """A copy of these ascending rows."""

    def run(self, task: Callable[..., T], /, *args: object) -> T:
        """`task(coded, *args)`, for a task that needs a backend but none of its rows."""

    def scan(self, task: Callable[..., T], /, *args: object) -> Iterable[T]:
        """`task(coded, first_row, *args)` for each run of consecutive rows, in order."""

    def split(self, table: Array, ranges: Sequence[range]) -> Parts:
        """A part for each of these ranges of cells. `resident` rows need only the merged cell's."""
