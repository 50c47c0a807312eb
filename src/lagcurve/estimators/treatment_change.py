"""How much each policy adds to the treatment, Z^d - Z, in each period: the curve that sensitivity analysis needs.

It comes from the same recursion as the outcome's. Diagonal 0 is known exactly, and a unit that an event has ended
adds nothing. Nor does a trial after its first event, so each event has its own curve, while other outcomes share one.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, listed
from lagcurve.estimators.methods.loop import SequentialRegression
from lagcurve.estimators.methods.sdr import SDR, AdjustedSDR, MarginalSDR
from lagcurve.estimators.recursion.diagonal import Diagonal, diagonals
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.learners.regression.matrix import Matrix
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.shard_keys import change_name

_CURVE = "treatment change"


def require_amounts(facts: PanelMetadata) -> None:
    """Refuse all but one numeric or binary treatment, since sensitivity analysis gives the bias per unit of it."""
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


def changing_leads(context: EstimationContext) -> tuple[int, ...]:
    """The periods in which some arm acts. In the others the curve is 0."""
    scope = context.facts.scope
    leads = range(scope.leads[-1] + 1) if context.settings.sensitivity else ()
    return tuple(
        lead for lead in leads if any(arm.acts_in_period(lead, scope.starts) for arm in context.arms)
    )


def estimate_changes(context: EstimationContext) -> None:
    """Store the influence values of the mean of Zᵈ - Z, for each period in which some arm acts."""
    if not (leads := changing_leads(context)):
        return
    # A missed visit hides the outcome, but its row still has a treatment.
    facts = replace(
        context.facts,
        scope=replace(context.facts.scope, leads=leads),
        counts=context.facts.counts.with_columns(missed=0),
    )
    product = AdjustedSDR() if context.settings.adjusts_weights else SDR()
    method = MarginalSDR() if context.settings.method.is_marginal else product
    responses = context.batch.responses
    responses = responses if responses.are_events else replace(responses, count=1)
    unbounded = ((-np.inf, np.inf),) * responses.count
    for diagonal in diagonals(context, facts, responses):
        diagonal = replace(diagonal, bounds=unbounded, constrained=False, curve=_CURVE, after_event=0.0)
        context.stage(
            f"Treatment change {diagonal.lead + 1}", partial(_fit, method=method, diagonal=diagonal)
        )
        method.drop_intermediates(context, diagonal)


def _fit(context: EstimationContext, method: SequentialRegression, diagonal: Diagonal) -> None:
    into = change_name(context.index, context.batch.index, diagonal.lead)
    if diagonal.lead:
        method.fit_diagonal(context, diagonal, into)
    else:
        context.shards.each(
            _store_changes, method, diagonal, context.matrix, context.design.treatment_unit, into
        )


def _store_changes(
    shard: Shard, method: SequentialRegression, diagonal: Diagonal, matrix: Matrix, unit: float, into: str
) -> None:
    """Store diagonal 0, which needs no regression: Zᵈ - Z on each row."""
    span = diagonal.span(shard)
    natural = matrix.load(shard)[span, 0].astype(np.float64)
    nothing = np.zeros(len(natural))
    changes = [
        action.at_policy(
            shard, span, nothing, (shard.load(action.name("treatment"))[span, 0] - natural) / unit
        )
        if action.acts_in(diagonal.steps)
        else nothing
        for _, action, _ in diagonal.transitions
    ]
    method.store_tracks(shard, diagonal, lambda *_: changes, {}, into)
