"""The diagonal loop, which SDR, g-computation, TMLE and marginal weighting share."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.estimators.adjust import Adjustment
from lagcurve.estimators.arrange import RETURNED
from lagcurve.estimators.diagonal import Diagonal, diagonals
from lagcurve.estimators.influence import influence_name
from lagcurve.estimators.schemes import Predictions, Scheme
from lagcurve.estimators.study import Study
from lagcurve.estimators.tilt import step_counts
from lagcurve.learners.crossfit import Model
from lagcurve.learners.data import Regression
from lagcurve.panel import flags


def run_diagonals(study: Study, scheme: Scheme) -> None:
    for diagonal in diagonals(study.survey, study.layout):
        study.stage(f"Diagonal {diagonal.lead + 1}", partial(_fill, scheme=scheme, diagonal=diagonal))
        # Only now, with this diagonal on record, may what it was computed from go.
        study.shards.drop(diagonal.previous, *map(diagonal.name, ("next", "q", "target", "m")))


def _fill(study: Study, scheme: Scheme, diagonal: Diagonal) -> None:
    shards = study.shards

    # next = Y on diagonal 0, and after that the previous diagonal on the unit's next row
    shards.each(_store_next, diagonal)

    # target = q + D / g_D · (next - q), where q regresses next on (Z, H, Y) among those who returned
    if diagonal.has_leavers:
        every_arm = list(range(len(study.arms)))
        q = _regress(study, diagonal, every_arm, "q", diagonal.name("next"), study.with_outcome, RETURNED)
        shards.each(
            _store_target, scheme, diagonal, _Fitted(q, every_arm, scheme.adjust_q(shards, q, diagonal))
        )

    # m regresses the target on (Z, H) among the rows seen, and is then constrained, clipped or targeted
    m = None
    if arms := scheme.arms_to_fit(diagonal):
        seen = None if diagonal.all_seen else diagonal.seen.column
        model = _regress(study, diagonal, arms, "m", diagonal.target, study.treatment_and_history, seen)
        m = _Fitted(model, arms, scheme.adjust_m(shards, model, diagonal))

    # φ = m^d + w · (target - m), and on the units' first rows it is the influence value
    shards.each(_store_values, scheme, diagonal, m, influence_name(study.index, diagonal.lead))


def _regress(
    study: Study,
    diagonal: Diagonal,
    arms: list[int],
    into: str,
    target: str,
    columns: range,
    subset: str | None,
) -> Model:
    label = {"model": "outcome" if into == "m" else "outcome of leavers", "diagonal": diagonal.lead}
    labels = [label | {"policy": study.arms[arm].policy.name} for arm in arms] if diagonal.lead else [label]
    outputs = tuple(arms) if diagonal.lead else (0,)
    binary = study.survey.bounded and diagonal.lead == 0
    regression = Regression(study.matrix, columns, target, outputs, diagonal.steps, subset, binary)
    return study.regress("outcome", regression, diagonal.name(into), labels)


@dataclass(frozen=True)
class _Fitted:
    model: Model
    arms: list[int]
    adjustments: list[Adjustment]
    """One for each of `arms`."""

    def output(self, arm: int) -> int:
        return self.arms.index(arm) if len(self.model.regression.outputs) > 1 else 0

    def adjusted(self, shard: Shard, arm: int, predictions: Floats | None = None) -> Floats:
        output = self.output(arm)
        if predictions is None:
            predictions = shard.load(self.model.name)[output]
        adjust = self.adjustments[self.arms.index(arm)]
        return self.model.pinned(shard, output, adjust(predictions, step_counts(shard, self.model)))


def _store_next(shard: Shard, diagonal: Diagonal) -> None:
    if diagonal.lead == 0:
        shard.save(diagonal.name("next"), shard.load(flags.RESPONSE)[None, diagonal.span(shard)])
    else:
        shard.save(diagonal.name("next"), diagonal.from_next_row(shard, "value", after_event=1.0))


def _store_target(shard: Shard, scheme: Scheme, diagonal: Diagonal, q: _Fitted) -> None:
    following, may_leave = (
        shard.load(diagonal.name("next")),
        shard.load(flags.MAY_LEAVE)[diagonal.span(shard)],
    )
    targets = np.empty_like(following)
    for arm in q.arms:
        expected = np.where(may_leave, q.adjusted(shard, arm), following[arm])
        targets[arm] = scheme.target(shard, diagonal, expected, following[arm])
    shard.save(diagonal.target, targets)


def _store_values(
    shard: Shard, scheme: Scheme, diagonal: Diagonal, m: _Fitted | None, influence: str
) -> None:
    predictions: dict[int, Predictions] = {}
    if m is not None:
        acting = [arm for arm in m.arms if not set(scheme.arms[arm].acting).isdisjoint(diagonal.steps)]
        treatments = [(m.output(arm), shard.load(scheme.arms[arm].name("treatment"))) for arm in acting]
        replaced = dict(zip(acting, m.model.predict_replaced(shard, treatments), strict=True))
        for arm in m.arms:
            observed = at_policy = m.adjusted(shard, arm)
            if arm in replaced:
                at_policy = m.adjusted(shard, arm, replaced[arm])
                if (chance := scheme.arms[arm].policy.chance) < 1:
                    at_policy = observed + chance * (at_policy - observed)
            predictions[arm] = Predictions(observed, at_policy)
    values = scheme.update(shard, diagonal, predictions)
    if diagonal.steps[0] == 0:
        shard.save(influence, values[:, : diagonal.layout.span(shard, (0,)).stop].copy())
