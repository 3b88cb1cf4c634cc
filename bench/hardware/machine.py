"""The first steps: what the machine has, and the library's own `doctor`."""

import os
import platform
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
from joblib import cpu_count

import gpu_dbscanpp
from bench.hardware.steps import ROOT, Ended, Outcome, Step, record, worker
from gpu_dbscanpp._inputs import device

_PACKAGES = (
    r"numpy|scipy|scikit-learn|numba|pytest|(cupy|cuml|faiss).*"
    r"|nvidia-(ml-py|cuda-(nvrtc|runtime).*)"
)
_SETTINGS = "driver_version,compute_mode,mig.mode.current,power.limit,clocks.max.sm"


def cupy() -> Any:
    """The CuPy that the library uses, or a simulator's imitation of it."""
    return device.cupy()


def card_name() -> str:
    """Raises an error if there is no GPU."""
    cuda = cupy().cuda
    return cuda.runtime.getDeviceProperties(cuda.Device().id)["name"].decode()


def is_simulator(name: str) -> bool:
    return bool(re.search("simulat|software|emulat", name, re.IGNORECASE))


def find_tool(name: str) -> str | None:
    """A program of the CUDA toolkit, which is often not on the PATH."""
    toolkit = os.environ.get("CUDA_PATH") or os.environ.get("CUDA_HOME") or "/usr/local/cuda"
    return shutil.which(name) or shutil.which(name, path=Path(toolkit, "bin"))


def versions_step() -> Step:
    def judge(ended: Ended) -> Outcome:
        facts = {name: value for found in ended.records for name, value in found.items()}
        return ended.outcome(facts.get("GPU", "the host's versions"), [], facts)

    return Step("versions", worker("machine"), judge)


def doctor_step() -> Step:
    command = [sys.executable, "-m", "gpu_dbscanpp", "doctor", "--backend", "cuda"]
    return Step("doctor", command, lambda ended: ended.outcome(ended.last_line, []))


def work() -> None:
    record(**_host())
    cuda = cupy().cuda
    record(GPU=card_name())
    card, (free, total) = cuda.Device(), cuda.Device().mem_info
    facts = {
        "compute capability": card.compute_capability,
        "multiprocessors": card.attributes["MultiProcessorCount"],
        "GPU memory, GB": total / 1e9,
        "free GPU memory, GB": free / 1e9,
        "CUDA driver": _version(cuda.runtime.driverGetVersion()),
        "CUDA runtime": _version(cuda.runtime.runtimeGetVersion()),
        "CuPy": cupy().__version__,
    }
    record(**facts)
    if shutil.which("nvidia-smi"):
        settings = _output("nvidia-smi", f"--query-gpu={_SETTINGS}", "--format=csv,noheader")
        record(**{_SETTINGS.replace(",", ", "): settings})
    for name in ("compute-sanitizer", "ncu"):
        if tool := find_tool(name):
            record(**{name: _output(tool, "--version").rpartition("Version ")[2]})


def _host() -> dict[str, object]:
    installed = {(d.name or "").lower(): d.version for d in metadata.distributions()}
    packages = sorted(name for name in installed if re.fullmatch(_PACKAGES, name))
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return {
        "gpu-dbscanpp": gpu_dbscanpp.__version__,
        "commit": _output("git", "describe", "--always", "--dirty"),
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "packages": ", ".join(f"{name} {installed[name]}" for name in packages),
        "CPU": model[1] if model else platform.machine(),
        "cores": cpu_count(),
        "free host memory, GB": psutil.virtual_memory().available / 1e9,
    }


def _version(number: int) -> str:
    return f"{number // 1000}.{number % 1000 // 10}"


def _output(*command: str) -> str:
    try:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=5)
    except (OSError, subprocess.TimeoutExpired):
        return "unknown"
    return "unknown" if done.returncode else done.stdout.strip()
