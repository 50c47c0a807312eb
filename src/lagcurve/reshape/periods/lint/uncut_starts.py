"""Warn of treatment that starts between two boundaries, when `treatment` has not cut the periods there."""

from dataclasses import dataclass, field

import polars as pl

from lagcurve.reshape.periods.episodes import BEGINS
from lagcurve.reshape.periods.follow_up import FollowUp
from lagcurve.reshape.periods.grid import CLOSES, ENTRY, EXIT, FROM, OPENS, TO, UNIT, is_last, same_unit, unit
from lagcurve.reshape.periods.unit_times import UnitTimes
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import Table

_SHARE_THAT_MATTERS = 0.05
_END = "end of periods"


@dataclass(frozen=True)
class UncutStarts:
    """Counts of the spells and records misplaced by uncut starts, for each column that may be the treatment."""

    by_column: dict[str, RowCounts] = field(default_factory=dict)

    def __add__(self, other: "UncutStarts") -> "UncutStarts":
        mine, theirs = self.by_column, other.by_column
        return UncutStarts(
            {name: mine.get(name, RowCounts()) + theirs.get(name, RowCounts()) for name in mine | theirs}
        )

    def messages(self) -> dict[str, str]:
        """A warning for each column of which enough is misplaced to matter."""
        return {
            name: f"{name!r} starts between the boundaries of periods, and counts only from the next one. "
            f"{' '.join(found)} If it is the treatment, its effect will be wrong: pass treatment={name!r} to "
            f"lc.to_periods, which cuts the periods where it starts. If it is not, pass the treatment that you have."
            for name, counts in self.by_column.items()
            if (found := counts.messages())
        }


class Misplacement:
    """Counts the spells, readings and outcomes that are misplaced because episodes start between boundaries.

    `readings` are the records that covariates are made of. All the frames are sorted by unit and time.
    """

    def __init__(
        self, periods: pl.DataFrame, follow_up: FollowUp, readings: pl.DataFrame, outcomes: pl.DataFrame
    ) -> None:
        self._opens, self._readings, self._outcomes = (
            UnitTimes.of(periods, OPENS),
            UnitTimes.of(readings),
            UnitTimes.of(outcomes),
        )
        ends = periods.filter(is_last).select(UNIT, pl.col(CLOSES).alias(_END))
        self._units = follow_up.units.select(UNIT, ENTRY, EXIT).join(ends, on=UNIT)

    def count(self, episodes: pl.DataFrame, table: Table, own: UnitTimes | None) -> RowCounts:
        """The counts for one column's episodes. Its `own` records, if they are among the readings, do not count."""
        counts, start, end = RowCounts(), pl.col(FROM), pl.col(_END)
        starts = (
            episodes.lazy()
            .filter(~same_unit | (start > pl.col(TO).shift(1)), pl.col(BEGINS).is_not_null())
            .join(self._units.lazy(), on=UNIT, maintain_order="left")
            .filter(start >= pl.col(ENTRY), start < pl.min_horizontal(EXIT, end))
            .collect(engine="in-memory")
        )
        at, opens = UnitTimes.of(starts), self._opens
        row = at.just_before.rows_through(opens)
        owner, boundary = (pl.lit(each).gather(row, null_on_oob=True) for each in (opens.units, opens.ticks))
        following = pl.when(unit == owner).then(boundary)
        end = pl.min_horizontal(end, pl.when(~is_last).then(start.shift(-1)))
        seen, *limits = starts.select(
            seen=(following < pl.col(TO)).fill_null(False), next=pl.min_horizontal(following, end), end=end
        )
        before_next, until = (UnitTimes(at.units, ticks) for ticks in limits)

        def note(numbers: pl.Series, what: str, noun: str, among: int) -> None:
            counts.note(starts, table, what, "", noun, among, _SHARE_THAT_MATTERS, numbers)

        note(~seen, "Spells that touch no period's start vanish", "spell", starts.height)
        early = before_next.rows_through(self._readings) - at.rows_through(self._readings)
        if own is not None:
            early -= before_next.rows_through(own) - at.rows_through(own)
        what = "Readings and events between a spell's start and the next boundary pass for its causes"
        note(early * seen.cast(pl.Int64), what, "record", starts.height)
        earlier, soon, later = (each.rows_through(self._outcomes) for each in (at, before_next, until))
        what = "Outcomes between a spell's start and the next boundary count as untreated"
        note(soon - earlier, what, "event", int((later - earlier).sum()))
        return counts
