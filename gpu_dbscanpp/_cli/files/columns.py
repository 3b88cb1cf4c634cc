"""Choose the columns to cluster on, in the same way for every format.

When a file shows where its coordinates are, those are used and nothing else. When it shows two
candidates, or one that cannot be read, the user is asked. docs/cli.md mirrors `_RULES`.
"""

import csv
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpu_dbscanpp._cli.files import geographic, measurements, names
from gpu_dbscanpp._cli.files.names import listed, title
from gpu_dbscanpp._cli.files.notations import PLACE_NAMES
from gpu_dbscanpp._cli.files.table import Choice, Column, NumberFlag, Request

_SAME_DEGREES = 1e-4
"""Two copies of one position may differ by this much, since one is often rounded."""


@dataclass
class _Question:
    """What each rule is given."""

    columns: Sequence[Column]
    request: Request
    position: Sequence[int]
    """The x, y and perhaps z that the format defines."""
    is_scan: bool
    """The format puts x, y and z before any other measurement."""
    id: int | None
    free: list[int]
    """The columns that no other flag names, with a struct's fields in its place."""
    notes: list[str] = field(default_factory=list)


def _asked_for(q: _Question) -> list[int]:
    if q.request.columns is None:
        return []
    if q.request.exact:
        asker = "The first file's column"
        return [names.find_exact(q.columns, name, asker) for name in q.request.columns]
    found: list[int] = []
    for item in q.request.columns:
        span = re.fullmatch(r"(\d+)-(\d+)", item)
        if span and not names.matches(q.columns, item):
            if not 1 <= int(span[1]) <= int(span[2]) <= len(q.columns):
                raise ValueError(f"--columns {item}: give a rising range in 1-{len(q.columns)}.")
            found += range(int(span[1]) - 1, int(span[2]))
        else:
            found.append(names.find(q.columns, item, "--columns"))
    if len(set(used := _opened(q.columns, found))) < len(used):
        raise ValueError("--columns names a column twice, which would weigh it double. Drop one.")
    return found


def _of_the_model(q: _Question) -> list[int]:
    if (fitted := q.request.fitted) is None:
        return []
    if any(column.name for column in q.columns if column.within is None):
        if fitted.names is not None:
            return names.find_fitted(q.columns, fitted.names)
    elif fitted.among == sum(column.within is None for column in q.columns):
        used = [names.find(q.columns, str(at + 1), "The model's column") for at in fitted.numbers]
        if (
            q.id is not None and q.id in used
        ):  # the file may have gained an id, and lost a column of weights
            raise ValueError(
                f"The model was fitted on column {q.id + 1}, which --id names here. Name the "
                "matching columns, in order, with --columns."
            )
        return used
    # Release 0.2 took the colours of a scan and the numbers beside a list too, and kept no names.
    used = measurements.candidates(q.columns, q.free, lists=True)[0]
    widths = [q.columns[at].width for at in used]
    is_more = len(used) > 3 if q.is_scan else 1 < len(used) < sum(widths)
    return used if is_more and sum(widths) == fitted.width and not q.position else []


def _of_the_format(q: _Question) -> list[int]:
    if q.position:
        return list(q.position[1::-1] if q.request.geographic else q.position)
    if q.is_scan and not q.request.geographic and not _in_cells(q):
        used = measurements.scan_axes(q.columns, q.free)
        q.notes += _others(q, used) if used else []
        return used
    return []


def _shown_by_the_file(q: _Question) -> list[int]:
    """A vector or a point in one cell, or a latitude and a longitude."""
    columns, cells = q.columns, _in_cells(q)
    pairs = geographic.pairs(columns, q.free)
    if q.request.geographic:
        degrees = [at for at in cells if geographic.may_be_degrees(columns[at])]
        unreadable = [at for at in cells if columns[at].problem]
        cells = degrees if pairs else degrees + unreadable or cells
    elif cells:
        pairs = [sorted(pair) for pair in pairs] + list(filter(None, [names.xyz(columns, q.free)]))
    else:  # with no hemispheres it is a plain table
        pairs = [sorted(pair) for pair in pairs if geographic.has_hemispheres(columns, pair)]

    found: list[list[int]] = []
    for candidate in [*pairs, *([at] for at in cells)]:
        if not any(_hold_the_same(columns, candidate, other) for other in found):
            found.append(candidate)
    if len(found) > 1:
        flags = " or ".join(_flag(columns, candidate) for candidate in found[:4])
        raise ValueError(f"The file shows {len(found)} sets of coordinates. Choose: {flags}.")
    if found:
        q.notes += _others(q, found[0])
    return found[0] if found else []


def _every_measurement(q: _Question) -> list[int]:
    for at in q.free if q.request.geographic else ():
        if q.columns[at].kind == "empty" and names.says(q.columns[at].name, PLACE_NAMES):
            raise ValueError(
                f"Column {title(q.columns, at)} is named as a position, but its first rows are "
                "empty. Name the latitude and the longitude with --columns."
            )
    used, left_out = measurements.choose(q.columns, q.free)
    if measurements.may_be_pandas_index(q.columns, used):
        raise ValueError(
            "Column 1 has no name, so it may be a pandas index. Pass --id 1 if it is, or name the "
            "columns to cluster on with --columns."
        )
    q.notes += [f"Columns left out: {listed(left_out)}"] if left_out else []
    if found := names.xyz(q.columns, used):
        whole = [at for at, column in enumerate(q.columns) if list(column.parts) == found]
        flag = _flag(q.columns, whole or found)
    elif found := next(iter(geographic.pairs(q.columns, used)), []):
        flag = "--metric haversine"
    if found and len(found) < len(used):
        others = listed([title(q.columns, at) for at in used if at not in found])
        q.notes.append(
            f"warning: Distances count {others} as well as the coordinates. To cluster by position "
            f"alone, pass {flag}"
        )
    return used


