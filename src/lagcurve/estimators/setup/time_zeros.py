"""Which rows are time zeros, and so which steps and periods the curve needs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, Messages, counted, listed, shown
from lagcurve.estimators.setup.settings import Settings
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.rows import indicators
from lagcurve.panel.rows.follow_up import MISSED
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.scope import Scope
from lagcurve.panel.schema.time_index import position_of
from lagcurve.panel.schema.within import STEP
from lagcurve.policies.compile.eligibility import WHO, Eligibility
from lagcurve.shard_keys import ELIGIBLE_IF, ENROLLED, NEXT, ORDER, OWNER, RULE_HOLDS, TRIALS, UNIT_WEIGHTS


@dataclass(frozen=True)
class Enrolment:
    flow: dict[str, int]
    """The count at each stage from the panel to the time zeros; empty if those are simply the first rows."""
    follow_up: pl.DataFrame


def with_scope(
    shards: Shards,
    facts: PanelMetadata,
    eligibility: Eligibility | None,
    settings: Settings,
    messages: Messages,
) -> tuple[PanelMetadata, dict[str, int]]:
    """The panel's metadata, cut to the steps that the curve needs, and the flow so far."""
    if eligibility is not None:
        scope, flow = _sequential(shards, facts, eligibility, settings, messages)
    elif settings.follow_up is None and settings.times is None:
        return facts, {}
    else:
        scope, flow = _from_first_rows(facts, settings), {}
    return replace(facts, scope=scope, counts=facts.counts[: scope.starts[-1] + scope.periods]), flow


def _from_first_rows(facts: PanelMetadata, settings: Settings) -> Scope:
    times = facts.scope.times
    if settings.follow_up is not None and settings.follow_up > len(times):
        raise LagcurveError(
            f"follow_up={settings.follow_up} is longer than the panel, whose curve has "
            f"{counted(len(times), 'time')}. Shorten it, or leave it out."
        )
    asked = _asked(times[: settings.follow_up], settings)
    return _scope(times, asked, [lead for lead in asked if lead in facts.horizons], (0,), False)


def _asked(times: pl.Series, settings: Settings) -> list[int]:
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
    times: pl.Series, asked: list[int], leads: list[int], starts: tuple[int, ...], sequential: bool
) -> Scope:
    if not leads:
        why = " after every time zero" if sequential else ""
        raise LagcurveError(
            f"No outcome is measured{why} at time {listed(times.gather(asked))} of the curve. Choose times= and "
            f"follow_up= to suit the times at which it is."
        )
    omitted = tuple(sorted(set(range(asked[-1])) - set(asked)))
    return Scope(times[: asked[-1] + 1], tuple(leads), starts, omitted, sequential)


def _sequential(
    shards: Shards, facts: PanelMetadata, eligibility: Eligibility, settings: Settings, messages: Messages
) -> tuple[Scope, dict[str, int]]:
    assert settings.follow_up is not None
    schedule, periods, measured = facts.schedule, settings.follow_up, set(facts.horizons)
    undecided, met, attended = shards.sum(_judge, eligibility, facts)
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
    seen = np.isin(steps[:, None] + np.array(asked), list(measured))
    # One population must lie behind the whole curve: either starts go, or periods.
    complete = roomy & seen.all(axis=1)
    kept = complete if complete.any() else roomy
    leads = [lead for lead, known in zip(asked, seen[kept].all(axis=0), strict=True) if known]
    left_out = {
        "missed visits": (met - attended).sum(),
        "no treatment is decided": attended[~deciding].sum(),
        f"no room for {counted(periods, 'period')} of follow-up": attended[deciding & ~roomy].sum(),
        "nobody is measured in one of their periods": attended[roomy & ~kept].sum(),
    }
    flow = {"Units": facts.units, "Rows": facts.rows, "Eligible rows": int(met.sum())}
    flow |= {f"Left out, {why}": int(count) for why, count in left_out.items() if count}
    return _scope(times, asked, leads, tuple(np.flatnonzero(kept).tolist()), True), flow


