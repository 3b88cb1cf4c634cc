"""When does sampling pay? Time against agreement with exact DBSCAN."""

from collections.abc import Iterator

from bench.report import ari, figure, table
from bench.runner import Entry
from bench.setting import Setting

_TITLE = "Time over exact DBSCAN's / ARI against it, from one run"
# Usual settings, then dense ones with a large min_samples.
_PROBLEMS = {
    "gauss3": [(0.2, 10), (0.6, 1000)],
    "gauss2": [(2, 10_000)],
    "lidar": [(1, 1000)],
    "photo": [(8, 10), (30, 1000)],
    "gauss8": [(3, 1000)],
    "mnist20": [(555, 10)],
}
_SAMPLES = {
    '"cover"': {"m": "cover"},
    '"cover", ball': {"m": "cover", "linkage": "ball"},
    "K-center 1%": {"m": 0.01},
    "uniform 10%": {"m": 0.1, "init": "uniform", "random_state": 0},
}


def sampling(setting: Setting) -> None:
    """Each way to sample, and plain DBSCAN on a tenth of the rows, against exact DBSCAN."""

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data(*_PROBLEMS):
            for eps, min_samples in _PROBLEMS[name]:
                params = {"eps": eps, "min_samples": min_samples} | setting.backend
                exact = Entry("DBSCAN", X, params)
                others = [Entry("DBSCANPP", X, params | more) for more in _SAMPLES.values()]
                others.append(Entry("subsample", X, params | {"share": 0.1}))
                setting.runner.measure(exact, *others, repeats=1)
                cover = others[0].median("m") / len(X)
                cells = _cells(others, exact)
                yield [name, eps, min_samples, figure(exact.seconds), f"{cover:.2%}", *cells]

    header = ["data", "eps", "min_samples", "exact, s", "cover's size", *_SAMPLES, "DBSCAN on 10%"]
    table(_TITLE, header, rows())


def grown(setting: Setting) -> None:
    """grow=True against a plain sample and exact DBSCAN."""
    problems = {"gloss": [(0.35, 10), (0.4, 50)], "mnist20": [(555, 10)], "gauss3": [(0.2, 10)]}
    uniform = {"init": "uniform", "random_state": 0}
    samples = {
        "uniform 10%": uniform | {"m": 0.1},
        "uniform 10%, grown": uniform | {"m": 0.1, "grow": True},
        "uniform 2%, grown": uniform | {"m": 0.02, "grow": True},
        "K-center 2%, grown": {"m": 0.02, "grow": True},
    }

    def rows() -> Iterator[list[object]]:
        for name, X in setting.data(*problems):
            metric = {"metric": "cosine" if name == "gloss" else "euclidean"}
            for eps, min_samples in problems[name]:
                params = {"eps": eps, "min_samples": min_samples} | metric | setting.backend
                exact = Entry("DBSCAN", X, params)
                others = [Entry("DBSCANPP", X, params | more) for more in samples.values()]
                setting.runner.measure(exact, *others, repeats=1)
                yield [name, eps, min_samples, figure(exact.seconds), *_cells(others, exact)]

    table(_TITLE, ["data", "eps", "min_samples", "exact, s", *samples], rows())


def _cells(entries: list[Entry], exact: Entry) -> list[str]:
    return [f"{entry.seconds / exact.seconds:.2f} / {ari(entry, exact):.3f}" for entry in entries]
