"""`deduplicate`, beside the fit of DBSCAN that finds the same duplicates."""

from collections.abc import Iterator

import numpy as np

from bench import data
from bench.report import figure, megabytes, seconds, table, verdict
from bench.runner import Entry
from bench.setting import Setting

_NEW_ROWS = 10_000


def duplicates(setting: Setting) -> None:
    """deduplicate beside DBSCAN(min_samples=2); with against, beside a matrix product."""

    def row(name: str, ours: Entry, other: str, control: Entry, most: float | None) -> list[object]:
        setting.runner.measure(ours, control)
        ratio = ours.seconds / control.seconds
        shown = f"{verdict(ratio, most=most)} ({most})" if most else figure(ratio)
        dropped = "-" if ours.failure else f"{np.count_nonzero(ours.labels == 0):,}"
        return [name, dropped, seconds(ours), megabytes(ours), other, seconds(control), shown]

    def beside_dbscan(
        name: str, X: np.ndarray, radius: float, most: float | None, **params: object
    ) -> list[object]:
        params |= setting.backend
        ours = Entry("deduplicate", X, params | {"radius": radius})
        control = Entry("DBSCAN", X, params | {"eps": radius, "min_samples": 2})
        return row(f"{name} at {radius}", ours, "`DBSCAN`", control, most)

    def rows() -> Iterator[list[object]]:
        quick = {"metric": "cosine", "recall": 0.99}
        for name, X in setting.data("gloss"):
            yield beside_dbscan(name, X, 0.2, None, **quick)
        for name, X in setting.data("prose"):
            yield beside_dbscan(name, X, 0.1, 1.5, **quick)
            yield beside_dbscan(name, X, 0.3, 4, **quick)
            copies = X[:1].repeat(setting.rows or 10**6, axis=0)
            yield beside_dbscan("copies of one row", copies, 0.1, 4, **quick)
            X, split = np.random.default_rng(0).permutation(X), {"new_rows": _NEW_ROWS}
            params = {"metric": "cosine", "radius": 0.1} | split | setting.backend
            ours, product = Entry("deduplicate", X, params), Entry("product", X, split)
            yield row(f"{_NEW_ROWS:,} rows `against` prose, exact", ours, "product", product, 1)
        for radius in () if setting.only else (0.02, 0.2):
            yield beside_dbscan("gauss3", data.blobs(setting.rows or 10**6, 3, 4), radius, None)

    header = ["input", "dropped", "seconds", "MB", "control", "seconds", "ratio"]
    table("Duplicates", header, rows())
