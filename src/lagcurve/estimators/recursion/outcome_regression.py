"""A diagonal's regressions, and their predictions at the treatments received and at those of each move."""

from dataclasses import dataclass

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.recursion.complexity import RegressionChain
from lagcurve.estimators.recursion.diagonal import Diagonal
from lagcurve.estimators.recursion.isotonic import Adjustment
from lagcurve.estimators.recursion.tmle_fluctuation import step_counts
from lagcurve.estimators.setup.context import EstimationContext, Record
from lagcurve.learners.crossfit import CrossFit
from lagcurve.learners.regression.task import Regression
from lagcurve.shard_keys import DiagonalArray


@dataclass(frozen=True)
class Predictions:
    """Of one term."""

    observed: Floats
    """m"""
    at_policy: Floats
    """m^d, where the term's move is taken."""


def regress_next(context: EstimationContext, diagonal: Diagonal) -> CrossFit:
    """q: `next` on (Z, H, Y), among those who returned."""
    every = list(range(len(diagonal.onward)))
    regression = Regression(
        context.matrix,
        context.with_outcome,
        diagonal.name("next"),
        tuple(every),
        diagonal.steps,
        diagonal.returning.passed,
        skips_gaps=True,
    )
    return _regress(context, diagonal, regression, "q", f"{diagonal.curve} of leavers", every)


def regress_targets(context: EstimationContext, diagonal: Diagonal, targets: list[int]) -> CrossFit:
    """m: these targets on (Z, H), among the rows seen."""
    regression = Regression(
        context.matrix,
        context.treatment_and_history,
        diagonal.target,
        tuple(targets) if diagonal.lead else (0,),
        diagonal.steps,
        None if diagonal.all_seen else diagonal.seen.column,
        binary=context.facts.bounded and diagonal.lead == 0,
        skips_gaps=True,
    )
    return _regress(context, diagonal, regression, "m", diagonal.curve, targets)


def _regress(
    context: EstimationContext,
    diagonal: Diagonal,
    regression: Regression,
    array: DiagonalArray,
    label: str,
    targets: list[int],
) -> CrossFit:
    if diagonal.lead == 0:
        return context.regress("outcome", regression, diagonal.name(array), [{"model": label, "diagonal": 0}])
    slots = [diagonal.onward[target] for target in targets]
    chains = [
        RegressionChain(f"{diagonal.curve}.{array}", context.arms[position].policy.name, state)
        for position, state in slots
    ]
    complexities = tuple(each.complexity(context, diagonal) for each in chains)
    labels = _labels(context, diagonal, label, targets)
    model = context.regress("outcome", regression, diagonal.name(array), labels, complexities)
    context.records.complexities.extend(map(RegressionChain.record, chains, model.needed))
    return model


def _labels(context: EstimationContext, diagonal: Diagonal, model: str, targets: list[int]) -> list[Record]:
    labels: list[Record] = []
    for position, state in (diagonal.onward[target] for target in targets):
        arm = context.arms[position]
        label = arm.states[state].label
        labels.append(
            {
                "model": f"{model} ({label})" if label else model,
                "diagonal": diagonal.lead,
                "policy": arm.policy.name,
            }
        )
    return labels


@dataclass(frozen=True)
class AdjustedRegression:
    model: CrossFit
    targets: list[int]
    """Positions in `Diagonal.onward`."""
    adjustments: list[Adjustment]
    """One for each of `targets`."""

    def output(self, target: int) -> int:
        return self.targets.index(target) if len(self.model.regression.outputs) > 1 else 0

    def adjusted(self, shard: Shard, target: int, predictions: Floats | None = None) -> Floats:
        output = self.output(target)
        if predictions is None:
            predictions = shard.load(self.model.name)[output]
        adjust = self.adjustments[self.targets.index(target)]
        return self.model.pinned(shard, output, adjust(predictions, step_counts(shard, self.model)))

    def predictions(self, shard: Shard, diagonal: Diagonal) -> dict[int, Predictions]:
        """By position in `Diagonal.transitions`, for those whose target was fitted."""
        transitions = {
            index: transition
            for index, transition in enumerate(diagonal.transitions)
            if transition.target in self.targets
        }
        moved = {
            (self.output(transition.target), transition.move.name("treatment")): None
            for transition in transitions.values()
            if transition.move.acts_in(diagonal.steps)
        }
        treatments = [(output, shard.load(name)) for output, name in moved]
        replaced = dict(zip(moved, self.model.predict_replaced(shard, treatments), strict=True))
        observed, span, result = (
            {each: self.adjusted(shard, each) for each in self.targets},
            diagonal.span(shard),
            {},
        )
        for index, transition in transitions.items():
            raw = replaced.get((self.output(transition.target), transition.move.name("treatment")))
            at_move = None if raw is None else self.adjusted(shard, transition.target, raw)
            m = observed[transition.target]
            result[index] = Predictions(m, transition.move.at_policy(shard, span, m, at_move))
        return result
