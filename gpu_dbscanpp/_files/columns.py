"""Choose the columns to cluster on, in the same way for every format."""

import re
import shlex
from collections.abc import Iterable, Sequence

import numpy as np

from gpu_dbscanpp._files import names
from gpu_dbscanpp._files.names import listed, title
from gpu_dbscanpp._files.table import Choice, Column, Request

_ID_WORDS = {"id", "uid", "uuid", "guid"}
_ID_WORDS_IF_WHOLE = {*_ID_WORDS, "idx", "index", "key", "no", "nr", "serial"}
_ID_NAMES = {
    *("", "row", "rowid", "rownum", "rownumber", "rownames", "index", "level0"),
    *("fid", "gid", "oid", "pid", "objectid", "userid", "pointid", "geonameid"),
}
_LABEL_NAMES = {"label", "labels", "class", "cluster", "target"}
_COORDINATES = {"x", "y", "z", *names.LATITUDES, *names.LONGITUDES}
_REASONS = {
    "text": "not numbers",
    "empty": "empty",
    "index": "an id",
    "nested": "nested, and not plain numbers",
    "geometry": "geometry",
    "shapes": "geometry that is not points",
}
_ENOUGH_ROWS = 8
"""Fewer whole numbers than this may be in order by chance."""


def choose_columns(columns: Sequence[Column], request: Request, position: Sequence[int]) -> Choice:
    """The columns that `request` names, or else the format's `position`, or else measurements."""
    find = names.find_exact if request.exact else names.find
    id_at = None if request.id is None else find(columns, request.id, "--id")
    group = None if request.group is None else find(columns, request.group, "--group-by")
    inner = {at for column in columns for at in column.parts}
    outer = [at for at in range(len(columns)) if at not in inner and at not in (id_at, group)]
    more: list[str] = []
    if request.columns is not None and request.exact:
        used = [find(columns, name, "The first file's column") for name in request.columns]
    elif request.columns is not None:
        used = _named(columns, request.columns, request.geographic)
    elif request.fitted is not None and any(column.name for column in columns):
        used = names.find_fitted(columns, request.fitted)
    elif position:
        used = list(position[1::-1] if request.geographic else position)
        others = [title(columns, at) for at in outer if {at, *columns[at].parts}.isdisjoint(used)]
        if others and inner:  # in a table, unlike a scan, they might have been meant
            more = [f"Columns left out: {listed(others)}"]
    elif not (
        request.geographic and (used := names.latitude_longitude(columns, range(len(columns))))
    ):
        used, left_out = _measurements(columns, _opened(columns, outer))
        more = [f"Columns left out: {listed(left_out)}"] if left_out else []
        more += _mixed_with_coordinates(columns, used)
    if request.geographic:
        used = _geographic(columns, used, chosen=request.columns or request.fitted or position)

    titles = listed([title(columns, at) for at in used])
    first = f"Columns used: {titles}" + " (as latitude, longitude)" * request.geographic
    return Choice(used, id_at, group, [first, *more])


def _opened(columns: Sequence[Column], among: Iterable[int]) -> list[int]:
    """With its parts in the place of each nested column."""
    return [part for at in among for part in columns[at].parts or [at]]


def _named(columns: Sequence[Column], wanted: Sequence[str], geographic: bool) -> list[int]:
    found: list[int] = []
    for item in wanted:
        span = re.fullmatch(r"(\d+)-(\d+)", item)
        if span and not names.matches(columns, item):
            if not 1 <= int(span[1]) <= int(span[2]) <= len(columns):
                raise ValueError(f"--columns {item}: give a rising range in 1-{len(columns)}.")
            found += range(int(span[1]) - 1, int(span[2]))
        else:
            found.append(names.find(columns, item, "--columns"))
    used = _opened(columns, found)
    if len(set(used)) < len(used):
        raise ValueError("--columns names a column twice, which would weigh it double. Drop one.")
    if geographic and len(found) == 1:
        return names.xyz(columns, used)[1::-1] or used  # a point's y is its latitude
    return used


