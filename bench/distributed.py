"""Fits on local Dask workers: `python -m bench.distributed WORKLOAD`.

Every fit is checked against the single-process result. The exit status is 1 if a target is missed.
"""

import argparse
import logging
import os
import re
import statistics
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, update_wrapper
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, Scheduler, Worker, wait

import gpu_dbscanpp
from bench import data as data_sets
from gpu_dbscanpp._algorithm.protocol import Index
from gpu_dbscanpp._algorithm.weights import Density
from gpu_dbscanpp._engine.engine import CELLS, Engine
from gpu_dbscanpp._inputs import data as inputs
from gpu_dbscanpp.distributed import DBSCAN, DBSCANPP
from gpu_dbscanpp.distributed._chunks import to_numpy

PICKS, MOST_ROUNDS = 5000, 100

Maker = Callable[[int, int], np.ndarray]
"""The rows from `start` to `stop`."""


def blobs(
    start: int, stop: int, width: int = 3, centres: int = 10, spread: float = 1
) -> np.ndarray:
    rng, size = np.random.default_rng([1, start]), stop - start
    means = np.random.default_rng(0).uniform(-10, 10, (centres, width))
    return means[rng.integers(centres, size=size)] + spread * rng.normal(size=(size, width))


def tight_blobs(start: int, stop: int) -> np.ndarray:
    return blobs(start, stop, 128, 2000, 0.5)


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


def cube(start: int, stop: int) -> np.ndarray:
    return np.random.default_rng([1, start]).random((stop - start, 3))


def skewed(start: int, stop: int) -> np.ndarray:
    return np.exp(3 * np.random.default_rng([1, start]).normal(size=(stop - start, 3)))


def copies(start: int, stop: int) -> np.ndarray:
    """Nine rows in ten are one point."""
    return blobs(start, stop) * (np.arange(start, stop) % 10 == 0)[:, None]


