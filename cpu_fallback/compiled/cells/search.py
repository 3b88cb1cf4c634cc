"""The one search among codes. Counting, linking, assigning and listing are `Visitor`s of it.

A block of target rows is packed into leaves, and query rows stream past it. The product of their
first columns (the *head*) rules out most pairs. The rest are tested on the whole codes, and only
those that the codes cannot decide are measured exactly.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from cpu_fallback.compiled.cells.codes import (
    Coded,
    at_least,
    at_most_apart,
    code_gap,
    exact_distance,
    fetch,
    pack,
    query_norm,
)
from cpu_fallback.compiled.cells.product import QUERIES, multiply_codes
from cpu_fallback.compiled.jit import inline, inline_once, kernel
from cpu_fallback.compiled.pool import Job, Pool, cancelled, items
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    as_int,
    at_most,
    each_lane,
    equal,
    load,
    maximum,
    minimum,
    pointer,
    scratch,
    splat,
)
from cpu_fallback.compiled.structs import Struct
from gpu_dbscanpp._cells.codes import CHUNK, Radius
from gpu_dbscanpp._inputs.neighbourhood import MAX_KEYS

BLOCK = 1024
"""The most targets that are packed at once."""
_BLOCK_WORDS = 1 << 15
"""And the most words, so that they stay in the second-level cache."""
_KEY_VALUES = MAX_KEYS * BLOCK
_TILE = QUERIES * LANES
_AHEAD = 8
"""Rows between starting to load a code and using it."""
_SURVIVOR_COST = 16_000
"""Testing a pair on its whole codes, in columns of the product."""
_INT32_MAX = 2**31 - 1

SKIPPED, QUERY, TARGET = range(3)
"""The roles of rows. Every target meets every query of its cell."""


class CellSearch(Struct):
    """`Q` has the queries and `T` the targets."""

    Q: Coded
    T: Coded
    radius_sq: float
    inner: float
    outer: float
    head: int
    """In words."""

    @classmethod
    def of(
        cls, Q: Coded, T: Coded, radius_sq: float, radius: Radius, i: np.ndarray, j: np.ndarray
    ) -> "CellSearch":
        """The head is the cheapest for a sample of pairs, (i, j)."""
        steps = np.subtract(Q.columns[i], T.columns[j], dtype=np.float32).reshape(len(i), -1, CHUNK)
        sums = np.einsum("ijk,ijk->ij", steps, steps).cumsum(axis=1)[:, : 4 * _BLOCK_WORDS // 1024]
        survivors = (np.sqrt(sums) <= min(radius.outer + Q.max_error + T.max_error, 1e9)).mean(0)
        costs = CHUNK * np.arange(len(survivors)) + _SURVIVOR_COST * survivors
        return cls(Q, T, float(radius_sq), *radius, (int(costs.argmin()) + 1) * CHUNK // 4)


class Lists(Struct):
    """The rows of each item of work. Those of item k are from `starts[k]` to `starts[k + 1]`."""

    rows: np.ndarray
    starts: np.ndarray
    roles: np.ndarray
    """By row. Queries are taken out of the list only if it has `n_queries` of -1."""
    targets_meet: bool
    """Whether the targets of an item also meet one another."""
    queries: np.ndarray
    n_queries: int
    """If not -1, these rows of `Q` are the queries of every item, whose rows are all targets."""


class Visitor(Struct):
    """What a search does with its pairs. A subclass's methods are compiled into one kernel."""

    _kernel: ClassVar[Callable[..., None]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._kernel = staticmethod(_search_kernel(cls))

    def run(self, s: CellSearch, lists: Lists, pool: Pool) -> None:
        pool.launch(self._kernel, len(lists.starts) - 1, s, lists, self, tick=pool.tick)

    def role(self, lists: Lists, row: int) -> int:
        """As the search of a cell starts."""
        return lists.roles[row]

    def tag(self, row: int, role: int) -> int:
        """Two rows that have had the same int32 tag need no visit."""
        return role

    def visit(self, s: CellSearch, i: int, j: int, gap: float, item: int) -> None:
        """Take query i and target j, which may be near. Their codes are `gap` apart."""
        raise NotImplementedError


@inline
def is_near(s: CellSearch, i: int, j: int, gap: float) -> bool:
    if at_most_apart(s.Q, i, s.T, j, gap) <= s.inner:
        return True
    return exact_distance(s.Q.points, i, s.T.points, j, s.radius_sq) <= s.radius_sq


def _search_kernel(visitor_type: type[Visitor]) -> Callable[..., None]:
    hooks = (getattr(visitor_type, name) for name in ("role", "tag", "visit"))
    role, tag, visit = map(inline_once, hooks)

    @inline
    def sort_by_role(
        visitor: Visitor, lists: Lists, rows: np.ndarray, size: int
    ) -> tuple[int, int]:
        """Reorder the rows: targets, queries, the rest. Returns where the first two end."""
        targets = queries = as_int(0)
        for at in range(size):
            row = rows[at]
            own = role(visitor, lists, row)
            if own != SKIPPED:
                rows[at], rows[queries] = rows[queries], row
                if own == TARGET:
                    rows[queries], rows[targets] = rows[targets], row
                    targets += 1
                queries += 1
        return targets, queries

    @inline
    def compare(
        visitor: Visitor,
        s: CellSearch,
        job: Job,
        item: int,
        targets: np.ndarray,
        n_targets: int,
        queries: np.ndarray,
        n_queries: int,
        overlap: int,
    ) -> None:
        """The first `overlap` queries are the targets, and meet only those before them."""
        Q, T, head = s.Q, s.T, s.head
        leaves, norms = scratch(np.int32, _BLOCK_WORDS), scratch(np.int32, BLOCK)
        tags, keys = scratch(np.int32, BLOCK), scratch(np.float64, _KEY_VALUES)
        offsets, limits = scratch(np.int64, QUERIES), scratch(np.int64, QUERIES)
        own_tags, products = scratch(np.int64, QUERIES), scratch(np.int32, _TILE)
        for at in range(n_targets):
            fetch(T.codes, targets[minimum(at + _AHEAD, n_targets - 1)] * T.words, head)
            pack(pointer(T.codes, targets[at] * T.words), head, at, leaves, norms)
            tags[at] = tag(visitor, targets[at], TARGET)
            for key in range(T.n_keys):
                keys[key * BLOCK + at] = T.keys[targets[at] * T.n_keys + key]
        reach = s.outer + Q.max_error + T.max_error
        allowed = as_int(minimum(reach * reach, 2.0**40))

        for first in range(0, n_queries, QUERIES):
            size, one_tag = minimum(QUERIES, n_queries - first), True
            for k in range(QUERIES):
                fetch(Q.codes, queries[minimum(first + k + _AHEAD, n_queries - 1)] * Q.words, head)
                row = queries[first + minimum(k, size - 1)]
                offsets[k], own_tags[k] = row * Q.words, tag(visitor, row, QUERY)
                own_norm = query_norm(pointer(Q.codes, offsets[k]), head)
                limits[k] = minimum(allowed - own_norm, _INT32_MAX)
                one_tag &= own_tags[k] == own_tags[0]
            if cancelled(job):
                return
            for start in range(
                0, minimum(first + size - 1, n_targets) if overlap else n_targets, LANES
            ):
                members = ALL >> maximum(0, start + LANES - n_targets)
                if one_tag and members & ~equal(load(tags, start), own_tags[0]) == 0:
                    continue
                multiply_codes(Q.codes, offsets, pointer(leaves, start * head), head, products)
                lengths, hit = load(norms, start), as_int(0)
                for k in range(QUERIES):
                    near = at_most(lengths - load(products, k * LANES) * 2, limits[k]) & members
                    hit |= as_int(near != 0) << k
                for k in each_lane(hit & (1 << size) - 1):
                    i = as_int(queries[first + k])
                    left = at_most(lengths - load(products, k * LANES) * 2, limits[k]) & members
                    if first + k < overlap:
                        left &= ALL >> minimum(maximum(0, start + LANES - first - k), LANES)
                    for key in range(T.n_keys):
                        steps = load(keys, key * BLOCK + start) - Q.keys[i * T.n_keys + key]
                        most = T.reaches[key]
                        left &= at_most(steps, most) & at_most(splat(-most), steps)
                    for t in each_lane(left & ~equal(load(tags, start), own_tags[k])):
                        if tags[start + t] == own_tags[k]:
                            continue
                        j = as_int(targets[start + t])
                        gap = code_gap(Q, i, T, j)
                        if at_least(Q, i, T, j, gap) <= s.outer:
                            visit(visitor, s, i, j, gap, item)
                            own_tags[k] = tag(visitor, i, QUERY)
                            tags[start + t] = tag(visitor, j, TARGET)
                            one_tag = False

    def search(job: Job, s: CellSearch, lists: Lists, visitor: Visitor) -> None:
        block = minimum(BLOCK, _BLOCK_WORDS // s.head // LANES * LANES)
        for item in items(job):
            rows = pointer(lists.rows, lists.starts[item])
            n_targets = end = lists.starts[item + 1] - lists.starts[item]
            if lists.n_queries < 0:
                n_targets, end = sort_by_role(visitor, lists, rows, end)
            for start in range(0, n_targets, block):
                size = minimum(block, n_targets - start)
                skipped = start if lists.targets_meet else n_targets
                queries, count = pointer(rows, skipped), end - skipped
                if lists.n_queries >= 0:
                    queries, count = lists.queries, lists.n_queries
                if count:
                    overlap, targets = size * lists.targets_meet, pointer(rows, start)
                    compare(visitor, s, job, item, targets, size, queries, count, overlap)

    search.__name__ = search.__qualname__ = visitor_type.__name__
    return kernel(search)
