"""The diagonal loop: one recursion for every policy, which SDR, g-computation, TMLE and marginal weighting share."""

from functools import partial

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.recursion.diagonal import Diagonal, diagonals
from lagcurve.estimators.recursion.outcome_regression import AdjustedRegression, regress_next, regress_targets
from lagcurve.estimators.recursion.schemes import Scheme
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.time_zeros import by_unit
from lagcurve.estimators.weights.missed_first_visit import first_visit_missed, restore_first_visit
from lagcurve.panel.rows import indicators
from lagcurve.shard_keys import FIRST_VISIT_VALUES, TRIALS, DiagonalArray, values_name


def run_diagonals(context: EstimationContext, scheme: Scheme) -> None:
    for diagonal in diagonals(context.facts, context.layout, context.arms):
        into = values_name(context.index, diagonal.lead)
        context.stage(
            f"Diagonal {diagonal.lead + 1}", partial(fill, scheme=scheme, diagonal=diagonal, into=into)
        )
        forget(context, diagonal)


def forget(context: EstimationContext, diagonal: Diagonal) -> None:
    """Only once a diagonal is on record may what it was computed from go."""
    spent: tuple[DiagonalArray, ...] = ("next", "q", "target", "m")
    context.shards.drop(diagonal.previous, *map(diagonal.name, spent))


def fill(context: EstimationContext, scheme: Scheme, diagonal: Diagonal, into: str) -> None:
    shards = context.shards

    # next = Y on diagonal 0, and after that the previous diagonal on the unit's next row, for each state
    shards.each(_store_next, diagonal)

    # target = q + D / g_D · (next - q), where q regresses next on (Z, H, Y) among those who returned
    if diagonal.has_leavers:
        model = regress_next(context, diagonal)
        q = AdjustedRegression(
            model, list(model.regression.outputs), scheme.adjust_q(shards, model, diagonal)
        )
        shards.each(_store_target, scheme, diagonal, q)

    # m regresses the target on (Z, H) among the rows seen, and is then constrained, clipped or targeted
    m = None
    if targets := scheme.targets_to_fit(diagonal):
        model = regress_targets(context, diagonal, targets)
        m = AdjustedRegression(model, targets, scheme.adjust_m(shards, model, diagonal))

    # φ = m^d + w · (target - m), summed over a state's moves. Over a unit's time zeros it is the influence value.
    if diagonal.lead == 0 and first_visit_missed(context):
        shards.each(_store_values, scheme, diagonal, m, FIRST_VISIT_VALUES)
        restore_first_visit(context, diagonal.name("value"), diagonal.at_time_zero)
    else:
        shards.each(_store_values, scheme, diagonal, m, into)


def _store_next(shard: Shard, diagonal: Diagonal) -> None:
    if diagonal.lead == 0:
        shard.save(diagonal.name("next"), shard.load(indicators.RESPONSE)[None, diagonal.span(shard)])
    else:
        shard.save(diagonal.name("next"), diagonal.from_next_row(shard, "value", diagonal.after_event))


def _store_target(shard: Shard, scheme: Scheme, diagonal: Diagonal, q: AdjustedRegression) -> None:
    assert diagonal.returning.among is not None
    following = shard.load(diagonal.name("next"))
    may_leave = shard.load(diagonal.returning.among)[diagonal.span(shard)]
    targets = np.empty_like(following)
    for target in q.targets:
        expected = np.where(may_leave, q.adjusted(shard, target), following[target])
        targets[target] = scheme.target(shard, diagonal, expected, following[target])
    shard.save(diagonal.target, targets)


def _store_values(
    shard: Shard, scheme: Scheme, diagonal: Diagonal, m: AdjustedRegression | None, into: str
) -> None:
    values = scheme.update(shard, diagonal, {} if m is None else m.predictions(shard, diagonal))
    store_at_time_zero(shard, diagonal, values, into)


def store_at_time_zero(shard: Shard, diagonal: Diagonal, values: Floats, into: str) -> None:
    if diagonal.ends_a_period:
        trials = diagonal.places(shard, shard.load(TRIALS))
        shard.save(into, np.stack([by_unit(shard, values[slot, trials]) for slot in diagonal.at_time_zero]))
