"""A missed first visit has no row before it, so it is taken to be missing at random given treatment and baseline."""

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from lagcurve.arrays import Array
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.observation import Flag
from lagcurve.estimators.weights.censoring import FlagModel, fit_flag
from lagcurve.kernels.weighted_sums import add_weighted_residuals
from lagcurve.learners.regression.matrix import Matrix
from lagcurve.learners.regression.task import Regression
from lagcurve.shard_keys import ATTENDED, first_visit_name


def first_visit_missed(context: EstimationContext) -> bool:
    """Whether some unit misses its time zero. A missed visit is never eligible, so that must be its first row."""
    facts = context.facts
    return 0 in facts.steps_with("missed") and 0 in facts.horizons and not facts.scope.sequential


def fit_first_visit(context: EstimationContext) -> None:
    """Store the weight for attending the first visit, if some unit misses it."""
    if first_visit_missed(context):
        with _known_beforehand(context, first_visit_name(context.batch.index, "weight design")) as matrix:
            fit_flag(
                context, FlagModel(context.flags.attends_first, (0,), range(len(matrix.columns))), matrix
            )


def restore_first_visit(context: EstimationContext, values: str, columns: tuple[str, ...]) -> None:
    """Make the first period's influence value q + A / g_A · (value - q), where A is attending the first visit.

    q regresses the value on treatment and baseline, among those who attended. `values` names the stored diagonal, which
    lacks the residuals that forward weights add, and `columns` are those of the curves' first states.
    """
    context.settings.learners["outcome"].require_regressors("it also stands in for missed first visits")
    batch = context.batch.index
    labels = [
        {"model": "outcome of absentees", "diagonal": 0, "policy": arm.policy.name, "outcome": outcome.index}
        for outcome in context.batch.outcomes
        for arm in context.arms
    ]
    with _known_beforehand(context, first_visit_name(batch, "outcome design")) as matrix:
        every = range(len(matrix.columns))
        regression = Regression(
            matrix, every, first_visit_name(batch, "target"), (0,), ATTENDED, outputs=columns
        )
        context.shards.each(_store_target, values, regression)
        context.regress("outcome", regression, first_visit_name(batch, "expected"), labels)
    flag = context.flags.attends_first if context.settings.method.uses_weights else None
    cap = np.inf if isinstance(context.settings.cap, str) else context.settings.cap
    context.shards.each(_store_influence, regression, batch, context.values_name(0), flag, cap)


def _known_beforehand(context: EstimationContext, name: str) -> AbstractContextManager[Matrix]:
    """The design matrix's columns for the treatment and the baseline, stored as a matrix of their own."""
    design = context.design
    baseline = {(column, 0) for column in context.facts.roles.columns("baseline")}
    reduced = tuple(each if each and each.is_baseline else None for each in design.reduced)
    fixed = replace(design, history=design.history & baseline, summaries=(), reduced=reduced)
    names = {feature.name for feature in fixed.features}
    # The history's last column, which is left out, is the flag for a missed visit.
    columns = [index for index in range(context.history.stop - 1) if design.features[index].name in names]
    kept = tuple(context.matrix.columns[index] for index in columns)
    return Matrix(name, context.layout, kept).stored(context.shards, _columns, context.matrix, columns)


def _columns(shard: Shard, matrix: Matrix, columns: list[int]) -> Array:
    return matrix.load(shard)[:, columns]


def _store_target(shard: Shard, values: str, regression: Regression) -> None:
    first_rows = regression.span(shard)
    shard.save(
        regression.target, {column: shard.load(values, column)[first_rows] for column in regression.outputs}
    )


def _store_influence(
    shard: Shard, regression: Regression, batch: int, name: str, flag: Flag | None, cap: float
) -> None:
    expected, targets = shard.load(first_visit_name(batch, "expected")), regression.targets(shard)
    weight = (flag.weight(shard).clip(max=cap) if flag else shard.load(ATTENDED))[regression.span(shard)]
    values = expected + (shard.load(first_visit_name(batch, "values")) - np.stack(targets))
    for own, target, fitted in zip(values, targets, expected, strict=True):
        add_weighted_residuals(own, weight, target, fitted, None)
    shard.save(name, values)
