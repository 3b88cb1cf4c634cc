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
from gpu_dbscanpp._inputs.metrics import Cosine
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood
from gpu_dbscanpp.cuda import _index, _traversal
from gpu_dbscanpp.cuda._order import Keys
from gpu_dbscanpp.cuda._point_set import Layout, PointSet, Projection, Scaling, to_float32
from gpu_dbscanpp.cuda._points import points_of
from gpu_dbscanpp.cuda._projection import ProjectedLayout
from gpu_dbscanpp.cuda._runtime import HIGH_DIM, NONE, POINTS, THREADS, Module, Points
from gpu_dbscanpp.cuda._stage import Stage, WorkRange
from gpu_dbscanpp.cuda._subset import Subset
from gpu_dbscanpp.cuda._sweep import Rectangle, Sweeper
from gpu_dbscanpp.cuda._traversal import StageRunner


@pytest.fixture(autouse=True)
def encode_in_one_launch(monkeypatch):
    monkeypatch.setattr("gpu_dbscanpp.cuda._projection._LAUNCH_PRODUCTS", 1 << 42)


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
    floats = to_float32(Points.of(points), None, cupy.ones(width, np.float64), 4.0)
    assert floats[-1:].get()[0, -1] == 8
    assert points_of(Data(points, Neighbourhood(Cosine())), Threads(1))[:][-1:].get()[
        0, -1
    ] == np.float32(width**-0.5)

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


def far_set(gpu, n, width):
    """A layout and its point set of `far_end`. Only the first and the last leaves are filled."""
    cupy, (points, rows) = gpu.cupy, far_end(gpu, n, width)
    layout = (Layout if width <= 8 else ProjectedLayout)(
        cupy.asarray(np.eye(9, width, dtype=np.float32))
    )
    leaves, module, source, projection = -(-n // 32), layout.module, points, Projection()
    if module == HIGH_DIM:
        source, norms = cupy.zeros((n, 8), np.float32), cupy.zeros(2 * n, np.float32)
        HIGH_DIM.launch(
            "rotate_rows", n, points, n, layout._rotation(1), source, norms, threads=128
        )
        projection = Projection(points, norms, scale=layout._scale, code_step=layout._code_step)
    coords = cupy.zeros(leaves * 32 * module.dims, np.float32)
    members = cupy.zeros(leaves, np.uint32)
    scaling = Scaling.fit(points)
    full_set = PointSet(Points.of(points), rows, None, members, coords, n, scaling, projection)
    module.launch("fill_leaves", n, full_set, Points.of(source), None)
    return layout, layout.with_codes(full_set, -(-width // 32))


@pytest.mark.parametrize("n", [4_194_241, 100_000_000])
def test_the_tree_reaches_the_last_row(gpu, n):
    layout, full_set = far_set(gpu, n, 3)
    search, totals, leaves = (
        StageRunner(layout, Resources()),
        gpu.cupy.zeros(n, np.int64),
        full_set.leaves,
    )
    # The last leaves are among the few to be fitted. All but those and their ancestors are emptied.
    gpu.also_at, groups = (leaves - 0.5) / (-(-leaves // 32) * 32), -(-leaves // 32)
    tree = search.tree(full_set)
    tree.min_key.fill(NONE)
    tree.min_key[leaves - 2 : leaves].fill(0)
    for level, size in enumerate(tree.level_sizes[1:], 1):
        group = groups + (groups >> 4) - (groups >> 3 + level) + 2 * level + (size - 1) // 32
        tree.boxes[192 * group : 192 * (group + 1)].set(np.resize(np.float32([0, 3]), 192))
        tree.min_key[32 * group + (size - 1) % 32 :][:1].fill(0)
    gpu.also_at, work = 0.0, WorkRange(leaves - 2, leaves, max_visits=9)
    arguments = (full_set, tree, work, 0.5, 9, True, None, totals)
    layout.module.launch("count_near", 64, *arguments, threads=THREADS)
    assert totals[-2:].get().tolist() == [1, 1]


@pytest.mark.parametrize(("n", "width"), SIZES[2:])
def test_tiles_reach_the_last_row(gpu, n, width):
    cupy, (layout, full_set) = gpu.cupy, far_set(gpu, n, width)
    dist_sq, nearest = cupy.zeros(n, np.float64), cupy.zeros(n, np.int32)
    dist_sq[-1:].fill(np.inf)
    nearest[-1:].fill(NONE)
    tree = StageRunner(layout, Resources()).tree(
        layout.pack(full_set, cupy.asarray(np.int32([0, n - 2])))
    )
    tree.min_key[1:].fill(NONE)  # most of the empty nodes were not fitted
    arguments = (full_set, tree, WorkRange(0, full_set.leaves, 1), dist_sq, nearest)
    HIGH_DIM.launch("find_nearest", n, *arguments, threads=THREADS)
    assert (nearest[-1:].get().item(), dist_sq[-1:].get().item()) == (n - 2, 4 * width)


@pytest.mark.parametrize(("n", "width"), SIZES[2:])
def test_the_product_kernel_reaches_the_last_row(gpu, monkeypatch, n, width):
    layout, full_set = far_set(gpu, n, width)
    leaves, totals = full_set.leaves, gpu.cupy.zeros(n, np.int64)
    tree = StageRunner(layout, Resources()).tree(full_set)
    tree.boxes.set(np.resize(np.float32([-1e9, 1e9]), len(tree.boxes)))  # most were not fitted
    tree.min_key.fill(0)
    stage = Stage("count_near", (4.0 * width, 9, False, None, totals), symmetric=True)
    sweeper = Sweeper(layout, stage, full_set, full_set, Subset.all(full_set), tree, 4, 4)
    sweeper.compare([Rectangle(leaves - 1, leaves, leaves - 1, leaves)], leaves - 1)
    assert totals[-2:].get().tolist() == [32, 2]  # the other rows of that leaf are zeros


@pytest.mark.parametrize(("slow", "most"), [(1, 4), (5000, 16)])
def test_slow_leaves_take_few_launches_within_the_limits(gpu, monkeypatch, slow, most):
    """Among 100 million rows, some leaves must visit 20,000 nodes each, or one of them all."""
    gpu.cupy.cuda.Device.attributes = {"MultiProcessorCount": 108}
    layout, full_set = far_set(gpu, 100_000_000, 3)
    search, later = StageRunner(layout, Resources()), []
    tree, left = search.tree(full_set), [full_set.leaves if slow == 1 else 20_000 * slow]

    def launch(module, kernel, items, queries, tree, work, threads):
        warps = items // 32
        assert warps == (work.end - work.begin) * work.parts
        assert warps * work.max_visits * layout.leaf_cost <= 1.5 * 108 * _traversal._LAUNCH_WORK
        assert work.max_visits * layout.leaf_cost <= _traversal._WARP_WORK
        if work.resumed is None:
            work.n_unfinished.fill(slow)
            return
        later.append(warps)
        left[0] -= warps * work.max_visits
        work.n_unfinished.fill(warps if left[0] > 0 else 0)

    monkeypatch.setattr(Module, "launch", launch)
    search.run(Stage("count_near", ()), full_set, full_set, tree)
    assert left[0] <= 0 and len(later) <= most
    assert later[-1] >= 8 * 108 * 8  # enough warps to fill the device


def test_more_rows_than_a_slot_can_number_are_refused(gpu):
    points = np.broadcast_to(np.float32(0), (2**31, 1))
    with pytest.raises(MemoryError, match="at most 2,147,483,646 rows"):
        _index.run(Data(points), Resources(), "native", DBSCAN)
