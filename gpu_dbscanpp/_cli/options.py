"""Turn flags into the arguments of the library and of the readers."""

import csv
import math
import re
import sys
from argparse import Namespace
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import numpy as np

from gpu_dbscanpp._cli.files.errors import FileError
from gpu_dbscanpp._cli.files.table import Fitted, Request, Table
from gpu_dbscanpp._cli.report import flag, in_flags
from gpu_dbscanpp._inputs import params as rules

_ONLY_DBSCANPP = (
    *("m", "init", "random_state", "linkage", "link_eps", "assign_all", "grow", "edges"),
    "max_mbytes_per_batch",
)
IMPLY_EXACT = ("group_by", "time", "time_eps", "boxsize")
_NOT_EXACT = (*_ONLY_DBSCANPP, "verbose", "save_model")
_NOT_HDBSCAN = (*_ONLY_DBSCANPP, "eps", "recall", "exact", "scheduler", *IMPLY_EXACT)
EARTH_RADIUS = 6_371_008.8
"""The mean radius, in metres."""
_METRES = {"m": 1.0, "km": 1000.0, "mi": 1609.344}
_DEGREES = {"deg": 1.0, "arcmin": 60.0, "arcsec": 3600.0}
"""How many of each make a degree."""
_PASSED_ON = (
    *("min_samples", "m", "init", "linkage", "assign_all", "metric", "backend", "edges"),
    *("max_mbytes_per_batch", "n_jobs", "random_state", "verbose", "grow", "recall"),
    *("min_cluster_size", "boxsize"),
)


def parse_radius(text: str, metric: str, flag: str = "--eps") -> float:
    """A radius in the estimator's unit: radians, for a distance or an angle under haversine."""
    parts = re.fullmatch(r"(.*?)\s*(km|mi|m|deg|arcmin|arcsec)?", text.strip().lower(), re.DOTALL)
    assert parts is not None
    try:
        value = float(parts[1])
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        example = "500m, 2km or 3arcsec" if metric == "haversine" else "0.5"
        raise ValueError(f"{flag} {text} is not a radius. Give one above 0, such as {example}.")
    if metric == "haversine" and not parts[2]:
        raise ValueError(
            f"{flag} {text} needs a unit under haversine: {text}m, km, mi, deg, arcmin or arcsec."
        )
    if metric != "haversine" and parts[2]:
        raise ValueError(
            f"{flag} {text} has a unit. Add --metric haversine if the columns are latitude and "
            "longitude; if not, give a bare number in the unit of the columns."
        )
    if parts[2] in _DEGREES:
        return math.radians(value / _DEGREES[parts[2]])
    return value * _METRES[parts[2]] / EARTH_RADIUS if parts[2] else value


def format_radius(radius: float, metric: str, in_sky: bool = False) -> str:
    """`radius` as --eps takes it, to three digits: rounded up, so that no neighbour is lost."""
    unit = ""
    if in_sky:
        degrees = math.degrees(radius)
        unit = next((name for name, count in _DEGREES.items() if degrees * count >= 1), "arcsec")
        radius = degrees * _DEGREES[unit]
    elif metric == "haversine":
        unit = "km" if radius * EARTH_RADIUS >= 1000 else "m"
        radius *= EARTH_RADIUS / _METRES[unit]
    rounded = Context(prec=3, rounding=ROUND_CEILING).plus(Decimal(repr(float(radius))))
    return f"{float(rounded):g}{unit}"


def exact_arguments(args: Namespace, asker: str) -> dict[str, Any]:
    """`estimator_arguments`, for `DBSCAN`. `asker` names the flags that call for it."""
    return _arguments_without(_NOT_EXACT, args, f"{asker} runs plain DBSCAN")


def hdbscan_arguments(args: Namespace, asker: str = "--hdbscan") -> dict[str, Any]:
    """Likewise, for `HDBSCAN`."""
    return _arguments_without(_NOT_HDBSCAN, args, f"{asker} runs HDBSCAN")


def is_given(args: Namespace, name: str) -> bool:
    """Whether a flag was passed, even with a value of 0."""
    return (value := vars(args).get(name)) is not None and value is not False


def _arguments_without(names: tuple[str, ...], args: Namespace, reason: str) -> dict[str, Any]:
    for name in names:
        if is_given(args, name):
            raise ValueError(f"{reason}, which takes no {flag(name)}. Drop one.")
    params = estimator_arguments(args)
    return {name: params[name] for name in params if name not in names}


def estimator_arguments(args: Namespace) -> dict[str, Any]:
    """The arguments of `DBSCANPP` that the flags set, checked. No --eps gives no "eps"."""
    from gpu_dbscanpp._inputs import metrics  # slow to import

    flags = vars(args)
    params = {name: flags[name] for name in _PASSED_ON if flags.get(name) is not None}
    metric = params.get("metric", "euclidean")
    with in_flags():
        metrics.resolve(metric)
    for name in ("eps", "link_eps"):
        if flags.get(name) is not None:
            params[name] = parse_radius(flags[name], metric, flag(name))
    if "verbose" in flags:
        params.setdefault("verbose", sys.stderr.isatty())
    with in_flags():
        rules.check(**params)
    return params


def read_request(args: Namespace, metric: str, fitted: Fitted | None = None) -> Request:
    """What to ask of a reader."""
    columns = None
    if args.columns is not None:
        columns = tuple(name.strip() for name in next(csv.reader([args.columns])))
        if not columns or not all(columns):
            raise ValueError("--columns has an empty name. Give a list such as x,y or 2-4.")
    return Request(
        columns,
        args.id,
        metric == "haversine",
        args.encoding,
        args.decimal,
        args.header,
        fitted,
        group=vars(args).get("group_by"),
        time=vars(args).get("time"),
        weights=vars(args).get("weights"),
        skip_invalid=args.skip_invalid,
        skip_classes=args.skip_class or (),
        in_batches=(vars(args).get("recall") or 1) < 1,
    )


def estimator_rows(table: Table, metric: str) -> np.ndarray:
    """A table's points as the estimator takes them: under haversine, degrees become radians."""
    points = table.points
    if metric != "haversine":
        return points
    for column, name, limit in ((0, "latitude", 90), (1, "longitude", 360)):
        beyond = np.abs(points[:, column]) > limit
        if beyond.any():
            row = int(beyond.argmax())
            file, number = table.origin(row)
            raise FileError(
                f"{file}: Data row {number} has {name} {points[row, column]:g}, beyond {limit}. "
                "--metric haversine takes degrees, latitude first: check --columns. Projected "
                "coordinates need no --metric. --skip-invalid skips only a code for no position, "
                "such as 91 or -999."
            )
    return np.radians(points, dtype=np.float64)
