"""Periods by loops over Python values, to compare `to_periods` with.

Numbers are exact fractions, and timestamps with a zone are held in UTC, since Python compares by the wall clock.
"""

import calendar
import datetime as dt
import itertools
import re
from dataclasses import dataclass, field
from fractions import Fraction
from zoneinfo import ZoneInfo

STEPS = {"m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


def later(time, length, times=1, zone=None):
    if not isinstance(length, str):
        return time + times * length if length else time
    count, unit = re.fullmatch(r"(\d+)(\w+)", length).groups()
    count = int(count) * times
    if count == 0:
        return time
    if unit in ("m", "h"):
        return time + dt.timedelta(**{STEPS[unit]: count})
    wall = time.astimezone(ZoneInfo(zone)).replace(tzinfo=None, fold=0) if zone else time
    if unit in STEPS:
        wall += dt.timedelta(**{STEPS[unit]: count})
    else:
        year, month = divmod(12 * wall.year + wall.month - 1 + count * {"mo": 1, "q": 3, "y": 12}[unit], 12)
        wall = wall.replace(year, month + 1, min(wall.day, calendar.monthrange(year, month + 1)[1]))
    return wall.replace(tzinfo=ZoneInfo(zone)).astimezone(dt.UTC) if zone else wall


@dataclass
class Cohort:
    every: object
    origin: object = None
    """A boundary of the shared periods, before every entry. Without one, periods count from entry."""
    zone: str | None = None
    max_age: object = None
    gap: object = 0
    first_of: tuple = ()
    rows: list = field(default_factory=list)
    """Of id, start, end, x and died."""
    readings: list = field(default_factory=list)
    """Of id, time, p and q."""
    spells: list = field(default_factory=list)
    """Of id, start and end."""
    events: list = field(default_factory=list)
    """Of id and time."""

    def periods(self):
        """Rows of id, time, x, died, p, q, on, so_far and stroke, each with the period's start."""
        for unit in sorted({row[0] for row in self.rows}):
            spans = [row[1:4] for row in self.rows if row[0] == unit and row[1] < row[2]]
            if not spans:
                continue
            entry, exit = min(span[0] for span in spans), max(span[1] for span in spans)
            origin = entry if self.origin is None else self.origin
            for number in itertools.count(1):
                opens, closes = (later(origin, self.every, k, self.zone) for k in (number - 1, number))
                if opens >= exit:
                    break
                for x in [x for start, end, x in spans if start <= opens < end]:
                    died, stroke = self.outcomes(unit, spans, opens, closes, exit)
                    time = number if self.origin is None else opens
                    yield (unit, time, x, died, *self.covariates(unit, opens), stroke), opens

    def covariates(self, unit, now):
        for column in (2, 3):
            known = [(row[1], row[column]) for row in self.readings if row[0] == unit and row[1] <= now]
            time, value = max([each for each in known if each[1] is not None], default=(now, None))
            stale = self.max_age is not None and later(time, self.max_age, 1, self.zone) < now
            yield None if stale else value
        spells = [row[1:] for row in self.spells if row[0] == unit]
        yield int(any(start <= now < later(end, self.gap, 1, self.zone) for start, end in spells))
        yield sum(time <= now for owner, time in self.events if owner == unit)

    def outcomes(self, unit, spans, opens, closes, exit):
        all_times = {
            "died": [row[2] for row in self.rows if row[0] == unit and row[4]],
            "stroke": [time for owner, time in self.events if owner == unit],
        }
        within = {
            name: [t for t in times if opens < t <= min(closes, exit)] for name, times in all_times.items()
        }
        overlaps = [
            min(end, closes) - max(start, opens) for start, end, _ in spans if start < closes and end > opens
        ]
        measured = 2 * sum(overlaps[1:], overlaps[0]) >= closes - opens or exit in within["died"]
        firsts = [
            (min(within[name]), place, name) for place, name in enumerate(self.first_of) if within[name]
        ]
        if firsts:
            return [int(name == min(firsts)[2]) for name in within]
        return [1 if times else 0 if measured else None for times in within.values()]


def plain(value):
    """As a user's table would hold it."""
    return float(value) if isinstance(value, Fraction) else value
