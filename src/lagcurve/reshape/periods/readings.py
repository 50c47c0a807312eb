"""Carry each column's last reading forward to the periods, in time proportional to the number of cells."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.reshape.inputs.ticks import FARTHEST
from lagcurve.reshape.periods.grid import FROM, OPENS, UNIT, Grid, row_in_force, same_unit
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import START, Table


def without_ties(records: pl.DataFrame, table: Table, counts: RowCounts) -> pl.DataFrame:
    """Merge the readings that share a unit and time into one row, with each column's largest value."""
    repeats = same_unit & pl.col(FROM).eq_missing(pl.col(FROM).shift(1))
    tied = records.select(repeats | repeats.shift(-1, fill_value=False)).to_series()
    merged = records.filter(tied)
    differ: Array = np.zeros(0, bool)
    if merged.height:
        times = merged.lazy().group_by(UNIT, FROM, maintain_order=True)
        merged = times.agg(pl.all().sort(nulls_last=False).last()).collect(engine="in-memory")
        distinct = times.agg(pl.col(list(table.outputs)).drop_nulls().n_unique() > 1).drop(UNIT, FROM)
        differ = np.any(distinct.collect(engine="in-memory").to_numpy(), axis=1)
        records = pl.concat([records.filter(~tied), merged[records.columns]]).sort(UNIT, FROM)
    counts.note(
        merged.filter(pl.Series(differ)),
        table,
        f"Of {table.label}, some give different values at one time, and the largest is taken",
        noun="time",
    )
    return records


def latest(
    periods: pl.DataFrame, at: str, records: pl.DataFrame, columns: list[str], table: Table, grid: Grid
) -> Iterator[tuple[pl.Series, int]]:
    """Yield each column's last reading by each period's time `at`, and how many periods repeat the one before.

    The reading of an outcome must lie within the period.
    """

    def last_row(time: str) -> Array:
        return row_in_force(periods, records, time).cast(pl.Int64).fill_null(-1).to_numpy()

    last, earliest = last_row(at), np.searchsorted(records[UNIT].to_numpy(), periods[UNIT].to_numpy())
    if table.kind == "outcome readings":
        earliest = np.maximum(earliest, last_row(OPENS) + 1)
    # A last row of nulls stands for no reading. It is also row -1.
    none, needed, index = records.height, periods[at].to_numpy(), pl.get_index_type()
    expiry = pl.repeat(FARTHEST, none)
    if table.valid_for:
        expiry = grid.clock.after(grid.time(table, START), table.valid_for)
    expires = np.append(records.select(expiry).to_series().to_numpy(), 0)
    readings = records[columns][
        pl.int_range(none, dtype=index, eager=True).append(pl.Series([None], dtype=index))
    ]
    known = (
        readings.lazy().select(pl.all().is_not_null()).collect(engine="in-memory").to_numpy(order="fortran")
    )
    numbers = np.arange(none + 1)
    # A query for each column would cost far more than its cells, and once more in every shard.
    for values, is_known in zip(readings.iter_columns(), known.T, strict=True):
        row = np.maximum.accumulate(np.where(is_known, numbers, -1))[last]
        usable = (last >= 0) & (row >= earliest) & (needed <= expires[row])
        copies = np.count_nonzero(usable[1:] & usable[:-1] & (row[1:] == row[:-1]))
        yield values[pl.Series(np.where(usable, row, none).astype(np.uint32))], int(copies)
