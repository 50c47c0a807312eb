"""Sort the panel's outcomes into observations and batches, and store the flags and responses of each."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, Messages
from lagcurve.estimators.outcomes.census import Census, count_by_step, take_census
from lagcurve.estimators.outcomes.lint import comment_on_outcome
from lagcurve.estimators.setup.earlier_outcomes import starts_with_past
from lagcurve.estimators.setup.observation import Batch, Observation, ObservationFlags
from lagcurve.estimators.setup.settings import Settings
from lagcurve.estimators.setup.time_zeros import scope_of_further
from lagcurve.kernels.at_risk_counts import event_free_rows
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.rows import indicators
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.rows.missed_visits import SELDOM_MEASURED
from lagcurve.panel.schema.outcomes import CUMULATIVE, Outcome
from lagcurve.panel.schema.scope import Scope
from lagcurve.shard_keys import ATTENDED, MAY_MISS, NEXT, ORDER, ROWS, batch_name, observation_name

_CURVES_AT_ONCE = 12
"""The most curves (outcomes × policies) in a batch, unless one outcome has more. More need memory, and save no time."""


def batch_size(policies: int) -> int:
    """The largest number of outcomes in a batch."""
    return max(_CURVES_AT_ONCE // max(policies, 1), 1)


@dataclass(frozen=True)
class _Way:
    """One outcome's pattern of missingness, which decides the outcomes that it can share weights with."""

    alike: int
    """The index of the first outcome that is null on the same rows."""
    scope: Scope
    is_cumulative: bool
    needs_visit: bool = False
    """Whether missed visits hide it."""
    ends_when_unknown: bool = False
    """Whether it is an event that may be unknown before a later row. A trial is then lost at that row."""

    @property
    def key(self) -> Hashable:
        """What is the same for the outcomes of one observation."""
        periods = tuple((lead, self.scope.starts_with(lead)) for lead in self.scope.leads)
        return self.alike, periods, self.is_cumulative, self.ends_when_unknown


