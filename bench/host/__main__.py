"""Time the host's part of three CUDA fits, with the device's answers made up or replayed.

No GPU is used, and no figure here is a GPU's. It needs Linux and about 10 GB of memory.
"""

import argparse

import numpy as np

from bench.host.device import meter
from bench.host.jobs import JOBS, Answers
from bench.report import machine, table


def measure(name: str, rows: int | None, repeats: int) -> list[object]:
    job, n = JOBS[name][0], rows or JOBS[name][1]
    with Answers() as answers:
        fit, runs = job(answers, n), []
        for _ in range(repeats):
            before = np.append(meter.seconds(), [meter.uploaded, meter.downloaded])
            model = fit()
            runs.append(np.append(meter.seconds(), [meter.uploaded, meter.downloaded]) - before)
            if name == "recall" and model.recall_ == 1:
                raise SystemExit(f"{n:,} rows are too few for a fit in cells. Raise --rows.")
            del model
    wall, cpu, up, down = np.median(runs, axis=0)
    return [job.__doc__, f"{n:,}", f"{wall:.2f}", f"{cpu:.2f}", f"{up / n:.1f}", f"{down / n:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench.host", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--rows", type=int, metavar="N", help="in place of each job's full size")
    parser.add_argument("--repeats", type=int, default=3, help="fits behind each median")
    args = parser.parse_args()
    print(f"{machine()}.")
    header = ["job", "rows", "host, s", "its CPU seconds", "bytes a row up", "down"]
    rows = (measure(name, args.rows, args.repeats) for name in args.only)
    table("The host's part of a CUDA fit", header, rows)


if __name__ == "__main__":
    main()
