"""One shard's follow-up: who is seen when, and for how much of each period."""

import polars as pl

from lagcurve.reshape.inputs.time_units import MOST_TIMES
from lagcurve.reshape.periods.episodes import from_levels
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
    row_in_force,
    same_unit,
    unit,
)
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import END, ID, START, Table

SEEN = "seen"
"""The person-time of a period: how many of its ticks lie within follow-up."""


class FollowUp:
    """A shard of the main table: its `rows` in order, and its `units` with their entry, exit and range of periods."""

    def __init__(self, rows: pl.DataFrame, table: Table, grid: Grid) -> None:
        self.table, self.grid = table, grid
        ordered = rows.lazy().with_columns(grid.in_ticks(table)).sort(ID, FROM, TO)
        self.rows = ordered.with_columns(pl.col(ID).rle_id().alias(UNIT)).collect(engine="in-memory")
        self.spans = self.rows.filter(pl.col(TO) > pl.col(FROM))
        """The rows that cover any time."""
        origin = grid.time(table, START) if grid.origin is None else grid.origin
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

    @property
    def has_start_stop_rows(self) -> bool:
        """Whether any unit of the shard has several rows."""
        return self.spans.height > self.units.height

    def _period_of(self, column: str) -> pl.Expr:
        return self.grid.clock.period_of(pl.col(ORIGIN), pl.col(column))

    def faults(self) -> RowCounts:
        """Count what must be refused: rows that overlap, and units with too many periods."""
        counts, table = RowCounts(), self.table
        remedy = "Remove repeated rows, and let each row start at or after the end of the one before."
        if START not in table.names:
            remedy = "Without start every row starts at 0. Name the column of starts, or keep one row for each unit."
        overlapping = self.spans.filter(same_unit, pl.col(FROM) < pl.col(TO).cum_max().over(UNIT).shift(1))
        counts.note(overlapping, table, "Rows of data overlap an earlier row of their unit", remedy)
        counts.note(
            self.units.filter(pl.min_horizontal(LAST, CAP) - self.grid.first > MOST_TIMES),
            table,
            f"With every={self.grid.clock.every}, follow-up runs beyond the limit of {MOST_TIMES:,} periods",
            "Use longer periods, or end follow-up sooner with until or follow_up; a far date may stand for "
            "'not ended'.",
            "unit",
        )
        return counts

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
        return from_levels(self.spans, self.table, column)

    def values(self, periods: pl.DataFrame, columns: list[str], at: str) -> list[pl.Series]:
        """For each period, these columns of the main table's row that is in force at the time in its column `at`."""
        if not columns:
            return []
        if self.has_start_stop_rows:
            rows = row_in_force(periods, self.spans, at)
        else:
            rows = self.spans[UNIT].search_sorted(periods[UNIT])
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
