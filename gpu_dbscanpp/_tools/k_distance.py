"""The k-distance curve of a sample of rows, its knee and its picture."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors

from gpu_dbscanpp._algorithm.axes import some_rows
from gpu_dbscanpp._algorithm.distance import paired_distances, sparse_norms
from gpu_dbscanpp._inputs import metrics
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.rows import Matrix, dense_distances

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROBES = 2000
_TREE_COLUMNS = 10
_REMOTE = 10
"""Rows this many times above the knee are left out, or they alone would tilt the chord."""
_BLOCK_VALUES = 1 << 22
"""Coordinates or distances held at once, so that memory does not grow with the rows."""

_Found = tuple[np.ndarray, np.ndarray]
"""For each probe, the distances of some rows, and those rows."""


def k_distances(data: Data, min_samples: int) -> np.ndarray:
    """The least eps at which each sampled row is core, ascending; rows that never are, left out."""
    # With min_samples=1 every row is core at any eps, and what matters is which rows are linked.
    k = max(2, min_samples)
    if data.n < k:
        raise ValueError(
            f"X has {data.n} row(s), too few to suggest an eps for min_samples={min_samples}. "
            "Lower min_samples, or pass more rows."
        )
    curve = np.sort(kth_distances(data, some_rows(data.n, _PROBES), k))
    return curve[np.isfinite(curve)]


def kth_distances(data: Data, probes: np.ndarray, k: int) -> np.ndarray:
    """From each of these rows to its k-th nearest, itself included."""
    kth_nearest = _euclidean if data.metric.euclidean else _any_metric
    return data.metric.distance(kth_nearest(data, probes, k))


def knee(curve: np.ndarray) -> int:
    """Where an ascending curve lies farthest below its chord. The value there is above 0."""
    if len(curve) == 0:
        raise ValueError(
            "No sampled row has min_samples rows at a finite distance, so there is no eps to "
            "suggest. Lower min_samples."
        )
    if curve[-1] == 0:
        raise ValueError(
            "Every sampled row has min_samples exact copies, so it is core at any eps. Raise "
            "min_samples, or ask for a suggestion on the distinct rows."
        )
    first = int(np.searchsorted(curve, 0, side="right"))
    body = curve[first:]
    while True:
        gap = np.linspace(body[0], body[-1], len(body)) - body
        # A curve that never bends upwards has no outliers to cut off.
        at = int(gap.argmax()) if gap.max() > 1e-9 * body[-1] else len(body) - 1
        if body[-1] <= _REMOTE * body[at]:
            return first + at
        body = body[body <= _REMOTE * body[at]]


def draw_curve(
    ax: "Axes", curve: np.ndarray, at: int, min_samples: int, eps: str, unit: str = ""
) -> None:
    """`eps` is the suggestion, `curve[at]`, as the user should read it."""
    share = 100 * np.arange(1, len(curve) + 1) / len(curve)
    ax.plot(share, curve, color="C0")
    ax.axhline(curve[at], color="C1", linestyle="--", label=f"suggested eps: {eps}")
    ax.plot(share[at], curve[at], "o", color="C1")
    # A few remote rows would flatten the rest of the curve against the axis.
    ax.set(xlim=(0, 100.5), ylim=(0, 1.05 * min(curve[-1], 5 * curve[at])))
    ax.set(xlabel="rows that are core (%)", ylabel=f"eps{unit}")
    ax.set_title(f"k-distance curve, min_samples={min_samples}")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left")


def _k_nearest(n: int, k: int, step: int, search: Callable[[slice], _Found]) -> _Found:
    """The k least of what `search` finds in each block of `step` rows, in no order."""
    best: _Found | None = None
    for start in range(0, n, step):
        distances, rows = search(slice(start, min(n, start + step)))
        rows = rows + start
        if best is not None:
            distances, rows = np.hstack([best[0], distances]), np.hstack([best[1], rows])
        keep = np.argpartition(distances, min(k, rows.shape[1]) - 1, axis=1)[:, :k]
        best = np.take_along_axis(distances, keep, 1), np.take_along_axis(rows, keep, 1)
    assert best is not None
    return best


def _euclidean(data: Data, probes: np.ndarray, k: int) -> np.ndarray:
    """The d² of each probe's k-th nearest row. Any search may find it: it is measured again."""
    points = data.points()
    n, width = points.shape
    if sparse.issparse(points):
        queries = points[probes].astype(np.float64)
        _, rows = _k_nearest(
            n, k, _BLOCK_VALUES // 64, lambda s: _by_product(queries, points[s], k)
        )
        return np.max([sparse_norms(queries - points[column]) for column in rows.T], axis=0)

    # A tree cannot split copies of a row, so each probe among them would visit them all.
    queries, copies = np.unique(points[probes].astype(np.float64), axis=0, return_inverse=True)
    centre = np.median(queries, axis=0)  # a product loses its digits far from the origin

    def search(block: slice) -> _Found:
        if width > _TREE_COLUMNS:
            return _by_product(queries - centre, points[block] - centre, k)
        tree = KDTree(points[block], leafsize=64, balanced_tree=False)
        return tree.query(queries, range(1, min(k, tree.n) + 1))

    _, rows = _k_nearest(n, k, max(1, _BLOCK_VALUES // width), search)
    owners = np.repeat(np.arange(len(queries)), k)
    measured = paired_distances(queries, owners, points, rows.ravel())
    return measured.reshape(-1, k).max(axis=1)[copies.ravel()]


def _by_product(queries: Matrix, block: Matrix, k: int) -> _Found:
    finder = NearestNeighbors(n_neighbors=min(k, block.shape[0]), algorithm="brute")
    return finder.fit(block.astype(np.float64, copy=False)).kneighbors(queries)


def _any_metric(data: Data, probes: np.ndarray, k: int) -> np.ndarray:
    """The distance of each probe's k-th nearest row, from its distances to all rows."""
    points = data.points()
    formula = None if data.metric.precomputed else cast(metrics.Pairwise, data.metric)
    queries = points[probes] if formula or sparse.issparse(points) else None

    def search(block: slice) -> _Found:
        if formula:
            table = formula.pairwise(queries, points[block])
        elif queries is None:
            table = points[probes, block].astype(np.float64)
        else:
            table = dense_distances(queries[:, block])
        inside = np.flatnonzero((probes >= block.start) & (probes < block.stop))
        table[inside, probes[inside] - block.start] = 0  # a row always counts itself
        if formula:
            formula.replace_nan(table)
        return table, np.broadcast_to(np.arange(table.shape[1]), table.shape)

    return _k_nearest(data.n, k, _BLOCK_VALUES // len(probes), search)[0].max(axis=1)
