"""Two passes that turn the shards' input into checked, canonical rows, and gather the `PanelMetadata`."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards, add
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import Messages
from lagcurve.panel.lint.outcome_coding import (
    OutcomeCounts,
    count_endings,
    count_outcomes,
    count_rows_after_events,
)
from lagcurve.panel.lint.run import lint_layout
from lagcurve.panel.lint.treatment_timing import changed
from lagcurve.panel.rows import follow_up, indicators
from lagcurve.panel.rows.metadata import PanelMetadata, PanelTotals, make_metadata
from lagcurve.panel.rows.missed_visits import MissedVisits, find_missed_visits
from lagcurve.panel.rows.size_scan import MOST_TREATMENTS, too_many_times
from lagcurve.panel.schema import within
from lagcurve.panel.schema.column_stats import profile, profile_each
from lagcurve.panel.schema.roles import COMPETING, ID, OUTCOME, PROPENSITY, TIME, WEIGHT, Roles
from lagcurve.panel.schema.time_index import Schedule, make_schedule
from lagcurve.panel.schema.within import UNIT, is_first, is_last
from lagcurve.panel.validation.row_checks import Check, FailedCheck, Inspection, report
from lagcurve.panel.validation.time_grid import check_grid
from lagcurve.panel.validation.value_rules import duplicate_check, number, value_checks
from lagcurve.reshape.inputs.time_units import MOST_TIMES
from lagcurve.shard_keys import CODES, DERIVED, INPUT, ROWS, SORTED


@dataclass(frozen=True)
class _FirstPass:
    """What sorting the shards finds: failed checks, distinct times and spans, and some counts."""

    failures: list[FailedCheck]
    times: pl.Series
    spans: pl.DataFrame
    endings: Array
    units: int
    rows_after_events: int
    marks_unknown_endings: bool

    def __add__(self, other: "_FirstPass") -> "_FirstPass":
        return _FirstPass(
            self.failures + other.failures,
            pl.concat([self.times, other.times]).unique(),
            pl.concat([self.spans, other.spans]).unique(),
            self.endings + other.endings,
            self.units + other.units,
            self.rows_after_events + other.rows_after_events,
            self.marks_unknown_endings or other.marks_unknown_endings,
        )


def ingest(shards: Shards, roles: Roles, messages: Messages, *, keep_timing: bool = False) -> PanelMetadata:
    """Check the input and save it as `ROWS` in every shard. Return the panel's metadata.

    With `keep_timing` the rows keep the user's timing of the outcome, and are not made canonical.
    """
    roles.column_info.tell(roles.internal, messages)
    first_pass = shards.sum(_sort, roles)
    report(first_pass.failures, roles, messages)
    if len(first_pass.times) > MOST_TIMES:
        raise too_many_times(roles, len(first_pass.times))
    shards.drop(INPUT)
    roles = replace(roles, records_survivors=first_pass.marks_unknown_endings)
    check_grid(roles, first_pass.times.sort(), first_pass.spans, messages)
    schedule = make_schedule(roles, first_pass.times.sort(), first_pass.spans)

    failures: list[FailedCheck] = []
    total: tuple[PanelTotals, OutcomeCounts] | None = None
    missed_visits = find_missed_visits(shards, roles, schedule)
    for found, sums in shards.map(_settle, roles, schedule, missed_visits, keep_timing):
        failures += found
        if sums is not None:
            total = sums if total is None else add(total, sums)
    report(failures, roles, messages)
    shards.drop(SORTED)
    assert total is not None
    totals, outcomes = total
    missed_visits.tell(int(totals.counts["missed"].sum()), roles, messages)
    facts = replace(
        make_metadata(totals, roles, schedule, messages),
        units_given=first_pass.units,
        rows_after_events=first_pass.rows_after_events,
    )
    if not keep_timing:
        lint_layout(shards, facts, outcomes, first_pass.endings, messages)
    return facts


def read_rows(shard: Shard, facts: PanelMetadata) -> pl.DataFrame:
    """A shard's canonical rows, with any columns that were derived for rules."""
    rows = shard.table(ROWS)
    return rows.hstack(shard.table(DERIVED)) if facts.has_derived else rows


def _is_in_order(rows: pl.DataFrame) -> bool:
    ids, times = rows[ID], rows[TIME]
    if ids.has_nulls() or times.has_nulls() or not ids.is_sorted():
        return False
    return ((ids[1:] != ids[:-1]) | (times[1:] > times[:-1])).all()


