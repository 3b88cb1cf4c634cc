"""Fits with `recall=0.99`: against the exact fit, against FAISS, and on data that strains cells."""

from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse

from bench import data, inverted_file
from bench.report import ari, figure, megabytes, seconds, table, verdict
from bench.runner import Entry
from bench.setting import Setting
from gpu_dbscanpp import DBSCAN
from gpu_dbscanpp._fit import in_cells
from gpu_dbscanpp._inputs.device import to_host

RECALL = 0.99
_PROBLEMS = {  # eps, min_samples, and the targets for the gain in time and for the ARI
    "gloss": [(0.05, 2, 3, 0.98), (0.2, 5, 3, 0.98), (0.35, 10, 3, 0.98)],
    "minilm": [(0.2, 5, 3, 0.98), (0.3, 10, 3, 0.98)],
    "prose": [(0.2, 5, 20, 0.99), (0.3, 10, 20, 0.98)],
}
_ALL_PAIRS = 200_000
"""Up to this many rows, the recall of all of them is computed."""


def _params(setting: Setting, eps: float, min_samples: int) -> dict[str, Any]:
    common = {"metric": "cosine", "recall": RECALL} | setting.backend
    return common | {"eps": eps, "min_samples": min_samples}


def recall(setting: Setting) -> None:
    """recall=0.99 against the exact fit, on real embeddings."""

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data(*_PROBLEMS):
            largest = max(eps for eps, *_ in _PROBLEMS[name])
            graph = _distances(X, largest) if len(X) <= _ALL_PAIRS else None
            for eps, min_samples, gain, agreement in _PROBLEMS[name]:
                params = _params(setting, eps, min_samples)
                exact, ours = (
                    Entry("DBSCAN", X, params | {"recall": 1.0}),
                    Entry("DBSCAN", X, params),
                )
                tenth = Entry("DBSCAN", X[: len(X) // 10], params)
                setting.runner.measure(exact, ours, *[tenth] * (name == "prose"))
                score, measured = ari(ours, exact), ours.median("recall")
                row = [name, eps, min_samples, seconds(exact), seconds(ours)]
                row += [f"{verdict(exact.seconds / ours.seconds, least=gain)} ({gain})"]
                row += [f"{score:.4f}{' **missed**' * (score < agreement)} ({agreement})"]
                row += [f"{ours.median('cores') / exact.median('cores'):.2%}", f"{measured:.4f}"]
                if graph is None:
                    share = verdict(ours.median("extra") / X.nbytes, most=0.5)
                    growth = verdict(ours.seconds / tenth.seconds, most=30)
                    yield [*row, "-", megabytes(ours), share, growth]
                else:
                    true = _recall_of_all_rows(X, params, graph)
                    mark = " **missed**" * (abs(true - measured) > 0.01)
                    yield [*row, f"{true:.4f}{mark}", megabytes(ours), "-", "-"]

    header = ["data", "eps", "min_samples", "exact, s", "`recall=0.99`, s", "times as fast", "ARI"]
    header += [
        "cores found",
        "`recall_`",
        "of all rows (within 0.01)",
        "MB",
        "over the input (0.5)",
    ]
    table("Cells", [*header, "over a tenth of the rows (30)"], rows())


def _distances(X: np.ndarray, eps: float) -> sparse.coo_array:
    """The cosine distance of each ordered pair of different unit rows, where that is within eps."""
    found = []
    for start in range(0, len(X), 1024):
        products = X[start : start + 1024] @ X.T
        i, j = np.divmod(np.flatnonzero(products >= 1 - eps), len(X))
        found.append(np.array([1 - products[i, j], start + i, j])[:, start + i != j])
    values, *pairs = np.hstack(found)
    return sparse.coo_array((values, np.array(pairs, np.int64)), (len(X), len(X)))


def _recall_of_all_rows(X: np.ndarray, params: dict[str, Any], graph: sparse.coo_array) -> float:
    with mock.patch.object(in_cells, "CellIndex", wraps=in_cells.CellIndex) as opened:
        DBSCAN(**params).fit(X)
    if not opened.called:
        return 1.0
    cells, (i, j) = (
        to_host(opened.call_args.args[1]),
        (side[graph.data <= params["eps"]] for side in graph.coords),
    )
    shared = ((cells[i, :, None] == cells[j, None]) & (cells[j, None] >= 0)).any(axis=(1, 2))
    sizes = np.bincount(i)
    return float(np.mean(np.bincount(i, shared)[sizes > 0] / sizes[sizes > 0]))


def ivf(setting: Setting) -> None:
    """recall=0.99 beside FAISS's inverted lists, tuned to find as many cores."""

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data("gloss", "prose") if setting.has("faiss") else ():
            eps, min_samples = (0.35, 10) if name == "gloss" else (0.2, 5)
            ours = Entry("DBSCAN", X, _params(setting, eps, min_samples))
            setting.runner.measure(ours)
            chord = {"eps": (2 * eps) ** 0.5, "min_samples": min_samples}  # rows are unit vectors
            tuned = inverted_file.tune(X, **chord, share=ours.median("recall"))
            theirs = Entry("ivf", X, chord | tuned)
            setting.runner.measure(theirs)
            row = [name, eps, min_samples, seconds(ours), seconds(theirs), *tuned.values()]
            cores = f"{theirs.median('cores') / ours.median('cores'):.3f}"
            yield [*row, cores, verdict(theirs.seconds / ours.seconds, least=3)]

    header = ["data", "eps", "min_samples", "ours, s", "FAISS, s", "lists", "probed"]
    table("Beside IndexIVFFlat", [*header, "its cores over ours", "times as fast (3)"], rows())


def strain(setting: Setting) -> None:
    """recall=0.99 where cells are too large or find nothing."""
    rng = np.random.default_rng(0)

    def compared(name: str, ours: Entry, other: str, control: Entry, most: float) -> list[object]:
        setting.runner.measure(ours, control)
        ratio = f"{verdict(ours.seconds / control.seconds, most=most)} ({most})"
        return [name, seconds(ours), f"{ours.median('recall'):.4f}", other, seconds(control), ratio]

    def rows() -> Iterator[list[object]]:
        for n, width, eps in [(100_000, 64, 6), (100_000, 64, 7.5), (100_000, 256, 19)]:
            X = rng.standard_normal((setting.rows or n, width), np.float32)
            params = {"eps": eps, "min_samples": 5} | setting.backend
            ours, exact = (
                Entry("DBSCAN", X, params | {"recall": RECALL}),
                Entry("DBSCAN", X, params),
            )
            yield compared(
                f"one Gaussian, {len(X):,} x {width}, eps {eps}", ours, "exact", exact, 1.15
            )
        for _, X in setting.data("prose"):
            params = _params(setting, 0.2, 5)
            for name, spread in [("copies of one", 0), ("in one tight cluster", 0.015)]:
                changed = X.copy()
                changed[::3] = X[1] + spread * rng.standard_normal(X[::3].shape, np.float32)
                ours, plain = Entry("DBSCAN", changed, params), Entry("DBSCAN", X, params)
                yield compared(f"prose, a third of the rows {name}", ours, "plain prose", plain, 2)

    table("Strain", ["input", "seconds", "`recall_`", "control", "seconds", "ratio"], rows())


def millions(setting: Setting) -> None:
    """recall=0.99 on millions of made-up embeddings, whose neighbours are close or far."""

    def rows() -> Iterator[list[object]]:
        sizes = [(0.3, 0.1, 500_000), (0.3, 0.1, 5_000_000), (0.6, 0.3, 1_200_000)]
        for spread, eps, n in [] if setting.only else sizes:
            X = data.topics(setting.rows or n, 256, spread)
            entry = Entry("DBSCAN", X, _params(setting, eps, 5))
            setting.runner.measure(entry, repeats=1)
            found = f"{entry.median('recall'):.4f}"
            yield [f"{len(X):,}", eps, figure(entry.seconds), found, megabytes(entry)]

    header = ["rows", "eps", "seconds", "`recall_`", "MB"]
    table("Made-up topics of 256 columns, one run", header, rows())
