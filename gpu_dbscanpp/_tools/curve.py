"""Draw a k-distance curve, for `plot.k_distance` and for the command line."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
