"""Weights for being observed: M / g_M, C / g_C, D / g_D and, where visits are missed, A / g_A."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.floors import flag_floor
from lagcurve.estimators.weights.links import Link
from lagcurve.learners.regression.matrix import Layout, Matrix
from lagcurve.learners.regression.task import Regression
from lagcurve.panel.rows import indicators
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.shard_keys import ATTENDED, ATTENDED_NEXT, ATTENDS_NEXT, MAY_MISS, RETURNED, flag_name

TIE = 1e-9
"""A probability within this share of the floor equals it, so that rounding does not decide which rows are floored."""


@dataclass(frozen=True)
class Flag:
    """An indicator of being observed, which is modelled so that its weight, indicator / probability, can be stored."""

    column: str
    label: str
    """Its name in `learners()`, which is also that of its `Link`."""
    among: str | None = None
    """The name of the flags for the rows that it is modelled on, if not all."""
    passed: str | None = None
    """The name of the flags for the rows that it is modelled on and on which it is 1."""

    @property
    def target(self) -> str:
        return flag_name(self.column, "target")

    @property
    def probability(self) -> str:
        return flag_name(self.column, "probability")

    def weight(self, shard: Shard) -> Floats:
        return shard.load(flag_name(self.column, "weight"))

    def floored(self, shard: Shard) -> Flags:
        return shard.load(flag_name(self.column, "floored"))


M = Flag(indicators.MEASURED, "measured")
C = Flag(indicators.STAYS, "stays")
D = Flag(indicators.RETURNS, "returns", among=indicators.MAY_LEAVE, passed=RETURNED)
A = Flag(ATTENDS_NEXT, "attends next", among=MAY_MISS, passed=ATTENDED_NEXT)
"""The flag that takes the place of D on the last step before a horizon, in a panel with missed visits."""
FIRST = Flag(ATTENDED, "attends first")


def last_return(facts: PanelMetadata) -> tuple[Flag, set[int]]:
    """The flag for reaching the row of a horizon from the row before, and the steps at which it can be 0."""
    leavers = set(facts.steps_with("lost_measured"))
    if missed := facts.steps_with("missed"):
        return A, leavers | {step - 1 for step in missed if step}
    return D, leavers


@dataclass(frozen=True)
class FlagModel:
    """A flag, the steps at which it is modelled, and the columns that it is modelled on."""

    flag: Flag
    steps: tuple[int, ...]
    columns: range


def flag_models(context: EstimationContext) -> dict[Link, FlagModel]:
    """The model behind each link of being observed."""
    facts = context.facts

    def model(flag: Flag, zeros: Iterable[int], relevant: Iterable[int], columns: range) -> FlagModel:
        return FlagModel(flag, tuple(sorted(set(zeros) & set(relevant))), columns)

    before_last, counts = range(facts.horizons[-1]), facts.counts
    returning, absences = last_return(facts)
    measured = replace(M, among=ATTENDED) if returning is A else M
    hidden = (counts["unmeasured"] > counts["missed"]).arg_true()
    models = {
        Link.MEASURED: model(measured, hidden, facts.horizons, context.treatment_and_history),
        Link.STAYS: model(C, facts.steps_with("lost_unmeasured"), before_last, context.treatment_and_history),
        Link.RETURNS: model(D, facts.steps_with("lost_measured"), before_last, context.with_outcome),
    }
    if returning is A:
        before_horizons = (horizon - 1 for horizon in facts.horizons)
        models[Link.ATTENDS_NEXT] = model(A, absences, before_horizons, context.with_outcome)
    return models


def fit_observation_weights(context: EstimationContext) -> None:
    for model in flag_models(context).values():
        fit_flag(context, model, context.matrix)


def fit_flag(context: EstimationContext, model: FlagModel, matrix: Matrix) -> None:
    """Store the flag's weight. Outside the model's steps its probability is taken to be 1."""
    flag, steps, floor = model.flag, model.steps, context.floor
    if steps:
        context.shards.each(_store_target, flag, context.layout, steps)
        regression = Regression(matrix, model.columns, flag.target, steps, flag.among, binary=True)
        context.regress("missingness", regression, flag.probability, [{"model": flag.label}])
        floor = flag_floor(context, regression)
    eased = context.settings.eases_floor("missingness")
    context.shards.each(_store_weight, flag, context.layout, steps, floor, eased)
    context.shards.drop(flag.target, flag.probability)


def quotient(
    numerator: Array, probability: Floats, floor: float | Floats, model: str, eased: bool = False
) -> Floats:
    """numerator / probability with the floor applied, and 0 wherever the numerator is.

    An `eased` floor is approached gradually: it lifts a probability three times as high by a twentieth.
    """
    denominator = (
        np.hypot(probability, floor) / np.hypot(1, floor) if eased else np.maximum(probability, floor)
    )
    np.copyto(denominator, 1.0, where=~(numerator > 0))
    if (denominator < 1e-100).any():
        raise LagcurveError(
            f"The {model!r} model gives probability 0 to something that happened, so a weight is infinite. "
            f'Use min_probability="auto", or a smoother learner.'
        )
    return np.divide(numerator, denominator, out=denominator)


def _store_target(shard: Shard, flag: Flag, layout: Layout, steps: tuple[int, ...]) -> None:
    shard.save(flag.target, shard.load(flag.column)[layout.span(shard, steps)].astype(np.float64))


def _store_weight(
    shard: Shard, flag: Flag, layout: Layout, steps: tuple[int, ...], floor: float, eased: bool
) -> None:
    value = shard.load(flag.column)
    weight, floored = value.astype(np.float64), np.zeros(len(value), bool)
    if steps:
        span, modelled = layout.span(shard, steps), layout.in_strata(shard, steps)
        if flag.among is not None:
            modelled &= shard.load(flag.among)
        probability = np.where(modelled[span], shard.load(flag.probability)[0], 1.0)
        weight[span], floored[span] = (
            quotient(value[span], probability, floor, flag.label, eased),
            probability < floor * (1 - TIE),
        )
    shard.save(flag_name(flag.column, "weight"), weight)
    shard.save(flag_name(flag.column, "floored"), floored)
