"""Principal axes of high-dimensional data: how many to use, and the error bounds of doing so.

Rows are centred, scaled by a power of two and rotated onto the axes. A rotation keeps distances, so
the distance on the first k axes is a lower bound, which a matrix product gives at one multiply-add
a column. The axes decide speed alone: any orthonormal axes would give the same labels.

They come from a sample of the rows (the probe), which is split in two. The axes are fitted to one
part, and how many are needed is judged on the other. On the rows that they were fitted to, a few
axes hold far more of each distance than on the rest.
"""

import math
from functools import cached_property

import numpy as np

_QUERIES, _TARGETS = 128, 1024
"""The distances between two samples of these sizes estimate those of all pairs."""
_JUDGED = _QUERIES + _TARGETS
_PROBES = 2048 + _JUDGED
_ALL_AXES = 1024
"""Up to this many columns, every axis is found."""
_LEADING_AXES = 256
CLAMP = 2.0**40
"""Centred and scaled coordinates may be clipped here: that moves no two rows apart."""


def some_rows(n: int, size: int) -> np.ndarray:
    """Up to `size` of n rows, ascending, and always the same ones."""
    return np.sort(np.random.default_rng(0).choice(n, min(n, size), replace=False))


def probe_rows(n: int) -> np.ndarray:
    """The rows that `Axes` are made from, ascending. More rows repay better axes."""
    return some_rows(n, max(_PROBES, min(n // 512, 8 * _PROBES)))


def rounding_error(unit: float) -> float:
    """How far a row moves, relative to its length, from float64 to this unit roundoff."""
    return 2 * unit if unit > 2.0**-53 else 0.0


def sum_error(depth: int, unit: float) -> float:
    """The relative error of a distance, from summing `depth` squared differences in any order.

    It allows for a few roundings of the threshold, and for those of the exact distance.
    """
    return (depth + 16) * unit


def product_error(depth: int, unit: float) -> float:
    """How far |q|² + |t|² - 2 q·t can be from d², relative to |q|² + |t|², in any order.

    The norms and the product each add `depth` terms, and the norms may be terms of the product.
    """
    return (4 * depth + 32) * unit


class Axes:
    """The map x -> ((x - centre)·scale) @ basis."""

    def __init__(self, probe: np.ndarray, leading: int | None = None) -> None:
        """With `leading`, only that many axes are found wherever that is cheaper than all."""
        shuffled = np.random.default_rng(0).permutation(len(probe))
        some = probe[shuffled[:_JUDGED]].astype(np.float64)
        # A smaller probe is all the rows, so there are no others to judge by.
        probe = (probe[shuffled[_JUDGED:]] if len(probe) >= _PROBES else probe).astype(np.float64)
        self.centre = np.median(probe[:: max(1, len(probe) // 128)], axis=0)
        probe -= self.centre
        sizes = np.maximum(probe.max(axis=1), -probe.min(axis=1))
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self.scale = 2.0 ** min(500, -math.frexp(typical)[1])
        some -= self.centre
        probe /= np.maximum(sizes, 2 * typical)[:, None]  # or outliers would dominate the axes
        if probe.shape[1] <= (2 * leading if leading else _ALL_AXES):
            basis = np.ascontiguousarray(np.linalg.eigh(probe.T @ probe)[1][:, ::-1])
        else:
            basis = _leading_axes(probe, leading or _LEADING_AXES)
        self.basis = basis
        """(D, k) and orthonormal, the axis of most variance first."""
        with np.errstate(over="ignore"):
            some *= self.scale
        self._rotated = some.clip(-CLAMP, CLAMP, out=some) @ basis
        self._distributions: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def rotation_error(self, depth: int, unit: float) -> float:
        """How far the first `depth` coordinates of a row can be off, relative to its length.

        That is for a product of any order, in floats of the unit roundoff `unit`, to which the
        centred row and the basis are rounded first.
        """
        columns = len(self.basis)
        return math.sqrt(depth) * (columns + 4) * unit * 1.01 + columns**1.5 * 2.0**-48

    def slack(self, lengths: np.ndarray, depth: int, unit: float) -> np.ndarray:
        """The error bound of each query's distances, for rows rotated in float64 and rounded.

        `unit` is the roundoff of that rounding, and `lengths` are the norms of the centred and
        scaled queries. A target's norm is at most its query's plus their distance, and `sum_error`
        allows for that part. So a far outlier widens only its own bound.
        """
        relative = self.rotation_error(depth, 2.0**-53) + rounding_error(unit)
        return 2 * relative * lengths + self.underflow()

    def code_step(self) -> float:
        """The unit of 8-bit codes. The rare coordinate beyond 127 of them is clipped."""
        sizes = np.abs(self._rotated).max(axis=1)
        sizes = sizes[sizes <= 8 * np.median(sizes)]
        return max(float(np.quantile(sizes, 0.99)), 2.0**-20) / 127

    def underflow(self) -> float:
        """A scaled distance above all that underflow loses, in a float32 sum or the exact one."""
        return 2.0**-60 + self.scale * math.sqrt(len(self.basis)) * 2.0**-536

    def spacing(self, targets: int) -> float:
        """About the d² from a row to the nearest of this many others."""
        nearest = np.sort(self._distinct_pairs[:, : max(1, targets)].min(axis=1))
        with np.errstate(over="ignore"):
            return float(nearest[len(nearest) // 2] / self.scale / self.scale)

    def too_imprecise(self, error: float, radius_sq: float) -> bool:
        """Whether a `product_error` this large leaves too many pairs near `radius_sq` undecided."""
        return error > 0.1 or 80 * error * self._extent > radius_sq * self.scale * self.scale

    def depth(
        self, radius_sq: float, multiple: int, survivor_cost: float, step: float = 0.0
    ) -> int:
        """How many axes make a search within `radius_sq` cheapest.

        A pair costs one for each axis, and `survivor_cost` more if those leave it undecided. `step`
        is the unit that coordinates are rounded to, if they are. The result is a `multiple`, and
        may exceed the last axis by less than one.
        """
        most, best, least = self.basis.shape[1], multiple, math.inf
        for depth in range(multiple, most + multiple, multiple):
            if depth >= least or most <= multiple:
                break
            cost = depth + survivor_cost * self.survivors(radius_sq, depth, step)
            if cost < least:
                best, least = depth, cost
        return best

    def survivors(self, radius_sq: float, depth: int, step: float = 0.0) -> float:
        """About the share of pairs that the first `depth` axes cannot put beyond `radius_sq`."""
        radius = min(math.sqrt(radius_sq) * self.scale, 4 * CLAMP * len(self.basis))
        limit = radius + 2 * step * math.sqrt(depth / 12)
        distances, shares = self._distribution(depth)
        return float(shares[distances.searchsorted(limit * limit, "right")])

    def _distribution(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Ascending d² on the first axes, and the share of pairs below each (and below none)."""
        if depth not in self._distributions:
            table = np.sort(self._pairwise(depth), axis=None)
            ranks = np.unique(np.geomspace(1, len(table), 256).round().astype(int))
            self._distributions[depth] = table[ranks - 1], np.append(0, ranks) / len(table)
        return self._distributions[depth]

    @cached_property
    def _distinct_pairs(self) -> np.ndarray:
        table = self._pairwise(self.basis.shape[1])
        table[table <= 0] = np.inf
        return table

    @cached_property
    def _extent(self) -> float:
        """A squared length that few scaled rows exceed."""
        return float(np.quantile(np.einsum("ij,ij->i", self._rotated, self._rotated), 0.98))

    def _pairwise(self, depth: int) -> np.ndarray:
        """d² between two sets of probes, which share none unless there is only one."""
        rows = self._rotated[:, :depth]
        queries = max(1, min(_QUERIES, len(rows) // 2))
        a, b = rows[:queries], rows[min(queries, len(rows) - 1) :]
        table = (-2 * a) @ b.T
        table += np.einsum("ij,ij->i", a, a)[:, None]
        table += np.einsum("ij,ij->i", b, b)
        return table


def _leading_axes(rows: np.ndarray, count: int) -> np.ndarray:
    axes = np.random.default_rng(0).normal(size=(rows.shape[1], count))
    for _ in range(2):
        axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    seen = rows @ axes
    return axes @ np.linalg.eigh(seen.T @ seen)[1][:, ::-1]
