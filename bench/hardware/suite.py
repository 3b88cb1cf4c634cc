"""The hardware tests of tests/cuda, shared among several pytest processes without a plugin."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from bench.hardware.machine import cupy
from bench.hardware.steps import Ended, Outcome, Step, record, worker

_NAMED_FAILURES = 5


def steps(processes: int, small: bool, folder: Path) -> list[Step]:
    (claims := folder / "claims").mkdir(exist_ok=True)
    arguments = {"processes": processes, "small": small, "claims": str(claims)}
    # Whatever plugins and settings the machine has stay out of it.
    environment = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""}
    return [
        Step(
            f"tests/{i + 1}", worker("suite", first=i, **arguments), judge, environment=environment
        )
        for i in range(processes)
    ]


def judge(ended: Ended) -> Outcome:
    results = {found["test"]: found["result"] for found in ended.records}
    counts = Counter(result for result in results.values() if result != "started")
    summary = ", ".join(f"{count} {result}" for result, count in counts.items()) or "no tests"
    failed = [test for test, result in results.items() if result == "failed"]
    faults = [summary, *failed[:_NAMED_FAILURES]] if failed else []
    for test in (test for test, result in results.items() if result == "started"):
        if ended.code is None:
            summary += f", in {test}"
        else:
            faults.append(f"exit status {ended.code} in {test}")
    rows = ({"test": test, "result": result} for test, result in results.items())
    return ended.outcome(summary, faults, *rows)


def work(first: int, processes: int, small: bool, claims: str) -> int:
    # The tests of large data need Numba, and the parity steps do more without it.
    options = ["--gpu", "-k", "not large_data", "-qq", "-rfEs", "--tb=short"]
    options += ["-p", "no:cacheprovider", f"--basetemp={claims}-{first}"]
    return pytest.main(["tests/cuda", *options], [_Share(first / processes, small, Path(claims))])


class _Share:
    """Runs each test that no other process has claimed.

    Processes start at different places in the list, and so compile different kernels.
    """

    def __init__(self, start: float, small: bool, claims: Path) -> None:
        self._start, self._small, self._claims = start, small, claims
        self._result = ""

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        tests = [
            test
            for test in session.items
            if hasattr(test, "callspec") and test.callspec.params.get("cupy") == "hardware"
        ]
        if not tests:
            pytest.exit("No hardware test was collected.", returncode=1)
        if self._small:  # the first of each file
            tests = list({test.path: test for test in reversed(tests)}.values())
        for number in np.roll(np.arange(len(tests)), -int(self._start * len(tests))):
            try:
                (self._claims / str(number)).touch(exist_ok=False)
            except FileExistsError:
                continue
            test = tests[number]
            record(test=test.nodeid, result="started")
            self._result = "passed"
            test.ihook.pytest_runtest_protocol(item=test, nextitem=None)
            record(test=test.nodeid, result=self._result)
            if self._result == "failed" and not _device_answers():
                break  # every later test would fail here, so they are left to the other processes
        return True

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if not report.passed and self._result != "failed":
            self._result = report.outcome


def _device_answers() -> bool:
    """After a fault in a kernel, CUDA refuses all that its process asks."""
    try:
        cupy().zeros(1, np.int32).get()
    except (ImportError, RuntimeError):
        return False
    return True
