"""Count events or sum their amounts: so far, within a window, or within the period."""

import polars as pl

from lagcurve.reshape.periods import episodes
from lagcurve.reshape.periods.grid import UNIT, Grid, same_unit
from lagcurve.reshape.periods.joins.base import JoinedInstants
from lagcurve.reshape.periods.unit_times import UnitTimes, last_row
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import AMOUNT, LEVEL, START, Table


class JoinedEvents(JoinedInstants):
    """One shard's records of an `Events`."""

    def __init__(self, records: pl.DataFrame, table: Table, grid: Grid, counts: RowCounts) -> None:
        order = [UNIT, *grid.time_order(table)]
        if AMOUNT in table.columns:
            what = f"Of {table.label}, those without an amount add nothing to it"
            counts.note(records.filter(pl.col(AMOUNT).is_null()), table, what)
            # In one order, so that sums round alike however the rows came.
            records = records.sort(*order, AMOUNT)
        elif LEVEL in table.columns:
            records = records.sort(*order, LEVEL)
            tied = pl.all_horizontal(pl.col(each).eq_missing(pl.col(each).shift(1)) for each in order)
            what = f"Of {table.label}, some have another level at the same time, and the largest is taken"
            counts.note(records.filter(tied, pl.col(LEVEL) != pl.col(LEVEL).shift(1)), table, what)
        super().__init__(records, table, grid)

    def values(self, at: UnitTimes, columns: list[str]) -> list[pl.Series]:
        if self.table.valid_for is None:
            return super().values(at, columns)
        return self._between(
            at.earlier(self.table.valid_for, self.grid.clock).rows_through(self.times), at, columns
        )

    def _between(self, first: pl.Series, at: UnitTimes, columns: list[str]) -> list[pl.Series]:
        """The count, sum or last level of the records from the row `first` up to each time `at`."""
        records, (column,) = self.records, columns
        end = at.rows_through(self.times)
        if LEVEL in records.columns:
            return [self._levels(last_row(first, end), column)]
        if AMOUNT not in records.columns:
            return [(end - first).clip(0).alias(column)]
        # Summed within each unit, so that no other unit's amounts touch its rounding.
        so_far = pl.col(AMOUNT).fill_null(0).cum_sum().over(UNIT)
        sums = records.select(through=so_far, before=pl.when(same_unit).then(so_far.shift(1)).otherwise(0))
        last = last_row(first, end)
        total = sums["through"].gather(last) - sums["before"].gather(last - (end - 1 - first))
        return [total.fill_null(0).alias(column)]

    def episodes(self, column: str) -> pl.DataFrame:
        """Each event that changes the value starts an episode, which lasts until the next or until its window ends."""
        table, records, clock = self.table, self.records, self.grid.clock
        begins = self.grid.time(table, START)
        (after,) = self.values(self.times, [column])
        if table.valid_for is None:
            return episodes.from_levels(records.with_columns(after), table, column, begins)
        (before,) = self.values(self.times.just_before, [column])
        return episodes.from_changes(
            records, table, after, before, begins, clock.after(begins, table.valid_for)
        )
