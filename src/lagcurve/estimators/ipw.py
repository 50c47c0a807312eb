"""Inverse probability weighting: the normalised W-weighted mean of the outcome in each period."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.estimators.arm_set import ArmSet
from lagcurve.estimators.arms import Arm
from lagcurve.estimators.time_zeros import by_unit
from lagcurve.estimators.walk import Walk, survey_weights
from lagcurve.stored import values_name


def estimate_by_weighting(arm_set: ArmSet) -> None:
    walk = Walk.of(arm_set)
    (weights, totals), trials = arm_set.shards.sum(_sums, arm_set.arms, walk)
    # With nobody left who followed the policy there is no estimate.
    estimates = np.divide(totals, weights, out=np.full(totals.shape, np.nan), where=weights > 0)
    mean_weights = np.where(weights > 0, weights / trials, np.nan)
    arm_set.shards.each(_store_influence, arm_set.index, arm_set.arms, walk, estimates, mean_weights)


def _sums(shard: Shard, arms: list[Arm], walk: Walk) -> tuple[Floats, float]:
    sums, given = np.zeros((2, len(arms), walk.periods)), survey_weights(shard)
    for position, arm in enumerate(arms):
        for period in walk.follow(shard, arm):
            weights = given * period.weights
            sums[:, position, period.lead] = weights.sum(), weights @ period.outcomes
    return sums, float(given.sum())


def _store_influence(
    shard: Shard, arm_set: int, arms: list[Arm], walk: Walk, estimates: Floats, mean_weights: Floats
) -> None:
    for lead, by_arm in enumerate(zip(*(walk.follow(shard, arm) for arm in arms), strict=True)):
        values = [
            by_unit(shard, estimate + period.weights * (period.outcomes - estimate) / mean_weight)
            for period, estimate, mean_weight in zip(
                by_arm, estimates[:, lead], mean_weights[:, lead], strict=True
            )
        ]
        shard.save(values_name(arm_set, lead), np.stack(values))
