"""Give a shard's records their unit and ticks, and sort them: once for all the joins that share a table."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.errors import listed
from lagcurve.reshape.periods.follow_up import INCLUDED, FollowUp
from lagcurve.reshape.periods.grid import EXIT, FROM, TO, UNIT, as_of, in_order, unit
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import ID, START, Table
from lagcurve.shard_keys import joined_table

_OWN = "own time"
"""A record's time as a number, before it was moved between dates and timestamps."""


def placed(
    shard: Shard,
    tables: Sequence[Table],
    follow_up: FollowUp,
    counts: RowCounts,
    starts: Sequence[pl.DataFrame] = (),
) -> dict[Table, pl.DataFrame]:
    """Each table's records up to its units' exits, with its working columns, sorted by `UNIT` and `FROM`.

    `starts` are the records that start a treatment or follow-up, if they were moved to the start of their day.
    """
    sharing: dict[tuple[int, str, bool], list[Table]] = {}
    for table in tables:
        early = follow_up.grid.rounds_back(table)
        sharing.setdefault((table.stored_in, table.names[START], early), []).append(table)
    found: dict[Table, pl.DataFrame] = {}
    for group in sharing.values():
        records = _until_exit(shard.table(joined_table(group[0].stored_in)), group, follow_up, counts, starts)
        queries = [records.lazy().filter(table.wanted).select(UNIT, FROM, **table.columns) for table in group]
        found |= zip(group, pl.collect_all(queries, engine="in-memory"), strict=True)
    return found


def _own(dtype: pl.DataType) -> pl.Expr:
    """A record's start before any rounding: in days since 1970 for dates, and microseconds for timestamps."""
    return pl.col(START).dt.epoch("d" if dtype == pl.Date else "us").cast(pl.Int64)


def _until_exit(
    stored: pl.DataFrame,
    group: list[Table],
    follow_up: FollowUp,
    counts: RowCounts,
    starts: Sequence[pl.DataFrame],
) -> pl.DataFrame:
    """Keep the records of known units up to their exit, and count the others."""
    table, grid = group[0], follow_up.grid
    names = {column: table.names[column] for column in (table.names if len(group) == 1 else (ID, START))}
    records = (
        stored.lazy()
        .filter(pl.any_horizontal(each.wanted for each in group))
        .with_columns(**{column: table.columns[column] for column in names})
        .with_columns(grid.clock.ticks(grid.time(table, START)).alias(FROM))
        .join(follow_up.known.lazy(), on=ID, how="left")
        .collect(engine="in-memory")
    )
    records, ties = grid.before_the_end(records), []
    if grid.rounds(table):
        records = records.with_columns(_own(table.schema[START]).alias(_OWN))
        records, ties = _rounded_no_further(records, table, follow_up, starts), [_OWN]
    shown = Table(table.kind, _label(group), names)
    what = f"Of {shown.label}, those"
    examples = records[[*names, UNIT, FROM, EXIT, INCLUDED]]
    counts.note(examples.filter(unit.is_null()), shown, f"{what} of units that are not in data are left out")
    # A unit that has no exit has no follow-up for a record to lie in.
    inside = (pl.col(FROM) <= pl.col(EXIT)).fill_null(False)
    counts.note(examples.filter(INCLUDED, ~inside), shown, f"{what} after follow-up are left out")
    return in_order(records.filter(inside).drop(EXIT, INCLUDED), *ties)


def _rounded_no_further(
    records: pl.DataFrame, table: Table, follow_up: FollowUp, starts: Sequence[pl.DataFrame]
) -> pl.DataFrame:
    """Limit the rounding of records to the end of their day.

    A record on its unit's last day stays within follow-up, and one at or before one of the `starts` stays so.
    """
    grid, time = follow_up.grid, pl.col(FROM)
    day = grid.clock.ticks(grid.time(replace(table, early=True), START))
    records = records.with_columns(
        pl.when(day <= pl.col(EXIT)).then(pl.min_horizontal(time, EXIT)).otherwise(time)
    )
    if not starts:
        return records
    moved = (
        each.lazy().select(UNIT, (_own(each.schema[START]) + 1).alias(FROM), time.alias(TO))
        for each in starts
    )
    following = pl.concat(moved).drop_nulls().sort(UNIT, FROM, TO)
    records = records.sort(UNIT, _OWN)
    limit = as_of(records.lazy().select(UNIT, _OWN), following, _OWN, forward=True).collect(
        engine="in-memory"
    )[TO]
    return records.with_columns(pl.min_horizontal(time, limit))


def _label(group: list[Table]) -> str:
    if len(group) == 1:
        return group[0].label
    return f"the records of {listed((name for table in group for name in table.outputs.values()), 3)}"
