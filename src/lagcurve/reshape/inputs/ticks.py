"""Times of any type as integers ("ticks"), so that a record on a period's boundary is exactly on it."""

import datetime as dt
import math
from dataclasses import dataclass
from typing import Any

import polars as pl

from lagcurve.reshape.inputs.time_units import MONTHS, SECONDS, Span

FARTHEST = 2**61
"""A time in ticks that is beyond any follow-up, with room left to add to it."""
_DIGITS_OF_A_PERIOD = 9
_DIGITS_OF_A_FLOAT = 14
_MICROSECONDS = 1_000_000


def needs_rounding(dtype: pl.DataType, form: pl.DataType) -> bool:
    """Whether dates meet timestamps, so that the order within a day is unknown."""
    return {dtype.base_type(), form.base_type()} == {pl.Date, pl.Datetime}


def cast_times(time: pl.Expr, dtype: pl.DataType, form: pl.DataType, early: bool = False) -> pl.Expr:
    """Cast a column of times from `dtype` to `form`, the type in which all times are compared.

    Between dates and timestamps, a time goes to the end of its day, or if `early` to the start.
    """
    if needs_rounding(dtype, form):
        if form == pl.Date:
            wall = time.dt.replace_time_zone(None)
            return wall.dt.date() + pl.duration(days=0 if early else (wall > wall.dt.date()).cast(pl.Int8))
        day = time if early else time + dt.timedelta(days=1)
        midnight = _in_zone(day.cast(pl.Datetime("us")), getattr(form, "time_zone", None))
        return midnight if early else midnight - dt.timedelta(microseconds=1)
    if dtype == pl.Float32:
        # Through text, since a Float32 0.1 that is merely widened lies after the Float64 0.1.
        time = time.cast(pl.String)
    elif isinstance(dtype, pl.Datetime | pl.Duration):
        ticks = time.to_physical()
        # Nanoseconds round up, so that a time just after a boundary stays after it.
        time = {"ms": ticks * 1_000, "us": ticks, "ns": -(-ticks // 1_000)}[dtype.time_unit]
    return time.cast(form)


def _in_zone(wall: pl.Expr, zone: str | None) -> pl.Expr:
    """The instant at which the clocks show `wall`. A time that they skip keeps the offset from before the change."""
    if zone is None:
        return wall
    day = pl.duration(days=1)
    return pl.coalesce(_if_shown(wall, zone), _if_shown(wall - day, zone) + day)


def _if_shown(wall: pl.Expr, zone: str) -> pl.Expr:
    """The first instant at which the clocks in `zone` show `wall`, or null if they skip it."""
    return wall.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")


def tick_scale(every: Span, largest: float) -> float:
    """Ticks per unit of float time: a power of ten, so that decimal times become whole and rounding errors vanish.

    `largest` is the greatest absolute time, which limits how many digits a float can keep.
    """
    fine = _DIGITS_OF_A_PERIOD - math.floor(math.log10(every.count))
    return float(10.0 ** min(fine, _DIGITS_OF_A_FLOAT - math.ceil(math.log10(max(largest, every.count)))))


@dataclass(frozen=True)
class Clock:
    """Arithmetic on times and on periods of length `every`. A `time` has the type `form`, and `ticks` are Int64."""

    form: pl.DataType
    """The type of all times: Int64, Float64, Date, or a Datetime or Duration in microseconds."""
    every: Span
    scale: float = 1.0
    """Ticks per unit of time, where times are floats."""

    @property
    def _zone(self) -> str | None:
        return getattr(self.form, "time_zone", None)

    @property
    def slack(self) -> int:
        """The tolerance in ticks when lengths are compared: 2 for float times, as each end is rounded, or else 0."""
        return 2 if self.form == pl.Float64 else 0

    def ticks(self, time: pl.Expr) -> pl.Expr:
        """Convert times to ticks: days for dates, microseconds for timestamps and durations, or scaled numbers."""
        if self.form == pl.Float64:
            time = (time * self.scale).round()
        elif self.form != pl.Int64:
            return time.to_physical().cast(pl.Int64)
        return time.clip(-FARTHEST, FARTHEST).cast(pl.Int64)

    def time(self, ticks: pl.Expr) -> pl.Expr:
        """Convert ticks back to times."""
        if self.form == pl.Float64:
            return (ticks / self.scale).round(max(round(math.log10(self.scale)), 0))
        return ticks.cast(self.form)

    def length(self, span: Span) -> float:
        """A span's length in ticks; for months, its mean length."""
        if not span.unit:
            return span.count * self.scale if self.form == pl.Float64 else min(span.count, FARTHEST)
        if self.form == pl.Date:
            return span.seconds / SECONDS["d"] if span.unit in MONTHS else span.seconds // SECONDS["d"]
        return span.seconds * _MICROSECONDS

    def after(self, time: pl.Expr, span: Span, times: pl.Expr | None = None) -> pl.Expr:
        """The ticks one `span` after `time`, or that many `times` the span.

        Days and months follow the wall clock, and a day that a month lacks becomes its last.
        """
        times = pl.lit(1, pl.Int64) if times is None else times
        if span.count == 0:
            return self.ticks(time)
        if self.form == pl.Float64:
            return self.ticks(time + times * span.count)
        if span.unit not in MONTHS and not (self._zone and span.unit in ("d", "w")):
            return self.ticks(time) + times * self.length(span)
        wall = self.wall(time)
        if span.unit in MONTHS:
            wall = wall.dt.offset_by(pl.format("{}mo", times * (span.count * MONTHS[span.unit])))
        else:
            wall = (self.ticks(wall) + times * self.length(span)).cast(pl.Datetime("us"))
        if not self._zone:
            return self.ticks(wall)
        return self.ticks(pl.when(times == 0).then(time).otherwise(_in_zone(wall, self._zone)))

    def before(self, ticks: pl.Expr, span: Span) -> pl.Expr:
        """The ticks one `span` before `ticks`: the start of a look-back window, which excludes its start."""
        if self.form.is_numeric():
            return ticks - round(min(self.length(span), FARTHEST)) + self.slack
        return self.after(self.time(ticks), span, pl.lit(-1, pl.Int64))

    def wall(self, time: pl.Expr) -> pl.Expr:
        """A time as the wall clock shows it."""
        return time.dt.replace_time_zone(None) if self._zone else time

    def from_wall(self, physical: pl.Expr) -> pl.Expr:
        """The inverse of `wall`: the time at which the clocks show this physical value."""
        return (
            _in_zone(physical.cast(pl.Datetime("us")), self._zone) if self._zone else physical.cast(self.form)
        )

    def days(self, count: pl.Expr) -> pl.Expr:
        """A number of days in the physical unit of times, rounded up for dates. Unchanged for numeric times."""
        if self.form.is_numeric():
            return count.cast(self.form)
        if self.form == pl.Date:
            return count.cast(pl.Float64).ceil().cast(pl.Int64)
        return (count.cast(pl.Float64) * (SECONDS["d"] * _MICROSECONDS)).round().cast(pl.Int64)

    def boundary(self, origin: pl.Expr, number: pl.Expr) -> pl.Expr:
        """The ticks at which period `number` from `origin` ends, and the next one starts."""
        return self.after(origin, self.every, number)

    def period_of(self, origin: pl.Expr, ticks: pl.Expr) -> pl.Expr:
        """The number of the period that holds `ticks`: that of the first boundary at or after them.

        A guess from the mean length of a period is off by at most one, and is then corrected.
        """
        guess = ((ticks - self.ticks(origin)) / self.length(self.every)).ceil().cast(pl.Int64)
        return guess - 1 + (self.boundary(origin, guess - 1) < ticks) + (self.boundary(origin, guess) < ticks)

    def periods_by(self, origin: pl.Expr, ticks: pl.Expr) -> pl.Expr:
        """How many periods are complete by `ticks`: the number of the last boundary at or before them."""
        return self.period_of(origin, ticks + 1) - 1

    def nearest_boundary(self, origin: pl.Expr, ticks: pl.Expr, period: pl.Expr) -> pl.Expr:
        """The number of the boundary nearest to `ticks`, which lie in `period`. At a tie, of the later one."""
        opens, closes = self.boundary(origin, period - 1), self.boundary(origin, period)
        return period - (2 * (ticks - opens) + self.slack < closes - opens)

    def calendar_origin(self, earliest: Any) -> pl.Expr:
        """A boundary from which to count periods that all units share. They lie as the bins of `bin_times` do."""
        if self.form not in (pl.Date, pl.Datetime):
            return pl.lit(0).cast(self.form)
        time = pl.lit(earliest, self.form)
        if not self._zone:
            return time.dt.truncate(str(self.every))
        wall = time.dt.replace_time_zone(None).dt.truncate(str(self.every))
        while pl.select(_if_shown(wall, self._zone)).item() is None:
            wall = wall.dt.offset_by(f"-{self.every}")
        return pl.lit(pl.select(_if_shown(wall, self._zone).to_physical()).item()).cast(self.form)
