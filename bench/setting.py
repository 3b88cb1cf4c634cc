"""What every suite is given."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from bench import data
from bench.runner import Entry, Runner

EPS = {
    "gauss2": 0.05,
    "gauss3": 0.2,
    "cities": 0.25,
    "lidar": 0.15,
    "photo": 8,
    "gauss8": 1.6,
    "mnist20": 555,
    "embed": 14,
    "fashion": 900,
}
PEERS = {
    "scikit-learn": "sklearn",
    "dbscan": "dbscan",
    "intelex": "sklearnex",
    "faiss": "faiss",
    "fpsample": "fpsample",
    "quitefastmst": "quitefastmst",
    "fast_hdbscan": "fast_hdbscan",
    "umap": "umap",
    "evoc": "evoc",
    "hdbscan": "hdbscan",
    "cuml": "cuml",
    "cpu": "numba",
}
"""And the module that each needs. "cpu" is that backend of ours, beside "cuda"."""


@dataclass(frozen=True)
class Setting:
    runner: Runner
    backend: dict[str, Any]
    """The estimators' `backend` argument, ready to merge into their others."""
    folder: Path | None
    only: list[str] | None
    out: Path
    rows: int | None
    """A cap on the rows of each data set."""
    peers: list[str]

    def has(self, peer: str) -> bool:
        """Whether a peer is wanted and installed."""
        return peer in self.peers and find_spec(PEERS[peer]) is not None

    def measure(self, *entries: Entry, repeats: int | None = None) -> None:
        """`Runner.measure`, less the peers that are not wanted or not installed."""
        for entry in entries:
            if entry.tool in PEERS and not self.has(entry.tool):
                entry.failure = "-"
        self.runner.measure(*entries, repeats=repeats)

    def data(self, *names: str) -> Iterator[tuple[str, np.ndarray]]:
        """Those of the data sets that are wanted and present."""
        for name in names:
            if self.only and name not in self.only:
                continue
            source, X = data.SOURCES[name], data.load(name, self.folder)
            missing = f" Skipped: put {source.file} under --data." if X is None else ""
            print(f"{name}: {source.origin}.{missing}", file=sys.stderr, flush=True)
            if X is not None:
                yield name, X if self.rows is None else data.patch(X, self.rows)

    def plot_times(self, times: dict[str, dict[str, float]]) -> None:
        """Draw the seconds of each tool on each data set."""
        from matplotlib.figure import Figure
        from matplotlib.ticker import StrMethodFormatter

        figure = Figure(figsize=(7, 3.8), layout="constrained")
        axes = figure.subplots()
        tools = dict.fromkeys(tool for row in times.values() for tool in row if tool != "auto")
        ours = f'gpu-dbscanpp, backend="{self.backend["backend"]}"'
        for tool, marker in zip(tools, "os^vDPX", strict=False):
            values = [row.get(tool, np.nan) for row in times.values()]
            axes.plot(values, list(times), marker, label=ours if tool == "ours" else tool)
        axes.set(xscale="log", xlabel="seconds for exact DBSCAN (left is faster)")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.invert_yaxis()
        axes.grid(alpha=0.3)
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        figure.savefig(self.out / "speed.png", dpi=110)
