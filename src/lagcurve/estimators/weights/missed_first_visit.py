"""A missed first visit has no row before it, so those who attended stand in given treatment and baseline."""

from dataclasses import replace

import numpy as np

from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.censoring import FIRST, fit_flag
from lagcurve.learners.regression.task import Matrix, Regression
from lagcurve.shard_keys import (
    ATTENDED,
    FIRST_VISIT_EXPECTED,
    FIRST_VISIT_TARGET,
    FIRST_VISIT_VALUES,
    first_visit_design,
    values_name,
)


def first_visit_missed(context: EstimationContext) -> bool:
    """A missed visit is never eligible, so this concerns only a curve from the first rows."""
    facts = context.facts
    return 0 in facts.steps_with("missed") and 0 in facts.horizons and not facts.scope.sequential


def fit_first_visit(context: EstimationContext) -> None:
    if first_visit_missed(context):
        matrix, columns = _known_beforehand(context)
        context.shards.each(_store_columns, context.matrix.name, columns, matrix.name)
        if context.settings.uses_weights:
            fit_flag(context, FIRST, (0,), matrix, range(len(columns)))


def restore_first_visit(context: EstimationContext, values: str, slots: list[int]) -> None:
    """The influence value becomes q + R / g_R · (value - q), where q regresses it among those who attended.

    `values` is the stored diagonal, which lacks the residuals that forward weights add, and `slots` are its rows
    for the arms' first states.
    """
    context.settings.learners["outcome"].require_regressors("it also stands in for missed first visits")
    matrix, columns = _known_beforehand(context)
    context.shards.each(_store_target, values, slots)
    regression = Regression(
        matrix, range(len(columns)), FIRST_VISIT_TARGET, tuple(range(len(context.arms))), (0,), ATTENDED
    )
    labels = [
        {"model": "outcome of absentees", "diagonal": 0, "policy": arm.policy.name} for arm in context.arms
    ]
    context.regress("outcome", regression, FIRST_VISIT_EXPECTED, labels)
    context.shards.each(_store_influence, values_name(context.index, 0), context.settings.uses_weights)


def _known_beforehand(context: EstimationContext) -> tuple[Matrix, list[int]]:
    design = context.design
    baseline = {(column, 0) for column in context.facts.roles.columns("baseline")}
    names = {feature.name for feature in replace(design, history=frozenset(baseline), summaries=()).features}
    # The flag for a missed visit closes the history.
    columns = [index for index in range(context.history.stop - 1) if design.features[index].name in names]
    kept = tuple(context.matrix.columns[index] for index in columns)
    return Matrix(first_visit_design(context.index), context.layout, kept), columns


def _store_columns(shard: Shard, design: str, columns: list[int], name: str) -> None:
    shard.save(name, np.ascontiguousarray(shard.load(design)[:, columns]))


def _store_target(shard: Shard, values: str, slots: list[int]) -> None:
    shard.save(FIRST_VISIT_TARGET, shard.load(values)[slots, : shard.load(FIRST_VISIT_VALUES).shape[1]])


def _store_influence(shard: Shard, name: str, weighted: bool) -> None:
    expected, target = shard.load(FIRST_VISIT_EXPECTED), shard.load(FIRST_VISIT_TARGET)
    weight = (FIRST.weight(shard) if weighted else shard.load(ATTENDED))[: target.shape[1]]
    residuals = shard.load(FIRST_VISIT_VALUES) - target
    shard.save(name, expected + weight * (target - expected) + residuals)
