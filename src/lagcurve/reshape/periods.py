"""From records in continuous time to one row for each unit and period."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any, Literal

import polars as pl

from lagcurve.engine.budget import Footprint
from lagcurve.engine.local import checked_engine
from lagcurve.engine.stream import scan_table
from lagcurve.engine.workspace import Engine, Job
from lagcurve.errors import LagcurveError, require_choice, suggestion, warn
from lagcurve.files.columns import as_names, require_name
from lagcurve.files.sources import read_errors_explained
from lagcurve.reshape import tables
from lagcurve.reshape.clock import Clock, common_form, tick_scale
from lagcurve.reshape.expansion import PeriodBuilder
from lagcurve.reshape.follow_up import Grid
from lagcurve.reshape.records import Records
from lagcurve.reshape.screening import screen
from lagcurve.reshape.spans import MOST_TIMES, Length, Span, as_span
from lagcurve.reshape.tables import END, ID, START, Table
from lagcurve.stored import PERIODS

_FEWEST_TICKS = 1_000
_BOOKKEEPING_BYTES = 160
"""For each row in hand: its unit, ticks and boundaries, and the indices of sorts and joins."""


def to_periods(
    data: Any,
    *,
    id: str,
    end: str,
    every: Length,
    start: str | None = None,
    events: str | Sequence[str] = (),
    origin: Literal["entry", "calendar"] = "entry",
    join: Records | Sequence[Records] = (),
    first_of: Sequence[str] = (),
    engine: Engine | None = None,
) -> pl.LazyFrame:
    """Split follow-up into periods, with a row for each unit and period and a new column `time`.

    A period runs from just after its start to its end. It has the values in force at its start and the events
    within it, so `outcome_timing="after"` holds. A unit lost within a period is event-free there if it was seen
    for at least half of it, and unmeasured if not. The work is done at once, and what is left out is counted in
    a warning. The rows are sorted, and lack the columns `start` and `end`.

    Args:
        data: Anything that `Panel` takes, with one row for each unit, or start-stop rows.
        id: The column that identifies a unit, in every table.
        end: The column of times at which rows end: numbers, dates, timestamps or durations.
        every: The length of a period: a number, or for dates a duration such as `"7d"`, `"3mo"` or `"1y"`.
        start: The column of times at which rows start. By default 0.
        events: The 0/1 columns that say how a row ends. A unit whose last row has no 1 is lost.
        origin: `"entry"` numbers each unit's periods 1, 2, ... `"calendar"` labels shared periods by their start.
        join: Any number of `Readings`, `Spells` and `Events`.
        first_of: Outcomes that compete. Of those within one period only the earliest is 1, and at a tie the
            one listed first.
        engine: Where to run. By default `lc.Local()`.
    """
    require_choice("origin", origin, ("entry", "calendar"))
    engine, records = checked_engine(engine), _as_records(join)
    main = tables.open_units(
        data,
        require_name("id", id),
        None if start is None else require_name("start", start),
        require_name("end", end),
        [require_name("events", name) for name in as_names("events", events)],
    )
    units = main.table
    span = as_span("every", every, end, units.schema[END])
    opened = [main, *(tables.open_records(each, index, units) for index, each in enumerate(records))]
    described = [each.table for each in opened]
    tables.require_distinct_names(described)
    ids, times = tables.id_form(described), tables.time_form(described, span)
    rivals = _rivals(as_names("first_of", first_of), described)

    with ExitStack() as stack:
        with read_errors_explained():
            sizes = [screen(each.table, each.rows, ids, times, engine) for each in opened]
            if sizes[0][0] == 0:
                raise tables.no_rows()
            grid, growth, periods = _lay_out(units, main.rows, times, span, origin, engine)
            source, *joined = (each.rows.with_columns(pl.col(ID).cast(ids)) for each in opened)
            job = Job(
                source, ID, _footprint(sizes, periods), ordered=True, joined=tuple(joined), growth=growth
            )
            workspace = stack.enter_context(engine.open(job))
        expansion = PeriodBuilder(units, tuple(described[1:]), grid, rivals)
        if faults := workspace.shards.sum(expansion.faults).messages():
            raise LagcurveError(faults[0])
        left_out = workspace.shards.sum(expansion.expand).messages()
        kept = workspace.keep(PERIODS)
    left_out += [
        f"There are no rows in {table.label}. If there should be, check the file and any filter."
        for table, (count, _) in zip(described, sizes, strict=True)
        if not count
    ]
    if left_out:
        warn("\n".join(left_out))
    return scan_table(kept, PERIODS)


def _as_records(join: object) -> list[Records]:
    records: list[Any] = list(join) if isinstance(join, list | tuple) else [join]
    for each in records:
        if not isinstance(each, Records):
            raise LagcurveError(
                f"join takes a list of lc.Readings, lc.Spells and lc.Events, not a {type(each).__name__}. Wrap "
                f"each table in one of those."
            )
    return records


def _rivals(names: Iterable[str], described: Sequence[Table]) -> tuple[str, ...]:
    outcomes = {table.gives[column]: column for table in described for column in table.events}
    for name in names:
        if require_name("first_of", name) not in outcomes:
            hint = suggestion(name, outcomes) if outcomes else "List it in events."
            raise LagcurveError(f"first_of names {name!r}, which is not an outcome of the periods. {hint}")
    return tuple(dict.fromkeys(outcomes[name] for name in names))


def _lay_out(
    units: Table, rows: pl.LazyFrame, form: pl.DataType, every: Span, origin: str, engine: Engine
) -> tuple[Grid, pl.Expr | None, int]:
    """The grid, about how many rows each row of data becomes, and their sum."""
    start, end = (common_form(pl.col(column), units.schema[column], form) for column in (START, END))
    spans = (
        (end.to_physical().cast(pl.Float64) - start.to_physical()) / Clock(form, every).length(every)
    ).ceil()
    facts = {
        "earliest": pl.when(end > start).then(start).min(),
        "largest": pl.max_horizontal(start.to_physical().abs(), end.to_physical().abs()).max(),
        "longest": spans.max(),
        "periods": spans.sum(),
    }
    pieces = pl.concat(engine.query(rows, lambda part: part.select(**facts)))
    earliest, largest, longest, periods = pieces.select(
        pl.min("earliest"), pl.max("largest", "longest"), pl.sum("periods")
    ).row(0)
    clock = Clock(form, every, tick_scale(every, largest) if form == pl.Float64 else 1.0)
    if form == pl.Float64 and clock.length(every) < _FEWEST_TICKS:
        raise LagcurveError(
            f"every={every} is too short for times as large as {largest:.6g}. Use longer periods, or replace "
            f"a number that stands for 'not ended' with the time at which the records stop."
        )
    grid = Grid(clock, None)
    if origin == "calendar" and earliest is not None:
        shared = clock.calendar_origin(earliest)
        first = pl.DataFrame({START: pl.Series([earliest], dtype=form)}).with_columns(origin=shared)
        grid = Grid(
            clock, shared, first.select(clock.period_of(pl.col("origin"), clock.ticks(pl.col(START)))).item()
        )
    # Such a grid is about to be refused, and must not first ask for the room to expand.
    if longest > MOST_TIMES + 1:
        return grid, None, 0
    return grid, spans.cast(pl.Int64) + 1, int(periods)


def _footprint(sizes: Sequence[tuple[int, int]], periods: int) -> Footprint:
    """Records and periods alike count as rows. A period is at most as wide as all the tables together."""
    rows = sum(count for count, _ in sizes) + periods
    widest = sum(width for _, width in sizes) - 16 * (len(sizes) - 1)
    stored = sum(count * width for count, width in sizes) + periods * widest
    return Footprint(rows, -(-stored // rows), 4 * widest + _BOOKKEEPING_BYTES)
