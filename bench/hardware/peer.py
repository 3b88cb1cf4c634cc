"""cuML on the inputs of the timings, for as many sizes as its time allows."""

from functools import partial
from importlib.util import find_spec
from typing import Any

from bench.hardware import hashes, timing
from bench.hardware.problems import PROBLEMS, TIMED, Problem
from bench.hardware.steps import Ended, Outcome, Status, Step, record, worker

_WARM_UP_ROWS = 5000


def steps(small: bool, simulated: bool) -> list[Step]:
    if simulated or not find_spec("cuml"):
        skip = "a simulator gives no timings" if simulated else "cuML is not installed"
        return [Step("cuml", [], judge, essential=False, skip=skip)]
    return [
        Step(f"cuml/{name}", worker("peer", name=name, small=small), judge, essential=False)
        for name in TIMED
    ]


def judge(ended: Ended) -> Outcome:
    """An error of cuML's is no wrong result of this library's."""
    outcome = timing.judge(ended)
    if outcome.status == Status.FAILED:
        return outcome._replace(status=Status.UNFINISHED)
    return outcome


def work(name: str, small: bool) -> None:
    fit_predict = partial(_fit_predict, PROBLEMS[name])
    for X in timing.timed_inputs(name, small):
        fit_predict(X[:_WARM_UP_ROWS])
        for kind, place in timing.PLACES.items():
            result, seconds = timing.timed(partial(fit_predict, place(X)))
            row = {"rows": len(X), "columns": X.shape[1], "input": kind, "fit, s": seconds}
            are_labels = len(result.shape) == 1
            record(**row, clusters=int(hashes.on_host(result).max()) + 1 if are_labels else None)


def _fit_predict(problem: Problem, X: Any) -> Any:
    from cuml import cluster

    params = problem.params
    if problem.estimator == "DiffusionEmbedding":  # what it replaces, with BERTopic's settings
        from cuml import manifold

        return manifold.UMAP(n_neighbors=15, n_components=5, min_dist=0, **params).fit_transform(X)
    if problem.estimator == "HDBSCAN":  # its min_samples leaves out the row itself
        return cluster.HDBSCAN(**params | {"min_samples": params["min_samples"] - 1}).fit_predict(X)
    if "recall" in params:  # it has only the exact search
        model = cluster.DBSCAN(eps=params["eps"], metric=params["metric"])
    else:
        model = cluster.DBSCAN(**params, algorithm="rbc")
    return model.fit_predict(X, out_dtype="int64")  # with int32, "rbc" falls back to brute force
