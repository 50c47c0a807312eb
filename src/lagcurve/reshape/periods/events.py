"""Outcome events: the period that holds each, which of competing ones came first, and those left out."""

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
    is_last,
    same_unit,
)
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import Table

_COPIED_SHARE = 0.9
"""An event is taken for a copied final status if this share of the units that have it have it on every row.

Recurrent events end most rows of a unit, but seldom its last.
"""


def row_events(follow_up: FollowUp, column: str, counts: RowCounts) -> pl.DataFrame:
    """The main table's rows that end with the event `column`, as records dated at their ends."""
    _count_copied_status(follow_up, column, counts)
    rows = follow_up.rows.select(UNIT, *follow_up.table.names, column, pl.col(TO).alias(FROM))
    rows = follow_up.grid.before_the_end(rows.filter(pl.col(column) != 0))
    rows = rows.join(follow_up.units.select(UNIT, EXIT), on=UNIT, how="left")
    inside = (pl.col(FROM) <= pl.col(EXIT)).fill_null(False)
    what = f"Events {follow_up.table.outputs[column]!r} that end no stretch of follow-up are left out"
    counts.note(rows.filter(~inside), follow_up.table, what, noun="event")
    return rows.filter(inside).sort(UNIT, FROM)


def _count_copied_status(follow_up: FollowUp, column: str, counts: RowCounts) -> None:
    """Count the units with the event on all of their several rows, as when a final status is copied to each."""
    table, status = follow_up.table, pl.col(column) != 0
    units = (
        follow_up.spans.lazy()
        .filter(same_unit | ~is_last)
        .group_by(UNIT)
        .agg(pl.first(*table.names), always=status.all(), ever=status.any())
        .filter("ever")
        .collect(engine="in-memory")
    )
    counts.note(
        units.filter("always"),
        table,
        f"Column {table.outputs[column]!r} (events) is 1 on every row of a unit that has several",
        "If it is a final status copied onto each row, every change of row becomes an event, and risks are too "
        "high. Keep the 1 on the unit's last row only.",
        "unit",
        among=units.height,
        min_share=_COPIED_SHARE,
    )


def first_in_period(
    periods: pl.DataFrame, events: pl.DataFrame, table: Table, column: str, counts: RowCounts
) -> pl.Series:
    """The ticks of the first of `events` within each period, or null. Counts the events that this leaves out."""
    following = as_of(
        periods.lazy().select(UNIT, OPENS, CLOSES), events.lazy().select(UNIT, FROM), forward=True
    )
    first = following.select(pl.when(pl.col(FROM) <= pl.col(CLOSES)).then(FROM).alias(column))
    remedy = "Their units count as free of them; remove those units if only a first event matters."
    placed = _count_in_no_period(periods, events, table, column, counts, remedy)
    again = same_unit & pl.col(CLOSES).eq_missing(pl.col(CLOSES).shift(1))
    counts.note(
        placed.filter(again, pl.col("at") < pl.col(CLOSES)),
        table,
        f"Events {table.outputs[column]!r} that follow another within one period add nothing to its 1",
        'That is right for the risk of a first event; for recurrent ones, use shorter periods, or outcome="total".',
        "event",
        outcome=table.outputs[column],
    )
    return first.collect(engine="in-memory").to_series()


def count_outside_totals(
    periods: pl.DataFrame, events: pl.DataFrame, table: Table, counts: RowCounts
) -> None:
    """Count the events that lie in no period, or in one whose total is null. `periods` have the totals."""
    (column,) = table.outputs
    placed = _count_in_no_period(periods, events, table, column, counts).filter(pl.col("at") < pl.col(CLOSES))
    counts.note(
        placed.join(periods.filter(pl.col(column).is_null()), [UNIT, CLOSES], "semi"),
        table,
        f"Events {table.outputs[column]!r} in a period not seen whole are left out, since its total is unknown",
        "Shorter periods lose fewer.",
        "event",
        outcome=table.outputs[column],
    )


def _count_in_no_period(
    periods: pl.DataFrame,
    events: pl.DataFrame,
    table: Table,
    column: str,
    counts: RowCounts,
    remedy: str = "",
) -> pl.DataFrame:
    """Count the events that lie in no period.

    Returns every event, with `at`, the tick before it, and the `CLOSES` of its unit's last period to open by then.
    """
    starts = periods.lazy().select(
        UNIT, pl.col(OPENS).alias(FROM), CLOSES, capped=pl.col(NUMBER).eq_missing(pl.col(CAP))
    )
    before = events.lazy().select(UNIT, *table.names, at=pl.col(FROM) - 1)
    placed = as_of(before, starts, at="at").collect(engine="in-memory")
    counts.note(
        placed.filter(((pl.col("at") >= pl.col(CLOSES)) & ~pl.col("capped")).fill_null(True)),
        table,
        f"Events {table.outputs[column]!r} that lie in no period, as those at or before entry do, are left out",
        remedy,
        "event",
        outcome=table.outputs[column],
    )
    return placed


def happened(column: str, competing: Sequence[str]) -> pl.Expr:
    """Whether the event `column` occurred in the period, before any that competes. At a tie the first listed wins.

    Each event's column holds the ticks of its first occurrence in the period, or null.
    """
    if column not in competing:
        return pl.col(column).is_not_null()
    place, time = competing.index(column), pl.col(column)
    beaten = [pl.col(each) <= time for each in competing[:place]]
    beaten += [pl.col(each) < time for each in competing[place:]]
    return time.is_not_null() & ~pl.any_horizontal(beaten).fill_null(False)
