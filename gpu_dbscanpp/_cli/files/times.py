"""A column of times: dates, counts of a unit that the format states, or bare numbers."""

import re
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpu_dbscanpp._cli.files import cells
from gpu_dbscanpp._cli.files.dates import Place, parse_dates
from gpu_dbscanpp._cli.files.errors import FileError

_YEAR, _DAY = r"(18|19|20)\d\d", r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_ORDINAL_DAY = r"(?!000)([0-2]\d\d|3[0-5]\d|36[0-6])"
_HOUR, _SIXTY = r"([01]\d|2[0-4])", r"[0-5]\d"
_PACKED_DATE = re.compile(
    rf"({_YEAR}{_DAY}|(19|20)\d\d{_ORDINAL_DAY})({_HOUR}({_SIXTY}({_SIXTY}\d{{0,3}})?)?)?"
    rf"|\d\d{_DAY}{_HOUR}{_SIXTY}{_SIXTY}"
)
"""YYYYMMDD or YYYYDDD with a clock of any length down to milliseconds, or YYMMDDhhmmss."""
_SAMPLED = 1000
_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
_UNIX_LIMITS = (1e11, 1e14, 1e17)
"""Between those units. Each is the year 5138 in the coarser one, and 1973 in the finer."""
_SPREADSHEET_DAYS = (25_569, 73_051)
"""The years 1970 and 2100."""
_ONE_DAY = np.timedelta64(1, "D")


class Times(NamedTuple):
    name: str
    texts: list[str]
    """As the file has them."""
    place: Place
    readings: list[np.ndarray]
    """Numbers or datetimes. There may be two, if either order of day and month suits the dates."""
    tick: Fraction | None
    """The seconds that a number counts, if the format states that."""

    @classmethod
    def parse(
        cls, name: str, texts: list[str], place: Place, tick: Fraction | None, decimal: str
    ) -> "Times":
        """Numbers if the first cell is one, and else datetimes."""
        if cells.is_number(texts[0]):
            return cls(name, texts, place, [_numbers(texts, decimal, place)], tick)
        return cls(name, texts, place, parse_dates(texts, place), None)

    @property
    def values(self) -> np.ndarray:
        return self.readings[0]

    def packed_date(self) -> int | None:
        """One of the numbers, if most of them spell dates. Others may be codes for no time."""
        if self.tick is not None:
            return None
        sample = np.unique(self.values[:: 1 + len(self.values) // _SAMPLED])
        # Ten digits and a fraction are seconds, since nobody writes a fraction of an hour.
        wholes = [int(v) for v in sample.tolist() if not (v % 1 and 1e9 <= v < 1e10)]
        packed = [whole for whole in wholes if _PACKED_DATE.fullmatch(str(whole))]
        return packed[0] if 2 * len(packed) > len(sample) else None

    def unit(self) -> tuple[Fraction, str]:
        """For numbers: the seconds that each counts, and a note on that."""
        if self.tick is not None:
            return self.tick, f"Column {self.name} counts units of {float(self.tick):g} s"
        ends = self.values.min(), self.values.max()
        finest, coarsest = np.searchsorted(_UNIX_LIMITS, np.abs(np.array(ends[::-1], float)))
        remedy = "Convert them to ISO dates, or give --time-eps as a bare number in their unit."
        if packed := self.packed_date():
            raise ValueError(
                f"Column {self.name} holds {packed}, which can be a date or a Unix time. If such "
                "digits are dates, write them as ISO dates, or add the column of their clocks with "
                "--time DATE,CLOCK. If not, give --time-eps as a bare number in their unit."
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
            return Fraction(1), (
                f"warning: Column {self.name} is too small for Unix times, and is read as seconds. "
                "If it has another unit, give --time-eps as a bare number in that."
            )
        per_second = 1000 ** int(finest)
        first, last = (np.datetime64(int(end) // per_second, "s") for end in ends)
        return Fraction(1, per_second), (
            f"Column {self.name} is read as Unix times in {_UNITS[finest]}, from {first} to {last}"
        )

    def check_order(self, reach: np.timedelta64) -> None:
        """Raise unless both orders of day and month put the same rows within `reach`.

        They do if, under each, every step of at most `reach` to the next time is as long under the
        other: each near pair is joined by such steps.
        """
        one, other = self.readings[0], self.readings[-1]
        if not (shifts := (other - one).view(np.int64)).any():
            return
        for reading in self.readings:
            order = np.argsort(reading, kind="stable")
            differs = (np.diff(reading[order]) <= reach) & (np.diff(shifts[order]) != 0)
            if differs.any():
                at = next(row for row in order[differs.argmax() :] if shifts[row])
                raise FileError(
                    f"{self.place(at)} holds {cells.shown(self.texts[at])}, which can be read two "
                    f"ways: {one[at].astype('M8[D]')} or {other[at].astype('M8[D]')}. Write ISO "
                    "dates, with the year first."
                )

    def check_clock(self, reach: np.timedelta64) -> list[str]:
        """Raise, or give a warning, if a `reach` of under a day meets times that are only days."""
        since = self.values - self.values[0]
        if not reach or reach >= _ONE_DAY or (since % _ONE_DAY).any():
            return []
        remedy = (
            "If the clock is in another column, pass --time DATE,CLOCK. To join the rows of each "
            "date, pass --time-eps 0d."
        )
        if not any(":" in text for text in self.texts):
            raise ValueError(
                f"Column {self.name} holds dates with no clock, but --time-eps is under a day. "
                f"{remedy}"
            )
        warning = f"warning: Every time in column {self.name} has the same clock. {remedy}"
        is_midnight = self.values[0] == self.values[0].astype("M8[D]")
        return [warning] if is_midnight or since.any() else []


def _numbers(texts: list[str], decimal: str, place: Place) -> np.ndarray:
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
            raise FileError(
                f"{place(at)} holds {cells.shown(text)}, which is not a number like the first "
                "time, or has too many digits. Write every time in one way."
            ) from None
    return values
