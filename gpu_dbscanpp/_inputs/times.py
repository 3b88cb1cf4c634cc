"""From the caller's `times` and `time_eps` to a `Window` that decides every pair as they would."""

import math
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpu_dbscanpp._algorithm.warn import warn
from gpu_dbscanpp._algorithm.window import Window
from gpu_dbscanpp._inputs.device import to_host

_EXACT = 1 << 53
"""float64 holds every integer below it."""
_SECONDS = {"W": Fraction(604_800), "D": Fraction(86_400), "h": Fraction(3600), "m": Fraction(60)}
_SECONDS |= {
    unit: Fraction(1, 1000**power)
    for power, unit in enumerate(["s", "ms", "us", "ns", "ps", "fs", "as"])
}


def window_of(times: object, time_eps: Any, n: int) -> Window | None:
    """None if every two rows are near in time."""
    if times is None or time_eps is None:
        raise ValueError(
            "time_eps needs a time for each row. Call fit(X, times=...), or leave time_eps out."
            if times is None
            else "times needs a radius in time. Set time_eps, or leave times out."
        )
    values, is_duration = _as_array(times, n), isinstance(time_eps, timedelta | np.timedelta64)
    if (values.dtype.kind in "mM") != is_duration:
        raise ValueError(
            f"time_eps={time_eps!r} is a duration, but times are numbers. Give it in their unit."
            if is_duration
            else f"time_eps={time_eps!r} has no unit, but times do. Use a timedelta."
        )
    if values.dtype.kind == "f":
        return _of_floats(values, float(time_eps))
    if not is_duration:
        return _of_integers(values, math.floor(time_eps))
    if np.datetime_data(values.dtype)[0] in ("Y", "M") and values.dtype.kind == "M":
        values = values.astype("datetime64[D]")
    return _of_integers(values.astype(np.int64), _seconds(time_eps) // _tick(values.dtype, "times"))


def _tick(dtype: np.dtype, name: str) -> Fraction:
    """In seconds."""
    unit, count = np.datetime_data(dtype)
    if unit not in _SECONDS:
        raise ValueError(f"{name} is in a unit with no fixed length ({dtype}). Use days or less.")
    return _SECONDS[unit] * count


def _seconds(duration: Any) -> Fraction:
    if hasattr(duration, "to_timedelta64"):  # pandas's, which has nanoseconds
        duration = duration.to_timedelta64()
    if isinstance(duration, timedelta):
        return Fraction(duration // timedelta(microseconds=1), 10**6)
    return int(duration.astype(np.int64)) * _tick(duration.dtype, "time_eps")


def _as_array(times: Any, n: int) -> np.ndarray:
    """Integers, finite floats, durations, or datetimes in UTC."""
    times = to_host(times)
    if np.ma.is_masked(times):
        raise _missing(int(times.mask.argmax()))
    if getattr(getattr(times, "dtype", None), "tz", None):  # pandas would give an object a row
        times = getattr(times, "dt", times).tz_convert(None)
    values = np.asarray(times)
    if values.shape != (n,):
        raise ValueError(
            f"times has shape {values.shape}, but X has {n} rows. Pass one time for each row."
        )
    if values.dtype == object:
        values = _of_objects(values.tolist())
    if values.dtype.kind not in "iufmM":
        raise ValueError(
            f"times holds {'text' if values.dtype.kind in 'SUT' else values.dtype}, not numbers or "
            "datetimes. Convert it first, as pandas.to_datetime does."
        )
    if not (known := np.isfinite(values)).all():
        raise _missing(int(known.argmin()))
    return values


def _of_objects(items: list[Any]) -> np.ndarray:
    for row, item in enumerate(items):
        if item is None or not isinstance(same := item == item, bool | np.bool_) or not same:
            raise _missing(row)
    if all(isinstance(item, timedelta | np.timedelta64) for item in items):
        return np.array([getattr(item, "asm8", item) for item in items], "timedelta64")
    if not all(isinstance(item, date | np.datetime64) for item in items):
        plain = all(isinstance(item, Real | str) for item in items)
        return np.array(items, None if plain else object)
    if len({getattr(item, "tzinfo", None) is None for item in items}) > 1:
        raise ValueError("Some of times have a time zone and others have none. Give one to all.")

    def in_utc(item: Any) -> np.datetime64:
        if hasattr(item, "asm8"):  # pandas's, which has nanoseconds
            return item.asm8
        if isinstance(item, datetime) and item.tzinfo:
            item = item.astimezone(UTC).replace(tzinfo=None)
        return np.datetime64(item)

    return np.array(list(map(in_utc, items)))


def _missing(row: int) -> ValueError:
    return ValueError(
        f"times has a missing or infinite value at row {row}. Drop such rows, or give them a time."
    )


def _of_floats(values: np.ndarray, reach: float) -> Window | None:
    low, high = float(values.min()), float(values.max())
    if not math.isfinite(high - low):
        raise ValueError("The differences of times overflow float64. Use a coarser unit.")
    step = float(np.spacing(abs(values).max()))
    if 0 < reach <= 10 * step:
        warn(
            f"times is {values.dtype}, which holds these values only to {step:g}: too coarse for "
            f"time_eps={reach:g}. Keep times as integers or datetimes."
        )
    return None if high - low <= reach else Window(values.astype(np.float64), reach)


def _of_integers(values: np.ndarray, reach: Integral | int) -> Window | None:
    """Integers too long for float64 are mapped to shorter ones with the same near pairs."""
    low, reach = values.min(), int(reach)
    if (span := int(values.max()) - int(low)) <= reach:
        return None
    ticks = np.subtract(values, low, dtype=np.uint64, casting="unsafe")
    if span >= _EXACT and (step := int(np.gcd.reduce(ticks))) > 1:
        ticks, reach, span = ticks // np.uint64(step), reach // step, span // step
    if span < _EXACT:
        return Window(ticks.astype(np.float64), float(reach))
    if reach == 0:
        return Window(np.unique(ticks, return_inverse=True)[1].astype(np.float64), 0.0)
    # Cut time into periods of one reach. Two rows are near if they are in one period, or in two
    # that adjoin with the later row no farther into its own. So within a period only ranks matter.
    periods, phases = np.divmod(ticks, np.uint64(reach))
    distinct, ranks = np.unique(phases, return_inverse=True)
    if (span // reach + 1) * len(distinct) >= _EXACT:  # of a gap, only that there is one matters
        used, places = np.unique(periods, return_inverse=True)
        periods = np.append(0, np.diff(used).clip(None, 2).astype(np.int64).cumsum())[places]
    if (int(periods.max()) + 1) * len(distinct) >= _EXACT:
        raise ValueError("times has too many distinct values this fine. Round to microseconds.")
    return Window(periods.astype(np.float64) * len(distinct) + ranks, float(len(distinct)))
