"""Measure the library beside its peers. Prints Markdown tables; targets are in brackets."""

import argparse
import tempfile
from pathlib import Path

import psutil

from bench import (
    data,
    duplicates,
    hierarchy,
    jobs,
    limits,
    peers,
    queries,
    recall,
    sampling,
    topics,
)
from bench.report import card, machine
from bench.runner import Runner
from bench.setting import PEERS, Setting

SUITES = {
    suite.__name__: suite
    for suite in (
        *(peers.exact, peers.gloss, peers.embeddings, peers.kcenter, peers.haversine, peers.wide),
        *(limits.dense, limits.scaling, limits.threads, limits.shapes),
        *(limits.startup, limits.sweeps, limits.fallback),
        *(sampling.sampling, sampling.grown),
        *(recall.recall, recall.ivf, recall.strain, recall.millions),
        *(hierarchy.hdbscan, hierarchy.hierarchy, hierarchy.compat, jobs.jobs),
        *(topics.topics, topics.growth, topics.labelled),
        *(duplicates.duplicates, queries.queries),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m bench",
        description=__doc__,
        epilog="suites:\n" + "\n".join(f"  {k:<10} {v.__doc__}" for k, v in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help="which to run (default: all)")
    add("--data", type=Path, metavar="DIR", help="a folder with the real data, at any depth")
    add("--only", nargs="+", choices=data.SOURCES, metavar="NAME", help="only these data sets")
    add("--backend", choices=["cpu", "cuda"], default="cpu")
    add(
        "--rows",
        type=int,
        metavar="N",
        help="keep N rows of each data set: those nearest its first",
    )
    add(
        "--peers",
        nargs="*",
        choices=PEERS,
        metavar="PEER",
        help=f"only these, or none, of {', '.join(PEERS)} (default: all; on cuda, the last two)",
    )
    add("--repeats", type=int, default=3, help="runs behind each median (default: 3)")
    add("--patience", type=float, default=10, help="seconds above which one run is enough")
    add("--timeout", type=float, default=600, help="seconds at which a run is killed")
    add("--memory", type=float, help="GB at which a run is killed (default: 80%% of what is free)")
    add("--out", type=Path, default=Path("bench-results"), help="the folder for plots")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"no suite {unknown.pop()!r}: choose from {', '.join(SUITES)}")
    if args.data and not args.data.is_dir():
        parser.error(f"--data {args.data} is not a folder")
    if args.rows is not None and args.rows < 1:
        parser.error("--rows must be at least 1")
    on_gpu = args.backend == "cuda"
    if args.peers is None:
        args.peers = ["cuml", "cpu"] if on_gpu else list(PEERS)

    memory = args.memory * 1e9 if args.memory else 0.8 * psutil.virtual_memory().available
    args.out.mkdir(parents=True, exist_ok=True)
    print(f"Backend {args.backend!r}. {f'{card()}. ' if on_gpu else ''}{machine()}.")
    with tempfile.TemporaryDirectory() as folder:
        runner = Runner(Path(folder), args.repeats, args.patience, args.timeout, memory)
        backend = {"backend": args.backend}
        setting = Setting(runner, backend, args.data, args.only, args.out, args.rows, args.peers)
        for name in args.suites or SUITES:
            SUITES[name](setting)


if __name__ == "__main__":
    main()
