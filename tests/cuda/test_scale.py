"""Launch shapes and offsets at sizes that overflow a grid's y (65,535 blocks) or a 32-bit index.

Arrays have their full size but are sparse files of zeros. The double checks every launch against
CUDA's limits, and runs its first and last block, so the far end of each array is really touched.
"""

import numpy as np
import pytest

from gpu_dbscanpp import DBSCAN
from gpu_dbscanpp._algorithm.protocol import Resources
from gpu_dbscanpp._algorithm.threads import Threads
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.metrics import Cosine, Metric
from gpu_dbscanpp.cuda import _index, _tiles
from gpu_dbscanpp.cuda._cloud import Cloud, Points, Queries, cast_shadows
from gpu_dbscanpp.cuda._points import points_of
from gpu_dbscanpp.cuda._runtime import NONE, POINTS, Module
from gpu_dbscanpp.cuda._search import Tally
from gpu_dbscanpp.cuda._tiles import TileSearch
from gpu_dbscanpp.cuda._tree import TreeSearch

TICK = Resources().tick
SIZES = [(4_194_241, 3), (100_000_000, 3), (100_000_000, 24), (5_000_000, 768)]


def far_end(gpu, n, width):
    """Zeros, but for the last two rows: all ones and all threes. Those keep their slots."""
    gpu.ends_only = True
    points, rows = gpu.cupy.zeros((n, width), np.float32), gpu.cupy.zeros(n, np.int32)
    points[-2:].set(np.float32([[1], [3]]).repeat(width, axis=1))
    rows[-2:].set(np.int32([n - 2, n - 1]))
    return points, rows


@pytest.mark.parametrize(("n", "width"), SIZES)
def test_kernels_over_all_values_reach_the_last_row(gpu, n, width):
    cupy, (points, rows) = gpu.cupy, far_end(gpu, n, width)
    shadows = cupy.zeros((n, width), np.float32)
    cast_shadows(Points.of(points), None, cupy.ones(width, np.float64), 4.0, shadows)
    assert shadows[-1:].get()[0, -1] == 8
    assert points_of(Data(points, Cosine()), Threads(1))[-1:].get()[0, -1] == np.float32(
        width**-0.5
    )

    bits, shift = (n - 1).bit_length(), 6
    widest, keys = cupy.zeros(-(-n >> shift), np.uint64), cupy.zeros(n, np.uint64)
    POINTS.launch("choose_axes", len(widest) * width, Points.of(points), rows, n, shift, widest)
    POINTS.launch("make_keys", n, Points.of(points), rows, n, shift, bits, widest, keys)
    key = keys[-1:].get().item()
    assert divmod(n - 1, 1 << shift) == (key >> (64 - bits + shift), key % (1 << shift))


@pytest.mark.parametrize("n", [4_194_241, 100_000_000])
def test_the_tree_reaches_the_last_row(gpu, n):
    cupy, (points, rows) = gpu.cupy, far_end(gpu, n, 3)
    cloud = Cloud(Points.of(points), rows, points, 1.0, False)
    search, totals = TreeSearch(cloud, TICK), cupy.zeros(n, np.int64)
    # The last row's leaf is one of the few to get a box, so a walk must keep to it.
    gpu.also_at = (n - 1) / 2 ** (n - 1).bit_length()
    tree = search._everything()._replace(height=0)
    node_weights = search._fold("sum_weights", tree, np.int64, None)
    gpu.launches.clear()
    gpu.also_at = 0.0
    search._walk(
        "count_near", Queries.of(cloud), tree, TICK, 0.5, 9, True, None, node_weights, totals
    )
    assert totals[-2:].get().tolist() == [1, 1]
    assert n <= sum(blocks * threads for _, blocks, threads, *_ in gpu.launches) < n + 128 * 15


@pytest.mark.parametrize(("n", "width"), SIZES[2:])
def test_tiles_reach_the_last_row(gpu, n, width):
    cupy, (points, rows) = gpu.cupy, far_end(gpu, n, width)
    cloud = Cloud(Points.of(points), rows, points, 1.0, False)
    reach, winners = cupy.zeros(n, np.float64), cupy.zeros(n, np.int32)
    reach[-1:].fill(np.inf)
    winners[-1:].fill(NONE)
    targets = cupy.asarray(np.int32([0, n - 2]))
    TileSearch(cloud, TICK).nearest(Queries.of(cloud), targets, reach, winners)
    assert (winners[-1:].get().item(), reach[-1:].get().item()) == (n - 2, 4 * width)


@pytest.mark.parametrize(("n", "width"), [(4_194_241, 17), (5_000_000, 768), (100_000_000, 17)])
def test_tile_launches_cover_each_pair_once_within_the_limits(gpu, monkeypatch, n, width):
    points, rows = far_end(gpu, n, width)
    cloud = Cloud(Points.of(points), rows, points, 1.0, False)
    position = [0, 0]

    def launch(module, kernel, items, queries, targets, *args, threads):
        height, length = queries.last - queries.first, targets.last - targets.first
        assert [queries.first, targets.first] == position
        assert items // threads == -(-height // 64) * -(-length // targets.span) < 2**31
        assert height * length * width <= _tiles._LAUNCH_WORK
        position[:] = [0, targets.last] if queries.last == n else [queries.last, targets.first]

    monkeypatch.setattr(Module, "launch", launch)
    TileSearch(cloud, TICK).count(Queries.of(cloud), Tally(1.0, 1, False, None), None)
    assert position == [0, n]


def test_more_rows_than_a_slot_can_number_are_refused(gpu):
    points = np.broadcast_to(np.float32(0), (2**31, 1))
    with pytest.raises(MemoryError, match="at most 2,147,483,646 rows"):
        _index.run(Data(points, Metric()), Resources(), "native", DBSCAN)
