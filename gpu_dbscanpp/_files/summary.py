"""One row for each cluster: its size, its centre and its bounds."""

from typing import Any, BinaryIO

import numpy as np

from gpu_dbscanpp._files.labels import csv_cell
from gpu_dbscanpp._files.names import unique
from gpu_dbscanpp._files.table import Table


def summarise(table: Table, labels: np.ndarray, on_sphere: bool) -> dict[str, np.ndarray]:
    """The columns of the summary. On the sphere, the points are latitude and longitude."""
    members = np.flatnonzero(labels >= 0)
    members = members[np.argsort(labels[members], kind="stable")]
    starts = np.flatnonzero(np.diff(labels[members], prepend=-1))
    sizes = np.diff(starts, append=len(members))
    centres, lows, highs = [], [], []
    for column in table.points.T:
        values = column[members].astype(np.float64)
        lows.append(np.minimum.reduceat(values, starts))
        highs.append(np.maximum.reduceat(values, starts))
        centres.append(lows[-1] + np.add.reduceat(values - lows[-1].repeat(sizes), starts) / sizes)
    if on_sphere:
        north, east = table.points[members].astype(np.float64).T
        centres = _centres(np.radians(north), np.radians(east), starts)
        lows[1], highs[1] = _west_and_east(east, starts, sizes)
        if table.in_sky:  # right ascension runs from 0 to 360
            centres[1], lows[1], highs[1] = centres[1] % 360, lows[1] % 360, highs[1] % 360

    found = [("label", labels[members[starts]].astype(np.int64)), ("size", sizes)]
    for word, columns in (("centre", centres), ("min", lows), ("max", highs)):
        found += [(f"{word}_{name}", c) for name, c in zip(table.titles, columns, strict=True)]
    if table.groups is not None:
        keys = np.array(table.group_keys, object)[table.groups[members[starts]]]
        (name,) = unique([str(table.group_name)], (name for name, _ in found))
        found.insert(1, (name, keys))
    return dict(zip(unique(name for name, _ in found), (c for _, c in found), strict=True))


def _centres(north: np.ndarray, east: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
    """The direction of the sum of the unit vectors, in degrees."""
    vectors = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, y, z = (np.add.reduceat(part, starts) for part in vectors)
    return [np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))]


def _west_and_east(east: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """The ends of each cluster's shortest span of longitude, which leaves out its widest gap."""
    cluster, ends = np.arange(len(starts)).repeat(sizes), starts + sizes - 1
    east = east - 360 * np.round(east / 360)
    east = east[np.lexsort([east, cluster])]
    following = np.arange(len(east)) + 1
    following[ends] = starts
    gaps = east[following] - east
    gaps[ends] += 360
    widest = np.lexsort([gaps, cluster])[ends]
    return [east[following[widest]], east[widest]]


def write_summary(file: BinaryIO, form: str, columns: dict[str, Any]) -> None:
    if form == "parquet":
        import pyarrow as pa
        from pyarrow import parquet

        typed = {
            n: pa.array(c, pa.string() if c.dtype == object else None) for n, c in columns.items()
        }
        parquet.write_table(pa.table(typed), file)
        return
    file.write(f"{','.join(map(csv_cell, columns))}\n".encode())
    texts = [map(csv_cell if c.dtype == object else str, c.tolist()) for c in columns.values()]
    file.writelines(f"{','.join(row)}\n".encode() for row in zip(*texts, strict=True))