def _sort(shard: Shard, roles: Roles) -> _FirstPass:
    """The first pass: sort a shard, drop rows after a unit's end, check the values, and save the rest as `SORTED`."""
    given = shard.table(INPUT)
    everything = (
        given.rechunk() if _is_in_order(given) else given.lazy().sort(ID, TIME).collect(engine="in-memory")
    )
    everything = everything.with_columns(pl.col(ID).rle_id().alias(UNIT))
    inspection = Inspection()
    inspection.check(everything, [duplicate_check(roles)])
    rows = follow_up.cut_after_end(everything, roles, inspection)
    inspection.check(rows, value_checks(roles, rows))
    shard.save_table(SORTED, rows)

    changes = follow_up.treatment_changes(roles)
    if roles.weights:
        changes &= within.at_first(number(WEIGHT)) != 0
    varies = rows.select(within.so_far(changes).filter(is_last)).to_series()
    lasts = everything.select(is_last.arg_true()).to_series().to_numpy().astype(np.int64)
    lengths = np.diff(lasts, prepend=-1)
    spans = pl.DataFrame({"first": everything[TIME][lasts - lengths + 1], "last": everything[TIME][lasts]})
    spans = spans.with_columns(most_rows=pl.lit(lengths.max(), pl.Int64))
    distinct, endings = spans.with_columns(varies=varies).unique(), count_endings(everything, roles)
    ignored = count_rows_after_events(everything, roles) if rows.height < everything.height else 0
    is_total = roles.outcome_type == "total" and roles.competing is not None
    unknown = is_total and (rows[OUTCOME].is_null() & rows[COMPETING].is_null()).any()
    return _FirstPass(
        inspection.failures, everything[TIME].unique(), distinct, endings, spans.height, ignored, unknown
    )


def _settle(
    shard: Shard, roles: Roles, schedule: Schedule, missed_visits: MissedVisits, keep_timing: bool
) -> tuple[list[FailedCheck], tuple[PanelTotals, OutcomeCounts] | None]:
    """The second pass: save a shard's `ROWS`. Return its failed checks, and its totals unless follow-up is refused."""
    inspection = Inspection()
    settled = follow_up.settle(shard.table(SORTED), roles, schedule, inspection)
    if settled is None:
        return inspection.failures, None
    settled = missed_visits.mark(settled, roles, inspection)
    rows = indicators.canonical(settled, roles, schedule)
    lists = [name for name, dtype in rows.schema.items() if dtype == pl.List]
    if lists and not keep_timing:
        shard.save_table(CODES, rows[lists])
    shard.save_table(
        ROWS, settled if keep_timing else rows.with_columns(rows[each].list.len() for each in lists)
    )

    treatments = roles.columns("treatment")
    if roles.propensity and rows.schema[treatments[0]] != pl.String:
        impossible = schedule.deciding & ((number(PROPENSITY) - number(treatments[0])).abs() == 1)
        problem = f"Column {roles.propensity!r} gives probability 0 to the treatment received"
        remedy = "It must hold the probability that treatment is 1."
        inspection.check(rows, [Check(impossible, problem, remedy, pl.col(PROPENSITY))])

    described = treatments + roles.columns("baseline", "covariates", "undeclared")
    profiles = dict(zip(described, profile_each(rows[described]), strict=True))
    profiles |= {each.column: profile(settled[each.column]) for each in roles.outcomes}
    if roles.weights:
        profiles[WEIGHT] = profile(rows.select(pl.col(WEIGHT).filter(is_first)).to_series())
    received = rows.lazy().filter(schedule.deciding).select(treatments).collect(engine="in-memory")
    received = received.to_series().unique().to_frame() if len(treatments) == 1 else received.unique()
    values = {column: frozenset(received[column].unique().head(MOST_TREATMENTS + 1)) for column in treatments}
    counts = indicators.count_by_step(rows, changed(rows.schema, treatments))
    totals = PanelTotals(profiles, counts, received.head(MOST_TREATMENTS + 1), values)
    # Nothing reads the counts of a survival outcome, so those of no rows will do.
    outcomes = count_outcomes(settled.clear() if roles.survival else settled, schedule)
    return inspection.failures, (totals, outcomes)
