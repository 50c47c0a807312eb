"""Treatment episodes: the stretches in which a column is at one level, other than no treatment.

A frame of episodes has the unit, `FROM` and `TO`, and the id and times of the record that began each. It is sorted.
"""

import polars as pl

from lagcurve.files.columns.names import is_text
from lagcurve.reshape.inputs.ticks import FARTHEST
from lagcurve.reshape.periods.grid import FROM, OPENS, TO, UNIT, as_of, is_last, same_unit
from lagcurve.reshape.records.tables import Table

DECIDED = "decided"
"""When the treatment in force at a period's start was decided, and so when its covariates are read."""
_LEVEL = "level"


def from_spells(spells: pl.DataFrame, table: Table) -> pl.DataFrame:
    """The treatment episodes of a table of spells. Spells that touch or overlap are one episode."""
    covered = pl.col(TO).cum_max().over(UNIT)
    return (
        spells.lazy()
        .filter(pl.col(TO) > pl.col(FROM))
        .sort(UNIT, FROM, TO)
        .with_columns(episode=(~same_unit | (pl.col(FROM) > covered.shift(1))).cum_sum())
        .group_by("episode", maintain_order=True)
        .agg(pl.first(UNIT, FROM, *table.names), pl.max(TO))
        .drop("episode")
        .collect(engine="in-memory")
    )


def from_levels(records: pl.DataFrame, table: Table, column: str) -> pl.DataFrame:
    """The treatment episodes of a column, in which each value that is not null holds until the next.

    A unit's first row in the main table shows a level, but no start.
    """
    level, start = pl.col(_LEVEL), pl.col(FROM)
    if table.kind == "units":
        start = pl.when(same_unit).then(start).otherwise(-FARTHEST)
    return (
        records.lazy()
        .select(UNIT, start.alias(FROM), *table.names, pl.col(column).alias(_LEVEL))
        .drop_nulls(_LEVEL)
        .filter(~same_unit | (level != level.shift(1)))
        .with_columns(pl.when(is_last).then(FARTHEST).otherwise(pl.col(FROM).shift(-1)).alias(TO))
        .filter(~untreated(level, records.schema[column]), pl.col(TO) > pl.col(FROM))
        .drop(_LEVEL)
        .collect(engine="in-memory")
    )


def untreated(level: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Whether a level stands for no treatment, so that a change to it is a stop."""
    if is_text(dtype):
        return level.cast(pl.String).str.to_lowercase().is_in(["none", "no", "0"])
    return level.cast(pl.Float64) == 0 if dtype.is_numeric() or dtype == pl.Boolean else pl.lit(False)


def decision_times(periods: pl.DataFrame, treatments: list[tuple[pl.Series, pl.DataFrame]]) -> pl.Series:
    """When each period's treatment was decided (`DECIDED`), from each treatment's values and episodes.

    It is the period's start, unless the treatment changed since the period before at a time that moved no boundary,
    as at a stop. What was measured after that change is its consequence, and must not pass for its cause.
    """
    starts, opens = periods.lazy().select(UNIT, OPENS), pl.col(OPENS)
    latest = pl.when(pl.col(TO) <= opens).then(TO).otherwise(FROM)
    changed = same_unit & pl.col(_LEVEL).ne_missing(pl.col(_LEVEL).shift(1)) & (latest > opens.shift(1))
    changes = [
        as_of(starts.with_columns(values.alias(_LEVEL)), episodes.lazy().select(UNIT, FROM, TO))
        .select(pl.when(changed).then(latest))
        .collect(engine="in-memory")
        .to_series()
        for values, episodes in treatments
    ]
    return periods.select(pl.coalesce(pl.max_horizontal(None, *changes), opens).alias(DECIDED)).to_series()
