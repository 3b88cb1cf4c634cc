"""K-center's distance update on int8 codes, for wide rows that the tree cannot prune.

The greedy order needs each row's distance to its nearest pick. Among embeddings that is not much
less than the distance of any pair, so every pair is multiplied over many columns, which codes do
several times as fast as floats. These are codes (see `_cells/codes.py`) of the tree's projections.
The product of their first columns (the *head*) rules out most pairs, the whole codes most of the
rest, and the others are measured exactly.
"""

from functools import cached_property

import numpy as np

from cpu_fallback.compiled.cells.codes import pack, query_norm
from cpu_fallback.compiled.cells.product import (
    HAS_BYTE_PRODUCT,
    QUERIES,
    code_distance,
    multiply_codes,
)
from cpu_fallback.compiled.distances import limit_of, row_distance
from cpu_fallback.compiled.jit import inline, kernel
from cpu_fallback.compiled.pool import Job, Pool, cancelled, items
from cpu_fallback.compiled.simd import (
    ALL,
    LANES,
    as_int,
    at_most,
    each_lane,
    load,
    maximum,
    minimum,
    pointer,
    scratch,
)
from cpu_fallback.compiled.structs import Struct
from cpu_fallback.compiled.tree import ProjectedTree, Tree, aligned
from gpu_dbscanpp._cells.codes import CHUNK, MAX_COLUMNS, ROUND_UP, Quantiser

_BLOCK_WORDS = 1 << 15
"""Of the picks that are packed at once, so that they stay in the second-level cache."""
_BLOCK = _BLOCK_WORDS // 8
"""The most picks in that many words, since `multiply_codes` takes a multiple of 8."""
_ROWS = 1024
"""Of one item of work. Each item packs the picks anew."""
_TILE = QUERIES * LANES
_MIN_WORK = 1 << 37
"""Picks times rows times columns: about half a second of the float product on two threads."""
_MIN_PICKS = 128
"""In a round. Fewer do not repay reading each row's code."""
_MAX_ERROR = 0.05
"""Of the distance between picks. Coarser codes would leave too many pairs to measure exactly."""
_SURVIVOR_COST = 3000
"""Testing a pair on its whole codes, in columns of the product."""
_INT32_MAX = 2**31 - 1


class _Update(Struct):
    """Rows and picks are positions in the tree."""

    codes: np.ndarray
    words: int
    head: int
    """In words."""
    scale: float
    slack: float
    """The codes of projections that are d apart are at most d·`scale` + `slack` apart."""
    picks: np.ndarray
    n_picks: int
    rows: np.ndarray
    n_rows: int
    min_dist_sq: np.ndarray
    """By position."""


