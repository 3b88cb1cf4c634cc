"""report.md, report.json and log.txt, written again after every step."""

import json
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bench.hardware.machine import is_simulator
from bench.hardware.steps import Result, Status

_SIMULATED = (
    "**This ran on a simulator ({}), not on a GPU. It says nothing of hardware, and holds no "
    "timing.**"
)
_TABLES = {
    "parity": (
        "Parity",
        "Each fit is compared with hashes of the CPU's labels, cores and sample. `launches` shows "
        "that a case took the path that it names.",
    ),
    "timing": (
        "Timings",
        "`fit` is one fit with its kernels compiled and CuPy's pool empty. A second fit, with a "
        "CUDA event before and after each call of CuPy, is split into the time in which a kernel "
        "ran, the further time in which a copy ran, and the rest, in which the GPU waited for the "
        "host. `peak` is the most of CuPy's pool in use, CuPy input included. Results are checked "
        "against `reference`. report.json has each kernel's time.",
    ),
    "cuml": ("cuML", "The same inputs. cuML has no `recall`, so that job is its exact search."),
    "ncu": (
        "Nsight Compute",
        "The longest launch of each of a fit's costliest kernels. report.json has all counters.",
    ),
}


class Report:
    def __init__(self, folder: Path, command: str) -> None:
        self._folder, self._command = folder, command
        self._results: list[Result] = []
        self._complete = False
        self.write()

    @property
    def machine(self) -> dict[str, Any]:
        """What the first step found."""
        rows = self._results[0].outcome.rows if self._results else ()
        return rows[0] if rows else {}

    @property
    def simulated(self) -> bool:
        return is_simulator(self.machine.get("GPU", ""))

    @property
    def passed(self) -> bool:
        """A check that did not finish may have hung, so it does not pass."""
        return self._complete and not any(
            outcome.status == Status.FAILED or (step.essential and outcome.status != Status.PASSED)
            for step, outcome, *_ in self._results
        )

    def add(self, result: Result) -> None:
        self._results.append(result)
        self.write()

    def complete(self) -> None:
        self._complete = True
        self.write()

    def headline(self) -> list[str]:
        counts = Counter(result.outcome.status for result in self._results)
        if counts[Status.FAILED]:
            verdict = "FAILED"
        elif not self._complete:
            verdict = "NOT FINISHED: the command is still running, or was stopped"
        elif not self.passed:
            verdict = "NOT FINISHED: a check hung, or needs more `--minutes`"
        else:
            verdict = "PASSED"
        steps = ", ".join(f"{counts[status]} {status}" for status in Status if counts[status])
        lines = [_SIMULATED.format(self.machine["GPU"])] if self.simulated else []
        lines.append(f"**{verdict}.** Steps: {steps or 'none'}.")
        if tests := Counter(row["result"] for row in self._rows("tests")):
            lines[-1] += f" Tests: {', '.join(f'{n} {result}' for result, n in tests.items())}."
        return lines

    def write(self) -> None:
        content = {
            "simulator": self.simulated,
            "passed": self.passed,
            "complete": self._complete,
            "command": self._command,
            "steps": [
                self._step(result) | {"rows": result.outcome.rows} for result in self._results
            ],
        }
        logs = (f"===== {result.step.name}\n{result.output}\n" for result in self._results)
        for name, text in [
            ("report.md", self._markdown()),
            ("report.json", json.dumps(content, indent=1)),
            ("log.txt", "".join(logs)),
        ]:
            draft = self._folder / "draft.tmp"
            draft.write_text(text + "\n", "utf-8")
            draft.replace(self._folder / name)

    def _step(self, result: Result) -> dict[str, Any]:
        status, summary, _ = result.outcome
        step = {"step": result.step.name, "status": status, "summary": summary}
        is_on_hardware = "GPU" in self.machine and not self.simulated
        return step | {"seconds": result.seconds} if is_on_hardware else step

    def _rows(self, kind: str) -> list[dict[str, Any]]:
        return [
            {"case": step.name.partition("/")[2], **row}
            for step, outcome, *_ in self._results
            if step.name.partition("/")[0] == kind
            for row in outcome.rows
        ]

    def _markdown(self) -> str:
        parts = ["# gpu-dbscanpp: hardware report", *self.headline()]
        parts.append(f"Made by `{self._command}`. Each step's output is in log.txt.")
        facts = ({"what": name, "value": value} for name, value in self.machine.items())
        parts += ["## Machine", _table(facts)]
        worst_first = [Status.FAILED, Status.UNFINISHED, Status.PASSED, Status.SKIPPED]
        results = sorted(self._results, key=lambda result: worst_first.index(result.outcome.status))
        parts += ["## Steps", _table(map(self._step, results))]
        for kind, (title, method) in _TABLES.items():
            if self.simulated and kind == "timing":
                title, method = "The jobs that a GPU would time", "Only their results are checked."
            if rows := self._rows(kind):
                parts += [f"## {title}", method, _table(rows)]
        return "\n\n".join(parts)


def _table(rows: Iterable[dict[str, Any]]) -> str:
    """Values that are themselves tables are left to report.json."""
    rows = list(rows)
    names = (name for row in rows for name, value in row.items() if not isinstance(value, dict))
    header = list(dict.fromkeys(names))
    lines = [header, ["---"] * len(header)]
    lines += [[_cell(row.get(name)) for name in header] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else "Nothing yet."


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    if isinstance(value, int):
        return f"{value:,}"
    return "" if value is None else " ".join(str(value).replace("|", "\\|").split())
