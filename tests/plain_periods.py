"""Periods by loops over Python values, to compare `to_periods` with.

Numbers are exact fractions, and timestamps with a zone are held in UTC, since Python compares by the wall clock.
"""

import calendar
import datetime as dt
import itertools
import math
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
    treatment: tuple = ()
    """Of "on" and "x"."""
    follow_up: int | None = None
    until: object = None
    rows: list = field(default_factory=list)
    """Of id, start, end, x and died."""
    readings: list = field(default_factory=list)
    """Of id, time, p and q."""
    spells: list = field(default_factory=list)
    """Of id, start and end."""
    events: list = field(default_factory=list)
    """Of id and time."""

    def later(self, time, length, times=1):
        return later(time, length, times, self.zone)

    def periods(self):
        """Rows of id, time, x, died, p, q, on, so_far, stroke and score, each with the period's start."""
        for unit in sorted({row[0] for row in self.rows}):
            if spans := self.spans(unit):
                yield from self.periods_of(unit, spans)

    def spans(self, unit):
        return sorted(row[1:4] for row in self.rows if row[0] == unit and row[1] < row[2])

    def levels(self, unit, spans, now):
        """The value of each column that may be a treatment."""
        return {"on": self.covariates(unit, now)[2], "x": in_force(spans, now)}

    def further_columns(self, unit, spans, opens, decided, closes, exit):
        return ()

    def periods_of(self, unit, spans):
        entry, exit = spans[0][0], max(span[1] for span in spans)
        exit = exit if self.until is None else min(exit, self.until)
        origin = entry if self.origin is None else self.origin
        first = self.period_of(origin, entry)
        changes = {name: self.changes(name, unit, spans) for name in self.treatment}
        starts = sorted(
            time for each in changes.values() for time, level in each if level and entry <= time < exit
        )
        anchors = {first: None} | self.anchors(unit, origin, first, entry, starts)

        def boundary(number):
            label = max(each for each in anchors if each <= number)
            if anchors[label] is None:
                time = self.later(origin, self.every, number)
            else:
                time = self.later(anchors[label], self.every, number - label)
            following = anchors.get(number + 1)
            return time if following is None or time < following else following - tick(time)

        before = None
        for number in itertools.count(first + 1):
            opens, closes = boundary(number - 1), boundary(number)
            too_late = self.until is not None and self.later(origin, self.every, number) > self.until
            if opens >= exit or too_late or number - first > (self.follow_up or math.inf):
                return
            if not any(start <= opens < end for start, end, _ in spans):
                continue
            levels = self.levels(unit, spans, opens)
            changed = [
                time
                for name in self.treatment
                if before and levels[name] != before[1][name]
                for time, _ in changes[name]
                if before[0] < time <= opens
            ]
            decided, before = max(changed, default=opens), (opens, levels)
            p, q, on, so_far = self.covariates(unit, decided)
            x = levels["x"] if "x" in self.treatment else in_force(spans, decided)
            on = levels["on"] if "on" in self.treatment else on
            died, stroke = self.outcomes(unit, spans, opens, closes, exit)
            time = number if self.origin is None else self.later(origin, self.every, number - 1)
            row = (unit, time, x, died, p, q, on, so_far, stroke, self.score(unit, opens, closes, exit))
            yield (*row, *self.further_columns(unit, spans, opens, decided, closes, exit)), opens

    def period_of(self, origin, time):
        return next(k for k in itertools.count() if self.later(origin, self.every, k) >= time)

    def changes(self, name, unit, spans):
        """The times at which a treatment changes, each with its new level."""
        if name == "x":
            known = [(start, x) for start, _, x in spans if x is not None]
            earlier = [known[0][1] if known and known[0][0] == spans[0][0] else None, *(x for _, x in known)]
            return [
                (time, x) for (time, x), was in zip(known, earlier, strict=False) if (x or 0) != (was or 0)
            ]
        spells = [(start, self.later(end, self.gap)) for owner, start, end in self.spells if owner == unit]
        return [
            (time, now)
            for time in sorted({edge for spell in spells for edge in spell})
            if (now := any(a <= time < b for a, b in spells)) != any(a < time <= b for a, b in spells)
        ]

    def anchors(self, unit, origin, first, entry, starts):
        """The starts that become boundaries, by the boundary's number."""
        nearest = {}
        for start in starts:
            number = self.period_of(origin, start)
            opens, closes = (self.later(origin, self.every, k) for k in (number - 1, number))
            nearest.setdefault(max(number if start - opens >= closes - start else number - 1, first), start)
        outcomes = [time for times in self.event_times(unit).values() for time in times if time > entry]
        anchors, previous = {}, (0, origin)
        for label, start in nearest.items():
            earlier = [previous[0] + self.period_of(previous[1], time) for time in outcomes if time <= start]
            if (number := max([label, *earlier])) > max(anchors, default=-1):
                anchors[number] = start
            previous = label, start
        return anchors

    def score(self, unit, opens, closes, exit):
        """The reading p as an outcome."""
        within = [row[1:3] for row in self.readings if row[0] == unit and opens < row[1] <= min(closes, exit)]
        time, value = max([each for each in within if each[1] is not None], default=(closes, None))
        return None if self.max_age is not None and self.later(time, self.max_age) < closes else value

    def covariates(self, unit, now):
        values = []
        for column in (2, 3):
            known = [(row[1], row[column]) for row in self.readings if row[0] == unit and row[1] <= now]
            time, value = max([each for each in known if each[1] is not None], default=(now, None))
            values.append(
                None if self.max_age is not None and self.later(time, self.max_age) < now else value
            )
        spells = [row[1:] for row in self.spells if row[0] == unit]
        on = any(start <= now < self.later(end, self.gap) for start, end in spells)
        return *values, int(on), sum(time <= now for owner, time in self.events if owner == unit)

    def event_times(self, unit):
        return {
            "died": [row[2] for row in self.rows if row[0] == unit and row[4]],
            "stroke": [time for owner, time in self.events if owner == unit],
        }

    def outcomes(self, unit, spans, opens, closes, exit):
        all_times = self.event_times(unit)
        within = {
            name: [t for t in times if opens < t <= min(closes, exit)] for name, times in all_times.items()
        }
        measured = 2 * seen(spans, opens, min(closes, exit)) >= closes - opens or exit in within["died"]
        firsts = [
            (min(within[name]), place, name) for place, name in enumerate(self.first_of) if within[name]
        ]
        if firsts:
            return [int(name == min(firsts)[2]) for name in within]
        return [1 if times else 0 if measured else None for times in within.values()]


def seen(spans, opens, closes):
    """How much of a stretch of time lies within follow-up."""
    overlaps = [
        min(end, closes) - max(start, opens) for start, end, _ in spans if start < closes and end > opens
    ]
    return sum(overlaps[1:], overlaps[0])


def in_force(spans, time):
    """The value of the latest row to have started."""
    return [x for start, _, x in spans if start <= time][-1]


def tick(time):
    return dt.timedelta(microseconds=1) if isinstance(time, dt.datetime) else dt.timedelta(1)


def plain(value):
    """As a user's table would hold it."""
    return float(value) if isinstance(value, Fraction) else value
