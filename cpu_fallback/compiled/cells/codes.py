"""Rows with their int8 codes: encoding them, packing leaves, and deciding whether a pair is near.

float32 rows under cosine are never copied. Their unit vectors are computed as they are needed, with
the operations of `Cosine.embed`.
"""

import numpy as np

from cpu_fallback.compiled.cells.product import BIAS, PACKING_MASK, code_distance, code_norm
from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.pool import Job, Pool, items
from cpu_fallback.compiled.simd import (
    LANES,
    as_int,
    load,
    maximum,
    minimum,
    pointer,
    prefetch,
    scratch,
    store,
    total_of,
)
from cpu_fallback.compiled.structs import Struct
from cpu_fallback.compiled.tree import aligned
from gpu_dbscanpp._cells.codes import LARGEST, ROUND_UP, Quantiser
from gpu_dbscanpp._inputs.data import Data

_SPAN = 128
"""The columns of a point that are computed at once."""
_LINE = 16
"""The words of a cache line."""


class Points(Struct):
    """One of the first two arrays is empty."""

    rows32: np.ndarray
    rows64: np.ndarray
    is_float32: bool
    columns: int
    lengths: np.ndarray
    normalises: bool
    """Whether each row is divided by its entry of `lengths`."""


class _Mapping(Struct):
    """A `Quantiser`, with its constants: the cache of kernels would miss a change in those."""

    centre: np.ndarray
    scale: float
    largest: float = float(LARGEST)
    round_up: float = ROUND_UP


class Coded(Struct):
    points: Points
    codes: np.ndarray
    words: int
    """Of one code."""
    errors: np.ndarray
    max_error: float
    """e for each row, and the largest c: see `_cells/codes.py`."""
    keys: np.ndarray
    reaches: np.ndarray
    n_keys: int
    """Those of `Keys`, and its columns."""

    @classmethod
    def of(cls, data: Data, quantiser: Quantiser, pool: Pool) -> "Coded":
        plain, n, words = data.unconditioned(), data.n, quantiser.width // 4
        normalises = plain.metric.normalises and plain.rows.dtype == np.float32
        rows = plain.rows if normalises else plain.points(pool)
        single = rows.dtype == np.float32
        rows32, rows64 = (rows, np.empty(0)) if single else (np.empty(0, np.float32), rows)
        points = Points(rows32, rows64, single, rows.shape[1], np.empty(n * normalises), normalises)
        codes = aligned(n * words, np.int32)
        errors, clipped_errors = np.empty(n, np.float32), np.empty(n, np.float32)
        outputs = codes.view(np.int8), 4 * words, errors, clipped_errors
        pool.launch(
            _encode, n, points, _Mapping(quantiser.centre, quantiser.scale), *outputs, grain=256
        )
        largest, (keys, reaches) = float(clipped_errors.max()), data.neighbourhood.keys(n)
        return cls(points, codes, words, errors, largest, keys.reshape(-1), reaches, len(reaches))

    @property
    def columns(self) -> np.ndarray:
        """The codes, as an (n, width) int8 array."""
        return self.codes.view(np.int8).reshape(-1, 4 * self.words)


@inline
def _read(points: Points, row: int, start: int, out: np.ndarray) -> int:
    """Write up to `_SPAN` coordinates of a point, from column `start` on. Returns how many."""
    size, first = minimum(_SPAN, points.columns - start), row * points.columns + start
    if points.normalises:
        values, length = pointer(points.rows32, first), points.lengths[row]
        for column in range(size):
            out[column] = np.float32(np.float64(values[column]) / length)
    elif points.is_float32:
        values = pointer(points.rows32, first)
        for column in range(size):
            out[column] = values[column]
    else:
        doubles = pointer(points.rows64, first)
        for column in range(size):
            out[column] = doubles[column]
    return size


