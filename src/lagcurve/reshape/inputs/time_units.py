"""Check and parse times and lengths of time, as users give them."""

import datetime as dt
import math
import re
from dataclasses import dataclass
from numbers import Integral, Real
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from lagcurve.errors import LagcurveError

Length = float | str | dt.timedelta

MOST_TIMES = 1_000
"""The limit on a panel's distinct times."""
SECONDS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}
MONTHS = {"mo": 1, "q": 3, "y": 12}
_UNITS = {pl.Date: "d|w|mo|q|y", pl.Datetime: "s|m|h|d|w|mo|q|y", pl.Duration: "s|m|h|d|w"}
_SECONDS_IN_A_MEAN_MONTH = 2_629_746
_LONGEST = 2**62
"""The cap on a numeric length: longer than any follow-up, and still a whole number to Polars."""
_MOST_MONTHS = 12 * 100_000
"""The cap on a length in months, since Polars' calendar ends at the year 262,142."""


@dataclass(frozen=True)
class Span:
    """A length of time, such as 3 months, or a plain number."""

    count: float
    """The number of units: an `int` whenever it is whole."""
    unit: str = ""
    """A key of `SECONDS` or `MONTHS`, or empty where times are numbers."""

    def __str__(self) -> str:
        return f"{self.count}{self.unit}"

    @property
    def seconds(self) -> int:
        """The length in seconds; for months, the mean length."""
        return int(self.count) * (SECONDS.get(self.unit) or MONTHS[self.unit] * _SECONDS_IN_A_MEAN_MONTH)


def require_time(name: str, role: str, dtype: pl.DataType) -> None:
    """Refuse a column that holds neither numbers, dates, timestamps nor durations."""
    if not dtype.is_numeric() and dtype.base_type() not in _UNITS:
        raise LagcurveError(f"Column {name!r} ({role}) has type {dtype}. Convert it to numbers or dates.")


def as_span(argument: str, length: object, name: str, dtype: pl.DataType, may_be_zero: bool = False) -> Span:
    """Parse a user's length of time, which must suit the type of the time column `name`."""
    length = _plain(length)
    if dtype.is_numeric():
        if (
            isinstance(length, bool)
            or not isinstance(length, Real)
            or not (0 < float(length) < math.inf or (may_be_zero and length == 0))
        ):
            least = "of 0 or more" if may_be_zero else "above 0"
            raise LagcurveError(
                f"Column {name!r} holds numbers, so {argument}={length!r} must be a number {least}."
            )
        if float(length) >= _LONGEST:
            return Span(_LONGEST)
        if isinstance(length, Integral):
            return Span(int(length))
        return Span(int(float(length)) if float(length).is_integer() else float(length))
    units = _UNITS[dtype.base_type()]
    if isinstance(length, dt.timedelta) and not length.microseconds:
        seconds = length.days * SECONDS["d"] + length.seconds
        unit = next(each for each in "dhms" if seconds % SECONDS[each] == 0)
        if seconds >= (0 if may_be_zero else 1) and unit in units.split("|") and length.days < 10**6:
            return Span(seconds // SECONDS[unit], unit)
    if may_be_zero and re.fullmatch(rf"0({units}|\.0)?", str(length)):
        return Span(0, "d")
    if not isinstance(length, str) or not (match := re.fullmatch(rf"([1-9][0-9]{{0,5}})({units})", length)):
        raise LagcurveError(
            f'Column {name!r} has type {dtype}, so {argument}={length!r} must be a duration such as "7d": a whole '
            f"number and one of the units {units.replace('|', ', ')}. Months are mo, and minutes m."
        )
    span = Span(int(match[1]), match[2])
    if span.count * MONTHS.get(span.unit, 0) <= _MOST_MONTHS:
        return span
    if may_be_zero:
        return Span(_MOST_MONTHS, "mo")
    raise LagcurveError(f"{argument}={length!r} is longer than any calendar. Give a shorter duration.")


def as_time(argument: str, time: object, name: str, dtype: pl.DataType) -> pl.Series:
    """Parse a user's time, which must suit the time column `name`, as a series of one. Text may spell a date."""
    time = _plain(time)
    if dtype.is_numeric():
        if isinstance(time, bool) or not isinstance(time, Real) or not abs(float(time)) < 2**63:
            raise LagcurveError(f"Column {name!r} holds numbers, so {argument}={time!r} must be a number.")
        return pl.Series([math.floor(time) if float(time).is_integer() else float(time)])
    if dtype == pl.Duration:
        if not isinstance(time, dt.timedelta):
            time = dt.timedelta(seconds=as_span(argument, time, name, dtype).seconds)
        return pl.Series([time])
    moment = _as_datetime(time)
    zone = getattr(dtype, "time_zone", None)
    if moment is None or (moment.tzinfo is not None and zone is None):
        raise LagcurveError(
            f'Column {name!r} has type {dtype}, so {argument}={time!r} must be a date such as "2020-12-31", or '
            f"a timestamp{'' if zone else ' without a time zone'}."
        )
    if dtype == pl.Date:
        return pl.Series([moment.date()])
    if zone is None:
        return pl.Series([moment])
    offset = (
        moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(zone))
    ).utcoffset() or dt.timedelta()
    return (pl.Series([moment.replace(tzinfo=None)]) - offset).dt.replace_time_zone("UTC")


def _plain(value: object) -> object:
    """Turn a NumPy duration, which would pass for a whole number, into a `timedelta`."""
    return value.astype("timedelta64[us]").item() if isinstance(value, np.timedelta64) else value


def _as_datetime(time: object) -> dt.datetime | None:
    """Parse a date or timestamp from its text, which NumPy's and pandas' times share with Python's; or None."""
    try:
        return dt.datetime.fromisoformat(str(time)) if not isinstance(time, Real) else None
    except ValueError:
        return None
