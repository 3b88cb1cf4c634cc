"""Put rows in KD-tree order.

Every node spans a power of two of positions, and is cut at exact ranks, so the tree needs no
pointers and every leaf but the last is full. A cut is one counting sort along the widest column,
then a selection inside the few bins that straddle it. The order affects speed alone.
"""

from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.simd import LANES, pointer, prefetch, scratch

BLOCK = 1 << 13
"""Rows that one task finishes on its own, within its core's cache."""
_CHUNK = 1 << 15
_BINS = 1024
_AHEAD = 24


def order_blocks(keys: np.ndarray, order: np.ndarray, pool: Pool) -> np.ndarray:
    """Rearrange `order`, rows of `keys`, until each `BLOCK` of it is a node. Consumes `order`."""
    span = 1 << (len(order) - 1).bit_length()
    spare, bins = np.empty_like(order), np.empty(len(order), np.uint16)
    while span > BLOCK:
        part = max(BLOCK, _part_size.py_func(span, keys.shape[1]))
        _cut_level(keys, order, spare, bins, span, part, pool)
        order, spare, span = spare, order, part
    return order


def _cut_level(
    keys: np.ndarray,
    order: np.ndarray,
    out: np.ndarray,
    bins: np.ndarray,
    span: int,
    part: int,
    pool: Pool,
) -> None:
    """Cut every node of `span` rows into parts, with the threads sharing each node."""
    n, chunk = len(order), min(span, _CHUNK)
    nodes, chunks = -(-n // span), -(-n // chunk)
    slots = np.zeros((nodes, span // chunk, _BINS), np.int64)
    columns = np.empty(nodes, np.int64)
    step = pool.share(chunks)
    pool.run(lambda a, b: _tally(keys, order, bins, slots, columns, span, a, b), chunks, step)
    _slots_from_counts(slots, span)
    pool.run(lambda a, b: _scatter(order, out, bins, slots, span, a, b), chunks, step)
    pool.run(
        lambda a, b: _straighten(keys, out, slots, columns, span, part, a, b),
        nodes,
        pool.share(nodes),
    )


@inline
def _part_size(span: int, width: int) -> int:
    """Cut up to three levels at once while every column still has that many to come."""
    levels = 0
    while LANES << levels < span:
        levels += 1
    return span >> max(1, min(3, levels // width))


@inline
def _choose(keys: Any, width: int, order: Any, size: int, bins: int) -> tuple[int, float, float]:
    """The column of most variance in a probe, and the origin and scale of its bins."""
    probes = min(size, max(12, min(size >> 3, 128)))
    stride = size // probes
    best, most = 0, -1.0
    for column in range(width):
        origin = np.float64(keys[order[0] * width + column])
        total = squares = 0.0
        for i in range(1, probes):
            value = keys[order[i * stride] * width + column] - origin
            total += value
            squares += value * value
        spread = squares - total * total / probes
        if spread > most:
            best, most = column, spread
    low, high = np.inf, -np.inf
    for i in range(probes):
        value = np.float64(keys[order[i * stride] * width + best])
        low, high = min(low, value), max(high, value)
    return best, low, (bins - 2) / max(high - low, 1e-300)


@inline
def _bin(value: float, low: float, scale: float, bins: int) -> int:
    place = (value - low) * scale + 1.0
    place = place if place > 0.0 else 0.0
    return int(place if place < bins - 1.0 else bins - 1.0)


@inline
def _select(keys: Any, width: int, order: Any, low: int, high: int, cut: int) -> None:
    """Quickselect: no key in order[low:cut] ends up above any in order[cut:high]."""
    draw = 1
    while low < cut < high:
        draw = (draw * 1103515245 + 12345) & 0x7FFFFFFF  # so that no input order is a bad one
        pivot = keys[order[low + ((draw * (high - low)) >> 31)] * width]
        below = low
        for i in range(low, high):
            row = order[i]
            order[i], order[below] = order[below], row
            below += keys[row * width] < pivot
        if cut <= below:
            high = below
            continue
        for i in range(below, high):
            row = order[i]
            order[i], order[below] = order[below], row
            below += keys[row * width] == pivot
        low = below


@inline
def _mend_cuts(keys: Any, width: int, order: Any, ends: Any, bins: int, part: int) -> None:
    """Make each multiple of `part` an exact cut in `order`, which is sorted by bin."""
    which = low = 0
    for cut in range(part, ends[bins - 1], part):
        while ends[which] <= cut:
            low = np.int64(ends[which])
            which += 1
        _select(keys, width, order, low, np.int64(ends[which]), cut)
        low = cut


@kernel
def _tally(
    keys: Any, order: Any, bins: Any, counts: Any, columns: Any, span: int, first: int, last: int
) -> None:
    n, width, chunk = len(order), keys.shape[1], min(span, _CHUNK)
    for task in range(first, last):
        node = task * chunk // span
        size = min(span, n - node * span)
        rows = pointer(order, node * span)
        column, low, scale = _choose(pointer(keys, 0), width, rows, size, np.int64(_BINS))
        columns[node] = column  # every chunk of a node writes the same
        values, tally = pointer(keys, column), pointer(counts, task * _BINS)
        rows, out = pointer(order, 0), pointer(bins, 0)
        for i in range(task * chunk, min(n, (task + 1) * chunk)):
            prefetch(values, rows[min(i + _AHEAD, n - 1)] * width)
            place = _bin(np.float64(values[rows[i] * width]), low, scale, np.int64(_BINS))
            out[i] = place
            tally[place] += 1


@kernel
def _slots_from_counts(counts: Any, span: int) -> None:
    for node in range(counts.shape[0]):
        slot = 0
        for place in range(_BINS):
            for chunk in range(counts.shape[1]):
                size = counts[node, chunk, place]
                counts[node, chunk, place] = slot
                slot += size


@kernel
def _scatter(order: Any, out: Any, bins: Any, slots: Any, span: int, first: int, last: int) -> None:
    chunk = min(span, _CHUNK)
    rows, places = pointer(order, 0), pointer(bins, 0)
    for task in range(first, last):
        free, node = pointer(slots, task * _BINS), pointer(out, task * chunk // span * span)
        for i in range(task * chunk, min(len(order), (task + 1) * chunk)):
            slot = free[places[i]]
            free[places[i]] = slot + 1
            node[slot] = rows[i]


@kernel
def _straighten(
    keys: Any, order: Any, slots: Any, columns: Any, span: int, part: int, first: int, last: int
) -> None:
    for node in range(first, last):
        # After the scatter, the last chunk's next free slots are where the bins end.
        ends = pointer(slots, ((node + 1) * slots.shape[1] - 1) * _BINS)
        values, rows = pointer(keys, columns[node]), pointer(order, node * span)
        _mend_cuts(values, keys.shape[1], rows, ends, np.int64(_BINS), part)


@kernel
def order_leaves(keys: Any, order: Any, copy: Any) -> None:
    """Rearrange one block of `order` until each 32 rows are a leaf. `copy` is (BLOCK, width)."""
    size, width = len(order), keys.shape[1]
    source, near, rows = pointer(keys, 0), pointer(copy, 0), pointer(order, 0)
    old, new = scratch(order, BLOCK), scratch(order, BLOCK)
    places, ends = scratch(np.uint16, BLOCK), scratch(np.int64, _BINS)
    for i in range(size):
        prefetch(source, rows[min(i + _AHEAD, size - 1)] * width)
        old[i] = i
        for column in range(width):
            near[i * width + column] = source[rows[i] * width + column]

    span = np.int64(LANES)
    while span < size:
        span *= 2
    while span > LANES:
        part = _part_size(span, width)
        bins = min(_BINS, span)
        for start in range(0, size, span):
            count = min(span, size - start)
            before, after = pointer(old, start), pointer(new, start)
            column, low, scale = _choose(near, width, before, count, bins)
            values = pointer(near, column)
            for place in range(bins):
                ends[place] = 0
            for i in range(count):
                place = _bin(np.float64(values[before[i] * width]), low, scale, bins)
                places[i] = place
                ends[place] += 1
            slot = 0
            for place in range(bins):
                ends[place], slot = slot, slot + ends[place]
            for i in range(count):
                slot = ends[places[i]]
                ends[places[i]] = slot + 1
                after[slot] = before[i]
            _mend_cuts(values, width, after, ends, bins, part)
        old, new, span = new, old, part

    for i in range(size):
        new[i] = rows[old[i]]
    for i in range(size):
        rows[i] = new[i]
