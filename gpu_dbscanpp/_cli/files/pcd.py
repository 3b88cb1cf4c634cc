"""Read a PCD file of the Point Cloud Library: text, binary or compressed."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from gpu_dbscanpp._algorithm.memory import require_memory
from gpu_dbscanpp._cli.files import names, records
from gpu_dbscanpp._cli.files.records import Damage, Records
from gpu_dbscanpp._cli.files.source import Skip
from gpu_dbscanpp._cli.files.table import MAX_COLUMNS, NoRows, Request
from gpu_dbscanpp._extras import import_extra

_TYPES = {"F4", "F8", *(f"{kind}{size}" for kind in "IU" for size in (1, 2, 4, 8))}
_PADDING = "_"
_LZF_GAIN = 88
"""Three bytes of LZF stand for at most 264."""


def open_pcd(path: Path, request: Request) -> Records:
    with path.open("rb") as file:
        lines = records.header_lines(file, "PCD", "DATA")
        header = {line[0]: line[1:] for line in lines if line}
        titles, types, widths = _fields(header)
        rows, dtype = _rows(header), records.row_type(types, widths)
        match header["DATA"]:
            case ["ascii"]:
                text = records.text_lines(file, "PCD", len(lines))
                arrays = records.text_body(text, "PCD", dtype, rows, True)
            case ["binary"]:
                arrays = records.binary_body(path, "PCD", file.tell(), dtype, rows, True)
            case ["binary_compressed"]:
                arrays = _unpack(file, path.stat().st_size, dtype, rows)
            case other:
                raise Damage("PCD", f"DATA {' '.join(other)[:40]!r} is not known")
    real = [at for at, title in enumerate(titles) if title != _PADDING]
    source = Records([titles[at] for at in real], [arrays[at] for at in real])
    source.position = names.xyz(source.columns, range(len(real)))
    # A depth camera writes NaN for each pixel at which it saw nothing.
    source.skips = [Skip("holes (NaN)", at, np.isnan) for at in source.position]
    return source


def _fields(header: dict[str, list[str]]) -> tuple[list[str], list[str], list[int]]:
    """The name, the NumPy type and the number of values of each field."""
    titles = header.get("FIELDS", header.get("COLUMNS", []))
    kinds, sizes = header.get("TYPE", []), header.get("SIZE", [])
    widths = [records.count(word, "PCD") for word in header.get("COUNT", ["1"] * len(titles))]
    if not set(titles) - {_PADDING} or not len(titles) == len(kinds) == len(sizes) == len(widths):
        raise Damage("PCD", "FIELDS, SIZE, TYPE and COUNT do not list the same fields")
    types = [kind + size for kind, size in zip(kinds, sizes, strict=True)]
    if not _TYPES.issuperset(types):
        raise Damage("PCD", "a field has a TYPE and SIZE that do not exist")
    if 0 in widths or sum(widths) > MAX_COLUMNS:
        raise Damage("PCD", f"COUNT is 0, or comes to over {MAX_COLUMNS:,}")
    return titles, [f"<{kind.lower()}" for kind in types], widths


def _rows(header: dict[str, list[str]]) -> int:
    width, height, points = (
        records.count(" ".join(header[word]), "PCD") if word in header else None
        for word in ("WIDTH", "HEIGHT", "POINTS")
    )
    rows = points if width is None else width * (1 if height is None else height)
    if rows is None or points not in (None, rows):
        raise Damage("PCD", "WIDTH times HEIGHT is not POINTS")
    if rows == 0:
        raise NoRows
    return rows


def _unpack(file: BinaryIO, file_size: int, dtype: np.dtype, rows: int) -> list[np.ndarray]:
    """A compressed body holds all of one field, then all of the next."""
    lzf = import_extra("lzf", "io", "Reading compressed PCD")
    packed, size = (int.from_bytes(file.read(4), "little") for _ in range(2))
    if file.tell() + packed > file_size:
        raise Damage("PCD", f"it has {file_size:,} of {file.tell() + packed:,} bytes")
    if size != rows * dtype.itemsize or size > _LZF_GAIN * packed:
        raise Damage("PCD", f"its compressed data cannot hold {rows:,} points")
    require_memory(rows, 1, dtype.itemsize)
    try:
        data = lzf.decompress(file.read(packed), size)
    except ValueError:
        data = None
    if data is None or len(data) != size:
        raise Damage("PCD", "its data cannot be decompressed")
    places = (dtype.fields or {}).values()
    return [np.frombuffer(data, field[0], rows, field[1] * rows) for field in places]
