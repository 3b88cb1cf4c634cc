"""Turn flags into the arguments of the library and of the readers."""

import csv
import math
import re
import sys
from argparse import Namespace
from decimal import ROUND_CEILING, Context, Decimal
from inspect import signature
from typing import Any

import numpy as np

from gpu_dbscanpp._cli.files.errors import FileError
from gpu_dbscanpp._cli.files.table import Fitted, Request, Table
from gpu_dbscanpp._cli.report import flag, in_flags
from gpu_dbscanpp._inputs import conflicts
from gpu_dbscanpp._inputs import params as rules

_IMPLY_EXACT = ("group_by", "time", "time_eps", "boxsize")
_OF_FIT = {"group_by": "groups", "time": "times", "weights": "sample_weight"}
"""The argument of `fit` that each of these flags gives. Others set the parameter of their name."""
_WORDS = {
    "times": "--time",
    "save": "--save-model",
    "DiffusionEmbedding": "--diffuse",
    "Dask": "--scheduler",
    "DBSCAN on Dask": "--scheduler on every row",
    "DBSCANPP on Dask": "--scheduler on a sample",
}
"""For options of the table of conflicts."""
EARTH_RADIUS = 6_371_008.8
"""The mean radius, in metres."""
_METRES = {"m": 1.0, "km": 1000.0, "mi": 1609.344}
_DEGREES = {"deg": 1.0, "arcmin": 60.0, "arcsec": 3600.0}
"""How many of each make a degree."""


def _number_and_unit(text: str) -> re.Match[str]:
    parts = re.fullmatch(r"(.*?)\s*(km|mi|m|deg|arcmin|arcsec)?", text.strip().lower(), re.DOTALL)
    assert parts is not None
    return parts


def unit_of_radius(text: str, metric: str) -> float:
    """What `parse_radius` gives for 1 of the unit in `text`."""
    return parse_radius(f"1{_number_and_unit(text)[2] or ''}", metric)


def parse_radius(text: str, metric: str, flag: str = "--eps") -> float:
    """A radius in the estimator's unit: radians, for a distance or an angle under haversine."""
    parts = _number_and_unit(text)
    try:
        value = float(parts[1])
    except ValueError:
        value = math.nan
    if not (0 < value < math.inf or (value == 0 and flag == "--radius")):  # that finds copies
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


def asker_of_exact(args: Namespace) -> str | None:
    """The words for the flag that calls for `DBSCAN`, if there is one."""
    if args.exact:
        return "--exact"
    implying = [flag(name) for name in _IMPLY_EXACT if vars(args)[name] is not None]
    return f"{implying[0]}, which implies --exact," if implying else None


def arguments_for(estimator: Any, args: Namespace, why: str = "") -> dict[str, Any]:
    """Its parameters, or a function's, that the flags set, checked. No --eps gives no "eps".

    A flag that it does not take is refused, in a sentence that starts with `why`.
    """
    from gpu_dbscanpp._inputs import metrics  # slow to import

    flags = {name: value for name, value in vars(args).items() if value is not None}
    fit = getattr(estimator, "fit", estimator)
    takes = [*signature(estimator).parameters, *signature(fit).parameters]
    for name, value in flags.items():
        is_argument = name in rules.RULES or name in _OF_FIT
        if is_argument and value is not False and _OF_FIT.get(name, name) not in takes:
            raise ValueError(f"{why}, which takes no {flag(name)}. Drop one.")
    # The unit of --time-eps is known only once the times have been read.
    params = {name: flags[name] for name in takes if name in flags and name != "time_eps"}
    with in_flags():
        metrics.resolve(metric := params.get("metric", "euclidean"))
    for name in {"eps", "link_eps", "radius"} & params.keys():
        params[name] = parse_radius(params[name], metric, flag(name))
    if "verbose" in args:
        params.setdefault("verbose", sys.stderr.isatty())
    with in_flags():
        rules.check(**params)
        refuse_conflicts(args, **params, **getattr(estimator, "_settings", {}))
    return params


def refuse_conflicts(args: Namespace, **settings: object) -> None:
    """Before any file is read. `settings` take the place of the flags of their names."""
    flags = vars(args)
    implied = {"times": flags.get("time"), "save": flags.get("save_model") is not None}
    implied["deduplicate"] = flags.get("command") == "deduplicate"
    conflicts.refuse(_WORDS, **flags | implied | settings)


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
        priority=vars(args).get("priority"),
        skip_invalid=args.skip_invalid,
        skip_classes=args.skip_class or (),
        in_batches=(vars(args).get("recall") or 1) < 1 or bool(vars(args).get("diffuse")),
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
