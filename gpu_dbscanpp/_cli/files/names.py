"""What the name of a column says, and which columns a name means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from gpu_dbscanpp._cli.files.table import Axis, Column, Fitted

LATITUDES = ("decimallatitude", "latitude", "latitud", "lat")
LONGITUDES = ("decimallongitude", "longitude", "longitud", "long", "lon", "lng")
Spellings = tuple[Sequence[str], Sequence[str]]
"""Of a latitude, and of a longitude."""
EARTH: Spellings = LATITUDES, LONGITUDES
SKY: Spellings = ("declination", "decl", "dec", "de"), ("rightascension", "ra")
_LOOKALIKES = {
    *("err", "error", "errors", "std", "stddev", "stdev", "sd", "sig", "sigma", "var", "variance"),
    *("acc", "accuracy", "unc", "uncertainty", "precision", "rms", "delta", "diff", "offset"),
    *("corr", "cov", "rate", "speed", "vel", "velocity", "rad", "radians", "sin", "cos"),
}
_ANOTHER_PLACE = re.compile(
    r"\d|[ab]|start|end|from|to|orig(in)?|dest(ination)?|src|dst|pickup|dropoff|home|work|[xy]"
)
_UNIT = re.compile(r"[\[(][^\[(]*[\])]\s*$")
_SIGN = re.compile(r"\+|-(?![^\W\d])")


def title(columns: Sequence[Column], at: int) -> str:
    """How a message names a column: by its name, or by its number from 1."""
    return printable(columns[at].name or str(at + 1))


def printable(text: str) -> str:
    """`text` with a mark for each control character, and each byte that could not be decoded."""
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", text)


def listed(items: Sequence[str]) -> str:
    if len(items) <= 16:
        return ", ".join(items)
    return f"{', '.join(items[:8])}, ..., {items[-1]} ({len(items)} in all)"


def words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def key(name: str | None) -> str:
    """A name without its letter case, spaces and punctuation."""
    return "".join(words(name or ""))


def bare(column: Column) -> str:
    """The key of a name without its unit, as in "x [nm]", or the column that it is part of."""
    return key(_UNIT.sub("", column.short or column.name or ""))


def matches(columns: Sequence[Column], wanted: str) -> list[int]:
    exact = [at for at, column in enumerate(columns) if column.name == wanted]
    if exact or re.fullmatch(r"[\d\W]*", wanted):
        return exact
    sought = key(wanted)
    return [at for at, column in enumerate(columns) if column.name and key(column.name) == sought]


def find(columns: Sequence[Column], wanted: str, asker: str) -> int:
    """The column that the user means by a name or a number."""
    found = matches(columns, wanted)
    if not found and wanted.isdecimal():
        found = [int(wanted) - 1] if 1 <= int(wanted) <= len(columns) else []
    elif not found and (sought := key(wanted)):
        found = [at for at, column in enumerate(columns) if bare(column) == sought]
        found = [at for at in found if columns[at].within is None] or found
    return _only(found, columns, wanted, asker)


def find_exact(columns: Sequence[Column], wanted: str, asker: str) -> int:
    found = [at for at, column in enumerate(columns) if column.name == wanted]
    return _only(found, columns, wanted, asker)


def find_fitted(columns: Sequence[Column], fitted: Fitted) -> list[int]:
    """A model's columns. Their names are never positions, and t+1 is not t-1."""
    used: list[int] = []
    for name in (names := () if fitted.names is None else fitted.names):
        found = [
            at
            for at in matches(columns, name)
            if _SIGN.findall(spelt := columns[at].name or "") == _SIGN.findall(name)
            and at not in used
            and (spelt == name or spelt not in names)
        ]
        try:
            used.append(_only(found, columns, name, fitted.asker))
        except ValueError as error:
            raise ValueError(f"{error} {fitted.remedy}") from None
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
        remedy = f"Its names ({listed(names)}) are not UTF-8: pass --encoding, such as cp1252."
    else:
        remedy = f"Its columns are: {listed(names)}."
    raise ValueError(f"{asker} {wanted!r} is not in the file. {remedy}")