def _judge(shard: Shard, eligibility: Eligibility, facts: PanelMetadata) -> Array:
    """By step, the rows on which the rule is null, those on which it holds, and those of them attended."""
    rows = read_rows(shard, facts)
    holds, attended = eligibility.evaluate(rows, facts), ~rows[MISSED].to_numpy()
    held = np.stack([each.fill_null(False).to_numpy() for each in holds])
    shard.save(RULE_HOLDS, held & attended)
    counted_rows = (holds[0].is_null().to_numpy(), held[0], held[0] & attended)
    return np.stack(
        [np.bincount(rows[STEP].to_numpy()[each], minlength=facts.steps) for each in counted_rows]
    )


def enrol(shards: Shards, facts: PanelMetadata, layout: Layout, flow: dict[str, int]) -> Enrolment:
    """Leave `TRIALS` and `ENROLLED` in every shard."""
    units = shards.sum(_store_trials, facts.scope, layout)
    if not facts.scope.sequential:
        return Enrolment(flow, facts.follow_up())
    shards.drop(RULE_HOLDS)
    names = ("at_risk", "measured", "lost", "events", "competing")
    counts = pl.DataFrame(shards.sum(_count_follow_up, facts.scope.periods), names, orient="row")
    table = counts.cast(pl.Int64).with_columns(
        time=facts.scope.times, events=pl.col("events") if facts.bounded else pl.lit(None, pl.Int64)
    )
    flow = flow | {"Time zeros": int(counts["at_risk"][0]), "Units with a time zero": units}
    return Enrolment(flow, table.select(facts.follow_up().columns))


def _store_trials(shard: Shard, scope: Scope, layout: Layout) -> int:
    holds = layout.in_strata(shard, scope.starts)[None]
    if scope.sequential:
        holds = holds & shard.load(RULE_HOLDS)[:, shard.load(ORDER)]
    if len(holds) > 1:
        shard.save(ELIGIBLE_IF, holds[1:])
    trials = np.flatnonzero(holds.any(axis=0))
    shard.save(TRIALS, trials.astype(np.int32))
    shard.save(ENROLLED, holds[0, trials])
    return int(np.count_nonzero(np.bincount(shard.load(OWNER)[holds[0]])))


def trial_rows(shard: Shard, periods: int) -> Iterator[tuple[Array, Array]]:
    """For each period, the positions in `TRIALS` of those that still have a row, and that row."""
    rows, successor = shard.load(TRIALS), shard.load(NEXT)
    trials = np.arange(len(rows))
    for _ in range(periods):
        # NumPy would widen the positions again for every look-up.
        rows = rows.astype(np.intp)
        yield trials, rows
        rows = successor[rows]
        going_on = rows >= 0
        trials, rows = trials[going_on], rows[going_on]


def by_unit(shard: Shard, values: Array) -> Floats:
    """The sums over each unit's trials of values that run over `TRIALS`."""
    owners = shard.load(OWNER).take(shard.load(TRIALS))
    return np.bincount(owners, values, len(shard.load(UNIT_WEIGHTS))).astype(np.float64)


def survey_weights(shard: Shard) -> Floats:
    """The survey weight of each of `TRIALS`."""
    return shard.load(UNIT_WEIGHTS)[shard.load(OWNER)[shard.load(TRIALS)]]


def fates(shard: Shard) -> tuple[Flags, ...]:
    """The working rows that are measured, that are lost afterwards, that have the event, and a competing one."""
    event = shard.load(indicators.EVENT)
    return (
        shard.load(indicators.MEASURED),
        ~(shard.load(indicators.STAYS) & shard.load(indicators.RETURNS)),
        shard.load(indicators.RESPONSE) == 1,
        shard.load(indicators.ENDED) & ~event,
    )


def _count_follow_up(shard: Shard, periods: int) -> Array:
    counted_rows = fates(shard)
    enrolled = (rows[shard.load(ENROLLED)[trials]] for trials, rows in trial_rows(shard, periods))
    return np.array(
        [[len(rows), *(np.count_nonzero(each[rows]) for each in counted_rows)] for rows in enrolled]
    )
