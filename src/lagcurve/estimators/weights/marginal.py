"""Marginal weights: the product of past weights, replaced by its expectation given the Markov state.

The idea is Kallus and Uehara's double reinforcement learning (arXiv 1909.05850). There is a regression for each
period since time zero and each state of a policy, pooled over the trials.
"""

from functools import partial

import numpy as np

from lagcurve.arrays import Floats, places_among, row_count
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.cumulative import CumulativeWeights
from lagcurve.learners.regression.task import Regression
from lagcurve.shard_keys import MARGINAL_WORK, NEXT, TRIALS, marginal_name, marginal_work_name

_Fits = list[tuple[Regression, str]]
"""For each state, its regression and the name of the stored predictions."""


def fit_marginal_weights(context: EstimationContext) -> None:
    shards, scope, weights = context.shards, context.facts.scope, CumulativeWeights.of(context)
    for arm in context.arms:
        for period in range(1, scope.leads[-1] + 1):
            steps, states = tuple(start + period for start in scope.starts), arm.states_by_period[period]
            name = partial(marginal_work_name, arm.index, period)
            shared = partial(Regression, context.matrix, context.history, strata=steps, skips_gaps=True)
            regressions = (shared(name("target", state), subset=name("followed", state)) for state in states)
            fits = [(each, name("fitted", state)) for each, state in zip(regressions, states, strict=True)]
            shards.each(_store_targets, weights, arm, period, fits)
            for state, (regression, fitted) in zip(states, fits, strict=True):
                label = {"model": arm.labelled("marginal weight", state), "policy": arm.policy.name}
                context.regress("treatment", regression, fitted, [label | {"step": period}])
            wanted, predicted = shards.sum(_totals, fits).T
            factors = np.divide(wanted, predicted, out=np.zeros(len(fits)), where=predicted > 0)
            shards.each(_store_weights, arm, period, fits, factors)
            shards.drop(marginal_work_name(arm.index, period - 1))
    shards.drop(MARGINAL_WORK)


def _store_targets(shard: Shard, weights: CumulativeWeights, arm: Arm, period: int, fits: _Fits) -> None:
    """Store the weight that each trial brings into the period, and flag those whose last row has r ≠ 0.

    Testing the weight itself instead would never let a unit count again.
    """
    successor, last = shard.load(NEXT), period - 1
    before = shard.load(marginal_work_name(arm.index, last, "rows") if last else TRIALS)
    arriving = shard.load(marginal_name(arm.index, last)) if last else np.ones((1, len(before)))
    ratios = weights.ratios(shard, arm, last, before)
    brought = weights.carried(shard, arm, last, before, arriving, ratios)[1]
    follows = weights.carried(shard, arm, last, before, np.ones(arriving.shape), np.abs(ratios))[0] != 0
    goes_on = successor[before] >= 0
    rows, span = successor[before[goes_on]], fits[0][0].span(shard)
    shard.save(marginal_work_name(arm.index, period, "rows"), rows)
    for (regression, _), own, flags in zip(fits, brought, follows, strict=True):
        target, followed = np.zeros(row_count(span)), np.zeros(len(successor), bool)
        target[places_among(span, rows)], followed[rows] = own, flags[goes_on]
        shard.save(regression.target, target)
        shard.save(str(regression.subset), followed)


def _totals(shard: Shard, fits: _Fits) -> Floats:
    """For each state, the sum of the weights brought in, and of their predictions."""
    both = ([*regression.targets(shard), shard.load(fitted)[0].clip(0.0)] for regression, fitted in fits)
    return np.array(
        [each @ regression.weights(shard) for each, (regression, _) in zip(both, fits, strict=True)]
    )


def _store_weights(shard: Shard, arm: Arm, period: int, fits: _Fits, factors: Floats) -> None:
    rows = shard.load(marginal_work_name(arm.index, period, "rows"))
    places = places_among(fits[0][0].span(shard), rows)
    unscaled = [
        shard.load(fitted)[0, places].clip(0.0) * shard.load(str(regression.subset))[rows]
        for regression, fitted in fits
    ]
    shard.save(marginal_name(arm.index, period), factors[:, None] * unscaled)
