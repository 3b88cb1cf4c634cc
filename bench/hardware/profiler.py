"""Nsight Compute's counters, for the longest launch of each of a fit's costliest kernels."""

import csv
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from bench.hardware.calls import Call, Watch
from bench.hardware.machine import cupy, find_tool
from bench.hardware.parity import upload
from bench.hardware.problems import PROBLEMS
from bench.hardware.steps import Ended, Outcome, Status, Step, worker
from bench.hardware.timeline import Timeline, seconds_by_name

_PROFILED = ("many-columns", "few-columns", "recall", "hdbscan")
_KERNELS = 3
_SECTIONS = (
    *("SpeedOfLight", "LaunchStats", "Occupancy", "SchedulerStats", "WarpStateStats"),
    *("ComputeWorkloadAnalysis", "MemoryWorkloadAnalysis"),
)
_CONFLICTS = "l1tex__data_bank_conflicts_pipe_lsu_mem_shared.sum"
_WAVEFRONTS = "l1tex__data_pipe_lsu_wavefronts_mem_shared.sum"
_COLUMNS = {
    "duration, ns": "gpu__time_duration.sum",
    "blocks": "launch__grid_size",
    "registers": "launch__registers_per_thread",
    "occupancy, %": "sm__warps_active.avg.pct_of_peak_sustained_active",
    "compute, %": "sm__throughput.avg.pct_of_peak_sustained_elapsed",
    "memory, %": "gpu__compute_memory_throughput.avg.pct_of_peak_sustained_elapsed",
    "active lanes": "smsp__thread_inst_executed_per_inst_executed.ratio",
    "L1 hits, %": "l1tex__t_sector_hit_rate.pct",
    "L2 hits, %": "lts__t_sector_hit_rate.pct",
    "shared wavefronts": _WAVEFRONTS,
    "bank conflicts": _CONFLICTS,
}


def steps(small: bool, simulated: bool, folder: Path) -> list[Step]:
    program = find_tool("ncu")
    if simulated or program is None:
        skip = "a simulator has no counters" if simulated else "ncu is not installed"
        return [Step("ncu", [], partial(judge, folder), essential=False, skip=skip)]
    made = []
    for name in _PROFILED:
        table = folder / f"ncu-{name}.csv"
        # By default ncu would lock the GPU's clocks, and others may be using it.
        command = [program, "--clock-control", "none", "--profile-from-start", "off"]
        command += [argument for section in _SECTIONS for argument in ("--section", section)]
        command += ["--metrics", f"{_CONFLICTS},{_WAVEFRONTS}"]
        command += ["--csv", "--page", "raw", "--print-units", "base", "--log-file", str(table)]
        command += worker("profiler", name=name, small=small)
        options: dict[str, Any] = {"essential": False, "environment": {"LC_NUMERIC": "C"}}
        made.append(Step(f"ncu/{name}", command, partial(judge, table), **options))
    return made


def judge(table: Path, ended: Ended) -> Outcome:
    """The raw page has a line of names, one of units, and then one for each launch."""
    lines = table.read_text(errors="replace").splitlines() if table.exists() else []
    launches = list(csv.DictReader(line for line in lines if line.startswith('"')))[1:]
    rows = tuple(_row(launch) for launch in launches)
    if rows and ended.code == 0:
        return Outcome(Status.PASSED, f"{len(rows)} launches profiled", rows)
    errors = [line for line in [*lines, *ended.output.splitlines()] if "==ERROR==" in line]
    cause = "out of time" if ended.code is None else ended.last_line or "no launch was profiled"
    return Outcome(Status.UNFINISHED, " ".join(errors[:2]) or cause, rows)


def _row(launch: dict[str, str]) -> dict[str, Any]:
    counters = {name: _number(value) for name, value in launch.items() if "__" in name}
    shown = {column: counters.get(metric) for column, metric in _COLUMNS.items()}
    return {"kernel": launch["Kernel Name"], **shown, "counters": counters}


def _number(text: str) -> int | float | str:
    digits = text.replace(",", "")
    with suppress(ValueError):
        return float(digits) if "." in digits else int(digits)
    return text


def work(name: str, small: bool) -> None:
    """One fit finds the launches, and a second runs those with the profiler on."""
    watch, problem, runtime = Watch(), PROBLEMS[name], cupy().cuda.runtime
    X, timeline = upload(problem.make(*(problem.small if small else problem.large))), Timeline()
    watch.around = timeline.around
    problem.fit(X, "cuda")
    spans, longest, launched = timeline.spans(), {}, Counter[str]()
    for kernel in list(seconds_by_name(spans))[:_KERNELS]:
        seconds = [end - start for call, start, end in spans if call.name == kernel]
        longest[kernel] = seconds.index(max(seconds))

    @contextmanager
    def around(call: Call) -> Iterator[None]:
        is_chosen = launched[call.name] == longest.get(call.name)
        launched[call.name] += 1
        if is_chosen:
            runtime.profilerStart()
        yield
        if is_chosen:
            runtime.profilerStop()

    watch.around = around
    problem.fit(X, "cuda")
