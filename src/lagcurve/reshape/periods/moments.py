"""Units' times, such as the starts of periods, and where each lies among sorted records."""

from functools import cached_property

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.reshape.inputs.ticks import Clock
from lagcurve.reshape.inputs.time_units import Span
from lagcurve.reshape.periods.grid import FROM, UNIT

_WORTH_A_QUERY = 20_000
"""Polars searches twice as fast as NumPy, but takes as long to start as NumPy does for this many keys."""


class Moments:
    """A unit and a time in ticks for each row of a table. What is derived from them is kept, since joins share it.

    The `records` that the methods search must be sorted by unit and time.
    """

    def __init__(self, units: pl.Series, ticks: pl.Series) -> None:
        self.units, self.ticks = units, ticks
        self._earlier: dict[Span, Moments] = {}

    @staticmethod
    def of(rows: pl.DataFrame, time: str = FROM) -> "Moments":
        return Moments(rows[UNIT], rows[time])

    @cached_property
    def _keys(self) -> pl.Series:
        """One number in the order of unit and time. A search of these is several times faster than an as-of join."""
        return self.units.cast(pl.Int128) * pl.Series([2**64], dtype=pl.Int128) + self.ticks.cast(pl.Int128)

    @cached_property
    def _short_keys(self) -> Array | None:
        """The same in half the bits, which are far quicker to make, if the ticks fit in them as those of dates do."""
        ticks = self.ticks.to_numpy()
        if np.abs(ticks).max(initial=0) >= 2**30:
            return None
        return (self.units.to_numpy().astype(np.int64) << 31) + ticks

    @cached_property
    def just_before(self) -> "Moments":
        return Moments(self.units, self.ticks - 1)

    def earlier(self, span: Span, clock: Clock) -> "Moments":
        """The times at which windows of this length open, if they close at these."""
        if span not in self._earlier:
            ticks = self.ticks.to_frame(FROM).select(clock.before(pl.col(FROM), span)).to_series()
            self._earlier[span] = Moments(self.units, ticks)
        return self._earlier[span]

    def rows_through(self, records: "Moments") -> pl.Series:
        """The number of records that are of an earlier unit, or of the same one and at or before the time."""
        own, theirs = self._short_keys, records._short_keys
        if own is None or theirs is None:
            return records._keys.search_sorted(self._keys, "right").cast(pl.Int64)
        if len(own) < _WORTH_A_QUERY:
            return pl.Series(np.searchsorted(theirs, own, "right"))
        return pl.Series(theirs).search_sorted(pl.Series(own), "right").cast(pl.Int64)

    def rows_before_unit(self, records: "Moments") -> pl.Series:
        """The number of records that are of an earlier unit."""
        return records.units.search_sorted(self.units, "left").cast(pl.Int64)

    def row_in_force(self, records: "Moments") -> pl.Series:
        """The row number of the unit's last record at or before the time, or null."""
        return last_row(self.rows_before_unit(records), self.rows_through(records))


def last_row(first: pl.Series, end: pl.Series) -> pl.Series:
    """The last row of each range of rows, which excludes its `end`, or null if the range is empty."""
    return (end - 1).zip_with(end > first, end.clear(1))
