"""A column of times, from the text of its cells: dates, or numbers such as Unix times."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._files import cells

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(
    r"(?:[a-z]{3,9},? )??(?P<a>\d{1,4}|[a-z]{3,9})[-/., ]+(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+"
    r"(?P<c>\d{1,4})(?:(?:t|,? +|:)(?P<hour>\d{1,2}):(?P<rest>\d\d(?::\d\d(?:[.,]\d+)?)?) ?"
    r"(?P<half>[ap]m)?)? ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?",
    re.ASCII,
)
_NANOSECONDS = re.compile(r"[.,]\d{6}(\d{1,3})")
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(\d{4}|\d{6})?")
_EPOCHS = {False: datetime(1970, 1, 1), True: datetime(1970, 1, 1, tzinfo=UTC)}
_MICROSECOND = timedelta(microseconds=1)
_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
_UNIX_LIMITS = (1e11, 1e14, 1e17)
"""Between those units. Each is the year 5138 in the coarser one, and 1973 in the finer."""
_SPREADSHEET_DAYS = (25_569, 73_051)
"""The years 1970 and 2100."""

Place = Callable[[int], str]
"""How a message names the cell at a position."""


class Times(NamedTuple):
    name: str
    texts: list[str]
    """As the file has them."""
    values: np.ndarray
    """Numbers, or datetimes."""

    def unix_unit(self) -> tuple[int, str]:
        """For numbers that stand for Unix times: how many make a second, and a note on that."""
        ends = self.values.min(), self.values.max()
        finest, coarsest = np.searchsorted(_UNIX_LIMITS, np.abs(np.array(ends[::-1], float)))
        remedy = "Convert them to ISO dates, or give --time-eps as a bare number in their unit."
        if all(_PACKED_DATE.fullmatch(str(end)) for end in ends):
            raise ValueError(
                f"Column {self.name} holds {ends[0]}, which can be a date or a Unix time. {remedy}"
            )
        if _SPREADSHEET_DAYS[0] <= ends[0] <= ends[1] <= _SPREADSHEET_DAYS[1]:
            raise ValueError(
                f"Column {self.name} holds {ends[0]}, which can be seconds or spreadsheet days. "
                f"{remedy}"
            )
        if finest != coarsest:
            raise ValueError(
                f"Column {self.name} runs from {ends[0]} to {ends[1]}, which as Unix times are in "
                f"different units. {remedy}"
            )
        if ends[1] < _UNIX_LIMITS[0] / 1000:
            return 1, (
                f"warning: Column {self.name} is too small for Unix times, and is read as seconds. "
                "If it has another unit, give --time-eps as a bare number in that."
            )
        return 1000 ** int(finest), f"Column {self.name} is read as Unix times in {_UNITS[finest]}"


def parse_times(texts: list[str], decimal: str, place: Place) -> np.ndarray:
    """Numbers if the first cell is one, and else datetimes, in UTC if they have zones."""
    if not cells.is_number(texts[0]):
        return _dates(texts, place)
    with suppress(ValueError, OverflowError):
        return np.fromiter(map(int, texts), np.int64, len(texts))
    if decimal == ".":
        with suppress(ValueError):
            values = np.fromiter(map(float, texts), np.float64, len(texts))
            if (abs(values) < cells.EXACT_INTEGERS).all():
                return values
    values = np.empty(len(texts))
    for at, text in enumerate(texts):
        try:
            values[at] = cells.parse(text, decimal)
        except ValueError:
            raise ValueError(
                f"{place(at)} holds {cells.shown(text)}, which is not a number like the first "
                "time, or has too many digits. Write every time in one way."
            ) from None
    return values


def _dates(texts: list[str], place: Place) -> np.ndarray:
    """A day and a month may come in either order, if only one order suits the whole column."""
    with suppress(ValueError):
        return _instants(list(map(datetime.fromisoformat, texts)), texts, place)
    readings, failures = [], []
    for read in (partial(_date, day_first=first) for first in (True, False)):
        moments: list[datetime] = []
        try:
            moments.extend(map(read, texts))
            readings.append(moments)
        except ValueError:
            failures.append(len(moments))
    if not readings:
        raise ValueError(
            f"{place(max(failures))} holds {cells.shown(texts[max(failures)])}, which is not a "
            "date with a year of four digits, in the order of the others. Write ISO dates, such "
            "as 2024-03-01T08:30:00Z, or Unix times."
        )
    for at, (one, other) in enumerate(zip(readings[0], readings[-1], strict=True)):
        if one != other:
            raise ValueError(
                f"{place(at)} holds {cells.shown(texts[at])}, which can be read two ways: "
                f"{one:%Y-%m-%d} or {other:%Y-%m-%d}. Write ISO dates, with the year first."
            )
    return _instants(readings[0], texts, place)


def _date(text: str, day_first: bool) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text.strip())
    if (found := _DATE.fullmatch(" ".join(text.lower().split()))) is None:
        raise ValueError(text)
    a, b, c = found.group("a", "b", "c")
    if len(a) == 4 and a.isdecimal():
        year, month, day = a, b, c
    else:
        year, (month, day) = c, (b, a) if b.isalpha() or (day_first and a.isdecimal()) else (a, b)
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    hour = int(found["hour"] or 0)
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"] == "pm")
    zone = "+00" if (found["zone"] or "").isalpha() else found["zone"] or ""
    return datetime.fromisoformat(
        f"{year}-{number:02}-{int(day):02}T{hour:02}:{found['rest'] or '00'}{zone}"
    )


def _instants(moments: list[datetime], texts: list[str], place: Place) -> np.ndarray:
    zoned = np.array([moment.tzinfo is not None for moment in moments])
    if (differs := zoned != zoned[0]).any():
        at = int(differs.argmax())
        raise ValueError(
            f"{place(at)} holds {cells.shown(texts[at])}, and the first time is "
            f"{cells.shown(texts[0])}. Only one has a time zone: give one to all, or to none."
        )
    epoch = _EPOCHS[bool(zoned[0])]
    ticks = np.fromiter(((moment - epoch) // _MICROSECOND for moment in moments), np.int64)
    # Python's datetimes stop at microseconds.
    if abs(ticks).max() >= 2**63 // 1000 or not _NANOSECONDS.search(" ".join(texts)):
        return ticks.view("datetime64[us]")
    digits = (found[1].ljust(3, "0") if found else 0 for found in map(_NANOSECONDS.search, texts))
    return (ticks * 1000 + np.fromiter(map(int, digits), np.int64)).view("datetime64[ns]")
