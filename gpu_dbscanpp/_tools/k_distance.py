"""The k-distance curve of a sample of rows, its knee and its picture."""

from typing import TYPE_CHECKING

import numpy as np

from gpu_dbscanpp._algorithm.axes import some_rows
from gpu_dbscanpp._algorithm.protocol import Index
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._engine.engine import HIERARCHY, Engine
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROBES = 2000
_REMOTE = 10
"""Rows this many times above the knee are left out, or they alone would tilt the chord."""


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

    def work(index: Index) -> np.ndarray:
        return to_host(index.core_distances(Density(k), probes))

    return data.metric.distance(Engine().run(data, work, None, len(probes), HIERARCHY))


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
