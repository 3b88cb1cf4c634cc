"""Run steps as processes, several at a time, and end those that outlast their time."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import psutil

ROOT = Path(__file__).resolve().parents[2]
RECORDS = "HARDWARE_RECORDS"
"""The variable that names the file to which a step appends its findings."""
_SHARING = {"OPENBLAS_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
_KEPT_BYTES = 50_000
"""Of a long output, this much of the start and of the end."""


class Status(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    """A wrong result, or a crash."""
    UNFINISHED = "unfinished"
    """Nothing was wrong so far, but time ran out or a tool did not work."""
    SKIPPED = "skipped"


class Outcome(NamedTuple):
    status: Status
    summary: str
    rows: tuple[dict[str, Any], ...] = ()
    """For a table of the report. A key that ends in a unit of time holds a timing."""


class Ended(NamedTuple):
    """What a process left."""

    code: int | None
    """None if it ran out of time."""
    output: str
    records: list[dict[str, Any]]

    def outcome(self, summary: str, faults: list[str], *rows: dict[str, Any]) -> Outcome:
        """Failed if there are `faults` in its results, and else as the process ended."""
        if faults:
            return Outcome(Status.FAILED, "; ".join(faults), rows)
        if self.code is None:
            return Outcome(Status.UNFINISHED, f"out of time, after {summary}", rows)
        if self.code:
            return Outcome(Status.FAILED, f"exit status {self.code}: {self.last_line}", rows)
        return Outcome(Status.PASSED, summary, rows)

    @property
    def last_line(self) -> str:
        return self.output.strip().rpartition("\n")[2][:300]


@dataclass(frozen=True)
class Step:
    name: str
    """"kind" or "kind/which"."""
    command: list[str]
    judge: Callable[[Ended], Outcome]
    gigabytes: float = 1
    """About the most memory that it takes, on the host or on the device."""
    essential: bool = True
    """Whether the run fails unless this step finishes."""
    skip: str | None = None
    """Why it cannot run here."""
    environment: dict[str, str] = field(default_factory=dict)


class Stage(NamedTuple):
    """Steps that may share the GPU, and about how many seconds they need together."""

    steps: list[Step]
    seconds: float


class Capacity(NamedTuple):
    processes: int
    gigabytes: float


class Result(NamedTuple):
    step: Step
    outcome: Outcome
    output: str = ""
    seconds: float = 0.0


def worker(module: str, **arguments: object) -> list[str]:
    """The command that calls `work(**arguments)` of a module of this package."""
    return [sys.executable, "-m", "bench.hardware.worker", module, json.dumps(arguments)]


def record(**finding: object) -> None:
    """In a step's process: keep a finding, so that it survives a crash or the time limit."""
    with open(os.environ[RECORDS], "a", encoding="utf-8") as file:
        file.write(json.dumps(finding) + "\n")


def run(
    steps: list[Step], deadline: float, capacity: Capacity, folder: Path
) -> Generator[Result, None, None]:
    """Yield each step's result as it ends. All end by `deadline`, in `time.monotonic`."""
    waiting = [step for step in steps if not step.skip]
    running: list[_Process] = []
    yield from (Result(step, Outcome(Status.SKIPPED, step.skip)) for step in steps if step.skip)
    shared = _SHARING if len(waiting) > 1 else {}

    def has_room(step: Step) -> bool:
        needed = step.gigabytes + sum(process.step.gigabytes for process in running)
        return not running or (len(running) < capacity.processes and needed <= capacity.gigabytes)

    try:
        while (waiting or running) and time.monotonic() < deadline:
            while waiting and has_room(waiting[0]):
                step = waiting.pop(0)
                try:
                    running.append(_Process(step, folder, shared))
                except OSError as error:
                    yield Result(step, Outcome(Status.UNFINISHED, f"could not start: {error}"))
            time.sleep(0.05)
            for process in [process for process in running if process.code() is not None]:
                running.remove(process)
                yield process.result(process.code())
    finally:
        codes = [process.code() for process in running]
        _kill([member for process in running for member in process.family()])
    yield from (process.result(code) for process, code in zip(running, codes, strict=True))
    for step in waiting:
        yield Result(step, Outcome(Status.UNFINISHED, "out of time before it could start"))


class _Process:
    def __init__(self, step: Step, folder: Path, environment: dict[str, str]) -> None:
        self.step, self._start = step, time.monotonic()
        stem = step.name.replace("/", "-")
        self._output, self._records = folder / f"{stem}.txt", folder / f"{stem}.jsonl"
        self._records.touch()
        own = {RECORDS: str(self._records), "PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1"}
        with self._output.open("wb") as output:
            self._process = subprocess.Popen(
                step.command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=ROOT,
                env=os.environ | environment | own | step.environment,
            )

    def code(self) -> int | None:
        return self._process.poll()

    def family(self) -> list[psutil.Process]:
        """The process and its descendants, if it is still running."""
        with suppress(psutil.Error):
            if self.code() is None:
                parent = psutil.Process(self._process.pid)
                return [parent, *parent.children(recursive=True)]
        return []

    def result(self, code: int | None) -> Result:
        data = self._output.read_bytes()
        if len(data) > 2 * _KEPT_BYTES:
            data = data[:_KEPT_BYTES] + b"\n[...]\n" + data[-_KEPT_BYTES:]
        output = data.decode(errors="replace")
        whole_lines = self._records.read_text("utf-8").split("\n")[:-1]
        ended = Ended(code, output, [json.loads(line) for line in whole_lines])
        try:
            outcome = self.step.judge(ended)
        except Exception as error:  # a tool may print anything, and the other steps must still run
            outcome = Outcome(Status.UNFINISHED, f"its output could not be read: {error!r}")
        return Result(self.step, outcome, output, time.monotonic() - self._start)


def _kill(processes: list[psutil.Process]) -> None:
    """Each worker first prints where it is. A process stuck in the driver is not waited for."""
    for number in [getattr(signal, name, signal.SIGTERM) for name in ("SIGUSR1", "SIGKILL")]:
        for process in processes:
            with suppress(psutil.Error):
                process.send_signal(number)
        processes = psutil.wait_procs(processes, timeout=1)[1]
