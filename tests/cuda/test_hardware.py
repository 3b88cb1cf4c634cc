"""`python -m bench.hardware`, in the harness and with stand-ins for NVIDIA's tools and cuML."""

import json
import os
import re
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from bench.hardware import __main__ as command
from bench.hardware import hashes, inputs, parity, profiler, sanitizer, steps, suite, timeline
from bench.hardware.calls import Call
from bench.hardware.problems import PROBLEMS, TIMED
from bench.hardware.report import Report
from bench.hardware.steps import ROOT, Capacity, Ended, Status, Step
from tests import oracle
from tests.cuda import harness

# As Nsight Compute 2025.3 prints its raw page, with fewer columns.
NCU_PAGE = """==PROF== Connected to process 7 (/usr/bin/python3)
==PROF== Disconnected from process 7
"ID","Host Name","Kernel Name","Block Size","gpu__time_duration.sum","launch__func_cache_config",\
"sm__warps_active.avg.pct_of_peak_sustained_active"
"","","","","ns","","%"
"0","127.0.0.1","join_near","(128, 1, 1)","1,420,832","CachePreferNone","93.89"
"""
# Each drops the tool's own arguments, and runs the rest.
SANITIZER = """#!/bin/sh
[ "$1" = --version ] && echo "Version 2025.3" && exit
echo "========= COMPUTE-SANITIZER"
until [ "$2" = -m ]; do shift; done
"$@"
echo "========= ERROR SUMMARY: 0 errors"
"""
NCU = f"""#!/bin/sh
[ "$1" = --version ] && echo "Version 2025.3" && exit
until [ "$1" = --log-file ]; do shift; done
echo '{NCU_PAGE}' > "$2"
shift 2
exec "$@"
"""
CUML = """
import numpy as np

class DBSCAN:
    def __init__(self, *, eps, metric="euclidean", algorithm="brute"): pass
    def fit_predict(self, X, *, out_dtype): return np.arange(len(X)) % 7

class HDBSCAN:
    def __init__(self, *, min_cluster_size, min_samples): self.count = min_samples
    def fit_predict(self, X): return np.arange(len(X)) % self.count
"""
WRONG_LABEL = """
from gpu_dbscanpp import DBSCAN
fit, fits = DBSCAN.fit, []

def wrong_the_third_time(model, X):
    fits.append(fit(model, X))
    if len(fits) == 3:
        model.labels_[model.labels_.argmax()] -= 1
    return model

DBSCAN.fit = wrong_the_third_time
"""


@pytest.fixture
def verify(request, tmp_path):
    """Runs the command with --small and without Numba. Each process first runs `site`."""
    if not harness.SUPPORTED or request.config.getoption("--gpu", False):
        pytest.skip("needs the CUDA harness: g++ on x86-64 Linux, and no --gpu")

    def verify(*arguments, card=None, site=""):
        (tmp_path / "sitecustomize.py").write_text(
            "import sys\n"
            "sys.modules.update(numba=None, pandas=None, faiss=None, pynvml=None)\n"
            "from tests.cuda import simulated_card\n"
            f"gpu = simulated_card.install({card!r})\n{site}"
        )
        folders = os.environ["PATH"].split(os.pathsep)
        plain = [folder for folder in folders if not os.path.exists(f"{folder}/compute-sanitizer")]
        environment = {
            "PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}",
            "PATH": os.pathsep.join([str(tmp_path), *plain]),
            "CUDA_PATH": str(tmp_path),
        }
        out = tmp_path / "out"
        done = subprocess.run(
            [sys.executable, "-m", "bench.hardware", "--small", "--out", out, *arguments],
            cwd=ROOT,
            env=os.environ | environment,
            capture_output=True,
            text=True,
        )
        assert not done.stderr
        files = {path.name: path.read_text("utf-8") for path in out.iterdir()}
        by_name = {step["step"]: step for step in json.loads(files["report.json"])["steps"]}
        return done.returncode, by_name, files

    return verify


def having(by_name, status):
    return {name for name, step in by_name.items() if step["status"] == status}


def test_it_passes_on_a_simulator_and_says_so_with_no_timing(verify):
    status, by_name, files = verify("--jobs", "2")
    assert status == 0, files["report.md"] + files["log.txt"]
    assert set(files) == {"report.md", "report.json", "log.txt"}
    assert having(by_name, "passed") == {
        *("versions", "doctor", "tests/1", "tests/2"),
        *(f"parity/{name}" for name in parity.CASES),
        *(f"timing/{name}" for name in TIMED),
    }
    assert having(by_name, "skipped") == {*sanitizer.TOOLS, "ncu", "cuml"}
    assert [row["input"] for row in by_name["parity/box"]["rows"]] == ["NumPy", "CuPy", "NumPy"]
    tests = [row["test"] for name in ("tests/1", "tests/2") for row in by_name[name]["rows"]]
    assert len(tests) == len(set(tests)) > 5

    assert "ran on a simulator (Simulated GPU)" in files["report.md"].split("\n")[2]
    for text in files.values():
        assert not re.search(r"seconds|, n?s\b|\d\.\d+s\b", text)


