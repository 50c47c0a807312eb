"""The panel's times as steps, and the steps at which treatment is decided."""

import datetime as dt
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Flags
from lagcurve.errors import LagcurveError, listed, shown
from lagcurve.panel.schema.roles import Roles
from lagcurve.panel.schema.within import step


@dataclass(frozen=True)
class Schedule:
    """The panel's times, and the steps at which treatment is decided, which are `decisions`."""

    calendar: pl.Series
    """The sorted distinct times of the user's table."""
    times: pl.Series
    """The time of each step: the calendar, or 0, 1, ... when units are aligned on entry."""
    outcome_first: bool
    decisions: tuple[int, ...] = ()
    treatment_varies: bool = True
    """Whether treatment changes within any unit."""

    @property
    def steps(self) -> int:
        """τ: how many steps have a treatment followed by an outcome."""
        return len(self.times) - self.outcome_first

    @property
    def outcome_times(self) -> pl.Series:
        """For each step, the time of the outcome that follows its treatment."""
        return self.times[1:] if self.outcome_first else self.times

    @property
    def deciding(self) -> pl.Expr:
        """Whether treatment is decided at the row's step."""
        return step.is_in(self.decisions)

    def steps_at(self, times: Iterable[Any], asked_by: str) -> tuple[int, ...]:
        """The sorted steps of times that the user gave. An unknown one is refused, naming the argument `asked_by`."""
        known = self.times[: self.steps]
        steps = set()
        for time in times:
            if (position := position_of(time, known)) is None:
                raise LagcurveError(
                    f"{asked_by} names time {shown(time)}, which is not a time of treatment followed by an "
                    f"outcome. Choose from {listed(known, 12)}."
                )
            steps.add(position)
        return tuple(sorted(steps))


def position_of(time: Any, times: pl.Series) -> int | None:
    """The index in `times` of a time as the user wrote it, or None if it is not among them."""
    try:
        return [each == comparable(time, each) for each in times].index(True)
    except (TypeError, ValueError):
        return None


def is_between(times: pl.Series, start: Any, end: Any) -> Flags:
    """Which of `times` lie from `start` to `end`. An end of None is open, and one of another type matches none."""
    try:
        after = [start is None or time >= comparable(start, time) for time in times]
        return np.logical_and(after, [end is None or time <= comparable(end, time) for time in times])
    except TypeError:
        return np.zeros(len(times), bool)


def comparable(time: Any, like: Any) -> Any:
    """`time` in the type of `like`, where that loses nothing: dates may be given as ISO text."""
    if not isinstance(time == time, bool | np.bool_):
        # An array, an expression or pandas' NA is no time. As text it matches none, and is refused by name.
        return str(time)
    if type(time).__name__ == "datetime64":
        time = time.astype("datetime64[us]").item()
    if isinstance(like, dt.date):
        if isinstance(time, str):
            try:
                time = dt.datetime.fromisoformat(time)
            except ValueError:
                return time
        if isinstance(like, dt.datetime) and isinstance(time, dt.date):
            time = time if isinstance(time, dt.datetime) else dt.datetime.combine(time, dt.time())
            return time if time.tzinfo else time.replace(tzinfo=like.tzinfo)
        if isinstance(time, dt.datetime) and time.time() == dt.time():
            return time.date()
    if isinstance(like, float | Decimal) and isinstance(time, Real):
        # Near enough to allow for single precision, but never near enough to confuse whole numbers.
        near = math.isclose(time, like, rel_tol=1e-7) and abs(float(time) - float(like)) < 1e-3
        return like if near else time
    return time


def make_schedule(roles: Roles, calendar: pl.Series, spans: pl.DataFrame) -> Schedule:
    """The panel's steps and treatment decisions, from its sorted distinct times.

    `spans` has the distinct `first` and `last` times of units, and whether their treatment `varies`.
    """
    if roles.entry == "drop":
        spans = spans.filter(spans["first"] == calendar[:1])
    times = calendar
    if roles.entry == "align":
        lengths = calendar.search_sorted(spans["last"]) - calendar.search_sorted(spans["first"])
        times = pl.int_range(max(lengths) + 1, eager=True)
    schedule = Schedule(calendar, times, roles.outcome_first, treatment_varies=spans["varies"].any())
    if schedule.steps == 0:
        raise LagcurveError(
            f'With outcome_timing="before" a treatment shows in the next row\'s outcome, but column '
            f'{roles.time!r} has one time only. Use outcome_timing="after" if the outcome follows the treatment.'
        )
    if roles.treatment_times is not None:
        # With the outcome first, a decision at the final time exists but has no outcome to affect.
        final = times[-1] if roles.outcome_first and len(roles.treatment_times) > 1 else None
        asked = [time for time in roles.treatment_times if final is None or comparable(time, final) != final]
        return replace(schedule, decisions=schedule.steps_at(asked, "treatment_times"))
    return replace(schedule, decisions=tuple(range(schedule.steps if schedule.treatment_varies else 1)))
