"""Numbers as people write them in a cell of a text table."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

EXACT_INTEGERS = 2.0**53
LEAVE_OUT = "leave the column out of --columns"
"""The last remedy for a bad cell, if it is a coordinate."""

_LONGEST = 2000
"""No float64 needs more characters, and the patterns are slow on millions."""
_MISSING = {"", "na", "n/a", "nan", "null", "none", "?", "inf", "-inf", "infinity", "-infinity"}
_NUMBER = {
    mark: re.compile(
        # Thousands marks are taken only where they cannot be read as decimal marks.
        rf"[+-]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
        rf"|[+-]?[1-9]\d{{0,2}}([ '’]\d{{3}})+([{mark}]\d+)?"
        rf"|[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d+|[{other}]\d{{3}})",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DRESSED = re.compile(
    r"\([\d.,]+\)|[\d.,]+-|-?[$€£¥] ?-?[\d.,]+|[+-]?[\d.,]+ ?[%°$€£].?"
    r"|[+-]?(\d+[.,]\d+ ?|\d+ )[^\W\d]{1,3}(/\w+)?"
)


def _plain(cell: str) -> str:
    if not cell.isascii():  # full-width digits, no-break spaces and the typographic minus
        cell = re.sub(
            "[\uff0b-\uff19\xa0\u2009\u202f]", lambda m: unicodedata.normalize("NFKC", m[0]), cell
        ).replace("\u2212", "-")
    return cell.strip()


def shown(text: str) -> str:
    """A cell, as a message quotes it."""
    return repr(text if len(text) <= 40 else f"{text[:40]}...")


def as_list(texts: Any) -> list[str]:
    """Cells that come as a list or as a pyarrow array. A null is an empty cell."""
    return texts if isinstance(texts, list) else texts.fill_null("").to_pylist()


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    text = _plain(cell[:_LONGEST])
    return len(cell) <= _LONGEST and bool(
        _NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text)
    )


def is_missing(cell: str) -> bool:
    """Empty, or one of the ways in which programs write that a number is absent."""
    text = cell.strip().lower()
    return text in _MISSING or bool(re.fullmatch(r"#(n/a|div/0!|value!|ref!|num!|name\?)", text))


def is_gap(cell: str) -> bool:
    """No number at all, as opposed to one that is written in a way that cannot be read."""
    return is_missing(cell) or not any(map(str.isdigit, cell))


def is_dressed_number(cell: str) -> bool:
    """A number with a unit, a currency or an accountant's minus: refused, but not mere text."""
    return len(cell) <= _LONGEST and bool(_DRESSED.fullmatch(_plain(cell)))


def parse(cell: str, decimal: str, remedy: str = LEAVE_OUT) -> float:
    """The value of a cell, or a ValueError whose text goes on from the cell's place."""
    text = _plain(cell)
    if not text:
        raise ValueError(f"is empty. Fill it in, pass --skip-invalid, or {remedy}.")
    if not _NUMBER[decimal].fullmatch(text):
        if is_number(text):
            raise ValueError(
                f"holds {shown(text)}, but the decimal mark of the file is {decimal!r}. Write "
                "every number with one decimal mark and no thousands marks, or pass --decimal."
            )
        raise ValueError(
            f"holds {shown(text)}, which is not a finite number. Correct it, "
            f"{'pass --skip-invalid' if is_gap(text) else 'delete the row'}, or {remedy}."
        )
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", ".")
    value = float(digits)
    if math.isinf(value):
        raise ValueError(f"holds {shown(text)}, which is too large for float64. Scale it down.")
    if abs(value) >= EXACT_INTEGERS and digits.lstrip("+-").isdigit() and int(digits) != value:
        raise ValueError(
            f"holds {shown(text)}, a whole number that float64 cannot store exactly. Subtract the "
            "column's minimum or use a coarser unit."
        )
    return value


def decimal_mark(cells: Iterable[str], separator: str | None) -> str:
    """The decimal mark that these cells of numbers show."""
    votes: Counter[str] = Counter()
    doubtful: dict[str, str] = {}
    for text in map(_plain, cells):
        if _EITHER_WAY.fullmatch(text):
            doubtful.setdefault(text[-4], text)
        elif len(fits := [mark for mark in ".," if _NUMBER[mark].fullmatch(text)]) == 1:
            votes[fits[0]] += 1
    if votes:
        return votes.most_common(1)[0][0]
    if "," not in doubtful:
        return "."
    if separator == ";" and "." not in doubtful:
        return ","  # which is why the file has semicolons
    raise ValueError(
        f"The comma in {doubtful[',']!r} may mark decimals or thousands. Pass --decimal , for "
        "decimals; for thousands, save the file without such marks."
    )
