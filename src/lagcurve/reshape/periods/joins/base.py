"""What every kind of join gives the periods."""

from abc import ABC, abstractmethod
from collections import Counter

import polars as pl

from lagcurve.reshape.periods.grid import Grid
from lagcurve.reshape.periods.unit_times import UnitTimes
from lagcurve.reshape.records.selection import no_level
from lagcurve.reshape.records.tables import LEVEL, Table


class JoinedRecords(ABC):
    """A join's records up to each unit's exit, with their unit and ticks, sorted by both."""

    def __init__(self, records: pl.DataFrame, table: Table, grid: Grid) -> None:
        self.records, self.table, self.grid = records, table, grid
        self.times = UnitTimes.of(records)
        self.copies: Counter[str] = Counter()
        """For each column of readings, the number of periods given the same reading as the period before."""

    @abstractmethod
    def episodes(self, column: str) -> pl.DataFrame:
        """The treatment episodes, if this column is a treatment."""

    @abstractmethod
    def values(self, at: UnitTimes, columns: list[str]) -> list[pl.Series]:
        """For each period, the values of these columns at its time in `at`."""

    def _levels(self, rows: pl.Series, column: str) -> pl.Series:
        """The level of the record in each of these rows, and no level where the row is null."""
        level = pl.lit(self.records[LEVEL].gather(rows))
        return pl.select(level.fill_null(no_level(self.table.schema[LEVEL])).alias(column)).to_series()


class JoinedInstants(JoinedRecords):
    """Records that each lie at one time, and so can be an outcome: readings and events."""

    @abstractmethod
    def _between(self, first: pl.Series, at: UnitTimes, columns: list[str]) -> list[pl.Series]:
        """For each period, what the records from its row `first` up to its time in `at` give these columns."""

    def values(self, at: UnitTimes, columns: list[str]) -> list[pl.Series]:
        return self._between(at.rows_before_unit(self.times), at, columns)

    def values_within(self, opens: UnitTimes, closes: UnitTimes) -> list[pl.Series]:
        """For each period, the values of an outcome that is measured or summed."""
        return self._between(opens.rows_through(self.times), closes, self.table.values)
