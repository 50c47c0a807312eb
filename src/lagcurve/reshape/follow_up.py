"""One shard's follow-up: who is seen when, and the periods that this makes."""

from dataclasses import dataclass

import polars as pl

from lagcurve.reshape.clock import Clock, common_form
from lagcurve.reshape.counts import Counts
from lagcurve.reshape.spans import MOST_TIMES
from lagcurve.reshape.tables import END, ID, START, Table

UNIT = "unit"
"""Units are numbered within their shard, in the order of their ids."""
FROM, TO = "from", "to"
"""A row's start and end, in ticks."""
NUMBER, OPENS, CLOSES = "number", "opens", "closes"
"""A period's number, and its boundaries in ticks."""
ENTRY, EXIT = "entry", "exit"
"""When a unit's follow-up starts and ends, in ticks."""
HALF_SEEN = "half seen"

unit = pl.col(UNIT)
_continues = unit.eq_missing(unit.shift(1))
_is_last = unit.ne_missing(unit.shift(-1))


@dataclass(frozen=True)
class Grid:
    clock: Clock
    origin: pl.Expr | None
    """The origin of shared periods, or None for each unit's entry."""
    first: int = 0
    """The number of the earliest boundary at which any period starts."""

    def time(self, table: Table, column: str) -> pl.Expr:
        return common_form(pl.col(column), table.schema[column], self.clock.form)

    def in_ticks(self, table: Table) -> list[pl.Expr]:
        pairs = ((START, FROM), (END, TO))
        return [
            self.clock.ticks(self.time(table, own)).alias(name) for own, name in pairs if own in table.schema
        ]


def as_of(
    periods: pl.LazyFrame, records: pl.LazyFrame, at: str = OPENS, forward: bool = False
) -> pl.LazyFrame:
    """Each period with its unit's last record `FROM` at or before `at`, or else the first one after it."""
    return periods.join_asof(
        records,
        left_on=at,
        right_on=FROM,
        by=UNIT,
        strategy="forward" if forward else "backward",
        allow_exact_matches=not forward,
        check_sortedness=False,
        coalesce=False,
    )


class FollowUp:
    def __init__(self, rows: pl.DataFrame, table: Table, grid: Grid) -> None:
        self.table, self.grid = table, grid
        ordered = rows.lazy().with_columns(grid.in_ticks(table)).sort(ID, FROM, TO)
        self.rows = ordered.with_columns(pl.col(ID).rle_id().alias(UNIT)).collect(engine="in-memory")
        self.spans = self.rows.filter(pl.col(TO) > pl.col(FROM))
        """The rows that cover any time."""
        origin = grid.time(table, START) if grid.origin is None else grid.origin
        self.units = (
            self.spans.lazy()
            .with_columns(origin=origin)
            .group_by(UNIT, maintain_order=True)
            .agg(
                pl.first(ID, START, "origin"),
                pl.last(END),
                pl.first(FROM).alias(ENTRY),
                pl.max(TO).alias(EXIT),
            )
            .with_columns(
                first=pl.lit(0, pl.Int64) if grid.origin is None else self._period_of(ENTRY),
                last=self._period_of(EXIT),
            )
            .collect(engine="in-memory")
        )

    def _period_of(self, column: str) -> pl.Expr:
        return self.grid.clock.period_of(pl.col("origin"), pl.col(column))

    def faults(self) -> Counts:
        counts, table = Counts(), self.table
        remedy = "Remove repeated rows, and let each row start at or after the end of the one before."
        if START not in table.names:
            remedy = "Without start every row starts at 0. Name the column of starts, or keep one row for each unit."
        overlapping = self.spans.filter(_continues, pl.col(FROM) < pl.col(TO).cum_max().over(UNIT).shift(1))
        counts.note(overlapping, table, "Rows of data overlap an earlier row of their unit", remedy)
        counts.note(
            self.units.filter(pl.col("last") - self.grid.first > MOST_TIMES),
            table,
            f"With every={self.grid.clock.every}, follow-up runs beyond the limit of {MOST_TIMES:,} periods",
            "Use longer periods, or end follow-up sooner; a far date may stand for 'not ended'.",
            "unit",
        )
        return counts

    def periods(self, counts: Counts) -> pl.DataFrame:
        """Every period that starts while its unit is seen, with the values of the row then in force."""
        self._count_time_left_out(counts)
        number, origin, clock = pl.col(NUMBER), pl.col("origin"), self.grid.clock
        periods = (
            self.units.lazy()
            .filter(pl.col("last") > pl.col("first"))
            .select(
                UNIT,
                "origin",
                EXIT,
                pl.int_ranges(pl.col("first") + 1, pl.col("last") + 1).alias(NUMBER),
                clock.boundary(origin, pl.col("last")).alias(CLOSES),
            )
            .explode(NUMBER)
            .with_columns(clock.boundary(origin, number - 1).alias(OPENS))
            .with_columns(pl.when(_is_last).then(CLOSES).otherwise(pl.col(OPENS).shift(-1)).alias(CLOSES))
            .drop("origin")
        )
        return self._with_rows(periods).collect(engine="in-memory")

    def _with_rows(self, periods: pl.LazyFrame) -> pl.LazyFrame:
        opens, closes, length = pl.col(OPENS), pl.col(CLOSES), pl.col(TO) - pl.col(FROM)
        values = [ID, *(column for column in self.table.gives if column not in self.table.events)]
        if self.spans.height == self.units.height:
            rows = self.spans.lazy().select(UNIT, *values)
            periods = periods.join(rows, on=UNIT, how="left", maintain_order="left")
            seen = pl.min_horizontal(EXIT, closes) - opens
        else:
            before, total = (length.cum_sum() - length).over(UNIT), length.sum().over(UNIT)
            periods = as_of(
                periods, self.spans.lazy().select(UNIT, FROM, TO, *values, before=before, total=total)
            )
            so_far = pl.col("before") + pl.min_horizontal(TO, opens) - pl.col(FROM)
            seen = pl.when(_is_last).then("total").otherwise(so_far.shift(-1)) - so_far
        # A tick is far below any recorded time, but fractions may have been rounded by one.
        slack = 2 if self.grid.clock.form == pl.Float64 else 0
        periods = periods.with_columns((2 * seen + slack >= closes - opens).alias(HALF_SEEN))
        if self.spans.height > self.units.height:
            periods = periods.filter(opens < pl.col(TO))
        # Where a zone skips a whole day, that day's period has no length.
        return periods.filter(opens < closes).select(UNIT, NUMBER, OPENS, CLOSES, EXIT, HALF_SEEN, *values)

    def _count_time_left_out(self, counts: Counts) -> None:
        table, followed = self.table, unit.is_in(self.units[UNIT].implode())
        counts.note(
            self.rows.filter(~followed, ~_continues),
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
        counts.note(
            self.units.filter(pl.col("last") == pl.col("first")),
            table,
            "Units that enter and leave between two starts of periods are left out",
            noun="unit",
        )
        counts.note(
            self.spans.filter(_continues, pl.col(FROM) > pl.col(TO).shift(1)),
            table,
            "Rows of data start later than their unit's last one ended",
            "A period that starts in such a gap has no row. If an end is the last day included, add one to it.",
        )
