"""The nearest centres of each code, and the sums that move centres."""

import numpy as np

from cpu_fallback.compiled.cells.codes import pack
from cpu_fallback.compiled.cells.product import QUERIES, code_distance, multiply_codes
from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.pool import Job, Pool, cancelled, items, thread_number
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    as_int,
    at_most,
    each_lane,
    load,
    maximum,
    minimum,
    moved_up,
    pointer,
    scratch,
    store,
)
from cpu_fallback.compiled.structs import Struct
from cpu_fallback.compiled.tree import aligned
from gpu_dbscanpp._cells.protocol import Centres

_FEW_ROWS, _MANY_ROWS = 512, 8192
"""The rows of one item of work visit each bucket together, while it is in the cache. Among many
buckets it takes more rows for several to meet in one."""
_TILE = QUERIES * LANES
_EMPTY = 2**63 - 1
_BELOW_ALL = -(2**63)


class _Packed(Struct):
    """Centres in packed leaves. Each bucket starts a new leaf."""

    leaves: np.ndarray
    norms: np.ndarray
    words: int
    starts: np.ndarray
    first_leaves: np.ndarray
    n_buckets: int


class _Scratch(Struct):
    """Each thread has an equal share of these."""

    keys: np.ndarray
    members: np.ndarray
    ends: np.ndarray


