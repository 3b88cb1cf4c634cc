"""Wide data: its principal axes, how many to use, and what a distance on them proves.

Rows are centred, scaled by a power of two and turned. A turn keeps distances, so the distance on
the first k axes is a lower bound, which a matrix product gives at one multiply-add a column. The
axes come from a probe of the rows, and decide speed alone: any orthonormal ones would be right.
"""

import math

import numpy as np

_PROBES = 2048
_ASKERS = 256
"""Probes whose distances to all the others stand for those of every pair."""
_ALL_AXES = 1024
"""Up to this many columns, every axis is found."""
_LEADING_AXES = 256
CLAMP = 2.0**40
"""Centred and scaled coordinates may be clipped here: that moves no two rows apart."""


def probe_rows(n: int) -> np.ndarray:
    """The rows that `Axes` are fitted to, ascending."""
    return np.sort(np.random.default_rng(0).choice(n, min(n, _PROBES), replace=False))


class Axes:
    """The map x -> ((x - centre)·scale) @ basis."""

    def __init__(self, probe: np.ndarray) -> None:
        probe = probe.astype(np.float64)
        self.centre = np.median(probe[:: max(1, len(probe) // 128)], axis=0)
        probe -= self.centre
        sizes = np.abs(probe).max(axis=1)
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self.scale = 2.0 ** min(500, -math.frexp(typical)[1])
        tamed = probe / np.maximum(sizes, 2 * typical)[:, None]  # outliers get no more say
        self.basis = _principal(tamed)
        """(D, k) and orthonormal, the axis of most variance first."""
        with np.errstate(over="ignore"):
            self._turned = (probe * self.scale).clip(-CLAMP, CLAMP) @ self.basis

    def turn_error(self, depth: int, unit: float) -> float:
        """How far the first `depth` coordinates of a row can be off, relative to its length.

        That is for a product of any order, in floats of the unit roundoff `unit`, to which the
        centred row and the basis are rounded first.
        """
        columns = len(self.basis)
        return math.sqrt(depth) * (columns + 4) * unit * 1.01 + columns**1.5 * 2.0**-48

    def code_step(self) -> float:
        """The unit of 8-bit codes. The rare coordinate beyond 127 of them is clipped."""
        sizes = np.abs(self._turned).max(axis=1)
        sizes = sizes[sizes <= 8 * np.median(sizes)]
        return max(float(np.quantile(sizes, 0.99)), 2.0**-20) / 127

    def spacing(self, targets: int) -> float:
        """About the d² from a row to the nearest of this many others."""
        askers, others = self._pairs()
        table = _squared(askers, others)[:, : max(1, targets)]
        table[table <= 0] = np.inf
        with np.errstate(over="ignore"):
            return float(np.median(table.min(axis=1)) / self.scale / self.scale)

    def depth(self, bound: float, multiple: int, survivor_cost: float, step: float = 0.0) -> int:
        """How many axes make a search within `bound` cheapest.

        A pair costs one for each axis, and `survivor_cost` more if those leave it in doubt. `step`
        is the unit that coordinates are rounded to, if they are. The result is a `multiple`, and
        may pass the last axis by less than one.
        """
        askers, others = self._pairs()
        radius, most = math.sqrt(bound) * self.scale, self.basis.shape[1]
        best, least = multiple, math.inf
        sums = np.zeros((len(askers), len(others)))
        for depth in range(multiple, most + multiple, multiple):
            if depth >= least or most <= multiple:
                break
            axes = slice(depth - multiple, depth)
            sums += _squared(askers[:, axes], others[:, axes])
            reach = min(radius, 4 * CLAMP * most) + 2 * step * math.sqrt(depth / 12)
            cost = depth + survivor_cost * np.count_nonzero(sums <= reach * reach) / sums.size
            if cost < least:
                best, least = depth, cost
        return best

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Two sets of probes, which share none unless there is only one."""
        order = np.random.default_rng(0).permutation(len(self._turned))
        askers = max(1, min(_ASKERS, len(order) // 2))
        return self._turned[order[:askers]], self._turned[order[min(askers, len(order) - 1) :]]


def _squared(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    table = (-2 * a) @ b.T
    table += np.einsum("ij,ij->i", a, a)[:, None]
    table += np.einsum("ij,ij->i", b, b)
    return table


def _principal(rows: np.ndarray) -> np.ndarray:
    columns = rows.shape[1]
    if columns <= _ALL_AXES:
        return np.ascontiguousarray(np.linalg.eigh(rows.T @ rows)[1][:, ::-1])
    axes = np.random.default_rng(0).normal(size=(columns, _LEADING_AXES))
    for _ in range(2):
        axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    seen = rows @ axes
    return axes @ np.linalg.eigh(seen.T @ seen)[1][:, ::-1]
