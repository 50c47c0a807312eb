"""Two passes that turn the shards' input into checked, canonical rows, and survey them on the way."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.store import INPUT, Shard
from lagcurve.errors import Remarks
from lagcurve.panel import flags, followup, within
from lagcurve.panel.grid import check_grid
from lagcurve.panel.profile import profile
from lagcurve.panel.roles import ID, OUTCOME, PROPENSITY, TIME, WEIGHT, Roles
from lagcurve.panel.rules import Breach, Inspection, Rule, report
from lagcurve.panel.schedule import Schedule, make_schedule
from lagcurve.panel.sizing import MOST_TIMES, MOST_TREATMENTS, too_many_times
from lagcurve.panel.survey import Survey, Tally, conclude
from lagcurve.panel.values import duplicate_rule, number, value_rules
from lagcurve.panel.within import UNIT, is_first, is_last

ROWS = "rows"
"""The canonical rows, sorted by unit and step."""
_SORTED = "sorted"


@dataclass(frozen=True)
class _Outline:
    breaches: list[Breach]
    times: pl.Series
    spans: pl.DataFrame


def ingest(shards: Shards, roles: Roles, remarks: Remarks, *, keep_timing: bool = False) -> Survey:
    """Leave `ROWS` in every shard. With `keep_timing` they are the user's rows, not the canonical ones."""
    roles.findings.tell(roles.internal, remarks)
    outline = _merged(shards.map(_sort, roles))
    report(outline.breaches, roles, remarks)
    if len(outline.times) > MOST_TIMES:
        raise too_many_times(roles, len(outline.times))
    shards.drop(INPUT)
    check_grid(roles, outline.times.sort(), outline.spans, remarks)
    schedule = make_schedule(roles, outline.times.sort(), outline.spans)

    breaches: list[Breach] = []
    total: Tally | None = None
    for found, tally in shards.map(_settle, roles, schedule, keep_timing):
        breaches += found
        if tally is not None:
            total = tally if total is None else total + tally
    report(breaches, roles, remarks)
    shards.drop(_SORTED)
    assert total is not None
    return conclude(total, roles, schedule, remarks)


def _merged(outlines: Iterator[_Outline]) -> _Outline:
    total = next(outlines)
    for outline in outlines:
        total = _Outline(
            total.breaches + outline.breaches,
            pl.concat([total.times, outline.times]).unique(),
            pl.concat([total.spans, outline.spans]).unique(),
        )
    return total


def _sort(shard: Shard, roles: Roles) -> _Outline:
    everything = (
        shard.table(INPUT)
        .lazy()
        .sort(ID, TIME)
        .with_columns(pl.col(ID).rle_id().alias(UNIT))
        .collect(engine="in-memory")
    )
    inspection = Inspection()
    inspection.check(everything, [duplicate_rule(roles)])
    rows = followup.cut_after_end(everything, roles, inspection)
    inspection.check(rows, value_rules(roles, rows.schema))
    shard.save_table(_SORTED, rows)

    varies = rows.select(within.so_far(followup.treatment_changes(roles)).filter(is_last)).to_series()
    spans = everything.select(first=pl.col(TIME).filter(is_first), last=pl.col(TIME).filter(is_last))
    spans = spans.with_columns(most_rows=pl.lit(everything[UNIT].unique_counts().max(), pl.Int64))
    return _Outline(
        inspection.breaches, everything[TIME].unique(), spans.with_columns(varies=varies).unique()
    )


def _settle(
    shard: Shard, roles: Roles, schedule: Schedule, keep_timing: bool
) -> tuple[list[Breach], Tally | None]:
    inspection = Inspection()
    settled = followup.settle(shard.table(_SORTED), roles, schedule, inspection)
    if settled is None:
        return inspection.breaches, None
    rows = flags.canonical(settled, roles, schedule)
    shard.save_table(ROWS, settled if keep_timing else rows)

    treatments = roles.columns("treatment")
    if roles.propensity and rows.schema[treatments[0]] != pl.String:
        impossible = schedule.deciding & ((number(PROPENSITY) - number(treatments[0])).abs() == 1)
        problem = f"Column {roles.propensity!r} gives probability 0 to the treatment received"
        remedy = "It must hold the probability that treatment is 1."
        inspection.check(rows, [Rule(impossible, problem, remedy, pl.col(PROPENSITY))])

    described = [
        *treatments,
        *roles.columns("baseline"),
        *roles.columns("covariates"),
        *roles.columns("undeclared"),
    ]
    profiles = {column: profile(rows[column]) for column in described} | {OUTCOME: profile(settled[OUTCOME])}
    if roles.weights:
        profiles[WEIGHT] = profile(rows.select(pl.col(WEIGHT).filter(is_first)).to_series())
    received = rows.lazy().filter(schedule.deciding).select(treatments).unique().collect(engine="in-memory")
    values = {column: frozenset(received[column].unique().head(MOST_TREATMENTS + 1)) for column in treatments}
    tally = Tally(profiles, flags.count_by_step(rows), received.head(MOST_TREATMENTS + 1), values)
    return inspection.breaches, tally
