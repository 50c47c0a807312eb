"""Which spell is in force when: days' supply, stockpiling, grace periods, and levels that overlap."""

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.reshape.periods import episodes
from lagcurve.reshape.periods.grid import FROM, TO, UNIT, Grid, in_order, running_max, same_unit
from lagcurve.reshape.periods.joins.base import JoinedRecords
from lagcurve.reshape.periods.unit_times import UnitTimes
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import END, LEVEL, START, SUPPLY, Table

_RUNS_OUT = "runs out"
"""A spell's end in ticks, before its grace period."""
_LAST_DAY = 3_000_000
"""A day beyond the year 9999, and within Polars' calendar."""


class JoinedSpells(JoinedRecords):
    """One shard's records of a `Spells`, with their ends in `TO`."""

    def __init__(self, records: pl.DataFrame, table: Table, grid: Grid, counts: RowCounts) -> None:
        if LEVEL in table.columns:
            records = in_order(records, LEVEL)
        super().__init__(with_ends(records, table, grid), table, grid)
        _count_empty(self.records, table, counts)
        if LEVEL in table.columns:
            self._count_overlaps(counts)

    def values(self, at: UnitTimes, columns: list[str]) -> list[pl.Series]:
        (column,), records = columns, self.records
        last = at.row_in_force(self.times)
        if LEVEL not in records.columns:
            covered = records.select(running_max(pl.col(TO))).to_series().gather(last)
            return [(at.ticks < covered).fill_null(False).cast(pl.Int8).alias(column)]
        return [self._levels(_covering(records, TO, last, at.ticks), column)]

    def episodes(self, column: str) -> pl.DataFrame:
        """The episodes of each level. An older spell that resumes when a later one ends has no start of its own."""
        table, records, begins = self.table, self.records, self.grid.time(self.table, START)
        if LEVEL not in records.columns:
            return episodes.from_spells(records, table, begins)
        ends = records.with_columns(pl.col(TO).alias(FROM), pl.lit(None, records.schema[START]).alias(START))
        edges = pl.concat([records.filter(pl.col(TO) > pl.col(FROM)), ends]).sort(
            UNIT, FROM, START, nulls_last=True
        )
        levels = self.values(UnitTimes.of(edges), [column])
        return episodes.from_levels(edges.with_columns(levels), table, column, begins)

    def _count_overlaps(self, counts: RowCounts) -> None:
        """Count the spells that start while one of another level is in force, grace periods aside."""
        records = self.records.filter(pl.col(_RUNS_OUT) > pl.col(FROM))
        before = records.select(pl.when(same_unit).then(pl.int_range(pl.len()) - 1)).to_series()
        replaced = records[LEVEL].gather(_covering(records, _RUNS_OUT, before, records[FROM]))
        counts.note(
            records.filter(replaced != records[LEVEL]),
            self.table,
            f"Of {self.table.label}, some start while one of another level is in force",
            "The latest start wins, and at a tie the largest level. To keep both, join each under its own name.",
        )


def with_ends(records: pl.DataFrame, table: Table, grid: Grid) -> pl.DataFrame:
    """Sorted spells with `TO`, the ticks at which each ends, its grace period included."""
    clock, end = grid.clock, pl.col(_RUNS_OUT)
    assert table.valid_for is not None
    if SUPPLY in table.columns:
        records = records.with_columns(_end_of_supply(records, table, grid).alias(_RUNS_OUT))
    else:
        records = records.with_columns(grid.time(table, END).alias(_RUNS_OUT))
    # Bridging only the gaps that a later spell closes would let the future decide who counts as treated.
    ends = {TO: clock.after(end, table.valid_for), _RUNS_OUT: clock.ticks(end)}
    return records.with_columns(pl.max_horizontal(value, FROM).alias(name) for name, value in ends.items())


def _end_of_supply(records: pl.DataFrame, table: Table, grid: Grid) -> pl.Series:
    """When each dispensing runs out. With stockpiling it is begun once the earlier ones of its level have."""
    clock, start, supply, before = grid.clock, pl.col(START), pl.col(SUPPLY), pl.col("before")
    default, stocks = clock.days(pl.lit(table.default_supply or 0)), [UNIT, *{LEVEL} & set(table.columns)]
    fills = records.lazy().select(
        *stocks,
        clock.wall(grid.time(table, START))
        .to_physical()
        .cast(pl.Float64 if clock.form == pl.Float64 else pl.Int64)
        .alias(START),
        pl.when(supply > 0).then(clock.days(supply)).otherwise(default).alias(SUPPLY),
    )
    begun = start
    if table.stockpile:
        if LEVEL in stocks or clock.form == pl.Float64:
            earlier, latest = (
                (supply.cum_sum() - supply).over(stocks),
                (start - before).cum_max().over(stocks),
            )
        else:
            total = supply.cast(pl.Int128).cum_sum() - supply
            earlier = (total - pl.when(~same_unit).then(total).forward_fill()).cast(pl.Int64)
            latest = running_max(start - before)
        fills, begun = (
            fills.with_columns(before=earlier),
            pl.when(supply > 0).then(latest + before).otherwise(start),
        )
    end = begun + supply
    end = end if clock.form.is_numeric() else end.clip(upper_bound=clock.days(pl.lit(_LAST_DAY)))
    return (
        fills.select(end.alias(END))
        .select(clock.from_wall(pl.col(END)))
        .collect(engine="in-memory")
        .to_series()
    )


def _count_empty(records: pl.DataFrame, table: Table, counts: RowCounts) -> None:
    """Count the spells of zero length, or without a supply."""
    if SUPPLY not in table.columns:
        counts.note(
            records.filter(pl.col(TO) == pl.col(FROM)),
            table,
            f"Of {table.label}, those of zero length cover nothing",
            "If an end is the last day included, add one to it, or use a gap of one day.",
        )
    elif table.default_supply is None:
        counts.note(
            records.filter(pl.col(SUPPLY).fill_null(0) == 0),
            table,
            f"Of {table.label}, those whose supply is missing or 0 cover nothing but their gap",
            "Say what they stand for with default_supply, such as 30, or 0.",
        )


def _covering(spells: pl.DataFrame, end: str, last: pl.Series, times: pl.Series) -> pl.Series:
    """For each time, the row of the latest spell of its unit, up to the row `last`, that has not ended; or null."""
    ends, reach = spells[end].to_numpy(), spells.select(running_max(pl.col(end))).to_series()
    covered, needed = (times < reach.gather(last)).fill_null(False), times.to_numpy()
    rows, outlasting = last.fill_null(0).to_numpy().copy(), _outlasting(ends, reach.to_numpy())
    ended = np.flatnonzero(covered.to_numpy())
    while len(ended := ended[ends[rows[ended]] <= needed[ended]]):
        rows[ended] = outlasting[rows[ended]]
    return pl.select(pl.when(covered).then(pl.Series(rows))).to_series()


def _outlasting(ends: Array, reach: Array) -> Array:
    """For each spell, the row of the latest earlier spell of its unit that ends later.

    `reach` is the running maximum of `ends` within each unit. The result holds only where `ends < reach`.
    """
    earlier, sought = np.arange(-1, len(ends) - 1), np.flatnonzero(ends < reach)
    while len(sought := sought[ends[earlier[sought]] <= ends[sought]]):
        earlier[sought] = earlier[earlier[sought]]
    return earlier
