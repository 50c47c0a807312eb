"""What every kind of join gives the periods."""

from abc import ABC, abstractmethod
from collections import Counter

import polars as pl

from lagcurve.reshape.periods import episodes
from lagcurve.reshape.periods.grid import Grid
from lagcurve.reshape.periods.moments import Moments
from lagcurve.reshape.records.tables import START, Table


class JoinedRecords(ABC):
    """A join's records up to each unit's exit, with their unit and ticks, sorted by both."""

    def __init__(self, records: pl.DataFrame, table: Table, grid: Grid) -> None:
        self.records, self.table, self.grid = records, table, grid
        self.times = Moments.of(records)
        self.copies: Counter[str] = Counter()
        """For each column of readings, the number of periods given the same reading as the period before."""

    def episodes(self, column: str) -> pl.DataFrame:
        """The treatment episodes, if this column is a treatment."""
        return episodes.from_levels(self.records, self.table, column, self.grid.time(self.table, START))

    @abstractmethod
    def values(self, at: Moments, columns: list[str]) -> list[pl.Series]:
        """For each period, the values of these columns at its time in `at`."""

    def values_within(self, opens: Moments, closes: Moments) -> list[pl.Series]:
        """For each period, the values of an outcome that is measured or summed. Only some kinds can be one."""
        raise NotImplementedError
