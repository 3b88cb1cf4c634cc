"""From scikit-learn's `metric` arguments to a `Metric`.

A new metric is one entry in `formulas.FORMULAS`. If its rows can be mapped to points whose
Euclidean distance orders pairs the same way, make it a `Metric` subclass in `euclidean.py` and name
it in `_CLASSES` instead: it then runs on every backend.
"""

from typing import Any

from gpu_dbscanpp._inputs.metrics.callables import MetricFunction
from gpu_dbscanpp._inputs.metrics.euclidean import Cosine, Haversine, Metric
from gpu_dbscanpp._inputs.metrics.formulas import FORMULAS
from gpu_dbscanpp._inputs.metrics.pairwise import Pairwise, Precomputed
from gpu_dbscanpp._inputs.params import RULES, require

__all__ = ["Cosine", "Haversine", "Metric", "MetricFunction", "Pairwise", "Precomputed", "resolve"]

Tabled = Pairwise  # pickles of release 0.2 look up their metric's class here, and by this name

_CLASSES = {
    "euclidean": Metric,
    "l2": Metric,
    "cosine": Cosine,
    "haversine": Haversine,
    "precomputed": Precomputed,
}
# Names that some releases of scikit-learn know and SciPy does not.
_ALIASES = {
    "infinity": "chebyshev",
    "matching": "hamming",
    "p": "minkowski",
    "sokalmichener": "rogerstanimoto",
}


def resolve(
    metric: str | MetricFunction,
    options: dict[str, Any] | None = None,
    p: float | None = None,
    algorithm: str = "brute",
) -> Metric:
    """The `Metric` for scikit-learn's `metric`, `metric_params`, `p` and `algorithm`."""
    options = dict(options or {})
    if callable(metric):
        return Pairwise(metric, options, algorithm)
    name = _ALIASES.get(metric, metric)
    if name not in _CLASSES and name not in FORMULAS:
        names = ", ".join(sorted([*_CLASSES, *FORMULAS]))
        raise ValueError(f"metric={metric!r} is not known: use a callable or one of {names}.")
    if _CLASSES.get(name) is Metric and options.get("p") == 2:
        del options["p"]  # it only repeats what the name says
    known = FORMULAS[name].options if name in FORMULAS else ()
    if unused := [key for key in options if key not in known]:
        takes = f"only {', '.join(known)}" if known else "no metric_params"
        raise ValueError(
            f"metric={metric!r} does not use {unused[0]!r}: it takes {takes}. Leave that key out."
        )
    if name in _CLASSES:
        return _CLASSES[name]()
    options = {key: value for key, value in options.items() if value is not None}
    if name == "minkowski":
        require("p", options.setdefault("p", 2 if p is None else p), RULES["p"])
        if options.keys() == {"p"} and options["p"] == 2:
            return Metric()
    return Pairwise(name, options)
