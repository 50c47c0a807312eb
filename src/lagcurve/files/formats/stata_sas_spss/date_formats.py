"""The dates and times of Stata, SAS and SPSS: plain counts, whose unit only the display format tells."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import polars as pl

from lagcurve.files.formats.base import as_duration

_DAY = 86_400
_EPOCH, _SPSS_EPOCH = dt.datetime(1960, 1, 1), dt.datetime(1582, 10, 14)
_LEAP_SECONDS = sorted(
    [dt.datetime(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
    + [
        dt.datetime(year, 1, 1)
        for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
    ]
)
"""The midnights before which a leap second was inserted."""
_STATA_PERIODS_IN_A_YEAR = {"h": 2, "q": 4, "m": 12, "w": 52}
_STATA_CLOCK = r"(?:[Hh]{2}|MM|mm|SS|ss|\.s+|[Aa]\.?[Mm]\.?|!.|[^A-Za-z!])++"
_SAS_DATES = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|YYMON|QTRR?|YEAR|YYQZ"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]"
    r"|(B|E|IS)8601DA|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|HDATE|HEBDATE|MINGUO|NENGO"
)
_SAS_INSTANTS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*"
    r"|[A-Z]{3}DFDT"
)
_SAS_TIMES = r"TIME|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIME|NLTIMAP"
_SAS_CLOCKS = r"TOD|TIMEAMPM"
"""The SAS formats that show the time of day of either a time or an instant."""


@dataclass(frozen=True)
class DateFormat:
    """What the numbers under one display format stand for."""

    convert: Callable[[pl.Expr], pl.Expr]
    seconds: float
    """The approximate length of one unit, in seconds."""
    epoch: dt.datetime = _EPOCH
    is_clock: bool = False
    """Whether the numbers are read as times of day if they all lie within one day."""

    def covers(self, least: float, greatest: float) -> bool:
        """Whether counts from `least` to `greatest` fall in the years 1 to 9999."""
        first, last = ((limit - self.epoch).total_seconds() for limit in (dt.datetime.min, dt.datetime.max))
        return first <= least * self.seconds and greatest * self.seconds <= last

    def values(self, count: pl.Expr, least: float, greatest: float) -> pl.Expr:
        """The counts as dates or times. `least` and `greatest` are the column's extremes."""
        count = count.cast(pl.Float64).fill_nan(None)
        if self.is_clock and least >= 0 and greatest * self.seconds < _DAY:
            return (1_000 * as_duration(count * self.seconds).to_physical()).cast(pl.Time)
        return self.convert(count)


def date_format(extension: str, written: str) -> DateFormat | None:
    """The meaning of the display format `written` in a file with this extension, or `None` for a plain number."""
    if extension == ".dta":
        return _stata(written)
    # The width and the decimals follow the name.
    name = written.upper().strip().rstrip("0123456789.")
    return _sas(name) if extension in (".sas7bdat", ".xpt") else _spss(name)


def _stata(written: str) -> DateFormat | None:
    """The meaning of a Stata format. Years (%ty), generic counts (%tg) and business days (%tb) stay numbers."""
    found = re.fullmatch(r"%[-~]?(?:t([cCdwmqh])|d)(.*)", written)
    if not found:
        return None
    unit, details = found[1] or "d", found[2]
    if unit == "d":
        return DateFormat(_days, _DAY)
    if periods := _STATA_PERIODS_IN_A_YEAR.get(unit):
        return DateFormat(partial(_period_start, periods), 365.2425 * _DAY / periods)
    convert = _milliseconds if unit == "c" else _milliseconds_with_leap_seconds
    return DateFormat(convert, 0.001, is_clock=bool(re.fullmatch(_STATA_CLOCK, details)))


def _sas(name: str) -> DateFormat | None:
    """The meaning of a SAS format. Whole names are matched, as a user's own may start like one, as TIMEPT does."""
    if re.fullmatch(_SAS_DATES, name):
        return DateFormat(_days, _DAY)
    if re.fullmatch(f"{_SAS_INSTANTS}|{_SAS_CLOCKS}", name):
        return DateFormat(partial(_seconds, _EPOCH), 1, is_clock=bool(re.fullmatch(_SAS_CLOCKS, name)))
    return DateFormat(as_duration, 1, is_clock=True) if re.fullmatch(_SAS_TIMES, name) else None


def _spss(name: str) -> DateFormat | None:
    """The meaning of an SPSS format. Under WKDAY and MONTH the numbers are weekdays and months, and stay numbers."""
    if re.fullmatch(r"[AEJS]?DATE|QYR|MOYR|WKYR", name):
        return DateFormat(lambda count: _seconds(_SPSS_EPOCH, count).dt.date(), 1, _SPSS_EPOCH)
    if name in ("DATETIME", "YMDHMS"):
        return DateFormat(_spss_instant, 1, _SPSS_EPOCH)
    return DateFormat(as_duration, 1, is_clock=name != "DTIME") if re.fullmatch("[DM]?TIME", name) else None


def _days(count: pl.Expr) -> pl.Expr:
    return (count.floor().cast(pl.Int32) + (_EPOCH - dt.datetime(1970, 1, 1)).days).cast(pl.Date)


def _seconds(epoch: dt.datetime, count: pl.Expr) -> pl.Expr:
    # Whole seconds go apart, since a float cannot hold so many microseconds exactly.
    whole = count.floor()
    return pl.lit(epoch) + pl.duration(seconds=whole.cast(pl.Int64)) + as_duration(count - whole)


def _spss_instant(count: pl.Expr) -> pl.Expr:
    return _seconds(_SPSS_EPOCH, count).dt.round("1ms").dt.cast_time_unit("ms")


def _milliseconds(count: pl.Expr) -> pl.Expr:
    return pl.lit(_EPOCH, pl.Datetime("ms")) + count.floor().cast(pl.Int64).cast(pl.Duration("ms"))


def _milliseconds_with_leap_seconds(count: pl.Expr) -> pl.Expr:
    """Stata's %tC counts as datetimes. A time within a leap second becomes the last millisecond before it."""
    starts = (1_000 * ((end - _EPOCH).total_seconds() + earlier) for earlier, end in enumerate(_LEAP_SECONDS))
    return _milliseconds(
        count - pl.sum_horizontal((count.floor() - start + 1).clip(0, 1_000) for start in starts)
    )


def _period_start(periods: int, count: pl.Expr) -> pl.Expr:
    """The first day of each of Stata's weeks, months, quarters or half-years, of which a year has `periods`.

    Weeks start again with each year, whose last week takes the extra days.
    """
    whole = count.floor().cast(pl.Int64)
    year, within = _EPOCH.year + whole // periods, whole % periods
    if periods == _STATA_PERIODS_IN_A_YEAR["w"]:
        return pl.date(year, 1, 1) + pl.duration(weeks=within)
    return pl.date(year, 1 + within * (12 // periods), 1)
