"""Placebo periods: diagonal 0, with an outcome from before time zero in place of the one that follows it.

Treatment cannot change that outcome, so a difference between two policies is confounding that the history has left.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lagcurve.arrays import places_among
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.earlier_outcomes import earlier_outcome, is_adjusted_for
from lagcurve.estimators.setup.tallies import tallied
from lagcurve.estimators.weights.cumulative import CumulativeWeights
from lagcurve.kernels.weighted_sums import add_weighted_residuals
from lagcurve.learners.crossfit import CrossFit
from lagcurve.learners.regression.task import Regression
from lagcurve.panel.schema.outcomes import Outcome
from lagcurve.panel.schema.roles import Roles
from lagcurve.shard_keys import TRIALS, placebo_name, values_name, weights_name


def estimate_placebos(context: EstimationContext) -> None:
    """Store the influence values and weights of each placebo, as those of the lead -1, -2 and so on."""
    for lead in context.facts.scope.placebos:
        context.stage(f"Placebo {-lead}", partial(_estimate, lead=lead))
        context.shards.drop(placebo_name(context.batch.index, lead))


def _estimate(context: EstimationContext, lead: int) -> None:
    facts, batch, name = context.facts, context.batch, partial(placebo_name, context.batch.index, lead)
    steps = facts.scope.placebos[lead]
    regression = Regression(
        context.matrix,
        context.treatment_and_history,
        name("target"),
        steps,
        name("known"),
        facts.bounded,
        tuple(map(batch.responses.column, range(len(batch.outcomes)))),
        skips_gaps=True,
    )
    context.shards.each(_store_targets, facts.roles, batch.outcomes, lead, regression)
    # Where the history holds that outcome its regression is the outcome itself, and where no arm acts none is needed.
    modelled = {
        column: {"model": f"placebo at time {lead + 1}", "outcome": outcome.index}
        for column, outcome in zip(regression.outputs, batch.outcomes, strict=True)
        if not is_adjusted_for(context.design.history, facts.roles, outcome, lead)
    }
    model = None
    if modelled and any(arm.acts_in_period(0, steps) for arm in context.arms):
        model = context.regress(
            "outcome", replace(regression, outputs=tuple(modelled)), name("m"), [*modelled.values()]
        )
    into = values_name(context.index, batch.index, lead), weights_name(context.index, batch.index, lead)
    context.shards.each(_store_values, into, context.arms, CumulativeWeights.of(context), regression, model)


def _store_targets(
    shard: Shard, roles: Roles, outcomes: tuple[Outcome, ...], lead: int, regression: Regression
) -> None:
    earlier = [earlier_outcome(shard, roles, outcome, lead) for outcome in outcomes]
    targets = (np.nan_to_num(each[regression.span(shard)]) for each in earlier)
    shard.save(str(regression.subset), ~np.isnan(earlier[0]))
    shard.save(regression.target, dict(zip(regression.outputs, targets, strict=True)))


def _store_values(
    shard: Shard,
    into: tuple[str, str],
    arms: list[Arm],
    cumulative: CumulativeWeights,
    regression: Regression,
    model: CrossFit | None,
) -> None:
    """φ = mᵈ + ω · (Y - m) on the trials whose earlier outcome Y is known, and 0 on the others."""
    trials, span = shard.load(TRIALS), regression.span(shard)
    known = (shard.load(str(regression.subset)) & regression.layout.in_strata(shard, regression.strata))[
        trials
    ]
    rows = trials[known]
    places, firsts = (
        places_among(span, rows),
        [next(cumulative.follow(shard, *each)) for each in enumerate(arms)],
    )
    weights, values = [first.cumulative.sum(axis=0)[known] for first in firsts], []
    for column, target in zip(regression.outputs, regression.targets(shard), strict=True):
        own = model if model is not None and column in model.regression.outputs else None
        output = 0 if own is None else own.regression.outputs.index(column)
        fitted = (target if own is None else own.pinned(shard, output, shard.load(own.name)[output]))[places]
        for first, weight in zip(firsts, weights, strict=True):
            phi = np.zeros(len(rows))
            for action in (branch.action for branch in first.branches):
                replaced = None
                if own is not None and action.acts_in(regression.strata):
                    (replaced,) = own.predict_replaced(shard, [output], shard.load(action.name("treatment")))
                    replaced = own.pinned(shard, output, replaced)[places]
                phi += action.at_policy(shard, rows, fitted, replaced)
            add_weighted_residuals(phi, weight, target[places], fitted, None)
            values.append(tallied(shard, phi, known))
    shard.save(into[0], np.stack(values))
    shard.save(into[1], np.stack([tallied(shard, weight, known).astype(np.float32) for weight in weights]))
