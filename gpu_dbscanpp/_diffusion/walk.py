"""From the table of neighbours to coordinates.

Coordinates are int32, with zero columns added up to a multiple of `COLUMNS`. Every float operation
here is on single values and correctly rounded, so NumPy and CuPy give the same bits.
"""

from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.protocol import Array, Tick
from gpu_dbscanpp._cells.protocol import COLUMNS, CodedRows, Graph
from gpu_dbscanpp._cells.sampling import mixed
from gpu_dbscanpp._inputs.device import arange_like, like, to_host

STEPS, SHIFTS = 32, 8
_START = 1 << 24
"""The size of the first coordinates. Once the walk has mixed, they vary by about this over √n."""
UNIT = 1 << 13
"""The length of the last coordinates. A d² between those fits in an int32."""
_SOFTNESS = UNIT * UNIT // 50
"""In the mean shift, neighbours within about this d² all weigh much the same."""
_JITTER, _JITTERED_COLUMNS = 0.04, 3
"""In more columns it would slow the KD-tree of HDBSCAN down."""
_FEW_MODES, _STEADY = 2, 0.95
"""With so few left, the walk goes on only while each step takes a clearly smaller share of the
variance than the last. Until then it is removing differences within clusters, not between them."""
FREE_LOSS = 0.4
"""A last step that takes this share of the variance shows that no cluster holds the walk back."""
_SAMPLED_NODES = 4096


class Walk(NamedTuple):
    values: Array
    loss: float
    """The share of the variance that the last step took."""
    has_mixed: bool
    """Whether it keeps only a few groups apart by now."""


def embed(coded: CodedRows, table: Array, n_components: int, tick: Tick) -> Walk:
    graph, shape = Graph(table, *coded.reversed_edges(table)), (len(table), n_components)
    values = np.zeros_like(table, shape=(len(table), -(-n_components // COLUMNS) * COLUMNS))
    values[:, :n_components] = np.where(_random(table, shape, 1) < 0, -1, 1).astype(np.int32)
    values *= _START

    modes, loss = float(len(table)), 1.0
    for step in range(STEPS):
        tick(step, STEPS + 2 * SHIFTS)
        values = coded.average(graph, values)
        earlier_modes, modes = modes, _modes_left(values, n_components)
        earlier_loss, loss = loss, 1 - modes / earlier_modes
        if modes == 0 or (modes < _FEW_MODES and loss >= _STEADY * earlier_loss):
            break

    values = _directions(values)
    # With no clusters, all nodes contract to one point. Halfway there they would fill every column,
    # which makes the KD-tree of HDBSCAN ten times as slow.
    shifts = SHIFTS if loss < FREE_LOSS else 2 * SHIFTS
    for step in range(shifts):
        tick(STEPS + 2 * SHIFTS * step // shifts, STEPS + 2 * SHIFTS)
        values = coded.average(graph, values, values, _SOFTNESS)
    # A cluster shrinks to almost a point, and HDBSCAN would split it at any trace that is left.
    columns = min(n_components, _JITTERED_COLUMNS)
    jitter = np.rint(_random(table, (len(table), columns), 2) * (_JITTER * UNIT))
    values[:, :columns] += jitter.astype(np.int32)
    return Walk(values, loss, modes < _FEW_MODES)


def place(coded: CodedRows, table: Array, nodes: np.ndarray, values: Array) -> Array:
    """New rows start at the mean of their neighbours' `values`, and are shifted as those were.

    A row that is one of the `nodes` (else -1) gets the values of that.
    """
    starts = np.zeros_like(table, np.int64, shape=len(table) + 1)
    graph = Graph(table, starts, np.zeros_like(table, shape=0))
    placed = coded.average(graph, values)
    for _ in range(SHIFTS):
        placed = coded.average(graph, values, placed, _SOFTNESS)
    nodes = like(nodes, values)
    return np.where((nodes < 0)[:, None], placed, values[nodes])


def coordinates(values: Array, nodes: np.ndarray, n_components: int) -> Array:
    """Those of each of these `nodes`, as floats. -1 is at the origin."""
    with_origin = np.concatenate([values, np.zeros_like(values[:1])])[:, :n_components]
    return with_origin[like(nodes, values)].astype(np.float32) * np.float32(1 / UNIT)


def _random(other: Array, shape: tuple[int, int], stream: int) -> Array:
    """Fixed numbers in [-1, 1), where `other` is."""
    counters = like(arange_like(shape[0] * shape[1], other), other) + (stream << 56)
    bits = mixed(counters.view(np.uint64)).view(np.int64) >> 11
    return (bits * 2.0**-52).reshape(shape)


def _modes_left(values: Array, n_components: int) -> float:
    """n times the variance of a column, which started at 1.

    After t steps that is about the sum of λ^2t over the walk's eigenvalues λ but the first: the
    number of groups that it still keeps apart, less one.
    """
    sample = values[:: len(values) // _SAMPLED_NODES + 1].astype(np.int64)
    sums, squares = (to_host(terms.sum(axis=0)).tolist() for terms in (sample, sample * sample))
    size = len(sample)
    spread = size * sum(squares) - sum(total * total for total in sums)  # Python's ints are exact
    return len(values) * spread / (size * size * n_components * _START * _START)


def _directions(values: Array) -> Array:
    """Centred, and scaled to the length `UNIT`."""
    mean = to_host(values.sum(axis=0, dtype=np.int64)) // len(values)
    centred = values - like(mean, values)
    lengths = np.sqrt(np.maximum((centred * centred).sum(axis=1), 1).astype(np.float64))
    return np.rint(centred * (UNIT / lengths)[:, None]).astype(np.int32)
