"""Cells that lose no pair, so that an exact fit of wide rows can be divided among workers.

In many dimensions the halo of a box is nearly all the data. Two other rules divide it, and in each
any two near rows share a cell. Let R be the most that their codes can be apart.

* Tight clusters get centres. A row is in the cell of each centre that is at most 2R farther than
  its nearest, which by the triangle inequality includes the nearest centre of each neighbour.
* A row with too many such centres is *uncovered*. It is in the cell of its nearest centre, where it
  meets its covered neighbours. It meets the uncovered ones by brute force: each is dealt to a point
  of the q-by-q grid, for a prime q, and is in the cells of the q + 1 lines through that point. One
  line joins any two points, so only a share 1/q of the pairs is compared twice.

No result depends on these choices, so unlike those of `planning` they may differ between machines.
"""

import math
from itertools import count

import numpy as np

from gpu_dbscanpp._algorithm.axes import Axes, probe_rows
from gpu_dbscanpp._cells import centres as kmeans
from gpu_dbscanpp._cells import sampling
from gpu_dbscanpp._cells.codes import Quantiser, code_distances, zero_vectors
from gpu_dbscanpp._cells.planning import Cells, fetch_codes, pairs_per_row
from gpu_dbscanpp._cells.protocol import MERGED, Centres, CodedRows, Source
from gpu_dbscanpp._inputs.device import to_host

MIN_ROWS = 1 << 15
"""Fewer are soon done in any way."""
_MOST_CELLS = 6
"""Of a covered row."""
_SEED_SHARE, _MOST_SEEDS = 16, 1 << 16
_TESTED_ROWS = 2048
_AFFORDABLE = 1 << 14
"""Pairs for each row that cost about as much as building an exact index does."""
_TREE_AXES = 8
_UNPRUNED, _DENSE = 0.25, 0.01
"""Brute force is as good as an index if the tree's axes leave this share of the pairs, and fewer
than that share are near."""
_LEAST_ORDER, _MOST_ORDER = 5, 61
_FILL = 0.8


def covering_cells(
    source: Source, quantiser: Quantiser, radius_sq: float, threads: int, max_table_bytes: int
) -> Cells | None:
    """Cells for about this many `threads`; None if spatial partitions are likely to do better."""
    if quantiser.is_coarse(radius_sq):
        return None
    n, reach = source.n, quantiser.radius(radius_sq).outer + math.sqrt(quantiser.width)
    candidates, sample = fetch_codes(
        source,
        sampling.sample_rows(n, min(n // _SEED_SHARE, _MOST_SEEDS), sampling.TRAINING),
        sampling.sample_rows(n, _TESTED_ROWS, sampling.CELL_SIZES),
    )
    if min(len(candidates), len(sample)) < 2:  # nearly all rows are zero vectors
        return None
    centres: Centres | None
    centres, table, uncovered = source.run(_try_centres, candidates, sample, 2 * reach)
    sizes, left = np.bincount(table[table >= 0]), int(n * uncovered.mean())
    if (
        2 * left > n
        or sizes.max() * n > _FILL * source.max_rows * len(sample)
        or len(centres.codes) + pairs_per_row(sizes, len(sample), n) > max(_AFFORDABLE, n / 16)
    ):
        centres, left = None, n
    if left * left > 2 * _AFFORDABLE * n and not _defeats_trees(source, radius_sq):
        return None
    least = max(_LEAST_ORDER, math.isqrt(4 * threads), math.ceil(left / _FILL / source.max_rows))
    order = next(q for q in count(least) if all(q % k for k in range(2, math.isqrt(q) + 1)))
    if order > _MOST_ORDER or 4 * n * (order + 2) > max_table_bytes:
        return None
    return Cells(np.concatenate(list(source.scan(_place, centres, 2 * reach, order))), 1.0)


def _defeats_trees(source: Source, radius_sq: float) -> bool:
    axes = Axes(source.take(probe_rows(source.n)).unconditioned().points(), leading=96)
    near = axes.survivors(radius_sq, axes.basis.shape[1])
    return axes.survivors(radius_sq, _TREE_AXES) >= _UNPRUNED and near < _DENSE


def _try_centres(
    coded: CodedRows, candidates: np.ndarray, sample: np.ndarray, margin: float
) -> tuple[Centres, np.ndarray, np.ndarray]:
    seeds = kmeans.spread_out(coded, candidates, margin)
    # Seeds that one batch brought to the same cluster are far apart in the reverse order.
    centres = kmeans.one_bucket(kmeans.spread_out(coded, seeds[::-1].copy(), margin))
    return centres, *_within_margin(coded, sample, centres, margin)


def _within_margin(
    coded: CodedRows, codes: np.ndarray, centres: Centres, margin: float
) -> tuple[np.ndarray, np.ndarray]:
    """The centres in whose cells each row is, and whether it is uncovered."""
    table, rows = kmeans.nearest(coded, codes, centres, _MOST_CELLS + 1), np.arange(len(codes))
    limits = np.sqrt(code_distances(codes, centres.codes[table[:, 0]])) + margin + 1
    for rank in range(1, _MOST_CELLS + 1):
        others = table[rows, rank]
        distances = np.sqrt(code_distances(codes[rows], centres.codes[others]))
        within = (others >= 0) & (distances <= limits[rows])
        table[rows[~within], rank:], rows = -1, rows[within]
    uncovered = table[:, -1] >= 0
    table[uncovered, 1:] = -1
    return table[:, :-1], uncovered


def _place(
    coded: CodedRows, first_row: int, centres: Centres | None, margin: float, order: int
) -> np.ndarray:
    """Lines are the lowest cells, and those of centres follow."""
    n, lines = coded.data.n, order * (order + 1)
    table, uncovered = np.full((n, order + 2), -1, np.int32), np.ones(n, bool)
    if centres is not None:
        for start in range(0, n, step := (1 << 21) // centres.codes.shape[1] + 1):
            codes = to_host(coded.codes(some := slice(start, min(start + step, n))))
            cells, uncovered[some] = _within_margin(coded, codes, centres, margin)
            table[some, :_MOST_CELLS] = np.where(cells < 0, -1, MERGED.stop + lines + cells)
    rows = np.flatnonzero(uncovered)
    points = (sampling.priorities(first_row + rows) * order * order).astype(np.int32)
    (x, y), slopes = np.divmod(points[:, None], order), np.arange(order)
    intercepts = np.hstack([(y - slopes * x) % order, x])
    table[rows, 1:] = MERGED.stop + order * np.arange(order + 1) + intercepts
    table[zero_vectors(coded.data)] = -1
    return table
