"""How much each policy adds to the treatment, Z^d - Z, in each period: the curve that sensitivity analysis needs.

It comes from the same recursion as the outcome's. Diagonal 0 is known exactly, and a unit that an event has ended
adds nothing.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lagcurve.engine.store import Shard
from lagcurve.errors import LagcurveError, listed
from lagcurve.estimators.arm_set import ArmSet
from lagcurve.estimators.diagonal import Diagonal, diagonals
from lagcurve.estimators.forward import Visits
from lagcurve.estimators.loop import fill, forget, store_at_time_zero
from lagcurve.estimators.schemes import MarginallyRobust, Scheme, SequentiallyRobust, stored_by_state
from lagcurve.panel.facts import PanelFacts
from lagcurve.stored import change_name

_CURVE = "treatment change"


def require_amounts(facts: PanelFacts) -> None:
    """The bias is for one more unit of treatment, so there must be such a thing."""
    roles = facts.roles
    first, *others = roles.columns("treatment")
    profile = facts.profiles[first]
    if others:
        cause, remedy = f"{listed(roles.treatment)} are joint", "Study each by itself"
    elif profile.is_text or profile.dtype.is_temporal():
        kind = "text" if profile.is_text else "a date or time"
        cause, remedy = f"{listed(roles.treatment)} is {kind}", "Recode it as 0/1 or as a dose"
    else:
        return
    raise LagcurveError(
        f"sensitivity=True needs one numeric or binary treatment, and {cause}. {remedy}, or leave sensitivity out."
    )


def changing_leads(arm_set: ArmSet) -> tuple[int, ...]:
    """The periods in which some arm acts. In the others the curve is 0."""
    scope = arm_set.facts.scope
    leads = range(scope.leads[-1] + 1) if arm_set.settings.sensitivity else ()
    return tuple(
        lead for lead in leads if any(arm.acts_in_period(lead, scope.starts) for arm in arm_set.arms)
    )


def estimate_changes(arm_set: ArmSet) -> None:
    if not (leads := changing_leads(arm_set)):
        return
    # A missed visit hides the outcome, but its row still has a treatment.
    facts = replace(
        arm_set.facts,
        scope=replace(arm_set.facts.scope, leads=leads),
        counts=arm_set.facts.counts.with_columns(missed=0),
    )
    robust = MarginallyRobust if arm_set.settings.weighting == "marginal" else SequentiallyRobust
    scheme = robust(arm_set.arms, (-np.inf, np.inf), False, Visits.of(arm_set))
    for diagonal in diagonals(facts, arm_set.layout, arm_set.arms):
        diagonal = replace(diagonal, curve=_CURVE, after_event=0.0)
        arm_set.stage(
            f"Treatment change {diagonal.lead + 1}", partial(_fill, scheme=scheme, diagonal=diagonal)
        )
        forget(arm_set, diagonal)


def _fill(arm_set: ArmSet, scheme: Scheme, diagonal: Diagonal) -> None:
    into = change_name(arm_set.index, diagonal.lead)
    if diagonal.lead:
        fill(arm_set, scheme, diagonal, into)
    else:
        unit = arm_set.design.treatment_unit
        arm_set.shards.each(_store_changes, diagonal, arm_set.matrix.name, unit, into)


def _store_changes(shard: Shard, diagonal: Diagonal, design: str, unit: float, into: str) -> None:
    span = diagonal.span(shard)
    natural = shard.load(design)[span, 0].astype(np.float64)
    nothing = np.zeros(len(natural))
    changes = (
        move.at_policy(shard, span, nothing, (shard.load(move.name("treatment"))[span, 0] - natural) / unit)
        if move.acts_in(diagonal.steps)
        else nothing
        for move in (transition.move for transition in diagonal.transitions)
    )
    values = stored_by_state(shard, diagonal, changes)
    shard.save(diagonal.name("residuals"), np.zeros(values.shape))
    store_at_time_zero(shard, diagonal, values, into)
