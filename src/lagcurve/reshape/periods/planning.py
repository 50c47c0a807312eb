"""Before any period is made, choose the grid and estimate how much memory the periods will need."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from lagcurve.engine.interface import Engine
from lagcurve.engine.memory_plan import ROWS_PER_SHARD, Footprint
from lagcurve.errors import LagcurveError
from lagcurve.reshape.inputs.ticks import Clock, cast_times, tick_scale
from lagcurve.reshape.inputs.time_units import MOST_TIMES, Span
from lagcurve.reshape.periods.grid import Grid
from lagcurve.reshape.records.first_pass import Selected, TableProfile
from lagcurve.reshape.records.open_tables import OpenUnits
from lagcurve.reshape.records.tables import END, START

_FEWEST_TICKS = 1_000
"""The fewest ticks in a period, where times are floats."""
_RECORDS_OF_A_UNIT = 100
_ROWS_WORTH_A_JOIN = 100_000
"""A join costs about as much for each shard as it does for this many of the shard's rows."""
_BOOKKEEPING_BYTES = 160
"""The working memory for each row in hand: its unit, ticks and boundaries, and the indices of sorts and joins."""
_LISTED_BYTES = 20
"""The memory for each code in a period's list."""


class Layout(NamedTuple):
    """The grid of periods, and about how many there will be."""

    grid: Grid
    growth: pl.Expr | None = None
    """About how many periods each row of data becomes."""
    periods: int = 0
    """About how many periods there are in all."""
    longest: int = 0
    """The most periods that one row of data becomes."""


def plan_layout(
    units: OpenUnits,
    form: pl.DataType,
    every: Span,
    origin: str,
    follow_up: int | None,
    until: pl.Series | None,
    index: Selected | None,
    engine: Engine,
) -> Layout:
    """Choose the grid and estimate the number of periods, in one pass over the main table."""
    start, end = (cast_times(pl.col(column), units.table.schema[column], form) for column in (START, END))
    covers, first, last = end > start, start.to_physical(), end.to_physical()
    if index is not None and len(index.earliest):
        start = pl.max_horizontal(start, _literal(index.earliest, form))
        covers, first = covers & (end > start), start.to_physical().clip(upper_bound=last)
    if until is not None:
        last = pl.max_horizontal(first, pl.min_horizontal(last, _literal(until, form).to_physical()))
    spans = ((last.cast(pl.Float64) - first) / Clock(form, every).length(every)).ceil()
    spans = spans.clip(upper_bound=follow_up) if follow_up else spans
    # The index date is not known yet, and may leave far fewer periods than the whole row would have.
    spans = spans if index is None else spans.clip(upper_bound=MOST_TIMES)
    facts = {
        "earliest": pl.when(covers).then(start).min(),
        "largest": pl.max_horizontal(first.abs(), last.abs()).max(),
        "longest": spans.max(),
        "periods": spans.sum(),
    }
    pieces = pl.concat(engine.query(units.rows, lambda part: part.select(**facts)))
    earliest, largest, longest, periods = pieces.select(
        pl.min("earliest"), pl.max("largest", "longest"), pl.sum("periods")
    ).row(0)
    clock = Clock(form, every, tick_scale(every, largest) if form == pl.Float64 else 1.0)
    if form == pl.Float64 and clock.length(every) < _FEWEST_TICKS:
        raise LagcurveError(
            f"every={every} is too short for times as large as {largest:.6g}. Use longer periods, or give the "
            f"time at which the records stop as until, if a number stands for 'not ended'."
        )
    shared, number = None, 0
    if origin == "calendar" and earliest is not None:
        shared = clock.calendar_origin(earliest)
        entry = pl.DataFrame({START: pl.Series([earliest], dtype=form)}).with_columns(origin=shared)
        number = entry.select(clock.period_of(pl.col("origin"), clock.ticks(pl.col(START)))).item()
    ticks = None if until is None else pl.select(clock.ticks(_literal(until, form))).item()
    grid = Grid(clock, shared, number, follow_up, ticks)
    # Too many periods are refused in the shards' first pass, so no memory is planned for them.
    if longest > MOST_TIMES + 1:
        return Layout(grid)
    if index is not None and index.records * longest < periods:
        spans, periods = spans * (index.records * longest / periods), index.records * longest
    return Layout(grid, spans.cast(pl.Int64) + 1, int(periods), int(longest))


def _literal(time: pl.Series, form: pl.DataType) -> pl.Expr:
    """A single time as a literal of type `form`. Among whole numbers a fraction is rounded down, to the same effect."""
    if form == pl.Int64:
        return pl.lit(math.floor(time.item()), pl.Int64)
    return cast_times(pl.lit(time).first(), time.dtype, form, early=True)


def _codes_listed(profiles: Sequence[TableProfile], layout: Layout) -> int:
    """About how many codes the periods' lists have at most: each record's, in every period that it can reach."""
    clock, total = layout.grid.clock, 0
    usual = min(2 * -(-layout.periods // profiles[0].rows), layout.longest)
    for each in (each for profile in profiles for each in profile.tables if each.table.kind == "codes"):
        window = each.table.valid_for
        reach = usual if window is None else math.ceil(clock.length(window) / clock.length(clock.every))
        total += each.records * min(reach, usual)
    return total


def footprint(profiles: Sequence[TableProfile], layout: Layout) -> Footprint:
    """The memory that the job needs, from the main table's profile and then the others'.

    Records and periods alike count as rows. A period's width sums, over the tables, the larger of a stored row's
    values and 8 bytes for each join.
    """
    sizes = [(each.rows, each.row_bytes) for each in profiles]
    rows = sum(count for count, _ in sizes) + layout.periods
    widest = sizes[0][1] + sum(max(each.row_bytes - 16, 8 * len(each.tables)) for each in profiles[1:])
    widest += _LISTED_BYTES * _codes_listed(profiles, layout) // max(layout.periods, 1)
    stored = sum(count * width for count, width in sizes) + layout.periods * widest
    unit_rows = min(layout.longest + _RECORDS_OF_A_UNIT, MOST_TIMES)
    # Shards differ in their share of periods, so the rows of one may be wider than the mean.
    width = min(widest, 2 * -(-stored // rows))
    shard_rows = max(ROWS_PER_SHARD, _ROWS_WORTH_A_JOIN * sum(len(each.tables) for each in profiles))
    return Footprint(
        rows, -(-stored // rows), 4 * width + _BOOKKEEPING_BYTES, unit_rows=unit_rows, shard_rows=shard_rows
    )
