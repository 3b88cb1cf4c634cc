"""Pictures of clusters and of the choice of eps. Needs the `plot` extra.

Each function draws on `ax`, or on a new pyplot figure, and returns the matplotlib Axes.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from gpu_dbscanpp._algorithm.axes import some_rows
from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp._hdbscan import HDBSCAN
from gpu_dbscanpp._hierarchy.model import Model
from gpu_dbscanpp._hierarchy.outlines import outlines
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.frames import unpack_vectors
from gpu_dbscanpp._inputs.metrics import MetricFunction
from gpu_dbscanpp._inputs.rows import Matrix, as_points, dense
from gpu_dbscanpp._tools.k_distance import draw_curve
from gpu_dbscanpp._tools.suggest import suggest
from gpu_dbscanpp._tools.sweep import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["clusters", "condensed_tree", "k_distance", "sweep"]

_MARKER_ROWS = 50_000
"""Above this, markers bury one another and are slow to draw, so rows are binned into pixels."""
_PROJECTION_ROWS = 10_000
_NOISE = (0.72, 0.72, 0.72)


def clusters(X: object, labels: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Every row of `X` in the colour of its cluster, over the noise in grey.

    More than two columns are projected on their first two principal components. One column is
    drawn against the row number. Colours repeat after the 18 largest clusters.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, D)
    labels : array-like of shape (n,)
        The `labels_` of a fit on `X`.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default. It is returned.

    Examples
    --------
    >>> from gpu_dbscanpp import plot
    >>> plot.clusters([[0, 0], [0, 1], [5, 5], [9, 0]], [0, 0, -1, -1]).get_title()
    '1 cluster in 4 rows, 50.0% noise (grey)'
    """
    X = unpack_vectors(X)
    points, labels = as_points(X), np.asarray(to_host(labels))
    if labels.shape != points.shape[:1] or labels.dtype.kind not in "iu":
        raise ValueError(
            f"labels must be one integer for each of the {points.shape[0]} rows of X, but it is "
            f"{labels.dtype} of shape {labels.shape}. Pass the labels_ of a fit on X."
        )
    ax = _axes(ax)
    flat, titles = _flatten(points, getattr(X, "columns", None))
    noise = labels < 0
    _, members, sizes = np.unique(labels[~noise], return_inverse=True, return_counts=True)
    colours = _colours(sizes)
    if len(flat) <= _MARKER_ROWS:
        (x, y), area = flat.T, float(np.clip(20_000 / len(flat), 1.5, 30))
        ax.scatter(x[noise], y[noise], s=area * 0.7, color=_NOISE, linewidths=0)
        ax.scatter(x[~noise], y[~noise], s=area, c=colours[members], linewidths=0)
    else:
        _draw_pixels(ax, flat, noise, members, colours)

    spans = np.ptp(flat, axis=0)
    # Distances should look as they are, unless that would squeeze the picture into a line.
    true_shape = points.shape[1] > 1 and 0 < spans.max() <= 8 * spans.min()
    ax.set_aspect("equal" if true_shape else "auto")
    ax.set_xlabel(titles[0], parse_math=False)
    ax.set_ylabel(titles[1], parse_math=False)
    count = f"{len(sizes):,} cluster{'s' * (len(sizes) != 1)}"
    ax.set_title(f"{count} in {len(flat):,} rows, {noise.mean():.1%} noise (grey)")
    return ax


def k_distance(
    X: object,
    min_samples: int,
    *,
    metric: str | MetricFunction = "euclidean",
    ax: Axes | None = None,
) -> Axes:
    """The share of rows that are core at each eps, with the result of `suggest_eps` marked.

    Parameters
    ----------
    X, min_samples, metric
        As for `suggest_eps`.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default. It is returned.

    Examples
    --------
    >>> from gpu_dbscanpp import plot
    >>> plot.k_distance([[0], [1], [2], [3], [9]], min_samples=2).get_title()
    'k-distance curve, min_samples=2'
    """
    curve, at = suggest(X, min_samples, metric)
    ax = _axes(ax)
    unit = " (radians)" if metric == "haversine" else ""
    draw_curve(ax, curve, at, min_samples, f"{curve[at]:.3g}", unit)
    return ax


def sweep(results: Iterable[SweepResult], *, ax: Axes | None = None) -> Axes:
    """The number of clusters and the share of noise against eps, from what `sweep` returned.

    A stretch where the number of clusters stays level is a good place for eps.

    Parameters
    ----------
    results : iterable
        What `gpu_dbscanpp.sweep` returned.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default. It is returned.

    Examples
    --------
    >>> from gpu_dbscanpp import plot, sweep
    >>> plot.sweep(sweep([[0], [1], [4], [5]], [0.5, 1, 3], min_samples=2)).get_title()
    'Clusters and noise by eps'
    """
    steps = sorted(results, key=lambda step: step.eps)
    if not steps:
        raise ValueError("results is empty. Pass what gpu_dbscanpp.sweep returns.")
    ax = _axes(ax)
    from matplotlib.ticker import LogFormatter, MaxNLocator, StrMethodFormatter

    eps, counts = [step.eps for step in steps], [step.n_clusters for step in steps]
    ax.plot(eps, counts, "o-", color="C0")
    if max(counts) > 50:
        ax.set_yscale("symlog", linthresh=1, linscale=0.3, subs=range(2, 10))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    if eps[-1] > 30 * eps[0]:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=True))
    ax.set(xlabel="eps", title="Clusters and noise by eps")
    ax.set_ylim(bottom=0)
    ax.set_ylabel("clusters", color="C0")
    ax.grid(alpha=0.3)
    right = ax.twinx()
    right.plot(eps, [100 * step.noise_share for step in steps], "s--", color="C1", markersize=4)
    right.set_ylim(0, 102)
    right.set_ylabel("noise (%)", color="C1")
    return ax


