"""Treatment episodes: the stretches in which a column is at one level, other than no treatment.

A frame of episodes has the unit, `FROM`, `TO` and `BEGINS`, and the id and times of the record that began each. It is
sorted. The functions that make one take `begins`, an expression for a record's `BEGINS`.
"""

import polars as pl

from lagcurve.files.columns.names import is_text
from lagcurve.reshape.inputs.ticks import FARTHEST
from lagcurve.reshape.periods.grid import FROM, OPENS, TO, UNIT, as_of, is_last, running_max, same_unit
from lagcurve.reshape.records.tables import END, Table

BEGINS = "begins"
"""An episode's start as a time, from which later boundaries are counted; or null if no record starts it."""
_LEVEL, _COVERED = "level", "covered"


def from_spells(spells: pl.DataFrame, table: Table, begins: pl.Expr) -> pl.DataFrame:
    """The treatment episodes of a table of spells. Spells that touch or overlap are one episode."""
    covered, first = pl.col(_COVERED), ~same_unit | (pl.col(FROM) > pl.col(_COVERED).shift(1))
    # Among spells that start together, the one that messages quote must not depend on the order of the rows.
    ordered = spells.lazy().sort(UNIT, FROM, TO) if END in table.names else spells.lazy()
    return (
        ordered.filter(pl.col(TO) > pl.col(FROM))
        .with_columns(running_max(pl.col(TO)).alias(_COVERED), begins.alias(BEGINS))
        .with_columns(first=first)
        .select(
            pl.col(UNIT, FROM, *table.names, BEGINS).filter(pl.col("first")),
            covered.filter(pl.col("first").shift(-1, fill_value=True)).alias(TO),
        )
        .collect(engine="in-memory")
    )


def from_levels(records: pl.DataFrame, table: Table, column: str, begins: pl.Expr) -> pl.DataFrame:
    """The treatment episodes of a column, in which each value that is not null holds until the next.

    A unit's first row in the main table shows a level, but no start.
    """
    level, start = pl.col(_LEVEL), pl.col(FROM)
    if table.kind == "units":
        start = pl.when(same_unit).then(start).otherwise(-FARTHEST)
    return (
        records.lazy()
        .select(UNIT, start.alias(FROM), *table.names, begins.alias(BEGINS), pl.col(column).alias(_LEVEL))
        .drop_nulls(_LEVEL)
        .filter(~same_unit | (level != level.shift(1)))
        .with_columns(pl.when(is_last).then(FARTHEST).otherwise(pl.col(FROM).shift(-1)).alias(TO))
        .filter(~untreated(level, records.schema[column]), pl.col(TO) > pl.col(FROM))
        .drop(_LEVEL)
        .collect(engine="in-memory")
    )


def from_changes(
    records: pl.DataFrame,
    table: Table,
    after: pl.Series,
    before: pl.Series,
    begins: pl.Expr,
    expires: pl.Expr,
) -> pl.DataFrame:
    """The treatment episodes of a value that lapses, such as a count of events in a window.

    `before` and `after` are the value just before each record and at it. A record's episode lasts until it `expires`
    or the next record comes, and has a `BEGINS` only if the record changed the value.
    """
    following = pl.when(~is_last).then(pl.col(FROM).shift(-1))
    return (
        records.lazy()
        .select(
            UNIT, FROM, pl.min_horizontal(expires, following).alias(TO), *table.names, begins.alias(BEGINS)
        )
        .with_columns(pl.when(after != before).then(BEGINS).alias(BEGINS))
        .filter(~untreated(pl.lit(after), after.dtype), pl.col(TO) > pl.col(FROM))
        .collect(engine="in-memory")
    )


def untreated(level: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Whether a level stands for no treatment, so that a change to it is a stop."""
    if is_text(dtype):
        return level.cast(pl.String).str.to_lowercase().is_in(["none", "no", "0"])
    return level.cast(pl.Float64) == 0 if dtype.is_numeric() or dtype == pl.Boolean else pl.lit(False)


def decision_times(periods: pl.DataFrame, treatments: list[tuple[pl.Series, pl.DataFrame]]) -> pl.Series:
    """The ticks at which each period's treatment was decided, and at which its covariates are therefore read.

    `treatments` has each treatment's value in every period, and its episodes.

    The time is the period's start, unless the treatment changed since the period before at a time that moved no
    boundary, as at a stop. What was measured after that change is its consequence, and must not pass for its cause.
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
    return periods.select(pl.coalesce(pl.max_horizontal(None, *changes), opens)).to_series()
