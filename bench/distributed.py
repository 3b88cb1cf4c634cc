"""DBSCAN++ on local Dask workers: `python -m bench.distributed scaling|memory|rounds`.

Every fit is held against the single-process result. The exit status is 1 if a target is missed.
"""

import argparse
import logging
import math
import os
import re
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.utils import key_split
from distributed import Client, LocalCluster

import gpu_dbscanpp
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs import data as door
from gpu_dbscanpp._inputs.metrics import Metric
from gpu_dbscanpp.distributed import DBSCANPP
from gpu_dbscanpp.distributed._chunks import gathered

PICKS, MOST_ROUNDS, LEAST_SPEEDUP = 5000, 100, 1.5
_CARGO = {
    "join": "sample",
    "offer_of": "offers",
    "count_neighbours": "counts",
    "add_counts": "counts",
    **dict.fromkeys(["check_rows", "rank_rows", "ceilings_of"], "chunks"),
}
"""What the result of each kind of task is. Chunks move only when Dask evens out the load."""

Maker = Callable[[int, int], np.ndarray]
"""The rows from `start` to `stop`."""


def blobs(start: int, stop: int, width: int = 3, centres: int = 10, spread: float = 1) -> Any:
    rng, size = np.random.default_rng([1, start]), stop - start
    means = np.random.default_rng(0).uniform(-10, 10, (centres, width))
    return means[rng.integers(centres, size=size)] + spread * rng.normal(size=(size, width))


