"""The named metrics that are not Euclidean: one entry of `FORMULAS` says all about each."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import manhattan_distances

from gpu_dbscanpp._inputs.rows import Matrix, dense


class Formula(NamedTuple):
    pairwise: Callable[..., np.ndarray]
    """(a, b, **metric_params) -> a new float64 array with the distances from each row of `a` to
    each of `b`, which may be sparse. A distance must not depend on the other rows of the batch."""
    options: tuple[str, ...] = ("w",)
    """The keys of `metric_params` that it uses."""
    to_triangular: Callable[[np.ndarray], np.ndarray] | None = np.asarray
    """An increasing function of the distance that obeys the triangle inequality, by which searches
    are pruned. With None, all pairs are measured."""
    power: float = 0
    """The p of a Minkowski metric, whose searches can be pruned by the coordinates themselves."""
    estimate: Callable[[Matrix, dict[str, Any]], None] | None = None
    """Fills in the options that depend on the fitted rows, so that every batch uses the same."""
    coordinate_radius: Callable[..., float | np.ndarray] | None = None
    """(eps, **metric_params) -> how far eps reaches along each column, if that is fixed."""
    nan_cause: str = ""
    """Where the distance is NaN, for the warning."""
    boolean: bool = False
    """Whether it asks of a value only whether it is 0."""


def paired(
    function: Callable[[np.ndarray], np.ndarray], a: Matrix, i: np.ndarray, b: Matrix, j: np.ndarray
) -> np.ndarray:
    """`function(b[j] - a[i])`, which gives one value a row, in batches."""
    out, step = np.empty(len(i)), (1 << 17) // a.shape[1] + 1
    for start in range(0, len(i), step):
        batch = slice(start, start + step)
        out[batch] = function(dense(b[j[batch]]) - dense(a[i[batch]]))
    return out


def compact(rows: sparse.csr_array) -> sparse.csr_matrix:
    """A float64 copy with the 32-bit indices that scikit-learn's sparse code needs."""
    indices = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sparse.csr_matrix((rows.data.astype(np.float64), *indices), rows.shape)


def _scipy(name: str) -> Callable[..., np.ndarray]:
    return lambda a, b, **options: cdist(dense(a), dense(b), name, **options)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """above / below, where 0 / 0 is 0."""
    below[below == 0] = 1
    return above / below


def _manhattan(a: Matrix, b: Matrix, w: np.ndarray | None = None) -> np.ndarray:
    if sparse.issparse(a) and w is None:
        return manhattan_distances(compact(a), compact(b))
    return cdist(dense(a), dense(b), "cityblock", w=w)


def _minkowski(a: Matrix, b: Matrix, p: float, w: np.ndarray | None = None) -> np.ndarray:
    """SciPy's result, computed again for the pairs whose powers left the range of float64."""
    a, b, p = dense(a), dense(b), float(p)
    out = cdist(a, b, "minkowski", p=p, w=w)
    if not 1 < p < math.inf:
        return out

    def rescaled(steps: np.ndarray) -> np.ndarray:
        steps = abs(steps) if w is None else abs(steps) * w ** (1 / p)
        longest = steps.max(axis=1)
        return longest * (_ratio(steps, longest[:, None].copy()) ** p).sum(axis=1) ** (1 / p)

    least = (1e-290 * (1 if w is None else max(1, w.max()))) ** (1 / p)
    i, j = np.divmod(np.flatnonzero(~((out > least) & (out < np.inf))), len(b))
    out[i, j] = paired(rescaled, a, i, b, j)
    return out


def _braycurtis(a: Matrix, b: Matrix, w: np.ndarray | None = None) -> np.ndarray:
    """scikit-learn's, which divides by the sum of |a| + |b|. SciPy's has |a + b| there."""
    a, b = dense(a), dense(b)
    ours, theirs = ((abs(x) if w is None else abs(x) * w).sum(axis=1) for x in (a, b))
    return _ratio(cdist(a, b, "cityblock", w=w), ours[:, None] + theirs)


