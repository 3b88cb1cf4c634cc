"""The checks of smoke.sh, which runs one at a time inside the image: python smoke.py CHECK."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import DBSCAN

POINTS = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=["x", "y"])
EPS = 0.1


def command(line: str) -> int:
    return subprocess.run(["gpu-dbscanpp", *line.split()], timeout=900).returncode


def assert_right(labels: np.ndarray) -> None:
    np.testing.assert_array_equal(labels, DBSCAN(EPS).fit_predict(POINTS))


def cached(variable: str) -> list[Path]:
    """The files in the cache folder that this environment variable names."""
    folder = Path(os.environ[variable])
    assert folder.is_relative_to("/cache"), folder
    return [path for path in folder.rglob("*") if path.is_file()]


def doctor() -> None:
    from gpu_dbscanpp.cuda._runtime import has_device

    assert command("doctor") == 0
    assert command("doctor --backend cuda") == (0 if has_device() else 1)


def cluster() -> None:
    """A fit on compiled kernels, with a picture, fills Numba's cache and matplotlib's."""
    POINTS.to_csv("in.csv", index=False)
    assert command(f"cluster in.csv --eps {EPS} --exact --backend cpu -o out.npy --plot a.png") == 0
    assert_right(np.load("out.npy"))
    assert cached("NUMBA_CACHE_DIR") and cached("MPLCONFIGDIR")


def cupy_cache() -> None:
    """Compile kernels with NVRTC, and pass them through CuPy's cache under one name for all users.

    CuPy's public ways to compile need a driver, so this takes the same steps by private ones.
    """
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import compiler, nvrtc

    from gpu_dbscanpp.cuda._runtime import POINTS as module

    source = f"#include <cuda_fp16.h>\n{module.source}"  # CuPy's own kernels need CUDA's headers
    program = nvrtc.createProgram(source, "smoke.cu", (), ())
    options = (*assemble_cupy_compiler_options(()), "-default-device", "-arch=sm_80")
    nvrtc.compileProgram(program, options)
    code, cache = nvrtc.getCUBIN(program), compiler._kernel_cache_backend
    cache.load("smoke.cubin")  # raises PermissionError on another user's file
    cache.save("smoke.cubin", code, source)
    assert cache.load("smoke.cubin") == code and cached("CUPY_CACHE_DIR")


def dask() -> None:
    """A scheduler, two workers and `cluster --scheduler`, each a process of its own."""
    from distributed import Client

    os.mkdir("in")
    for number, start in enumerate(range(0, len(POINTS), 1000)):
        POINTS[start : start + 1000].to_parquet(f"in/{number}.parquet", index=False)
    with ExitStack() as stack:

        def start_dask(line: str) -> None:
            local = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --scheduler-file address.json"
            process = subprocess.Popen(["dask", *line.split(), *local.split()])
            stack.enter_context(process)
            stack.callback(process.terminate)

        os.environ["DASK_LOGGING__DISTRIBUTED"] = "warning"
        start_dask("scheduler --port 0")
        start_dask("worker --nthreads 1")
        start_dask("worker --nthreads 1")
        deadline = time.monotonic() + 120
        while not os.path.exists("address.json") or not os.path.getsize("address.json"):
            assert time.monotonic() < deadline, "the scheduler did not start"
            time.sleep(0.2)
        address = json.loads(Path("address.json").read_text())["address"]
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
            assert command(f"cluster in --scheduler {address} --exact --eps {EPS} -o out") == 0
            tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(tasks) == 2 and all(tasks.values()), tasks
    assert_right(pd.read_parquet("out")["label"].to_numpy())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir="/data") as folder:
        os.chdir(folder)
        globals()[sys.argv[1]]()
