"""Run trials in turn, each in its own process under time and memory caps, and take medians."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil


@dataclass
class Entry:
    """One tool with its arguments on one input, and what its runs measured."""

    tool: str
    X: np.ndarray
    params: dict[str, Any]
    warm: bool = True
    """Whether a small untimed run comes first, to load or compile code."""
    environment: dict[str, str] = field(default_factory=dict)
    runs: list[dict[str, Any]] = field(default_factory=list)
    labels: Any = None
    failure: str | None = None

    def median(self, key: str) -> float:
        return float("nan") if self.failure else median(run[key] for run in self.runs)

    @property
    def seconds(self) -> float:
        return self.median("seconds")

    def stage(self, name: str) -> float:
        return median(run["stages"].get(name, 0.0) for run in self.runs)


@dataclass(frozen=True)
class Runner:
    folder: Path
    repeats: int
    patience: float
    """A tool that takes longer than this many seconds is run only once."""
    timeout: float
    memory: float
    """Bytes of resident memory at which a trial is killed."""

    def measure(self, *entries: Entry, repeats: int | None = None) -> None:
        """Run the entries in turn, and again, so that a slow spell of the machine hits all."""
        files = {id(entry.X): self.folder / f"X{i}.npy" for i, entry in enumerate(entries)}
        for X in {id(entry.X): entry.X for entry in entries}.values():
            np.save(files[id(X)], X)
        for _ in range(repeats or self.repeats):
            for entry in entries:
                if not (entry.failure or (entry.runs and entry.seconds > self.patience)):
                    self._run(entry, files[id(entry.X)])

    def _run(self, entry: Entry, data: Path) -> None:
        spec, report, labels, log = (
            self.folder / name for name in ("spec.json", "report.json", "labels.npy", "log.txt")
        )
        paths = {"data": str(data), "report": str(report), "labels": str(labels)}
        task = {"tool": entry.tool, "params": entry.params, "warm": entry.warm}
        spec.write_text(json.dumps(task | paths))
        with log.open("w") as output:
            process = psutil.Popen(
                [sys.executable, "-m", "bench.trial", str(spec)],
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=Path(__file__).parents[1],
                env=os.environ | entry.environment,
            )
            entry.failure = self._watch(process)
        if entry.failure is None and process.returncode:
            last = log.read_text().strip().splitlines()[-1:] or [f"exit {process.returncode}"]
            entry.failure = last[0][:70]
        if entry.failure is None:
            entry.runs.append(json.loads(report.read_text()))
            entry.labels = np.load(labels)

    def _watch(self, process: psutil.Popen) -> str | None:
        """Wait for the process. Returns the cap that it was killed for, if any."""
        deadline = time.monotonic() + self.timeout
        try:
            while process.poll() is None:
                if time.monotonic() > deadline:
                    return f"over {self.timeout:g} s"
                if process.memory_info().rss > self.memory:
                    return f"over {self.memory / 1e9:g} GB"
                time.sleep(0.1)
        finally:
            if process.poll() is None:
                process.kill()
                process.wait()
        return None
