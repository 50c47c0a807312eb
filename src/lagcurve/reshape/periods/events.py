"""Outcome events: the period that holds each, and what a period without one gets."""

from collections.abc import Sequence

import polars as pl

from lagcurve.reshape.periods.follow_up import FollowUp
from lagcurve.reshape.periods.grid import (
    CAP,
    CLOSES,
    EXIT,
    FROM,
    NUMBER,
    OPENS,
    TO,
    UNIT,
    as_of,
    continues,
    is_last,
)
from lagcurve.reshape.records.rejected_rows import Counts
from lagcurve.reshape.records.tables import Table

_COPIED_SHARE = 0.9
"""Recurrent events end most rows of a unit, but seldom its last."""


def row_events(follow_up: FollowUp, column: str, counts: Counts) -> pl.DataFrame:
    """The rows that end with this event, as records at their ends."""
    _count_copied_status(follow_up, column, counts)
    rows = follow_up.rows.select(UNIT, *follow_up.table.names, column, pl.col(TO).alias(FROM))
    rows = follow_up.grid.before_the_end(rows.filter(pl.col(column) != 0))
    rows = rows.join(follow_up.units.select(UNIT, EXIT), on=UNIT, how="left")
    inside = (pl.col(FROM) <= pl.col(EXIT)).fill_null(False)
    what = f"Events {follow_up.table.gives[column]!r} that end no stretch of follow-up are left out"
    counts.note(rows.filter(~inside), follow_up.table, what, noun="event")
    return rows.filter(inside).sort(UNIT, FROM)


def _count_copied_status(follow_up: FollowUp, column: str, counts: Counts) -> None:
    table, status = follow_up.table, pl.col(column) != 0
    units = (
        follow_up.spans.lazy()
        .filter(continues | ~is_last)
        .group_by(UNIT)
        .agg(pl.first(*table.names), always=status.all(), ever=status.any())
        .filter("ever")
        .collect(engine="in-memory")
    )
    counts.note(
        units.filter("always"),
        table,
        f"Column {table.gives[column]!r} (events) is 1 on every row of a unit that has several",
        "If it is a final status copied onto each row, every change of row becomes an event, and risks are too "
        "high. Keep the 1 on the unit's last row only.",
        "unit",
        among=units.height,
        matters=_COPIED_SHARE,
    )


def first_in_period(
    periods: pl.DataFrame, events: pl.DataFrame, table: Table, column: str, counts: Counts
) -> pl.Series:
    """The ticks of the first of these events within each period, or null."""
    starts = periods.lazy().select(UNIT, OPENS, CLOSES, capped=pl.col(NUMBER).eq_missing(pl.col(CAP)))
    following = as_of(starts, events.lazy().select(UNIT, FROM), forward=True)
    first = following.select(pl.when(pl.col(FROM) <= pl.col(CLOSES)).then(FROM).alias(column))

    before = events.lazy().select(UNIT, *table.names, at=pl.col(FROM) - 1)
    placed = as_of(before, starts.rename({OPENS: FROM}), at="at").collect(engine="in-memory")
    counts.note(
        placed.filter(((pl.col("at") >= pl.col(CLOSES)) & ~pl.col("capped")).fill_null(True)),
        table,
        f"Events {table.gives[column]!r} that lie in no period, as those at or before entry do, are left out",
        "Their units count as free of them; remove those units if only a first event matters.",
        "event",
    )
    again = continues & pl.col(CLOSES).eq_missing(pl.col(CLOSES).shift(1))
    counts.note(
        placed.filter(again, pl.col("at") < pl.col(CLOSES)),
        table,
        f"Events {table.gives[column]!r} that follow another within one period add nothing to its 1",
        "That is right for the risk of a first event; for recurrent ones, use shorter periods.",
        "event",
    )
    return first.collect(engine="in-memory").to_series()


def happened(column: str, rivals: Sequence[str]) -> pl.Expr:
    """From the first ticks of each event in the period to whether this one counts."""
    if column not in rivals:
        return pl.col(column).is_not_null()
    place, time = rivals.index(column), pl.col(column)
    beaten = [pl.col(each) <= time for each in rivals[:place]] + [
        pl.col(each) < time for each in rivals[place:]
    ]
    return time.is_not_null() & ~pl.any_horizontal(beaten).fill_null(False)
