"""One shard's records, joined to its periods. A covariate reads nothing after its period's start."""

from collections import Counter

import polars as pl

from lagcurve.reshape.periods import episodes
from lagcurve.reshape.periods.follow_up import FollowUp
from lagcurve.reshape.periods.grid import EXIT, FROM, TO, UNIT, as_of, unit
from lagcurve.reshape.periods.readings import latest, without_ties
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import END, ID, Table


class JoinedRecords:
    """A joined table's records up to each unit's exit, with their unit and ticks, sorted by both."""

    def __init__(self, records: pl.DataFrame, table: Table, follow_up: FollowUp, counts: RowCounts) -> None:
        self.table, self._grid = table, follow_up.grid
        self.records = _until_exit(records, table, follow_up, counts)
        self.copies: Counter[str] = Counter()
        """For each column of readings, the number of periods given the same reading as the period before."""
        if table.kind in ("readings", "outcome readings"):
            self.records = without_ties(self.records, table, counts)
        elif table.kind == "spells":
            self._add_grace_periods(counts)
        elif table.kind == "counts":
            (column,) = table.outputs
            self.records = self.records.with_columns(pl.int_range(1, pl.len() + 1).over(UNIT).alias(column))

    def _add_grace_periods(self, counts: RowCounts) -> None:
        # Bridging only the gaps that a later spell closes would let the future decide who counts as treated.
        table, grid = self.table, self._grid
        assert table.valid_for is not None
        self.records = self.records.with_columns(
            grid.clock.after(grid.time(table, END), table.valid_for).alias(TO)
        )
        counts.note(
            self.records.filter(pl.col(TO) == pl.col(FROM)),
            table,
            f"Of {table.label}, those of zero length cover nothing",
            "If an end is the last day included, add one to it, or use a gap of one day.",
        )

    def episodes(self, column: str) -> pl.DataFrame:
        if self.table.kind == "spells":
            return episodes.from_spells(self.records, self.table)
        return episodes.from_levels(self.records, self.table, column)

    def values(self, periods: pl.DataFrame, columns: list[str], at: str) -> list[pl.Series]:
        """For each period, the values of these columns at the time in its column `at`."""
        if not columns:
            return []
        if self.table.kind in ("readings", "outcome readings"):
            found = list(latest(periods, at, self.records, columns, self.table, self._grid))
            self.copies.update({values.name: copies for values, copies in found})
            return [values for values, _ in found]
        (column,) = columns
        if self.table.kind == "spells":
            state, value = pl.col(TO).cum_max().over(UNIT), (pl.col(at) < pl.col(TO)).cast(pl.Int8)
        else:
            state = value = pl.col(column)
        joined = as_of(periods.lazy().select(UNIT, at), self.records.lazy().select(UNIT, FROM, state), at)
        return joined.select(value.fill_null(0).alias(column)).collect(engine="in-memory").get_columns()


def _until_exit(records: pl.DataFrame, table: Table, follow_up: FollowUp, counts: RowCounts) -> pl.DataFrame:
    """Keep the records of known units up to their exit, and count the others."""
    known = (
        follow_up.rows.select(ID, UNIT).unique(UNIT).join(follow_up.units.select(UNIT, EXIT), UNIT, "left")
    )
    records = (
        records.lazy()
        .with_columns(follow_up.grid.in_ticks(table))
        .join(known.lazy(), on=ID, how="left")
        .collect(engine="in-memory")
    )
    records, what = follow_up.grid.before_the_end(records), f"Of {table.label}, those"
    counts.note(records.filter(unit.is_null()), table, f"{what} of units that are not in data are left out")
    # A unit that has no exit has no follow-up for a record to lie in.
    inside = (pl.col(FROM) <= pl.col(EXIT)).fill_null(False)
    counts.note(records.filter(unit.is_not_null(), ~inside), table, f"{what} after follow-up are left out")
    return records.filter(inside).drop(EXIT).sort(UNIT, FROM)
