"""A diagonal's regressions, and their predictions at the treatments received and at those of each move."""

from dataclasses import dataclass

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.estimators.adjust import Adjustment
from lagcurve.estimators.arm_set import ArmSet, Record
from lagcurve.estimators.diagonal import Diagonal
from lagcurve.estimators.efforts import RegressionChain
from lagcurve.estimators.tilt import step_counts
from lagcurve.learners.crossfit import Model
from lagcurve.learners.data import Regression
from lagcurve.stored import DiagonalArray


@dataclass(frozen=True)
class Predictions:
    """Of one term."""

    observed: Floats
    """m"""
    at_policy: Floats
    """m^d, where the term's move is taken."""


def regress_next(arm_set: ArmSet, diagonal: Diagonal) -> Model:
    """q: `next` on (Z, H, Y), among those who returned."""
    every = list(range(len(diagonal.onward)))
    regression = Regression(
        arm_set.matrix,
        arm_set.with_outcome,
        diagonal.name("next"),
        tuple(every),
        diagonal.steps,
        diagonal.returning.passed,
        skips_gaps=True,
    )
    return _regress(arm_set, diagonal, regression, "q", f"{diagonal.curve} of leavers", every)


def regress_targets(arm_set: ArmSet, diagonal: Diagonal, targets: list[int]) -> Model:
    """m: these targets on (Z, H), among the rows seen."""
    regression = Regression(
        arm_set.matrix,
        arm_set.treatment_and_history,
        diagonal.target,
        tuple(targets) if diagonal.lead else (0,),
        diagonal.steps,
        None if diagonal.all_seen else diagonal.seen.column,
        binary=arm_set.facts.bounded and diagonal.lead == 0,
        skips_gaps=True,
    )
    return _regress(arm_set, diagonal, regression, "m", diagonal.curve, targets)


def _regress(
    arm_set: ArmSet,
    diagonal: Diagonal,
    regression: Regression,
    array: DiagonalArray,
    label: str,
    targets: list[int],
) -> Model:
    if diagonal.lead == 0:
        return arm_set.regress("outcome", regression, diagonal.name(array), [{"model": label, "diagonal": 0}])
    slots = [diagonal.onward[target] for target in targets]
    chains = [
        RegressionChain(f"{diagonal.curve}.{array}", arm_set.arms[position].policy.name, state)
        for position, state in slots
    ]
    efforts = tuple(each.effort(arm_set, diagonal) for each in chains)
    labels = _labels(arm_set, diagonal, label, targets)
    model = arm_set.regress("outcome", regression, diagonal.name(array), labels, efforts)
    arm_set.records.efforts.extend(map(RegressionChain.record, chains, model.needed))
    return model


def _labels(arm_set: ArmSet, diagonal: Diagonal, model: str, targets: list[int]) -> list[Record]:
    labels: list[Record] = []
    for position, state in (diagonal.onward[target] for target in targets):
        arm = arm_set.arms[position]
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
class Fitted:
    model: Model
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
