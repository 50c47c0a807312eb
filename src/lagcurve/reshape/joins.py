"""One shard's records, joined to its periods. A covariate reads nothing after its period's start."""

from collections.abc import Sequence

import polars as pl

from lagcurve.reshape.counts import Counts
from lagcurve.reshape.follow_up import (
    CLOSES,
    EXIT,
    FROM,
    HALF_SEEN,
    OPENS,
    TO,
    UNIT,
    FollowUp,
    Grid,
    as_of,
    unit,
)
from lagcurve.reshape.tables import END, ID, START, Table

_UNTIL = "until"


def in_follow_up(records: pl.DataFrame, table: Table, follow_up: FollowUp, counts: Counts) -> pl.DataFrame:
    """The records that may count, with their unit and ticks, sorted by both."""
    known = (
        follow_up.rows.select(ID, UNIT).unique(UNIT).join(follow_up.units.select(UNIT, EXIT), UNIT, "left")
    )
    records = (
        records.lazy()
        .with_columns(follow_up.grid.in_ticks(table))
        .join(known.lazy(), on=ID, how="left")
        .collect(engine="in-memory")
    )
    what = f"Of {table.label}, those"
    counts.note(records.filter(unit.is_null()), table, f"{what} of units that are not in data are left out")
    # A unit that has no exit has no follow-up for a record to lie in.
    inside = (pl.col(FROM) <= pl.col(EXIT)).fill_null(False)
    counts.note(records.filter(unit.is_not_null(), ~inside), table, f"{what} after follow-up are left out")
    return records.filter(inside).drop(EXIT).sort(UNIT, FROM)


def covariates(
    periods: pl.DataFrame, records: pl.DataFrame, table: Table, grid: Grid, counts: Counts
) -> pl.DataFrame:
    starts = periods.lazy().select(UNIT, OPENS)
    if table.kind == "readings":
        found = _readings(starts, _without_ties(records, table, grid, counts), table)
    elif table.kind == "spells":
        found = _spells(starts, records, table, grid, counts)
    else:
        (column,) = table.gives
        running = records.lazy().select(UNIT, FROM, pl.int_range(1, pl.len() + 1).over(UNIT).alias(column))
        found = as_of(starts, running).select(pl.col(column).fill_null(0))
    return found.collect(engine="in-memory")


def _without_ties(records: pl.DataFrame, table: Table, grid: Grid, counts: Counts) -> pl.DataFrame:
    """One row for each unit and time, with each column's largest value."""
    if table.reach:
        records = records.with_columns(grid.clock.after(grid.time(table, START), table.reach).alias(_UNTIL))
    repeats = unit.eq_missing(unit.shift(1)) & pl.col(FROM).eq_missing(pl.col(FROM).shift(1))
    tied = repeats | repeats.shift(-1, fill_value=False)
    differ = pl.any_horizontal(pl.col(column).drop_nulls().n_unique() > 1 for column in table.gives)
    largest = (
        pl.col(column).sort(nulls_last=False).last()
        for column in records.columns
        if column not in (UNIT, FROM)
    )
    merged = records.filter(tied).group_by(UNIT, FROM).agg(*largest, differ=differ)
    counts.note(
        merged.filter("differ"),
        table,
        f"Of {table.label}, some give different values at one time, and the largest is taken",
        noun="time",
    )
    if merged.is_empty():
        return records
    return pl.concat([records.filter(~tied), merged.select(records.columns)]).sort(UNIT, FROM)


def _readings(starts: pl.LazyFrame, records: pl.DataFrame, table: Table) -> pl.LazyFrame:
    def latest(columns: list[str]) -> pl.LazyFrame:
        known = records.lazy().select(UNIT, FROM, *columns, *([_UNTIL] if table.reach else []))
        fresh = pl.col(OPENS) <= pl.col(_UNTIL) if table.reach else pl.lit(True)
        found = as_of(starts, known.drop_nulls(columns))
        return found.select(pl.when(fresh).then(column).alias(column) for column in columns)

    complete = [column for column in table.gives if not records[column].has_nulls()]
    groups = [complete, *([column] for column in table.gives if column not in complete)]
    return pl.concat([latest(columns) for columns in groups if columns], how="horizontal")