def plan_batches(
    shards: Shards,
    facts: PanelMetadata,
    layout: Layout,
    settings: Settings,
    policies: int,
    messages: Messages,
) -> list[Batch]:
    """The batches, with the primary's first, and each observation's together."""
    primary, *further = facts.outcomes
    if not (further or facts.scope.summed):
        return [
            Batch(0, (primary,), Observation(facts, _flags(0, _Way(0, facts.scope, False, _misses(facts)))))
        ]
    groups: dict[Hashable, list[tuple[Outcome, _Way]]] = {}
    for outcome, census in zip(
        facts.outcomes, take_census(shards, facts, layout, settings.placebo > 0), strict=True
    ):
        way = _way(outcome, census, facts)
        comment_on_outcome(outcome, census, way.scope, way.ends_when_unknown, facts, settings, messages)
        groups.setdefault(way.key, []).append((outcome, way))

    batches, size = list[Batch](), batch_size(policies)
    primary_ends_early = next(iter(groups.values()))[0][1].ends_when_unknown
    for index, members in enumerate(groups.values()):
        first, way = members[0]
        flags = _flags(index, way, primary_ends_early)
        own = _store_observation(shards, facts, layout, first, way, flags, settings.placebo)
        by_type: dict[str | None, list[tuple[Outcome, _Way]]] = {}
        for outcome, way in members:
            by_type.setdefault(outcome.type if outcome.index else None, []).append((outcome, way))
        for alike in by_type.values():
            # Survival and events may share their weights, and yet only the events' curves are running sums.
            scope = replace(own.scope, summed=alike[0][1].scope.summed)
            observation = Observation(replace(own, scope=scope), flags, first.index)
            for part in np.array_split(np.arange(len(alike)), -(-len(alike) // size)):
                outcomes = tuple(alike[place][0] for place in part)
                batches.append(Batch(len(batches), outcomes, observation))
    for batch in batches:
        shards.each(_store_responses, batch)
    return batches


def _misses(facts: PanelMetadata) -> bool:
    return bool(facts.steps_with("missed"))


def _way(outcome: Outcome, census: Census, facts: PanelMetadata) -> _Way:
    rows, missed = (facts.counts[name].to_numpy() for name in ("at_risk", "missed"))
    measured, at_missed = rows - census.null, missed - census.null_at_missed_visits
    expected = missed @ ((measured - at_missed) / np.maximum(rows - missed, 1))
    needs_visit = _misses(facts) and (
        not outcome.index or bool(at_missed.sum() <= SELDOM_MEASURED * expected)
    )
    scope = facts.scope
    if outcome.index:
        scope = scope_of_further(facts, outcome, np.flatnonzero(measured - at_missed * needs_visit).tolist())
    unknown = (census.null_before_next_row + at_missed * needs_visit)[: scope.horizons[-1]]
    ends_when_unknown = outcome.type == "event" and bool(unknown.any())
    if ends_when_unknown and needs_visit and missed[0] and not scope.sequential:
        raise LagcurveError(
            f"Event {outcome.name!r} is unknown from the start for the units that missed their first visit, and no "
            f"earlier row says who is like them. Remove those units, or put 0 where there can have been no event."
        )
    return _Way(census.alike, scope, outcome.type in CUMULATIVE, needs_visit, ends_when_unknown)


def _flags(index: int, way: _Way, primary_ends_early: bool = False) -> ObservationFlags:
    """The flags of the observation with this index. C and D are shared, unless an unknown event ends trials early."""
    usual, among = ObservationFlags(), ATTENDED if way.needs_visit else None
    stays, returns = usual.stays, usual.returns
    if way.ends_when_unknown:
        stays = replace(stays, column=observation_name(index, "stays"), among=among)
        returns = replace(
            returns,
            column=observation_name(index, "returns"),
            among=observation_name(index, "may leave"),
            passed=observation_name(index, "returned"),
        )
    measured = observation_name(index, "measured") if index else usual.measured.column
    of_dropout = index if way.ends_when_unknown or primary_ends_early else 0
    return ObservationFlags(
        replace(usual.measured, column=measured, among=among, owner=index),
        replace(stays, owner=of_dropout),
        replace(returns, owner=of_dropout),
        replace(usual.attends_next, owner=index),
        replace(usual.attends_first, owner=index),
    )


def _store_observation(
    shards: Shards,
    facts: PanelMetadata,
    layout: Layout,
    outcome: Outcome,
    way: _Way,
    flags: ObservationFlags,
    placebos: int,
) -> PanelMetadata:
    """Store an observation's flags, and return the panel's metadata with its counts and scope."""
    measured, *lost = map(pl.Series, shards.sum(_store_flags, facts, layout, outcome, way, flags))
    # Where the trial ends before a missed visit, nobody need stand in for those who miss it.
    missed = facts.counts["missed"] * int(way.needs_visit and not way.ends_when_unknown)
    counts = facts.counts.with_columns(
        measured=measured,
        unmeasured=pl.col("at_risk") - measured,
        lost_unmeasured=lost[0],
        lost_measured=lost[1],
        missed=missed,
    )
    scope = way.scope
    if placebos and outcome.index:
        scope = replace(scope, placebos=starts_with_past(shards, facts, outcome, placebos))
    return replace(facts, counts=counts, scope=scope)


def _store_flags(
    shard: Shard, facts: PanelMetadata, layout: Layout, outcome: Outcome, way: _Way, flags: ObservationFlags
) -> Array:
    """Store the flags that the panel's rows lack. Return 3 × steps: the rows on which M is 1, C is 0 and D is 0."""
    if outcome.index:
        response = indicators.response_of(outcome, facts.roles)
        known = shard.table(ROWS).select(response.is_not_null()).to_series().to_numpy()[shard.load(ORDER)]
        shard.save(flags.measured.column, known & shard.load(ATTENDED) if way.needs_visit else known)
    measured = shard.load(flags.measured.column)
    if way.ends_when_unknown:
        may_leave, returns = measured & shard.load(indicators.MAY_LEAVE), shard.load(indicators.RETURNS)
        if way.needs_visit:
            may_leave, successor = measured & shard.load(MAY_MISS), shard.load(NEXT)
            returns = returns & ((successor < 0) | shard.load(ATTENDED)[successor])
        is_final = layout.in_strata(shard, (facts.schedule.steps - 1,))
        shard.save(flags.stays.column, shard.load(indicators.STAYS) & (measured | is_final))
        shard.save(flags.returns.column, returns | ~may_leave)
        shard.save(str(flags.returns.among), may_leave)
        shard.save(str(flags.returns.passed), may_leave & returns)
    counted = measured, ~shard.load(flags.stays.column), ~shard.load(flags.returns.column)
    return np.stack([count_by_step(shard, layout, each) for each in counted])


def _store_responses(shard: Shard, batch: Batch) -> None:
    responses, flags = batch.responses, batch.observation.flags
    columns = [responses.column(position) for position in range(responses.count)]
    if batch.index:
        values = (indicators.response_of(each, batch.facts.roles) for each in batch.outcomes)
        table = shard.table(ROWS).select(map(pl.Expr.alias, values, columns))[shard.load(ORDER)]
        measured = pl.lit(pl.Series(shard.load(flags.measured.column)))
        shard.save(
            responses.table, table.select(pl.when(measured).then(name).otherwise(0.0) for name in columns)
        )
    if responses.are_events:
        successors = shard.load(NEXT)
        goes_on = shard.load(flags.stays.column) & shard.load(flags.returns.column) & (successors >= 0)
        free = (
            event_free_rows(responses.load(shard, each), goes_on, successors)
            for each in range(responses.count)
        )
        shard.save(batch_name(batch.index, "event-free"), dict(zip(columns, free, strict=True)))
