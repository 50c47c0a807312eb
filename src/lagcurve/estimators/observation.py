"""Weights for being observed: M / g_M, C / g_C and D / g_D."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.store import Shard
from lagcurve.errors import LagcurveError
from lagcurve.estimators.study import Study
from lagcurve.learners.data import Layout, Regression
from lagcurve.panel import flags


@dataclass(frozen=True)
class Flag:
    column: str
    label: str
    zeros: str
    """The survey's count of the rows on which it is 0."""
    among: str | None = None
    """The rows that it is modelled on, if not all."""

    @property
    def target(self) -> str:
        return f"study.flag.{self.column}.target"

    @property
    def probability(self) -> str:
        return f"study.flag.{self.column}.probability"

    def weight(self, shard: Shard) -> Floats:
        return shard.load(f"study.weight.{self.column}")

    def floored(self, shard: Shard) -> Flags:
        return shard.load(f"study.floored.{self.column}")


M = Flag(flags.MEASURED, "measured", "unmeasured")
C = Flag(flags.STAYS, "stays", "lost_unmeasured")
D = Flag(flags.RETURNS, "returns", "lost_measured", among=flags.MAY_LEAVE)


def fit_observation_weights(study: Study) -> None:
    survey = study.survey
    before_last = range(survey.horizons[-1])
    for flag, relevant in ((M, survey.horizons), (C, before_last), (D, before_last)):
        steps = tuple(step for step in survey.steps_with(flag.zeros) if step in relevant)
        if steps:
            columns = study.with_outcome if flag is D else study.treatment_and_history
            study.shards.each(_store_target, flag, study.layout, steps)
            regression = Regression(study.matrix, columns, flag.target, (0,), steps, flag.among, binary=True)
            study.regress("missingness", regression, flag.probability, [{"model": flag.label}])
        study.shards.each(_store_weight, flag, study.layout, steps, study.floor)
        study.shards.drop(flag.target, flag.probability)


def in_steps(shard: Shard, layout: Layout, steps: tuple[int, ...]) -> Flags:
    return np.repeat(np.isin(np.arange(layout.strata), steps), np.diff(layout.starts(shard)))


def quotient(numerator: Array, probability: Floats, floor: float | Floats, model: str) -> Floats:
    """numerator / probability with the floor applied, and 0 wherever the numerator is."""
    denominator = np.where(numerator > 0, np.maximum(probability, floor), 1.0)
    if (denominator < 1e-100).any():
        raise LagcurveError(
            f"The {model!r} model gives probability 0 to something that happened, so a weight is infinite. "
            f'Use min_probability="auto", or a smoother learner.'
        )
    return np.asarray(numerator / denominator)


def _store_target(shard: Shard, flag: Flag, layout: Layout, steps: tuple[int, ...]) -> None:
    shard.save(flag.target, shard.load(flag.column)[None, layout.span(shard, steps)].astype(np.float64))


def _store_weight(shard: Shard, flag: Flag, layout: Layout, steps: tuple[int, ...], floor: float) -> None:
    value = shard.load(flag.column)
    weight, floored = value.astype(np.float64), np.zeros(len(value), bool)
    if steps:
        span, modelled = layout.span(shard, steps), in_steps(shard, layout, steps)
        if flag.among is not None:
            modelled &= shard.load(flag.among)
        probability = np.where(modelled[span], shard.load(flag.probability)[0], 1.0)
        weight[span], floored[span] = (
            quotient(value[span], probability, floor, flag.label),
            probability < floor,
        )
    shard.save(f"study.weight.{flag.column}", weight)
    shard.save(f"study.floored.{flag.column}", floored)
