"""FAISS edges on the CUDA backend.

FAISS's GPU indexes have no range search, and its stand-in through k-NN stops at 2,048 neighbours.
So FAISS computes whole tables of distances on the device, and a kernel does the search in them.
"""

import math
import os
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpu_dbscanpp._algorithm import faiss_filter
from gpu_dbscanpp._algorithm.protocol import Array, Resources
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._inputs.device import cupy, device_number, to_host, upload
from gpu_dbscanpp.cuda import _memory
from gpu_dbscanpp.cuda._cloud import Cloud, cast_floats
from gpu_dbscanpp.cuda._runtime import POINTS, Struct, wait

_LONGEST_SIDE = 8192
_SCRATCH_BYTES = 64 << 20
_TRIAL_SECONDS = 120


@dataclass(frozen=True, eq=False)
class Table(Struct):
    estimates: Array
    slack: Array
    ours: Array
    height: int
    theirs: Array
    length: int


def works_on_device() -> bool:
    """Whether the installed FAISS can use the current GPU."""
    return hasattr(faiss_filter.library(), "StandardGpuResources") and _survives_trial(
        device_number()
    )


@cache
def _survives_trial(device: int) -> bool:
    """FAISS aborts the process on a GPU that it was not built for, so another one goes first."""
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
        shadows = upload(points)
        resources = _open_resources()
        estimates = to_host(_distances(resources, shadows, shadows))
    lengths = np.linalg.norm(points, axis=1)
    allowed = faiss_filter.relative_error(64) * (lengths[:, None] + lengths) ** 2
    if not (np.abs(estimates - exact) <= allowed).all():
        raise RuntimeError("FAISS's distances are less precise than float32 arithmetic.")


def _open_resources() -> Any:
    faiss = faiss_filter.library()
    resources = faiss.StandardGpuResources()
    resources.setTempMemory(_SCRATCH_BYTES)  # in place of 1.5 GB outside CuPy's pool
    resources.setPinnedMemory(0)
    stream = faiss.cast_integer_to_cudastream_t(cupy().cuda.get_current_stream().ptr)
    resources.setDefaultStream(device_number(), stream)
    return resources


def _request(ours: Array, theirs: Array, out: Array) -> Any:
    faiss = faiss_filter.library()
    request = faiss.GpuDistanceParams()
    request.metric, request.k, request.dims = faiss.METRIC_L2, -1, ours.shape[1]  # -1: all pairs
    request.queries, request.numQueries = faiss.cast_integer_to_float_ptr(ours.data.ptr), len(ours)
    request.vectors = faiss.cast_integer_to_float_ptr(theirs.data.ptr)
    request.numVectors = len(theirs)
    request.queryType = request.vectorType = faiss.DistanceDataType_F32
    request.queriesRowMajor = request.vectorsRowMajor = True
    request.outDistances = faiss.cast_integer_to_float_ptr(out.data.ptr)
    request.device, request.use_cuvs = device_number(), False
    return request


def _distances(resources: Any, ours: Array, theirs: Array) -> Array:
    out = cupy().empty((len(ours), len(theirs)), np.float32)
    faiss_filter.library().bfKnn(resources, _request(ours, theirs, out))
    return out


def _stored(cloud: Cloud) -> Array:
    return cloud.points.wide if cloud.points.narrow is None else cloud.points.narrow


def join(cloud: Cloud, slots: Array, radius_sq: float, parents: Array, limits: Resources) -> None:
    """Join the near pairs among some slots of a cloud, in a union-find."""
    cp, width, n = cupy(), cloud.points.width, len(slots)
    screen, resources = faiss_filter.Filter.at(radius_sq, width), _open_resources()
    inner, outer, per_norm = map(np.float32, (screen.inner, screen.outer, screen.per_norm))

    def shadows(part: Array, centre: Array) -> Array:
        out = cp.empty((len(part), width), np.float32)
        cast_floats(cloud.points, cloud.rows[part], centre, screen.scale, out, faiss_filter.LIMIT)
        return out

    def join_strip(start: int, stop: int) -> None:
        limits.tick(n * n - (n - start) ** 2, n * n)
        ours, side = slots[start:stop], stop - start
        middle = cloud.rows[ours[side // 2 : side // 2 + 1]]
        centre = upload(_stored(cloud)[middle], np.float64)
        queries, slack = shadows(ours, centre), cp.empty(side, np.float32)
        POINTS.launch("measure_slack", side, queries, side, width, per_norm, slack)
        for first in range(start, n, side):
            theirs = slots[first : first + side]
            if _one_set(cp.concatenate([ours, theirs]), parents):
                continue
            estimates = _distances(resources, queries, shadows(theirs, centre))
            table = Table(estimates, slack, ours, side, theirs, len(theirs))
            POINTS.launch(
                "join_table",
                estimates.size,
                cloud.points,
                cloud.rows,
                table,
                radius_sq,
                inner,
                outer,
                parents,
            )
            del estimates, table

    # A table and two sets of shadows take 4·side² + 8·side·width bytes.
    side = math.isqrt(width**2 + _memory.batch_budget(limits.batch_bytes) // 4) - width
    try:
        _memory.in_batches(n, min(side, _LONGEST_SIDE), join_strip)
    finally:
        wait()  # before FAISS frees its scratch


def _one_set(slots: Array, parents: Array) -> bool:
    roots = cupy().empty(len(slots), np.int32)
    POINTS.launch("find_roots", len(slots), slots, len(slots), parents, roots)
    return bool(roots.min() == roots.max())
