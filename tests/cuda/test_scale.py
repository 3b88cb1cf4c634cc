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
from gpu_dbscanpp.cuda import _index, _search
from gpu_dbscanpp.cuda._cloud import Cloud, Frame, Narrow, Sketch, cast_floats, pack
from gpu_dbscanpp.cuda._order import Keys
from gpu_dbscanpp.cuda._points import points_of
from gpu_dbscanpp.cuda._runtime import NONE, POINTS, WALK_THREADS, WIDE, Module, Points
from gpu_dbscanpp.cuda._search import Route, Search
from gpu_dbscanpp.cuda._sketch import Wide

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
    cast_floats(Points.of(points), None, cupy.ones(width, np.float64), 4.0, shadows)
    assert shadows[-1:].get()[0, -1] == 8
    assert points_of(Data(points, Cosine()), Threads(1))[:][-1:].get()[0, -1] == np.float32(
        width**-0.5
    )

    bits, shift = (n - 1).bit_length(), 11
    axes = cupy.zeros(2 * -(-n >> shift), np.int32)
    keys = Keys(cupy.zeros(n, np.uint64), n, bits, True)
    POINTS.launch("choose_axes", len(axes) * 16, Points.of(points), keys, shift, axes)
    POINTS.launch("make_keys", n, Points.of(points), keys, shift, axes)
    key = keys.values[-1:].get().item()
    assert (key >> (64 - bits + shift), key % (1 << bits)) == ((n - 1) >> shift, n - 1)

    slots, blocks = cupy.zeros(n, np.int32), -(-n // 1024)
    POINTS.launch("finish_order", 256 * blocks, Points.of(points), keys, rows, slots)
    assert rows[slots[-1:]].get().item() == n - 1


def far_cloud(gpu, n, width):
    """A layout and its cloud of `far_end`, of which only the first and the last leaves are made."""
    cupy, (points, rows) = gpu.cupy, far_end(gpu, n, width)
    layout = (Narrow if width <= 8 else Wide)(cupy.asarray(np.eye(9, width, dtype=np.float32)))
    leaves, module, source, sketch = -(-n // 32), layout.module, points, Sketch()
    if module is WIDE:
        source, lengths = cupy.zeros((n, 8), np.float32), cupy.zeros(2 * n, np.float32)
        WIDE.launch("turn_rows", n, points, n, layout._turn(1), source, lengths, threads=128)
        sketch = Sketch(points, lengths, units=layout._units, step=layout._step)
    shadows = cupy.zeros(leaves * 32 * module.width, np.float32)
    members = cupy.zeros(leaves, np.uint32)
    module.launch("cast_shadows", n, Points.of(source), rows, n, None, 1.0, shadows, members)
    frame = Frame.fitting(points)
    cloud = Cloud(Points.of(points), rows, None, members, shadows, n, frame, sketch)
    return layout, layout.encoded(cloud, -(-width // 32))


@pytest.mark.parametrize("n", [4_194_241, 100_000_000])
def test_the_tree_reaches_the_last_row(gpu, n):
    layout, cloud = far_cloud(gpu, n, 3)
    search, totals, leaves = Search(layout), gpu.cupy.zeros(n, np.int64), cloud.leaves
    # The last leaf is one of the few to be fitted. The boxes above it stay at the origin.
    gpu.also_at = (leaves - 0.5) / (-(-leaves // 32) * 32)
    tree = search.tree(cloud)
    tree.boxes[64 * 3 * -(-leaves // 32) :].set(
        np.resize(np.float32([0, 3]), len(tree.boxes) - 64 * 3 * -(-leaves // 32))
    )
    gpu.also_at = 0.0
    route = Route(leaves - 2, leaves, leaves - 2, leaves, 2)
    arguments = (cloud, tree, route, 0.5, 9, True, None, totals)
    layout.module.launch("count_near", 64, *arguments, threads=WALK_THREADS)
    assert totals[-2:].get().tolist() == [1, 1]


@pytest.mark.parametrize(("n", "width"), SIZES[2:])
def test_tiles_reach_the_last_row(gpu, n, width):
    cupy, (layout, cloud) = gpu.cupy, far_cloud(gpu, n, width)
    reach, winners = cupy.zeros(n, np.float64), cupy.zeros(n, np.int32)
    reach[-1:].fill(np.inf)
    winners[-1:].fill(NONE)
    tree = Search(layout).tree(pack(WIDE, cloud, cupy.asarray(np.int32([0, n - 2]))))
    arguments = (cloud, tree, Route(0, cloud.leaves, 0, 1, 1), reach, winners)
    WIDE.launch("find_nearest", n, *arguments, threads=WALK_THREADS)
    assert (winners[-1:].get().item(), reach[-1:].get().item()) == (n - 2, 4 * width)


@pytest.mark.parametrize(("n", "width"), [(4_194_241, 3), (5_000_000, 768), (100_000_000, 17)])
def test_launches_cover_each_pair_once_within_the_limits(gpu, monkeypatch, n, width):
    """As if no walk were pruned at all, so that each is given up."""
    layout, cloud = far_cloud(gpu, n, width)
    monkeypatch.setattr(_search, "_LAUNCH_WORK", 1 << (22 + n.bit_length() // 2))  # fewer launches
    search, leaves, position = Search(layout), cloud.leaves, [0, 0]
    tree = search.tree(cloud)

    def launch(module, kernel, items, queries, tree, route, threads):
        height, length = route.last - route.first, route.stop - route.start
        assert [route.first, route.start] == position
        assert items // 32 == height * -(-length // route.span) < 2**31
        assert height * (route.visits or length) * layout.leaf_cost <= _search._LAUNCH_WORK
        assert (route.visits or route.span) * layout.leaf_cost <= _search._WARP_WORK
        position[0] = route.last % leaves
        if route.visits:
            route.n_left.fill(n)
        elif route.last == leaves:
            position[1] = route.stop

    monkeypatch.setattr(Module, "launch", launch)
    search.walk("count_near", cloud, cloud, tree, ())
    assert position == [0, leaves]


def test_more_rows_than_a_slot_can_number_are_refused(gpu):
    points = np.broadcast_to(np.float32(0), (2**31, 1))
    with pytest.raises(MemoryError, match="at most 2,147,483,646 rows"):
        _index.run(Data(points, Metric()), Resources(), "native", DBSCAN)
