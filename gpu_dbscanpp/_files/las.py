"""Read a LAS or LAZ point cloud: x, y and z in the file's own unit, unless told otherwise."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpu_dbscanpp._extras import import_extra
from gpu_dbscanpp._files.columns import Column, choose_columns
from gpu_dbscanpp._files.memory import require_room
from gpu_dbscanpp._files.table import Request, Table
from gpu_dbscanpp._files.values import store

_CHUNK_POINTS = 1 << 20
_DAMAGED = "The LAS file is damaged or cut short ({}). Copy it again."


def read_las(path: Path, request: Request) -> Table:
    laspy = import_extra("laspy", "io", "Reading LAS")
    try:
        reader = laspy.open(path, read_evlrs=False)
    except (laspy.LaspyException, ValueError, struct.error, OverflowError, LookupError) as error:
        raise ValueError(_DAMAGED.format(error)) from error
    with reader:
        header = reader.header
        if not header.are_points_compressed:
            end = header.offset_to_point_data + header.point_count * header.point_format.size
            if end > (size := path.stat().st_size):
                raise ValueError(_DAMAGED.format(f"it has {size:,} of {end:,} bytes"))
        elif not laspy.LazBackend.detect_available():
            import_extra("lazrs", "io", "Reading LAZ")
        return _read(reader, request)


def _chunks(reader: Any) -> Iterator[Any]:
    from laspy import LaspyException

    try:
        yield from reader.chunk_iterator(_CHUNK_POINTS)
    except (LaspyException, ValueError, RuntimeError) as error:  # lazrs raises the last kind
        raise ValueError(_DAMAGED.format(error)) from error


def _read(reader: Any, request: Request) -> Table:
    # X, Y and Z are the stored integers; x, y and z have the scale and the offset applied.
    dimensions = [d.name for d in reader.header.point_format.dimensions if d.num_elements == 1]
    names = [name.lower() if name in ("X", "Y", "Z") else name for name in dimensions]
    columns = [Column(name, "number") for name in names]
    if request.columns is None and request.fitted is None:
        request = replace(request, columns=("y", "x") if request.geographic else ("x", "y", "z"))
    choice = choose_columns(columns, request)
    n = reader.header.point_count
    if n == 0:
        raise ValueError("The file has no points. Export it again.")
    require_room(n, len(choice.used), ids=choice.id is not None)

    points = np.empty((n, len(choice.used)))
    ids: list[str] = []
    start = 0
    for chunk in _chunks(reader):
        for position, at in enumerate(choice.used):
            out = points[start : start + len(chunk), position]
            store(out, np.asarray(chunk[names[at]]), start, columns, at)
        if choice.id is not None:
            ids += map(str, np.asarray(chunk[names[choice.id]]).tolist())
        start += len(chunk)
    if start != n:
        raise ValueError(_DAMAGED.format(f"it has {start:,} of {n:,} points"))
    return Table(
        points, choice.names, choice.id_name, None if choice.id is None else ids, choice.notes
    )
