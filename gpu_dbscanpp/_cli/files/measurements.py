"""Which columns of a plain table are measurements, and not ids, row numbers or labels."""

from collections.abc import Sequence

import numpy as np

from gpu_dbscanpp._cli.files import names
from gpu_dbscanpp._cli.files.names import listed, title
from gpu_dbscanpp._cli.files.table import Column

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
}
_ENOUGH_ROWS = 8
"""Fewer whole numbers than this may be in order by chance."""


def candidates(
    columns: Sequence[Column], among: list[int], lists: bool = False
) -> tuple[list[int], dict[int, str | None]]:
    """The columns that may be measurements, and the reason against each of the others."""
    reasons = {at: _reason_against(columns[at]) for at in among}
    for at in among if lists else ():
        if columns[at].kind == "vector" and not columns[at].decode:
            reasons[at] = None
    used = [at for at, reason in reasons.items() if reason is None]
    if len(used) > 1 and _counts_rows(columns[used[0]]):
        reasons[used.pop(0)] = "row numbers"
    return used, reasons


def choose(columns: Sequence[Column], among: list[int]) -> tuple[list[int], list[str]]:
    """The measurements, and the title of each other column with the reason against it."""
    used, reasons = candidates(columns, among)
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
    for axes in (names.xyz(columns, among), *names.angle_pairs(columns, among)):
        for at in axes:
            is_empty = columns[at].kind == "empty" and at in axes[:2]  # a map may leave z empty
            if is_empty or names.has_unread_numbers(columns[at]):
                raise ValueError(
                    f"Column {title(columns, at)} is named as a coordinate, but its first rows "
                    "are not plain numbers. Convert it, or name the columns with --columns."
                )
    if len(used) > 1:
        _refuse_possible_ids(columns, used, used)
    return used, left_out


def scan_axes(columns: Sequence[Column], among: list[int]) -> list[int]:
    """x, y and z of a scan, whose colours, normals or intensity come after them."""
    if named := names.xyz(columns, among):
        return named if len(named) == 3 else []
    used, reasons = candidates(columns, among)
    if counter := [at for at, reason in reasons.items() if reason == "row numbers"]:
        if len(used) == 2:
            return counter + used  # x on a grid
        # The next would be y on a grid, or x after a row's number.
        if (head := columns[used[0]].head) is not None and is_whole(head):
            _refuse(columns, counter[0])
    if len(used) <= 3:
        return []
    _refuse_possible_ids(columns, used[:1], used)
    return used[:3]


def _refuse_possible_ids(columns: Sequence[Column], among: list[int], used: list[int]) -> None:
    for at in among:
        if _may_be_id(columns, at, used):
            _refuse(columns, at)


def _refuse(columns: Sequence[Column], at: int) -> None:
    raise ValueError(
        f"Column {title(columns, at)} holds whole numbers that never repeat, so it may be an id. "
        f"Pass --id {title(columns, at)!r} if it is, or name the columns to cluster on with "
        "--columns."
    )


def _reason_against(column: Column) -> str | None:
    if column.kind != "number":
        return _REASONS.get(column.kind, "other coordinates")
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


def may_be_pandas_index(columns: Sequence[Column], used: list[int]) -> bool:
    """Whether the first column is among several `used`, and is headed as pandas heads its index."""
    head = columns[0].head
    is_first = len(used) > 1 and used[0] == 0 and columns[0].name in ("", "Unnamed: 0")
    return is_first and head is not None and len(head) >= _ENOUGH_ROWS


def is_coordinate(column: Column) -> bool:
    """By its name."""
    return names.bare(column) in _COORDINATES or names.angle_axis(column.name) is not None


def is_whole(values: np.ndarray) -> bool:
    return not (_present(values) % 1).any()


def _present(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _steps(column: Column) -> np.ndarray | None:
    """The steps between the values of a column of whole numbers that is not a coordinate."""
    if column.head is None or names.bare(column) in _COORDINATES or not is_whole(column.head):
        return None
    return np.diff(_present(column.head))


def _counts_rows(column: Column) -> bool:
    steps = _steps(column)
    if steps is None or column.head is None or len(steps) < 3:
        return False
    return _present(column.head)[0] in (0, 1) and bool((steps == 1).all())


def _may_be_id(columns: Sequence[Column], at: int, used: list[int]) -> bool:
    """Whole numbers that always rise, or that are distinct and lead columns of fractions."""
    steps, head = _steps(columns[at]), columns[at].head
    if steps is None or head is None or len(head := _present(head)) < _ENOUGH_ROWS:
        return False
    if (steps > 0).all():
        return True
    others = (columns[other].head for other in used[1:])
    fractions = at == 0 and any(values is None or not is_whole(values) for values in others)
    return fractions and len(np.unique(head)) == len(head)
