"""Every kernel compiles with NVRTC and CuPy's own options. This needs no GPU and no driver."""

import re
from importlib.resources import files
from itertools import product

import pytest

from gpu_dbscanpp.cuda._runtime import CELLS, HIERARCHY, HIGH_DIM, LOW_DIM, POINTS, PRODUCT, WALKS
from tests.cuda.harness.program import signatures
from tests.cuda.tiers import cases

MODULES = {"points": POINTS, "high_dim": HIGH_DIM, "product": PRODUCT, "cells": CELLS} | {
    f"low_dim{dims}": module for dims, module in LOW_DIM.items()
}
MODULES["walks"] = WALKS
MODULES |= {f"{name}_hierarchy": HIERARCHY[of] for name, of in MODULES.items() if of in HIERARCHY}
MODULES |= {
    f"{name}_timed": of._replace(timed=True) for name, of in MODULES.items() if of in HIERARCHY
}


def compile_for(source, architecture):
    """The PTX and ptxas's report."""
    pytest.importorskip("cupy")
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import nvrtc

    options = ("-ftz=true", "-default-device", f"-arch=sm_{architecture}", "--ptxas-options=-v")
    program = nvrtc.createProgram(source, "module.cu", (), ())
    try:
        nvrtc.compileProgram(program, assemble_cupy_compiler_options(()) + options)
        return nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    finally:
        nvrtc.destroyProgram(program)


# Each module and each architecture once, and both forms of the tensor cores' product.
QUICK = [("low_dim3", 80)]
USUAL = [("points", 75), ("low_dim2", 75), ("low_dim5", 90), ("low_dim8", 120)]
USUAL += [("high_dim", 75), ("high_dim", 80), ("product", 75), ("product", 80), ("cells", 80)]
USUAL += [("low_dim3_hierarchy", 80), ("high_dim_hierarchy", 75)]
USUAL += [("low_dim3_timed", 80), ("high_dim_timed", 80), ("walks", 80)]
EXTRA = [case for case in product(MODULES, [75, 80, 90, 120]) if case not in QUICK + USUAL]


@cases(("name", "architecture"), USUAL, EXTRA, QUICK)
def test_kernels_compile_and_stay_in_registers(name, architecture):
    source = MODULES[name].source
    ptx, log = compile_for(source, architecture)
    assert "warning" not in log.lower(), log
    usage = re.findall(
        r"properties for (\w+)\D+(\d+) bytes stack frame, (\d+) bytes spill stores",
        log,
    )
    local = {kernel: (int(stack), int(spills)) for kernel, stack, spills in usage}
    assert local == dict.fromkeys(signatures(source), (0, 0)), log

    if name == "product":  # two blocks fit on a multiprocessor, even in the 64 kB of sm_75
        used = re.search(r"for multiply_tiles.*?Used (\d+) registers.*?(\d+) bytes smem", log, re.S)
        assert 2 * 128 * int(used[1]) <= 1 << 16 and 2 * int(used[2]) <= 1 << 16

    # Either would change the exact distance, and only on a real GPU.
    assert "fma.rn.f64" not in ptx
    assert not re.search(r"cvt(\.rn)?\.ftz\.(f64\.f32|f32\.f64)", ptx)


def test_every_kernel_file_is_in_a_module():
    shipped = {path.name for path in (files("gpu_dbscanpp.cuda") / "kernels").iterdir()}
    assert shipped == {name for module in MODULES.values() for name in module.names}
