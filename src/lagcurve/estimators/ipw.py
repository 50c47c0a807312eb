"""Inverse probability weighting: the normalised W-weighted mean of the outcome at each horizon."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.estimators.arms import Arm
from lagcurve.estimators.forward import horizons
from lagcurve.estimators.influence import influence_name
from lagcurve.estimators.study import Study
from lagcurve.learners.data import Layout


def estimate_by_weighting(study: Study) -> None:
    weights, totals = study.shards.sum(_sums, study.arms, study.layout)
    # With nobody left who followed the policy there is no estimate.
    estimates = np.divide(totals, weights, out=np.full(totals.shape, np.nan), where=weights > 0)
    mean_weights = np.where(weights > 0, weights / study.survey.units, np.nan)
    study.shards.each(_store_influence, study.index, study.arms, study.layout, estimates, mean_weights)


def _sums(shard: Shard, arms: list[Arm], layout: Layout) -> Floats:
    survey_weights = layout.weights(shard, layout.span(shard, (0,)))
    sums = np.zeros((2, len(arms), layout.strata))
    for position, arm in enumerate(arms):
        for horizon in horizons(shard, shard.load(arm.name("omega")), layout):
            weights = survey_weights * horizon.weights
            sums[:, position, horizon.step] = weights.sum(), weights @ horizon.outcomes
    return sums


def _store_influence(
    shard: Shard, study: int, arms: list[Arm], layout: Layout, estimates: Floats, mean_weights: Floats
) -> None:
    by_arm = [horizons(shard, shard.load(arm.name("omega")), layout) for arm in arms]
    for step, at_step in enumerate(zip(*by_arm, strict=True)):
        values = [
            estimate + horizon.weights * (horizon.outcomes - estimate) / mean_weight
            for horizon, estimate, mean_weight in zip(
                at_step, estimates[:, step], mean_weights[:, step], strict=True
            )
        ]
        shard.save(influence_name(study, step), np.stack(values))
