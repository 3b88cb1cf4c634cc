"""Points in well-known binary, the usual geometry of GeoParquet."""

from typing import Any

import numpy as np

_POINTS = {
    # The type's code: where x starts, and how many of x, y and z there are. M is no coordinate.
    **{1: (5, 2), 1001: (5, 3), 2001: (5, 2), 3001: (5, 3)},
    # PostGIS and GDAL set a bit for z, one for m and one for a reference system before x.
    **{
        1 | z << 31 | m << 30 | system << 29: (5 + 4 * system, 2 + z)
        for z in (0, 1)
        for m in (0, 1)
        for system in (0, 1)
    },
}


def decode(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """x, y and z for a pyarrow array, with NaN for what is absent, and which rows are no point."""
    import pyarrow as pa

    values = values.cast(pa.large_binary())
    _, ends, content = values.buffers()
    offsets = np.frombuffer(ends, np.int64, len(values) + 1, 8 * values.offset)
    data = np.frombuffer(content or b"", np.uint8)
    starts, sizes = offsets[:-1], np.diff(offsets)
    points = np.full((len(values), 3), np.nan)
    other = values.is_valid().to_numpy(zero_copy_only=False).copy()
    for flag, order in enumerate("><"):
        rows = np.flatnonzero(other & (sizes >= 21))
        rows = rows[data[starts[rows]] == flag]
        codes = _take(data, starts[rows] + 1, f"{order}u4", 1)[:, 0]
        for code in _POINTS.keys() & set(np.unique(codes).tolist()):
            first, axes = _POINTS[code]
            found = rows[(codes == code) & (sizes[rows] >= first + 8 * axes)]
            points[found, :axes] = _take(data, starts[found] + first, f"{order}f8", axes)
            other[found] = False
    return points, other


def _take(data: np.ndarray, starts: np.ndarray, dtype: str, count: int) -> np.ndarray:
    if len(starts) == 0:
        return np.empty((0, count), dtype)
    windows = np.lib.stride_tricks.sliding_window_view(data, count * np.dtype(dtype).itemsize)
    return windows[starts].view(dtype)
