"""Inverse probability weighting: the normalised weighted mean of the outcome in each period."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.methods.base import Method
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.observation import Responses
from lagcurve.estimators.setup.tallies import tallied
from lagcurve.estimators.setup.time_zeros import have_room, survey_weights, time_zeros, weight_of_time_zeros
from lagcurve.estimators.weights.cumulative import CumulativeWeights, Period
from lagcurve.kernels.weighted_sums import add_weighted_residuals
from lagcurve.shard_keys import TALLY_OF_TRIAL, TRIALS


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


@dataclass(frozen=True)
class _Plan:
    """What a shard needs to compute the weights and outcomes of a batch's curves."""

    arms: list[Arm]
    cumulative: CumulativeWeights
    responses: Responses

    def periods(self, shard: Shard) -> Iterator[list[tuple[Floats, Floats]]]:
        """For each period and curve, W and Y on all of `TRIALS`."""
        trials = len(shard.load(TRIALS))
        courses = [
            [
                _Course(self, position, np.zeros(trials), np.zeros(trials), np.zeros(trials, bool))
                for _ in self.arms
            ]
            for position in range(self.responses.count)
        ]
        for by_arm in zip(
            *(self.cumulative.follow(shard, *each) for each in enumerate(self.arms)), strict=True
        ):
            yield [
                course.at(shard, period)
                for own in courses
                for course, period in zip(own, by_arm, strict=True)
            ]


@dataclass(frozen=True)
class _Course:
    """The weight and outcome of each of a shard's trials, for one outcome and arm, updated period by period."""

    plan: _Plan
    position: int
    outcomes: Floats
    last_weights: Floats
    has_had_event: Flags

    def at(self, shard: Shard, period: Period) -> tuple[Floats, Floats]:
        """Advance to a period, and return W and Y. After its last row a trial keeps its Y, or in a sum has 0."""
        scope, responses, outcomes = self.plan.cumulative.scope, self.plan.responses, self.outcomes
        if scope.summed:
            outcomes.fill(0.0)
        outcomes[period.trials] = responses.load(shard, self.position)[period.rows]
        if not responses.are_events:
            return period.weights, outcomes
        outcomes[self.has_had_event] = 0.0
        np.copyto(self.last_weights, period.weights, where=~self.has_had_event)
        self.has_had_event[outcomes > 0] = True
        return self.last_weights * have_room(shard, scope, period.lead), outcomes


def _weighted_means(context: EstimationContext) -> None:
    plan = _Plan(context.arms, CumulativeWeights.of(context), context.batch.responses)
    (weights, totals), trials = context.shards.sum(_sums, plan)
    # With nobody left who followed the policy there is no estimate.
    estimates = np.divide(totals, weights, out=np.full(totals.shape, np.nan), where=weights > 0)
    mean_weights = np.divide(weights, trials[:, None], out=np.full(totals.shape, np.nan), where=weights > 0)
    names = {lead: context.values_name(lead) for lead in context.facts.scope.leads}
    context.shards.each(_store_influence, plan, names, estimates, mean_weights)


def _sums(shard: Shard, plan: _Plan) -> tuple[Floats, Floats]:
    """ΣW and ΣWY for each period and curve, and the weight of each period's time zeros."""
    given = survey_weights(shard)
    sums = [
        [(given @ weights, (given * weights) @ outcomes) for weights, outcomes in curves]
        for curves in plan.periods(shard)
    ]
    return np.moveaxis(np.array(sums), 2, 0), weight_of_time_zeros(shard, plan.cumulative.scope)


def _store_influence(
    shard: Shard, plan: _Plan, names: dict[int, str], estimates: Floats, means: Floats
) -> None:
    owners = shard.load(TALLY_OF_TRIAL).astype(np.int64)
    for lead, curves in enumerate(plan.periods(shard)):
        if lead not in names:
            continue
        enrolled = time_zeros(shard, plan.cumulative.scope, lead)
        values = np.stack([tallied(shard, estimate * enrolled) for estimate in estimates[lead]])
        for own, (weights, outcomes), estimate, mean in zip(
            values, curves, estimates[lead], means[lead], strict=True
        ):
            fitted = np.full(len(owners), estimate)
            add_weighted_residuals(own, weights / mean, outcomes, fitted, owners)
        shard.save(names[lead], values)
