"""What a radius in time or a periodic box costs, and K-center with a small radius."""

from collections.abc import Iterator

import numpy as np

from bench.report import figure, seconds, table, verdict
from bench.runner import Entry
from bench.setting import Setting

_NEIGHBOURS = 17


def jobs(setting: Setting) -> None:
    """Fits with times or a box against plain ones with as many neighbours; and K-center covers."""
    rng, n = np.random.default_rng(0), setting.rows or 10**6
    params = {"min_samples": 10} | setting.backend

    def row(name: str, ours: Entry, control: Entry, most: float) -> list[object]:
        setting.runner.measure(ours, control)
        ratio = f"{verdict(ours.seconds / control.seconds, most=most)} ({most})"
        return [name, seconds(ours), figure(control.seconds), ratio]

    def rows() -> Iterator[list[object]]:
        cube, ball = (
            rng.random((n, 3)),
            params | {"eps": (_NEIGHBOURS / n * 3 / 4 / np.pi) ** (1 / 3)},
        )
        plain = lambda: Entry("DBSCAN", cube, ball)  # noqa: E731
        yield row("a periodic cube", Entry("DBSCAN", cube, ball | {"boxsize": 1}), plain(), 1.5)

        side = (_NEIGHBOURS / n / 2 / np.pi) ** (1 / 3)
        timed = Entry("timed", cube, params | {"eps": side, "time_eps": side})
        yield row("the cube, with its last column as time", timed, plain(), 1.5)

        square = rng.random((n, 2))
        flat = lambda: Entry("DBSCAN", square, params | {"eps": (_NEIGHBOURS / n / np.pi) ** 0.5})  # noqa: E731
        parked = np.column_stack([square, np.arange(n)])
        timed = Entry("timed", parked, params | {"eps": 2, "time_eps": _NEIGHBOURS // 2})
        yield row("a parked phone, against a square", timed, flat(), 1.5)

        for name, X in setting.data("gloss", "minilm"):
            for radius in (0.05, 0.2):
                common = {"metric": "cosine"} | setting.backend
                picks = Entry("k_center", X, common | {"radius": radius})
                exact = Entry("DBSCAN", X, common | {"eps": radius, "min_samples": 2})
                yield row(f"`k_center` of {name} at {radius}, against `DBSCAN`", picks, exact, 3)

    table("Times, boxes and covers", ["input", "seconds", "control, s", "ratio"], rows())