def condensed_tree(model: HDBSCAN, *, ax: Axes | None = None) -> Axes:
    """How the clusters of a fitted `HDBSCAN` shrink and split as the distance falls.

    Each shape is a cluster, as wide as it has rows at that distance, and lies under the one that it
    split from. The chosen clusters have the colours that `clusters` gives them.

    Parameters
    ----------
    model : HDBSCAN
        After `fit`.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default. It is returned.

    Examples
    --------
    >>> from gpu_dbscanpp import HDBSCAN, plot
    >>> plot.condensed_tree(HDBSCAN(min_cluster_size=2).fit([[0], [1], [8], [9]])).get_title()
    'Condensed tree: 2 of 3 clusters chosen'
    """
    if not isinstance(model, HDBSCAN):
        raise ValueError(
            f"model is a {type(model).__name__}, which has no condensed tree. Pass a fitted "
            "gpu_dbscanpp.HDBSCAN."
        )
    check_is_fitted(model)
    ax, fitted, labels = _axes(ax), Model.of(model._arrays), to_host(model.labels_)
    from matplotlib.collections import PolyCollection

    shapes = outlines(fitted.hierarchy)
    palette = np.vstack([_colours(np.bincount(labels[labels >= 0])), _NOISE])
    colours = palette[fitted.numbers[fitted.chosen.owners]]
    ax.add_collection(PolyCollection(list(shapes), facecolors=colours, linewidths=0))
    ax.set(yscale="log", xlim=(0, shapes[..., 0].max()))
    ax.set_ylim(shapes[..., 1].min() / 1.1, shapes[..., 1].max())
    unit = " (radians)" if model.metric == "haversine" else ""
    ax.set(xlabel="rows", ylabel=f"mutual reachability distance{unit}")
    ax.set_title(f"Condensed tree: {model.n_clusters_:,} of {len(shapes):,} clusters chosen")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot", "gpu_dbscanpp.plot")
    return pyplot.subplots(figsize=(8, 6), layout="constrained")[1]


def _flatten(points: Matrix, names: Iterable[object] | None) -> tuple[np.ndarray, list[str]]:
    """Two coordinates for each row, and their titles."""
    n, width = points.shape
    if width <= 2:
        flat = dense(points)
        titles = ["column 1", "column 2"][:width] if names is None else list(map(str, names))
        if width == 1:
            return np.column_stack([flat, np.arange(n)]), [*titles, "row"]
        return flat, titles

    from sklearn.decomposition import PCA

    rows = some_rows(n, _PROJECTION_ROWS)
    sample = points[rows].astype(np.float64)
    titles = ["principal component 1", "principal component 2"]
    if sparse.issparse(sample):
        centre, solver = None, "arpack"
    else:
        centre, solver = sample.mean(axis=0), "randomized"
        sample -= centre
    if len(rows) < 3 or abs(sample[1:] - sample[:-1]).max() == 0:
        return _flatten(points[:, :2], None)  # there is no spread to find directions in
    pca = PCA(2, svd_solver=solver, random_state=0).fit(sample)
    step = max(1, (1 << 22) // width)
    blocks = (points[start : start + step] for start in range(0, n, step))
    flat = np.vstack([pca.transform(b if centre is None else b - centre) for b in blocks])
    shares = pca.explained_variance_ratio_
    return flat, [f"{t} ({s:.0%} of the variance)" for t, s in zip(titles, shares, strict=True)]


def _colours(sizes: np.ndarray) -> np.ndarray:
    """An RGB colour for each cluster. The largest get the strongest, and none gets grey."""
    from matplotlib import colormaps

    pairs = np.delete(colormaps["tab20"](np.arange(20))[:, :3], [14, 15], axis=0)
    palette = np.vstack([pairs[::2], pairs[1::2]])
    rank = np.argsort(np.argsort(-sizes, kind="stable"))
    return palette[rank % len(palette)]


def _draw_pixels(
    ax: Axes, flat: np.ndarray, noise: np.ndarray, members: np.ndarray, colours: np.ndarray
) -> None:
    """Each pixel takes the mean colour of its clustered rows, stronger where there are more."""
    low, span = flat.min(axis=0), np.ptp(flat, axis=0)
    span[span == 0] = 1
    low, span = low - 0.02 * span, 1.04 * span
    # Fewer bins than the axes have pixels, so that a lone row is still seen.
    most = int(np.clip(0.7 * ax.bbox.width, 100, 1500))
    shape = span / span.max() if span.max() <= 8 * span.min() else np.ones(2)
    width, height = np.ceil(most * shape / max(shape[0], shape[1] * 4 / 3)).astype(int)
    across, down = ((flat - low) / span * [width, height]).astype(np.int64).T
    pixel, size = down * width + across, width * height

    image = np.zeros((size, 4))
    image[pixel[noise]] = (*_NOISE, 1)
    pixel = pixel[~noise]
    counts = np.bincount(pixel, minlength=size)
    hit = counts > 0
    for channel in range(3):
        totals = np.bincount(pixel, colours[members, channel], size)
        image[hit, channel] = totals[hit] / counts[hit]
    image[hit, 3] = 0.6 + 0.4 * np.log1p(counts[hit]) / np.log1p(max(1, counts.max()))
    extent = (low[0], low[0] + span[0], low[1], low[1] + span[1])
    pixels = image.clip(0, 1).reshape(height, width, 4)
    ax.imshow(pixels, origin="lower", extent=extent, interpolation="nearest")
