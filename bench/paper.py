"""The experiments of Jang and Jiang, "DBSCAN++" (ICML 2019). Prints tables and writes plots."""

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from bench import data, inverted_file
from bench.report import figure, machine, table
from gpu_dbscanpp import DBSCAN, DBSCANPP, level_set_eps, sample_size, sweep

_MIN_SAMPLES = 10
_METHODS = ("DBSCAN", "uniform", "K-center")


class Published(NamedTuple):
    m: int
    scores: tuple[str, str, str]
    """ARI / AMI as printed, for each of `_METHODS`."""
    eps: tuple[float, ...] = ()
    """Where K-center gives the printed scores; tried along with the grid."""


PUBLISHED = {
    "iris": Published(3, (".5681 / .5768", ".6163 / .6449", ".6634 / .7301"), (2.25, 2.088)),
    "wine": Published(5, (".2851 / .3587", ".3254 / .3605", ".3694 / .4148"), (394.8, 311.1)),
    "images": Published(16, (".2922 / .4938", ".2701 / .4289", ".3853 / .5600"), (123.6,)),
    "libras": Published(84, (".0939 / .2170", ".1380 / .3033", ".2095 / .4461"), (1.336, 1.333)),
    "zoo": Published(8, (".6846 / .6347", ".6729 / .6356", ".7340 / .7456"), (2.465, 2.649)),
    "seeds": Published(6, (".4041 / .4403", ".4991 / .4843", ".4402 / .5057")),
    "letters": Published(551, (".0623 / .3823", ".0488 / .3956", ".0901 / .3841")),
    "mnist_pca20": Published(958, (".0844 / .1743", ".1097 / .3774", ".1416 / .3152")),
    "phonemes": Published(396, (".5101 / .6475", ".5541 / .6259", ".5364 / .6452")),
    "spam": Published(793, ("-", "-", "-")),
}