class CodedTree:
    """The codes of a tree, which are made when they are first needed."""

    def __init__(self, tree: ProjectedTree, pool: Pool) -> None:
        self._tree, self._pool = tree, pool
        self._quantiser = Quantiser(np.zeros(tree.width), 1 / tree.projector.axes.code_step())

    @classmethod
    def if_worthwhile(cls, tree: Tree, m: int, pool: Pool) -> "CodedTree | None":
        """None where codes cannot serve `m` picks, or would not repay making and compiling them."""
        if not (HAS_BYTE_PRODUCT and isinstance(tree, ProjectedTree)) or tree.width > MAX_COLUMNS:
            return None
        return cls(tree, pool) if m * len(tree.rows) * tree.width >= _MIN_WORK else None

    def is_quicker(self, n_picks: int, n_rows: int, compared: float, spacing_sq: float) -> bool:
        """Than the tree, which compares a pick with `compared` rows, where `lower` has `n_rows`."""
        rounding = np.sqrt(self._quantiser.width / 12)  # of a row, in steps of the code
        steps = np.sqrt(spacing_sq) * self._tree.scale * self._quantiser.scale
        if n_picks < _MIN_PICKS or not rounding <= _MAX_ERROR * steps < np.inf:
            return False
        # In columns of the float product. Codes need a longer head, and have a cost for each pair.
        columns = self._tree.projector.product_columns(spacing_sq, None)
        return n_rows * (columns / 2 + 16) < compared * columns

    def lower(
        self, min_dist_sq: np.ndarray, rows: np.ndarray, picks: np.ndarray, spacing_sq: float
    ) -> None:
        """Lower the `min_dist_sq` of `rows` to their d² from `picks`, about `spacing_sq` apart."""
        (codes, error), scale = self._encoded, self._quantiser.scale
        head = self._tree.projector.axes.depth(spacing_sq, CHUNK, _SURVIVOR_COST, 1 / scale)
        layout = codes, self._quantiser.width // 4, head // 4, scale * ROUND_UP, 2 * error + 1
        update = _Update(*layout, picks, len(picks), rows, len(rows), min_dist_sq)
        self._pool.launch(_lower_by_codes, -(-len(rows) // _ROWS), self._tree, update)

    @cached_property
    def _encoded(self) -> tuple[np.ndarray, float]:
        """The words of the codes, and the largest error of a clipped row."""
        tree, width = self._tree, self._quantiser.width
        codes, errors = aligned(len(tree.rows) * width, np.int8), np.empty(tree.n_leaves)
        by_leaf = tree.leaves.reshape(-1, tree.width, LANES)

        def encode(leaves: slice) -> None:
            found = self._quantiser.encode(by_leaf[leaves].mT.reshape(-1, tree.width))
            codes.reshape(-1, LANES * width)[leaves] = found.codes.reshape(-1, LANES * width)
            errors[leaves] = found.clipped_errors.max()

        self._pool.run(encode, tree.n_leaves, (1 << 16) // (LANES * width) + 1)
        return codes.view(np.int32), float(errors.max())


@kernel
def _lower_by_codes(job: Job, T: ProjectedTree, u: _Update) -> None:
    leaves, norms = scratch(np.int32, _BLOCK_WORDS), scratch(np.int32, _BLOCK)
    block = _BLOCK_WORDS // u.head // LANES * LANES
    for item in items(job):
        stop = minimum((item + 1) * _ROWS, u.n_rows)
        for start in range(0, u.n_picks, block):
            picks, n_picks = pointer(u.picks, start), minimum(block, u.n_picks - start)
            for at in range(n_picks):
                pack(pointer(u.codes, picks[at] * u.words), u.head, at, leaves, norms)
            for first in range(item * _ROWS, stop, QUERIES):
                if cancelled(job):
                    return
                rows, n_rows = pointer(u.rows, first), minimum(QUERIES, stop - first)
                _compare(T, u, rows, n_rows, picks, n_picks, leaves, norms)


@inline
def _code_limit(T: ProjectedTree, u: _Update, row: int) -> int:
    """The largest d² between the codes of a row and of a pick that is nearer than its nearest."""
    reach = np.sqrt(np.float64(limit_of(T, row, u.min_dist_sq[row]))) * u.scale + u.slack
    return as_int(minimum(reach * reach, 2.0**40))


@inline
def _compare(
    T: ProjectedTree,
    u: _Update,
    rows: np.ndarray,
    n_rows: int,
    picks: np.ndarray,
    n_picks: int,
    leaves: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Up to `QUERIES` rows with a block of picks, whose heads are packed in `leaves`."""
    products, offsets = scratch(np.int32, _TILE), scratch(np.int64, QUERIES)
    own_norms, limits = scratch(np.int64, QUERIES), scratch(np.int64, QUERIES)
    for k in range(QUERIES):
        row = rows[minimum(k, n_rows - 1)]
        offsets[k], limits[k] = row * u.words, _code_limit(T, u, row)
        own_norms[k] = query_norm(pointer(u.codes, offsets[k]), u.head)
    for start in range(0, n_picks, LANES):
        multiply_codes(u.codes, offsets, QUERIES, pointer(leaves, start * u.head), u.head, products)
        lengths, members = load(norms, start), ALL >> maximum(0, start + LANES - n_picks)
        for k in range(n_rows):
            allowed = minimum(limits[k] - own_norms[k], _INT32_MAX)
            for t in each_lane(at_most(lengths - load(products, k * LANES) * 2, allowed) & members):
                row, pick = rows[k], picks[start + t]
                ours, theirs = pointer(u.codes, offsets[k]), pointer(u.codes, pick * u.words)
                if code_distance(ours, theirs, u.words) <= limits[k]:
                    dist_sq = row_distance(T, row, T, pick)
                    u.min_dist_sq[row] = minimum(u.min_dist_sq[row], dist_sq)
                    limits[k] = _code_limit(T, u, row)
