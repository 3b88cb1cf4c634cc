"""Put rows in KD-tree order.

Every node spans a power of two of positions, and is split at exact ranks, so the tree needs no
pointers and every leaf but the last is full. A split is one counting sort along the column of most
variance, then a quickselect inside the few bins that straddle it. The order affects speed alone.
"""

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.pool import Job, Pool, items
from cpu_fallback.compiled.simd import LANES, as_int, maximum, minimum, pointer, prefetch, scratch
from cpu_fallback.compiled.structs import Struct

BLOCK = 1 << 13
"""Rows that one thread finishes on its own, within its core's cache."""
_CHUNK = 1 << 15
_BINS = 1024
_AHEAD = 32
_GROUPS = 32
_COUNT, _GROUP, _SCATTER, _SELECT = range(4)


class _Level(Struct):
    """Splitting each node of `span` rows into runs of `part` rows. Threads share each node."""

    keys: np.ndarray
    width: int
    n: int
    order: np.ndarray
    out: np.ndarray
    bins: np.ndarray
    """The bin of each entry of `order`."""
    counts: np.ndarray
    """(node, chunk, bin)."""
    groups: np.ndarray
    """(node, bin): the bins between two splits are a group, and so is each bin across a split."""
    slots: np.ndarray
    """(node, chunk, group): where in the node the next such row goes."""
    columns: np.ndarray
    span: int
    chunk: int
    part: int


