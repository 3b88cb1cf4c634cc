"""Single points in well-known binary (WKB) and well-known text (WKT), and their PostGIS forms."""

import re
import struct
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._cli.files import cells

NOT_POINTS = (
    "Only single points are clustered. Convert it with GeoPandas: geometry.centroid gives one "
    "point for each shape, and geometry.explode() one row for each part."
)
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
_WKT = re.compile(
    r"<?(?:SRID=(\d+)\s*;\s*)?((?:MULTI)?(?:POINT|LINESTRING|POLYGON|CURVE|SURFACE)|LINEARRING"
    r"|GEOMETRYCOLLECTION|CIRCULARSTRING|COMPOUNDCURVE|CURVEPOLYGON|POLYHEDRALSURFACE|TIN|TRIANGLE)"
    r"\s*(Z?M?)\s*(?:EMPTY>?$|\((?=[\s(]*(?:[+\-.\d]|nan|POINT|LINE|POLY|MULTI)))",
    re.I,
)
_HEX = re.compile(r"(?:\\x|0x)?(0[01](?:[0-9a-f]{2}){20,})", re.I)


class Point(NamedTuple):
    coordinates: list[float]
    """x, y and perhaps z; nothing for an empty point."""
    srid: int | None


def is_text(text: str) -> bool:
    """Whether this is a geometry of any type, in WKT or in hexadecimal WKB."""
    if _WKT.match(text):
        return True
    if not (digits := _HEX.fullmatch(text)):
        return False
    code = _header(bytes.fromhex(digits[1][:10]))[1] & 0x1FFFFFFF
    return code < 4000 and 1 <= code % 1000 <= 17


def _header(data: bytes) -> tuple[str, int]:
    """The byte order and the type's code."""
    order = "><"[data[0]]
    return order, struct.unpack_from(f"{order}I", data, 1)[0]


def parse_text(text: str) -> Point:
    """The point in a cell, or a ValueError whose text goes on from the cell's place."""
    if digits := _HEX.fullmatch(text):
        order, code = _header(data := bytes.fromhex(digits[1]))
        first, axes = _POINTS.get(code, (len(data), 1))
        if len(data) < first + 8 * axes:
            raise ValueError(f"holds WKB that is not a point. {NOT_POINTS}")
        srid = struct.unpack_from(f"{order}I", data, 5)[0] if first > 5 else None
        return Point(list(struct.unpack_from(f"{order}{axes}d", data, first)), srid)
    if (start := _WKT.match(text)) and start[2].upper() != "POINT":
        raise ValueError(f"holds a {start[2].upper()}, not a point. {NOT_POINTS}")
    if start is None or not (text.endswith(")") or start[0].upper().endswith("EMPTY")):
        raise ValueError(f"holds {cells.shown(text)}, not a point such as POINT (1 2). Mend it.")
    pieces = re.sub(r",\s", " ", text[start.end() : -1]).split()
    if pieces and not 2 <= len(pieces) <= 4:
        raise ValueError(f"holds {cells.shown(text)}, not a point such as POINT (1 2). Mend it.")
    if start[3].upper().endswith("M") or len(pieces) == 4:
        pieces = pieces[:-1]
    numbers = [np.nan if cells.is_missing(piece) else cells.parse(piece, ".") for piece in pieces]
    return Point(numbers, int(start[1]) if start[1] else None)


def decode_wkb(values: Any) -> tuple[np.ndarray, np.ndarray]:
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