def xyz(columns: Sequence[Column], among: Iterable[int]) -> list[int]:
    """The one x, the one y and perhaps the one z that their names show, or nothing."""
    names = {at: bare(columns[at]) for at in among if columns[at].width == 1}
    x, y, z = ([at for at, name in names.items() if name == axis] for axis in "xyz")
    if len(x) != 1 or len(y) != 1:
        return []
    return x + y + z if len(z) == 1 else x + y


def angle_pairs(
    columns: Sequence[Column], among: Iterable[int], *systems: Spellings
) -> list[list[int]]:
    """Each [latitude, longitude] that names show, on the Earth or in the sky."""
    named = {
        at: name
        for at in among
        if (name := columns[at].name)
        and columns[at].width == 1
        and columns[at].within is None
        and (columns[at].kind in ("number", "empty", "index") or has_unread_numbers(columns[at]))
    }
    return [pair for system in systems or (EARTH, SKY) for pair in _pairs(named, system)]


def _pairs(named: dict[int, str], system: Spellings) -> list[list[int]]:
    named = {at: name for at, name in named.items() if not _is_lookalike(name, system)}
    north, east = ([at for at in named if says(named[at], axis)] for axis in system)
    if len(north) == len(east) == 1 and north != east and system is EARTH:
        return [north + east]
    # Otherwise the rest of the names must agree: reclat and reclong, but not flat and along.
    stems, others = ({at: _stems(named[at], axis) for at in named} for axis in system)
    others = {at: found for at, found in others.items() if found}
    pairs = {
        (a, b): min(stems[a] & others[b], key=lambda stem: len("".join(stem)))
        for a in filter(stems.get, stems)
        for b in others
        if a != b and stems[a] & others[b]
    }
    if ("", "") in pairs.values():  # beside lat and lon, lat_bin and lon_bin only describe them
        pairs = {
            pair: (before, after)
            for pair, (before, after) in pairs.items()
            if before or not after or _ANOTHER_PLACE.fullmatch(after)
        }
    return [list(pair) for pair in pairs]


def may_be_x_and_y(first: Column, second: Column) -> bool:
    """Whether their names show a map's axes in this order, as POINT_X and POINT_Y do."""
    a, b = (column.short or column.name or "" for column in (first, second))
    if says(a, ("x", "east", "easting")) or says(b, ("y", "north", "northing")):
        return True
    return bool(_stems(a, "x") & _stems(b, "y"))  # such as xcoord and ycoord


def _is_lookalike(name: str, system: Spellings) -> bool:
    """Whether the name is that of something about a coordinate, such as lat_err or pmra."""
    stems = _stems(name, [*system[0], *system[1]])
    return says(name, _LOOKALIKES) or any(
        before in _LOOKALIKES or after in _LOOKALIKES or before in ("d", "e", "pm", "v")
        for before, after in stems
    )


def _stems(name: str, spellings: Iterable[str]) -> set[tuple[str, str]]:
    """What stands before and after any of the spellings, a unit aside."""
    plain = key(_UNIT.sub("", name))
    return {
        (plain[: found.start()], plain[found.end() :])
        for spelling in spellings
        if spelling in plain
        for found in re.finditer(spelling, plain)
    }


def says(name: str | None, spellings: Iterable[str]) -> bool:
    """Whether the name, or a word of it, is one of these."""
    return not {*words(name or ""), key(name)}.isdisjoint(spellings)


def earth_axis(name: str | None, system: Spellings = EARTH) -> Axis | None:
    """Whether the name says latitude or longitude, and not both."""
    north, east = (says(name, axis) for axis in system)
    return None if north == east else "lat" if north else "lon"


def angle_axis(name: str | None) -> Axis | None:
    """As `earth_axis`, with declination as a latitude and right ascension as a longitude."""
    return earth_axis(name) or earth_axis(name, (SKY[0][:-1], SKY[1]))


def first_axis(name: str | None) -> Axis | None:
    """The axis that comes first in a name such as lonlat, lat_lng or radec."""
    if re.search(r"(lon|lng)\w*lat|^radec|^xy$", key(name)):
        return "lon"
    return "lat" if re.search(r"lat\w*(lon|lng)", key(name)) else None


def has_unread_numbers(column: Column) -> bool:
    """Whether a column of text mostly starts with digits, as 12:30:05 does."""
    starts = [bool(re.match(r"\W*\d", cell)) for cell in column.cells if cell]
    return column.kind == "text" and 2 * sum(starts) > len(starts)
