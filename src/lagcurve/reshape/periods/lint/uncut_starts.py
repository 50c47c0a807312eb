"""Warn of treatment that starts between two boundaries, when `treatment` has not cut the periods there."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from lagcurve.reshape.periods.episodes import BEGINS
from lagcurve.reshape.periods.follow_up import FollowUp
from lagcurve.reshape.periods.grid import CLOSES, ENTRY, EXIT, FROM, OPENS, TO, UNIT, as_of, same_unit
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import Table

_SHARE_THAT_MATTERS = 0.05
_AT, _NEXT, _END = "at", "next boundary", "end of periods"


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


def count_misplaced(
    episodes: pl.DataFrame,
    table: Table,
    periods: pl.DataFrame,
    follow_up: FollowUp,
    readings: Sequence[pl.DataFrame],
    outcomes: pl.DataFrame,
) -> RowCounts:
    """Count the spells, readings and outcomes that are misplaced because episodes start between boundaries.

    `readings` are the records that covariates are made of. All the frames are sorted by unit and time.
    """
    counts, start, following = RowCounts(), pl.col(FROM), pl.col(_NEXT)
    episodes = episodes.filter(~same_unit | (start > pl.col(TO).shift(1))).drop_nulls(BEGINS)
    episodes = episodes.join(follow_up.units.select(UNIT, ENTRY, EXIT), on=UNIT, maintain_order="left")
    episodes = episodes.filter(start >= pl.col(ENTRY), start < pl.col(EXIT))
    if episodes.is_empty():
        return counts
    boundaries = periods.lazy().select(UNIT, pl.col(OPENS).alias(FROM), pl.col(OPENS).alias(_NEXT))
    ends = periods.lazy().group_by(UNIT).agg(pl.max(CLOSES).alias(_END))
    starts = (
        as_of(episodes.lazy().with_columns((start - 1).alias(_AT)), boundaries, _AT, forward=True)
        .join(ends, on=UNIT, maintain_order="left")
        .filter(start < pl.col(_END))
        .select(UNIT, FROM, TO, _NEXT, _END, *table.names)
        .collect(engine="in-memory")
    )

    def after_a_start(records: pl.DataFrame) -> pl.DataFrame:
        times = records.lazy().select(UNIT, (start - 1).alias(_AT))
        return as_of(times, starts.lazy(), _AT).filter(pl.col(_AT) < pl.col(_END)).collect(engine="in-memory")

    def note(rows: pl.DataFrame, what: str, noun: str, among: int) -> None:
        counts.note(rows, table, what, "", noun, among, _SHARE_THAT_MATTERS)

    seen, before_next = (following < pl.col(TO)).fill_null(False), pl.col(_AT) < following
    note(starts.filter(~seen), "Spells that touch no period's start vanish", "spell", starts.height)
    early = [after_a_start(each).filter(seen, before_next) for each in readings]
    what = "Readings and events between a spell's start and the next boundary pass for its causes"
    note(pl.concat(early) if early else starts.clear(), what, "record", starts.height)
    later = after_a_start(outcomes)
    what = "Outcomes between a spell's start and the next boundary count as untreated"
    note(later.filter(before_next.fill_null(True)), what, "event", later.height)
    return counts
