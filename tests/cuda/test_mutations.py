"""The harness must be able to fail: each of these faults is put in and has to be caught."""

import numpy as np
import pytest

from gpu_dbscanpp import DBSCAN
from tests.cuda import test_oracle, test_sweep
from tests.cuda.harness.program import KernelFault

pytestmark = pytest.mark.filterwarnings("ignore:The sample of")


def mutate(gpu, marker, old, new):
    """Changes only the modules that contain `marker`, which saves compiling the others again."""

    def edit(source):
        if marker not in source:
            return source
        assert source.count(old) == 1
        return source.replace(old, new)

    gpu.edit = edit


def test_a_deleted_barrier(gpu):
    mutate(gpu, '"high_dim.cuh"', "__syncwarp();  // the columns are staged", "")
    with pytest.raises(AssertionError, match="Arrays are not equal"):
        test_oracle.test_sizes_across_warp_and_block_edges(129, 17)


@pytest.mark.parametrize(
    "line",
    [
        "__syncthreads();  // every warp's copy has arrived",
        "__syncthreads();  // the list is whole",
        "await_copies();",
    ],
)
def test_a_deleted_barrier_or_wait_in_the_product_kernel(gpu, monkeypatch, line):
    mutate(gpu, '"product.cu"', line, "")
    with pytest.raises(AssertionError, match=r"Arrays are not equal|multiply_tiles stopped"):
        for _ in range(4):  # each launch draws a new schedule
            test_sweep.test_codes_of_any_length(gpu.cupy, monkeypatch, [False], 3)


@pytest.mark.parametrize(
    ("old", "new"),
    [("& (parts - 1)) == 0", "& 0) == 0"), ("if (kept && found)", "if (found)")],
)
def test_targets_that_are_counted_twice(gpu, monkeypatch, old, new):
    mutate(gpu, '"stages.cu"', old, new)
    with pytest.raises(AssertionError, match="Arrays are not equal"):
        width = 18 if "kept" in old else 2
        test_oracle.test_work_split_over_launches_as_for_large_data(monkeypatch, "blobs", width)


def test_an_index_off_by_one(gpu):
    mutate(
        gpu,
        "points.cu",
        "if (slot < n && labels[slot] != NONE)",
        "if (slot <= n && labels[slot] != NONE)",
    )
    with pytest.raises(KernelFault, match="AddressSanitizer: heap-buffer-overflow"):
        test_oracle.test_sizes_across_warp_and_block_edges(33, 3)


def test_a_float64_scalar_passed_for_a_float(gpu, monkeypatch):
    launch = gpu.launch

    def widen(source, kernel, grid, block, args):
        args = tuple(float(arg) if isinstance(arg, np.float32) else arg for arg in args)
        launch(source, kernel, grid, block, args)

    monkeypatch.setattr(gpu, "launch", widen)
    with pytest.raises(TypeError, match="limit is a float32, but a float64 was passed"):
        DBSCAN(backend="cuda").fit(np.eye(9))


def test_a_union_made_without_an_atomic(gpu):
    swap = "if (atomicCAS(parents + high, high, low) == high) return low;"
    mutate(gpu, "DIMS 2", swap, "parents[high] = low; return low;")
    with pytest.raises(AssertionError, match="Arrays are not equal"):
        test_oracle.test_the_schedule_changes_nothing(2)
