"""Which rows are time zeros, and so which steps and periods the curve needs."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, Messages, counted, listed, shown
from lagcurve.estimators.setup.settings import Settings
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.rows.flow import TIME_ZEROS, FlowStep, panel_flow
from lagcurve.panel.rows.follow_up import MISSED
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.outcomes import SUMMED, Outcome
from lagcurve.panel.schema.scope import Scope
from lagcurve.panel.schema.time_index import position_of
from lagcurve.panel.schema.within import STEP, UNIT
from lagcurve.policies.compile.eligibility import WHO, Eligibility
from lagcurve.shard_keys import (
    ELIGIBLE_IF,
    ENROLLED,
    NEXT,
    ORDER,
    OWNER,
    ROWS,
    RULE_HOLDS,
    TRIAL_STEPS,
    TRIALS,
    UNIT_WEIGHTS,
)


def with_scope(
    shards: Shards,
    facts: PanelMetadata,
    eligibility: Eligibility | None,
    settings: Settings,
    messages: Messages,
) -> tuple[PanelMetadata, list[FlowStep]]:
    """The panel's metadata, cut to the steps that the curve needs, and the counts for the flow diagram."""
    flow = panel_flow(facts)
    if eligibility is not None:
        scope, selection = _sequential(shards, facts, eligibility, settings, messages)
        flow, steps = flow + selection, min(scope.starts[-1] + scope.periods, facts.horizons[-1] + 1)
    elif settings.follow_up is None and settings.times is None and facts.outcome_type not in SUMMED:
        return facts, flow
    else:
        scope = _from_first_rows(facts, settings)
        steps = scope.periods
    return replace(facts, scope=scope, counts=facts.counts[:steps]), flow


def _from_first_rows(facts: PanelMetadata, settings: Settings) -> Scope:
    """The scope of a curve whose time zeros are the units' first rows."""
    times = facts.scope.times
    if settings.follow_up is not None and settings.follow_up > len(times):
        raise LagcurveError(
            f"follow_up={settings.follow_up} is longer than the panel, whose curve has "
            f"{counted(len(times), 'time')}. Shorten it, or leave it out."
        )
    asked = _asked(times[: settings.follow_up], settings)
    (known,) = _are_measured(np.zeros(1, int), asked, facts.horizons, facts.outcomes[0])
    return _scope(times, asked, known, (0,), False, facts.outcomes[0])


def scope_of_further(facts: PanelMetadata, outcome: Outcome, steps: list[int]) -> Scope:
    """The scope of a further outcome that is measured at `steps`: the primary's time zeros, with its own periods."""
    if not steps:
        raise LagcurveError(
            f"No outcome is measured for {outcome.name!r}: it is null after every treatment. Put 0 where nothing "
            f"happened, or leave it out."
        )
    scope, measured = facts.scope, frozenset(step for step in steps if step <= facts.horizons[-1])
    asked = [lead for lead in range(scope.leads[-1] + 1) if lead not in scope.omitted]
    seen = _are_measured(np.array(scope.starts), asked, measured, outcome)
    known = np.asarray(seen.all(axis=0) if scope.measured is None else seen.any(axis=0))
    own = _scope(scope.times, asked, known, scope.starts, scope.sequential, outcome)
    return replace(
        scope, leads=own.leads, summed=own.summed, measured=None if scope.measured is None else measured
    )


def _are_measured(starts: Array, asked: list[int], measured: Collection[int], outcome: Outcome) -> Flags:
    """Starts × asked periods: whether someone has the outcome there and, for a running sum, in every period before."""
    seen = np.isin(starts[:, None] + np.arange(asked[-1] + 1), list(measured))
    return (np.logical_and.accumulate(seen, axis=1) if outcome.type in SUMMED else seen)[:, asked]


def _asked(times: pl.Series, settings: Settings) -> list[int]:
    """The leads of the periods that the argument `times` asks for: by default, all."""
    if settings.times is None:
        return list(range(len(times)))
    leads = set()
    for time in settings.times:
        if (lead := position_of(time, times)) is None or isinstance(time, bool):
            raise LagcurveError(
                f"times names {shown(time)}, which is not a time of the curve. Choose from {listed(times, 12)}."
            )
        leads.add(lead)
    return sorted(leads)


