"""Put rows in KD-tree order.

Every node spans a power of two of positions, and is cut at exact ranks, so the tree needs no
pointers and every leaf but the last is full. A cut is one counting sort along the widest column,
then a selection inside the few bins that straddle it. The order affects speed alone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.jobs import claims
from cpu_fallback.compiled.pool import Pool
from cpu_fallback.compiled.records import Struct
from cpu_fallback.compiled.simd import LANES, maximum, minimum, pointer, prefetch, scratch

BLOCK = 1 << 13
"""Rows that one thread finishes on its own, within its core's cache."""
_CHUNK = 1 << 15
_BINS = 1024
_AHEAD = 32
_GROUPS = 32
_TALLY, _GROUP, _SCATTER, _MEND = range(4)


@dataclass(frozen=True, eq=False)
class _Level(Struct):
    """Cutting every node of `span` rows into parts, with the threads sharing each node."""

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
    """(node, bin): bins between two cuts are one group, and a bin across a cut is one alone."""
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
        for phase, items in ((_TALLY, chunks), (_GROUP, nodes), (_SCATTER, chunks), (_MEND, nodes)):
            pool.launch(_cut, items, level, phase, least=4 if phase == _GROUP else 1)
        order, out, span = out, order, part
    return order


@inline
def _part_size(span: int, width: int) -> int:
    """Cut up to three levels at once while every column still has that many to come."""
    levels = 0
    while LANES << levels < span:
        levels += 1
    return span >> (3 if levels >= 3 * width else 2 if levels >= 2 * width else 1)


@inline
def _choose(keys: Any, width: int, order: Any, size: int, bins: int) -> tuple[int, float, float]:
    """The column of most variance in a probe, and the origin and scale of its bins."""
    probes = minimum(size, maximum(12, minimum(size >> 3, 128)))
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
        low, high = minimum(low, value), maximum(high, value)
    return best, low, (bins - 2) / maximum(high - low, 1e-300)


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
    cut = part
    while cut < ends[bins - 1]:
        while ends[which] <= cut:
            low = ends[which]
            which += 1
        _select(keys, width, order, low, np.int64(ends[which]), cut)
        low, cut = cut, cut + part


@inline
def _group(level: Any, node: int) -> None:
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
def _cut(job: Any, level: Any, phase: int) -> None:
    n, width, span, order = level.n, level.width, level.span, level.order
    for item in claims(job):
        if phase == _GROUP:
            _group(level, item)
            continue
        if phase == _MEND:
            # After the scatter, the last chunk's next free slots are where the groups end.
            ends = pointer(level.slots, ((item + 1) * (span // level.chunk) - 1) * _GROUPS)
            values = pointer(level.keys, level.columns[item])
            _mend_cuts(values, width, pointer(level.out, item * span), ends, _GROUPS, level.part)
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
        column, low, scale = _choose(level.keys, width, pointer(order, start), size, _BINS)
        level.columns[first // span] = column  # every chunk of a node writes the same
        values, counts = pointer(level.keys, column), pointer(level.counts, item * _BINS)
        for i in range(first, last):
            prefetch(values, order[minimum(i + _AHEAD, n - 1)] * width)
            place = _bin(np.float64(values[order[i] * width]), low, scale, _BINS)
            level.bins[i] = place
            counts[place] += 1


@inline
def order_leaves(source: Any, width: int, rows: Any, size: int, near: Any, out: Any) -> None:
    """Order one block of `rows` so that each 32 are a leaf.

    Copies their keys to `near`, and writes to `out` the index in both of each row in its turn.
    """
    old, new = scratch(rows, BLOCK), scratch(rows, BLOCK)
    places, ends = scratch(np.uint16, BLOCK), scratch(rows, _BINS)
    for i in range(size):
        ahead = rows[minimum(i + _AHEAD, size - 1)] * width
        prefetch(source, ahead)
        prefetch(source, ahead + width - 1)
        old[i] = i
        for column in range(width):
            near[i * width + column] = source[rows[i] * width + column]

    span = np.int64(LANES)
    while span < size:
        span *= 2
    while span > LANES:
        part = _part_size(span, width)
        bins = minimum(_BINS, span)
        for node in range((size + span - 1) // span):
            start = node * span
            count = minimum(span, size - start)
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
        out[i] = old[i]
