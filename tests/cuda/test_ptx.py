"""What only NVRTC emits, such as the tensor cores' instructions, on an interpreter of PTX.

The interpreter runs the real CuPy. It is not part of the project, so without it this skips.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# Three high-dimensional seeds, then data that needs every axis. The small queue overflows.
SCRIPT = """
import numpy as np
from cupy.cuda import thrust
from gpu_dbscanpp import DBSCAN
from gpu_dbscanpp.cuda._projection import ProjectedLayout
from gpu_dbscanpp.cuda._traversal import StageRunner
from tests import oracle, problems

# CuPy 14.3 adds an argument `descending`, which the interpreter lacks and the library never sets.
sort, argsort = thrust.sort, thrust.argsort
thrust.sort, thrust.argsort = lambda *a: sort(*a[:4]), lambda *a: argsort(*a[:5])

ProjectedLayout.visit_limits, StageRunner._queue_buckets = lambda *_: [2], 3
cases = [problems.problem(seed, 300) for seed in (24, 33, 44)]
cases = [(X, params["eps"], 4) for X, params, _ in cases] + [problems.aimed("flat spectrum", n=200)]
for X, eps, min_samples in cases:
    labels = DBSCAN(eps, min_samples=min_samples, backend="cuda").fit_predict(X)
    expected = oracle.cluster(X, eps, min_samples, lowest=True).labels
    print(X.shape[1], np.array_equal(labels, expected))

from softgpu import cost
kernels = cost.kernels["count_near"], cost.kernels["multiply_tiles"]
print(all(kernel["tensor_bytes"] for kernel in kernels), flush=True)
"""


@pytest.mark.parametrize("architecture", [75, 80])
def test_high_dim_data_equals_the_oracle_on_tensor_cores(request, shared, architecture):
    pytest.importorskip("cupy")
    if not (shared / "softgpu").is_dir() or request.config.getoption("--gpu", False):
        pytest.skip("needs the interpreter, and no --gpu")
    done = subprocess.run(
        ["bash", shared / "softgpu/run", sys.executable, "-c", SCRIPT],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"SOFTGPU_ARCH": str(architecture)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split("\n") == ["17 True", "17 True", "100 True", "150 True", "True", ""], (
        done.stderr
    )
