"""Make the hashes of the CPU's results again, for all problems or for those named.

    python -m bench.hardware.hashes [PROBLEM ...]

It needs Numba, 12 GB of memory, and under ten minutes on two cores.
"""

import argparse
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from bench.hardware.problems import PROBLEMS, TIMED, Shape, timed_shapes

FILE = Path(__file__).with_name("hashes.json")
_MOST_VALUES = 10**9
"""Larger inputs take too much memory, and have no hash."""
_HDBSCAN_CUT = 50


def key(name: str, shape: Shape) -> str:
    return f"{name} {shape[0]}x{shape[1]}"


def committed() -> dict[str, dict[str, Any]]:
    return json.loads(FILE.read_text())


def on_host(array: Any) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.get()


def digest(array: Any, dtype: str = "<i8") -> str:
    return hashlib.sha256(np.ascontiguousarray(on_host(array), dtype).data).hexdigest()[:16]


def describe(model: Any) -> dict[str, Any]:
    """Hashes of a fit's results, and counts that say how far off a wrong one is."""
    if hasattr(model, "embedding_"):
        return {"embedding": digest(model.embedding_, "<f4"), "recall": float(model.recall_)}
    labels = on_host(model.labels_)
    found = {
        "labels": digest(labels),
        "clusters": int(model.n_clusters_),
        "noise rows": int(np.count_nonzero(labels < 0)),
    }
    if hasattr(model, "dbscan_clustering"):  # these show edges that no chosen cluster depends on
        cut = digest(model.dbscan_clustering(_HDBSCAN_CUT, 2))
        return found | {"cut": cut, "outlier scores": digest(model.outlier_scores_, "<f8")}
    cores = model.core_sample_indices_
    found |= {"cores": digest(cores), "core rows": len(cores), "recall": float(model.recall_)}
    if model.m_ < len(labels):
        found["sample"] = digest(model.sample_indices_)
    return found


def on_cpu(name: str, shape: Shape, backend: str = "cpu") -> dict[str, Any]:
    problem = PROBLEMS[name]
    X = problem.make(*shape)
    return {"input": digest(X, "<f4"), **describe(problem.fit(X, backend))}


def shapes(name: str) -> list[Shape]:
    """Those that have a hash."""
    problem = PROBLEMS[name]
    timed = timed_shapes(name, small=False) if name in TIMED else []
    every = {problem.small, problem.medium, problem.large, *timed}
    return sorted(shape for shape in every if shape[0] * shape[1] <= _MOST_VALUES)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m bench.hardware.hashes", description=__doc__.partition("\n")[0]
    )
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    names = parser.parse_args().names or PROBLEMS
    if unknown := set(names) - set(PROBLEMS):
        parser.error(f"no problem {unknown.pop()!r}: choose from {', '.join(PROBLEMS)}")
    order = [key(name, shape) for name in PROBLEMS for shape in shapes(name)]
    hashes = committed() if FILE.exists() else {}
    for name in names:
        for shape in shapes(name):
            found = hashes[key(name, shape)] = on_cpu(name, shape)
            print(key(name, shape), found, flush=True)
        lines = (f'  "{each}": {json.dumps(hashes[each])}' for each in order if each in hashes)
        FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