def order_blocks(keys: np.ndarray, order: np.ndarray, pool: Pool) -> np.ndarray:
    """Rearrange `order`, rows of `keys`, until each `BLOCK` of it is a node. Consumes `order`."""
    n, width = len(order), keys.shape[1]
    span = 1 << (n - 1).bit_length()
    out, bins = np.empty_like(order), np.empty(n, np.uint16)
    while span > BLOCK:
        part, chunk, nodes = max(BLOCK, _part_size(span, width)), min(span, _CHUNK), -(-n // span)
        counts = np.zeros((nodes, span // chunk, _BINS), order.dtype)
        slots = np.zeros((nodes, span // chunk, _GROUPS), order.dtype)
        groups, columns = np.empty((nodes, _BINS), np.uint8), np.empty(nodes, np.int64)
        level = _Level(
            keys, width, n, order, out, bins, counts, groups, slots, columns, span, chunk, part
        )
        chunks = -(-n // chunk)
        for phase, total in enumerate((chunks, nodes, chunks, nodes)):
            pool.launch(_split, total, level, phase, grain=4 if phase == _GROUP else 1)
        order, out, span = out, order, part
    return order


@inline
def _part_size(span: int, width: int) -> int:
    """Split up to three levels at once, while every column still has that many splits to come."""
    levels = 0
    while LANES << levels < span:
        levels += 1
    return span >> (3 if levels >= 3 * width else 2 if levels >= 2 * width else 1)


@inline
def _split_column(
    keys: np.ndarray, width: int, order: np.ndarray, size: int, bins: int
) -> tuple[int, float, float]:
    """The column of most variance in a sample, and the origin and scale of its bins."""
    samples = minimum(size, maximum(12, minimum(size >> 3, 128)))
    stride = size // samples
    best, most = 0, -1.0
    for column in range(width):
        origin = np.float64(keys[order[0] * width + column])
        total = squares = 0.0
        for i in range(1, samples):
            value = keys[order[i * stride] * width + column] - origin
            total += value
            squares += value * value
        spread = squares - total * total / samples
        if spread > most:
            best, most = column, spread
    low, high = np.inf, -np.inf
    for i in range(samples):
        value = np.float64(keys[order[i * stride] * width + best])
        low, high = minimum(low, value), maximum(high, value)
    return best, low, (bins - 2) / maximum(high - low, 1e-300)


@inline
def _bin(value: float, low: float, scale: float, bins: int) -> int:
    place = (value - low) * scale + 1.0
    place = place if place > 0.0 else 0.0
    return int(place if place < bins - 1.0 else bins - 1.0)


@inline
def _select(
    keys: np.ndarray, width: int, order: np.ndarray, low: int, high: int, split: int
) -> None:
    """Quickselect: no key in order[low:split] ends up above any in order[split:high]."""
    draw = 1
    while low < split < high:
        draw = (draw * 1103515245 + 12345) & 0x7FFFFFFF  # so that no input order is a bad one
        pivot = keys[order[low + ((draw * (high - low)) >> 31)] * width]
        below = low
        for i in range(low, high):
            row = order[i]
            order[i], order[below] = order[below], row
            below += keys[row * width] < pivot
        if split <= below:
            high = below
            continue
        for i in range(below, high):
            row = order[i]
            order[i], order[below] = order[below], row
            below += keys[row * width] == pivot
        low = below


@inline
def _select_splits(
    keys: np.ndarray, width: int, order: np.ndarray, ends: np.ndarray, bins: int, part: int
) -> None:
    """Make each multiple of `part` an exact split of `order`, which is sorted by bin."""
    which = low = 0
    split = part
    while split < ends[bins - 1]:
        while ends[which] <= split:
            low = ends[which]
            which += 1
        _select(keys, width, order, low, as_int(ends[which]), split)
        low, split = split, split + part


@inline
def _group(level: _Level, node: int) -> None:
    """Turn a node's counts into slots.

    Rows keep their order inside a group, so later passes still read the data front to back.
    """
    chunks, totals = level.span // level.chunk, scratch(np.int64, _BINS)
    counts = pointer(level.counts, node * chunks * _BINS)
    slots, groups = (
        pointer(level.slots, node * chunks * _GROUPS),
        pointer(level.groups, node * _BINS),
    )
    for place in range(_BINS):
        totals[place] = 0
    for i in range(chunks * _BINS):
        totals[i & (_BINS - 1)] += counts[i]
    start = 0
    for place in range(_BINS):
        groups[place] = start // level.part + (start + maximum(totals[place] - 1, 0)) // level.part
        start += totals[place]
    for i in range(chunks * _BINS):
        slots[i // _BINS * _GROUPS + groups[i & (_BINS - 1)]] += counts[i]
    start = 0
    for group in range(_GROUPS):
        for chunk in range(chunks):
            at = chunk * _GROUPS + group
            slots[at], start = start, start + slots[at]


@kernel
def _split(job: Job, level: _Level, phase: int) -> None:
    n, width, span, order = level.n, level.width, level.span, level.order
    for item in items(job):
        if phase == _GROUP:
            _group(level, item)
            continue
        if phase == _SELECT:
            # After the scatter, the last chunk's next free slots are where the groups end.
            ends = pointer(level.slots, ((item + 1) * (span // level.chunk) - 1) * _GROUPS)
            values = pointer(level.keys, level.columns[item])
            _select_splits(
                values, width, pointer(level.out, item * span), ends, _GROUPS, level.part
            )
            continue
        first, last = item * level.chunk, minimum(n, (item + 1) * level.chunk)
        start = first // span * span
        if phase == _SCATTER:
            slots = pointer(level.slots, item * _GROUPS)
            groups = pointer(level.groups, first // span * _BINS)
            for i in range(first, last):
                group = groups[level.bins[i]]
                level.out[start + slots[group]] = order[i]
                slots[group] += 1
            continue
        size = minimum(span, n - start)
        column, low, scale = _split_column(level.keys, width, pointer(order, start), size, _BINS)
        level.columns[first // span] = column  # every chunk of a node writes the same
        values, counts = pointer(level.keys, column), pointer(level.counts, item * _BINS)
        for i in range(first, last):
            prefetch(values, order[minimum(i + _AHEAD, n - 1)] * width)
            place = _bin(np.float64(values[order[i] * width]), low, scale, _BINS)
            level.bins[i] = place
            counts[place] += 1


@inline
def order_leaves(
    source: np.ndarray, width: int, rows: np.ndarray, size: int, copy: np.ndarray, out: np.ndarray
) -> None:
    """Order one block of `rows` so that each 32 are a leaf.

    Copies their keys to `copy`, and writes to `out` the new order, as indices into `rows`.
    """
    old, new = scratch(rows, BLOCK), scratch(rows, BLOCK)
    places, ends = scratch(np.uint16, BLOCK), scratch(rows, _BINS)
    for i in range(size):
        ahead = rows[minimum(i + _AHEAD, size - 1)] * width
        prefetch(source, ahead)
        prefetch(source, ahead + width - 1)
        old[i] = i
        for column in range(width):
            copy[i * width + column] = source[rows[i] * width + column]

    span = as_int(LANES)
    while span < size:
        span *= 2
    while span > LANES:
        part = _part_size(span, width)
        bins = minimum(_BINS, span)
        for node in range((size + span - 1) // span):
            start = node * span
            count = minimum(span, size - start)
            before, after = pointer(old, start), pointer(new, start)
            column, low, scale = _split_column(copy, width, before, count, bins)
            values = pointer(copy, column)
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
            _select_splits(values, width, after, ends, bins, part)
        old, new, span = new, old, part

    for i in range(size):
        out[i] = old[i]
