"""What the pipeline asks of a backend.

Conventions that every method shares:

* Points are a C-contiguous (n, D) float32 or float64 array of finite values, never written to.
* Distances are d² as in `distance.py`. `radius_sq` is the largest d² that is still within the
  radius, so a pair is near when `d² <= radius_sq`. It may be 0 or infinite. An index for a metric
  that is not Euclidean measures, and compares with, plain distances instead.
* Row lists and cluster numbers are int64. Results are arrays of the backend's own kind (`Array`);
  arguments may be those or NumPy arrays.
* Weights are int64 (see `weights`), so that a sum does not depend on its order.
* An index that was opened with a `Window` applies it to every pair. It serves only `cores`,
  `count_rows`, `link` and `assign` with `lowest`.
* No argument is written to, and no result depends on an earlier call. What one stage has prepared
  for the next travels in `Cores` and `Clusters`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

Array: TypeAlias = Any
"""A NumPy, CuPy or Dask array. The pipeline takes its length and hands it back, nothing more."""

Tick: TypeAlias = Callable[[int, int], None]
"""A progress callback: (done, total) of the current stage, in any unit, on the calling thread."""


def silent(done: int, total: int) -> None:
    """The `Tick` that shows nothing."""


@dataclass(frozen=True)
class Resources:
    """What a backend may use. None of it can change a result."""

    threads: int = 1
    batch_bytes: int | None = None
    """Scratch memory for one batch; None leaves it to the backend."""
    tick: Tick = silent


class Picks(NamedTuple):
    """The rows that farthest-point sampling picked, in order."""

    rows: Array
    min_dist_sq: Array
    """The float64 d² from each to the nearest before it; infinite for the first."""


class Cores(NamedTuple):
    """Some rows of an index, as the targets of later stages."""

    rows: Array
    """Ascending."""
    prepared: Any = None
    """The same set in the form that the index searches, for that index alone. If it is None, the
    index makes it from `rows`."""


class Clusters(NamedTuple):
    """A cluster for each core."""

    cores: Cores
    numbers: Array
    """The cluster of each of `cores.rows`, from 0 to `size` - 1."""
    size: int
    prepared: Any = None
    """As for `Cores`."""

    @classmethod
    def of(cls, cores: Cores, numbers: Array) -> "Clusters":
        return cls(cores, numbers, int(numbers.max()) + 1 if len(numbers) else 0)


class Forest(Protocol):
    """A part of a minimum spanning tree, which starts with no edges and grows in place.

    The length of an edge is the largest of its d² and its two rows' core d².
    """

    def add_shortest_edges(self) -> int:
        """One of Borůvka's rounds. Returns how many edges it added.

        Each component adds a shortest finite edge out of it, unless that would close a cycle. Ties
        may go either way. One component may sit the round out, which spares the largest a search.
        """

    def edges(self) -> tuple[Array, Array, Array]:
        """The two rows and the length of each edge so far."""


def likely_largest(sample: np.ndarray) -> int:
    """The most frequent of some rows' components."""
    components, sizes = np.unique(sample, return_counts=True)
    return int(components[sizes.argmax()])


class RadiusIndex(Protocol):
    """One set of points, prepared for the searches that every fit of DBSCAN makes."""

    n: int
    cheap_cores: bool
    """Whether testing every row for being core is about as quick as a few searches of some rows."""

    @property
    def name(self) -> str:
        """The value of `backend_`."""

    def cores(
        self, rows: Array | None, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Cores:
        """Those of `rows` whose neighbours weigh at least `min_weight`.

        `rows` are distinct and in any order; None is every row. No `weights` is 1 for each row.
        """

    def link(self, cores: Cores, radius_sq: float, start: Clusters | None = None) -> Clusters:
        """The connected components of `cores` (at least one), numbered by lowest core row.

        `start` may save work: it is the result for some of these cores and a radius no larger.
        """

    def assign(
        self, clusters: Clusters, radius_sq: float, lowest: bool, rows: Array | None = None
    ) -> Array:
        """A label for each of `rows` (distinct, ascending; None is every row).

        A core keeps its own cluster. Another row takes that of its nearest core within `radius_sq`
        (ties to the lowest row) or, with `lowest`, the lowest number among the cores within
        `radius_sq`; -1 if there is none. There may be no core.
        """

    def to_host(self, array: Array) -> np.ndarray:
        """A result of this index, as a NumPy array."""


@runtime_checkable
class SamplingIndex(RadiusIndex, Protocol):
    """What a K-center sample and ball linkage take."""

    def k_center(self, m: int, radius_sq: float, start: Sequence[int] = (0,)) -> Picks:
        """Greedy K-center picks in order, ties to the lowest row, no row twice.

        The ascending rows `start` come first, at an infinite distance. It stops at `m` picks (from
        their number to n), or sooner once every row is within `radius_sq` of a pick.
        A negative `radius_sq` never stops it.
        """

    def bridge(self, clusters: Clusters, radius_sq: float) -> Clusters:
        """`clusters` (from `link` at this radius), joined wherever a row is near cores of two.

        Numbered as by `link`.
        """


class QueryIndex(RadiusIndex, Protocol):
    """Looks up single points, such as new rows or those of another partition."""

    def count(
        self, queries: Array, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Array:
        """The weight within `radius_sq` of each point of `queries`, capped at `min_weight`.

        With a negative weight the sum is complete and is not capped. `queries` are points of
        either float type.
        """

    def count_rows(
        self, rows: Array, radius_sq: float, min_weight: int, weights: Array | None
    ) -> Array:
        """The same for some of the index's own `rows` (distinct, ascending, at least one)."""

    def nearest(self, queries: Array, radius_sq: float) -> tuple[Array, Array]:
        """The nearest row to each point of `queries` (ties to the lowest) and its float64 d².

        (-1, inf) where no row is within `radius_sq`.
        """

    def take(self, rows: Array) -> Array:
        """A copy of these points."""


class HierarchyIndex(RadiusIndex, Protocol):
    """What HDBSCAN takes."""

    def core_distances(self, min_weight: int, weights: Array | None) -> Array:
        """For each row, the least d² within which the rows weigh `min_weight`; else infinity.

        `weights` are above 0, and a NumPy array.
        """

    def forest(self, core_dist_sq: Array) -> Forest:
        """A forest of single rows, with these core distances."""


class Index(SamplingIndex, QueryIndex, HierarchyIndex, Protocol):
    """All of them, as each backend has them."""
