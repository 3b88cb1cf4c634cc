"""One description of a fit, which the estimators, `sweep` and Dask all start from."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpu_dbscanpp._algorithm.pipeline import Plan
from gpu_dbscanpp._algorithm.progress import Progress
from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.weights import Density, density
from gpu_dbscanpp._engine.engine import Engine
from gpu_dbscanpp._inputs import conflicts, groups, metrics, params, times
from gpu_dbscanpp._inputs.box import Box
from gpu_dbscanpp._inputs.data import Data
from gpu_dbscanpp._inputs.device import to_host
from gpu_dbscanpp._inputs.neighbourhood import Neighbourhood


class Fit(NamedTuple):
    """A specification, applied to data on this machine: all that the runner needs."""

    data: Data
    plan: Plan
    density: Density
    engine: Engine
    progress: Progress


@dataclass(frozen=True)
class Specification:
    """Checked arguments. Each reaches the field of `Plan` or `Engine` that has its name."""

    settings: dict[str, Any]
    """An estimator's parameters, the arguments of its `fit`, and facts for `conflicts.refuse`."""
    metric: metrics.Metric
    """As a model keeps it. A `Neighbourhood` has its form for the rows at hand."""

    @classmethod
    def of(cls, **settings: Any) -> "Specification":
        settings = params.checked(**settings)
        options, p = settings.get("metric_params"), settings.get("p")
        if p is not None and "p" in (options or {}):
            # scikit-learn's words and class, which programs filter by.
            warn(
                "Parameter p is found in metric_params. The corresponding parameter from __init__ "
                "is ignored.",
                SyntaxWarning,
            )
        metric = metrics.resolve(settings["metric"], options, p, settings.get("algorithm", "brute"))
        conflicts.refuse(**settings, wraps=metric.wraps)
        if settings.get("linkage") == "ball" and settings["link_eps"] is not None:
            warn("link_eps has no effect with linkage='ball'. Leave it out, or use linkage='core'.")
        return cls(settings, metric)

    @property
    def engine(self) -> Engine:
        return Engine.of(self.settings)

    def plan(self, neighbourhood: Neighbourhood) -> Plan:
        names = self.settings.keys() & Plan.__annotations__
        return Plan(neighbourhood, **{name: self.settings[name] for name in names})

    def neighbourhood(
        self, metric: metrics.Metric, shape: tuple[int, int], **facts: bool
    ) -> Neighbourhood:
        """That of rows of this shape, but for their groups. `facts` are for `conflicts.refuse`."""
        settings, eps, window = self.settings, self.settings["eps"], None
        conflicts.refuse(**settings, **facts, euclidean=metric.euclidean)
        if settings.get("times") is not None or settings.get("time_eps") is not None:
            window = times.window_of(settings.get("times"), settings["time_eps"], shape[0])
            radius = np.sqrt(metric.threshold(eps)) if metric.euclidean else eps
            window = window and window._replace(radius=float(radius))
        box = Box.of(settings.get("boxsize"), shape[1], metric, eps)
        return Neighbourhood(metric, window=window, box=box)

    def applied_to(self, X: object, sample_weight: object = None) -> Fit:
        engine = self.engine
        data = Data.given(X, self.metric, engine.threads(), sample_weight)
        signed = data.weights is not None and bool(data.weights.min() < 0)
        facts = {"sparse": sparse.issparse(data.rows), "signed": signed}
        data = replace(
            data, neighbourhood=self.neighbourhood(data.metric, data.rows.shape, **facts)
        )
        if self.settings.get("groups") is not None:
            data = replace(data, neighbourhood=self._with_groups(data))
        near, progress = data.neighbourhood, Progress(self.settings["verbose"])
        condition = density(data.weights, near.most_points(data.n), self.settings["min_samples"])
        return Fit(data, self.plan(near), condition, engine, progress)

    def _with_groups(self, data: Data) -> Neighbourhood:
        def extent() -> float:
            points = data.points(self.engine.threads()) if data.metric.embeds else data.rows
            return float(points.max()) - float(points.min())

        numbers = groups.numbers_of(self.settings["groups"], data.n)
        first = data.neighbourhood.points(to_host(data.rows[:1]))
        near = data.neighbourhood.set_apart(int(numbers.max()), self.settings["eps"], first, extent)
        return replace(near, groups=numbers)
