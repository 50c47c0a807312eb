"""Weights for being observed: M / g_M, C / g_C, D / g_D and, where visits are missed, A / g_A."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.observation import Flag, ObservationFlags
from lagcurve.estimators.weights.floors import flag_floor
from lagcurve.estimators.weights.links import Link
from lagcurve.learners.regression.matrix import Layout, Matrix
from lagcurve.learners.regression.task import Regression
from lagcurve.panel.rows.metadata import PanelMetadata

TIE = 1e-9
"""A probability within this share of the floor equals it, so that rounding does not decide which rows are floored."""


def last_return(facts: PanelMetadata, flags: ObservationFlags) -> tuple[Flag, set[int]]:
    """The flag for reaching a horizon's row (A if visits are missed, else D), and the steps where it can be 0."""
    leavers = set(facts.steps_with("lost_measured"))
    if missed := facts.steps_with("missed"):
        return flags.attends_next, leavers | {step - 1 for step in missed if step}
    return flags.returns, leavers


@dataclass(frozen=True)
class FlagModel:
    """A flag, the steps at which it is modelled, and the columns that it is modelled on."""

    flag: Flag
    steps: tuple[int, ...]
    columns: range


def flag_models(context: EstimationContext) -> dict[Link, FlagModel]:
    """The model of each flag for being observed, by the link that it weights."""
    facts, flags = context.facts, context.flags

    def model(flag: Flag, zeros: Iterable[int], relevant: Iterable[int], columns: range) -> FlagModel:
        return FlagModel(flag, tuple(sorted(set(zeros) & set(relevant))), columns)

    before_last, counts = range(facts.horizons[-1]), facts.counts
    returning, absences = last_return(facts, flags)
    hidden = (counts["unmeasured"] > counts["missed"]).arg_true()
    models = {
        Link.MEASURED: model(flags.measured, hidden, facts.horizons, context.treatment_and_history),
        Link.STAYS: model(
            flags.stays, facts.steps_with("lost_unmeasured"), before_last, context.treatment_and_history
        ),
        Link.RETURNS: model(
            flags.returns, facts.steps_with("lost_measured"), before_last, context.with_outcome
        ),
    }
    if returning is flags.attends_next:
        before_horizons = (horizon - 1 for horizon in facts.horizons)
        models[Link.ATTENDS_NEXT] = model(returning, absences, before_horizons, context.with_outcome)
    return models


def fit_observation_weights(context: EstimationContext) -> None:
    """Fit and store the weight of each flag, unless it is borrowed from the primary outcome."""
    for model in flag_models(context).values():
        if model.flag.owner == context.flags.owner:
            fit_flag(context, model, context.matrix)


def fit_flag(context: EstimationContext, model: FlagModel, matrix: Matrix) -> None:
    """Store the flag's weight. Outside the model's steps its probability is taken to be 1."""
    flag, steps, floor = model.flag, model.steps, context.floor
    if steps:
        context.shards.each(_store_target, flag, context.layout, steps)
        regression = Regression(matrix, model.columns, flag.name("target"), steps, flag.among, binary=True)
        context.regress("missingness", regression, flag.name("probability"), [{"model": flag.label}])
        floor = flag_floor(context, regression)
    eased = context.settings.eases_floor("missingness")
    context.shards.each(_store_weight, flag, context.layout, steps, floor, eased)
    context.shards.drop(flag.name("target"), flag.name("probability"))


def quotient(
    numerator: Array, probability: Floats, floor: float | Floats, model: str, eased: bool = False
) -> Floats:
    """numerator / probability with the floor f applied, and 0 wherever the numerator is. `model` is for the error.

    An `eased` floor is soft: a probability g becomes √(g² + f²) / √(1 + f²), in place of max(g, f).
    """
    denominator = (
        np.hypot(probability, floor) / np.hypot(1, floor) if eased else np.maximum(probability, floor)
    )
    if denominator.min(initial=1.0) < 1e-100:
        denominator[~(numerator > 0)] = 1.0
    if denominator.min(initial=1.0) < 1e-100:
        raise LagcurveError(
            f"The {model!r} model gives probability 0 to something that happened, so a weight is infinite. "
            f'Use min_probability="auto", or a smoother learner.'
        )
    return np.divide(numerator, denominator, out=denominator)


def _store_target(shard: Shard, flag: Flag, layout: Layout, steps: tuple[int, ...]) -> None:
    shard.save(flag.name("target"), shard.load(flag.column)[layout.span(shard, steps)].astype(np.float64))


def _store_weight(
    shard: Shard, flag: Flag, layout: Layout, steps: tuple[int, ...], floor: float, eased: bool
) -> None:
    value = shard.load(flag.column)
    weight, floored = value.astype(np.float64), np.zeros(len(value), bool)
    if steps:
        span, modelled = layout.span(shard, steps), layout.in_strata(shard, steps)
        if flag.among is not None:
            modelled &= shard.load(flag.among)
        probability = np.where(modelled[span], shard.load(flag.name("probability"))[0], 1.0)
        weight[span], floored[span] = (
            quotient(value[span], probability, floor, flag.label, eased),
            probability < floor * (1 - TIE),
        )
    shard.save(flag.name("weight"), weight)
    shard.save(flag.name("floored"), floored)
