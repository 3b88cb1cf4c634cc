"""Which NumPy index suits some points."""

from typing import Any

from scipy import sparse

from cpu_fallback.vectorised.small import MOST_ROWS, SmallIndex
from cpu_fallback.vectorised.stages import NumpyIndex
from cpu_fallback.vectorised.tiles import ProductGeometry
from cpu_fallback.vectorised.tree import TreeGeometry
from gpu_dbscanpp._algorithm.protocol import Tick

BATCH_BYTES = 64 << 20


def bit_matrix_rows(width: int) -> int:
    return MOST_ROWS if width <= 8 else 2 * MOST_ROWS


def open_points(points: Any, batch_bytes: int | None, tick: Tick) -> NumpyIndex:
    """A Euclidean index over dense or CSR points."""
    (n, width), batch_bytes = points.shape, batch_bytes or BATCH_BYTES
    dense = not sparse.issparse(points)
    if dense and n <= bit_matrix_rows(width) and n * n <= batch_bytes:
        return SmallIndex(points, batch_bytes, tick)
    geometry = TreeGeometry if dense and width <= 8 and n > MOST_ROWS else ProductGeometry
    return NumpyIndex(geometry(points, batch_bytes), tick)
