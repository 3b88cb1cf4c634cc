"""Every writer, on a disk that fills up early, half way, or at the last byte."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from gpu_dbscanpp._atomic import replacing
from gpu_dbscanpp._cli import scheduler
from gpu_dbscanpp._cli.files.table import Request

resource = pytest.importorskip("resource")
CLUSTER = "cluster in.npy --eps 0.5 --backend numpy"


@pytest.fixture(autouse=True)
def inputs(tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "in.npy", rng.normal(size=(200, 3)))
    Image.fromarray(rng.integers(99, size=(12, 12, 3), dtype=np.uint8)).save(tmp_path / "in.png")


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    "line",
    [
        *(f"{CLUSTER} -o out.{kind}" for kind in ("csv", "npy", "parquet", "las", "laz", "ply")),
        *(f"{CLUSTER} --annotate -o out.{kind}" for kind in ("csv", "parquet")),
        f"{CLUSTER} --min-samples 1 --summary out.csv",
        *(f"{CLUSTER} --plot out.{kind}" for kind in ("png", "jpg")),
        f"{CLUSTER} --save-model out.model",
        "suggest-eps in.npy --plot out.pdf",
        *(f"segment in.png --backend numpy -o out.{kind}" for kind in ("npy", "png", "jpg", "tif")),
    ],
)
def test_a_full_disk_is_named_and_spoils_nothing(run, refused, line):
    output = Path(line.split()[-1])
    assert run(line).status == 0
    size = output.stat().st_size
    for room in (size // 2, size - 1):
        with room_for(room):
            assert f"error: {output}: File too large" in refused(line)


def test_a_file_in_the_schedulers_folder_is_named(tmp_path):
    with (
        pytest.raises(OSError, match=r"File too large: '.*/out/a\.parquet'"),
        replacing(tmp_path / "out", folder=True) as folder,
        room_for(100),
    ):
        scheduler._write(np.arange(99), Path(), folder / "a.parquet", Request())
    assert sorted(os.listdir(tmp_path)) == ["in.npy", "in.png"]


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_standard_output_on_a_full_disk(tmp_path, unbuffered):
    code = (
        "import sys, resource; from gpu_dbscanpp._cli import cluster, main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99)); sys.exit(main())"
    )
    with (tmp_path / "out").open("w") as out:
        done = subprocess.run(
            [sys.executable, "-B", "-c", code, *CLUSTER.split()],
            cwd=tmp_path,
            env={**os.environ, "PYTHONUNBUFFERED": unbuffered},
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert done.returncode == 1
    assert done.stderr.endswith("error: standard output: File too large.\n")
