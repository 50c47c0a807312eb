"""Coded records joined to periods by loops over Python values, as `plain_periods` does for the plain ones."""

import datetime as dt
import math
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

from plain_periods import Cohort, seen

DRUGS = {"A1": "a", "A2": "a", "B": "b"}
"""The level of each code. Other codes are no drug."""


@dataclass
class CodedCohort(Cohort):
    window: object = None
    stockpile: bool = True
    default_supply: object = None
    index: str | None = None
    """Of "drug" and "kind"."""
    washout: object = None
    born: object = None
    fills: list = field(default_factory=list)
    """Of id, time, supply and code."""
    doses: list = field(default_factory=list)
    """Of id, start, end and dose."""
    claims: list = field(default_factory=list)
    """Of id, time, code and cost."""

    def runs_out(self, start, supply, not_before):
        """The end of a supply, as the wall clock shows it and as a time."""
        wall = start.astimezone(ZoneInfo(self.zone)).replace(tzinfo=None, fold=0) if self.zone else start
        if type(start) is dt.date:
            supply = math.ceil(supply)
        length = dt.timedelta(supply) if isinstance(start, dt.date | dt.timedelta) else supply
        end = (wall if not_before is None else max(wall, not_before)) + length
        return end, end.replace(tzinfo=ZoneInfo(self.zone)).astimezone(dt.UTC) if self.zone else end

    def levelled(self, name, unit):
        """The unit's spells of "drug" or "dose", as start, level and the end of the grace period."""
        if name == "dose":
            return [(a, dose, self.later(b, self.gap)) for owner, a, b, dose in self.doses if owner == unit]
        spells, stock = [], {}
        for _, start, supply, code in sorted(
            (row for row in self.fills if row[0] == unit), key=lambda row: row[1]
        ):
            if level := DRUGS.get(code):
                supply = supply or self.default_supply or 0
                wall, end = self.runs_out(
                    start, supply, stock.get(level) if supply and self.stockpile else None
                )
                stock |= {level: wall} if supply else {}
                spells.append((start, level, max(start, self.later(end, self.gap))))
        return spells

    def level(self, name, unit, covers):
        found = [(start, level) for start, level, end in self.levelled(name, unit) if covers(start, end)]
        return max(found)[1] if found else {"drug": "none", "dose": 0}[name]

    def level_at(self, name, unit, now):
        return self.level(name, unit, lambda start, end: start <= now < end)

    def levels(self, unit, spans, now):
        return super().levels(unit, spans, now) | {
            name: self.level_at(name, unit, now) for name in ("drug", "dose")
        }

    def changes(self, name, unit, spans):
        """A change is a start if a record makes it, and not if an older spell resumes."""
        if name not in ("drug", "dose"):
            return super().changes(name, unit, spans)
        spells = self.levelled(name, unit)
        return [
            (time, now not in ("none", 0) and any(start == time < end for start, _, end in spells))
            for time in sorted({edge for start, _, end in spells for edge in (start, end)})
            if (now := self.level_at(name, unit, time))
            != self.level(name, unit, lambda a, b, t=time: a < t <= b)
        ]

    def index_date(self, unit):
        """The unit's index date and level; or the number of the furthest step at which a record of it fails."""
        if self.index == "drug":
            records = self.levelled("drug", unit)
        else:
            records = [
                (time, DRUGS[code], time)
                for owner, time, code, _ in self.claims
                if owner == unit and code in DRUGS
            ]
        stretches = []
        for start, end, _ in super().spans(unit):
            stretches.append((stretches.pop()[0] if stretches and stretches[-1][1] == start else start, end))

        def step(time):
            entries = [start for start, end in stretches if start <= time < end]
            if not entries or (self.until is not None and time >= self.until):
                return 1
            if self.washout is None:
                return 5
            opens = self.later(time, self.washout, -1)
            if opens < entries[0]:
                return 2
            return 3 if any(start < time and end > opens for start, _, end in records) else 5

        if (furthest := max((step(time) for time, _, _ in records), default=0)) < 5:
            return furthest
        first = min(time for time, _, _ in records if step(time) == 5)
        levels = {level for time, level, _ in records if time == first}
        return (first, *levels) if len(levels) == 1 else 4

    def spans(self, unit):
        spans = super().spans(unit)
        if self.index is None:
            return spans
        if isinstance(index := self.index_date(unit), int):
            return []
        return [(max(start, index[0]), end, x) for start, end, x in spans if end > index[0]]

    def further_columns(self, unit, spans, opens, decided, closes, exit):
        """Drug, dose, recent, cost, kind, total and seen."""
        levels = [
            self.level_at(name, unit, opens if name in self.treatment else decided)
            for name in ("drug", "dose")
        ]
        claims = [row[1:] for row in self.claims if row[0] == unit]
        oldest = None if self.window is None else self.later(decided, self.window, -1)
        recent = [row for row in claims if row[0] <= decided and (oldest is None or row[0] > oldest)]
        count = sum(code.startswith("A") for _, code, _ in recent)
        cost = sum(cost or 0 for _, code, cost in recent if code in ("A1", "B"))
        kind = max(
            [(time, DRUGS[code]) for time, code, _ in recent if code in DRUGS], default=(None, "none")
        )[1]
        died = exit in self.event_times(unit)["died"] and exit <= closes
        whole = died or seen(spans, opens, min(closes, exit)) == closes - opens
        total = sum(cost or 0 for time, _, cost in claims if opens < time <= min(closes, exit))
        return (
            *levels,
            count,
            cost,
            kind,
            total if whole else None,
            sorted({code for _, code, _ in recent} - {"A2"}),
        )
