"""Time whole fits from NumPy and from CuPy input, and split them into kernels, copies and host."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np
import psutil

from bench.hardware import hashes
from bench.hardware.calls import Watch
from bench.hardware.machine import card_name, cupy, is_simulator
from bench.hardware.parity import differences, upload
from bench.hardware.problems import PROBLEMS, TIMED, Problem, timed_shapes
from bench.hardware.steps import Ended, Outcome, Status, Step, record, worker
from bench.hardware.timeline import Timeline, seconds_by_name, split

T = TypeVar("T")

PLACES: dict[str, Callable[[np.ndarray], Any]] = {"NumPy": np.asarray, "CuPy": upload}
_HOST_BYTES = 200
"""For each row, besides two copies of it."""
_PYTHON_LOOP_ROWS = 10**6
"""Without Numba, more rows of HDBSCAN would take the time of all the other jobs."""


def step(name: str, small: bool) -> Step:
    return Step(f"timing/{name}", worker("timing", name=name, small=small), judge, essential=False)


def judge(ended: Ended) -> Outcome:
    rows: dict[tuple[int, str], dict[str, Any]] = {}
    for found in ended.records:
        if "rows" in found:
            rows.setdefault((found["rows"], found["input"]), {}).update(found)
    faults = [found["fault"] for found in ended.records if "fault" in found]
    left_out = [found["left_out"] for found in ended.records if "left_out" in found]
    summary = f"up to {max(rows)[0]:,} rows" if rows else "no fit"
    outcome = ended.outcome("; ".join([summary, *left_out]), faults, *rows.values())
    if left_out and outcome.status == Status.PASSED:
        return outcome._replace(status=Status.UNFINISHED)
    return outcome


def work(name: str, small: bool) -> None:
    """On a simulator all of it runs, but no time is recorded."""
    problem, simulated = PROBLEMS[name], is_simulator(card_name())
    (watch := Watch()).include_cupy()
    for X in timed_inputs(name, small):
        if problem.estimator == "HDBSCAN" and len(X) > _PYTHON_LOOP_ROWS and not find_spec("numba"):
            record(left_out=f"{len(X):,} rows need Numba")
            return
        try:
            _measure(name, X, watch, simulated)
        except MemoryError as error:
            record(left_out=f"{len(X):,} rows do not fit: {str(error)[:150]}")
            return


def timed_inputs(name: str, small: bool) -> Iterator[np.ndarray]:
    """In ascending size, as far as the host's memory allows."""
    for rows, width in timed_shapes(name, small):
        if rows * (8 * width + _HOST_BYTES) > psutil.virtual_memory().available:
            record(left_out=f"{rows:,} rows do not fit in the host's memory")
            return
        yield PROBLEMS[name].make(rows, width)


def timed(call: Callable[[], T]) -> tuple[T, float]:
    """Its result and its seconds, from an idle device to an idle device."""
    stream = cupy().cuda.get_current_stream()
    stream.synchronize()
    start = time.perf_counter()
    result = call()
    stream.synchronize()
    return result, time.perf_counter() - start


def _measure(name: str, X: np.ndarray, watch: Watch, simulated: bool) -> None:
    """For each kind of input, one fit as a user would run it, and one with events."""
    problem, expected = PROBLEMS[name], hashes.committed().get(hashes.key(name, X.shape))
    reference = "the CPU" if expected else "the other input"
    for kind, place in PLACES.items():
        given, row = place(X), {"rows": len(X), "columns": X.shape[1], "input": kind}
        if X.shape != TIMED[name]:  # the smaller sizes have loaded all that the full one needs
            problem.fit(given, "cuda")
        cupy().get_default_memory_pool().free_all_blocks()
        model, seconds = timed(partial(problem.fit, given, "cuda"))
        found = hashes.describe(model)
        del model
        expected = expected or found
        record(
            **row, **{key: found.get(key) for key in ("clusters", "recall")}, reference=reference
        )
        if wrong := differences(found, expected):
            record(fault=f"{len(X):,} rows from {kind}: {', '.join(wrong)}")
        if not simulated:
            record(**row, **{"fit, s": seconds})
        parts, peak = _traced(problem, given, watch)
        record(**row, **({} if simulated else parts), **{"peak, GB": peak / 1e9})


def _traced(problem: Problem, X: Any, watch: Watch) -> tuple[dict[str, Any], int]:
    """The parts of a fit's time, and the most bytes of CuPy's pool in use, a CuPy `X` included."""
    pool = cupy().get_default_memory_pool()
    hook: Any = cupy().cuda.MemoryHook

    class Peak(hook):
        name, most = "Peak", 0

        def malloc_postprocess(self, **_: object) -> None:
            self.most = max(self.most, pool.used_bytes())

    timeline, peak = Timeline(), Peak()
    watch.around = timeline.around
    with peak:
        seconds = timed(lambda: problem.fit(X, "cuda"))[1]
    watch.around = lambda call: nullcontext()
    spans = timeline.spans()
    parts: dict[str, Any] = {"with events, s": seconds, **split(spans, seconds)}
    parts["launches"] = sum(span.call.is_launch for span in spans)
    parts["by name, s"] = seconds_by_name(spans)
    return parts, peak.most