_RULES: tuple[Callable[[_Question], list[int]], ...] = (
    _asked_for,
    _of_the_model,
    _of_the_format,
    _shown_by_the_file,
    _every_measurement,
)
"""The first that names any column decides. A rule that is in doubt raises a ValueError."""


def choose_columns(
    columns: Sequence[Column], request: Request, position: Sequence[int], is_scan: bool
) -> Choice:
    find = names.find_exact if request.exact else names.find
    id_at = None if request.id is None else find(columns, request.id, "--id")
    groups = _listed_columns(columns, request.group, "--group-by")
    time = _listed_columns(columns, request.time, "--time")
    if len(time) > 2:
        raise ValueError("--time takes one column, or a date and a clock: --time DATE,CLOCK.")
    numbers = {
        flag: find(columns, name, flag.name) for flag, name in request.number_columns.items()
    }
    inner = {at for column in columns for at in column.parts}
    taken = {*inner, id_at, *time, *groups}
    outer = [at for at in range(len(columns)) if at not in taken]
    free = [
        part
        for at in outer
        for part in (columns[at].parts if columns[at].kind == "nested" else ()) or [at]
        if part not in numbers.values()
    ]
    question = _Question(columns, request, position, is_scan, id_at, free)
    rule, found = next((rule, found) for rule in _RULES if (found := rule(question)))

    used = _opened(columns, found)
    for at in used:
        if columns[at].problem:
            raise ValueError(
                f"Column {title(columns, at)} {columns[at].problem} To cluster on other columns, "
                "name them with --columns."
            )
    if request.geographic:
        if len(found) == 1:
            used = geographic.of_one_column(columns, found[0]) or used
        used = geographic.ordered(columns, used, guessed=rule is _every_measurement)
    for flag, at in numbers.items():
        _check_number_column(columns, at, flag, is_coordinate=at in used and rule is not _asked_for)
    hemispheres = geographic.hemisphere_columns(columns, used, request.geographic)

    notes = [f"Columns used: {listed([title(columns, at) for at in used])}"]
    if request.geographic:
        sky = geographic.is_sky(columns, used)
        notes[0] += " (as declination, right ascension)" if sky else " (as latitude, longitude)"
    if hemispheres:
        letters = dict.fromkeys(title(columns, at) for at, _ in hemispheres.values())
        notes.append(f"Signs from: {listed(list(letters))}")
    return Choice(used, id_at, groups, time, numbers, hemispheres, notes + question.notes)


def _check_number_column(
    columns: Sequence[Column], at: int, flag: NumberFlag, is_coordinate: bool
) -> None:
    if columns[at].width > 1:
        raise ValueError(
            f"Column {title(columns, at)} holds {columns[at].width} numbers in each row, not one "
            f"{flag.noun}. Split it, or {flag.remedy}."
        )
    if is_coordinate:
        raise ValueError(
            f"Column {title(columns, at)} is one of the file's coordinates, and {flag.name} names "
            "it too. Name the columns to cluster on with --columns."
        )


def _listed_columns(columns: Sequence[Column], text: str | None, flag: str) -> list[int]:
    """Those that a flag names. A name with a comma in it may be one column's."""
    if text is None:
        return []
    parts = [part.strip() for part in next(csv.reader([text]), [])]
    if len(parts) < 2 or any(column.name == text for column in columns):
        parts = [text]
    try:
        return list(dict.fromkeys(names.find(columns, part, flag) for part in parts))
    except ValueError:
        if not names.matches(columns, text):
            raise
        return [names.find(columns, text, flag)]


def _opened(columns: Sequence[Column], among: Iterable[int]) -> list[int]:
    """With its parts in the place of each column that has any."""
    return [part for at in among for part in (_opened(columns, columns[at].parts) or [at])]


def _in_cells(q: _Question) -> list[int]:
    """The columns that hold a whole position in each cell, readable or not."""
    return [
        at
        for at in q.free
        if q.columns[at].kind in ("vector", "point", "unreadable") and not q.columns[at].secondary
    ]


def _hold_the_same(columns: Sequence[Column], a: list[int], b: list[int]) -> bool:
    """Whether the first rows agree, as those of a geometry and of its latitude and longitude do."""
    ours, theirs = (_first_rows(columns, candidate) for candidate in (a, b))
    if ours is None or theirs is None or ours.shape != theirs.shape or ours.size == 0:
        return False
    if len(a) == len(b) == 1 and ours.shape[1] > 2:
        return np.array_equal(ours, theirs)
    # In small units the rows may all be closer than a rounding of degrees.
    slack = min(_SAME_DEGREES, np.ptp(ours, axis=0).max() / 100)
    return any(np.allclose(ours, other, 1e-7, slack) for other in (theirs, theirs[:, ::-1]))


def _first_rows(columns: Sequence[Column], among: list[int]) -> np.ndarray | None:
    heads = [head for at in among if (head := columns[at].head) is not None]
    if len(heads) < len(among) or len({len(head) for head in heads}) > 1:
        return None
    rows = np.column_stack(heads)
    return rows[np.isfinite(rows).all(axis=1)]


def _flag(columns: Sequence[Column], among: Iterable[int]) -> str:
    return "--columns " + shlex.quote(",".join(title(columns, at) for at in among))


def _others(q: _Question, used: list[int]) -> list[str]:
    others = [title(q.columns, at) for at in q.free if at not in used]
    return [f"Columns left out: {listed(others)}"] if others else []
