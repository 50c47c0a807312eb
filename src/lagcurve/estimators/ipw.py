"""Inverse probability weighting: the normalised W-weighted mean of the outcome in each period."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.time_zeros import by_unit
from lagcurve.estimators.weights.cumulative import Walk, survey_weights
from lagcurve.shard_keys import values_name


def estimate_by_weighting(context: EstimationContext) -> None:
    walk = Walk.of(context)
    (weights, totals), trials = context.shards.sum(_sums, context.arms, walk)
    # With nobody left who followed the policy there is no estimate.
    estimates = np.divide(totals, weights, out=np.full(totals.shape, np.nan), where=weights > 0)
    mean_weights = np.where(weights > 0, weights / trials, np.nan)
    context.shards.each(_store_influence, context.index, context.arms, walk, estimates, mean_weights)


def _sums(shard: Shard, arms: list[Arm], walk: Walk) -> tuple[Floats, float]:
    sums, given = np.zeros((2, len(arms), walk.periods)), survey_weights(shard)
    for position, arm in enumerate(arms):
        for period in walk.follow(shard, arm):
            weights = given * period.weights
            sums[:, position, period.lead] = weights.sum(), weights @ period.outcomes
    return sums, float(given.sum())


def _store_influence(
    shard: Shard, context: int, arms: list[Arm], walk: Walk, estimates: Floats, mean_weights: Floats
) -> None:
    for lead, by_arm in enumerate(zip(*(walk.follow(shard, arm) for arm in arms), strict=True)):
        values = [
            by_unit(shard, estimate + period.weights * (period.outcomes - estimate) / mean_weight)
            for period, estimate, mean_weight in zip(
                by_arm, estimates[:, lead], mean_weights[:, lead], strict=True
            )
        ]
        shard.save(values_name(context, lead), np.stack(values))
