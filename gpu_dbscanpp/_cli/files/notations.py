"""Coordinates that are written as text: a vector, a WKT or WKB point, degrees with a hemisphere.

`describe` recognises such a column from its first cells, whatever the file's format, and
`Notation.decode` turns its cells into numbers.
"""

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from gpu_dbscanpp._cli.files import cells, geometry, names
from gpu_dbscanpp._cli.files.table import Axis, BadCell, Column

Form = Literal["vector", "bare vector", "geometry", "angle", "two angles", "cut", "embedded"]

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_OPENING = re.compile(
    r"(?:(?:np\.|numpy\.)?(?:array|tensor|c|list|(?:dense)?vector|wrappedarray|latlng|float\d\d)"
    r"(?:\((?=\[))?)?(\[\[?|[({<])\s*",
    re.I,
)
_CLOSING = {"[": "]", "[[": "]]", "(": ")", "{": "}", "<": ">"}
_AFTER_CLOSING = re.compile(r"(?:(?:,\s*\w+=[^\[\]]*)?\))?")
"""The end of array([...], dtype=float32)."""
_SCALAR = re.compile(r"(?:np|numpy)\.(?:float|u?int)\d+\(([^()]*)\)", re.I)
_STARTS_AS_NUMBER = re.compile(
    rf"""[\[(\s'"]*(?:np\.\w+\()?(?:{_NUMBER}|-?nan|-?inf|none|null)(?![^\s,;|'")\]}}>])""", re.I
)
_NUMBER_WORDS = re.compile(r"nan|inf|none|null|numpy|float|u?int|[a-z]+$", re.I)
"""What may stand among the numbers of a vector. The last word of an excerpt may be cut short."""
_MANY_NUMBERS = 8
"""With no brackets, fewer whole numbers than this may be a date, a code or a phone number."""
_SHOWN = 200
"""The characters of a cell from which its form is judged."""

_PART = r"\d{1,2}(?:[.,]\d+)?"
_LETTER = r"(?:north|south|east|west|[nsew])"
_DEGREES = (
    rf"([+\-−]?)(\d{{1,3}}(?:[.,]\d+)?)(?:\s*[°º\udcb0](?:\s*({_PART})\s*['′’]"
    rf"(?:\s*({_PART})\s*(?:[\"″”]|''))?)?)?"
)
_ANGLE = re.compile(rf"({_LETTER})?\s*{_DEGREES}\s*({_LETTER})?", re.I)
_TWO_ANGLES = re.compile(
    r"\(?([NSEW]\s*\d[^A-Z]*?|-?\d[^A-Z]*[NSEW])[\s,;/]*([NSEW]\s*\d[^A-Z]*?|-?\d[^A-Z]*[NSEW])\)?",
    re.I,
)
_EMBEDDED = re.compile(
    r"""lat\w*['"]?\s*[:=]\s*['"]?-?\d+\.\d|['"]coordinates['"]\s*:\s*\["""
    r"|[(\[]-?\d{1,3}\.\d{4,}, ?-?\d{1,3}\.\d{4,}[)\]]$",
    re.I,
)
_SURE_NAMES = {"embedding", "geometry", "wkt"}
"""These show coordinates even where the first rows are empty."""
_VECTOR_NAMES = {*_SURE_NAMES, "embeddings", "emb", "vector", "vec", "geom", "wkb"}
PLACE_NAMES = {"coordinates", "coords", "location", "position", "latlon", "latlng", "latlong"}
_TWO_FRACTIONS = r"\d\.\d+[^\d.]+\d+\.\d"
_ENCODED_BYTES = r"^[A-Za-z0-9+/]{16,}=*$|\\x[0-9a-f]{2}"
_WORD_AND_NUMBER = re.compile(r"[^\s(\[]+\s+[+-]?\d*\.\d{3,}(e[+-]?\d+)?", re.I)
"""What commas leave in the first cell of "cup 0.125,0.5,0.25"."""
_VALUES_PER_TASK = 1 << 19


class Template(NamedTuple):
    """How the first cell is punctuated. Cells that are just like it are decoded by pyarrow."""

    prefix: str
    suffix: str
    separator: str | None
    """None is any run of white space."""


