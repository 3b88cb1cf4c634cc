"""Which columns are a latitude and a longitude, in which order, and with which hemispheres."""

import shlex
from collections.abc import Iterable, Sequence

import numpy as np

from gpu_dbscanpp._cli.files import cells, names
from gpu_dbscanpp._cli.files.names import listed, title
from gpu_dbscanpp._cli.files.table import Axis, BadCell, Column, Hemispheres

_SIGNS: dict[Axis, dict[str, int]] = {
    "lat": dict.fromkeys(("n", "north", "northern", "ne", "nw"), 1)
    | dict.fromkeys(("s", "south", "southern", "se", "sw"), -1),
    "lon": dict.fromkeys(("e", "east", "eastern", "ne", "se"), 1)
    | dict.fromkeys(("w", "west", "western", "nw", "sw"), -1),
}
_QUADRANTS = {"ne", "nw", "se", "sw"}
_OTHER_LANGUAGES = {"lat": {"nord", "sud", "süd", "norte", "sur"}, "lon": {"o", "ost", "oeste"}}
"""Recognised only to be refused: O is east in German and west in Spanish."""
_HEMISPHERE_WORDS = {"hemisphere", "hemisph", "hemi", "hem", "ns", "ew", "northsouth", "eastwest"}
_OTHER_UNITS = {"rad", "radian", "radians", "h", "hr", "hrs", "hour", "hours", "hms"}
_AXES: tuple[Axis, Axis] = ("lat", "lon")
_MOST_CODES = 4


def pairs(columns: Sequence[Column], among: Iterable[int]) -> list[list[int]]:
    """Each [latitude, longitude] that names, or else hemispheres, show."""
    among = [at for at in among if columns[at].width == 1]
    if named := names.angle_pairs(columns, among):
        return named
    north, east = ([at for at in among if columns[at].axis == axis] for axis in _AXES)
    if len(north) == len(east) > 0:
        return [list(pair) for pair in zip(north, east, strict=True)]
    north, east = (_letters(columns, axis) for axis in _AXES)
    numbers = {at for at in among if columns[at].kind == "number"}
    # "52.3 N 0.2 E", "N 52.3 E 0.2" or "52.3 0.2 N E".
    found = [
        [a - shift, b - shift]
        for a, b in zip(north, east, strict=False)
        for shift, apart in ((1, 2), (-1, 2), (2, 1))
        if abs(a - b) == apart and {a - shift, b - shift} <= numbers
    ]
    if len(found) == 2 and len(north) == 1:  # "52.3011 N 0.2102 E 14.5": places have more digits
        digits = [min(_decimals(columns[at]) for at in pair) for pair in found]
        return [pair for pair, count in zip(found, digits, strict=True) if count == max(digits)]
    return found


def _decimals(column: Column) -> int:
    head = np.zeros(1) if column.head is None else column.head[np.isfinite(column.head)]
    return next((count for count in range(9) if (head.round(count) == head).all()), 9)


def _letters(columns: Sequence[Column], axis: Axis) -> list[int]:
    """The columns that mostly hold the hemispheres of this axis."""
    found = []
    for at, column in enumerate(columns):
        known = {*_SIGNS[axis], *_OTHER_LANGUAGES[axis]}
        if not _is_named_hemisphere(column):
            known -= _QUADRANTS
        words = [cell.lower() for cell in column.cells if not cells.is_missing(cell)]
        if words and sum(word in known for word in words) >= 0.8 * len(words):
            found.append(at)
    return found


def _is_named_hemisphere(column: Column) -> bool:
    return names.says(column.name, _HEMISPHERE_WORDS) or names.earth_axis(column.name) is not None


def _hemispheres_of(columns: Sequence[Column], pair: Sequence[int]) -> Hemispheres:
    """Of a [latitude, longitude]."""
    letters = [_letters(columns, axis) for axis in _AXES]
    # A lone N may be a flag and an E a heading, above all beside numbers that have signs.
    signed = any((head := columns[at].head) is not None and (head < 0).any() for at in pair)
    if signed or not all(letters):
        letters = [[at for at in some if _is_named_hemisphere(columns[at])] for some in letters]
    for shift in (1, -1, 2):
        if all(at + shift in some for at, some in zip(pair, letters, strict=True)):
            letters = [[at + shift] for at in pair]
            break
    if any(len(some) > 1 for some in letters):
        found = listed([title(columns, at) for some in letters for at in some])
        raise ValueError(
            f"It is not clear which of {found} holds the hemispheres. Put each right after its "
            "coordinate, or write signed degrees."
        )
    return {
        at: (some[0], axis) for at, some, axis in zip(pair, letters, _AXES, strict=True) if some
    }


def has_hemispheres(columns: Sequence[Column], pair: Sequence[int]) -> bool:
    return any(columns[at].decode for at in pair) or bool(_hemispheres_of(columns, pair))


