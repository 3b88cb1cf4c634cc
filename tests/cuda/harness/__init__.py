"""A GPU made of one CPU core: the shipped kernels under sanitizers, behind a strict CuPy double.

`install()` makes the library use it in the current process and returns it.
"""

import platform
import shutil
import sys

from gpu_dbscanpp._inputs import device
from gpu_dbscanpp.cuda import _runtime
from tests.cuda.harness.gpu import Gpu
from tests.cuda.harness.library import make_cupy

SUPPORTED = sys.platform == "linux" and platform.machine() == "x86_64" and bool(shutil.which("g++"))


def install(seed=0, patch=setattr):
    """A new `Gpu`, whose `cupy` is the double. Pass `monkeypatch.setattr` to have that undone."""
    gpu = Gpu(seed)
    gpu.cupy = make_cupy(gpu)
    patch(device, "_import_cupy", lambda: gpu.cupy)
    patch(_runtime, "has_driver", lambda: True)
    return gpu
