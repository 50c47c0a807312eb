"""A diagonal's regressions q and m, and their predictions at the treatments received and at a policy's."""

from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.recursion.complexity import RegressionChain
from lagcurve.estimators.recursion.diagonal import Diagonal, Slot, Transition
from lagcurve.estimators.recursion.isotonic import Adjustment
from lagcurve.estimators.setup.actions import AppliedAction
from lagcurve.estimators.setup.context import EstimationContext, Record
from lagcurve.learners.crossfit import CrossFit
from lagcurve.learners.regression.task import Regression
from lagcurve.shard_keys import DiagonalTable, shared_targets_name


class Predictions(NamedTuple):
    """The outcome regression's predictions for one transition, on the diagonal's rows."""

    observed: Floats
    """m, at the treatment received."""
    at_policy: Floats
    """mᵈ, at the treatment that the action gives, and 0 where the action is not taken."""


@dataclass(frozen=True)
class OutcomeRegression:
    """A cross-fitted q or m, with the map that each slot's predictions pass through."""

    model: CrossFit
    outputs: dict[Slot, int]
    """The model's output that serves each onward slot that was fitted."""
    adjustments: dict[Slot, Adjustment] = field(default_factory=dict)

    def adjusted(self, shard: Shard, slot: Slot, predictions: Floats | None = None) -> Floats:
        """A slot's predictions after its map: the stored ones, or others from the same output."""
        output, counts = self.outputs[slot], np.diff(self.model.regression.starts(shard))
        if predictions is None:
            predictions = shard.load(self.model.name)[output]
        return self.model.pinned(shard, output, self.adjustments[slot](predictions, counts))

    def predictions(self, shard: Shard, diagonal: Diagonal) -> dict[Transition, Predictions]:
        """m and mᵈ for each transition whose onward slot was fitted."""
        keys = {
            each: (self.outputs[each.onward], each.action)
            for each in diagonal.transitions
            if each.onward in self.outputs
        }
        replaced: dict[tuple[int, AppliedAction], Floats] = {}
        for action in dict.fromkeys(action for _, action in keys.values() if action.acts_in(diagonal.steps)):
            outputs = sorted({output for output, own in keys.values() if own is action})
            each = self.model.predict_replaced(shard, outputs, shard.load(action.name("treatment")))
            replaced |= {(output, action): own for output, own in zip(outputs, each, strict=True)}
        observed = {slot: self.adjusted(shard, slot) for slot in self.outputs}
        span = diagonal.span(shard)
        result = {}
        for transition, key in keys.items():
            m = observed[transition.onward]
            ruled = self.adjusted(shard, transition.onward, replaced[key]) if key in replaced else None
            result[transition] = Predictions(m, transition.action.at_policy(shard, span, m, ruled))
        return result


def regress_next(context: EstimationContext, diagonal: Diagonal) -> OutcomeRegression:
    """q: the table "next" on (Z, H, Y), among those who returned."""
    returned = diagonal.returning.passed
    regression = Regression(
        context.matrix, context.with_outcome, diagonal.name("next"), diagonal.steps, returned
    )
    return _regress(context, diagonal, regression, "q", f"{diagonal.curve} of leavers", diagonal.onward)


def regress_targets(context: EstimationContext, diagonal: Diagonal, slots: list[Slot]) -> OutcomeRegression:
    """m: the targets of these onward slots on (Z, H), among the rows seen."""
    seen = None if diagonal.all_seen else diagonal.seen.column
    binary = context.facts.bounded and diagonal.lead == 0
    regression = Regression(
        context.matrix, context.treatment_and_history, diagonal.target, diagonal.steps, seen, binary
    )
    return _regress(context, diagonal, regression, "m", diagonal.curve, slots)


def _regress(
    context: EstimationContext,
    diagonal: Diagonal,
    regression: Regression,
    table: DiagonalTable,
    label: str,
    slots: list[Slot],
) -> OutcomeRegression:
    regression, name = replace(regression, skips_gaps=True), diagonal.name(table)
    outcomes = context.batch.outcomes
    if diagonal.lead == 0:
        regression = replace(regression, outputs=tuple(map(diagonal.responses.column, range(len(outcomes)))))
        labels: list[Record] = [{"model": label, "diagonal": 0, "outcome": each.index} for each in outcomes]
        model = context.regress("outcome", regression, name, labels)
        return OutcomeRegression(model, {slot: slot.outcome for slot in slots})
    # A state's periods differ only by their targeting, so under pooling they share a regression of their mean.
    groups = [
        list(group) for _, group in groupby(slots, lambda slot: slot[:3] if context.settings.pool else slot)
    ]
    regression = replace(regression, outputs=tuple(group[0].column for group in groups))
    if len(groups) < len(slots):
        context.shards.each(_store_means, regression.target, groups, shared_targets_name(name))
        regression = replace(regression, target=shared_targets_name(name))
    chains, labels = [], []
    for first, *_ in groups:
        arm, outcome = context.arms[first.arm], outcomes[first.outcome].index
        chains.append(RegressionChain(diagonal.curve, table, outcome, arm.policy.name, first.state))
        whose = {"policy": arm.policy.name, "outcome": outcome}
        labels.append({"model": arm.labelled(label, first.state), "diagonal": diagonal.lead, **whose})
    complexities = tuple(each.complexity(context, diagonal) for each in chains)
    regression = replace(regression, least_noise=tuple(each.least_noise(context) for each in chains))
    model = context.regress("outcome", regression, name, labels, complexities)
    context.records.complexities.extend(map(RegressionChain.record, chains, model.needed))
    return OutcomeRegression(model, {slot: output for output, group in enumerate(groups) for slot in group})


def _store_means(shard: Shard, targets: str, groups: list[list[Slot]], name: str) -> None:
    totals = (reduce(pl.Expr.add, (pl.col(slot.column) for slot in group)) / len(group) for group in groups)
    shard.save(name, shard.scan(targets).select(totals).collect(engine="in-memory"))
