"""Choose the columns to cluster on, in the same way for every format."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from gpu_dbscanpp._files.table import Request

_ID_WORDS = {"id", "uid", "uuid", "guid"}
_ID_WORDS_IF_WHOLE = {*_ID_WORDS, "idx", "index", "key", "no", "nr", "serial"}
_ID_NAMES = {
    *("", "row", "rowid", "rownum", "rownumber", "rownames", "index", "level0"),
    *("fid", "gid", "oid", "pid", "objectid", "userid", "pointid", "geonameid"),
}
_LABEL_NAMES = {"label", "labels", "class", "cluster", "target"}
_LATITUDES = {"lat", "latitude", "decimallatitude"}
_LONGITUDES = {"lon", "lng", "long", "longitude", "decimallongitude"}
_COORDINATES = {"x", "y", "z", *_LATITUDES, *_LONGITUDES}
_SIGN = re.compile(r"\+|-(?![^\W\d])")
_ENOUGH_ROWS = 8
"""Fewer whole numbers than this may be in order by chance."""


class Column(NamedTuple):
    """What the start of a file shows of one column."""

    name: str | None
    """None where the file has no header."""
    kind: Literal["number", "text", "empty", "index"]
    head: np.ndarray | None = None
    """The first values of a column of numbers."""


class Choice(NamedTuple):
    """Positions among the columns, from 0."""

    used: list[int]
    id: int | None
    names: list[str] | None
    """Of the used columns, where each has a name of its own."""
    id_name: str | None
    notes: list[str]


def choose_columns(columns: Sequence[Column], request: Request) -> Choice:
    """The columns that `request` names, or else those that hold measurements."""
    find = _find_exact if request.exact else _find
    id_at = None if request.id is None else find(columns, request.id, "--id")
    left_out: list[str] = []
    if request.columns is not None and request.exact:
        used = [find(columns, name, "The first file's column") for name in request.columns]
    elif request.columns is not None:
        used = _named(columns, request.columns)
    elif request.fitted is not None and any(column.name for column in columns):
        used = _fitted(columns, request.fitted)
    elif not (request.geographic and (used := _latitude_longitude(columns, range(len(columns))))):
        used, left_out = _measurements(columns, id_at)
    if request.geographic:
        used = _geographic(columns, used, chosen=request.columns is not None or request.fitted)

    titles = _listed([title(columns, at) for at in used])
    notes = [f"Columns used: {titles}" + " (as latitude, longitude)" * request.geographic]
    if left_out:
        notes.append(f"Columns left out: {_listed(left_out)}")
    names = [printable(columns[at].name or "") for at in used]
    return Choice(
        used,
        id_at,
        names if all(names) and len(set(names)) == len(names) else None,
        None if id_at is None else printable(columns[id_at].name or "id"),
        notes,
    )


def title(columns: Sequence[Column], at: int) -> str:
    """How a message names a column: by its name, or by its number from 1."""
    return printable(columns[at].name or str(at + 1))


def printable(text: str) -> str:
    """`text` with a mark for each control character, and each byte that could not be decoded."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", text)


def _listed(items: Sequence[str]) -> str:
    if len(items) <= 16:
        return ", ".join(items)
    return f"{', '.join(items[:8])}, ..., {items[-1]} ({len(items)} in all)"


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def _key(name: str | None) -> str | None:
    """A name without its letter case, spaces and punctuation."""
    return None if name is None else "".join(_words(name))


def _matches(columns: Sequence[Column], wanted: str) -> list[int]:
    exact = [at for at, column in enumerate(columns) if column.name == wanted]
    if exact or re.fullmatch(r"[\d\W]*", wanted):
        return exact
    key = _key(wanted)
    return [at for at, column in enumerate(columns) if _key(column.name) == key]


def _find(columns: Sequence[Column], wanted: str, asker: str) -> int:
    """The column that the user means by a name or a number."""
    found = _matches(columns, wanted)
    if not found and wanted.isdecimal() and 1 <= int(wanted) <= len(columns):
        return int(wanted) - 1
    return _only(found, columns, wanted, asker)


