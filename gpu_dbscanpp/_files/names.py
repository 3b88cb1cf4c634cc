"""What the name of a column says, and which columns a name means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from gpu_dbscanpp._files.table import Column

LATITUDES = ("decimallatitude", "latitude", "latitud", "lat")
LONGITUDES = ("decimallongitude", "longitude", "longitud", "long", "lon", "lng")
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


def unique(wanted: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with _2, _3 and so on after any that is in use, in whatever letter case."""
    seen, names = {name.casefold() for name in taken}, []
    for stem in wanted:
        name, count = stem, 1
        while name.casefold() in seen:
            name = f"{stem}_{(count := count + 1)}"
        seen.add(name.casefold())
        names.append(name)
    return names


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
        found = [int(wanted) - 1] * (1 <= int(wanted) <= len(columns))
    elif not found and (sought := key(wanted)):
        found = [at for at, column in enumerate(columns) if bare(column) == sought]
        found = [at for at in found if columns[at].kind != "geometry"] or found
    return _only(found, columns, wanted, asker)


def find_exact(columns: Sequence[Column], wanted: str, asker: str) -> int:
    found = [at for at, column in enumerate(columns) if column.name == wanted]
    return _only(found, columns, wanted, asker)


def find_fitted(columns: Sequence[Column], names: Sequence[str]) -> list[int]:
    """A model's columns. Their names are never positions, and t+1 is not t-1."""
    used: list[int] = []
    for name in names:
        found = [
            at
            for at in matches(columns, name)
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
        remedy = f"Its names ({listed(names)}) are not UTF-8: pass --encoding, such as cp1252."
    else:
        remedy = f"Its columns are: {listed(names)}."
    raise ValueError(f"{asker} {wanted!r} is not in the file. {remedy}")


def xyz(columns: Sequence[Column], among: Iterable[int]) -> list[int]:
    """The one x, the one y and perhaps the one z that their names show, or nothing."""
    names = {at: bare(columns[at]) for at in among if columns[at].width == 1}
    x, y, z = ([at for at, name in names.items() if name == axis] for axis in "xyz")
    return x + y + z * (len(z) == 1) if len(x) == len(y) == 1 else []


def latitude_longitude(columns: Sequence[Column], among: Iterable[int]) -> list[int]:
    """The one latitude and the one longitude that their names show, or nothing."""
    names = {at: name for at in among if (name := columns[at].name) and columns[at].width == 1}
    north, east = (
        [at for at, name in names.items() if says(name, spellings)]
        for spellings in (LATITUDES, LONGITUDES)
    )
    if len(north) == len(east) == 1 and north != east:
        return north + east
    # Inside a word they count only if the rest agrees: reclat and reclong, not flat and along.
    stems, others = (
        {stem: at for at, name in names.items() for stem in _stems(name, spellings)}
        for spellings in (LATITUDES, LONGITUDES)
    )
    pairs = {(stems[stem], others[stem]) for stem in stems.keys() & others.keys()}
    return list(pairs.pop()) if len(pairs) == 1 and len(north) < 2 and len(east) < 2 else []


def says(name: str | None, spellings: Sequence[str]) -> bool:
    """Whether the name, or a word of it, is one of these."""
    return not {*words(name or ""), key(name)}.isdisjoint(spellings)


def _stems(name: str, spellings: Sequence[str]) -> list[tuple[str, str]]:
    parted = (key(name).rpartition(spelling) for spelling in spellings)
    return [(before, after) for before, found, after in parted if found]
