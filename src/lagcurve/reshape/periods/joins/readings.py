"""Carry each column's last reading forward to the periods, in time proportional to the number of cells."""

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.reshape.inputs.ticks import FARTHEST
from lagcurve.reshape.periods import episodes
from lagcurve.reshape.periods.grid import UNIT, Grid, same_unit
from lagcurve.reshape.periods.joins.base import JoinedInstants
from lagcurve.reshape.periods.unit_times import UnitTimes
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import START, Table


class JoinedReadings(JoinedInstants):
    """One shard's records of a `Readings`, with one row for each unit and time."""

    def __init__(self, records: pl.DataFrame, table: Table, grid: Grid, counts: RowCounts) -> None:
        super().__init__(_without_ties(records, grid.time_order(table), table, counts), table, grid)

    def episodes(self, column: str) -> pl.DataFrame:
        return episodes.from_levels(self.records, self.table, column, self.grid.time(self.table, START))

    def _between(self, first: pl.Series, at: UnitTimes, columns: list[str]) -> list[pl.Series]:
        """Each column's last reading by each period's time `at`, in or after the row `first`."""
        records, table = self.records, self.table
        earliest, last = first.to_numpy(), at.rows_through(self.times).to_numpy() - 1
        # A last row of nulls stands for no reading. It is also row -1.
        none, needed, index = records.height, at.ticks.to_numpy(), pl.get_index_type()
        expiry = pl.repeat(FARTHEST, none)
        if table.valid_for:
            expiry = self.grid.clock.after(self.grid.time(table, START), table.valid_for)
        expires = np.append(records.select(expiry).to_series().to_numpy(), 0)
        readings = records[columns][
            pl.int_range(none, dtype=index, eager=True).append(pl.Series([None], dtype=index))
        ]
        known = (
            readings.lazy()
            .select(pl.all().is_not_null())
            .collect(engine="in-memory")
            .to_numpy(order="fortran")
        )
        numbers, found = np.arange(none + 1), []
        # A query for each column would cost far more than its cells, and once more in every shard.
        for values, is_known in zip(readings.iter_columns(), known.T, strict=True):
            row = np.maximum.accumulate(np.where(is_known, numbers, -1))[last]
            usable = (last >= 0) & (row >= earliest) & (needed <= expires[row])
            self.copies[values.name] += int(
                np.count_nonzero(usable[1:] & usable[:-1] & (row[1:] == row[:-1]))
            )
            found.append(values[pl.Series(np.where(usable, row, none).astype(np.uint32))])
        return found


def _without_ties(records: pl.DataFrame, time: list[str], table: Table, counts: RowCounts) -> pl.DataFrame:
    """Merge the readings that share a unit and time into one row, with each column's largest value."""
    repeats = pl.all_horizontal(same_unit, *(pl.col(each).eq_missing(pl.col(each).shift(1)) for each in time))
    tied = records.select(repeats | repeats.shift(-1, fill_value=False)).to_series()
    merged = records.filter(tied)
    differ: Array = np.zeros(0, bool)
    if merged.height:
        times = merged.lazy().group_by(UNIT, *time, maintain_order=True)
        merged = times.agg(pl.all().sort(nulls_last=False).last()).collect(engine="in-memory")
        distinct = times.agg(pl.col(list(table.outputs)).drop_nulls().n_unique() > 1).drop(UNIT, *time)
        differ = np.any(distinct.collect(engine="in-memory").to_numpy(), axis=1)
        records = pl.concat([records.filter(~tied), merged[records.columns]]).sort(UNIT, *time)
    counts.note(
        merged.filter(pl.Series(differ)),
        table,
        f"Of {table.label}, some give different values at one time, and the largest is taken",
        noun="time",
    )
    return records
