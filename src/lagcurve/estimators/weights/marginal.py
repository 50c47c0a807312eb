"""Marginal weights: the product of past weights, replaced by its expectation given the Markov state.

The idea is Kallus and Uehara's double reinforcement learning (arXiv 1909.05850). There is a regression for each
period since time zero and each state of a policy, pooled over the trials.
"""

from functools import partial

import numpy as np

from lagcurve.arrays import Floats, places_among, row_count, row_numbers
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.cumulative import CumulativeWeights
from lagcurve.estimators.weights.links import Link, Weighted
from lagcurve.learners.regression.complexity import Complexity, tries_everything
from lagcurve.learners.regression.task import Regression
from lagcurve.shard_keys import NEXT, TRIALS, marginal_work_name, period_weights_name

_Fits = dict[int, tuple[Regression, str]]
"""For each state, its regression and the name of the stored predictions."""


def fit_marginal_weights(
    context: EstimationContext, period: int, needed: dict[tuple[int, int], Complexity]
) -> None:
    """Regress the weights that each arm brings into a period on the history, and store the fitted weights.

    Those are clipped at 0 and rescaled to keep their sum. `needed` has the complexity that each arm's and state's last
    regression needed, and is updated in place.
    """
    shards, scope, owner = context.shards, context.facts.scope, context.flags.owner
    link = CumulativeWeights.of(context).stored_as(Link.RETURNS)
    steps = tuple(start + period for start in scope.starts if start + period < context.facts.steps)
    shared = partial(
        Regression, context.matrix, context.history, strata=steps, skips_gaps=True, least_noise=(1.0,)
    )
    for position, arm in enumerate(context.arms):
        name = partial(marginal_work_name, owner, position, period)
        fits = {
            state: (shared(name("target", state), subset=name("followed", state)), name("fitted", state))
            for state in arm.states_by_period[period]
        }
        shards.each(_store_targets, owner, position, arm, period, link, fits)
        for state, (regression, fitted) in fits.items():
            label = {"model": arm.labelled("marginal weight", state), "policy": arm.policy.name}
            afresh = tries_everything(period) or (position, state) not in needed
            last = () if afresh else (needed[position, state],)
            model = context.regress("treatment", regression, fitted, [label | {"step": period}], last)
            needed[position, state] = model.needed[0]
        wanted, predicted = shards.sum(_totals, fits).T
        factors = np.divide(wanted, predicted, out=np.zeros(len(fits)), where=predicted > 0)
        shards.each(_store_weights, owner, position, period, fits, factors)
        shards.drop(marginal_work_name(owner, position, period - 1))


def _store_targets(
    shard: Shard, owner: int, position: int, arm: Arm, period: int, link: Link, fits: _Fits
) -> None:
    """Store the weight that each trial brings into the period, and flag those whose last row has r ≠ 0.

    Testing the weight itself instead would never let a unit count again.
    """
    successor, last = shard.load(NEXT), period - 1
    before = shard.load(marginal_work_name(owner, position, last, "rows") if last else TRIALS)
    before = before[successor[before] >= 0]
    rows = successor[before]
    shard.save(marginal_work_name(owner, position, period, "rows"), rows)
    for state, (regression, _) in fits.items():
        span, followed = regression.span(shard), np.zeros(len(successor), bool)
        for action in (action for _, action, to in arm.branches(last) if to == state):
            followed[rows] |= action.ratio(shard, before) != 0
        brought = Weighted.load(shard, period_weights_name(owner, position, last, state, link)).passed_on(
            shard
        )
        target = np.zeros(row_count(span))
        target[places_among(span, brought.rows)] = brought.weights
        shard.save(regression.target, target)
        shard.save(str(regression.subset), followed)


def _totals(shard: Shard, fits: _Fits) -> Floats:
    """For each state, the sum of the weights brought in, and of their predictions."""
    return np.array(
        [
            [*regression.targets(shard), shard.load(fitted)[0].clip(0.0)] @ regression.weights(shard)
            for regression, fitted in fits.values()
        ]
    )


def _store_weights(
    shard: Shard, owner: int, position: int, period: int, fits: _Fits, factors: Floats
) -> None:
    for (state, (regression, fitted)), factor in zip(fits.items(), factors, strict=True):
        span = regression.span(shard)
        predicted = Weighted(row_numbers(span), factor * shard.load(fitted)[0].clip(0.0))
        followers = predicted.times(shard.load(str(regression.subset))[span])
        followers.save(shard, marginal_work_name(owner, position, period, "weights", state))
