"""List the codes seen: so far, or within a window."""

import numpy as np
import polars as pl

from lagcurve.reshape.periods.grid import UNIT, Grid
from lagcurve.reshape.periods.joins.base import JoinedRecords
from lagcurve.reshape.periods.unit_times import UnitTimes
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import CODE, Table


class JoinedCodes(JoinedRecords):
    """One shard's records of a `Codes`."""

    def __init__(self, records: pl.DataFrame, table: Table, grid: Grid, counts: RowCounts) -> None:
        uncoded = pl.col(CODE).is_null()
        counts.note(records.filter(uncoded), table, f"Of {table.label}, those without a code are left out")
        super().__init__(records.filter(~uncoded), table, grid)

    def episodes(self, column: str) -> pl.DataFrame:
        raise AssertionError("A list of codes is refused as a treatment.")

    def values(self, at: UnitTimes, columns: list[str]) -> list[pl.Series]:
        """Each period's sorted list of distinct codes.

        A record stands for its code in a run of periods: until it is too old, or the code's next record takes over.
        So nothing larger than the result is made, however often a code recurs.
        """
        import pyarrow as pa

        window, codes = self.table.valid_for, self.records[CODE]
        end = at.rows_through(self.times).to_numpy()
        first = (
            at.rows_before_unit(self.times)
            if window is None
            else at.earlier(window, self.grid.clock).rows_through(self.times)
        ).to_numpy()
        # A window can open before the previous one did, at a month's end or when the clocks change.
        earliest = np.minimum.accumulate(first[::-1])[::-1]
        distinct = codes.unique().sort()
        ranks = codes.replace_strict(
            distinct, pl.int_range(len(distinct), eager=True), return_dtype=pl.Int64
        ).to_numpy()
        keys = self.records[UNIT].to_numpy().astype(np.int64) * len(distinct) + ranks
        rows = np.argsort(keys, kind="stable")
        begins, stops = (np.searchsorted(each, rows, side="right") for each in (end, earliest))
        recurs = np.flatnonzero(np.diff(keys[rows]) == 0)
        stops[recurs] = np.minimum(stops[recurs], begins[recurs + 1])

        lengths = (stops - begins).clip(0)
        periods = np.arange(lengths.sum()) + np.repeat(begins - lengths.cumsum() + lengths, lengths)
        listed = ranks[rows].astype(np.uint32).repeat(lengths)
        if (earliest < first).any():
            recent = rows.repeat(lengths) >= first[periods]
            periods, listed = periods[recent], listed[recent]
        listed = listed[np.argsort(periods, kind="stable")]
        offsets = np.append(0, np.bincount(periods, minlength=len(end)).cumsum())
        values = distinct.gather(listed).to_arrow(compat_level=pl.CompatLevel.newest())
        return [pl.Series(columns[0], pa.LargeListArray.from_arrays(offsets, values), pl.List(codes.dtype))]
