"""The outcomes before time zero, which placebos use, and which starts have them."""

from dataclasses import replace

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, counted
from lagcurve.panel.features.design_matrix import Lags
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.roles import OUTCOME, Roles
from lagcurve.shard_keys import ENROLLED, ORDER, ROWS, TRIAL_STEPS, TRIALS


def _outcome_lag(roles: Roles, lead: int) -> int:
    """How many rows before a time zero the outcome of a negative lead is. That of -1 is the last before treatment."""
    return -lead - roles.outcome_first


def is_adjusted_for(history: Lags, roles: Roles, lead: int) -> bool:
    """Whether a history holds the outcome of a negative lead."""
    return (OUTCOME, _outcome_lag(roles, lead)) in history


def earlier_outcome(shard: Shard, roles: Roles, lead: int) -> Floats:
    """For each working row, the outcome at a negative lead from it. NaN if it has none."""
    outcome = within.lagged(pl.col(OUTCOME).cast(pl.Float64), _outcome_lag(roles, lead))
    return shard.table(ROWS, [within.UNIT, OUTCOME]).select(outcome).to_series().to_numpy()[shard.load(ORDER)]


def with_placebos(shards: Shards, facts: PanelMetadata, count: int) -> PanelMetadata:
    """The panel's metadata, with the starts that have each of `count` earlier outcomes."""
    if not count:
        return facts
    leads = range(-1, -min(count, facts.steps) - 1, -1)
    known = shards.sum(_count_known, facts, leads)
    placebos = {
        lead: tuple(np.flatnonzero(each).tolist())
        for lead, each in zip(leads, known, strict=True)
        if each.any()
    }
    if (most := -min(placebos, default=0)) < count:
        raise LagcurveError(
            f"placebo={count} is more periods than any time zero has before it: the furthest outcome lies "
            f"{counted(most, 'period')} back. {f'Use placebo={most} or fewer' if most else 'Leave placebo out'}, or "
            f'let later rows be time zeros, with starts="all" or a shorter follow_up.'
        )
    return replace(facts, scope=replace(facts.scope, placebos=dict(sorted(placebos.items()))))


def _count_known(shard: Shard, facts: PanelMetadata, leads: range) -> Array:
    """For each lead and step, the time zeros that have that outcome."""
    enrolled = shard.load(ENROLLED)
    rows, steps = shard.load(TRIALS)[enrolled], shard.load(TRIAL_STEPS)[enrolled]
    known = (~np.isnan(earlier_outcome(shard, facts.roles, lead)[rows]) for lead in leads)
    return np.stack([np.bincount(steps[each], minlength=facts.steps) for each in known])