def _correlation(
    a: Matrix, b: Matrix, w: np.ndarray | None = None, centered: bool = True
) -> np.ndarray:
    """The cosine distance of the centred rows."""

    weights = None if w is None else w[w > 0]

    def centre(rows: np.ndarray) -> np.ndarray:
        if weights is None:
            return rows - rows.sum(axis=1, keepdims=True) * centered / rows.shape[1]
        mean = (rows * weights).sum(axis=1, keepdims=True) * centered / weights.sum()
        return (rows - mean) * np.sqrt(weights / weights.max())

    def prepared(rows: np.ndarray) -> np.ndarray:
        out = centre(rows := rows if w is None else rows.compress(w > 0, axis=1))
        # The rounding error of the mean drowns a row that is nearly constant, and the squares of a
        # tiny one underflow. Those are shifted and scaled first, both exactly.
        if (small := np.einsum("ij,ij->i", out, out) < 1e-12 * rows[:, 0] ** 2 + 1e-200).any():
            rows = rows[small] - rows[small, :1] * centered
            out[small] = centre(np.ldexp(rows, -np.frexp(abs(rows).max(axis=1, keepdims=True))[1]))
        return out

    return cdist(prepared(dense(a)), prepared(dense(b)), "cosine")


def _nan_euclidean(
    a: Matrix, b: Matrix, squared: bool = False, missing_values: float = np.nan, copy: bool = True
) -> np.ndarray:
    """scikit-learn's, but from differences: its |a|² + |b|² - 2ab cancels far from the origin."""
    a, b = (np.where(dense(x) == x.dtype.type(missing_values), np.nan, dense(x)) for x in (a, b))
    width, columns = a.shape[1], np.ascontiguousarray(b.T)
    out, step = np.zeros((len(a), len(b))), (1 << 15) // len(b) + 1
    for start in range(0, len(a), step):  # few enough rows to stay in the cache
        total = out[start : start + step]
        term, zero = np.empty_like(total), np.zeros_like(total)
        for ours, theirs in zip(a[start : start + step].T, columns, strict=True):
            np.square(np.subtract(ours[:, None], theirs, out=term), out=term)
            total += np.fmax(term, zero, out=term)  # NaN becomes 0
    present = (a == a).astype(np.float64) @ (columns == columns).astype(np.float64)
    with np.errstate(invalid="ignore"):
        out = np.where(present == width, out, out / present * width)
    return out if squared else np.sqrt(out, out=out)


def _boolean(name: str, of_counts: Callable[..., np.ndarray], **fields: Any) -> Formula:
    """A metric on which columns are non-zero.

    `of_counts(c, a, b, n)` gets how many of the n columns are non-zero in both rows and in each.
    Those are whole numbers, so its one division gives SciPy's result to the bit.
    """

    def pairwise(a: Matrix, b: Matrix, w: np.ndarray | None = None) -> np.ndarray:
        if w is not None:
            return cdist(dense(a) != 0, dense(b) != 0, name, w=w)
        width = a.shape[1]
        a, b = ((x != 0).astype(np.float32 if width <= 1 << 24 else np.float64) for x in (a, b))
        ours, theirs = (np.asarray(x.sum(axis=1), np.float64).ravel() for x in (a, b))
        with np.errstate(invalid="ignore"):
            return of_counts(dense(a @ b.T), ours[:, None], theirs, width)

    return Formula(pairwise, boolean=True, **fields)


def _yule(both: np.ndarray, ours: np.ndarray, theirs: np.ndarray, width: int) -> np.ndarray:
    discord = (ours - both) * (theirs - both)
    return _ratio(2 * discord, both * (width - ours - theirs + both) + discord)


def _steinhaus(distance: np.ndarray) -> np.ndarray:
    """2d / (1 + d), which turns Dice into Jaccard and Bray-Curtis into Soergel."""
    with np.errstate(divide="ignore", over="ignore"):
        return 2 / (1 + 1 / distance)


def _estimate_variances(rows: Matrix, options: dict[str, Any]) -> None:
    """A constant column is left unscaled, as `StandardScaler` leaves it."""
    if "V" not in options:
        options["V"] = _sparse_variances(rows) if sparse.issparse(rows) else _variances(rows)
    if not (valid := options["V"] > 0).all():
        raise ValueError(
            f"metric='seuclidean' divides by the variance V, which is {options['V'][~valid][0]:g} "
            f"for column {valid.argmin()}. Drop that column if it is constant, or give it a V of 1."
        )


def _variances(rows: Matrix) -> np.ndarray:
    rows = dense(rows)
    variances = np.ones(rows.shape[1])
    if (varies := np.ptp(rows, axis=0) > 0).any():
        variances[varies] = _in_range(lambda: rows.var(axis=0, ddof=1))[varies]
    return variances


