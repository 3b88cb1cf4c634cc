"""FAISS edges: its range search proposes pairs of cores, and the distance rule settles them."""

import math
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.rule import paired_distances
from cpu_fallback.vectorised.forest import Forest
from cpu_fallback.vectorised.index import BATCH_BYTES
from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp._protocol import Array, Index, Resources

LIMIT = np.float32(2.0**50)
"""Coordinates are clipped here, so that no norm overflows. That moves no two points apart."""

_PAIR_BYTES = 64
_LONGEST_SIDE = 2048
_DOUBTS_AT_ONCE = 1 << 14


def library() -> Any:
    """The FAISS module."""
    return import_extra("faiss", "faiss", "edges='faiss'")


def relative_error(width: int) -> float:
    """FAISS's d² is within this times (|q| + |t|)² of the rule's, rounding to float32 included."""
    return (2 * width + 16) * 2.0**-24


class Filter(NamedTuple):
    """What FAISS's float32 estimate of d² proves, for points that are centred and scaled.

    Since |t| <= |q| + d, its error is at most c·(8|q|² + 2d²). With slack = `per_norm`·|q|², a pair
    is near up to `inner` - slack and far above `outer` + slack.
    """

    scale: float
    """The power of two that brings the radius to about 1."""
    inner: float
    outer: float
    per_norm: float

    @classmethod
    def at(cls, bound: float, width: int) -> "Filter":
        if math.isinf(bound):
            return cls(1.0, math.inf, math.inf, 0.0)
        error, dust = relative_error(width), width * math.ulp(0.0)  # the rule's own underflow
        scale = math.ldexp(1.0, -math.frexp(math.sqrt(bound + dust))[1])
        inner = (bound - dust) * scale * scale * (1 - 2 * error) - error
        return cls(scale, inner, (bound + dust) * scale * scale * (1 + 2 * error), 8 * error)

    def shadows(self, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            moved = np.subtract(points, centre, dtype=np.float64) * self.scale
        return moved.clip(-LIMIT, LIMIT).astype(np.float32)


class FaissEdges:
    """An index on the host whose cores FAISS links."""

    def __init__(self, index: Index, resources: Resources) -> None:
        self._index, self._resources = index, resources

    def __getattr__(self, name: str) -> Any:
        return getattr(self._index, name)

    def link(self, cores: Array, bound: float) -> Array:
        return components(self._index.take(cores), bound, self._resources)


def components(points: np.ndarray, bound: float, resources: Resources) -> np.ndarray:
    """The component of each point, numbered by lowest row."""
    faiss, rows = library(), np.arange(len(points))
    forest = Forest(len(points))
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(resources.threads)
    try:
        _sweep(points, bound, forest, resources)
    finally:
        faiss.omp_set_num_threads(threads)
    return forest.numbers(rows)


def _sweep(points: np.ndarray, bound: float, forest: Forest, resources: Resources) -> None:
    """Search batch against batch, so that even a result of every pair fits the budget.

    Batches follow the widest column: each is then compact, which keeps norms and so errors small,
    and meets only those within the radius along that column.
    """
    faiss, (n, width) = library(), points.shape
    axis = int(np.ptp(points[:: max(1, n // 255)].astype(np.float64), axis=0).argmax())
    order = np.argsort(points[:, axis], kind="stable")
    budget = resources.batch_bytes or BATCH_BYTES
    side = max(2, min(_LONGEST_SIDE, math.isqrt(budget // _PAIR_BYTES), budget // (32 * width)))
    screen, flat = Filter.at(bound, width), faiss.IndexFlatL2(width)
    for start in range(0, n, side):
        resources.tick(start, n)
        ours = order[start : start + side]
        centre = points[ours[len(ours) // 2]]
        queries = screen.shadows(points[ours], centre)
        slack = screen.per_norm * np.einsum("ij,ij->i", queries, queries, dtype=np.float64)
        # FAISS rounds the radius to float32 and leaves out what is exactly at it.
        radius = float(np.nextafter(np.float32(screen.outer + slack.max()), np.float32(np.inf)))
        for first in range(start, n, side):
            theirs = order[first : first + side]
            gap = float(points[theirs[0], axis]) - float(points[ours[-1], axis])
            if gap > 0 and gap * gap > bound:
                break
            if np.ptp(forest.find(np.concatenate([ours, theirs]))) == 0:
                continue
            flat.reset()
            flat.add(screen.shadows(points[theirs], centre))
            ends, estimates, across = flat.range_search(queries, radius)
            down = np.repeat(np.arange(len(ours)), np.diff(ends.astype(np.int64)))
            sure = estimates <= (screen.inner - slack)[down]
            forest.union(ours[down[sure]], theirs[across[sure]])
            doubtful = ~sure & (estimates <= (screen.outer + slack)[down])
            _confirm(points, ours[down[doubtful]], theirs[across[doubtful]], bound, forest)


def _confirm(
    points: np.ndarray, a: np.ndarray, b: np.ndarray, bound: float, forest: Forest
) -> None:
    """Join the pairs that the rule finds near, a few at a time: each join spares later ones."""
    for start in range(0, len(a), _DOUBTS_AT_ONCE):
        i, j = a[start : start + _DOUBTS_AT_ONCE], b[start : start + _DOUBTS_AT_ONCE]
        apart = forest.find(i) != forest.find(j)
        i, j = i[apart], j[apart]
        near = paired_distances(points, i, points, j) <= bound
        forest.union(i[near], j[near])
