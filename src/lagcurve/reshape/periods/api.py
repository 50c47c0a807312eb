"""From records in continuous time to one row for each unit and period."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Literal

import polars as pl

from lagcurve.engine.heavy_units import warn_of_heavy_units
from lagcurve.engine.interface import Engine, Job
from lagcurve.engine.local import checked_engine
from lagcurve.engine.shard_scan import scan_table
from lagcurve.errors import LagcurveError, require_choice, require_count, suggestion, warn
from lagcurve.files.columns.names import as_names, require_name
from lagcurve.files.columns.provenance import Provenance
from lagcurve.reshape.inputs.time_units import MOST_TIMES, Length, as_span, as_time
from lagcurve.reshape.periods.per_shard import PeriodBuilder, ShardReport
from lagcurve.reshape.periods.planning import footprint, plan_layout
from lagcurve.reshape.periods.short_periods import mend, plan_mending
from lagcurve.reshape.records import tables
from lagcurve.reshape.records.declarations import Records
from lagcurve.reshape.records.tables import END, ID, Table, output_columns
from lagcurve.reshape.records.validate import validate_rows
from lagcurve.shard_keys import MENDED_PERIODS, PERIODS

_MOST_SUSPECTS = 3
"""The most columns of start-stop rows that a warning names as the possible treatment."""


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
    treatment: str | Sequence[str] = (),
    follow_up: int | None = None,
    until: Any = None,
    engine: Engine | None = None,
) -> pl.LazyFrame:
    """Split follow-up into periods, with a row for each unit and period and a new column `time`.

    A period runs from just after its start to its end. It has the values in force at its start and the events
    within it, so `outcome_timing="after"` holds. A unit lost within a period is event-free there if it was seen
    for at least half of it, and unmeasured if not; where many share an end, that rule is checked and mended. The
    work is done at once, and what is left out is counted in a warning. The rows are sorted, and lack the columns
    `start` and `end`.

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
        treatment: The `Spells`, or other column of the periods, that is the treatment; or several. A unit's
            nearest boundary moves to each start, so that covariates precede it and all that follows is treated.
        follow_up: The most periods that a unit has.
        until: The time at which the study ends. Later records are ignored, and so is a period that it cuts short.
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
    ids, times = tables.common_id_type(described), tables.common_time_type(described, span)
    competing = _competing(as_names("first_of", first_of), described)
    treatments = _treatments(as_names("treatment", treatment), described)
    if follow_up is not None:
        require_count("follow_up", follow_up, 1, ": the number of periods")
        follow_up = min(int(follow_up), 2 * MOST_TIMES)
    last_time = None if until is None else as_time("until", until, end, units.schema[END])

    with ExitStack() as stack:
        with ExitStack() as passes:
            for each in opened:
                passes.enter_context(each.source.reading())
            sizes = [validate_rows(each.table, each.rows, ids, times, engine) for each in opened]
            if sizes[0][0] == 0:
                raise tables.no_rows()
            layout = plan_layout(main, times, span, origin, follow_up, last_time, engine)
            source, *joined = (each.rows.with_columns(pl.col(ID).cast(ids)) for each in opened)
            job = Job(
                source, ID, footprint(sizes, layout), ordered=True, joined=tuple(joined), growth=layout.growth
            )
            workspace = stack.enter_context(engine.open(job))
        warn_of_heavy_units(workspace.shards, job)
        builder = PeriodBuilder(units, tuple(described[1:]), layout.grid, competing, treatments)
        faults, horizon = workspace.shards.sum(builder.check_follow_up)
        if refusals := faults.messages():
            raise LagcurveError(refusals[0])
        found = ShardReport(*workspace.shards.sum(builder.expand, horizon))
        mending, name = plan_mending(found.time_at_risk), PERIODS
        if mending:
            order = {key: position for position, key in enumerate(builder.outputs, 2)}
            workspace.shards.each(mend, mending, [order[key] for key in builder.outcomes])
            name = MENDED_PERIODS
        kept = workspace.keep(name)
    warnings = found.follow_up.messages() + found.records.messages() + mending.messages(builder.times)
    warnings += [
        f"There are no rows in {table.label}. If there should be, check the file and any filter."
        for table, (count, _) in zip(described, sizes, strict=True)
        if not count
    ]
    uncut = found.uncut.messages()
    # Any count of events rises between boundaries, so of those only the panel's treatment is worth a word.
    for kind, most in (("spells", None), ("units", _MOST_SUSPECTS)):
        suspects = [name for name in output_columns(described, kind).values() if name in uncut]
        warnings += map(uncut.pop, suspects[:most])
    if warnings:
        warn("\n".join(warnings))
    return _provenance(builder, found, uncut).attached_to(scan_table(kept, name))


def _provenance(builder: PeriodBuilder, found: ShardReport, uncut: dict[str, str]) -> Provenance:
    """What `Panel` needs to know of the result: when each column was measured, and what was carried forward."""
    names = partial(output_columns, builder.joined)
    within = {*names("outcome readings").values(), *(builder.outputs[key] for key in builder.outcomes)}
    return Provenance(
        frozenset(within),
        frozenset(names("readings", "spells", "counts").values()),
        {name: found.copies[key] for key, name in names("readings", "outcome readings").items()},
        uncut,
    )


def _as_records(join: object) -> list[Records]:
    records: list[Any] = list(join) if isinstance(join, list | tuple) else [join]
    for each in records:
        if not isinstance(each, Records):
            raise LagcurveError(
                f"join takes a list of lc.Readings, lc.Spells and lc.Events, not a {type(each).__name__}. Wrap "
                f"each table in one of those."
            )
    return records


def _competing(names: Iterable[str], described: Sequence[Table]) -> tuple[str, ...]:
    """The working columns of the competing outcomes that `first_of` names."""
    outcomes = {table.outputs[column]: column for table in described for column in table.events}
    for name in names:
        if require_name("first_of", name) not in outcomes:
            hint = suggestion(name, outcomes) if outcomes else "List it in events."
            raise LagcurveError(f"first_of names {name!r}, which is not an outcome of the periods. {hint}")
    return tuple(dict.fromkeys(outcomes[name] for name in names))


def _treatments(names: Iterable[str], described: Sequence[Table]) -> tuple[str, ...]:
    """The working columns that `treatment` names."""
    columns = {name: (key, table) for table in described for key, name in table.outputs.items()}
    for name in names:
        if require_name("treatment", name) not in columns:
            hint = suggestion(name, columns) if columns else "Join it with lc.Spells."
            raise LagcurveError(f"treatment names {name!r}, which is not a column of the periods. {hint}")
        key, table = columns[name]
        if key in table.events or table.kind == "outcome readings":
            raise LagcurveError(
                f"treatment names {name!r}, which is an outcome of the periods. Name the spells, or the column, "
                f"that says who is treated."
            )
        if table.schema.get(key, pl.Int8()).is_nested():
            raise LagcurveError(
                f"Treatment {name!r} has type {table.schema[key]}. Give it one plain value a row."
            )
    return tuple(dict.fromkeys(columns[name][0] for name in names))
