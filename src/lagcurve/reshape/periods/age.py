"""Age at the start of each period."""

import polars as pl

from lagcurve.errors import LagcurveError, counted
from lagcurve.reshape.inputs.ticks import Clock, cast_times
from lagcurve.reshape.records.faults import Fault
from lagcurve.reshape.records.tables import BORN, END, Table

OLDEST = 150
"""An age above this draws a warning: it is not in years, or the date of birth stands for unknown."""
_HALF_DAYS = 730
"""The half-days in a year."""
_MICROSECONDS_IN_A_YEAR = 365.25 * 86_400e6


def birth_faults(units: Table, name: str, form: pl.DataType) -> list[Fault]:
    """Refuse a column of births whose type does not suit the times, and give the rules for its rows."""
    dtype, born, faults = units.schema[BORN], pl.col(BORN), []
    on_calendar = form in (pl.Date, pl.Datetime)
    if on_calendar:
        suits, wanted = dtype.is_numeric() or dtype in (pl.Date, pl.Datetime), "dates, or years such as 1950"
    else:
        suits = dtype.is_numeric() if form.is_numeric() else dtype == pl.Duration
        wanted = f"times like those of {units.names[END]!r}"
    if not suits:
        raise LagcurveError(f"Column {name!r} (born) has type {dtype}. Convert it to {wanted}.")
    if on_calendar and dtype.is_numeric():
        no_year = ~born.is_between(1_000, 9_999) | (born % 1 != 0)
        faults.append(Fault(no_year, f"Column {name!r} (born) is no year", f"Give {wanted}.", {name: born}))
        late = born > pl.col(END).dt.year()
    else:
        late = born.dt.date() > pl.col(END).dt.date() if on_calendar else born > pl.col(END)
    remedy = "Correct it; a year of two digits may have been read in the wrong century."
    return [
        *faults,
        Fault(late, f"Column {name!r} (born) is after the end of follow-up", remedy, {name: born}),
    ]


def ages(born: pl.Series, ticks: pl.Series, clock: Clock) -> pl.Series:
    """The age at each time: on a calendar it is in years, and whole on birthdays. A year of birth means 1 July."""
    birth, now = pl.col(BORN), clock.time(pl.col("ticks"))
    if clock.form.is_numeric():
        age = (now - cast_times(birth, born.dtype, pl.Float64())).round(9)
    elif clock.form == pl.Duration:
        age = (now - cast_times(birth, born.dtype, clock.form)).to_physical() / _MICROSECONDS_IN_A_YEAR
    else:
        # The half-days from 1 January to 1 July.
        first = birth.cast(pl.Int64) * _HALF_DAYS + 362 if born.dtype.is_numeric() else _half_days(birth)
        age = (_half_days(now) - first) / _HALF_DAYS
    return pl.DataFrame({BORN: born, "ticks": ticks}).select(age.cast(pl.Float64)).to_series()


def warnings(too_old: int, clock: Clock) -> list[str]:
    """The warning, if any, that `too_old` periods have an age above `OLDEST`."""
    remedy = "Check born for dates that stand for unknown."
    if clock.form.is_numeric():
        remedy = "Where times are numbers, it is in their own units; divide it before a rule compares it with years."
    return [f"The age is over {OLDEST} in {counted(too_old, 'period')}. {remedy}"] if too_old else []


def _half_days(time: pl.Expr) -> pl.Expr:
    """A date in half-days since year 0. Every year has 730: 29 February lies halfway between its neighbours."""
    day = time.dt.ordinal_day().cast(pl.Int64)
    return (
        time.dt.year().cast(pl.Int64) * _HALF_DAYS
        + 2 * (day - 1)
        - time.dt.is_leap_year() * (day - 59).clip(0, 2)
    )
