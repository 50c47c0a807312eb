"""One shard's follow-up: who is seen when, and for how much of each period."""

from functools import cached_property

import polars as pl

from lagcurve.reshape.inputs.ticks import FARTHEST
from lagcurve.reshape.inputs.time_units import MOST_TIMES
from lagcurve.reshape.periods.episodes import BEGINS, from_levels
from lagcurve.reshape.periods.grid import (
    CAP,
    CLOSES,
    ENTRY,
    EXIT,
    FIRST,
    FROM,
    LAST,
    NUMBER,
    OPENS,
    ORIGIN,
    TO,
    UNIT,
    Grid,
    as_of,
    is_last,
    running_max,
    same_unit,
    unit,
)
from lagcurve.reshape.periods.unit_times import UnitTimes
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import END, ID, START, Table

SEEN = "seen"
"""The person-time of a period: how many of its ticks lie within follow-up."""
INDEXED, INDEX_LEVEL = "indexed", "index level"
"""The time of a unit's index record, and its level."""
INCLUDED = "included"
"""Whether a unit is studied: with an index, only if it has an index date."""


class FollowUp:
    """A shard of the main table: its `rows` in order, and its `units` with their entry, exit and range of periods.

    With index `dates`, only the units that have one are followed, and only from that date.
    """

    def __init__(
        self, rows: pl.DataFrame, table: Table, grid: Grid, dates: pl.DataFrame | None = None
    ) -> None:
        self.table, self.grid = table, grid
        ordered = rows.lazy().with_columns(grid.in_ticks(table)).sort(ID, FROM, TO)
        self.rows = ordered.with_columns(pl.col(ID).rle_id().alias(UNIT)).collect(engine="in-memory")
        self._ids, entry = self.rows.filter(~same_unit).select(ID, UNIT), grid.time(table, START)
        self.spans = self.rows
        """The rows that cover any time."""
        if dates is not None:
            self.rows = self.rows.join(dates.select(ID, INDEXED, INDEX_LEVEL), on=ID, maintain_order="left")
            entry = pl.col(INDEXED)
            self.spans = self.rows.with_columns(pl.max_horizontal(FROM, grid.clock.ticks(entry)))
        self.spans = self.spans.filter(pl.col(TO) > pl.col(FROM))
        origin = entry if grid.origin is None else grid.origin
        self.units = (
            self.spans.lazy()
            .with_columns(origin.alias(ORIGIN))
            .group_by(UNIT, maintain_order=True)
            .agg(
                pl.first(ID, START, ORIGIN),
                pl.last(END),
                pl.first(FROM).alias(ENTRY),
                grid.clipped(pl.max(TO)).alias(EXIT),
            )
            .with_columns(
                (pl.lit(0, pl.Int64) if grid.origin is None else self._period_of(ENTRY)).alias(FIRST),
                self._period_of(EXIT).alias(LAST),
            )
            .with_columns(grid.cap().alias(CAP))
            .collect(engine="in-memory")
        )

    @cached_property
    def known(self) -> pl.DataFrame:
        """Every unit of the main table, with its id, any exit, and whether it is `INCLUDED`."""
        exits = self._ids.join(self.units.select(UNIT, EXIT), UNIT, "left")
        return exits.with_columns(unit.is_in(self.rows[UNIT].implode()).alias(INCLUDED))

    @property
    def has_start_stop_rows(self) -> bool:
        """Whether any unit of the shard has several rows."""
        return self.spans.height > self.units.height

    def _period_of(self, column: str) -> pl.Expr:
        return self.grid.clock.period_of(pl.col(ORIGIN), pl.col(column))

    def count_overlaps(self, counts: RowCounts) -> None:
        """Count the rows that overlap an earlier row of their unit."""
        table = self.table
        remedy = "Remove repeated rows, and let each row start at or after the end of the one before."
        if START not in table.names:
            remedy = "Without start every row starts at 0. Name the column of starts, or keep one row for each unit."
        overlapping = self.spans.filter(same_unit, pl.col(FROM) < running_max(pl.col(TO)).shift(1))
        counts.note(overlapping, table, "Rows of data overlap an earlier row of their unit", remedy)

    def count_overlong(self, counts: RowCounts) -> None:
        """Count the units that would have too many periods."""
        counts.note(
            self.units.filter(pl.min_horizontal(LAST, CAP) - self.grid.first > MOST_TIMES),
            self.table,
            f"With every={self.grid.clock.every}, follow-up runs beyond the limit of {MOST_TIMES:,} periods",
            "Use longer periods, or end follow-up sooner with until or follow_up; a far date may stand for "
            "'not ended'.",
            "unit",
        )

    def seen(self, periods: pl.LazyFrame) -> pl.DataFrame:
        """Keep the periods within `CAP` that open while their unit is under follow-up, and add `SEEN`."""
        opens, closes = pl.col(OPENS), pl.col(CLOSES)
        if self.has_start_stop_rows:
            length = self.grid.clipped(pl.col(TO)) - self.grid.clipped(pl.col(FROM))
            before, total = (length.cum_sum() - length).over(UNIT), length.sum().over(UNIT)
            so_far = pl.col("before") + pl.min_horizontal(TO, opens) - pl.col(FROM)
            periods = (
                as_of(periods, self.spans.lazy().select(UNIT, FROM, TO, before=before, total=total))
                .with_columns(
                    (pl.when(is_last).then("total").otherwise(so_far.shift(-1)) - so_far).alias(SEEN)
                )
                .filter(opens < pl.col(TO))
                .drop(FROM, TO, "before", "total")
            )
        else:
            periods = periods.with_columns((pl.min_horizontal(EXIT, closes) - opens).alias(SEEN))
        wanted = (pl.col(NUMBER) <= pl.col(CAP)).fill_null(True)
        # Where a zone skips a whole day, that day's period has no length.
        return periods.filter(opens < closes, wanted).collect(engine="in-memory")

    def episodes(self, column: str) -> pl.DataFrame:
        """The treatment episodes, if this column of the main table is a treatment."""
        if column == INDEX_LEVEL:
            lasting = pl.lit(FARTHEST, pl.Int64).alias(TO), pl.col(INDEXED).alias(BEGINS)
            return self.spans.filter(~same_unit).select(UNIT, FROM, *self.table.names, *lasting)
        return from_levels(self.spans, self.table, column, self.grid.time(self.table, START))

    def values(self, at: UnitTimes, columns: list[str]) -> list[pl.Series]:
        """For each period, these columns of the main table's row that is in force at its time in `at`."""
        spans = UnitTimes.of(self.spans)
        rows = at.row_in_force(spans) if self.has_start_stop_rows else at.rows_before_unit(spans)
        return self.spans[columns][rows].get_columns()

    def count_time_left_out(self, periods: pl.DataFrame, counts: RowCounts) -> None:
        """Count the units and rows that give no period, and the gaps in follow-up."""
        table, followed = self.table, unit.is_in(self.units[UNIT].implode())
        counts.note(
            self.rows.filter(~followed, ~same_unit),
            table,
            "Units whose follow-up has zero length are left out",
            "To keep one, move its end a little later.",
            "unit",
        )
        counts.note(
            self.rows.filter(followed, pl.col(TO) == pl.col(FROM)),
            table,
            "Rows of data that have zero length give no values, only their events",
        )
        absent = self.units.filter(~unit.is_in(periods[UNIT].unique().implode()))
        late = (pl.col(CAP) <= pl.col(FIRST)).fill_null(False)
        counts.note(
            absent.filter(~late, pl.col(LAST) == pl.col(FIRST)),
            table,
            "Units that enter and leave between two starts of periods are left out",
            noun="unit",
        )
        counts.note(
            absent.filter(late),
            table,
            "Units that enter too late for a whole period before until are left out",
            noun="unit",
        )
        counts.note(
            self.spans.filter(same_unit, pl.col(FROM) > pl.col(TO).shift(1)),
            table,
            "Rows of data start later than their unit's last one ended",
            "A period that starts in such a gap has no row. If an end is the last day included, add one to it.",
        )
