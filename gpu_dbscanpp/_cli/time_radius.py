"""--time-eps, and how it applies to the column that --time names."""

import re
from argparse import Namespace
from fractions import Fraction
from typing import Any, NamedTuple, cast

import numpy as np

from gpu_dbscanpp._cli.files.times import Times
from gpu_dbscanpp._cli.report import say

_SECONDS = {
    name: Fraction(length)
    for names, length in [
        ("ns", "1e-9"),
        ("us", "1e-6"),
        ("ms", "1e-3"),
        ("s sec secs second seconds", "1"),
        ("min mins minute minutes", "60"),
        ("h hr hour hours", "3600"),
        ("d day days", "86400"),
        ("w week weeks", "604800"),
    ]
    for name in names.split()
}
_LONGEST = 2**63 - 1
"""In ticks of a timedelta."""


class TimeRadius(NamedTuple):
    length: Fraction
    """In seconds if it `has_unit`."""
    has_unit: bool

    @classmethod
    def of(cls, args: Namespace) -> "TimeRadius | None":
        if (args.time is None) != (args.time_eps is None):
            raise ValueError("--time COLUMN and --time-eps, such as 10min, go together. Give both.")
        if args.time is None:
            return None
        found = re.fullmatch(
            r"(\d*\.?\d+(?:e[+-]?\d\d?)?) *([a-z]*)", args.time_eps.strip().lower()
        )
        if not found or found[2] not in ("", *_SECONDS):
            raise ValueError(
                f"--time-eps {args.time_eps} is not a length of time. Give one such as 500ms, 30s, "
                "10min, 2h or 1d."
            )
        return cls(Fraction(found[1]) * _SECONDS.get(found[2], 1), bool(found[2]))

    def for_column(self, times: Times) -> float | np.timedelta64:
        """The estimator's `time_eps`."""
        length, kind = self.length, times.values.dtype.kind
        if kind == "M":
            if not self.has_unit:
                raise ValueError(
                    f"Column {times.name} holds dates, so --time-eps needs a unit: s, min, h or d."
                )
            unit = np.datetime_data(times.values.dtype)[0]
            reach = np.timedelta64(min(length // _SECONDS[unit], _LONGEST), cast(Any, unit))
            times.check_order(reach)
            for note in times.check_clock(reach):
                say(note)
            return reach
        if self.has_unit:
            tick, note = times.unit()
            length /= tick
            say(note)
        elif packed := times.packed_date():
            say(
                f"warning: Column {times.name} holds {packed}, which is read as a plain number. If "
                "such digits are dates, write them as ISO dates: their differences are not times."
            )
        return float(length) if kind == "f" else int(length)
