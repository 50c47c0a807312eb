"""One time for each period, such as its start, and where each lies among sorted records."""

from functools import cached_property

import polars as pl

from lagcurve.reshape.inputs.ticks import Clock
from lagcurve.reshape.inputs.time_units import Span
from lagcurve.reshape.periods.grid import FROM, UNIT, unit


class Moments:
    """A unit and a time in ticks for each period. All that is derived from them is kept, since joins share it."""

    def __init__(self, units: pl.Series, ticks: pl.Series) -> None:
        self.units, self.ticks = units, ticks
        self._earlier: dict[Span, Moments] = {}

    @cached_property
    def _keys(self) -> pl.Series:
        return _sort_keys(self.units, self.ticks)

    def earlier(self, span: Span, clock: Clock) -> "Moments":
        """The times at which windows of this length open, if they close at these."""
        if span not in self._earlier:
            ticks = self.ticks.to_frame(FROM).select(clock.before(pl.col(FROM), span)).to_series()
            self._earlier[span] = Moments(self.units, ticks)
        return self._earlier[span]

    def rows_through(self, records: pl.DataFrame) -> pl.Series:
        """The number of records that are of an earlier unit, or of the same one and at or before the time."""
        return _sort_keys(records[UNIT], records[FROM]).search_sorted(self._keys, "right").cast(pl.Int64)

    def rows_before_unit(self, records: pl.DataFrame) -> pl.Series:
        """The number of records that are of an earlier unit."""
        return records[UNIT].search_sorted(self.units, "left").cast(pl.Int64)

    def row_in_force(self, records: pl.DataFrame) -> pl.Series:
        """The row number of the unit's last record at or before the time, or null."""
        return last_row(self.rows_before_unit(records), self.rows_through(records))


def last_row(first: pl.Series, end: pl.Series) -> pl.Series:
    """The last row of each range of rows, which excludes its `end`, or null if the range is empty."""
    return pl.select(pl.when(end > first).then(end - 1)).to_series()


def _sort_keys(units: pl.Series, ticks: pl.Series) -> pl.Series:
    """One number in the order of unit and time. To search these is five times as fast as an as-of join by unit."""
    key = unit.cast(pl.Int128) * pl.lit(2**64, pl.Int128) + pl.col(FROM)
    return pl.DataFrame({UNIT: units, FROM: ticks}).select(key).to_series()