def _measurements(columns: Sequence[Column], among: list[int]) -> tuple[list[int], list[str]]:
    """The columns of numbers that are no id, index or label, and the others with the reason."""
    reasons = {at: _reason_against(columns[at]) for at in among}
    used = [at for at, reason in reasons.items() if reason is None]
    if len(used) > 1 and _counts_rows(columns[used[0]]):
        reasons[used.pop(0)] = "row numbers"
    left_out = [
        f"{title(columns, at)} ({reason})"
        for at, reason in reasons.items()
        if reason and (columns[at].name or reason != "empty")
    ]
    if not used:
        raise ValueError(
            f"No column holds measurements: {listed(left_out) or 'there is only the id'}. Name "
            "the columns to cluster on with --columns."
        )
    for at in used:
        if len(used) > 1 and _may_be_id(columns, at, used):
            raise ValueError(
                f"Column {title(columns, at)} holds whole numbers that never repeat, so it may be "
                f"an id. Pass --id {title(columns, at)!r} if it is, or name the columns to cluster "
                "on with --columns."
            )
    return used, left_out


def _reason_against(column: Column) -> str | None:
    if column.kind != "number":
        return _REASONS[column.kind]
    if column.name is None:
        return None
    words = names.words(column.name) or [""]
    ends = {words[0], words[-1]}
    if words[-1] in _ID_WORDS:
        return "an id"  # on the file's own word
    if column.head is None or not is_whole(column.head):
        return None  # "refractive index" is a measurement
    if "".join(words) in _ID_NAMES or words[0] == "unnamed" or ends & _ID_WORDS_IF_WHOLE:
        return "an id"
    return "a label" if "".join(words) in _LABEL_NAMES else None


def is_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def _steps(column: Column) -> np.ndarray | None:
    """The steps between the values of a column of whole numbers that is not a coordinate."""
    if column.head is None or names.bare(column) in _COORDINATES or not is_whole(column.head):
        return None
    return np.diff(column.head.astype(np.float64))


def _counts_rows(column: Column) -> bool:
    steps = _steps(column)
    if steps is None or column.head is None or len(steps) < 3:
        return False
    return column.head[0] in (0, 1) and bool((steps == 1).all())


def _may_be_id(columns: Sequence[Column], at: int, used: list[int]) -> bool:
    """Whole numbers that always rise, or that are distinct and lead columns of fractions."""
    steps, head = _steps(columns[at]), columns[at].head
    if steps is None or head is None or len(head) < _ENOUGH_ROWS:
        return False
    if (steps > 0).all():
        return True
    others = (columns[other].head for other in used[1:])
    fractions = at == 0 and any(values is None or not is_whole(values) for values in others)
    return fractions and len(np.unique(head)) == len(head)


def _mixed_with_coordinates(columns: Sequence[Column], used: list[int]) -> list[str]:
    """A warning, if other measurements would be added to distances in space."""
    if found := names.xyz(columns, used):
        whole = [at for at, column in enumerate(columns) if list(column.parts) == found]
        flag = "--columns " + shlex.quote(",".join(title(columns, at) for at in whole or found))
    elif found := names.latitude_longitude(columns, used):
        flag = "--metric haversine"
    if not found or len(found) == len(used):
        return []
    others = listed([title(columns, at) for at in used if at not in found])
    return [
        f"warning: Distances count {others} as well as the coordinates. To cluster by position "
        f"alone, pass {flag}"
    ]


def _geographic(columns: Sequence[Column], used: list[int], chosen: object) -> list[int]:
    if (width := sum(columns[at].width for at in used)) != 2 or len(used) != 2:
        raise ValueError(
            "--metric haversine needs two columns, latitude and longitude, but there are "
            f"{len(used) if width == 2 else width}: {listed([title(columns, at) for at in used])}. "
            "Name the two with --columns."
        )
    if not chosen and [names.bare(columns[at]) for at in used] == ["x", "y"]:
        raise ValueError(
            "The names x and y do not show which is the latitude. Pass --columns y,x if y is, as "
            "on a map, or else --columns x,y."
        )
    first, second = (columns[at].name for at in used)
    backwards = names.says(first, names.LONGITUDES) != names.says(second, names.LATITUDES)
    backwards &= not names.says(first, names.LATITUDES) and not names.says(second, names.LONGITUDES)
    return names.latitude_longitude(columns, used) or (used[::-1] if backwards else used)