def test_one_wrong_label_in_one_fit_fails_it_and_the_other_steps_still_run(verify):
    only = ["parity/few-columns", "parity/k-center"]
    status, by_name, files = verify("--jobs", "1", "--only", *only, site=WRONG_LABEL)
    assert status == 1 and "**FAILED.**" in files["report.md"]
    assert having(by_name, "passed") == {"versions", "parity/k-center"}
    assert re.fullmatch(r"fit 3: labels \w+ \(expected \w+\)", by_name[only[0]]["summary"])


def test_a_case_that_misses_its_path_fails(verify):
    site = (
        "from bench.hardware import parity, problems\n"
        "parity.RUNS, parity._QUEUE_BYTES, problems._TOO_FEW_FOR_CELLS = 1, 1e6, 0\n"
        "gpu.cupy.cuda.MemoryPool.set_limit = lambda pool, size: None\n"
    )
    causes = {
        "parity/full-queue": "no launches after a full queue",
        "parity/recall": "no cells were tested",
        "parity/out-of-core": "would not be out-of-core",
    }
    status, by_name, _ = verify("--only", *causes, site=site)
    assert status == 1 and having(by_name, "failed") == set(causes)
    for name, cause in causes.items():
        assert cause in by_name[name]["summary"]


def test_on_a_card_it_gives_timings_and_runs_the_tools(verify, tmp_path):
    for name, text in [("compute-sanitizer", SANITIZER), ("ncu", NCU), ("cuml/cluster.py", CUML)]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    only = ["memcheck/box", "timing/few-columns", "ncu/few-columns", "cuml/hdbscan"]
    status, by_name, files = verify("--only", *only, card="Stand-in")
    assert status == 0 and having(by_name, "passed") == {"versions", *only}, files["log.txt"]
    assert "simulator" not in files["report.md"] and "| kernels, s |" in files["report.md"]
    assert "The pool is off." in files["log.txt"]

    from_numpy, from_cupy = by_name["timing/few-columns"]["rows"]
    for row in (from_numpy, from_cupy):
        parts = [row[f"{part}, s"] for part in ("kernels", "copies", "host")]
        assert min(parts) > 0 and sum(parts) == pytest.approx(row["with events, s"])
        assert {"join_near", "cupy.get"} <= set(row["by name, s"])
        assert row["peak, GB"] > 12e-9 * row["rows"] and row["reference"] == "the CPU"
    assert "cupy.set" in from_numpy["by name, s"]

    marks = [int(number) for number in re.findall(r"Profiling .* launch (\d+)", files["log.txt"])]
    assert np.diff(marks)[::2].tolist() == [1, 1, 1]
    assert [row["clusters"] for row in by_name["cuml/hdbscan"]["rows"]] == [4, 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only", "parity/none"], "no step 'parity/none': choose from doctor"),
        (["--minutes", "nan"], "--minutes must be a number above 0"),
        (["--jobs", "0"], "--jobs must be a number above 0"),
        (["--out", __file__], "cannot write to --out"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        command.main(["--out", str(tmp_path / "out"), *arguments])
    assert message in capsys.readouterr().err and not any(tmp_path.iterdir())


def python_step(name, code, **options):
    def judge(ended):
        return ended.outcome(ended.last_line, [], *ended.records)

    return Step(name, [sys.executable, "-c", code], judge, **options)


def test_a_step_that_hangs_is_killed_with_its_children_and_keeps_its_records(tmp_path):
    hang = (
        "import subprocess, sys; from bench.hardware.steps import record\n"
        "child = subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(600)'])\n"
        "record(child=child.pid); child.wait()"
    )
    some = [
        python_step("crash", "raise SystemExit('broken')"),
        Step("absent", [str(tmp_path / "absent")], None),
        python_step("hang", hang),
        python_step("late", "print('never')"),
    ]
    results = steps.run(some, time.monotonic() + 5, Capacity(1, 9), tmp_path)
    crash, absent, hung, late = (result.outcome for result in results)
    assert crash[:2] == (Status.FAILED, "exit status 1: broken")
    assert absent.status == hung.status == late.status == Status.UNFINISHED
    assert "before it could start" in late.summary
    child = hung.rows[0]["child"]
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("essential", [True, False])
def test_only_a_check_must_finish_and_a_report_cut_short_says_so(tmp_path, essential):
    report = Report(tmp_path, "command")
    step = Step("step", [], None, essential=essential)
    report.add(steps.Result(step, Ended(None, "", []).outcome("nothing", [])))
    assert not report.passed and "was stopped" in (tmp_path / "report.md").read_text()
    report.complete()
    assert json.loads((tmp_path / "report.json").read_text())["passed"] == (not essential)


def test_every_stage_gets_time_even_if_all_before_it_use_theirs(tmp_path):
    stages, left = command.chosen(command.plan(False, False, 16, tmp_path), None), 500
    for number, stage in enumerate(stages):
        left -= (limit := command.time_limit(stages[number:], left))
        assert limit >= 0.3 * stage.seconds and left >= 0


def test_a_test_that_crashes_or_hangs_is_named():
    records = [{"test": "a", "result": result} for result in ("started", "passed")]
    records.append({"test": "b", "result": "started"})
    assert suite.judge(Ended(-11, "", records))[:2] == (Status.FAILED, "exit status -11 in b")
    assert suite.judge(Ended(None, "", records)).summary == "out of time, after 1 passed, in b"
    records.append({"test": "b", "result": "failed"})
    assert suite.judge(Ended(1, "", records))[:2] == (Status.FAILED, "1 passed, 1 failed; b")


OVERRUN = "Invalid __global__ write of size 4 bytes\n    at join_near+0x70 in stages.cu:9"
RACE = "Warning: Race reported between Write access at a+0x9\n    and Read access at b [4 hazards]"


@pytest.mark.parametrize(
    ("code", "output", "status", "summary"),
    [
        (0, "ERROR SUMMARY: 0 errors", "passed", "with no finding"),
        (0, "RACECHECK SUMMARY: 0 hazards displayed (0 errors, 0 warnings)", "passed", "no find"),
        (1, f"{OVERRUN}\nERROR SUMMARY: 32 errors", "failed", "in stages.cu:9; ERROR SUMMARY: 32"),
        (None, OVERRUN, "failed", "bytes at join_near"),
        (
            0,
            f"{RACE}\nRACECHECK SUMMARY: 1 hazard displayed (0 errors, 1 warning)",
            "failed",
            " b ",
        ),
        (None, "Barrier error detected. Divergent thread(s) in warp", "failed", "Divergent"),
        (0, "Something new\nERROR SUMMARY: 1 error", "failed", "1 error"),
        (1, "Target application returned an error\nERROR SUMMARY: 0 errors", "failed", "status 1"),
        (1, "Error: Device not supported.\nERROR SUMMARY: 1 error", "unfinished", "not supported"),
        (
            255,
            "Error: Target application terminated before first instrumented",
            "unfinished",
            "run",
        ),
        (255, "unrecognised option '--padding'", "unfinished", "unrecognised"),
        (0, "", "unfinished", "no summary"),
        (None, "", "unfinished", "out of time"),
    ],
)
def test_the_sanitizers_output_is_read(code, output, status, summary):
    lines = "".join(f"========= {line}\n" for line in f"COMPUTE-SANITIZER\n{output}".split("\n"))
    outcome = sanitizer.judge(Ended(code, lines, [{"faults": ""}]))
    assert outcome.status == status and summary in outcome.summary


def test_the_profilers_output_is_read(tmp_path):
    (table := tmp_path / "table").write_text(NCU_PAGE)
    status, _, (row,) = profiler.judge(table, Ended(0, "", []))
    assert (status, row["kernel"], row["duration, ns"]) == ("passed", "join_near", 1_420_832)
    assert row["occupancy, %"] == 93.89 and len(row["counters"]) == 3

    table.write_text("==ERROR== ERR_NVGPUCTRPERM - The user does not have permission\n")
    status, summary, rows = profiler.judge(table, Ended(1, "", []))
    assert (status, rows) == ("unfinished", ()) and "ERR_NVGPUCTRPERM" in summary


def test_work_that_overlaps_is_counted_once():
    spans = [("cupy.set", 0, 2), ("join_near", 1, 4), ("cupy.sort", 2, 3), ("cupy.get", 6, 6.5)]
    parts = timeline.split([timeline.Span(Call(name, ()), *times) for name, *times in spans], 10)
    assert parts == {"kernels, s": 3, "copies, s": 1.5, "host, s": 5.5}


def test_the_hash_of_the_inputs_is_splitmix64():
    """Its first outputs for the seed 0, which every implementation shares."""
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert inputs._hash(np.arange(1, 4), 0).tolist() == expected


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_hashes_are_todays(name):
    """If not, run `python -m bench.hardware.hashes NAME`. That makes the large ones again too."""
    committed, problem = hashes.committed(), PROBLEMS[name]
    assert {hashes.key(name, shape) for shape in hashes.shapes(name)} <= set(committed)
    assert hashes.on_cpu(name, problem.small, "numpy") == committed[hashes.key(name, problem.small)]
    if name == "recall":  # only here is it the planning of cells that decides
        found = hashes.on_cpu(name, problem.medium, "auto")
        assert found == committed[hashes.key(name, problem.medium)]


@pytest.mark.parametrize("name", ["few-columns", "many-columns"])
def test_the_hashes_are_those_of_the_definition(name):
    problem = PROBLEMS[name]
    X = problem.make(*problem.small)
    assert_array_equal(X, X.round())
    expected = oracle.cluster(X, problem.params["eps"], 5, lowest=True)
    committed = hashes.committed()[hashes.key(name, X.shape)]
    assert committed["labels"] == hashes.digest(expected.labels)
    assert committed["cores"] == hashes.digest(expected.cores)


def test_the_box_and_the_times_change_the_labels():
    for name in ("box", "times"):
        problem = PROBLEMS[name]
        plain = oracle.cluster(problem.make(*problem.small), problem.params["eps"], 5, lowest=True)
        committed = hashes.committed()[hashes.key(name, problem.small)]
        assert committed["cores"] != hashes.digest(plain.cores)
