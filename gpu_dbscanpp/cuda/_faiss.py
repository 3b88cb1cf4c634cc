"""FAISS edges on the CUDA backend.

FAISS's GPU indexes have no range search, and its stand-in through k-NN stops at 2,048 neighbours.
So FAISS computes whole tables of distances on the device, and a kernel does the search in them.
"""

import math
import os
import subprocess
import sys
from functools import cache

import numpy as np

from gpu_dbscanpp._algorithm import faiss_filter
from gpu_dbscanpp._algorithm.protocol import Array, Resources
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._inputs.device import cupy, device_number, to_host, upload
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._point_set import PointSet, to_float32
from gpu_dbscanpp.cuda._runtime import POINTS, Struct, wait

_LONGEST_SIDE = 8192
_SCRATCH_BYTES = 64 << 20
_TRIAL_SECONDS = 120


class Estimates(Struct):
    estimates: Array
    abs_error: Array
    queries: Array
    n_queries: int
    targets: Array
    n_targets: int


def works_on_device() -> bool:
    """Whether the installed FAISS can use the current GPU."""
    is_gpu_build = hasattr(faiss_filter.library(), "StandardGpuResources")
    return is_gpu_build and _survives_trial(device_number())


@cache
def _survives_trial(device: int) -> bool:
    """FAISS aborts the process on a GPU that it was not built for, so try it in a child process."""
    code = f"from {__name__} import trial; trial({device})"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        subprocess.run(
            [sys.executable, "-c", code],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TRIAL_SECONDS,
            check=True,
        )
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or str(error).encode()).decode(errors="replace")
        warn(
            f"FAISS cannot use GPU {device}, so it is left off it. Install a FAISS built for this "
            f"GPU, or set edges='native'. It said: {said.strip()[-300:]}",
            RuntimeWarning,
        )
        return False
    return True


def trial(device: int) -> None:
    """Raise unless FAISS's distances on `device` are as precise as the filter assumes."""
    points = np.random.default_rng(0).normal(size=(256, 64)).astype(np.float32)
    exact = np.square(points[:, None].astype(np.float64) - points).sum(axis=2)
    with cupy().cuda.Device(device):
        on_device, resources = upload(points), _open_resources()
        estimates = to_host(_distances(resources, on_device, on_device))
    lengths = np.linalg.norm(points, axis=1)
    allowed = faiss_filter.relative_error(64) * (lengths[:, None] + lengths) ** 2
    if not (np.abs(estimates - exact) <= allowed).all():
        raise RuntimeError("FAISS's distances are less precise than float32 arithmetic.")


def _open_resources() -> object:
    faiss = faiss_filter.library()
    resources = faiss.StandardGpuResources()
    resources.setTempMemory(_SCRATCH_BYTES)  # in place of 1.5 GB outside CuPy's pool
    resources.setPinnedMemory(0)
    stream = faiss.cast_integer_to_cudastream_t(cupy().cuda.get_current_stream().ptr)
    resources.setDefaultStream(device_number(), stream)
    return resources


def _request(queries: Array, targets: Array, out: Array) -> object:
    faiss = faiss_filter.library()
    request, pointer = faiss.GpuDistanceParams(), faiss.cast_integer_to_float_ptr
    request.metric, request.k, request.dims = faiss.METRIC_L2, -1, queries.shape[1]  # -1: all pairs
    request.queries, request.numQueries = pointer(queries.data.ptr), len(queries)
    request.vectors, request.numVectors = pointer(targets.data.ptr), len(targets)
    request.queryType = request.vectorType = faiss.DistanceDataType_F32
    request.queriesRowMajor = request.vectorsRowMajor = True
    request.outDistances = pointer(out.data.ptr)
    request.device, request.use_cuvs = device_number(), False
    return request


def _distances(resources: object, queries: Array, targets: Array) -> Array:
    out = cupy().empty((len(queries), len(targets)), np.float32)
    faiss_filter.library().bfKnn(resources, _request(queries, targets, out))
    return out


def join(
    full_set: PointSet, slots: Array, radius_sq: float, parents: Array, limits: Resources
) -> None:
    """Join the near pairs among some `slots` in the union-find `parents`, one tile at a time."""
    cp, points, rows, n = cupy(), full_set.points, full_set.rows, len(slots)
    bounds, resources = faiss_filter.Filter.at(radius_sq, points.width), _open_resources()
    inner, outer, per_norm = map(np.float32, (bounds.inner, bounds.outer, bounds.per_norm))

    def centred(some: Array, centre: Array) -> Array:
        return to_float32(points, rows[some], centre, bounds.scale, faiss_filter.LIMIT)

    def join_to_later_slots(start: int, stop: int) -> None:
        limits.tick(n * n - (n - start) ** 2, n * n)
        queries, side = slots[start:stop], stop - start
        centre = upload(points.array[rows[queries[side // 2 : side // 2 + 1]]], np.float64)
        floats = centred(queries, centre)
        errors = (floats * floats).sum(axis=1) * per_norm
        for first in range(start, n, side):
            targets = slots[first : first + side]
            if _one_set(cp.concatenate([queries, targets]), parents):
                continue
            estimates = _distances(resources, floats, centred(targets, centre))
            table = Estimates(estimates, errors, queries, side, targets, len(targets))
            test = (radius_sq, inner, outer)
            POINTS.launch("join_table", estimates.size, points, rows, table, *test, parents)
            del estimates, table

    # A table and the float32 points of its two sides take 4·side² + 8·side·width bytes.
    side = (
        math.isqrt(points.width**2 + _memory.batch_budget(limits.batch_bytes) // 4) - points.width
    )
    try:
        _memory.in_batches(n, min(side, _LONGEST_SIDE), join_to_later_slots)
    finally:
        wait()  # before FAISS frees its scratch


def _one_set(slots: Array, parents: Array) -> bool:
    roots = cupy().empty(len(slots), np.int32)
    POINTS.launch("find_roots", len(slots), slots, len(slots), parents, roots)
    return bool(roots.min() == roots.max())