class Data(NamedTuple):
    make: Maker
    n: int
    chunks: int

    def spans(self) -> list[tuple[int, int]]:
        edges = [self.n * at // self.chunks for at in range(self.chunks + 1)]
        return list(pairwise(edges))

    def lazy(self) -> da.Array:
        """Each chunk is made by a worker."""
        (row,), make = self.make(0, 1), dask.delayed(self.make)
        parts = [da.from_delayed(make(a, b), (b - a, len(row)), row.dtype) for a, b in self.spans()]
        return da.concatenate(parts)

    def whole(self) -> np.ndarray:
        return np.concatenate([self.make(a, b) for a, b in self.spans()])


class Run(NamedTuple):
    model: Any
    seconds: float
    tasks: Counter[str]
    moved: int
    """Bytes of results that workers sent each other, outside a peer-to-peer shuffle."""
    peak: int
    """Resident bytes of the largest worker."""
    spilled: int
    killed: int

    def costs(self) -> str:
        return (
            f"{self.seconds:.1f} s, {self.tasks['cluster']} partitions, "
            f"{self.tasks['pick_rows']} rounds, {self.tasks.total():,} tasks; "
            f"MB: {self.moved / 1e6:,.0f} moved, {self.spilled / 1e6:,.0f} spilled, "
            f"{self.peak / 1e6:,.0f} peak"
        )


@contextmanager
def workers(count: int, memory: float) -> Iterator[Client]:
    """One-thread worker processes on loopback, with Dask's own settings."""
    with (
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
    for module in (
        "gpu_dbscanpp.distributed._index",
        "gpu_dbscanpp.distributed._estimator",
        "dask.dataframe",
    ):
        import_module(module)

    def work(index: Index) -> None:
        cores = index.cores(index.k_center(50, -1.0).rows, 1.0, Density(1))
        for lowest in (False, True):
            index.assign(index.link(cores, 1.0), 1.0, lowest)
            index.assign(index.link(index.cores(None, 0.1, Density(5)), 0.1), 0.1, lowest)

    Engine("cpu", n_jobs=1).run(inputs.Data(rows), work)
    if rows.shape[1] > 8:
        Engine("cpu").find_fault(kernels=[CELLS])


def _account(dask_worker: Worker) -> tuple[int, int, int, int]:
    """A worker's process, the bytes that it has sent, its peak memory and its spills."""
    peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    spilled = dask_worker.data.cumulative_metrics["disk-write", "bytes"]
    return os.getpid(), dask_worker.transfer_outgoing_bytes_total, peak, spilled


def _finished(dask_scheduler: Scheduler) -> Counter[str]:
    prefixes = dask_scheduler.task_prefixes.items()
    return Counter({name: prefix.state_counts["memory"] for name, prefix in prefixes})


def fit(client: Client, data: Data, params: dict[str, Any], ready: bool = True) -> Run:
    """Exact, unless `params` has an m. If `ready`, the rows are made before the clock starts."""
    client.run(warm_up, data.make(0, 5000))
    X = data.lazy()
    if ready:
        wait(X := X.persist())
    before, earlier = client.run(_account).values(), client.run_on_scheduler(_finished)
    started = time.perf_counter()
    model = (DBSCANPP if "m" in params else DBSCAN)(**params, backend="cpu").fit(X)
    seconds = time.perf_counter() - started
    tasks = client.run_on_scheduler(_finished) - earlier
    pids, moved, peaks, spilled = zip(*client.run(_account).values(), strict=True)
    old_pids, old_moved, _, old_spilled = zip(*before, strict=True)
    sent, written = sum(moved) - sum(old_moved), sum(spilled) - sum(old_spilled)
    return Run(model, seconds, tasks, sent, max(peaks), written, len({*old_pids} - {*pids}))


def fit_alone(data: Data, params: dict[str, Any], threads: int | None) -> tuple[Any, float]:
    warm_up(data.make(0, 5000))
    X, kind = data.whole(), gpu_dbscanpp.DBSCANPP if "m" in params else gpu_dbscanpp.DBSCAN
    started = time.perf_counter()
    model = kind(**params, backend="cpu", n_jobs=threads).fit(X)
    return model, time.perf_counter() - started


def target(what: str, met: bool) -> bool:
    print(f"  {'met' if met else 'MISSED'}: {what}", flush=True)
    return met


def verify(run: Run, expected: Any) -> bool:
    def same(name: str) -> bool:
        ours = getattr(run.model, name)
        ours = to_numpy(ours) if isinstance(ours, da.Array) else ours
        return np.array_equal(ours, getattr(expected, name))

    print(f"  {run.costs()}")
    right = all(map(same, ("sample_indices_", "core_sample_indices_", "labels_")))
    verdicts = [target("the result of one process, and no worker killed", right and not run.killed)]
    if run.model.m_ == PICKS:
        rounds = run.tasks["pick_rows"]
        verdicts.append(target(f"at most {MOST_ROUNDS} rounds", 0 < rounds <= MOST_ROUNDS))
    return all(verdicts)


def compare(
    data: Data,
    params: dict[str, Any],
    most: float,
    args: argparse.Namespace,
    threads: int | None = 1,
) -> bool:
    """Fresh workers against one process on so many threads, alternately."""
    print(f"{data.n:,} rows of {data.make.__name__}, {params}")
    times, verdicts = [], []
    for _ in range(args.repeats):
        expected, alone = fit_alone(data, params, threads)
        with workers(args.workers or 2, args.memory or 4e9) as client:
            run = fit(client, data, params)
            verdicts.append(verify(run, expected))
            times.append((alone, run.seconds))
            del run, expected
    alone, spread = map(statistics.median, zip(*times, strict=True))
    ratios = ", ".join(f"{b / a:.2f}" for a, b in times)
    what = f"{spread:.1f} s is {spread / alone:.2f} x {alone:.1f} s ({ratios}), of at most {most}"
    return target(what, spread <= most * alone) and all(verdicts)


def exact(args: argparse.Namespace) -> bool:
    """Thin halos, thick ones, and data with no gaps."""
    cases = [(blobs, 0.1, 10), (blobs, 1.0, 100), (cube, 0.005, 5)]
    verdicts = [
        compare(
            Data(make, args.rows or 10_000_000, 10), {"eps": eps, "min_samples": least}, 2.5, args
        )
        for make, eps, least in cases
    ]
    return all(verdicts)


def sampled(args: argparse.Namespace) -> bool:
    params = {"eps": 1.0, "min_samples": 100, "m": args.m or PICKS}
    return compare(Data(blobs, args.rows or 10_000_000, 10), params, 4, args)


def check(data: Data, params: dict[str, Any], count: int, limit: float) -> bool:
    """One run, which also makes the rows."""
    size = data.n * data.make(0, 1).nbytes
    expected, alone = fit_alone(data, params, None)
    print(f"{data.n:,} rows, {size / limit:.2f} x a worker's {limit / 1e6:,.0f} MB, {params}")
    print(f"  one process on every thread: {alone:.1f} s")
    with workers(count, limit) as client:
        return verify(fit(client, data, params, ready=False), expected)


def memory(args: argparse.Namespace) -> bool:
    """Data of twice what one worker may hold."""
    limit = args.memory or 8e8
    data = Data(blobs, args.rows or int(2.04 * limit / 24), 64)
    params = {"eps": 0.05, "min_samples": 10} | ({"m": args.m} if args.m else {})
    return check(data, params, args.workers or 2, limit)


def shapes(args: argparse.Namespace) -> bool:
    """Data whose partitions are hard to keep small, on small workers."""
    n = args.rows or 8_000_000
    cases = {
        "skewed": (Data(skewed, n, 16), 0.05),
        "copies of one row": (Data(copies, n, 16), 0.1),
        "a huge eps": (Data(blobs, n, 16), 8.0),
        "128 columns": (Data(tight_blobs, n // 25, 16), 7.5),
    }
    verdicts = []
    for name, (data, eps) in cases.items():
        print(name, end=": ")
        params = {"eps": eps, "min_samples": 10}
        verdicts.append(check(data, params, args.workers or 2, args.memory or 8e8))
    return all(verdicts)


def wide(args: argparse.Namespace) -> bool:
    """Exact fits of wide rows, against one process on every thread."""
    data = Data(tight_blobs, args.rows or 320_000, 16)
    verdicts = [compare(data, {"eps": 7.5, "min_samples": 10}, 3, args, None)]
    if (gloss := _from_file("gloss", args)) is not None:
        params = {"eps": 0.35, "min_samples": 10, "metric": "cosine"}
        verdicts.append(compare(gloss, params, 3, args, None))
    return all(verdicts)


def recall(args: argparse.Namespace) -> bool:
    """Real embeddings in cells, against one process on every thread."""
    if (prose := _from_file("prose", args)) is None:
        return False
    args.memory = args.memory or 11e9
    params = {"min_samples": 5, "eps": 0.2, "metric": "cosine", "recall": 0.99}
    return compare(prose, params, 2.5, args, None)


def _from_file(name: str, args: argparse.Namespace) -> Data | None:
    if (path := data_sets.find(f"{name}.npy", args.data)) is None:
        print(f"Skipped {name}: put {name}.npy under --data.")
        return None
    read = partial(_read_rows, path.resolve())
    return Data(update_wrapper(read, _read_rows), args.rows or len(np.load(path, "r")), 16)


def _read_rows(path: Path, start: int, stop: int) -> np.ndarray:
    return np.array(np.load(path, "r")[start:stop])


def rounds(args: argparse.Namespace) -> bool:
    """K-center on data of many shapes."""
    params, verdicts = {"eps": 1.0, "m": args.m or PICKS}, []
    with workers(args.workers or 2, args.memory or 4e9) as client:
        for name, make in SHAPES.items():
            print(name)
            data = Data(make, args.rows or 1_000_000, 4)
            verdicts.append(verify(fit(client, data, params), fit_alone(data, params, None)[0]))
    return all(verdicts)


def main() -> int:
    workloads = {
        run.__name__: run for run in (exact, sampled, memory, shapes, wide, recall, rounds)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=workloads)
    parser.add_argument("--data", type=Path, help="a folder with gloss.npy and prose.npy")
    parser.add_argument("--rows", type=int)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--memory", type=float, help="bytes for each worker")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--m", type=lambda m: m if m == "cover" else int(m))
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The sample of")
    return 0 if workloads[args.workload](args) else 1


if __name__ == "__main__":
    sys.exit(main())