@dataclass(frozen=True)
class Notation:
    """How each cell of a column spells its `width` numbers."""

    parse: Callable[[str], list[float]]
    """Defines the result. Raises a ValueError whose text goes on from the cell's place."""
    width: int
    template: Template | None = None

    def decode(self, texts: Any) -> np.ndarray:
        """A row of numbers for each cell of a list or a pyarrow array; NaN for a missing one."""
        values = np.empty((len(texts), self.width))
        step = max(1, _VALUES_PER_TASK // self.width)

        def fill(start: int) -> None:
            some = texts[rows := slice(start, start + step)]
            if self.template and _split_with_pyarrow(some, self.template, values[rows]):
                return
            for row, text in enumerate(cells.as_list(some), start):
                try:
                    values[row] = self.numbers(text.strip())
                except ValueError as error:
                    raise BadCell(row, str(error)) from None

        with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as threads:  # pyarrow frees the GIL
            list(threads.map(fill, range(0, len(texts), step)))
        return values if self.width > 1 else values[:, 0]

    def numbers(self, text: str) -> list[float] | float:
        """Of one stripped cell."""
        if (len(text) < 20 and cells.is_missing(text)) or not (numbers := self.parse(text)):
            return math.nan
        if len(numbers) != self.width:
            raise ValueError(
                f"holds {len(numbers)} numbers, but other rows hold {self.width}. Drop the row, or "
                "name other columns with --columns."
            )
        return numbers


def _split_with_pyarrow(texts: Any, template: Template, out: np.ndarray) -> bool:
    """Fill `out` and return True, if every cell fits the template and holds ordinary numbers."""
    try:
        import pyarrow as pa
        import pyarrow.compute as pc
    except ImportError:
        return False
    prefix, suffix, separator = template
    with suppress(pa.ArrowException, UnicodeError):
        texts = pa.array(texts, pa.large_string()) if isinstance(texts, list) else texts
        fits = pc.and_(pc.starts_with(texts, prefix), pc.ends_with(texts, suffix))
        if texts.null_count or not pc.all(fits).as_py():
            return False
        inner = pc.binary_slice(texts.cast(pa.large_binary()), len(prefix), -len(suffix) or 1 << 30)
        inner = pc.ascii_trim_whitespace(inner.cast(pa.large_string()))
        lists = (
            pc.split_pattern(inner, separator) if separator else pc.ascii_split_whitespace(inner)
        )
        if (pc.list_value_length(lists).to_numpy() != out.shape[1]).any():
            return False
        numbers = pc.ascii_trim_whitespace(pc.list_flatten(lists)).cast(pa.float64())
        out[:] = numbers.to_numpy().reshape(out.shape)
        return not (np.abs(out) >= cells.EXACT_INTEGERS).any()
    return False


def _unwrap(text: str) -> Template | None:
    """The brackets and the separator of a vector; None if a bracket is not closed."""
    start, stop = 0, len(text)
    if opening := _OPENING.match(text):
        start, stop = opening.end(1), text.rfind(_CLOSING[opening[1]])
        if stop < start or not _AFTER_CLOSING.fullmatch(text, stop + len(_CLOSING[opening[1]])):
            return None
    inner = text[start:stop][:_SHOWN].strip()
    separator = next((mark for mark in ";|" if mark in inner), None)
    # In "0,5 1,5" the commas are decimal marks.
    if separator is None and "," in inner and not re.search(r"\d\s+[+\-\d.]", inner):
        separator = ","
    return Template(text[:start], text[stop:], separator)


def _vector(text: str) -> list[float]:
    if (template := _unwrap(text)) is None:
        raise ValueError("holds a vector whose bracket is not closed. Export it again, whole.")
    inner = text[len(template.prefix) : len(text) - len(template.suffix)].strip().rstrip(",")
    if "..." in inner:
        raise ValueError(
            "holds a vector that was shortened with '...' when it was printed. Export it again, "
            "as Parquet or with each vector's tolist()."
        )
    inner = (_SCALAR.sub(r"\1", inner) if "(" in inner else inner).replace("'", "").replace('"', "")
    if template.separator == "," and re.match(r"[+-]?\d+,\d+(e\S+)?, ", inner):
        pieces = re.split(r",\s+", inner)  # decimal commas
    else:
        pieces = inner.split(template.separator) if inner else []
    with suppress(ValueError):
        numbers = list(map(float, pieces))
        # float() also takes 1_000 and other scripts' digits, and rounds large integers.
        if "_" not in inner and inner.isascii() and sum(map(abs, numbers)) < cells.EXACT_INTEGERS:
            return numbers
    return [
        math.nan if cells.is_missing(piece) else cells.parse(piece, "," if "," in piece else ".")
        for piece in pieces
    ]


def _angle(text: str) -> tuple[float, Axis | None]:
    """Signed degrees, and the axis that the hemisphere shows."""
    match = _ANGLE.fullmatch(text.strip())
    if match is None or (match[1] and match[6]):
        raise ValueError(
            f"holds {cells.shown(text)}, which is not an angle such as 52.3 N. Mend it."
        )
    degrees, minutes, seconds = (float((x or "0").replace(",", ".")) for x in match.group(3, 4, 5))
    letter = (match[1] or match[6] or " ")[0].upper()
    # -33.9 S is south twice over, and never north.
    sign = -1 if letter in "SW" or match[2] in ("-", "−") else 1
    axis: Axis | None = "lat" if letter in "NS" else "lon" if letter in "EW" else None
    return sign * (degrees + minutes / 60 + seconds / 3600), axis


def _angle_on(axis: Axis, text: str) -> list[float]:
    degrees, shown = _angle(text)
    if shown not in (axis, None):
        raise ValueError(f"holds {cells.shown(text)}, which is on the other axis. Mend the row.")
    return [degrees]


def _two_angles(text: str) -> list[float]:
    """Latitude, then longitude, in whichever order they are written."""
    match = _TWO_ANGLES.fullmatch(text)
    found = {axis: value for value, axis in map(_angle, match.groups() if match else ())}
    if found.keys() != {"lat", "lon"}:
        raise ValueError(f"holds {cells.shown(text)}, not a place such as 52.3 N, 0.2 W. Mend it.")
    return [found["lat"], found["lon"]]


@lru_cache(maxsize=1 << 11)
def form_of(cell: str) -> Form | None:
    """The notation that a stripped cell seems to be in. None for plain numbers and for prose."""
    start = cell[:_SHOWN]
    if geometry.is_text(cell):
        if cell.count("(") != cell.count(")"):
            return "cut"
        return "geometry" if _ends_with_its_bracket(cell) else "embedded"
    if cell in ("[", "("):
        return "cut"
    if cells.is_number(cell) or not re.search(r"\d", start):
        return None
    opening = _OPENING.match(start)
    if opening and _STARTS_AS_NUMBER.match(start, opening.end()):
        template = _unwrap(cell)
        inner = cell[opening.end(1) : len(cell) - len(template.suffix if template else "")].strip()
        is_prose = re.search(r"[^\W\de]{3}", _NUMBER_WORDS.sub("", inner[:_SHOWN]))
        # Not (0.5, 1.5], an interval, nor (1,234), an accountant's negative number.
        is_one = cells.is_number(inner) and (opening[1] == "(" or "," not in inner)
        if template and not (is_one or is_prose):
            return "vector"
        if not (template or is_prose or re.search(r"[\])}>]", _SCALAR.sub("", inner))):
            return "cut"
    if len(cell) <= _SHOWN and re.search(r"\d[.,]\d|[°º]", cell):
        with suppress(ValueError):
            if _angle(cell)[1]:
                return "angle"
        with suppress(ValueError):
            _two_angles(cell)
            return "two angles"
    if _is_bare_vector(cell):
        return "bare vector"
    return "embedded" if _EMBEDDED.search(cell) else None


def _ends_with_its_bracket(text: str) -> bool:
    """False for "POINT (1 2),0.5", which is more than one cell."""
    depth = 0
    for bracket in re.finditer(r"[()]", text):
        depth += 1 if bracket[0] == "(" else -1
        if depth == 0:
            return text[bracket.end() :] in ("", ">")
    return True


def _is_bare_vector(cell: str) -> bool:
    if not re.fullmatch(r"[\d\s.,;|eE+-]+", cell):
        return False
    try:
        numbers = _vector(cell)
    except ValueError:
        return False
    # Any table with decimal commas, cut at them, has cells such as "5 -2". They have no fraction.
    fractions = bool(re.search(r"\d\.\d", cell)) or any(number % 1 for number in numbers)
    return len(numbers) >= (2 if fractions else _MANY_NUMBERS)


def describe(column: Column) -> Column:
    """`column`, with the notation of its first cells if they hold coordinates."""
    texts = [cell for cell in column.cells if not cells.is_missing(cell) and cell != "[]"]
    forms = Counter(map(form_of, texts))
    if axis := names.earth_axis(column.name):
        matches = filter(None, map(_ANGLE.fullmatch, texts))
        # A hemisphere or a degree sign, and so not a plain number.
        if any(match[1] or match[6] or not cells.is_number(match[0]) for match in matches):
            return _angles(column, axis)
    del forms[None]
    form = forms.most_common(1)[0][0] if 3 * forms.total() >= len(texts) > 0 else None
    if form:
        texts = [text for text in texts if form_of(text) == form]
    elif column.name is None and texts and all(map(_WORD_AND_NUMBER.fullmatch, texts)):
        form = "cut"
    try:
        match form:
            case "vector" | "bare vector":
                return _vectors(column, texts)
            case "geometry":
                return _points(column, texts)
            case "angle":
                return column._replace(axis=_angle(texts[0])[1])  # see `pair_angles`
            case "two angles":
                return _decoded(column, Notation(_two_angles, 2), "vector")._replace(axis="lat")
            case "cut":
                raise ValueError(
                    f"holds {cells.shown(texts[0])}, the start of a vector or a geometry that was "
                    "cut at its separators. Export the file with quotes around that cell."
                )
        if form == "embedded" or _is_named_for_coordinates(column, texts):
            raise ValueError(
                f"holds {cells.shown(texts[0]) if texts else 'no numbers in its first rows'}, not "
                "a vector such as [0.1, 0.2] or a WKT point. Convert it to one of those."
            )
    except ValueError as error:
        return column._replace(kind="unreadable", dtype=None, problem=str(error))
    return column


def _is_named_for_coordinates(column: Column, texts: Sequence[str]) -> bool:
    last = (names.words(column.name or "") or [""])[-1]
    if not texts:
        return column.kind in ("text", "empty", "nested") and last in _SURE_NAMES
    if column.kind != "text" or last not in _VECTOR_NAMES | PLACE_NAMES:
        return False
    pattern = _TWO_FRACTIONS if last in PLACE_NAMES else f"{_TWO_FRACTIONS}|{_ENCODED_BYTES}"
    return 2 * sum(bool(re.search(pattern, text[:_SHOWN])) for text in texts) > len(texts)


def _decoded(
    column: Column, notation: Notation, kind: Literal["number", "vector", "point"]
) -> Column:
    """A bad cell among the first is NaN here. It is reported with its row, if it is ever read."""
    head = np.full((len(column.cells), notation.width), np.nan)
    for row, text in zip(head, column.cells, strict=True):
        with suppress(ValueError):
            row[:] = notation.numbers(text)
    head = head[:, 0] if notation.width == 1 else head
    return column._replace(
        kind=kind, head=head, dtype=head.dtype, width=notation.width, decode=notation.decode
    )


def _vectors(column: Column, texts: Sequence[str]) -> Column:
    vectors, faults = [], []
    for text in texts:
        try:
            vectors.append(_vector(text))
        except ValueError as error:
            faults.append(error)
    if len(faults) > len(vectors):
        raise faults[0]
    lengths = [len(vector) for vector in vectors]
    whole = all(number % 1 == 0 for vector in vectors for number in vector)
    if (width := usual_length(lengths, whole)) < 2:
        return column
    return _decoded(column, Notation(_vector, width, _unwrap(texts[0])), "vector")


def usual_length(lengths: Sequence[int], whole: bool) -> int:
    """The width of a column of lists. It is 0 for whole numbers of any count: tags or tokens."""
    width, count = Counter(filter(None, lengths)).most_common(1)[0] if any(lengths) else (0, 0)
    return 0 if whole and 2 * count <= sum(map(bool, lengths)) else width


def _points(column: Column, texts: Sequence[str]) -> Column:
    points = [geometry.parse_text(text) for text in texts]
    system = points[0].srid

    def parse(text: str) -> list[float]:
        point = geometry.parse_text(text)
        if point.coordinates and point.srid != system:
            raise ValueError("is in another coordinate system than the first row. Reproject it.")
        return point.coordinates

    width = usual_length([len(point.coordinates) for point in points], False) or 2
    prefix, bracket, _ = texts[0].partition("(")
    plain = bracket and prefix.isascii() and not prefix.rstrip().upper().endswith("M")
    notation = Notation(parse, width, Template(f"{prefix}(", ")", None) if plain else None)
    return _decoded(column, notation, "point")._replace(axis="lon" if system == 4326 else None)


def _angles(column: Column, axis: Axis) -> Column:
    return _decoded(column, Notation(partial(_angle_on, axis), 1), "number")._replace(axis=axis)


def pair_angles(columns: Sequence[Column]) -> list[Column]:
    """Whatever their names, 12.5 N and 3.5 W are degrees together. Alone, they may be units."""
    axes = {at: c.axis for at, c in enumerate(columns) if c.axis and c.width == 1}
    paired, together = list(columns), set(axes.values()) == {"lat", "lon"}
    for at, axis in axes.items():
        if not (column := columns[at]).decode:
            paired[at] = _angles(column, axis) if together else column._replace(axis=None)
    return paired