@dataclass(frozen=True)
class Lab:
    folder: Path | None
    only: list[str] | None
    out: Path
    backend: str
    seeds: int

    def labelled(self, *names: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        for name in self.only or names:
            path = data.find(f"{name}.npz", self.folder)
            if path is None:
                print(f"Skipped {name}: put {name}.npz, with arrays X and y, under --data.")
            else:
                arrays = np.load(path)
                yield name, arrays["X"], np.unique(arrays["y"], return_inverse=True)[1]

    def runs(self, method: str, m: float) -> list[dict[str, Any]]:
        """The arguments of each run that a method's figures average over."""
        params = {"min_samples": _MIN_SAMPLES, "backend": self.backend, "m": m}
        if method == "uniform":
            return [params | {"init": "uniform", "random_state": s} for s in range(self.seeds)]
        return [params | {"m": 1.0} if method == "DBSCAN" else params]

    def panels(self, rows: int, columns: int) -> np.ndarray:
        size = (max(2.5 * columns, 5.5), max(2.2 * rows, 3.4))
        return Figure(figsize=size, layout="constrained").subplots(rows, columns, squeeze=False)

    def save(self, panels: np.ndarray, name: str) -> None:
        first = panels[0, 0]
        for axes in panels.flat:
            axes.grid(alpha=0.3)
            axes.set_visible(axes.has_data())
        legend = first.get_legend_handles_labels()
        first.figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
        first.figure.savefig(self.out / f"{name}.png", dpi=85)


def _score(y: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """ARI and AMI, with noise as one more label."""
    ami = adjusted_mutual_info_score(y, labels, average_method="max")
    return adjusted_rand_score(y, labels), ami


def _grid(X: np.ndarray, count: int) -> np.ndarray:
    """Values of eps from the closest pairs' distance to the 90th percentile's."""
    rows = np.random.default_rng(0).permutation(len(X))[:2000]
    gaps = pdist(X[rows])
    return np.geomspace(*np.quantile(gaps[gaps > 0], [1 / len(X), 0.9]), count)


def _curve(X: np.ndarray, y: np.ndarray, values: np.ndarray, method: str, run: dict) -> np.ndarray:
    """(eps, ARI or AMI)."""
    if method == "DBSCAN":
        params = {"min_samples": run["min_samples"], "backend": run["backend"]}
        return np.array([_score(y, DBSCAN(eps, **params).fit_predict(X)) for eps in values])
    return np.array([_score(y, result.labels) for result in sweep(X, values, **run)])


def scores(lab: Lab) -> None:
    """The best scores against the classes over eps, and the curves behind them."""
    panels = lab.panels(4, 5)

    def rows() -> Iterator[list[object]]:
        for place, (name, X, y) in enumerate(lab.labelled(*PUBLISHED)):
            paper = PUBLISHED[name]
            values = np.union1d(_grid(X, 100 if len(X) < 1000 else 40), paper.eps)
            cells = []
            for method, printed in zip(_METHODS, paper.scores, strict=True):
                curves = [_curve(X, y, values, method, run) for run in lab.runs(method, paper.m)]
                best = np.max(curves, axis=1).mean(axis=0)  # each seed at its own best eps
                cells += [" / ".join(f"{score:.4f}".lstrip("0") for score in best), printed]
                for kind, mean in enumerate(np.mean(curves, axis=0).T):
                    axes = panels[2 * (place // 5) + kind, place % 5]
                    axes.plot(values, mean, label=method)
                    axes.set(title=f"{name}, {('ARI', 'AMI')[kind]}", xlabel="eps")
            yield [name, paper.m, *cells]

    columns = [column for method in _METHODS for column in (method, "paper")]
    table("Best ARI / AMI over eps", ["data", "m", *columns], rows())
    lab.save(panels, "scores")


def share(lab: Lab) -> None:
    """Scores, time and noise as m/n grows, at the eps that suits DBSCAN best."""
    inputs = list(lab.labelled("libras", "phonemes", "letters"))
    if not inputs:
        return
    shares = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0)
    panels = lab.panels(len(inputs), 4)
    for row, (name, X, y) in zip(panels, inputs, strict=True):
        values = _grid(X, 25)
        exact = _curve(X, y, values, "DBSCAN", lab.runs("DBSCAN", 1.0)[0])
        eps = values[exact[:, 0].argmax()]
        DBSCANPP(eps, **lab.runs("K-center", 0.1)[0]).fit(X)  # loads the kernels
        for method in _METHODS:
            means = []
            for m in shares:
                fits = [_timed(DBSCANPP(eps, **run), X) for run in lab.runs(method, m)]
                measures = [(*_score(y, labels), s, (labels < 0).sum()) for labels, s in fits]
                means.append(np.mean(measures, axis=0))
            titles = ("ARI", "AMI", "seconds", "noise rows")
            for axes, mean, title in zip(row, np.transpose(means), titles, strict=True):
                axes.plot(shares, mean, ".-", label="every row" if method == "DBSCAN" else method)
                axes.set(title=f"{name}, {title}", xlabel="m / n", xscale="log")
    lab.save(panels, "share")


def _timed(model: Any, X: np.ndarray) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    labels = model.fit_predict(X)
    return labels, time.perf_counter() - start


def runtime(lab: Lab) -> None:
    """Time over n for four 3-D Gaussians, with the paper's m and an eps that suits it."""
    sizes, eps = [10**4, 10**5, 10**6, 10**7], 2.0
    times: dict[str, list[float]] = {method: [] for method in _METHODS}

    def rows() -> Iterator[list[object]]:
        for n in sizes:
            X, m = data.blobs(n, 3, 4), sample_size(n, 3)
            for method in _METHODS:
                model = DBSCANPP(eps, **lab.runs(method, m)[0])
                times[method].append(np.median([_timed(model, X)[1] for _ in range(3)]))
            yield [f"{n:,}", m, *(figure(times[method][-1]) for method in _METHODS)]

    table("Seconds over n, medians of 3", ["n", "m", *_METHODS], rows())
    panels = lab.panels(1, 1)
    for method, values in times.items():
        panels[0, 0].loglog(sizes, values, ".-", label=method)
    panels[0, 0].set(xlabel="rows", ylabel="seconds")
    lab.save(panels, "runtime")


def hausdorff(lab: Lab) -> None:
    """How far the cores are from a known level set: a disc, under a 2-D standard Gaussian."""
    radius, sizes = 1.5, [10**3, 10**4, 10**5, 10**6]
    level = math.exp(-(radius**2) / 2) / (2 * math.pi)
    grid = np.stack(np.meshgrid(*[np.linspace(-radius, radius, 601)] * 2), axis=-1).reshape(-1, 2)
    disc = grid[np.hypot(*grid.T) <= radius]
    sizers = {
        "uniform, paper's m": ("uniform", lambda n: sample_size(n, 2, p=3, beta=1)),
        "K-center, paper's m": ("K-center", lambda n: sample_size(n, 2, p=3, beta=1)),
        "uniform, 10%": ("uniform", lambda n: n // 10),
        "every row": ("DBSCAN", lambda n: n),
    }
    errors: dict[str, list[float]] = {name: [] for name in sizers}

    def error(X: np.ndarray, k: int, run: dict[str, Any]) -> float:
        eps = level_set_eps(level, len(X), 2, k)
        cores = DBSCANPP(eps, **run | {"min_samples": k}).fit(X).components_
        if len(cores) == 0:
            return math.inf
        return max(KDTree(cores).query(disc)[0].max(), np.hypot(*cores.T).max() - radius)

    def rows() -> Iterator[list[object]]:
        for n in sizes:
            k = round(n**0.5)  # n^(2β/(2β+D)) at β = 1
            draws = [np.random.default_rng(seed).normal(size=(n, 2)) for seed in range(3)]
            for name, (method, size) in sizers.items():
                run = lab.runs(method, size(n))[0]
                errors[name].append(float(np.mean([error(X, k, run) for X in draws])))
            m = sample_size(n, 2, p=3, beta=1)
            yield [f"{n:,}", k, m, *(f"{values[-1]:.3f}" for values in errors.values())]

    table("Hausdorff error, mean of 3", ["n", "min_samples", "paper's m", *sizers], rows())
    panels = lab.panels(1, 1)
    for name, values in errors.items():
        panels[0, 0].loglog(sizes, values, ".-", label=name)
    panels[0, 0].set(xlabel="rows", ylabel="Hausdorff distance")
    panels[0, 0].figure.set_figwidth(7.5)
    lab.save(panels, "hausdorff")


def approximate(lab: Lab) -> None:
    """DBSCAN++ beside DBSCAN on approximate neighbours, in time and scores over eps."""
    rng = np.random.default_rng(0)
    y = np.arange(10_000) % 5
    X = (2 * rng.random((5, 50))[y] + rng.random((10_000, 50))).astype(np.float32)
    cases = [("five uniform cubes", X, y, np.arange(2.0, 5.1, 0.4), 0)]
    if (gloss := data.load("gloss", lab.folder)) is not None:
        cases.append(("gloss", gloss, None, np.array([0.2, 0.25, 0.3, 0.35, 0.4]), 1))
    panels = lab.panels(len(cases), 3)

    for name, X, y, values, place in cases:
        params = {"min_samples": _MIN_SAMPLES, "backend": lab.backend}
        params |= {"metric": "cosine"} if name == "gloss" else {}
        lists = math.isqrt(len(X))
        methods = {
            "DBSCAN": partial(DBSCAN, **params),
            "K-center, a tenth": partial(DBSCANPP, m=0.1, **params),
            "FAISS, 1 list": partial(_Approximate, "metric" in params, lists, 1),
            "FAISS, 8 lists": partial(_Approximate, "metric" in params, lists, 8),
        } | ({"recall=0.99": partial(DBSCAN, recall=0.99, **params)} if name == "gloss" else {})
        results = np.empty((len(values), len(methods), 3))
        for make in methods.values():
            make(values[-1]).fit_predict(X[:45_000])  # loads the kernels
        for row, eps in zip(results, values, strict=True):
            fits = [_timed(make(eps), X) for make in methods.values()]
            row[:] = [(s, *_score(fits[0][0] if y is None else y, found)) for found, s in fits]
        cells = [[f"{figure(s)} / {a:.2f} / {b:.2f}" for s, a, b in row] for row in results]
        rows = ([f"{eps:.2f}", *row] for eps, row in zip(values, cells, strict=True))
        table(f"{name}: seconds / ARI / AMI", ["eps", *methods], rows)
        for axes, curves, title in zip(
            panels[place], results.T, ("seconds", "ARI", "AMI"), strict=True
        ):
            for method, curve in zip(methods, curves, strict=True):
                axes.plot(values, curve, ".-", label=method)
            axes.set(title=f"{name}, {title}", xlabel="eps")
    lab.save(panels[::-1], "approximate")


class _Approximate(NamedTuple):
    """DBSCAN on the neighbours that FAISS finds in so many of its inverted lists."""

    cosine: bool
    lists: int
    probes: int
    eps: float

    def fit_predict(self, X: np.ndarray) -> np.ndarray:
        radius = math.sqrt(2 * self.eps) if self.cosine else self.eps  # the rows are unit vectors
        return inverted_file.dbscan(X, radius, _MIN_SAMPLES, self.lists, self.probes).labels_


def main() -> None:
    experiments = {run.__name__: run for run in (scores, share, runtime, hausdorff, approximate)}
    parser = argparse.ArgumentParser("python -m bench.paper", description=__doc__)
    add = parser.add_argument
    add("experiment", choices=[*experiments, "all"])
    add("--data", type=Path, metavar="DIR", help="a folder with the labelled sets, at any depth")
    add("--only", nargs="+", choices=PUBLISHED, metavar="NAME", help="only these data sets")
    add("--backend", choices=["cpu", "cuda", "numpy"], default="cpu")
    add("--seeds", type=int, default=5, help="uniform samples to average over (default: 5)")
    add("--out", type=Path, default=Path("bench-results"), help="the folder for plots")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "The sample of")  # sparse samples are the subject here
    print(f"Backend {args.backend!r}. {machine()}.")
    for name in experiments if args.experiment == "all" else [args.experiment]:
        experiments[name](Lab(args.data, args.only, args.out, args.backend, args.seeds))


if __name__ == "__main__":
    main()
