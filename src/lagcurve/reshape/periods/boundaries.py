"""Each unit's boundaries: those of the grid, until a start of treatment moves them.

An anchor is a boundary from which the later ones are counted: the unit's first, or a start of treatment. Cutting
there keeps covariates before exposure, as Neugebauer's R package LtAtStructuR does.
"""

import polars as pl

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
    SHIFTED,
    UNIT,
    Grid,
    as_of,
    is_last,
    same_unit,
)

TIME = "time"
"""The time that an anchor's boundaries are counted from."""
_LABEL = "label"
"""The number of an anchor's own boundary."""
_BASE = "base"
"""The number of the boundary at `TIME`."""
_NEXT = "next"
"""The ticks of the unit's next anchor."""
_label, _time, _base = pl.col(_LABEL), pl.col(TIME), pl.col(_BASE)


def grid_anchors(units: pl.DataFrame) -> pl.LazyFrame:
    """One anchor for each unit: its first boundary on the grid."""
    return units.lazy().select(
        UNIT,
        EXIT,
        CAP,
        LAST,
        pl.col(FIRST).alias(_LABEL),
        pl.col(ORIGIN).alias(TIME),
        pl.lit(0, pl.Int64).alias(_BASE),
        pl.lit(False).alias(SHIFTED),
    )


def cut_anchors(units: pl.DataFrame, starts: pl.DataFrame, events: pl.DataFrame, grid: Grid) -> pl.LazyFrame:
    """Each unit's anchors: its first grid boundary, and the starts of treatment that move a boundary.

    `starts` have `TIME`. They and the outcome `events` are sorted by unit and `FROM`.
    """
    clock, start, origin = grid.clock, pl.col(FROM), pl.col(ORIGIN)
    labelled = (
        starts.lazy()
        .select(UNIT, FROM, TIME)
        .join(units.lazy().select(UNIT, ORIGIN, ENTRY, EXIT, FIRST, CAP), on=UNIT, maintain_order="left")
        .filter(start >= pl.col(ENTRY), start < pl.col(EXIT))
        .with_columns(clock.period_of(origin, start).alias(_LABEL))
        .with_columns(pl.max_horizontal(clock.nearest_boundary(origin, start, _label), FIRST).alias(_LABEL))
    )
    moved = _first_of_each_label(_after_outcomes(_first_of_each_label(labelled), events, grid)).select(
        UNIT,
        EXIT,
        CAP,
        (_label + clock.period_of(_time, pl.col(EXIT))).alias(LAST),
        _LABEL,
        TIME,
        _label.alias(_BASE),
        (start != clock.boundary(origin, _label)).alias(SHIFTED),
    )
    anchors = pl.concat([grid_anchors(units), moved]).sort(UNIT, maintain_order=True)
    return anchors.filter(is_last | (_label < _label.shift(-1)))


def _first_of_each_label(starts: pl.LazyFrame) -> pl.LazyFrame:
    """Keep the starts that move a later boundary than any earlier start of their unit does."""
    return starts.filter(~same_unit | (_label > _label.cum_max().over(UNIT).shift(1)))


def _after_outcomes(starts: pl.LazyFrame, events: pl.DataFrame, grid: Grid) -> pl.LazyFrame:
    """Renumber each start so that it closes the period of the latest outcome before it, or a later one.

    Outcomes prompt starts. Were the boundary before such an outcome to move past it, the outcome would count a
    period early, or in the first period not at all.
    """
    latest = as_of(starts.rename({FROM: "at"}), events.lazy().select(UNIT, FROM), at="at")
    time = pl.when(same_unit).then(_time.shift(1)).otherwise(ORIGIN)
    base = pl.when(same_unit).then(_label.shift(1)).otherwise(0)
    # Those before entry are in no period, and may be too far back to count months to.
    event = pl.when(pl.col(FROM) > pl.col(ENTRY)).then(FROM)
    holding = base + grid.clock.period_of(time, event)
    return latest.with_columns(pl.max_horizontal(_label, holding).alias(_LABEL), pl.col("at").alias(FROM))


def periods_between(anchors: pl.LazyFrame, grid: Grid) -> pl.LazyFrame:
    """Expand anchors into the periods that open before each unit's exit, with at most one beyond its `CAP`."""
    clock, number, end, following = grid.clock, pl.col(NUMBER), pl.col(LAST), pl.col(_NEXT)
    closing = pl.when(is_last).then(end).otherwise(_label.shift(-1))
    opens = clock.boundary(_time, number - 1 - _base)
    return (
        anchors.with_columns(
            pl.min_horizontal(closing, pl.col(CAP) + 1).alias(LAST),
            pl.when(~is_last).then(clock.ticks(_time).shift(-1)).alias(_NEXT),
        )
        .filter(end > _label)
        .with_columns(
            pl.int_ranges(_label + 1, end + 1).alias(NUMBER), clock.boundary(_time, end - _base).alias(CLOSES)
        )
        .explode(NUMBER)
        # Months differ in length, so one counted from a start can overtake the next start.
        .with_columns(pl.min_horizontal(opens, following - 1).alias(OPENS))
        .select(
            UNIT,
            NUMBER,
            EXIT,
            CAP,
            SHIFTED,
            OPENS,
            pl.when(is_last).then(CLOSES).otherwise(pl.col(OPENS).shift(-1)).alias(CLOSES),
        )
    )
