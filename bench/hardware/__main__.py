"""Check and time the CUDA backend on this machine's GPU, and write a report to send.

The exit status is 1 if a result is wrong, or if doctor, the tests or a parity case does not finish.
"""

import argparse
import math
import shlex
import signal
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from joblib import cpu_count

from bench.hardware import machine, parity, peer, profiler, sanitizer, steps, suite, timing
from bench.hardware.report import Report
from bench.hardware.steps import Capacity, Stage, Step

_MINUTES, _SIMULATOR_MINUTES = 9, 90
_RESERVE = 15
"""Seconds to start Python, and to end the last steps."""
_VERSIONS_SECONDS = 60
_MOST_PROCESSES = 16
"""Processes take turns on a GPU, so more would only wait."""
_MEMORY_SHARE = 0.8
_TIMING_SECONDS = {"few-columns": 40, "hdbscan": 40, "recall": 100, "diffusion": 40}


def plan(small: bool, simulated: bool, processes: int, folder: Path) -> list[Stage]:
    """Correctness comes first. Whatever measures time has the machine to itself.

    The tests wait for the GPU very often, so they do not share it with long kernels.
    """
    return [
        Stage([machine.doctor_step(), *suite.steps(processes, small, folder)], 130),
        Stage(parity.steps(small), 90),
        Stage(sanitizer.steps(small), 70),
        *(Stage([timing.step(name, small)], seconds) for name, seconds in _TIMING_SECONDS.items()),
        *(Stage([step], 20) for step in profiler.steps(small, simulated, folder)),
        *(Stage([step], 15) for step in peer.steps(small, simulated)),
    ]


def chosen(stages: list[Stage], only: list[str] | None) -> list[Stage]:
    """With the steps that `only` does not name marked as skipped. Those take no time."""

    def choose(step: Step) -> Step:
        if only is None or step.name in only or step.name.partition("/")[0] in only:
            return step
        return replace(step, essential=False, skip="left out by --only")

    stages = [Stage([choose(step) for step in some], seconds) for some, seconds in stages]
    return [Stage(some, 0 if all(s.skip for s in some) else seconds) for some, seconds in stages]


def time_limit(stages: list[Stage], seconds_left: float) -> float:
    """The seconds of the first of the remaining `stages`.

    It gets its share of what is left, and may borrow a third as much again from the later ones,
    since it matters more than they do.
    """
    share = stages[0].seconds / max(1, sum(stage.seconds for stage in stages))
    return seconds_left * min(4 / 3 * share, (1 + share) / 2)


def parser() -> argparse.ArgumentParser:
    made = argparse.ArgumentParser("python -m bench.hardware", description=__doc__)
    add = made.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the report")
    add("--small", action="store_true", help="the same steps on tiny inputs, for a simulator")
    add(
        "--minutes",
        type=float,
        help=f"the limit for the whole (default: {_MINUTES}; {_SIMULATOR_MINUTES} on a simulator)",
    )
    add("--jobs", type=int, help=f"processes at a time (default: the cores, to {_MOST_PROCESSES})")
    add("--only", nargs="+", metavar="STEP", help="such as tests, memcheck or parity/recall")
    return made


def main(arguments: list[str]) -> int:
    start, options = time.monotonic(), parser()
    args = options.parse_args(arguments)
    for name in ("minutes", "jobs"):
        if (value := getattr(args, name)) is not None and not 0 < value < math.inf:
            options.error(f"--{name} must be a number above 0")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        names = [step.name for stage in plan(args.small, False, 1, folder) for step in stage.steps]
        known = dict.fromkeys([name.partition("/")[0] for name in names] + names)
        if unknown := set(args.only or ()) - set(known):
            options.error(f"no step {unknown.pop()!r}: choose from {', '.join(known)}")
        try:
            args.out.mkdir(parents=True, exist_ok=True)
            report = Report(args.out, f"{options.prog} {shlex.join(arguments)}")
        except OSError as error:
            options.error(f"cannot write to --out {args.out}: {error}")
        run_all(args, start, report, folder)
    print("", *report.headline(), f"The report is in {args.out}.", sep="\n")
    return int(not report.passed)


def run_all(args: argparse.Namespace, start: float, report: Report, folder: Path) -> None:
    def run(some: list[Step], seconds: float, capacity: Capacity) -> None:
        with closing(steps.run(some, time.monotonic() + seconds, capacity, folder)) as results:
            for result in results:
                report.add(result)
                status, summary, _ = result.outcome
                print(f"{result.step.name:<34}{status:<12}{summary}", flush=True)

    first = min(_VERSIONS_SECONDS, 60 * (args.minutes or _MINUTES))
    run([machine.versions_step()], first, Capacity(1, 0))
    minutes = args.minutes or (_SIMULATOR_MINUTES if report.simulated else _MINUTES)
    end = start + 60 * minutes - _RESERVE
    free = min(report.machine.get(f"free {side} memory, GB", 8) for side in ("host", "GPU"))
    capacity = Capacity(args.jobs or min(cpu_count(), _MOST_PROCESSES), _MEMORY_SHARE * free)
    stages = chosen(plan(args.small, report.simulated, capacity.processes, folder), args.only)
    for number, stage in enumerate(stages):
        run(stage.steps, time_limit(stages[number:], end - time.monotonic()), capacity)
    report.complete()


if __name__ == "__main__":
    # By an exception, so that the running steps are killed, as they are after Ctrl-C.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    sys.exit(main(sys.argv[1:]))
