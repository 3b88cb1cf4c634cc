"""What comes before and after the search in a fit of `DBSCAN` or `DBSCANPP`."""

from dataclasses import replace
from typing import NamedTuple, Protocol

from scipy import sparse

from gpu_dbscanpp._algorithm import small_clusters
from gpu_dbscanpp._algorithm.pipeline import Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.small_clusters import Dropped
from gpu_dbscanpp._algorithm.weights import Density, density
from gpu_dbscanpp._engine.engine import Engine, Result
from gpu_dbscanpp._inputs import device, metrics, params
from gpu_dbscanpp._inputs.conditions import Conditions
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.rows import Matrix

_NONE = Conditions()


class Estimator(Protocol):
    """What a fit asks of `DBSCAN` and `DBSCANPP`."""

    metric: str | metrics.MetricFunction
    recall: float

    def _check_params(self) -> None: ...
    def _resolve_metric(self) -> metrics.Metric: ...
    def _plan(self, metric: metrics.Metric) -> Plan: ...
    def _engine(self) -> Engine: ...
    def _progress(self) -> Progress: ...


class PreparedFit(NamedTuple):
    """An estimator's parameters and the caller's data, checked and ready to run."""

    metric: metrics.Metric
    """As the model keeps it. The plan and the data have its form for these rows."""
    plan: Plan
    data: Data
    density: Density
    engine: Engine
    progress: Progress
    searched: Data
    """`data`, with its `conditions` applied."""
    conditions: Conditions

    @classmethod
    def of(
        cls, model: Estimator, X: object, sample_weight: object, conditions: Conditions = _NONE
    ) -> "PreparedFit":
        model._check_params()
        metric, engine = model._resolve_metric(), model._engine()
        data = Data.given(X, metric, engine.threads(), sample_weight)
        plan = model._plan(data.metric)
        if plan.recall < 1:
            _check_recall(model, data, conditions)
        searched = conditions.applied(data, metric, plan.eps, engine.threads())
        plan = replace(plan, metric=searched.metric)
        condition = density(searched.weights, searched.n, plan.min_samples)
        progress = model._progress()
        return cls(metric, plan, data, condition, engine, progress, searched, conditions)


def _check_recall(model: Estimator, data: Data, conditions: Conditions) -> None:
    """Refuse what cells cannot serve, even for data so small that the fit would be exact."""
    for name in {"time_eps", "boxsize"}.intersection(conditions.given()):
        raise params.recall_error(model.recall, name, "Leave that out")
    if not data.metric.euclidean:
        name = repr(model.metric) if isinstance(model.metric, str) else "a callable"
        raise params.recall_error(
            model.recall,
            f"metric={name}",
            "Use 'euclidean', 'sqeuclidean', 'cosine', or 'hamming' on rows of 0 and 1",
        )
    if sparse.issparse(data.rows):
        raise params.recall_error(model.recall, "a sparse matrix", "Pass X.toarray()")
    if data.weights is not None and data.weights.min() < 0:
        raise params.negative_weight_error(model.recall)


def without_small(found: Result, fit: PreparedFit) -> tuple[Result, dict[str, Matrix] | None]:
    """The result after `min_cluster_size`, and the fields of `Dropped`."""
    if fit.plan.min_cluster_size == 1:
        return found, None
    labels, cores = device.to_host(found.labels), device.to_host(found.cores)
    new, numbers = (
        small_clusters.by_size(labels, found.size, fit.plan.min_cluster_size),
        labels[cores],
    )
    if (is_kept := new[numbers] >= 0).all():
        return found, None
    values = device.to_host(fit.data.take(cores[~is_kept], fit.engine.threads()))
    found = found._replace(labels=new[labels], cores=cores[is_kept], size=int(new.max()) + 1)
    return found, Dropped(cores[~is_kept], numbers[~is_kept], values)._asdict()
