"""Tables in Markdown, and the figures that go in them."""

import math
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

from bench.runner import Entry
from gpu_dbscanpp._algorithm.threads import usable_threads


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def figure(value: float) -> str:
    """Three significant digits."""
    return "-" if math.isnan(value) else f"{value:.0f}" if value >= 100 else f"{value:#.3g}"


def seconds(entry: Entry) -> str:
    """The median time; † marks a single run."""
    return entry.failure or figure(entry.seconds) + ("†" if len(entry.runs) == 1 else "")


def megabytes(entry: Entry, key: str = "extra") -> str:
    return "-" if entry.failure else f"{entry.median(key) / 1e6:,.0f}"


def verdict(value: float, *, least: float = -math.inf, most: float = math.inf) -> str:
    """A figure, and whether it misses its target."""
    missed = not (least <= value <= most or math.isnan(value))
    return figure(value) + (" **missed**" if missed else "")


def ari(entry: Entry, exact: Entry) -> float:
    if entry.failure or exact.failure:
        return math.nan
    return float(adjusted_rand_score(exact.labels, entry.labels))


def agreement(entry: Entry, exact: Entry) -> str:
    if entry.failure or exact.failure:
        return "-"
    return "same" if np.array_equal(entry.labels, exact.labels) else f"{ari(entry, exact):.4f}"


def card() -> str:
    """The GPU and its software."""
    try:
        import cupy

        runtime = cupy.cuda.runtime
        name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    except Exception as error:  # drivers raise all kinds
        raise SystemExit(f"No GPU to measure ({error}). Run `gpu-dbscanpp doctor`.") from error
    return f"{name}, driver {runtime.driverGetVersion()}, CuPy {cupy.__version__}"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    installed = {dist.name.lower(): dist.version for dist in metadata.distributions()}
    packages = (
        "numpy",
        "numba",
        "scikit-learn",
        "dbscan",
        "fpsample",
        "scikit-learn-intelex",
        "faiss-cpu",
    )
    versions = ", ".join(f"{name} {installed[name]}" for name in packages if name in installed)
    return (
        f"{next(names, platform.machine())}, {usable_threads()} threads; "
        f"Python {platform.python_version()}, {versions}"
    )