def _sparse_variances(rows: sparse.csr_array) -> np.ndarray:
    """The same, with only a few columns dense at a time."""
    columns, used, variances = rows.tocsc(), np.unique(rows.indices), np.ones(rows.shape[1])
    for some in np.array_split(used, len(used) * rows.shape[0] // (1 << 22) + 1):
        variances[some] = _variances(columns[:, some].toarray(order="C"))
    return variances


def _estimate_covariance(rows: Matrix, options: dict[str, Any]) -> None:
    if "VI" in options:
        if "V" in options:
            raise ValueError("metric='mahalanobis' does not use V beside VI. Pass only one.")
        return
    given = options.pop("V", None)
    covariance = _in_range(lambda: np.cov(dense(rows).T)) if given is None else given
    try:
        options["VI"] = _in_range(lambda: np.linalg.inv(np.atleast_2d(covariance)))
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "metric='mahalanobis' needs a covariance that can be inverted. Drop constant and "
            "dependent columns from X."
        ) from error


def _in_range(estimate: Callable[[], np.ndarray]) -> np.ndarray:
    with np.errstate(over="ignore"):
        if np.isinf(value := estimate()).any():
            raise ValueError("The variance of X is beyond the range of float64. Rescale X.")
    return value


def _weighted_radius(eps: float, p: float = 1, w: float | np.ndarray = 1.0) -> np.ndarray:
    return eps / np.power(w, 1 / float(p))


_ALL_ZERO = "where both are all zero"
_MANHATTAN = Formula(_manhattan, power=1, coordinate_radius=_weighted_radius)

FORMULAS = {
    "braycurtis": Formula(_braycurtis, to_triangular=_steinhaus),
    "canberra": Formula(_scipy("canberra")),
    "chebyshev": Formula(
        _scipy("chebyshev"), power=math.inf, coordinate_radius=lambda eps, w=1: eps / np.sign(w)
    ),
    "cityblock": _MANHATTAN,
    "correlation": Formula(
        _correlation,
        ("w", "centered"),
        # A chord of the unit sphere. Near 0 the root would magnify the rounding error of d.
        lambda d: np.sqrt(d + 1e-10),
        nan_cause="where one is constant",
    ),
    "dice": _boolean(
        "dice",
        lambda c, a, b, n: (a + b - 2 * c) / (a + b),
        to_triangular=_steinhaus,
        nan_cause=_ALL_ZERO,
    ),
    "hamming": Formula(_scipy("hamming")),
    "jaccard": _boolean("jaccard", lambda c, a, b, n: _ratio((either := a + b - c) - c, either)),
    "l1": _MANHATTAN,
    "mahalanobis": Formula(
        _scipy("mahalanobis"),
        ("V", "VI"),
        estimate=_estimate_covariance,
        coordinate_radius=lambda eps, VI: eps / np.sqrt(abs(np.diag(VI))),
        nan_cause="the covariance is singular, or VI is not positive definite",
    ),
    "manhattan": _MANHATTAN,
    "minkowski": Formula(_minkowski, ("p", "w"), coordinate_radius=_weighted_radius),
    "nan_euclidean": Formula(
        _nan_euclidean,
        ("squared", "missing_values", "copy"),
        None,
        coordinate_radius=lambda eps, squared=False, **_: eps**0.5 if squared else eps,
        nan_cause="where no column is present in both",
    ),
    "rogerstanimoto": _boolean(
        "rogerstanimoto", lambda c, a, b, n: 2 * (one := a + b - 2 * c) / (n + one)
    ),
    "russellrao": _boolean("russellrao", lambda c, a, b, n: (n - c) / n),
    "seuclidean": Formula(
        _scipy("seuclidean"),
        ("V",),
        estimate=_estimate_variances,
        coordinate_radius=lambda eps, V: eps * np.sqrt(V),
    ),
    "sokalsneath": _boolean(
        "sokalsneath",
        lambda c, a, b, n: (twice := 2 * a + 2 * b - 4 * c) / (twice + c),
        nan_cause=_ALL_ZERO,
    ),
    "sqeuclidean": Formula(
        _scipy("sqeuclidean"),
        to_triangular=np.sqrt,
        coordinate_radius=lambda eps, w=1: np.sqrt(eps / w),
    ),
    "yule": _boolean("yule", _yule, to_triangular=None),
}
