"""Placebo periods: diagonal 0, with an outcome from before time zero in place of the one that follows it.

Treatment cannot change that outcome, so a difference between two policies is confounding that the history has left.
"""

from functools import partial

import numpy as np

from lagcurve.arrays import frozen, places_among
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.earlier_outcomes import earlier_outcome, is_adjusted_for
from lagcurve.estimators.setup.tallies import tallied
from lagcurve.estimators.weights.cumulative import CumulativeWeights
from lagcurve.kernels.weighted_sums import add_weighted_residuals
from lagcurve.learners.crossfit import CrossFit
from lagcurve.learners.regression.task import Regression
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.shard_keys import TRIALS, placebo_name, values_name, weights_name


def estimate_placebos(context: EstimationContext) -> None:
    """Store the influence values and weights of each placebo, as those of the lead -1, -2 and so on."""
    for lead in context.facts.scope.placebos:
        context.stage(f"Placebo {-lead}", partial(_estimate, lead=lead))
        context.shards.drop(placebo_name(lead))


def _estimate(context: EstimationContext, lead: int) -> None:
    facts, name = context.facts, partial(placebo_name, lead)
    steps, held = facts.scope.placebos[lead], is_adjusted_for(context.design.history, facts.roles, lead)
    regression = Regression(
        context.matrix,
        context.treatment_and_history,
        name("target"),
        steps,
        name("known"),
        facts.bounded,
        skips_gaps=True,
    )
    context.shards.each(_store_target, facts, lead, regression)
    model = None
    # Where the history holds that outcome its regression is the outcome itself, and where no arm acts none is needed.
    if not held and any(arm.acts_in_period(0, steps) for arm in context.arms):
        model = context.regress("outcome", regression, name("m"), [{"model": f"placebo at time {lead + 1}"}])
    cumulative = CumulativeWeights.of(context)
    context.shards.each(_store_values, context.index, context.arms, cumulative, lead, regression, model)


def _store_target(shard: Shard, facts: PanelMetadata, lead: int, regression: Regression) -> None:
    outcomes = earlier_outcome(shard, facts.roles, lead)
    shard.save(str(regression.subset), ~np.isnan(outcomes))
    shard.save(regression.target, np.nan_to_num(outcomes[regression.span(shard)]))


def _store_values(
    shard: Shard,
    context: int,
    arms: list[Arm],
    cumulative: CumulativeWeights,
    lead: int,
    regression: Regression,
    model: CrossFit | None,
) -> None:
    """φ = mᵈ + ω · (Y - m) on the trials whose earlier outcome Y is known, and 0 on the others."""
    trials, span = shard.load(TRIALS), regression.span(shard)
    known = (shard.load(str(regression.subset)) & regression.layout.in_strata(shard, regression.strata))[
        trials
    ]
    rows = trials[known]
    places, (target,) = places_among(span, rows), regression.targets(shard)
    fitted = target if model is None else model.pinned(shard, 0, shard.load(model.name)[0])

    values, weights = [], []
    for position, arm in enumerate(arms):
        first, phi = next(cumulative.follow(shard, position, arm)), np.zeros(len(rows))
        for action in (branch.action for branch in first.branches):
            replaced = None
            if model is not None and action.acts_in(regression.strata):
                (replaced,) = model.predict_replaced(shard, [(0, shard.load(action.name("treatment")))])
                replaced = model.pinned(shard, 0, replaced)[places]
            phi += action.at_policy(shard, rows, fitted[places], replaced)
        weight = frozen(first.cumulative.sum(axis=0)[known])
        add_weighted_residuals(phi, weight, frozen(target[places]), frozen(fitted[places]), None)
        values.append(tallied(shard, phi, known))
        weights.append(tallied(shard, weight, known).astype(np.float32))
    shard.save(values_name(context, lead), np.stack(values))
    shard.save(weights_name(context, lead), np.stack(weights))