def _scope(
    times: pl.Series,
    asked: list[int],
    known: Flags,
    starts: tuple[int, ...],
    sequential: bool,
    outcome: Outcome,
) -> Scope:
    """The scope for the `asked` leads, of which `known` flags those with a measured outcome."""
    leads, summed = np.compress(known, asked).tolist(), outcome.type in SUMMED
    if not leads:
        why = f" for {outcome.name!r}" * bool(outcome.index) + " after every time zero" * sequential
        remedy = "Choose times= and follow_up= to suit the times at which it is."
        if summed:
            why, remedy = (
                f"{why} in every period",
                "A sum needs them all: put 0 where nothing happened.",
            )
        when = f"{'until' if summed else 'at'} time {listed(times.gather(asked))}"
        raise LagcurveError(f"No outcome is measured{why} {when} of the curve. {remedy}")
    omitted = tuple(sorted(set(range(asked[-1])) - set(asked)))
    needed = range(leads[-1] + 1) if summed else leads
    return Scope(times[: asked[-1] + 1], tuple(needed), starts, omitted, sequential, summed=summed)


def _sequential(
    shards: Shards, facts: PanelMetadata, eligibility: Eligibility, settings: Settings, messages: Messages
) -> tuple[Scope, list[FlowStep]]:
    """The scope of sequential trials under an eligibility rule, and the flow diagram's steps of selection."""
    assert settings.follow_up is not None
    schedule, periods, measured = facts.schedule, settings.follow_up, set(facts.horizons)
    (undecided, met, attended), sizes = shards.sum(_evaluate_eligibility, eligibility, facts)
    if undecided.any():
        messages.note(
            f"{WHO} is null on {counted(int(undecided.sum()), 'row')}, which are not eligible. A lag is null on a "
            f"unit's first row: use fill_null or COALESCE if such rows should count."
        )
    if not met.any():
        raise LagcurveError(
            f"No row is eligible: {eligibility.text} holds on none of the {counted(facts.rows, 'row')}, and is "
            f"null on {undecided.sum():,}. Check the rule; a lag is null on a unit's first row."
        )
    steps = np.arange(facts.steps)
    deciding = np.isin(steps, schedule.decisions) & (attended > 0)
    if not deciding.any():
        raise LagcurveError(
            f"No eligible row is an attended visit at which treatment is decided, as it is at "
            f"{listed(schedule.times.gather(list(schedule.decisions)))}. Change the rule, or treatment_times."
        )
    roomy = deciding & (steps <= int(facts.horizons[-1]) + 1 - periods)
    if not roomy.any():
        first = int(deciding.argmax())
        room = counted(max(facts.horizons[-1] + 1 - first, 0), "period")
        raise LagcurveError(
            f"No eligible row has room for follow_up={periods}. The earliest is at {facts.roles.time} "
            f"{shown(schedule.times[first])}, which leaves {room}. Shorten follow_up."
        )
    times = pl.int_range(1, periods + 1, eager=True)
    asked = _asked(times, settings)
    seen = _are_measured(steps, asked, measured, facts.outcomes[0])
    if settings.starts == "all":
        kept = deciding & seen.any(axis=1)
        roomy, known, reach = (
            deciding & (steps + asked[0] <= facts.horizons[-1]),
            seen[kept].any(axis=0),
            asked[0] + 1,
        )
    else:
        # The whole curve needs one population: keep the starts measured in every period or, if there are none,
        # the periods measured after every start.
        complete = roomy & seen.all(axis=1)
        kept = complete if complete.any() else roomy
        known, reach = seen[kept].all(axis=0), periods
    scope = _scope(times, asked, known, tuple(np.flatnonzero(kept).tolist()), True, facts.outcomes[0])
    remaining = {
        "missed visits": np.ones(facts.steps, bool),
        "no treatment is decided": deciding,
        f"no room for {counted(reach, 'period')} of follow-up": roomy,
        f"nobody is measured in {'any' if settings.starts == 'all' else 'one'} of their periods": kept,
    }
    flow = [FlowStep(name, *size) for name, size in zip(eligibility.criteria, sizes.tolist(), strict=True)]
    for why, size in zip(remaining, shards.sum(_count_at, list(remaining.values())).tolist(), strict=True):
        flow += [FlowStep.excluding(why, *size)] * (size[0] < (flow[-1].rows or 0))
    flow.append(flow[-1]._replace(step=TIME_ZEROS))
    return replace(scope, measured=frozenset(measured) if settings.starts == "all" else None), flow