def _find_exact(columns: Sequence[Column], wanted: str, asker: str) -> int:
    found = [at for at, column in enumerate(columns) if column.name == wanted]
    return _only(found, columns, wanted, asker)


def _fitted(columns: Sequence[Column], names: Sequence[str]) -> list[int]:
    """A model's columns. Their names are never positions, and t+1 is not t-1."""
    used: list[int] = []
    for name in names:
        found = [
            at
            for at in _matches(columns, name)
            if _SIGN.findall(spelt := columns[at].name or "") == _SIGN.findall(name)
            and at not in used
            and (spelt == name or spelt not in names)
        ]
        used.append(_only(found, columns, name, "The model's column"))
    return used


def _only(found: list[int], columns: Sequence[Column], wanted: str, asker: str) -> int:
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(str(at + 1) for at in found)
        raise ValueError(f"{asker} {wanted!r} fits columns {numbers}. Give the number of one.")
    names = [printable(column.name) for column in columns if column.name]
    if not names:
        remedy = f"It has no column names: give numbers from 1 to {len(columns)}."
    elif any("\ufffd" in name for name in names):
        remedy = f"Its names ({_listed(names)}) are not UTF-8: pass --encoding, such as cp1252."
    else:
        remedy = f"Its columns are: {_listed(names)}."
    raise ValueError(f"{asker} {wanted!r} is not in the file. {remedy}")


def _named(columns: Sequence[Column], wanted: Sequence[str]) -> list[int]:
    used: list[int] = []
    for item in wanted:
        span = re.fullmatch(r"(\d+)-(\d+)", item)
        if span and not _matches(columns, item):
            if not 1 <= int(span[1]) <= int(span[2]) <= len(columns):
                raise ValueError(f"--columns {item}: give a rising range in 1-{len(columns)}.")
            used += range(int(span[1]) - 1, int(span[2]))
        else:
            used.append(_find(columns, item, "--columns"))
    if len(set(used)) < len(used):
        raise ValueError("--columns names a column twice, which would weigh it double. Drop one.")
    return used


def _measurements(columns: Sequence[Column], id_at: int | None) -> tuple[list[int], list[str]]:
    """The columns of numbers that are no id, index or label, and the others with the reason."""
    reasons = {at: _reason_against(column) for at, column in enumerate(columns) if at != id_at}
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
            f"No column holds measurements: {_listed(left_out) or 'there is only the id'}. Name "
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
        return {"text": "not numbers", "empty": "empty", "index": "an id"}[column.kind]
    if column.name is None:
        return None
    words = _words(column.name) or [""]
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
    if column.head is None or _key(column.name) in _COORDINATES or not is_whole(column.head):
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
    others = [columns[other].head for other in used[1:]]
    fractions = any(values is None or not is_whole(values) for values in others)
    return at == 0 and fractions and len(np.unique(head)) == len(head)


def _latitude_longitude(columns: Sequence[Column], among: Sequence[int]) -> list[int]:
    """The one latitude and the one longitude that their names show, or nothing."""
    found = [
        [at for at in among if names & set(_spellings(columns[at].name or ""))]
        for names in (_LATITUDES, _LONGITUDES)
    ]
    pair = found[0] + found[1]
    return pair if len(found[0]) == len(found[1]) == 1 and pair[0] != pair[1] else []


def _spellings(name: str) -> list[str]:
    return [*_words(name), "".join(_words(name))]


def _geographic(columns: Sequence[Column], used: list[int], chosen: object) -> list[int]:
    if len(used) != 2:
        raise ValueError(
            "--metric haversine needs two columns, latitude and longitude, but there are "
            f"{len(used)}: {_listed([title(columns, at) for at in used])}. Name the two with "
            "--columns."
        )
    if not chosen and [_key(columns[at].name) for at in used] == ["x", "y"]:
        raise ValueError(
            "The names x and y do not show which is the latitude. Pass --columns y,x if y is, as "
            "on a map, or else --columns x,y."
        )
    return _latitude_longitude(columns, used) or used
