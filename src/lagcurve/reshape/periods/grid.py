"""The grid of periods that all units share, and the working columns that place records on it."""

from dataclasses import dataclass

import polars as pl

from lagcurve.reshape.inputs.ticks import Clock, cast_times, needs_rounding
from lagcurve.reshape.records.tables import END, START, Table

UNIT = "unit"
"""A unit's number within its shard, in the order of the ids."""
FROM, TO = "from", "to"
"""A record's start and end, in ticks."""
ENTRY, EXIT = "entry", "exit"
"""When a unit's follow-up starts and ends, in ticks. It ends by `until`."""
ORIGIN = "origin"
"""The time of a unit's boundary 0, had no start of treatment moved it."""
FIRST, LAST = "first", "last"
"""The numbers of the first grid boundary at or after a unit's entry, and of the first at or after its exit."""
CAP = "cap"
"""The number of the last period that `follow_up` and `until` allow a unit."""
NUMBER, OPENS, CLOSES = "number", "opens", "closes"
"""A period's number, and its boundaries in ticks."""
SHIFTED = "shifted"
"""Whether an earlier start of treatment has moved a period off the grid."""

unit = pl.col(UNIT)
same_unit = unit.eq_missing(unit.shift(1))
"""Whether a row has the same unit as the row before."""
is_last = unit.ne_missing(unit.shift(-1))
"""Whether a row is its unit's last."""


@dataclass(frozen=True)
class Grid:
    """Where the boundaries of periods lie before any start of treatment moves them, and where follow-up is cut off."""

    clock: Clock
    origin: pl.Expr | None
    """The origin of shared periods, or None for each unit's entry."""
    first: int = 0
    """The number of the earliest boundary at which any period starts."""
    follow_up: int | None = None
    """The most periods that a unit has."""
    until: int | None = None
    """The end of the study, in ticks."""

    def time(self, table: Table, column: str) -> pl.Expr:
        """A table's column of times, cast to the clock's type."""
        return cast_times(pl.col(column), table.schema[column], self.clock.form, table.early)

    def rounds(self, table: Table) -> bool:
        """Whether a table has dates where the clock has timestamps, or the reverse."""
        return needs_rounding(table.schema[START], self.clock.form)

    def rounds_back(self, table: Table) -> bool:
        """Whether a table's times go to the start of their day."""
        return table.early and self.rounds(table)

    def time_order(self, table: Table) -> list[str]:
        """The columns that order a unit's records. Those that were moved to the end of one day still have an order."""
        return [FROM, START] if self.rounds(table) else [FROM]

    def in_ticks(self, table: Table) -> list[pl.Expr]:
        """A table's start and any end in ticks, as `FROM` and `TO`."""
        pairs = ((START, FROM), (END, TO))
        return [
            self.clock.ticks(self.time(table, own)).alias(name) for own, name in pairs if own in table.schema
        ]

    def cap(self) -> pl.Expr:
        """The number of a unit's last allowed period (`CAP`), or null for no limit.

        It ignores starts of treatment, so that whether a unit has a period never depends on its treatment.
        """
        caps = [pl.lit(None, pl.Int64)]
        if self.follow_up is not None:
            caps.append(pl.col(FIRST) + self.follow_up)
        if self.until is not None:
            caps.append(self.clock.periods_by(pl.col(ORIGIN), pl.lit(self.until, pl.Int64)))
        return pl.min_horizontal(caps)

    def clipped(self, ticks: pl.Expr) -> pl.Expr:
        """The earlier of `ticks` and the end of the study."""
        return ticks if self.until is None else ticks.clip(upper_bound=self.until)

    def before_the_end(self, records: pl.DataFrame) -> pl.DataFrame:
        """The records that start at or before the end of the study."""
        return records if self.until is None else records.filter(pl.col(FROM) <= self.until)


def in_order(records: pl.DataFrame, *ties: str) -> pl.DataFrame:
    """The records sorted by unit and `FROM`, and then by any further columns."""
    first, last = records.select(pl.min(FROM), last=pl.max(FROM)).row(0)
    # One key sorts in little more than half the time of two.
    if not ties and records.height and last - first < 2**31:
        return records.sort(unit.cast(pl.Int64) * 2**31 + (pl.col(FROM) - first))
    return records.sort(UNIT, FROM, *ties)


def running_max(ticks: pl.Expr) -> pl.Expr:
    """The running maximum of integers within each unit, in sorted rows. Three times as fast as a window by unit."""
    base = unit.cast(pl.Int128) * pl.lit(2**64, pl.Int128)
    return ((ticks.cast(pl.Int128) + base).cum_max() - base).cast(pl.Int64)


def as_of(
    periods: pl.LazyFrame, records: pl.LazyFrame, at: str = OPENS, forward: bool = False
) -> pl.LazyFrame:
    """Join to each period its unit's last record `FROM` at or before `at`, or with `forward` the first after it."""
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
