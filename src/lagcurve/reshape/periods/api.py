"""From records in continuous time to one row for each unit and period."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import polars as pl

from lagcurve.engine.heavy_units import warn_of_heavy_units
from lagcurve.engine.interface import Engine, InputTable, Job, Workspace
from lagcurve.engine.local import checked_engine
from lagcurve.engine.shard_scan import scan_table
from lagcurve.errors import LagcurveError, require_choice, require_count, warn
from lagcurve.files.columns.names import as_names, require_name
from lagcurve.files.columns.provenance import Provenance
from lagcurve.reshape.inputs.time_units import MOST_TIMES, Length, as_span, as_time
from lagcurve.reshape.periods import age
from lagcurve.reshape.periods.follow_up import INDEX_LEVEL
from lagcurve.reshape.periods.index_date import Index, attrition_warnings
from lagcurve.reshape.periods.per_shard import PeriodBuilder, ShardReport
from lagcurve.reshape.periods.planning import footprint, plan_layout
from lagcurve.reshape.periods.short_periods import mend, plan_mending
from lagcurve.reshape.records import faults, lint, roles, tables
from lagcurve.reshape.records.declarations import Events, Records, Spells, flattened, has_levels
from lagcurve.reshape.records.first_pass import profile_records, profile_units
from lagcurve.reshape.records.open_tables import no_rows, open_records, open_units
from lagcurve.reshape.records.tables import END, ID, output_columns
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
    join: Records | Sequence[Records | Sequence[Records]] = (),
    first_of: Sequence[str] = (),
    treatment: str | Sequence[str] = (),
    follow_up: int | None = None,
    until: Any = None,
    index: Spells | Events | str | None = None,
    washout: Length | None = None,
    born: str | None = None,
    engine: Engine | None = None,
) -> pl.LazyFrame:
    """Split follow-up into periods, with a row for each unit and period and a new column `time`.

    A period runs from just after its start to its end. It has the values in force at its start and the events
    within it, so give `Panel` `outcome_timing="after"`. A unit that is lost (censored) within a period, without an
    event, has the outcome 0 there if it was seen for at least half of the period, and null if not. This actuarial
    rule fails where follow-up ends for many units at once; such periods are found and corrected.

    The result is sorted by unit and time. It has the id, `time`, the other columns of `data` except `start` and
    `end`, any `age`, and the columns of the joins. The work is done at the call, and a warning counts the units and
    records that are left out.

    Args:
        data: Anything that `Panel` takes, with one row for each unit, or start-stop rows.
        id: The column that identifies a unit, in every table whose join names no other.
        end: The column of times at which rows end: numbers, dates, timestamps or durations.
        every: The length of a period: a number, or for dates a duration such as `"7d"`, `"3mo"` or `"1y"`.
        start: The column of times at which rows start. By default 0, so dates and timestamps need it.
        events: The 0/1 columns that say whether a row ends with an event. Each is 1 in the period that holds that
            end. A unit whose last row has no 1 is lost, so do not list censoring.
        origin: With `"entry"`, periods are counted from each unit's entry, and `time` is 1, 2, ... With
            `"calendar"`, all units share the periods, and `time` is the period's start.
        join: The tables of records that add columns: any number of `Readings`, `Spells`, `Events` and `Codes`.
        first_of: Competing events, from `events` or `Events(outcome=True)`. Of those within one period only the
            earliest is 1, and at a tie the one listed first.
        treatment: The name of the column that is the treatment, usually that of a `Spells`; or several names. A
            unit's nearest boundary moves to each start of treatment, so that covariates precede it and all that
            follows is treated. A stop moves no boundary, but the next period has its covariates as they stood at
            the stop.
        follow_up: The most periods that a unit has.
        until: The time at which the study ends, of the same kind as `end`; a date may be ISO text. Later records
            are ignored, and a period that would end later is dropped.
        index: For a new-user design: `Spells` or `Events`, or the name of one in `join`. A unit's periods begin at
            its first such record that lies within follow-up and meets `washout`, and units without one are left
            out. If it has levels and is not in `join`, the index record's level is a column under its `name`.
        washout: A length of time, given as `every` is. The index record must have this much unbroken follow-up
            before it, in which no earlier record of `index` lies or lasts.
        born: A column of `data` with dates or years of birth. It adds the column `age`, in years at the period's
            start. Where times are numbers, `born` is such a time and `age` is in their units.
        engine: Where to run. By default `lc.Local()`.
    """
    require_choice("origin", origin, ("entry", "calendar"))
    engine, joins = checked_engine(engine), list(flattened(join))
    indexing = None if index is None else roles.index_records(index, joins)
    if washout is not None and indexing is None:
        raise LagcurveError("washout is the time before an index record. Give index, or leave it out.")
    main = open_units(
        data,
        require_name("id", id),
        None if start is None else require_name("start", start),
        require_name("end", end),
        [require_name("events", name) for name in as_names("events", events)],
        None if born is None else require_name("born", born),
    )
    units, given = main.table, main.table.schema[END]
    span = as_span("every", every, end, given)
    free_for = None if washout is None else as_span("washout", washout, end, given, may_be_zero=True)
    if follow_up is not None:
        require_count("follow_up", follow_up, 1, ": the number of periods")
        follow_up = min(int(follow_up), 2 * MOST_TIMES)
    last_time = None if until is None else as_time("until", until, end, given)
    declared = joins if indexing is None or indexing in joins else [*joins, indexing]
    opened = open_records(declared, units)
    described = sorted((table for each in opened for table in each.tables), key=lambda table: table.join)
    ids = tables.common_id_type([units, *described])
    times = tables.common_time_type([units, *described], [span, free_for])
    if indexing is not None and indexing not in joins and has_levels(indexing):
        units = replace(units, outputs=units.outputs | {INDEX_LEVEL: indexing.name})
    giving = [units, *(table for table in described if table.join < len(joins))]
    tables.require_distinct_names(giving, has_age=born is not None)
    competing = roles.competing(as_names("first_of", first_of), giving)
    treatments = roles.treatments(as_names("treatment", treatment), giving, times)
    rules = faults.of_ids_and_times(units, ids, times) + faults.of_event_flags(units)
    rules += [] if born is None else age.birth_faults(units, born, times)

    with ExitStack() as stack:
        with ExitStack() as passes:
            for source in (main.source, *(each.source for each in opened)):
                passes.enter_context(source.reading())
            profiles = [profile_units(main, rules, engine)]
            if profiles[0].rows == 0:
                raise no_rows()
            profiles += (profile_records(each, ids, times, engine) for each in opened)
            selected = sorted(
                (each for profile in profiles for each in profile.tables), key=lambda each: each.table.join
            )
            first = next((each for each in selected if declared[each.table.join] is indexing), None)
            layout = plan_layout(main, times, span, origin, follow_up, last_time, first, engine)
            job = Job(
                main.rows.with_columns(pl.col(ID).cast(ids)),
                ID,
                footprint(profiles, layout),
                ordered=True,
                joined=tuple(InputTable(each.rows, each.stored(ids)) for each in opened),
                growth=layout.growth,
            )
            workspace = stack.enter_context(engine.open(job))
        warn_of_heavy_units(workspace.shards, job)
        joined = tuple(
            replace(each.table, early=not set(treatments).isdisjoint(each.table.outputs))
            for each in selected
            if each.table.join < len(joins)
        )
        new_users = None if first is None else Index.of(first.table, free_for)
        builder = PeriodBuilder(units, joined, layout.grid, competing, treatments, new_users)
        periods, warnings, provenance = _built(builder, workspace)
    for each, profile in zip(opened, profiles[1:], strict=True):
        warnings += [
            *profile.warnings,
            *lint.ignored_amounts(each.selections, each.source.schema, len(joins)),
        ]
    if warnings:
        warn("\n".join(warnings))
    return provenance.attached_to(periods)


def _built(builder: PeriodBuilder, workspace: Workspace) -> tuple[pl.LazyFrame, list[str], Provenance]:
    """Run the builder's passes over the shards. Returns the periods, the warnings, and what `Panel` should know."""
    found_faults, follow_up_limits, steps = workspace.shards.sum(builder.check_follow_up)
    if refusals := found_faults.messages():
        raise LagcurveError(refusals[0])
    attrition = {} if builder.index is None else builder.index.attrition(steps)
    found = ShardReport(*workspace.shards.sum(builder.expand, follow_up_limits))
    mending, name = plan_mending(found.time_at_risk), PERIODS
    if mending:
        order = {key: position for position, key in enumerate(builder.outputs, 2)}
        positions = ([order[key] for key in keys] for keys in (builder.outcomes, builder.totals))
        workspace.shards.each(mend, mending, *positions)
        name = MENDED_PERIODS
    warnings = attrition_warnings(attrition) + found.follow_up.messages() + found.records.messages()
    warnings += mending.messages(builder.times) + age.warnings(found.too_old, builder.grid.clock)
    uncut = found.uncut.messages()
    # Every count of events rises between boundaries, so `Panel` warns of a count only if it is the treatment.
    for kind, most in (("spells", None), ("units", _MOST_SUSPECTS)):
        columns = output_columns([builder.units, *builder.joined], kind).values()
        warnings += map(uncut.pop, [name for name in columns if name in uncut][:most])
    return scan_table(workspace.keep(name), name), warnings, _provenance(builder, found, uncut, attrition)


def _provenance(
    builder: PeriodBuilder, found: ShardReport, uncut: dict[str, str], attrition: dict[str, int]
) -> Provenance:
    """What `Panel` needs to know of the result: when each column was measured, and what was carried forward."""
    names = partial(output_columns, builder.joined)
    within = {
        *names("outcome readings", "totals").values(),
        *(builder.outputs[key] for key in builder.outcomes),
    }
    return Provenance(
        frozenset(within),
        frozenset(names("readings", "spells", "counts", "codes").values()),
        {name: found.copies[key] for key, name in names("readings", "outcome readings").items()},
        uncut,
        attrition,
    )