def wide_blobs(start: int, stop: int) -> np.ndarray:
    """The 3-D blobs, turned into 8 columns."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 3)))[0]
    return sum(np.outer(x, axis) for x, axis in zip(blobs(start, stop).T, axes.T, strict=True))


def strips(start: int, stop: int) -> np.ndarray:
    rng = np.random.default_rng([1, start])
    return np.column_stack([np.arange(start, stop) / 1e6, rng.random(stop - start)])


def lattice(start: int, stop: int) -> np.ndarray:
    return np.column_stack(np.divmod(np.arange(start, stop), 1000)).astype(np.float64)


SHAPES: dict[str, Maker] = {
    "10 Gaussians, 3-D": blobs,
    "10 Gaussians, 16-D": lambda start, stop: blobs(start, stop, 16),
    "uniform square, sorted by x": strips,
    "square lattice, in order": lattice,
    "5,000 tight groups, 3-D": lambda start, stop: blobs(start, stop, 3, 5000, 1e-3),
    "6,000 points, repeated": lambda start, stop: blobs(start, stop, 3, 6000, 0),
}


class Data(NamedTuple):
    make: Maker
    n: int
    chunks: int

    def spans(self) -> list[tuple[int, int]]:
        edges = [self.n * at // self.chunks for at in range(self.chunks + 1)]
        return list(pairwise(edges))

    def lazy(self) -> da.Array:
        """Each chunk is made by a worker, within the timed fit."""
        width, make = self.make(0, 1).shape[1], dask.delayed(self.make)
        parts = [da.from_delayed(make(a, b), (b - a, width), float) for a, b in self.spans()]
        return da.concatenate(parts)

    def whole(self) -> np.ndarray:
        return np.concatenate([self.make(a, b) for a, b in self.spans()])


class Run(NamedTuple):
    model: DBSCANPP
    seconds: float
    rounds: int
    tasks: int
    moved: Counter[str]
    """Bytes that workers sent, by cargo."""
    peak: int
    """Resident bytes of the largest worker."""
    spilled: int
    killed: int


@contextmanager
def workers(count: int, memory: float) -> Iterator[Client]:
    """One-thread worker processes on loopback, with Dask's own settings but for a longer log."""
    with (
        dask.config.set({"distributed.admin.low-level-log-length": None}),
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit=int(memory),
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def warm_up(rows: np.ndarray) -> None:
    """Load the modules and the compiled code that a fit uses."""
    import_module("gpu_dbscanpp.distributed._index")

    def work(index: Any) -> None:
        cores = index.cores(index.k_center(50, -1.0).rows, 1.0, 1, None)
        for lowest in (False, True):
            index.assign(index.link(cores, 1.0), 1.0, lowest)

    Engine("cpu", n_jobs=1).run(door.Data(rows, Metric()), work)


def _account(dask_worker: Any) -> tuple[int, Counter[str], int, int]:
    """A worker's process, what it has sent since last asked, its peak memory and its spills."""
    moved: Counter[str] = Counter()
    while dask_worker.transfer_outgoing_log:
        for key, size in dask_worker.transfer_outgoing_log.pop()["keys"].items():
            moved[_CARGO.get(key_split(key), "other")] += size
    peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return os.getpid(), moved, peak, dask_worker.data.cumulative_metrics["disk-write", "bytes"]


def _finished(dask_scheduler: Any) -> Counter[str]:
    prefixes = dask_scheduler.task_prefixes.items()
    return Counter({name: prefix.state_counts["memory"] for name, prefix in prefixes})


def fit(client: Client, data: Data, params: dict[str, Any]) -> Run:
    client.run(warm_up, data.make(0, 5000))
    before = {pid for pid, *_ in client.run(_account).values()}
    earlier, X = client.run_on_scheduler(_finished), data.lazy()
    started = time.perf_counter()
    model = DBSCANPP(**params).fit(X)
    seconds = time.perf_counter() - started
    tasks = client.run_on_scheduler(_finished) - earlier
    pids, moved, peaks, spilled = zip(*client.run(_account).values(), strict=True)
    traffic, killed = sum(moved, Counter()), len(before - set(pids))
    return Run(
        model, seconds, tasks["pick_rows"], tasks.total(), traffic, max(peaks), sum(spilled), killed
    )


def fit_alone(data: Data, params: dict[str, Any], threads: int | None) -> tuple[Any, float]:
    warm_up(data.make(0, 5000))
    X = data.whole()
    started = time.perf_counter()
    model = gpu_dbscanpp.DBSCANPP(**params, n_jobs=threads).fit(X)
    return model, time.perf_counter() - started


def target(what: str, met: bool) -> bool:
    print(f"  {'met' if met else 'MISSED'}: {what}", flush=True)
    return met


def judge(run: Run, expected: Any) -> bool:
    model = run.model
    same = (
        np.array_equal(model.sample_indices_, expected.sample_indices_)
        and np.array_equal(model.core_sample_indices_, expected.core_sample_indices_)
        and np.array_equal(gathered(model.labels_), expected.labels_)
    )
    verdicts = [
        target("the sample, cores and labels of one process", same),
        target("no worker killed", run.killed == 0),
    ]
    if run.model.m_ == PICKS:
        what = f"{PICKS:,} picks in {run.rounds} rounds, of at most {MOST_ROUNDS}"
        verdicts.append(target(what, 0 < run.rounds <= MOST_ROUNDS))
    return all(verdicts)


def show_costs(run: Run, data: Data, count: int) -> None:
    """Each measured cost beside the model of docs/distributed.md."""
    n, chunks, m, point = data.n, data.chunks, run.model.m_, data.make(0, 1).nbytes
    fewest, most = max(4096, n / 1024), max(4096, n / 16, m)
    offered = run.rounds * (point + 16) / 1e6
    lines = [
        ("rounds", run.rounds, f"{math.log(m) / math.log(1.25):.0f}"),
        ("tasks", run.tasks, f"{(3 * chunks + 3) * run.rounds + 7 * chunks:,}"),
        (
            "offers, MB",
            run.moved["offers"] / 1e6,
            f"{fewest * offered:.0f} to {most * offered:.0f}",
        ),
        ("sample, MB", run.moved["sample"] / 1e6, f"{7 * count * m * (point + 8) / 1e6:.1f}"),
        ("counts, MB", run.moved["counts"] / 1e6, f"{8 * chunks * m / 1e6:.1f}"),
        ("chunks, MB", run.moved["chunks"] / 1e6, "0"),
        ("other, MB", run.moved["other"] / 1e6, "-"),
        (
            "peak, MB",
            run.peak / 1e6,
            f"{320 + n * (point + 16) * (1 / count + 3 / chunks) / 1e6:.0f}",
        ),
        ("spilled, MB", run.spilled / 1e6, "-"),
        ("killed", run.killed, "0"),
    ]
    print(f"  {'':12}{'measured':>10}  model")
    for name, measured, model in lines:
        print(f"  {name:12}{measured:10,.1f}  {model}")


def scaling(args: argparse.Namespace) -> bool:
    """One worker, two workers and one process, each with one thread."""
    data = Data(blobs, args.rows or 10_000_000, 10)
    params = {"eps": 1.0, "min_samples": 100, "m": args.m or PICKS, "backend": "cpu"}
    expected, alone = fit_alone(data, params, 1)
    print(f"{data.n:,} x 3, m={expected.m_:,}. One process: {alone:.1f} s")
    seconds, verdicts = {}, []
    for count in args.workers or (1, 2):
        with workers(count, 4e9) as client:
            run = fit(client, data, params)
            seconds[count] = run.seconds
            print(
                f"{count} worker(s): {run.seconds:.1f} s, {run.seconds / alone:.1f} x one process"
            )
            show_costs(run, data, count)
            verdicts.append(judge(run, expected))
    if {1, 2} <= seconds.keys():
        speedup = seconds[1] / seconds[2]
        what = f"two workers {speedup:.2f} times as fast as one, of at least {LEAST_SPEEDUP}"
        verdicts.append(target(what, speedup >= LEAST_SPEEDUP))
    return all(verdicts)


def memory(args: argparse.Namespace) -> bool:
    """Data that no worker could hold."""
    data, limit = Data(wide_blobs, args.rows or 19_000_000, 48), 6e8
    params = {"eps": 3.0, "min_samples": 100, "m": args.m or 60, "backend": "cpu"}
    size = data.n * data.make(0, 1).nbytes
    print(f"{data.n:,} x 8, {size / 1e6:,.0f} MB")
    verdicts = [
        target(f"{size / limit:.2f} times a worker's limit, of at least 2", size >= 2 * limit)
    ]
    expected, _ = fit_alone(data, params, None)
    for count in args.workers or (4,):
        with workers(count, limit) as client:
            run = fit(client, data, params)
            print(f"{count} workers of {limit / 1e6:.0f} MB: {run.seconds:.1f} s")
            show_costs(run, data, count)
            verdicts.append(judge(run, expected))
    return all(verdicts)


def rounds(args: argparse.Namespace) -> bool:
    """K-center on data of many shapes."""
    params, verdicts = {"eps": 1.0, "m": args.m or PICKS, "backend": "cpu"}, []
    with workers((args.workers or (2,))[0], 4e9) as client:
        for name, make in SHAPES.items():
            data = Data(make, args.rows or 1_000_000, 4)
            run = fit(client, data, params)
            print(
                f"{name}: {run.rounds} rounds, {run.moved['offers'] / 1e6:.1f} MB of offers moved"
            )
            verdicts.append(judge(run, fit_alone(data, params, None)[0]))
    return all(verdicts)


def main() -> int:
    parts = {part.__name__: part for part in (scaling, memory, rounds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--workers", type=int, nargs="+", help="the cluster sizes to try")
    parser.add_argument("--m", type=lambda m: m if m == "cover" else int(m))
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The sample of")
    return 0 if parts[args.part](args) else 1


if __name__ == "__main__":
    sys.exit(main())
