"""Warn when the caller's float type is too coarse for eps, as float32 is for map coordinates."""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.frames import is_frame
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp._inputs.rows import Matrix

SAMPLE_ROWS = 256
_SHARE = 0.1
"""The spacing must be this share of eps, in this share of the rows: a few outliers do not count."""
_CLOSE_SPACINGS = 512
"""Sampled rows farther apart than this many spacings are no sign that rounding decides a pair."""
_BITS = {"bfloat16": 8, "float16": 11, "halffloat": 11, "float32": 24, "float[": 24, "int": 999}
"""Significant bits, by the name of a type in NumPy, PyTorch, pandas, Polars or Arrow."""


def warn_of_rounding(X: object, rows: Matrix, metric: Metric, eps: float) -> None:
    """Look at a few of `rows`, which came from `X` and may be on a GPU.

    An eps of at most 1e-8, or 10,000 times below the spacing, is taken as a search for exact
    duplicates, which rounding does not disturb.
    """
    radius = metric.coordinate_radius(float(eps))
    if eps <= 1e-8 or np.min(radius) == np.inf or sparse.issparse(rows):
        return
    sample, bits = rows[:: -(-len(rows) // SAMPLE_ROWS)], _significant_bits(X, rows)
    largest = max(-float(sample.min()), float(sample.max()))
    if largest * 2.0 ** (1 - bits.min()) < _SHARE * np.min(radius):
        return

    sample = np.nan_to_num(to_host(sample).astype(np.float64))
    fractions, exponents = np.frexp(sample)
    spacing = np.ldexp(1.0, exponents - bits) * (sample != 0)
    spacing[(spacing < _SHARE * radius) | (spacing > 1e4 * radius)] = 0
    enough = max(min(2, len(sample)), _SHARE * len(sample))
    # Values that never use their last bit, such as small integers, were not rounded.
    rounded = ((spacing > 0) & (np.ldexp(fractions, bits) % 2 == 1)).any(axis=0)
    # A constant too large for whole numbers to differ may be what rounding has left of a column.
    collapsed = (np.ptp(sample, axis=0) == 0) & (spacing[0] > 1) & (len(sample) > 1)
    columns = (rounded | collapsed) & (np.count_nonzero(spacing, axis=0) >= enough)
    if not columns.any():
        return
    spacing[:, ~columns] = 0
    # On the sphere eps is a real length, so it tells enough: places are often far apart.
    if not (metric.embeds or collapsed.any()):
        gaps = cdist(sample[:, columns], sample[:, columns])
        nearest = gaps.min(axis=1, where=gaps > 0, initial=np.inf)
        if np.count_nonzero(nearest <= _CLOSE_SPACINGS * spacing.max(axis=1)) < enough:
            return
    shares = np.quantile(spacing, 1 - _SHARE, axis=0, method="higher") / radius
    column = int(shares.argmax())
    warn(
        f"X is stored too coarsely for this eps: neighbouring values of its float type are "
        f"{shares[column]:.2g} times eps apart in column {column}, so rounding decides which rows "
        "are near. Keep the coordinates in float64 from their source on, or subtract an offset "
        "before they are rounded. A later conversion does not bring the digits back."
    )


def _significant_bits(X: object, rows: Matrix) -> np.ndarray:
    """Of each column of `X`, or one number for all. `rows` may be of a wider type."""
    given = getattr(X, "dtypes", None) if is_frame(X) else None
    names = [str(t).lower() for t in ([getattr(X, "dtype", "")] if given is None else given)]
    own = np.finfo(rows.dtype).nmant + 1 if rows.dtype.kind == "f" else _BITS["int"]
    bits = {name: next((b for key, b in _BITS.items() if key in name), own) for name in {*names}}
    return np.array([bits[name] for name in names])