def hemisphere_columns(columns: Sequence[Column], used: list[int], on_sphere: bool) -> Hemispheres:
    stored = [at for at in used if columns[at].within is None and columns[at].width == 1]
    found = pairs(columns, stored) or ([used] if on_sphere and stored == used else [])
    return {at: other for pair in found for at, other in _hemispheres_of(columns, pair).items()}


def with_signs(degrees: np.ndarray, letters: Sequence[str], axis: Axis) -> np.ndarray:
    """NaN where the hemisphere is missing. A number that is negative already stays so."""
    signs = {}
    for text in dict.fromkeys(letters):
        if cells.is_missing(text):
            signs[text] = np.nan
        elif (word := text.strip().lower()) in _SIGNS[axis]:
            signs[text] = _SIGNS[axis][word]
        else:
            wanted = "N or S" if axis == "lat" else "E or W"
            raise BadCell(letters.index(text), f"holds {cells.shown(text)}. Write {wanted}.")
    factors = np.fromiter(map(signs.__getitem__, letters), np.float64, len(letters))
    return np.where(factors < 0, -np.abs(degrees.astype(np.float64)), degrees * factors)


def may_be_degrees(column: Column) -> bool:
    if column.head is None or (column.kind == "vector" and column.width != 2):
        return False
    sizes = np.nan_to_num(abs(column.head[:, :2])).max(axis=0, initial=0)
    return bool(sizes.min() <= 90 and sizes.max() <= 360)


def of_one_column(columns: Sequence[Column], at: int) -> list[int]:
    """The latitude and the longitude among the parts of a column; nothing if that is unknown."""
    column = columns[at]
    if column.kind != "vector" or column.width != 2:
        return names.xyz(columns, column.parts)[1::-1]  # a point's y is its latitude
    first = column.axis or names.first_axis(column.name)
    if first is None and column.head is not None:
        beyond = [(values > 90).any() for values in abs(column.head).T]
        first = None if beyond[0] == beyond[1] else "lon" if beyond[0] else "lat"
    is_list = not column.cells or column.cells[0].startswith("[")
    if first is None and is_list and names.says(column.name, ("coordinates", "geometry")):
        a, b = (title(columns, part) for part in column.parts)
        raise ValueError(
            f"Column {title(columns, at)} may hold [longitude, latitude], as GeoJSON does. Pass "
            f"--columns {b},{a} if so, or else --columns {a},{b}."
        )
    return list(column.parts[::-1] if first == "lon" else column.parts)


def ordered(columns: Sequence[Column], used: list[int], guessed: bool) -> list[int]:
    """`used` as [latitude, longitude]. They are `guessed` if they are all the file's numbers."""
    if (width := sum(columns[at].width for at in used)) != 2 or len(used) != 2:
        raise ValueError(
            "--metric haversine needs two columns, latitude and longitude, but there are "
            f"{len(used) if width == 2 else width}: {listed([title(columns, at) for at in used])}. "
            "Name the two with --columns."
        )
    if any(columns[at].within for at in used):
        return used
    for at in used:
        if names.says(columns[at].name, _OTHER_UNITS) and names.angle_axis(columns[at].name):
            raise ValueError(
                f"Column {title(columns, at)} seems to be in radians or hours, but --metric "
                "haversine takes degrees. Convert it, or rename it if it is in degrees."
            )
    if shown := pairs(columns, used):
        return shown[0]
    first, second = (columns[at].axis or names.angle_axis(columns[at].name) for at in used)
    if first != second:
        return used[::-1] if first == "lon" or second == "lat" else used
    if guessed and names.may_be_x_and_y(*(columns[at] for at in used)):
        x, y = (title(columns, at) for at in used)
        raise ValueError(
            f"The names {x} and {y} do not show which is the latitude. Pass --columns "
            f"{shlex.quote(f'{y},{x}')} if {y} is, as on a map, or else --columns "
            f"{shlex.quote(f'{x},{y}')}."
        )
    return used


def no_position(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """The rows that hold a code for no position, such as 91,181 or -999.

    None, if the values beyond the range of degrees may be projected coordinates or longitudes in
    the place of latitudes. Those must stop the run.
    """
    north, east = (np.abs(values, dtype=np.float64) for values in (lat, lon))
    beyond = (north > 90) | (east > 360)
    beyond &= np.isfinite(north) & np.isfinite(east)
    codes = np.union1d(north[beyond & (north > 90)], east[beyond & (east > 360)])
    longitudes = np.unique(north[beyond & (north <= 360) & (east <= 90)])
    is_round = (longitudes % 1 == 0) | (abs(longitudes - 100) < 0.11)  # such as 91 or 99.99
    return beyond & (len(codes) <= _MOST_CODES and len(longitudes) <= 1 and is_round.all())


def is_sky(columns: Sequence[Column], used: list[int]) -> bool:
    """Whether a [latitude, longitude] is a declination and a right ascension."""
    return names.angle_pairs(columns, used, names.SKY) == [used]
