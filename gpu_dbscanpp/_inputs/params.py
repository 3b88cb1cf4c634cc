"""The rules for every parameter, in one table."""

import math
from collections.abc import Callable
from datetime import timedelta
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from gpu_dbscanpp._algorithm.shares import as_written


class Rule(NamedTuple):
    accepts: Callable[[Any], bool]
    wants: str
    convert: Callable[[Any], Any] = lambda value: value
    """To the Python type that a fit works with."""


def _is_int(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_real(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _one_of(*names: str) -> Rule:
    return Rule(lambda v: isinstance(v, str) and v in names, " or ".join(map(repr, names)))


def _optional(rule: Rule) -> Rule:
    accepts, wants, convert = rule
    return Rule(lambda v: v is None or accepts(v), f"{wants}, or None", convert)


def _is_size(value: Any) -> bool:
    return value >= 1 if _is_int(value) else _is_real(value) and 0 < value <= 1


def _is_time_radius(value: Any) -> bool:
    if isinstance(value, timedelta | np.timedelta64):
        return bool(value >= value * 0)  # which NaT is not
    return _is_real(value) and 0 <= value < math.inf


def _is_box(value: Any) -> bool:
    values = value.tolist() if hasattr(value, "tolist") else value
    sides = values if isinstance(values, list | tuple) else [values]
    return all(_is_real(side) and 0 <= side < math.inf for side in sides)


POSITIVE = Rule(lambda v: _is_real(v) and 0 < v < math.inf, "a finite number above 0", float)
COUNT = Rule(lambda v: _is_int(v) and v >= 1, "an int of at least 1", int)
SIZE = Rule(_is_size, "a count (an int of at least 1) or a share of the rows (a float in (0, 1])")
NOT_NEGATIVE = Rule(lambda v: _is_real(v) and v >= 0, "a number of at least 0")
ALPHA_OF_A_FIT = Rule(lambda v: 1e-150 <= float(v) <= 1e150, "a number from 1e-150 to 1e150")
"""float64 holds the square of such a one. A saved model may have any that is above 0."""
_FLAG = Rule(lambda v: isinstance(v, Integral | np.bool_), "True or False", bool)

RULES = {
    "eps": POSITIVE,
    "min_samples": COUNT,
    "m": Rule(
        lambda v: v in ("auto", "cover") if isinstance(v, str) else _is_size(v),
        f"'auto', 'cover', {SIZE.wants}",
    ),
    "init": _one_of("k-center", "uniform"),
    "linkage": _one_of("core", "ball"),
    "link_eps": _optional(POSITIVE),
    "assign_all": _FLAG,
    "grow": _FLAG,
    "recall": Rule(
        lambda v: _is_real(v) and 0 < v <= 1, "a share in (0, 1], such as 0.99", as_written
    ),
    "return_distances": _FLAG,
    "metric": Rule(lambda v: isinstance(v, str) or callable(v), "a metric's name or a callable"),
    "backend": _one_of("auto", "cuda", "cpu", "numpy"),
    "edges": _one_of("auto", "native", "faiss"),
    "max_mbytes_per_batch": _optional(POSITIVE),
    "n_jobs": _optional(Rule(lambda v: _is_int(v) and v != 0, "a non-zero int (-1: all threads)")),
    "random_state": _optional(
        Rule(
            lambda v: (
                (_is_int(v) and v >= 0)
                or isinstance(v, np.random.RandomState | np.random.Generator)
            ),
            "an int of at least 0, a RandomState or a Generator",
        )
    ),
    "verbose": _FLAG,
    "metric_params": _optional(Rule(lambda v: isinstance(v, dict), "a dict")),
    "algorithm": _one_of("auto", "ball_tree", "kd_tree", "brute"),
    "leaf_size": COUNT,
    "p": _optional(Rule(lambda v: _is_real(v) and v > 0, "a number above 0")),
    "min_cluster_size": COUNT,
    "time_eps": _optional(
        Rule(
            _is_time_radius,
            "a finite number or a timedelta, such as timedelta(minutes=10), of at least 0",
        )
    ),
    "boxsize": _optional(
        Rule(_is_box, "a finite length of at least 0 (an open axis), or one for each column")
    ),
    "max_cluster_size": _optional(COUNT),
    "cluster_selection_epsilon": Rule(
        lambda v: _is_real(v) and 0 <= v < math.inf, "a finite number of at least 0"
    ),
    "cluster_selection_method": _one_of("eom", "leaf"),
    "alpha": POSITIVE,
    "allow_single_cluster": _FLAG,
    "store_centers": _optional(_one_of("centroid", "medoid", "both")),
    "copy": Rule(lambda v: _FLAG.accepts(v) or _one_of("warn").accepts(v), _FLAG.wants),
    "radius": _optional(NOT_NEGATIVE),
}


def row_rule(n: int) -> Rule:
    return Rule(lambda v: _is_int(v) and 0 <= v < n, f"the number of a row, from 0 to {n - 1}")


def require(name: str, value: object, rule: Rule) -> None:
    """Raise a ValueError that names the argument unless `rule` accepts `value`."""
    if not rule.accepts(value):
        raise ValueError(f"{name}={value!r} is not valid: set {name} to {rule.wants}.")
    numbers = value if isinstance(value, list | tuple) else [value]
    if name != "random_state" and any(map(_is_beyond_float64, numbers)):  # a seed has any length
        raise ValueError(f"{name} is beyond the range of float64. Set it to a less extreme value.")


def _is_beyond_float64(value: Any) -> bool:
    """As a Python int, a fraction or a long double can be."""
    if not _is_real(value) or isinstance(value, np.timedelta64):  # which NumPy calls an integer
        return False
    try:
        rounded = float(value)
    except OverflowError:
        return True
    return rounded in (0, math.inf, -math.inf) and bool(rounded != value)


def check(**params: object) -> None:
    """Check each parameter against its rule in the table, if it has one."""
    for name, value in params.items():
        if name in RULES:
            require(name, value, RULES[name])


def checked(**params: Any) -> dict[str, Any]:
    """`check`, which also returns the parameters, as their rules convert them."""
    check(**params)
    known = {name for name in params.keys() & RULES if params[name] is not None}
    return params | {name: RULES[name].convert(params[name]) for name in known}


def check_hdbscan(min_samples: object = None, **params: object) -> None:
    """`check`, where `min_samples` may be None, and one row is no cluster."""
    size = params.get("min_cluster_size", 2)
    require("min_cluster_size", size, Rule(lambda v: _is_int(v) and v >= 2, "an int of at least 2"))
    require("min_samples", min_samples, _optional(COUNT))
    check(**params)
