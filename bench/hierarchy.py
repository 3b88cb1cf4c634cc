"""HDBSCAN beside its peers, at scale, and on data that is full of ties."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bench import data
from bench.report import ari, figure, megabytes, seconds, table, verdict
from bench.runner import Entry
from bench.setting import Setting

_PARAMS = {"min_cluster_size": 50, "min_samples": 10}


def _ours(setting: Setting, X: np.ndarray, **params: Any) -> Entry:
    return Entry("HDBSCAN", X, _PARAMS | params | setting.backend)


def hdbscan(setting: Setting) -> None:
    """HDBSCAN's whole fit, beside quitefastmst's spanning tree alone and beside fast_hdbscan."""

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data("gauss2", "gauss3", "cities", "lidar", "gauss5", "mnist20"):
            ours, tree = _ours(setting, X), Entry("quitefastmst", X, {"min_samples": 10})
            whole, least = Entry("fast_hdbscan", X, _PARAMS), 3 if name == "mnist20" else 1
            setting.measure(ours, tree, whole)
            row = [name, seconds(ours), megabytes(ours), seconds(tree)]
            row += [f"{verdict(tree.seconds / ours.seconds, least=least)} ({least})"]
            row += [f"{ours.median('weight') / tree.median('weight') - 1:.0e}", seconds(whole)]
            yield [*row, figure(whole.seconds / ours.seconds), f"{ari(ours, whole):.4f}"]

    header = ["data", "`HDBSCAN`, s", "MB", "quitefastmst", "times as fast", "weight differs by"]
    table("HDBSCAN", [*header, "fast_hdbscan", "times as fast", "its ARI"], rows())


def hierarchy(setting: Setting) -> None:
    """HDBSCAN on embeddings, on 10 million rows, on ties, and at a large min_samples."""
    n = setting.rows or 10**6

    def row(name: str, ours: Entry, other: str, control: Entry, most: float | None) -> list[object]:
        setting.runner.measure(*(entry for entry in (ours, control) if not entry.runs))
        ratio, size = ours.seconds / control.seconds, round(ours.median("extra") / len(ours.X))
        ratio = f"{verdict(ratio, most=most)} ({most})" if most else figure(ratio)
        return [name, seconds(ours), size, other, seconds(control), ratio]

    def rows() -> Iterator[list[object]]:
        for _, X in setting.data("gloss"):
            params = {"min_samples": 5, "metric": "cosine"}
            plain = Entry("DBSCAN", X, params | {"eps": 0.35} | setting.backend)
            yield row("gloss", _ours(setting, X, **params), "`DBSCAN`, eps 0.35", plain, 6)
        plain = _ours(setting, data.blobs(n, 3, 4))
        lattice = np.indices([round(n ** (1 / 3))] * 3, float).reshape(3, -1).T.copy()
        for name, ours, most in [
            ("ten times the rows", _ours(setting, data.blobs(10 * n, 3, 4)), 14),
            ("identical rows", _ours(setting, np.ones((n, 3))), 1),
            ("a lattice", _ours(setting, lattice), 1),
            ("`min_samples=1000`", _ours(setting, plain.X, min_samples=1000), None),
        ]:
            yield row(name, ours, "gauss3", plain, most)

    header = ["input", "seconds", "bytes a row", "control", "seconds", "ratio"]
    table("HDBSCAN's limits", header, rows())


def compat(setting: Setting) -> None:
    """`compat.hdbscan` with prediction_data=True, beside the hdbscan package and our `HDBSCAN`."""
    # The package does not count a row among its own neighbours.
    params = _PARAMS | {"min_samples": _PARAMS["min_samples"] - 1, "prediction_data": True}

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data("gauss5", "cities"):
            ours, plain = Entry("compat", X, params | setting.backend), _ours(setting, X)
            theirs = Entry("hdbscan", X, params)
            setting.measure(ours, plain, theirs)
            row = [name, seconds(ours), seconds(theirs)]
            row += [f"{verdict(theirs.seconds / ours.seconds, least=15)} (15)"]
            row += [f"{ari(ours, theirs):.4f}", seconds(plain)]
            yield [*row, f"{verdict(ours.seconds / plain.seconds, most=1.5)} (1.5)"]

    header = ["data", "`compat`, s", "hdbscan", "times as fast", "its ARI", "`HDBSCAN`", "ratio"]
    table("The hdbscan package's interface", header, rows())