def _spells(
    starts: pl.LazyFrame, records: pl.DataFrame, table: Table, grid: Grid, counts: Counts
) -> pl.LazyFrame:
    assert table.reach is not None
    (column,) = table.gives
    records = records.with_columns(grid.clock.after(grid.time(table, END), table.reach).alias(TO))
    counts.note(
        records.filter(pl.col(TO) == pl.col(FROM)),
        table,
        f"Of {table.label}, those of zero length cover nothing",
        "If an end is the last day included, add one to it, or use a gap of one day.",
    )
    # Bridging only the gaps that a later spell closes would let the future decide who counts as treated.
    covered = records.lazy().select(UNIT, FROM, pl.col(TO).cum_max().over(UNIT))
    return as_of(starts, covered).select(
        (pl.col(OPENS) < pl.col(TO)).fill_null(False).cast(pl.Int8).alias(column)
    )


def row_events(follow_up: FollowUp, column: str, counts: Counts) -> pl.DataFrame:
    """The rows that end with this event, as records at their ends."""
    rows = follow_up.rows.filter(pl.col(column) != 0).with_columns(pl.col(TO).alias(FROM))
    rows = rows.join(follow_up.units.select(UNIT, EXIT), on=UNIT, how="left")
    inside = (pl.col(FROM) <= pl.col(EXIT)).fill_null(False)
    what = f"Events {follow_up.table.gives[column]!r} that end no stretch of follow-up are left out"
    counts.note(rows.filter(~inside), follow_up.table, what, noun="event")
    return rows.filter(inside).sort(UNIT, FROM)


def first_in_period(
    periods: pl.DataFrame, events: pl.DataFrame, table: Table, column: str, counts: Counts
) -> pl.Series:
    """The ticks of the first of these events within each period, or null."""
    starts = periods.lazy().select(UNIT, OPENS, CLOSES)
    following = as_of(starts, events.lazy().select(UNIT, FROM), forward=True)
    first = following.select(pl.when(pl.col(FROM) <= pl.col(CLOSES)).then(FROM).alias(column))

    before = events.lazy().select(UNIT, *table.names, at=pl.col(FROM) - 1)
    placed = as_of(before, starts.rename({OPENS: FROM}), at="at").collect(engine="in-memory")
    counts.note(
        placed.filter((pl.col("at") >= pl.col(CLOSES)).fill_null(True)),
        table,
        f"Events {table.gives[column]!r} that lie in no period, as those at or before entry do, are left out",
        "Their units count as free of them; remove those units if only a first event matters.",
        "event",
    )
    again = unit.eq_missing(unit.shift(1)) & pl.col(CLOSES).eq_missing(pl.col(CLOSES).shift(1))
    counts.note(
        placed.filter(again, pl.col("at") < pl.col(CLOSES)),
        table,
        f"Events {table.gives[column]!r} that follow another within one period add nothing to its 1",
        "That is right for the risk of a first event; for recurrent ones, use shorter periods.",
        "event",
    )
    return first.collect(engine="in-memory").to_series()


def outcomes(columns: Sequence[str], ended: pl.Expr, rivals: Sequence[str]) -> list[pl.Expr]:
    """From each event's first ticks in the period to 1, 0 or null. `ended` marks units that were not lost."""

    def happened(column: str) -> pl.Expr:
        if column not in rivals:
            return pl.col(column).is_not_null()
        place, time = rivals.index(column), pl.col(column)
        beaten = [pl.col(each) <= time for each in rivals[:place]] + [
            pl.col(each) < time for each in rivals[place:]
        ]
        return time.is_not_null() & ~pl.any_horizontal(beaten).fill_null(False)

    def known(column: str) -> pl.Expr:
        decided = [pl.col(each).is_not_null() for each in (rivals if column in rivals else [column])]
        return pl.any_horizontal(pl.col(HALF_SEEN), ended, *decided)

    return [pl.when(known(column)).then(happened(column).cast(pl.Int8)).alias(column) for column in columns]
