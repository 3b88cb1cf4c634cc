"""The parity cases at smaller sizes, under NVIDIA's compute-sanitizer."""

import re
from itertools import product

from bench.hardware import parity
from bench.hardware.machine import find_tool
from bench.hardware.steps import Ended, Outcome, Status, Step, worker

_OWN_KERNELS = [
    argument
    for library in ("cub", "thrust", "cupy_")
    for argument in ("--kernel-name-exclude", f"kns={library}")
]
TOOLS = {
    "racecheck": _OWN_KERNELS,
    # Padding keeps an overrun from landing in the next allocation. CuPy and the library handle the
    # errors of API calls, and some are expected.
    "memcheck": ["--padding", "512", "--report-api-errors", "no"],
    "synccheck": _OWN_KERNELS,
}
_FIRST_PORT, _PORTS = 49152, 16
"""Sanitizers that run at once each get their own range."""
_SUMMARY = re.compile(r"^=+ (?:ERROR|RACECHECK) SUMMARY: (\d+).*", re.MULTILINE)
_FINDING = re.compile(
    r"^=+ (?:Invalid |Barrier error|.*Race reported|.* hazard detected).*(?:\n=+ +(?:at|and) .*)?",
    re.MULTILINE,
)
_CANNOT_RUN = re.compile(
    r"^=+ .*(?:Device not supported|Failed to initialize|Internal Sanitizer|No attachable process"
    r"|before first instrumented|Unable to find injection).*",
    re.MULTILINE,
)


def steps(small: bool) -> list[Step]:
    program = find_tool("compute-sanitizer")
    if program is None:
        skip = "compute-sanitizer is not installed"
        return [Step(tool, [], judge, essential=False, skip=skip) for tool in TOOLS]
    # Going out-of-core takes a pool with a limit, and here there is no pool.
    cases = [name for name, case in parity.CASES.items() if not case.out_of_core]
    made = []
    for number, (tool, name) in enumerate(product(TOOLS, cases)):
        # Racecheck follows each access to shared memory on the host, which is far slower.
        sizes = ["small"] if small or tool == "racecheck" else ["small", "medium"]
        command = [program, "--tool", tool, *TOOLS[tool], "--show-backtrace", "device"]
        command += ["--print-limit", "20", "--launch-timeout", "300"]
        command += ["--port", str(_FIRST_PORT + _PORTS * number)]
        command += worker("parity", name=name, sizes=sizes, sanitized=True)
        made.append(Step(f"{tool}/{name}", command, judge, gigabytes=2, essential=False))
    return made


def judge(ended: Ended) -> Outcome:
    """A warning of racecheck counts too: it is a race within a warp."""
    faults, summary = parity.faults_of(ended), _SUMMARY.search(ended.output)
    if finding := _FINDING.search(ended.output):
        faults.append(_plain(finding))
    if not faults:
        if refusal := _CANNOT_RUN.search(ended.output):
            return Outcome(Status.UNFINISHED, f"the tool could not run: {_plain(refusal)}")
        if ended.code is not None and not summary:
            return Outcome(Status.UNFINISHED, f"the tool gave no summary: {ended.last_line}")
    if summary and (faults or int(summary[1])):
        faults.append(_plain(summary))
    return ended.outcome(f"{len(ended.records)} fits with no finding", faults)


def _plain(match: re.Match[str]) -> str:
    return " ".join(match[0].replace("=========", "").split())
