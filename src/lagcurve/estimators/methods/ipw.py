"""Inverse probability weighting: the normalised weighted mean of the outcome in each period."""

import numpy as np

from lagcurve.arrays import Floats, frozen
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.methods.base import Method
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.tallies import tallied
from lagcurve.estimators.setup.time_zeros import survey_weights, time_zeros, weight_of_time_zeros
from lagcurve.estimators.weights.cumulative import CumulativeWeights
from lagcurve.kernels.weighted_sums import add_weighted_residuals
from lagcurve.shard_keys import TALLY_OF_TRIAL, values_name


class IPW(Method):
    """Hájek's estimator θ = ΣWY / ΣW, whose influence value for a trial is θ + W · (Y - θ) / mean(W)."""

    name, title = "ipw", "inverse probability weighting (IPW)"
    assumptions = (
        "The weight models are right. Standard errors treat fitted weights as known, so they are "
        'conservative, at times twice too large; method="sdr" or "tmle" has no such excess.',
    )
    models_outcome, why_not_marginal = False, "would have no valid standard error"

    def estimate(self, context: EstimationContext) -> None:
        context.stage("Weighted means", _weighted_means)


def _weighted_means(context: EstimationContext) -> None:
    cumulative = CumulativeWeights.of(context)
    (weights, totals), trials = context.shards.sum(_sums, context.arms, cumulative)
    # With nobody left who followed the policy there is no estimate.
    estimates = np.divide(totals, weights, out=np.full(totals.shape, np.nan), where=weights > 0)
    mean_weights = np.divide(weights, trials[:, None], out=np.full(totals.shape, np.nan), where=weights > 0)
    context.shards.each(_store_influence, context.index, context.arms, cumulative, estimates, mean_weights)


def _sums(shard: Shard, arms: list[Arm], cumulative: CumulativeWeights) -> tuple[Floats, Floats]:
    """ΣW and ΣWY for each period and arm, and the weight of each period's time zeros."""
    sums, given = np.zeros((2, cumulative.scope.periods, len(arms))), survey_weights(shard)
    for position, arm in enumerate(arms):
        for period in cumulative.follow(shard, position, arm):
            weights = given * period.weights
            sums[:, period.lead, position] = weights.sum(), weights @ period.outcomes
    return sums, weight_of_time_zeros(shard, cumulative.scope)


def _store_influence(
    shard: Shard,
    context: int,
    arms: list[Arm],
    cumulative: CumulativeWeights,
    estimates: Floats,
    means: Floats,
) -> None:
    owners = shard.load(TALLY_OF_TRIAL).astype(np.int64)
    for lead, by_arm in enumerate(
        zip(*(cumulative.follow(shard, *each) for each in enumerate(arms)), strict=True)
    ):
        enrolled = time_zeros(shard, cumulative.scope, lead)
        values = np.stack([tallied(shard, estimate * enrolled) for estimate in estimates[lead]])
        for own, period, estimate, mean in zip(values, by_arm, estimates[lead], means[lead], strict=True):
            weights, fitted = frozen(period.weights / mean), frozen(np.full(len(owners), estimate))
            add_weighted_residuals(own, weights, frozen(period.outcomes), fitted, owners)
        shard.save(values_name(context, lead), values)
