"""The outcomes before time zero, which placebos use, and the steps whose time zeros have them."""

from dataclasses import replace

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, counted
from lagcurve.panel.features.design_matrix import Lags
from lagcurve.panel.rows.indicators import value_of
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.outcomes import Outcome
from lagcurve.panel.schema.roles import Roles
from lagcurve.shard_keys import ENROLLED, ORDER, ROWS, TRIAL_STEPS, TRIALS


def _outcome_lag(roles: Roles, lead: int) -> int:
    """How many rows before a time zero the outcome of a negative lead is. That of -1 is the last before treatment."""
    return -lead - roles.outcome_first


def is_adjusted_for(history: Lags, roles: Roles, outcome: Outcome, lead: int) -> bool:
    """Whether a history holds the outcome of a negative lead, in whichever role."""
    lag = _outcome_lag(roles, lead)
    return any((column, lag) in history for column, name in roles.names.items() if name == outcome.name)


def earlier_outcome(shard: Shard, roles: Roles, outcome: Outcome, lead: int) -> Floats:
    """For each working row, the outcome at a negative lead from it. NaN if it has none."""
    earlier = within.lagged(value_of(outcome), _outcome_lag(roles, lead))
    return (
        shard.table(ROWS, [within.UNIT, outcome.column])
        .select(earlier)
        .to_series()
        .to_numpy()[shard.load(ORDER)]
    )


def with_placebos(shards: Shards, facts: PanelMetadata, count: int) -> PanelMetadata:
    """The panel's metadata, with the starts that have each of `count` earlier outcomes."""
    if not count:
        return facts
    placebos = starts_with_past(shards, facts, facts.outcomes[0], count)
    if (most := -min(placebos, default=0)) < count:
        raise LagcurveError(
            f"placebo={count} is more periods than any time zero has before it: the furthest outcome lies "
            f"{counted(most, 'period')} back. {f'Use placebo={most} or fewer' if most else 'Leave placebo out'}, or "
            f'let later rows be time zeros, with starts="all" or a shorter follow_up.'
        )
    return replace(facts, scope=replace(facts.scope, placebos=placebos))


def starts_with_past(
    shards: Shards, facts: PanelMetadata, outcome: Outcome, count: int
) -> dict[int, tuple[int, ...]]:
    """For each lead from -`count` to -1, the steps at which some time zero has that earlier outcome, if any does."""
    leads = range(-min(count, facts.steps), 0)
    known = zip(leads, shards.sum(_count_known, facts, outcome, leads), strict=True)
    return {lead: tuple(np.flatnonzero(each).tolist()) for lead, each in known if each.any()}


def _count_known(shard: Shard, facts: PanelMetadata, outcome: Outcome, leads: range) -> Array:
    """Leads × steps: the number of time zeros whose outcome at that lead is known."""
    enrolled = shard.load(ENROLLED)
    rows, steps = shard.load(TRIALS)[enrolled], shard.load(TRIAL_STEPS)[enrolled]
    known = (~np.isnan(earlier_outcome(shard, facts.roles, outcome, lead)[rows]) for lead in leads)
    return np.stack([np.bincount(steps[each], minlength=facts.steps) for each in known])
