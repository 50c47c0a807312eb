"""Whether a period since time zero is equally long in every trial. Periods count rows, whatever the times are."""

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.errors import Messages, listed
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.outcomes import CUMULATIVE

_EVEN_WITHIN = 1.15
"""Periods are evenly spaced if their lengths differ by at most this factor: a month may be 11% longer than another."""
_YEARS = (1900, 2200)


def warn_about_spacing(facts: PanelMetadata, messages: Messages) -> None:
    """Warn if a period's length differs between trials. If only the periods differ from each other, note that."""
    roles, calendar, scope = facts.roles, facts.schedule.calendar, facts.scope
    starts = np.array(scope.starts)
    if roles.entry == "align":
        starts = np.arange(starts[0], starts[-1] + len(calendar) - len(facts.schedule.times) + 1)
    # An outcome on the next row, or an event up to it, ends its period.
    reaches = [lead + (roles.outcome_first or facts.outcome_type in CUMULATIVE) for lead in scope.leads]
    clocks = _clocks(calendar)
    for lead, reach in zip(scope.leads, reaches, strict=True):
        first = starts[starts + reach < len(calendar)]
        spans = [clock[first + reach] - clock[first] for clock in clocks]
        if not any(map(are_even, spans)):
            short, long = (int(first[pick(spans[0])]) for pick in (np.argmin, np.argmax))
            messages.warn(
                f"The times in {roles.time!r} are unevenly spaced, so a period since time zero averages different "
                f"lengths of time: period {lead + 1} is {calendar[short]} to {calendar[short + reach]} in one "
                f"trial, and {calendar[long]} to {calendar[long + reach]} in another. Keep to times that are evenly "
                f"spaced, put them on a grid with lc.bin_times, or let the rule admit one starting time."
            )
            return
    window = slice(int(starts[0]), int(starts[0]) + reaches[-1] + 1)
    if not any(are_even(np.diff(clock[window])) for clock in clocks):
        messages.note(
            f"The times in {roles.time!r} are unevenly spaced, so the periods since time zero differ in length. "
            f"The first trial runs through {listed(calendar[window], 12)}."
        )


def are_even(spans: Floats) -> bool:
    """Whether some lengths of time are alike enough to count as one."""
    return len(spans) < 2 or bool(spans.max() <= _EVEN_WITHIN * spans.min())


def _clocks(calendar: pl.Series) -> list[Floats]:
    """The times as numbers, in each way that they may be meant: by the local clock, or as 202012 for a month."""
    clocks = [calendar]
    if calendar.dtype == pl.Datetime:
        clocks.append(calendar.dt.replace_time_zone(None))
    if calendar.dtype.is_numeric() and (calendar == (whole := calendar.cast(pl.Int64, strict=False))).all():
        for digits, parts in ((10, 2), (10, 4), (100, 4), (100, 12), (100, 52)):
            year, part = whole // digits, whole % digits
            if year.is_between(*_YEARS).all() and part.is_between(1, parts).all():
                clocks.append(year * parts + part)
        dates = whole.cast(pl.String).str.to_date("%Y%m%d", strict=False)
        if (whole // 10_000).is_between(*_YEARS).all() and not dates.has_nulls():
            clocks.append(dates)
    return [clock.to_physical().cast(pl.Float64).to_numpy() for clock in clocks]