def _pack(centres: Centres, pool: Pool) -> _Packed:
    sizes, words = np.diff(centres.starts), centres.codes.shape[1] // 4
    first_leaves = np.append(0, (-(-sizes // LANES)).cumsum())
    size = int(first_leaves[-1]) * LANES
    arrays = aligned(size * words, np.int32), np.zeros(size, np.int32)
    packed = _Packed(*arrays, words, centres.starts, first_leaves, len(sizes))
    pool.launch(_pack_buckets, len(sizes), packed, _words(centres.codes), grain=16)
    return packed


def nearest_centres(
    codes: np.ndarray, centres: Centres, buckets: np.ndarray | None, count: int, pool: Pool
) -> np.ndarray:
    n, packed = len(codes), centres.packed(lambda centres: _pack(centres, pool))
    table = np.zeros((n, 1), np.int32) if buckets is None else buckets
    rows = min(max(_FEW_ROWS, packed.n_buckets), _MANY_ROWS)
    out, step = np.empty((n, count), np.int32), min(rows, max(64, n // (4 * pool.threads)))
    arguments = _words(codes), n, step, table.ravel(), table.shape[1], out.ravel(), count
    total, entries = -(-n // step), step * LANES
    threads = min(pool.threads, total)
    ends = np.empty(threads * (packed.n_buckets + LANES), np.int32)
    own = _Scratch(
        aligned(threads * entries, np.int64), np.empty(threads * entries, np.int16), ends
    )
    pool.launch(_nearest_centres, total, packed, own, *arguments, is_brief=n <= step)
    return out


def sum_by(codes: np.ndarray, labels: np.ndarray, size: int, pool: Pool) -> np.ndarray:
    sums = np.zeros((size, codes.shape[1]), np.int32)
    pool.launch(_sum_by, pool.threads, _words(codes).view(np.int8), labels.ravel(), sums)
    return sums


def code_distances(
    ours: np.ndarray, rows: np.ndarray, theirs: np.ndarray, others: np.ndarray, pool: Pool
) -> np.ndarray:
    out, sides = np.empty(len(rows), np.int64), (_words(ours), rows, _words(theirs), others)
    pool.launch(_code_distances, len(out), *sides, ours.shape[1] // 4, out, grain=4096)
    return out


@kernel
def _code_distances(
    job: Job,
    ours: np.ndarray,
    rows: np.ndarray,
    theirs: np.ndarray,
    others: np.ndarray,
    words: int,
    out: np.ndarray,
) -> None:
    for pair in items(job):
        a, b = pointer(ours, rows[pair] * words), pointer(theirs, others[pair] * words)
        out[pair] = code_distance(a, b, words)


def _words(codes: np.ndarray) -> np.ndarray:
    """One that came over the network may be read-only, or start at any byte."""
    return np.require(codes.view(np.int32), requirements=["C", "A", "W"]).ravel()


@kernel
def _pack_buckets(job: Job, packed: _Packed, codes: np.ndarray) -> None:
    for bucket in items(job):
        shift = packed.first_leaves[bucket] * LANES - packed.starts[bucket]
        for centre in range(packed.starts[bucket], packed.starts[bucket + 1]):
            code = pointer(codes, centre * packed.words)
            pack(code, packed.words, shift + centre, packed.leaves, packed.norms)


@kernel
def _nearest_centres(
    job: Job,
    packed: _Packed,
    memory: _Scratch,
    codes: np.ndarray,
    n: int,
    step: int,
    table: np.ndarray,
    p: int,
    out: np.ndarray,
    count: int,
) -> None:
    # Each row has 32 ascending keys: a centre's d² less a constant of the row, then its number.
    thread = thread_number(job)
    keys = pointer(memory.keys, thread * step * LANES)
    members = pointer(memory.members, thread * step * LANES)
    ends = pointer(memory.ends, thread * (packed.n_buckets + LANES))
    for item in items(job):
        first = item * step
        size = minimum(step, n - first)
        for row in range(size):
            store(keys, row * LANES, _EMPTY)
        _sort_by_bucket(pointer(table, first * p), size, p, packed.n_buckets, members, ends)
        own, start = pointer(codes, first * packed.words), as_int(0)
        for bucket in range(packed.n_buckets):
            while start < ends[bucket] and not cancelled(job):
                some = minimum(QUERIES, ends[bucket] - start)
                _visit_bucket(packed, bucket, own, pointer(members, start), some, keys, count)
                start += some
        for row in range(size):
            for rank in range(count):
                out[(first + row) * count + rank] = keys[row * LANES + rank]  # `_EMPTY` gives -1


@inline
def _sort_by_bucket(
    table: np.ndarray, size: int, p: int, n_buckets: int, members: np.ndarray, ends: np.ndarray
) -> None:
    for bucket in range(n_buckets + 1):
        ends[bucket] = 0
    for at in range(size * p):
        ends[table[at] + 1] += table[at] >= 0
    for bucket in range(n_buckets):
        ends[bucket + 1] += ends[bucket]
    for row in range(size):
        for at in range(row * p, (row + 1) * p):
            if table[at] >= 0:
                members[ends[table[at]]] = row
                ends[table[at]] += 1


@inline
def _visit_bucket(
    packed: _Packed,
    bucket: int,
    codes: np.ndarray,
    rows: np.ndarray,
    size: int,
    keys: np.ndarray,
    count: int,
) -> None:
    """Enter the centres of a bucket among the `keys` of up to `QUERIES` rows."""
    offsets, scores = scratch(np.int64, QUERIES), scratch(np.int32, _TILE)
    for k in range(QUERIES):
        offsets[k] = rows[minimum(k, size - 1)] * packed.words
    leaf, stop = packed.first_leaves[bucket], packed.starts[bucket + 1]
    for first in range(packed.starts[bucket], stop, LANES):
        targets = pointer(packed.leaves, leaf * packed.words * LANES)
        multiply_codes(codes, offsets, size, targets, packed.words, scores)
        norms, members = load(packed.norms, leaf * LANES), ALL >> maximum(0, first + LANES - stop)
        for k in range(size):
            own, score = pointer(keys, rows[k] * LANES), norms - load(scores, k * LANES) * 2
            closer = members & at_most(score, own[count - 1] >> 32)
            if closer:
                store(scores, k * LANES, score)
                ranked = load(own, 0)
                for t in each_lane(closer):
                    key = as_int(scores[k * LANES + t]) << 32 | first + t
                    ranked = minimum(ranked, maximum(moved_up(ranked, _BELOW_ALL), key))
                store(own, 0, ranked)
        leaf += 1


@kernel
def _sum_by(job: Job, codes: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    """Each item is a range of labels."""
    size, width = sums.shape
    for item in items(job):
        low, high = item * size // job.total, (item + 1) * size // job.total
        for row in range(len(labels)):
            if low <= labels[row] < high:
                out, code = pointer(sums, labels[row] * width), pointer(codes, row * width)
                for column in range(width):
                    out[column] += code[column]