def _evaluate_eligibility(
    shard: Shard, eligibility: Eligibility, facts: PanelMetadata
) -> tuple[Array, Array]:
    """Evaluate the eligibility rule, store `RULE_HOLDS`, and return two tables of counts.

    The first is 3 × steps: the rows on which the rule is null, on which it holds, and on which it holds at an attended
    visit. The second is criteria × 2: the rows and the units that remain after each criterion.
    """
    rows = read_rows(shard, facts)
    holds, attended = eligibility.evaluate(rows, facts), ~rows[MISSED].to_numpy()
    held = np.stack([each.fill_null(False).to_numpy() for each in holds])
    shard.save(RULE_HOLDS, held & attended)
    counted_rows = (holds[0].is_null().to_numpy(), held[0], held[0] & attended)
    by_step = [np.bincount(rows[STEP].to_numpy()[each], minlength=facts.steps) for each in counted_rows]
    cumulative_criteria = (
        eligibility.cumulative_criteria(rows, facts) if len(eligibility.criteria) > 1 else holds[:1]
    )
    return np.stack(by_step), _sizes(rows, (each.fill_null(False).to_numpy() for each in cumulative_criteria))


def _count_at(shard: Shard, steps: list[Flags]) -> Array:
    """For each mask over the steps, the number of eligible, attended rows at those steps, and of their units."""
    rows = shard.table(ROWS, [UNIT, STEP]).filter(shard.load(RULE_HOLDS)[0])
    return _sizes(rows, (each[rows[STEP].to_numpy()] for each in steps))


def _sizes(rows: pl.DataFrame, chosen: Iterable[Flags]) -> Array:
    units = (rows[UNIT].to_numpy()[each] for each in chosen)
    return np.array([[len(each), np.count_nonzero(np.bincount(each))] for each in units])


def enrol(shards: Shards, scope: Scope, layout: Layout) -> None:
    """Leave `TRIALS` and `ENROLLED` in every shard."""
    shards.each(_store_trials, scope, layout)
    if scope.sequential:
        shards.drop(RULE_HOLDS)


def _store_trials(shard: Shard, scope: Scope, layout: Layout) -> None:
    holds = layout.in_strata(shard, scope.starts)[None]
    if scope.sequential:
        holds = holds & shard.load(RULE_HOLDS)[:, shard.load(ORDER)]
    if len(holds) > 1:
        shard.save(ELIGIBLE_IF, holds[1:])
    trials = np.flatnonzero(holds.any(axis=0))
    shard.save(TRIALS, trials.astype(np.int32))
    shard.save(ENROLLED, holds[0, trials])
    shard.save(TRIAL_STEPS, layout.strata_of(shard, trials).astype(np.int16))


def have_room(shard: Shard, scope: Scope, lead: int) -> Flags:
    """For each of `TRIALS`, whether it starts at a step that has the outcomes which this period needs."""
    if scope.measured is None:
        return np.ones(len(shard.load(TRIALS)), bool)
    return np.isin(shard.load(TRIAL_STEPS), scope.starts_with(lead))


def time_zeros(shard: Shard, scope: Scope, lead: int) -> Flags:
    """For each of `TRIALS`, whether it is one of the time zeros that a period's estimate is the mean over."""
    return (
        shard.load(ENROLLED)
        if scope.measured is None
        else shard.load(ENROLLED) & have_room(shard, scope, lead)
    )


def weight_of_time_zeros(shard: Shard, scope: Scope) -> Floats:
    """For each period, the sum of the survey weights of its time zeros."""
    given, leads = survey_weights(shard), range(1 if scope.measured is None else scope.periods)
    return np.array([given @ time_zeros(shard, scope, lead) for lead in leads]) * np.ones(scope.periods)


def trial_rows(shard: Shard, periods: int) -> Iterator[tuple[Array, Array]]:
    """For each period, the positions in `TRIALS` of those that still have a row, and that row."""
    rows, successor = shard.load(TRIALS), shard.load(NEXT)
    trials = np.arange(len(rows))
    for _ in range(periods):
        # NumPy would widen the positions again for every look-up.
        rows = rows.astype(np.intp)
        yield trials, rows
        rows = successor[rows]
        if not (going_on := rows >= 0).all():
            trials, rows = trials[going_on], rows[going_on]


def survey_weights(shard: Shard) -> Floats:
    """The survey weight of each of `TRIALS`."""
    return shard.load(UNIT_WEIGHTS)[shard.load(OWNER)[shard.load(TRIALS)]]