@inline
def _length(points: Points, row: int) -> float:
    """1 for a zero vector, whose code is then of no use but does no harm."""
    values, total = pointer(points.rows32, row * points.columns), 0.0
    for column in range(points.columns):
        total += np.float64(values[column]) * np.float64(values[column])
    return np.sqrt(total) if total > 0 else 1.0


@kernel
def _encode(
    job: Job,
    points: Points,
    mapping: _Mapping,
    codes: np.ndarray,
    width: int,
    errors: np.ndarray,
    clipped_errors: np.ndarray,
) -> None:
    values = scratch(np.float64, _SPAN)
    whole, part = scratch(np.float64, _SPAN), scratch(np.float64, _SPAN)  # sums of squared errors
    for row in items(job):
        if points.normalises:
            points.lengths[row] = _length(points, row)
        for at in range(0, _SPAN, LANES):
            store(whole, at, 0.0)
            store(part, at, 0.0)
        store(codes, (row + 1) * width - LANES, 0)
        for start in range(0, points.columns, _SPAN):
            out, middle = pointer(codes, row * width + start), pointer(mapping.centre, start)
            for column in range(_read(points, row, start, values)):
                scaled = (values[column] - middle[column]) * mapping.scale
                clipped = minimum(maximum(scaled, -mapping.largest), mapping.largest)
                code = np.rint(clipped)
                out[column] = np.int32(code)
                whole[column] += (scaled - code) * (scaled - code)
                part[column] += (clipped - code) * (clipped - code)
        errors[row] = _error(whole) * mapping.round_up
        clipped_errors[row] = _error(part) * mapping.round_up


@inline
def _error(squares: np.ndarray) -> float:
    sums = load(squares, 0)
    for at in range(LANES, _SPAN, LANES):
        sums = sums + load(squares, at)
    return np.sqrt(total_of(sums))


@inline
def fetch(codes: np.ndarray, start: int, words: int) -> None:
    """Start to load the first `words` of a code that is needed soon."""
    for word in range(0, words, _LINE):
        prefetch(codes, start + word)


@inline
def pack(
    code: np.ndarray, words: int, position: int, leaves: np.ndarray, norms: np.ndarray
) -> None:
    """Put the first `words` of a code at a position of packed `leaves`, and note their norm."""
    out = pointer(leaves, (position >> 5) * words * LANES + (position & 31))
    for word in range(words):
        out[word * LANES] = code[word] ^ PACKING_MASK
    norms[position] = code_norm(code, 0, words)


@inline
def query_norm(code: np.ndarray, words: int) -> int:
    """Added to a packed target's norm less twice their product, it gives the d² of two codes."""
    return code_norm(code, BIAS, words) - 4 * words * BIAS * BIAS


@inline
def code_gap(Q: Coded, i: int, T: Coded, j: int) -> float:
    """The distance between the codes of two rows."""
    ours, theirs = pointer(Q.codes, i * Q.words), pointer(T.codes, j * T.words)
    return np.sqrt(np.float64(code_distance(ours, theirs, Q.words)))


@inline
def at_least(Q: Coded, i: int, T: Coded, j: int, gap: float) -> float:
    """A lower bound on the distance of two rows, in steps of the code, given their `code_gap`."""
    return gap - minimum(Q.errors[i], Q.max_error) - minimum(T.errors[j], T.max_error)


@inline
def at_most_apart(Q: Coded, i: int, T: Coded, j: int, gap: float) -> float:
    """Likewise, an upper bound."""
    return gap + Q.errors[i] + T.errors[j]


@inline
def exact_distance(Q: Points, i: int, T: Points, j: int, limit: float) -> float:
    """The exact d² of two rows, or else some number above `limit`."""
    ours, theirs = scratch(np.float64, _SPAN), scratch(np.float64, _SPAN)
    total, start = 0.0, as_int(0)
    while start < Q.columns and total <= limit:
        size = minimum(_read(Q, i, start, ours), _read(T, j, start, theirs))
        for column in range(size):
            step = ours[column] - theirs[column]
            total += step * step
        start += size
    return total
