"""Fit each case on the GPU, and compare with the hashes of the CPU's results.

A case also fails if it did not take the path that it is there for.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from bench.hardware import hashes
from bench.hardware.calls import Call, Watch
from bench.hardware.machine import card_name, cupy
from bench.hardware.problems import PROBLEMS
from bench.hardware.steps import Ended, Outcome, Step, record, worker

RUNS = 3
_OVERFLOWS = "launches after a full queue"
_CHECKPOINTS = "launches from checkpoints"
_RESUMING = {_OVERFLOWS: "resumes", _CHECKPOINTS: "resumed"}
"""The field of a kernel's argument that is set when it goes on where an earlier launch stopped."""
_QUEUE_BYTES = 4
"""For each row. That is room for one pair to four rows, and a row has several neighbours."""


class Case(NamedTuple):
    problem: str
    must_run: str
    """A kernel that shows the path to have been taken, or a key of `_RESUMING`."""
    out_of_core: bool = False


CASES = {
    "recall": Case("recall", "rank_centres"),
    "diffusion": Case("diffusion", "average"),
    "hdbscan": Case("hdbscan", "find_shortest_edges"),
    "hdbscan-8-columns": Case("hdbscan-8-columns", "find_core_distances"),
    "out-of-core-many-columns": Case("many-columns", "encode_leaves", out_of_core=True),
    "out-of-core": Case("out-of-core", "join_near", out_of_core=True),
    "full-queue": Case("full-queue", _OVERFLOWS),
    "many-columns": Case("many-columns", "multiply_tiles"),
    "k-center-many-columns": Case("k-center-many-columns", "accept_picks"),
    "k-center": Case("k-center", "accept_picks"),
    "few-columns": Case("few-columns", "join_near"),
    "times-many-columns": Case("times-many-columns", _CHECKPOINTS),
    "times": Case("times", "join_near"),
    "box": Case("box", "join_near"),
}
"""The slowest first."""


def steps(small: bool) -> list[Step]:
    size, made = "small" if small else "large", []
    for name, case in CASES.items():
        rows, width = getattr(PROBLEMS[case.problem], size)
        command = worker("parity", name=name, sizes=[size] * RUNS)
        made.append(Step(f"parity/{name}", command, judge, gigabytes(rows, width)))
    return made


def gigabytes(rows: int, width: int) -> float:
    """For a process: its libraries, the rows, their unit vectors and cores, and the index."""
    return 1 + rows * (12 * width + 300) / 1e9


def judge(ended: Ended) -> Outcome:
    summary = f"{len(ended.records)} fits with the CPU's results"
    return ended.outcome(summary, faults_of(ended), *ended.records)


def faults_of(ended: Ended) -> list[str]:
    runs = enumerate(ended.records, 1)
    return [f"fit {number}: {run['faults']}" for number, run in runs if run["faults"]]


def work(name: str, sizes: list[str], sanitized: bool = False) -> None:
    """One fit for each of `sizes`. Every second one takes a CuPy array, unless out-of-core."""
    card_name()
    if sanitized:  # arrays in a pool share allocations, which hides overruns
        cupy().cuda.set_allocator(None)
    watch = Watch("-lineinfo") if sanitized else Watch()
    case, X = CASES[name], np.empty(0)
    problem = PROBLEMS[case.problem]
    for number, size in enumerate(sizes):
        if X.shape != (shape := getattr(problem, size)):
            X = problem.make(*shape)
        on_device = number % 2 == 1 and not case.out_of_core
        found, launches = _fit(case, upload(X) if on_device else X, watch)
        found["input"] = hashes.digest(X, "<f4")  # after the fit, which must not change it
        faults = differences(found, hashes.committed()[hashes.key(case.problem, shape)])
        if not launches[case.must_run]:
            faults.append(f"no {case.must_run}, so the case did not test what it names")
        if "recall" in problem.params and found["recall"] == 1:
            faults.append("the search was exact, so no cells were tested")
        row = {"rows": shape[0], "columns": shape[1], "input": "CuPy" if on_device else "NumPy"}
        row |= {
            "clusters": found.get("clusters"),
            "result": found.get("labels") or found["embedding"],
        }
        row |= {"launches": f"{launches[case.must_run]:,} {case.must_run}"}
        record(**row, faults=", ".join(faults))


def differences(found: dict[str, Any], expected: dict[str, Any]) -> list[str]:
    return [
        f"{name} {value} (expected {expected.get(name)})"
        for name, value in found.items()
        if value != expected.get(name)
    ]


def upload(X: np.ndarray) -> Any:
    """`cupy.asarray` would first copy all of it to pinned memory."""
    on_device = cupy().empty(X.shape, X.dtype)
    on_device.set(X)
    return on_device


def _fit(case: Case, X: Any, watch: Watch) -> tuple[dict[str, Any], Counter[str]]:
    launches: Counter[str] = Counter()

    def count(call: Call) -> nullcontext:
        launches[call.name] += 1
        launches.update(name for name, field in _RESUMING.items() if _is_set(call, field))
        return nullcontext()

    watch.around, options = count, {}
    if case.must_run == _OVERFLOWS:
        options["max_mbytes_per_batch"] = _QUEUE_BYTES * len(X) / 1e6
    with _too_small_for(X) if case.out_of_core else nullcontext():
        model = PROBLEMS[case.problem].fit(X, "cuda", **options)
    return hashes.describe(model), launches


def _is_set(launch: Call, field: str) -> bool:
    structs = (given for given in launch.arguments[2] if isinstance(given, np.ndarray))
    return any(one[field].item() for one in structs if field in (one.dtype.names or ()))


@contextmanager
def _too_small_for(X: np.ndarray) -> Iterator[None]:
    """Limit CuPy's pool to less than the rows alone, so that a fit can only be out-of-core."""
    pool = cupy().get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(size=X.nbytes * 9 // 10)
    try:
        cupy().empty(X.shape, X.dtype)
    except MemoryError:
        pass
    else:
        raise RuntimeError("The pool's limit has no effect, so the fit would not be out-of-core.")
    yield
    pool.set_limit(size=0)
