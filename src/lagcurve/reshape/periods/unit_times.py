"""Pairs of a unit and a time, such as the starts of periods, and their search among sorted records."""

from functools import cached_property

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.reshape.inputs.ticks import Clock
from lagcurve.reshape.inputs.time_units import Span
from lagcurve.reshape.periods.grid import FROM, UNIT

_WORTH_A_QUERY = 20_000
"""Polars searches twice as fast as NumPy, but takes as long to start as NumPy does for this many keys."""


class UnitTimes:
    """A unit and a time in ticks for each row of a table. Search keys and windows are cached, since joins share them.

    The search methods give one value for each row. Their `records` must be sorted by unit and time.
    """

    def __init__(self, units: pl.Series, ticks: pl.Series) -> None:
        self.units, self.ticks = units, ticks
        self._earlier: dict[Span, UnitTimes] = {}

    @staticmethod
    def of(rows: pl.DataFrame, time: str = FROM) -> "UnitTimes":
        return UnitTimes(rows[UNIT], rows[time])

    @cached_property
    def _keys(self) -> pl.Series:
        """A key for each row that sorts by unit, then time. Searching it is several times faster than an as-of join."""
        return self.units.cast(pl.Int128) * pl.Series([2**64], dtype=pl.Int128) + self.ticks.cast(pl.Int128)

    @cached_property
    def _short_keys(self) -> Array | None:
        """`_keys` in 64 bits, which are far quicker to make; or None unless the ticks are small, as dates' are."""
        ticks = self.ticks.to_numpy()
        if np.abs(ticks).max(initial=0) >= 2**30:
            return None
        return (self.units.to_numpy().astype(np.int64) << 31) + ticks

    @cached_property
    def just_before(self) -> "UnitTimes":
        return UnitTimes(self.units, self.ticks - 1)

    def earlier(self, span: Span, clock: Clock) -> "UnitTimes":
        """These times less `span`: the starts of their look-back windows."""
        if span not in self._earlier:
            ticks = self.ticks.to_frame(FROM).select(clock.before(pl.col(FROM), span)).to_series()
            self._earlier[span] = UnitTimes(self.units, ticks)
        return self._earlier[span]

    def rows_through(self, records: "UnitTimes") -> pl.Series:
        """The number of records that are of an earlier unit, or of the same one and at or before the time."""
        own, theirs = self._short_keys, records._short_keys
        if own is None or theirs is None:
            return records._keys.search_sorted(self._keys, "right").cast(pl.Int64)
        if len(own) < _WORTH_A_QUERY:
            return pl.Series(np.searchsorted(theirs, own, "right"))
        return pl.Series(theirs).search_sorted(pl.Series(own), "right").cast(pl.Int64)

    def rows_before_unit(self, records: "UnitTimes") -> pl.Series:
        """The number of records that are of an earlier unit."""
        return records.units.search_sorted(self.units, "left").cast(pl.Int64)

    def row_in_force(self, records: "UnitTimes") -> pl.Series:
        """The row number of the unit's last record at or before the time, or null."""
        return last_row(self.rows_before_unit(records), self.rows_through(records))


def last_row(first: pl.Series, end: pl.Series) -> pl.Series:
    """The last row of each range of rows, which excludes its `end`, or null if the range is empty."""
    return (end - 1).zip_with(end > first, end.clear(1))
