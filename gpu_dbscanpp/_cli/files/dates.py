"""Dates and clocks as people and programs spell them."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from functools import partial

import numpy as np

from gpu_dbscanpp._cli.files import cells
from gpu_dbscanpp._cli.files.errors import FileError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(
    r"(?:[a-z]{3,9},? )??(?P<a>\d{1,4}|[a-z]{3,9})[-/., ]+(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+"
    r"(?P<c>\d{1,4})(?:(?:t|,? +|:)(?P<hour>\d{1,2}):(?P<rest>\d\d(?::\d\d(?:[.,]\d+)?)?) ?"
    r"(?P<half>[ap]m)?)? ?(?:(?P<utc>z|utc|gmt)|(?P<offset>[+-]\d\d(?::?\d\d)?)"
    # The zone's name may follow, as in +0200 CEST or +02:00[Europe/Paris]. The offset decides.
    r"(?: (?![ap]m)[a-z]{2,5}| [+-]\d{2,4}| ?[(\[][\w/ +-]+[)\]])?)?",
    re.ASCII,
)
_HALF_DAY = re.compile(r"[AaPp][Mm]")
"""`fromisoformat` passes over whatever stands between a long fraction and an offset, even PM."""
_NANOSECONDS = re.compile(r"[.,]\d{6}(\d{1,3})")
_MIDNIGHT = re.compile(r"[T ](0?0:00(:00(\.0+)?)?Z?|12:00(:00)? ?AM)$", re.I)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?(?![\d.,:])")
_EPOCHS = {False: datetime(1970, 1, 1), True: datetime(1970, 1, 1, tzinfo=UTC)}
_MICROSECOND = timedelta(microseconds=1)

Place = Callable[[int], str]
"""How a message names the cell at a position."""


def parse_dates(texts: list[str], place: Place) -> list[np.ndarray]:
    """Datetimes, in UTC if they have zones, for each order of day and month that suits them all."""
    if not _HALF_DAY.search(" ".join(texts)):
        with suppress(ValueError):
            return [_instants(list(map(datetime.fromisoformat, texts)), texts, place)]
    readings, failures = [], []
    for read in (partial(_date, day_first=first) for first in (True, False)):
        moments: list[datetime] = []
        try:
            moments.extend(map(read, texts))
            readings.append(moments)
        except ValueError:
            failures.append(len(moments))
    if readings:
        return [_instants(moments, texts, place) for moments in readings]
    at = max(failures)
    if _CLOCK.match(texts[at]):
        raise FileError(
            f"{place(at)} holds {cells.shown(texts[at])}, a clock with no date. Name the column "
            "of dates before it: --time DATE,CLOCK."
        )
    raise FileError(
        f"{place(at)} holds {cells.shown(texts[at])}, which is not a date with a year of four "
        "digits, in the order of the others. Write ISO dates, such as 2024-03-01T08:30:00Z, or "
        "Unix times."
    )


def with_clocks(
    dates: list[str], clocks: list[str], tick: Fraction | None, place: Place
) -> list[str]:
    """Each date followed by its clock. Clocks are counts of a `tick` of seconds, if it is given."""
    if tick is not None:
        clocks = [_clock_of(Fraction(count) * tick) for count in clocks]
    clocks = [clock.strip() for clock in clocks]
    # ISO's hhmm or hhmmss. Without its leading zeros, 600 could as well be a count of seconds.
    if set(map(len, clocks)) in ({4}, {6}) and "".join(clocks).isdecimal():
        clocks = [":".join(re.findall("..", clock)) for clock in clocks]
    for at, clock in enumerate(clocks):
        if not _CLOCK.match(clock):
            raise FileError(
                f"{place(at)} holds {cells.shown(clock)}, which is not a clock such as 08:30 or "
                "08:30:00. Write it so, and name the date first: --time DATE,CLOCK."
            )
    days = {text: _day(text.strip()) for text in dict.fromkeys(dates)}
    for text, day in days.items():
        if (found := _DATE.fullmatch(" ".join(day.lower().split()))) is None or found["hour"]:
            raise FileError(
                f"{place(dates.index(text))} holds {cells.shown(text)}, which is not a date alone, "
                "such as 2024-03-01. Write it so, or give --time one column that has both."
            )
    return [f"{days[date]} {clock}" for date, clock in zip(dates, clocks, strict=True)]


def _clock_of(seconds: Fraction) -> str:
    whole, nanoseconds = divmod(round(seconds * 10**9), 10**9)
    clock = f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}"
    return f"{clock}.{nanoseconds:09}" if nanoseconds else clock


def _day(text: str) -> str:
    """A cell that the user calls a date, so that digits alone are YYYYMMDD or YYYYDDD."""
    if packed := re.fullmatch(r"(\d{7,8})(\.0+)?", text):
        digits = packed[1]
        with suppress(ValueError):
            day = datetime.strptime(digits, "%Y%j" if len(digits) == 7 else "%Y%m%d")
            if day.year == int(digits[:4]):  # day 366 of a common year would run over
                return day.date().isoformat()
    return _MIDNIGHT.sub("", text)  # which pandas and spreadsheets add to a date


def _date(text: str, day_first: bool) -> datetime:
    if not _HALF_DAY.search(text):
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
    zone = "+00" if found["utc"] else found["offset"] or ""
    return datetime.fromisoformat(
        f"{year}-{number:02}-{int(day):02}T{hour:02}:{found['rest'] or '00'}{zone}"
    )


def _instants(moments: list[datetime], texts: list[str], place: Place) -> np.ndarray:
    zoned = np.array([moment.tzinfo is not None for moment in moments])
    if (differs := zoned != zoned[0]).any():
        at = int(differs.argmax())
        raise FileError(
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
